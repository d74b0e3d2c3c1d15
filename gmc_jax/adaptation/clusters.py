"""Starting the joint metric: chains climb, and those at one peak share its anchors and root."""

from typing import Any, NamedTuple

import jax
import numpy as np

from gmc_jax.adaptation.climb import Probe, climb
from gmc_jax.adaptation.joint_fit import first_root
from gmc_jax.adaptation.recipe import Recipe
from gmc_jax.adaptation.state import Tuner
from gmc_jax.common.anywhere import choose, copies, namespace, put, repeat_while, when
from gmc_jax.common.trees import take
from gmc_jax.kernels.target import Point
from gmc_jax.metrics.roots import PlainRoot

# A draw from a normal peak is at a whitened squared distance of about its dimension.
_NEAR_PER_DIMENSION, _NEAR = 4, 16
# The most Newton steps of one climb, and the work that all climbs may take: some 20 s of a core.
_MOST_STEPS, _FEWEST_STEPS, _CLIMBING_WORK = 100, 4, 6e10
# Differences along a scale smaller than this many roundings of an angle would be noise.
_LEAST_ANGLE = 1000


class Clusters(NamedTuple):
    point: Point  # of each chain
    anchors: tuple[Any, ...]
    slot: Any
    roots: Any
    gradients: Any


class _Search(NamedTuple):
    index: Any
    cluster: Any  # of each chain; negative until it has one
    is_in_place: Any
    peaks: Point
    roots: Any
    gradients: Any


def is_near(whitened: Any, dimension: Any) -> Any:
    return (whitened**2).sum(-1) < _NEAR_PER_DIMENSION * dimension + _NEAR


def start_clusters(recipe: Recipe, tuner: Tuner, mask: Any, probe: Probe) -> Clusters:
    points, starts, generators = tuner.point, tuner.notes.starts, recipe.generators
    xp, dtype = namespace(points, mask), points.value.dtype
    chains, climbers = len(points.value), len(starts.value)
    scales = generators.scales(take(tuner.tuning.simple, slice(climbers)))
    is_angle = generators.flat_precision(0 * scales) > 0
    scales = xp.where(is_angle, xp.maximum(scales, _LEAST_ANGLE * np.finfo(dtype).eps), scales)
    climbs = recipe.has_full_root and not recipe.num_temperatures
    # A start that the user found may be nearer the peak than any typical draw.
    scouts = take(points, slice(climbers))
    feet = choose(starts.value > scouts.value, starts, scouts) if climbs else scouts
    steps = int(_CLIMBING_WORK / climbers / max(recipe.newton_work, 1))
    steps = min(max(steps, _FEWEST_STEPS), _MOST_STEPS)
    is_climber, numbers = np.arange(chains) < climbers, xp.arange(climbers)

    def found_by(now: _Search) -> _Search:
        i, foot = now.index, take(feet, now.index)
        peak, root, spent = foot, first_root(scales[i], recipe.has_full_root), 0
        if climbs:
            peak, factor, spent = climb(generators, mask, probe, foot, scales[i], steps)
            root = PlainRoot(factor)
        anchors = generators.anchors(copies(peak.coordinates, 1))
        others = jax.tree.map(lambda *x: xp.concatenate(x), points, now.peaks)
        offsets = xp.where(mask[None], generators.offset(anchors, others.coordinates), 0)
        is_close = is_near(xp.where(mask[None], root.solve(offsets), 0), mask.sum())
        is_twin = is_close[chains:] & (numbers < i) & (now.cluster[:climbers] == numbers)
        cluster = xp.where(is_twin.any(), is_twin.argmax(), i)
        has_same_foot = xp.stack(
            [(x == x[i][None]).reshape(climbers, -1).all(1) for x in feet.coordinates]
        ).all(0)
        follows = is_climber & has_same_foot[np.arange(chains) % climbers]
        joins = (now.cluster < 0) & (is_close[:chains] | follows | (xp.arange(chains) == i))
        return _Search(
            i,
            xp.where(joins, cluster, now.cluster),
            xp.where(joins, is_close[:chains], now.is_in_place),
            put(now.peaks, i, peak),
            put(now.roots, i, root),
            now.gradients + spent,
        )

    def next_climber(now: _Search) -> _Search:
        now = when(now.cluster[now.index] < 0, lambda: found_by(now), now)
        return now._replace(index=now.index + 1)

    first = _Search(
        np.int32(0),
        np.full(chains, -1, np.int32),
        np.zeros(chains, bool),
        feet,
        first_root(scales, recipe.has_full_root),
        np.zeros((), dtype),
    )
    end = repeat_while(
        lambda now: now.index < climbers, next_climber, jax.tree.map(xp.array, first), xp
    )
    # A chain that did not climb, and is near no peak, goes with the first of its superchain.
    cluster = xp.where(end.cluster < 0, end.cluster[np.arange(chains) % climbers], end.cluster)
    peaks = take(end.peaks, cluster)
    moves = ~end.is_in_place & (peaks.value > points.value) & climbs
    slots = recipe.num_slots(chains)
    slot = xp.where(cluster < slots, cluster, 0).astype(np.int32)
    return Clusters(
        choose(moves, peaks, points),
        generators.anchors(take(end.peaks.coordinates, slot)),
        slot,
        take(end.roots, slice(slots)),
        end.gradients,
    )
