"""What an expert with a Euclidean sampler does instead: flatten every parameter.

A frame is Z (ZᵀZ)^(−1/2) for a standard normal Z (Jauch, Hoff and Dunson), and a bounded number has
the usual map. A rotation is the Cayley transform of a Gibbs vector, times its start. A planar pose
is its place and its angle from the start. The parameters form one vector, which is what the
peers run fastest on.
"""

import math

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

import gmc_jax as gmc
from gmc_jax.common.linalg import inverse_sqrt
from gmc_jax.manifolds.power import map_leading, unwrap


def constrain(space, z, anchor=None):
    """The point, and the term that z adds to the log density."""
    if isinstance(space, gmc.Sphere):
        return z / jnp.sqrt(z @ z), -z @ z / 2
    if isinstance(space, gmc.SpecialOrthogonal):
        skew = jnp.cross(jnp.eye(3), z)
        return anchor + 2 * (skew + skew @ skew) @ anchor / (1 + z @ z), -2 * jnp.log1p(z @ z)
    if isinstance(space, gmc.Stiefel):
        return z @ inverse_sqrt(z.T @ z), -jnp.sum(z**2) / 2
    if isinstance(space, gmc.RigidMotion):
        cosine, sine = jnp.cos(z[2]), jnp.sin(z[2])
        return anchor @ jnp.array([[cosine, -sine, z[0]], [sine, cosine, z[1]], [0, 0, 1]]), 0 * z[
            2
        ]
    return space._constrain(z)


def _unconstrain(space, x, anchor):
    if isinstance(space, gmc.SpecialOrthogonal):
        turn = x @ anchor.T
        return (turn - turn.T)[(2, 0, 1), (1, 2, 0)] / (1 + jnp.trace(turn))
    if isinstance(space, gmc.Sphere | gmc.Stiefel):
        return math.sqrt(space.n) * x
    if isinstance(space, gmc.RigidMotion):
        step = jnp.linalg.solve(anchor, x)
        return jnp.append(step[:2, 2], jnp.arctan2(step[1, 0], step[0, 0]))
    return space._unconstrain(x)


class Expansion:
    def __init__(self, case):
        self.model = case.model
        self.spaces, self.structure = jax.tree.flatten(case.model.manifold)
        blanks = [jnp.zeros(space.shape) for space in self.spaces]
        self.anchors = blanks if case.start is None else jax.tree.leaves(case.start)
        shapes = jax.eval_shape(lambda: self._each(_unconstrain, blanks))
        zeros, self.unravel = ravel_pytree([jnp.zeros(x.shape) for x in shapes])
        self.size = len(zeros)

    def _each(self, function, arrays):
        def one(space, array, anchor):
            base, counts = unwrap(space)
            return map_leading(lambda *given: function(base, *given), len(counts))(array, anchor)

        return list(map(one, self.spaces, arrays, self.anchors))

    def _parts(self, vector):
        points, terms = zip(*self._each(constrain, self.unravel(vector)), strict=True)
        return self.structure.unflatten(points), sum(term.sum() for term in terms)

    def logdensity(self, vector):
        position, term = self._parts(vector)
        return self.model.logdensity_fn(position, *self.model.args) + term

    def positions(self, vectors):
        return jax.jit(jax.vmap(jax.vmap(lambda vector: self._parts(vector)[0])))(vectors)

    def vectors(self, positions):
        def vector(position):
            return ravel_pytree(self._each(_unconstrain, jax.tree.leaves(position)))[0]

        return jax.jit(jax.vmap(vector))(positions)
