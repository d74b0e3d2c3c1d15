"""Complex unit vectors, frames and unitary matrices."""

import abc
import math
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from gmc_jax.common.anywhere import namespace
from gmc_jax.common.checks import as_complex_array, check_count, check_frame_sizes
from gmc_jax.manifolds.base import Compact, Manifold, set_fields
from gmc_jax.manifolds.pairs import PairedFrames, as_complex, as_pairs
from gmc_jax.manifolds.sphere import Sphere, log_sphere_area


class ComplexColumns(Compact):
    """Orthonormal complex columns. The sampler moves their real and imaginary parts, on `_real`."""

    _is_complex = True

    @property
    @abc.abstractmethod
    def _real(self) -> Manifold: ...

    @property
    def dimension(self) -> int:
        return self._real.dimension

    @property
    def log_volume(self) -> float:
        n, p = (*self.shape, 1)[:2]
        # Turning two columns into each other moves both, in each of two real directions.
        return sum(log_sphere_area(2 * (n - j)) for j in range(p)) + p * (p - 1) / 2 * math.log(2)

    def project(self, point: Array, vector: Array) -> Array:
        return self._point(self._real.project(self._unconstrain(point), self._unconstrain(vector)))

    def geodesic(self, point: Array, velocity: Array, time: ArrayLike) -> tuple[Array, Array]:
        end, arrival = self._real.geodesic(
            self._unconstrain(point), self._unconstrain(velocity), time
        )
        return self._point(end), self._point(arrival)

    def nearest(self, array: Array) -> Array:
        return self._point(self._real.nearest(self._unconstrain(array)))

    def uniform(self, rng_key: Array, dtype: Any = float) -> Array:
        return self._point(self._real.uniform(rng_key, jnp.zeros((), dtype).real.dtype))

    def _point(self, pairs: Array) -> Array:
        return as_complex(pairs.reshape(len(pairs), -1)).reshape(self.shape)

    def _constrain(self, pairs: Array) -> tuple[Array, Array]:
        return self._point(pairs), jnp.zeros((), pairs.dtype)

    def _unconstrain(self, point: Array) -> Array:
        point = as_complex_array(point)
        return as_pairs(point.reshape(len(point), -1)).reshape(self._real.shape)

    def _hold(self, pairs: Array) -> None:
        return None

    def _face(self, anchor: Any, point: Any, array: Any) -> Any:
        overlaps = (point.conj() * anchor).sum(-len(self.shape), keepdims=True)
        xp = namespace(overlaps, array)
        return array * xp.exp(1j * xp.angle(overlaps))


@dataclass(frozen=True)
class ComplexSphere(ComplexColumns):
    """Complex unit vectors, with the surface measure.

    Args:
        n: The length of a vector.

    >>> gmc.ComplexSphere(3).dimension
    5
    """

    n: int

    def __post_init__(self) -> None:
        set_fields(self, n=check_count("n in ComplexSphere(n)", self.n))

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.n,)

    @property
    def _real(self) -> Manifold:
        return Sphere(2 * self.n)


@dataclass(frozen=True)
class ComplexStiefel(ComplexColumns):
    """Complex n×p matrices with orthonormal columns, with the surface (Haar) measure.

    Args:
        n: The length of a column.
        p: The number of columns.

    >>> gmc.ComplexStiefel(5, 2).dimension
    16
    """

    n: int
    p: int

    def __post_init__(self) -> None:
        set_fields(self, **check_frame_sizes("ComplexStiefel", self.n, self.p))

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.n, self.p)

    @property
    def _real(self) -> Manifold:
        return PairedFrames(self.n, self.p)


@dataclass(frozen=True)
class Unitary(ComplexColumns):
    """n×n unitary matrices, with the surface (Haar) measure.

    Args:
        n: The size of the matrix.

    >>> gmc.Unitary(3).dimension
    9
    """

    n: int

    def __post_init__(self) -> None:
        set_fields(self, n=check_count("n in Unitary(n)", self.n))

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.n, self.n)

    @property
    def _real(self) -> Manifold:
        return PairedFrames(self.n, self.n)


@dataclass(frozen=True)
class SpecialUnitary(ComplexColumns):
    """n×n unitary matrices of determinant 1, with the surface (Haar) measure.

    Its `nearest` is the nearest unitary matrix, times the least phase that mends its determinant.

    Args:
        n: The size of the matrix.

    >>> gmc.SpecialUnitary(3).dimension
    8
    """

    n: int

    def __post_init__(self) -> None:
        set_fields(self, n=check_count("n in SpecialUnitary(n)", self.n, 2))

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.n, self.n)

    @property
    def log_volume(self) -> float:
        return super().log_volume - math.log(math.tau / math.sqrt(self.n))

    @property
    def _real(self) -> Manifold:
        return PairedFrames(self.n, self.n, is_special=True)
