"""A model of the density from its Hessian's extreme directions, found by block Lanczos."""

from typing import Any

import numpy as np

from gmc_jax.metrics.roots import LowRankRoot
from gmc_jax.peaks.large_hessian import Local, Quadratic, Site
from gmc_jax.recipe import JOINT_RANK

_BLOCK, _BLOCKS = 4, 24
# No direction is taken for more than a thousand times as wide as the bulk.
_LEAST_CURVATURE = 1e-6


def krylov_fit(local: Local, site: Site, last: Quadratic) -> Quadratic | None:
    (point, _, force), scales, rng = site, last.scales, np.random.default_rng(0)
    basis, images = np.zeros((2, _BLOCK * _BLOCKS, len(force)))
    block = np.vstack([rng.normal(size=(_BLOCK - 1, len(force))), scales * force])
    for k in range(0, len(basis), _BLOCK):
        # The noise carries the search on where the Hessian has only a few distinct eigenvalues.
        block = block + 1e-9 * np.abs(block).max() * rng.normal(size=block.shape)
        for _ in range(2):
            block = np.linalg.qr((block - block @ basis[:k].T @ basis[:k]).T)[0].T
        products = np.array(list(local.hessian_times(point, scales * block)))
        basis[k : k + _BLOCK] = block
        images[k : k + _BLOCK] = block = scales * (products + local.flat_precision * scales * block)
    projected = basis @ images.T
    bulk = np.linalg.norm(images[: _BLOCK - 1], axis=1).mean()
    if not (np.isfinite(projected).all() and bulk > 0):
        return None
    values, vectors = np.linalg.eigh(projected + projected.T)
    is_saddle, axes = values < 0, vectors.T @ basis
    values, pulls = np.maximum(np.abs(values) / 2, _LEAST_CURVATURE * bulk), axes @ (scales * force)
    # At a saddle there is no force, so the step leaves it by one standard deviation.
    step = scales * ((pulls / values + is_saddle * np.copysign(values**-0.5, pulls)) @ axes)
    typical = np.median(values)
    extreme = np.argsort(-np.abs(np.log(values / typical)))[:JOINT_RANK]

    def root(dtype: Any) -> LowRankRoot:
        parts = (scales / typical**0.5, axes[extreme].T, (typical / values[extreme]) ** 0.5)
        return LowRankRoot(*(np.asarray(x, dtype, order="C") for x in parts))

    return Quadratic(scales / typical**0.5, step, np.nan, root, int(is_saddle.any()))
