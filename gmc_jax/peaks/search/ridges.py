"""Jumps between modes of which some are ridges, which no one chart need cover."""

import itertools

import numpy as np

from gmc_jax.common.anywhere import copies
from gmc_jax.common.trees import stack, take
from gmc_jax.kernels.jumps import Modes
from gmc_jax.peaks.limits import CLOSE, LEVEL, MOST_SLOTS
from gmc_jax.peaks.search.mixture import modes_of
from gmc_jax.peaks.search.places import Place, Surveyor

# A chart covers its ridge out to so many sd.
_COVERED = 2.5
# A ridge counts as covered if it has so many ends for each of its charts, and for two more.
_ENDS_PER_CHART = 2


def joined(orbits: list[list[Place]]) -> list[list[Place]]:
    """With the ridges of one height as one mode."""
    modes: list[list[Place]] = []
    for orbit in orbits:
        if same := next((x for x in modes if x[0].is_level_ridge(orbit[0])), None):
            same += orbit
        else:
            modes.append([*orbit])
    return modes


def across_ridges(surveyor: Surveyor, orbits: list[list[Place]], climbs: int) -> Modes | None:
    """A ridge gets charts until they cover the ends of its climbs.

    None if they cannot, or would give such an end the label of another mode.
    """
    orbits = joined(orbits)
    known = [
        (label, end)
        for label, orbit in enumerate(orbits)
        for x in orbit
        if x.base is None
        for end in (x.top.coordinates, *x.ends)
    ]
    labels, ends = np.array([label for label, _ in known]), stack([end for _, end in known])
    surveyor, orbits = _without_shared_blocks(surveyor, orbits)
    if any(x.shortfall > CLOSE for x in itertools.chain(*orbits)):
        return None
    is_tried = np.zeros(len(labels), bool)
    while True:
        modes = modes_of(surveyor, orbits, climbs)
        z, logs = modes.mixture.parts(ends)
        count, is_wrong = sum(map(len, orbits)), modes.labels[logs.argmax(1)] != labels
        squares = np.where(modes.labels[:count, None] == labels, (z[:count] ** 2).sum(2), np.inf)
        gaps = np.where(is_tried, 0, np.fmin.reduce(squares) + is_wrong * _COVERED**2)
        if count >= MOST_SLOTS or not gaps.max() > _COVERED**2:
            break
        worst = gaps.argmax()
        is_tried[worst], first = True, orbits[labels[worst]][0]
        top = take(surveyor.probe(copies(take(ends, worst), 1)), 0)
        orbits[labels[worst]].append(surveyor.fit(Place(top, first.scales, first.origin)))
    is_covered = all(map(_is_covered, orbits, np.bincount(labels)))
    return modes if is_covered and not is_wrong.any() else None


def _is_covered(charts: list[Place], ends: int) -> bool:
    """If most ends need a chart of their own, so would most other points of that ridge."""
    return not any(x.is_ridge for x in charts) or ends >= _ENDS_PER_CHART * (len(charts) + 2)


def _without_shared_blocks(
    surveyor: Surveyor, orbits: list[list[Place]]
) -> tuple[Surveyor, list[list[Place]]]:
    """A jump leaves a block as it is if each place is as high with the next one's point of it."""
    generators, tops = surveyor.generators, stack([x.top for x in itertools.chain(*orbits)])

    def is_shared(block: int) -> bool:
        passed = (np.roll(x, 1, 0) if i == block else x for i, x in enumerate(tops.coordinates))
        return bool((np.abs(surveyor.probe(tuple(passed)).value - tops.value) < LEVEL / 2).all())

    members = tuple(i for i in generators.motions if not is_shared(i))
    if not 0 < len(members) < len(generators.motions):
        return surveyor, orbits
    fewer = surveyor.of_blocks(members)

    def refitted(place: Place) -> Place:
        scales = generators.split(place.scales)
        kept = fewer.generators.join({i: scales[i] for i in members})
        return fewer.fit(Place(place.top, kept, place.origin))

    return fewer, [[*map(refitted, x)] for x in orbits]
