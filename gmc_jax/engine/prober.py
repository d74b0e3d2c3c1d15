"""The density and its gradient at any points, from the host."""

import functools
from typing import Any

import jax
import numpy as np

from gmc_jax.common import xla
from gmc_jax.common.checks import float_dtype
from gmc_jax.common.trees import Tree
from gmc_jax.kernels.target import Point
from gmc_jax.kernels.walls import with_barrier
from gmc_jax.manifolds.base import point_dtype, size_of
from gmc_jax.manifolds.layout import Coordinates, Layout
from gmc_jax.runtime import effort, programs, workers
from gmc_jax.runtime.density import Code

# A batch's arrays fit the processor's cache, and are worth the cost of a call.
_BATCH_ENTRIES, _LARGEST_BATCH = 2**16, 64
# On an accelerator a call costs more than a wide batch, so one holds a whole Hessian if it can.
_DEVICE_ENTRIES = 2**24


def batch_size(code: Code, layout: Layout) -> int:
    entries = max(code.largest_array, sum(map(size_of, layout.blocks)))
    if not xla.on_cpu():
        return min(max(_DEVICE_ENTRIES // entries, 1), max(2 * layout.dimension, _LARGEST_BATCH))
    return min(max(_BATCH_ENTRIES // entries, 1), _LARGEST_BATCH)


class Prober:
    def __init__(self, code: Code, layout: Layout, data: Any) -> None:
        self.layout, self.batch, self._data = layout, batch_size(code, layout), data
        self._dtype = float_dtype()

        def evaluate(coordinates: Coordinates, barrier: Any, data: Any) -> Any:
            each = functools.partial(with_barrier, code.target(layout, data), barrier)
            return jax.vmap(each)(coordinates)[1:]

        blank = tuple(
            jax.ShapeDtypeStruct((self.batch, *b.shape), self._dtype) for b in layout.blocks
        )
        key = ("probe", code.key[0], layout.factors) if layout.is_built_in else None
        worth = effort.for_probing(code, sum(map(size_of, layout.blocks)))
        self._program = programs.Program(
            evaluate, blank, np.zeros((), self._dtype), data, key=key, effort=worth
        )

    def __call__(self, coordinates: Coordinates, barrier: float = 0) -> Point:
        weight = np.asarray(barrier, self._dtype)
        coordinates = tuple(np.asarray(x, self._dtype) for x in coordinates)

        def run(batch: Coordinates) -> Any:
            return jax.tree.map(np.asarray, self._program(batch, weight, self._data))

        outcomes = workers.start_each(run, workers.split_groups(coordinates, self.batch))()
        return Point(coordinates, *workers.join_groups(outcomes, len(coordinates[0])))

    def logdensity(self, positions: Tree) -> np.ndarray:
        """At a stack of positions, in the precision of the run."""
        layout = self.layout
        with jax.enable_x64(self._dtype == np.float64):
            pairs = zip(jax.tree.leaves(positions), layout.factors, strict=True)
            leaves = [np.asarray(x, point_dtype(factor, self._dtype)) for x, factor in pairs]
            key = ("coordinates", layout.factors) if layout.is_built_in else None

            def coordinates(leaves: list[Any]) -> Coordinates:
                return jax.vmap(layout.coordinates)(layout.structure.unflatten(leaves))

            batches = workers.split_groups(leaves, _LARGEST_BATCH)
            found = [programs.run_once(key, coordinates, batch) for batch in batches]
            return np.asarray(self(workers.join_groups(found, len(leaves[0]))).logdensity)
