"""Distributions on the sphere that treat x and −x alike."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gmc_jax.common.linalg import inner, matmul
from gmc_jax.common.trees import is_traced
from gmc_jax.distributions.base import (
    Sampleable,
    read_direction,
    read_parameter,
    without_gradient,
)
from gmc_jax.distributions.contour import log_integral
from gmc_jax.distributions.quadratic import draw_bingham, draw_diagonal, normalized_log_density
from gmc_jax.distributions.symmetric import follow_concentration, point_at
from gmc_jax.manifolds.sphere import Sphere, log_sphere_area


class Bingham(Sampleable):
    """∝ exp(xᵀAx) on the sphere. Draws are exact, and have no gradient in A.

    Args:
        matrix: The symmetric A.
        normalized: Include the normalising constant, which you need if A is inferred.

    >>> law = gmc.distributions.Bingham(jnp.zeros((3, 3)), normalized=True)
    >>> round(float(law.log_prob([1, 0, 0])), 3)  # −log 4π
    -2.531
    """

    is_normalized = False
    _parameters = {"matrix": 2}  # noqa: RUF012
    _has_constant = True

    def __init__(self, matrix: Any, normalized: bool = False) -> None:
        self.matrix = read_parameter("matrix", matrix, 2, symmetric=True)
        self.manifold, self.is_normalized = Sphere(self.matrix.shape[-1]), bool(normalized)

    def _log_prob(self, x: Array, *parameters: Any) -> Array:
        if self.is_normalized:
            return normalized_log_density(x[None], parameters[0])
        return inner(x, matmul(parameters[0], x))

    def _draw(self, rng_key: Array, *parameters: Any) -> Array:
        return draw_bingham(rng_key, without_gradient("Bingham", "the matrix", parameters[0]))


class Watson(Sampleable):
    """∝ exp(κ (μ·x)²) on the sphere. It is normalised, and its exact draws have gradients.

    Args:
        axis: The unit vector μ.
        concentration: κ. If it is positive the mass is at ±μ; if negative, on the girdle between.

    >>> gmc.distributions.Watson([0, 0, 1], -5.0).sample(jax.random.key(0), 10).shape
    (10, 3)
    """

    is_normalized = True
    _parameters = {"axis": 1, "concentration": 0}  # noqa: RUF012

    def __init__(self, axis: Any, concentration: Any) -> None:
        self.axis = read_direction("axis", axis)
        self.concentration = read_parameter("concentration", concentration, 0)
        self.manifold = Sphere(self.axis.shape[-1])
        _ = self.batch_shape

    def _log_prob(self, x: Array, *parameters: Any) -> Array:
        return watson_log_likelihood(x[None], 1, *parameters)

    def _draw(self, rng_key: Array, *parameters: Any) -> Array:
        (axis, concentration), n = parameters, self.manifold.n
        angle_key, side_key = jax.random.split(rng_key)
        x = draw_diagonal(angle_key, jax.lax.stop_gradient(concentration) * (np.arange(n) > 0))
        angle = jnp.arctan2(jnp.linalg.norm(x[1:]), jnp.abs(x[0]))
        angle = follow_concentration(n, 1, _watson_log_constant, angle, concentration)
        cosine = jnp.where(x[0] < 0, -1, 1) * jnp.cos(angle)
        return point_at(side_key, axis, cosine, jnp.sin(angle))


def _watson_log_constant(n: int, concentration: Array) -> Array:
    return log_integral(jnp.stack([0 * concentration, concentration]), (1, n - 1))


def watson_log_likelihood(rows: Array, count: Any, axis: Array, concentration: Array) -> Array:
    """Of `count` unit vectors with the scatter rowsᵀ rows. Only small terms are added up."""
    along = matmul(rows, axis)
    across = rows - along[:, None] * axis[None]
    penalties = jnp.where(concentration < 0, np.array([-1, 0]), np.array([0, 1])) * concentration
    squares = jnp.stack([inner(along, along), inner(across, across)])
    return -inner(penalties, squares) - count * log_integral(penalties, (1, len(axis) - 1))


class AngularCentralGaussian(Sampleable):
    """The direction of a centred normal vector. It is normalised, and its draws have gradients.

    Args:
        covariance: That of the normal vector.

    >>> gmc.distributions.AngularCentralGaussian(jnp.eye(3)).sample(jax.random.key(0)).shape
    (3,)
    """

    is_normalized = True
    _parameters = {"covariance": 2}  # noqa: RUF012

    def __init__(self, covariance: Any) -> None:
        self.covariance = read_parameter("covariance", covariance, 2, symmetric=True)
        self.manifold = Sphere(self.covariance.shape[-1])
        if not is_traced(self.covariance) and np.linalg.eigvalsh(self.covariance).min() <= 0:
            raise ValueError("covariance must be positive definite.")

    def _log_prob(self, x: Array, *parameters: Any) -> Array:
        factor = jnp.linalg.cholesky(parameters[0])
        white = jax.scipy.linalg.solve_triangular(factor, x, lower=True)
        log_constant = log_sphere_area(len(x)) + jnp.log(jnp.diag(factor)).sum()
        return -len(x) / 2 * jnp.log(inner(white, white)) - log_constant

    def _draw(self, rng_key: Array, *parameters: Any) -> Array:
        factor = jnp.linalg.cholesky(parameters[0])
        noise = jax.random.normal(rng_key, (len(factor),), factor.dtype)
        return self.manifold.nearest(matmul(factor, noise))
