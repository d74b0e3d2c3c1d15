"""The charts between which chains jump."""

import dataclasses
import itertools

import numpy as np

from gmc_jax.common.anywhere import copies
from gmc_jax.common.trees import stack, take
from gmc_jax.fit import chart as chart_fit
from gmc_jax.kernels.jumps import Modes
from gmc_jax.peaks import clusters
from gmc_jax.peaks.climbs import SAME_PEAK
from gmc_jax.peaks.search.atlas import Atlas
from gmc_jax.peaks.search.places import Place, Surveyor

# A mixture has one of these numbers of slots, so that another number of modes compiles nothing.
# Copies get charts too if all fit the first, or if the modes have unequal numbers of them.
_FEW_SLOTS, MOST_SLOTS = 8, 32
# A chart with over this misfit gets a wider one, with this share of its weight. In d dimensions
# that is wider by e to this power over √d.
_TAILED, _TAIL_SHARE, _WIDENING = 0.03, 0.25, 1.2


def charted(atlas: Atlas, places: list[Place]) -> tuple[list[list[Place]], bool]:
    """For each mode, those of its copies that get a chart; and whether that weighs all rightly."""
    surveyor, is_whole = atlas.surveyor, len(places) <= MOST_SLOTS
    orbits = [[x] for x in places[:MOST_SLOTS]]
    if atlas.group and atlas.group.families and is_whole and not surveyor.recipe.starts_choose:
        logs = np.array([atlas.copies_of(x)[1] for x in places])
        is_even = np.ptp(logs) < 1e-6
        if np.exp(logs).sum() < (_FEW_SLOTS if is_even else MOST_SLOTS) + 0.5:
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
    """Half of a mode's weight is its mass, and half an equal share."""
    masses = np.array([np.logaddexp.reduce([x.log_mass for x in own]) for own in orbits])
    masses = np.nan_to_num(np.exp(masses - masses.max()), nan=1)
    sizes = np.array([len(own) for own in orbits])
    labels = np.repeat(np.arange(len(orbits), dtype=np.int32), sizes)
    weights = ((masses / masses.sum() + 1 / len(orbits)) / sizes)[labels]
    fits = [x.fit for x in itertools.chain(*orbits) if x.fit]
    slots = count = len(fits)
    if count > 1 and surveyor.recipe.has_cheap_fit:
        slots = max(count, _FEW_SLOTS if count <= _FEW_SLOTS else MOST_SLOTS)
    # Spare slots take wider charts of the modes, without which chains would stick in their tails.
    owners, charts = np.arange(slots) % count, [x.metric for x in fits]
    widening = np.exp(_WIDENING / surveyor.generators.size**0.5).astype(surveyor.dtype)
    charts += [
        dataclasses.replace(charts[k], scale=widening * charts[k].scale) for k in owners[count:]
    ]
    tails = (
        _TAIL_SHARE
        * weights
        * [x.misfit > _TAILED and count + k < slots for k, x in enumerate(fits)]
    )
    weights = np.r_[weights - tails, tails, np.zeros(slots)][:slots]
    mixture = chart_fit.mixture_of(tuple(surveyor.generators.motions), charts, weights)
    tops = stack([orbits[k % len(orbits)][0].top.coordinates for k in range(slots)])
    return Modes(mixture, labels[owners], tops, np.int32(climbs))
