"""Which chains are lost, and where they begin again. Arrays lead with the chain axis.

A chain's depth is how far, at the least, the log mass of its mode lies below the best one's.
"""

import numpy as np

from gmc_jax.common.anywhere import Numbers, choose, namespace
from gmc_jax.fit.draws import Draws, typical_range
from gmc_jax.kernels.target import Point
from gmc_jax.peaks.mass import UNKNOWN_WIDTH

# A mode is negligible from this depth on, beyond the estimate's noise.
_NEGLIGIBLE = 12.0
# A peak that is this many times steeper than another may be a fault of the density.
_NEEDLE = 1e5


def is_near(squares: Numbers, dimension: int) -> Numbers:
    """A draw from a normal peak is at a whitened squared distance of about its dimension."""
    return squares < 4 * dimension + 16


def are_apart(draws: Draws, dimension: int) -> Numbers:
    return ~(draws.levels.max() - draws.levels.min() < _NEGLIGIBLE + typical_range(dimension))


def is_astray(point: Point, peak: Point, whitened_force: Numbers) -> Numbers:
    """Far below its own peak, and pulled hard. In a funnel's mouth a chain is low, but at ease."""
    gap, dimension = peak.value - point.value - _NEGLIGIBLE, whitened_force.shape[-1]
    return (gap > UNKNOWN_WIDTH * dimension) | (
        (gap > dimension) & ~is_near((whitened_force**2).sum(-1), dimension)
    )


def is_drawn_to(peak: Point, point: Point, offset: Numbers, force: Numbers) -> Numbers:
    """On the slope of a concave peak, the pull towards it times the distance exceeds the drop."""
    return -(offset * force).sum(-1) > (peak.value - point.value) / 2


def _steepness(draws: Draws) -> Numbers:
    xp = namespace(draws)
    return xp.stack([xp.abs(g).reshape(len(g), -1).max(1) for g in draws.last_forces]).max(0) + 1


def depths_by_level(draws: Draws, levels: Numbers, dimension: int) -> Numbers:
    """Where no width is known. A mode with gentler slopes than the highest may be wider still."""
    xp, steepness = namespace(draws, levels), _steepness(draws)
    levels = xp.where(xp.isnan(levels), -np.inf, levels)
    gentleness = xp.maximum(xp.log(steepness[levels.argmax()] / steepness), 0)
    return levels.max() - levels - dimension * (UNKNOWN_WIDTH + gentleness)


def donors(draws: Draws, depths: Numbers, is_settled: Numbers, dimension: int) -> Numbers:
    """For each chain, the one whose place it takes: itself, unless its mode is negligible."""
    xp, steepness, own = namespace(draws, depths), _steepness(draws), np.arange(len(depths))
    is_spared = is_settled & (steepness[draws.levels.argmax()] > _NEEDLE * steepness)
    is_lost = (depths > _NEGLIGIBLE + typical_range(dimension)) & ~is_spared
    is_lost &= ~is_lost.all()
    healthy = xp.argsort(is_lost, stable=True)
    return xp.where(is_lost, healthy[own % (~is_lost).sum()], own)


def starting_points(points: Point, starts: Point) -> Point:
    """Of the climbs. A start that the user found may be nearer the peak than any draw."""
    return choose(starts.value > points.value, starts, points)
