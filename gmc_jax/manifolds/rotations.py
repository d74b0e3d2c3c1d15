"""Rotations."""

import math
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from gmc_jax.common.checks import as_float, check_count
from gmc_jax.common.linalg import matmul, symmetric_part
from gmc_jax.manifolds.base import set_fields
from gmc_jax.manifolds.stiefel import Orthonormal, log_stiefel_volume


@dataclass(frozen=True)
class SpecialOrthogonal(Orthonormal):
    """n×n rotations, with the surface (Haar) measure.

    Args:
        n: The size of the matrix.

    >>> gmc.SpecialOrthogonal(3).dimension
    3
    """

    n: int

    def __post_init__(self) -> None:
        set_fields(self, n=check_count("n in SpecialOrthogonal(n)", self.n, 2))

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.n, self.n)

    @property
    def dimension(self) -> int:
        return self.n * (self.n - 1) // 2

    @property
    def log_volume(self) -> float:
        return log_stiefel_volume(self.n, self.n) - math.log(2)

    def nearest(self, array: Array) -> Array:
        return _nearest_rotation(as_float(array, "array"))

    def uniform(self, rng_key: Array, dtype: Any = float) -> Array:
        frame = super().uniform(rng_key, dtype)
        return frame.at[:, 0].multiply(jnp.sign(jnp.linalg.det(frame)))

    def _face(self, anchor: Any, point: Any, array: Any) -> Any:
        return array


@jax.custom_jvp
def _nearest_rotation(matrix: Array) -> Array:
    left, _, right = jnp.linalg.svd(matrix)
    handedness = jnp.sign(jnp.linalg.det(matmul(left, right)))
    return matmul(left.at[:, -1].multiply(handedness), right)


@_nearest_rotation.defjvp
def _nearest_rotation_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    rotation = _nearest_rotation(primals[0])
    values, vectors = jnp.linalg.eigh(symmetric_part(matmul(rotation.T, primals[0])))
    basis = matmul(rotation, vectors)
    within = matmul(matmul(basis.T, tangents[0]), vectors)
    sums = jnp.where(jnp.eye(len(values), dtype=bool), 1, values[:, None] + values[None])
    return rotation, matmul(matmul(basis, (within - within.T) / sums), vectors.T)
