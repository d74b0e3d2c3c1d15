"""Exact geodesics with one scale; at scale 1, the original algorithm."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from gmc_jax.common.anywhere import namespace
from gmc_jax.common.trees import node, static
from gmc_jax.manifolds.base import Manifold, shape_axes
from gmc_jax.metrics.base import MAX_ANGLE, Drift, Metric, scale_from_spread


class Isotropic(Metric):
    """Warm-up for a metric that is one scale, on a manifold of unknown size and curvature."""

    scale: Array

    def whiten(self, points: Any) -> Any:
        return self.manifold._displacement(points[:1], points) / self.column_scales()[None]

    def refit(self, points: Any, forces: Any) -> Any:
        axes, dimension = shape_axes(self.manifold), self.manifold.dimension
        variance = self.manifold._displacement(points[:1], points).var(0).sum(axes) / dimension
        scale = scale_from_spread(variance, (forces**2).mean(0).sum(axes) / dimension)
        return jax.tree.map(lambda _: scale, self)

    def column_scales(self) -> Any:
        shape, scale = tuple(self.manifold.shape), self.scale
        expanded = scale.reshape(scale.shape + (1,) * len(shape))
        return namespace(scale).broadcast_to(expanded, scale.shape + shape)


@node
class GeodesicMetric(Isotropic):
    manifold: Manifold = static()
    scale: Array

    def draw(self, place: Array, noise: Array) -> Array:
        return self.manifold.project(place, noise.reshape(place.shape))

    def kick(self, place: Array, momentum: Array, gradient: Array, time: Array) -> Array:
        # Projecting the sum also clears the rounding error that the momentum has gathered.
        return self.manifold.project(place, momentum + time * self.scale * gradient)

    def drift(self, place: Array, momentum: Array, time: Array) -> Drift:
        point, velocity = self.manifold.geodesic(place, momentum, time * self.scale)
        settled = self.manifold._settle(point)
        # A huge step ruins the geodesic's arithmetic, and settling it would not be reversible.
        tolerance = math.sqrt(jnp.finfo(point.dtype).eps) * jnp.abs(place).max()
        return Drift(settled, velocity, ~(jnp.abs(settled - point).max() > tolerance))


@node
class RoundMetric(GeodesicMetric):
    """On a space of about unit radius, with a scale fitted from gradients."""

    def max_step_size(self) -> Array:
        return MAX_ANGLE / (self.scale * math.sqrt(self.manifold.dimension))

    def refit(self, points: Any, forces: Any) -> "RoundMetric":
        dimension = self.manifold.dimension
        force_squared = (forces**2).sum(shape_axes(self.manifold)).mean(0)
        return type(self)(self.manifold, (force_squared / dimension + dimension) ** -0.5)


@node
class SphereMetric(RoundMetric):
    """The frame metric of one column. Great circles are exact for any step."""

    def drift(self, place: Array, momentum: Array, time: Array) -> Drift:
        point, velocity = self.manifold.geodesic(place, momentum, time * self.scale)
        return Drift(self.manifold._settle(point), velocity)
