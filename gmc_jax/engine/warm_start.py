"""A run's first state, from the checkpoint of another."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gmc_jax.adaptation import step_size
from gmc_jax.adaptation.state import Shared, Tuner, Tuning
from gmc_jax.adaptation.update import FIRST_REVERSALS
from gmc_jax.common.anywhere import namespace
from gmc_jax.common.checks import float_dtype
from gmc_jax.common.trees import is_traced, take
from gmc_jax.engine.checkpoint import Checkpoint
from gmc_jax.engine.state import RunState, first_retrying
from gmc_jax.kernels.target import Point
from gmc_jax.manifolds.built_in import is_built_in
from gmc_jax.manifolds.layout import Coordinates, Layout
from gmc_jax.recipe import Recipe


def fitted_to(recipe: Recipe, saved: Checkpoint, num_chains: int) -> Checkpoint:
    """In this run's precision, with its chains taken in turn, and without rungs that it lacks."""
    xp, dtype = jnp if is_traced(saved) else np, float_dtype()
    saved = jax.tree.map(
        lambda x: xp.asarray(x, dtype if x.dtype.kind == "f" else None), saved._replace(memory=None)
    )
    picks: Any = np.arange(num_chains) % len(saved.key)
    swaps, ladder, tables = take(saved.swaps, picks), saved.ladder, saved.metric.tables
    if ladder is not None and len(ladder.inverse_temperatures) != recipe.num_temperatures:
        picks, swaps, ladder, tables = (picks, 0), None, None, take(tables, 0)
    own = (saved.point, saved.log_step_size, saved.metric.scales, saved.slots)
    point, log_step, scales, slots = take(own, picks)
    metric = dataclasses.replace(saved.metric, scales=scales, tables=tables)
    return saved._replace(
        point=point, log_step_size=log_step, metric=metric, slots=slots, ladder=ladder, swaps=swaps
    )


def keys_and_places(layout: Layout, rng_key: Any, last: Coordinates) -> tuple[Any, Coordinates]:
    """Each chain's raw key, and its coordinates along one axis. A user's manifold may differ."""
    keys, moved = jax.random.bits(rng_key, (len(last[0]), 2), jnp.uint32), []
    for i, (block, points) in enumerate(zip(layout.blocks, last, strict=True)):
        points = points.reshape(-1, *block.shape)
        is_fixed = i >= len(layout.curved) or is_built_in(layout.factors[layout.curved[i]])
        moved.append(points if is_fixed else jax.vmap(block.nearest)(points))
    return keys, tuple(moved)


def warm_state(recipe: Recipe, saved: Checkpoint, keys: Any, points: Point) -> RunState:
    """`saved` has been fitted to the run, and `points` lie along one axis."""
    xp, lead = namespace(keys, points), saved.log_step_size.shape
    saved = jax.tree.map(xp.asarray, saved)
    scales, tables = saved.metric.bind(recipe.layout.blocks)
    retrying = first_retrying(recipe, lead[0], xp)
    if retrying and saved.retrying:
        retrying = dataclasses.replace(retrying, levels=saved.retrying.levels)
    tuner = Tuner(
        jax.tree.map(lambda x: x.reshape(*lead, *x.shape[1:]), points),
        step_size.start(saved.log_step_size, saved.log_step_size + 1, FIRST_REVERSALS),
        Tuning(scales, saved.slots),
        Shared(saved.length, tables, saved.ladder, retrying, saved.bound_modes(recipe.layout)),
    )
    return RunState(keys, tuner, saved.swaps).with_fresh_counts()
