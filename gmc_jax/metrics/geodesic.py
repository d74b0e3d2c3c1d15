"""Exact geodesics with one scale; at scale 1, the original algorithm."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from gmc_jax._linalg import inner
from gmc_jax._trees import Tree, node, static
from gmc_jax.manifolds.base import Manifold
from gmc_jax.metrics.base import MAX_ANGLE, Drift, Metric, scale_from_spread


class Isotropic(Metric):
    """Warm-up for a metric that is one scale, on a manifold of unknown size and curvature."""

    scale: Array

    def whiten(self, anchor: Array, point: Array) -> Array:
        return self.manifold._displacement(anchor, point) / self.scale

    def observe(self, anchor: Array, point: Array, gradient: Array) -> Tree:
        shift = self.manifold._displacement(anchor, point)
        force = self.manifold.project(point, gradient)
        return shift, inner(shift, shift), inner(force, force)

    def refit(self, moments: Tree, slack: Array) -> Any:
        shift, shift_squared, force_squared = moments
        dimension = self.manifold.dimension
        variance = (shift_squared - inner(shift, shift)) / dimension
        scale = scale_from_spread(variance, force_squared / dimension, slack)
        return jax.tree.map(lambda _: scale, self)

    def column_scales(self) -> Array:
        return jnp.broadcast_to(self.scale, self.manifold.shape)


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
class SphereMetric(GeodesicMetric):
    """The frame metric of one column: great circles, with a scale fitted from gradients."""

    def drift(self, place: Array, momentum: Array, time: Array) -> Drift:
        point, velocity = self.manifold.geodesic(place, momentum, time * self.scale)
        return Drift(self.manifold._settle(point), velocity)

    def max_step_size(self) -> Array:
        return MAX_ANGLE / (self.scale * math.sqrt(self.manifold.dimension))

    def observe(self, anchor: Array, point: Array, gradient: Array) -> Array:
        force = self.manifold.project(point, gradient)
        return inner(force, force)

    def refit(self, moments: Array, slack: Array) -> "SphereMetric":
        dimension = self.manifold.dimension
        return SphereMetric(self.manifold, jax.lax.rsqrt(moments / dimension + dimension))
