"""A whitened chart about each peak, for a target that is nearly normal there."""

from typing import Any, NamedTuple

import jax
import numpy as np

from gmc_jax.adaptation.candidates import normal_fit
from gmc_jax.adaptation.candidates.base import Candidate
from gmc_jax.adaptation.candidates.hubs import anchor_among, widened
from gmc_jax.adaptation.candidates.joint import is_worth_a_climb, joint_table
from gmc_jax.adaptation.peaks.clusters import Peaks, find_peaks, flows_by_fit
from gmc_jax.adaptation.peaks.newton import Peak, Probe
from gmc_jax.adaptation.peaks.rescue import is_near
from gmc_jax.adaptation.state import Tuner
from gmc_jax.adaptation.windows import Measured
from gmc_jax.common.anywhere import copies
from gmc_jax.common.trees import take
from gmc_jax.flows.chart import Chart
from gmc_jax.flows.generators import Generators
from gmc_jax.flows.motions import spread_per_column
from gmc_jax.kernels.target import Point
from gmc_jax.manifolds.base import Compact
from gmc_jax.metrics.roots import FullRoot, diagonal_root
from gmc_jax.metrics.tables import Table
from gmc_jax.metrics.turning import TurningMetric

# The misfit is how far the gradients in a chart are from those of N(0, I).
# A chart is tried if its misfit is under the first, plus the second for each dimension.
_MISFIT, _MISFIT_PER_DIMENSION = 0.5, 0.05
# It is fitted to so many rounds of so many draws of its own normal law; more for a full root.
_ROUNDS, _DRAWS, _MOST_DRAWS = 3, 48, 800
# A fit is given up past these multiples of the greatest misfit: at first, and after a round.
_HOPELESS = (40, 3)
# One gradient is enough for a draw up to this misfit. More are needed as its sixth root.
_ONE_GRADIENT, _FINE_STEP = 0.3, 0.6
# Past this variance of a column, the chart's tails are too heavy.
_WIDE = 0.3
# A chart covers a chain whose own misfit is under this multiple of the mean, plus 1.
# One that has not converged yet is allowed this share of its squared distance too.
_COVERED, _TRANSIENT = 30, 0.3
# Peaks whose log masses differ by more than this are weighed after scouting.
_EQUAL_MASS = 3.0


class Fitted(NamedTuple):
    metric: TurningMetric
    misfit: float
    draws: Point


class NormalChart(Candidate):
    kind = "normal"
    _is_fitted = False
    _waiting: tuple[Table, np.ndarray] | None = None  # until it covers all chains
    _misfit = 0.0

    @property
    def is_asked_for(self) -> bool:
        return self.recipe.metric == "joint"

    @property
    def first_step(self) -> float:
        """The fit has seen only the peak. It takes fine steps to find a shoulder beside it."""
        return min(_FINE_STEP, 2 * (_ONE_GRADIENT / max(self._misfit, _ONE_GRADIENT)) ** (1 / 6))

    def climb_first(self, tuner: Tuner) -> Tuner | None:
        """From the starts, with no window: each chain goes to its own peak, and gets its chart."""
        recipe, evaluator, starts = self.recipe, self.windows.driver.evaluator, tuner.point
        generators = Generators(recipe.layout.blocks, recipe.chart_members)
        scales = generators.scales(tuner.tuning.scales)
        known: list[Peak] = []
        fits: dict[int, Fitted] = {}
        # The first chain shows cheaply whether the others need climb.
        for chains in (slice(1), slice(None)):
            own = take(starts, chains)
            peaks = find_peaks(
                recipe, generators, evaluator, own, own, scales[chains], known, in_chart=True
            )
            self.windows.spend(peaks.gradients)
            known, masses = (
                peaks.found,
                [x.point.value + x.root.log_determinant for x in peaks.found],
            )
            is_even = peaks.is_sure.all() and np.ptp(masses) < _EQUAL_MASS
            if not is_even or not (fitted := self._about(peaks, {}, fits)):
                return None
            rows, slots = fitted
        table, picks = self._table(peaks.generators, rows, slots)[0], np.arange(len(slots)) % _DRAWS
        draws = jax.tree.map(lambda *x: np.stack(x), *(take(x.draws, slice(_DRAWS)) for x in rows))
        self.climber.peaks, self._is_fitted = peaks, True
        return tuner._replace(point=take(draws, (slots, picks))).with_table(table, slots)

    def propose(self, best: Measured) -> tuple[Measured, Tuner | None]:
        recipe, windows = self.recipe, self.windows
        members = tuple(i for i in recipe.chart_members if i in windows.joinable)
        is_partial = self.is_asked_for and members != recipe.joint_members
        if not (recipe.may_have_normal_chart and members and self.has_time) or is_partial:
            return best, None
        if best.tuner.table("chart"):
            return best, None
        if not self._is_fitted:
            self._is_fitted, fitted = True, None
            if not recipe.has_full_root or is_worth_a_climb(self, best, members):
                best = self.climber.climb(best, members)
                peaks = self.climber.peaks
                assert peaks is not None
                trees = flows_by_fit(recipe.layout, peaks, windows.driver.evaluator)[0]
                fitted = self._about(peaks, trees, {})
                if (
                    fitted
                    and recipe.has_full_root
                    and _has_mirrored_chains(peaks, best.tuner.point)
                ):
                    point, scales = (
                        best.tuner.point,
                        peaks.generators.scales(best.tuner.tuning.scales),
                    )
                    peaks = find_peaks(
                        recipe,
                        peaks.generators,
                        windows.driver.evaluator,
                        point,
                        point,
                        scales,
                        in_chart=True,
                    )
                    windows.spend(peaks.gradients)
                    fitted = self._about(peaks, {}, {})
            elif len(members) == len(recipe.layout.blocks):
                fitted = self._among(best)
            generators = Generators(recipe.layout.blocks, members)
            self._waiting = fitted and self._table(generators, *fitted)
        if self._waiting is None:
            return best, None
        z, forces, _ = normal_fit.places(*self._waiting, best.tuner.point)
        allowed = _COVERED * (self._misfit + 1) + _TRANSIENT * (z**2).sum(1)
        if not (normal_fit.misfits(z, forces) < allowed).all():
            return best, None
        proposed, self._waiting = best.tuner.with_table(*self._waiting), None
        return best, proposed

    def refit(self, tuner: Tuner, seen: Measured) -> Tuner:
        return normal_fit.refit_chart(tuner, seen.draws)

    def _table(self, generators: Generators, rows: list[Fitted], slots: Any) -> tuple[Table, Any]:
        self._misfit = max(x.misfit for x in rows)
        return Table(
            self.kind, tuple(generators.motions), normal_fit.stacked(x.metric for x in rows)
        ), slots

    def _about(
        self, peaks: Peaks, trees: Any, fits: dict[int, Fitted]
    ) -> tuple[list[Fitted], np.ndarray] | None:
        """A chart for each row, and the chains' slots. `fits` gains those of new peaks."""
        table, slots, order = joint_table(self.recipe, peaks, trees)
        for row, k in enumerate(order):
            if k not in fits:
                plain, peak = take(table.metrics, row), peaks.found[k]
                chart = Chart(plain.flow.generators, plain.flow.anchors)
                root, widening = plain.root, None
                if peak.funnel is not None and self.recipe.reparameterize:
                    root, widening = peak.funnel
                    self.windows.large_funnels = widened(
                        self.recipe.layout, table.blocks, chart.generators, widening
                    )
                first = normal_fit.turning(chart, root, peak.point.value.dtype, widening)
                if not (fit := self._polished(first, table.blocks, peak.point)):
                    return None
                fits[k] = fit
        return [fits[k] for k in order], slots

    def _among(self, best: Measured) -> tuple[list[Fitted], np.ndarray] | None:
        """With no climb: about the midst of the draws, and with the first chain's scales."""
        generators, point = self.recipe.generators, take(best.tuner.point, 0)
        draws = (x.reshape(-1, *x.shape[2:]) for x in best.draws.pooled.coordinates)
        anchors = tuple(map(anchor_among, generators.motions.values(), draws))
        if any(x is None for x in anchors):
            return None
        root = diagonal_root(generators.scales(take(best.tuner.tuning.scales, slice(1)))[0])
        first = normal_fit.turning(Chart(generators, anchors), root, point.value.dtype)
        fit = self._polished(first, tuple(generators.motions), point)
        return fit and ([fit], np.zeros(len(best.log_step), np.int32))

    def _polished(
        self, metric: TurningMetric, blocks: tuple[int, ...], point: Point
    ) -> Fitted | None:
        fit, spent = polished(metric, blocks, point, self.windows.driver.evaluator)
        self.windows.spend(spent)
        is_normal = fit.misfit < _greatest_misfit(metric.noise_size) and _is_narrow(fit, blocks)
        return fit if is_normal else None


def _greatest_misfit(size: int) -> float:
    return _MISFIT + _MISFIT_PER_DIMENSION * size


def _has_mirrored_chains(peaks: Peaks, points: Point) -> bool:
    """Some are at a peak only up to the signs of their columns."""
    for k in np.unique(peaks.cluster):
        normal, own = peaks.normal(k), take(points.coordinates, peaks.cluster == k)
        plain, signed = (
            is_near(normal.squared_distances(own, in_chart=x), peaks.generators.size)
            for x in (False, True)
        )
        if (plain & ~signed).any():
            return True
    return False


def polished(
    metric: TurningMetric, blocks: tuple[int, ...], point: Point, probe: Probe
) -> tuple[Fitted, int]:
    """With the gradients spent. Other blocks stay at `point`."""
    size, rng, dtype = metric.noise_size, np.random.default_rng(0), point.value.dtype
    count, most = _DRAWS, _greatest_misfit(size)
    if isinstance(metric.root, FullRoot) and normal_fit.POINTS_PER_DIMENSION * size <= _MOST_DRAWS:
        count += normal_fit.POINTS_PER_DIMENSION * size
    best, spent = Fitted(metric, np.inf, point), 0
    for number in range(_ROUNDS + 1):
        place = metric.at(rng.standard_normal((count, size), dtype))
        moved = dict(zip(blocks, place.chart.points, strict=True))
        draws = probe(
            tuple(moved.get(i, x) for i, x in enumerate(copies(point.coordinates, count)))
        )
        forces = metric.prepared(place, [draws.gradient[i] for i in blocks]).force
        misfit, spent = float(normal_fit.misfits(place.z, forces).mean()), spent + count
        if not (np.isfinite(draws.value).all() and misfit < most * _HOPELESS[min(number, 1)]):
            break
        gains = misfit < 0.7 * best.misfit
        best = Fitted(metric, misfit, draws) if misfit < best.misfit else best
        if misfit < _ONE_GRADIENT / 10 or not gains:
            break
        metric = normal_fit.refitted(metric, place.z, forces)
    return best, spent


def _is_narrow(fit: Fitted, blocks: tuple[int, ...]) -> bool:
    chart = fit.metric.flow
    points = [fit.draws.coordinates[i] for i in blocks]
    spreads = [
        spread_per_column(motion.manifold, x).mean()
        for motion, x in zip(chart.generators.motions.values(), points, strict=True)
        if isinstance(motion.manifold, Compact)
    ]
    return bool(max(spreads, default=0) < _WIDE)
