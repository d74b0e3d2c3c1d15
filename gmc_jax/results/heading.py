"""The lines above a summary's table."""

from typing import Any

import numpy as np

from gmc_jax.metrics.tables import KINDS

_KERNELS = {"hmc": "HMC", "nuts": "NUTS", "langevin": "Langevin steps"}
_MOVES = {
    "unit": "along geodesics",
    "frame": "along geodesics, with fitted scales",
    "dense": "along geodesics, with a covariance for each column",
    "joint": "along geodesics, with a covariance over parameters",
    "normal": "about a normal approximation",
    "chart": "with a funnel straightened",
    "modes": "about a normal approximation at each mode",
}


def _how(result: Any) -> str:
    """By the richest metric of any block."""
    saved, used = result._checkpoint, set(result.metric.values())
    if all(np.all(table.arrays.get("omega", 1)) for table in saved.metric.tables):
        used |= {KINDS[k] for k in saved.kinds}
    used |= {"chart"} if saved.is_mapped else set()
    richest = next(text for name, text in reversed(_MOVES.items()) if name in used)
    is_mixed = len(set(result.metric.values())) > 1
    return f"in part {richest}" if is_mixed and "geodesics" not in richest else richest


def heading(result: Any) -> str:
    def mean(name: str) -> float:
        return np.asarray(result.stats[name]).mean()

    (chains, draws), kernel = result.stats["lp"].shape, result._settings.recipe.kernel
    text = (
        f"{chains} chains of {draws} draws by {_KERNELS.get(kernel, kernel)}, {_how(result)}; "
        f"{mean('n_steps'):.1f} gradients a draw, acceptance {mean('acceptance_rate'):.2f}"
    )
    for name, event in (("failed", "had a failed step"), ("outside_support", "left the support")):
        if share := mean(name):
            text += f"; {share:.1%} {event}"
    if ladder := result.tempering:
        text += (
            f"\n{len(ladder.inverse_temperatures)} temperatures; swap rates from "
            f"{ladder.swap_rates.min():.2f} to {ladder.swap_rates.max():.2f}; "
            f"{ladder.round_trips.sum()} round trips"
        )
    return "\n".join([text, _search_line(result), *result.warmup._dropped_modes()])


def _search_line(result: Any) -> str:
    climbs, count, log_copies, *_ = result._findings
    if (found := result._checkpoint.modes) is not None and not climbs:
        text = f"{_modes(found.number)} from an earlier search of {int(found.climbs)} climbs"
    elif not climbs:
        return "No search for modes was made"
    else:
        text = f"{climbs:.0f} climbs found {_modes(count) if count else 'no clear peak'}"
    if log_copies > 0:
        number = f"{np.exp(min(log_copies, 700)):.5g}"
        text += f", {'each ' * int(count > 1)}with {number} copies by a symmetry of signs or order"
    if found is not None and found.number > 1:
        labels = np.ravel(result.stats["mode"])
        weights = np.sort(np.bincount(labels, minlength=found.number))[::-1] / len(labels)
        text += f"; weights {', '.join(f'{x:.3f}' for x in weights[:8])}"
    return text


def _modes(count: float) -> str:
    return f"{count:.0f} mode{'s' * int(count != 1)}"


def batch_heading(shape: tuple[int, ...], gradients: float) -> str:
    """`shape` is that of a statistic."""
    *batch, chains, draws = shape
    return (
        f"{' by '.join(f'{x:,}' for x in batch)} runs of {chains} chains of {draws} draws; "
        f"{gradients:.1f} gradients a draw"
    )
