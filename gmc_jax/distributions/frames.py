"""Distributions on frames and rotations. They have no exact draw: `gmc_jax.sample` draws them."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from gmc_jax._linalg import inner, matmul
from gmc_jax.distributions.base import Distribution, read_parameter
from gmc_jax.manifolds.rotations import SpecialOrthogonal
from gmc_jax.manifolds.stiefel import Stiefel


class MatrixVonMisesFisher(Distribution):
    """∝ exp tr(FᵀX) for an n×p `matrix` F, on frames or with `rotation` SO(n). Not normalised."""

    is_normalized = False
    _parameters = {"matrix": 2}  # noqa: RUF012

    def __init__(self, matrix: Any, *, rotation: bool = False) -> None:
        self.matrix = read_parameter("matrix", matrix, 2)
        n, p = self.matrix.shape[-2:]
        if rotation and n != p:
            raise ValueError(f"For rotations matrix must be square, but it is {n} by {p}.")
        self.manifold = SpecialOrthogonal(n) if rotation else Stiefel(n, p)

    def _log_prob(self, x: Array, *parameters: Any) -> Array:
        return inner(parameters[0], x)


class MatrixBingham(Distribution):
    """∝ exp Σⱼ bⱼ xⱼᵀAxⱼ on frames, for a symmetric `matrix` A and `weights` b. Not normalised."""

    is_normalized = False
    _parameters = {"matrix": 2, "weights": 1}  # noqa: RUF012

    def __init__(self, matrix: Any, weights: Any) -> None:
        self.matrix = read_parameter("matrix", matrix, 2, symmetric=True)
        self.weights = read_parameter("weights", weights, 1)
        self.manifold = Stiefel(self.matrix.shape[-1], self.weights.shape[-1])

    def _log_prob(self, x: Array, *parameters: Any) -> Array:
        matrix, weights = parameters
        return inner(weights, jnp.sum(x * matmul(matrix, x), axis=0))
