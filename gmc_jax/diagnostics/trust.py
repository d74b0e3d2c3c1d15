"""Reasons not to trust a run, each with what to try."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gmc_jax.diagnostics.alignment import as_frames, find_transforms
from gmc_jax.diagnostics.convergence import FEWEST_DRAWS, MANY_CHAINS, mixing, rough_mixing
from gmc_jax.diagnostics.quantities import Parameter, quantities
from gmc_jax.manifolds.signs import num_signs
from gmc_jax.manifolds.stiefel import Stiefel

R_HAT_LIMIT = 1.05
ESS_FLOOR = 100
_FEWEST_ROUND_TRIPS = 20
# Only the worst few entries of a parameter get the slower, exact statistics.
_SUSPECTS = 4
_COLUMNS_AT_ONCE = 2048


class SamplingWarning(UserWarning):
    """A run cannot be trusted as it stands."""


class Circumstances(NamedTuple):
    """What the checks need to know besides the draws."""

    has_flips: bool
    round_trips: int | None


class _Trouble(NamedTuple):
    parameter: Parameter
    entry: str
    r_hat: float
    ess: float
    disagrees: bool


def doubts(
    parameters: list[Parameter], stats: dict[str, np.ndarray], run: Circumstances
) -> list[str]:
    names = ", ".join(parameter.name for parameter in parameters)
    found = [*_kernel_doubts(stats, names), *_structural_doubts(parameters, run)]
    if stats["lp"].shape[1] >= FEWEST_DRAWS:
        found += _mixing_doubts(parameters, stats["lp"], run)
    return found


def _kernel_doubts(stats: dict[str, np.ndarray], names: str) -> Iterator[str]:
    lp, energy = stats["lp"], stats["energy"].astype(float)
    resolution = np.finfo(lp.dtype).eps * np.median(np.abs(lp))
    if resolution > 0.05:
        remedy = " Or turn on float64: jax.config.update('jax_enable_x64', True)."
        yield (
            f"Precision is too low: the log density of {names} is near {np.median(lp):.3g}, which "
            f"{lp.dtype} resolves only to {resolution:.2g}. Remove its constant terms."
            + remedy
            * (lp.dtype == np.float32)
        )
    stuck = np.flatnonzero(stats["acceptance_rate"].mean(1) < 0.05)
    # A step too small to change the point is always accepted.
    frozen = np.flatnonzero(stats["step_size"].max(1) < 1e-12)
    if lp.shape[1] >= FEWEST_DRAWS and (stuck := np.union1d(stuck, frozen)).size:
        yield (
            f"Chains {stuck[:10].tolist()} are stuck: {names} hardly ever moved. Check that the "
            "density is smooth and finite around the start, or give an initial_position."
        )
    if divergences := int(stats["diverging"].sum()):
        yield (
            f"{divergences} of {lp.size} draws of {names} came after a divergence, so a region of "
            "high curvature, or with a gradient that is not finite, may be missed. Try "
            "target_acceptance_rate=0.95, or rescale a parameter whose spread depends on another."
        )
    if stats["failed"].mean() > 0.5:
        yield (
            f"Most trajectories of {names} ended in a step that failed to solve its constraint. "
            "Try target_acceptance_rate=0.95 or metric='frame'."
        )
    if "reached_max_treedepth" in stats and stats["reached_max_treedepth"].mean() > 0.1:
        yield f"NUTS often ran to its greatest depth on {names}. Try metric='dense'."
    if energy.shape[1] >= 100:
        jumps, spread = (np.diff(energy) ** 2).mean(1), energy.var(1)
        if np.median(jumps - 0.2 * spread) < 0:
            yield (
                f"The energy changes slowly (E-BFMI under 0.2), as in a funnel or a heavy tail "
                f"among {names}. Try a firmer prior on scales and concentrations, or more draws."
            )


def _structural_doubts(parameters: list[Parameter], run: Circumstances) -> Iterator[str]:
    for parameter in parameters:
        base = parameter.base
        if isinstance(base, Stiefel) and base.n == base.p and not run.has_flips:
            yield (
                f"{parameter.name} is on {base!r}, which has two components, of determinant +1 "
                "and -1, and a chain stays in one of them. Use SpecialOrthogonal for rotations, "
                "or sign_flips=True to weigh both."
            )
    if run.round_trips is not None and run.round_trips < _FEWEST_ROUND_TRIPS:
        yield (
            f"Tempering made only {run.round_trips} round trips, too few to trust the weights of "
            "the modes. Take more draws, or more temperatures if the swap rates are under 0.3."
        )


def _trouble(parameter: Parameter, floor: float = ESS_FLOOR) -> _Trouble | None:
    table = quantities(parameter)
    values = table.values
    chains, draws, count = values.shape
    parts = [
        rough_mixing(values[..., first : first + _COLUMNS_AT_ONCE])
        for first in range(0, count, _COLUMNS_AT_ONCE)
    ]
    if not parts:
        return None
    r_hat, ess = (np.concatenate(column) for column in zip(*parts, strict=True))
    r_hat = np.where(table.is_constant, 1, np.nan_to_num(r_hat, nan=np.inf))
    ess = np.where(table.is_constant, np.inf, np.nan_to_num(ess, nan=0))
    worst = int(r_hat.argmax())
    # Short chains differ by chance, so the rough R-hat is allowed more.
    if r_hat[worst] > 1.25 + 10 / draws:
        return _Trouble(parameter, table.entry_name(worst), r_hat[worst], ess[worst], True)
    is_suspect = (r_hat > 1.03) | (ess < 2 * floor)
    suspects = np.argsort(np.where(is_suspect, ess, np.inf))[: min(_SUSPECTS, is_suspect.sum())]
    exact = mixing(values[..., suspects])
    limit = 1.01 + 8 / chains / np.sqrt(draws) if chains >= MANY_CHAINS else R_HAT_LIMIT
    for entry, r, size in zip(suspects, *exact, strict=True):
        if r > limit or size < floor:
            disagrees = bool(r > limit) and (chains * draws >= 2 * floor or r > 1.2)
            return _Trouble(parameter, table.entry_name(entry), r, size, disagrees)
    return None


def _agrees(name: str, draws: np.ndarray) -> bool:
    trouble = _trouble(Parameter(name, draws, None), floor=0)
    return trouble is None or trouble.r_hat < 1.1


def _symmetry_remedy(troubles: list[_Trouble]) -> str | None:
    """The call to `align` that makes the chains agree, if there is one."""
    calls, linked = [], []
    for parameter, *_ in troubles:
        draws = parameter.draws[:32, :: max(1, parameter.draws.shape[1] // 100)]
        name, few = parameter.name, parameter._replace(draws=draws)
        if parameter.manifold is None or not num_signs(parameter.manifold):
            if draws.ndim > 2 and _agrees(name, np.sort(draws)):
                linked.append(f", permute_with=[{name!r}]")
            elif _agrees(name, np.sort(np.abs(draws)) if draws.ndim > 2 else np.abs(draws)):
                linked.append(f", flip_with=[{name!r}]")
            else:
                return None
            continue
        frames = as_frames(few)
        options = (False, True) if 1 < frames.shape[-1] < frames.shape[-2] else (False,)
        for rotate in options:
            if _agrees(name, frames @ find_transforms(few, rotate=rotate)[0]):
                calls.append(f"{name!r}{', rotate=True' * rotate}")
                break
        else:
            return None
    return f"result.align({calls[0]}{''.join(linked[:1])})" if calls else None


def _mixing_doubts(parameters: list[Parameter], lp: np.ndarray, run: Circumstances) -> list[str]:
    troubles = [trouble for parameter in parameters if (trouble := _trouble(parameter))]
    lp_trouble = _trouble(Parameter("the log density", lp, None), floor=0)
    levels_differ = lp_trouble is not None and lp_trouble.r_hat > 1.1
    apart = [trouble for trouble in troubles if trouble.disagrees]
    if levels_differ and not apart and lp_trouble is not None:
        apart = [lp_trouble]
    found = []
    if apart:
        where = ", ".join(f"{t.entry} (R-hat {min(t.r_hat, 999):.2f})" for t in apart)
        remedy = None if levels_differ else _symmetry_remedy(apart)
        if remedy:
            found.append(
                f"Chains disagree on {where}, but only by a symmetry: the signs or the order of "
                f"columns, at the same density. Summarise {remedy}, or sample both signs with "
                "sign_flips=True."
            )
        else:
            option = "tempering=True" if run.round_trips is None else "more draws and temperatures"
            found.append(
                f"Chains disagree on {where}, and no symmetry explains it: they are in modes that "
                f"really differ, or have not converged. Try {option} to weigh the modes, "
                "sign_flips=True if they are x and -x, a start from optimize, or a longer warm-up."
            )
    if slow := [trouble for trouble in troubles if not trouble.disagrees]:
        where = ", ".join(f"{t.entry} (ESS {t.ess:.0f})" for t in slow)
        found.append(f"Too few effective draws of {where}. Raise num_samples or thin.")
    return found
