"""The multinomial No-U-Turn sampler, with its trees built leaf by leaf."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gmc_jax.common.anywhere import choose
from gmc_jax.common.trees import take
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


class _Runs(NamedTuple):
    """Row k is about the open run of 2^k leaves: headings at and before its start."""

    first: Array
    previous: Array
    sum_before: Array


def _has_turned(first: Array, last: Array, total: Array) -> Array:
    travel = total - (first + last) / 2
    return ((travel * first).sum(-1) <= 0) | ((travel * last).sum(-1) <= 0)


def _halves_have_turned(old: tuple[Array, ...], new: tuple[Array, ...]) -> Array:
    """Each half is its first heading, its last, and their sum.

    The whole may have come full circle, so each half is also tried with its nearest neighbour.
    """
    return (
        _has_turned(old[0], new[1], old[2] + new[2])
        | _has_turned(old[0], new[0], old[2] + new[0])
        | _has_turned(old[1], new[1], old[1] + new[2])
    )


def _merge(old: _Span, new: _Span, takes_new: Array) -> _Span:
    choice, energy = choose(takes_new, (new.choice, new.energy), (old.choice, old.energy))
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
    rng_key: Array,
    point: Point,
    target: Target,
    metric: Metric,
    step_size: Array,
    max_depth: int,
    sure_gain: Any = jnp.inf,
) -> tuple[Point, Info]:
    dtype = point.value.dtype
    noise_key, tree_key = jax.random.split(rng_key)
    start = launch(metric, point, jax.random.normal(noise_key, (metric.noise_size,), dtype))
    initial_energy = start.energy(metric)

    def heading(phase: Phase) -> Array:
        return metric.heading(phase.place, phase.momentum)

    def leaf(phase: Phase) -> _Span:
        energy = phase.energy(metric)
        fault, log_weight = judge(start, phase, energy - initial_energy, sure_gain)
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

    def subtree(key: Array, edge: Phase, step: Array, depth: Array) -> tuple[Phase, _Span, Array]:
        def add_leaf(growth: tuple) -> tuple:
            edge, span, runs = growth
            index, previous = span.size, heading(edge)
            edge = integrate(target, metric, edge, step, 1)
            new = leaf(edge)
            place_in_run = index % (1 << levels)
            runs = jax.tree.map(
                lambda now, kept: jnp.where((place_in_run == 0)[:, None], now[None], kept),
                _Runs(new.heading_sum, previous, span.heading_sum),
                runs,
            )
            log_uniform = -jax.random.exponential(jax.random.fold_in(key, index), dtype=dtype)
            log_share = new.log_weight - jnp.logaddexp(span.log_weight, new.log_weight)
            span = _merge(span, new, log_uniform <= log_share)
            # A run that ends here has the run of the row before it as its second half.
            whole, half = take(runs, slice(1, None)), take(runs, slice(-1))
            turns = _halves_have_turned(
                (whole.first, half.previous, half.sum_before - whole.sum_before),
                (half.first, new.heading_sum[None], span.heading_sum[None] - half.sum_before),
            )
            ends_here = (place_in_run == (1 << levels) - 1)[1:]
            return edge, span._replace(turned=(turns & ends_here).any()), runs

        rows = jnp.zeros((max_depth, len(root.heading_sum)), dtype)
        edge, span, runs = jax.lax.while_loop(
            lambda growth: growth[1].is_open & (growth[1].size < 1 << depth),
            add_leaf,
            (edge, empty, _Runs(rows, rows, rows)),
        )
        return edge, span, runs.first[depth]

    def double(tree: tuple) -> tuple:
        depth, back, front, span = tree
        choice_key, leaf_key = jax.random.split(jax.random.fold_in(tree_key, depth))
        side, uniform = jax.random.uniform(choice_key, (2,), dtype)
        forwards = side < 0.5
        step = jnp.where(forwards, step_size, -step_size)
        near, far = choose(forwards, (front, back), (back, front))
        edge, new, first = subtree(leaf_key, near, step, depth)
        turned = _halves_have_turned(
            (heading(far), heading(near), span.heading_sum), (first, heading(edge), new.heading_sum)
        )
        back, front = choose(forwards, (back, edge), (edge, front))
        # Favouring the new half moves the chain further, and is still reversible.
        span = _merge(
            span, new, new.is_open & (jnp.log(uniform) < new.log_weight - span.log_weight)
        )
        return depth + 1, back, front, span._replace(turned=span.turned | turned)

    # Two rotations at unrelated speeds can pass every U-turn test by chance.
    lap = metric.lap_time() / step_size
    depth, _, _, span = jax.lax.while_loop(
        lambda tree: tree[3].is_open & (tree[0] < max_depth) & (tree[3].size < lap),
        double,
        (jnp.int32(0), start, start, root),
    )
    pairs = zip(span.choice.coordinates, point.coordinates, strict=True)
    moved = jnp.array([(new != old).any() for new, old in pairs]).any()
    rate = span.acceptance_sum / span.size.astype(dtype)
    error = span.energy - initial_energy
    return span.choice, report(rate, moved, span.fault, span.energy, error, span.size, depth)
