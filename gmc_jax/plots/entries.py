"""The entries of a parameter, one by one."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gmc_jax.common.checks import check_count, check_interval
from gmc_jax.diagnostics.quantities import quantities
from gmc_jax.plots.common import MOST_CHAINS, MOST_PANELS, new_figure, plain, read_parameter
from gmc_jax.results.result import Result


def loadings(
    result: Result,
    name: str | None = None,
    *,
    labels: Sequence[str] | None = None,
    interval: float = 0.9,
) -> Any:
    """The mean and central interval of each entry, a panel for each column. Align first.

    Args:
        result: A run.
        name: The parameter. A lone one needs no name.
        labels: One for each row.
        interval: The mass of each line.

    >>> figure = gmc.plots.loadings(result, labels=["east", "north", "up"])
    """
    parameter = read_parameter(result, name)
    if parameter.draws.ndim not in (3, 4):
        raise ValueError(f"loadings needs a vector or a matrix, which {parameter.name!r} is not.")
    check_interval(interval)
    size = parameter.draws.shape[2]
    if labels is not None and len(labels) != size:
        raise ValueError(f"labels has {len(labels)} entries, but there are {size} rows.")
    draws = parameter.draws.reshape(*parameter.draws.shape[:2], size, -1)[..., :MOST_PANELS]
    lower, upper = np.quantile(draws, [(1 - interval) / 2, (1 + interval) / 2], axis=(0, 1))
    figure = new_figure(2 + 2.4 * draws.shape[-1], 1.2 + 0.17 * min(size, 100))
    panels = figure.subplots(1, draws.shape[-1], sharex=True, sharey=True, squeeze=False)[0]
    for column, axes in enumerate(panels):
        axes.axvline(0, color="0.75", lw=0.8)
        axes.hlines(range(size), lower[:, column], upper[:, column], color=f"C{column}", lw=2)
        axes.plot(draws[..., column].mean((0, 1)), range(size), "k.", ms=3)
        axes.set_title(f"column {column}")
        axes.grid(axis="y", color="0.93")
    panels[0].set_ylim(size - 0.3, -0.7)
    if labels is not None:
        panels[0].set_yticks(range(size), list(map(plain, labels)), fontsize=8)
    figure.suptitle(f"{plain(parameter.name)}: means and {100 * interval:g}% intervals")
    return figure


def traces(result: Result, names: str | Sequence[str] | None = None, *, entries: int = 3) -> Any:
    """The first few `entries` of each parameter, and the log density, against the draw.

    Args:
        result: A run.
        names: The parameters; by default all.
        entries: How many of each.

    >>> figure = gmc.plots.traces(result)
    """
    names = list(result._parameters()) if names is None else names
    series = []
    for name in [names] if isinstance(names, str) else names:
        table = quantities(read_parameter(result, name))
        shown = np.flatnonzero(~table.is_constant)[: check_count("entries", entries)]
        series += [(table.entry_name(entry), table.values[..., entry]) for entry in shown]
    series.append(("log density", np.asarray(result.stats["lp"])))
    figure = new_figure(8, 0.5 + 1.1 * len(series))
    panels = figure.subplots(len(series), sharex=True, squeeze=False)[:, 0]
    for axes, (label, values) in zip(panels, series, strict=True):
        axes.plot(values[:MOST_CHAINS].T, lw=0.4, alpha=0.8)
        axes.set_ylabel(plain(label), rotation=0, ha="right", va="center")
        axes.margins(x=0)
    panels[-1].set_xlabel("draw")
    return figure
