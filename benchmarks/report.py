"""The race's tables and plot."""

import itertools

import numpy as np

from benchmarks.measure import figure, table

OURS, BASELINE = "gmc_jax", "original algorithm"
_ERRORS, _FEWEST_EFFECTIVE = 5, 20
CLOCKS = {
    "first call": lambda s: s["seconds"] + s["compilation"],
    "compiled": lambda s: s["seconds"],
}
# A sampler that calls back into Python is charged only for its gradients: no user sees this time.
IDEAL_CLOCKS = {
    "first call": lambda s: (s.get("least_seconds") or s["seconds"]) + s["compilation"],
    "compiled": lambda s: s.get("least_seconds") or s["seconds"],
}


def _matches(score, means, errors):
    count = len(means)
    gaps = np.subtract(score["means"][:count], means)
    return bool((np.abs(gaps) < _ERRORS * np.hypot(score["errors"][:count], errors)).all())


def agrees(score, scores):
    """With the published means, if there are any, and on everything with another sampler."""
    if "fault" in score or (score["reference"] and not _matches(score, *score["reference"])):
        return False
    others = [s for s in scores if s["case"] == score["case"] and s["sampler"] != score["sampler"]]
    # Where no other sampler gives an answer, other seeds are the only witnesses.
    if all("fault" in s or s["ess"] < _FEWEST_EFFECTIVE for s in others):
        others = [s for s in _runs(scores, score["case"], score["sampler"]) if s is not score]
    is_confirmed = any(_matches(score, s["means"], s["errors"]) for s in others if "fault" not in s)
    return is_confirmed or bool(score["reference"])


def _runs(scores, case, sampler):
    return [s for s in scores if (s["case"], s["sampler"]) == (case, sampler)]


def speed(scores, case, sampler, cost=CLOCKS["first call"]):
    """The median ESS for each unit of cost, over the runs that agree; 0 if none does."""
    rates = [s["ess"] / cost(s) for s in _runs(scores, case, sampler) if agrees(s, scores)]
    return float(np.median(rates)) if rates else 0.0


def _detail(scores, case, sampler):
    runs = _runs(scores, case, sampler)
    counted = sum(agrees(s, scores) for s in runs)
    if not counted:
        return [case, sampler, runs[0].get("fault", "means disagree"), *["-"] * 4]
    costs = [*CLOCKS.values(), lambda s: s["gradients"] / 1000]
    rates = [figure(speed(scores, case, sampler, cost)) for cost in costs]
    squares = np.median([s["squares_ess"] / s["ess"] for s in runs if "fault" not in s])
    return [case, sampler, f"{counted} of {len(runs)}", *rates, f"{squares:.2f}"]


def write(scores, heading, output):
    cases = list(dict.fromkeys(s["case"] for s in scores))
    pairs = sorted(
        dict.fromkeys((s["case"], s["sampler"]) for s in scores),
        key=lambda pair: cases.index(pair[0]),
    )
    columns = [(clock, is_ideal) for is_ideal in (False, True) for clock in CLOCKS]
    rows, ratios = [[case] for case in cases], np.full((len(cases), len(columns)), np.nan)
    for (i, case), (j, (clock, ideal)) in itertools.product(enumerate(cases), enumerate(columns)):
        cost = (IDEAL_CLOCKS if ideal else CLOCKS)[clock]
        peers = [label for name, label in pairs if name == case and label not in (OURS, BASELINE)]
        theirs = max((speed(scores, case, label, cost) for label in peers), default=0)
        has_ideal = any(s.get("least_seconds") for s in scores if s["case"] == case)
        if theirs and (has_ideal or not ideal):
            ratios[i, j] = speed(scores, case, OURS, cost) / theirs
        rows[i].append(figure(ratios[i, j]))
    rows.append(["geometric mean", *map(figure, np.exp(np.nanmean(np.log(ratios), 0)))])
    titles = [clock + ", ideal nutpie" * is_ideal for clock, is_ideal in columns]
    header = ["case", "sampler", "runs that count", *(f"ESS/s, {clock}" for clock in CLOCKS)]
    header += ["ESS per 1,000 gradients", "ESS of squares, ratio"]
    parts = [
        heading,
        table(["case", *titles], rows),
        table(header, [_detail(scores, *pair) for pair in pairs]),
    ]
    output.with_suffix(".md").write_text("\n\n".join(parts) + "\n")
    _plot(scores, cases, heading).savefig(output.with_suffix(".png"), dpi=110)
    return "\n\n".join(parts)


def _plot(scores, cases, heading):
    from matplotlib.figure import Figure

    picture = Figure(figsize=(9, 1.9 + 0.36 * len(cases)), layout="constrained")
    axes = picture.subplots()
    samplers = dict.fromkeys(s["sampler"] for s in scores)
    for sampler, marker in zip(samplers, "o^vsDPX*h", strict=False):
        speeds = [speed(scores, case, sampler) or np.nan for case in cases]
        size = 10 if sampler == OURS else 6
        axes.plot(speeds, range(len(cases)), marker, label=sampler, ms=size, alpha=0.85)
    axes.set(xscale="log", xlabel="smallest ESS per second of a first call")
    axes.set_yticks(range(len(cases)), cases)
    axes.set_ylim(len(cases) - 0.5, -0.5)
    axes.grid(color="0.92")
    picture.suptitle(heading, fontsize=8)
    picture.legend(loc="outside lower center", ncols=4, frameon=False, fontsize=9)
    return picture
