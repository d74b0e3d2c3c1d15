"""A chain's step size: by stochastic approximation within a window, and by rules between them.

The step size is that of one gradient; the three-stage splitting takes three at a time.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from gmc_jax.adaptation.timetable import SCOUT, SETTLE, Window
from gmc_jax.common.anywhere import median, namespace
from gmc_jax.fit.pooling import towards
from gmc_jax.kernels.info import Outcome

# Safe under any metric that is roughly right.
INITIAL_STEP_SIZE = 0.25
# Keeps a chain that rejects everything away from zero, and one that accepts everything finite.
LOG_LIMIT = 40.0
# The first gain lets one rejection cut the step sevenfold; then it falls as Robbins-Monro needs.
_GAIN, _DECAY = 2.5, 0.75
# Leaving the support counts as at most this many times the allowed share of rejections.
_EXIT_PENALTY = 1.5
# A chain's log step size is known to about this, over the root of the window's size.
_NOISE = 3.0
# More divergences than this warn of a cliff that the acceptance rate does not show.
_TOLERATED_DIVERGENCES, _CAUTION = 1e-3, math.log(0.8)
# A short window may miss them, but not their forerunners: energy errors that no stable step makes.
_UNSTABLE_ERROR, _TOLERATED_INSTABILITIES = 10.0, 2e-3
# Under a fitted metric the three-stage scheme accepts nearly all up to this step, and soon after
# nearly nothing. That is so at the usual acceptance rate.
_LARGEST_STAGE, _USUAL_RATE = 0.95, 0.8
# Under a shared step one chain may reject this many times as often as allowed.
_WORST_CHAIN, _FEWEST_REJECTIONS = 3, 0.01
# Rejections in a chart come in runs, in its tails, so they cost this much more than their share.
_STICKINESS = 1.3


class StepSize(NamedTuple):
    log_size: Array
    log_ceiling: Array
    held: Array  # 1 once divergences have lowered the ceiling
    reversals: Array  # the gain falls only as the error changes sign, so a bad start is left fast
    last_error: Array
    log_sum: Array
    divergences: Array
    instabilities: Array
    exits: Array
    gradients: Array
    retries: Array
    rejections: Array  # expected, in units of the share that is allowed


def start(
    log_size: Any, log_ceiling: Any = LOG_LIMIT, reversals: Any = 0.0, held: Any = 0.0
) -> StepSize:
    xp = namespace(log_size, log_ceiling, reversals, held)
    zero = xp.zeros_like(log_size)
    first = (xp.minimum(log_size, log_ceiling), log_ceiling, held, reversals)
    return StepSize._make([(zero + x).astype(zero.dtype) for x in first] + [zero] * 8)


def update(step: StepSize, outcome: Outcome, target_rate: float, is_fixed: Any) -> StepSize:
    """A retry is costly, so it counts as two rejections. A step that `is_fixed` is only counted."""
    info, was_retried = outcome.info, outcome.retries > 0
    rate = jnp.where(was_retried, -1, info.acceptance_rate)
    error = rate - target_rate
    # Leaving the support is no fault of the step size, unless it happens most of the time.
    error = jnp.where(
        info.is_outside, jnp.maximum(error, -_EXIT_PENALTY * (1 - target_rate)), error
    )
    reversals = step.reversals + (error * step.last_error < 0)
    log_size = step.log_size + _GAIN * (1 + reversals) ** -_DECAY * error * (1 - is_fixed)
    log_size = jnp.clip(log_size, -LOG_LIMIT, step.log_ceiling)
    is_unstable = (info.energy_error > _UNSTABLE_ERROR) & ~info.is_outside & ~info.is_failed
    is_unstable |= was_retried & info.is_failed
    return step._replace(
        log_size=log_size,
        reversals=reversals,
        last_error=error,
        log_sum=step.log_sum + log_size,
        divergences=step.divergences + info.is_divergent,
        instabilities=step.instabilities + is_unstable,
        exits=step.exits + info.is_outside,
        gradients=step.gradients + info.num_integration_steps,
        retries=step.retries + was_retried,
        rejections=step.rejections + (1 - rate) / (1 - target_rate),
    )


def _allowance(target_rate: float) -> float:
    """The rejections that are allowed, as a share of the usual ones."""
    return min(1, (1 - target_rate) / (1 - _USUAL_RATE))


def largest_stage(target_rate: float) -> float:
    """A higher rate is asked for against divergences, which are too rare to move the rate."""
    return _LARGEST_STAGE * _allowance(target_rate) ** (2 / 3)


def tuned(step: StepSize, window: Window, target_rate: float, was_fixed: Any = False) -> Any:
    """The log step sizes that a window found."""
    xp = namespace(step, window.phase)
    count = xp.asarray(window.size, step.log_sum.dtype)
    # While scouting, the average would be that of a step size on its way.
    own = xp.where(window.phase == SCOUT, step.log_size, step.log_sum / count)
    # A step is learned from rejections, so at a high rate chains differ more by chance.
    found = consensus(own, count * _allowance(target_rate), window.phase == SETTLE)
    return found if was_fixed is False else xp.where(was_fixed, _by_rejections(step, count), found)


def _by_rejections(step: StepSize, count: Any) -> Any:
    """The step at which all chains would just accept enough, if errors grow as its cube."""
    xp, each = namespace(step), step.rejections / count
    excess = xp.log(
        xp.maximum(_STICKINESS * each.mean(), each.max() / _WORST_CHAIN) + _FEWEST_REJECTIONS
    )
    # Rejections level off as they near 1, and then understate the error.
    return step.log_size - excess / xp.where(excess > 0, 2, 3).astype(excess.dtype)


def retries_help(step: StepSize) -> Any:
    """No step is fine enough for a jump in the density, or for its rounding."""
    return 2 * step.instabilities.sum() <= step.retries.sum() + 1


def consensus(log_sizes: Any, count: Any, is_final: Any) -> Any:
    """The median is robust, so that one chain in trouble does not hold the others back.

    A final step is never raised, since no window is left to show that it is too large.
    """
    xp = namespace(log_sizes, is_final)
    shared = towards(log_sizes, median(log_sizes), _NOISE / count**0.5)
    return xp.where(is_final, xp.minimum(shared, log_sizes), shared)


def diverges(step: StepSize, count: Any) -> Any:
    is_near_cliff = step.instabilities.mean() > _TOLERATED_INSTABILITIES * count
    return is_near_cliff | (step.divergences.mean() > _TOLERATED_DIVERGENCES * count)


def cautious_ceiling(step: StepSize, log_sizes: Any, has_diverged: Any) -> Any:
    """Divergences in any chain lower every chain's ceiling, and it stays down."""
    xp = namespace(step, log_sizes, has_diverged)
    kept = xp.where(step.held > 0, step.log_ceiling, LOG_LIMIT)
    return xp.where(has_diverged, xp.minimum(kept, log_sizes + _CAUTION), kept)
