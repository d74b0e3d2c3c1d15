"""Manifolds given by an equation."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from gmc_jax.common.checks import as_float, check_shape, float_dtype
from gmc_jax.common.linalg import column_basis, matmul, solve
from gmc_jax.common.xla import full_precision
from gmc_jax.manifolds.base import Manifold, set_fields, size_of
from gmc_jax.manifolds.rank import typical_rank

_SEARCH_STEPS = 100


@dataclass(frozen=True, init=False)
class Implicit(Manifold):
    """The arrays that solve `constraint_fn(x) = 0`.

    Args:
        constraint_fn: Gives an array of residuals, or a pytree of them. Some may follow from the
            others, if their rank is the same all over the manifold. Give it its data with a
            closure or `functools.partial`.
        shape: Of a point.
        conditioned: False for a density with respect to the surface measure. True for a density on
            the surrounding space, conditioned on the constraint.

    >>> gmc.Implicit(lambda q: q.T @ q - jnp.eye(2), (3, 2)).dimension
    3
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
        count, size = self._num_equations, size_of(self)
        if not count or (count >= size and self._rank >= size):
            raise ValueError(
                f"constraint_fn gives {count} equations for {size} unknowns, but at least one and "
                "fewer independent ones than that are wanted."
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
        return size_of(self) - self._rank

    @functools.cached_property
    def _num_equations(self) -> int:
        point = jax.ShapeDtypeStruct(self.shape, float_dtype())
        return jax.eval_shape(lambda x: self.constraint(x), point).size

    @functools.cached_property
    def _rank(self) -> int:
        count = self._num_equations
        return 1 if count == 1 else typical_rank(self.constraint, self.shape) or count

    @property
    def _is_redundant(self) -> bool:
        return self._rank < self._num_equations

    @full_precision()
    def constraint(self, point: Array) -> Array:
        parts = jax.tree.leaves(self.constraint_fn(point))
        residuals = [as_float(part, "The value of constraint_fn").ravel() for part in parts]
        return jnp.concatenate([point.ravel()[:0], *residuals]).astype(point.dtype)

    def _independent(self, jacobian: Array) -> Array | None:
        """Orthonormal rows that combine the equations into independent ones, if they are not."""
        if not self._is_redundant:
            return None
        return column_basis(jax.lax.stop_gradient(jacobian), self._rank)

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
        # Equations that contradict each other leave a residual that no step would correct.
        reach = tolerance * jnp.abs(self._jacobian(point)).sum(1).max()
        is_solved = jnp.abs(correction(point)).max() <= tolerance
        is_solved &= jnp.abs(self.constraint(point)).max() <= reach
        return jnp.where(is_solved, point, jnp.nan)

    def _jacobian(self, point: Array) -> Array:
        return jax.jacrev(self.constraint)(point).reshape(-1, point.size)

    def _least_change(self, jacobian: Array, residual: Array) -> Array:
        if (rows := self._independent(jacobian)) is not None:
            jacobian, residual = matmul(rows, jacobian), matmul(rows, residual)
        multipliers = solve(matmul(jacobian, jacobian.T), residual)
        return matmul(multipliers, jacobian).reshape(self.shape)
