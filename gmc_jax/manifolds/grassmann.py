"""Subspaces."""

from dataclasses import dataclass
from typing import Any

from jax import Array

from gmc_jax.common.checks import check_count
from gmc_jax.common.linalg import matmul
from gmc_jax.manifolds.base import set_fields
from gmc_jax.manifolds.stiefel import Orthonormal, log_stiefel_volume


@dataclass(frozen=True)
class Grassmann(Orthonormal):
    """p-dimensional subspaces of Rⁿ, each held as any n×p orthonormal basis.

    The density must not depend on the choice of basis.

    Args:
        n: The dimension of the whole space.
        p: That of the subspace.

    >>> gmc.Grassmann(5, 2).dimension
    6
    """

    n: int
    p: int

    def __post_init__(self) -> None:
        n = check_count("n in Grassmann(n, p)", self.n, 2)
        p = check_count("p in Grassmann(n, p)", self.p)
        if p >= n:
            raise ValueError(f"Grassmann(n, p) needs p < n, but n is {n} and p is {p}.")
        set_fields(self, n=n, p=p)

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.n, self.p)

    @property
    def dimension(self) -> int:
        return self.p * (self.n - self.p)

    @property
    def log_volume(self) -> float:
        return log_stiefel_volume(self.n, self.p) - log_stiefel_volume(self.p, self.p)

    def project(self, point: Array, vector: Array) -> Array:
        return vector - matmul(point, matmul(point.T, vector))

    def _face(self, anchor: Any, point: Any, array: Any) -> Any:
        return matmul(array, matmul(point.mT, anchor))
