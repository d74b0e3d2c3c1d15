"""What a transition reports."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from gmc_jax.kernels.integrator import DIVERGED, FAILED, OUTSIDE, UNDEFINED
from gmc_jax.kernels.target import Point
from gmc_jax.metrics.base import Memory


class Info(NamedTuple):
    """`is_failed`: a constraint solve had no reversible solution. `is_outside`: the trajectory
    came to where the density is NaN or −inf, and `is_nan` if it was not −inf. None is a divergence.
    """

    acceptance_rate: Array
    is_accepted: Array
    is_divergent: Array
    is_failed: Array
    is_outside: Array
    energy: Array
    energy_error: Array
    num_integration_steps: Array
    tree_depth: Array
    is_nan: Any = False


class Outcome(NamedTuple):
    """Of a transition in the sampling loop."""

    point: Point
    info: Info
    retries: Any = 0
    memory: Memory | None = None


def report(
    acceptance_rate: Array,
    is_accepted: Array,
    fault: Array,
    energy: Array,
    energy_error: Array,
    num_steps: Any,
    tree_depth: Any = 0,
) -> Info:
    largest = jnp.finfo(energy.dtype).max
    return Info(
        acceptance_rate,
        is_accepted,
        fault == DIVERGED,
        fault == FAILED,
        fault >= OUTSIDE,
        energy,
        jnp.nan_to_num(energy_error, nan=largest),
        jnp.asarray(num_steps, jnp.int32),
        jnp.asarray(tree_depth, jnp.int32),
        fault == UNDEFINED,
    )
