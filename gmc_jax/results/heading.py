"""The lines above a summary's table."""

from typing import Any

import numpy as np


def listed_metrics(metrics: dict[str, str]) -> str:
    kinds = set(metrics.values())
    return kinds.pop() if len(kinds) == 1 else ", ".join(f"{v} ({k})" for k, v in metrics.items())


def heading(result: Any) -> str:
    def mean(name: str) -> float:
        return np.asarray(result.stats[name]).mean()

    (chains, draws), kernel = result.stats["lp"].shape, result._settings.recipe.kernel
    text = (
        f"{chains} chains of {draws} draws; {kernel}, metric {listed_metrics(result.metric)}; "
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


def batch_heading(result: Any) -> str:
    *shape, chains, draws = result.stats["lp"].shape
    return (
        f"{' by '.join(f'{x:,}' for x in shape)} runs of {chains} chains of {draws} draws; "
        f"{np.asarray(result.stats['n_steps']).mean():.1f} gradients a draw"
    )
