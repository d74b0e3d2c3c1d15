"""What a user of a Euclidean sampler does instead: the polar expansion.

A frame is Z (ZᵀZ)^(−1/2) for a standard normal Z (Jauch, Hoff and Dunson), and a positive number
is an exponential. The parameters form one vector, which is what the peers run fastest on.
"""

import math

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

import gmc_jax as gmc
from gmc_jax._linalg import inverse_sqrt


def _constrain(space, z):
    if isinstance(space, gmc.Sphere):
        return z / jnp.sqrt(z @ z), -z @ z / 2
    if isinstance(space, gmc.Stiefel):
        return z @ inverse_sqrt(z.T @ z), -jnp.sum(z**2) / 2
    return (jnp.exp(z), z.sum()) if isinstance(space, gmc.Positive) else (z, 0.0)


def _unconstrain(space, x):
    if isinstance(space, gmc.Sphere | gmc.Stiefel):
        return math.sqrt(space.n) * x
    return jnp.log(x) if isinstance(space, gmc.Positive) else x


class Expansion:
    def __init__(self, model):
        self.model = model
        self.spaces, self.structure = jax.tree.flatten(model.manifold)
        self.unravel = ravel_pytree([jnp.zeros(space.shape) for space in self.spaces])[1]

    def _parts(self, vector):
        pairs = map(_constrain, self.spaces, self.unravel(vector))
        points, terms = zip(*pairs, strict=True)
        return self.structure.unflatten(points), sum(terms)

    def logdensity(self, vector):
        position, term = self._parts(vector)
        return self.model.logdensity_fn(position, *self.model.args) + term

    def positions(self, vectors):
        return jax.jit(jax.vmap(jax.vmap(lambda vector: self._parts(vector)[0])))(vectors)

    def vectors(self, positions):
        def vector(position):
            return ravel_pytree(list(map(_unconstrain, self.spaces, jax.tree.leaves(position))))[0]

        return jax.vmap(vector)(positions)
