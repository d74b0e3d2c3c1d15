"""Angles."""

import math
from dataclasses import dataclass
from typing import Any

import jax
from jax import Array
from jax.typing import ArrayLike

from gmc_jax.common.anywhere import namespace
from gmc_jax.common.checks import as_float, check_shape
from gmc_jax.manifolds.base import Compact, set_fields, size_of


@dataclass(frozen=True, init=False)
class Circle(Compact):
    """An array of angles in (−π, π], with arc length. The density must have period 2π.

    Args:
        *shape: Of the array; by default one number.

    >>> gmc.Circle(4).dimension
    4
    """

    sizes: tuple[int, ...]

    def __init__(self, *shape: Any) -> None:
        set_fields(self, sizes=check_shape("Circle", shape))

    def __repr__(self) -> str:
        return f"Circle({', '.join(map(str, self.sizes))})"

    @property
    def shape(self) -> tuple[int, ...]:
        return self.sizes

    @property
    def dimension(self) -> int:
        return size_of(self)

    @property
    def log_volume(self) -> float:
        return self.dimension * math.log(math.tau)

    def project(self, point: Array, vector: Array) -> Array:
        return vector

    def geodesic(self, point: Array, velocity: Array, time: ArrayLike) -> tuple[Array, Array]:
        return self.nearest(point + time * velocity), velocity

    def nearest(self, array: Array) -> Array:
        return wrap(as_float(array, "array"))

    def uniform(self, rng_key: Array, dtype: Any = float) -> Array:
        return self.nearest(jax.random.uniform(rng_key, self.shape, dtype, -math.pi, math.pi))

    def _displacement(self, anchor: Any, point: Any) -> Any:
        return wrap(point - anchor)


def wrap(angles: Any) -> Any:
    xp = namespace(angles)
    wrapped = angles - math.tau * xp.round(angles / math.tau)
    return xp.where((wrapped <= -math.pi) | (wrapped > math.pi), math.pi, wrapped)
