"""Many points of one manifold."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
from jax import Array
from jax.typing import ArrayLike

from gmc_jax.common.checks import as_complex_array, as_float, check_count
from gmc_jax.manifolds.base import Manifold, check_manifold_leaf, set_fields


@dataclass(frozen=True)
class Power(Manifold):
    """`count` points of `manifold` along a leading axis, each with its own scales.

    The power of a pytree of manifolds is the same pytree of powers.

    Args:
        manifold: What is repeated.
        count: How often.

    >>> gmc.Power(gmc.Sphere(3), 10).shape
    (10, 3)
    """

    manifold: Manifold
    count: int

    def __new__(cls, manifold: Any = None, count: int = 1) -> Any:
        if manifold is not None and not jax.tree_util.all_leaves([manifold]):
            return jax.tree.map(lambda leaf: Power(leaf, count), manifold)
        return super().__new__(cls)

    def __post_init__(self) -> None:
        check_manifold_leaf("Power", self.manifold)
        set_fields(self, count=check_count("count in Power(manifold, count)", self.count))

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.count, *self.manifold.shape)

    @property
    def dimension(self) -> int:
        return self.count * self.manifold.dimension

    @property
    def _is_complex(self) -> bool:  # type: ignore[override]
        return self.manifold._is_complex

    @property
    def log_volume(self) -> float | None:
        single = self.manifold.log_volume
        return None if single is None else self.count * single

    def project(self, point: Array, vector: Array) -> Array:
        return jax.vmap(self.manifold.project)(point, vector)

    def geodesic(self, point: Array, velocity: Array, time: ArrayLike) -> tuple[Array, Array]:
        return jax.vmap(self.manifold.geodesic, (0, 0, None))(point, velocity, time)

    def nearest(self, array: Array) -> Array:
        return jax.vmap(self.manifold.nearest)(
            as_complex_array(array) if self._is_complex else as_float(array, "array")
        )

    def random_point(self, rng_key: Array, dtype: Any = float) -> Array:
        keys = jax.random.split(rng_key, self.count)
        return jax.vmap(lambda key: self.manifold.random_point(key, dtype))(keys)

    def uniform(self, rng_key: Array, dtype: Any = float) -> Array:
        keys = jax.random.split(rng_key, self.count)
        return jax.vmap(lambda key: self.manifold.uniform(key, dtype))(keys)


def unwrap(manifold: Manifold) -> tuple[Manifold, tuple[int, ...]]:
    """The manifold inside any powers, and their counts."""
    if not isinstance(manifold, Power):
        return manifold, ()
    base, counts = unwrap(manifold.manifold)
    return base, (manifold.count, *counts)


def map_leading(function: Callable[..., Any], num_axes: int) -> Callable[..., Any]:
    for _ in range(num_axes):
        function = jax.vmap(function)
    return function
