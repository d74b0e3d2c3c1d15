"""Quantum states."""

import math
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gmc_jax.common.checks import as_complex_array, check_count
from gmc_jax.common.linalg import matmul
from gmc_jax.manifolds.base import set_fields
from gmc_jax.manifolds.simplex import Simplex
from gmc_jax.manifolds.transformed import Transformed

# In radians. It keeps the states that people prepare from being orthogonal to the first axis.
_CHIRP = 1.18


@dataclass(frozen=True, init=False)
class DensityMatrix(Transformed):
    """Complex n×n matrices that are Hermitian and positive, with trace 1.

    The measure is the law of A A† / tr(A A†), where A is n×rank and complex normal. At full rank
    that is the Hilbert-Schmidt measure, scaled to a total of 1.

    Args:
        n: The size of the matrix, which is 2 to the number of qubits.
        rank: By default n. With 1 the states are pure.

    >>> gmc.DensityMatrix(4).dimension
    15
    """

    # The state is T T† for a lower triangular T, in a basis in which its pivots do not vanish. The
    # coordinates are the columns' weights, and for each one a point of a ball below its diagonal.
    n: int
    rank: int
    _is_complex = True

    def __init__(self, n: int, rank: int | None = None) -> None:
        n = check_count("n in DensityMatrix(n)", n, 2)
        rank = n if rank is None else check_count("rank in DensityMatrix(n, rank)", rank)
        if rank > n:
            raise ValueError(
                f"DensityMatrix(n, rank) needs rank <= n, but they are {n} and {rank}."
            )
        set_fields(self, n=n, rank=rank)

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.n, self.n)

    @property
    def log_volume(self) -> float:
        return 0.0

    def project(self, point: Array, vector: Array) -> Array:
        vector = _hermitian(as_complex_array(vector))
        span = jnp.linalg.qr(self._factor(point))[0]
        inside = matmul(self._basis(vector.dtype), span)
        inside = matmul(inside, inside.conj().T)
        outside = jnp.eye(self.n, dtype=inside.dtype) - inside
        tangent = vector - matmul(matmul(outside, vector), outside)
        return tangent - inside * jnp.trace(tangent) / self.rank

    def nearest(self, array: Array) -> Array:
        """The gradient treats the change of the eigenvalues as constant."""
        matrix = _hermitian(as_complex_array(array))
        values, vectors = jnp.linalg.eigh(jax.lax.stop_gradient(matrix))
        kept = (
            Simplex(self.rank).nearest(values[-self.rank :])
            if self.rank > 1
            else 1 + 0 * values[:1]
        )
        change = jnp.pad(kept, (self.n - self.rank, 0)) - values
        return matrix + matmul(vectors * change[None], vectors.conj().T)

    def uniform(self, rng_key: Array, dtype: Any = float) -> Array:
        noise = jax.random.normal(rng_key, (2, self.n, self.rank), jnp.zeros((), dtype).real.dtype)
        factor = jax.lax.complex(*noise / jnp.linalg.norm(noise.ravel()))
        return _hermitian(matmul(factor, factor.conj().T))

    @property
    def _free_shape(self) -> tuple[int, ...]:
        return (self.rank * (2 * self.n - self.rank) - 1,)

    @property
    def _start_reach(self) -> float:
        return 1 / math.sqrt(self.n)

    @property
    def _below(self) -> tuple[np.ndarray, ...]:
        return np.tril_indices(self.n, -1, self.rank)

    def _basis(self, dtype: Any) -> Array:
        k = np.arange(self.n)[:, None]
        return jnp.asarray(
            np.exp(1j * k * (_CHIRP * k + math.tau * k.T / self.n)) / self.n**0.5, dtype
        )

    def _constrain(self, free: Array) -> tuple[Array, Array]:
        n, rank, dtype = self.n, self.rank, free.dtype
        log_weights = (
            Simplex(rank)._log_weights(free[: rank - 1]) if rank > 1 else jnp.zeros(1, dtype)
        )
        parts = (
            jnp.zeros((2, n, rank), dtype).at[:, *self._below].set(free[rank - 1 :].reshape(2, -1))
        )
        radii = jnp.sqrt((parts**2).sum((0, 1)) + jnp.finfo(dtype).eps ** 2)
        shrink, log_diagonal = jnp.tanh(radii) / radii, math.log(2) - jnp.logaddexp(radii, -radii)
        columns = jax.lax.complex(*parts) * shrink[None]
        columns += np.eye(n, rank, dtype=dtype) * jnp.exp(log_diagonal)[None]
        factor = matmul(self._basis(columns.dtype), columns * jnp.exp(log_weights / 2)[None])
        # By Bartlett's decomposition, the squares on and below the diagonal are gamma variables.
        on, below = rank - np.arange(rank), n - 1 - np.arange(rank)
        constant = (
            math.lgamma(n * rank) - sum(map(math.lgamma, on)) - below.sum() * math.log(math.pi)
        )
        powers = np.array([on + below, 2 * on * (below > 0), np.maximum(2 * below - 1, 0)], dtype)
        logs = jnp.stack([log_weights, log_diagonal, jnp.log(shrink)])
        return _hermitian(matmul(factor, factor.conj().T)), (powers * logs).sum() + float(constant)

    def _factor(self, point: Array) -> Array:
        basis = self._basis(point.dtype)
        state = matmul(matmul(basis.conj().T, point), basis)
        top = jnp.linalg.cholesky(state[: self.rank, : self.rank])
        return jax.scipy.linalg.solve_triangular(top, state[: self.rank], lower=True).conj().T

    def _unconstrain(self, point: Array) -> Array:
        factor = self._factor(as_complex_array(point))
        lower, diagonal = jnp.tril(factor, -1), jnp.diag(factor).real
        squares = (lower.real**2 + lower.imag**2).sum(0)
        lengths = jnp.sqrt(squares + (jnp.finfo(squares.dtype).eps * diagonal) ** 2)
        below = (lower * (jnp.arcsinh(lengths / diagonal) / lengths)[None])[self._below]
        weights = [Simplex(self.rank)._unconstrain(squares + diagonal**2)] if self.rank > 1 else []
        return jnp.concatenate([*weights, below.real, below.imag])


def _hermitian(matrix: Array) -> Array:
    return (matrix + matrix.conj().T) / 2
