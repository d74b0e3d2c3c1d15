"""Probabilistic principal components."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gmc_jax.common.anywhere import namespace
from gmc_jax.common.checks import check_count, float_dtype
from gmc_jax.common.linalg import inner, inverse_and_log_determinant, matmul
from gmc_jax.common.trees import is_traced
from gmc_jax.common.xla import full_precision
from gmc_jax.manifolds.ordinary import Positive
from gmc_jax.manifolds.stiefel import Stiefel
from gmc_jax.models.base import (
    Model,
    log_normal_prior,
    principal_axes,
    read_padded,
    read_positive,
    read_table,
    with_starts,
)

# The log likelihood keeps its constant, unless that would be rounded by more than this.
_COARSEST = 0.01
# The unit of variance is at least this share of the largest, even if the data have no noise.
_LEAST_NOISE = 1e-14
_COPIES = 16


class _Whole(NamedTuple):
    """The rows with no entry missing, by the eigenvalues and eigenvectors of their scatter."""

    count: Any
    values: Any
    vectors: Any
    peaks: Any  # about the variance along each axis
    excess: Any  # of the trailing eigenvalues' sum over what the unit of variance would give


@full_precision()
def probabilistic_pca(data: Any, rank: int, *, prior_scale: float = 3.0, mask: Any = None) -> Model:
    """Rows y ~ N(0, U diag(l) Uᵀ + s I). The parameters are `axes` U, `variances` l and `noise` s.

    U is uniform. Align with `result.align("axes", permute_with=["variances"])`.

    Args:
        data: A row for each case, with centred columns. An entry that is NaN is summed out.
        rank: The number of axes.
        prior_scale: The logs of l and s are N(0, prior_scale²).
        mask: A flag for each row. A False one is padding, which may hold anything.

    >>> data = jax.random.normal(jax.random.key(0), (50, 6))
    >>> gmc.models.probabilistic_pca(data, 2).manifold["axes"]
    Stiefel(n=6, p=2)
    """
    rows, weights = read_padded("data", data, mask)
    rows, rank = read_table("data", rows, allow_nan=True), check_count("rank", rank)
    rows = namespace(rows).where(weights > 0, rows, np.nan)
    xp, (count, size) = namespace(rows), rows.shape
    if rank >= size:
        raise ValueError(f"rank must be less than the {size} columns of data, but it is {rank}.")
    is_seen, filled = ~xp.isnan(rows), xp.nan_to_num(rows)
    values, vectors = principal_axes(filled)
    unit = xp.maximum(values[rank:].mean(), _LEAST_NOISE * values[0]) / count
    unit = xp.where(unit > 0, unit, 1)
    peaks = xp.maximum(values[:rank] / count / unit, 1)
    start = {"axes": vectors[:, :rank], "variances": unit * peaks, "noise": unit}
    constant = -(is_seen.sum() * (xp.log(unit) + 1) + count * xp.log(peaks).sum()) / 2
    left_out, scale = (
        constant - is_seen.sum() * math.log(math.tau) / 2,
        read_positive("prior_scale", prior_scale),
    )
    left_out -= Stiefel(size, rank).log_volume + (rank + 1) * namespace(scale).log(
        scale * math.tau**0.5
    )
    constant = xp.where(xp.abs(constant) * np.finfo(float_dtype()).eps < _COARSEST, constant, 0)

    # Traced data may lack any entry.
    is_whole = np.zeros(count, bool) if is_traced(rows) else is_seen.all(1)
    whole = partial = None
    if is_whole.any():
        values, vectors = (values, vectors) if is_whole.all() else principal_axes(rows[is_whole])
        excess = values[rank:].sum() / unit - is_whole.sum() * (size - rank)
        whole = _Whole(float(is_whole.sum()), values / unit, vectors, peaks, excess)
    if not is_whole.all():
        partial = (filled[~is_whole] / xp.sqrt(unit), 1.0 * is_seen[~is_whole], peaks)
    manifold = {"axes": Stiefel(size, rank), "variances": Positive(rank), "noise": Positive()}
    arrays = (whole, partial, unit, constant, scale)
    return with_starts(
        _logdensity, manifold, arrays, _copies_of(start), log_constant=left_out - constant
    )


def _logdensity(
    position: Any,
    whole: Any,
    partial: Any,
    unit: Array,
    constant: Array,
    prior_scale: Array,
    _: Any,
) -> Array:
    variances, noise = position["variances"], position["noise"]
    given = (position["axes"].T, variances / unit, noise / unit)
    deviance = 0 if whole is None else _whole_deviance(*given, whole)
    deviance += 0 if partial is None else _partial_deviance(*given, *partial)
    return log_normal_prior(jnp.append(variances, noise), prior_scale) - deviance / 2 + constant


def _copies_of(start: Any) -> Any:
    """They differ in signs and order."""
    groups = np.arange(_COPIES)[:, None]
    columns = np.arange(len(start["variances"]))[None]
    order, signs = (columns + groups) % columns.size, (-1) ** (groups >> columns % 4)
    axes = start["axes"].T[order].mT * signs[:, None]
    return {
        "axes": axes,
        "variances": start["variances"][order],
        "noise": start["noise"] * np.ones(_COPIES),
    }


def _whole_deviance(axes: Array, variances: Array, noise: Array, whole: _Whole) -> Array:
    """Each term is small near the peak."""
    (rank, size), count, values = axes.shape, whole.count, jnp.asarray(whole.values)
    turned = matmul(axes, whole.vectors)
    weighted, totals = turned**2 * values[None], variances + noise
    # What the axes miss of the leading eigenvectors, less what they take from the others.
    missed = matmul(turned[:, :rank].T, turned) - jnp.eye(rank, size, dtype=axes.dtype)
    left = inner(values[:rank, None], missed**2) - weighted[:, rank:].sum() + whole.excess
    along = count * (jnp.log(totals / whole.peaks) - 1) + weighted.sum(1) / totals
    across = count * (size - rank) * (jnp.log(noise) + (1 - noise) / noise)
    return along.sum() + across + left / noise


def _partial_deviance(
    axes: Array, variances: Array, noise: Array, rows: Array, is_seen: Array, peaks: Array
) -> Array:
    """Row by row, through the most probable scores, so that the squares are those of residuals."""
    rank, loadings = len(axes), axes * jnp.sqrt(variances / noise)[:, None]
    products = (loadings[:, None] * loadings[None]).reshape(rank**2, -1)
    precisions = matmul(is_seen, products.T).reshape(-1, rank, rank) + jnp.eye(rank)[None]
    inverses, log_determinants = jax.vmap(inverse_and_log_determinant)(precisions)
    scores = (inverses * matmul(rows, loadings.T)[:, None]).sum(2)
    residuals = is_seen * (rows - matmul(scores, loadings))
    squares = ((residuals**2).sum(1) + (scores**2).sum(1)) / noise
    volumes = log_determinants - jnp.log(peaks).sum()
    return (squares + is_seen.sum(1) * (jnp.log(noise) - 1) + volumes).sum()
