"""A whole run between two windows, in NumPy on the host or in JAX under a trace."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from gmc_jax.adaptation import rungs, step_size
from gmc_jax.adaptation.ladder import start_ladder
from gmc_jax.adaptation.state import Shared, Tuner, Tuning
from gmc_jax.common.anywhere import Numbers, copies, namespace
from gmc_jax.engine.loop import Chain
from gmc_jax.fit.chart import places
from gmc_jax.fit.draws import FITTED_CHAINS
from gmc_jax.kernels.retry import MANY_CHAINS, MOST_LEVELS, Retrying
from gmc_jax.kernels.target import Point
from gmc_jax.kernels.tempering import Swaps
from gmc_jax.manifolds.base import size_of
from gmc_jax.metrics.base import Memory
from gmc_jax.metrics.blocks.dense import DenseMetric
from gmc_jax.metrics.catalogue import simple_metric
from gmc_jax.metrics.partition import Partition
from gmc_jax.metrics.tables import Table
from gmc_jax.metrics.tuned import Bound
from gmc_jax.recipe import Recipe

_FIRST_LENGTH = 6
# A window keeps this many of its draws for the fit: fewer if they would take more than this room.
_MOST_ROWS, _FEWEST_ROWS, _WINDOW_BYTES = {False: 200, True: 100}, 24, 2**26


class RunState(NamedTuple):
    key: Numbers
    tuner: Tuner
    swaps: Swaps | None
    memory: Memory | None = None  # it holds only while the metric and the points are left alone

    @property
    def chains(self) -> Chain:
        return Chain(self.key, self.tuner.point, self.tuner.step, self.swaps, self.memory)

    def after(self, chains: Chain) -> "RunState":
        tuner = self.tuner._replace(point=chains.point, step=chains.step)
        return RunState(chains.key, tuner, chains.swaps, chains.memory)

    def in_chart(self, recipe: Recipe) -> "RunState":
        """With each chain's place in the chart. A flip or a jump would leave it stale."""
        turning = [(table, slots) for table, slots in self.tuner.fitted if table.is_chart]
        if (
            self.memory is not None
            or not recipe.retries
            or not turning
            or recipe.flips
            or self.tuner.shared.may_jump
            or turning[0][0].members is not None
        ):
            return self
        with np.errstate(all="ignore"):
            return self._replace(memory=places(*turning[0], self.tuner.point))

    def with_fresh_counts(self) -> "RunState":
        """Of swaps, for the next window."""
        if self.swaps is None:
            return self
        return self._replace(
            swaps=jax.tree.map(lambda x: 0 * x, self.swaps)._replace(journey=self.swaps.journey)
        )


def start_state(recipe: Recipe, keys: Numbers, points: Point, given: Bound | None) -> RunState:
    """`given` is a metric of the user's."""
    xp, dtype = namespace(keys, points, given if recipe.traced else None), points.value.dtype
    blocks, chains = recipe.layout.blocks, len(keys)
    plain = Bound(tuple(simple_metric(b, dtype, exact_geodesics=not recipe.learns) for b in blocks))
    scales, tables = jax.tree.map(xp.asarray, plain if given is None else _shared_out(given, plain))
    tuning = Tuning(copies(scales, chains), (xp.zeros(chains, np.int32),) * len(tables))
    step = step_size.start(xp.full(chains, math.log(step_size.INITIAL_STEP_SIZE), dtype))
    length, retrying = xp.full((), _FIRST_LENGTH, dtype), first_retrying(recipe, chains, xp)
    tuner = Tuner(points, step, tuning, Shared(length, tables, None, retrying))
    if not (count := recipe.num_temperatures):
        return RunState(keys, tuner, None)
    ladder, none = (
        jax.tree.map(xp.asarray, start_ladder(recipe.layout, count, dtype)),
        xp.zeros(chains, np.int32),
    )
    swaps = Swaps(
        xp.zeros((chains, count), np.int32), xp.zeros((chains, count - 1), dtype), none, none
    )
    return RunState(keys, rungs.joined(copies(tuner, count), ladder), swaps)


def first_retrying(recipe: Recipe, num_chains: int, xp: Any = np) -> Retrying | None:
    """Under a trace it cannot wait to see whether gathering is needed."""
    gathers = recipe.traced and not recipe.num_temperatures and num_chains >= 4 * MANY_CHAINS
    return Retrying(xp.full((), MOST_LEVELS, np.int32), gathers) if recipe.retries else None


def _shared_out(given: Bound, plain: Bound) -> Bound:
    """Mass matrices go in a table, so that no chain has a copy."""
    blocks = tuple(i for i, x in enumerate(given.scales) if isinstance(x.unstacked, DenseMetric))
    if not blocks:
        return given
    table = Table("dense", blocks, copies(Partition.of_blocks(given.scales[i] for i in blocks), 1))
    scales = tuple(plain.scales[i] if i in blocks else x for i, x in enumerate(given.scales))
    return Bound(scales, (table,))


def window_rows(recipe: Recipe, num_chains: int, itemsize: int) -> int:
    chains = num_chains if recipe.traced else min(num_chains, FITTED_CHAINS)
    each = 2 * max(1, recipe.num_temperatures) * sum(map(size_of, recipe.layout.blocks)) * itemsize
    return min(max(_WINDOW_BYTES // (chains * each), _FEWEST_ROWS), _MOST_ROWS[recipe.traced])
