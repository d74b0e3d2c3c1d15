"""Spaces that one smooth map from free coordinates covers."""

import abc
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from gmc_jax.manifolds.base import Manifold


class Transformed(Manifold):
    """A space with Lebesgue measure on its free entries, sampled in unconstrained coordinates.

    Its geodesics are the images of straight lines in those coordinates.
    """

    @property
    def _free_shape(self) -> tuple[int, ...]:
        return self.shape

    @abc.abstractmethod
    def _constrain(self, free: Array) -> tuple[Array, Array]:
        """The point at these coordinates, and the log determinant of the map's Jacobian."""

    @abc.abstractmethod
    def _unconstrain(self, point: Array) -> Array:
        """The coordinates of a point; not finite on or outside the boundary."""

    def _hold(self, free: Array) -> tuple[Array, Array] | None:
        """A point that the number format can tell from the bounds, and the way on to the true one.

        The second is, for each entry, its distance to the bound times what the log of that distance
        lacks. Times the density's gradient, it continues the density as a power of the distance.
        """
        return None

    @property
    def dimension(self) -> int:
        return math.prod(self._free_shape)

    def project(self, point: Array, vector: Array) -> Array:
        return vector

    def geodesic(self, point: Array, velocity: Array, time: ArrayLike) -> tuple[Array, Array]:
        free, heading = jax.jvp(self._unconstrain, (point,), (velocity,))
        return jax.jvp(lambda at: self._constrain(at)[0], (free + time * heading,), (heading,))

    def random_point(self, rng_key: Array, dtype: Any = float) -> Array:
        reach = self._start_reach
        free = jax.random.uniform(rng_key, self._free_shape, dtype, -reach, reach)
        return self._constrain(free)[0]

    @property
    def _start_reach(self) -> float:
        return 2.0


def smallest_gap(dtype: Any) -> float:
    """The least distance from zero at which a density is evaluated; its slope must not overflow."""
    return float(jnp.finfo(dtype).tiny) ** 0.85


def hold_positive(logs: Array) -> tuple[Array, Array]:
    held = jax.lax.stop_gradient(jnp.maximum(logs, math.log(smallest_gap(logs.dtype))))
    return jnp.exp(held), jnp.exp(held) * (logs - held)
