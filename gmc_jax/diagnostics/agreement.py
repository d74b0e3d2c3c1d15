"""Whether the chains agree and have enough effective draws, and if not, why."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gmc_jax.common.doubts import Doubt
from gmc_jax.diagnostics.alignment import Parameters
from gmc_jax.diagnostics.convergence import mixing
from gmc_jax.diagnostics.mixing import ESS_FLOOR, r_hat_limit, worst_of
from gmc_jax.diagnostics.quantities import Parameter, quantities
from gmc_jax.diagnostics.symmetry import Judge, agrees, find_remedy

# Among so few chains, one in a mode of its own would give more than this R-hat.
_FEW_CHAINS, _MILD = 8, 1.1
# A chain with fewer effective draws than this has not seen the whole of its own mode.
_SLOW_ESS = 15


class Trouble(NamedTuple):
    name: str
    text: str
    disagrees: bool
    ess: float
    is_slow: bool = False  # so that nothing can be said of modes


def troubles(parameters: Parameters, floor: float = ESS_FLOOR) -> Iterator[Trouble]:
    tables = {name: quantities(parameter) for name, parameter in parameters.items()}
    count = sum(int((~table.is_constant).sum()) for table in tables.values())
    for name, table in tables.items():
        if not len(entries := np.flatnonzero(~table.is_constant)):
            continue
        limit = r_hat_limit(len(table.values), table.values.shape[1], count)
        worst = worst_of(table, entries, limit, floor)
        # So few draws in all differ by chance, and more of them is the first thing to try.
        is_short = (
            table.values[..., 0].size < 2 * ESS_FLOOR and worst.ess < floor and worst.r_hat < 2
        )
        if worst.r_hat > limit and not is_short:
            text = f"{table.entry_name(worst.r_hat_entry)} (R-hat {min(worst.r_hat, 999):.2f})"
            is_slow = _is_slow(table.values[..., worst.r_hat_entry], worst.r_hat)
            yield Trouble(name, text, True, worst.ess, is_slow)
        elif worst.ess < floor:
            yield Trouble(
                name, f"{table.entry_name(worst.ess_entry)} (ESS {worst.ess:.0f})", False, worst.ess
            )


def _is_slow(series: np.ndarray, r_hat: float) -> bool:
    """A chain in a mode of its own mixes well within it. `series` is (chain, draw)."""
    chains, draws = series.shape
    own = np.median(mixing(series[:_FEW_CHAINS].T[None]).ess)
    return bool((chains <= _FEW_CHAINS and r_hat < _MILD) or own < min(_SLOW_ESS, draws / 8))


def mixing_doubts(
    parameters: Parameters,
    lp: np.ndarray,
    judge: Judge,
    is_tempered: bool,
    is_explained: bool,
    is_walled: bool,
) -> Iterator[Doubt]:
    found = list(troubles(parameters))
    apart = [trouble for trouble in found if trouble.disagrees]
    level = Parameter("the log density", lp, None)
    # Rounding alone can tell chains apart where the density is flat.
    levels_differ = np.ptp(lp) > 1e-3 and not agrees(level)
    if levels_differ and not apart:
        apart = [trouble for trouble in troubles({level.name: level}) if trouble.disagrees]
    if apart:
        opening = f"Chains disagree on {', '.join(trouble.text for trouble in apart)}"
        remedy = None if levels_differ else find_remedy(parameters, {t.name for t in apart}, judge)
        if remedy:
            yield _symmetry_doubt(
                opening, "result." + ".".join(map(str, remedy)), judge is not None
            )
        elif is_explained:
            yield Doubt("disagreement", f"{opening}, which the cause above may explain.")
        elif any(trouble.is_slow for trouble in apart):
            more = "kernel='langevin', which turns back at walls, or " * is_walled
            yield Doubt(
                "disagreement",
                f"{opening}: they have not converged. Try "
                f"{more}more draws, as with target_ess=400, a longer warm-up, or a start from "
                "optimize.",
            )
        else:
            yield _modes_doubt(opening, levels_differ, is_tempered)
    if slow := [trouble.text for trouble in found if not trouble.disagrees]:
        yield Doubt(
            "few_draws", f"Too few effective draws of {', '.join(slow)}. Raise num_samples or thin."
        )


def _symmetry_doubt(opening: str, call: str, is_checked: bool) -> Doubt:
    if is_checked:
        return Doubt(
            "symmetry",
            f"{opening}, but only by a symmetry: signs or an order that the density cannot tell "
            f"apart. Summarise {call}.",
        )
    return Doubt(
        "possible_symmetry",
        f"{opening}. It may be a symmetry: they agree after {call}. The density is not at hand to "
        "test that, so align only if it cannot tell those signs and orders apart.",
    )


def _modes_doubt(opening: str, levels_differ: bool, is_tempered: bool) -> Doubt:
    option = "more draws and temperatures" if is_tempered else "tempering=True"
    if levels_differ:
        return Doubt(
            "modes",
            f"{opening}, and their log densities differ: they are in modes that really differ, or "
            f"have not converged. Try {option} to weigh the modes, sign_flips=True if they are x "
            "and -x, or a start from optimize.",
        )
    return Doubt(
        "possible_symmetry",
        f"{opening}, though their log densities agree. No change of signs or order explains it, "
        "but it may be a symmetry of another kind: give yours to result.align(name, "
        f"symmetries=[...]). If there is none, try {option} to weigh the modes.",
    )
