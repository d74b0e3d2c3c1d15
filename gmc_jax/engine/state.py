"""A whole run between two windows, in NumPy on the host or in JAX under a trace."""

import functools
import math
from typing import Any, NamedTuple

import jax
import numpy as np

from gmc_jax.adaptation import step_size
from gmc_jax.adaptation.climb import Probe
from gmc_jax.adaptation.evidence import Evidence
from gmc_jax.adaptation.fixed import Notes, end_window, first_notes
from gmc_jax.adaptation.ladder import end_tempered_window, first_tempered_notes, start_ladder
from gmc_jax.adaptation.recipe import Recipe
from gmc_jax.adaptation.state import (
    JOINT,
    MAPPED,
    SIMPLE,
    Row,
    Shared,
    Tuner,
    Tuning,
    blank_roots,
    for_each_chain,
)
from gmc_jax.adaptation.timetable import Window
from gmc_jax.common.anywhere import namespace
from gmc_jax.engine.loop import Chain
from gmc_jax.kernels.target import Point
from gmc_jax.kernels.tempering import Swaps
from gmc_jax.manifolds.base import size_of
from gmc_jax.metrics.catalogue import densify, simple_metric
from gmc_jax.metrics.joint import JointMetric, RootTable
from gmc_jax.metrics.mapped import MappedMetric
from gmc_jax.runtime.memory import aligned_zeros

_FIRST_LENGTH = 6
# A window keeps this many of its draws for the fit: fewer if they would take more than this room.
_MOST_ROWS, _FEWEST_ROWS, _EVIDENCE_BYTES = {False: 200, True: 100}, 24, 2**26


class State(NamedTuple):
    key: Any
    tuner: Tuner
    swaps: Swaps | None

    @property
    def chains(self) -> Chain:
        return Chain(self.key, self.tuner.point, self.tuner.step, self.swaps)

    def after(self, chains: Chain) -> "State":
        return State(
            chains.key, self.tuner._replace(point=chains.point, step=chains.step), chains.swaps
        )


def start_state(recipe: Recipe, keys: Any, points: Point, given: Any) -> State:
    """`given` is a metric of the user's, or None."""
    xp = namespace(keys, points, given if recipe.traced else None)
    dtype = points.value.dtype
    rungs = recipe.num_temperatures
    blocks, chains = recipe.layout.blocks, len(keys)
    per_rung = (rungs,) if rungs else ()
    if rungs:
        points = jax.tree.map(lambda x: xp.repeat(x[:, None], rungs, axis=1), points)
    joint = given if isinstance(given, JointMetric) else None
    if given is None:
        simple = tuple(simple_metric(b, dtype, exact_geodesics=not recipe.learns) for b in blocks)
    else:
        simple = getattr(given, "own", given).blocks
    dense = tuple(
        densify(metric) if recipe.metric == "dense" and is_candidate else None
        for metric, is_candidate in zip(simple, recipe.dense_candidates, strict=True)
    )
    lead, modes = (chains, *per_rung), xp.full(len(blocks), SIMPLE, np.int32)
    tuning = for_each_chain(
        Tuning(simple, dense, joint.anchors if joint else None, np.int32(0)), lead, xp
    )
    table = None
    if joint:
        table = for_each_chain(RootTable(joint.table.first, None, np.True_), per_rung, xp)
        modes = xp.where(xp.asarray(joint.is_member), JOINT, modes).astype(np.int32)
    elif recipe.has_joint:
        tuning = tuning._replace(anchors=recipe.generators.anchors(points.coordinates))
        table = blank_table(recipe, chains, dtype, xp)
    log_step = xp.full(lead, math.log(step_size.INITIAL_STEP_SIZE), dtype)
    ladder = jax.tree.map(xp.asarray, start_ladder(recipe.layout, rungs, dtype)) if rungs else None
    shared = Shared(xp.full((), _FIRST_LENGTH, dtype), modes, table, ladder)
    if isinstance(given, MappedMetric):
        is_member = np.isin(range(len(blocks)), given.mapping.members)
        shared = shared._replace(modes=xp.where(is_member, MAPPED, modes), mapping=given.mapping)
    swaps = None
    if rungs:
        none = xp.zeros(chains, np.int32)
        swaps = Swaps(xp.zeros(lead, np.int32), xp.zeros((chains, rungs - 1), dtype), none, none)
    return State(keys, Tuner(points, step_size.start(log_step), tuning, shared), swaps)


def blank_table(recipe: Recipe, num_chains: int, dtype: Any, xp: Any) -> RootTable:
    zeros = functools.partial(aligned_zeros if xp is np else xp.zeros, dtype=dtype)
    lead = (recipe.num_temperatures,) if recipe.num_temperatures else ()
    roots = blank_roots(recipe, (*lead, recipe.num_slots(num_chains)), zeros)
    return RootTable(blank_roots(recipe, lead, zeros), roots, xp.ones(lead, bool))


def evidence_rows(recipe: Recipe, num_chains: int, itemsize: int) -> int:
    numbers = (
        2 * num_chains * max(1, recipe.num_temperatures) * sum(map(size_of, recipe.layout.blocks))
    )
    return min(
        max(_EVIDENCE_BYTES // (numbers * itemsize), _FEWEST_ROWS), _MOST_ROWS[recipe.traced]
    )


def start_notes(state: State) -> Notes:
    return (first_notes if state.swaps is None else first_tempered_notes)(state.tuner)


def after_window(
    recipe: Recipe, state: State, notes: Notes, window: Window, evidence: Evidence, probe: Probe
) -> tuple[State, Notes, Row]:
    """In the fixed sequence."""
    tuner, swaps = state.tuner, state.swaps
    if swaps is None:
        tuner, notes, row = end_window(recipe, tuner, notes, window, evidence, probe)
    else:
        tuner, notes, row = end_tempered_window(
            recipe, tuner, notes, swaps, window, evidence, probe
        )
        swaps = jax.tree.map(lambda x: 0 * x, swaps)._replace(journey=swaps.journey)
    return State(state.key, tuner, swaps), notes, row


def no_rows(state: State) -> Row:
    shared = state.tuner.shared
    none = np.zeros(0, shared.length.dtype)
    return Row(none, none, none, none, np.zeros((0, len(shared.modes)), np.int32), none, none)
