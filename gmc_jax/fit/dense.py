"""Fitting dense metrics, one for each cluster of chains, to draws (draw, chain, ...)."""

from typing import Any

import numpy as np

from gmc_jax.common.anywhere import Numbers, choose, each, finite_rows, namespace
from gmc_jax.common.linalg import cholesky, invert, matmul, thin_svd
from gmc_jax.common.trees import take
from gmc_jax.fit.draws import Draws
from gmc_jax.fit.pooling import pool_columns
from gmc_jax.manifolds.layout import Coordinates
from gmc_jax.metrics.base import Metric
from gmc_jax.metrics.blocks.stacked import stacked_like
from gmc_jax.metrics.catalogue import densify
from gmc_jax.metrics.partition import Partition
from gmc_jax.metrics.roots import FullRoot, LowRankRoot
from gmc_jax.metrics.tables import Table
from gmc_jax.recipe import MOST_CLIMBERS

_SUBSPACE_STEPS = 2
# Two chains are at one peak if their means differ by fewer variances than this, for each entry.
_SAME_PEAK = 3.0


def diagonal_table(
    scales: tuple[Metric, ...], blocks: tuple[int, ...], rows: int = MOST_CLIMBERS
) -> Table:
    """Dense metrics that move as the first chains' scales do."""
    scales = take(scales, slice(rows))
    return Table("dense", blocks, Partition.of_blocks(densify(scales[i]) for i in blocks))


def clusters(last: Coordinates, table: Table, draws: Draws) -> Numbers:
    """Each chain's slot: the first of the table's chains at its own peak, up to signs."""
    xp, rows = namespace(last, draws), table.rows
    between: Numbers = 0
    distances: Numbers = 0
    entries = 0
    for i, metric in zip(table.blocks, table.metrics.metrics, strict=True):
        single = metric.unstacked
        mean, variance, _ = _moments(single, draws.points.coordinates[i][:, :rows])
        # The axes become (column, chain, entry), with the points of a power among the columns.
        mean, weights, points = (
            x.reshape(len(x), -1, x.shape[-1]).swapaxes(0, 1)
            for x in (mean, 1 / (variance + 1e-30), single.grouped(last[i]))
        )
        has_signs = single.manifold.dimension < single.noise_size
        between += _squared_distances(mean, mean, weights, has_signs)
        distances += _squared_distances(points, mean, weights, has_signs)
        entries += mean[:, 0].size
    firsts = (between < 2 * _SAME_PEAK * entries) | np.eye(rows, dtype=bool)
    nearest = xp.concatenate([np.arange(rows), distances[rows:].argmin(1)])
    return firsts.argmax(1)[nearest].astype(np.int32)


def _squared_distances(
    points: Numbers, means: Numbers, weights: Numbers, has_signs: bool
) -> Numbers:
    """From each point to each mean, one mean at a time to save memory."""
    xp, signs = namespace(points, means), (1, -1) if has_signs else (1,)

    def to(row: Any) -> Numbers:
        mean, weight = (x[:, None] for x in row)
        return xp.stack([((points - s * mean) ** 2 * weight).sum(2) for s in signs]).min(0).sum(0)

    return each(to, (means.swapaxes(0, 1), weights.swapaxes(0, 1))).T


def refit_table(scales: tuple[Metric, ...], table: Table, slots: Numbers, draws: Draws) -> Table:
    """Each row is fitted to the first chain in its slot, which pools its moments with others."""
    points, xp = take(draws.points, (slice(None), slice(MOST_CLIMBERS))), namespace(draws)
    slots, scales = take((slots, scales), slice(MOST_CLIMBERS))
    blocks = zip(table.blocks, take(table.metrics, slots).metrics, strict=True)
    fitted = Partition.of_blocks(
        _refit(old, scales[i], points.coordinates[i], points.gradient[i], draws.count)
        for i, old in blocks
    )
    is_in = xp.arange(table.rows)[:, None] == slots[None]
    metrics = choose(is_in.any(1), take(fitted, is_in.argmax(1)), table.metrics)
    return Table(table.kind, table.blocks, metrics)


def _moments(single: Any, points: Numbers) -> tuple[Numbers, Numbers, Numbers]:
    """Of each chain's columns: the mean, the variance, and the draws less that mean."""
    shifts = single.grouped(single.manifold._displacement(points[:1], points))
    return single.grouped(points[0]) + shifts.mean(0), shifts.var(0), shifts - shifts.mean(0)[None]


def _refit(
    metric: Metric, scaled: Metric, points: Numbers, forces: Numbers, count: Numbers
) -> Metric:
    """To each column's second moment. A low-rank root takes its scales from the `scaled` metric."""
    single, anchor = metric.unstacked, points[:1]
    space, xp = single.manifold, namespace(points)
    mean, variance, shifts = _moments(single, points)
    normals = single.normal_vectors(mean, variance)
    if isinstance(single.root, FullRoot):
        outer = _outer(shifts, shifts) / len(shifts) + _outer(normals, normals)
        outer, columns = pool_columns(mean, variance, outer)
        root: Any = _full_root(single.root, outer, columns * count)
    else:
        scales = densify(scaled).unstacked.root.scales[None]
        shifts, normals = (x / scales for x in (shifts / len(shifts) ** 0.5, normals))
        # Along directions that the scales fit, the force cancels the shift and its noise.
        pulls = single.grouped(space._face(anchor, points, forces)) * scales / len(shifts) ** 0.5
        left, right = (xp.concatenate([x, normals]) for x in (shifts + pulls, shifts))
        root = _low_rank_root(scales[0], single.root.basis, left, right)
    fitted = stacked_like(metric, type(single)(space, root))
    return choose(finite_rows(fitted), fitted, metric)


def _outer(left: Any, right: Any) -> Any:
    xp = namespace(left)
    return matmul(xp.moveaxis(left, 0, -1), xp.moveaxis(right, 0, -2))


def _full_root(old: FullRoot, outer: Any, count: Any) -> FullRoot:
    """Shrink towards the current matrix, which counts for as many draws as it has rows."""
    weight = count / (count + outer.shape[-1])
    factor = cholesky(weight * outer + (1 - weight) * matmul(old.factor, old.factor.mT))
    return FullRoot(factor, invert(factor))


def _low_rank_root(scales: Any, basis: Any, left: Any, right: Any) -> LowRankRoot:
    """Subspace iteration on Σ left rightᵀ, which by Stein's identity is the excess covariance."""
    xp = namespace(left)
    left, right = xp.moveaxis(left, 0, -1), xp.moveaxis(right, 0, -2)
    for _ in range(_SUBSPACE_STEPS):
        image = xp.nan_to_num(matmul(left, matmul(right, basis)), posinf=0, neginf=0)
        basis, excess, _ = thin_svd(image)
    # The least of them shows how much is noise.
    return LowRankRoot(scales, basis, xp.sqrt(1 + xp.maximum(excess - 2 * excess[..., -1:], 0)))
