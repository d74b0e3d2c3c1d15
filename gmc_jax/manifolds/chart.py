"""Spaces that one smooth map from free coordinates covers."""

import abc
import math
from typing import Any

import jax
from jax import Array
from jax.typing import ArrayLike

from gmc_jax.manifolds.base import Manifold


class Chart(Manifold):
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
