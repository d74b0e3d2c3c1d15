"""A whitened chart about each peak, for a target that is nearly normal there."""

from typing import Any

import numpy as np

from gmc_jax.adaptation.candidates.base import Candidate
from gmc_jax.adaptation.candidates.joint import is_worth_a_climb, joint_table
from gmc_jax.adaptation.refit import refit_chart
from gmc_jax.adaptation.state import Tuner
from gmc_jax.adaptation.windows import Measured
from gmc_jax.common.trees import stack, take
from gmc_jax.fit import chart as chart_fit
from gmc_jax.fit.hubs import anchor_among, widened
from gmc_jax.fit.polish import DRAWS, Fitted, first_step, polished
from gmc_jax.flows.chart import Chart
from gmc_jax.flows.generators import Generators
from gmc_jax.kernels.target import Point
from gmc_jax.metrics.roots import diagonal_root
from gmc_jax.metrics.tables import Table
from gmc_jax.metrics.turning import TurningMetric
from gmc_jax.peaks.clusters import Peaks, flows_by_fit
from gmc_jax.peaks.rescue import is_near

# A chart covers a chain whose own misfit is under this multiple of the mean, plus 1.
# One that has not converged yet is allowed this share of its squared distance too.
_COVERED, _TRANSIENT = 30, 0.3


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
        return first_step(self._misfit)

    def adopt(self, tuner: Tuner, rows: list[Fitted], peaks: Peaks) -> Tuner:
        """The charts that a search has fitted, with each chain at a draw of its own one."""
        slots = peaks.cluster.astype(np.int32)
        draws = stack([take(x.draws, slice(DRAWS)) for x in rows])
        self.climber.peaks, self._is_fitted = peaks, True
        # Tables come in two sizes, so that another key seldom compiles another program.
        count = self.recipe.num_slots(len(slots)) if rows[1:] else 1
        table = self._table(peaks.generators, (rows * count)[:count], slots)
        point = take(draws, (slots, np.arange(len(slots)) % DRAWS))
        return tuner._replace(point=point).with_table(*table)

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
                fitted = self._about(peaks, trees)
                if (
                    fitted
                    and recipe.has_full_root
                    and _has_mirrored_chains(peaks, best.tuner.point)
                ):
                    fitted = self._about(self.climber.apart_by_sign(best.tuner), {})
            elif len(members) == len(recipe.layout.blocks):
                fitted = self._among(best)
            generators = Generators(recipe.layout.blocks, members)
            self._waiting = fitted and self._table(generators, *fitted)
        if self._waiting is None:
            return best, None
        z, forces, _ = chart_fit.places(*self._waiting, best.tuner.point)
        allowed = _COVERED * (self._misfit + 1) + _TRANSIENT * (z**2).sum(1)
        if not (chart_fit.misfits(z, forces) < allowed).all():
            return best, None
        proposed, self._waiting = best.tuner.with_table(*self._waiting), None
        return best, proposed

    def refit(self, tuner: Tuner, seen: Measured) -> Tuner:
        return refit_chart(tuner, seen.draws)

    def _table(self, generators: Generators, rows: list[Fitted], slots: Any) -> tuple[Table, Any]:
        self._misfit = float(max(x.misfit for x in rows))
        return Table(
            self.kind, tuple(generators.motions), chart_fit.stacked(x.metric for x in rows)
        ), slots

    def _about(self, peaks: Peaks, trees: Any) -> tuple[list[Fitted], np.ndarray] | None:
        """A chart for each row, and the chains' slots."""
        (table, slots, order), fits = joint_table(self.recipe, peaks, trees), dict[int, Fitted]()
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
                first = chart_fit.turning(chart, root, peak.point.value.dtype, widening)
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
        first = chart_fit.turning(Chart(generators, anchors), root, point.value.dtype)
        fit = self._polished(first, tuple(generators.motions), point)
        return fit and ([fit], np.zeros(len(best.log_step), np.int32))

    def _polished(
        self, metric: TurningMetric, blocks: tuple[int, ...], point: Point
    ) -> Fitted | None:
        with self.windows.counting() as evaluator:
            fit = polished(metric, blocks, point, evaluator)
        return fit if fit.is_normal and fit.is_narrow(blocks) else None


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
