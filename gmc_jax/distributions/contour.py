"""The integral of exp(−Σ dᵢxᵢ² + Σ bᵢxᵢ) over the sphere, and its moments.

It is the inverse Laplace transform of a normal integral, 2π^(n/2) ∫ exp K(s) ds / 2πi, with
K(s) = s + Σ [bᵢ² / 4(s + dᵢ) − log(s + dᵢ) / 2]. The trapezoid rule runs along a hyperbola through
the saddle point of K. Any such contour gives the same value, so its place needs no gradient.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gmc_jax.common.linalg import inner, matmul

# These reach the rounding of float64 at every concentration and dimension that is tested.
_NODES, _REACH, _BISECTIONS = 64, 5.5, 28


class Contour(NamedTuple):
    saddle: Array
    gaps: Array  # saddle + d
    log_rest: Array  # the log integral, less saddle + Σ b² / 4 gaps
    weights: Array  # of the nodes; their imaginary parts add up to 1
    steps: Array  # from the saddle to each node


def _saddle(penalties: Array, squares: Array, counts: Any) -> Array:
    def halve(_: int, ends: Any) -> Any:
        middle = jnp.sqrt(ends[0]) * jnp.sqrt(ends[1])
        inverse = 1 / (middle + penalties)
        is_low = inner(inverse, counts / 2 + squares * inverse / 4) > 1
        return jnp.where(is_low, middle, ends[0]), jnp.where(is_low, ends[1], middle)

    high = (counts.sum() + jnp.sqrt(squares.sum())) / 2
    return jax.lax.fori_loop(0, _BISECTIONS, halve, (jnp.full_like(high, 0.5), high))[1]


def contour(penalties: Array, pulls: Array | None = None, counts: Any = 1) -> Contour:
    """`penalties` are the d, each repeated `counts` times, and `pulls` the b."""
    dtype, fixed = penalties.dtype, jax.lax.stop_gradient
    counts = np.broadcast_to(counts, penalties.shape).astype(dtype)
    squares = jnp.zeros_like(penalties) if pulls is None else pulls**2
    least = fixed(penalties.min())
    height = _saddle(fixed(penalties) - least, fixed(squares), counts)
    gaps = height + (penalties - least)
    width = fixed(jax.lax.rsqrt(inner((counts + squares / gaps) / gaps, 1 / gaps) / 2))

    u = (np.arange(_NODES) + 0.5) * _REACH / _NODES
    complex_type = np.result_type(dtype, np.complex64)
    steps = width * (1j * np.sinh(u) - (np.cosh(u) - 1) / 2).astype(complex_type)
    speeds = (1j * np.cosh(u) - np.sinh(u) / 2).astype(complex_type)
    # K(s) − K(saddle), with the linear terms taken out, since they cancel.
    ratios, shares = steps[:, None] * (1 / gaps)[None], squares / gaps / 4
    bends = (counts / 2)[None] * (ratios - jnp.log1p(ratios))
    if pulls is not None:
        bends += shares[None] * ratios * ratios / (1 + ratios)
    slope = 1 - inner(counts / 2 + shares, 1 / gaps)
    terms = jnp.exp(slope * steps + bends.sum(1)) * speeds
    total = terms.imag.sum()
    log_rest = jnp.log(2 * _REACH / _NODES / math.pi * width * total)
    log_rest -= inner(counts, jnp.log(gaps / math.pi)) / 2
    return Contour(height - least, gaps, log_rest, terms / total, steps)


def log_integral(penalties: Array, counts: Any = 1) -> Array:
    """Without pulls."""
    path = contour(penalties, None, counts)
    return path.saddle + path.log_rest


def moments(penalties: Array, pulls: Array | None) -> tuple[Array, Array]:
    """E x and E xxᵀ. Without pulls, only the diagonal of the second."""
    path = contour(penalties, pulls)
    inverses = 1 / (path.gaps[None] + path.steps[:, None])
    weighted = path.weights[:, None] * inverses
    halves = weighted.imag.sum(0) / 2
    if pulls is None:
        return jnp.zeros_like(halves), halves
    products = matmul(weighted.T, inverses).imag * jnp.outer(pulls, pulls) / 4
    return pulls * halves, jnp.diag(halves) + products
