"""The little that a tuned run needs in order to go on. Metrics are held as named arrays."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from gmc_jax.adaptation import step_size
from gmc_jax.adaptation.recipe import Recipe
from gmc_jax.adaptation.state import DENSE, JOINT, Shared, Tuner, Tuning
from gmc_jax.common.trees import is_traced
from gmc_jax.engine.settings import Settings
from gmc_jax.engine.state import State, blank_table
from gmc_jax.flows.funnel import FunnelMap, Law
from gmc_jax.flows.generators import Generators
from gmc_jax.kernels.target import Point
from gmc_jax.kernels.tempering import Ladder, Swaps
from gmc_jax.metrics.catalogue import densify
from gmc_jax.metrics.forms import metric_of_form
from gmc_jax.metrics.joint import RootTable
from gmc_jax.metrics.mapped import Mapping
from gmc_jax.metrics.roots import LowRankRoot, PlainRoot
from gmc_jax.metrics.sparse_root import SparseRoot

Arrays = dict[str, Any]


class Joint(NamedTuple):
    anchors: tuple[Any, ...]
    slot: Any
    roots: Arrays  # with an axis of slots, after that of the rungs if there is one


class Map(NamedTuple):
    anchors: tuple[Any, ...]  # None for a block that is no member
    arrays: Arrays


class Checkpoint(NamedTuple):
    key: Array
    point: Point
    log_step_size: Array
    simple: tuple[Arrays, ...]
    dense: tuple[Arrays, ...]
    joint: Joint | None
    modes: Array
    length: Array
    ladder: Ladder | None
    swaps: Swaps | None
    map: Map | None


def _name(path: Any) -> str:
    return ".".join(entry.name for entry in path if entry.name not in ("single", "root"))


def _named(metric: Any) -> Arrays:
    return {_name(path): x for path, x in jax.tree_util.tree_leaves_with_path(metric)}


def _filled(template: Any, arrays: Arrays) -> Any:
    return jax.tree_util.tree_map_with_path(lambda path, _: arrays[_name(path)], template)


def freeze(state: State) -> Checkpoint:
    point, step, tuning, shared = state.tuner
    table, joint, on_host = shared.table, None, not is_traced(state)
    if (
        table is not None
        and tuning.anchors is not None
        and (not on_host or (shared.modes == JOINT).any())
    ):
        roots = table.roots
        if roots is None or (on_host and table.is_pooled.all()):
            rungs = (slice(None),) * (shared.ladder is not None)
            roots = jax.tree.map(lambda x: x[(*rungs, None)], table.first)
        joint = Joint(tuning.anchors, tuning.slot, _named(roots))
    simple, dense = (tuple(map(_named, metrics)) for metrics in (tuning.simple, tuning.dense))
    return Checkpoint(
        state.key,
        point,
        step.log_size,
        simple,
        dense,
        joint,
        shared.modes,
        shared.length,
        shared.ladder,
        state.swaps,
        None if shared.mapping is None else _frozen_map(shared.mapping, len(simple)),
    )


def _frozen_map(mapping: Mapping, num_blocks: int) -> Map:
    anchors = dict(zip(mapping.members, mapping.anchors, strict=True))
    arrays = _named(mapping.funnel) | {"root": mapping.root}
    return Map(tuple(map(anchors.get, range(num_blocks))), arrays)


def _thawed_map(recipe: Recipe, saved: Map) -> Mapping:
    members = tuple(i for i, anchor in enumerate(saved.anchors) if anchor is not None)
    generators = Generators(tuple(recipe.layout.blocks[i] for i in members))
    funnel = _filled(FunnelMap(0, 0, 0, 0, Law(0, 0, 0, 0)), saved.arrays)
    anchors = tuple(saved.anchors[i] for i in members)
    return Mapping(members, generators, anchors, funnel, saved.arrays["root"])


def thaw(recipe: Recipe, forms: tuple[str, ...], saved: Checkpoint) -> State:
    """A state of the same structure as was frozen, so that the same program runs it."""
    saved = jax.tree.map(np.asarray, saved)
    dtype, chains, simple, dense = saved.length.dtype, len(saved.key), [], []
    for block, form, own, second in zip(
        recipe.layout.blocks, forms, saved.simple, saved.dense, strict=True
    ):
        template = metric_of_form(block, form, dtype)
        simple.append(_filled(template, own))
        dense.append(_filled(densify(template), second) if second else None)
    anchors, table, slot = None, None, np.zeros(saved.log_step_size.shape, np.int32)
    if saved.joint is not None:
        anchors, slot = saved.joint.anchors, saved.joint.slot
        slots = recipe.num_slots(chains) if recipe.has_joint else 0
        table = _table(saved.joint, slots, axis=int(saved.ladder is not None))
    elif recipe.has_joint:
        anchors = recipe.generators.anchors(saved.point.coordinates)
        table = blank_table(recipe, chains, dtype, np)
    tuning = Tuning(tuple(simple), tuple(dense), anchors, slot)
    shared = Shared(
        saved.length, saved.modes, table, saved.ladder, saved.map and _thawed_map(recipe, saved.map)
    )
    step = step_size.start(saved.log_step_size)
    return State(saved.key, Tuner(saved.point, step, tuning, shared), saved.swaps)


def _table(joint: Joint, slots: int, axis: int) -> RootTable:
    kinds: dict[str, Any] = {"factor": PlainRoot, "basis": LowRankRoot, "between": SparseRoot}
    roots = next(kind for name, kind in kinds.items() if name in joint.roots)(**joint.roots)
    slots *= not isinstance(roots, SparseRoot)

    def padded(x: Any) -> Any:
        return x.take(np.arange(max(slots, x.shape[axis])), axis, mode="clip")

    first = jax.tree.map(lambda x: x.take(0, axis), roots)
    first = first.with_rounds() if isinstance(first, SparseRoot) else first
    return RootTable(
        first, jax.tree.map(padded, roots) if slots else None, (joint.slot == 0).all(0)
    )


def mode_name(settings: Settings, mode: int, block: int) -> str:
    form = settings.forms[block]
    if mode >= JOINT:
        return "joint"
    return "dense" if mode == DENSE or form in ("full", "low_rank") else form


def metric_names(settings: Settings, modes: Any) -> dict[str, str]:
    layout = settings.recipe.layout
    if is_traced(modes) or modes.ndim > 1:
        return dict.fromkeys(layout.names, settings.recipe.metric)
    blocks = {name: layout.block_of(i) for i, name in enumerate(layout.names)}
    return {name: mode_name(settings, np.asarray(modes)[i], i) for name, i in blocks.items()}
