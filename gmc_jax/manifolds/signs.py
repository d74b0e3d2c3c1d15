"""The changes of sign that map a manifold onto itself."""

import math

import jax.numpy as jnp
from jax import Array

from gmc_jax.manifolds.base import Manifold
from gmc_jax.manifolds.ordinary import Euclidean
from gmc_jax.manifolds.power import unwrap
from gmc_jax.manifolds.rotations import SpecialOrthogonal
from gmc_jax.manifolds.sphere import Sphere
from gmc_jax.manifolds.stiefel import Stiefel


def num_signs(manifold: Manifold) -> int:
    """How many unit vectors or columns a point has that can change sign."""
    base, counts = unwrap(manifold)
    if isinstance(base, Stiefel | SpecialOrthogonal):
        return math.prod(counts) * base.shape[1]
    return math.prod(counts) if isinstance(base, Sphere) else 0


def flip_signs(manifold: Manifold, point: Array, index: Array) -> tuple[Array, Array]:
    """The point with one vector or column negated, and the signs that were applied."""
    base, counts = unwrap(manifold)
    slots = jnp.arange(num_signs(manifold))
    flipped = slots == index
    if isinstance(base, SpecialOrthogonal):
        # Negating the next column too keeps the determinant.
        flipped |= slots == index - index % base.n + (index + 1) % base.n
    signs = jnp.where(flipped, -1, 1).astype(point.dtype)
    return point * signs.reshape(*counts, *[1] * (len(base.shape) - 1), -1), signs


def follows_signs(leader: Manifold, follower: Manifold) -> bool:
    """Whether the leader's signs, applied along the follower's last axis, keep it in place."""
    count = num_signs(leader)
    can_flip = isinstance(unwrap(follower)[0], Euclidean | Sphere | Stiefel)
    return can_flip and (count == 1 or follower.shape[-1:] == (count,))
