"""The warm-up's timetable."""

import itertools
from typing import Any, NamedTuple

import numpy as np

# Chains exchange what they have learned only between windows, so within one they can run on
# different threads, devices or hosts.
_ENDS = (
    0.01,
    0.02,
    0.03,
    0.045,
    0.06,
    0.08,
    0.1,
    0.14,
    0.16,
    0.19,
    0.23,
    0.28,
    0.35,
    0.45,
    0.6,
    0.8,
    0.9,
)
_SHORTEST = 5
_SETTLED, _LAST_CHOICE, _REVIEW, _LAST_FIT = 0.14, 0.35, 0.6, 0.8


class Window(NamedTuple):
    """A run of transitions, and what happens when it ends."""

    start: Any
    size: Any
    flips: Any  # try sign flips; later they would blur the fit
    settled: Any  # the chains have had time to find the typical set
    settles: Any  # the first such window
    chooses: Any  # blocks may move to the dense metric
    reviews: Any  # and they move back if it did not pay
    late: Any  # divergences now count against the step size
    refits: Any
    full_length: Any  # from here on, trajectories are as long as they will be when sampling


def schedule(num_warmup: int) -> list[Window]:
    ends = [0]
    for share in _ENDS:
        end = round(share * num_warmup)
        if ends[-1] + _SHORTEST <= end <= num_warmup - _SHORTEST:
            ends.append(end)
    ends += [num_warmup] * (num_warmup > 0)
    settled, last_choice, review, last_fit = (
        round(share * num_warmup) for share in (_SETTLED, _LAST_CHOICE, _REVIEW, _LAST_FIT)
    )
    return [
        Window(
            start=start,
            size=end - start,
            flips=end < settled // 2,
            settled=end >= settled,
            settles=start < settled <= end,
            chooses=settled <= end < num_warmup and (start < settled or end <= last_choice),
            reviews=settled <= start < review <= end < num_warmup,
            late=end > last_choice,
            refits=end <= last_fit,
            full_length=end >= last_fit,
        )
        for start, end in itertools.pairwise(ends)
    ]


def stacked_schedule(num_warmup: int) -> Window:
    """The same windows, as one of arrays."""
    return Window(*map(np.array, zip(*schedule(num_warmup), strict=True)))
