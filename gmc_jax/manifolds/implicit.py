"""Manifolds given by an equation."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from gmc_jax._checks import as_float, check_shape, float_dtype
from gmc_jax._linalg import matmul
from gmc_jax.manifolds.base import Manifold, set_fields, size_of

_SEARCH_STEPS = 100


@dataclass(frozen=True, init=False)
class Implicit(Manifold):
    """The arrays of `shape` that solve `constraint_fn(x) = 0`.

    The equations must be independent on the manifold. A density is with respect to the surface
    measure, or with `conditioned` it is an ambient density, conditioned on the constraint.
    Give the constraint its data with a closure or `functools.partial`.
    """

    constraint_fn: Callable[[Array], Any]
    sizes: tuple[int, ...]
    conditioned: bool

    def __init__(
        self, constraint_fn: Callable[[Array], Any], shape: Any, *, conditioned: bool = False
    ) -> None:
        if not callable(constraint_fn):
            raise TypeError(f"constraint_fn must be a function, but it is {constraint_fn!r}.")
        sizes = check_shape("Implicit", shape)
        set_fields(self, constraint_fn=constraint_fn, sizes=sizes, conditioned=bool(conditioned))
        if not 0 < self.dimension < size_of(self):
            raise ValueError(
                f"constraint_fn gives {size_of(self) - self.dimension} equations for "
                f"{size_of(self)} unknowns, but at least one and fewer than that are wanted."
            )

    def __hash__(self) -> int:
        # A callable object need not be hashable.
        return hash((id(self.constraint_fn), self.sizes, self.conditioned))

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Implicit)
            and self.constraint_fn is other.constraint_fn
            and (self.sizes, self.conditioned) == (other.sizes, other.conditioned)
        )

    def __repr__(self) -> str:
        name = getattr(self.constraint_fn, "__name__", "constraint_fn")
        return f"Implicit({name}, {self.sizes}{', conditioned=True' * self.conditioned})"

    @property
    def shape(self) -> tuple[int, ...]:
        return self.sizes

    @property
    def dimension(self) -> int:
        point = jax.ShapeDtypeStruct(self.shape, float_dtype())
        return size_of(self) - jax.eval_shape(lambda x: self.constraint(x), point).size

    def constraint(self, point: Array) -> Array:
        residual = as_float(self.constraint_fn(point), "The value of constraint_fn")
        return residual.ravel().astype(point.dtype)

    def project(self, point: Array, vector: Array) -> Array:
        jacobian = self._jacobian(point)
        return vector - self._least_change(jacobian, matmul(jacobian, vector.ravel()))

    def geodesic(self, point: Array, velocity: Array, time: ArrayLike) -> tuple[Array, Array]:
        raise NotImplementedError(
            "An Implicit manifold has no exact geodesics; the kernels move on it by RATTLE."
        )

    def nearest(self, array: Array) -> Array:
        """A solution near `array`, by damped Gauss-Newton steps; NaN if none is found."""
        array = as_float(array, "array")

        def correction(point: Array) -> Array:
            return self._least_change(self._jacobian(point), self.constraint(point))

        def improve(point: Array, _: None) -> tuple[Array, None]:
            step = correction(point)
            limit = 1 + jax.lax.stop_gradient(jnp.abs(point).max())
            return point - step * limit / jnp.maximum(jnp.abs(step).max(), limit), None

        point, _ = jax.lax.scan(improve, array, length=_SEARCH_STEPS)
        tolerance = math.sqrt(jnp.finfo(point.dtype).eps) * (1 + jnp.abs(point).max())
        return jnp.where(jnp.abs(correction(point)).max() <= tolerance, point, jnp.nan)

    def _jacobian(self, point: Array) -> Array:
        return jax.jacrev(self.constraint)(point).reshape(-1, point.size)

    def _least_change(self, jacobian: Array, residual: Array) -> Array:
        multipliers = jnp.linalg.solve(matmul(jacobian, jacobian.T), residual)
        return matmul(multipliers, jacobian).reshape(self.shape)
