"""A trajectory of given length, then accept or reject."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from gmc_jax.common.anywhere import choose
from gmc_jax.common.xla import computed_once
from gmc_jax.kernels.info import Info, report
from gmc_jax.kernels.integrator import LEAPFROG, Phase, Splitting, integrate, judge, launch
from gmc_jax.kernels.target import Point, Target
from gmc_jax.metrics.base import Metric


def draw_noise(rng_key: Array, metric: Metric, dtype: Any) -> tuple[Array, Array]:
    """The momentum's noise and the log of a uniform number, from one call of the generator."""
    noise = computed_once(jax.random.normal(rng_key, (metric.noise_size + 2,), dtype))
    # Half the sum of two squared normals is exponential.
    return noise[2:], -(noise[0] ** 2 + noise[1] ** 2) / 2


def metropolis(
    metric: Metric, start: Phase, end: Phase, log_uniform: Array, num_steps: Any, sure_gain: Any
) -> Info:
    initial, final = computed_once(start.energy(metric)), computed_once(end.energy(metric))
    fault, log_ratio = judge(start, end, final - initial, sure_gain)
    is_accepted = computed_once(log_ratio - log_uniform) > 0
    energy = jnp.where(is_accepted, final, initial)
    rate = jnp.exp(jnp.minimum(log_ratio, 0))
    return report(rate, is_accepted, fault, energy, final - initial, num_steps)


def hmc_transition(
    rng_key: Array,
    point: Point,
    target: Target,
    metric: Metric,
    step_size: Array,
    num_steps: Any,
    splitting: Splitting = LEAPFROG,
    sure_gain: Any = jnp.inf,
) -> tuple[Point, Info]:
    noise, log_uniform = draw_noise(rng_key, metric, point.value.dtype)
    start = launch(metric, point, noise)
    end = integrate(target, metric, start, step_size, num_steps, splitting)
    info = metropolis(metric, start, end, log_uniform, num_steps * len(splitting.drifts), sure_gain)
    return choose(info.is_accepted, end.point(metric), point), info
