"""Refitting each chain's scales to its own draws and forces."""

import dataclasses
from typing import Any, cast

import jax
import numpy as np

from gmc_jax.common.anywhere import Numbers, choose, like, namespace
from gmc_jax.common.trees import take
from gmc_jax.fit.draws import Draws, jump_variance
from gmc_jax.fit.pooling import pool_scales
from gmc_jax.metrics.base import Metric
from gmc_jax.metrics.blocks.diagonal import DiagonalMetric
from gmc_jax.recipe import Recipe

# A step that is far too long bounces back to where it began, and the draws then differ only by
# rounding. So beside walls one window shrinks a scale by at most this.
_MOST_SHRINKING = 30


def rescaled(
    recipe: Recipe, old: tuple[Metric, ...], draws: Draws, has_met_walls: Numbers
) -> tuple[Metric, ...]:
    points, fitted = draws.points, draws.points.value.shape[1]
    blocks = zip(take(old, slice(fitted)), points.coordinates, points.gradient, strict=True)
    scales: list[Any] = [_refit(*block, draws.count) for block in blocks]
    if recipe.has_walls and recipe.layout.flat:
        flat = choose(has_met_walls, _within_walls(scales[-1], draws), scales[-1])
        least = cast(DiagonalMetric, old[-1]).scale[:fitted] / _MOST_SHRINKING
        scales[-1] = dataclasses.replace(flat, scale=namespace(flat).maximum(flat.scale, least))
    return tuple(take(scales, _lenders(draws)) if fitted < draws.values.shape[1] else scales)


def _refit(metric: Metric, points: Numbers, forces: Numbers, count: Numbers) -> Metric:
    """A scale that is not finite and positive keeps its old value."""
    xp = namespace(points)

    def kept(new: Numbers, old: Numbers) -> Numbers:
        return pool_scales(xp.where(xp.isfinite(new) & (new > 0), new, old), count)

    return like(jax.tree.map(kept, metric.refit(points, forces), metric), metric)


def _within_walls(flat: DiagonalMetric, draws: Draws) -> DiagonalMetric:
    """Walls show in the width of the draws, and in the mean force with which they are pressed on.

    Neighbouring draws that are alike have not seen all of that width, and get more.
    """
    points, forces = draws.points.coordinates[-1], draws.points.gradient[-1]
    xp, variance = namespace(points), points.var(0).mean(0)
    widths = variance**1.5 / jump_variance(points, draws.count).mean(0)
    widths = xp.minimum(xp.where(widths > 0, widths, np.inf), 1 / xp.abs(forces.mean((0, 1))))
    return dataclasses.replace(flat, scale=xp.minimum(flat.scale, widths[None]))


def _lenders(draws: Draws) -> np.ndarray:
    """For each chain, the fitted one under whose forces its own last force is likeliest.

    So a chain whose columns are in another order gets scales in that order.
    """
    variances = np.hstack([(x**2).mean(0).reshape(x.shape[1], -1) for x in draws.points.gradient])
    variances += np.finfo(variances.dtype).tiny ** 0.5
    squares = np.hstack([x.reshape(len(x), -1) ** 2 for x in draws.last_forces])
    lenders = (squares @ (1 / variances).T + np.log(variances).sum(1)).argmin(1)
    lenders[: len(variances)] = range(len(variances))
    return lenders
