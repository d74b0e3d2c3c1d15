"""The dense metric: constrained dynamics with a constant mass matrix M = (L Lᵀ)⁻¹, by RATTLE.

The momentum is held whitened, q = Lᵀp, so the velocity is Lq and the kinetic energy |q|²/2.
Vectors are flattened column by column.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gmc_jax.common.linalg import inner
from gmc_jax.common.trees import node, static
from gmc_jax.manifolds.base import Manifold
from gmc_jax.manifolds.layout import flatten_each
from gmc_jax.metrics.base import Drift, Metric
from gmc_jax.metrics.roots import Root


@node
class DenseMetric(Metric):
    """On ordinary parameters: the usual full mass matrix."""

    manifold: Manifold = static()
    root: Root

    @property
    def _group_shape(self) -> tuple[int, ...]:
        length = jax.tree.leaves(self.root)[0].shape[-1]
        return self.noise_size // length, length

    def grouped(self, arrays: Any) -> Any:
        """A stack of points or tangent vectors, each cut into the root's groups."""
        vectors = flatten_each(arrays, len(self.manifold.shape))
        return vectors.reshape(vectors.shape[:-1] + self._group_shape)

    def _by_root(self, method: Any, vectors: Array) -> Array:
        return method(vectors.reshape(-1, *self._group_shape)).reshape(vectors.shape)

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

    def whiten(self, points: Any) -> Any:
        return self.root.solve(self.grouped(self.manifold._displacement(points[:1], points)))

    def normal_vectors(self, mean: Any, variance: Any) -> Any:
        """Vectors whose outer products fill in across the manifold, where draws say nothing."""
        return 0 * mean[None]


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

    def normal_vectors(self, mean: Any, variance: Any) -> Any:
        """So the fit is the uncentred second moment."""
        return mean[None]
