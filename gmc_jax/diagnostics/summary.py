"""Tables of posterior summaries."""

import functools
import html
import math
import textwrap
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from gmc_jax.common.checks import check_interval
from gmc_jax.diagnostics.centre import centre
from gmc_jax.diagnostics.convergence import in_blocks
from gmc_jax.diagnostics.estimators import MANY_CHAINS
from gmc_jax.diagnostics.mixing import ESS_FLOOR, R_HAT_LIMIT, mixing_of, worst_of
from gmc_jax.diagnostics.quantities import Parameter, Quantities, quantities
from gmc_jax.diagnostics.ranks import slabs
from gmc_jax.diagnostics.spread import cone
from gmc_jax.diagnostics.tables import as_html, as_text
from gmc_jax.manifolds.circle import Circle
from gmc_jax.manifolds.poses import Quaternion, RigidMotion
from gmc_jax.manifolds.rotations import SpecialOrthogonal

_ROTATIONS = SpecialOrthogonal | RigidMotion | Quaternion
_CHAINS_OF_A_NOTE = 256


class Statistics(NamedTuple):
    """Arrays shaped like the parameter. A constant entry has full ESS and an R-hat of 1.

    For complex values the first four are complex, and describe each part; the others are those of
    the worse part.
    """

    mean: np.ndarray
    sd: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    ess: np.ndarray
    r_hat: np.ndarray


def _describe(
    parameter: Parameter, table: Quantities, entries: np.ndarray, mass: float
) -> Statistics:
    is_whole = len(entries) == table.values.shape[-1]
    values = table.values if is_whole else table.values[..., entries]
    varies = ~table.is_constant[entries]
    r_hat, ess = np.ones(len(entries)), np.full(len(entries), float(values[..., 0].size))
    r_hat[varies], ess[varies] = mixing_of(table, entries[varies])[:2]
    mean, *spread = in_blocks(functools.partial(_moments_and_interval, mass), values)
    for k in np.flatnonzero(table.undefined[entries] % 1):
        own = parameter.draws.reshape(*values.shape[:2], -1)[
            ..., entries[k] // (1 + table.is_complex)
        ]
        own = own[~np.isnan(own)]
        own = own.imag if table.is_complex and entries[k] % 2 else own.real
        for column, found in zip(
            (mean, *spread), _moments_and_interval(mass, own[None]), strict=True
        ):
            column[k] = found[0]
    if isinstance(parameter.base, Circle | _ROTATIONS):
        with np.errstate(all="ignore"):
            mean = centre(parameter).ravel()[entries]
    return Statistics._make([mean, *spread, ess, r_hat])


def _moments_and_interval(mass: float, block: np.ndarray) -> list[np.ndarray]:
    rows = np.array(block, order="C").reshape(len(block), -1)
    rows.sort()
    size = rows.shape[1]
    places = np.array([1 - mass, 1 + mass]) / 2 * (size - 1)
    below, above = (rows[:, end(places).astype(int)].astype(float) for end in (np.floor, np.ceil))
    with np.errstate(all="ignore"):
        mean = rows.mean(1, float, keepdims=True)
        squares = sum(((rows[:, slab] - mean) ** 2).sum(1) for slab in slabs(size))
        return [mean[:, 0], np.sqrt(squares / size), *(below + places % 1 * (above - below)).T]


class Summary(Mapping[str, Statistics]):
    """What `Result.summary` and `summarize` give; `gmc` does not export the class.

    It prints as a table, and `summary[name]` has the statistics of every entry of a parameter.

    Angles get a circular mean, and rotations a mean rotation. A subspace is described by its
    projector. `warnings` lists the reasons, if any, not to trust the run.
    """

    def __init__(
        self,
        parameters: dict[str, Parameter],
        heading: Callable[[], str],
        warnings: Callable[[], list[str]],
        interval: float,
        max_rows: int,
        has_flips: bool,
    ) -> None:
        self._parameters, self._has_flips = parameters, has_flips
        self._heading, self._interval, self._max_rows = heading, interval, max_rows
        self._statistics: dict[str, Statistics] = {}
        self._warnings = warnings

    @functools.cached_property
    def warnings(self) -> list[str]:
        return self._warnings()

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
            *moments, ess, r_hat = (column.reshape(table.shape) for column in flat)
            if table.is_complex:
                moments = [x[..., 0] + 1j * x[..., 1] for x in moments]
                ess, r_hat = ess.min(-1), r_hat.max(-1)
            self._statistics[name] = Statistics._make([*moments, ess, r_hat])
        return self._statistics[name]

    def center(self, name: str) -> np.ndarray:
        """The point of the parameter's manifold that is nearest to its mean.

        After `sign_flips`, a column that points both ways is averaged up to its sign.
        """
        return centre(self._parameters[name], has_flips=self._has_flips)

    def cone(self, name: str, interval: float = 0.95) -> np.ndarray:
        """The half angle, in degrees, of the cone about the centre that holds `interval` of a
        direction's draws. For a frame or a rotation, that of each column.

        For Fisher's law this is the α95 of palaeomagnetism, but for the prior.
        """
        check_interval(interval)
        return cone(self._parameters[name], interval, self._has_flips)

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
        rest = np.intersect1d(entries[len(shown) :], table.judged)
        if len(shown):
            described = _describe(parameter, table, shown, self._interval)
            for entry, *numbers, ess, r_hat in zip(shown, *described, strict=True):
                is_idle = table.is_constant[entry] or table.undefined[entry] == 1
                checks = ["-", "-"] if is_idle else [f"{ess:.0f}", f"{r_hat:.3f}"]
                yield [table.entry_name(entry), *(_number(x, numbers[1]) for x in numbers), *checks]
        if len(rest):
            label = f"{table.label}: worst of {len(rest)} more"
            worst = worst_of(table, rest, R_HAT_LIMIT, ESS_FLOOR, is_shown=True)
            yield [label, "", "", "", "", f"{worst.ess:.0f}", f"{worst.r_hat:.3f}"]

    def _notes(self) -> list[str]:
        return [*self._undefined_notes(), *self._rotation_notes()]

    def _undefined_notes(self) -> Iterator[str]:
        for table in (quantities(p) for p in self._parameters.values() if p.base is None):
            if (shares := table.undefined % 1).any():
                count = np.count_nonzero(shares) - 1
                more = f", and {count} more entries at times" * bool(count)
                yield (
                    f"{table.entry_name(shares.argmax())} is NaN in {shares.max():.2%} of the "
                    f"draws{more}. The figures and the checks are of the other draws."
                )

    def _rotation_notes(self) -> list[str]:
        """Where the mean that is shown is far from the mean of each entry."""
        turns = (
            p._replace(draws=p.draws[:_CHAINS_OF_A_NOTE])
            for p in self._parameters.values()
            if isinstance(p.base, _ROTATIONS)
        )
        with np.errstate(all="ignore"):
            names = [
                p.name
                for p in turns
                if (
                    abs(centre(p) - p.draws.mean((0, 1), float))
                    > p.draws.std((0, 1), float) / 2 + 0.01
                ).any()
            ]
        text = f"The means of {', '.join(names)} are the entries of the mean rotation."
        return [text] * bool(names)

    def __repr__(self) -> str:
        notes = self._notes() + [textwrap.fill(f"Warning: {text}", 96) for text in self.warnings]
        return "\n".join([self._heading(), as_text(self._rows), *notes])

    def _repr_html_(self) -> str:
        notes = "".join(f"<p>{html.escape(text)}</p>" for text in self._notes())
        notes += "".join(f"<p><b>Warning:</b> {html.escape(text)}</p>" for text in self.warnings)
        return f"<p>{html.escape(self._heading())}</p>{as_html(self._rows)}{notes}"


def _number(value: float, sd: float) -> str:
    """With the decimals that show three figures of the standard deviation."""
    if not (math.isfinite(value) and sd > 1e-9 and abs(value) < 1e9):
        return f"{value:.4g}"
    return f"{value:.{max(0, 2 - math.floor(math.log10(sd)))}f}"
