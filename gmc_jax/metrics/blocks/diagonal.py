"""A scale for each entry of a flat space."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from gmc_jax.common.anywhere import namespace
from gmc_jax.common.trees import node, static
from gmc_jax.manifolds.base import Manifold, shape_axes
from gmc_jax.metrics.base import MAX_ANGLE, Drift, Metric, scale_from_spread

# An entry that never moved may have had steps that round to nothing. It gets this many roundings.
_THAW = 1000


@node
class DiagonalMetric(Metric):
    manifold: Manifold = static()
    scale: Array

    def draw(self, place: Array, noise: Array) -> Array:
        return noise.reshape(place.shape)

    def kick(self, place: Array, momentum: Array, gradient: Array, time: Array) -> Array:
        return momentum + time * self.scale * gradient

    def drift(self, place: Array, momentum: Array, time: Array) -> Drift:
        return Drift(self.manifold.nearest(place + time * self.scale * momentum), momentum)

    def whiten(self, points: Any) -> Any:
        return self.manifold._displacement(points[:1], points) / self.scale[None]

    def refit(self, points: Any, forces: Any) -> "DiagonalMetric":
        xp, forces = namespace(points), forces * self.scale[None]
        # A gradient that is constant but for rounding says nothing about the width.
        floor = 100 * xp.finfo(forces.dtype).eps * (forces**2).mean(0)
        force_variance = xp.maximum(forces.var(0), floor)
        variance = self.whiten(points).var(0)
        fitted = self.scale * scale_from_spread(variance, force_variance)
        least = _THAW * xp.finfo(points.dtype).eps * xp.abs(points[0])
        thawed = xp.maximum(self.scale, least)
        return DiagonalMetric(self.manifold, xp.where(variance > 0, fitted, thawed))

    def column_scales(self) -> Array:
        return self.scale


@node
class AngleMetric(DiagonalMetric):
    def heading(self, place: Array, momentum: Array) -> Array:
        # Seen in the plane, a constant angular velocity does turn around.
        return jnp.stack([momentum * jnp.cos(place), momentum * jnp.sin(place)]).ravel()

    def max_step_size(self) -> Any:
        return MAX_ANGLE / self.scale.max(shape_axes(self.manifold))

    def refit(self, points: Any, forces: Any) -> "AngleMetric":
        return AngleMetric(self.manifold, ((forces**2).mean(0) + 1) ** -0.5)
