"""Matrices with orthonormal columns: frames, and what subspaces and rotations share with them."""

import math
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from gmc_jax.common.anywhere import namespace
from gmc_jax.common.checks import as_float, check_frame_sizes
from gmc_jax.common.linalg import matmul, polar, reorthonormalize, symmetric_part
from gmc_jax.manifolds.base import Compact, set_fields
from gmc_jax.manifolds.sphere import log_sphere_area


def log_stiefel_volume(n: int, p: int) -> float:
    # Turning a plane of the frame moves two columns, so each such direction has length √2.
    return sum(log_sphere_area(n - j) for j in range(p)) + p * (p - 1) / 4 * math.log(2)


class Orthonormal(Compact):
    """The geometry of n×p matrices with XᵀX = I."""

    def project(self, point: Array, vector: Array) -> Array:
        return vector - matmul(point, symmetric_part(matmul(point.T, vector)))

    def geodesic(self, point: Array, velocity: Array, time: ArrayLike) -> tuple[Array, Array]:
        p = self.shape[1]
        # Speed moves into the time, which balances the blocks of the exponent.
        least = 1 / jnp.maximum(jnp.abs(time), 1)
        speed = jax.lax.stop_gradient(jnp.maximum(jnp.linalg.norm(velocity), least))
        direction, length = velocity / speed, time * speed
        spin, gram = matmul(point.T, direction), matmul(direction.T, direction)
        generator = jnp.block([[spin, -gram], [jnp.eye(p, dtype=point.dtype), spin]])
        with jax.default_matmul_precision("highest"):
            flow = jax.scipy.linalg.expm(length * generator)
            unspin = jax.scipy.linalg.expm(-length * spin)
        moved = matmul(jnp.concatenate([point, direction], axis=1), flow)
        return matmul(moved[:, :p], unspin), speed * matmul(moved[:, p:], unspin)

    def nearest(self, array: Array) -> Array:
        return polar(as_float(array, "array"))

    def constraint(self, point: Array) -> Array:
        p = self.shape[1]
        return (matmul(point.T, point) - jnp.eye(p, dtype=point.dtype))[np.triu_indices(p)]

    def uniform(self, rng_key: Array, dtype: Any = float) -> Array:
        # Drawn flat: as a tall matrix, the same numbers take seconds longer to compile.
        noise = jax.random.normal(rng_key, (math.prod(self.shape),), dtype)
        frame, triangle = jnp.linalg.qr(noise.reshape(self.shape))
        # QR is only Haar once the signs that LAPACK chose are undone.
        return jnp.where(jnp.diag(triangle)[None] < 0, -frame, frame)

    def _jacobian(self, columns: Array) -> Array:
        """Of `constraint`, for a point flattened by columns; cheaper than autodiff's."""
        n, p = self.shape
        rows, identity = columns.reshape(p, n), np.eye(p, dtype=columns.dtype)
        first, second = np.triu_indices(p)
        pairs = identity[first][:, :, None] * identity[second][:, None]
        return matmul(jnp.asarray(pairs + pairs.swapaxes(1, 2)).reshape(-1, p), rows).reshape(
            len(first), -1
        )

    def _settle(self, point: Array) -> Array:
        return reorthonormalize(point)

    def _face(self, anchor: Any, point: Any, array: Any) -> Any:
        is_opposite = (anchor * point).sum(-2, keepdims=True) < 0
        return namespace(anchor, point, array).where(is_opposite, -array, array)


@dataclass(frozen=True)
class Stiefel(Orthonormal):
    """Frames: n×p matrices with orthonormal columns, with the surface measure.

    Args:
        n: The length of a column.
        p: The number of columns.

    >>> gmc.Stiefel(5, 2).dimension
    7
    """

    n: int
    p: int

    def __post_init__(self) -> None:
        set_fields(self, **check_frame_sizes("Stiefel", self.n, self.p, least_n=2))

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.n, self.p)

    @property
    def dimension(self) -> int:
        return self.n * self.p - self.p * (self.p + 1) // 2

    @property
    def log_volume(self) -> float:
        return log_stiefel_volume(self.n, self.p)
