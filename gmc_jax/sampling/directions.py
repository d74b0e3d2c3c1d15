"""Checks along the unbounded directions: those that nothing holds, and those too fine to hold."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from gmc_jax.common.anywhere import finite_rows
from gmc_jax.common.doubts import Doubt
from gmc_jax.common.trees import take
from gmc_jax.diagnostics.rounding import FLOAT64
from gmc_jax.engine.evaluator import Evaluator
from gmc_jax.engine.state import RunState
from gmc_jax.kernels.target import Point
from gmc_jax.manifolds.layout import Layout
from gmc_jax.manifolds.poses import RigidMotion
from gmc_jax.manifolds.power import unwrap
from gmc_jax.sampling.probing import cold_points, step_scales, trial_points

# Up to this many unbounded numbers any flat direction is found; past it, only common shifts.
_MOST_SEARCHED = 400
# A sum of slopes has cancelled if it is within this many roundings of its terms.
_ROUNDINGS = 300
# A flat direction is followed for these multiples of the chains' reach.
_DISTANCES = (10.0, 1000.0)
# A direction runs along a wall if the sine of their angle is less than this.
_ALONG = 0.1
# A step to the next number may be this many standard deviations long.
_COARSEST = 0.5
_OVERFLOWING_POWER = 1 / 8


class _Unbounded(NamedTuple):
    """The coordinates that range over all real numbers, as one vector."""

    layout: Layout
    owners: list[np.ndarray]  # for each coordinate of each block its factor, or −1 if bounded

    @staticmethod
    def of(layout: Layout) -> "_Unbounded":
        parts: list[Any] = []
        for i, shape in enumerate(layout.coordinate_shapes):
            parts.append(np.full(shape, i if i in layout.flat else -1))
            if isinstance(unwrap(layout.factors[i])[0], RigidMotion):
                parts[i][..., :-1, -1] = i
        return _Unbounded(layout, list(layout.join(parts)))

    def read(self, blocks: Any) -> np.ndarray:
        pairs = zip(blocks, self.owners, strict=True)
        return np.concatenate([np.asarray(x, float)[:, owner >= 0] for x, owner in pairs], 1)

    def moved(self, blocks: Any, steps: np.ndarray) -> tuple[np.ndarray, ...]:
        ends = np.cumsum([(owner >= 0).sum() for owner in self.owners])
        blocks = tuple(np.array(x) for x in blocks)
        for x, owner, step in zip(blocks, self.owners, np.split(steps, ends, 1), strict=False):
            x[:, owner >= 0] += step
        return blocks

    def names(self, is_chosen: np.ndarray) -> str:
        factors = np.unique(self.read([owner[None] for owner in self.owners])[0, is_chosen])
        return ", ".join(self.layout.names[int(i)] for i in factors)

    def common_shifts(self) -> np.ndarray:
        """Of all entries of a parameter, and of all its points along each of a few axes."""
        shapes = self.layout.coordinate_shapes
        shifts = []
        for i, shape in enumerate(shapes):
            axis = -1 if i in self.layout.flat else -2
            count = shape[axis] if len(shape) > 1 and shape[axis] <= 4 else 0
            for k in (slice(None), *range(count)) if len(shape) >= -axis else ():
                parts: list[Any] = [np.zeros(each) for each in shapes]
                np.moveaxis(parts[i], axis, 0)[k] = 1
                shifts.append(self.read([x[None] for x in self.layout.join(parts)])[0])
        return np.array(shifts)


def coarse_doubts(probe: Evaluator, state: RunState) -> Iterator[Doubt]:
    """Far from zero, neighbouring numbers may lie further apart than the target is wide."""
    space, here = _Unbounded.of(probe.layout), trial_points(state)
    values, dtype = space.read(here.coordinates), here.value.dtype
    steps = np.spacing(values.astype(dtype)) * np.random.default_rng(0).choice(
        [-1, 1], values.shape
    )
    if not values.size:
        return
    there = probe(space.moved(here.coordinates, steps))
    changes = (space.read(here.gradient) - space.read(there.gradient)) * steps
    if (is_coarse := np.median(changes, 0) > _COARSEST**2).any():
        remedy = f"{FLOAT64}, or subtract" if dtype == np.float32 else "Subtract"
        size = np.abs(values[:, is_coarse]).max().astype(dtype)
        yield Doubt(
            "rounding",
            f"The coordinates of {space.names(is_coarse)} reach {size:.3g}, where {dtype} resolves "
            f"only {np.spacing(size):.2g}. That is too coarse for this posterior. {remedy} an "
            "offset from the data, so that they are near zero.",
        )


def flat_doubts(probe: Evaluator, state: RunState) -> Iterator[Doubt]:
    space, here = _Unbounded.of(probe.layout), cold_points(state, 4)
    values = space.read(here.coordinates)
    if not values.size:
        return
    scales = np.median(space.read(step_scales(probe, state, here)), 0)
    tolerance = max(_ROUNDINGS * np.finfo(here.value.dtype).eps, 1e-7)
    reach = np.abs(values).max() + 1
    slopes = probe.walls and probe.walls_at(here.coordinates).normals
    normals = space.read(slopes) if slopes else None
    # No support is this wide on purpose, so a NaN beyond it is an overflow.
    has_overflowed = reach > np.finfo(here.value.dtype).max ** _OVERFLOWING_POWER
    for direction in _candidates(probe, space, here, scales, normals):
        direction = direction / np.abs(direction).max()

        def is_level(points: Point, distance: float, direction: Any = direction) -> bool:
            terms = space.read(points.gradient) * direction
            slack = tolerance * (np.abs(terms).sum(1) + 1 / distance)
            is_inside = np.isfinite(points.value)
            if normals is not None and not is_inside.all():
                # Rounding takes a far point through any wall that it runs along.
                margins = probe.walls_at(points.coordinates).margins
                is_near = margins >= -tolerance * distance * np.abs(normals).sum(1)
                is_inside |= is_near.all(1) & (margins < 0).any(1)
            is_lost = has_overflowed & np.isnan(points.value)
            return bool((is_lost | (is_inside & (np.abs(terms.sum(1)) <= slack))).all())

        def stays_level(distance: float, direction: Any = direction) -> bool:
            steps = np.broadcast_to(distance * direction, values.shape)
            return is_level(probe(space.moved(here.coordinates, steps)), abs(distance))

        # Far points are tried last, since a density may be very slow there.
        if is_level(here, reach) and any(
            all(stays_level(sign * reach * x) for x in _DISTANCES) for sign in (1, -1)
        ):
            yield Doubt(
                "flat",
                f"The density is flat along a direction of {space.names(np.abs(direction) > 1e-3)}"
                ", as far as it was followed. So the posterior is improper, and the chains drift "
                f"away. Add {'an inequality or ' * bool(probe.walls)}a prior that holds it, or "
                "anchor the model by fixing one value.",
            )
            return


def _way_out(normals: np.ndarray | None, slopes: np.ndarray, point: np.ndarray) -> Iterator[Any]:
    """A chain that has drifted far shows the way, once that is laid along the walls beside it, and
    across the slopes.
    """
    if normals is None or not np.isfinite(normals).all() or not point.any():
        return
    normals, slopes = (
        x / np.maximum(np.linalg.norm(x, axis=1, keepdims=True), 1e-300) for x in (normals, slopes)
    )
    across = np.r_[normals[np.abs(normals @ point) < _ALONG * np.linalg.norm(point)], slopes]
    way = point - np.linalg.pinv(across, 1e-5) @ (across @ point)
    if np.linalg.norm(way) > np.linalg.norm(point) / 2:
        yield np.where(np.abs(way) > 1e-9 * np.abs(way).max(), way, 0)


def _candidates(
    probe: Evaluator, space: _Unbounded, here: Point, scales: np.ndarray, normals: np.ndarray | None
) -> Iterator[Any]:
    """The slopes at any points are all at right angles to a flat direction."""
    values, size = space.read(here.coordinates), len(scales)
    furthest = values[np.abs(values).max(1).argmax()]
    yield from (x for x in (*space.common_shifts(), values.mean(0)) if x.any())
    if size > _MOST_SEARCHED:
        yield from _way_out(normals, space.read(here.gradient), furthest)
        return
    around = take(here.coordinates, np.arange(size + 8) % len(values))
    steps = scales * np.random.default_rng(0).normal(size=(size + 8, size))
    # Beyond a wall the value is −inf, but the slope goes on.
    slopes = space.read(probe(space.moved(around, steps)).gradient)
    slopes = slopes[finite_rows(slopes)]
    yield from _way_out(normals, slopes, furthest)
    if len(slopes) >= size:
        units = np.abs(slopes).max(0)
        units = np.where(units > 0, units, 1)
        direction = np.linalg.svd(slopes / units, full_matrices=False)[2][-1]
        yield np.where(np.abs(direction) > 1e-4, direction, 0) / units
