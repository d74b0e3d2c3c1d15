"""Reading a warm start, and beginning a plain call with it."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np

from gmc_jax.adaptation.state import no_rows
from gmc_jax.common.anywhere import finite_rows
from gmc_jax.common.trees import is_traced, take
from gmc_jax.engine.checkpoint import Checkpoint
from gmc_jax.engine.runner import Runner
from gmc_jax.engine.searching import search, with_modes, with_record
from gmc_jax.engine.state import start_state
from gmc_jax.engine.warm_start import fitted_to, keys_and_places, warm_state
from gmc_jax.engine.warming import Warmed, follow
from gmc_jax.manifolds.layout import Layout
from gmc_jax.manifolds.surface import Surface
from gmc_jax.recipe import Recipe
from gmc_jax.results.descriptions import is_described_by
from gmc_jax.results.members import Mixed
from gmc_jax.results.result import Result
from gmc_jax.runtime.programs import run_once


def check_warm_start(result: Any, layout: Layout, metric: Any) -> None:
    if not isinstance(result, Result):
        raise TypeError(
            f"warm_start must be a Result, such as load(path) gives, but it is {result!r}."
        )
    if result.stats["lp"].ndim != 2:
        raise ValueError(
            "warm_start holds a batch of runs. Give it to sample_many, map over it with jax.vmap, "
            "or pick one: result[i]."
        )
    if isinstance(result._checkpoint, Mixed):
        raise ValueError(
            "warm_start is of a batch whose runs have different metrics, which jax.vmap cannot "
            "map over. Give the batch to sample_many."
        )
    old = result._settings.recipe
    if (result._settings.embedding is None) == isinstance(layout.factors[0], Surface):
        raise ValueError("warm_start was made with equalities. Pass them again.")
    check_same_layout(old.layout, layout)
    if not isinstance(metric, str) or metric not in ("auto", old.metric):
        raise ValueError(
            f"warm_start brings its own metric, which was made with metric={old.metric!r}. Leave "
            "metric out; or for the positions alone, give them as initial_position."
        )


def check_same_layout(old: Layout, layout: Layout) -> None:
    if layout.names != old.names:
        raise ValueError(
            f"warm_start has the parameters {list(old.names)}, but the manifold has "
            f"{list(layout.names)}."
        )
    for name, new, before in zip(layout.names, layout.factors, old.factors, strict=True):
        if not is_described_by(new, before):
            raise ValueError(f"warm_start has {name!r} on {before!r}, but here it is on {new!r}.")


def read_warm_start(
    result: Result, recipe: Recipe, num_chains: int, starts: list[Any]
) -> tuple[Recipe, Checkpoint | None, list[Any]]:
    """The recipe with its metric, and its checkpoint with any `starts` in place of its positions.

    Where it lacks the rungs or the modes that are asked for, there is no checkpoint, and its
    positions are the starts of a whole warm-up.
    """
    layout, saved = recipe.layout, fitted_to(recipe, result._checkpoint, num_chains)
    # A run under a trace has room for modes in any case, and may not know yet if it has used it.
    jumps = (
        saved.modes is not None and not is_traced(saved.modes.labels) and saved.modes.are_several
    )
    has_other_modes = jumps if recipe.pins_chains else recipe.searches_fully and not saved.modes
    if has_other_modes or (recipe.num_temperatures and saved.ladder is None):
        last = last_positions(layout, saved)
        return (
            recipe,
            None,
            [old if new is None else new for new, old in zip(starts, last, strict=True)],
        )
    saved = saved._replace(modes=None) if recipe.pins_chains else saved
    recipe = dataclasses.replace(recipe, metric=result._settings.recipe.metric)
    if all(x is None for x in starts):
        return recipe, saved, starts

    def replaced(starts: list[Any], coordinates: Any) -> Any:
        own = enumerate(zip(starts, layout.split(coordinates), strict=True))
        return layout.join(
            [old if new is None else layout.unconstrain(i, new) for i, (new, old) in own]
        )

    each = jax.vmap(jax.vmap(replaced, (None, 0)) if saved.ladder else replaced)
    point = saved.point._replace(coordinates=run_once(None, each, starts, saved.point.coordinates))
    return recipe, saved._replace(point=point), starts


def last_positions(layout: Layout, saved: Checkpoint) -> list[Any]:
    """For each factor, those of the chains."""
    cold = take(saved.point.coordinates, (slice(None), 0) if saved.ladder else slice(None))
    return run_once(None, jax.vmap(lambda x: layout.constrain(x)[0]), cold)


def begin_warm(
    runner: Runner, rng_key: Any, saved: Checkpoint, num_warmup: int | None, has_start: bool
) -> Warmed | None:
    """None if the new density is zero at every one of its positions."""
    recipe, layout = runner.recipe, runner.recipe.layout
    key = ("warm start", layout.factors) if layout.is_built_in else None
    places = functools.partial(keys_and_places, layout)
    keys, coordinates = run_once(key, places, rng_key, saved.point.coordinates)
    points = runner.probe(coordinates)
    if not len(sound := np.flatnonzero(finite_rows(points))):
        return None
    own = np.arange(len(points.value))
    points = take(points, np.where(finite_rows(points), own, sound[own % len(sound)]))
    state, plan = warm_state(recipe, saved, keys, points), None
    if recipe.searches and num_warmup != 0:
        peaks = saved.modes and take(saved.modes.peaks, slice(saved.modes.number))
        plan = search(runner, state, peaks, are_given=has_start or recipe.starts_choose)
        if not recipe.num_temperatures and (state.tuner.jumps or not plan.is_where_it_was):
            # The old metric is of other modes.
            state = start_state(recipe, keys, points, None)
            return Warmed(state, no_rows(state.tuner), False, plan=plan)
        state = with_modes(state, plan.modes)
    warmed = follow(runner, state, num_warmup)
    if warmed.is_whole or not recipe.learns:
        warmed = warmed._replace(is_whole=True)
        return with_record(warmed, plan) if plan else warmed
    last = warmed.state.tuner.point
    last = (
        runner.probe(take(last.coordinates, (slice(None), 0))) if recipe.num_temperatures else last
    )
    # The whole warm-up numbers its transitions from 0 again, so it needs other keys.
    state = start_state(recipe, ~keys, last, None)
    return warmed._replace(state=state, wasted=warmed.transitions, plan=plan)
