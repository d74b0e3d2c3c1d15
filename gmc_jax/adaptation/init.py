"""The first state of a warm-up under a trace: from the search's plan, and any warm start."""

import functools

import numpy as np

from gmc_jax.adaptation import joining, pace, price, rungs
from gmc_jax.adaptation.notes import Notes
from gmc_jax.adaptation.state import Tuner
from gmc_jax.adaptation.step_size import INITIAL_STEP_SIZE
from gmc_jax.adaptation.timetable import LEARN, SCOUT, SURVEY, Agenda, Window
from gmc_jax.common.anywhere import Numbers, choose, each, like, namespace
from gmc_jax.common.trees import take
from gmc_jax.fit import dense as dense_fit
from gmc_jax.fit.chart import is_normal, turning
from gmc_jax.fit.polish import first_step
from gmc_jax.fit.root import widest_direction
from gmc_jax.flows.chart import Chart
from gmc_jax.metrics.roots import LowRankRoot, PlainRoot
from gmc_jax.metrics.tables import Table
from gmc_jax.metrics.turning import TurningMetric
from gmc_jax.peaks.limits import FEW_SLOTS
from gmc_jax.peaks.slots.plan import Plan
from gmc_jax.recipe import Recipe


def num_slots(recipe: Recipe, tuner: Tuner) -> int:
    """Of the search, and so the rows of the table."""
    least = max(len(tuner.point.value), FEW_SLOTS)
    old = [x.rows for x in tuner.shared.tables if is_plain(recipe, x)]
    return max(recipe.num_slots(least), *old, 2)


def is_plain(recipe: Recipe, table: Table) -> bool:
    """A search's charts can take its place: it has all blocks, and no map, tree or sparse root."""
    if table.kind in ("dense", "chart") or table.blocks != recipe.joint_members:
        return False
    metrics = table.metrics
    has_tree = any(type(x) is not tuple for x in metrics.flow.anchors)
    is_small = isinstance(metrics.root, LowRankRoot) and recipe.has_cheap_fit
    is_full = is_small or isinstance(metrics.root, PlainRoot)
    return is_full and not has_tree and getattr(metrics, "widening", None) is None


def init(recipe: Recipe, agenda: Agenda, tuner: Tuner, plan: Plan | None) -> tuple[Tuner, Notes]:
    with_table = functools.partial(_with_table, recipe, agenda)
    if plan is not None:
        return _searched(recipe, agenda, with_table(tuner, len(plan.modes.labels)), plan)
    if (ladder := tuner.shared.ladder) is None:
        tuner = with_table(tuner)
    elif not agenda.is_warm:
        tuner = rungs.joined(each(with_table, rungs.by_rung(tuner)), ladder)
    return tuner, Notes.of(tuner, agenda.is_warm)


def _with_table(recipe: Recipe, agenda: Agenda, tuner: Tuner, rows: int = 0) -> Tuner:
    """All that warm-up may learn is there from the start. `rows` are those of a search."""
    xp, chains, tables = namespace(tuner), len(tuner.point.value), tuner.shared.tables
    if rows and len(tables) == 1 and is_plain(recipe, table := tables[0]):
        if isinstance(table.metrics.root, PlainRoot):
            old = take(table.metrics, np.arange(rows) % table.rows)
            chart = Chart(old.flow.generators, old.flow.anchors)
            charts = old if table.is_chart else turning(chart, old.root, old.root.factor.dtype)
            own = joining.table_of(recipe, charts, old.turns)
            own = joining.with_members(own, True if table.members is None else table.members)
            return tuner.with_fitted([(own, tuner.tuning.slots[0])])
    elif (
        tables
        or agenda.keeps_shapes
        or not (rows or any(x.phase == SURVEY for x in agenda.windows))
    ):
        return tuner
    if recipe.metric == "dense" and recipe.dense_members and not agenda.is_warm:
        table = dense_fit.diagonal_table(tuner.tuning.scales, recipe.dense_members)
    elif recipe.joint_members:
        table = joining.blank_table(recipe, tuner, rows or recipe.num_slots(chains))
    else:
        return tuner
    return tuner.with_fitted([(table, xp.arange(chains, dtype=np.int32) % table.rows)])


def _searched(recipe: Recipe, agenda: Agenda, tuner: Tuner, plan: Plan) -> tuple[Tuner, Notes]:
    """Chains begin in the charts if those fit, and otherwise scout from the peaks."""
    xp, jumps, old = namespace(tuner), plan.modes.are_several, tuner
    is_home = agenda.is_warm and plan.is_home & xp.logical_not(old.jumps)
    tuner = tuner._replace(shared=tuner.shared._replace(modes=plan.modes))
    moves, adopts, follows = plan.needs_start & xp.logical_not(is_home), np.False_, agenda.is_warm
    if (table := tuner.table("normal", "joint")) and table.members is not None:
        charts = plan.modes.mixture.table.metrics
        is_near_normal = is_normal(plan.misfit, charts.noise_size)
        turns = table.is_chart & (jumps | is_near_normal)
        adopts = plan.are_fit & (jumps | _pays(recipe, take(charts, 0), turns))
        # A flip would take a chain out of the chart that its label names.
        adopts &= ~(jumps & bool(recipe.flips))
        # What the warm start has learned of a target that is far from normal is better.
        adopts &= ~(is_home & old.kinds.any() & ~is_near_normal)
        new = joining.with_members(joining.table_of(recipe, charts, turns), adopts)
        tuner = tuner.with_fitted(choose(is_home & ~adopts, tuner.fitted, [(new, plan.rows)]))
        is_same = (tuner.kinds == old.kinds).all() & (tuner.turns == old.turns)
        needs_learning = adopts & ~(jumps | is_near_normal)
        follows = agenda.is_warm and is_same & (jumps == old.jumps) & ~needs_learning
        size = xp.where(jumps, pace.TURNING_STEP, first_step(plan.misfit))
        fresh, log_step = pace.afresh(tuner, xp.where(adopts & turns, size, INITIAL_STEP_SIZE))
        paced = like(pace.set_pace(recipe, fresh, Window(0, 1, LEARN, False), log_step, 1), fresh)
        tuner = choose(follows, tuner, choose(adopts, paced, fresh))
    tuner = tuner._replace(point=choose(moves | adopts, plan.starts, tuner.point))
    first = xp.where(adopts, agenda.start_of(LEARN), agenda.start_of(SCOUT))
    return tuner, Notes.of(tuner, follows, xp.where(follows, 0, first * agenda.is_elastic))


def _pays(recipe: Recipe, chart: TurningMetric, turns: Numbers) -> Numbers:
    """A large root must save more gradients than its products cost."""
    if recipe.has_cheap_fit or recipe.metric == "joint":
        return np.True_
    root = PlainRoot(chart.root.factor * chart.scale[None])
    inverse_scales = ((chart.root.inverse / chart.scale[:, None]) ** 2).sum(0, keepdims=True) ** 0.5
    plain = 2 * price.FEW_GRADIENTS * widest_direction(root, inverse_scales)[1]
    own = namespace(chart).where(turns, 2, price.FEW_GRADIENTS)
    return plain > own * (1 + recipe.joint_surcharge)
