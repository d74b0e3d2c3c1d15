"""Metropolis-adjusted geodesic Langevin dynamics."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from gmc_jax.common.anywhere import choose
from gmc_jax.common.trees import Tree
from gmc_jax.kernels.hmc import draw_noise, metropolis
from gmc_jax.kernels.info import Info
from gmc_jax.kernels.integrator import integrate, launch
from gmc_jax.kernels.target import Point, Target
from gmc_jax.metrics.base import Metric


def at_rest(metric: Metric, point: Point) -> Tree:
    noise = jnp.zeros(metric.noise_size, point.value.dtype)
    return jax.tree.map(jnp.zeros_like, launch(metric, point, noise).momentum)


def _reverse(momentum: Tree) -> Tree:
    return jax.tree.map(jnp.negative, momentum)


def langevin_step(
    rng_key: Array,
    point: Point,
    momentum: Tree,
    target: Target,
    metric: Metric,
    step_size: Array,
    persistence: Array,
    sure_gain: Any = jnp.inf,
) -> tuple[Point, Tree, Info]:
    """Keep the share `persistence` of the momentum, refresh the rest, and try one step."""
    noise, log_uniform = draw_noise(rng_key, metric, point.value.dtype)
    fresh = launch(metric, point, noise)
    renewal = jnp.sqrt(1 - persistence**2)
    momentum = jax.tree.map(
        lambda old, new: persistence * old + renewal * new, momentum, fresh.momentum
    )
    start = fresh._replace(momentum=momentum)
    end = integrate(target, metric, start, step_size, 1)
    info = metropolis(metric, start, end, log_uniform, 1, sure_gain)
    # A rejected chain must turn back, or the target is not invariant.
    stay = (point, _reverse(momentum))
    return *choose(info.is_accepted, (end.point(metric), end.momentum), stay), info


def langevin_transition(
    rng_key: Array,
    point: Point,
    target: Target,
    metric: Metric,
    step_size: Array,
    num_steps: Array,
    sure_gain: Any,
) -> tuple[Point, Info]:
    """A run of steps from a fresh momentum, with a friction that forgets 40 % over the run.

    Starting afresh lets the metric, a sign or a temperature change between runs.
    """
    persistence = jnp.exp(-0.5 / num_steps).astype(point.value.dtype)

    def step(index: Any, run: Any) -> Any:
        point, momentum, total = run
        key, keep = jax.random.fold_in(rng_key, index), jnp.where(index == 0, 0, persistence)
        point, momentum, info = langevin_step(
            key, point, momentum, target, metric, step_size, keep, sure_gain
        )
        if total is not None:
            info = jax.tree.map(jnp.add, total, info)._replace(
                energy=info.energy, energy_error=info.energy_error
            )
        return point, momentum, info

    momentum = at_rest(metric, point)
    shapes = jax.eval_shape(lambda: step(0, (point, momentum, None))[2])
    nothing = jax.tree.map(jnp.zeros_like, shapes)
    point, _, total = jax.lax.fori_loop(0, num_steps, step, (point, momentum, nothing))
    return point, total._replace(acceptance_rate=total.acceptance_rate / num_steps)
