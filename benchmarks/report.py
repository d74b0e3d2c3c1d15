"""The race's tables and plot."""

import numpy as np

from benchmarks.measure import figure, table
from benchmarks.models.cases import GROUPS

OURS = "gmc_jax"
_ERRORS, _FEWEST_EFFECTIVE = 5, 20
# A peer is taken to warn where gmc_jax would.
_ESS_FLOOR, _R_HAT_LIMIT = 100, 1.05
CLOCKS = {
    "first call": lambda s: s["seconds"] + s["compilation"],
    "compiled": lambda s: s["seconds"],
    # A sampler that calls back into Python is charged only for its gradients: no user sees this.
    "first call, ideal nutpie": lambda s: (s["least_seconds"] or s["seconds"]) + s["compilation"],
}


def _matches(score, means, errors):
    count = len(means)
    gaps = np.subtract(score["means"][:count], means)
    return bool((np.abs(gaps) < _ERRORS * np.hypot(score["errors"][:count], errors)).all())


def _has_mixed(score):
    return score.get("ess", 0) >= _FEWEST_EFFECTIVE


def is_right(score, scores):
    """It agrees with the published means; or else with another sampler, or with another key."""
    if not _has_mixed(score) or score["reference"]:
        return _has_mixed(score) and _matches(score, *score["reference"])
    others = [s for s in scores if s["case"] == score["case"] and s is not score and _has_mixed(s)]
    witnesses = [s for s in others if s["sampler"] != score["sampler"]] or others
    return any(_matches(score, s["means"], s["errors"]) for s in witnesses)


def is_clean(score, scores):
    if not is_right(score, scores) or score["warns"]:
        return False
    return score["ess"] >= _ESS_FLOOR and score["r_hat"] <= _R_HAT_LIMIT


def _runs(scores, case, sampler):
    return [s for s in scores if (s["case"], s["sampler"]) == (case, sampler)]


def _lesser_ess(score):
    return min(score["ess"], score["squares_ess"])


def speed(scores, case, sampler, cost=CLOCKS["first call"], ess=_lesser_ess):
    """The median ESS for each unit of cost, over the runs that are right; NaN if none is."""
    rates = [ess(s) / cost(s) for s in _runs(scores, case, sampler) if is_right(s, scores)]
    return float(np.median(rates)) if rates else np.nan


def _samplers(scores):
    return list(dict.fromkeys(s["sampler"] for s in scores))


def _leads(scores, case):
    """Over the best peer on each clock; then on the first two, by the entries' ESS alone."""
    peers = [x for x in _samplers(scores) if x != OURS]
    ways = [(cost, _lesser_ess) for cost in CLOCKS.values()]
    ways += [(cost, lambda score: score["ess"]) for cost, _ in ways[:2]]
    return [
        speed(scores, case, OURS, *way)
        / np.fmax.reduce([np.nan, *(speed(scores, case, x, *way) for x in peers)])
        for way in ways
    ]


def _cell(scores, case, sampler):
    runs, rate = _runs(scores, case, sampler), speed(scores, case, sampler)
    if np.isnan(rate):
        return runs[0].get("fault", "no answer")
    return f"{figure(rate)} ({sum(is_clean(s, scores) for s in runs)}/{len(runs)})"


def _share(scores, cases, sampler):
    """Each case counts the same, however many keys it had."""
    each = [np.mean([is_clean(s, scores) for s in _runs(scores, x, sampler)]) for x in cases]
    return f"{np.mean(each):.0%}"


def write(scores, heading, output):
    samplers, raced = _samplers(scores), {s["case"] for s in scores}
    groups = {name: [x for x in cases if x in raced] for name, cases in GROUPS.items()}
    groups, overview, details = {name: x for name, x in groups.items() if x}, [], []
    for name, cases in groups.items():
        leads = np.array([_leads(scores, case) for case in cases])
        compared = leads[np.isfinite(leads[:, 0])]
        means = np.exp(np.log(compared).mean(0)) if len(compared) else leads[0]
        shares = [_share(scores, cases, sampler) for sampler in samplers]
        overview.append([name, f"{len(compared)} of {len(cases)}", *map(figure, means), *shares])
        details += [
            [case, *map(figure, lead[:2]), *(_cell(scores, case, x) for x in samplers)]
            for case, lead in zip(cases, leads, strict=True)
        ]
    by_entries = [f"{clock}, entries alone" for clock in list(CLOCKS)[:2]]
    parts = [
        heading,
        table(["group", "cases that a peer answers", *CLOCKS, *by_entries, *samplers], overview),
        table(["case", "first call", "compiled", *samplers], details),
    ]
    output.with_suffix(".md").write_text("\n\n".join(parts) + "\n")
    _plot(scores, groups).savefig(output.with_suffix(".png"), dpi=100)
    return "\n\n".join(parts)


def _plot(scores, groups):
    from matplotlib.figure import Figure

    sizes = [len(cases) for cases in groups.values()]
    picture = Figure(figsize=(8, 1.4 + 0.22 * sum(sizes)), layout="constrained")
    panels = picture.subplots(len(sizes), sharex=True, squeeze=False, height_ratios=sizes)[:, 0]
    for axes, (name, cases) in zip(panels, groups.items(), strict=True):
        for sampler, marker in zip(_samplers(scores), "o^vsDd", strict=False):
            speeds = [speed(scores, case, sampler) for case in cases]
            axes.plot(
                speeds, range(len(cases)), marker, label=sampler, ms=5 + 4 * (sampler == OURS)
            )
        axes.set(xscale="log", ylabel=name, ylim=(len(cases) - 0.5, -0.5))
        axes.set_yticks(range(len(cases)), cases)
        axes.grid(color="0.92")
    axes.set_xlabel("effective draws per second of a first call; a peer with no answer has no mark")
    picture.align_ylabels()
    picture.legend(
        *axes.get_legend_handles_labels(),
        loc="outside upper center",
        ncols=3,
        frameon=False,
        fontsize=8,
    )
    return picture
