"""The race's tables and plot."""

import numpy as np

from benchmarks.measure import figure, table
from benchmarks.models.cases import GROUPS
from benchmarks.race.field import JITTED, OURS

_ERRORS, _FEWEST_EFFECTIVE = 5, 20
# A peer is taken to warn where gmc_jax would.
_ESS_FLOOR, _R_HAT_LIMIT = 100, 1.05
CLOCKS = {
    "first call": lambda s: s["seconds"] + s["compilation"],
    "compiled": lambda s: s["seconds"],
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


def _samplers(scores, case=None):
    return list(dict.fromkeys(s["sampler"] for s in scores if case in (None, s["case"])))


def _peers(scores, case, family=""):
    return [x for x in _samplers(scores, case) if x not in (OURS, JITTED) and x.startswith(family)]


def _best(scores, case, peers, *way):
    """None if no peer has an answer."""
    speeds = {x: speed(scores, case, x, *way) for x in peers}
    return max((x for x in peers if speeds[x] > 0), key=speeds.get, default=None)


def _lead(scores, case, ours, peers, *way):
    return speed(scores, case, ours, *way) / speed(
        scores, case, _best(scores, case, peers, *way), *way
    )


def _leads(scores, case):
    """Over the best peer on each clock; then by the entries' ESS alone."""
    ways = [(cost, ess) for ess in (_lesser_ess, lambda s: s["ess"]) for cost in CLOCKS.values()]
    return [_lead(scores, case, OURS, _peers(scores, case), *way) for way in ways]


def _cell(scores, case, sampler):
    runs, rate = _runs(scores, case, sampler), speed(scores, case, sampler)
    if np.isnan(rate):
        return runs[0].get("fault", "no answer") if runs else "-"
    return f"{figure(rate)} ({sum(is_clean(s, scores) for s in runs)}/{len(runs)})"


def _share(scores, samplers):
    """From a sampler for each case. Each case counts the same, however many keys it had."""
    runs = [_runs(scores, *pair) for pair in samplers.items()]
    each = [np.mean([is_clean(s, scores) for s in own]) for own in runs if own]
    return f"{np.mean(each):.0%}" if each else "-"


def _overview(scores, name, cases, leads, ours, family=""):
    leads = np.array(leads)
    compared = leads[np.isfinite(leads[:, 0])]
    means = np.exp(np.log(compared).mean(0)) if len(compared) else leads[0]
    fastest = {x: _best(scores, x, _peers(scores, x, family)) for x in cases}
    shares = (_share(scores, x) for x in (dict.fromkeys(cases, ours), fastest))
    return [name, f"{len(compared)} of {len(cases)}", *shares, *map(figure, means)]


def _by_case(scores, case):
    best, stan = (_best(scores, case, _peers(scores, case, x)) for x in ("", "stanli"))
    cells = [case, *map(figure, _leads(scores, case)[:2]), _cell(scores, case, OURS)]
    cells += [best or "-", _cell(scores, case, best), _cell(scores, case, stan)]
    seconds = [CLOCKS["first call"](s) for s in _runs(scores, case, stan)]
    return [*cells, figure(np.median(seconds or np.nan))]


def _under_jit(scores, cases):
    """Its row of the overview, and its table."""
    leads, rows = [], []
    for case in cases:
        peers = _peers(scores, case, "BlackJAX")
        leads.append([_lead(scores, case, JITTED, peers, cost) for cost in CLOCKS.values()])
        cells = [case, *map(figure, leads[-1])]
        for sampler in (JITTED, _best(scores, case, peers)):
            compilation = [s.get("compilation", np.nan) for s in _runs(scores, case, sampler)]
            cells += [_cell(scores, case, sampler), figure([*compilation, np.nan][0])]
        rows.append(cells)
    header = ["case", *CLOCKS, JITTED, "compiling, s", "BlackJAX", "compiling, s"]
    overview = _overview(scores, "under jit, against BlackJAX", cases, leads, JITTED, "BlackJAX")
    return [*overview, "-", "-"], table(header, rows)


def write(scores, heading, output):
    raced = {s["case"] for s in scores}
    groups = {name: [x for x in cases if x in raced] for name, cases in GROUPS.items()}
    groups = {name: x for name, x in groups.items() if x}
    cases = [case for own in groups.values() for case in own]
    overview = [
        _overview(scores, name, own, [_leads(scores, x) for x in own], OURS)
        for name, own in groups.items()
    ]
    header = ["case", *CLOCKS, OURS, "the fastest peer", "its speed", "stanli", "its seconds"]
    parts = [table(header, [_by_case(scores, x) for x in cases])]
    if jitted := [x for x in cases if _runs(scores, x, JITTED)]:
        row, part = _under_jit(scores, jitted)
        overview, parts = [*overview, row], [*parts, part]
    header = ["group", "cases that a peer answers", "our right runs", "the fastest peer's", *CLOCKS]
    header += [f"{clock}, entries alone" for clock in CLOCKS]
    samplers = _samplers(scores)
    everyone = table(
        ["case", *samplers], [[x, *(_cell(scores, x, y) for y in samplers)] for x in cases]
    )
    text = "\n\n".join([heading, table(header, overview), *parts, everyone])
    output.with_suffix(".md").write_text(text + "\n")
    _plot(scores, groups).savefig(output.with_suffix(".png"), dpi=100)
    return text


def _plot(scores, groups):
    from matplotlib.figure import Figure

    sizes = [len(cases) for cases in groups.values()]
    picture = Figure(figsize=(8, 1.4 + 0.22 * sum(sizes)), layout="constrained")
    panels = picture.subplots(len(sizes), sharex=True, squeeze=False, height_ratios=sizes)[:, 0]
    for axes, (name, cases) in zip(panels, groups.items(), strict=True):
        for family, marker in zip((OURS, "BlackJAX", "nutpie", "stanli"), "o^sD", strict=True):
            best = [
                OURS if family == OURS else _best(scores, x, _peers(scores, x, family))
                for x in cases
            ]
            speeds = [speed(scores, *pair) for pair in zip(cases, best, strict=True)]
            axes.plot(speeds, range(len(cases)), marker, label=family, ms=5 + 4 * (family == OURS))
        axes.set(xscale="log", ylabel=name, ylim=(len(cases) - 0.5, -0.5))
        axes.set_yticks(range(len(cases)), cases)
        axes.grid(color="0.92")
    axes.set_xlabel("effective draws per second of a first call, with each peer at its best")
    picture.align_ylabels()
    picture.legend(
        *axes.get_legend_handles_labels(),
        loc="outside upper center",
        ncols=4,
        frameon=False,
        fontsize=8,
    )
    return picture
