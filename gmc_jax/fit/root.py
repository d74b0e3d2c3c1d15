"""Refining a joint root from offsets z and forces y, each (draw, entry).

The geometric mean of Cov z and (Cov y)⁻¹ is the covariance of a normal target, wherever the draws
lie. Entries of blocks that are not members are zero, and the root keeps them apart.
"""

from typing import Any

import jax
import numpy as np

from gmc_jax.common.anywhere import Numbers, choose, namespace
from gmc_jax.common.linalg import cholesky, eigh, invert, invert_lower, matmul, matrix_function
from gmc_jax.metrics.roots import FullRoot, LowRankRoot, PlainRoot, diagonal_matrix, diagonal_root
from gmc_jax.recipe import JOINT_RANK, Recipe

# The current root counts for this many draws for each dimension, and a few more.
_PRIOR_PER_DIMENSION, _PRIOR = 0.1, 3.0
_SUBSPACE_STEPS, _POWER_STEPS = 3, 4
# A low-rank root corrects only the variances that are off by more than this factor.
_WORTH_CORRECTING = 2.0


def first_root(scales: Any, is_full: bool) -> Any:
    return PlainRoot(diagonal_matrix(scales)) if is_full else diagonal_root(scales, JOINT_RANK)


def geometric_root(spread: Any, force_spread: Any) -> FullRoot:
    """Of the S for which S · force_spread · S = spread. It keeps apart what they keep apart."""
    factor = cholesky(force_spread)
    values, vectors = eigh(matmul(matmul(factor.mT, spread), factor))
    widths = namespace(values).abs(values)[None] ** 0.25
    root = matmul(invert_lower(factor).T, matmul(vectors * widths, vectors.T))
    return FullRoot(root, matmul(matmul(vectors / widths, vectors.T), factor.T))


def whitening(z: Any, forces: Any, weights: Any, flat: Any = 0, jumps: Any = None) -> FullRoot:
    """The change of a root under which those are the offsets and the forces. `weights` count them.

    `flat` is added to the precision. Walls exert no force. Beside them give the `jumps` between
    neighbouring draws: the root may then be wider than the offsets only as far as those are alike.
    """
    xp, count, size = namespace(z, weights), weights.sum(), z.shape[1]
    share = count / (count + _PRIOR + _PRIOR_PER_DIMENSION * size)

    def moment(rows: Any, more: Any = 0) -> Any:
        own = matmul(rows.T * (weights / count)[None], rows) + more
        return share * own + (1 - share) * xp.eye(size, dtype=z.dtype)

    spread = moment(z)
    change = geometric_root(spread, moment(forces, flat))
    if jumps is None:
        return change
    widest = matmul(spread, invert_lower(cholesky(moment(jumps / 2**0.5))).T)
    excess = matmul(invert(widest), change.factor)
    excess = matrix_function(lambda values: xp.minimum(values, 1), matmul(excess, excess.T))
    factor = cholesky(matmul(matmul(widest, excess), widest.T))
    return FullRoot(factor, invert_lower(factor))


def refit_root(
    root: Any, offsets: Any, forces: Any, weights: Any, flat: Any, jumps: Any = None
) -> Any:
    """`flat` is added to the precision of each entry. The rest is as for `whitening`."""
    xp, count = namespace(offsets, weights), weights.sum()
    if isinstance(root, LowRankRoot):
        shares = xp.sqrt(weights / count)[:, None]
        fitted: Any = _low_rank(root, offsets * shares, forces * shares, count, flat)
    else:
        factor, steps = root.factor, None if jumps is None else root.solve(jumps)
        given = (root.solve(offsets), root.transpose(forces), weights)
        change = whitening(*given, matmul(factor.T * flat[None], factor), steps)
        fitted = PlainRoot(matmul(factor, change.factor))
    is_sound = xp.stack([xp.isfinite(x).all() for x in jax.tree.leaves(fitted)]).all()
    return choose(is_sound, fitted, root)


def _low_rank(old: LowRankRoot, offsets: Any, forces: Any, count: Any, flat: Any) -> LowRankRoot:
    xp = namespace(offsets)
    scales = ((offsets**2).sum(0) / ((forces**2).sum(0) + flat)) ** 0.25
    scales = xp.where(xp.isfinite(scales) & (scales > 0), scales, old.scales)
    z, y = offsets / scales[None], forces * scales[None]
    # Where the scales fit, y is −z. So the sum shows the directions to stretch and to shrink.
    misfit, basis = z + y, old.basis
    for _ in range(_SUBSPACE_STEPS):
        basis = xp.linalg.qr(matmul(misfit.T, matmul(misfit, basis)))[0]
    z, y = matmul(z, basis), matmul(y, basis)
    prior = _PRIOR / count * xp.eye(basis.shape[1], dtype=basis.dtype)
    stiffness = matmul(y.T, y) + matmul(basis.T * (flat * scales**2)[None], basis)
    change = geometric_root(matmul(z.T, z) + prior, stiffness + prior).factor
    values, vectors = eigh(matmul(change, change.T))
    is_worth = (values > 0) & (xp.abs(xp.log(values)) > np.log(_WORTH_CORRECTING))
    return LowRankRoot(scales, matmul(basis, vectors), xp.sqrt(xp.where(is_worth, values, 1)))


def refittable(recipe: Recipe, root: Any) -> Any:
    """Unlike a sparse root, a full one can be refined from draws."""
    if isinstance(root, PlainRoot) or not recipe.has_full_root:
        return root
    widths = root.scales if isinstance(root, LowRankRoot) else root.widths
    identity = np.eye(len(widths), dtype=widths.dtype)
    return PlainRoot(np.ascontiguousarray(root.apply(identity).T))


def widest_direction(root: Any, inverse_scales: Numbers) -> tuple[Numbers, Numbers]:
    """Where a root is widest in units of the scales: a covector, and σ along it.

    Among thousands of directions, a window's draws alone cannot find that one.
    """
    direction = np.random.default_rng(0).standard_normal(inverse_scales.shape, inverse_scales.dtype)
    for _ in range(_POWER_STEPS):
        direction = inverse_scales * root.apply(root.transpose(inverse_scales * direction))
        direction /= (variance := (direction**2).sum() ** 0.5)
    return (inverse_scales * direction)[0], variance**0.5
