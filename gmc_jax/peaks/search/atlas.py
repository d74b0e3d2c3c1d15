"""All the places that climbs have led to, and which of them are one and the same."""

import numpy as np

from gmc_jax.common.anywhere import choose, copies, finite_rows
from gmc_jax.common.trees import concatenate, stack, take
from gmc_jax.fit.polish import DRAWS
from gmc_jax.kernels.target import Point
from gmc_jax.peaks.climbs import SAME_PEAK, Ends
from gmc_jax.peaks.groups import Group, Leaves
from gmc_jax.peaks.limits import CROSSED, DEPTH, LEVEL, MOST_VAIN_FITS
from gmc_jax.peaks.search.places import Place, Surveyor, latest, within
from gmc_jax.peaks.symmetries import find_group, level_test

# An end's own scales may be wrong by a factor of e to this power.
_ROUGH = 1.0
# A fit takes about so many gradients for each dimension.
_FIT_GRADIENTS = 12
_TRIED_POINTS = 8


class Atlas:
    def __init__(self, surveyor: Surveyor) -> None:
        self.surveyor, self._evaluator = surveyor, surveyor.evaluator
        self.places: list[Place] = []
        self.group: Group | None = None  # sought once two ends are level
        self._vain_fits = self.first_fit_gradients = 0

    @property
    def heavy(self) -> list[Place]:
        """The heaviest first."""
        return within(self.places, DEPTH)

    @property
    def _tops(self) -> list[Place]:
        """The highest first."""
        return sorted((x for x in self.places if x.base is None), key=lambda x: -x.top.value)

    def note(
        self, ends: Ends, starts: Point, spare: float, *, are_leads: bool
    ) -> list[Place | None]:
        """The place of each end, or None. Ends that have not converged get `spare` gradients."""
        points, size = ends.point, self.surveyor.generators.size
        found, is_left = np.full(len(points.value), None), finite_rows(points)
        limit = self._evaluator.gradients + spare - _FIT_GRADIENTS * size

        def claim(place: Place, is_asked: np.ndarray) -> None:
            rows = self._at(place, points, np.flatnonzero(is_left & is_asked))
            found[rows], is_left[rows] = place, False

        for k, place in enumerate(self._tops):
            drops = place.top.value - points.value
            is_near = (drops > -LEVEL) & (~ends.is_converged | (drops < LEVEL) | (k == 0))
            # What is no peak has no top either, and climbs go on past it.
            claim(place, is_near | (~ends.is_converged & (not place.is_peak)))
        while (is_due := is_left & (are_leads | self._may_matter(ends))).any():
            head = np.lexsort((points.value, ends.is_converged, is_due))[-1]
            end, is_left[head] = take(ends, head), False
            is_worth = self._is_worth_a_fit(end, are_leads, self._evaluator.gradients < limit)
            new = Place(end.point, end.scales, take(starts, head))
            found[head] = self._add(new, end.is_converged, is_worth)
            if found[head]:
                claim(found[head], is_left)
        places = [*map(latest, found)]
        # From a plain far below, the way to any peak may have no valley.
        levels = points.value + LEVEL + size * ~ends.is_converged
        for k, own in enumerate(places):
            if own and own.top.value < levels[k]:
                own.visits += 1
                own.ends += [take(points.coordinates, k)] * bool(ends.is_converged[k])
        return places

    def add_pedestals(self) -> None:
        """A spike may have no mass itself, so the highest peak is looked at too."""
        if self.surveyor.recipe.has_full_root:
            peaks, heavy = [x for x in self._tops if x.is_peak], self.heavy
            looked_at = [x for k, x in enumerate(peaks) if not k or x in heavy]
            self.places += filter(None, map(self.surveyor.pedestal, looked_at))

    def copies_of(self, place: Place) -> tuple[Group, float]:
        """The changes that move it, and the log of the number of its copies."""
        if not (self.group and self.group.families):
            return Group(), 0
        group, near, logdensity = self.group, self._around(place, DRAWS), self._evaluator.logdensity
        few = take(near, slice(_TRIED_POINTS))
        # It was found at one place, and the density may lack it at another.
        if not level_test(logdensity, few)(group.scrambled(few, np.random.default_rng(0))).all():
            group = find_group(self.surveyor.recipe.layout, logdensity, few)
        moving, staying = group.about([near])
        return moving, moving.log_order - staying.log_order

    def _may_matter(self, ends: Ends) -> np.ndarray:
        """By their height, or by the mass that their own rough scales give them."""
        if not (known := [x for x in self.heavy if x.is_peak]):
            return np.ones(len(ends.is_converged), bool)
        wider = np.nan_to_num(np.log(ends.scales / known[0].scales).sum(1)).clip(0)
        slack = _ROUGH * self.surveyor.generators.size + DEPTH
        return ends.point.value + wider + slack > known[0].top.value

    def _is_worth_a_fit(self, end: Ends, is_lead: bool, is_affordable: bool) -> bool:
        peaks = [x for x in self.places if x.is_mode]
        if is_lead and any(x.fit for x in peaks):
            return True  # or its chain would be moved to one of those unseen
        is_highest = all(x.top.value < end.point.value - SAME_PEAK for x in self.places)
        if not end.is_converged:
            is_due = is_affordable or (is_highest and all(x.fit and x.is_peak for x in self.places))
            # No climb converges at a wall or a kink, and an end that is this high may be a rival.
            tops = [x.top.value for x in self.places if x.fit or x.ends]
            is_due |= end.point.value > max(tops, default=np.inf) - DEPTH
            return is_due and self._vain_fits < MOST_VAIN_FITS[0]
        return is_highest or self._vain_fits < MOST_VAIN_FITS[bool(peaks)]

    def _add(self, new: Place, is_converged: bool, is_worth_a_fit: bool) -> Place | None:
        surveyor, before = self.surveyor, self._evaluator.gradients
        if not self.places:
            self.places.append(new)
            # One large peak alone needs no chart yet.
            if surveyor.recipe.searches_fully or surveyor.recipe.has_cheap_fit:
                surveyor.fit(new)
            self.first_fit_gradients = self._evaluator.gradients - before
            return new
        if (twin := self._twin(new) if is_converged else None) or not is_worth_a_fit:
            return twin
        surveyor.fit(self.places[0])
        twin = self._twin(surveyor.fit(new)) or self._slid_to(new)
        self._vain_fits += bool(twin or not new.is_peak)
        if twin:
            return twin
        valleys = surveyor.dips(new, stack([x.top for x in self._tops]))
        for other, valley in zip(self._tops, valleys, strict=True):
            min(new, other, key=lambda x: x.top.value).is_shoulder |= bool(valley < CROSSED)
            if new.is_level_ridge(other):
                new.is_ridge, new.is_peak, other.is_ridge, other.is_peak = True, False, True, False
            if valley < SAME_PEAK and other.top.value < new.top.value:
                # That was only on the way here, as a plateau or a saddle is.
                other.pass_to(new)
        self.places = [x for x in (*self.places, new) if x.successor is None]
        return new

    def _at(self, place: Place, points: Point, rows: np.ndarray) -> np.ndarray:
        """Those of the rows that are on that peak, or on a copy of it."""
        if not len(rows):
            return rows
        points, evaluator = take(points, rows), self._evaluator
        if self.group and self.group.families:
            both = (evaluator.positions(x.coordinates) for x in (points, copies(place.top, 1)))
            folded = self.surveyor.probe(evaluator.coordinates(self.group.folded(*both)))
            # Where the density lacks that symmetry, the image may lie on any peak's flank.
            points = choose(folded.value > points.value - LEVEL, folded, points)
        return rows[self.surveyor.dips(place, points) < SAME_PEAK]

    def _first_with(self, points: Point, places: list[Place]) -> Place | None:
        rows = np.flatnonzero(finite_rows(points))
        return next((x for x in places if len(self._at(x, points, rows))), None)

    def _twin(self, new: Place) -> Place | None:
        """The place of which it is the same peak, or a copy."""
        level = [x for x in self._tops if abs(x.top.value - new.top.value) < LEVEL]
        twin = self._first_with(copies(new.top, 1), level)
        if level and not twin and self.group is None:
            self.group = self._group_at(level[0])
            return self._twin(new)
        return twin

    def _group_at(self, place: Place) -> Group:
        """Walls may differ by less than any draw shows, and cut off only an image of the top."""
        surveyor, near = self.surveyor, self._around(place, _TRIED_POINTS)
        group = find_group(surveyor.recipe.layout, self._evaluator.logdensity, near)
        images = surveyor.images(group, copies(place.top, 1))
        return group if np.isfinite(images.value).all() else Group()

    def _slid_to(self, new: Place) -> Place | None:
        """From a saddle, or a ripple on a flank, a fit or a climb goes on to a known peak."""
        points = concatenate([self.surveyor.probe(self.surveyor.centre(new)), copies(new.top, 1)])
        return self._first_with(points, [x for x in self._tops if x.top.value > new.top.value])

    def _around(self, place: Place, count: int) -> Leaves:
        """Positions in its bulk, or else at its top."""
        near = self._evaluator(self.surveyor.beside(place, count, 1))
        near = take(near, finite_rows(near)) if finite_rows(near).any() else copies(place.top, 1)
        return self._evaluator.positions(near.coordinates)
