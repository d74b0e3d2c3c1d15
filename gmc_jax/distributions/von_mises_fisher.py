"""The von Mises-Fisher distribution."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gmc_jax._linalg import inner
from gmc_jax._trees import is_traced
from gmc_jax.distributions.base import Sampleable, read_parameter, until_accepted
from gmc_jax.distributions.bessel import log_scaled_bessel
from gmc_jax.manifolds.sphere import Sphere


class VonMisesFisher(Sampleable):
    """∝ exp(κ μ·x) on the sphere. Normalised, so μ and κ can be parameters; draws have gradients.

    >>> round(float(VonMisesFisher([0, 0, 1], 0).log_prob([1, 0, 0])), 3)  # −log 4π
    -2.531
    """

    is_normalized = True
    _parameters = {"mean_direction": 1, "concentration": 0}  # noqa: RUF012

    def __init__(self, mean_direction: Any, concentration: Any) -> None:
        mean = read_parameter("mean_direction", mean_direction, 1)
        self.concentration = read_parameter("concentration", concentration, 0)
        self.manifold = Sphere(mean.shape[-1])
        if not is_traced(mean) and np.abs(np.linalg.norm(mean, axis=-1) - 1).max() > 0.02:
            raise ValueError("mean_direction must have length 1. Divide it by its norm.")
        if not is_traced(self.concentration) and np.min(np.asarray(self.concentration)) < 0:
            raise ValueError(f"concentration must not be negative, but it is {concentration}.")
        self.mean_direction = mean / jnp.linalg.norm(mean, axis=-1, keepdims=True)
        _ = self.batch_shape

    def _log_prob(self, x: Array, *parameters: Any) -> Array:
        mean, concentration = parameters
        n, concentration = len(x), concentration.astype(jnp.result_type(x, concentration))
        log_constant = n / 2 * math.log(math.tau) + log_scaled_bessel(n / 2 - 1, concentration)
        # On the sphere μ·x − 1 = −|x − μ|²/2, and this form keeps its digits near the mode.
        value = -concentration * inner(x - mean, x - mean) / 2 - log_constant
        return jnp.where(concentration < 0, jnp.nan, value)

    def _draw(self, rng_key: Array, *parameters: Any) -> Array:
        mean, concentration = parameters
        depth_key, side_key = jax.random.split(rng_key)
        concentration = concentration.astype(mean.dtype)
        angle = _draw_angle(depth_key, len(mean), jax.lax.stop_gradient(concentration))
        angle = _follow_concentration(len(mean), angle, concentration)
        noise = jax.random.normal(side_key, mean.shape, mean.dtype)
        side = self.manifold.project(mean, self.manifold.project(mean, noise))
        return jnp.cos(angle) * mean + jnp.sin(angle) * self.manifold.nearest(side)


def _draw_angle(rng_key: Array, n: int, concentration: Array) -> Array:
    """Wood's rejection sampler, written in 1 − cos θ so that a large κ loses nothing."""
    b = (n - 1) / (2 * concentration + jnp.hypot(2 * concentration, n - 1))
    pivot = 2 * b / (1 + b)

    def propose(key: Array) -> tuple[Array, Array]:
        near, far = jax.random.gamma(key, (n - 1) / 2, (2,), concentration.dtype)
        depth = 2 * b * near / (far + b * near)
        excess = (depth - pivot) * (1 - pivot) / (pivot * (2 - pivot))
        log_chance = concentration * (pivot - depth) + (n - 1) * jnp.log1p(excess)
        return 2 * jnp.arctan2(jnp.sqrt(b * near), jnp.sqrt(far)), log_chance

    return until_accepted(rng_key, propose)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _follow_concentration(n: int, angle: Array, concentration: Array) -> Array:
    return angle


@_follow_concentration.defjvp
def _follow_concentration_jvp(n: int, primals: Any, tangents: Any) -> tuple[Array, Array]:
    """Hold the angle's quantile fixed: dθ/dκ = −(∂F/∂κ) / F′, by quadrature over one tail."""
    angle, concentration = primals
    mean_depth = -jax.grad(log_scaled_bessel, argnums=1)(n / 2 - 1, concentration)
    reach = 12 * jax.lax.rsqrt(concentration + (n - 1) / 2)
    is_inner = 2 * jnp.sin(angle / 2) ** 2 < mean_depth
    end = jnp.clip(angle + jnp.where(is_inner, -reach, reach), 0, math.pi)
    nodes, weights = (jnp.asarray(x, angle.dtype) for x in np.polynomial.legendre.leggauss(64))
    angles = angle + (end - angle) * (nodes + 1) / 2
    rise = -2 * concentration * jnp.sin((angles + angle) / 2) * jnp.sin((angles - angle) / 2)
    relative_density = jnp.exp(rise + (n - 2) * jnp.log(jnp.sin(angles) / jnp.sin(angle)))
    score = mean_depth - 2 * jnp.sin(angles / 2) ** 2
    return angle, (end - angle) / 2 * inner(weights, score * relative_density) * tangents[1]
