"""Driving the loop inside `jit` or `vmap`, where the host cannot look at any value."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gmc_jax.adaptation.init import init, num_slots
from gmc_jax.adaptation.notes import Notes
from gmc_jax.adaptation.state import Row, no_rows
from gmc_jax.adaptation.timetable import Agenda, Window, stacked
from gmc_jax.adaptation.update import Update
from gmc_jax.common.anywhere import choose, if_batched, in_any_batch, like, when
from gmc_jax.common.trees import concatenate, take
from gmc_jax.diagnostics.convergence import superchain_ids
from gmc_jax.engine.checkpoint import Checkpoint
from gmc_jax.engine.evaluator import probe_of
from gmc_jax.engine.loop import Kept, Loop, Segment
from gmc_jax.engine.packing import pack
from gmc_jax.engine.starts import Search
from gmc_jax.engine.state import RunState, start_state, window_rows
from gmc_jax.engine.warm_start import keys_and_places, warm_state
from gmc_jax.fit.draws import Draws
from gmc_jax.kernels.target import Point
from gmc_jax.manifolds.layout import Coordinates
from gmc_jax.peaks.findings import Findings
from gmc_jax.peaks.limits import POOL
from gmc_jax.peaks.slots.plan import make_plan
from gmc_jax.peaks.slots.rounds import search
from gmc_jax.peaks.slots.survey import Surveyor
from gmc_jax.runtime.thread_pool import can_spread
from gmc_jax.runtime.workers import spread

# The search climbs from the starts of so many chains.
_MOST_LEADS = 128


def draws_of(points: Point, count: Any) -> Draws:
    """From a buffer (chain, row) with `count` rows filled: they are repeated to fill the rest."""
    rows = points.value.shape[1]
    picks = jnp.arange(rows) * count // rows
    points = jax.tree.map(lambda x: x.swapaxes(0, 1)[picks], points)
    return Draws(
        points, jnp.asarray(count, points.value.dtype), points.value, take(points.gradient, -1)
    )


class Begun(NamedTuple):
    state: RunState
    notes: Notes
    agenda: Agenda
    findings: Findings = Findings()
    gradients: Any = 0  # of the search


class TracedRunner:
    def __init__(self, loop: Loop, data: Any, num_chains: int, devices: Any, batch: int) -> None:
        self.loop, self.data, self.num_chains, self.devices = loop, data, num_chains, devices
        self.probe = probe_of(loop.target(data), batch)

    def start_warm(self, rng_key: jax.Array, saved: Checkpoint) -> RunState:
        recipe = self.loop.recipe
        keys, coordinates = keys_and_places(recipe.layout, rng_key, saved.point.coordinates)
        return warm_state(recipe, saved, keys, self.probe(jax.tree.map(jnp.asarray, coordinates)))

    def start(self, rng_key: jax.Array, starts: list[Any], given: Any) -> RunState:
        recipe = self.loop.recipe
        search = Search.of(
            recipe.layout, starts, self.num_chains, 1, recipe.frame_work, recipe.has_walls
        )
        margins = self.loop.target(self.data).margins
        candidates = functools.partial(search.candidates, rng_key, starts, margins=margins)
        keys, points = search.run(candidates, self.probe)
        return start_state(recipe, keys, points, given)

    def begin(self, state: RunState, agenda: Agenda, leads: Coordinates | None = None) -> Begun:
        """The search climbs from the chains and from `leads`, besides dispersed points."""
        recipe, state = self.loop.recipe, jax.tree.map(jnp.asarray, state)
        tuner, layout = state.tuner, recipe.layout
        if not (
            recipe.searches and (agenda.windows or (recipe.searches_fully and not agenda.is_warm))
        ):
            tuner, notes = init(recipe, agenda, tuner, None)
            return Begun(state._replace(tuner=tuner), notes, agenda)
        key = jax.random.wrap_key_data(~state.key[0], impl="threefry2x32")
        pool, margins = Search(layout, 1, 1, POOL, 0), self.loop.target(self.data).margins

        def dispersed(number: Any) -> Coordinates:
            return pool.candidates(key, [None] * len(layout.factors), number, margins)[1]

        surveyor = Surveyor(recipe, self.probe, jax.vmap(lambda x: layout.constrain(x)[0]))
        own = [take(tuner.point.coordinates, slice(_MOST_LEADS)), leads]
        own.append(tuner.shared.modes and tuner.shared.modes.peaks)
        leads = concatenate([jax.tree.map(jnp.asarray, x) for x in own if x])
        found = search(surveyor, dispersed, leads, take(tuner.point, 0), num_slots(recipe, tuner))
        plan = make_plan(recipe, found, tuner.point, superchain_ids(self.num_chains))
        tuner, notes = init(recipe, agenda, tuner, plan)
        return Begun(state._replace(tuner=tuner), notes, agenda, plan.findings, found.gradients)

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
        self, agenda: Agenda, state: RunState, notes: Notes, window: Window, draws: Draws
    ) -> tuple[RunState, Notes, Row]:
        update = Update(self.loop.recipe, agenda, self.probe)
        tuner, notes, row = update(state.tuner, notes, state.swaps, window, draws)
        return state._replace(tuner=tuner).with_fresh_counts(), notes, row

    def run(
        self, begun: Begun, count: int = 0, thin: int = 1, first: int = 0
    ) -> tuple[RunState, Row, Kept | None]:
        """Warm up, and then keep `count` draws. Their transitions are numbered from `first` on."""
        (state, notes, agenda, findings, gradients), kept = begun, None
        drawing, rows = Segment(first, first + count * thin, thin), len(agenda.windows)
        blank = no_rows(state.tuner)
        history = jax.tree.map(lambda x: jnp.zeros((rows or 1, *x.shape[1:]), x.dtype), blank)
        if agenda.windows:
            state, history, kept = self._windows(agenda, state, notes, history, drawing, count)
        elif count:
            state, kept = self.advance(state, drawing, count, 0)
        row, dtype = (history.transitions > 0).argmax(), history.search.dtype
        history = history._replace(
            gradients=history.gradients.at[row].add(jnp.asarray(gradients, dtype)),
            search=history.search.at[0].set(jnp.stack([jnp.asarray(x, dtype) for x in findings])),
        )
        return state, history, kept

    def _windows(
        self, agenda: Agenda, state: RunState, notes: Notes, history: Row, last: Segment, count: int
    ) -> tuple[RunState, Row, Kept]:
        """The draws are the `last` turn of warm-up's loop, which is then compiled only once."""
        recipe, windows, capacity = self.loop.recipe, agenda.windows, max(count, 1)
        rows = window_rows(recipe, self.num_chains, state.tuner.shared.length.dtype.itemsize)
        rows = min(rows, max(window.size for window in windows))
        starts = np.array([*(window.start for window in windows), agenda.end])
        numbered = (x._replace(start=x.start + last.first - agenda.end) for x in windows)
        segments = stacked([*(Segment.of(window, rows) for window in numbered), last])
        plans = jax.tree.map(jnp.asarray, (segments, stacked(windows + windows[-1:])))

        def next_index(notes: Notes, least: Any) -> Any:
            """Of the first window from there on that any run of a batch needs."""
            is_needed = in_any_batch(notes.needs(starts)) & (np.arange(len(windows) + 1) >= least)
            return jnp.where(is_needed.any(), is_needed.argmax(), len(windows) + 1).astype(np.int32)

        def turn(now: Any) -> Any:
            index, before, notes, history, _ = now
            segment, window = take(plans, index)
            state, kept = self.advance(before, segment, capacity, rows)
            assert kept.points is not None
            draws = draws_of(kept.points, segment.num_draws)
            blank = jax.tree.map(lambda x: jnp.zeros_like(x[0]), history)
            ended = functools.partial(self.end_window, agenda, state, notes, window, draws)
            after = when(segment.adapts, ended, (state, notes, blank))
            is_needed = if_batched(notes.needs(jnp.asarray(starts)[index]))
            state, notes, row = choose(is_needed, after, (before, notes, blank))
            history = jax.tree.map(lambda x, y: x.at[index].set(y, mode="drop"), history, row)
            moved = (
                next_index(notes, index + 1),
                state,
                notes,
                history,
                kept._replace(points=None),
            )
            return like(moved, now)

        shapes = jax.eval_shape(self.loop.blank_kept, state.chains, state.tuner.shared, self.data)
        kept = jax.tree.map(lambda x: jnp.zeros((len(x), capacity, *x.shape[1:]), x.dtype), shapes)
        first: Any = (
            next_index(notes, 0),
            *jax.tree.map(jnp.asarray, (state, notes)),
            history,
            kept,
        )
        _, state, _, history, kept = jax.lax.while_loop(
            lambda x: x[0] < len(windows) + bool(count), turn, first
        )
        return state, history, kept
