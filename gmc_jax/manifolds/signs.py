"""The changes of sign that map a manifold onto itself."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from gmc_jax.common.anywhere import namespace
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


def sign_shape(manifold: Manifold) -> tuple[int, ...]:
    """In which its signs broadcast against a point."""
    base, counts = unwrap(manifold)
    return (*counts, 1, *base.shape[1:])


def signs_towards(manifold: Manifold, reference: Any, points: Any) -> Any:
    """Those that turn each of a stack of points towards the reference, in NumPy or JAX."""
    base, xp = unwrap(manifold)[0], namespace(reference, points)
    overlaps = (reference * points).sum(-len(base.shape))
    signs = xp.where(overlaps < 0, -1, 1).astype(points.dtype)
    if isinstance(base, SpecialOrthogonal):
        is_weakest = np.arange(base.n) == xp.abs(overlaps).argmin(-1)[..., None]
        signs = xp.where(is_weakest, signs * signs.prod(-1, keepdims=True), signs)
    return signs


def flip_signs(manifold: Manifold, point: Array, index: Array) -> tuple[Array, Array]:
    """The point with one vector or column negated, and the signs that were applied."""
    base = unwrap(manifold)[0]
    slots = jnp.arange(num_signs(manifold))
    flipped = slots == index
    if isinstance(base, SpecialOrthogonal):
        # Negating the next column too keeps the determinant.
        flipped |= slots == index - index % base.n + (index + 1) % base.n
    signs = jnp.where(flipped, -1, 1).astype(point.dtype)
    return point * signs.reshape(sign_shape(manifold)), signs


def follows_signs(leader: Manifold, follower: Manifold) -> bool:
    """Whether the leader's signs, applied along the follower's last axis, keep it in place."""
    count = num_signs(leader)
    can_flip = isinstance(unwrap(follower)[0], Euclidean | Sphere | Stiefel)
    return can_flip and (count == 1 or follower.shape[-1:] == (count,))
