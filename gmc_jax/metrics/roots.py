"""Square roots L of an inverse mass matrix, W = L Lᵀ.

Only L is ever stored, so the momentum's law and its energy agree to rounding however badly W is
conditioned. A root has a leading axis of independent groups: the columns of a frame, or one.
It acts on arrays of shape (vectors, groups, n).
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gmc_jax._linalg import matmul
from gmc_jax._trees import node

# Longer groups get a low-rank root, which keeps a step and a fit O(n).
FULL_RANK_LIMIT = 200
RANK = 32


def _per_group(vectors: Array, matrices: Array) -> Array:
    return matmul(vectors.swapaxes(0, 1), matrices).swapaxes(0, 1)


@node
class FullRoot:
    """A lower triangular factor for each group, and its inverse."""

    factor: Array
    inverse: Array

    def apply(self, vectors: Array) -> Array:
        return _per_group(vectors, self.factor.mT)

    def transpose(self, vectors: Array) -> Array:
        return _per_group(vectors, self.factor)

    def solve(self, vectors: Array) -> Array:
        return _per_group(vectors, self.inverse.mT)

    def steadied(self, shift: Array, force: Array) -> Array:
        return shift

    def outer(self, left: Array, right: Array) -> Array:
        return left[:, :, None] * right[:, None]

    def refit(self, outer: Array, count: Array, fresh: Any) -> "FullRoot":
        """Shrink towards the current matrix, which counts for as many draws as it has rows."""
        n = outer.shape[-1]
        weight = (count / (count + n))[:, None, None]
        matrix = weight * outer + (1 - weight) * matmul(self.factor, self.factor.mT)
        factor = jnp.linalg.cholesky(matrix)
        identity = jnp.broadcast_to(jnp.eye(n, dtype=outer.dtype), outer.shape)
        return FullRoot(factor, jax.scipy.linalg.solve_triangular(factor, identity, lower=True))


@node
class LowRankRoot:
    """diag(scales), after a stretch along each of a few orthonormal directions."""

    scales: Array
    basis: Array
    stretch: Array

    def _stretched(self, vectors: Array, stretch: Array) -> Array:
        along = _per_group(vectors, self.basis) * (stretch - 1)[None]
        return vectors + _per_group(along, self.basis.mT)

    def apply(self, vectors: Array) -> Array:
        return self.scales[None] * self._stretched(vectors, self.stretch)

    def transpose(self, vectors: Array) -> Array:
        return self._stretched(self.scales[None] * vectors, self.stretch)

    def solve(self, vectors: Array) -> Array:
        return self._stretched(vectors / self.scales[None], 1 / self.stretch)

    def steadied(self, shift: Array, force: Array) -> Array:
        """Along directions that the scales already fit, the force cancels the shift and its noise.

        By Stein's identity, the covariance of this with the shift is Σ − diag(scales²).
        """
        return shift + self.scales**2 * force

    def outer(self, left: Array, right: Array) -> Array:
        """The outer product times the basis: each window is one step of subspace iteration."""
        along = matmul((right / self.scales)[:, None], self.basis)
        return (left / self.scales)[:, :, None] * along

    def refit(self, outer: Array, count: Array, fresh: Any) -> "LowRankRoot":
        image = outer * (self.scales / fresh.scales)[:, :, None] ** 2
        basis, excess, _ = jnp.linalg.svd(image, full_matrices=False)
        # The least of them shows how much is noise.
        stretch = jnp.sqrt(1 + jnp.maximum(excess - 2 * excess[:, -1:], 0))
        return LowRankRoot(fresh.scales, basis, stretch)


Root = FullRoot | LowRankRoot


def diagonal_root(scales: Array, rank: int = 0) -> LowRankRoot:
    groups, n = scales.shape
    basis = np.linalg.qr(np.random.default_rng(0).normal(size=(n, rank)))[0]
    return LowRankRoot(
        scales,
        jnp.broadcast_to(jnp.asarray(basis, scales.dtype), (groups, n, rank)),
        jnp.ones((groups, rank), scales.dtype),
    )


def learnable_root(scales: Array) -> Root:
    """diag(scales), in the form that warm-up will go on to fit."""
    if scales.shape[1] > FULL_RANK_LIMIT:
        return diagonal_root(scales, RANK)
    return FullRoot(jax.vmap(jnp.diag)(scales), jax.vmap(jnp.diag)(1 / scales))
