"""What happened in each window of a warm-up."""

import html
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from gmc_jax.adaptation.state import Row
from gmc_jax.common.trees import take
from gmc_jax.diagnostics.tables import as_html, as_text
from gmc_jax.diagnostics.trust import listed_funnels
from gmc_jax.engine.checkpoint import metric_names
from gmc_jax.engine.settings import Settings

_HEADER = ["window", "transitions", "gradients", "step size", "length", "metric", "divergences"]


class _Columns(NamedTuple):
    transitions: int
    gradients: int  # of all chains, with those of any climb at the window's end
    step_size: float  # the chains' median, for one gradient
    length: float  # the most gradients in one trajectory
    metric: str
    divergences: int


class WarmupWindow(_Columns):
    """A tuple of six. `restarts` and `dropped` are beside it."""

    restarts: int = 0  # the lost chains that began again at its end
    dropped: tuple[
        float, ...
    ] = ()  # how far below the best lay the log mass of each mode they left


class Warmup(tuple[WarmupWindow, ...]):
    """A row for each window. It prints as a table.

    `funnels` maps each scale that was found to govern others to their names, and
    `is_reparameterized` says whether a change of variables was kept for them.
    """

    funnels: dict[str, tuple[str, ...]]
    is_reparameterized: bool

    def _notes(self) -> list[str]:
        outcome = "A change of variables was " + (
            "kept." if self.is_reparameterized else "not used."
        )
        return [f"{listed_funnels(self.funnels)}. {outcome}"] * bool(
            self.funnels
        ) + self._dropped_modes()

    def _dropped_modes(self) -> list[str]:
        depths = sorted(depth for row in self for depth in row.dropped)
        listed = ", ".join(f"{depth:.3g}" for depth in depths[:5]) + ", ..." * (len(depths) > 5)
        text = (
            f"Warm-up moved {sum(row.restarts for row in self)} of the chains out of minor modes, "
            f"with a log mass below the best by at least {listed}."
        )
        return [text] * bool(depths)

    def _cells(self) -> list[Sequence[str]]:
        has_restarts = any(row.restarts for row in self)

        def cells(number: int, row: WarmupWindow) -> list[str]:
            values: list[Any] = [
                number,
                *row[:2],
                f"{row.step_size:.3g}",
                f"{row.length:.1f}",
                *row[4:],
                *[row.restarts] * has_restarts,
            ]
            return list(map(str, values))

        return [
            _HEADER + ["restarts"] * has_restarts,
            *(cells(i + 1, row) for i, row in enumerate(self)),
        ]

    def __repr__(self) -> str:
        return "\n".join([as_text(self._cells()), *self._notes()])

    def _repr_html_(self) -> str:
        return as_html(self._cells()) + "".join(f"<p>{html.escape(x)}</p>" for x in self._notes())


def warmup_table(history: Row, settings: Settings, is_reparameterized: bool) -> Warmup:
    history, rows = jax.tree.map(np.asarray, history), []
    for i in np.flatnonzero(history.transitions):
        row = take(history, i)
        metric = _listed_metrics(metric_names(settings, row.kinds))
        counts = (int(row.transitions), int(row.gradients))
        pace = (float(row.step_size), float(row.length))
        rows.append(WarmupWindow(*counts, *pace, metric, int(row.divergences)))
        rows[-1].restarts = int(row.restarts)
        rows[-1].dropped = tuple(np.sort(row.dropped[np.isfinite(row.dropped)]).tolist())
    table = Warmup(rows)
    table.funnels = {funnel.scale: funnel.governs for funnel in settings.funnels}
    table.is_reparameterized = is_reparameterized
    return table


def _listed_metrics(metrics: dict[str, str]) -> str:
    kinds = set(metrics.values())
    return kinds.pop() if len(kinds) == 1 else ", ".join(f"{v} ({k})" for k, v in metrics.items())
