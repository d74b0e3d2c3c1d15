"""A window's draws in the coordinates of a flat metric."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gmc_jax.common.anywhere import Numbers, each, namespace
from gmc_jax.common.trees import is_traced, take
from gmc_jax.fit.draws import POOLED_CHAINS, Draws
from gmc_jax.fit.root import refit_root
from gmc_jax.metrics.flat import FlatMetric
from gmc_jax.metrics.tables import Table


class Offsets(NamedTuple):
    """Arrays are (draw, chain, entry), less each chain's mean, and zero outside `is_used`."""

    table: Table
    slots: Numbers
    draws: Draws
    is_used: Numbers = np.True_  # under a trace, a table may serve only some of its blocks

    @property
    def _slots(self) -> Numbers:
        return self.slots[:POOLED_CHAINS]

    @property
    def _flow(self) -> Any:
        flows = self.table.metrics.flow
        return take(flows, 0) if self.table.rows == 1 else take(flows, self._slots)

    def _centred(self, vectors: Numbers) -> Numbers:
        return namespace(vectors, self.is_used).where(self.is_used, vectors - vectors.mean(0), 0)

    def positions(self) -> Numbers:
        points = self.table.own(self.draws.pooled.coordinates)
        return self._centred(self._flow.coordinates(points))

    def _each_slot(
        self, function: Callable[[Any, Numbers], Any], unused: Callable[[Any], Any]
    ) -> Any:
        def if_used(row: Any) -> Any:
            is_in = self._slots == row[0]
            return function(row[1], is_in) if is_traced(is_in) or is_in.any() else unused(row[1])

        rows = namespace(self.table, self.draws).arange(self.table.rows)
        return each(if_used, (rows, self.table.metrics.root))

    def whitened(self) -> Numbers:
        positions = self.positions()
        xp, rows = namespace(positions), positions.reshape(-1, positions.shape[-1])

        def whiten(root: Any, is_in: Numbers) -> Numbers:
            whitened = root.solve(rows).reshape(positions.shape)
            return xp.where(is_in[:, None] & self.is_used, whitened, 0)

        return self._each_slot(whiten, lambda _: xp.zeros_like(positions)).sum(0)

    def refitted(self, has_walls: bool) -> Table:
        """With new roots. The flow must be `Motions`."""
        positions, flow, points = self.positions(), self._flow, self.draws.pooled
        xp, (rows, _, size) = namespace(positions), positions.shape
        forces = flow.force(*map(self.table.own, (points.coordinates, points.gradient)))
        offsets, forces = positions.reshape(-1, size), self._centred(forces).reshape(-1, size)
        jumps = None
        if has_walls:
            jumps = xp.diff(positions, axis=0, prepend=positions[:1]).reshape(-1, size)

        def fit(root: Any, is_in: Numbers) -> Any:
            weights = xp.tile(is_in * self.draws.count / rows, rows).astype(offsets.dtype)
            variances = (weights[:, None] * offsets**2).sum(0) / weights.sum()
            flat = xp.where(self.is_used, flow.generators.flat_precision(variances), 0)
            return refit_root(root, offsets, forces, weights, flat, jumps)

        metrics = FlatMetric(self.table.metrics.flow, self._each_slot(fit, lambda root: root))
        return dataclasses.replace(self.table, metrics=metrics)
