"""Square roots L of an inverse mass matrix, W = L Lᵀ.

Only L is ever stored, so the momentum's law and its energy agree to rounding however badly W is
conditioned. A root may have leading axes, such as the columns of a frame or the chains. It acts on
arrays of shape (vectors, *those axes, n), in NumPy or JAX.
"""

from typing import Any

import numpy as np
from jax import Array

from gmc_jax.common.anywhere import namespace
from gmc_jax.common.linalg import invert, matmul
from gmc_jax.common.trees import node, take
from gmc_jax.common.xla import computed_once

# Longer groups get a low-rank root, which keeps a step and a fit O(n).
FULL_RANK_LIMIT = 200
RANK = 32
# A product with a matrix that is read only once costs this many additions for each entry.
ENTRY_WORK = 0.1


def _per_group(vectors: Any, matrices: Any) -> Any:
    xp = namespace(vectors, matrices)
    return xp.moveaxis(matmul(xp.moveaxis(vectors, 0, -2), matrices), -2, 0)


@node
class PlainRoot:
    """Any square factor."""

    factor: Any

    def apply(self, vectors: Any) -> Any:
        return _per_group(vectors, self.factor.mT)

    def transpose(self, vectors: Any) -> Any:
        return _per_group(vectors, self.factor)

    def solve(self, vectors: Any) -> Any:
        return _per_group(vectors, invert(self.factor).mT)

    @property
    def log_determinant(self) -> Any:
        return namespace(self.factor).linalg.slogdet(self.factor)[1]

    @property
    def work(self) -> float:
        """Of the two products of a step."""
        return 2 * ENTRY_WORK * self.factor.shape[-1] ** 2

    def diagonal(self, scales: Any) -> "PlainRoot":
        """diag(scales), in the shape of this root."""
        return PlainRoot(diagonal_matrix(scales))


@node
class RootInTable:
    """Written out, the products read one of a stack of factors in place, and no chain copies it."""

    factors: Any
    slot: Any
    inverses: Any = None

    def apply(self, vectors: Array) -> Array:
        return (self.factors[self.slot][None] * vectors[:, None]).sum(2)

    def transpose(self, vectors: Array) -> Array:
        # XLA would work out a costly force anew for each column of the factor.
        return (self.factors[self.slot][None] * computed_once(vectors)[:, :, None]).sum(1)

    def solve(self, vectors: Array) -> Array:
        return RootInTable(self.inverses, self.slot).apply(vectors)


@node
class FullRoot(PlainRoot):
    """A factor for each group, and its inverse."""

    inverse: Any

    def solve(self, vectors: Any) -> Any:
        return _per_group(vectors, self.inverse.mT)


@node
class LowRankRoot:
    """diag(scales), after a stretch along each of a few orthonormal directions."""

    scales: Any
    basis: Any
    stretch: Any

    def _stretched(self, vectors: Array, stretch: Array) -> Array:
        if not stretch.shape[-1]:
            return vectors
        along = _per_group(vectors, self.basis) * (stretch - 1)[None]
        return vectors + _per_group(along, self.basis.mT)

    def apply(self, vectors: Array) -> Array:
        return self.scales[None] * self._stretched(vectors, self.stretch)

    def transpose(self, vectors: Array) -> Array:
        return self._stretched(self.scales[None] * vectors, self.stretch)

    def solve(self, vectors: Array) -> Array:
        return self._stretched(vectors / self.scales[None], 1 / self.stretch)

    @property
    def log_determinant(self) -> Any:
        xp = namespace(self)
        return xp.log(self.scales).sum(-1) + xp.log(self.stretch).sum(-1)

    @property
    def work(self) -> float:
        return 4 * ENTRY_WORK * self.basis.shape[-2] * self.basis.shape[-1]

    def diagonal(self, scales: Any) -> "LowRankRoot":
        return diagonal_root(scales, self.basis.shape[-1])


Root = FullRoot | LowRankRoot


def picked(roots: Any, slot: Array) -> Any:
    """One of those along the leading axis."""
    if isinstance(roots, PlainRoot):
        return RootInTable(roots.factor, slot, getattr(roots, "inverse", None))
    return take(roots, slot)


def diagonal_root(scales: Any, rank: int = 0) -> LowRankRoot:
    xp, (*lead, n) = namespace(scales), scales.shape
    rank = min(rank, n)
    basis = np.linalg.qr(np.random.default_rng(0).normal(size=(n, rank)))[0].astype(scales.dtype)
    stretch = xp.ones((*lead, rank), scales.dtype)
    return LowRankRoot(scales, xp.broadcast_to(basis, (*lead, n, rank)), stretch)


def diagonal_matrix(entries: Any) -> Any:
    xp = namespace(entries)
    return xp.where(xp.eye(entries.shape[-1], dtype=bool), entries[..., None], 0)


def learnable_root(scales: Any) -> Root:
    """diag(scales), in the form that warm-up will go on to fit."""
    if scales.shape[-1] > FULL_RANK_LIMIT:
        return diagonal_root(scales, RANK)
    return FullRoot(diagonal_matrix(scales), diagonal_matrix(1 / scales))
