"""What is kept of a batch's runs, in memory and in its checkpoint: the draws, or the summaries."""

import contextlib
import json
from pathlib import Path
from typing import Any

import numpy as np

from gmc_jax.common.doubts import Doubt, SamplingWarning
from gmc_jax.diagnostics.batch import BatchSummary
from gmc_jax.diagnostics.summary import Statistics
from gmc_jax.results import storage
from gmc_jax.results.heading import batch_heading
from gmc_jax.results.members import Gathering
from gmc_jax.results.reading import failure_of
from gmc_jax.results.result import Attached, Result, load

_CONE = 0.95


class Keeper:
    """Of the first `count` of `size` runs. `mark` tells the call's checkpoint from any other."""

    def __init__(self, size: int, mark: str) -> None:
        self._size, self._mark, self.count = size, mark, 0
        self.verdicts: dict[int, list[Doubt]] = {}

    def add(self, run: Result) -> None:
        self.verdicts |= {self.count: run._doubts} if run._doubts else {}
        self._keep(run)
        self.count += 1

    def save(self, path: Path) -> None:
        note = {"mark": self._mark, "count": self.count, "verdicts": [*self._judged.items()]}
        self._write(path, {"many": np.frombuffer(json.dumps(note).encode(), np.uint8)})

    def take_up(self, path: Path) -> bool:
        """Whether the file is of this call."""
        try:
            with np.load(path, allow_pickle=False) as file:
                note = json.loads(file["many"].tobytes())
        except Exception:  # whatever else it is, it is kept
            return False
        if note["mark"] != self._mark:
            return False
        self._read(path, note["count"])
        self.count = note["count"]
        self.verdicts = {k: [Doubt(*x) for x in own] for k, own in note["verdicts"]}
        return True

    def untrusted(self) -> dict[int, list[SamplingWarning]]:
        return {
            k: [SamplingWarning(x.text, x.kind) for x in own] for k, own in self._judged.items()
        }

    @property
    def _judged(self) -> dict[int, list[Doubt]]:
        return {k: x for k, x in self.verdicts.items() if k < self.count}

    def outcome(self, attached: Attached) -> Any:
        raise NotImplementedError

    def _keep(self, run: Result) -> None:
        raise NotImplementedError

    def _write(self, path: Path, more: dict[str, Any]) -> None:
        raise NotImplementedError

    def _read(self, path: Path, count: int) -> None:
        raise NotImplementedError


class DrawKeeper(Keeper):
    def __init__(self, size: int, mark: str) -> None:
        super().__init__(size, mark)
        self._gathering = Gathering(size)

    def outcome(self, attached: Attached) -> Result:
        return Result(*self._gathering.batch())._with(attached._replace(verdicts=self.verdicts))

    def _keep(self, run: Result) -> None:
        self._gathering.add(run._contents)

    def _write(self, path: Path, more: dict[str, Any]) -> None:
        storage.write(path, self._gathering.batch(), more)

    def _read(self, path: Path, count: int) -> None:
        batch = load(path)
        for k in range(count):
            self._keep(batch[k])


class SummaryKeeper(Keeper):
    def __init__(self, size: int, mark: str) -> None:
        super().__init__(size, mark)
        self._columns: dict[str, np.ndarray] = {}

    def outcome(self, attached: Attached) -> BatchSummary:
        columns = self._done
        names = [x.removeprefix("mean/") for x in columns if x.startswith("mean/")]

        def of_each(method: str, name: str, *interval: float) -> Any:
            if name not in names:
                raise KeyError(name)
            if method == "__getitem__":
                return Statistics._make(columns[f"{x}/{name}"] for x in Statistics._fields)
            if f"{method}/{name}" not in columns or interval not in ((), (_CONE,)):
                raise ValueError(
                    f'With keep="summary" only unit vectors and columns have a cone, of {_CONE}.'
                )
            return columns[f"{method}/{name}"]

        shape = (self.count, *np.nanmax(columns["shape"], 0).astype(int))
        heading = batch_heading(shape, np.nanmean(columns["gradients"]))
        return BatchSummary(self.count, names, of_each, heading, self.untrusted)

    @property
    def _done(self) -> dict[str, np.ndarray]:
        return {name: x[: self.count] for name, x in self._columns.items()}

    def _keep(self, run: Result) -> None:
        if failure_of(run):
            return
        summary, counts = run.summary(), np.asarray(run.stats["n_steps"])
        row = {"shape": counts.shape, "gradients": counts.mean()}
        for name in summary:
            row |= {f"{x}/{name}": y for x, y in summary[name]._asdict().items()}
            row[f"center/{name}"] = summary.center(name)
            with contextlib.suppress(ValueError):
                row[f"cone/{name}"] = summary.cone(name, _CONE)
        self._put(self.count, {name: np.asarray(x)[None] for name, x in row.items()})

    def _put(self, first: int, rows: dict[str, np.ndarray]) -> None:
        for name, x in rows.items():
            if name not in self._columns:
                shape, dtype = (self._size, *x.shape[1:]), np.result_type(x, float)
                self._columns[name] = np.full(shape, np.nan, dtype)
            self._columns[name][first : first + len(x)] = x

    def _write(self, path: Path, more: dict[str, Any]) -> None:
        header = {"format": f"{storage.FORMAT} summaries", "version": storage.VERSION}
        storage.write_file(path, header, self._done | more)

    def _read(self, path: Path, count: int) -> None:
        with np.load(path, allow_pickle=False) as file:
            self._put(0, {name: file[name] for name in file if name not in ("header", "many")})


KEEPERS = {"draws": DrawKeeper, "summary": SummaryKeeper}
