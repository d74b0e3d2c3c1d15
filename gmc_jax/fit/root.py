"""Refining a joint root from offsets z and forces y, each (draw, entry).

The geometric mean of Cov z and (Cov y)⁻¹ is the covariance of a normal target, wherever the draws
lie. Entries of blocks that are not members are zero, and the root keeps them apart.
"""

from typing import Any

import jax
import numpy as np

from gmc_jax.common.anywhere import choose, namespace
from gmc_jax.common.linalg import cholesky, eigh, invert, matmul, matrix_function
from gmc_jax.metrics.roots import LowRankRoot, PlainRoot, diagonal_matrix, diagonal_root
from gmc_jax.recipe import JOINT_RANK, Recipe

# The current root counts for this many draws for each dimension, and a few more.
_PRIOR_PER_DIMENSION, _PRIOR = 0.1, 3.0
_SUBSPACE_STEPS = 3
# A low-rank root corrects only the variances that are off by more than this factor.
_WORTH_CORRECTING = 2.0


def first_root(scales: Any, is_full: bool) -> Any:
    return PlainRoot(diagonal_matrix(scales)) if is_full else diagonal_root(scales, JOINT_RANK)


def geometric_mean(spread: Any, force_spread: Any) -> Any:
    """The S for which S · force_spread · S = spread."""
    xp, factor = namespace(spread), cholesky(force_spread)
    middle = matmul(matmul(factor.mT, spread), factor)
    middle = matrix_function(lambda values: xp.sqrt(xp.abs(values)), middle)
    inverse = invert(factor)
    return matmul(matmul(inverse.mT, middle), inverse)


def refit_root(
    root: Any, offsets: Any, forces: Any, weights: Any, flat: Any, jumps: Any = None
) -> Any:
    """`weights` count the draws, and `flat` is added to the precision of each entry.

    Walls exert no force. Beside them give the `jumps` between neighbouring draws: the root may
    then be wider than the offsets only as far as those are alike.
    """
    xp = namespace(offsets, weights)
    z, y = root.solve(offsets), root.transpose(forces)
    count = weights.sum()

    def weighted(rows: Any) -> Any:
        return rows * xp.sqrt(weights / count)[:, None]

    if isinstance(root, LowRankRoot):
        fitted: Any = _low_rank(root, weighted(offsets), weighted(forces), count, flat)
    else:
        z, y, factor = weighted(z), weighted(y), root.factor
        share = count / (count + _PRIOR + _PRIOR_PER_DIMENSION * len(factor))
        prior = (1 - share) * xp.eye(len(factor), dtype=factor.dtype)
        stiffness = matmul(y.T, y) + matmul(factor.T * flat[None], factor)
        spread = share * matmul(z.T, z) + prior
        change = geometric_mean(spread, share * stiffness + prior)
        if jumps is not None:
            steps = weighted(root.solve(jumps))
            widest = matmul(spread, invert(cholesky(share * matmul(steps.T, steps) / 2 + prior)).T)
            excess = matmul(matmul(invert(widest), change), invert(widest).T)
            excess = matrix_function(lambda values: xp.minimum(values, 1), excess)
            change = matmul(matmul(widest, excess), widest.T)
        fitted = PlainRoot(matmul(factor, cholesky(change)))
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
    values, vectors = eigh(geometric_mean(matmul(z.T, z) + prior, stiffness + prior))
    is_worth = (values > 0) & (xp.abs(xp.log(values)) > np.log(_WORTH_CORRECTING))
    return LowRankRoot(scales, matmul(basis, vectors), xp.sqrt(xp.where(is_worth, values, 1)))


def refittable(recipe: Recipe, root: Any) -> Any:
    """Unlike a sparse root, a full one can be refined from draws."""
    if isinstance(root, PlainRoot) or not recipe.has_full_root:
        return root
    widths = root.scales if isinstance(root, LowRankRoot) else root.widths
    identity = np.eye(len(widths), dtype=widths.dtype)
    return PlainRoot(np.ascontiguousarray(root.apply(identity).T))
