"""Driving the loop from the host: in chunks, so that progress shows and Ctrl-C is heard."""

import contextlib
import dataclasses
import functools
import math
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from gmc_jax.adaptation.timetable import LEARN, Window
from gmc_jax.common import xla
from gmc_jax.common.checks import float_dtype
from gmc_jax.common.trees import concatenate, take
from gmc_jax.engine.clock import Clock
from gmc_jax.engine.evaluator import Evaluator
from gmc_jax.engine.loop import Chain, Kept, Loop, Segment
from gmc_jax.engine.packing import Packed, pack
from gmc_jax.engine.starts import Search
from gmc_jax.engine.state import RunState, start_state, window_rows
from gmc_jax.fit.draws import FITTED_CHAINS, POOLED_CHAINS, Draws
from gmc_jax.kernels.target import Point, check_start
from gmc_jax.manifolds.base import size_of
from gmc_jax.manifolds.layout import Coordinates
from gmc_jax.metrics.base import Memory
from gmc_jax.metrics.sparse_root import SparseRoot
from gmc_jax.recipe import Recipe
from gmc_jax.runtime import effort, programs, thread_pool, workers
from gmc_jax.runtime.density import Code, Density
from gmc_jax.runtime.memory import bytes_of, check_room, device_memory
from gmc_jax.runtime.stopwatch import compiling

_CHUNK_SECONDS = 0.5
# A CPU's group clears its buffers at every call, so they are small. All together have a limit too.
_GROUP_BYTES, _TOTAL_BYTES, _BUFFER_DRAWS = 2**22, 2**28, 512
STATS_BYTES = 60
FEWER_CHAINS = "Run fewer at once, spread them over devices, or use metric='frame'."


def loop_of(recipe: Recipe, code: Code) -> Loop:
    return Loop(recipe, functools.partial(code.target, recipe.layout), code.record)


class Chunk(NamedTuple):
    num_draws: int
    chains: Callable[[], Chain]  # after these draws
    # The chains of each group, and its buffers (chain, draw), which are still on the device.
    parts: list[tuple[slice, Packed, Point, Memory | None]]

    def fetched(self) -> Iterator[tuple[slice, tuple[Any, dict[str, np.ndarray]]]]:
        """Each group's draws and stats."""
        for rows, kept, *_ in self.parts:
            counts = (rows.stop - rows.start, self.num_draws)
            yield rows, jax.tree.map(lambda x, n=counts: workers.fetch(x, *n), kept).unpack()


class Runner:
    def __init__(
        self,
        density: Density,
        recipe: Recipe,
        num_chains: int,
        devices: tuple[Any, ...] | None,
        clock: Clock,
        group_size: int | None = None,
    ) -> None:
        self.code, self.recipe, self.clock = density.code, recipe, clock
        self.num_chains, self.devices = num_chains, devices
        self._data = jax.device_put(density.data, xla.home_device())
        self.density = density._replace(data=self._data)
        size, rungs = sum(map(size_of, recipe.layout.blocks)), max(1, recipe.num_temperatures)
        entries = max(self.code.largest_array, 4 * size) * rungs
        self.group_size = (
            num_chains if devices else group_size or workers.group_size(num_chains, entries)
        )
        each = (
            bytes_of(self.code.draw_shapes)
            + STATS_BYTES
            + (2 + 2 * recipe.may_turn) * size * rungs * float_dtype().itemsize
        )
        room = min(
            _GROUP_BYTES // self.group_size if xla.on_cpu() else _TOTAL_BYTES,
            _TOTAL_BYTES // num_chains,
        )
        self.capacity = min(max(room // each, 1), _BUFFER_DRAWS)
        self._effort = effort.for_sampling(self.code, size, num_chains)
        self._programs: dict[Any, Any] = {}
        self._last_program = None
        # Data that is NaN is no support to hunt for.
        arrays = (x for x in density.data.args if isinstance(x, np.ndarray))
        has_nan = any(x.dtype.kind == "f" and np.isnan(x).any() for x in arrays)
        self._work_of_a_try = math.inf if has_nan else recipe.frame_work
        self._resident: dict[str, tuple[list[Any], Any]] = {}
        # All hosts must make the same calls, so there the clock cannot set the chunks.
        self._is_timed = not devices or len({device.process_index for device in devices}) == 1
        self._seconds_per_step = 1e-9 * num_chains * recipe.frame_work * rungs

    @functools.cached_property
    def probe(self) -> Evaluator:
        return Evaluator(self.density, self.recipe.layout)

    def start(self, rng_key: jax.Array, starts: list[Any], given: Any) -> RunState:
        recipe, layout, given = self.recipe, self.recipe.layout, jax.tree.map(np.asarray, given)
        if not (recipe.searches and (recipe.may_start_in_a_chart or recipe.searches_fully)):
            # The longest compilation goes first, and the others run beside it.
            blocks = tuple(
                np.zeros((self.num_chains, *b.shape), float_dtype()) for b in layout.blocks
            )
            zeros = np.zeros(self.num_chains, float_dtype())
            keys = np.zeros((self.num_chains, 2), np.uint32)
            self.prepare(start_state(recipe, keys, Point(blocks, zeros, zeros, blocks), given))
        search, candidates = self._candidates(rng_key, starts)
        (keys, points), where = search.run(candidates, self.probe), search.where
        if self.code.walls and not np.isfinite(points.value).all():
            self.code.walls.check(self.probe.walls_at(points.coordinates), where)
        check_start(layout, points, where)
        return start_state(recipe, keys, points, given)

    def dispersed(self, rng_key: jax.Array, count: int) -> Callable[[int], Coordinates]:
        """So many points for each number, by the program that also makes the chains' own starts."""
        search, candidates = self._candidates(rng_key, [None] * len(self.recipe.layout.factors))
        rounds = -(-count // (search.seekers * search.width))

        def pool(number: int) -> Coordinates:
            parts = [candidates(np.int32(number * rounds + k))[1] for k in range(rounds)]
            return take(concatenate(parts), slice(count))

        return pool

    def _candidates(self, rng_key: jax.Array, starts: list[Any]) -> tuple[Search, Any]:
        recipe, layout = self.recipe, self.recipe.layout
        search = Search.of(
            layout, starts, self.num_chains, self.probe.batch, self._work_of_a_try, recipe.has_walls
        )
        code, data = (self.code, self._data) if recipe.has_walls else (None, None)

        def candidates(rng_key: Any, starts: Any, data: Any, number: Any) -> Any:
            margins = code.target(layout, data).margins if code else None
            return search.candidates(rng_key, starts, number, margins)

        inputs = (*jax.device_put((rng_key, starts), xla.home_device()), data)
        key = (dataclasses.replace(search, most_tries=0), code and code.key)
        program = programs.Program(
            candidates, *inputs, np.int32(0), key=key if layout.is_built_in else None
        )
        return search, lambda n: jax.tree.map(np.asarray, program(*inputs, np.int32(n)))

    def prepare(self, state: RunState) -> Any:
        """The program for this state, which holds its metric and no other."""
        leaves, structure = jax.tree.flatten(state.tuner)
        name = (structure, *map(np.shape, leaves))
        if name not in self._programs:
            self._programs[name] = self._compile(state)
        return self._programs[name]

    def loop(self, state: RunState) -> tuple[Callable[..., Any], tuple[Any, ...]]:
        """The function that runs a chunk, and examples of its arguments."""
        advance = functools.partial(
            loop_of(self.recipe, self.code).advance, self.capacity, self.capacity
        )
        group = take(
            (pack(state.in_chart(self.recipe).chains), state.tuner.tuning),
            np.zeros(self.group_size, int),
        )
        return advance, (group, state.tuner.shared, self._data, _typed(Segment(0, 0, 1)))

    def _compile(self, state: RunState) -> Any:
        recipe, shared, worth = self.recipe, state.tuner.shared, self._effort
        advance, examples = self.loop(state)
        key = (
            ("advance", self.code.key, recipe, self.capacity) if recipe.layout.is_built_in else None
        )
        if self.devices and not thread_pool.can_spread(advance, self.devices, *examples):
            self.devices = None
        if self.devices:
            spread = functools.partial(workers.spread, advance, self.devices)
            return programs.remembered((key, self.devices, worth), spread) if key else spread()
        # The thorough code generator halves the time of a sparse root's products.
        if any(isinstance(getattr(x.metrics, "root", None), SparseRoot) for x in shared.tables):
            worth = worth._replace(level=effort.LARGE_ARRAYS, plain_sums=False)
        return programs.Program(advance, *examples, key=key, effort=worth)

    def no_draws(self, state: RunState) -> Kept:
        shapes = jax.eval_shape(
            loop_of(self.recipe, self.code).blank_kept, state.chains, state.tuner.shared, self._data
        )
        return jax.tree.map(lambda x: np.zeros((len(x), 0, *x.shape[1:]), x.dtype), shapes)

    def run_window(
        self, state: RunState, window: Window, check: Callable[[], None]
    ) -> tuple[RunState, Draws]:
        """`check` is called between chunks, and may raise."""
        rows = window_rows(self.recipe, self.num_chains, float_dtype().itemsize)
        state = state.in_chart(self.recipe)
        point, segment, done = state.tuner.point, Segment.of(window, rows), 0
        firsts = take(point._replace(logdensity=None), slice(FITTED_CHAINS))
        buffers = points, places, values = jax.tree.map(
            lambda x: np.empty((segment.num_draws, *x.shape), x.dtype),
            (firsts, take(state.memory, slice(POOLED_CHAINS)), point.value),
        )
        for chunk in self.advance(state, segment, is_pace_known=window.phase > LEARN):
            for chains, _, kept, in_chart in chunk.parts:
                parts = jax.tree.leaves((kept, in_chart, kept.value))
                for buffer, part in zip(jax.tree.leaves(buffers), parts, strict=True):
                    own = buffer[done : done + chunk.num_draws, chains]
                    if own.size:
                        own[:] = workers.fetch(part, own.shape[1], len(own)).swapaxes(0, 1)
            done += chunk.num_draws
            check()
        forces = take(points.gradient, -1)
        if self.num_chains > FITTED_CHAINS:
            last = [
                workers.fetch_row(kept.gradient, chunk.num_draws - 1)
                for _, _, kept, _ in chunk.parts
            ]
            forces = workers.join_groups(last, self.num_chains)
        return state.after(chunk.chains()), Draws(
            points, np.asarray(done, values.dtype), values, forces, places
        )

    def advance(
        self, state: RunState, segment: Segment, *, is_pace_known: bool = True
    ) -> Iterator[Chunk]:
        """Each chunk is handed over while the next one runs."""
        state = state.in_chart(self.recipe)
        program = self.prepare(state)
        is_new, self._last_program = self.devices and program is not self._last_program, program
        if not self.devices and (limit := device_memory()) < math.inf:
            check_room(
                program.bytes, f"The steps of {self.num_chains:,} chains", FEWER_CHAINS, limit
            )
        shared = state.tuner.shared
        length = float(state.tuner.shared.length)
        tuning = state.tuner.tuning
        if self.group_size == self.num_chains and (self.devices or not xla.on_cpu()):
            tuning = self._on_device("tuning", tuning)
        groups = workers.split_groups((pack(state.chains), tuning), self.group_size)
        tables = self._on_device("tables", shared.tables)
        inputs = (shared._replace(tables=tables), self._on_device("data", self._data))
        firsts = range(0, self.num_chains, self.group_size)
        rows = [slice(first, min(first + self.group_size, self.num_chains)) for first in firsts]

        def launch(first: int) -> Any:
            seconds = (
                min(_CHUNK_SECONDS, self.clock.seconds_left) if self._is_timed else _CHUNK_SECONDS
            )
            count = min(
                max(int(seconds / (self._seconds_per_step * length * segment.thin)), 1),
                self.capacity,
            )
            part = segment._replace(first=first, end=min(first + count * segment.thin, segment.end))

            def run(group: Any) -> Any:
                # A program that is spread over devices compiles at its first call.
                with compiling() if is_new and first == segment.first else contextlib.nullcontext():
                    outcome = program(group, *inputs, _typed(part))
                if len(groups) > 1:
                    outcome[0].others[0].block_until_ready()
                return jax.tree.map(np.asarray, outcome) if self.devices else outcome

            return part, time.perf_counter(), workers.start_each(run, groups)

        pending = launch(segment.first)
        while pending:
            part, began, wait = pending
            chains, kept = zip(*wait(), strict=True)
            jax.block_until_ready(chains[0].others[0])
            if self._is_timed:
                self._seconds_per_step = (time.perf_counter() - began) / (
                    (part.end - part.first) * length
                )
            groups = [(moved, group[1]) for moved, group in zip(chains, groups, strict=True)]
            pending = launch(part.end) if part.end < segment.end else None
            pace = self._seconds_per_step * length if is_pace_known else None
            self.clock.tick(
                part.end - part.first, "warm-up" if segment.adapts else "sampling", pace
            )
            parts: Any = [(row, *own) for row, own in zip(rows, kept, strict=True)]
            yield Chunk(part.num_draws, functools.partial(self._joined, list(chains)), parts)

    def _joined(self, groups: list[Packed]) -> Chain:
        return workers.join_groups(groups, self.num_chains).unpack()

    def _on_device(self, name: str, tree: Any) -> Any:
        """What can be large is sent only when it changes."""
        arrays = jax.tree.leaves(tree)
        if name not in self._resident or list(map(id, arrays)) != list(
            map(id, self._resident[name][0])
        ):
            self._resident[name] = (arrays, workers.on_devices(tree, self.devices))
        return self._resident[name][1]


def _typed(segment: Segment) -> Segment:
    return Segment._make([*map(np.int32, segment[:3]), *map(np.bool_, segment[3:])])
