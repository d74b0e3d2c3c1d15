"""Derivatives of a posterior: the draws are held fixed, and each gets a weight.

The weight is exp(log π(x, θ) − stop_gradient(log π(x, θ))), which is 1. The weighted mean has the
derivatives of the posterior mean, and the log of the mean weight those of the log evidence, to
every order; unless θ moves the support.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from gmc_jax.common.dependence import inputs_of_walls, inputs_used
from gmc_jax.common.trees import Tree, is_traced
from gmc_jax.manifolds.layout import Layout
from gmc_jax.runtime.density import Density, trace_density
from gmc_jax.sampling.options import SampleCall
from gmc_jax.sampling.tracing import closed_over

_OF_DRAWS = (
    "sample has no derivatives, since its draws are accepted or rejected. For a posterior "
    "mean that has them, use gmc_jax.expectation; and for the log evidence, gmc_jax.evidence. If "
    "the draws are meant to be held fixed, pass what they depend on through jax.lax.stop_gradient."
)
_OF_THE_SUPPORT = (
    "The derivative is in something that may move {}, and weighing the draws would give a wrong "
    "one. Change variables so that the support stays where it is, or pass that input through "
    "jax.lax.stop_gradient."
)
# The arrays of so many draws at once hold about this many numbers.
_ENTRIES = 2**20


def held(tree: Tree) -> Tree:
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if is_traced(x) else x, tree)


def _refusing(rng_key: Array, watched: Tree, text: str) -> Array:
    """The key, such that any derivative in what is `watched` raises an error."""
    if not (tracers := list(filter(is_traced, jax.tree.leaves(watched)))):
        return rng_key
    passed = jax.custom_jvp(lambda key, _: key)

    @passed.defjvp
    def refuse(*_: Any) -> Any:
        raise ValueError(text)

    return passed(rng_key, tracers)


def past_equalities(rng_key: Array, call: SampleCall) -> Array:
    given = (call.logdensity_fn, Layout.of(call.manifold), call.args)
    text = _OF_THE_SUPPORT.format("the equalities") if call.is_weighed else _OF_DRAWS
    return _refusing(rng_key, trace_density(*given).data, text)


def without_derivatives(
    rng_key: Array, layout: Layout, density: Density, others: Tree, is_weighed: bool
) -> tuple[Array, Density, Tree]:
    """What a run reads: held fixed if its draws will be weighed, or else refusing derivatives."""
    (code, data, *_), bounds = density, closed_over(layout, rng_key)
    if not is_weighed:
        return _refusing(rng_key, (data, others, bounds), _OF_DRAWS), density, others
    rng_key = _refusing(
        rng_key, bounds, _OF_THE_SUPPORT.format("a bound or a constraint of the manifold")
    )
    blanks = [None] * code.num_factors
    if code.walls and is_traced(data):
        inputs = [*data.wall_constants, *blanks, *data.args]
        watched = [inputs[k] for k in sorted(inputs_used(code.walls.jaxpr))]
        rng_key = _refusing(rng_key, watched, _OF_THE_SUPPORT.format("the inequalities"))
    if is_traced(data):
        inputs, first = [*data.density_constants, *blanks, *data.args], len(data.density_constants)
        walls = inputs_of_walls(code.gradient, frozenset(range(first, first + len(blanks))))
        text = _OF_THE_SUPPORT.format("a wall, beyond which the log density is -inf")
        rng_key = _refusing(rng_key, [inputs[k] for k in sorted(walls)], text)
    return rng_key, held_density(density), held(others)


def held_density(density: Density) -> Density:
    again = density.trace_again
    return density._replace(data=held(density.data), trace_again=lambda: held_density(again()))


def run_with_positions(call: SampleCall, run: Callable[[SampleCall], Any]) -> tuple[Any, Tree]:
    """A run whose draws will be weighed; and its positions, whatever it records."""
    record, count = call.record, len(Layout.of(call.manifold).factors)
    both = record and (lambda x: (x, record(x)))
    result = run(dataclasses.replace(call, record=both, is_weighed=True))
    if record is None:
        return result, result.draws
    settings = dataclasses.replace(
        result._settings, spaces=result._settings.spaces[count:], record=record
    )
    timing = type(result._attached)(timing=result.timing)
    own = dataclasses.replace(result, draws=result.draws[1], _settings=settings)._with(timing)
    return own, result.draws[0]


def at_draws(function: Callable[[Tree], Tree], draws: Tree, entries: int) -> Tree:
    """Of arrays (chain, draw, ...). One draw computes arrays of up to so many `entries`."""
    lead = jax.tree.leaves(draws)[0].shape[:2]
    flat = jax.tree.map(lambda x: jnp.reshape(x, (-1, *x.shape[2:])), draws)
    if (size := max(_ENTRIES // entries, 1)) >= (count := lead[0] * lead[1]):
        found = jax.vmap(function)(flat)
    else:
        # A size that leaves no remainder compiles once; and a gradient keeps no batch's arrays.
        size = next(k for k in range(size, 0, -1) if not count % k)
        found = jax.lax.map(jax.checkpoint(function), flat, batch_size=size)
    return jax.tree.map(lambda x: x.reshape(*lead, *x.shape[1:]), found)


def log_weights(call: SampleCall, density: Density, positions: Tree) -> Array:
    """Zeros (chain, draw), with the derivatives of the log density."""

    def log_weight(position: Tree) -> Array:
        value = jnp.asarray(call.logdensity_fn(position, *density.args))
        return value - jax.lax.stop_gradient(value)

    return at_draws(log_weight, positions, density.code.largest_array)
