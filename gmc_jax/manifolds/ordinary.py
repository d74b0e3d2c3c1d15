"""The ordinary parameters of a model: real and positive numbers."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array

from gmc_jax.common.checks import as_float, check_shape
from gmc_jax.manifolds.base import set_fields
from gmc_jax.manifolds.transformed import Transformed, hold_positive


@dataclass(frozen=True, init=False)
class _Elementwise(Transformed):
    sizes: tuple[int, ...]

    def __init__(self, *shape: Any) -> None:
        set_fields(self, sizes=check_shape(type(self).__name__, shape))

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(map(str, self.sizes))})"

    @property
    def shape(self) -> tuple[int, ...]:
        return self.sizes


class Euclidean(_Elementwise):
    """An array of real numbers, with Lebesgue measure.

    Args:
        *shape: Of the array; by default one number.

    >>> gmc.Euclidean(2, 3).dimension
    6
    """

    def nearest(self, array: Array) -> Array:
        return as_float(array, "array")

    def _constrain(self, free: Array) -> tuple[Array, Array]:
        return free, jnp.zeros((), free.dtype)

    def _unconstrain(self, point: Array) -> Array:
        return point


class Positive(_Elementwise):
    """An array of positive numbers, with Lebesgue measure.

    Args:
        *shape: Of the array; by default one number.

    >>> gmc.Positive().dimension
    1
    """

    def nearest(self, array: Array) -> Array:
        array = as_float(array, "array")
        return jnp.maximum(array, jnp.finfo(array.dtype).tiny)

    def _constrain(self, free: Array) -> tuple[Array, Array]:
        return jnp.exp(free), free.sum()

    def _hold(self, free: Array) -> tuple[Array, Array]:
        return hold_positive(free)

    def _unconstrain(self, point: Array) -> Array:
        return jnp.log(point)
