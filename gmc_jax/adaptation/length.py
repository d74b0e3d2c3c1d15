"""The trajectory length, aimed at the slowest direction of the target.

In whitened units a normal direction with standard deviation σ has period 2πσ. Each window
measures the variance along one direction, and takes one step of power iteration towards the
widest. The direction is fixed before the draws that measure it, so noise does not inflate it.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gmc_jax._linalg import inner

# A trajectory lasts between these multiples of σ: around a quarter period, and widely enough
# spread that no faster direction can resonate.
SHORTEST, LONGEST = 0.8, 2.2
MAX_STEPS = 1023


class Spread(NamedTuple):
    direction: Array
    sums: Array  # of z (z · direction), z and z²; where there are tails, also of z³ and z⁴
    seen: Array | None  # draws so far in this window, if its first few are left out


def _num_skipped(size: int) -> int:
    """The direction leans towards where the last window ended, by chance. In many dimensions that
    puts the next draws far out along it, until a few transitions have forgotten that point.
    """
    return max(0, math.floor(math.log(size / 200)))


def start(shape: tuple[int, ...], dtype: Any, *, has_tails: bool) -> Spread:
    direction = np.random.default_rng(0).normal(size=math.prod(shape))
    direction /= np.linalg.norm(direction)
    sums = jnp.zeros((5 if has_tails else 3, len(direction)), dtype)
    seen = jnp.int32(0) if _num_skipped(len(direction)) else None
    return Spread(jnp.asarray(direction, dtype), sums, seen)


def observe(spread: Spread, whitened: Array) -> Spread:
    z = whitened.ravel()
    if spread.seen is not None:
        z = jnp.where(spread.seen < _num_skipped(len(z)), 0, z)
        spread = spread._replace(seen=spread.seen + 1)
    terms = [z * inner(z, spread.direction), *(z**k for k in range(1, len(spread.sums)))]
    return spread._replace(sums=spread.sums + jnp.stack(terms))


def conclude(spread: Spread, count: Array) -> tuple[Spread, Array]:
    """The tracker for the next window, and σ."""
    count = jnp.maximum(count - _num_skipped(len(spread.direction)), 1)
    product, mean, square, *higher = spread.sums / count
    image = product - mean * inner(mean, spread.direction)
    # The largest of many noisy variances is too large by about this factor.
    luck = (1 + jnp.sqrt(2 * math.log(len(mean)) / count)) ** 2
    variances = square - mean**2
    if higher:
        # A heavy tail takes longer to cross than its variance says.
        fourth = higher[1] - 4 * mean * higher[0] + 6 * mean**2 * square - 3 * mean**4
        by_chance = 3 + jnp.sqrt(48 * math.log(2 * len(mean)) / count)
        variances *= jnp.clip(jnp.nan_to_num(fourth / variances**2 / by_chance) ** 4, 1, 4)
    variance = jnp.maximum(inner(image, spread.direction), variances.max() / luck)
    direction = image / jnp.linalg.norm(image) + 0.3 * spread.direction
    direction /= jnp.linalg.norm(direction)
    direction = jnp.where(jnp.isfinite(direction).all(), direction, spread.direction)
    sigma = jnp.sqrt(jnp.where(variance > 0, variance, 0))
    return jax.tree.map(jnp.zeros_like, spread)._replace(direction=direction), sigma


def jitter(iteration: Array, dtype: Any) -> Array:
    """The share of the longest trajectory to run: a golden-ratio sequence that chains share."""
    fraction = (iteration.astype(jnp.uint32) * np.uint32(2654435769)).astype(dtype) / 2.0**32
    return 1 - (1 - SHORTEST / LONGEST) * fraction
