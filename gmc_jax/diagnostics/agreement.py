"""Whether the chains agree and have enough effective draws, and if not, why."""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gmc_jax.common.doubts import Doubt
from gmc_jax.diagnostics.alignment import Parameters, align
from gmc_jax.diagnostics.convergence import mixing
from gmc_jax.diagnostics.estimators import MANY_CHAINS
from gmc_jax.diagnostics.levels import ROUNDING, level_gap
from gmc_jax.diagnostics.mixing import ESS_FLOOR, agrees, disagreement, r_hat_limit, worst_of
from gmc_jax.diagnostics.quantities import Parameter, quantities
from gmc_jax.diagnostics.symmetry import Judge, find_remedy

# So many chains are asked how fast they are. Slowness explains this many times its usual R-hat.
_FEW_CHAINS, _CHANCE = 8, 10
# A chain with fewer effective draws than this has not seen the whole of its own mode.
_SLOW_ESS = 15
_LEVEL = "the log density"


class Trouble(NamedTuple):
    name: str
    text: str
    disagrees: bool
    ess: float
    is_slow: bool = False  # so that nothing can be said of modes


def troubles(parameters: Parameters, floor: float = ESS_FLOOR) -> Iterator[Trouble]:
    tables = {name: quantities(parameter) for name, parameter in parameters.items()}
    count = sum(len(table.judged) for table in tables.values())
    for name, table in tables.items():
        if not len(entries := table.judged):
            continue
        limit = r_hat_limit(len(table.values), table.values.shape[1], count)
        worst = worst_of(table, entries, limit, floor)
        # So few draws in all differ by chance, and more of them is the first thing to try.
        is_short = (
            table.values[..., 0].size < 2 * ESS_FLOOR and worst.ess < floor and worst.r_hat < 2
        )
        if not is_short and (apart := disagreement(table, worst, limit)):
            text = f"{table.entry_name(apart[0])} (R-hat {min(apart[1], 999):.2f})"
            views = [x[..., apart[0]] for x in (table.values, table.unsigned) if x is not None]
            yield Trouble(name, text, True, worst.ess, any(_is_slow(x, apart[1]) for x in views))
        elif worst.ess < floor:
            yield Trouble(
                name, f"{table.entry_name(worst.ess_entry)} (ESS {worst.ess:.0f})", False, worst.ess
            )


def _is_slow(series: np.ndarray, r_hat: float) -> bool:
    """A chain in a mode of its own mixes well within it. `series` is (chain, draw)."""
    chains, draws = series.shape
    if draws > 1 and np.median(np.ptp(series, axis=1)) == 0:
        return not np.ptp(series)  # frozen apart, more draws would change nothing
    if chains >= MANY_CHAINS:
        # They may be too short for that, but they show a gap between modes.
        return not np.diff(np.sort(series.mean(1))).max() > series.std() / 2
    alone = mixing(series[:_FEW_CHAINS].T[None])
    # In a funnel an entry's sign mixes at once, and only its spread is slow.
    own = np.median(np.fmin(alone.ess, alone.spread_ess))
    # Means of so few effective draws differ by chance, and give R-hat² − 1 near 2 / ESS.
    is_chance = (r_hat**2 - 1) * own / 2 < _CHANCE
    return bool(is_chance or own < min(_SLOW_ESS, draws / 8))


def judged_parameters(parameters: Parameters, lp: np.ndarray) -> Parameters:
    """The log density stands in for recorded values that say nothing of the chains."""
    if any(p.manifold is not None or len(quantities(p).judged) for p in parameters.values()):
        return parameters
    return {_LEVEL: Parameter(_LEVEL, lp, None)}


def mixing_doubts(
    parameters: Parameters,
    lp: np.ndarray | None,
    judge: Judge,
    deadline: float,
    is_tempered: bool,
    is_explained: bool,
    is_walled: bool,
) -> Iterator[Doubt]:
    """`deadline`, on the monotonic clock, ends the search for a symmetry."""
    found = list(troubles(parameters))
    apart = [trouble for trouble in found if trouble.disagrees]
    is_level_known = lp is not None
    lp = np.zeros(next(iter(parameters.values())).draws.shape[:2]) if lp is None else lp
    level = Parameter(_LEVEL, lp, None)
    gap = level_gap(lp)
    levels_differ = bool(gap) or (np.ptp(lp) > ROUNDING and not agrees(level))
    if levels_differ and not apart:
        apart = [trouble for trouble in troubles({level.name: level}) if trouble.disagrees]
    if gap and not apart:
        apart = [Trouble(_LEVEL, f"{_LEVEL} (its means are {gap:.3g} apart)", True, np.inf)]
    if apart:
        opening = f"Chains disagree on {', '.join(trouble.text for trouble in apart)}"
        names = {trouble.name for trouble in apart}
        is_slow = not gap and any(trouble.is_slow for trouble in apart)
        # Sorting slow chains brings them together too, so for those only the density can vouch.
        is_futile = levels_differ or (is_slow and judge is None)
        remedy = None if is_futile else find_remedy(parameters, names, judge, deadline)
        if remedy:
            yield _symmetry_doubt(
                opening, "result." + ".".join(map(str, remedy)), judge is not None
            )
            if judge and (others := [x.name for x in found if not x.disagrees]):
                # Rare passes between copies lower the ESS too, and that goes with them.
                aligned = functools.reduce(align, remedy, parameters)
                still = {x.name for x in troubles({name: aligned[name] for name in others})}
                found = [x for x in found if x.name in still]
        elif is_explained:
            yield Doubt("disagreement", f"{opening}, which the cause above may explain.")
        elif is_slow:
            more = "inequalities=, to bounce off the walls, or " * is_walled
            yield Doubt(
                "disagreement",
                f"{opening}: they have not converged. Try "
                f"{more}more draws, as with target_ess=400, a longer warm-up, or a start from "
                "optimize.",
            )
        elif not is_level_known:
            yield Doubt("modes", f"{opening}: they are in different modes, or have not converged.")
        else:
            yield _modes_doubt(opening, bool(levels_differ), is_tempered)
    if slow := [trouble.text for trouble in found if not trouble.disagrees]:
        advice = "The cause above may explain it" if is_explained else "Raise num_samples or thin"
        yield Doubt("few_draws", f"Too few effective draws of {', '.join(slow)}. {advice}.")


def _symmetry_doubt(opening: str, call: str, is_checked: bool) -> Doubt:
    if is_checked:
        return Doubt(
            "symmetry",
            f"{opening}, but only by a symmetry: signs, phases or an order that the density "
            f"cannot tell apart. Summarise {call}.",
        )
    return Doubt(
        "possible_symmetry",
        f"{opening}. It may be a symmetry: they agree after {call}. The density is not at hand to "
        "test that, so align only if it cannot tell those signs and orders apart.",
    )


def _modes_doubt(opening: str, levels_differ: bool, is_tempered: bool) -> Doubt:
    option = "more draws and temperatures" if is_tempered else "modes=True or tempering=True"
    if levels_differ:
        return Doubt(
            "modes",
            f"{opening}, and their log densities differ: they are in modes that really differ, or "
            f"have not converged. Try {option} to weigh the modes, sign_flips=True if they are x "
            "and -x, or a start from optimize.",
        )
    return Doubt(
        "possible_symmetry",
        f"{opening}, though their log densities agree. No built-in alignment cures it, but it "
        "may be a symmetry all the same: give yours to result.align(name, "
        f"symmetries=[...]). If there is none, try {option} to weigh the modes.",
    )
