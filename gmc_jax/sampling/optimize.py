"""Finding the highest mode."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gmc_jax.common.anywhere import choose
from gmc_jax.common.checks import check_count, check_key, float_dtype, with_plain_settings
from gmc_jax.common.doubts import warn
from gmc_jax.common.trees import Tree, take
from gmc_jax.common.xla import home_device, traced_doubts
from gmc_jax.engine.evaluator import batch_size, probe_of
from gmc_jax.engine.starts import Search
from gmc_jax.manifolds.layout import Coordinates, Layout
from gmc_jax.manifolds.points import read_starts
from gmc_jax.manifolds.surface import onto_surface
from gmc_jax.runtime import programs
from gmc_jax.runtime.density import trace_density
from gmc_jax.runtime.effort import SMALL_ARRAYS, Effort
from gmc_jax.sampling.equalities import no_more, traced_equalities
from gmc_jax.sampling.tracing import needs_trace

# L-BFGS has converged when this many steps in a row gain nothing.
_PATIENCE = 5
_BATCH_ENTRIES = 2**17
_BARRIERS = (1, 1e-2, 1e-4, 1e-6)


class Optimum(NamedTuple):
    """The best `position` and its `logdensity`; then the end of every climb, best first."""

    position: Tree
    logdensity: Array
    positions: Tree
    logdensities: Array


@with_plain_settings
def optimize(
    rng_key: Array,
    logdensity_fn: Callable[..., Any],
    manifold: Tree,
    *,
    args: tuple[Any, ...] = (),
    inequalities: Callable[..., Tree] | None = None,
    equalities: Callable[..., Tree] | None = None,
    optimizer: Any = None,
    num_starts: int = 32,
    num_steps: int = 1000,
    initial_position: Tree = None,
) -> Optimum:
    """Maximise `logdensity_fn` as it is written, with no Jacobian, from many dispersed starts.

    It returns the best `position` and its `logdensity`, and in `positions` and `logdensities` the
    end of every climb, best first. Every step ends on the manifold.

    Args:
        rng_key: A JAX key.
        logdensity_fn: As for `sample`.
        manifold: As for `sample`.
        args: As for `sample`.
        inequalities: As for `sample`. Climbs start inside, and follow a log barrier whose weight
            falls to 10⁻⁶, so an optimum on a wall is reached from within.
        equalities: As for `sample`. Every step ends on their surface.
        optimizer: Any of optax, which runs for `num_steps`. The default is L-BFGS, which stops
            when it has converged.
        num_starts: How many climbs.
        num_steps: The most steps of one climb.
        initial_position: As for `sample`, with a climb for a chain.

    >>> peak = gmc.optimize(jax.random.key(0), lambda x: 10 * x[2], gmc.Sphere(3))
    >>> round(float(peak.logdensity), 3)
    10.0
    """
    import optax  # slow to load, and only needed here

    rng_key, layout = check_key(rng_key), Layout.of(manifold)
    num_starts = check_count("num_starts", num_starts)
    num_steps = check_count("num_steps", num_steps)
    if not (optimizer is None or hasattr(optimizer, "update")):
        raise TypeError(f"optimizer must be one such as optax.adam(0.01), but it is {optimizer!r}.")
    patience = _PATIENCE if optimizer is None else num_steps
    climber = optax.with_extra_args_support(optax.lbfgs() if optimizer is None else optimizer)
    code, data, doubts, *_ = trace_density(logdensity_fn, layout, args, None, inequalities)
    warn(doubts)
    equalities, residuals = equalities or (no_more if code.has_equalities else None), None
    if equalities is not None:
        residuals = traced_equalities(logdensity_fn, layout, args, equalities)[0]
    given = read_starts(layout, initial_position, "initial_position", num_starts, programs.run_once)
    search = Search.of(layout, given, num_starts, 1, code.gradient_work + 1, code.walls is not None)
    search = dataclasses.replace(search, seekers=num_starts)

    def settle(coordinates: Coordinates) -> Coordinates:
        if residuals is not None:
            return onto_surface(layout, residuals, coordinates)
        return tuple(b.nearest(x) for b, x in zip(layout.blocks, coordinates, strict=True))

    def climb(data: Any, start: Coordinates, barrier: Any) -> tuple[Coordinates, Array]:
        @jax.custom_jvp
        def logdensity(points: list[Array], data: Any) -> Array:
            return code.target(layout, data).value_and_grad(points)[0]

        @logdensity.defjvp
        def slope(primals: Any, tangents: Any) -> tuple[Array, Any]:
            value, slopes = code.target(layout, primals[1]).value_and_grad(primals[0])
            return value, sum(jnp.sum(g * t).real for g, t in zip(slopes, tangents[0], strict=True))

        def loss(coordinates: Coordinates) -> Array:
            points, lacks, _ = layout.constrain(settle(coordinates))
            # A point that is held off a bound moves only through what it lacks.
            moving = {i: points[i] + (x - jax.lax.stop_gradient(x)) for i, x in lacks.items()}
            value = logdensity([moving.get(i, x) for i, x in enumerate(points)], data)
            if margins := code.target(layout, data).margins:
                tiny = jnp.finfo(value.dtype).tiny
                value += (
                    barrier * jnp.log(jnp.clip(margins(settle(coordinates)), tiny, 1 / tiny)).sum()
                )
            return jnp.where(jnp.isnan(value), jnp.inf, -value)

        def step(search: Any) -> Any:
            count, idle, at, state, best = search
            value, gradient = jax.value_and_grad(loss)(at)
            improved = value < best[1]
            best = choose(improved, (at, value), best)
            updates, state = climber.update(
                gradient, state, at, value=value, grad=gradient, value_fn=loss
            )
            moved = settle(optax.apply_updates(at, updates))
            return count + 1, jnp.where(improved, 0, idle + 1), moved, state, best

        *_, (best, value) = jax.lax.while_loop(
            lambda search: (search[0] <= num_steps) & (search[1] < patience),
            step,
            (0, 0, start, climber.init(start), (start, jnp.full((), jnp.inf, float_dtype()))),
        )
        return best, -value

    def climb_within(data: Any, start: Coordinates) -> tuple[Tree, Array]:
        start = start if residuals is None else settle(start)
        if code.walls is None:
            end, value = climb(data, start, 0)
            return layout.position(end), value
        weights = np.array(_BARRIERS, float_dtype())
        end = jax.lax.scan(lambda at, weight: climb(data, at, weight), start, weights)[0]
        return layout.position(end), code.target(layout, data)(end).logdensity

    def climb_all(data: Any, rng_key: Array, given: list[Any]) -> Optimum:
        probe = probe_of(code.target(layout, data), batch_size(code, layout))
        margins = code.target(layout, data).margins
        starts = search.run(
            functools.partial(search.candidates, rng_key, given, margins=margins), probe
        )[1]
        batch = max(1, _BATCH_ENTRIES // code.largest_array)
        batch = max(size for size in range(1, min(batch, num_starts) + 1) if num_starts % size == 0)
        ends = jax.lax.map(
            functools.partial(climb_within, data), starts.coordinates, batch_size=batch
        )
        ends = take(ends, jnp.argsort(-ends[1]))
        return Optimum(*take(ends, 0), *ends)

    if needs_trace(layout, rng_key, data, given):
        warn(traced_doubts())
        return climb_all(data, rng_key, given)
    inputs = jax.device_put((data, rng_key, given), home_device())
    is_known = layout.is_built_in and optimizer is None and residuals is None
    key = ("optimize", code.key, search, num_steps) if is_known else None
    optimum = programs.Program(climb_all, *inputs, key=key, effort=Effort(SMALL_ARRAYS))(*inputs)
    if not np.isfinite(optimum.logdensity):
        raise ValueError(
            f"The highest log density found is {optimum.logdensity}: it is unbounded, or finite "
            "at no start. Check logdensity_fn and its data"
            + ", and the inequalities" * bool(code.walls)
            + ", and that the equalities can be met" * (residuals is not None)
            + "."
        )
    return optimum
