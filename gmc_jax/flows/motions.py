"""Moving a point by turning, or shifting, the space that it lives in.

A motion Φ(w) keeps the manifold's measure, and Φ(−w) undoes it. docs/mathematics.md has the
formulas. Every method takes stacks of points, in NumPy or JAX.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from gmc_jax.common.anywhere import namespace
from gmc_jax.common.linalg import log_determinant, matrix_function, small_matmul, solve_each
from gmc_jax.flows.cayley import (
    cayley_less_identity,
    dot,
    identity_like,
    inverse_cayley,
    log_cayley_determinant,
    settled,
    shifted_inverse,
    skew_matrix,
    twice_skew_part,
    upper,
)
from gmc_jax.manifolds.base import shape_axes
from gmc_jax.manifolds.circle import wrap
from gmc_jax.manifolds.grassmann import Grassmann
from gmc_jax.manifolds.poses import join_pose, split_pose
from gmc_jax.manifolds.rotations import SpecialOrthogonal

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

    @property
    def node_size(self) -> int:
        """How many entries of w move one and the same numbers of a point."""
        return self.manifold.dimension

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
        """About the w that takes the anchor to the point, up to sign and with angles bounded."""
        facing = self.manifold._face(anchor[0], point, point)
        return _bounded(self.chart(anchor, facing, _RIDGE))

    @property
    def has_chart(self) -> bool:
        """Whether w ↦ Φ(w) anchor is one to one, and misses only a null set."""
        return True

    def chart(self, anchor: Any, point: Any, ridge: float = 0.0) -> Any:
        """The w for which Φ(w) anchor is the point."""
        raise NotImplementedError

    def log_measure(self, w: Any) -> Any:
        """The log density of the manifold's measure in that chart, up to a constant."""
        raise NotImplementedError

    def scales(self, simple: Any) -> Any:
        """Those of the block's frame metric, for each entry of w."""
        raise NotImplementedError

    def flat_precision(self, variances: Any) -> Any:
        """What the manifold's finite size adds to the precision of each entry of w."""
        return 1 + 0 * variances


class Shift(Motion):
    node_size = 1

    def _as_vector(self, arrays: Any) -> Any:
        return arrays.reshape(*arrays.shape[: arrays.ndim - len(self.manifold.shape)], -1)

    def move(self, anchor: Any, point: Any, w: Any) -> tuple[Any, Any]:
        return point + w.reshape(w.shape[:-1] + self.manifold.shape), True

    def force(self, anchor: Any, point: Any, gradient: Any) -> Any:
        return self._as_vector(gradient)

    def chart(self, anchor: Any, point: Any, ridge: float = 0.0) -> Any:
        return self._as_vector(self.manifold._displacement(anchor[0], point))

    offset = chart

    def log_measure(self, w: Any) -> Any:
        return 0 * w[..., 0]

    def scales(self, simple: Any) -> Any:
        return self._as_vector(simple.scale)

    def flat_precision(self, variances: Any) -> Any:
        return 0 * variances


class AngleShift(Shift):
    def move(self, anchor: Any, point: Any, w: Any) -> tuple[Any, Any]:
        return wrap(super().move(anchor, point, w)[0]), True

    def log_measure(self, w: Any) -> Any:
        xp = namespace(w)
        return xp.where((xp.abs(w) <= math.pi).all(-1), 0 * w[..., 0], -np.inf)

    flat_precision = Motion.flat_precision


class Rotation(Motion):
    """cay(Ω) X, for a square X."""

    def move(self, anchor: Any, point: Any, w: Any) -> tuple[Any, Any]:
        return settled(point + small_matmul(cayley_less_identity(w, point.shape[-1]), point))

    def force(self, anchor: Any, point: Any, gradient: Any) -> Any:
        return twice_skew_part(small_matmul(gradient, point.mT))

    @property
    def has_chart(self) -> bool:
        """The square frames have a second component."""
        return isinstance(self.manifold, SpecialOrthogonal)

    def chart(self, anchor: Any, point: Any, ridge: float = 0.0) -> Any:
        return inverse_cayley(small_matmul(point, anchor[0].mT), ridge)

    def log_measure(self, w: Any) -> Any:
        n = self.manifold.shape[-1]
        return (1 - n) * log_cayley_determinant(w, n)

    def scales(self, simple: Any) -> Any:
        return upper(simple.plane_scale)

    def flat_precision(self, variances: Any) -> Any:
        n = self.manifold.shape[-1]
        return _flat_precision(variances, n - 1, n / 2)


class Twist(Motion):
    """A rigid motion from the left, about the anchor's own place. w is the turn, then the shift."""

    def move(self, anchor: Any, point: Any, w: Any) -> tuple[Any, Any]:
        n, (rotation, shift) = self.manifold.n, split_pose(point)
        turn, pull = cayley_less_identity(w[..., :-n], n), w[..., -n:]
        arm = shift - split_pose(anchor[0])[1] + pull / 2
        rotation, is_sound = settled(rotation + small_matmul(turn, rotation))
        return join_pose(rotation, shift + pull + (turn * arm[..., None, :]).sum(-1)), is_sound

    def force(self, anchor: Any, point: Any, gradient: Any) -> Any:
        (rotation, shift), (slope, pull) = split_pose(point), split_pose(gradient)
        arm = shift - split_pose(anchor[0])[1]
        torque = small_matmul(slope, rotation.mT) + pull[..., None] * arm[..., None, :]
        return namespace(torque).concatenate([twice_skew_part(torque), pull], axis=-1)

    def chart(self, anchor: Any, point: Any, ridge: float = 0.0) -> Any:
        (rotation, shift), (base, origin) = split_pose(point), split_pose(anchor[0])
        turn, arm = inverse_cayley(small_matmul(rotation, base.mT), ridge), shift - origin
        turn = _bounded(turn) if ridge else turn
        pull = arm - (skew_matrix(turn, self.manifold.n) * arm[..., None, :]).sum(-1) / 2
        return namespace(pull).concatenate([turn, pull], axis=-1)

    def offset(self, anchor: Any, point: Any) -> Any:
        return self.chart(anchor, point, _RIDGE)

    def log_measure(self, w: Any) -> Any:
        n = self.manifold.n
        return -n * log_cayley_determinant(w[..., :-n], n)

    def scales(self, simple: Any) -> Any:
        parts = [upper(simple.turn.plane_scale), simple.shift.scale]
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
        return (vector - anchor[1] * dot(anchor[1], vector))[..., 1:]

    def move(self, anchor: Any, point: Any, w: Any) -> tuple[Any, Any]:
        xp, (base, mirror) = namespace(point, w), anchor
        padded = xp.concatenate([0 * w[..., :1], w], axis=-1)
        outward, overlap = padded - mirror * dot(mirror, padded), dot(base, point)
        middle = (overlap - dot(outward, point) / 2) / (1 + dot(w, w) / 4)
        moved = point + outward * middle + 2 * base * (middle - overlap)
        return moved / xp.sqrt(dot(moved, moved)), True

    def force(self, anchor: Any, point: Any, gradient: Any) -> Any:
        base = anchor[0]
        return self._across(anchor, gradient * dot(base, point) - point * dot(base, gradient))

    def chart(self, anchor: Any, point: Any, ridge: float = 0.0) -> Any:
        return 2 * self._across(anchor, point) / (1 + dot(anchor[0], point))

    def log_measure(self, w: Any) -> Any:
        return (1 - self.manifold.n) * namespace(w).log1p(dot(w, w)[..., 0] / 4)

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
        xp, (base, mirror), p = namespace(point, w), anchor, self.manifold.shape[1]
        b, system = self._parts(w)
        padded = xp.concatenate([xp.zeros((*b.shape[:-2], p, p), b.dtype), b], axis=-2)
        outward = padded - small_matmul(mirror, small_matmul(mirror.mT, padded))
        overlap = small_matmul(base.mT, point)
        middle = solve_each(system, overlap - small_matmul(outward.mT, point) / 2)
        change = small_matmul(outward, middle) + small_matmul(base, 2 * (middle - overlap))
        return settled(point + change)

    def force(self, anchor: Any, point: Any, gradient: Any) -> Any:
        overlap, pull = small_matmul(point.mT, anchor[0]), small_matmul(gradient.mT, anchor[0])
        outward = self._across(anchor, small_matmul(gradient, overlap) - small_matmul(point, pull))
        return self._joined(outward, lambda: twice_skew_part(small_matmul(pull.mT, overlap)))

    @property
    def has_chart(self) -> bool:
        """A subspace is reached by several w."""
        return not isinstance(self.manifold, Grassmann)

    def chart(self, anchor: Any, point: Any, ridge: float = 0.0) -> Any:
        xp, identity = namespace(point), identity_like(point)
        if not self.has_chart:
            gram = small_matmul(point.mT, point)
            point = small_matmul(
                point, matrix_function(lambda x: xp.maximum(x, _RIDGE) ** -0.5, gram)
            )
        overlap, across = small_matmul(anchor[0].mT, point), self._across(anchor, point)
        inverse = shifted_inverse(overlap, ridge)
        b = 2 * small_matmul(across, inverse)
        a = small_matmul(2 * (overlap - identity) + small_matmul(b.mT, across), inverse)
        return self._joined(b, lambda: twice_skew_part(a) / 2)

    def log_measure(self, w: Any) -> Any:
        return (1 - self.manifold.shape[0]) * log_determinant(self._parts(w)[1])

    def _parts(self, w: Any) -> tuple[Any, Any]:
        """B, and I − A/2 + BᵀB/4."""
        n, p = self.manifold.shape
        b = w[..., : self._outward_size].reshape(*w.shape[:-1], n - p, p)
        system = identity_like(b) + small_matmul(b.mT, b) / 4
        return b, system - skew_matrix(
            w[..., self._outward_size :], p
        ) / 2 if self._spins else system

    def scales(self, simple: Any) -> Any:
        outward = simple.column_scales()[..., self.manifold.shape[1] :, :]
        return self._joined(outward, lambda: upper(simple.plane_scale))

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


def _bounded(w: Any) -> Any:
    """The Cayley transform's coordinates run off to infinity; their angles do not."""
    return 2 * namespace(w).arctan(w / 2)
