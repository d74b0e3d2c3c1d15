"""What warm-up tunes, and what it remembers from one window to the next."""

from typing import Any, NamedTuple

import jax
import numpy as np

from gmc_jax.adaptation.recipe import JOINT_RANK, Recipe
from gmc_jax.adaptation.step_size import StepSize
from gmc_jax.common.anywhere import copies, namespace
from gmc_jax.common.trees import take
from gmc_jax.kernels.target import Point
from gmc_jax.kernels.tempering import Ladder
from gmc_jax.metrics.combinators import ProductMetric, SwitchMetric
from gmc_jax.metrics.joint import JointMetric, RootTable
from gmc_jax.metrics.roots import LowRankRoot, PlainRoot

# A block's mode: which of its metrics is in use.
SIMPLE, DENSE, JOINT = range(3)


class Tuning(NamedTuple):
    """Each chain's metrics. The simple one goes on learning, to be compared and fallen back on."""

    simple: tuple[Any, ...]
    dense: tuple[Any, ...]  # None for a block that has none
    anchors: tuple[Any, ...] | None  # None if the run has no joint metric
    slot: Any  # in the table of joint roots


class Shared(NamedTuple):
    length: Any  # the most gradients that a trajectory takes
    modes: Any
    table: RootTable | None
    ladder: Ladder | None


class Notes(NamedTuple):
    starts: Point  # of the chains that may climb
    needs_more: Any
    has_tried_joint: Any
    sigma: Any
    cost: Any
    simple_log_step: Any  # from the last window in which every block was simple
    champion: Any  # the best joint roots so far
    champion_log_step: Any  # NaN until they have been measured


class Tuner(NamedTuple):
    """`point`, `step` and `tuning` lead with the chain axis."""

    point: Point
    step: StepSize
    tuning: Tuning
    shared: Shared
    notes: Notes


class Row(NamedTuple):
    """What happened in one window."""

    transitions: Any
    gradients: Any
    step_size: Any
    length: Any
    modes: Any
    divergences: Any


def root_table(roots: Any, slot: Any) -> RootTable:
    return RootTable(take(roots, 0), roots, (slot == 0).all())


def blank_roots(recipe: Recipe, lead: tuple[int, ...], zeros: Any) -> Any:
    """`zeros` makes an array of a given shape."""
    size = recipe.generators.size
    if recipe.has_full_root:
        return PlainRoot(zeros((*lead, size, size)))
    shapes = [(size,), (size, JOINT_RANK), (JOINT_RANK,)]
    return LowRankRoot(*(zeros(lead + shape) for shape in shapes))


def current_metric(recipe: Recipe, tuning: Tuning, shared: Shared) -> ProductMetric | JointMetric:
    """Of one chain."""
    own = ProductMetric(
        tuple(
            simple if dense is None else SwitchMetric(shared.modes[i] == DENSE, simple, dense)
            for i, (simple, dense) in enumerate(zip(tuning.simple, tuning.dense, strict=True))
        )
    )
    if tuning.anchors is None or shared.table is None:
        return own
    is_member = shared.modes == JOINT
    return JointMetric(recipe.generators, own, tuning.anchors, shared.table, tuning.slot, is_member)


def for_each_chain(tree: Any, lead: tuple[int, ...], xp: Any) -> Any:
    tree = jax.tree.map(xp.asarray, tree)
    for count in reversed(lead):
        tree = copies(tree, count)
    return tree


def start_notes(starts: Point, roots: Any, log_step: Any, lead: tuple[int, ...]) -> Notes:
    xp = namespace(log_step)
    one, yes, nan = xp.ones(lead, log_step.dtype), xp.ones(lead, bool), log_step * np.nan
    return Notes(starts, yes, ~yes, one, one, log_step, roots, nan)
