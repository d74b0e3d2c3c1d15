"""What happened in each window of a warm-up."""

import html
from collections.abc import Sequence
from typing import Any, NamedTuple

from gmc_jax.diagnostics.tables import as_html, as_text
from gmc_jax.diagnostics.trust import listed_funnels

_HEADER = ["window", "transitions", "gradients", "step size", "length", "metric", "divergences"]


class _Columns(NamedTuple):
    transitions: int
    gradients: int  # of all chains, with those of any climb at the window's end
    step_size: float  # the chains' median, for one gradient
    length: float  # the most gradients in one trajectory
    metric: str
    divergences: int


class WarmupWindow(_Columns):
    """A tuple of six, with `restarts` beside it: the lost chains that began again at its end."""

    restarts: int = 0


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
        return [f"{listed_funnels(self.funnels)}. {outcome}"] * bool(self.funnels)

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
