"""The uniform distribution."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from gmc_jax.common.checks import check_key, check_shape, float_dtype
from gmc_jax.common.trees import Tree
from gmc_jax.distributions.base import Sampleable
from gmc_jax.manifolds.base import Manifold
from gmc_jax.manifolds.product import Product


class Uniform(Sampleable):
    """The base measure of a manifold of finite volume, normalised.

    Args:
        manifold: A manifold; or a `Product` or pytree of them, whose points are pytrees.

    >>> gmc.distributions.Uniform(gmc.Stiefel(5, 2)).sample(jax.random.key(0), 10).shape
    (10, 5, 2)
    """

    is_normalized = True

    def __init__(self, manifold: Tree) -> None:
        self.manifold = manifold if isinstance(manifold, Manifold | Product) else Product(manifold)
        for factor in jax.tree.leaves(self._factors):
            if factor.log_volume is None:
                raise ValueError(f"Uniform needs a known, finite volume, which {factor!r} lacks.")

    @property
    def _factors(self) -> Tree:
        return self.manifold.manifold if isinstance(self.manifold, Product) else self.manifold

    @property
    def event_shape(self) -> Tree:
        return jax.tree.map(lambda factor: tuple(factor.shape), self._factors)

    def log_prob(self, x: Any) -> Array:
        if isinstance(self.manifold, Product):
            terms = jax.tree.map(lambda factor, x: Uniform(factor).log_prob(x), self._factors, x)
            return jnp.asarray(sum(jax.tree.leaves(terms)))
        x = self._read_points(x)
        return jnp.full(
            x.shape[: x.ndim - len(self.event_shape)], -self.manifold.log_volume, x.real.dtype
        )

    def sample(self, rng_key: Array, sample_shape: Any = ()) -> Tree:
        shape = check_shape("sample_shape", sample_shape)
        keys = jax.random.split(check_key(rng_key), math.prod(shape))
        draws = jax.vmap(lambda key: self.manifold.uniform(key, float_dtype()))(keys)
        return jax.tree.map(lambda x: x.reshape(shape + x.shape[1:]), draws)
