"""The search for the modes that matter, and a chart for each. For the host."""

import dataclasses
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from gmc_jax.adaptation.candidates import normal_fit
from gmc_jax.adaptation.candidates.joint import refittable
from gmc_jax.adaptation.candidates.normal import polished
from gmc_jax.adaptation.peaks import clusters
from gmc_jax.adaptation.peaks.groups import Group, Leaves
from gmc_jax.adaptation.peaks.mass import Normal
from gmc_jax.adaptation.peaks.newton import Peak
from gmc_jax.adaptation.peaks.pose_trees import Trees, anchors_at
from gmc_jax.adaptation.peaks.symmetries import find_group
from gmc_jax.adaptation.recipe import AS_NEEDED, Recipe
from gmc_jax.common.anywhere import choose, copies, finite_rows
from gmc_jax.common.trees import take
from gmc_jax.flows.base import motions_of
from gmc_jax.flows.chart import Chart
from gmc_jax.flows.generators import Generators
from gmc_jax.kernels.jumps import Modes
from gmc_jax.kernels.target import Point

# A round has so many climbs. Half are from the points of a pool that lead to no known peak.
ROUND, POOL = 32, 1024
# A search takes at least and at most so many starts, and ends once each peak that matters has been
# reached so often, and the latter half of the starts has found no new one.
_FEWEST_STARTS, _MOST_STARTS, _ENOUGH_VISITS = 96, 512, 3
# Ordinary coordinates start within these multiples of their usual range, in turn.
_REACHES = (1, 2.5, 6)
# A peak matters if its log mass is less than this below the best. At most so many get a chart.
_DEPTH, _MOST_CHARTS = 10.0, 32
# Copies of the modes get charts too if all are so few, or if the modes have unequal numbers.
_FEW_COPIES = 8
# Two climbs have reached one peak if they end within this many of its sd.
_SAME = 1.5


@dataclasses.dataclass
class _Found:
    peak: Peak
    log_mass: float
    first_climb: int
    visits: int


class Outcome(NamedTuple):
    modes: Modes
    starts: Point  # one in each chart
    is_whole: bool  # every peak that matters has a chart, and copies are counted alike


class ModeSearch:
    def __init__(self, recipe: Recipe, evaluator: Any, example: Point, scales: Any) -> None:
        """`example` is a stack of points, and `scales` are their metrics."""
        layout = recipe.layout
        members = tuple(i for i, x in recipe.generators.motions.items() if x.has_chart)
        self._recipe, self._evaluator, self._spent = recipe, evaluator, -evaluator.precise_gradients
        self._generators = Generators(layout.blocks, members)
        self._scales = self._generators.scales(scales)[0]
        self._ascend = clusters.ascent(
            recipe, self._generators, evaluator, example, self._scales[None]
        )
        self._found: list[_Found] = []
        self._group, self._climbs = Group(), 0

    @property
    def gradients(self) -> float:
        return self._spent + self._evaluator.precise_gradients

    def follow(self, leads: Point, visits: int = _ENOUGH_VISITS) -> None:
        """Climb from each distinct one. A peak that a lead was given for needs no other visit."""
        if not len(leads.value):
            return
        rows = np.hstack([x.reshape(len(x), -1) for x in leads.coordinates])
        distinct = np.sort(np.unique(rows, axis=0, return_index=True)[1])
        for i in distinct[finite_rows(leads)[distinct]]:
            self._climbs += 1
            self._note(self._climbed(take(leads, i)), visits)

    def explore(self, random_points: Callable[[int], Point], has_time: Callable[[], bool]) -> None:
        """From dispersed starts, in rounds."""
        wanted, first = self._recipe.mode_starts or 0, self._climbs
        most = _MOST_STARTS if wanted == AS_NEEDED else wanted
        for number in range(-(-most // ROUND)):
            if not has_time() or (wanted == AS_NEEDED and self._is_sure(self._climbs - first)):
                return
            points, count = random_points(number), min(ROUND, most - number * ROUND)
            if self._recipe.layout.flat:
                *curved, flat = points.coordinates
                wider = self._evaluator((*curved, flat * np.resize(_REACHES, len(flat))[:, None]))
                points = choose(finite_rows(wider), wider, points)
            self.follow(take(points, slice(half := (count + 1) // 2)), 1)
            self.follow(self._unexplained(take(points, slice(half, None)), count - half), 1)
            self._spent += POOL * (1 + bool(self._recipe.layout.flat))
            self._merge_copies()

    def _unexplained(self, points: Point, count: int) -> Point:
        """Those whose force points least towards any peak that is known. A wide mode draws nearly
        all starts, and this finds the few that it does not.
        """
        generators, anchors = self._generators, self._generators.anchors(points.coordinates)
        forces, cosines = generators.force(anchors, points.coordinates, points.gradient), []
        for known in sorted(self._found, key=lambda x: -x.visits)[:_MOST_CHARTS]:
            way = generators.chart(anchors, copies(known.peak.point.coordinates, len(forces)))
            cosines.append(
                (way * forces).sum(1) / np.prod(np.linalg.norm([way, forces], axis=2), 0)
            )
        return take(points, np.argsort(np.max([-np.ones(len(forces)), *cosines], 0))[:count])

    def _is_sure(self, climbs: int) -> bool:
        heavy = self._heavy
        is_settled = all(
            x.visits >= _ENOUGH_VISITS and 2 * x.first_climb <= self._climbs for x in heavy
        )
        return climbs >= _FEWEST_STARTS and is_settled

    @property
    def _heavy(self) -> list[_Found]:
        ranked = sorted(self._found, key=lambda x: -x.log_mass)
        return [x for x in ranked if x.log_mass > ranked[0].log_mass - _DEPTH]

    def _climbed(self, start: Point) -> Peak:
        peak = self._ascend(start, self._scales)
        self._spent += peak.gradients
        return peak

    def _is_at(self, peak: Peak, coordinates: Any) -> np.ndarray:
        """For a stack of points. An offset does not tell x from −x, so the chart is asked too."""
        normal, generators = Normal.of(self._generators, peak), self._generators
        anchors = generators.pick(normal.anchors)
        w = Chart(motions_of(generators, normal.anchors).generators, anchors).coordinates(
            generators.pick(coordinates)
        )
        return (normal.whiten(w) ** 2).sum(1) < _SAME**2

    def _note(self, peak: Peak, visits: int) -> None:
        top, generators = copies(peak.point, 1), self._generators
        force = generators.force(generators.anchors(top.coordinates), top.coordinates, top.gradient)
        # Beside a wall the force need not vanish.
        if not (
            self._recipe.has_walls or (peak.root.transpose(force) ** 2).sum() < generators.size
        ):
            return
        for known in self._found:
            is_level = abs(known.peak.point.value - peak.point.value) < _SAME**2 + 1
            if is_level and self._is_at(known.peak, top.coordinates)[0]:
                known.visits += visits
                return
        # Laplace's formula would give a flat saddle any mass at all.
        log_mass = Normal.of(generators, peak).lower_bound(self._evaluator)
        if np.isfinite(log_mass):
            self._found.append(_Found(peak, log_mass, self._climbs, visits))

    def _positions(self, found: list[_Found]) -> Leaves:
        return self._evaluator.positions(
            jax.tree.map(lambda *x: np.stack(x), *(x.peak.point.coordinates for x in found))
        )

    def _merge_copies(self) -> None:
        if len(heavy := self._heavy) < 2:
            return
        evaluator, positions = self._evaluator, self._positions(heavy)
        peaks = clusters.Peaks(
            self._generators,
            [x.peak for x in heavy],
            np.arange(len(heavy)),
            np.ones(len(heavy), bool),
            0,
        )
        near = clusters.normal_points(peaks, np.resize(peaks.cluster, 16), {}, evaluator, 0.5)
        near = take(near, finite_rows(near))
        if len(near.value):
            self._group = find_group(
                self._recipe.layout, evaluator.logdensity, evaluator.positions(near.coordinates)
            )
        is_left = np.ones(len(heavy), bool)
        for k, mode in enumerate(heavy if self._group.families else ()):
            if is_left[k]:
                folded = self._group.folded(positions, [x[k : k + 1] for x in positions])
                is_copy = is_left & self._is_at(mode.peak, evaluator.coordinates(folded))
                for copy in (heavy[j] for j in np.flatnonzero(is_copy) if j != k):
                    mode.visits += copy.visits
                    mode.first_climb = min(mode.first_climb, copy.first_climb)
                    self._found = [x for x in self._found if x is not copy]
                is_left &= ~is_copy

    def _orbit(self, mode: _Found) -> tuple[list[Peak], bool]:
        """Its copies, as far as they could get charts; and whether some change keeps it."""
        peaks, is_fixed = [mode.peak], False
        for peak in peaks:
            position = self._evaluator.positions(copies(peak.point.coordinates, 1))
            for _, images in self._group.images(position):
                points = self._evaluator(self._evaluator.coordinates(images))
                is_fixed |= bool(self._is_at(peak, points.coordinates).any())
                for image in (take(points, slice(i, i + 1)) for i in range(len(points.value))):
                    if len(peaks) > _MOST_CHARTS:
                        return peaks, is_fixed
                    if not any(self._is_at(x, image.coordinates)[0] for x in peaks):
                        peaks.append(self._climbed(take(image, 0)))
        return peaks, is_fixed

    def outcome(self) -> Outcome:
        self._merge_copies()
        if not (heavy := self._heavy):
            raise ValueError(
                "modes: no climb reached a peak. The density may have none, as in a funnel or "
                "where it is flat. Leave modes out, or use tempering=True."
            )
        orbits, is_whole = [[x.peak] for x in heavy], len(heavy) <= _MOST_CHARTS
        if len(heavy) > 1 and self._group.families and is_whole:
            listed, are_fixed = zip(*map(self._orbit, heavy), strict=True)
            sizes = [len(x) for x in listed]
            is_even = not any(are_fixed) or (len(set(sizes)) == 1 and sizes[0] <= _MOST_CHARTS)
            if sum(sizes) <= (_FEW_COPIES if is_even else _MOST_CHARTS):
                orbits = list(listed)
            else:
                is_whole = is_even
        heavy, orbits = heavy[:_MOST_CHARTS], orbits[:_MOST_CHARTS]
        labels = np.repeat(np.arange(len(orbits), dtype=np.int32), [len(x) for x in orbits])
        peaks = list(itertools.chain(*orbits))
        found = clusters.Peaks(self._generators, peaks, np.arange(len(peaks)), labels >= 0, 0)
        trees = clusters.flows_by_fit(self._recipe.layout, found, self._evaluator)[0]
        charts = [self._chart(found, peak, trees) for peak in peaks]
        masses = np.exp([heavy[k].log_mass - heavy[0].log_mass for k in labels])
        mixture = normal_fit.mixture_of(
            tuple(self._generators.motions), charts, masses / masses.sum() + 1 / len(masses)
        )
        tops = jax.tree.map(lambda *x: np.stack(x), *(x.peak.point.coordinates for x in heavy))
        lone = sum(x.visits == 1 for x in heavy) if self._recipe.mode_starts else 0
        modes = Modes(mixture, labels, tops, np.int32(self._climbs), np.int32(lone))
        return Outcome(
            modes, clusters.fresh_starts(found, found.cluster, trees, self._evaluator), is_whole
        )

    def _chart(self, peaks: clusters.Peaks, peak: Peak, trees: Trees) -> Any:
        generators, point = self._generators, peak.point
        flow = take(
            motions_of(generators, anchors_at(generators, copies(point.coordinates, 1), trees)), 0
        )
        root = refittable(self._recipe, peak.root, peaks)
        first = normal_fit.turning(Chart(flow.generators, flow.anchors), root, point.value.dtype)
        fit, spent = polished(first, tuple(generators.motions), point, self._evaluator)
        self._spent += spent
        return fit.metric
