"""Functions from operations that vectorise. On a CPU, XLA's own take a float64 at a time."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


def polynomial(coefficients: list[Any], x: Array) -> Any:
    """Lowest power first. Estrin's pairing keeps the chains of dependent operations short."""
    if len(coefficients) == 1:
        return coefficients[0]
    pairs = [
        low + high * x for low, high in zip(coefficients[::2], coefficients[1::2], strict=False)
    ]
    return polynomial(pairs + coefficients[2 * len(pairs) :], x * x)


def log(x: Array) -> Array:
    """Of a positive number that is not subnormal."""
    if x.dtype != np.float64:
        return jnp.log(x)
    bits = jax.lax.bitcast_convert_type(x, np.int64)
    exponent = (bits - np.float64(math.sqrt(0.5)).view(np.int64)) >> 52
    mantissa = jax.lax.bitcast_convert_type(bits - (exponent << 52), np.float64)
    ratio = (mantissa - 1) / (mantissa + 1)
    series = polynomial([2 / k for k in range(1, 22, 2)], ratio * ratio)
    return exponent.astype(np.int32) * math.log(2) + ratio * series


def standard_normal(rng_key: Array, size: int, dtype: Any) -> Array:
    """By the Box-Muller transform, which is exact to rounding."""
    if dtype != np.float64:
        return jax.random.normal(rng_key, (size,), dtype)
    first, second = jax.random.uniform(rng_key, (2, (size + 1) // 2), dtype)
    radius = jnp.sqrt(-2 * log(1 - first))
    # Taylor series reach rounding level on half of the angle.
    half = math.pi * (second - 0.5)
    sine = half * polynomial([(-1) ** k / math.factorial(2 * k + 1) for k in range(12)], half**2)
    cosine = polynomial([(-1) ** k / math.factorial(2 * k) for k in range(12)], half**2)
    return jnp.concatenate([radius * 2 * sine * cosine, radius * (cosine**2 - sine**2)])[:size]
