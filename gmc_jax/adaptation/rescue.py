"""Which chains are lost, and where they begin again. Arrays lead with the chain axis."""

from typing import Any

import numpy as np

from gmc_jax.adaptation.evidence import Evidence, wander
from gmc_jax.adaptation.recipe import Recipe
from gmc_jax.adaptation.state import Tuner
from gmc_jax.common.anywhere import choose, namespace
from gmc_jax.common.trees import take
from gmc_jax.kernels.target import Point

# A mode is negligible if its log mass is this far below another's, beyond the estimate's noise.
_NEGLIGIBLE = 12.0
# A width that was not measured may differ between two modes by a factor of e to this power.
_UNKNOWN_WIDTH = 7.0
# A peak that is this many times steeper than another may be a fault of the density.
_NEEDLE = 1e5


def is_near(squares: Any, dimension: Any) -> Any:
    """A draw from a normal peak is at a whitened squared distance of about its dimension."""
    return squares < 4 * dimension + 16


def levels(evidence: Evidence) -> Any:
    values = evidence.draws.value
    return values[len(values) // 2 :].mean(0)


def are_apart(recipe: Recipe, evidence: Evidence) -> Any:
    heights = levels(evidence)
    return ~(heights.max() - heights.min() < _NEGLIGIBLE + wander(recipe.layout.dimension))


def is_astray(point: Point, peak: Point, whitened_force: Any, dimension: Any) -> Any:
    """Far below its peak, and pulled hard. In a funnel's mouth a chain is low, but at ease."""
    gap = peak.value - point.value - _NEGLIGIBLE
    return (gap > _UNKNOWN_WIDTH * dimension) | (
        (gap > dimension) & ~is_near((whitened_force**2).sum(-1), dimension)
    )


def donors(recipe: Recipe, masses: Any, measured: Any, evidence: Evidence, is_settled: Any) -> Any:
    """For each chain, the one whose place it takes: itself, unless its mode is negligible.

    `masses` count the widths of `measured` dimensions. A chain `is_settled` in its mode's bulk.
    """
    xp, dimension = namespace(masses), recipe.layout.dimension
    margin = _NEGLIGIBLE + wander(dimension) + _UNKNOWN_WIDTH * (dimension - measured)
    masses, own = xp.where(xp.isnan(masses), -np.inf, masses), xp.arange(len(masses))
    slopes = [
        xp.abs(g).reshape(*g.shape[:2], -1).max(2)
        for g in take(evidence.draws.gradient, slice(-1, None))
    ]
    steepness = xp.concatenate(slopes).max(0) + 1
    is_spared = is_settled & (steepness[masses.argmax()] > _NEEDLE * steepness)
    is_lost = (masses < masses.max() - margin) & ~is_spared
    healthy = xp.argsort(is_lost, stable=True)
    return xp.where(is_lost, healthy[own % (~is_lost).sum()], own)


def restarted(tuner: Tuner, picks: Any) -> Tuner:
    point, step, tuning = take(tuner[:3], picks)
    return Tuner(point, step, tuning, tuner.shared)


def feet(tuner: Tuner, starts: Point) -> Point:
    """Where chains climb from. A start that the user found may be nearer the peak than any draw."""
    return choose(starts.value > tuner.point.value, starts, tuner.point)
