"""Tuning for tempered runs: the temperatures, the reference, and every rung's own kernel."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gmc_jax._trees import select
from gmc_jax.adaptation.recipe import Recipe
from gmc_jax.adaptation.retune import retune
from gmc_jax.adaptation.state import Replica, Shared
from gmc_jax.adaptation.windows import Window
from gmc_jax.kernels.tempering import Ladder, Swaps
from gmc_jax.manifolds.base import Compact
from gmc_jax.manifolds.layout import Layout
from gmc_jax.manifolds.power import unwrap

# Swaps carry a state between modes, which looks like one very slow direction; they also do the
# work that long trajectories would.
_MAX_STEPS = 12
_REFERENCE_WIDTH = 4


def start_ladder(layout: Layout, size: int, dtype: Any) -> Ladder:
    betas = np.append(np.geomspace(1, 1e-3, size - 1), 0)
    reference = tuple(
        None
        if isinstance(unwrap(block)[0], Compact)
        else (jnp.zeros(block.shape, dtype), jnp.full(block.shape, 3, dtype))
        for block in layout.blocks
    )
    return Ladder(jnp.asarray(betas, dtype), reference)


def retune_rungs(
    recipe: Recipe, replicas: Replica, swaps: Swaps, shared: Shared, window: Window
) -> tuple[Replica, Swaps, Shared]:
    """`replicas` leads with the axes (chain, rung)."""
    assert shared.ladder is not None
    ladder = Ladder(
        _equalise(shared.ladder.inverse_temperatures, swaps),
        _fit_reference(shared.ladder, replicas),
    )
    ladder = select(window.refits, ladder, shared.ladder)
    replicas, each = jax.vmap(lambda rung: retune(recipe, rung, shared, window), 1, (1, 0))(
        replicas
    )
    length = jnp.minimum(jnp.median(each.length), _MAX_STEPS)
    fresh = jax.tree.map(jnp.zeros_like, swaps)._replace(journey=swaps.journey)
    return replicas, fresh, Shared(length, each.is_dense[0], each.frame_log_step[0], ladder)


def _equalise(betas: Array, swaps: Swaps) -> Array:
    """Move the inner rungs until every pair rejects equally often."""
    rejection = 1 - swaps.acceptance_sum.sum(0) / swaps.attempts.sum().astype(betas.dtype)
    barrier = jnp.pad(jnp.cumsum(rejection + 1e-3), (1, 0))
    # On this scale the ladder is geometric, but for its last gap, which must reach zero.
    floor = betas[-2] / 4
    even = jnp.linspace(0, barrier[-1], len(betas), dtype=betas.dtype)
    inner = jnp.exp(jnp.interp(even[1:-1], barrier, jnp.log(betas + floor))) - floor
    return betas.at[1:-1].set(jnp.sqrt(jnp.maximum(inner, floor / 100) * betas[1:-1]))


def _fit_reference(ladder: Ladder, replicas: Replica) -> tuple[Any, ...]:
    """Centre it on the cold chains, and make it a few times as wide as all of them together."""
    fitted: list[Any] = []
    for old, points, block in zip(
        ladder.reference, replicas.point.coordinates, replicas.blocks, strict=True
    ):
        if old is None:
            fitted.append(None)
            continue
        cold = jnp.concatenate([points[:, 0], block.simple.anchor[:, 0]])
        width = _REFERENCE_WIDTH * cold.std(0)
        # It narrows slowly, so that distant modes stay in reach while the chains look for them.
        fitted.append((cold.mean(0), jnp.maximum(width, 0.85 * old[1])))
    return tuple(fitted)
