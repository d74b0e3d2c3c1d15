"""The front door."""

import dataclasses
import functools
import inspect
import os
from collections.abc import Callable
from typing import Any

from jax import Array

from gmc_jax.adaptation.state import no_rows
from gmc_jax.adaptation.timetable import length_of, timetable
from gmc_jax.common.checks import check_count, check_key, with_plain_settings
from gmc_jax.common.doubts import Doubt, warn
from gmc_jax.common.trees import Tree, is_traced
from gmc_jax.engine.clock import Clock
from gmc_jax.engine.runner import Runner
from gmc_jax.engine.settings import Settings
from gmc_jax.engine.warming import Warmed
from gmc_jax.manifolds.layout import Layout
from gmc_jax.manifolds.points import read_starts
from gmc_jax.metrics.tuned import TunedMetric
from gmc_jax.results.descriptions import without_traced_bounds
from gmc_jax.results.result import Result
from gmc_jax.runtime import stopwatch
from gmc_jax.runtime.args import check_args
from gmc_jax.runtime.density import trace_density
from gmc_jax.runtime.programs import run_once
from gmc_jax.runtime.workers import one_blas_thread, read_devices
from gmc_jax.sampling.carry import carried
from gmc_jax.sampling.collect import warm_up_and_collect
from gmc_jax.sampling.derivatives import held, past_equalities, without_derivatives
from gmc_jax.sampling.equalities import no_more, prepare
from gmc_jax.sampling.hints import find_hints
from gmc_jax.sampling.options import (
    SampleCall,
    keep_old_checkpoint,
    read_recipe,
    with_pace,
    with_search,
)
from gmc_jax.sampling.room import check_size, with_room
from gmc_jax.sampling.tracing import needs_trace, traced_result, traced_runner, under_trace
from gmc_jax.sampling.warm import begin_warm, check_warm_start, read_warm_start

_ONE_DRAW = Doubt(
    "unchecked",
    "Under jit or vmap, one draw of each chain cannot show whether the chains sit in different "
    "modes. Keep two or more.",
)


def sample(
    rng_key: Array,
    logdensity_fn: Callable[..., Any],
    manifold: Tree,
    *,
    args: tuple[Any, ...] = (),
    inequalities: Callable[..., Tree] | None = None,
    equalities: Callable[..., Tree] | None = None,
    initial_position: Tree = None,
    warm_start: Result | None = None,
    num_chains: int = 4,
    num_warmup: int | None = None,
    num_samples: int = 1000,
    target_ess: float | None = None,
    max_seconds: float | None = None,
    thin: int | None = None,
    kernel: str = "auto",
    metric: Any = "auto",
    target_acceptance_rate: float = 0.8,
    max_tree_depth: int = 10,
    step_size: float | None = None,
    num_integration_steps: int | None = None,
    record: Callable[[Tree], Tree] | None = None,
    modes: bool | int | None = None,
    tempering: bool | int | None = None,
    sign_flips: bool | dict[str, Any] = False,
    reparameterize: bool = True,
    devices: Any = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_seconds: float = 60.0,
) -> Result:
    """Draw from the density `exp(logdensity_fn(position, *args))` on `manifold`.

    It works under `jax.jit` and `jax.vmap`, where it shows no progress and checks no draws. For
    derivatives, use `expectation`.

    Args:
        rng_key: A JAX key of either kind.
        logdensity_fn: Gives one number, up to a constant. It is traced at every call.
        manifold: A manifold, or any pytree of them; a position is the same pytree of arrays.
        args: Data: arrays, numbers, lists, data frames, sparse matrices and keys, in any pytree,
            such as a network. Other leaves are held fixed. New data of the same shape compiles
            nothing, unless it leads to another kind of metric.
        inequalities: `fn(position, *args)` gives any pytree of arrays, and the support is where all
            their entries are at least 0. Trajectories bounce off those walls; "nuts" and
            "langevin" are only rejected there. The density may be NaN outside.
        equalities: `fn(position, *args)` gives any pytree of real or complex arrays, and the
            density is conditioned on all their entries being 0. Some may follow from the others.
        initial_position: One point; one for each chain, stacked or in a list; or only some of the
            parameters. A point that is off by under 0.02 is moved onto the manifold. What is not
            given is dispersed. A ready model that has a start of its own begins there.
        warm_start: A result on the same manifold, whose metric, step, length and last positions
            are taken up. The density, the data and the number of chains may differ. Warm-up is
            then 35 transitions, or none with `num_warmup=0`; it goes on to a whole one if the
            posterior has moved far. With `num_samples=1` the call is a step of a sweep: it makes no
            search, and its result can take the warm start's place in the carry of a `scan`.
        num_chains: They run in lock step.
        num_warmup: Transitions of warm-up. By default, as many as the tuning needs.
        num_samples: Draws to keep from each chain.
        target_ess: Go on, past `num_samples` if need be, until every stored quantity, and its
            spread, has this bulk ESS and the chains agree.
        max_seconds: Give back what there is by then, with a warning. Compilation counts, and is
            not cut short.
        thin: `num_samples` draws are kept, out of `num_samples * thin`. By default it is that of
            the warm start, or 1. A plain call with its own warm-up raises it, up to 8, if the
            chains are slow and their steps are cheap.
        kernel: "hmc" (which "auto" means), "nuts" or "langevin".
        metric: "auto", "unit", "frame", "dense" or "joint"; or mass matrices, which stay fixed.
        target_acceptance_rate: Warm-up aims at least this high.
        max_tree_depth: For NUTS.
        step_size: Fixes that of the draws, in the units of the metric. They then come from plain
            leapfrog, with no exact turn and no retry. With `metric="unit"` and the next option, it
            is the original algorithm.
        num_integration_steps: Fixes the steps of each draw's trajectory, likewise.
        record: Maps a position to the pytree that is stored in its place.
        modes: By default a brief search comes first, and if it finds several modes the chains jump
            between them; `result.modes` then has their weights. A given start chooses its own, and
            others are warned of. True searches until it is sure, and samples every mode; a number
            fixes its dispersed starts. False makes no search, and moves no chain to another peak.
        tempering: True for 12 temperatures, or their number, for a target with several modes. By
            default there is none, unless a ready model asks for it.
        sign_flips: True to propose negating unit vectors and columns, or a dict from each
            parameter to flip to those that change sign with it.
        reparameterize: False keeps warm-up from learning a change of variables for a funnel.
        devices: JAX devices, or how many, to spread the chains over.
        progress: By default, a bar in a terminal or a notebook and silence elsewhere.
        checkpoint: A file for the draws so far. One that is there already is moved aside.
        checkpoint_seconds: How often it is written.

    >>> result = gmc.sample(jax.random.key(0), lambda x: 10 * x[2], gmc.Sphere(3))
    >>> result.draws.shape
    (4, 1000, 3)
    """
    call = SampleCall(
        rng_key=rng_key,
        logdensity_fn=logdensity_fn,
        manifold=manifold,
        args=args,
        inequalities=inequalities,
        equalities=equalities,
        initial_position=initial_position,
        warm_start=warm_start,
        num_chains=num_chains,
        num_warmup=num_warmup,
        num_samples=num_samples,
        target_ess=target_ess,
        max_seconds=max_seconds,
        thin=thin,
        kernel=kernel,
        metric=metric,
        target_acceptance_rate=target_acceptance_rate,
        max_tree_depth=max_tree_depth,
        step_size=step_size,
        num_integration_steps=num_integration_steps,
        record=record,
        modes=modes,
        tempering=tempering,
        sign_flips=sign_flips,
        reparameterize=reparameterize,
        devices=devices,
        progress=progress,
        checkpoint=checkpoint,
        checkpoint_seconds=checkpoint_seconds,
    )
    return carried(report(run(call)), call)


def with_defaults(function: Any, /, *arguments: Any, **options: Any) -> dict[str, Any]:
    """Every argument of that call, by name."""
    call = inspect.signature(function).bind(*arguments, **options)
    call.apply_defaults()
    return call.arguments


def report(result: Result) -> Result:
    warn(result._settings.doubts if is_traced(result) else result._doubts)
    return result


@with_plain_settings
def run(call: SampleCall) -> Result:
    """`sample`, with no warning raised."""
    began, rng_key, outer = stopwatch.reading(), check_key(call.rng_key), None
    if call.equalities not in (None, False):
        call.goal(Layout.of(call.manifold))
        rng_key = past_equalities(rng_key, call)
        call, outer = prepare(call, run, began[0])
    layout = Layout.of(call.manifold)
    density = trace_density(call.logdensity_fn, layout, call.args, call.record, call.inequalities)
    if call.equalities is None and density.code.has_equalities:
        return run(dataclasses.replace(call, equalities=no_more))
    num_chains = check_count("num_chains", call.num_chains)
    num_warmup, record, goal = call.num_warmup, call.record, call.goal(layout)
    num_warmup = None if num_warmup is None else check_count("num_warmup", num_warmup, 0)
    hints, start = find_hints(layout, check_args(call.args)), call.initial_position
    if (warm := call.warm_start) is not None:
        check_warm_start(warm, layout, call.metric)
    usual_thin = warm._settings.thin if warm else 1
    thin = usual_thin if call.thin is None else check_count("thin", call.thin)
    if hints and start is None and warm is None:
        start = hints.starts_for(num_chains)
    tempering, flips = call.tempering, call.sign_flips
    if hints and hints.needs_tempering and tempering is None:
        tempering, flips = True, flips or {name: [] for name in hints.free_signs} or False
    recipe, given = read_recipe(
        layout,
        call.kernel,
        call.metric,
        call.target_acceptance_rate,
        call.max_tree_depth,
        False if tempering is None else tempering,
        flips,
        call.reparameterize,
    )
    devices = read_devices(call.devices)
    first, count = length_of(timetable(num_warmup)), goal.num_samples
    check_size(density.code, num_chains, count, first + count * thin)
    starts = read_starts(layout, start, "initial_position", num_chains, run_once)
    rng_key, density, (starts, given, warm) = without_derivatives(
        rng_key, layout, density, (starts, given, warm), call.is_weighed
    )
    traced = needs_trace(layout, rng_key, density.data, starts, given, warm)
    recipe = dataclasses.replace(
        with_pace(call, recipe),
        counts_copies=call.counts_copies and traced,
        gradient_work=density.code.gradient_work,
        traced=traced,
        has_walls=call.inequalities is not None,
    )
    has_start = any(x is not None for x in starts)
    recipe, saved = with_search(call, recipe, hints, has_start), None
    if warm is not None:
        recipe, saved, starts = read_warm_start(warm, recipe, num_chains, starts)
    recipe, unsearched = under_trace(call, recipe, saved) if traced else (recipe, ())
    recipe = with_room(recipe, density.code, num_chains, count, devices)
    forms = ("frame" if recipe.learns else "unit",) * len(layout.blocks)
    if given is not None:
        forms = TunedMetric.of(layout.blocks, given).forms
    forms, funnels = (
        (warm._settings.forms, warm._settings.funnels) if warm and saved else (forms, ())
    )
    lasting = dataclasses.replace(layout, factors=tuple(map(without_traced_bounds, layout.factors)))
    unchecked = (_ONE_DRAW,) * (count == 1 and num_chains > 1 and warm is None)
    settings = Settings(
        recipe=dataclasses.replace(recipe, layout=lasting),
        forms=forms,
        spaces=tuple(None if i is None else lasting.factors[i] for i in density.code.sources()),
        num_warmup=first,
        asked_warmup=num_warmup,
        thin=thin,
        group_size=None,
        is_recorded=record is not None,
        funnels=funnels,
        record=record,
        inequalities=call.inequalities,
        doubts=density.traced_doubts + unsearched + unchecked if traced else density.doubts,
    )

    settings, goal = outer.dressed(settings, goal) if outer else (settings, goal)
    has_leads = recipe.searches_fully and hints and hints.starts is not None
    leads = hints.starts if hints and has_leads else None
    if traced:
        call.refuse_under_trace()
        driver = traced_runner(density, recipe, num_chains, devices)
        begin = (
            functools.partial(driver.start_warm, rng_key, saved)
            if saved
            else functools.partial(driver.start, rng_key, starts, given)
        )
        return traced_result(call, driver, begin, held(leads), settings, warm if saved else None)

    with Clock(began, call.max_seconds, call.progress) as clock, one_blas_thread():
        runner = Runner(density, recipe, num_chains, devices, clock)
        begun = saved and begin_warm(runner, rng_key, saved, num_warmup, has_start)
        if begun is None:
            state = runner.start(rng_key, starts, given)
            begun = Warmed(state, no_rows(state.tuner), False)
        begun = begun._replace(funnels=funnels if begun.is_whole else ())
        settings = dataclasses.replace(settings, group_size=runner.group_size)
        leads = None if leads is None else runner.probe.coordinates(held(leads))
        left_open = (call.thin, num_warmup, warm, call.target_ess, call.max_seconds)
        goal = goal._replace(chooses_thin=all(x is None for x in left_open))
        goal, are_given = keep_old_checkpoint(goal), has_start or recipe.starts_choose
        result = warm_up_and_collect(runner, begun, settings, goal, leads, are_given)
    result._history.gradients[:1] += outer.gradients if outer else 0
    return result
