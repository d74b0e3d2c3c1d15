"""Warm-up on its own, for those who write their own loop."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from gmc_jax.adaptation.length import shortest_share
from gmc_jax.adaptation.state import no_rows
from gmc_jax.adaptation.timetable import Agenda
from gmc_jax.common.checks import check_choice, check_count, check_key, with_plain_settings
from gmc_jax.common.doubts import warn
from gmc_jax.common.trees import Tree, take
from gmc_jax.distributions.marks import refuse_equalities
from gmc_jax.engine.clock import Clock
from gmc_jax.engine.runner import Runner
from gmc_jax.engine.warming import Warmed, warm_up
from gmc_jax.kernels.api import State, state_at
from gmc_jax.kernels.transitions import TRANSITIONS
from gmc_jax.manifolds.layout import Layout
from gmc_jax.manifolds.points import read_starts
from gmc_jax.metrics.tuned import Bound, TunedMetric
from gmc_jax.runtime.density import Walls, trace_density
from gmc_jax.runtime.programs import run_once
from gmc_jax.runtime.workers import one_blas_thread
from gmc_jax.sampling.options import read_recipe
from gmc_jax.sampling.tracing import needs_trace, traced_runner


@with_plain_settings
def warmup(
    rng_key: Array,
    logdensity_fn: Callable[..., Any],
    manifold: Tree,
    position: Tree,
    num_steps: int = 1000,
    *,
    args: tuple[Any, ...] = (),
    inequalities: Callable[..., Tree] | None = None,
    kernel: str = "nuts",
    metric: Any = "auto",
    target_acceptance_rate: float = 0.8,
    reparameterize: bool = True,
) -> tuple[State, dict[str, Any]]:
    """Tune one chain, for a loop of your own. It works under `jit` and `vmap`.

    It returns the last state, and the parameters for `kernel`: `step_size` and `metric`, with
    `num_integration_steps` and `jitter` for "hmc", and `friction` for "langevin".

    Args:
        rng_key: A JAX key.
        logdensity_fn: As for `sample`.
        manifold: As for `sample`.
        position: Where the chain starts.
        num_steps: Transitions of warm-up.
        args: As for `sample`.
        inequalities: As for `sample`. They are then among the parameters, with `args` bound.
        kernel: "nuts", "hmc" or "langevin".
        metric: As for `sample`.
        target_acceptance_rate: As for `sample`.
        reparameterize: As for `sample`. A change of variables is part of the `metric` it gives.

    >>> logdensity = lambda x: 10 * x[2]
    >>> state, parameters = gmc.warmup(jax.random.key(0), logdensity, gmc.Sphere(3), [0, 0, 1])
    >>> kernel = gmc.nuts(logdensity, gmc.Sphere(3), **parameters)
    """
    rng_key, layout = check_key(rng_key), Layout.of(manifold)
    num_steps = check_count("num_steps", num_steps)
    check_choice("kernel", kernel, TRANSITIONS)
    recipe, given = read_recipe(
        layout, kernel, metric, target_acceptance_rate, reparameterize=reparameterize
    )
    density = trace_density(logdensity_fn, layout, args, None, inequalities)
    refuse_equalities(density.code.gradient)
    starts = read_starts(layout, position, "position", 1, run_once)
    traced = needs_trace(layout, rng_key, density.data, starts, given)
    warn(density.traced_doubts if traced else density.doubts)
    recipe = dataclasses.replace(
        recipe,
        gradient_work=density.code.gradient_work,
        leapfrog=True,
        traced=traced,
        has_walls=inequalities is not None,
    )
    with Clock() as clock, one_blas_thread():
        if traced:
            driver = traced_runner(density, recipe, 1, None)
            begun = driver.begin(driver.start(rng_key, starts, given), Agenda.of(num_steps))
            tuner = driver.run(begun, first=num_steps)[0].tuner
        else:
            runner = Runner(density, recipe, 1, None, clock)
            state = runner.start(rng_key, starts, given)
            tuner = warm_up(
                runner, Warmed(state, no_rows(state.tuner), False), num_steps
            ).state.tuner

    (point, step, tuning), shared = jax.tree.map(jnp.asarray, (take(tuner[:3], 0), tuner.shared))
    tuned = TunedMetric.of(layout.blocks, Bound(tuning.scales, shared.tables))
    size, longest = jnp.exp(step.log_size), shared.length
    typical = longest * (1 + shortest_share(longest, size, tuner.turns)) / 2
    parameters = recipe.transition.parameters(size, typical, longest)
    if inequalities is not None:
        parameters["inequalities"] = Walls(density.code, layout, density.data)
    return state_at(layout, point), parameters | {"metric": tuned}
