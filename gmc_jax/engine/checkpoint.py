"""The little that a tuned run needs in order to go on."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from gmc_jax.adaptation import step_size
from gmc_jax.adaptation.state import Shared, Tuner, Tuning
from gmc_jax.common.trees import is_traced, take
from gmc_jax.engine.settings import Settings
from gmc_jax.engine.state import RunState
from gmc_jax.kernels.jumps import Modes
from gmc_jax.kernels.retry import Retrying
from gmc_jax.kernels.target import Point
from gmc_jax.kernels.tempering import Ladder, Swaps
from gmc_jax.manifolds.layout import Layout
from gmc_jax.metrics.base import Memory
from gmc_jax.metrics.tables import KINDS, kinds
from gmc_jax.metrics.tuned import Bound, TunedMetric, bound_table, stored_table


class Checkpoint(NamedTuple):
    key: Array
    point: Point
    log_step_size: Array
    metric: TunedMetric  # its scales lead with the chain axis
    slots: tuple[Array, ...]
    length: Array
    ladder: Ladder | None
    swaps: Swaps | None
    retrying: Retrying | None
    memory: Memory | None
    modes: Modes | None  # with its table as arrays

    @property
    def kinds(self) -> np.ndarray | None:
        """None for a batch of runs, or under the trace, where each may have chosen differently."""
        if is_traced(self.length) or self.length.ndim:
            return None
        tables = jax.tree.map(np.asarray, self.metric.tables)
        return kinds(len(self.metric.forms), take(tables, 0) if self.ladder else tables)

    @property
    def is_mapped(self) -> bool:
        """Whether the metric holds a funnel's map."""
        return any(x.kind == "chart" or "widening.hubs" in x.arrays for x in self.metric.tables)

    def bound_modes(self, layout: Layout) -> Modes | None:
        return _with_table(self.modes, functools.partial(bound_table, layout.blocks))


def _with_table(modes: Modes | None, change: Callable[[Any], Any]) -> Modes | None:
    if modes is None:
        return None
    return modes._replace(
        mixture=dataclasses.replace(modes.mixture, table=change(modes.mixture.table))
    )


def freeze(layout: Layout, state: RunState) -> Checkpoint:
    point, step, (scales, slots), (length, tables, ladder, retrying, modes) = state.tuner
    metric = TunedMetric.of(layout.blocks, Bound(scales, tables))
    rest = (length, ladder, state.swaps, retrying, state.memory, _with_table(modes, stored_table))
    return Checkpoint(state.key, point, step.log_size, metric, slots, *rest)


def thaw(layout: Layout, saved: Checkpoint) -> RunState:
    """For the host."""
    saved = jax.tree.map(np.asarray, saved)
    scales, tables = saved.metric.bind(layout.blocks)
    shared = Shared(saved.length, tables, saved.ladder, saved.retrying, saved.bound_modes(layout))
    tuner = Tuner(
        saved.point, step_size.start(saved.log_step_size), Tuning(scales, saved.slots), shared
    )
    return RunState(saved.key, tuner, saved.swaps, saved.memory)


def metric_names(settings: Settings, found: np.ndarray | None) -> dict[str, str]:
    """For each parameter, from each block's index in `KINDS`."""
    layout = settings.recipe.layout
    if found is None:
        return dict.fromkeys(settings.layout.names, settings.recipe.metric)

    def name(block: int) -> str:
        form, kind = settings.forms[block], KINDS[found[block]]
        own = "dense" if form in ("full", "low_rank") else form
        return {"scales": own, "chart": "joint", "normal": "joint", "modes": "joint"}.get(
            kind, kind
        )

    if settings.embedding is not None:
        return dict.fromkeys(settings.layout.names, name(0))
    return {each: name(layout.block_of(i)) for i, each in enumerate(layout.names)}
