"""The frame metric: a scale for each column and for each plane of rotation.

The momentum is a pair (P, ω): P moves the columns out of their span, and the skew ω turns them
within it. A subspace has only P and a rotation only ω. Inside this module frames are held
transposed, so that the long axis is the one that the processor vectorises.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from gmc_jax.common.anywhere import namespace
from gmc_jax.common.linalg import combine_rows, inner, matmul, row_products, solve
from gmc_jax.common.trees import Tree, node, static
from gmc_jax.manifolds.base import Manifold
from gmc_jax.metrics.base import MAX_ANGLE, Drift, Metric


class FrameMomentum(NamedTuple):
    outward: Array | None
    spin: Array | None


@node
class FrameMetric(Metric):
    """`column_scale` is c, of shape (p, 1), and `plane_scale` is the symmetric s."""

    manifold: Manifold = static()
    column_scale: Array | None
    plane_scale: Array | None

    def enter(self, point: Array) -> Array:
        return point.T

    def leave(self, place: Array) -> Array:
        return place.T

    def draw(self, place: Array, noise: Array) -> FrameMomentum:
        # The part of the noise inside the span is independent of the rest, so it can give ω.
        outward, within = _split(place, noise.reshape(place.shape))
        return FrameMomentum(
            None if self.column_scale is None else outward,
            None if self.plane_scale is None else (within.T - within) / math.sqrt(2),
        )

    def kick(self, place: Array, momentum: Tree, gradient: Array, time: Array) -> FrameMomentum:
        outward, spin = momentum
        if self.column_scale is None:
            torque = time * row_products(gradient.T, place)
        else:
            # Projecting the sum also clears the rounding error that P has gathered.
            outward, within = _split(place, outward + time * self.column_scale * gradient.T)
            torque = within / self.column_scale
        if self.plane_scale is not None:
            # A large gradient off the manifold cancels here, and its rounding must stay skew.
            upper = jnp.triu(spin + self.plane_scale * (torque.T - torque), 1)
            spin = upper - upper.T
        return FrameMomentum(outward, spin)

    def drift(self, place: Array, momentum: Tree, time: Array) -> Drift:
        """The Cayley transform of the geodesic's generator: reversible, and it keeps volume."""
        outward, spin = momentum
        identity = jnp.eye(len(place), dtype=place.dtype)
        system, ahead = identity, place
        if self.plane_scale is not None:
            system += time / 2 * self.plane_scale * spin
        if self.column_scale is not None:
            reach = time / 2 * self.column_scale
            gram = row_products(outward, outward)
            system += reach * gram * reach.T
            ahead = place + reach * outward
        midpoint = combine_rows(solve(system, identity), ahead)
        if self.column_scale is not None:
            outward = outward - combine_rows(2 * gram * reach.T, midpoint)
        moved = 2 * midpoint - place
        # Left alone, rounding error would grow wherever the gradient is large off the manifold.
        error = row_products(moved, moved) - identity
        settled = combine_rows(identity - error / 2, moved)
        # After a huge step the error is more than that one correction removes.
        is_ruined = inner(error, error) > jnp.finfo(place.dtype).eps ** (2 / 3)
        return Drift(settled, FrameMomentum(outward, spin), ~is_ruined)

    def energy(self, place: Array, momentum: Tree) -> Array:
        outward, spin = momentum
        energy = jnp.zeros((), place.dtype)
        if outward is not None:
            energy += inner(outward, outward) / 2
        return energy if spin is None else energy + inner(spin, spin) / 4

    def heading(self, place: Array, momentum: Tree) -> Array:
        outward, spin = momentum
        turning = 0 if spin is None else combine_rows(spin.T, place) / math.sqrt(2)
        return jnp.ravel(turning + (0 if outward is None else outward))

    def whiten(self, points: Any) -> Any:
        xp, anchor = namespace(points), points[:1]
        overlap, parts = matmul(points.mT, anchor), []
        if self.column_scale is not None:
            # Undo any turn or flip within the span, which says nothing about the span itself.
            lengths = xp.sqrt((overlap**2).sum(-2, keepdims=True)) + 1e-12
            outward = points.mT - matmul(overlap, anchor.mT)
            parts.append(matmul((overlap / lengths).mT, outward) / self.column_scale[None])
        if self.plane_scale is not None:
            parts.append((overlap - overlap.mT) / (2 * math.sqrt(2) * self.plane_scale[None]))
        return xp.concatenate(parts, axis=-1)

    def max_step_size(self) -> Any:
        n, p = self.manifold.shape
        speed_squared: Any = 0
        if self.column_scale is not None:
            speed_squared += (n - p) * self.column_scale[..., 0] ** 2
        if self.plane_scale is not None:
            # Subtracting the diagonal from the whole sum could round to below zero.
            is_plane = ~np.eye(p, dtype=bool).reshape(*[1] * (self.plane_scale.ndim - 2), p, p)
            speed_squared += (self.plane_scale**2 * is_plane).sum(-1)
        return MAX_ANGLE * speed_squared.max(-1) ** -0.5

    def refit(self, points: Any, forces: Any) -> "FrameMetric":
        """Gradients do not care about a column's sign. The added terms fit a flat target."""
        n, p = self.manifold.shape
        torque = matmul(points.mT, forces)
        force_squared = ((forces - matmul(points, torque)) ** 2).mean(0).sum(-2)[..., None]
        torque_squared = ((torque - torque.mT) ** 2).mean(0)
        if self.plane_scale is None:
            # A subspace has no columns of its own.
            force_squared = 0 * force_squared + force_squared.mean(-2, keepdims=True)
        return FrameMetric(
            self.manifold,
            None if n == p else (force_squared / (n - p) + (n - p)) ** -0.5,
            None if self.plane_scale is None else (torque_squared + (p - 1)) ** -0.5,
        )

    def column_scales(self) -> Any:
        scales: Any = self.plane_scale if self.column_scale is None else self.column_scale.mT
        if self.column_scale is None:
            scales = scales.min((-2, -1), keepdims=True)
        return namespace(scales).broadcast_to(scales, scales.shape[:-2] + self.manifold.shape)


def _split(frame: Array, rows: Array) -> tuple[Array, Array]:
    """The part of each row outside the frame's span, and its coefficients inside."""
    within = row_products(rows, frame)
    return rows - combine_rows(within, frame), within
