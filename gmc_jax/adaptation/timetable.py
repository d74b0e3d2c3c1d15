"""The warm-up's timetable.

Chains exchange what they have learned only between windows, so within one they can run on
different threads, devices or hosts.
"""

import itertools
from typing import Any, NamedTuple

import numpy as np

PHASES = ("scout", "survey", "learn", "review", "settle")
SCOUT, SURVEY, LEARN, REVIEW, SETTLE = range(len(PHASES))

Sizes = tuple[int, ...]

# Each short window may change a scale a hundredfold, so five cover any choice of units.
_SCOUTING: Sizes = (8, 8, 8, 12, 16, 48)
SCOUTING = sum(_SCOUTING)
LEARNING: Sizes = (25, 50, 100, 200, 200)
_ENDING: Sizes = (50, 50)
# Settling goes on with these windows while trajectories diverge.
_MORE_SETTLING = (100, 100, 200)
_FOLLOWING: Sizes = (3, 7, 25)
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


def timetable(num_warmup: int | None, *, scouts: bool = True) -> list[Window]:
    scouting, learning, ending = _SCOUTING * scouts, LEARNING, _ENDING
    if num_warmup is not None:
        first = min(sum(scouting), round(_SCOUTING_SHARE * num_warmup))
        last = min(num_warmup - first, max(_SHORTEST, round(_ENDING_SHARE * num_warmup)))
        scouting, ending = _fitted(_SCOUTING, first), _fitted((1, 1, 1), last)
        learning = _fitted(LEARNING, num_warmup - first - last, LEARNING[0] // 2)
    return _in_a_row(scouting, learning, ending)


def _in_a_row(scouting: Sizes, learning: Sizes, ending: Sizes) -> list[Window]:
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
    keeps_shapes: bool = False  # no table may be added to the warm start's

    @staticmethod
    def of(
        num_warmup: int | None,
        *,
        is_warm: bool = False,
        is_tempered: bool = False,
        scouts: bool = True,
    ) -> "Agenda":
        first, is_elastic = _following(num_warmup) * is_warm, num_warmup is None
        rest = timetable(num_warmup, scouts=scouts) * (is_elastic or not is_warm)
        for size in _MORE_SETTLING * (is_elastic and not is_tempered):
            rest.append(Window(length_of(rest), size, SETTLE, True))
        rest = [window._replace(start=window.start + length_of(first)) for window in rest]
        return Agenda(first + rest, is_elastic, is_warm, length_of(first))

    @property
    def end(self) -> int:
        return length_of(self.windows)

    def start_of(self, phase: int) -> int:
        starts = (x.start for x in self.windows if x.phase >= phase and x.start >= self.followed)
        return next(starts, self.end)

    def learning_anew(self, after: Window) -> "Agenda":
        """For a new metric. A warm-up of given length shares out the learning that it has left."""
        if self.is_elastic:
            return self
        room = max(self.start_of(REVIEW) - after.start - after.size, 0)
        ending = tuple(x.size for x in self.windows if x.phase >= REVIEW and x.start > after.start)
        return self._replace(
            windows=_in_a_row((), _fitted(LEARNING, room, LEARNING[0] // 2), ending)
        )


def _fitted(sizes: Sizes, total: int, shortest: int = _SHORTEST) -> Sizes:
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
