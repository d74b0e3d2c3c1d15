"""One place that a climb has led to: its chart, its mass, and whether it is a peak."""

import dataclasses
import functools
from typing import Any

import numpy as np

from gmc_jax.common.anywhere import copies, finite_rows
from gmc_jax.common.trees import stack, take
from gmc_jax.fit import chart as chart_fit
from gmc_jax.fit.polish import Fitted, mean_square, polished
from gmc_jax.fit.root import refittable
from gmc_jax.flows.base import motions_of
from gmc_jax.flows.chart import Chart
from gmc_jax.flows.generators import Generators
from gmc_jax.kernels.target import Point
from gmc_jax.manifolds.layout import Coordinates
from gmc_jax.metrics.catalogue import simple_metric
from gmc_jax.metrics.roots import PlainRoot, diagonal_root
from gmc_jax.peaks import clusters
from gmc_jax.peaks.climbs import SAME_PEAK, climb_all, dips, forces_at
from gmc_jax.peaks.extent import extent
from gmc_jax.peaks.groups import Group
from gmc_jax.peaks.limits import CROSSED, DEPTH, IN_THE_BULK, LEVEL
from gmc_jax.peaks.newton import Peak, bolder
from gmc_jax.peaks.pedestal import HOLLOW, TRIED_DRAWS, along_rays, is_pedestal, outer_factor
from gmc_jax.peaks.pose_trees import Trees, anchors_at
from gmc_jax.recipe import Recipe

# At a peak the whitened force has a mean square under this.
_STILL = 0.1
# Climbs test a peak from so many sd beside it, and from its edge; each takes so many turns.
_BESIDE, _EDGE, _TESTING_TURNS = 0.3, 3.5, 12
# A climb along a ridge takes at most so many. Two parts of a ridge are level to within this.
_SLIDING_TURNS, _SAME_HEIGHT = 60, 0.05
# The test of a ridge turns by no more than this, or it would come round again.
_WIDEST_TURN = 1.5
TRIED_COPIES = 16


@dataclasses.dataclass(eq=False)
class Place:
    """A peak with its copies; or where a climb stopped, as in a funnel's neck or on a ridge."""

    top: Point  # with the barrier of any inequalities
    scales: np.ndarray
    origin: Point  # of the first climb to it
    peak: Peak | None = None
    fit: Fitted | None = None
    is_peak: bool = True  # as far as is known
    is_ridge: bool = False  # its top is level along some line, and it is no peak
    visits: int = 0
    ends: list[Coordinates] = dataclasses.field(default_factory=list)  # where climbs converged
    is_given: bool = False  # a start of the user's leads here
    is_shoulder: bool = False  # a chain would get here from a higher peak by itself
    base: "Place | None" = None  # of a pedestal, the peak that stands on it
    successor: "Place | None" = None  # a place of which it has turned out to be part

    @property
    def is_mode(self) -> bool:
        return self.is_peak or self.is_ridge

    @property
    def log_mass(self) -> float:
        return self.fit.log_mass if self.fit else np.nan

    @property
    def shortfall(self) -> float:
        """About how much too low that may be: draws of a chart miss what the chart does not fit."""
        return float(min(self.fit.misfit, self.fit.metric.noise_size)) if self.fit else 0

    @property
    def most_log_mass(self) -> float:
        return self.log_mass + 2 * self.shortfall

    @property
    def root(self) -> Any:
        """Of its bulk, if that has a full one."""
        if self.fit and isinstance(self.fit.metric.root, PlainRoot) and self.fit.is_fair:
            return PlainRoot(self.fit.metric.root.factor * self.fit.metric.scale)
        return diagonal_root(self.scales)

    def is_level_ridge(self, other: "Place") -> bool:
        """Whether both may be parts of one ridge that winds, or else copies of each other."""
        is_level = abs(self.top.value - other.top.value) < _SAME_HEIGHT
        return bool(is_level and (self.is_ridge or other.is_ridge))

    def pass_to(self, successor: "Place") -> None:
        successor.visits += self.visits
        successor.ends += self.ends
        successor.is_given |= self.is_given
        self.successor = successor


def latest(place: Place | None) -> Place | None:
    return latest(place.successor) if place and place.successor else place


def within(places: list[Place], depth: float) -> list[Place]:
    """Of the best log mass, the heaviest first. One that is alone may have no mass yet."""
    masses = np.array([x.log_mass for x in places])
    order = np.argsort(-masses, kind="stable")
    return [places[k] for k in order if not masses[k] < masses[order[0]] - depth]


def weighty(places: list[Place]) -> list[Place]:
    """Those that may matter among them, the heaviest first."""
    ranked = within(places, np.inf)
    return [x for x in ranked if not x.most_log_mass < ranked[0].log_mass - DEPTH]


class Surveyor:
    def __init__(self, recipe: Recipe, evaluator: Any, chains: Point, scales: Any) -> None:
        """`scales` are the metrics of those chains."""
        members = tuple(i for i, x in recipe.generators.motions.items() if x.has_chart)
        self.recipe, self.evaluator, self.dtype = recipe, evaluator, chains.value.dtype
        self.generators = Generators(recipe.layout.blocks, members)
        self.probe: Any = functools.partial(evaluator, barrier=recipe.has_walls)
        if not recipe.learns:  # a fixed metric need not have scales of this form
            blocks = recipe.layout.blocks
            scales = copies(
                [simple_metric(x, self.dtype, exact_geodesics=False) for x in blocks], 1
            )
        self._chains, self._simple = chains, scales

    def of_blocks(self, members: tuple[int, ...]) -> "Surveyor":
        other = Surveyor(self.recipe, self.evaluator, self._chains, self._simple)
        other.generators = Generators(self.recipe.layout.blocks, members)
        return other

    def with_members(self, points: Any, others: Coordinates | None = None) -> Coordinates:
        """No climb moves a block that has no chart, so by default that is the first chain's."""
        own = dict(zip(self.generators.motions, points, strict=True))
        rest = copies(others or take(self._chains.coordinates, 0), len(points[0]))
        return tuple(own.get(i, x) for i, x in enumerate(rest))

    def moved(self, points: Coordinates, moves: np.ndarray) -> Coordinates:
        generators = self.generators
        return generators.move(generators.anchors(points), points, moves.astype(self.dtype))[0]

    def beside(self, place: Place, count: int, width: float) -> Coordinates:
        noise = np.random.default_rng(0).standard_normal((count, self.generators.size))
        return self.moved(copies(place.top.coordinates, count), place.root.apply(width * noise))

    def images(self, group: Group, points: Point) -> Point:
        """Under the same random changes at every call."""
        evaluator, rows = self.evaluator, np.arange(TRIED_COPIES) % len(points.value)
        positions = evaluator.positions(take(points.coordinates, rows))
        return evaluator(
            evaluator.coordinates(group.scrambled(positions, np.random.default_rng(0)))
        )

    def dips(self, place: Place, points: Point) -> np.ndarray:
        """A ridge may bend, so points that are level with it first slide along it."""
        found = dips(self.generators, self.probe, place.top, points)
        is_level = np.abs(points.value - place.top.value) < LEVEL
        if place.is_ridge and (is_due := is_level & (found >= SAME_PEAK)).any():
            nearer = self.slid(take(points, is_due), place)
            found[is_due] = dips(self.generators, self.probe, place.top, nearer)
        return found

    def slid(self, points: Point, goal: Place) -> Point:
        """As near to the goal as each can get without coming down."""
        given, root = (self.generators, self.probe), diagonal_root(goal.scales)
        ends = climb_all(*given, points, root, _SLIDING_TURNS, goal.top)
        return climb_all(*given, self.probe(ends.point.coordinates), root, _TESTING_TURNS).point

    def peaks(self, places: list[Place], cluster: Any = None) -> clusters.Peaks:
        cluster = np.arange(len(places)) if cluster is None else cluster
        found = [x.peak for x in places if x.peak is not None]
        return clusters.Peaks(self.generators, found, cluster, cluster >= 0)

    def centre(self, place: Place) -> Coordinates:
        assert place.fit is not None
        middle = place.fit.metric.at(np.zeros((1, self.generators.size), self.dtype))
        return self.with_members(middle.chart.points, place.top.coordinates)

    def fit(self, place: Place, *, may_go_on: bool = True) -> Place:
        """By Newton's method to its top, and then to the bulk around that."""
        if place.peak is not None:
            return place
        place.peak = peak = self._ascend(self._bare_top(place), bolder(place.scales))
        # Newton's method keeps the iterate with the most mass, which may be beside the top.
        tops = self.probe(stack([place.top.coordinates, peak.point.coordinates]))
        place.top = take(tops, np.nan_to_num(tops.value, nan=-np.inf).argmax())
        place.fit = self._best_chart(place, peak)
        pull = peak.root.transpose(forces_at(self.generators, copies(place.top, 1)))
        is_still = bool((pull**2).mean() < _STILL)
        place.is_peak, has_moved_on = self._test(place, place.fit, is_still)
        is_level = is_still or place.is_peak
        place.is_ridge = is_level and self.recipe.has_full_root and self._is_ridge(place)
        place.is_peak &= not place.is_ridge
        if has_moved_on and may_go_on:
            place.peak = None
        return self.fit(place, may_go_on=False)

    def chart(self, peak: Peak, trees: Trees | None = None, hollow: float = 0) -> Fitted:
        generators, point = self.generators, peak.point
        anchors = anchors_at(generators, copies(point.coordinates, 1), trees or {})
        flow = take(motions_of(generators, anchors), 0)
        root = refittable(self.recipe, peak.root)
        first = chart_fit.turning(Chart(flow.generators, flow.anchors), root, self.dtype)
        given = (tuple(generators.motions), point, self.evaluator)
        fit = polished(first, *given, hollow=hollow)
        return polished(fit.metric, *given, 0)._replace(misfit=fit.misfit) if hollow else fit

    def pedestal(self, place: Place) -> Place | None:
        """If it stands on one, its own chart is then fitted to its own width."""
        top, root, size = self._bare_top(place), place.root, self.generators.size
        if not (nest := along_rays(self.generators, self.evaluator, top, root)).is_shown:
            return None
        factor = root.apply(np.eye(size, dtype=self.dtype)).T
        inner = Peak(top, PlainRoot(factor * nest.inner))
        outer = Peak(
            top, PlainRoot(outer_factor(self.generators, self.evaluator, top, factor, nest))
        )
        # Points on the peak would draw the pedestal's fit to it.
        narrow, wide = self.chart(inner), self.chart(outer, hollow=HOLLOW)
        if not is_pedestal(wide, narrow.metric, mean_square(wide, top, self.generators)):
            return None
        # A chart spreads a peak at the antipode all around its edge.
        if np.median(self.dips(place, take(wide.draws, slice(TRIED_DRAWS)))) >= SAME_PEAK:
            return None
        place.peak, place.fit = inner, narrow
        return dataclasses.replace(place, peak=outer, fit=wide, base=place)

    def copy(self, place: Place, top: Point) -> Place:
        """The copy of it that is at `top`, with a chart of its own."""
        if self.dips(place, copies(top, 1))[0] < SAME_PEAK:
            return place
        found = self.fit(Place(top, place.scales, place.origin))
        return (place.base and self.pedestal(found)) or found

    @functools.cached_property
    def _scales(self) -> np.ndarray:
        return self.generators.scales(self._simple)[:1]

    @functools.cached_property
    def _ascend(self) -> Any:
        given = (self.evaluator, self._chains, self._scales)
        return clusters.ascent(self.recipe, self.generators, *given)

    def _bare_top(self, place: Place) -> Point:
        return take(self.evaluator(copies(place.top.coordinates, 1)), 0)

    def _best_chart(self, place: Place, peak: Peak) -> Fitted:
        """From the curvature at the top; or from the peak's extent, where that misleads."""
        fit = self.chart(peak)
        if fit.misfit < self.generators.size / 2 or not self.recipe.has_cheap_fit:
            return fit
        middle, widths = extent(
            self.generators, self.evaluator, self._bare_top(place), self._scales[0]
        )
        if not finite_rows(middle := self.evaluator(middle)).all():
            return fit
        other = self.chart(Peak(take(middle, 0), PlainRoot(np.diag(widths))))
        return other if other.misfit < fit.misfit or other.log_mass > fit.log_mass + LEVEL else fit

    def _test(self, place: Place, fit: Fitted, is_still: bool) -> tuple[bool, bool]:
        """Whether it is a peak: its bulk has a fair fit, and climbs from around it come back.

        From a saddle or a funnel's neck they go higher, and its top moves with them. So this also
        tells whether they got to another peak.
        """
        if not self.recipe.has_full_root:
            return is_still, False
        if not fit.is_fair:
            return False, False
        if not (is_still and fit.is_normal):
            starts = self.probe(self.beside(place, 2, _BESIDE))
            ends = climb_all(self.generators, self.probe, starts, place.root, _TESTING_TURNS)
            rises = (ends.point.value - place.top.value) * (
                self.dips(place, ends.point) < SAME_PEAK
            )
            if rises[k := np.nan_to_num(rises).argmax()] > 0:
                place.top = take(ends.point, k)
            is_in_bulk = (
                np.isfinite(fit.misfit)
                and mean_square(fit, place.top, self.generators) < IN_THE_BULK
            )
            if rises[k] > CROSSED and not is_in_bulk:
                return False, bool(ends.is_converged[k])
        return True, False

    def _is_ridge(self, place: Place) -> bool:
        """Climbs from both ends of its longest axis get as high as its top, and stay out there."""
        if not isinstance(root := place.root, PlainRoot):
            return False
        generators, here = self.generators, copies(place.top.coordinates, 2)
        axes, lengths, _ = np.linalg.svd(root.factor)
        moves = _EDGE * lengths[0] * np.array([axes[:, 0], -axes[:, 0]])
        moves /= max(1, np.abs(moves * generators.is_turn).max() / _WIDEST_TURN)
        # With the peak's own shape for a guide, they would head back along the ridge.
        starts, plain = (
            self.probe(self.moved(here, moves)),
            diagonal_root(0 * lengths + lengths[-1]),
        )
        ends = climb_all(generators, self.probe, starts, plain, _TESTING_TURNS).point
        ways = generators.chart(generators.anchors(here), ends.coordinates)
        is_out = np.abs((ways * moves).sum(1) / (moves**2).sum(1) - 1) < 2 / 3
        return bool((is_out & (ends.value > place.top.value - SAME_PEAK)).all())
