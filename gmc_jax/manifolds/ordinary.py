"""The ordinary parameters of a model: real, positive, bounded and ordered numbers."""

import math
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gmc_jax._checks import as_float, check_count, check_shape
from gmc_jax.manifolds.base import set_fields
from gmc_jax.manifolds.chart import Chart


@dataclass(frozen=True, init=False)
class _Elementwise(Chart):
    sizes: tuple[int, ...]

    def __init__(self, *shape: Any) -> None:
        set_fields(self, sizes=check_shape(type(self).__name__, shape))

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(map(str, self.sizes))})"

    @property
    def shape(self) -> tuple[int, ...]:
        return self.sizes


class Euclidean(_Elementwise):
    """An array of real numbers; `Euclidean()` is one."""

    def nearest(self, array: Array) -> Array:
        return as_float(array, "array")

    def _constrain(self, free: Array) -> tuple[Array, Array]:
        return free, jnp.zeros((), free.dtype)

    def _unconstrain(self, point: Array) -> Array:
        return point


class Positive(_Elementwise):
    """An array of positive numbers; `Positive()` is one."""

    def nearest(self, array: Array) -> Array:
        array = as_float(array, "array")
        return jnp.maximum(array, jnp.finfo(array.dtype).tiny)

    def _constrain(self, free: Array) -> tuple[Array, Array]:
        return jnp.exp(free), free.sum()

    def _unconstrain(self, point: Array) -> Array:
        return jnp.log(point)


@dataclass(frozen=True, init=False)
class Interval(Chart):
    """An array of numbers between the finite bounds `low` and `high`."""

    low: float
    high: float
    sizes: tuple[int, ...]

    def __init__(self, low: float, high: float, shape: Any = ()) -> None:
        if np.ndim(low) or np.ndim(high):
            raise TypeError(f"Interval takes one low and one high, but got {low} and {high}.")
        if not -math.inf < float(low) < float(high) < math.inf:
            raise ValueError(
                f"Interval needs finite bounds with low < high, but got {low} and {high}. "
                "For a half line, shift a Positive parameter."
            )
        set_fields(self, low=float(low), high=float(high), sizes=check_shape("Interval", shape))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.sizes

    @property
    def log_volume(self) -> float:
        return self.dimension * math.log(self.high - self.low)

    def nearest(self, array: Array) -> Array:
        return jnp.clip(as_float(array, "array"), self.low, self.high)

    def uniform(self, rng_key: Array, dtype: Any = float) -> Array:
        return jax.random.uniform(rng_key, self.shape, dtype, self.low, self.high)

    def _constrain(self, free: Array) -> tuple[Array, Array]:
        width = self.high - self.low
        # Measuring from the nearer bound keeps precision at both.
        point = jnp.where(
            free < 0,
            self.low + width * jax.nn.sigmoid(free),
            self.high - width * jax.nn.sigmoid(-free),
        )
        return point, (math.log(width) + free - 2 * jax.nn.softplus(free)).sum()

    def _unconstrain(self, point: Array) -> Array:
        return jnp.log(point - self.low) - jnp.log(self.high - point)


@dataclass(frozen=True)
class Ordered(Chart):
    """`n` increasing numbers, all positive if `positive`."""

    n: int
    positive: bool = False

    def __post_init__(self) -> None:
        set_fields(self, n=check_count("n in Ordered(n)", self.n), positive=bool(self.positive))

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.n,)

    def nearest(self, array: Array) -> Array:
        """Isotonic regression, by its min-max formula."""
        array = as_float(array, "array")
        sums = jnp.concatenate([jnp.zeros(1, array.dtype), jnp.cumsum(array)])
        lengths = np.arange(1, self.n + 1)[None] - np.arange(self.n)[:, None]
        means = (sums[None, 1:] - sums[:-1, None]) / np.maximum(lengths, 1).astype(array.dtype)
        lowest_ahead = jax.lax.cummin(jnp.where(lengths > 0, means, jnp.inf), 1, reverse=True)
        fitted = jnp.where(lengths > 0, lowest_ahead, -jnp.inf).max(0)
        fitted = jnp.where(jnp.all(jnp.diff(array) >= 0), array, fitted)
        return jnp.maximum(fitted, 0) if self.positive else fitted

    def _constrain(self, free: Array) -> tuple[Array, Array]:
        first = 0 if self.positive else 1
        gaps = jnp.concatenate([free[:first], jnp.exp(free[first:])])
        return jnp.cumsum(gaps), free[first:].sum()

    def _unconstrain(self, point: Array) -> Array:
        first = jnp.log(point[:1]) if self.positive else point[:1]
        return jnp.concatenate([first, jnp.log(jnp.diff(point))])
