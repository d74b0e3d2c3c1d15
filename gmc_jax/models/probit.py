"""log Φ and its derivative together, from operations that vectorise."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

_PIVOT = 5.0


def _polynomial(coefficients: list[Any], x: Array) -> Any:
    """Lowest power first. Estrin's pairing keeps the chains of dependent operations short."""
    if len(coefficients) == 1:
        return coefficients[0]
    pairs = [
        low + high * x for low, high in zip(coefficients[::2], coefficients[1::2], strict=False)
    ]
    return _polynomial(pairs + coefficients[2 * len(pairs) :], x * x)


def _log(x: Array) -> Array:
    """Of a positive number that is not subnormal. On a CPU, XLA's own takes a float64 at a time."""
    if x.dtype != np.float64:
        return jnp.log(x)
    bits = jax.lax.bitcast_convert_type(x, np.int64)
    exponent = (bits - np.float64(math.sqrt(0.5)).view(np.int64)) >> 52
    mantissa = jax.lax.bitcast_convert_type(bits - (exponent << 52), np.float64)
    ratio = (mantissa - 1) / (mantissa + 1)
    series = _polynomial([2 / k for k in range(1, 22, 2)], ratio * ratio)
    return exponent.astype(np.int32) * math.log(2) + ratio * series


@functools.cache
def _tail_coefficients(degree: int) -> list[float]:
    """(t + pivot) Φ(−t) exp(t²/2), as a polynomial in u = (t − pivot) / (t + pivot)."""
    from scipy.special import erfcx

    def scaled_tail(u: np.ndarray) -> np.ndarray:
        t = _PIVOT * (1 + u) / (1 - u)
        return (t + _PIVOT) * erfcx(t / math.sqrt(2)) / 2

    nodes = np.polynomial.chebyshev.chebpts1(400)
    series = np.polynomial.chebyshev.chebfit(nodes, scaled_tail(nodes), degree)
    return np.polynomial.chebyshev.cheb2poly(series).tolist()


def _value_and_slope(z: Array) -> tuple[Array, Array]:
    shifted = jnp.abs(z) + _PIVOT
    coefficients = _tail_coefficients(23 if z.dtype == np.float64 else 10)
    # XLA stores a quotient, but would compute a product again for each of its uses.
    scaled_tail = _polynomial(coefficients, 1 - 2 * _PIVOT / shifted) / shifted
    bell = jnp.exp(-z * z / 2)
    tail = bell * scaled_tail
    is_left = z < 0
    body = jnp.where(is_left, scaled_tail, 1 - tail)
    # On the right, the second term restores the digits that 1 − tail rounds away.
    value = _log(body) - jnp.where(is_left, z * z / 2, (body - 1) + tail)
    return value, jnp.where(is_left, 1, bell) / (math.sqrt(math.tau) * body)


@jax.custom_jvp
def log_ndtr(z: Array) -> Array:
    return _value_and_slope(z)[0]


@log_ndtr.defjvp
def _log_ndtr_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    value, slope = _value_and_slope(primals[0])
    return value, slope * tangents[0]
