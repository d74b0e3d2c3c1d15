"""A NumPyro model through `gmc_jax.sample_many`."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from gmc_jax.common.checks import with_plain_settings
from gmc_jax.common.trees import Tree, stack, take
from gmc_jax.manifolds.layout import Layout
from gmc_jax.numpyro.distributions import inspected
from gmc_jax.numpyro.fast import logdensity_of, prepared, read_model
from gmc_jax.numpyro.handlers import Bound
from gmc_jax.numpyro.options import refuse_in_sample
from gmc_jax.numpyro.pointwise import extras
from gmc_jax.numpyro.sites import Sites
from gmc_jax.results.export import Extras
from gmc_jax.results.result import Attached, Result
from gmc_jax.runtime.density import trace_density
from gmc_jax.sampling import sample as sampling
from gmc_jax.sampling.many.front import OF_THE_BATCH, UNTHINNED, read_sets, run_many
from gmc_jax.sampling.options import SampleCall


def sample_many(
    rng_key: Array,
    model: Callable[..., Any],
    args: tuple[Any, ...] = (),
    in_axes: Any = 0,
    *,
    kwargs: dict[str, Any] | None = None,
    keep: str = "draws",
    init_strategy: Any = None,
    forward_mode_differentiation: bool = False,
    **options: Any,
) -> Any:
    """The posterior of a NumPyro model for each of many data sets, as one batch.

    Its `to_arviz()` has each data set's observations and pointwise log likelihood.

    Args:
        rng_key: A JAX key.
        model: As for `sample`. It sees one data set.
        args: The data of all.
        in_axes: As for `gmc_jax.sample_many`.
        kwargs: For the model. All data sets share them.
        keep: As for `gmc_jax.sample_many`.
        init_strategy: As for `sample`.
        forward_mode_differentiation: As for `sample`.
        **options: As for `gmc_jax.sample_many`.

    >>> model = lambda pull: numpyro.sample("x", gmc.numpyro.VonMisesFisher([0, 0, 1], pull))
    >>> batch = gmc.numpyro.sample_many(jax.random.key(0), model, args=(jnp.array([10.0, 20]),))
    >>> batch.draws["x"].shape
    (2, 4, 1000, 3)
    """
    refuse_in_sample(options)
    sets, options = read_sets(rng_key, args, in_axes), UNTHINNED | options

    def model_of(args: Any) -> tuple[Sites, Bound]:
        return read_model(model, args, kwargs)[::-1]

    def one(key: Any, args: Any, start: Tree, warm: Result | None) -> Result:
        own = options | OF_THE_BATCH | {"initial_position": start, "warm_start": warm}
        given = (key, model, args, kwargs, init_strategy, forward_mode_differentiation, own)
        with prepared(*given) as (call, finish):
            return finish(sampling.run(call))

    def attached(args: Any) -> Attached:
        if options.get("record"):
            return Attached()
        return Attached(
            lambda draws: logdensity_of(*model_of(args), draws),
            lambda draws: extras(*model_of(args), draws),
        )

    def of_all(draws: Tree) -> Extras:
        draws = jax.tree.map(np.asarray, draws)
        count = len(jax.tree.leaves(draws)[0])
        each = [extras(*model_of(sets[k][0]), take(draws, k)) for k in range(count)]
        return Extras(*stack([x[:2] for x in each]), each[0].dims)

    sites, bound = model_of(sets[next(filter(sets.is_finite, range(sets.size)), 0)][0])
    density = sites.density(bound, forward_mode_differentiation)
    call = SampleCall(
        **sampling.with_defaults(sampling.sample, rng_key, density, sites.manifold, **options)
    )
    with inspected():
        first = with_plain_settings(trace_density)(density, Layout.of(sites.manifold), ())
    return run_many(call, sets, first, one, attached, keep, extras=of_all)
