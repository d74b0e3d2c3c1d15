"""The density and its gradient at any points: inside a program, or from the host."""

import contextlib
import functools
import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gmc_jax.common import xla
from gmc_jax.common.checks import float_dtype
from gmc_jax.common.machine import num_cores
from gmc_jax.common.trees import Tree, take
from gmc_jax.flows.generators import Generators
from gmc_jax.kernels.target import Point, Probe, Target
from gmc_jax.kernels.walls import with_barrier
from gmc_jax.manifolds.base import point_dtype, size_of
from gmc_jax.manifolds.layout import Coordinates, Layout
from gmc_jax.runtime import effort, programs, workers
from gmc_jax.runtime.density import Code, Density
from gmc_jax.runtime.inequalities import Inequalities, Linearised, linearised

# A batch's arrays fit the processor's cache, and are worth the cost of a call.
_BATCH_ENTRIES, _LARGEST_BATCH = 2**16, 64
# On an accelerator a call costs more than a wide batch, so one holds a whole Hessian if it can.
_DEVICE_ENTRIES = 2**24
_BATCHES_PER_CORE = 8


def batch_size(code: Code, layout: Layout) -> int:
    entries = max(code.largest_array, sum(map(size_of, layout.blocks)))
    if not xla.on_cpu():
        return min(max(_DEVICE_ENTRIES // entries, 1), max(2 * layout.dimension, _LARGEST_BATCH))
    return min(max(_BATCH_ENTRIES // entries, 1), _LARGEST_BATCH)


def probe_of(target: Target, batch: int) -> Probe:
    def probe(coordinates: Coordinates, barrier: Any = None) -> Point:
        count = len(coordinates[0])
        each = jax.vmap(
            target if barrier is None else functools.partial(with_barrier, target, barrier)
        )
        if count <= batch:
            return each(coordinates)
        rounds = -(-count // batch)
        picks = jnp.minimum(jnp.arange(rounds * batch), count - 1).reshape(rounds, batch)
        points = jax.lax.map(each, take(coordinates, picks))
        return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:count], points)

    return probe


def _but_for_copies(probe: Callable[[Coordinates], Point], batch: Coordinates) -> Point:
    """One point after another, up to the copies of the last one that fill the batch."""
    bits = [jax.lax.bitcast_convert_type(x, jnp.uint32) for x in batch]  # so NaN equals itself
    is_other = jnp.stack([(x != x[-1:]).reshape(len(x), -1).any(1) for x in bits]).any(0)
    rows = jnp.arange(len(is_other))
    last = jnp.minimum(((rows + 1) * is_other).max(), rows[-1])

    def evaluate(row: Any, points: Point) -> Point:
        found = probe(tuple(jax.lax.dynamic_slice_in_dim(x, row, 1) for x in batch))
        put = functools.partial(jax.lax.dynamic_update_slice_in_dim, start_index=row, axis=0)
        return jax.tree.map(put, points, found._replace(coordinates=()))

    zeros = jax.tree.map(jnp.zeros_like, (batch[0].reshape(len(rows), -1)[:, 0], batch))
    points = jax.lax.fori_loop(0, last + 1, evaluate, Point((), zeros[0], *zeros))
    return take(points, jnp.minimum(rows, last))


class _Batched:
    """`function(target, batch, *shared)` as a program, for any number of rows."""

    def __init__(
        self,
        density: Density,
        layout: Layout,
        function: Callable[..., Tree],
        examples: Tree,
        name: Any,
        worth: effort.Effort,
    ) -> None:
        self.dtype, self.batch = float_dtype(), len(jax.tree.leaves(examples)[0])
        self._data = jax.device_put(density.data, xla.home_device())

        def evaluate(data: Any, *arguments: Tree) -> Tree:
            return function(density.code.target(layout, data), *arguments)

        key = (name, density.code.key[0], layout.factors) if layout.is_built_in else None
        self.program = programs.Program(evaluate, self._data, *examples, key=key, effort=worth)

    def __call__(self, rows: Tree, *shared: Tree) -> Tree:
        rows, shared = jax.tree.map(lambda x: np.asarray(x, self.dtype), (rows, shared))

        def run(batch: Tree) -> Tree:
            with jax.enable_x64(self.dtype == np.float64):
                return workers.fetch_all(self.program(self._data, batch, *shared))

        outcomes = workers.start_each(run, workers.split_groups(rows, self.batch))()
        return workers.join_groups(outcomes, len(jax.tree.leaves(rows)[0]))


class Evaluator:
    """From the host."""

    def __init__(self, density: Density, layout: Layout) -> None:
        self._density, self.layout, self.batch = density, layout, batch_size(density.code, layout)
        self._maps: dict[str, programs.Program] = {}
        self._check: Callable[[], None] = lambda: None
        self._precise = dict[Generators, _Batched]()
        # Those that were asked for; with those that filled a batch; and those that a row has.
        self.gradients = self.evaluated = self.reported = 0
        examples = (self._blank(self.batch), np.zeros((), float_dtype()))
        worth = effort.for_probing(density.code, sum(map(size_of, layout.blocks)))

        self._in_turn = xla.on_cpu() and self.batch > 1

        def evaluate(target: Target, coordinates: Coordinates, barrier: Any) -> Tree:
            probe = functools.partial(probe_of(target, self.batch), barrier=barrier)
            found = _but_for_copies(probe, coordinates) if self._in_turn else probe(coordinates)
            return found[1:]

        self._at_points = _Batched(density, layout, evaluate, examples, "points", worth)

    @property
    def walls(self) -> Inequalities | None:
        return self._density.code.walls

    def walls_at(self, coordinates: Coordinates) -> Linearised:
        code, layout = self._density.code, self.layout
        return programs.run_once(
            ("walls", code.key, layout.factors) if layout.is_built_in else None,
            lambda x, data: linearised(code.target(layout, data), x),
            tuple(np.asarray(x, float_dtype()) for x in coordinates),
            self._density.data,
        )

    @contextlib.contextmanager
    def checking(self, check: Callable[[], None]) -> Iterator[None]:
        """Meanwhile `check` is called between batches, and may raise."""
        self._check, before = check, self._check
        try:
            yield
        finally:
            self._check = before

    def _blank(self, *lead: int) -> Coordinates:
        return tuple(np.zeros((*lead, *block.shape), float_dtype()) for block in self.layout.blocks)

    def __call__(self, coordinates: Coordinates, barrier: float = 0) -> Point:
        self._check()
        self._count(len(coordinates[0]), 1 if self._in_turn else self.batch)
        coordinates = tuple(np.asarray(x, self._at_points.dtype) for x in coordinates)
        return Point(coordinates, *self._at_points(coordinates, barrier))

    def _count(self, points: int, batch: int) -> None:
        self.gradients += points
        self.evaluated += points + -points % batch

    def report(self, since: int | None = None) -> int:
        """Those since `evaluated` had that value, or else all that have not been reported."""
        count = self.evaluated - (self.reported if since is None else since)
        self.reported += count
        return count

    def logdensity(self, positions: Tree) -> np.ndarray:
        """At a stack of positions, in the precision of the run."""
        return np.asarray(self(self.coordinates(positions)).logdensity)

    def coordinates(self, positions: Tree) -> Coordinates:
        layout, dtype = self.layout, self._at_points.dtype
        pairs = zip(jax.tree.leaves(positions), layout.factors, strict=True)
        leaves = [np.asarray(x, point_dtype(factor, dtype)) for x, factor in pairs]
        return self._mapped(
            "coordinates", lambda x: layout.coordinates(layout.structure.unflatten(x)), leaves
        )

    def positions(self, coordinates: Coordinates) -> list[np.ndarray]:
        """The leaves of a stack of them."""
        return self._mapped("positions", lambda x: self.layout.constrain(x)[0], coordinates)

    def _mapped(self, name: str, function: Callable[[Tree], Tree], rows: Tree) -> Any:
        key = (name, self.layout.factors) if self.layout.is_built_in else None
        with jax.enable_x64(self._at_points.dtype == np.float64):
            batches = workers.split_groups(rows, _LARGEST_BATCH)
            if name not in self._maps:
                self._maps[name] = programs.Program(jax.vmap(function), batches[0], key=key)
            found = [jax.tree.map(np.asarray, self._maps[name](batch)) for batch in batches]
        return workers.join_groups(found, len(rows[0]))

    def resolution(self, generators: Generators) -> float:
        return float(np.finfo(self._at_moves(generators).dtype).eps)

    def around(
        self,
        generators: Generators,
        point: Coordinates,
        moves: Iterable[np.ndarray],
        barrier: float,
    ) -> Iterator[tuple[Any, np.ndarray]]:
        """The log density and the force after each move, in float64 if the density allows that."""
        program, moves, anchors = self._at_moves(generators), iter(moves), generators.anchors(point)
        count = program.batch * (_BATCHES_PER_CORE * num_cores() if xla.on_cpu() else 1)
        while rows := list(itertools.islice(moves, count)):
            self._check()
            self._count(len(rows), program.batch)
            yield from zip(*program(np.stack(rows), anchors, point, barrier), strict=True)

    def _at_moves(self, generators: Generators) -> _Batched:
        if generators not in self._precise:
            self._precise[generators] = self._in_float64(generators) or self._compiled(
                self._density, generators
            )
        return self._precise[generators]

    def _in_float64(self, generators: Generators) -> _Batched | None:
        if float_dtype() == np.float64:
            return None
        try:
            with jax.enable_x64(True):
                return self._compiled(self._density.trace_again(), generators)
        except Exception as error:
            if isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error):
                raise
            # A density may hold its own float32 in a loop's state, and a device may lack float64.
            return None

    def _compiled(self, density: Density, generators: Generators) -> _Batched:
        def evaluate(
            target: Target, moves: Any, anchors: Any, point: Coordinates, barrier: Any
        ) -> Tree:
            def after(w: Any) -> Tree:
                moved = generators.move(anchors, point, w)[0]
                there = with_barrier(target, barrier, moved, point)
                return there.value, generators.force(anchors, moved, there.gradient)

            return jax.vmap(after)(moves)

        # One large point at a time fills a core's cache.
        batch = 1 if xla.on_cpu() else min(self.batch, _LARGEST_BATCH)
        moves, blank = np.zeros((batch, generators.size), float_dtype()), self._blank()
        examples = (moves, generators.anchors(blank), blank, moves[0, 0])
        batched = _Batched(
            density, self.layout, evaluate, examples, generators, effort.Effort(effort.SMALL_ARRAYS)
        )
        batched.program.wait()
        return batched
