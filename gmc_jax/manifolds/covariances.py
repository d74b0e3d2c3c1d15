"""Covariance and correlation matrices."""

import math
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gmc_jax.common.checks import as_float, check_count
from gmc_jax.common.linalg import matmul, symmetric_part
from gmc_jax.manifolds.base import set_fields
from gmc_jax.manifolds.transformed import Transformed


def _strictly_lower(entries: Array, n: int) -> Array:
    return (
        jnp.zeros((n, n), entries.dtype)
        .at[np.tril_indices(n, -1)]
        .set(entries, indices_are_sorted=True, unique_indices=True)
    )


@dataclass(frozen=True)
class _Square(Transformed):
    n: int

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.n, self.n)

    @property
    def _start_reach(self) -> float:
        # Wider starts give a large matrix that is singular to working precision.
        return 1 / math.sqrt(self.n)


class PositiveDefinite(_Square):
    """n×n covariance matrices, with Lebesgue measure on the lower triangle, as for the Wishart.

    Args:
        n: The size of the matrix.

    >>> gmc.PositiveDefinite(3).dimension
    6
    """

    def __init__(self, n: int) -> None:
        set_fields(self, n=check_count("n in PositiveDefinite(n)", n))

    def project(self, point: Array, vector: Array) -> Array:
        return symmetric_part(vector)

    def nearest(self, array: Array) -> Array:
        """Lift eigenvalues to just above zero. The gradient treats the lift as constant."""
        matrix = symmetric_part(as_float(array, "array"))
        values, vectors = jnp.linalg.eigh(jax.lax.stop_gradient(matrix))
        floor = 4 * self.n * jnp.finfo(matrix.dtype).eps * jnp.abs(values).max()
        lift = jnp.where(values > 0, 0, floor - values)
        return matrix + symmetric_part(matmul(vectors * lift[None], vectors.T))

    @property
    def _free_shape(self) -> tuple[int, ...]:
        return (self.n * (self.n + 1) // 2,)

    def _constrain(self, free: Array) -> tuple[Array, Array]:
        # Each row of the Cholesky factor has a scale of its own, so units do not couple entries.
        log_scales = free[: self.n]
        shape = jnp.eye(self.n, dtype=free.dtype) + _strictly_lower(free[self.n :], self.n)
        factor = jnp.exp(log_scales)[:, None] * shape
        return matmul(factor, factor.T), (self.n + 1) * log_scales.sum() + self.n * math.log(2)

    def _unconstrain(self, point: Array) -> Array:
        factor = jnp.linalg.cholesky(point)
        scales = jnp.diag(factor)
        below = (factor / scales[:, None])[np.tril_indices(self.n, -1)]
        return jnp.concatenate([jnp.log(scales), below])


class CorrelationCholesky(_Square):
    """Lower Cholesky factors of n×n correlation matrices.

    The measure is Lebesgue on the entries below the diagonal, as for LKJ on the factor.

    Args:
        n: The size of the matrix.

    >>> gmc.CorrelationCholesky(3).dimension
    3
    """

    def __init__(self, n: int) -> None:
        set_fields(self, n=check_count("n in CorrelationCholesky(n)", n, 2))

    def project(self, point: Array, vector: Array) -> Array:
        return jnp.tril(vector) - point * (point * vector).sum(1, keepdims=True)

    def nearest(self, array: Array) -> Array:
        array = as_float(array, "array")
        diagonal = jnp.maximum(jnp.diag(array), math.sqrt(jnp.finfo(array.dtype).tiny) * 2)
        lower = jnp.tril(array, -1) + jnp.diag(diagonal)
        return lower / jnp.linalg.norm(lower, axis=1, keepdims=True)

    @property
    def _free_shape(self) -> tuple[int, ...]:
        return (self.n * (self.n - 1) // 2,)

    def _constrain(self, free: Array) -> tuple[Array, Array]:
        # Each entry takes the share tanh(free) of what is left of its row's length.
        log_cosh = _strictly_lower(jnp.logaddexp(free, -free) - math.log(2), self.n)
        log_left = -matmul(log_cosh, jnp.triu(jnp.ones_like(log_cosh), 1))
        shares = jnp.eye(self.n, dtype=free.dtype) + _strictly_lower(jnp.tanh(free), self.n)
        return shares * jnp.exp(log_left), jnp.tril(log_left - 2 * log_cosh, -1).sum()

    def _unconstrain(self, point: Array) -> Array:
        rows, columns = np.tril_indices(self.n, -1)
        left = jnp.cumsum(point[:, ::-1] ** 2, axis=1)[:, ::-1]
        free = jnp.arcsinh(point[rows, columns] / jnp.sqrt(left[rows, columns + 1]))
        return jnp.where(jnp.diag(point).min() > 0, free, jnp.nan)
