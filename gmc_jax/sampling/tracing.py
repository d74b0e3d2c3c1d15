"""Whether a call is part of a larger JAX program, and its driver if so."""

import dataclasses
import operator
from collections.abc import Callable
from typing import Any

import jax

from gmc_jax.adaptation.init import is_plain
from gmc_jax.adaptation.timetable import Agenda
from gmc_jax.common import jaxprs, xla
from gmc_jax.common.checks import float_dtype
from gmc_jax.common.doubts import Doubt
from gmc_jax.common.trees import Tree, is_traced
from gmc_jax.engine.checkpoint import Checkpoint, freeze
from gmc_jax.engine.evaluator import batch_size
from gmc_jax.engine.runner import loop_of
from gmc_jax.engine.settings import Settings
from gmc_jax.engine.state import RunState
from gmc_jax.engine.traced import TracedRunner
from gmc_jax.manifolds.layout import Layout
from gmc_jax.recipe import FULL_JOINT_LIMIT, Recipe
from gmc_jax.results.result import Result
from gmc_jax.runtime.density import Density
from gmc_jax.sampling.collect import finished
from gmc_jax.sampling.options import SampleCall

_NO_SEARCH = (
    "Under jit or vmap, a search for modes needs a chart of every parameter, at most "
    f"{FULL_JOINT_LIMIT:,} dimensions, no tempering, and no warm start with sparse modes."
)


def needs_trace(layout: Layout, rng_key: Any, *inputs: Tree) -> bool:
    return xla.is_tracing(rng_key, inputs) or is_traced(closed_over(layout, rng_key))


def closed_over(layout: Layout, rng_key: Any) -> list[Any]:
    """The data of a manifold, which only its own trace shows: a bound, or what its code reads."""

    def geometry(key: Any) -> Any:
        points = layout.random_coordinates(key, float_dtype())
        return layout.constrain(points), [
            b.project(x, x) for b, x in zip(layout.blocks, points, strict=True)
        ]

    return [] if layout.is_built_in else jaxprs.trace(geometry, rng_key)[1]


def traced_runner(density: Density, recipe: Recipe, num_chains: int, devices: Any) -> TracedRunner:
    batch = batch_size(density.code, recipe.layout)
    return TracedRunner(loop_of(recipe, density.code), density.data, num_chains, devices, batch)


def traced_result(
    call: SampleCall,
    driver: TracedRunner,
    start: Callable[[], RunState],
    leads: Tree,
    settings: Settings,
    warm: Result | None,
) -> Result:
    """`leads` are positions from which a search should climb."""
    recipe, count = driver.loop.recipe, operator.index(call.num_samples)
    agenda = Agenda.of(
        settings.asked_warmup, is_warm=warm is not None, is_tempered=bool(recipe.num_temperatures)
    )._replace(keeps_shapes=call.is_a_sweeps_step)
    # With the warm start's number for the first draw, a result can take its place in a carry.
    first = warm._settings.num_warmup if warm else agenda.end

    def whole() -> Any:
        points = None if leads is None else jax.vmap(recipe.layout.coordinates)(leads)
        begun = driver.begin(start(), agenda, points)
        state, history, kept = driver.run(begun, count, settings.thin, first)
        assert kept is not None
        return finished(kept.draws, settings), kept.stats, freeze(recipe.layout, state), history

    draws, stats, last, history = _in_turn(whole) if recipe.searches and agenda.windows else whole()
    return Result(draws, stats, last, history, dataclasses.replace(settings, num_warmup=first))


def _in_turn(run: Callable[[], Tree]) -> Tree:
    """`run()`, which under the user's `vmap` takes one member after another on a lone CPU.

    In lock step each member would wait for the longest search and warm-up, and a CPU gains
    nothing by it. The program would also take twice as long to compile.
    """
    if not (xla.on_cpu() and jax.device_count() == 1):
        return run()
    jaxpr, constants, shapes = jaxprs.trace(run)
    each = jax.custom_batching.sequential_vmap(lambda own: jaxprs.evaluate(jaxpr, own))
    return jax.tree.unflatten(jax.tree.structure(shapes), each(constants))


def under_trace(
    call: SampleCall, recipe: Recipe, saved: Checkpoint | None
) -> tuple[Recipe, tuple[Doubt, ...]]:
    """With no search where a trace can make none, and a warning if one was wanted."""
    tables = saved.metric.bind(recipe.layout.blocks).tables if saved else ()
    has_own_charts = any(x.kind == "modes" and not is_plain(recipe, x) for x in tables)
    if recipe.searches and not has_own_charts:
        return recipe, ()
    is_wanted = has_own_charts or recipe.searches_fully
    if is_wanted and call.modes is not None and saved is None:
        raise ValueError(
            f"{_NO_SEARCH} Make a run with modes=True outside, and give it as warm_start, which "
            "brings its modes along."
        )
    text = f"{_NO_SEARCH} A mode that the starts, or the warm start, do not have may be missed."
    is_at_risk = is_wanted and call.num_warmup != 0 and not recipe.num_temperatures
    doubts = (Doubt("mode_search", text),) * is_at_risk
    return dataclasses.replace(recipe, mode_starts=None) if has_own_charts else recipe, doubts
