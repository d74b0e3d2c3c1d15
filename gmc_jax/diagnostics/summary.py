"""Tables of posterior summaries."""

import functools
import html
import math
import textwrap
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from gmc_jax.diagnostics.convergence import MANY_CHAINS, mixing, rough_mixing
from gmc_jax.diagnostics.quantities import Parameter, Quantities, circular_mean, quantities
from gmc_jax.manifolds.circle import Circle
from gmc_jax.manifolds.grassmann import Grassmann
from gmc_jax.manifolds.power import map_leading
from gmc_jax.manifolds.rotations import SpecialOrthogonal
from gmc_jax.manifolds.sphere import Sphere
from gmc_jax.manifolds.stiefel import Stiefel

# A table computes ESS and R-hat for at most this many entries of a parameter: the worst-looking.
_EXACT_ENTRIES = 200


class Statistics(NamedTuple):
    """Arrays shaped like the parameter. A constant entry has full ESS and an R-hat of 1."""

    mean: np.ndarray
    sd: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    ess: np.ndarray
    r_hat: np.ndarray


def _describe(
    parameter: Parameter, table: Quantities, entries: np.ndarray, mass: float
) -> Statistics:
    values = table.values[..., entries].astype(np.float64)
    varies = ~table.is_constant[entries]
    r_hat, ess = np.ones(len(entries)), np.full(len(entries), float(values[..., 0].size))
    r_hat[varies], ess[varies] = mixing(values[..., varies])
    is_intrinsic = isinstance(parameter.base, Circle | SpecialOrthogonal)
    mean = _centre(parameter).ravel()[entries] if is_intrinsic else values.mean((0, 1))
    lower, upper = np.quantile(values, [(1 - mass) / 2, (1 + mass) / 2], axis=(0, 1))
    return Statistics(mean, values.std((0, 1)), lower, upper, ess, r_hat)


def _centre(parameter: Parameter) -> np.ndarray:
    draws, base = parameter.draws, parameter.base
    if isinstance(base, Circle):
        return circular_mean(draws)
    if isinstance(base, Grassmann):
        columns = np.moveaxis(draws, (0, 1), (-3, -2)).reshape(*draws.shape[2:-1], -1)
        return np.linalg.svd(columns, full_matrices=False)[0][..., : base.p]
    mean = draws.mean((0, 1), dtype=np.float64)
    if isinstance(base, Sphere | Stiefel | SpecialOrthogonal):
        return np.asarray(map_leading(base.nearest, mean.ndim - len(base.shape))(mean))
    return mean


class Summary(Mapping[str, Statistics]):
    """Prints as a table; `summary[name]` has the statistics of every entry of a parameter.

    Angles get a circular mean, and rotations a mean rotation. A subspace is described by its
    projector. `warnings` lists the reasons, if any, not to trust the run.
    """

    def __init__(
        self,
        parameters: list[Parameter],
        heading: str,
        warnings: list[str],
        interval: float,
        max_rows: int,
    ) -> None:
        self._parameters = {parameter.name: parameter for parameter in parameters}
        self._heading, self._interval, self._max_rows = heading, interval, max_rows
        self._statistics: dict[str, Statistics] = {}
        self.warnings = warnings

    def __iter__(self) -> Iterator[str]:
        return iter(self._parameters)

    def __len__(self) -> int:
        return len(self._parameters)

    def __contains__(self, name: object) -> bool:
        return name in self._parameters

    def __getitem__(self, name: str) -> Statistics:
        if name not in self._statistics:
            table = quantities(self._parameters[name])
            entries = np.arange(table.values.shape[-1])
            flat = _describe(self._parameters[name], table, entries, self._interval)
            self._statistics[name] = Statistics(*(column.reshape(table.shape) for column in flat))
        return self._statistics[name]

    def center(self, name: str) -> np.ndarray:
        """The point of the parameter's manifold that is nearest to its mean."""
        return _centre(self._parameters[name])

    @functools.cached_property
    def _rows(self) -> list[list[str]]:
        chains = len(next(iter(self._parameters.values())).draws)
        tail = 50 * (1 - self._interval)
        r_hat = "nested R-hat" if chains >= MANY_CHAINS else "R-hat"
        header = ["", "mean", "sd", f"{tail:g}%", f"{100 - tail:g}%", "ESS", r_hat]
        return [header, *(row for each in self._parameters.values() for row in self._rows_of(each))]

    def _rows_of(self, parameter: Parameter) -> Iterator[list[str]]:
        table = quantities(parameter)
        entries = np.flatnonzero(~table.is_constant)
        entries = entries if len(entries) else np.arange(len(table.is_constant))
        shown = entries if len(entries) <= self._max_rows else entries[: self._max_rows // 3]
        rest = entries[len(shown) :]
        if len(shown):
            described = _describe(parameter, table, shown, self._interval)
            for entry, *numbers, ess, r_hat in zip(shown, *described, strict=True):
                checks = ["-", "-"] if table.is_constant[entry] else [f"{ess:.0f}", f"{r_hat:.3f}"]
                yield [table.entry_name(entry), *(_number(x, numbers[1]) for x in numbers), *checks]
        if len(rest):
            label = f"{table.label}: worst of {len(rest)} more"
            if len(rest) > _EXACT_ENTRIES and table.values.shape[1] >= 4:
                rest = rest[np.argsort(rough_mixing(table.values).ess[rest])[:_EXACT_ENTRIES]]
            r_hats, sizes = mixing(table.values[..., rest])
            yield [label, "", "", "", "", f"{sizes.min():.0f}", f"{r_hats.max():.3f}"]

    def __repr__(self) -> str:
        widths = [max(map(len, column)) for column in zip(*self._rows, strict=True)]
        lines = [
            "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])])
            for row in self._rows
        ]
        notes = [textwrap.fill(f"Warning: {text}", 96) for text in self.warnings]
        return "\n".join([self._heading, *lines, *notes])

    def _repr_html_(self) -> str:
        def cells(tag: str, row: list[str]) -> str:
            return "<tr>" + "".join(f"<{tag}>{html.escape(x)}</{tag}>" for x in row) + "</tr>"

        body = "".join(cells("td", row) for row in self._rows[1:])
        notes = "".join(f"<p><b>Warning:</b> {html.escape(text)}</p>" for text in self.warnings)
        return (
            f"<p>{html.escape(self._heading)}</p><table><thead>{cells('th', self._rows[0])}</thead>"
            f"<tbody>{body}</tbody></table>{notes}"
        )


def _number(value: float, sd: float) -> str:
    """With the decimals that show three figures of the standard deviation."""
    if not (math.isfinite(value) and sd > 1e-9 and abs(value) < 1e9):
        return f"{value:.4g}"
    return f"{value:.{max(0, 2 - math.floor(math.log10(sd)))}f}"
