"""The density and its force around one point, in float64 wherever the density allows that."""

import contextlib
import functools
import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import numpy as np

from gmc_jax.adaptation.recipe import Recipe
from gmc_jax.common import xla
from gmc_jax.common.checks import float_dtype
from gmc_jax.common.machine import num_cores
from gmc_jax.kernels.walls import with_barrier
from gmc_jax.runtime import programs, workers
from gmc_jax.runtime.density import Density
from gmc_jax.runtime.effort import SMALL_ARRAYS, Effort

_MOVES_PER_CORE = 8


class Surveyor:
    """It compiles nothing until it is called, and calls `check` between batches."""

    def __init__(self, density: Density, recipe: Recipe, check: Callable[[], None]) -> None:
        self._density, self._recipe, self._check = density, recipe, check
        self.gradients = 0

    @property
    def resolution(self) -> float:
        return float(np.finfo(self._program[1]).eps)

    @functools.cached_property
    def _program(self) -> tuple[Callable[..., Any], Any]:
        if float_dtype() != np.float64:
            # A density may hold its own float32 in a loop's state, and a device may lack float64.
            with contextlib.suppress(Exception), jax.enable_x64(True):
                return self._compiled(self._density.trace_again())
        return self._compiled(self._density)

    def _compiled(self, density: Density) -> tuple[Callable[..., Any], Any]:
        layout, generators, dtype = self._recipe.layout, self._recipe.generators, float_dtype()
        data = jax.device_put(density.data, xla.home_device())

        def evaluate(anchors: Any, coordinates: Any, w: Any, barrier: Any, data: Any) -> Any:
            moved = generators.move(anchors, coordinates, w)[0]
            point = with_barrier(density.code.target(layout, data), barrier, moved, coordinates)
            return point.value, generators.force(anchors, moved, point.gradient)

        blank = tuple(np.zeros(block.shape, dtype) for block in layout.blocks)
        still = np.zeros(generators.size, dtype)
        examples = (generators.anchors(blank), blank, still, still[0], data)
        key = ("survey", density.code.key[0], layout.factors) if layout.is_built_in else None
        program = programs.Program(evaluate, *examples, key=key, effort=Effort(SMALL_ARRAYS))
        program.wait()

        def run(around: Any, barrier: float, w: Any) -> Any:
            with jax.enable_x64(dtype == np.float64):
                return jax.tree.map(
                    np.asarray, program(*around, w.astype(dtype), dtype.type(barrier), data)
                )

        return run, dtype

    def __call__(
        self, anchors: Any, point: Any, moves: Iterable[Any], barrier: float
    ) -> Iterator[Any]:
        (run, dtype), moves = self._program, iter(moves)
        around = jax.tree.map(lambda x: np.asarray(x, dtype), (anchors, point))
        while batch := list(itertools.islice(moves, _MOVES_PER_CORE * num_cores())):
            self._check()
            self.gradients += len(batch)
            yield from workers.start_each(functools.partial(run, around, barrier), batch)()
