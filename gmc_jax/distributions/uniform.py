"""The uniform distribution."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from gmc_jax._checks import float_dtype
from gmc_jax.distributions.base import Sampleable
from gmc_jax.manifolds.base import Manifold, check_manifold_leaf


class Uniform(Sampleable):
    """The base measure of a manifold of finite volume, normalised."""

    is_normalized = True

    def __init__(self, manifold: Manifold) -> None:
        check_manifold_leaf("Uniform", manifold)
        if manifold.log_volume is None:
            raise ValueError(f"Uniform needs a known, finite volume, which {manifold!r} lacks.")
        self.manifold = manifold

    def _log_prob(self, x: Array, *parameters: Any) -> Array:
        return -jnp.asarray(self.manifold.log_volume, x.dtype)

    def _draw(self, rng_key: Array, *parameters: Any) -> Array:
        return self.manifold.uniform(rng_key, float_dtype())
