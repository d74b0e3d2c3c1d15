"""What warm-up tunes."""

import functools
import itertools
import operator
from typing import NamedTuple

import numpy as np

from gmc_jax.adaptation.step_size import StepSize
from gmc_jax.common.anywhere import Numbers, median, namespace
from gmc_jax.common.trees import take
from gmc_jax.kernels.jumps import Modes
from gmc_jax.kernels.retry import Retrying
from gmc_jax.kernels.target import Point
from gmc_jax.kernels.tempering import Ladder
from gmc_jax.metrics.base import Metric
from gmc_jax.metrics.tables import Table, kinds
from gmc_jax.peaks.findings import Findings
from gmc_jax.recipe import MOST_CLIMBERS


class Tuning(NamedTuple):
    """Each chain's own. Scales go on learning under a table, to be compared and fallen back on."""

    scales: tuple[Metric, ...]
    slots: tuple[Numbers, ...]  # in each table


class Shared(NamedTuple):
    length: Numbers  # the most gradients that a trajectory takes
    tables: tuple[Table, ...]
    ladder: Ladder | None
    retrying: Retrying | None
    modes: Modes | None = None

    @property
    def may_jump(self) -> bool:
        return self.modes is not None and len(self.modes.labels) > 1


class Tuner(NamedTuple):
    """`point`, `step` and `tuning` lead with the chain axis."""

    point: Point
    step: StepSize
    tuning: Tuning
    shared: Shared

    @property
    def kinds(self) -> Numbers:
        return kinds(len(self.tuning.scales), self.shared.tables)

    @property
    def turns(self) -> Numbers:
        return functools.reduce(operator.or_, (x.turns for x in self.shared.tables), False)

    @property
    def jumps(self) -> Numbers:
        return self.shared.modes is not None and self.shared.modes.are_several

    @property
    def is_mapped(self) -> bool:
        """Whether the metric holds a funnel's map."""
        return any(
            x.kind == "chart" or getattr(x.metrics, "widening", None) for x in self.shared.tables
        )

    @property
    def fitted(self) -> list[tuple[Table, Numbers]]:
        """Each table, with the chains' slots in it."""
        return list(zip(self.shared.tables, self.tuning.slots, strict=True))

    def table(self, *of_kinds: str) -> Table | None:
        return next((table for table in self.shared.tables if table.kind in of_kinds), None)

    def with_scales(self, scales: tuple[Metric, ...]) -> "Tuner":
        return self._replace(tuning=self.tuning._replace(scales=scales))

    def with_fitted(self, fitted: list[tuple[Table, Numbers]]) -> "Tuner":
        tables, slots = zip(*fitted, strict=True) if fitted else ((), ())
        shared = self.shared._replace(tables=tables)
        return self._replace(tuning=self.tuning._replace(slots=slots), shared=shared)

    def with_table(self, table: Table, slots: Numbers) -> "Tuner":
        """It takes the place of any table that has one of its blocks."""
        is_kept = [not set(x.blocks) & set(table.blocks) for x in self.shared.tables]
        fitted = list(itertools.compress(self.fitted, is_kept))
        # Another order would be another program.
        fitted.insert([*is_kept, False].index(False), (table, slots))
        return self.with_fitted(fitted)

    def of_chains(self, picks: Numbers) -> "Tuner":
        return Tuner._make((*take(self[:3], picks), self.shared))


class Row(NamedTuple):
    """What happened in one window."""

    transitions: Numbers
    gradients: Numbers
    step_size: Numbers
    length: Numbers
    kinds: Numbers
    divergences: Numbers
    restarts: Numbers  # chains that began again from another at its end
    dropped: Numbers  # how far below the best lay the log mass of each mode that they left; or inf
    search: Numbers  # the `Findings` of one that came before it

    def with_restarts(
        self, picks: Numbers, depths: Numbers, modes: Numbers, is_counted: Numbers
    ) -> "Row":
        """And with the depth of each mode that was left. `modes` labels the chains."""
        xp, is_lost = namespace(picks, depths), picks != np.arange(len(picks))
        is_in = is_lost & (modes % MOST_CLIMBERS == np.arange(MOST_CLIMBERS)[:, None])
        dropped = xp.where(is_in, xp.nan_to_num(depths), np.inf).min(1)
        restarts = self.restarts + (is_lost & ~is_counted).sum()
        return self._replace(restarts=restarts, dropped=xp.minimum(self.dropped, dropped))


def row_of(tuner: Tuner, size: Numbers, log_step: Numbers) -> Row:
    xp, step, length = namespace(tuner), tuner.step, tuner.shared.length
    zero, dropped = 0 * length, np.full(MOST_CLIMBERS, np.inf, length.dtype)
    pace = (xp.exp(median(xp.where(tuner.turns, step.log_size, log_step))), length, tuner.kinds)
    return Row(
        zero + size,
        step.gradients.sum(),
        *pace,
        step.divergences.sum(),
        zero,
        dropped,
        np.array(Findings(), length.dtype),
    )


def no_rows(tuner: Tuner) -> Row:
    none, blocks = np.zeros(0, tuner.shared.length.dtype), len(tuner.tuning.scales)
    kinds, dropped = np.zeros((0, blocks), np.int32), none.reshape(0, MOST_CLIMBERS)
    return Row(none, none, none, none, kinds, none, none, dropped, none.reshape(0, len(Findings())))
