"""Which copies of the modes get charts."""

import itertools

import numpy as np

from gmc_jax.common.anywhere import copies
from gmc_jax.common.trees import stack, take
from gmc_jax.kernels.jumps import Modes
from gmc_jax.peaks import clusters
from gmc_jax.peaks.climbs import SAME_PEAK
from gmc_jax.peaks.limits import FEW_SLOTS, MOST_SLOTS
from gmc_jax.peaks.mixture import Charted, jumps_between
from gmc_jax.peaks.search.atlas import Atlas
from gmc_jax.peaks.search.places import Place, Surveyor


def charted(atlas: Atlas, places: list[Place]) -> tuple[list[list[Place]], bool]:
    """For each mode, those of its copies that get a chart; and whether that weighs all rightly.

    Copies get charts if all fit a small mixture, or if the modes have unequal numbers of them.
    """
    surveyor, is_whole = atlas.surveyor, len(places) <= MOST_SLOTS
    orbits = [[x] for x in places[:MOST_SLOTS]]
    if atlas.group and atlas.group.families and is_whole and not surveyor.recipe.starts_choose:
        logs = np.array([atlas.copies_of(x)[1] for x in places])
        is_even = np.ptp(logs) < 1e-6
        if np.exp(logs).sum() < (FEW_SLOTS if is_even else MOST_SLOTS) + 0.5:
            orbits = [_orbit(atlas, x) for x in places]
        else:
            is_whole = bool(is_even)
    peaks = surveyor.peaks(every := list(itertools.chain(*orbits)))
    if trees := clusters.flows_by_fit(surveyor.recipe.layout, peaks, surveyor.evaluator)[0]:
        for place, peak in zip(every, peaks.found, strict=True):
            place.fit = surveyor.chart(peak, trees)
    return orbits, is_whole


def _orbit(atlas: Atlas, place: Place) -> list[Place]:
    surveyor, evaluator = atlas.surveyor, atlas.surveyor.evaluator
    found, moving = [place], atlas.copies_of(place)[0]
    for known in found:
        for images in moving.images(evaluator.positions(copies(known.top.coordinates, 1))):
            tops = surveyor.probe(evaluator.coordinates(images))
            for top in (take(tops, k) for k in range(len(tops.value))):
                is_new = all(surveyor.dips(x, copies(top, 1))[0] > SAME_PEAK for x in found)
                if is_new and len(found) < MOST_SLOTS:
                    found.append(surveyor.copy(place, top))
    return found


def modes_of(surveyor: Surveyor, orbits: list[list[Place]], climbs: int) -> Modes:
    places = list(itertools.chain(*orbits))
    slots = count = len(places)
    if count > 1 and surveyor.recipe.has_cheap_fit:
        slots = max(count, FEW_SLOTS if count <= FEW_SLOTS else MOST_SLOTS)
    owners, fits = np.arange(slots) % count, [x.fit for x in places if x.fit]
    labels = np.repeat(np.arange(len(orbits), dtype=np.int32), [len(own) for own in orbits])
    rows = [
        Charted(x.metric, x.metric.log_volume, x.log_mass, x.misfit, place.top.coordinates)
        for x, place in zip(fits, places, strict=True)
    ]
    blocks = tuple(surveyor.generators.motions)
    return jumps_between(blocks, stack([rows[k] for k in owners]), labels[owners], count, climbs)
