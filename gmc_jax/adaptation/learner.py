"""One metric of one block, with what warm-up gathers in order to improve it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gmc_jax._trees import Tree, all_finite, select
from gmc_jax.adaptation import length
from gmc_jax.adaptation.pooling import pool_scales, refit_dense
from gmc_jax.metrics.base import Metric


class Learner(NamedTuple):
    metric: Metric
    anchor: Array  # statistics are taken about this point, which avoids cancellation
    sums: Tree  # None if the metric is fixed
    spread: length.Spread


def start(metric: Metric, point: Array, *, learns: bool) -> Learner:
    sums = jax.eval_shape(metric.observe, point, point, point) if learns else None
    whitened = jax.eval_shape(metric.whiten, point, point)
    spread = length.start(whitened.shape, point.dtype, has_tails=metric.has_tails)
    return Learner(metric, point, jax.tree.map(jnp.zeros_like, sums), spread)


def observe(learner: Learner, point: Array, gradient: Array) -> Learner:
    metric, anchor, sums, spread = learner
    if sums is not None:
        sums = jax.tree.map(jnp.add, sums, metric.observe(anchor, point, gradient))
    return Learner(metric, anchor, sums, length.observe(spread, metric.whiten(anchor, point)))


# The functions below see all chains at once.


def refit_scales(learner: Learner, count: Array, slack: Array) -> Metric:
    """A scale that is not finite and positive keeps its old value."""
    if learner.sums is None:
        return learner.metric
    moments = jax.tree.map(lambda total: total / count, learner.sums)
    fitted = jax.vmap(lambda metric, mean: metric.refit(mean, slack))(learner.metric, moments)
    return jax.tree.map(
        lambda new, old: pool_scales(jnp.where(jnp.isfinite(new) & (new > 0), new, old), count),
        fitted,
        learner.metric,
    )


def refit_matrix(learner: Learner, fresh: Metric, count: Array) -> Metric:
    moments = jax.tree.map(lambda total: total / count, learner.sums)
    fitted = refit_dense(learner.metric, moments, learner.anchor, fresh, count)
    return jax.vmap(lambda new, old: select(all_finite(new), new, old))(fitted, learner.metric)


def turn_over(
    learner: Learner, metric: Metric, points: Array, count: Array
) -> tuple[Learner, Array]:
    """The learner for the next window, and each chain's σ in the last."""
    spread, sigma = jax.vmap(length.conclude, (0, None))(learner.spread, count)
    return Learner(metric, points, jax.tree.map(jnp.zeros_like, learner.sums), spread), sigma
