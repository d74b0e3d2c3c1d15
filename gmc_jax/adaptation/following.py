"""The short warm-up after a warm start, on the host or under a trace.

It keeps the shape of the metric and the duration of a trajectory, which so few draws cannot
improve. It moves a chart's centre, and corrects the scales and the step.
"""

import dataclasses

import jax
import numpy as np

from gmc_jax.adaptation import length, pace, step_size
from gmc_jax.adaptation.refit import rescale
from gmc_jax.adaptation.state import Row, Tuner, row_of
from gmc_jax.adaptation.timetable import LEARN, Window
from gmc_jax.common.anywhere import Numbers, choose, like, namespace
from gmc_jax.common.trees import take
from gmc_jax.fit import chart as chart_fit
from gmc_jax.fit.draws import POOLED_CHAINS, Draws, is_rising
from gmc_jax.fit.pooling import towards
from gmc_jax.recipe import Recipe

# The step begins as if its error had changed sign so often, which keeps its gain low.
FIRST_REVERSALS = 30
# A log scale is known to this over the root of the draws, and changes only by more than that.
_SCALE_NOISE = 2.0
# The posterior has moved far if a draw takes this many times the gradients, and one more.
_FAR = 1.5


def end_window(
    recipe: Recipe, first: Tuner, tuner: Tuner, window: Window, draws: Draws
) -> tuple[Tuner, Row]:
    """`first` is the warm start."""
    xp, step = namespace(tuner), tuner.step
    if recipe.num_temperatures:
        row = row_of(
            tuner._replace(step=take(step, (slice(None), 0))), window.size, step.log_size[:, 0]
        )
        fresh = step_size.start(step.log_sum / window.size, step.log_ceiling, step.reversals)
        return tuner._replace(step=like(fresh, step)), row._replace(gradients=step.gradients.sum())
    log_step = step_size.tuned(step, window, recipe.target_acceptance_rate, tuner.turns)
    row, duration = (
        row_of(tuner, window.size, log_step),
        first.shared.length * pace.typical(first.step.log_size),
    )
    if tuner.turns is not False:
        # No window is long enough to show that fewer gradients would do.
        log_step = xp.minimum(log_step, first.step.log_size)
        tuner = tuner if tuner.jumps else recentred(tuner, draws)
    if (
        recipe.learns
        and not tuner.jumps
        and (tuner.shared.choice is not None or not tuner.kinds.all())
    ):
        noise, fitted = _SCALE_NOISE / draws.count**0.5, rescale(recipe, tuner, draws, LEARN)
        scales = jax.tree.map(
            lambda new, old: xp.exp(towards(xp.log(new), xp.log(old), noise)),
            fitted.tuning.scales,
            tuner.tuning.scales,
        )
        tuner = tuner.with_scales(like(scales, tuner.tuning.scales))
    paced = pace.set_pace(
        recipe, tuner, window, log_step, length.sigma_behind(duration, tuner.turns)
    )
    reversals = xp.maximum(paced.step.reversals, FIRST_REVERSALS)
    return paced._replace(step=paced.step._replace(reversals=reversals)), row


def recentred(tuner: Tuner, draws: Draws) -> Tuner:
    """With the chart's shift and scale fitted to the draws of the chains in each row."""
    table, slots = next(x for x in tuner.fitted if x[0].metrics.turns)
    xp, pooled, metrics = namespace(tuner, draws), slots[:POOLED_CHAINS], table.metrics
    z, forces, _ = draws.places or chart_fit.places(table, pooled, draws.pooled, 1)
    weights = (xp.arange(table.rows)[:, None] == pooled).astype(z.dtype)
    counts = weights.sum(1, keepdims=True)

    def mean(x: Numbers) -> Numbers:
        return ((weights / xp.maximum(counts, 1))[..., None] * x.mean(0)).sum(1)

    middle, pull = mean(z), mean(forces)
    z, forces = z - middle[pooled], forces - pull[pooled]
    # What the force has that is not normal is the noise of that ratio.
    logs = xp.log(mean(z**2) / mean(forces**2)) / 4
    correlations = mean(z * forces) ** 2 / (mean(z**2) * mean(forces**2))
    noise = _SCALE_NOISE * (xp.maximum(1 - correlations, 0) / (counts * draws.count)) ** 0.5
    change = xp.exp(xp.nan_to_num(towards(logs, 0, noise), posinf=0, neginf=0))
    shift = metrics.shift + metrics.scale * (middle + change**2 * pull)
    fitted = choose(
        xp.isfinite(shift).all(1), (shift, metrics.scale * change), (metrics.shift, metrics.scale)
    )
    metrics = dataclasses.replace(metrics, shift=fitted[0], scale=fitted[1])
    return tuner.with_table(dataclasses.replace(table, metrics=metrics), slots)


def has_moved_far(recipe: Recipe, first: Tuner, tuner: Tuner, draws: Draws) -> bool:
    """Then a whole warm-up is the better one."""
    values = draws.values[..., 0] if recipe.num_temperatures else draws.values
    # In a funnel, and between modes, the log density rises and falls widely.
    is_on_its_way = not (tuner.is_mapped or tuner.jumps) and is_rising(
        values, recipe.layout.dimension
    )
    steps = (np.median(x.step.log_size) for x in (first, tuner))
    is_slow = tuner.shared.length > _FAR * first.shared.length + 1
    return bool(is_on_its_way or is_slow or np.subtract(*steps) > np.log(2 * _FAR))
