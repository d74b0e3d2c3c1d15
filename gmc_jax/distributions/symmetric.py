"""Draws with gradients, for laws that depend only on the angle θ from an axis.

The density of θ is ∝ exp(−κ depth) sinⁿ⁻² θ on [0, mπ/2], with depth = m sin²(θ/m). So m is 2 for
von Mises-Fisher, and 1 for Watson.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gmc_jax.common.linalg import inner

_NODES = 64


def point_at(rng_key: Array, axis: Array, cosine: Array, sine: Array) -> Array:
    """At that angle from `axis`, on a uniform side. A reflection keeps the derivative bounded."""
    is_across = np.arange(len(axis)) > 0
    noise = jax.random.normal(rng_key, axis.shape, axis.dtype) * is_across
    noise = jnp.where(noise.any(), noise, is_across)
    side = noise * jax.lax.rsqrt(inner(noise, noise))
    mirror = axis + jnp.where(axis[0] < 0, -1, 1) * jnp.eye(1, len(axis), dtype=axis.dtype)[0]
    return cosine * axis + sine * (side - mirror * inner(axis, side) / jnp.abs(mirror[0]))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1, 2))
def follow_concentration(
    n: int, m: int, log_constant: Callable[[int, Array], Array], angle: Array, concentration: Array
) -> Array:
    """`log_constant(n, κ)` is that of exp(−κ depth)."""
    return angle


@follow_concentration.defjvp
def _follow_jvp(n: int, m: int, log_constant: Any, primals: Any, tangents: Any) -> Any:
    """Hold the angle's quantile fixed: dθ/dκ = −(∂F/∂κ) / F′, by quadrature over one tail."""
    angle, concentration = primals
    mean_depth = -jax.grad(log_constant, argnums=1)(n, concentration)
    is_inner = m * jnp.sin(angle / m) ** 2 < mean_depth
    # The nodes crowd towards the angle, on the scale of the narrowest that the law can be.
    width = jax.lax.rsqrt(jnp.abs(concentration) + n)
    reach = jnp.arcsinh(jnp.where(is_inner, angle, jnp.maximum(m * math.pi / 2 - angle, 0)) / width)
    nodes, weights = (jnp.asarray(x, angle.dtype) for x in np.polynomial.legendre.leggauss(_NODES))
    u, width = reach * (nodes + 1) / 2, jnp.where(is_inner, -width, width)
    shifts = width * jnp.sinh(u)
    rise = -m * concentration * jnp.sin((2 * angle + shifts) / m) * jnp.sin(shifts / m)
    if n > 2:
        sine = jnp.maximum(jnp.abs(jnp.sin(angle)), jnp.finfo(angle.dtype).eps)
        rise += (n - 2) * jnp.log(jnp.abs(jnp.sin(angle + shifts)) / sine)
    score = mean_depth - m * jnp.sin((angle + shifts) / m) ** 2
    slope = reach * width / 2 * inner(weights * jnp.cosh(u), score * jnp.exp(rise))
    return angle, slope * tangents[1]
