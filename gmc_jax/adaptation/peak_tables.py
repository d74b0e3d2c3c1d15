"""The tables that the host makes from the peaks of a climb: joint motions, and charts."""

from typing import NamedTuple

import numpy as np

from gmc_jax.adaptation.watch import Measured, Watch
from gmc_jax.common.trees import stack, take
from gmc_jax.fit import chart as chart_fit
from gmc_jax.fit.hubs import anchor_among, widened
from gmc_jax.fit.polish import Fitted, polished
from gmc_jax.fit.root import refittable
from gmc_jax.flows.base import motions_of
from gmc_jax.flows.chart import Chart
from gmc_jax.kernels.target import Point
from gmc_jax.metrics.flat import FlatMetric
from gmc_jax.metrics.roots import diagonal_root
from gmc_jax.metrics.sparse_root import SparseRoot
from gmc_jax.metrics.tables import Table
from gmc_jax.peaks.clusters import Peaks
from gmc_jax.peaks.pose_trees import Trees, anchors_at
from gmc_jax.peaks.rescue import is_near
from gmc_jax.recipe import Recipe

# A chart covers a chain whose own misfit is under this multiple of the mean, plus 1.
# One that has not converged yet is allowed this share of its squared distance too.
_COVERED, _TRANSIENT = 30, 0.3


class NormalCharts(NamedTuple):
    table: Table
    slots: np.ndarray
    misfit: float

    @staticmethod
    def of(blocks: tuple[int, ...], rows: list[Fitted], slots: np.ndarray) -> "NormalCharts":
        table = Table("normal", blocks, stack([x.metric for x in rows]))
        return NormalCharts(table, slots.astype(np.int32), float(max(x.misfit for x in rows)))

    def cover(self, chains: Point) -> bool:
        z, forces, _ = chart_fit.places(self.table, self.slots, chains)
        allowed = _COVERED * (self.misfit + 1) + _TRANSIENT * (z**2).sum(1)
        return bool((chart_fit.misfits(z, forces) < allowed).all())


def joint_table(recipe: Recipe, peaks: Peaks, trees: Trees) -> tuple[Table, np.ndarray, np.ndarray]:
    """With each chain's slot, and each row's peak.

    The peaks with the most chains get a row of their own, and the others use the first.
    """
    generators, counts = peaks.generators, np.bincount(peaks.cluster)
    order = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]
    roots = {k: refittable(recipe, peaks.found[k].root) for k in order}
    first = roots[order[0]]
    # Picking one of several sparse roots would copy it at every step.
    rows = 1 if isinstance(first, SparseRoot) else recipe.num_slots(len(peaks.cluster))
    order = np.array([k for k in order[:rows] if type(roots[k]) is type(first)])
    slots = (peaks.cluster[:, None] == order).argmax(1).astype(np.int32)
    # Tables come in two sizes, so that another key seldom compiles another program.
    order = np.resize(order, rows if len(order) > 1 else 1)
    anchors = anchors_at(generators, take(peaks.points.coordinates, order), trees)
    root = stack([roots[k] for k in order])
    metrics = FlatMetric(motions_of(generators, anchors), root)
    return Table("joint", tuple(generators.motions), metrics), slots, order


def charts_about(watch: Watch, peaks: Peaks, trees: Trees) -> NormalCharts | None:
    """None unless the target is near normal about every one."""
    recipe, fits = watch.recipe, dict[int, Fitted]()
    table, slots, order = joint_table(recipe, peaks, trees)
    for row, k in enumerate(order):
        if k in fits:
            continue
        plain, peak = take(table.metrics, row), peaks.found[k]
        chart, root, widening = Chart(plain.flow.generators, plain.flow.anchors), plain.root, None
        if peak.funnel is not None and recipe.reparameterize:
            root, widening = peak.funnel
            watch.large_funnels = widened(recipe.layout, table.blocks, chart.generators, widening)
        first = chart_fit.turning(chart, root, peak.point.value.dtype, widening)
        fits[k] = polished(first, table.blocks, peak.point, watch.evaluator)
        if not (fits[k].is_normal and fits[k].is_narrow(table.blocks)):
            return None
    return NormalCharts.of(table.blocks, [fits[k] for k in order], slots)


def chart_among(watch: Watch, seen: Measured) -> NormalCharts | None:
    """With no climb: about the midst of the draws, and with the first chain's scales."""
    generators, point = watch.recipe.generators, take(seen.tuner.point, 0)
    draws = (x.reshape(-1, *x.shape[2:]) for x in seen.draws.pooled.coordinates)
    anchors = tuple(map(anchor_among, generators.motions.values(), draws))
    if any(x is None for x in anchors):
        return None
    root = diagonal_root(generators.scales(take(seen.tuner.tuning.scales, slice(1)))[0])
    first = chart_fit.turning(Chart(generators, anchors), root, point.value.dtype)
    fit = polished(first, blocks := tuple(generators.motions), point, watch.evaluator)
    is_fit = fit.is_normal and fit.is_narrow(blocks)
    return NormalCharts.of(blocks, [fit], np.zeros(len(seen.log_step))) if is_fit else None


def has_mirrored_chains(peaks: Peaks, points: Point) -> bool:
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
