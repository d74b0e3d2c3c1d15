"""The warm-up's timetable.

Chains exchange what they have learned only between windows, so within one they can run on
different threads, devices or hosts.
"""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

PHASES = ("scout", "survey", "learn", "review", "settle")
SCOUT, SURVEY, LEARN, REVIEW, SETTLE = range(len(PHASES))

# Each short window may change a scale a hundredfold, so five cover any choice of units.
_SCOUTING: tuple[int, ...] = (8, 8, 8, 12, 16, 48)
LEARNING: tuple[int, ...] = (25, 50, 100, 200, 200)
_ENDING: tuple[int, ...] = (50, 50)
# Settling goes on with these windows while trajectories diverge.
MORE_SETTLING = (100, 100, 200)
_FOLLOWING: tuple[int, ...] = (3, 7, 25)
# A warm-up of given length gives at most this share to scouting, and this share to its ending.
_SCOUTING_SHARE, _ENDING_SHARE = 0.4, 0.25
# Fewer transitions than this say nothing about a scale.
_SHORTEST = 5


class Window(NamedTuple):
    """A run of transitions. Its phase says what happens when it ends."""

    start: Any
    size: Any
    phase: Any
    flips: Any  # try sign flips; in other windows they would blur the fit
    swaps: Any = True  # likewise under tempering, while a metric is on trial


def timetable(num_warmup: int | None, learning: tuple[int, ...] = LEARNING) -> list[Window]:
    """`learning` has the sizes of that phase's windows, unless `num_warmup` sets them."""
    scouting, ending = _SCOUTING, _ENDING
    if num_warmup is not None:
        first = min(sum(_SCOUTING), round(_SCOUTING_SHARE * num_warmup))
        last = min(num_warmup - first, max(_SHORTEST, round(_ENDING_SHARE * num_warmup)))
        scouting, ending = _fitted(_SCOUTING, first), _fitted((1, 1, 1), last)
        learning = _fitted(LEARNING, num_warmup - first - last, LEARNING[0] // 2)
    sizes = [*scouting, *learning, *ending]
    phases = [*[SCOUT] * (len(scouting) - 1), *[SURVEY] * bool(scouting), *[LEARN] * len(learning)]
    phases += [*[REVIEW] * bool(ending), *[SETTLE] * (len(ending) - 1)]
    starts, early = itertools.accumulate([0, *sizes]), sum(scouting) // 3
    return [
        Window(start, size, phase, (phase == SCOUT and start + size <= early) or phase == SETTLE)
        for start, size, phase in zip(starts, sizes, phases, strict=False)
    ]


def _following(num_warmup: int | None) -> list[Window]:
    """After a warm start."""
    sizes = _FOLLOWING if num_warmup is None else _fitted(_FOLLOWING, num_warmup, _FOLLOWING[0])
    phases = [*[LEARN] * (len(sizes) - 1), REVIEW]
    starts = itertools.accumulate([0, *sizes])
    return [Window(*each, False) for each in zip(starts, sizes, phases, strict=False)]


class Agenda(NamedTuple):
    """All the windows that a warm-up may need. If it `is_elastic`, it skips the others."""

    windows: list[Window]
    is_elastic: bool
    is_warm: bool
    followed: int  # the transitions that follow a warm start, which come first

    @staticmethod
    def of(num_warmup: int | None, *, is_warm: bool = False, is_tempered: bool = False) -> "Agenda":
        first, is_elastic = _following(num_warmup) * is_warm, num_warmup is None
        rest = timetable(num_warmup) * (is_elastic or not is_warm)
        for size in MORE_SETTLING * (is_elastic and not is_tempered):
            rest.append(Window(length_of(rest), size, SETTLE, True))
        rest = [window._replace(start=window.start + length_of(first)) for window in rest]
        return Agenda(first + rest, is_elastic, is_warm, length_of(first))

    @property
    def end(self) -> int:
        return length_of(self.windows)

    def start_of(self, phase: int) -> int:
        starts = (x.start for x in self.windows if x.phase >= phase and x.start >= self.followed)
        return next(starts, self.end)


class Schedule:
    """Hands out windows. Without `num_warmup`, learning and settling get all that they ask for."""

    def __init__(self, num_warmup: int | None, done: int = 0) -> None:
        self.done, self.is_elastic = done, num_warmup is None
        windows = timetable(num_warmup, ())
        self._left = [
            w._replace(size=min(w.size, end - done))
            for w in windows
            if (end := w.start + w.size) > done
        ]
        # A long warm-up has longer windows, and still room for two kinds of metric.
        self._scale = max(
            1, sum(w.size for w in windows if w.phase == LEARN) // (2 * sum(LEARNING))
        )
        if self.is_elastic and done > sum(_SCOUTING):
            self.settle_again()

    @property
    def planned(self) -> int:
        return length_of(self._left)

    def has(self, phase: int) -> bool:
        return self.is_elastic or any(window.phase == phase for window in self._left)

    def remaining(self, *phases: int) -> Iterator[Window]:
        while self._left and self._left[0].phase in phases:
            yield self._left.pop(0)._replace(start=self.done)

    def more(self, phase: int, size: int) -> Window | None:
        if self.is_elastic:
            return Window(self.done, size, phase, phase == SETTLE)
        room, size = sum(w.size for w in self._left if w.phase == phase), size * self._scale
        self._left = [window for window in self._left if window.phase != phase]
        size = room if room < size + LEARNING[0] else size
        if room > size:
            place = sum(window.phase < phase for window in self._left)
            self._left.insert(place, Window(self.done, room - size, phase, False))
        return Window(self.done, size, phase, False) if size else None

    def skip_scouting(self) -> None:
        """A warm-up of given length learns for that long instead."""
        spare = sum(window.size for window in self.remaining(SCOUT, SURVEY))
        if not self.is_elastic:
            self._left.insert(0, Window(self.done, spare, LEARN, False))

    def settle_again(self) -> None:
        self._left = timetable(None, ())[-len(_ENDING) :]


def _fitted(sizes: tuple[int, ...], total: int, shortest: int = _SHORTEST) -> tuple[int, ...]:
    """In proportion. Where that makes a window too short, there are fewer."""
    ends = [0]
    for share in np.cumsum(sizes[:-1]) / sum(sizes):
        if ends[-1] + shortest <= (end := round(share * total)) <= total - shortest:
            ends.append(end)
    return tuple(np.diff([*ends, total]).tolist()) if total else ()


def length_of(windows: list[Window]) -> int:
    return sum(window.size for window in windows)


def stacked(records: list[Any]) -> Any:
    """Named tuples of numbers, as one of arrays."""
    return records[0]._make(map(np.array, zip(*records, strict=True)))
