"""The step sizes and the length for the next window."""

from typing import Any

import numpy as np

from gmc_jax.adaptation import length, step_size
from gmc_jax.adaptation.recipe import Recipe
from gmc_jax.adaptation.state import Tuner
from gmc_jax.adaptation.timetable import REVIEW, SCOUT, Window
from gmc_jax.common.anywhere import median, namespace

# A trajectory of leapfrog has at least this many steps on average.
_FEWEST_STEPS = 1.5
# A bounce needs steps around it: this many more, times the share of trajectories that end outside.
_BOUNCING_STEPS = 10


def typical(log_steps: Any) -> Any:
    return namespace(log_steps).exp(median(log_steps))


def set_pace(recipe: Recipe, tuner: Tuner, window: Window, log_step: Any, sigma: Any) -> Tuner:
    """`tuner.step` has the counts of the `window` that has ended."""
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
    for kind, metric in zip(tuner.kinds, tuner.tuning.scales, strict=True):
        ceiling = xp.minimum(ceiling, xp.where(kind == 0, metric.max_step_size(), np.inf))
    ceiling = xp.clip(xp.log(ceiling), -step_size.LOG_LIMIT, step_size.LOG_LIMIT)
    has_diverged = is_late & step_size.diverges(step, window.size)
    ceiling = xp.minimum(ceiling, step_size.cautious_ceiling(step, log_step, has_diverged))
    memory = xp.where(is_late, 1, 0.5 * (window.phase != SCOUT))
    held = has_diverged | (step.held > 0)
    new = step_size.start(log_step.astype(dtype), ceiling, memory * step.reversals, held)

    longest = length.next_length(sigma, typical(new.log_size), shared.length, exits)
    longest = xp.where(is_scouting, xp.minimum(2 * longest, length.SCOUTING_GRADIENTS), longest)
    longest = xp.clip(longest, recipe.stages, length.MAX_GRADIENTS).astype(dtype)
    return tuner._replace(step=new, shared=shared._replace(length=longest))


def afresh(tuner: Tuner) -> tuple[Tuner, Any]:
    """For a new metric: the tuner with no memory of its steps, and their first log size."""
    log_step = 0 * tuner.step.log_size + np.log(step_size.INITIAL_STEP_SIZE).item()
    return tuner._replace(step=step_size.start(log_step)), log_step
