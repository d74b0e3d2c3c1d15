"""Distributions on the sphere that treat x and −x alike."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gmc_jax._linalg import inner, matmul
from gmc_jax._trees import is_traced
from gmc_jax.distributions.base import Sampleable, read_parameter, until_accepted
from gmc_jax.manifolds.sphere import Sphere, log_sphere_area


class Bingham(Sampleable):
    """∝ exp(xᵀAx), for a symmetric `matrix` A. Not normalised. Draws have no gradient in A."""

    is_normalized = False
    _parameters = {"matrix": 2}  # noqa: RUF012

    def __init__(self, matrix: Any) -> None:
        self.matrix = read_parameter("matrix", matrix, 2, symmetric=True)
        self.manifold = Sphere(self.matrix.shape[-1])

    def _log_prob(self, x: Array, *parameters: Any) -> Array:
        return inner(x, matmul(parameters[0], x))

    def _draw(self, rng_key: Array, *parameters: Any) -> Array:
        """Rejection from an angular central Gaussian, after Kent, Ganeiber and Mardia."""
        values, vectors = jnp.linalg.eigh(_without_gradient(parameters[0]))
        penalties, n = values[-1] - values, len(values)

        # Any b in (0, n] is exact; the root of Σ 1/(b + 2λ) = 1 accepts most often.
        def newton(_: int, b: Array) -> Array:
            terms = 1 / (b + 2 * penalties)
            return b + (terms.sum() - 1) / inner(terms, terms)

        b = jnp.minimum(jax.lax.fori_loop(0, 30, newton, jnp.ones((), values.dtype)), n)

        def propose(key: Array) -> tuple[Array, Array]:
            noise = jax.random.normal(key, (n,), values.dtype)
            x = self.manifold.nearest(noise * jax.lax.rsqrt(1 + 2 * penalties / b))
            penalty = inner(penalties, x**2)
            return x, (n - b) / 2 - penalty + n / 2 * jnp.log((b + 2 * penalty) / n)

        return matmul(vectors, until_accepted(rng_key, propose))


@jax.custom_jvp
def _without_gradient(matrix: Array) -> Array:
    return matrix


@_without_gradient.defjvp
def _refuse_gradient(primals: Any, tangents: Any) -> Any:
    raise TypeError(
        "Bingham draws have no gradient in the matrix: differentiating a rejection sampler would "
        "be biased. Differentiate log_prob, or wrap the matrix in jax.lax.stop_gradient."
    )


class AngularCentralGaussian(Sampleable):
    """The direction of a centred normal vector with this `covariance`. Normalised."""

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
