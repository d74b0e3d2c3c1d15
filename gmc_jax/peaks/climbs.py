"""Climbs from many starts at once, and the one test of whether two have reached the same peak.

These are pure functions of fixed shapes, which run in NumPy on the host and in JAX under a trace.
"""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np

from gmc_jax.common.anywhere import (
    Numbers,
    choose,
    copies,
    finite_rows,
    fold,
    median,
    namespace,
    repeat_while,
)
from gmc_jax.common.linalg import invert
from gmc_jax.common.trees import take
from gmc_jax.flows.generators import Generators
from gmc_jax.kernels.target import Point, Probe
from gmc_jax.metrics.roots import FullRoot, PlainRoot

# L-BFGS remembers so many steps.
_MEMORY = 8
# No entry of the first step is longer than this, and no later step turns by more than this.
_FIRST_REACH, _LONGEST_TURN = 0.5, 1.0
# A climb has converged when it has gained less than this, and expects no more.
_SMALL_GAIN = 0.02
# Along a ridge that bends, each step gains little.
_SMALL_SLIDE = 1e-4
# The density is tried at these shares of the way from a point to a peak. No two are in a simple
# ratio, or a row of evenly spaced peaks could lie at all of them.
SHARES = np.array([0.236, 0.577, 0.873])
# A chart runs off to infinity at half a turn, so the way is cut at this.
_FAR_TURN = 3.0
# Two points are on one peak unless the way between them falls by this below the lower.
SAME_PEAK = 0.5


class Ends(NamedTuple):
    point: Point
    scales: Numbers  # about the standard deviation there of each entry of a move, given the others
    is_converged: Numbers
    turns: Numbers  # for which they all went on


class _Climbs(NamedTuple):
    """Forces and steps are whitened. The latest step is remembered first."""

    point: Point
    force: Numbers
    steps: Numbers  # (climb, memory, entry)
    changes: Numbers  # of minus the force
    variance: Numbers  # along the directions that no step has shown
    reach: Numbers
    gain: Numbers
    is_converged: Numbers
    is_active: Numbers


def probed(probe: Probe, coordinates: Any, is_needed: Numbers) -> Point:
    """The host evaluates only the rows that are needed. The others may have any values."""
    if namespace(coordinates, is_needed) is not np:
        return probe(coordinates)
    needed = np.flatnonzero(is_needed) if is_needed.any() else [0]
    return take(probe(take(coordinates, needed)), np.maximum(np.cumsum(is_needed) - 1, 0))


def forces_at(generators: Generators, points: Point) -> Numbers:
    anchors = generators.anchors(jax.tree.map(namespace(points).nan_to_num, points.coordinates))
    return generators.force(anchors, points.coordinates, points.gradient)


def rough_scales(generators: Generators, dispersed: Point) -> Numbers:
    """Those of the normal law whose forces would be as large, about a step of 1 from its peak."""
    xp, forces = namespace(dispersed), forces_at(generators, dispersed)
    forces = xp.where(finite_rows(dispersed)[:, None], xp.abs(forces - median(forces)), np.inf)
    sizes = xp.sort(forces, axis=0)[finite_rows(dispersed).sum() // 2]
    return xp.where((sizes > 0) & (sizes < np.inf), sizes, 1) ** -0.5


def _own_scales(root: Any) -> Numbers:
    """Of each entry, while the others are held."""
    if isinstance(root, PlainRoot):
        inverse = root.inverse if isinstance(root, FullRoot) else invert(root.factor)
        return (inverse**2).sum(0) ** -0.5
    return root.scales


def _direction(now: _Climbs) -> Numbers:
    """The force times the inverse Hessian that the remembered steps imply."""
    xp, curvatures = namespace(now), (now.steps * now.changes).sum(2)
    inverses = xp.where(curvatures > 0, 1 / xp.where(curvatures > 0, curvatures, 1), 0)

    def back(so_far: Any, k: Numbers) -> Any:
        way, weights = so_far
        weight = (inverses[:, k] * (now.steps[:, k] * way).sum(1))[:, None]
        is_own = xp.arange(_MEMORY)[None] == k
        return way - weight * now.changes[:, k], xp.where(is_own, weight, weights)

    def forth(way: Numbers, k: Numbers) -> Numbers:
        excess = weights[:, k] - inverses[:, k] * (now.changes[:, k] * way).sum(1)
        return way + excess[:, None] * now.steps[:, k]

    way, weights = fold(back, (now.force, 0 * inverses), np.arange(_MEMORY))
    return fold(forth, now.variance[:, None] * way, np.arange(_MEMORY)[::-1])


def _ways(generators: Generators, here: Any, goal: Point, *, up_to_sign: bool = False) -> Numbers:
    """The move from each point to one goal."""
    there = copies(goal.coordinates, len(here[0]))
    return (generators.offset if up_to_sign else generators.chart)(generators.anchors(here), there)


def climb_all(
    generators: Generators,
    probe: Probe,
    starts: Point,
    root: Any,
    most_turns: int,
    goal: Point | None = None,
) -> Ends:
    """By L-BFGS, with one gradient a turn: a step that gains is kept, and any other is quartered.

    Each step is a motion about the point where it begins, so no place is out of a chart's reach.
    `root` is a first guess of the covariance's. With a `goal`, the density is divided by the square
    of the distance to it. That draws a climb along a ridge, but through no valley.
    """
    xp, count, size = namespace(starts, root), len(starts.value), generators.size
    is_turn, dtype, scales = generators.is_turn, starts.value.dtype, _own_scales(root)
    small = _SMALL_GAIN if goal is None else _SMALL_SLIDE

    def felt(points: Point) -> tuple[Point, Numbers]:
        force = forces_at(generators, points)
        if goal is not None:
            ways = _ways(generators, jax.tree.map(xp.nan_to_num, points.coordinates), goal)
            squares = (ways**2).sum(1) + scales.min() ** 2
            points = points._replace(value=points.value - xp.log(squares))
            force = force + 2 * ways / squares[:, None]
        return points, root.transpose(force)

    def turn(progress: tuple[Any, _Climbs]) -> tuple[Any, _Climbs]:
        now, way = progress[1], _direction(progress[1])
        is_converged = ((now.force * way).sum(1) < 2 * small) & (now.gain < small)
        # Beside a saddle or a minimum the gains are small too, but no step has been concave.
        is_converged &= now.steps[:, 0].any(1) | ~now.force.any(1)
        is_active = now.is_active & ~is_converged
        move = root.apply(way)
        is_active &= finite_rows(move)
        move = xp.where(is_active[:, None], move, 0)
        length, excess = xp.abs(move).max(1), xp.abs(move * is_turn).max(1) / _LONGEST_TURN
        share = 1 / xp.maximum(xp.maximum(length / now.reach, excess), 1)
        step, here = share[:, None] * way, now.point.coordinates
        moved = generators.move(generators.anchors(here), here, share[:, None] * move)[0]
        there, force = felt(probed(probe, moved, is_active))
        gain = there.value - now.point.value
        is_kept, change = is_active & (gain >= 0) & finite_rows(there), now.force - force
        curvature = (step * change).sum(1)
        is_concave = is_kept & (curvature > 0)
        remembered = (
            xp.concatenate([new[:, None], old[:, :-1]], 1)
            for new, old in ((step, now.steps), (change, now.changes))
        )
        learned = (*remembered, curvature / (change**2).sum(1))
        bolder = now.variance * xp.where(is_kept & (share == 1), 4, 1)
        reach = xp.where(is_kept, now.reach * xp.where(share < 1, 3, 1), share * length / 4)
        place = choose(is_kept, (there, force), (now.point, now.force))
        unchanged = (now.steps, now.changes, bolder.astype(dtype))
        steps, changes, variance = choose(is_concave, learned, unchanged)
        return progress[0] + 1, _Climbs(
            *place,
            steps,
            changes,
            variance,
            reach.astype(dtype),
            xp.where(is_active & finite_rows(there), xp.abs(gain), now.gain),
            now.is_converged | (now.is_active & is_converged),
            is_active & (reach > xp.finfo(dtype).eps * scales.min()),
        )

    none, ones = xp.zeros((count, _MEMORY, size), dtype), xp.ones(count, dtype)
    first = _Climbs(
        *felt(starts), none, none, ones, _FIRST_REACH * ones, ones, ones < 0, finite_rows(starts)
    )
    turns, end = repeat_while(
        lambda now: (now[0] < most_turns) & now[1].is_active.any(),
        turn,
        (xp.zeros((), np.int32), first),
        xp,
    )
    scales = end.variance[:, None] ** 0.5 * scales[None]
    return Ends(end.point, scales, end.is_converged, xp.full(count, turns))


def pull_towards(generators: Generators, peak: Point, root: Any, points: Point) -> Numbers:
    """The cosine between each point's force and its way to that peak, both whitened.

    A wide mode draws nearly all starts, and this finds the few that it does not.
    """
    anchors = generators.anchors(copies(peak.coordinates, 1))
    w = generators.chart(anchors, points.coordinates)
    force = root.transpose(generators.chart_force(anchors, w, points.coordinates, points.gradient))
    z = root.solve(w)
    return -(z * force).sum(1) / ((z**2).sum(1) ** 0.5 * (force**2).sum(1) ** 0.5)


def dips(
    generators: Generators, probe: Probe, peak: Point, points: Point, *, up_to_sign: bool = False
) -> Numbers:
    """How far the density falls, on the way from each point to one peak, below the lower of them.

    It needs no Hessian, and no radius that grows with the dimension.
    """
    xp, count = namespace(peak, points), len(points.value)
    here = points.coordinates
    ways = _ways(generators, here, peak, up_to_sign=up_to_sign)
    ways = xp.where(generators.is_turn, ways.clip(-_FAR_TURN, _FAR_TURN), ways)
    moves = (SHARES[:, None, None].astype(ways.dtype) * ways).reshape(-1, generators.size)
    here = take(here, np.tile(np.arange(count), len(SHARES)))
    between = generators.at(generators.anchors(here), here, xp.nan_to_num(moves))
    found = xp.minimum(peak.value, points.value) - probe(between).value.reshape(-1, count).min(0)
    return xp.where(finite_rows((ways, found)), found, np.inf)


def merge(generators: Generators, probe: Probe, ends: Point, slots: int) -> tuple[Numbers, Numbers]:
    """The highest end that is left takes the next slot, with all that are on its peak.

    It gives each end's slot, and each slot's end; either is −1 if there is none.
    """
    xp, count = namespace(ends), len(ends.value)

    def fill(now: Any) -> Any:
        slot, labels, heads = now
        head = xp.where(labels < 0, ends.value, -np.inf).argmax()
        is_own = np.arange(count) == head
        is_left = xp.tile((labels < 0) & ~is_own, len(SHARES))
        of_those: Any = functools.partial(probed, probe, is_needed=is_left)
        falls = dips(generators, of_those, take(ends, head), ends)
        labels = xp.where((labels < 0) & (is_own | (falls < SAME_PEAK)), slot, labels)
        return slot + 1, labels, xp.where(np.arange(slots) == slot, head, heads)

    def has_room(now: Any) -> Numbers:
        return (now[0] < slots) & ((now[1] < 0) & finite_rows(ends)).any()

    first = (xp.zeros((), np.int32), xp.full(count, -1, np.int32), xp.full(slots, -1, np.int32))
    return repeat_while(has_room, fill, first, xp)[1:]
