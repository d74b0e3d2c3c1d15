"""Fitting a whitened chart to points z and their forces g, each (point, entry).

Where the target is normal, g is linear in z. So the points need not be draws, and the noise of a
fit is only that of the misfit, the mean of |z + g|².
"""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np

from gmc_jax.common.anywhere import Numbers, choose, finite_rows, like, namespace
from gmc_jax.common.linalg import invert, matmul
from gmc_jax.common.trees import take
from gmc_jax.fit.root import refit_root
from gmc_jax.flows.chart import Chart
from gmc_jax.kernels.jumps import Mixture
from gmc_jax.kernels.target import Point
from gmc_jax.metrics.base import Memory
from gmc_jax.metrics.roots import FullRoot, PlainRoot
from gmc_jax.metrics.tables import Table
from gmc_jax.metrics.turning import TurningMetric

# With fewer points than this for each dimension, only the centre and the scales are fitted.
POINTS_PER_DIMENSION = 2
_LEAST_CHANGE = 0.4


def turning(chart: Chart, root: Any, dtype: Any, widening: Any = None) -> TurningMetric:
    """About the chart's origin."""
    ones = namespace(chart, root).ones(chart.generators.size, dtype)
    root = FullRoot(root.factor, invert(root.factor)) if isinstance(root, PlainRoot) else root
    return TurningMetric(chart, root, 0 * ones, ones, widening)


def by_slot(
    table: Table, slots: Numbers, points: Point, read: Callable[..., Any], axis: int = 0
) -> Any:
    """`read(metric, coordinates, gradients)` of each chain along `axis`, under its own row."""
    own = (table.own(points.coordinates), table.own(points.gradient))
    if table.rows == 1:
        return read(take(table.metrics, 0), *own)
    if namespace(table, slots, points) is not np:
        each = jax.vmap(lambda slot, own: read(table.pick(slot), *own), (0, axis), axis)
        return each(slots, own)
    groups = {k: np.flatnonzero(slots == k) for k in np.unique(slots)}
    parts = [
        read(take(table.metrics, k), *take(own, (slice(None),) * axis + (chains,)))
        for k, chains in groups.items()
    ]
    order = np.argsort(np.concatenate(list(groups.values())))
    return jax.tree.map(lambda *x: np.concatenate(x, axis).take(order, axis), *parts)


def _place(metric: TurningMetric, coordinates: Any, gradients: Any) -> Memory:
    return metric.memory(metric.begin(coordinates, gradients, None))


def places(table: Table, slots: Numbers, points: Point, axis: int = 0) -> Memory:
    found = by_slot(table, slots, points, _place, axis)
    return jax.tree.map(lambda x: x.astype(points.value.dtype), found)


def misfits(z: Numbers, forces: Numbers) -> Numbers:
    return ((z + forces) ** 2).sum(-1)


def refitted(
    metric: TurningMetric, z: Numbers, forces: Numbers, *, is_rough: bool = False
) -> TurningMetric:
    """With S for which S Cov(g) S = Cov(z): the centre mean(z) + S mean(g), and the root of S.

    A full S changes warily, so a metric that `is_rough` first has its scales mended.
    """
    xp, (count, size) = namespace(metric, z), z.shape
    middle, pull = z.mean(0), forces.mean(0)
    z, forces = z - middle, forces - pull
    is_full = isinstance(metric.root, FullRoot) and metric.widening is None and not is_rough
    if is_full and count >= POINTS_PER_DIMENSION * size:
        identity, weights = xp.eye(size, dtype=z.dtype), xp.ones(count, z.dtype)
        change = refit_root(PlainRoot(identity), z, forces, weights, 0 * pull).factor
        centre = metric.shift / metric.scale + middle + matmul(change, matmul(pull, change))
        back = invert(change)
        root = FullRoot(
            matmul(metric.root.factor * metric.scale, change),
            matmul(back / metric.scale, metric.root.inverse),
        )
        fitted = TurningMetric(metric.flow, root, matmul(back, centre), 1 + 0 * pull)
    else:
        variances = z.std(0) / forces.std(0)
        # Steep sides would shrink it far too much, and the next round would undo that.
        change = (variances**0.5).clip(_LEAST_CHANGE) if is_rough else variances**0.5
        shift, scale = metric.scale * (middle + variances * pull), metric.scale * change
        fitted = dataclasses.replace(metric, shift=metric.shift + shift, scale=scale)
    checks = (fitted.shift[None], xp.log(fitted.scale)[None])
    return choose(finite_rows(checks)[0], like(fitted, metric), metric)


def stacked(metrics: Iterable[TurningMetric]) -> TurningMetric:
    return jax.tree.map(lambda *x: namespace(x).stack(x), *metrics)


def mixture_of(blocks: tuple[int, ...], charts: list[TurningMetric], weights: Any) -> Mixture:
    numbers = np.array([np.log(weights / np.sum(weights)), [x.log_volume for x in charts]])
    return Mixture(Table("normal", blocks, stacked(charts)), *numbers.astype(charts[0].scale.dtype))
