"""Distributions on frames and rotations."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gmc_jax.common.checks import check_count, check_flag
from gmc_jax.common.linalg import inner, log_determinant, matmul, polar
from gmc_jax.common.trees import is_traced
from gmc_jax.distributions.base import Distribution, Sampleable, read_parameter, without_gradient
from gmc_jax.distributions.quadratic import draw_bingham, normalized_log_density
from gmc_jax.manifolds.grassmann import Grassmann
from gmc_jax.manifolds.poses import quaternion_matrix
from gmc_jax.manifolds.rotations import SpecialOrthogonal
from gmc_jax.manifolds.stiefel import Stiefel


class MatrixVonMisesFisher(Distribution):
    """∝ exp tr(FᵀX) on frames or rotations. On 3×3 rotations it has a constant and exact draws.

    Args:
        matrix: The n×p matrix F.
        rotation: Be on `SpecialOrthogonal(n)`, and not on `Stiefel(n, p)`.
        normalized: Include the normalising constant, which you need if F is inferred.

    >>> law = gmc.distributions.MatrixVonMisesFisher(jnp.eye(3), rotation=True, normalized=True)
    >>> law.sample(jax.random.key(0), 10).shape
    (10, 3, 3)
    """

    is_normalized = False
    _parameters = {"matrix": 2}  # noqa: RUF012

    def __init__(self, matrix: Any, *, rotation: bool = False, normalized: bool = False) -> None:
        self.matrix = read_parameter("matrix", matrix, 2)
        n, p = self.matrix.shape[-2:]
        if rotation and n != p:
            raise ValueError(f"For rotations matrix must be square, but it is {n} by {p}.")
        self.manifold = SpecialOrthogonal(n) if rotation else Stiefel(n, p)
        self.is_normalized = bool(normalized)
        if normalized and not self._has_quaternions:
            raise ValueError(
                "normalized=True needs a 3 by 3 matrix and rotation=True, but this law is on "
                f"{self.manifold!r}."
            )

    @property
    def _has_quaternions(self) -> bool:
        return self.manifold == SpecialOrthogonal(3)

    _has_constant = _has_quaternions

    @property
    def sample(self) -> Any:
        if not self._has_quaternions:
            raise AttributeError(
                f"MatrixVonMisesFisher has no exact draw on {self.manifold!r}. Use gmc_jax.sample."
            )
        return self._sample

    def _log_prob(self, x: Array, *parameters: Any) -> Array:
        if not self.is_normalized:
            return inner(parameters[0], x)
        projector = (_quaternion_form(x) + jnp.eye(4, dtype=x.dtype)) / 4  # qqᵀ
        log_stretch = self.manifold.log_volume - math.log(2 * math.pi**2)
        return normalized_log_density(projector, _quaternion_form(parameters[0])) - log_stretch

    def _draw(self, rng_key: Array, *parameters: Any) -> Array:
        matrix = without_gradient("MatrixVonMisesFisher", "the matrix", parameters[0])
        return quaternion_matrix(draw_bingham(rng_key, _quaternion_form(matrix)), scalar_first=True)


def _quaternion_form(matrix: Array) -> Array:
    """The K for which tr(FᵀR) = qᵀKq, where q is the quaternion of R with its scalar first."""
    trace, skew = jnp.trace(matrix), matrix - matrix.T
    spin = jnp.stack([skew[2, 1], skew[0, 2], skew[1, 0]])
    rest = matrix + matrix.T - trace * jnp.eye(3, dtype=matrix.dtype)
    return jnp.block([[trace[None, None], spin[None]], [spin[:, None], rest]])


class MatrixBingham(Distribution):
    """∝ exp Σⱼ bⱼ xⱼᵀAxⱼ on frames. It is not normalised, and has no exact draw.

    Args:
        matrix: The symmetric n×n matrix A.
        weights: b, with an entry for each column xⱼ.

    >>> float(gmc.distributions.MatrixBingham(jnp.eye(3), [2, 1]).log_prob(jnp.eye(3, 2)))
    3.0
    """

    is_normalized = False
    _parameters = {"matrix": 2, "weights": 1}  # noqa: RUF012

    def __init__(self, matrix: Any, weights: Any) -> None:
        self.matrix = read_parameter("matrix", matrix, 2, symmetric=True)
        self.weights = read_parameter("weights", weights, 1)
        self.manifold = Stiefel(self.matrix.shape[-1], self.weights.shape[-1])

    def _log_prob(self, x: Array, *parameters: Any) -> Array:
        matrix, weights = parameters
        return inner(weights, jnp.sum(x * matmul(matrix, x), axis=0))


class MatrixAngularCentralGaussian(Sampleable):
    """The frame Z (ZᵀZ)^(−½), or its span, where the columns of Z are centred normal vectors.

    It is normalised, and its exact draws have gradients.

    Args:
        covariance: That of each column of Z. Its overall size means nothing.
        columns: How many there are.
        subspace: Be on `Grassmann(n, columns)`, and not on `Stiefel(n, columns)`.

    >>> law = gmc.distributions.MatrixAngularCentralGaussian(jnp.eye(4), 2)
    >>> law.sample(jax.random.key(0)).shape
    (4, 2)
    """

    is_normalized = True
    _parameters = {"covariance": 2}  # noqa: RUF012

    def __init__(self, covariance: Any, columns: int, subspace: bool = False) -> None:
        self.covariance = read_parameter("covariance", covariance, 2, symmetric=True)
        kind = Grassmann if check_flag("subspace", subspace) else Stiefel
        self.manifold = kind(self.covariance.shape[-1], check_count("columns", columns))
        if not is_traced(self.covariance) and np.linalg.eigvalsh(self.covariance).min() <= 0:
            raise ValueError("covariance must be positive definite.")

    def _log_prob(self, x: Array, *parameters: Any) -> Array:
        factor, (n, p) = jnp.linalg.cholesky(parameters[0]), x.shape
        white = jax.scipy.linalg.solve_triangular(factor, x, lower=True)
        log_constant = self.manifold.log_volume + p * jnp.log(jnp.diag(factor)).sum()
        return -n / 2 * log_determinant(matmul(white.T, white)) - log_constant

    def _draw(self, rng_key: Array, *parameters: Any) -> Array:
        factor = jnp.linalg.cholesky(parameters[0])
        return polar(matmul(factor, jax.random.normal(rng_key, self.manifold.shape, factor.dtype)))
