"""Weights."""

import math
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from gmc_jax.common.checks import as_float, check_count
from gmc_jax.manifolds.base import set_fields
from gmc_jax.manifolds.transformed import Transformed, hold_positive


@dataclass(frozen=True)
class Simplex(Transformed):
    """`k` positive weights that sum to 1, with Lebesgue measure on the first k − 1.

    The coordinates are stick-breaking log ratios, which a Dirichlet makes independent.

    Args:
        k: The number of weights.

    >>> gmc.Simplex(4).dimension
    3
    """

    k: int

    def __post_init__(self) -> None:
        set_fields(self, k=check_count("k in Simplex(k)", self.k, 2))

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.k,)

    @property
    def log_volume(self) -> float:
        return -math.lgamma(self.k)

    def project(self, point: Array, vector: Array) -> Array:
        return vector - vector.mean()

    def nearest(self, array: Array) -> Array:
        array = as_float(array, "array")
        counts = jnp.arange(1, self.k + 1, dtype=array.dtype)
        excess = ((jnp.cumsum(jnp.sort(array)[::-1]) - 1) / counts).max()
        return jnp.maximum(array - excess, 0)

    def uniform(self, rng_key: Array, dtype: Any = float) -> Array:
        gaps = jax.random.exponential(rng_key, self.shape, dtype)
        return gaps / gaps.sum()

    @property
    def _free_shape(self) -> tuple[int, ...]:
        return (self.k - 1,)

    def _offset(self, dtype: Any) -> Array:
        """Puts equal weights at the origin."""
        return jnp.log(jnp.arange(self.k - 1, 0, -1, dtype=dtype))

    def _log_weights(self, free: Array) -> Array:
        log_odds = free - self._offset(free.dtype)
        # Written as a sum of negative terms, a weight near 1 keeps its digits.
        log_rest = jnp.pad(-jnp.cumsum(jax.nn.softplus(log_odds)), (1, 0))
        return log_rest - jnp.pad(jax.nn.softplus(-log_odds), (0, 1))

    def _constrain(self, free: Array) -> tuple[Array, Array]:
        log_weights = self._log_weights(free)
        return jnp.exp(log_weights), log_weights.sum()

    def _hold(self, free: Array) -> tuple[Array, Array]:
        return hold_positive(self._log_weights(free))

    def _unconstrain(self, point: Array) -> Array:
        rest = jnp.cumsum(point[::-1])[::-1][1:]
        return jnp.log(point[:-1]) - jnp.log(rest) + self._offset(point.dtype)
