"""The summary of a batch of runs."""

import collections
import functools
import html
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import numpy as np

from gmc_jax.diagnostics.summary import Statistics, Summary
from gmc_jax.diagnostics.tables import as_html, as_text


def stacked(shape: tuple[int, ...], outcomes: list[Any]) -> Any:
    """One pytree from that of each run, with the batch's axes first. None stands for NaN."""
    if (first := next((x for x in outcomes if x is not None), None)) is None:
        raise ValueError("No run of this batch has any draws. untrusted() says why.")
    blank = jax.tree.map(lambda x: np.nan * x, first)
    outcomes = [blank if x is None else x for x in outcomes]
    return jax.tree.map(lambda *x: np.stack(x).reshape(*shape, *np.shape(x[0])), *outcomes)


def untrusted_text(found: dict[Any, list[Any]], total: int) -> str:
    kinds = collections.Counter(k for run in found.values() for k in {x.kind for x in run})
    counts = ", ".join(f"{kind} in {count}" for kind, count in kinds.most_common())
    listed = ", ".join(map(str, list(found)[:5])) + ", ..." * (len(found) > 5)
    return (
        f"{len(found):,} of {total:,} runs cannot be trusted ({counts}). They are {listed}; "
        "untrusted() gives their warnings."
    )


class BatchSummary(Mapping[str, Statistics]):
    """As `Summary`, with the batch's axes first on every array. It prints as a short table."""

    def __init__(
        self,
        size: int,
        names: list[str],
        of_each: Callable[..., Any],
        heading: str,
        untrusted: Callable[[], dict[Any, list[Any]]],
    ) -> None:
        """`of_each` stacks what the method of that name gives for each run's summary."""
        self._size, self._names, self._of_each = size, names, of_each
        self._heading, self.untrusted = heading, untrusted

    @staticmethod
    def of(shape: tuple[int, ...], runs: list[Summary | None], *rest: Any) -> "BatchSummary":
        def of_each(method: str, *arguments: Any) -> Any:
            each = [None if x is None else getattr(x, method)(*arguments) for x in runs]
            return stacked(shape, each)

        names = next((list(x) for x in runs if x is not None), [])
        return BatchSummary(len(runs), names, of_each, *rest)

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)

    def __contains__(self, name: object) -> bool:
        return name in self._names

    def __getitem__(self, name: str) -> Statistics:
        return self._of_each("__getitem__", name)

    def center(self, name: str) -> np.ndarray:
        return self._of_each("center", name)

    def cone(self, name: str, interval: float = 0.95) -> np.ndarray:
        return self._of_each("cone", name, interval)

    def summary(self) -> "BatchSummary":
        """So that it can stand for a batch whose draws were not kept."""
        return self

    @functools.cached_property
    def warnings(self) -> list[str]:
        """One line, if any run cannot be trusted."""
        return [untrusted_text(found, self._size)] if (found := self.untrusted()) else []

    @functools.cached_property
    def _rows(self) -> list[list[str]]:
        rows = [["", "median sd", "median ESS", "least ESS", "largest R-hat"]]
        for name in self:
            own = Statistics._make(x.reshape(self._size, -1) for x in self[name])
            if (has_draws := ~np.isnan(own.ess).all(1)).any():
                own = Statistics._make(x[has_draws] for x in own)
            ess = own.ess.min(1)
            counts = [f"{np.median(ess):.0f}", f"{ess.min():.0f}", f"{own.r_hat.max():.3f}"]
            rows.append([name, f"{np.median(np.abs(own.sd)):.3g}", *counts])
        return rows

    @property
    def _verdict(self) -> str:
        if self.warnings:
            return f"Warning: {self.warnings[0]}"
        return f"0 of {self._size:,} runs cannot be trusted."

    def __repr__(self) -> str:
        return "\n".join([self._heading, as_text(self._rows), self._verdict])

    def _repr_html_(self) -> str:
        first, last = (f"<p>{html.escape(x)}</p>" for x in (self._heading, self._verdict))
        return first + as_html(self._rows) + last
