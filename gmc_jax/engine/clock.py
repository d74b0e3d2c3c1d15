"""The deadline and the progress bar of a run on the host."""

import math
import sys
import time
from typing import Any, NamedTuple

import numpy as np

from gmc_jax.runtime import stopwatch

# Warm-up may take this share of the time that is left once the programs are compiled.
_WARMUP_SHARE = 0.6
# If compiling took it all, warm-up still gets this many seconds, which is enough for a small model.
_LEAST_WARMUP = 0.2


class OutOfTime(Exception):
    """Warm-up has used its share of `max_seconds`."""


class Timing(NamedTuple):
    """In seconds."""

    compiling: float  # with tracing
    warmup: float  # with the starts and the search
    sampling: float


class Clock:
    def __init__(
        self,
        began: tuple[float, float] | None = None,
        max_seconds: float | None = None,
        progress: bool | None = False,
        unit: str = "transitions",
    ) -> None:
        """`began` is a reading of the stopwatch."""
        self.max_seconds, self._laps = max_seconds, [began or stopwatch.reading()]
        self._deadline = self._laps[0][0] + (max_seconds or math.inf)
        self._warmup_deadline = math.inf
        is_watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
        self._bar: Any = None
        if is_watched if progress is None else progress:
            from tqdm import tqdm

            layout = (
                "{desc}: {percentage:3.0f}%|{bar}| {n}/{total} " + unit + " [{elapsed}{postfix}]"
            )
            self._bar = tqdm(total=0, desc="compiling", bar_format=layout, leave=bool(progress))

    def __enter__(self) -> "Clock":
        return self

    def __exit__(self, *exception: object) -> None:
        if self._bar is not None:
            self._bar.close()

    @property
    def seconds_left(self) -> float:
        return self._deadline - time.monotonic()

    @property
    def deadline(self) -> float:
        return self._deadline

    def lap(self) -> None:
        """Where the draws begin, and where they end."""
        self._laps.append(stopwatch.reading())

    @property
    def timing(self) -> Timing:
        spans, compiling = np.diff(self._laps, axis=0).T
        return Timing(float(compiling.sum()), *np.maximum(spans - compiling, 0).tolist())

    def start_warmup(self) -> None:
        """Only the first call counts."""
        if self._warmup_deadline == math.inf:
            share = max(_WARMUP_SHARE * self.seconds_left, _LEAST_WARMUP)
            self._warmup_deadline = time.monotonic() + share

    def check_warmup(self) -> None:
        if time.monotonic() > self._warmup_deadline:
            raise OutOfTime

    def expect(self, transitions: int) -> None:
        if self._bar is not None:
            self._bar.total += transitions

    def tick(self, transitions: int, phase: str, seconds_each: float | None) -> None:
        """`seconds_each` is the cost of a transition now, or None while the metric may change."""
        if self._bar is None:
            return
        to_go = "time to go not yet known"
        if seconds_each is not None:
            seconds = (self._bar.total - self._bar.n - transitions) * seconds_each
            to_go = f"{self._bar.format_interval(max(0, min(seconds, self.seconds_left)))} to go"
        self._bar.set_description_str(phase, refresh=False)
        self._bar.set_postfix_str(to_go, refresh=False)
        self._bar.update(transitions)
