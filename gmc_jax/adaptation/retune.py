"""What happens between two windows: new metrics, step sizes and length, from all chains."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gmc_jax._trees import select
from gmc_jax.adaptation import learner, step_size
from gmc_jax.adaptation.length import LONGEST, MAX_STEPS
from gmc_jax.adaptation.pooling import towards
from gmc_jax.adaptation.recipe import Recipe
from gmc_jax.adaptation.state import Block, Replica, Shared
from gmc_jax.adaptation.windows import Window
from gmc_jax.metrics.catalogue import densify

# Long trajectories are wasted on a metric that is about to change.
_EARLY_MAX_STEPS = 18
_WARMUP_LENGTH_SHARE = 0.7
# A fitted metric leaves σ near 1. Past this, a dense one has something to gain.
_WORTH_A_TRIAL = 2.5
_WELL_WHITENED = 1.5
# A dense metric saves about this many times σ in gradients: a short window sees only part of the
# slowest direction, and the step grows too.
_GAIN_OVER_SIGMA = 2.5
_UNSEEN_SLOWNESS = 2.0
# Under a fitted metric the three-stage scheme accepts nearly all up to here, and soon after
# nearly nothing. The margin is for when the metric fits less well, as after two columns swap.
_LARGEST_STAGE = 0.8


class _Refit(NamedTuple):
    """One block's outcome; the arrays have an entry for each chain."""

    block: Block
    simple_sigma: Array
    dense_sigma: Array
    growth: Array  # the log of the most that any scale grew
    change: Array  # the log of the most that any scale grew or shrank


def retune(
    recipe: Recipe, replicas: Replica, shared: Shared, window: Window
) -> tuple[Replica, Shared]:
    """Every array of `replicas` leads with the chain axis."""
    step, dtype = replicas.step, replicas.point.value.dtype
    count = jnp.asarray(window.size, dtype)
    refits = [
        _refit_block(block, points, shared.is_dense[i], window, count)
        for i, (block, points) in enumerate(
            zip(replicas.blocks, replicas.point.coordinates, strict=True)
        )
    ]
    simple_sigma, dense_sigma, growth, change = (
        jnp.stack(x) for x in list(zip(*refits, strict=True))[1:]
    )
    log_step = jnp.where(window.settled, step.log_sum / count, step.log_size)
    *medians, typical_log_step = _median(
        jnp.concatenate([simple_sigma, dense_sigma, log_step[None]])
    )
    typical_simple, typical_dense = jnp.stack(medians).reshape(2, -1)
    log_step = towards(log_step, typical_log_step, 3 / jnp.sqrt(count))

    was_dense = shared.is_dense
    frame_log_step = jnp.where(was_dense.any(), shared.frame_log_step, typical_log_step)
    log_step_gain = typical_log_step - frame_log_step
    is_dense = _choose(recipe, was_dense, typical_simple, typical_dense, log_step_gain, window)
    fell_back = (was_dense & ~is_dense).any()

    # A dense metric that has just been refitted will have removed the slowness that it saw.
    expected = jnp.where(window.refits, jnp.minimum(typical_dense, _WELL_WHITENED), typical_dense)
    sigma = jnp.where(is_dense, expected, typical_simple).max()
    if recipe.learns:
        sigma = jnp.maximum(sigma, 1)
        # After a great change the old step size means little: start from one that is surely safe.
        counts = ~is_dense[:, None]
        is_upheaval = jnp.where(counts, change, 0).max(0) > math.log(3)
        safe = jnp.maximum(log_step - growth.max(0), math.log(step_size.INITIAL_STEP_SIZE))
        log_step = jnp.where(is_upheaval, safe, log_step)
    else:
        sigma = jnp.maximum(sigma, jnp.exp(typical_log_step) / 4)
        is_upheaval = jnp.zeros(log_step.shape, bool)
    log_step = jnp.where(fell_back, frame_log_step, log_step)

    ceiling = _log_ceiling(recipe, refits, is_dense, sigma, window)
    # Divergences in any chain warn of a cliff that the acceptance rate does not show.
    diverges = window.late & (step.divergences.mean() > count / 1000)
    held = window.late & (step.held > 0) & ~fell_back
    ceiling = jnp.where(held, jnp.minimum(ceiling, step.log_ceiling), ceiling)
    ceiling = jnp.where(diverges, jnp.minimum(ceiling, log_step + math.log(0.8)), ceiling)
    keep = jnp.where(is_upheaval | (is_dense != was_dense).any(), 0, jnp.where(window.late, 1, 0.5))
    new_step = step_size.start(log_step, ceiling, keep * step.reversals, held | diverges)

    length = LONGEST * sigma / jnp.exp(_median(new_step.log_size[None])[0])
    length *= jnp.where(window.full_length, 1, _WARMUP_LENGTH_SHARE)
    most = jnp.where(
        window.settled, jnp.where(fell_back, MAX_STEPS, 4 * shared.length), _EARLY_MAX_STEPS
    )
    # If many trajectories leave the support they are too long, whatever σ says.
    most = jnp.where(step.exits.mean() > 0.3 * count, 0.8 * shared.length, most)
    length = jnp.clip(jnp.fmin(length, most), recipe.stages, MAX_STEPS).astype(dtype)

    replicas = Replica(replicas.point, new_step, tuple(refit.block for refit in refits))
    return replicas, Shared(length, is_dense, frame_log_step, shared.ladder)


def _median(rows: Array) -> Array:
    """Of each row; robust, so that one chain in trouble does not hold the others back."""
    ordered, size = jax.lax.sort(rows, is_stable=False), rows.shape[1]
    return (ordered[:, (size - 1) // 2] + ordered[:, size // 2]) / 2


def _refit_block(
    block: Block, points: Array, is_dense: Array, window: Window, count: Array
) -> _Refit:
    old = block.simple.metric
    slack = jnp.where(window.late, 2, 1e4).astype(count.dtype)
    metric = select(window.refits, learner.refit_scales(block.simple, count, slack), old)
    simple, simple_sigma = learner.turn_over(block.simple, metric, points, count)
    logs = jnp.zeros((len(points), 1), count.dtype)
    if block.simple.sums is not None:
        ratios = jax.tree.map(lambda a, b: (a / b).reshape(len(a), -1), metric, old)
        logs = jnp.log(jnp.concatenate(jax.tree.leaves(ratios), axis=1))
    dense, dense_sigma = None, simple_sigma
    if block.dense is not None:
        fresh = jax.vmap(densify)(metric)
        fitted = select(
            window.refits, learner.refit_matrix(block.dense, fresh, count), block.dense.metric
        )
        dense, dense_sigma = learner.turn_over(
            block.dense, select(is_dense, fitted, fresh), points, count
        )
    return _Refit(
        Block(simple, dense), simple_sigma, dense_sigma, logs.max(1), jnp.abs(logs).max(1)
    )


def _choose(
    recipe: Recipe,
    is_dense: Array,
    simple_sigma: Array,
    dense_sigma: Array,
    log_step_gain: Array,
    window: Window,
) -> Array:
    """Try the dense metric on the blocks that hold the chain back; keep it if it then pays."""
    candidates = jnp.array(recipe.candidates)
    if recipe.metric != "auto":
        return is_dense | (candidates & window.chooses)
    surcharges = jnp.array(recipe.dense_surcharges, simple_sigma.dtype)
    sigma = jnp.where(is_dense, dense_sigma, simple_sigma)
    break_even = jnp.maximum(_WORTH_A_TRIAL, (1 + surcharges) / _GAIN_OVER_SIGMA)
    # After a short window in many dimensions, the widest direction is just where the chain was.
    dimensions = jnp.array([block.dimension for block in recipe.layout.blocks], sigma.dtype)
    by_chance = 2 * jnp.sqrt(dimensions) / window.size
    is_slow = simple_sigma > jnp.maximum(jnp.hypot(break_even, by_chance), sigma.max() / 3)
    cost = 1 + jnp.where(is_dense, surcharges, 0).sum()
    pays = cost * jnp.maximum(sigma.max(), 1) < _UNSEEN_SLOWNESS * simple_sigma.max() * jnp.exp(
        log_step_gain
    )
    return (is_dense | (candidates & is_slow & window.chooses)) & (pays | ~window.reviews)


def _log_ceiling(
    recipe: Recipe, refits: list[_Refit], is_dense: Array, sigma: Array, window: Window
) -> Array:
    """One step may neither turn too far nor outlast a whole trajectory."""
    ceiling: Any = jnp.where(window.settled, LONGEST * sigma / max(recipe.stages, 1.5), jnp.inf)
    if recipe.learns and recipe.stages > 1:
        ceiling = jnp.where(window.late, jnp.minimum(ceiling, _LARGEST_STAGE), ceiling)
    for i, refit in enumerate(refits):
        by_angle = jax.vmap(lambda metric: metric.max_step_size())(refit.block.simple.metric)
        ceiling = jnp.minimum(ceiling, jnp.where(is_dense[i], jnp.inf, by_angle))
    limit = step_size.LOG_LIMIT
    return jnp.clip(jnp.log(ceiling), -limit, limit).astype(sigma.dtype)
