"""A scale for each entry of a flat space."""

import jax
import jax.numpy as jnp
from jax import Array

from gmc_jax._trees import Tree, node, static
from gmc_jax.manifolds.base import Manifold
from gmc_jax.metrics.base import MAX_ANGLE, Drift, Metric, scale_from_spread


@node
class DiagonalMetric(Metric):
    has_tails = True
    manifold: Manifold = static()
    scale: Array

    def draw(self, place: Array, noise: Array) -> Array:
        return noise.reshape(place.shape)

    def kick(self, place: Array, momentum: Array, gradient: Array, time: Array) -> Array:
        return momentum + time * self.scale * gradient

    def drift(self, place: Array, momentum: Array, time: Array) -> Drift:
        return Drift(self.manifold.nearest(place + time * self.scale * momentum), momentum)

    def whiten(self, anchor: Array, point: Array) -> Array:
        return self.manifold._displacement(anchor, point) / self.scale

    def observe(self, anchor: Array, point: Array, gradient: Array) -> Tree:
        shift, force = self.whiten(anchor, point), gradient * self.scale
        return jnp.stack([shift, shift**2, force, force**2])

    def refit(self, moments: Array, slack: Array) -> "DiagonalMetric":
        shift, shift_squared, force, force_squared = moments
        # The floor is the rounding error of the subtraction.
        floor = 100 * jnp.finfo(force.dtype).eps * force_squared
        force_variance = jnp.maximum(force_squared - force**2, floor)
        change = scale_from_spread(shift_squared - shift**2, force_variance, slack)
        return DiagonalMetric(self.manifold, self.scale * change)

    def column_scales(self) -> Array:
        return self.scale


@node
class AngleMetric(DiagonalMetric):
    has_tails = False

    def heading(self, place: Array, momentum: Array) -> Array:
        # Seen in the plane, a constant angular velocity does turn around.
        return jnp.stack([momentum * jnp.cos(place), momentum * jnp.sin(place)]).ravel()

    def max_step_size(self) -> Array:
        return MAX_ANGLE / self.scale.max()

    def observe(self, anchor: Array, point: Array, gradient: Array) -> Array:
        return gradient**2

    def refit(self, moments: Array, slack: Array) -> "AngleMetric":
        return AngleMetric(self.manifold, jax.lax.rsqrt(moments + 1))
