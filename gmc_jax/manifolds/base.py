"""What every manifold provides."""

import abc
import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from gmc_jax.common.trees import Tree


class Manifold(abc.ABC):
    """A surface in the space of arrays of one shape, with its surface measure.

    A subclass gives `shape`, `project`, `geodesic` and `nearest`, and must be hashable.
    `check_manifold` tests them. One that also gives `constraint` gets the dense metric.

    >>> gmc.Sphere(3).nearest(jnp.array([0.0, 0.0, 2.0])).tolist()
    [0.0, 0.0, 1.0]
    """

    _is_complex = False

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, ...]:
        """The shape of a point."""

    @abc.abstractmethod
    def project(self, point: Array, vector: Array) -> Array:
        """The orthogonal projection of `vector` on the tangent space at `point`."""

    @abc.abstractmethod
    def geodesic(self, point: Array, velocity: Array, time: ArrayLike) -> tuple[Array, Array]:
        """The point and the velocity after following the geodesic for `time`."""

    @abc.abstractmethod
    def nearest(self, array: Array) -> Array:
        """The point of the manifold that is nearest to `array`."""

    def constraint(self, point: Array) -> Array:
        """A vector of independent equations that is zero on the manifold. Optional."""
        raise NotImplementedError(f"{self!r} does not define its constraint.")

    def random_point(self, rng_key: Array, dtype: Any = float) -> Array:
        """A dispersed point, fit to start a chain."""
        return self.nearest(jax.random.normal(rng_key, self.shape, dtype))

    def uniform(self, rng_key: Array, dtype: Any = float) -> Array:
        """A draw from the base measure, where that is finite."""
        raise ValueError(f"{self!r} has no uniform draw; random_point gives a dispersed one.")

    @property
    def log_volume(self) -> float | None:
        """The log of the base measure's total, or None where it is infinite or unknown."""
        return None

    @property
    def dimension(self) -> int:
        """The dimension of the tangent space."""
        return _projection_rank(self)

    def _settle(self, point: Array) -> Array:
        """Remove rounding error from a point."""
        return self.nearest(point)

    def _face(self, anchor: Any, point: Any, array: Any) -> Any:
        """`array`, under the change of sign or basis that turns `point` towards `anchor`.

        This and `_displacement` take stacks of points, in NumPy or JAX.
        """
        return array

    def _displacement(self, anchor: Any, point: Any) -> Any:
        """How far `point` has wandered from `anchor`, leaving out jumps between symmetric modes."""
        return self._face(anchor, point, point) - anchor


class Compact(Manifold):
    """A manifold whose dispersed points are uniform."""

    def random_point(self, rng_key: Array, dtype: Any = float) -> Array:
        return self.uniform(rng_key, dtype)


@functools.lru_cache(maxsize=64)
def _projection_rank(manifold: Manifold) -> int:
    with jax.ensure_compile_time_eval():
        point = manifold.random_point(jax.random.key(0))
        matrix = jax.jacfwd(lambda vector: manifold.project(point, vector))(point)
        return round(float(jnp.trace(matrix.reshape(point.size, point.size))))


def has_constraint(manifold: Manifold) -> bool:
    return type(manifold).constraint is not Manifold.constraint


def point_dtype(manifold: Manifold, real: Any) -> np.dtype:
    return np.result_type(real, np.complex64) if manifold._is_complex else np.dtype(real)


def size_of(manifold: Manifold) -> int:
    return math.prod(manifold.shape)


def shape_axes(manifold: Any) -> tuple[int, ...]:
    return tuple(range(-len(manifold.shape), 0))


def set_fields(descriptor: object, **values: Any) -> None:
    """Store checked values in a frozen dataclass."""
    for name, value in values.items():
        object.__setattr__(descriptor, name, value)


def check_manifold_leaf(name: str, leaf: Tree) -> None:
    if isinstance(leaf, type) and issubclass(leaf, Manifold):
        raise TypeError(
            f"The manifold of {name!r} is the class {leaf.__name__}, but an instance is wanted: "
            f"call it, as in {leaf.__name__}(...)."
        )
    if not isinstance(leaf, Manifold):
        raise TypeError(
            f"The manifold of {name!r} must be a Manifold, such as Sphere(3), but it is {leaf!r}."
        )
    if type(leaf).__hash__ is None:
        hint = " Use dataclass(frozen=True)." if dataclasses.is_dataclass(leaf) else ""
        raise TypeError(f"The manifold of {name!r} must be hashable.{hint}")
