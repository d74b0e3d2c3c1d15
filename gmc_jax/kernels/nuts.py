"""The multinomial No-U-Turn sampler, with its trees built leaf by leaf."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gmc_jax._trees import select
from gmc_jax.kernels.info import Info, report
from gmc_jax.kernels.integrator import SOUND, Phase, integrate, judge, launch
from gmc_jax.kernels.target import Point, Target
from gmc_jax.metrics.base import Metric


class _Span(NamedTuple):
    """What is kept of a run of leaves."""

    choice: Point
    energy: Array  # of the choice
    log_weight: Array
    heading_sum: Array
    acceptance_sum: Array
    size: Array
    fault: Array
    turned: Array

    @property
    def is_open(self) -> Array:
        return (self.fault == SOUND) & ~self.turned


def _has_turned(first: Array, last: Array, total: Array) -> Array:
    travel = total - (first + last) / 2
    return ((travel * first).sum(-1) <= 0) | ((travel * last).sum(-1) <= 0)


def _merge(old: _Span, new: _Span, takes_new: Array) -> _Span:
    choice, energy = select(takes_new, (new.choice, new.energy), (old.choice, old.energy))
    return _Span(
        choice,
        energy,
        jnp.logaddexp(old.log_weight, new.log_weight),
        old.heading_sum + new.heading_sum,
        old.acceptance_sum + new.acceptance_sum,
        old.size + new.size,
        new.fault,
        new.turned,
    )


def nuts_transition(
    rng_key: Array, point: Point, target: Target, metric: Metric, step_size: Array, max_depth: int
) -> tuple[Point, Info]:
    dtype = point.value.dtype
    noise_key, tree_key = jax.random.split(rng_key)
    start = launch(metric, point, jax.random.normal(noise_key, (metric.noise_size,), dtype))
    initial_energy = start.energy(metric)

    def heading(phase: Phase) -> Array:
        return metric.heading(phase.place, phase.momentum)

    def leaf(phase: Phase) -> _Span:
        energy = phase.energy(metric)
        fault, log_weight = judge(phase, energy - initial_energy)
        acceptance = jnp.exp(jnp.minimum(log_weight, 0))
        size, turned = jnp.int32(1), jnp.array(False)
        return _Span(
            phase.point(metric), energy, log_weight, heading(phase), acceptance, size, fault, turned
        )

    root = leaf(start)._replace(acceptance_sum=jnp.zeros((), dtype), size=jnp.int32(0))
    empty = root._replace(
        log_weight=jnp.array(-jnp.inf, dtype), heading_sum=jnp.zeros_like(root.heading_sum)
    )
    levels = jnp.arange(max_depth)

    def subtree(key: Array, edge: Phase, step: Array, depth: Array) -> tuple[Phase, _Span]:
        def add_leaf(growth: tuple) -> tuple:
            edge, span, firsts, sums_before = growth
            index = span.size
            edge = integrate(target, metric, edge, step, 1)
            new = leaf(edge)
            # Row k remembers where the open run of 2^(k+1) leaves began.
            place_in_run = index % (2 << levels)
            begins = (place_in_run == 0)[:, None]
            firsts = jnp.where(begins, new.heading_sum[None], firsts)
            sums_before = jnp.where(begins, span.heading_sum[None], sums_before)
            log_uniform = -jax.random.exponential(jax.random.fold_in(key, index), dtype=dtype)
            log_share = new.log_weight - jnp.logaddexp(span.log_weight, new.log_weight)
            span = _merge(span, new, log_uniform <= log_share)
            turns = _has_turned(firsts, new.heading_sum[None], span.heading_sum[None] - sums_before)
            turned = (turns & (place_in_run == (2 << levels) - 1)).any()
            return edge, span._replace(turned=turned), firsts, sums_before

        rows = jnp.zeros((max_depth, len(root.heading_sum)), dtype)
        edge, span, _, _ = jax.lax.while_loop(
            lambda growth: growth[1].is_open & (growth[1].size < 1 << depth),
            add_leaf,
            (edge, empty, rows, rows),
        )
        return edge, span

    def double(tree: tuple) -> tuple:
        depth, back, front, span = tree
        choice_key, leaf_key = jax.random.split(jax.random.fold_in(tree_key, depth))
        side, uniform = jax.random.uniform(choice_key, (2,), dtype)
        forwards = side < 0.5
        step = jnp.where(forwards, step_size, -step_size)
        edge, new = subtree(leaf_key, select(forwards, front, back), step, depth)
        back, front = select(forwards, (back, edge), (edge, front))
        # Favouring the new half moves the chain further, and is still reversible.
        span = _merge(
            span, new, new.is_open & (jnp.log(uniform) < new.log_weight - span.log_weight)
        )
        turned = span.turned | _has_turned(heading(back), heading(front), span.heading_sum)
        return depth + 1, back, front, span._replace(turned=turned)

    depth, _, _, span = jax.lax.while_loop(
        lambda tree: tree[3].is_open & (tree[0] < max_depth),
        double,
        (jnp.int32(0), start, start, root),
    )
    pairs = zip(span.choice.coordinates, point.coordinates, strict=True)
    moved = jnp.array([(new != old).any() for new, old in pairs]).any()
    rate = span.acceptance_sum / span.size.astype(dtype)
    error = span.energy - initial_energy
    return span.choice, report(rate, moved, span.fault, span.energy, error, span.size, depth)
