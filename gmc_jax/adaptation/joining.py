"""The one table of a trace: which blocks join it, and its first rows.

Its shapes never change. It holds charts where the kernel can turn in them, and otherwise motions.
"""

import dataclasses
from typing import Any

import jax
import numpy as np

from gmc_jax.adaptation.state import Tuner
from gmc_jax.common.anywhere import Numbers, choose, each, finite_rows, namespace
from gmc_jax.common.linalg import cholesky, invert, matmul
from gmc_jax.common.trees import take
from gmc_jax.fit.chart import turning
from gmc_jax.fit.draws import Draws
from gmc_jax.fit.polish import WIDE, chart_spreads
from gmc_jax.fit.root import first_root
from gmc_jax.flows.base import Motions, motions_of
from gmc_jax.flows.chart import Chart
from gmc_jax.flows.generators import Generators
from gmc_jax.kernels.target import Point, Probe
from gmc_jax.metrics.flat import FlatMetric
from gmc_jax.metrics.roots import FullRoot, PlainRoot, RootInTable
from gmc_jax.metrics.tables import Table
from gmc_jax.metrics.turning import SwitchingMetric, TurningMetric
from gmc_jax.peaks import rescue
from gmc_jax.peaks.full_hessian import affordable_steps, climb
from gmc_jax.recipe import Recipe

# A chart stops turning only well past the spread at which it may begin.
_LEAVING = 1.4


def holds_charts(recipe: Recipe) -> bool:
    is_whole = recipe.chart_members == tuple(range(len(recipe.layout.blocks)))
    return recipe.may_have_normal_chart and is_whole and recipe.has_full_root


def table_of(recipe: Recipe, charts: TurningMetric, omega: Numbers = 0) -> Table:
    """No block has joined it yet."""
    xp, blocks = namespace(charts), recipe.joint_members
    members = xp.zeros(len(blocks), bool)
    if holds_charts(recipe):
        omega = xp.full(len(charts.scale), omega, charts.scale.dtype)
        return Table("normal", blocks, SwitchingMetric.of(charts, omega), members)
    root = charts.root
    root = PlainRoot(root.factor * charts.scale[:, None]) if recipe.has_full_root else root
    flow = Motions(charts.flow.generators, charts.flow.anchors)
    return Table("joint", blocks, FlatMetric(flow, root), members)


def with_members(table: Table, members: Numbers) -> Table:
    members = namespace(table, members).broadcast_to(members, (len(table.blocks),))
    return dataclasses.replace(table, members=members)


def unjoined(tuner: Tuner) -> Tuner:
    def left(table: Table) -> Table:
        return table if table.members is None else with_members(table, False)

    return tuner.with_fitted([(left(table), slots) for table, slots in tuner.fitted])


def _about(recipe: Recipe, tops: Point, root: Any) -> Table:
    flow = motions_of(recipe.generators, recipe.generators.anchors(tops.coordinates))
    charts = turning(Chart(flow.generators, flow.anchors), root, tops.value.dtype)
    return table_of(recipe, charts)


def blank_table(recipe: Recipe, tuner: Tuner, rows: int) -> Table:
    def table(point: Point, scales: Any) -> Table:
        root = first_root(recipe.generators.scales(scales), recipe.has_full_root)
        return _about(recipe, point, root)

    shapes = jax.eval_shape(table, *take((tuner.point, tuner.tuning.scales), np.zeros(rows, int)))
    return jax.tree.map(jax.numpy.zeros_like, shapes)


def are_narrow(recipe: Recipe, table: Table, draws: Draws) -> Numbers:
    """Each block, enough for its chart."""
    widest = WIDE * (1 + (_LEAVING - 1) * table.turns)
    return chart_spreads(recipe.generators, draws.pooled.coordinates) < widest


def apart(table: Table, members: Numbers) -> Table:
    """With those members, and a root that ties them to no other block."""
    metrics, xp = table.metrics, namespace(table)
    if len(table.blocks) == 1 or not isinstance(metrics.root, PlainRoot):
        return with_members(table, members)
    is_used = metrics.flow.generators.mask(members)
    factor = metrics.root.factor * (metrics.scale[:, None] if table.is_chart else 1)
    is_tied = (is_used[:, None] == is_used[None])[None]
    factor = cholesky(xp.where(is_tied, matmul(factor, factor.mT), 0))
    parted = FlatMetric(metrics.flow, PlainRoot(factor))
    if table.is_chart:
        root, centre = FullRoot(factor, invert(factor)), metrics.root.apply(metrics.shift[None])
        shift = root.solve(centre * is_used[None, None])[0]
        parted = dataclasses.replace(metrics, root=root, shift=shift, scale=0 * shift + 1)
    is_sound = finite_rows(factor).all()
    metrics = choose(is_sound & ~members.all(), parted, metrics)
    return Table(table.kind, table.blocks, metrics, members & (is_sound | members.all()))


def anchored(
    recipe: Recipe, tuner: Tuner, starts: Point, probe: Probe
) -> tuple[Tuner, Numbers, Numbers]:
    """Each row's first chain gives it an anchor and a root, by a climb where one can be made.

    Also gives the gradients that the climbs took, and which chains were astray and moved.
    """
    generators, xp, point, table = (
        recipe.generators,
        namespace(tuner),
        tuner.point,
        tuner.shared.tables[0],
    )
    slots = xp.arange(len(point.value), dtype=np.int32) % table.rows
    firsts = slice(table.rows)
    scales, tops = generators.scales(take(tuner.tuning.scales, firsts)), take(point, firsts)
    root, gradients, is_astray = first_root(scales, recipe.has_full_root), 0, slots < 0
    if recipe.has_full_root and not recipe.num_temperatures:
        steps = affordable_steps(recipe.newton_work, len(scales))
        peaks = each(
            lambda own: climb(generators, probe, own[0], own[1], steps, recipe.has_walls),
            (take(rescue.starting_points(point, starts), firsts), scales),
        )
        tops, root, gradients = peaks.point, peaks.root, peaks.gradients.sum()
        is_astray = _are_astray(generators, point, tops, root, slots)
        tuner = tuner._replace(point=choose(is_astray, take(tops, slots), point))
    tops, root = take((tops, root), np.arange(table.rows) % len(scales))
    table = _about(recipe, tops, root)
    return tuner.with_fitted([(table, slots)]), gradients, is_astray


def _are_astray(
    generators: Generators, point: Point, tops: Point, root: Any, slots: Numbers
) -> Numbers:
    """A chain that did not climb may be at home in another mode, unless it is drawn to this one."""
    own, anchors = take((tops, generators.anchors(tops.coordinates)), slots)
    forces = generators.force(anchors, point.coordinates, point.gradient)
    whitened = jax.vmap(lambda k, x: RootInTable(root.factor, k).transpose(x[None])[0])(
        slots, forces
    )
    is_astray, has_climbed = (
        rescue.is_astray(point, own, whitened),
        np.arange(len(slots)) < len(tops.value),
    )
    if has_climbed.all():
        return is_astray
    offsets = generators.offset(anchors, point.coordinates)
    return is_astray & (has_climbed | rescue.is_drawn_to(own, point, offsets, forces))
