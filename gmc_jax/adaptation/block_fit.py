"""Refitting one block's metrics, in all chains, from draws and forces (draw, chain, ...)."""

import dataclasses
from typing import Any

import jax
import numpy as np

from gmc_jax.adaptation.evidence import Evidence
from gmc_jax.adaptation.length import jump_variance
from gmc_jax.adaptation.pooling import pool_columns, pool_scales
from gmc_jax.adaptation.recipe import Recipe
from gmc_jax.adaptation.state import DENSE, Tuner
from gmc_jax.adaptation.timetable import SCOUT
from gmc_jax.common.anywhere import choose, finite_rows, like, namespace
from gmc_jax.common.linalg import cholesky, invert, matmul, thin_svd
from gmc_jax.metrics.catalogue import densify
from gmc_jax.metrics.combinators import stacked_like
from gmc_jax.metrics.roots import FullRoot, LowRankRoot

_SUBSPACE_STEPS = 2


def rescale(recipe: Recipe, tuner: Tuner, evidence: Evidence, phase: Any) -> Tuner:
    blocks = zip(
        tuner.tuning.simple, evidence.draws.coordinates, evidence.draws.gradient, strict=True
    )
    simple = tuple(refit_scales(*block, evidence.count) for block in blocks)
    if recipe.has_walls and recipe.layout.flat:
        flat = simple[-1]
        simple = (*simple[:-1], choose(phase > SCOUT, _within_walls(flat, evidence), flat))
    return tuner._replace(tuning=tuner.tuning._replace(simple=simple))


def _within_walls(flat: Any, evidence: Evidence) -> Any:
    """Walls show in the width of the draws, and in the mean force with which they are pressed on.

    Neighbouring draws that are alike have not seen all of that width, and get more.
    """
    draws, forces = evidence.draws.coordinates[-1], evidence.draws.gradient[-1]
    xp, variance = namespace(draws), draws.var(0).mean(0)
    widths = variance**1.5 / jump_variance(draws, evidence.count).mean(0)
    widths = xp.minimum(xp.where(widths > 0, widths, np.inf), 1 / xp.abs(forces.mean((0, 1))))
    scale = xp.minimum(flat.scale, widths[None])
    return dataclasses.replace(flat, scale=scale)


def with_dense(tuner: Tuner, is_dense: Any, evidence: Evidence) -> Tuner:
    """The flagged blocks get a refitted dense metric. One that had none begins from its scales."""
    (draws, count), tuning, modes = evidence, tuner.tuning, tuner.shared.modes
    blocks = list(tuning.dense)
    for i in np.flatnonzero(is_dense):
        old = densify(tuning.simple[i])
        old = old if blocks[i] is None else choose(modes[i] == DENSE, blocks[i], old)
        blocks[i] = refit_dense(
            old, tuning.simple[i], draws.coordinates[i], draws.gradient[i], count
        )
    modes = namespace(modes).where(is_dense, DENSE, modes)
    return tuner.with_metric(modes, tuner.shared.table, dense=tuple(blocks))


def refit_scales(metric: Any, points: Any, forces: Any, count: Any) -> Any:
    """A scale that is not finite and positive keeps its old value."""
    xp = namespace(points)

    def kept(new: Any, old: Any) -> Any:
        return pool_scales(xp.where(xp.isfinite(new) & (new > 0), new, old), count)

    return like(jax.tree.map(kept, metric.refit(points, forces), metric), metric)


def refit_dense(metric: Any, simple: Any, points: Any, forces: Any, count: Any) -> Any:
    """To each column's second moment. A low-rank root takes its scales from the `simple` metric."""
    single, anchor = metric.unstacked, points[:1]
    space, xp = single.manifold, namespace(points)
    shifts = single.grouped(space._displacement(anchor, points))
    mean, variance = single.grouped(anchor[0]) + shifts.mean(0), shifts.var(0)
    shifts, normals = shifts - shifts.mean(0, keepdims=True), single.normal_vectors(mean, variance)
    if isinstance(single.root, FullRoot):
        outer = _outer(shifts, shifts) / len(shifts) + _outer(normals, normals)
        outer, columns = pool_columns(mean, variance, outer)
        root: Any = _full_root(single.root, outer, columns * count)
    else:
        scales = densify(simple).unstacked.root.scales[None]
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
