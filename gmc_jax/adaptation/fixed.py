"""The order of warm-up under a trace, where no value can be looked at and no shape can change.

It is one short sequence. The tables are there from the start, as alternatives to the scales. One
is chosen after scouting, refitted while learning, and given up at the review if it did not pay.
"""

from typing import NamedTuple

import numpy as np

from gmc_jax.adaptation import fixed_joint, length, pace, price, rungs, step_size
from gmc_jax.adaptation.ladder import refit_ladder
from gmc_jax.adaptation.refit import refit_table, rescale
from gmc_jax.adaptation.state import Row, Tuner, row_of
from gmc_jax.adaptation.timetable import LEARN, LEARNING, REVIEW, SCOUT, SURVEY, Window, timetable
from gmc_jax.adaptation.widths import sigma_of, spreads
from gmc_jax.common.anywhere import Numbers, choose, each, like, namespace, when
from gmc_jax.common.trees import take
from gmc_jax.fit import dense as dense_fit
from gmc_jax.fit.draws import Draws, is_rising, without_flips
from gmc_jax.kernels.target import Point, Probe
from gmc_jax.kernels.tempering import Swaps
from gmc_jax.peaks import rescue
from gmc_jax.recipe import Recipe


class Notes(NamedTuple):
    """What one window leaves for a later one."""

    starts: Point
    scouted_log_step: Numbers


class _Plan(NamedTuple):
    tuner: Tuner
    log_step: Numbers
    sigma: Numbers
    row: Row


def fixed_timetable(recipe: Recipe, num_warmup: int | None) -> list[Window]:
    """A ladder of temperatures is learned slowly."""
    return timetable(num_warmup, LEARNING if recipe.num_temperatures else LEARNING[:3])


def with_alternatives(recipe: Recipe, tuner: Tuner) -> Tuner:
    """Of one rung, before its first window."""
    xp, chains = namespace(tuner), len(tuner.point.value)
    if recipe.metric == "dense" and recipe.dense_members:
        table = dense_fit.diagonal_table(tuner.tuning.scales, recipe.dense_members)
        fitted = [(table, xp.arange(chains, dtype=np.int32) % table.rows)]
    elif recipe.joint_members:
        fitted = fixed_joint.blank_tables(recipe, tuner)
    else:
        return tuner
    return tuner.with_fitted(fitted, xp.zeros((), np.int32))


def first_notes(tuner: Tuner) -> Notes:
    tuner = tuner if tuner.shared.ladder is None else rungs.by_rung(tuner)
    return Notes(tuner.point, tuner.step.log_size)


def end_tempered_window(
    recipe: Recipe,
    tuner: Tuner,
    notes: Notes,
    swaps: Swaps,
    window: Window,
    draws: Draws,
    probe: Probe,
) -> tuple[Tuner, Notes, Row]:
    assert tuner.shared.ladder is not None
    tuned, notes, rows = each(
        lambda rung: end_window(recipe, rung[0], rung[1], window, rung[2], probe),
        (rungs.by_rung(tuner), notes, rungs.draws_by_rung(draws)),
    )
    ladder = refit_ladder(tuner.shared.ladder, swaps, window, draws)
    return (
        rungs.joined(tuned, ladder),
        notes,
        take(rows, 0)._replace(gradients=rows.gradients.sum()),
    )


def end_window(
    recipe: Recipe, tuner: Tuner, notes: Notes, window: Window, draws: Draws, probe: Probe
) -> tuple[Tuner, Notes, Row]:
    xp, phase = namespace(tuner), window.phase
    draws = without_flips(recipe, tuner.fitted, draws, window.flips)
    log_step = step_size.tuned(tuner.step, window, recipe.target_acceptance_rate, tuner.turns)
    row, tuner = row_of(tuner, window.size, log_step), rescale(recipe, tuner, draws, phase)
    # One loop prices the metric in use, and the scales that it may fall back on.
    may_fall_back = recipe.metric == "auto" and bool(recipe.joint_members)
    rivals = xp.stack([tuner.kinds, 0 * tuner.kinds][: 1 + may_fall_back])
    sigmas = each(lambda kinds: sigma_of(recipe, tuner, draws, kinds), rivals)
    notes = notes._replace(
        scouted_log_step=xp.where(phase == SURVEY, log_step, notes.scouted_log_step)
    )
    plan = _Plan(tuner, log_step, xp.where(phase == SCOUT, 1, sigmas[0]), row)
    if recipe.metric == "dense" and recipe.dense_members:
        plan = when(
            (phase == SURVEY) | (phase == LEARN),
            lambda: _fit_dense(recipe, plan, phase, draws),
            plan,
        )
    elif recipe.joint_members:
        plan = _tend_joint(recipe, plan, notes, sigmas[-1], phase, draws, probe)
    if recipe.learns and not recipe.num_temperatures:
        plan = when(
            (phase == SURVEY) | (phase == LEARN),
            lambda: _restart(recipe, plan, tuner, draws),
            plan,
        )
    return (
        pace.set_pace(recipe, plan.tuner, window, plan.log_step, plan.sigma),
        notes,
        like(plan.row, row),
    )


def _restart(recipe: Recipe, plan: _Plan, before: Tuner, draws: Draws) -> _Plan:
    """`before` has the points at the window's end, from which a climb may have moved some.

    Modes are judged by their levels alone. Bounds on their mass would take a tenth more compiling.
    """
    if recipe.pins_chains:
        return plan
    xp, tuner, dimension = namespace(plan), plan.tuner, recipe.layout.dimension
    has_moved, modes = tuner.point.value != before.point.value, np.arange(len(plan.log_step))
    depths = rescue.depths_by_level(
        draws, xp.where(has_moved, tuner.point.value, draws.levels), dimension
    )
    picks = rescue.donors(draws, depths, ~has_moved, dimension)
    row = plan.row.with_restarts(picks, depths, modes, has_moved)
    return _Plan(tuner.of_chains(picks), plan.log_step[picks], plan.sigma, row)


def _fit_dense(recipe: Recipe, plan: _Plan, phase: Numbers, draws: Draws) -> _Plan:
    tuner = plan.tuner
    first = dense_fit.diagonal_table(tuner.tuning.scales, recipe.dense_members)
    fitted = choose(
        phase == SURVEY,
        [(first, dense_fit.clusters(tuner.point.coordinates, first, draws))],
        tuner.fitted,
    )
    return plan._replace(
        tuner=refit_table(recipe, tuner.with_fitted(fitted, np.int32(1)), "dense", draws)
    )


def _tend_joint(
    recipe: Recipe,
    plan: _Plan,
    notes: Notes,
    scales_sigma: Numbers,
    phase: Numbers,
    draws: Draws,
    probe: Probe,
) -> _Plan:
    xp, tuner = namespace(plan), plan.tuner
    is_in_use, is_wanted = tuner.shared.choice > 0, True
    is_concentrated = price.is_concentrated(recipe, spreads(recipe, draws), tuner.kinds)
    choice = fixed_joint.choice_for(recipe, is_concentrated)
    refitted = when(
        (phase == LEARN) & is_in_use, lambda: fixed_joint.refitted(recipe, tuner, draws), tuner
    )
    plan = plan._replace(tuner=refitted)
    if recipe.metric == "auto":
        dimension, work = (
            recipe.layout.dimension,
            xp.where(is_in_use, 1 + recipe.joint_surcharge, 1),
        )
        cost = work * length.gradients_per_draw(plan.sigma, pace.typical(plan.log_step), recipe)
        is_far = is_rising(draws.values, dimension) | rescue.are_apart(draws, dimension)
        is_wanted = (is_far | price.joint_pays(recipe, cost, plan.sigma)) & (choice > 0)
        scales_cost = length.gradients_per_draw(
            scales_sigma, pace.typical(notes.scouted_log_step), recipe
        )
        plain = refitted._replace(shared=refitted.shared._replace(choice=np.int32(0)))
        falls_back = (phase == REVIEW) & is_in_use & (cost > scales_cost)
        plan = choose(
            falls_back, _Plan(plain, notes.scouted_log_step, scales_sigma, plan.row), plan
        )

    def start() -> _Plan:
        tuner, gradients, moved = fixed_joint.started(
            recipe, plan.tuner, notes.starts, choice, probe
        )
        row = plan.row._replace(gradients=plan.row.gradients + gradients, restarts=moved.sum())
        return _Plan(*pace.afresh(tuner), xp.ones_like(plan.sigma), row)

    return when((phase == SURVEY) & is_wanted, start, plan)
