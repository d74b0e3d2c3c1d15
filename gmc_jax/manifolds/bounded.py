"""Numbers between bounds, and numbers in order."""

import math
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gmc_jax.common.anywhere import namespace
from gmc_jax.common.checks import as_float, check_count, check_shape, unmasked
from gmc_jax.common.trees import is_traced
from gmc_jax.manifolds.base import set_fields
from gmc_jax.manifolds.simplex import Simplex
from gmc_jax.manifolds.transformed import Transformed, smallest_gap


def _read_bound(kind: str, bound: Any) -> Any:
    if kind == "Ordered" and np.ndim(bound):
        raise TypeError(f"Ordered takes one low and one high, but got {bound}.")
    if is_traced(bound):
        return jnp.asarray(bound) if isinstance(bound, list | tuple) else bound
    array = np.array(unmasked(bound))
    array.flags.writeable = False
    return array if array.ndim else float(array)


def _identity(*values: Any) -> tuple[Any, ...]:
    """A traced bound has no value to compare."""
    arrays = (("traced", id(x)) if is_traced(x) else x for x in values)
    return tuple((x.shape, x.tobytes()) if isinstance(x, np.ndarray) else x for x in arrays)


def inner_bounds(low: Any, high: Any, dtype: Any) -> tuple[Any, Any]:
    """The numbers next to the bounds, on the inside."""
    xp: Any = jnp if is_traced((low, high)) else np
    low, high, least = (xp.asarray(x, dtype) for x in (low, high, smallest_gap(dtype)))
    return (
        xp.maximum(xp.nextafter(low, high), low + least),
        xp.minimum(xp.nextafter(high, low), high - least),
    )


@dataclass(frozen=True, init=False, eq=False)
class Interval(Transformed):
    """An array of numbers between finite bounds, with Lebesgue measure.

    Args:
        low: The lower bound, a number or an array. It may be traced.
        high: The upper bound, likewise.
        shape: Of the array; by default that of the bounds.

    >>> gmc.Interval(0, 1, shape=3).shape
    (3,)
    """

    low: Any
    high: Any
    sizes: tuple[int, ...]

    def __init__(self, low: Any, high: Any, shape: Any = ()) -> None:
        low, high = _read_bound("Interval", low), _read_bound("Interval", high)
        shapes = (np.shape(low), np.shape(high), check_shape("Interval", shape))
        try:
            sizes = np.broadcast_shapes(*shapes)
        except ValueError:
            sizes = None
        if sizes is None or shapes[2] not in ((), sizes):
            raise ValueError(
                "The bounds of an Interval have shapes {} and {}, which do not broadcast to its "
                "shape, {}.".format(*shapes)
            )
        if not is_traced((low, high)) and not np.all(
            (-math.inf < low) & (low < high) & (high < math.inf)
        ):
            raise ValueError(
                f"Interval needs finite bounds with low < high, but got {low} and {high}. "
                "For a half line, shift a Positive parameter."
            )
        set_fields(self, low=low, high=high, sizes=check_shape("Interval", sizes))

    def __hash__(self) -> int:
        return hash(_identity(type(self), self.low, self.high, self.sizes))

    def __eq__(self, other: Any) -> bool:
        return type(other) is type(self) and _identity(*vars(self).values()) == _identity(
            *vars(other).values()
        )

    @property
    def shape(self) -> tuple[int, ...]:
        return self.sizes

    @property
    def log_volume(self) -> float:
        log_width = self._log_width
        total = (log_width.mean() if np.ndim(log_width) else log_width) * self.dimension
        return total if is_traced(total) else float(total)

    @property
    def _log_width(self) -> Any:
        width = self.high - self.low
        return jnp.log(width) if is_traced(width) else np.log(width)

    def _numbers(self, dtype: Any) -> tuple[Any, ...]:
        """Both bounds, the width and its logarithm. Arrays get the shape and dtype of a point."""
        numbers = (self.low, self.high, self.high - self.low, self._log_width)
        return tuple(
            namespace(x).broadcast_to(x.astype(dtype), self.shape)
            if np.ndim(x) or is_traced(x)
            else float(x)
            for x in numbers
        )

    def nearest(self, array: Array) -> Array:
        array = as_float(array, "array")
        return jnp.clip(array, *self._numbers(array.dtype)[:2])

    def uniform(self, rng_key: Array, dtype: Any = float) -> Array:
        return jax.random.uniform(rng_key, self.shape, dtype, self.low, self.high)

    def _constrain(self, free: Array) -> tuple[Array, Array]:
        low, high, width, log_width = self._numbers(free.dtype)
        # Measuring from the nearer bound keeps precision at both.
        point = jnp.where(
            free < 0, low + width * jax.nn.sigmoid(free), high - width * jax.nn.sigmoid(-free)
        )
        return point, (log_width - jax.nn.softplus(free) - jax.nn.softplus(-free)).sum()

    def _hold(self, free: Array) -> tuple[Array, Array]:
        low, high, _, log_width = self._numbers(free.dtype)
        inside = inner_bounds(low, high, free.dtype)
        point = jnp.clip(self._constrain(jax.lax.stop_gradient(free))[0], *inside)
        gap = point - jnp.where(free < 0, low, high).astype(free.dtype)
        log_gap = log_width - jax.nn.softplus(jnp.where(free < 0, -free, free))
        lack = log_gap - jnp.log(jnp.abs(gap))
        # Far from the bounds the difference of two logs is less exact than the point itself.
        is_close = jnp.abs(gap) < jnp.abs(point) / 64 + 2 * smallest_gap(free.dtype)
        return point, gap * jnp.where(is_close, lack, lack - jax.lax.stop_gradient(lack))

    def _unconstrain(self, point: Array) -> Array:
        low, high = self._numbers(point.dtype)[:2]
        return jnp.log(point - low) - jnp.log(high - point)


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Ordered(Transformed):
    """Increasing numbers, with Lebesgue measure.

    Args:
        n: How many.
        positive: True is the same as `low=0`.
        low: A bound below them all, if there is one.
        high: A bound above them all, if there is one.

    >>> point = gmc.Ordered(3, low=0, high=1).uniform(jax.random.key(0))
    >>> bool(0 < point[0] < point[1] < point[2] < 1)
    True
    """

    n: int
    positive: bool
    low: Any
    high: Any

    def __init__(
        self, n: int, positive: bool = False, *, low: Any = None, high: Any = None
    ) -> None:
        low = -math.inf if low is None else _read_bound("Ordered", low)
        high = math.inf if high is None else _read_bound("Ordered", high)
        if positive and (is_traced(low) or low not in (0, -math.inf)):
            raise ValueError(f"positive=True means low=0, but low is {low}. Give one of them.")
        low = 0.0 if positive else low
        if not is_traced((low, high)) and not low < high:
            raise ValueError(f"Ordered needs low < high, but got {low} and {high}.")
        low, high = (x if is_traced(x) or math.isfinite(x) else None for x in (low, high))
        positive = not is_traced(low) and low == 0
        set_fields(self, n=check_count("n in Ordered(n)", n), positive=positive, low=low, high=high)

    __eq__ = Interval.__eq__

    def __hash__(self) -> int:
        return hash(_identity(type(self), self.n, self.low, self.high))

    def __repr__(self) -> str:
        bounds = {"low": None if self.positive else self.low, "high": self.high}
        listed = "".join(f", {name}={x}" for name, x in bounds.items() if x is not None)
        return f"Ordered(n={self.n}, positive={self.positive}{listed})"

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.n,)

    @property
    def log_volume(self) -> float | None:
        if self.low is None or self.high is None:
            return None
        return Interval(self.low, self.high, self.n).log_volume - math.lgamma(self.n + 1)

    def uniform(self, rng_key: Array, dtype: Any = float) -> Array:
        if self.low is None or self.high is None:
            return super().uniform(rng_key, dtype)
        return jnp.sort(jax.random.uniform(rng_key, self.shape, dtype, self.low, self.high))

    def nearest(self, array: Array) -> Array:
        """Isotonic regression, by its min-max formula."""
        array = as_float(array, "array")
        sums = jnp.concatenate([jnp.zeros(1, array.dtype), jnp.cumsum(array)])
        lengths = np.arange(1, self.n + 1)[None] - np.arange(self.n)[:, None]
        means = (sums[None, 1:] - sums[:-1, None]) / np.maximum(lengths, 1).astype(array.dtype)
        lowest_ahead = jax.lax.cummin(jnp.where(lengths > 0, means, jnp.inf), 1, reverse=True)
        fitted = jnp.where(lengths > 0, lowest_ahead, -jnp.inf).max(0)
        fitted = jnp.where(jnp.all(jnp.diff(array) >= 0), array, fitted)
        return jnp.clip(fitted, self.low, self.high)

    def _constrain(self, free: Array) -> tuple[Array, Array]:
        if self.low is None and self.high is None:
            return jnp.cumsum(jnp.concatenate([free[:1], jnp.exp(free[1:])])), free[1:].sum()
        if self.high is None:
            return self.low + jnp.cumsum(jnp.exp(free)), free.sum()
        if self.low is None:
            return self.high - jax.lax.cumsum(jnp.exp(free), reverse=True), free.sum()
        shares, log_jacobian = Simplex(self.n + 1)._constrain(free)
        below, above = jnp.cumsum(shares[:-1]), jax.lax.cumsum(shares[1:], reverse=True)
        width = self.high - self.low
        point = jnp.where(below < above, self.low + width * below, self.high - width * above)
        return point, log_jacobian + Interval(self.low, self.high, self.n).log_volume

    def _unconstrain(self, point: Array) -> Array:
        first = [] if self.low is None else [point[:1] - self.low]
        last = [] if self.high is None else [self.high - point[-1:]]
        gaps = jnp.concatenate([*first, jnp.diff(point), *last])
        if first and last:
            return Simplex(self.n + 1)._unconstrain(gaps)
        return jnp.log(gaps) if first or last else jnp.concatenate([point[:1], jnp.log(gaps)])
