"""A posterior mean that has derivatives."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gmc_jax.common import jaxprs
from gmc_jax.common.checks import with_plain_settings
from gmc_jax.common.meshes import off_the_mesh
from gmc_jax.common.trees import Tree, is_traced
from gmc_jax.diagnostics.arrays import error_of_mean
from gmc_jax.manifolds.layout import Layout
from gmc_jax.results.result import Result
from gmc_jax.runtime.density import blank_position, trace_density
from gmc_jax.runtime.programs import run_once
from gmc_jax.sampling.carry import carried
from gmc_jax.sampling.derivatives import at_draws, held, log_weights, run_with_positions
from gmc_jax.sampling.options import SampleCall
from gmc_jax.sampling.sample import report, run, sample, with_defaults


class Expectation(NamedTuple):
    value: Tree
    error: Tree
    result: Result


def expectation(
    rng_key: Array,
    fn: Callable[..., Tree],
    logdensity_fn: Callable[..., Any],
    manifold: Tree,
    args: tuple[Any, ...] = (),
    **options: Any,
) -> Expectation:
    """The posterior mean of `fn(position, *args)`, as `value`, with its Monte Carlo `error`.

    `value` has derivatives of every order in `args`, and in whatever the two functions close over.
    It works under `jit`, `vmap`, `scan`, `grad`, `jvp` and `hessian`. A derivative in something
    that moves an inequality, a bound, an equality or a wall of −inf is refused. `result` is the
    run, which can be carried from step to step as a `warm_start`.

    Args:
        rng_key: A JAX key.
        fn: Gives any pytree of arrays.
        logdensity_fn: As for `sample`.
        manifold: As for `sample`.
        args: As for `sample`.
        **options: Those of `sample`.

    >>> def height(pull):
    ...     given = (lambda x: x[2], lambda x: pull * x[2], gmc.Sphere(3))
    ...     return gmc.expectation(jax.random.key(0), *given).value
    >>> round(float(jax.grad(height)(10.0)), 2)
    0.01
    """
    call = SampleCall(
        **with_defaults(sample, rng_key, logdensity_fn, manifold, args=args, **options),
        is_weighed=True,
    )
    found = _expected(call, fn)
    return found._replace(result=carried(report(found.result), call))


@with_plain_settings
def _expected(call: SampleCall, fn: Callable[..., Tree]) -> Expectation:
    if not callable(fn):
        raise TypeError(f"fn must be a function of the position and args, but it is {fn!r}.")
    layout = Layout.of(call.manifold)
    density = trace_density(call.logdensity_fn, layout, call.args)

    fn = fn if is_traced(density.data) else off_the_mesh(fn)

    def quantities(position: Tree) -> Tree:
        found = jax.tree.map(jnp.asarray, fn(position, *density.args))
        return jax.tree.map(lambda x: x.astype(jnp.result_type(x, float)), found)

    jaxpr = jaxprs.trace(quantities, blank_position(layout))[0]
    result, positions = run_with_positions(call, run)

    def moments(positions: Tree) -> tuple[Tree, Tree]:
        values = at_draws(quantities, positions, jaxprs.largest_array(jaxpr))
        if not is_traced(density.data):
            return jax.tree.map(lambda x: x.mean((0, 1)), values), _errors(values)
        weights = jax.nn.softmax(log_weights(call, density, positions), (0, 1))

        def mean(x: Array) -> Array:
            # The weights' derivatives sum to zero only to within rounding.
            middle = held(x).mean((0, 1))
            return middle + jnp.tensordot(weights.astype(x.dtype), x - middle, 2)

        return jax.tree.map(mean, values), _errors(values)

    value, error = jax.tree.map(jnp.asarray, run_once(None, moments, positions))
    return Expectation(value, error, result)


def _errors(values: Tree) -> Tree:
    return jax.tree.map(error_of_mean, held(values))
