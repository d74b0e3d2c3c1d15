"""Fitting a whitened chart to points z and their forces g, each (point, entry).

Where the target is normal, g is linear in z. So the points need not be draws, and the noise of a
fit is only that of the misfit, the mean of |z + g|².
"""

import dataclasses
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from gmc_jax.common.anywhere import Numbers, choose, each, finite_rows, like, namespace, when
from gmc_jax.common.linalg import invert, matmul
from gmc_jax.common.trees import take
from gmc_jax.fit.draws import POOLED_CHAINS, Draws
from gmc_jax.fit.pooling import SCALE_NOISE, towards
from gmc_jax.fit.root import whitening
from gmc_jax.flows.chart import Chart
from gmc_jax.kernels.jumps import Mixture
from gmc_jax.kernels.target import Point
from gmc_jax.metrics.base import Memory
from gmc_jax.metrics.blend import at_anchors, only
from gmc_jax.metrics.roots import FullRoot, PlainRoot
from gmc_jax.metrics.tables import Table
from gmc_jax.metrics.turning import SwitchingMetric, TurningMetric

# With fewer points than this for each dimension, only the centre and the scales are fitted.
POINTS_PER_DIMENSION = 2
_LEAST_CHANGE = 0.4
# A chart is near normal if its misfit is under the first, plus the second for each dimension.
_MISFIT, _MISFIT_PER_DIMENSION = 0.5, 0.05


def turning(chart: Chart, root: Any, dtype: Any, widening: Any = None) -> TurningMetric:
    """About the chart's origin."""
    rows = root.factor.shape[:-2] if isinstance(root, PlainRoot) else ()
    ones = namespace(chart, root).ones((*rows, chart.generators.size), dtype)
    root = FullRoot(root.factor, invert(root.factor)) if isinstance(root, PlainRoot) else root
    return TurningMetric(chart, root, 0 * ones, ones, widening)


def places(table: Table, slots: Numbers, points: Point, axis: int = 0) -> Memory:
    """Of each chain along `axis`, under its own row. Motions have their offsets for z."""

    def read(metric: TurningMetric, coordinates: Any, gradients: Any) -> Memory:
        if table.members is not None:
            coordinates = at_anchors(metric, table.members, coordinates)
            gradients = only(table.members, gradients)
        found = metric.memory(metric.begin(coordinates, gradients, None))
        if isinstance(metric, SwitchingMetric):
            found = found._replace(z=choose(metric.turns, found.z, metric.offsets(coordinates)))
        return jax.tree.map(lambda x: x.astype(points.value.dtype), found)

    own = (table.own(points.coordinates), table.own(points.gradient))
    if table.rows == 1:
        return read(take(table.metrics, 0), *own)
    if namespace(table, slots, points) is not np:
        return jax.vmap(lambda k, x: read(table.pick(k), *x), (0, axis), axis)(slots, own)
    groups = {k: np.flatnonzero(slots == k) for k in np.unique(slots)}
    parts = [
        read(take(table.metrics, k), *take(own, (slice(None),) * axis + (chains,)))
        for k, chains in groups.items()
    ]
    order = np.argsort(np.concatenate(list(groups.values())))
    return jax.tree.map(lambda *x: np.concatenate(x, axis).take(order, axis), *parts)


def places_of(table: Table, slots: Numbers, draws: Draws) -> Memory:
    return draws.places or places(table, slots[:POOLED_CHAINS], draws.pooled, 1)


def is_normal(misfit: Numbers, size: int) -> Numbers:
    return misfit < _MISFIT + _MISFIT_PER_DIMENSION * size


def misfits(z: Numbers, forces: Numbers) -> Numbers:
    return ((z + forces) ** 2).sum(-1)


def refitted(
    metric: TurningMetric,
    z: Numbers,
    forces: Numbers,
    weights: Numbers = None,
    flat: Numbers = 0,
    jumps: Numbers = None,
    *,
    is_rough: bool = False,
) -> TurningMetric:
    """With S for which S Cov(g) S = Cov(z): the centre mean(z) + S mean(g), and the root of S.

    A full S changes warily, so a metric that `is_rough` first has its scales mended. `weights`,
    `flat` and `jumps` are as for `whitening`, and are for a full root alone.
    """
    xp, (count, size) = namespace(metric, z), z.shape
    is_full = isinstance(metric.root, FullRoot) and metric.widening is None and not is_rough
    is_full &= weights is not None or count >= POINTS_PER_DIMENSION * size
    weights = xp.ones(count, z.dtype) if weights is None else weights
    middle, pull = ((weights[:, None] * x).sum(0) / weights.sum() for x in (z, forces))
    z, forces = z - middle, forces - pull
    if is_full:
        fit = whitening(z, forces, weights, flat, jumps)
        change, back = fit.factor, fit.inverse
        centre = metric.shift / metric.scale + middle + matmul(change, matmul(pull, change))
        root = FullRoot(
            matmul(metric.root.factor * metric.scale[None], change),
            matmul(back / metric.scale[None], metric.root.inverse),
        )
        shift = matmul(back, centre)
        fitted = dataclasses.replace(metric, root=root, shift=shift, scale=1 + 0 * pull)
    else:
        variances = z.std(0) / forces.std(0)
        # Steep sides would shrink it far too much, and the next round would undo that.
        change = (variances**0.5).clip(_LEAST_CHANGE) if is_rough else variances**0.5
        shift, scale = metric.scale * (middle + variances * pull), metric.scale * change
        fitted = dataclasses.replace(metric, shift=metric.shift + shift, scale=scale)
    checks = (fitted.shift[None], xp.log(fitted.scale)[None])
    return choose(finite_rows(checks)[0], like(fitted, metric), metric)


def refitted_rows(table: Table, slots: Numbers, draws: Draws, has_walls: bool) -> Table:
    """Each to the draws of its own chains. The table is a trace's."""
    xp, (z, forces, _) = namespace(table, draws), places_of(table, slots, draws)
    jumps = xp.diff(z, axis=0, prepend=z[:1]) if has_walls else None

    def anew(metric: Any, weights: Numbers, z: Numbers, forces: Numbers, jumps: Numbers) -> Any:
        # A chart's force has its measure's part, but a motion's knows nothing of a finite size.
        factor, shares = metric.root.factor * metric.scale[None], (weights / weights.sum())[:, None]
        w = matmul(z - (shares * z).sum(0, keepdims=True), factor.T)
        flat = metric.flow.generators.flat_precision((shares * w**2).sum(0))
        flat = xp.where(metric.flow.generators.mask(table.members) & ~metric.turns, flat, 0)
        return refitted(metric, z, forces, weights, matmul(factor.T * flat[None], factor), jumps)

    def fit(row: Any) -> TurningMetric:
        is_in = (slots[:POOLED_CHAINS] == row[0]) & finite_rows((z, forces), 2)
        own = jax.tree.map(
            lambda x: xp.where(is_in[..., None], x, 0).reshape(-1, x.shape[-1]), (z, forces, jumps)
        )
        weights = (is_in.ravel() * draws.count / len(z)).astype(z.dtype)
        # Far fewer draws than dimensions cannot improve on the root of a peak.
        is_enough = 2 * xp.minimum(weights.sum(), is_in.sum()) >= z.shape[-1]
        return when(is_enough, lambda: anew(row[1], weights, *own), row[1])

    return dataclasses.replace(table, metrics=each(fit, (xp.arange(table.rows), table.metrics)))


def recentred(table: Table, slots: Numbers, draws: Draws) -> Table:
    """With only each row's shift and scale fitted, as few draws allow."""
    xp, pooled, metrics = namespace(table, draws), slots[:POOLED_CHAINS], table.metrics
    z, forces, _ = places_of(table, slots, draws)
    weights = (xp.arange(table.rows)[:, None] == pooled[None]).astype(z.dtype)
    counts = weights.sum(1, keepdims=True)

    def mean(x: Numbers) -> Numbers:
        return matmul(weights / xp.maximum(counts, 1), x.mean(0))

    middle, pull = mean(z), mean(forces)
    z, forces = z - middle[pooled][None], forces - pull[pooled][None]
    # What the force has that is not normal is the noise of that ratio.
    logs = xp.log(mean(z**2) / mean(forces**2)) / 4
    correlations = mean(z * forces) ** 2 / (mean(z**2) * mean(forces**2))
    noise = SCALE_NOISE * (xp.maximum(1 - correlations, 0) / (counts * draws.count)) ** 0.5
    change = xp.exp(xp.nan_to_num(towards(logs, 0, noise), posinf=0, neginf=0))
    if table.members is not None:
        is_used = metrics.flow.generators.mask(table.members)[None]
        middle, pull, change = is_used * middle, is_used * pull, xp.where(is_used, change, 1)
    shift = metrics.shift + metrics.scale * (middle + change**2 * pull)
    fitted = choose(
        xp.isfinite(shift).all(1), (shift, metrics.scale * change), (metrics.shift, metrics.scale)
    )
    metrics = dataclasses.replace(metrics, shift=fitted[0], scale=fitted[1])
    return dataclasses.replace(table, metrics=metrics)


def stacked(metrics: Iterable[TurningMetric]) -> TurningMetric:
    return jax.tree.map(lambda *x: namespace(x).stack(x), *metrics)


def mixture_of(blocks: tuple[int, ...], charts: list[TurningMetric], weights: Any) -> Mixture:
    numbers = np.array([np.log(weights / np.sum(weights)), [x.log_volume for x in charts]])
    return Mixture(Table("normal", blocks, stacked(charts)), *numbers.astype(charts[0].scale.dtype))
