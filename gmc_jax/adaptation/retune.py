"""The end of a window: measure, refit, choose, and set the next step size and length.

Each of those is a rule in a file of its own. This runs in NumPy on the host, and in JAX under jit.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from gmc_jax.adaptation import block_fit, choice, length, step_size
from gmc_jax.adaptation.climb import Probe
from gmc_jax.adaptation.clusters import start_clusters
from gmc_jax.adaptation.evidence import Evidence, JointEvidence, block_sigma, is_climbing, spreads
from gmc_jax.adaptation.joint_fit import restrict
from gmc_jax.adaptation.recipe import Recipe
from gmc_jax.adaptation.state import DENSE, JOINT, SIMPLE, Row, Tuner, root_table
from gmc_jax.adaptation.timetable import LEARN, REVIEW, SCOUT, SETTLE, SURVEY, Window
from gmc_jax.common.anywhere import choose, each, like, median, namespace, when
from gmc_jax.metrics.catalogue import densify

# Early draws see little of the target, so a variance may be guessed far above theirs.
_EARLY_SLACK, _LATE_SLACK = 1e4, 2.0
# A window of this many transitions is long enough to trust.
_LONG_WINDOW = 100
# Scales and the cost of a draw have settled when they change by less than these factors.
_STEADY_SCALES, _STEADY_COST = math.log(2), math.log(1.25)
# The σ to expect of a matrix that has just been refitted.
_WELL_WHITENED = 1.5
# Settling goes on if σ or the length has just grown by these factors.
_GROWN_SIGMA, _GROWN_LENGTH = 1.5, 2
# A trajectory of leapfrog has at least this many steps on average.
_FEWEST_STEPS = 1.5


class _Plan(NamedTuple):
    """The tuner as it is being revised, with what the next window should expect."""

    tuner: Tuner
    log_step: Any
    sigmas: Any  # of each block, under the metric that it is about to have
    is_fresh: Any  # that metric is new, so the step size and the length must be found again
    gradients: Any  # spent on climbing


def end_window(
    recipe: Recipe, tuner: Tuner, window: Window, evidence: Evidence, probe: Probe
) -> tuple[Tuner, Row]:
    xp, step, dtype = namespace(tuner), tuner.step, tuner.point.value.dtype
    size = xp.asarray(window.size, dtype)
    log_step = xp.where(window.phase == SCOUT, step.log_size, step.log_sum / size)
    log_step = step_size.consensus(log_step, size, window.phase == SETTLE)
    ones = xp.ones(len(tuner.shared.modes), dtype)
    plan = _Plan(tuner, log_step, ones, xp.array(False), xp.zeros((), dtype))
    change = xp.zeros_like(log_step)
    if recipe.learns:
        refits = window.phase <= LEARN
        plan, change = when(refits, lambda: _rescale(plan, window, evidence), (plan, change))
    if not recipe.traced and window.phase != SCOUT:
        plan = _judge(recipe, plan, window, evidence, probe, change)
    elif recipe.traced:
        given = (recipe, plan, window, evidence, probe, change)
        plan = when(window.phase != SCOUT, lambda: _judge(*given), plan)
    row = Row(
        size,
        step.gradients.sum() + plan.gradients,
        xp.exp(median(log_step)),
        tuner.shared.length,
        tuner.shared.modes,
        step.divergences.sum(),
    )
    new = _set_pace(recipe, plan, window, change > step_size.UPHEAVAL)
    # Flips would look like a slow direction.
    if recipe.learns and recipe.kernel == "hmc" and recipe.layout.flat and not recipe.flips:
        # What a matrix leaves slow is not straight, and longer trajectories do not help it.
        is_due = (window.phase == SETTLE) & (tuner.shared.modes[-1] == SIMPLE)
        new = when(is_due, lambda: _stretch(new, tuner, window, evidence), new)
    return new, row


def _stretch(new: Tuner, old: Tuner, window: Window, evidence: Evidence) -> Tuner:
    """Only ordinary parameters have a say: a frame may drift along a symmetry for ever."""
    angle = length.slowest_angle(evidence.of_witnesses().draws.coordinates[-1])
    exits = old.step.exits.mean() / window.size
    longest = length.stretched(new.shared.length, old.shared.length, angle, exits)
    return new._replace(shared=new.shared._replace(length=longest))


def _rescale(plan: _Plan, window: Window, evidence: Evidence) -> tuple[_Plan, Any]:
    """Also gives, for each chain, the log of the most that a scale in use has changed."""
    tuner, (draws, count), xp = plan.tuner, evidence, namespace(plan)
    slack = xp.where(window.size < _LONG_WINDOW, _EARLY_SLACK, _LATE_SLACK).astype(count.dtype)
    old = tuner.tuning.simple
    blocks = zip(old, draws.coordinates, draws.gradient, strict=True)
    new = tuple(block_fit.refit_scales(*block, count, slack) for block in blocks)
    logs = [block_fit.log_ratios(*pair) for pair in zip(new, old, strict=True)]
    logs = xp.concatenate([x * (tuner.shared.modes[i] == SIMPLE) for i, x in enumerate(logs)], 1)
    change = xp.abs(logs).max(1)
    log_step = step_size.after_rescaling(plan.log_step, logs.max(1), change)
    tuner = tuner._replace(tuning=tuner.tuning._replace(simple=new))
    return plan._replace(tuner=tuner, log_step=log_step), change


def _judge(
    recipe: Recipe, plan: _Plan, window: Window, evidence: Evidence, probe: Probe, change: Any
) -> _Plan:
    tuning, modes, notes = plan.tuner.tuning, plan.tuner.shared.modes, plan.tuner.notes
    xp, seen, step = namespace(plan), evidence.of_witnesses(), _typical(plan.log_step)
    simple = xp.stack([block_sigma(metric, seen, i) for i, metric in enumerate(tuning.simple)])
    sigmas = xp.stack(
        [
            own
            if m is None
            else when(modes[i] == DENSE, lambda m=m, i=i: block_sigma(m, seen, i), own)  # type: ignore[misc]
            for i, (m, own) in enumerate(zip(tuning.dense, simple, strict=True))
        ]
    )
    plan, in_use = plan._replace(sigmas=sigmas), (modes == JOINT).any()
    gradients = length.gradients_per_draw(sigmas.max(), step, recipe.stages)
    if tuning.anchors is not None:
        given = (recipe, plan, window, seen)
        plan, gradients = when(in_use, lambda: _judge_joint(*given), (plan, gradients))
    cost, notes = gradients * choice.work(recipe, modes), plan.tuner.notes
    is_simple = (modes == SIMPLE).all()
    simple_log_step = xp.where(is_simple, plan.log_step, notes.simple_log_step)

    is_lost = is_climbing(seen.draws.value, recipe.layout.dimension)
    is_unsteady = is_lost | (median(change) > _STEADY_SCALES)
    may_improve = (window.size < _LONG_WINDOW) | (xp.abs(xp.log(cost / notes.cost)) > _STEADY_COST)
    needs_more = is_unsteady | ((gradients > choice.FEW_GRADIENTS) & may_improve)
    fresh = notes._replace(cost=cost, simple_log_step=simple_log_step, needs_more=needs_more)
    plan = plan._replace(tuner=plan.tuner._replace(notes=like(fresh, notes)))
    if recipe.metric not in ("auto", "dense", "joint"):
        return plan

    wanted = when(
        window.chooses,
        lambda: choice.next_modes(
            recipe,
            modes,
            simple,
            spreads(recipe, seen),
            xp.where(is_lost, np.inf, cost),
            ~notes.has_tried_joint,
        ),
        modes,
    )
    if recipe.metric == "auto":
        simple_cost = length.gradients_per_draw(
            simple.max(), _typical(simple_log_step), recipe.stages
        )
        is_judged = (window.phase == REVIEW) & ~is_simple
        falls_back = is_judged & choice.falls_back(cost, simple_cost, gradients)
        wanted = xp.where(falls_back, SIMPLE, wanted)
        plan = plan._replace(log_step=xp.where(falls_back, simple_log_step, plan.log_step))
    plan = _refit_dense(recipe, plan, window, evidence, wanted)
    if recipe.has_joint:
        starts = (wanted == JOINT).any() & ~in_use
        mask = recipe.generators.mask(wanted == JOINT)
        plan = when(
            window.chooses,
            lambda: when(starts, lambda: _start_joint(recipe, plan, mask, probe), plan),
            plan,
        )
        leaves = ((modes == JOINT) & (wanted != JOINT)).any() & (wanted == JOINT).any()
        plan = when(leaves, lambda: _restrict_joint(plan, mask), plan)
    tuner, has_changed = plan.tuner, (wanted != modes).any()
    tuner = tuner._replace(
        shared=tuner.shared._replace(modes=wanted.astype(modes.dtype)),
        notes=tuner.notes._replace(needs_more=tuner.notes.needs_more | has_changed),
    )
    sigmas = xp.where(wanted == SIMPLE, simple, xp.where(wanted == modes, plan.sigmas, 1))
    return plan._replace(tuner=tuner, sigmas=sigmas, is_fresh=plan.is_fresh | has_changed)


def _typical(log_steps: Any) -> Any:
    return namespace(log_steps).exp(median(log_steps))


def _with_roots(plan: _Plan, roots: Any, **notes: Any) -> _Plan:
    tuner = plan.tuner
    shared = tuner.shared._replace(table=root_table(roots, tuner.tuning.slot))
    return plan._replace(tuner=tuner._replace(shared=shared, notes=tuner.notes._replace(**notes)))


def _judge_joint(recipe: Recipe, plan: _Plan, window: Window, seen: Evidence) -> tuple[_Plan, Any]:
    """The roots in use meet the champion on the same draws, and the winner is refitted.

    Also gives the winner's gradients for a draw.
    """
    xp, (_, _, tuning, shared, notes) = namespace(plan), plan.tuner
    assert shared.table is not None
    is_member, roots = shared.modes == JOINT, shared.table.roots
    joint = JointEvidence.of(recipe, tuning, seen, recipe.generators.mask(is_member))

    def measure(roots: Any, log_step: Any) -> Any:
        sigmas = xp.where(is_member, joint.sigma(roots), plan.sigmas)
        gradients = length.gradients_per_draw(sigmas.max(), _typical(log_step), recipe.stages)
        return roots, log_step, sigmas, gradients

    ours = measure(roots, plan.log_step)
    has_rival = (window.phase <= REVIEW) & xp.isfinite(notes.champion_log_step).all()
    theirs = when(has_rival, lambda: measure(notes.champion, notes.champion_log_step), ours)
    wins = choice.dethrones(ours[-1], theirs[-1])
    best, log_step, sigmas, gradients = choose(wins, ours, theirs)
    refits = window.phase == LEARN
    roots = when(refits, lambda: joint.refit(recipe, best), best)
    sigmas = xp.where(refits & is_member, xp.minimum(sigmas, _WELL_WHITENED), sigmas)
    plan = plan._replace(log_step=log_step, sigmas=sigmas, is_fresh=~wins)
    return _with_roots(plan, roots, champion=best, champion_log_step=log_step), gradients


def _start_joint(recipe: Recipe, plan: _Plan, mask: Any, probe: Probe) -> _Plan:
    found, xp = start_clusters(recipe, plan.tuner, mask, probe), namespace(plan)
    tuning = plan.tuner.tuning._replace(anchors=found.anchors, slot=found.slot)
    plan = plan._replace(
        tuner=plan.tuner._replace(point=found.point, tuning=tuning),
        log_step=xp.full_like(plan.log_step, math.log(step_size.INITIAL_STEP_SIZE)),
        gradients=found.gradients,
    )
    return _with_roots(plan, found.roots, has_tried_joint=xp.array(True))


def _restrict_joint(plan: _Plan, mask: Any) -> _Plan:
    assert plan.tuner.shared.table is not None
    roots = each(lambda root: restrict(root, mask), plan.tuner.shared.table.roots)
    return _with_roots(plan, roots, champion_log_step=plan.log_step * np.nan)


def _refit_dense(
    recipe: Recipe, plan: _Plan, window: Window, evidence: Evidence, wanted: Any
) -> _Plan:
    """A block that becomes dense is fitted at once. On the host it had no such metric before."""
    tuner, (draws, count), xp = plan.tuner, evidence, namespace(plan)
    modes, refits = tuner.shared.modes, (window.phase == SURVEY) | (window.phase == LEARN)
    blocks = list(tuner.tuning.dense)
    for i, simple in enumerate(tuner.tuning.simple):
        if blocks[i] is None and (recipe.traced or wanted[i] != DENSE):
            continue

        def refit(i: int = i, simple: Any = simple) -> Any:
            old = densify(simple)
            old = old if blocks[i] is None else choose(modes[i] == DENSE, blocks[i], old)
            return block_fit.refit_dense(
                old, simple, draws.coordinates[i], draws.gradient[i], count
            )

        is_due = refits & (wanted[i] == DENSE)
        blocks[i] = refit() if blocks[i] is None else when(is_due, refit, blocks[i])
    sigmas = xp.where(
        refits & (modes == DENSE), xp.minimum(plan.sigmas, _WELL_WHITENED), plan.sigmas
    )
    tuning = tuner.tuning._replace(dense=tuple(blocks))
    return plan._replace(tuner=tuner._replace(tuning=tuning), sigmas=sigmas)


def _set_pace(recipe: Recipe, plan: _Plan, window: Window, is_upheaval: Any) -> Tuner:
    """The next window's step sizes and length."""
    tuner, xp, log_step = plan.tuner, namespace(plan), plan.log_step
    step, shared, notes, dtype = tuner.step, tuner.shared, tuner.notes, plan.tuner.point.value.dtype
    is_scouting, is_final = window.phase == SCOUT, window.phase == SETTLE
    sigma = xp.maximum(plan.sigmas.max(), 1 if recipe.learns else _typical(log_step) / 4)
    # Flips look like a slow direction. Without them, two short windows measure better than one.
    blended = notes.sigma if recipe.flips else xp.sqrt((sigma**2 + notes.sigma**2) / 2)
    sigma = xp.where(is_final, blended, sigma)

    # One step may neither outlast a whole trajectory nor turn too far.
    ceiling = xp.where(
        is_scouting, np.inf, length.LONGEST * sigma / max(recipe.stages, _FEWEST_STEPS)
    )
    if recipe.learns and recipe.stages > 1:
        ceiling = xp.minimum(ceiling, step_size.largest_stage(recipe.target_acceptance_rate))
    for i, metric in enumerate(tuner.tuning.simple):
        ceiling = xp.minimum(
            ceiling, xp.where(shared.modes[i] == SIMPLE, metric.max_step_size(), np.inf)
        )
    ceiling = xp.clip(xp.log(ceiling), -step_size.LOG_LIMIT, step_size.LOG_LIMIT)
    is_late = (window.phase >= REVIEW) & ~plan.is_fresh
    has_diverged = is_late & step_size.diverges(step, window.size)
    cautious = step_size.cautious_ceiling(step, log_step, has_diverged)
    ceiling = xp.where(is_late, xp.minimum(ceiling, cautious), ceiling)
    memory = xp.where(is_upheaval | plan.is_fresh, 0, xp.where(window.phase >= REVIEW, 1, 0.5))
    held = is_late & (has_diverged | (step.held > 0))
    new = step_size.start(log_step.astype(dtype), ceiling, memory * step.reversals, held)

    exits = step.exits.mean() / window.size
    longest = length.next_length(sigma, _typical(new.log_size), shared.length, exits, plan.is_fresh)
    longest = xp.where(is_scouting, xp.minimum(2 * longest, length.SCOUTING_GRADIENTS), longest)
    longest = xp.clip(longest, recipe.stages, length.MAX_GRADIENTS).astype(dtype)
    needs_more = xp.where(
        window.phase >= REVIEW,
        has_diverged
        | (sigma > _GROWN_SIGMA * notes.sigma)
        | (longest > _GROWN_LENGTH * shared.length),
        notes.needs_more,
    )
    notes = notes._replace(sigma=sigma.astype(dtype), needs_more=needs_more)
    return tuner._replace(step=new, shared=shared._replace(length=longest), notes=notes)
