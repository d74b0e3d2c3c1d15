"""The modified Bessel function that normalises the von Mises-Fisher density."""

import functools
import math

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import Polynomial

_TERMS = 12


@functools.cache
def _debye_series(order: float) -> np.ndarray:
    """The coefficients in p of Σ u_k(p) / order^k, by the recurrence for Debye's polynomials."""
    p = Polynomial([0, 1])
    term = total = Polynomial([1])
    for _ in range(_TERMS):
        term = (p**2 * (1 - p**2) * term.deriv() / 2 + ((1 - 5 * p**2) * term).integ() / 8) / order
        total = total + term
    return total.coef[::-1]


def log_scaled_bessel(order: float, x: Array) -> Array:
    """log(I_order(x) e^(−x) / x^order), for every x ≥ 0.

    Debye's expansion is uniformly accurate at a high order, and the recurrence down from there is
    stable. So one formula serves for all x, with no seam, and autodiff gives its gradient.
    """
    steps = max(0, math.ceil((24 if x.dtype == np.float64 else 10) - order))
    top = order + steps

    def debye(nu: float) -> Array:
        radius = jnp.sqrt(nu**2 + x**2)
        series = jnp.polyval(jnp.asarray(_debye_series(nu), x.dtype), nu / radius)
        leading = nu**2 / (radius + x) - nu * jnp.log(nu + radius)
        return leading - jnp.log(math.tau * radius) / 2 + jnp.log(series)

    value = debye(top)
    if steps:
        ratio = jnp.exp(debye(top + 1) - value)
        for k in range(steps):
            ratio = 1 / (2 * (top - k) + x * (x * ratio))
            value -= jnp.log(ratio)
    return value
