"""A chain's step size, by stochastic approximation of its logarithm."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from gmc_jax.kernels.info import Info

INITIAL_STEP_SIZE = 0.25
# Keeps a chain that rejects everything away from zero, and one that accepts everything finite.
LOG_LIMIT = 40.0


class StepSize(NamedTuple):
    log_size: Array
    log_ceiling: Array
    held: Array  # 1 once divergences have lowered the ceiling
    reversals: Array  # the gain falls only as the error changes sign, so a bad start is left fast
    last_error: Array
    log_sum: Array
    divergences: Array
    exits: Array


def start(
    log_size: Array, log_ceiling: Any = LOG_LIMIT, reversals: Any = 0.0, held: Any = 0.0
) -> StepSize:
    zero = jnp.zeros_like(log_size)
    log_size = jnp.minimum(log_size, log_ceiling)
    return StepSize(
        log_size, zero + log_ceiling, zero + held, zero + reversals, zero, zero, zero, zero
    )


def initial(dtype: Any) -> StepSize:
    return start(jnp.full((), math.log(INITIAL_STEP_SIZE), dtype))


def update(step: StepSize, info: Info, target_rate: float) -> StepSize:
    # Leaving the support is no fault of the step size, unless it happens most of the time.
    error = jnp.where(
        info.is_outside,
        jnp.maximum(info.acceptance_rate - target_rate, -1.5 * (1 - target_rate)),
        info.acceptance_rate - target_rate,
    )
    reversals = step.reversals + (error * step.last_error < 0)
    log_size = step.log_size + 2.5 * (1 + reversals) ** -0.75 * error
    log_size = jnp.clip(log_size, -LOG_LIMIT, step.log_ceiling)
    return step._replace(
        log_size=log_size,
        reversals=reversals,
        last_error=error,
        log_sum=step.log_sum + log_size,
        divergences=step.divergences + info.is_divergent,
        exits=step.exits + info.is_outside,
    )
