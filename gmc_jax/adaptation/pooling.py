"""Sharing what chains have learned, where they agree. Every array leads with a chain axis."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from gmc_jax._linalg import matmul
from gmc_jax._trees import take
from gmc_jax.manifolds.layout import flatten
from gmc_jax.metrics.base import Metric
from gmc_jax.metrics.combinators import StackedMetric
from gmc_jax.metrics.dense import DenseMetric, DenseMoments
from gmc_jax.metrics.roots import FullRoot

# Each chain may borrow from this many others, which keeps pooling linear in the chains.
_DONORS = 32


def towards(logs: Array, centre: Array, noise: Array | float) -> Array:
    """Move logs to the centre, unless they differ from it by more than noise would explain."""
    gap = logs - centre
    return centre + gap * gap**2 / (gap**2 + noise**2)


def pool_scales(scales: Array, count: Array) -> Array:
    logs = jnp.log(scales)
    return jnp.exp(towards(logs, logs.mean(0, keepdims=True), 2 / jnp.sqrt(count)))


def refit_dense(
    metric: Any, moments: DenseMoments, anchor: Array, fresh: Any, count: Array
) -> Metric:
    """`fresh` is the frame metric in dense form; a low-rank fit takes its scales from it."""
    if isinstance(metric, StackedMetric) and isinstance(fresh, StackedMetric):
        each = jax.vmap(refit_dense, (1, 1, 1, 1, None), 1)
        return StackedMetric(each(metric.single, moments, anchor, fresh.single, count))
    mean, variance, outer = jax.vmap(_second_moment)(metric, moments, anchor)
    counts = jnp.full(mean.shape[:2], count)
    if isinstance(getattr(metric, "root", None), FullRoot):
        outer, counts = _borrow(mean, variance, outer, count)

    def refit(one: DenseMetric, outer: Array, counts: Array, fresh: DenseMetric) -> Metric:
        return type(one)(one.manifold, one.root.refit(outer, counts, fresh.root))

    return jax.vmap(refit)(metric, outer, counts, fresh)


def _second_moment(
    metric: DenseMetric, moments: DenseMoments, anchor: Array
) -> tuple[Array, Array, Array]:
    mean = metric.grouped(flatten(anchor)) + moments.shift
    variance = moments.shift_squared - moments.shift**2
    covariance = moments.outer - metric.root.outer(moments.steadied, moments.shift)
    return mean, variance, covariance + metric.normal_outer(mean, variance)


def _borrow(mean: Array, variance: Array, outer: Array, count: Array) -> tuple[Array, Array]:
    """Average each column's moments with those of the columns, in other chains, that sit at the
    same place up to sign. So chains at U, −U or a reordering share, and other modes do not.
    """
    donor_mean, donor_variance, donor_outer = take((mean, variance, outer), slice(_DONORS))
    groups = mean.shape[1]

    def weights(mean: Array, variance: Array, group: Array) -> Array:
        spread = variance[None, None] + donor_variance + jnp.finfo(mean.dtype).tiny
        gaps = [((mean[None, None] - sign * donor_mean) ** 2 / spread).mean(-1) for sign in (1, -1)]
        is_near = jnp.minimum(*gaps) < 3
        is_same = (jnp.arange(groups) == group)[None]
        # Columns that are spread widely are all near each other; then only the same one counts.
        return jnp.where((is_near & is_same).any(1, keepdims=True), is_same, is_near).ravel()

    share = jax.vmap(jax.vmap(weights), (0, 0, None))(mean, variance, jnp.arange(groups))
    share = share.astype(outer.dtype)
    is_own_donor = (jnp.arange(len(mean)) < _DONORS).astype(outer.dtype)[:, None]
    total = share.sum(-1) + 1 - is_own_donor
    borrowed = matmul(share, donor_outer.reshape(share.shape[-1], -1)).reshape(outer.shape)
    pooled = borrowed + (1 - is_own_donor)[..., None, None] * outer
    return pooled / total[..., None, None], total * count
