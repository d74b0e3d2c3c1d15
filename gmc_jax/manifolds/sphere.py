"""Unit vectors."""

import math
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from gmc_jax.common.anywhere import namespace
from gmc_jax.common.checks import as_float, check_count
from gmc_jax.common.linalg import inner
from gmc_jax.manifolds.base import Compact, set_fields


def log_sphere_area(n: int) -> float:
    return math.log(2) + n / 2 * math.log(math.pi) - math.lgamma(n / 2)


@dataclass(frozen=True)
class Sphere(Compact):
    """Unit vectors, with the surface measure.

    Args:
        n: The length of a vector, so `Sphere(3)` is the globe.

    >>> gmc.Sphere(3).dimension
    2
    """

    n: int

    def __post_init__(self) -> None:
        set_fields(self, n=check_count("n, the length of a vector in Sphere(n),", self.n, 2))

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.n,)

    @property
    def dimension(self) -> int:
        return self.n - 1

    @property
    def log_volume(self) -> float:
        return log_sphere_area(self.n)

    def project(self, point: Array, vector: Array) -> Array:
        return vector - point * inner(point, vector)

    def geodesic(self, point: Array, velocity: Array, time: ArrayLike) -> tuple[Array, Array]:
        speed_squared = inner(velocity, velocity)
        angle_squared = speed_squared * time**2
        # The series keeps the gradient finite at rest, where the square root's is not.
        is_tiny = angle_squared < jnp.finfo(angle_squared.dtype).eps
        angle = jnp.sqrt(jnp.where(is_tiny, 1, angle_squared))
        cosine = jnp.where(is_tiny, 1 - angle_squared / 2, jnp.cos(angle))
        reach = time * jnp.where(is_tiny, 1 - angle_squared / 6, jnp.sin(angle) / angle)
        return cosine * point + reach * velocity, cosine * velocity - speed_squared * reach * point

    def nearest(self, array: Array) -> Array:
        array = as_float(array, "array")
        return self._settle(array / jax.lax.stop_gradient(jnp.abs(array).max()))

    def constraint(self, point: Array) -> Array:
        return (inner(point, point) - 1)[None]

    def uniform(self, rng_key: Array, dtype: Any = float) -> Array:
        return self._settle(jax.random.normal(rng_key, self.shape, dtype))

    def _settle(self, point: Array) -> Array:
        return point * (1 / jnp.sqrt(inner(point, point)))

    def _face(self, anchor: Any, point: Any, array: Any) -> Any:
        is_opposite = (anchor * point).sum(-1, keepdims=True) < 0
        return namespace(anchor, point, array).where(is_opposite, -array, array)
