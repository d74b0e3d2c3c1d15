"""Distributions on the sphere with a mean direction and contours that are not round."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from gmc_jax.common.linalg import inner, matmul, reorthonormalize
from gmc_jax.common.trees import is_traced
from gmc_jax.distributions.base import (
    Sampleable,
    read_not_negative,
    read_parameter,
    without_gradient,
)
from gmc_jax.distributions.contour import contour
from gmc_jax.distributions.quadratic import draw_pulled, eigenbasis, normalized_log_density
from gmc_jax.manifolds.points import NEAR
from gmc_jax.manifolds.sphere import Sphere


class FisherBingham(Sampleable):
    """∝ exp(b·x + xᵀAx) on the sphere. It is normalised. Draws are exact, and have no gradient.

    Args:
        vector: b.
        matrix: The symmetric A.

    >>> law = gmc.distributions.FisherBingham([0, 0, 5], jnp.diag(jnp.array([2, -2, 0])))
    >>> law.sample(jax.random.key(0), 10).shape
    (10, 3)
    """

    is_normalized = True
    _parameters = {"vector": 1, "matrix": 2}  # noqa: RUF012

    def __init__(self, vector: Any, matrix: Any) -> None:
        self.vector = read_parameter("vector", vector, 1)
        self.matrix = read_parameter("matrix", matrix, 2, symmetric=True)
        n, size = self.vector.shape[-1], self.matrix.shape[-1]
        if n != size:
            raise ValueError(f"vector has length {n}, but matrix is {size} by {size}.")
        self.manifold = Sphere(n)
        _ = self.batch_shape

    def _log_prob(self, x: Array, *parameters: Any) -> Array:
        vector, matrix = parameters
        return normalized_log_density(x[None], matrix, vector)

    def _draw(self, rng_key: Array, *parameters: Any) -> Array:
        vector, matrix = without_gradient("FisherBingham", "the vector and matrix", parameters)
        penalties, axes = eigenbasis(matrix)
        return matmul(axes, draw_pulled(rng_key, penalties, matmul(vector, axes)))


class Kent(Sampleable):
    """∝ exp(κ γ₁·x + β ((γ₂·x)² − (γ₃·x)²)) on `Sphere(3)`. It is normalised.

    Draws are exact, and have a gradient in the frame alone.

    Args:
        frame: The 3×3 orthogonal matrix whose columns γ are the mean, the major axis and the minor.
        concentration: κ, which is not negative.
        ovalness: β. Above κ/2 there are two modes.

    >>> gmc.distributions.Kent(jnp.eye(3), 50.0, 20.0).sample(jax.random.key(0), 10).shape
    (10, 3)
    """

    is_normalized = True
    _parameters = {"frame": 2, "concentration": 0, "ovalness": 0}  # noqa: RUF012

    def __init__(self, frame: Any, concentration: Any, ovalness: Any) -> None:
        frame = read_parameter("frame", frame, 2)
        if frame.shape[-2:] != (3, 3):
            raise ValueError(f"frame must be 3 by 3, but its shape is {frame.shape}.")
        if not is_traced(frame):
            columns = np.asarray(frame)
            if np.abs(columns.mT @ columns - np.eye(3)).max() > 2 * NEAR:
                raise ValueError("frame must have orthonormal columns.")
        mend = jnp.vectorize(reorthonormalize, signature="(n,n)->(n,n)")
        self.frame, self.manifold = mend(mend(mend(frame))), Sphere(3)
        self.concentration = read_not_negative("concentration", concentration)
        self.ovalness = read_parameter("ovalness", ovalness, 0)
        _ = self.batch_shape

    def _log_prob(self, x: Array, *parameters: Any) -> Array:
        frame, concentration, ovalness = parameters
        penalties, pulls = _in_frame(concentration, ovalness)
        path, offset = contour(penalties, pulls), x - frame[:, 0]
        # Both the exponent and the constant are less κ, which would cancel.
        log_constant = (path.gaps[0] - concentration / 2) ** 2 / path.gaps[0] + path.log_rest
        value = -concentration * inner(offset, offset) / 2 - inner(penalties, matmul(x, frame) ** 2)
        return jnp.where(concentration < 0, jnp.nan, value - log_constant)

    def _draw(self, rng_key: Array, *parameters: Any) -> Array:
        shape = without_gradient("Kent", "the concentration and ovalness", parameters[1:])
        return matmul(parameters[0], draw_pulled(rng_key, *_in_frame(*shape)))


def _in_frame(concentration: Array, ovalness: Array) -> tuple[Array, Array]:
    zero = jnp.zeros_like(ovalness)
    return jnp.stack([zero, -ovalness, ovalness]), jnp.stack([concentration, zero, zero])
