"""Driving the loop inside `jit` or `vmap`, where the host cannot look at any value."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gmc_jax.adaptation.climb import Probe
from gmc_jax.adaptation.evidence import Evidence
from gmc_jax.adaptation.fixed import fixed_timetable, possible_modes
from gmc_jax.adaptation.recipe import Choice, Recipe
from gmc_jax.adaptation.state import DENSE, SIMPLE, Row
from gmc_jax.adaptation.timetable import Window, length_of, stacked
from gmc_jax.common import xla
from gmc_jax.common.anywhere import like, when
from gmc_jax.common.trees import take
from gmc_jax.engine.loop import Kept, Loop, Stretch
from gmc_jax.engine.packing import pack
from gmc_jax.engine.starts import Search
from gmc_jax.engine.state import (
    State,
    after_window,
    evidence_rows,
    no_rows,
    start_notes,
    start_state,
)
from gmc_jax.kernels.target import Point, Target
from gmc_jax.kernels.walls import with_barrier
from gmc_jax.manifolds.layout import Coordinates
from gmc_jax.runtime.thread_pool import can_spread
from gmc_jax.runtime.workers import spread


def probe_of(target: Target, batch: int) -> Probe:
    def probe(coordinates: Coordinates, barrier: float = 0) -> Point:
        count = len(coordinates[0])
        each = jax.vmap(functools.partial(with_barrier, target, barrier) if barrier else target)
        if count <= batch:
            return each(coordinates)
        rounds = -(-count // batch)
        picks = jnp.minimum(jnp.arange(rounds * batch), count - 1).reshape(rounds, batch)
        points = jax.lax.map(each, take(coordinates, picks))
        return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:count], points)

    return probe


def evidence_of(points: Point, count: Any) -> Evidence:
    """From a buffer (chain, row) with `count` rows filled: they are repeated to fill the rest."""
    rows = points.value.shape[1]
    picks = jnp.arange(rows) * count // rows
    draws = jax.tree.map(lambda x: x.swapaxes(0, 1)[picks], points)
    return Evidence(draws, jnp.asarray(count, points.value.dtype))


class TracedRunner:
    def __init__(self, loop: Loop, data: Any, num_chains: int, devices: Any, batch: int) -> None:
        self.loop, self.data, self.num_chains, self.devices = loop, data, num_chains, devices
        self.probe, self._batch = probe_of(loop.target(data), batch), batch

    def start(self, rng_key: jax.Array, starts: list[Any], given: Any) -> State:
        recipe = self.loop.recipe
        search = Search.of(
            recipe.layout, starts, self.num_chains, 1, recipe.frame_work, recipe.has_walls
        )
        margins = self.loop.target(self.data).margins
        candidates = functools.partial(search.candidates, rng_key, starts, margins=margins)
        keys, points = search.run(candidates, self.probe)
        return start_state(recipe, keys, points, given)

    def advance(
        self, state: State, stretch: Stretch, capacity: int, rows: int
    ) -> tuple[State, Kept]:
        batch, shared = (pack(state.chains), state.tuner.tuning), state.tuner.shared

        def run(recipe: Recipe) -> Any:
            loop = dataclasses.replace(self.loop, recipe=recipe)
            function: Any = functools.partial(loop.advance, capacity, rows)
            if self.devices and can_spread(
                function, self.devices, batch, shared, self.data, stretch
            ):
                function = spread(function, self.devices)
            return function(batch, shared, self.data, stretch)

        recipe = self.loop.recipe
        choices = [] if rows or xla.on_cpu() else _choices(recipe, self.num_chains)
        if choices:
            # One branch around the whole run, in place of several in each step.
            index = (np.array([x.modes for x in choices]) == shared.modes[None]).all(1).argmax()
            recipes = [dataclasses.replace(recipe, choice=x) for x in choices]
            chains, kept = jax.lax.switch(index, [functools.partial(run, x) for x in recipes])
        else:
            chains, kept = run(recipe)
        return state.after(chains.unpack()), Kept._make((*kept[0].unpack(), kept[1].unpack()))

    def run(
        self, state: State, num_warmup: int | None, count: int = 0, thin: int = 1
    ) -> tuple[State, Row, Kept | None]:
        """Warm up, and then keep `count` draws."""
        recipe, windows = self.loop.recipe, fixed_timetable(self.loop.recipe, num_warmup)
        first, history = length_of(windows), no_rows(state)
        drawing = Stretch(first, first + count * thin, thin)
        rows = evidence_rows(recipe, self.num_chains, state.tuner.shared.length.dtype.itemsize)
        rows = min(rows, max((window.size for window in windows), default=0))
        # On a CPU the draws are one more turn of warm-up's loop, which is then compiled only once.
        is_joined = bool(count and windows and xla.on_cpu())
        stretches = [Stretch.of(window, rows) for window in windows] + [drawing] * is_joined
        capacity, kept = count if is_joined else 1, None

        def turn(now: Any, plan: tuple[Stretch, Window]) -> Any:
            (state, notes, _), (stretch, window) = now, plan
            state, kept = self.advance(state, stretch, capacity, rows)
            assert kept.points is not None
            evidence = evidence_of(kept.points, stretch.num_draws)
            blank = jax.tree.map(lambda x: jnp.zeros(x.shape[1:], x.dtype), no_rows(state))
            ended = functools.partial(
                after_window, recipe, state, notes, window, evidence, self.probe
            )
            state, notes, row = when(stretch.adapts, ended, (state, notes, blank))
            return like((state, notes, kept._replace(points=None)), now), row

        if windows:
            state = jax.tree.map(jnp.asarray, state)
            shapes = jax.eval_shape(self.loop.blank_kept, state.chains, self.data)
            kept = jax.tree.map(
                lambda x: jnp.zeros((len(x), capacity, *x.shape[1:]), x.dtype), shapes
            )
            plans = stacked(stretches), stacked(windows + windows[-1:] * is_joined)
            (state, _, kept), history = jax.lax.scan(turn, (state, start_notes(state), kept), plans)
            history = take(history, slice(len(windows)))
        if count and not is_joined:
            state, kept = self.advance(state, drawing, count, 0)
        return state, history, kept


def _choices(recipe: Recipe, num_chains: int) -> list[Choice]:
    """What the fixed sequence may end with."""
    found = possible_modes(recipe) if recipe.has_joint else []
    if recipe.metric == "dense":
        dense = tuple(DENSE if flag else SIMPLE for flag in recipe.dense_candidates)
        found = [(SIMPLE,) * len(dense), dense]
    return [Choice(modes, num_chains == 1) for modes in dict.fromkeys(found)]
