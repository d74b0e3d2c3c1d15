"""Driving the loop inside `jit` or `vmap`, where the host cannot look at any value."""

import functools
from typing import Any

import jax
import jax.numpy as jnp

from gmc_jax.adaptation.climb import Probe
from gmc_jax.adaptation.evidence import Evidence
from gmc_jax.adaptation.state import Row
from gmc_jax.adaptation.timetable import Window, stacked
from gmc_jax.common.anywhere import like, when
from gmc_jax.common.trees import take
from gmc_jax.engine.loop import Kept, Loop, Stretch
from gmc_jax.engine.packing import pack
from gmc_jax.engine.starts import Search
from gmc_jax.engine.state import State, after_window, blank_row, evidence_rows, start_state
from gmc_jax.kernels.target import Point, Target
from gmc_jax.manifolds.layout import Coordinates
from gmc_jax.runtime.workers import spread


def probe_of(target: Target, batch: int) -> Probe:
    def probe(coordinates: Coordinates) -> Point:
        count = len(coordinates[0])
        if count <= batch:
            return jax.vmap(target)(coordinates)
        rounds = -(-count // batch)
        picks = jnp.minimum(jnp.arange(rounds * batch), count - 1).reshape(rounds, batch)
        points = jax.lax.map(jax.vmap(target), take(coordinates, picks))
        return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:count], points)

    return probe


def thinning(window: Window, rows: int) -> Any:
    return -(-window.size // rows)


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
        search = Search.of(recipe.layout, starts, self.num_chains, 1, recipe.frame_work)
        keys, points = search.run(functools.partial(search.candidates, rng_key, starts), self.probe)
        return start_state(recipe, keys, points, given)

    def advance(
        self, state: State, stretch: Stretch, capacity: int, keeps_points: bool
    ) -> tuple[State, Kept]:
        function: Any = functools.partial(self.loop.advance, capacity, keeps_points)
        function = spread(function, self.devices) if self.devices else function
        chains, kept = function(
            (pack(state.chains), state.tuner.tuning), state.tuner.shared, self.data, stretch
        )
        return state.after(chains.unpack()), kept.unpack()

    def warm_up(self, state: State, windows: list[Window]) -> tuple[State, Row]:
        recipe, blank = self.loop.recipe, blank_row(state)
        if not windows:
            return state, jax.tree.map(lambda x: x[None][:0], blank)
        rows = evidence_rows(recipe, self.num_chains, blank.length.dtype.itemsize)
        rows = min(rows, max(window.size for window in windows))

        def run(state: State, window: Window) -> tuple[State, Row]:
            end = window.start + window.size
            stretch = Stretch(window.start, end, thinning(window, rows), True, window.flips)
            state, kept = self.advance(state, stretch, rows, True)
            assert kept.points is not None
            return after_window(
                recipe, state, window, evidence_of(kept.points, stretch.num_draws), self.probe
            )

        def run_if_needed(state: State, window: Window) -> tuple[State, Row]:
            if not any(each.is_optional for each in windows):
                return like(run(state, window), (state, blank))
            return when(
                ~window.is_optional | state.needs_more, lambda: run(state, window), (state, blank)
            )

        return jax.lax.scan(run_if_needed, state, stacked(windows))
