"""The step sizes and the length for the next window."""

from typing import Any

import numpy as np

from gmc_jax.adaptation import length, step_size
from gmc_jax.adaptation.state import Tuner
from gmc_jax.adaptation.timetable import REVIEW, SCOUT, SETTLE, Window
from gmc_jax.common.anywhere import choose, median, namespace
from gmc_jax.kernels.retry import MANY_CHAINS, MOST_LEVELS, Retrying
from gmc_jax.recipe import Recipe

# A trajectory of leapfrog has at least this many steps on average.
_FEWEST_STEPS = 1.5
# A bounce needs steps around it: this many more, times the share of trajectories that end outside.
_BOUNCING_STEPS = 10
# With more retries than this in a transition, many chains should not wait for them.
_RARE = 0.02
# The last window may shorten a trajectory in a chart to this share, and no further.
_FORGETTING = 0.9
# With this step, a turn takes one gradient.
TURNING_STEP = 2.0


def typical(log_steps: Any) -> Any:
    return namespace(log_steps).exp(median(log_steps))


def set_pace(recipe: Recipe, tuner: Tuner, window: Window, log_step: Any, sigma: Any) -> Tuner:
    """`tuner.step` has the counts of the `window` that has ended."""
    given = (recipe, tuner, window, log_step, sigma)
    paced = _for_drifts(*given)
    paced = paced if tuner.turns is False else choose(tuner.turns, _for_turns(*given), paced)
    retrying = _retrying(recipe, tuner, window)
    return tuner._replace(
        step=paced[0], shared=tuner.shared._replace(length=paced[1], retrying=retrying)
    )


def _retrying(recipe: Recipe, tuner: Tuner, window: Window) -> Retrying | None:
    if (old := tuner.shared.retrying) is None:
        return None
    step, is_late = tuner.step, window.phase >= REVIEW
    levels = old.levels * (step_size.retries_help(step) | (step.retries.sum() == 0))
    if recipe.traced or recipe.num_temperatures or len(step.retries) < MANY_CHAINS:
        return Retrying(levels, old.gathers)
    return Retrying(
        levels, old.gathers or bool(is_late and step.retries.sum() > _RARE * window.size)
    )


def _largest_step(tuner: Tuner) -> Any:
    """That no block turns too far under its scales."""
    xp, largest = namespace(tuner), np.inf
    for kind, metric in zip(tuner.kinds, tuner.tuning.scales, strict=True):
        largest = xp.minimum(largest, xp.where(kind == 0, metric.max_step_size(), np.inf))
    return largest


def _for_turns(recipe: Recipe, tuner: Tuner, window: Window, log_step: Any, sigma: Any) -> Any:
    """The duration is given, so a step is a whole part of it, and all chains share that."""
    xp, step, dtype = namespace(tuner), tuner.step, tuner.point.value.dtype
    size = xp.minimum(typical(log_step), xp.min(_largest_step(tuner)))
    # Few windows see a tail, so the final one does not take back what the one before has shown.
    shortest = typical(step.log_size) * tuner.shared.length * (window.phase == SETTLE) * _FORGETTING
    longest, count = length.turn(xp.maximum(sigma, 1), size, shortest)
    # No window is left to show that fewer gradients are too few.
    count = xp.maximum(count, tuner.shared.length * (window.phase == SETTLE))
    count = xp.where(recipe.reflects & (step.exits.sum() > 0), xp.maximum(count, 2), count)
    log_size = (0 * step.log_size + xp.log(longest / count)).astype(dtype)
    return step_size.start(log_size), xp.asarray(count, dtype)


def _for_drifts(recipe: Recipe, tuner: Tuner, window: Window, log_step: Any, sigma: Any) -> Any:
    xp, step, shared, dtype = namespace(tuner), tuner.step, tuner.shared, tuner.point.value.dtype
    is_scouting, is_late = window.phase == SCOUT, window.phase >= REVIEW
    sigma = xp.maximum(sigma, length.least_sigma(recipe, typical(log_step)))

    exits, fewest = step.exits.mean() / window.size, max(recipe.stages, _FEWEST_STEPS)
    if recipe.reflects:
        # However long a trajectory is, only its last step can be lost.
        fewest, exits = fewest + _BOUNCING_STEPS * exits, 0
    # One step may neither outlast a whole trajectory nor turn too far.
    ceiling = xp.where(is_scouting, np.inf, length.LONGEST * sigma / fewest)
    if recipe.learns and recipe.stages > 1:
        ceiling = xp.minimum(ceiling, step_size.largest_stage(recipe.target_acceptance_rate))
    ceiling = xp.minimum(ceiling, _largest_step(tuner))
    ceiling = xp.clip(xp.log(ceiling), -step_size.LOG_LIMIT, step_size.LOG_LIMIT)
    has_diverged = is_late & step_size.diverges(step, window.size)
    ceiling = xp.minimum(ceiling, step_size.cautious_ceiling(step, log_step, has_diverged))
    memory = xp.where(is_late, 1, 0.5 * (window.phase != SCOUT))
    held = has_diverged | (step.held > 0)
    new = step_size.start(log_step.astype(dtype), ceiling, memory * step.reversals, held)

    longest = length.next_length(sigma, typical(new.log_size), shared.length, exits)
    longest = xp.where(is_scouting, xp.minimum(2 * longest, length.SCOUTING_GRADIENTS), longest)
    longest = xp.clip(longest, recipe.stages, length.MAX_GRADIENTS).astype(dtype)
    return new, longest


def afresh(tuner: Tuner, size: Any = step_size.INITIAL_STEP_SIZE) -> tuple[Tuner, Any]:
    """For a new metric: the tuner with no memory of its steps, and their first log size."""
    old, retrying = tuner.step.log_size, tuner.shared.retrying
    log_step = (0 * old + namespace(size).log(size)).astype(old.dtype)
    retrying = retrying and Retrying(0 * retrying.levels + MOST_LEVELS, retrying.gathers)
    shared = tuner.shared._replace(retrying=retrying)
    return tuner._replace(step=step_size.start(log_step), shared=shared), log_step
