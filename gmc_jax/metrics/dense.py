"""The dense metric: constrained dynamics with a constant mass matrix M = (L Lᵀ)⁻¹, by RATTLE.

The momentum is held whitened, q = Lᵀp, so the velocity is Lq and the kinetic energy |q|²/2.
Vectors are flattened column by column.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gmc_jax._linalg import inner
from gmc_jax._trees import Tree, node, static
from gmc_jax.manifolds.base import Manifold
from gmc_jax.manifolds.layout import flatten
from gmc_jax.metrics.base import Drift, Metric
from gmc_jax.metrics.roots import Root


class DenseMoments(NamedTuple):
    shift: Array
    shift_squared: Array
    steadied: Array
    outer: Array


@node
class DenseMetric(Metric):
    """On ordinary parameters: the usual full mass matrix."""

    kind = "dense"
    manifold: Manifold = static()
    root: Root

    def grouped(self, vectors: Array) -> Array:
        groups = len(jax.tree.leaves(self.root)[0])
        return vectors.reshape(*vectors.shape[:-1], groups, -1)

    def _by_root(self, method: Any, vectors: Array) -> Array:
        return method(self.grouped(jnp.atleast_2d(vectors))).reshape(vectors.shape)

    def to_velocity(self, vectors: Array) -> Array:
        return self._by_root(self.root.apply, vectors)

    def to_momentum(self, covectors: Array) -> Array:
        return self._by_root(self.root.transpose, covectors)

    def draw(self, place: Any, noise: Array) -> Array:
        return noise

    def kick(self, place: Any, momentum: Array, gradient: Array, time: Array) -> Array:
        return momentum + time * self.to_momentum(gradient)

    def drift(self, place: Any, momentum: Array, time: Array) -> Drift:
        return Drift(place + time * self.to_velocity(momentum), momentum)

    def whiten(self, anchor: Array, point: Array) -> Array:
        return self._by_root(self.root.solve, flatten(self.manifold._displacement(anchor, point)))

    def observe(self, anchor: Array, point: Array, gradient: Array) -> DenseMoments:
        shift = self.grouped(flatten(self.manifold._displacement(anchor, point)))
        # The force must see the same flip of sign as the shift does.
        displace = functools.partial(self.manifold._displacement, anchor)
        force = jax.jvp(displace, (point,), (self.manifold.project(point, gradient),))[1]
        steadied = self.root.steadied(shift, self.grouped(flatten(force)))
        return DenseMoments(shift, shift**2, steadied, self.root.outer(steadied, shift))

    def normal_outer(self, mean: Array, variance: Array) -> Tree:
        """What to add to the draws' covariance across the manifold, where they say nothing."""
        return jnp.zeros_like(self.root.outer(mean, mean))


class _SpherePlace(NamedTuple):
    point: Array
    normal: Array


@node
class DenseSphereMetric(DenseMetric):
    """With one quadratic constraint, the multiplier has a closed form."""

    def enter(self, point: Array) -> _SpherePlace:
        return _SpherePlace(point, self.to_momentum(point))

    def leave(self, place: _SpherePlace) -> Array:
        return place.point

    def draw(self, place: _SpherePlace, noise: Array) -> Array:
        normal = place.normal
        return noise - normal * (inner(normal, noise) / inner(normal, normal))

    def kick(self, place: _SpherePlace, momentum: Array, gradient: Array, time: Array) -> Array:
        # The force is that of log π − ½ log xᵀWx.
        correction = self.to_velocity(place.normal) / inner(place.normal, place.normal)
        return self.draw(place, momentum + time * self.to_momentum(gradient - correction))

    def drift(self, place: _SpherePlace, momentum: Array, time: Array) -> Drift:
        step, pull = time * self.to_velocity(momentum), self.to_velocity(place.normal)
        ahead = place.point + step
        # This is |ahead|² − 1 for a tangent step, without the cancellation.
        excess = inner(step, step)
        slope = inner(pull, ahead)
        discriminant = slope**2 - inner(pull, pull) * excess
        failed = discriminant <= 0
        multiplier = excess / (slope + jnp.sqrt(jnp.where(failed, 1, discriminant)))
        point = self.manifold._settle(ahead - multiplier * pull)
        return Drift(self.enter(point), momentum - multiplier / time * place.normal, ~failed)

    def energy(self, place: _SpherePlace, momentum: Array) -> Array:
        return (inner(momentum, momentum) + jnp.log(inner(place.normal, place.normal))) / 2

    def normal_outer(self, mean: Array, variance: Array) -> Array:
        """So the fit is the uncentred second moment."""
        return self.root.outer(mean, mean)
