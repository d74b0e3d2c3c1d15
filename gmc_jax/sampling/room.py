"""Whether a run fits in memory, judged from its shapes before anything is compiled."""

import dataclasses
from typing import Any

from gmc_jax.common import xla
from gmc_jax.common.checks import float_dtype
from gmc_jax.engine.runner import FEWER_CHAINS, STATS_BYTES
from gmc_jax.manifolds.base import size_of
from gmc_jax.metrics.catalogue import dense_entries
from gmc_jax.recipe import Recipe
from gmc_jax.runtime import memory
from gmc_jax.runtime.density import Code

_MAX_TRANSITIONS = 2**31 - 1
# A chain's working arrays, in multiples of one position.
_WORKING_COPIES = 20
_KEEP_LESS = "Keep fewer with thin, or store less of each with record."


def _draw_bytes(code: Code, num_chains: int, num_draws: int) -> int:
    return num_chains * num_draws * (memory.bytes_of(code.draw_shapes) + STATS_BYTES)


def check_size(code: Code, num_chains: int, num_draws: int, num_transitions: int) -> None:
    """Of what the host keeps."""
    what = f"{num_chains:,} chains of {num_draws:,} draws"
    memory.check_room(_draw_bytes(code, num_chains, num_draws), what, _KEEP_LESS)
    if num_transitions > _MAX_TRANSITIONS:
        raise ValueError(f"A chain can make at most {_MAX_TRANSITIONS:,} transitions. Add chains.")


def with_room(
    recipe: Recipe, code: Code, num_chains: int, num_draws: int, devices: tuple[Any, ...] | None
) -> Recipe:
    """Refuse a run that the device cannot hold, and leave out a dense metric that it could not."""
    blocks, limit = recipe.layout.blocks, memory.device_memory(devices)
    each = num_chains * max(1, recipe.num_temperatures) * float_dtype().itemsize
    size = each * _WORKING_COPIES * sum(map(size_of, blocks))
    if recipe.traced:
        what, draws = (
            f"{num_chains:,} chains of {num_draws:,} draws",
            _draw_bytes(code, num_chains, num_draws),
        )
        memory.check_room(size + draws, what, _KEEP_LESS, limit)
    # A CPU's host runs a few chains at a time, and an accelerator all at once.
    if recipe.traced or not xla.on_cpu():
        dense = size + each * sum(dense_entries(blocks[i]) for i in recipe.dense_members)
        size = dense if recipe.metric == "dense" else size
        recipe = dataclasses.replace(recipe, has_room_for_dense=memory.fits(dense, limit))
    memory.check_room(size, "The chains", FEWER_CHAINS, limit)
    return recipe
