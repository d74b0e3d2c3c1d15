"""The order of warm-up where no value can be looked at: under a trace, and on each tempered rung.

It is one short sequence. Shapes say which metric there may be besides the simple one: that is
started after scouting, refitted while learning, and given up at the review if it did not pay.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from gmc_jax.adaptation import block_fit, choice, length, pace, rescue, step_size
from gmc_jax.adaptation.climb import Peak, Probe, affordable_steps, climb
from gmc_jax.adaptation.evidence import Evidence, JointEvidence, is_climbing, sigma_of, spreads
from gmc_jax.adaptation.joint_fit import first_root
from gmc_jax.adaptation.recipe import Recipe
from gmc_jax.adaptation.state import JOINT, SIMPLE, Row, Tuner, root_table, row_of
from gmc_jax.adaptation.timetable import (
    LEARN,
    LEARNING,
    REVIEW,
    SCOUT,
    SETTLE,
    SURVEY,
    Window,
    timetable,
)
from gmc_jax.common.anywhere import choose, each, like, namespace, when
from gmc_jax.common.trees import take
from gmc_jax.kernels.target import Point


class Notes(NamedTuple):
    """What one window leaves for a later one."""

    starts: Point
    sigma: Any
    simple_log_step: Any  # from the end of scouting


class _Plan(NamedTuple):
    tuner: Tuner
    log_step: Any
    sigma: Any
    row: Row


def fixed_timetable(recipe: Recipe, num_warmup: int | None) -> list[Window]:
    """A ladder of temperatures is learned slowly."""
    return timetable(num_warmup, LEARNING if recipe.num_temperatures else LEARNING[:3])


def first_notes(tuner: Tuner) -> Notes:
    return Notes(tuner.point, 1 + 0 * tuner.shared.length, tuner.step.log_size)


def possible_modes(recipe: Recipe) -> list[tuple[int, ...]]:
    """With a joint metric: no members, those that cannot cover their manifold, or all."""
    motions, blocks = recipe.generators.motions, range(len(recipe.layout.blocks))
    sets = [(), [i for i, motion in motions.items() if not motion.loses_rank], motions]
    return [tuple(JOINT if i in members else SIMPLE for i in blocks) for members in sets]


def end_window(
    recipe: Recipe, tuner: Tuner, notes: Notes, window: Window, evidence: Evidence, probe: Probe
) -> tuple[Tuner, Notes, Row]:
    xp, phase = namespace(tuner), window.phase
    log_step = step_size.tuned(tuner.step, window.size, phase)
    row = row_of(tuner, window.size, log_step)
    if recipe.learns:
        simple = block_fit.rescale(recipe, tuner, evidence, phase).tuning.simple
        simple = choose(phase <= LEARN, simple, tuner.tuning.simple)
        tuner = tuner._replace(tuning=tuner.tuning._replace(simple=simple))
    # One loop prices the metric in use, and the simple one that it may fall back on.
    rivals = xp.stack([tuner.shared.modes, 0 * tuner.shared.modes + SIMPLE][: 1 + recipe.has_joint])
    sigmas = each(
        lambda modes: sigma_of(recipe, tuner.with_metric(modes, tuner.shared.table), evidence),
        rivals,
    )
    sigma = xp.where(phase == SCOUT, 1, sigmas[0])
    if recipe.flips:  # they look like a slow direction
        sigma = xp.where(phase == SETTLE, notes.sigma, sigma)
    notes = notes._replace(
        sigma=sigma, simple_log_step=xp.where(phase == SURVEY, log_step, notes.simple_log_step)
    )
    plan = _Plan(tuner, log_step, sigma, row)
    if recipe.metric == "dense":
        plan = when(
            (phase == SURVEY) | (phase == LEARN), lambda: _refit_dense(recipe, plan, evidence), plan
        )
    elif recipe.has_joint:
        plan = _tend_joint(recipe, plan, notes, sigmas[1], phase, evidence, probe)
    if recipe.learns and not (
        recipe.num_temperatures or (recipe.has_joint and recipe.has_full_root)
    ):
        picks = rescue.donors(recipe, rescue.levels(evidence), 0, evidence, np.True_)
        plan = _restart(plan, xp.where(phase == SURVEY, picks, xp.arange(len(picks))))
    return (
        pace.set_pace(recipe, plan.tuner, window, plan.log_step, plan.sigma),
        notes,
        like(plan.row, row),
    )


def _restart(plan: _Plan, picks: Any) -> _Plan:
    row = plan.row._replace(restarts=plan.row.restarts + (picks != np.arange(len(picks))).sum())
    return _Plan(rescue.restarted(plan.tuner, picks), plan.log_step[picks], plan.sigma, row)


def _refit_dense(recipe: Recipe, plan: _Plan, evidence: Evidence) -> _Plan:
    return plan._replace(
        tuner=block_fit.with_dense(plan.tuner, np.array(recipe.dense_candidates), evidence)
    )


def _tend_joint(
    recipe: Recipe,
    plan: _Plan,
    notes: Notes,
    simple_sigma: Any,
    phase: Any,
    evidence: Evidence,
    probe: Probe,
) -> _Plan:
    xp, modes, table = namespace(plan), plan.tuner.shared.modes, plan.tuner.shared.table
    assert table is not None
    _, safe, every = map(np.array, possible_modes(recipe))
    is_narrow = (
        choice.can_join(recipe, spreads(recipe, evidence), modes) | (every == SIMPLE)
    ).all()
    wanted, is_in_use = xp.where(is_narrow, every, safe), (modes == JOINT).any()
    cost = length.gradients_per_draw(plan.sigma, pace.typical(plan.log_step), recipe) * choice.work(
        recipe, plan.tuner.shared
    )

    def refit() -> _Plan:
        roots = JointEvidence.of(recipe, plan.tuner, evidence).refit(recipe, table.roots)
        return plan._replace(
            tuner=plan.tuner.with_metric(modes, root_table(roots, plan.tuner.tuning.slot))
        )

    plan = when((phase == LEARN) & is_in_use, refit, plan)
    is_wanted: Any = True
    if recipe.metric == "auto":
        is_far = is_climbing(evidence.draws.value, recipe.layout.dimension) | rescue.are_apart(
            recipe, evidence
        )
        is_wanted = (is_far | choice.joint_pays(recipe, cost, plan.sigma)) & (wanted == JOINT).any()
        simple_cost = length.gradients_per_draw(
            simple_sigma, pace.typical(notes.simple_log_step), recipe
        )
        falls_back = (phase == REVIEW) & is_in_use & (cost > simple_cost)
        shared = plan.tuner.shared._replace(modes=xp.where(falls_back, SIMPLE, modes))
        log_step, sigma = choose(
            falls_back, (notes.simple_log_step, simple_sigma), (plan.log_step, plan.sigma)
        )
        plan = _Plan(plan.tuner._replace(shared=shared), log_step, sigma, plan.row)
    return when(
        (phase == SURVEY) & is_wanted,
        lambda: _start_joint(recipe, plan, notes, wanted, evidence, probe),
        plan,
    )


def _start_joint(
    recipe: Recipe, plan: _Plan, notes: Notes, modes: Any, evidence: Evidence, probe: Probe
) -> _Plan:
    """The first chain of each slot gives it an anchor and a root, by a climb where one is made."""
    tuner, generators, xp = plan.tuner, recipe.generators, namespace(plan)
    chains, mask = len(tuner.point.value), generators.mask(modes == JOINT)
    slots = recipe.num_slots(chains)
    slot = xp.arange(chains, dtype=np.int32) % slots
    scales = generators.scales(tuner.tuning.simple)[:slots]
    tops = take(tuner.point, slot)
    roots = first_root(scales, recipe.has_full_root)
    picks = None
    row = plan.row
    if recipe.has_full_root and not recipe.num_temperatures:
        steps = affordable_steps(recipe.newton_work, slots)
        feet = take(rescue.feet(tuner, notes.starts), slice(slots))
        peaks: Peak = each(
            lambda own: climb(generators, mask, probe, own[0], own[1], steps, recipe.has_walls),
            (feet, scales),
        )
        tops, roots, point = take(peaks.point, slot), peaks.root, tuner.point
        forces = generators.force(
            generators.anchors(tops.coordinates), point.coordinates, point.gradient
        )
        whitened = jax.vmap(lambda k, force: root_table(roots, slot).times("transpose", k, force))(
            slot, xp.where(mask, forces, 0)
        )
        is_astray = rescue.is_astray(point, tops, whitened, mask.sum())
        tuner = tuner._replace(point=choose(is_astray, tops, point))
        # A chain that did not climb may be in a better mode than the first of its slot.
        masses = peaks.mass[slot] + xp.maximum(point.value - tops.value, 0)
        masses, measured = (
            (rescue.levels(evidence), 0) if recipe.has_walls else (masses, mask.sum())
        )
        picks = rescue.donors(recipe, masses, measured, evidence, ~is_astray)
        row = row._replace(
            gradients=row.gradients + peaks.gradients.sum(),
            restarts=(is_astray & (picks == np.arange(chains))).sum(),
        )
    tuner = tuner.with_metric(
        modes, root_table(roots, slot), anchors=generators.anchors(tops.coordinates), slot=slot
    )
    plan = _Plan(*pace.afresh(tuner), xp.ones_like(plan.sigma), row)
    return plan if picks is None else _restart(plan, picks)
