"""Moving a point by turning, or shifting, the space that it lives in.

A motion Φ(w) keeps the manifold's measure, and Φ(−w) undoes it. docs/mathematics.md has the
formulas. Every method takes stacks of points, in NumPy or JAX.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from gmc_jax.common.anywhere import namespace
from gmc_jax.common.linalg import invert, matrix_function, small_matmul, solve_each
from gmc_jax.manifolds.circle import wrap
from gmc_jax.manifolds.poses import join_pose, split_pose
from gmc_jax.metrics.base import shape_axes

# Up to this size a skew matrix is written out entry by entry.
_SMALL = 3
# Keeps the inverse of a motion finite half a turn from the anchor.
_RIDGE = 1e-6
# Measured: turning a frame costs this many additions for each entry and column.
_FRAME_WORK = 25


@dataclass(frozen=True)
class Motion:
    manifold: Any
    # Whether some directions are lost a quarter turn from the anchor.
    loses_rank = False

    @property
    def work(self) -> int:
        """For each entry of w, beyond what a geodesic step costs."""
        return 0

    def anchor(self, point: Any) -> tuple[Any, ...]:
        """What fixes the generators: the point itself, then anything worked out from it."""
        return (point,)

    def move(self, anchor: Any, point: Any, w: Any) -> tuple[Any, Any]:
        """Φ(w) point, and whether rounding left it sound."""
        raise NotImplementedError

    def force(self, anchor: Any, point: Any, gradient: Any) -> Any:
        """The gradient of w ↦ log π(Φ(w) point) at zero."""
        raise NotImplementedError

    def offset(self, anchor: Any, point: Any) -> Any:
        """The w that takes the anchor to the point, with angles bounded."""
        raise NotImplementedError

    def scales(self, simple: Any) -> Any:
        """Those of the block's frame metric, for each entry of w."""
        raise NotImplementedError

    def flat_precision(self, variances: Any) -> Any:
        """What the manifold's finite size adds to the precision of each entry of w."""
        return 1 + 0 * variances


class Shift(Motion):
    def _as_vector(self, arrays: Any) -> Any:
        return arrays.reshape(*arrays.shape[: arrays.ndim - len(self.manifold.shape)], -1)

    def move(self, anchor: Any, point: Any, w: Any) -> tuple[Any, Any]:
        return point + w.reshape(w.shape[:-1] + self.manifold.shape), True

    def force(self, anchor: Any, point: Any, gradient: Any) -> Any:
        return self._as_vector(gradient)

    def offset(self, anchor: Any, point: Any) -> Any:
        return self._as_vector(self.manifold._displacement(anchor[0], point))

    def scales(self, simple: Any) -> Any:
        return self._as_vector(simple.scale)

    def flat_precision(self, variances: Any) -> Any:
        return 0 * variances


class AngleShift(Shift):
    def move(self, anchor: Any, point: Any, w: Any) -> tuple[Any, Any]:
        return wrap(super().move(anchor, point, w)[0]), True

    flat_precision = Motion.flat_precision


class Rotation(Motion):
    """cay(Ω) X, for a square X."""

    def move(self, anchor: Any, point: Any, w: Any) -> tuple[Any, Any]:
        return _settled(point + small_matmul(_cayley_less_identity(w, point.shape[-1]), point))

    def force(self, anchor: Any, point: Any, gradient: Any) -> Any:
        return _twice_skew_part(small_matmul(gradient, point.mT))

    def offset(self, anchor: Any, point: Any) -> Any:
        facing = self.manifold._face(anchor[0], point, point)
        return _bounded(_inverse_cayley(small_matmul(facing, anchor[0].mT)))

    def scales(self, simple: Any) -> Any:
        return _upper(simple.plane_scale)

    def flat_precision(self, variances: Any) -> Any:
        n = self.manifold.shape[-1]
        return _flat_precision(variances, n - 1, n / 2)


class Twist(Motion):
    """A rigid motion from the left, about the anchor's own place. w is the turn, then the shift."""

    def move(self, anchor: Any, point: Any, w: Any) -> tuple[Any, Any]:
        n, (rotation, shift) = self.manifold.n, split_pose(point)
        turn, pull = _cayley_less_identity(w[..., :-n], n), w[..., -n:]
        arm = shift - split_pose(anchor[0])[1] + pull / 2
        rotation, is_sound = _settled(rotation + small_matmul(turn, rotation))
        return join_pose(rotation, shift + pull + (turn * arm[..., None, :]).sum(-1)), is_sound

    def force(self, anchor: Any, point: Any, gradient: Any) -> Any:
        (rotation, shift), (slope, pull) = split_pose(point), split_pose(gradient)
        arm = shift - split_pose(anchor[0])[1]
        torque = small_matmul(slope, rotation.mT) + pull[..., None] * arm[..., None, :]
        return namespace(torque).concatenate([_twice_skew_part(torque), pull], axis=-1)

    def offset(self, anchor: Any, point: Any) -> Any:
        (rotation, shift), (base, origin) = split_pose(point), split_pose(anchor[0])
        turn, arm = _bounded(_inverse_cayley(small_matmul(rotation, base.mT))), shift - origin
        pull = arm - (_skew(turn, self.manifold.n) * arm[..., None, :]).sum(-1) / 2
        return namespace(pull).concatenate([turn, pull], axis=-1)

    def scales(self, simple: Any) -> Any:
        parts = [_upper(simple.turn.plane_scale), simple.shift.scale]
        return namespace(parts).concatenate(parts, axis=-1)

    def flat_precision(self, variances: Any) -> Any:
        is_turn = np.arange(self.manifold.dimension) < self.manifold.dimension - self.manifold.n
        return namespace(variances).broadcast_to(is_turn.astype(variances.dtype), variances.shape)


class SphereTurn(Motion):
    """`FrameTurn` for one column."""

    loses_rank = True

    def anchor(self, point: Any) -> tuple[Any, ...]:
        xp, first = namespace(point), point[..., :1]
        mirror = xp.where(first < 0, -point, point) + (np.arange(point.shape[-1]) == 0)
        return point, mirror / xp.sqrt(1 + xp.abs(first))

    def _across(self, anchor: Any, vector: Any) -> Any:
        return (vector - anchor[1] * _dot(anchor[1], vector))[..., 1:]

    def move(self, anchor: Any, point: Any, w: Any) -> tuple[Any, Any]:
        xp, (base, mirror) = namespace(point, w), anchor
        padded = xp.concatenate([0 * w[..., :1], w], axis=-1)
        outward, overlap = padded - mirror * _dot(mirror, padded), _dot(base, point)
        middle = (overlap - _dot(outward, point) / 2) / (1 + _dot(w, w) / 4)
        moved = point + outward * middle + 2 * base * (middle - overlap)
        return moved / xp.sqrt(_dot(moved, moved)), True

    def force(self, anchor: Any, point: Any, gradient: Any) -> Any:
        base = anchor[0]
        return self._across(anchor, gradient * _dot(base, point) - point * _dot(base, gradient))

    def offset(self, anchor: Any, point: Any) -> Any:
        facing = self.manifold._face(anchor[0], point, point)
        return _bounded(2 * self._across(anchor, facing) / (1 + _dot(anchor[0], facing)))

    def scales(self, simple: Any) -> Any:
        return simple.column_scales()[..., 1:]

    def flat_precision(self, variances: Any) -> Any:
        return _flat_precision(variances, self.manifold.n - 1, 1)


class FrameTurn(Motion):
    """w is B, which moves the anchor X₀ along its complement X⊥, then the skew A, which turns it.

    A subspace has no A. X⊥ is the last columns of the reflection I − YYᵀ, and is never formed.
    """

    loses_rank = True

    @property
    def work(self) -> int:
        return _FRAME_WORK * self.manifold.shape[1]

    @property
    def _outward_size(self) -> int:
        n, p = self.manifold.shape
        return (n - p) * p

    @property
    def _spins(self) -> bool:
        return self.manifold.dimension > self._outward_size

    def anchor(self, point: Any) -> tuple[Any, ...]:
        xp, (n, p) = namespace(point), self.manifold.shape
        left, values, right = xp.linalg.svd(point[..., :p, :])
        mirror = small_matmul(point, right.mT) + small_matmul(np.eye(n, p, dtype=left.dtype), left)
        return point, mirror / xp.sqrt(1 + values)[..., None, :]

    def _across(self, anchor: Any, array: Any) -> Any:
        reflected = array - small_matmul(anchor[1], small_matmul(anchor[1].mT, array))
        return reflected[..., self.manifold.shape[1] :, :]

    def _joined(self, outward: Any, spin: Any) -> Any:
        outward = outward.reshape(*outward.shape[:-2], -1)
        return namespace(outward).concatenate([outward, spin()], -1) if self._spins else outward

    def move(self, anchor: Any, point: Any, w: Any) -> tuple[Any, Any]:
        xp, (base, mirror), (n, p) = namespace(point, w), anchor, self.manifold.shape
        b = w[..., : self._outward_size].reshape(*w.shape[:-1], n - p, p)
        padded = xp.concatenate([xp.zeros((*b.shape[:-2], p, p), b.dtype), b], axis=-2)
        outward = padded - small_matmul(mirror, small_matmul(mirror.mT, padded))
        system = _identity(point) + small_matmul(b.mT, b) / 4
        if self._spins:
            system = system - _skew(w[..., self._outward_size :], p) / 2
        overlap = small_matmul(base.mT, point)
        middle = solve_each(system, overlap - small_matmul(outward.mT, point) / 2)
        change = small_matmul(outward, middle) + small_matmul(base, 2 * (middle - overlap))
        return _settled(point + change)

    def force(self, anchor: Any, point: Any, gradient: Any) -> Any:
        overlap, pull = small_matmul(point.mT, anchor[0]), small_matmul(gradient.mT, anchor[0])
        outward = self._across(anchor, small_matmul(gradient, overlap) - small_matmul(point, pull))
        return self._joined(outward, lambda: _twice_skew_part(small_matmul(pull.mT, overlap)))

    def offset(self, anchor: Any, point: Any) -> Any:
        xp, identity = namespace(point), _identity(point)
        facing = self.manifold._face(anchor[0], point, point)
        if not self._spins:
            gram = small_matmul(facing.mT, facing)
            root = matrix_function(lambda values: xp.maximum(values, _RIDGE) ** -0.5, gram)
            facing = small_matmul(facing, root)
        overlap, across = small_matmul(anchor[0].mT, facing), self._across(anchor, facing)
        inverse = invert((1 + _RIDGE) * identity + overlap)
        b = 2 * small_matmul(across, inverse)
        a = small_matmul(2 * (overlap - identity) + small_matmul(b.mT, across), inverse)
        return _bounded(self._joined(b, lambda: _twice_skew_part(a) / 2))

    def scales(self, simple: Any) -> Any:
        outward = simple.column_scales()[..., self.manifold.shape[1] :, :]
        return self._joined(outward, lambda: _upper(simple.plane_scale))

    def flat_precision(self, variances: Any) -> Any:
        n, p = self.manifold.shape
        return _flat_precision(variances, n - 1, p)


def spread_per_column(manifold: Any, points: Any) -> Any:
    """The variance of a column, up to sign: near 1 where the draws cover the manifold."""
    variance = manifold._displacement(points[:1], points).var(0).sum(shape_axes(manifold))
    return variance / math.prod(manifold.shape[1:])


def _flat_precision(variances: Any, directions: int, columns: float) -> Any:
    """A column's variances sum to at most 1, which binds only as they come near to that."""
    share = namespace(variances).minimum(variances.sum(-1, keepdims=True) / columns, 1)
    return 1 + (directions - 1) * share**2 + 0 * variances


def _dot(a: Any, b: Any) -> Any:
    return (a * b).sum(-1, keepdims=True)


def _identity(like: Any) -> Any:
    size = like.shape[-1]
    return np.eye(size, dtype=like.dtype).reshape(*[1] * (like.ndim - 2), size, size)


def _bounded(w: Any) -> Any:
    """The Cayley transform's coordinates run off to infinity; their angles do not."""
    return 2 * namespace(w).arctan(w / 2)


def _upper(matrices: Any) -> Any:
    rows, columns = np.triu_indices(matrices.shape[-1], 1)
    if matrices.shape[-1] > _SMALL:
        return matrices[..., rows, columns]
    entries = [matrices[..., i, j] for i, j in zip(rows.tolist(), columns.tolist(), strict=True)]
    return namespace(matrices).stack(entries, -1)


def _twice_skew_part(matrices: Any) -> Any:
    return _upper(matrices - matrices.mT)


def _skew(w: Any, n: int) -> Any:
    xp, places = namespace(w), np.zeros((n, n), int)
    places[np.triu_indices(n, 1)] = np.arange(w.shape[-1])
    places, signs = places + places.T, (np.tri(n).T - np.tri(n)).astype(w.dtype)
    if n > _SMALL:
        entries = w[..., places]
    else:
        entries = xp.stack([w[..., k] for k in places.ravel().tolist()], -1)
    return entries.reshape(*w.shape[:-1], n, n) * signs.reshape(*[1] * (w.ndim - 1), n, n)


def _cayley_less_identity(w: Any, n: int) -> Any:
    skew = _skew(w, n)
    if n > _SMALL:
        return solve_each(_identity(skew) - skew / 2, skew)
    return (skew + small_matmul(skew, skew) / 2) / (1 + _dot(w, w) / 4)[..., None]


def _inverse_cayley(rotations: Any) -> Any:
    n, xp = rotations.shape[-1], namespace(rotations)
    if n > _SMALL:
        return -2 * _twice_skew_part(invert((1 + _RIDGE) * _identity(rotations) + rotations))
    trace = rotations.diagonal(0, -2, -1).sum(-1, keepdims=True)
    return 2 * _twice_skew_part(rotations) / xp.maximum(trace + 4 - n, _RIDGE)


def _settled(frames: Any) -> tuple[Any, Any]:
    """After a huge step the rounding error is more than this one correction removes."""
    error = small_matmul(frames.mT, frames) - _identity(frames)
    is_ruined = (error**2).sum((-2, -1)) > np.finfo(frames.dtype).eps ** (2 / 3)
    return frames - small_matmul(frames, error) / 2, ~is_ruined.any()
