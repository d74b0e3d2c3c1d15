"""Driving the loop inside `jit` or `vmap`, where the host cannot look at any value."""

import functools
from typing import Any

import jax
import jax.numpy as jnp

from gmc_jax.adaptation.fixed import (
    Notes,
    end_tempered_window,
    end_window,
    first_notes,
    fixed_timetable,
)
from gmc_jax.adaptation.following import end_window as end_following
from gmc_jax.adaptation.state import Row, Tuner, no_rows
from gmc_jax.adaptation.timetable import Window, following, length_of, stacked
from gmc_jax.common.anywhere import like, when
from gmc_jax.common.trees import take
from gmc_jax.engine.checkpoint import Checkpoint
from gmc_jax.engine.evaluator import probe_of
from gmc_jax.engine.loop import Kept, Loop, Segment
from gmc_jax.engine.packing import pack
from gmc_jax.engine.starts import Search
from gmc_jax.engine.state import RunState, start_state, window_rows
from gmc_jax.engine.warm_start import keys_and_places, warm_state
from gmc_jax.fit.draws import Draws
from gmc_jax.kernels.target import Point
from gmc_jax.runtime.thread_pool import can_spread
from gmc_jax.runtime.workers import spread


def draws_of(points: Point, count: Any) -> Draws:
    """From a buffer (chain, row) with `count` rows filled: they are repeated to fill the rest."""
    rows = points.value.shape[1]
    picks = jnp.arange(rows) * count // rows
    points = jax.tree.map(lambda x: x.swapaxes(0, 1)[picks], points)
    return Draws(
        points, jnp.asarray(count, points.value.dtype), points.value, take(points.gradient, -1)
    )


class TracedRunner:
    def __init__(self, loop: Loop, data: Any, num_chains: int, devices: Any, batch: int) -> None:
        self.loop, self.data, self.num_chains, self.devices = loop, data, num_chains, devices
        self.probe = probe_of(loop.target(data), batch)
        self._warm_start: Tuner | None = None

    def start_warm(self, rng_key: jax.Array, saved: Checkpoint) -> RunState:
        recipe = self.loop.recipe
        keys, coordinates = keys_and_places(recipe.layout, rng_key, saved.point.coordinates)
        state = warm_state(recipe, saved, keys, self.probe(jax.tree.map(jnp.asarray, coordinates)))
        self._warm_start = state.tuner
        return state

    def timetable(self, num_warmup: int | None) -> list[Window]:
        is_cold = self._warm_start is None
        return fixed_timetable(self.loop.recipe, num_warmup) if is_cold else following(num_warmup)

    def start(self, rng_key: jax.Array, starts: list[Any], given: Any) -> RunState:
        recipe = self.loop.recipe
        search = Search.of(
            recipe.layout, starts, self.num_chains, 1, recipe.frame_work, recipe.has_walls
        )
        margins = self.loop.target(self.data).margins
        candidates = functools.partial(search.candidates, rng_key, starts, margins=margins)
        keys, points = search.run(candidates, self.probe)
        return start_state(recipe, keys, points, given)

    def advance(
        self, state: RunState, segment: Segment, capacity: int, rows: int
    ) -> tuple[RunState, Kept]:
        tuner = state.tuner
        given = (
            (pack(state.in_chart(self.loop.recipe).chains), tuner.tuning),
            tuner.shared,
            self.data,
            segment,
        )
        function: Any = functools.partial(self.loop.advance, capacity, rows)
        if self.devices and can_spread(function, self.devices, *given):
            function = spread(function, self.devices)
        moved, (kept, points, _) = function(*given)
        return state.after(moved.unpack()._replace(memory=None)), Kept._make(
            (*kept.unpack(), points)
        )

    def end_window(
        self, state: RunState, notes: Notes, window: Window, draws: Draws
    ) -> tuple[RunState, Notes, Row]:
        recipe, tuner = self.loop.recipe, state.tuner
        if self._warm_start is not None:
            tuner, row = end_following(recipe, self._warm_start, tuner, window, draws)
        elif state.swaps is None:
            tuner, notes, row = end_window(recipe, tuner, notes, window, draws, self.probe)
        else:
            tuner, notes, row = end_tempered_window(
                recipe, tuner, notes, state.swaps, window, draws, self.probe
            )
        return state._replace(tuner=tuner).with_fresh_counts(), notes, row

    def run(
        self, state: RunState, num_warmup: int | None, count: int = 0, thin: int = 1
    ) -> tuple[RunState, Row, Kept | None]:
        """Warm up, and then keep `count` draws."""
        recipe, windows = self.loop.recipe, self.timetable(num_warmup)
        first, history = length_of(windows), no_rows(state.tuner)
        drawing = Segment(first, first + count * thin, thin)
        rows = window_rows(recipe, self.num_chains, state.tuner.shared.length.dtype.itemsize)
        rows = min(rows, max((window.size for window in windows), default=0))
        # The draws are one more turn of warm-up's loop, which is then compiled only once.
        is_joined = bool(count and windows)
        segments = [Segment.of(window, rows) for window in windows] + [drawing] * is_joined
        capacity, kept = count if is_joined else 1, None

        def turn(now: Any, plan: tuple[Segment, Window]) -> Any:
            (state, notes, _), (segment, window) = now, plan
            state, kept = self.advance(state, segment, capacity, rows)
            assert kept.points is not None
            draws = draws_of(kept.points, segment.num_draws)
            blank = jax.tree.map(lambda x: jnp.zeros(x.shape[1:], x.dtype), no_rows(state.tuner))
            ended = functools.partial(self.end_window, state, notes, window, draws)
            state, notes, row = when(segment.adapts, ended, (state, notes, blank))
            return like((state, notes, kept._replace(points=None)), now), row

        if windows:
            state = jax.tree.map(jnp.asarray, state)
            shapes = jax.eval_shape(
                self.loop.blank_kept, state.chains, state.tuner.shared, self.data
            )
            kept = jax.tree.map(
                lambda x: jnp.zeros((len(x), capacity, *x.shape[1:]), x.dtype), shapes
            )
            plans = stacked(segments), stacked(windows + windows[-1:] * is_joined)
            (state, _, kept), history = jax.lax.scan(
                turn, (state, first_notes(state.tuner), kept), plans
            )
            history = take(history, slice(len(windows)))
        if count and not is_joined:
            state, kept = self.advance(state, drawing, count, 0)
        return state, history, kept
