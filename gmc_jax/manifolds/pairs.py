"""Complex frames as real arrays: each real part is followed by its imaginary part, down a column.

Beside each column put i times it. The result is a real frame of twice the size, and real formulas
for frames keep that form, so they serve for complex ones too.
"""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from gmc_jax.common.anywhere import namespace
from gmc_jax.common.linalg import determinant, expm1, inner, small_matmul, symmetric_part
from gmc_jax.manifolds.base import Compact
from gmc_jax.manifolds.stiefel import Stiefel


def as_pairs(frames: Any) -> Any:
    stacked = namespace(frames).stack([frames.real, frames.imag], -2)
    return stacked.reshape(*frames.shape[:-2], -1, frames.shape[-1])


def as_complex(pairs: Any) -> Any:
    real, imaginary = pairs[..., ::2, :], pairs[..., 1::2, :]
    return jax.lax.complex(real, imaginary) if namespace(pairs) is jnp else real + 1j * imaginary


def times_i(pairs: Any) -> Any:
    stacked = namespace(pairs).stack([-pairs[..., 1::2, :], pairs[..., ::2, :]], -2)
    return stacked.reshape(pairs.shape)


def doubled(pairs: Any) -> Any:
    """`[..., ::2]` undoes it."""
    return namespace(pairs).stack([pairs, times_i(pairs)], -1).reshape(*pairs.shape[:-1], -1)


@dataclass(frozen=True)
class PairedFrames(Compact):
    n: int
    p: int
    is_special: bool = False  # square, with determinant 1

    @property
    def shape(self) -> tuple[int, ...]:
        return (2 * self.n, self.p)

    @property
    def dimension(self) -> int:
        return self.p * (2 * self.n - self.p) - self.is_special

    @property
    def real_frames(self) -> Stiefel:
        return Stiefel(2 * self.n, 2 * self.p)

    def project(self, point: Array, vector: Array) -> Array:
        frame = doubled(point)
        across = symmetric_part(doubled(small_matmul(frame.T, vector)))[:, ::2]
        tangent = vector - small_matmul(frame, across)
        if not self.is_special:
            return tangent
        return tangent - times_i(point) * (inner(times_i(point), tangent) / self.n)

    def geodesic(self, point: Array, velocity: Array, time: ArrayLike) -> tuple[Array, Array]:
        frame, heading = doubled(point), doubled(velocity)
        if self.n > self.p:
            point, velocity = self.real_frames.geodesic(frame, heading, time)
            return point[:, ::2], velocity[:, ::2]
        turn = expm1(time * doubled(small_matmul(frame.T, velocity)))[:, ::2]
        return point + small_matmul(frame, turn), velocity + small_matmul(heading, turn)

    def nearest(self, array: Array) -> Array:
        return self.rephased(self.real_frames.nearest(doubled(array))[:, ::2])

    def uniform(self, rng_key: Array, dtype: Any = float) -> Array:
        return self.nearest(jax.random.normal(rng_key, self.shape, dtype))

    def rephased(self, points: Any) -> Any:
        """With determinant 1, where that is asked for."""
        if not self.is_special:
            return points
        xp = namespace(points)
        angle = xp.angle(determinant(as_complex(points)))[..., None, None] / self.n
        return xp.cos(angle) * points - xp.sin(angle) * times_i(points)

    def _settle(self, point: Array) -> Array:
        frame = doubled(point)
        return self.rephased(1.5 * point - small_matmul(frame, small_matmul(frame.T, point)) / 2)
