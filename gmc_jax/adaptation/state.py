"""What warm-up tunes."""

from typing import Any, NamedTuple

import jax
import numpy as np

from gmc_jax.adaptation.recipe import JOINT_RANK, Recipe
from gmc_jax.adaptation.step_size import StepSize
from gmc_jax.common.anywhere import copies, median, namespace
from gmc_jax.common.trees import take
from gmc_jax.kernels.target import Point
from gmc_jax.kernels.tempering import Ladder
from gmc_jax.metrics.combinators import ProductMetric, SwitchMetric, resolved
from gmc_jax.metrics.joint import JointMetric, RootTable
from gmc_jax.metrics.mapped import MappedMetric, Mapping
from gmc_jax.metrics.roots import LowRankRoot, PlainRoot
from gmc_jax.metrics.sparse_root import SparseRoot

# A block's mode: which of its metrics is in use.
SIMPLE, DENSE, JOINT, MAPPED = range(4)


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
    mapping: Mapping | None = None

    @property
    def is_sparse(self) -> bool:
        return self.table is not None and isinstance(self.table.first, SparseRoot)


class Tuner(NamedTuple):
    """`point`, `step` and `tuning` lead with the chain axis."""

    point: Point
    step: StepSize
    tuning: Tuning
    shared: Shared

    def with_metric(self, modes: Any, table: Any, **tuning: Any) -> "Tuner":
        shared = self.shared._replace(modes=modes.astype(np.int32), table=table)
        return self._replace(tuning=self.tuning._replace(**tuning), shared=shared)

    def with_mapping(self, mapping: Mapping) -> "Tuner":
        """It takes the joint metric's place."""
        modes = np.where(self.shared.modes >= JOINT, SIMPLE, self.shared.modes)
        modes[list(mapping.members)] = MAPPED
        return self._replace(shared=self.shared._replace(modes=modes, mapping=mapping))


class Row(NamedTuple):
    """What happened in one window."""

    transitions: Any
    gradients: Any
    step_size: Any
    length: Any
    modes: Any
    divergences: Any
    restarts: Any  # chains that began again from another at its end


def row_of(tuner: Tuner, size: Any, log_step: Any) -> Row:
    xp, step, shared = namespace(tuner), tuner.step, tuner.shared
    zero = 0 * shared.length
    pace = (xp.exp(median(log_step)), shared.length, shared.modes)
    return Row(zero + size, step.gradients.sum(), *pace, step.divergences.sum(), zero)


def root_table(roots: Any, slot: Any) -> RootTable:
    return RootTable(take(roots, 0), roots, (slot == 0).all())


def blank_roots(recipe: Recipe, lead: tuple[int, ...], zeros: Any) -> Any:
    """`zeros` makes an array of a given shape."""
    size = recipe.generators.size
    if recipe.has_full_root:
        return PlainRoot(zeros((*lead, size, size)))
    shapes = [(size,), (size, JOINT_RANK), (JOINT_RANK,)]
    return LowRankRoot(*(zeros(lead + shape) for shape in shapes))


def current_metric(recipe: Recipe, tuning: Tuning, shared: Shared) -> Any:
    """Of one chain. What the recipe knows of the choice leaves the other metrics out."""
    modes, table = shared.modes, shared.table
    if recipe.choice is not None:
        modes = np.array(recipe.choice.modes)
        table = table if JOINT in recipe.choice.modes else None
        if table is not None:
            table = RootTable(table.first, table.roots, np.bool_(recipe.choice.is_pooled))
    own = ProductMetric(
        tuple(
            simple if dense is None else SwitchMetric(modes[i] == DENSE, simple, dense)
            for i, (simple, dense) in enumerate(zip(tuning.simple, tuning.dense, strict=True))
        )
    )
    if shared.mapping is not None:
        return MappedMetric(resolved(own), shared.mapping)
    if tuning.anchors is None or table is None:
        return resolved(own)
    return JointMetric(
        recipe.generators, resolved(own), tuning.anchors, table, tuning.slot, modes == JOINT
    )


def for_each_chain(tree: Any, lead: tuple[int, ...], xp: Any) -> Any:
    tree = jax.tree.map(xp.asarray, tree)
    for count in reversed(lead):
        tree = copies(tree, count)
    return tree
