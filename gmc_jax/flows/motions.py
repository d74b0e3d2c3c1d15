"""Moving a point by turning, or shifting, the space that it lives in.

A motion Φ(w) keeps the manifold's measure, and Φ(−w) undoes it. docs/mathematics.md has the
formulas. Every method takes stacks of points, in NumPy or JAX.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from gmc_jax.common.anywhere import namespace, special
from gmc_jax.common.linalg import small_matmul
from gmc_jax.flows.cayley import (
    cayley_less_identity,
    identity_like,
    inverse_cayley,
    log_cayley_determinant,
    settled,
    skew_matrix,
    twice_skew_part,
    upper,
)
from gmc_jax.manifolds.base import shape_axes
from gmc_jax.manifolds.circle import wrap
from gmc_jax.manifolds.poses import join_pose, split_pose
from gmc_jax.manifolds.rotations import SpecialOrthogonal

# Keeps the inverse of a motion finite half a turn from the anchor.
RIDGE = 1e-6
_ANGLE_UNIT = 2 * math.sqrt(math.pi)


@dataclass(frozen=True)
class Motion:
    manifold: Any
    is_complex: bool = False  # it moves the real form of a complex frame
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

    @property
    def measure_power(self) -> int:
        """Of the Cayley transform's determinant, in a frame's measure."""
        return self.manifold.shape[0] - (not self.is_complex)

    def anchor(self, point: Any) -> tuple[Any, ...]:
        """What fixes the generators: the point itself, then anything worked out from it."""
        return (point,)

    def origin(self, anchor: Any) -> Any:
        """The point that it was made of."""
        return anchor[0]

    def move(self, anchor: Any, point: Any, w: Any) -> tuple[Any, Any]:
        """Φ(w) point, and whether rounding left it sound."""
        raise NotImplementedError

    def force(self, anchor: Any, point: Any, gradient: Any) -> Any:
        """The gradient of w ↦ log π(Φ(w) point) at zero."""
        raise NotImplementedError

    def offset(self, anchor: Any, point: Any) -> Any:
        """About the w that takes the anchor to the point, up to sign and with angles bounded."""
        facing = self.manifold._face(anchor[0], point, point)
        return as_angles(self.chart(anchor, facing, RIDGE))

    @property
    def has_chart(self) -> bool:
        """Whether `point_at` is one to one, and misses only a null set."""
        return True

    def chart(self, anchor: Any, point: Any, ridge: float = 0.0) -> Any:
        """The inverse of `point_at`."""
        raise NotImplementedError

    def point_at(self, anchor: Any, w: Any) -> Any:
        """The chart about the anchor. Its derivative at zero is that of the motion."""
        return self.move(anchor, anchor[0], w)[0]

    def chart_force(self, anchor: Any, w: Any, point: Any, gradient: Any) -> Any:
        """The gradient in w of log π at `point_at`, and of `log_measure`."""
        raise NotImplementedError

    def log_measure(self, anchor: Any, w: Any) -> Any:
        """The log density of the manifold's measure in that chart, up to a constant."""
        raise NotImplementedError

    @property
    def log_unit(self) -> float:
        """That constant. Turning two columns into each other moves both, by √2 in all."""
        return 0.0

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

    def chart_force(self, anchor: Any, w: Any, point: Any, gradient: Any) -> Any:
        return self._as_vector(gradient)

    def log_measure(self, anchor: Any, w: Any) -> Any:
        return 0 * w[..., 0]

    def scales(self, simple: Any) -> Any:
        return self._as_vector(simple.scale)

    def flat_precision(self, variances: Any) -> Any:
        return 0 * variances


class AngleShift(Shift):
    """Its chart is π erf(w / 2√π), which has no edge, and in which a uniform angle is normal."""

    def move(self, anchor: Any, point: Any, w: Any) -> tuple[Any, Any]:
        return wrap(super().move(anchor, point, w)[0]), True

    def point_at(self, anchor: Any, w: Any) -> Any:
        return super().point_at(anchor, math.pi * special(w).erf(w / _ANGLE_UNIT))

    def chart(self, anchor: Any, point: Any, ridge: float = 0.0) -> Any:
        share = super().chart(anchor, point) / math.pi
        most = 1 - np.finfo(share.dtype).epsneg
        return _ANGLE_UNIT * special(share).erfinv(share.clip(-most, most)).astype(share.dtype)

    def log_measure(self, anchor: Any, w: Any) -> Any:
        return -((w / _ANGLE_UNIT) ** 2).sum(-1)

    def chart_force(self, anchor: Any, w: Any, point: Any, gradient: Any) -> Any:
        slope = namespace(w).exp(-((w / _ANGLE_UNIT) ** 2))
        return slope * self._as_vector(gradient) - 2 * w / _ANGLE_UNIT**2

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

    def log_measure(self, anchor: Any, w: Any) -> Any:
        return -self.measure_power * log_cayley_determinant(w, self.manifold.shape[-1])

    def chart_force(self, anchor: Any, w: Any, point: Any, gradient: Any) -> Any:
        identity = identity_like(point)
        half_back = (identity + small_matmul(anchor[0], point.mT)) / 2
        torque = small_matmul(gradient, (point + anchor[0]).mT) + self.measure_power * identity
        return twice_skew_part(small_matmul(half_back, torque)) / 2

    @property
    def log_unit(self) -> float:
        return self.manifold.dimension * math.log(2) / 2

    def scales(self, simple: Any) -> Any:
        return upper(simple.plane_scale)

    def flat_precision(self, variances: Any) -> Any:
        n = self.manifold.shape[-1]
        return bounded_precision(variances, n - 1, n / 2)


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
        turn = as_angles(turn) if ridge else turn
        pull = arm - (skew_matrix(turn, self.manifold.n) * arm[..., None, :]).sum(-1) / 2
        return namespace(pull).concatenate([turn, pull], axis=-1)

    def offset(self, anchor: Any, point: Any) -> Any:
        return self.chart(anchor, point, RIDGE)

    def log_measure(self, anchor: Any, w: Any) -> Any:
        n = self.manifold.n
        return -n * log_cayley_determinant(w[..., :-n], n)

    def chart_force(self, anchor: Any, w: Any, point: Any, gradient: Any) -> Any:
        (rotation, shift), (slope, pull) = split_pose(point), split_pose(gradient)
        (base, origin), identity = split_pose(anchor[0]), identity_like(rotation)
        half_back = (identity + small_matmul(base, rotation.mT)) / 2
        torque = small_matmul(slope, (rotation + base).mT) + self.manifold.n * identity
        torque += pull[..., None] * (shift - origin)[..., None, :]
        parts = [
            twice_skew_part(small_matmul(half_back, torque)) / 2,
            (half_back * pull[..., None, :]).sum(-1),
        ]
        return namespace(parts).concatenate(parts, -1)

    @property
    def log_unit(self) -> float:
        return (self.manifold.dimension - self.manifold.n) * math.log(2) / 2

    def scales(self, simple: Any) -> Any:
        parts = [upper(simple.turn.plane_scale), simple.shift.scale]
        return namespace(parts).concatenate(parts, axis=-1)

    def flat_precision(self, variances: Any) -> Any:
        is_turn = np.arange(self.manifold.dimension) < self.manifold.dimension - self.manifold.n
        return namespace(variances).broadcast_to(is_turn.astype(variances.dtype), variances.shape)


def spread_per_column(manifold: Any, points: Any) -> Any:
    """The variance of a column, up to sign: near 1 where the draws cover the manifold."""
    variance = manifold._displacement(points[:1], points).var(0).sum(shape_axes(manifold))
    return variance / math.prod(manifold.shape[1:])


def bounded_precision(variances: Any, directions: int, columns: float) -> Any:
    """A column's variances sum to at most 1, which binds only as they come near to that."""
    share = namespace(variances).minimum(variances.sum(-1, keepdims=True) / columns, 1)
    return 1 + (directions - 1) * share**2 + 0 * variances


def as_angles(w: Any) -> Any:
    """The Cayley transform's coordinates run off to infinity; their angles do not."""
    return 2 * namespace(w).arctan(w / 2)
