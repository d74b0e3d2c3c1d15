"""Sharing what chains have learned, where they agree. Every array leads with a chain axis."""

from typing import Any

import numpy as np

from gmc_jax.common.anywhere import namespace
from gmc_jax.common.linalg import matmul

# A chain's log scale is known to about this, over the root of the number of draws.
SCALE_NOISE = 2.0
# Two columns are at the same place if their entries differ by fewer variances than this.
_SAME_PLACE = 3.0


def towards(logs: Any, centre: Any, noise: Any) -> Any:
    """Move logs to the centre, unless they differ from it by more than noise would explain."""
    gap = logs - centre
    return centre + gap * gap**2 / (gap**2 + noise**2)


def pool_scales(scales: Any, count: Any) -> Any:
    xp = namespace(scales, count)
    logs = xp.log(scales)
    return xp.exp(towards(logs, logs.mean(0, keepdims=True), SCALE_NOISE / count**0.5))


def pool_columns(mean: Any, variance: Any, outer: Any) -> tuple[Any, Any]:
    """Average each column's moments with those of the columns, in other chains, that sit at the
    same place up to sign. So chains at U, −U or a reordering share, and other modes do not.

    `mean` is (chain, ..., column, entry). Also gives how many columns each average is of.
    """
    xp, (chains, *_, columns, size) = namespace(mean), mean.shape
    # The axes become (..., chain, column, donor, donor's column, entry).
    mean, variance = (xp.moveaxis(x, 0, -3) for x in (mean, variance))
    own = (..., None, None, slice(None))
    donor = (..., None, None, slice(None), slice(None), slice(None))
    spread = variance[own] + variance[donor] + xp.finfo(mean.dtype).tiny
    gaps = [((mean[own] - sign * mean[donor]) ** 2 / spread).mean(-1) for sign in (1, -1)]
    is_near, is_same = xp.minimum(*gaps) < _SAME_PLACE, np.eye(columns, dtype=bool)[:, None]
    # Columns that are spread widely are all near each other; then only the same one counts.
    share = xp.where((is_near & is_same).any(-1, keepdims=True), is_same, is_near)
    share = share.reshape(*share.shape[:-4], chains * columns, -1).astype(mean.dtype)
    donors = xp.moveaxis(outer, 0, -4).reshape(*share.shape[:-2], -1, size * size)
    borrowed = matmul(share, donors).reshape(*mean.shape, size)
    total = xp.moveaxis(share.sum(-1).reshape(*mean.shape[:-1], 1, 1), -4, 0)
    return xp.moveaxis(borrowed, -4, 0) / total, total
