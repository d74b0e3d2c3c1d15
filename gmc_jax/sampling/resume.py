"""Going on with a run."""

import dataclasses
import os
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from gmc_jax.common.checks import float_dtype, with_plain_settings
from gmc_jax.common.trees import Tree, named_leaves
from gmc_jax.engine.checkpoint import thaw
from gmc_jax.engine.clock import Clock
from gmc_jax.engine.runner import Runner
from gmc_jax.engine.state import RunState
from gmc_jax.engine.warming import Warmed
from gmc_jax.manifolds.built_in import is_built_in
from gmc_jax.manifolds.layout import Layout
from gmc_jax.manifolds.power import map_leading, unwrap
from gmc_jax.results.descriptions import is_described_by, is_whole
from gmc_jax.results.result import Result, load
from gmc_jax.runtime import stopwatch
from gmc_jax.runtime.density import Code, trace_density
from gmc_jax.runtime.programs import run_once
from gmc_jax.runtime.workers import one_blas_thread, read_devices
from gmc_jax.sampling.collect import Collector, warm_up_and_collect
from gmc_jax.sampling.equalities import no_more, on_surface
from gmc_jax.sampling.options import ResumeCall, keep_old_checkpoint
from gmc_jax.sampling.probing import check_same_target, cold_points
from gmc_jax.sampling.room import check_size
from gmc_jax.sampling.sample import report


def resume(
    result: Result,
    logdensity_fn: Callable[..., Any],
    *,
    num_samples: int,
    args: tuple[Any, ...] = (),
    inequalities: Callable[..., Tree] | None = None,
    equalities: Callable[..., Tree] | None = None,
    manifold: Tree = None,
    record: Callable[[Tree], Tree] | None = None,
    target_ess: float | None = None,
    max_seconds: float | None = None,
    devices: Any = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_seconds: float = 60.0,
) -> Result:
    """The draws of `result` and more, as an unbroken run would have made them.

    It refuses another target: the density and its gradient at the last draws must be as saved.
    A warm-up that was cut short is ended first, and the draws from after the cut are made anew.

    Args:
        result: From `sample`, `resume` or `load`, and not aligned.
        logdensity_fn: The run's density.
        num_samples: How many draws to add to each chain.
        args: The run's data.
        inequalities: The run's. After `load` they are needed if there were any.
        equalities: Likewise.
        manifold: The run's manifold. After `load` it is needed if it is implicit or your own.
        record: The run's `record`. After `load` it is needed if there was one.
        target_ess: As for `sample`, of all the draws together.
        max_seconds: As for `sample`.
        devices: As for `sample`.
        progress: As for `sample`.
        checkpoint: As for `sample`. A file that holds the beginning of this run is replaced.
        checkpoint_seconds: As for `sample`.

    >>> gmc.resume(result, lambda x: 10 * x[2], num_samples=500).draws.shape
    (4, 1500, 3)
    """
    call = ResumeCall(
        result=result,
        logdensity_fn=logdensity_fn,
        num_samples=num_samples,
        args=args,
        inequalities=inequalities,
        equalities=equalities,
        manifold=manifold,
        record=record,
        target_ess=target_ess,
        max_seconds=max_seconds,
        devices=devices,
        progress=progress,
        checkpoint=checkpoint,
        checkpoint_seconds=checkpoint_seconds,
    )
    return report(go_on(call))


@with_plain_settings
def go_on(call: ResumeCall) -> Result:
    """`resume`, with no warning raised."""
    result = call.result
    if not isinstance(result, Result):
        raise TypeError(f"resume takes a Result, such as load(path) gives, but got {result!r}.")
    result._require_one_run()
    began = stopwatch.reading()
    settings = result._settings
    saved = result._checkpoint
    if settings.is_aligned:
        raise ValueError("This Result has been aligned. Resume the original, and align afterwards.")
    if saved.length.dtype != float_dtype():
        raise ValueError(
            f"The run was made in {saved.length.dtype}, but JAX is set to {float_dtype()}. Call "
            f"jax.config.update('jax_enable_x64', {saved.length.dtype == np.float64}) first."
        )
    record = settings.record if call.record is None else call.record
    if settings.is_recorded and record is None:
        raise ValueError("The run stored what a record function returned. Pass that record again.")
    walls = settings.inequalities if call.inequalities is None else call.inequalities
    if settings.recipe.has_walls and walls is None:
        raise ValueError("The run had inequalities. Pass them again.")
    if walls is not None and not settings.recipe.has_walls:
        raise ValueError("The run had no inequalities, so with them this is a different target.")
    outer = None
    if settings.embedding is not None:
        own = _read_layout(settings.layout, call.manifold)
        equalities = call.equalities or settings.equalities or no_more
        embedding = dataclasses.replace(settings.embedding, layout=own)
        call, outer = on_surface(call, embedding, equalities, walls, record)
        walls, record = call.inequalities, call.record
    elif call.equalities is not None:
        raise ValueError("The run had no equalities, so with them this is a different target.")
    layout = _read_layout(settings.recipe.layout, call.manifold)
    goal = call.goal(layout)
    density = trace_density(call.logdensity_fn, layout, call.args, record, walls)
    _check_same_draws(result, density.code)
    num_chains, done = result.stats["lp"].shape
    total = done + goal.num_samples
    check_size(density.code, num_chains, done + total, settings.num_warmup + total * settings.thin)

    work, sources = density.code.gradient_work, density.code.sources()
    recipe = dataclasses.replace(settings.recipe, layout=layout, traced=False, gradient_work=work)
    # What the search found still holds, unless it is to be made again.
    searched = () if settings.is_unfinished else ("modes", "mode_search")
    spaces = tuple(None if i is None else layout.factors[i] for i in sources)
    settings = dataclasses.replace(
        settings,
        recipe=recipe,
        spaces=spaces,
        record=record,
        inequalities=walls,
        doubts=density.doubts + tuple(x for x in settings.doubts if x.kind in searched),
    )
    settings, goal = outer.dressed(settings, goal) if outer else (settings, goal)
    state, devices = thaw(layout, saved), read_devices(call.devices)
    with Clock(began, call.max_seconds, call.progress) as clock, one_blas_thread():
        runner = Runner(density, recipe, num_chains, devices, clock, settings.group_size)
        runner.prepare(state)
        _check_on_manifold(layout, state)
        with np.errstate(all="ignore"):
            check_same_target(runner.probe, state)
        if goal.checkpoint and not jax.process_index() and not _begins(result, goal.checkpoint):
            goal = keep_old_checkpoint(goal)
        if settings.is_unfinished:
            begun = Warmed(state, jax.tree.map(np.array, result._history), False, settings.funnels)
            goal = goal._replace(num_samples=total)
            return warm_up_and_collect(runner, begun, settings, goal, None, recipe.starts_choose)
        return Collector(runner, state, result._history, settings, goal, result).run()


def _begins(result: Result, path: Any) -> bool:
    """Whether the file holds nothing that `result` lacks."""
    try:
        old = load(path)
    except (OSError, ValueError):
        return False
    lp, same_keys = old.stats["lp"], np.array_equal(old._checkpoint.key, result._checkpoint.key)
    return same_keys and np.array_equal(lp, np.asarray(result.stats["lp"])[:, : lp.shape[1]])


def _read_layout(saved: Layout, manifold: Tree) -> Layout:
    if manifold is None:
        for name, factor in zip(saved.names, saved.factors, strict=True):
            if not is_whole(unwrap(factor)[0]):
                raise ValueError(
                    f"The manifold of {name!r} is defined by code or by traced numbers, which a "
                    "saved run does not hold. Pass the run's manifold to resume as manifold=."
                )
        return saved
    layout = Layout.of(manifold)
    if layout.names != saved.names or not all(map(is_described_by, layout.factors, saved.factors)):
        raise ValueError(f"The run was made on {saved.manifold}, not on {layout.manifold}.")
    return layout


def _check_on_manifold(layout: Layout, state: RunState) -> None:
    """The code of a manifold may read data that has changed."""
    for factor, points in zip(layout.curved, cold_points(state, 16).coordinates, strict=False):
        base, counts = unwrap(layout.factors[factor])
        if is_built_in(base):
            continue
        gap = np.abs(
            run_once(None, map_leading(base.nearest, 1 + len(counts)), points) - points
        ).max()
        if not gap <= np.finfo(points.dtype).eps ** (2 / 3) * np.abs(points).max():
            raise ValueError(
                f"This is a different manifold from the run's: the last draws of "
                f"{layout.names[factor]!r} are {gap:.3g} away from {base!r}."
            )


def _check_same_draws(result: Result, code: Code) -> None:
    old = {name: (x.shape[2:], x.dtype.name) for name, x in named_leaves(result.draws).items()}
    new = {name: (x.shape, x.dtype.name) for name, x in named_leaves(code.draw_shapes).items()}
    if old != new:
        raise ValueError(f"record gives {new}, but the run stored {old}.")
