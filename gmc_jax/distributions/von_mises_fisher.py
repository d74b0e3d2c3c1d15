"""The von Mises-Fisher distribution."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from gmc_jax.common.linalg import inner
from gmc_jax.distributions.base import (
    Sampleable,
    read_direction,
    read_not_negative,
    until_accepted,
)
from gmc_jax.distributions.bessel import log_scaled_bessel
from gmc_jax.distributions.symmetric import follow_concentration, point_at
from gmc_jax.manifolds.sphere import Sphere


class VonMisesFisher(Sampleable):
    """∝ exp(κ μ·x) on the sphere. It is normalised, and its exact draws have gradients.

    Args:
        mean_direction: The unit vector μ.
        concentration: κ, which is not negative.

    >>> law = gmc.distributions.VonMisesFisher([0, 0, 1], 0)
    >>> round(float(law.log_prob([1, 0, 0])), 3)  # −log 4π
    -2.531
    """

    is_normalized = True
    _parameters = {"mean_direction": 1, "concentration": 0}  # noqa: RUF012

    def __init__(self, mean_direction: Any, concentration: Any) -> None:
        self.mean_direction = read_direction("mean_direction", mean_direction)
        self.concentration = read_not_negative("concentration", concentration)
        self.manifold = Sphere(self.mean_direction.shape[-1])
        _ = self.batch_shape

    def _log_prob(self, x: Array, *parameters: Any) -> Array:
        mean, concentration = parameters
        # On the sphere μ·x − 1 = −|x − μ|²/2, and this form keeps its digits near the mode.
        value = -concentration * inner(x - mean, x - mean) / 2
        return jnp.where(concentration < 0, jnp.nan, value - log_constant(len(x), concentration))

    def _draw(self, rng_key: Array, *parameters: Any) -> Array:
        (mean, concentration), n = parameters, self.manifold.n
        angle_key, side_key = jax.random.split(rng_key)
        angle = _draw_angle(angle_key, n, jax.lax.stop_gradient(concentration))
        angle = follow_concentration(n, 2, log_constant, angle, concentration)
        return point_at(side_key, mean, jnp.cos(angle), jnp.sin(angle))


def log_constant(n: int, concentration: Array) -> Array:
    """Of exp(κ (μ·x − 1))."""
    return n / 2 * math.log(math.tau) + log_scaled_bessel(n / 2 - 1, concentration)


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
