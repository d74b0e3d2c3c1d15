"""Rigid registration of two point clouds."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from gmc_jax.common.anywhere import namespace
from gmc_jax.common.trees import is_traced
from gmc_jax.common.xla import full_precision
from gmc_jax.manifolds.rotations import SpecialOrthogonal
from gmc_jax.models.base import Model, read_padded, read_positive, read_table


@full_precision()
def rigid_registration(
    source: Any,
    target: Any,
    *,
    noise_scale: float = 1.0,
    outlier_share: float = 0.4,
    mask: Any = None,
) -> Model:
    """Each target point is normal about a rotated source point, or else an outlier.

    Outliers are uniform in the target's bounding box. The parameter `rotation` is uniform and
    turns about the origin, so centre both clouds. There are many modes: use `tempering=True`.

    Args:
        source: A point in each row.
        target: A point in each row, in any order.
        noise_scale: The standard deviation of each coordinate.
        outlier_share: The prior chance that a target point is an outlier.
        mask: A flag for each row of the target. A False one is padding, which may hold anything.

    >>> points = jax.random.normal(jax.random.key(0), (20, 3))
    >>> gmc.models.rigid_registration(points, points).manifold
    {'rotation': SpecialOrthogonal(n=3)}
    """
    target, weights = read_padded("target", target, mask)
    source, target = read_table("source", source), read_table("target", target)
    size = source.shape[1]
    if target.shape[1] != size:
        raise ValueError(f"source has {size} columns, but target has {target.shape[1]}.")
    if not is_traced(outlier_share) and not 0 < outlier_share < 1:
        raise ValueError(f"outlier_share must be between 0 and 1, but it is {outlier_share}.")
    scale = read_positive("noise_scale", noise_scale)
    xp = namespace(target, scale, outlier_share)
    sides = xp.ptp(target, axis=0)
    if not is_traced(sides) and not sides.all():
        raise ValueError("target is flat along an axis, so its bounding box has no volume.")
    # As odds against an outlier, which have no units.
    odds = (1 / outlier_share - 1) / len(source) * (sides / scale / math.sqrt(math.tau)).prod()
    constant = weights.sum() * (xp.log(outlier_share) - xp.log(sides).sum())
    arrays = (source.T / scale, target.T / scale, odds * weights[:, 0], constant)
    return Model(_logdensity, {"rotation": SpecialOrthogonal(size)}, arrays)


def _logdensity(position: Any, source: Array, target: Array, odds: Array, constant: Array) -> Array:
    moved = jnp.matmul(position["rotation"], source, precision="highest")
    return jnp.log1p(odds * _overlaps(moved, jnp.asarray(target))).sum() + constant


def _overlaps(moved: Array, target: Array) -> Array:
    """Differences come first: expanded squares would cancel when the noise is small."""
    squares = sum((x[:, None] - y[None]) ** 2 for x, y in zip(target, moved, strict=True))
    return jnp.exp(-squares / 2).sum(1)
