"""The joint metric under a trace.

The first table has all the blocks that have a motion, and only it is fitted. The alternatives are
cut from it: one for the blocks that cannot cover their manifold, and one that all chains share.
"""

import dataclasses
from typing import Any

import jax
import numpy as np

from gmc_jax.adaptation.state import Tuner
from gmc_jax.common.anywhere import Numbers, choose, each, namespace
from gmc_jax.common.linalg import cholesky, matmul
from gmc_jax.common.trees import take
from gmc_jax.fit.draws import Draws
from gmc_jax.fit.offsets import Offsets
from gmc_jax.fit.root import first_root
from gmc_jax.flows.base import motions_of
from gmc_jax.flows.generators import Generators
from gmc_jax.kernels.target import Point, Probe
from gmc_jax.metrics.flat import FlatMetric
from gmc_jax.metrics.roots import LowRankRoot, PlainRoot, RootInTable
from gmc_jax.metrics.tables import Table
from gmc_jax.peaks import rescue
from gmc_jax.peaks.full_hessian import affordable_steps, climb
from gmc_jax.peaks.mass import Normal
from gmc_jax.recipe import MOST_CLIMBERS, Recipe

Fitted = list[tuple[Table, Numbers]]
_ALL, _SAFE = 1, 2


def _safe_blocks(recipe: Recipe) -> tuple[int, ...]:
    """Those of a second table; none if there is no need of one."""
    motions = recipe.generators.motions
    safe = tuple(i for i, motion in motions.items() if not motion.loses_rank)
    return safe if recipe.metric == "auto" and len(safe) < len(motions) else ()


def choice_for(recipe: Recipe, is_concentrated: Numbers) -> Numbers:
    return namespace(is_concentrated).where(
        is_concentrated.all(), _ALL, _SAFE * bool(_safe_blocks(recipe))
    )


def _is_used(recipe: Recipe, choice: Numbers) -> Numbers:
    """For each entry of w."""
    if not (safe := _safe_blocks(recipe)):
        return np.True_
    return recipe.generators.mask(np.isin(range(len(recipe.layout.blocks)), safe)) | (
        choice != _SAFE
    )


def _table(recipe: Recipe, tops: Any, root: Any) -> Table:
    generators = recipe.generators
    flow = motions_of(generators, generators.anchors(tops))
    return Table("joint", recipe.joint_members, FlatMetric(flow, root))


def _alternatives(recipe: Recipe, table: Table, slots: Numbers) -> Fitted:
    fitted, (flow, root) = [(table, slots)], (table.metrics.flow, table.metrics.root)
    if safe := _safe_blocks(recipe):
        entries = np.flatnonzero(_is_used(recipe, _SAFE))
        if isinstance(root, PlainRoot):
            part: Any = PlainRoot(root.factor[:, entries][:, :, entries])
        else:
            part = LowRankRoot(root.scales[:, entries], root.basis[:, entries], root.stretch)
        own = Generators(flow.generators.blocks, tuple(map(table.blocks.index, safe)))
        fitted.append(
            (Table("joint", safe, FlatMetric(motions_of(own, flow.anchors), part)), slots)
        )
    if len(slots) > MOST_CLIMBERS and table.rows > 1:
        fitted.append(
            (dataclasses.replace(table, metrics=take(table.metrics, slice(1))), 0 * slots)
        )
    return fitted


def blank_tables(recipe: Recipe, tuner: Tuner) -> Fitted:
    rows, slots = (
        recipe.num_slots(len(tuner.point.value)),
        np.zeros(len(tuner.point.value), np.int32),
    )

    def tables(point: Point, scales: Any) -> Fitted:
        root = first_root(recipe.generators.scales(scales), recipe.has_full_root)
        return _alternatives(recipe, _table(recipe, point.coordinates, root), slots)

    shapes = jax.eval_shape(tables, *take((tuner.point, tuner.tuning.scales), slice(rows)))
    return jax.tree.map(jax.numpy.zeros_like, shapes)


def refitted(recipe: Recipe, tuner: Tuner, draws: Draws) -> Tuner:
    (table, slots), choice = tuner.fitted[0], tuner.shared.choice
    table = Offsets(table, slots, draws, _is_used(recipe, choice)).refitted(recipe.has_walls)
    return tuner.with_fitted(_alternatives(recipe, table, slots), choice)


def started(
    recipe: Recipe, tuner: Tuner, starts: Point, choice: Numbers, probe: Probe
) -> tuple[Tuner, Numbers, Numbers]:
    """The first chain of each slot gives it an anchor and a root, by a climb where one is made.

    Also gives the gradients that the climbs took, and which chains were astray and moved.
    """
    generators, xp, point = recipe.generators, namespace(tuner), tuner.point
    rows, is_used = recipe.num_slots(len(point.value)), _is_used(recipe, choice)
    slots = xp.arange(len(point.value), dtype=np.int32) % rows
    scales, tops = (
        generators.scales(take(tuner.tuning.scales, slice(rows))),
        take(point, slice(rows)),
    )
    root, gradients, is_astray = first_root(scales, recipe.has_full_root), 0, slots < 0
    if recipe.has_full_root and not recipe.num_temperatures:
        steps = affordable_steps(recipe.newton_work, rows)
        peaks = each(
            lambda own: climb(generators, probe, own[0], own[1], steps, recipe.has_walls),
            (take(rescue.starting_points(tuner.point, starts), slice(rows)), scales),
        )
        tops, root, gradients = peaks.point, peaks.root, peaks.gradients.sum()
        own = take(tops, slots)
        anchors = take(generators.anchors(tops.coordinates), slots)
        forces = generators.force(anchors, point.coordinates, point.gradient)
        whitened = jax.vmap(lambda k, force: RootInTable(root.factor, k).transpose(force[None])[0])(
            slots, forces
        )
        is_astray = rescue.is_astray(point, own, whitened)
        if len(slots) > rows:
            offsets = generators.offset(anchors, point.coordinates)
            is_astray &= (np.arange(len(slots)) < rows) | rescue.is_drawn_to(
                own, point, offsets, forces
            )
        tuner = tuner._replace(point=choose(is_astray, own, point))
        if _safe_blocks(recipe):
            is_tied = is_used[:, None] == is_used[None]
            apart = cholesky(xp.where(is_tied, matmul(root.factor, root.factor.mT), 0))
            root = PlainRoot(
                xp.where((choice == _SAFE) & xp.isfinite(apart).all(), apart, root.factor)
            )
    fitted = _alternatives(recipe, _table(recipe, tops.coordinates, root), slots)
    if fitted[-1][0].rows < rows:
        first = Normal.about(generators, take(tops.coordinates, 0), take(root, 0))
        is_pooled = (choice == _ALL) & rescue.is_near(
            first.squared_distances(tops.coordinates), generators.size
        ).all()
        choice = xp.where(is_pooled, len(fitted), choice)
        fitted = [(table, xp.where(is_pooled, 0, own)) for table, own in fitted]
    return tuner.with_fitted(fitted, choice), gradients, is_astray
