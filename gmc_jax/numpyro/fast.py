"""A NumPyro model through `gmc_jax.sample`."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax import Array

from gmc_jax.common.checks import check_count, check_key, with_plain_settings
from gmc_jax.common.doubts import checked, warn
from gmc_jax.common.trees import Tree, is_traced
from gmc_jax.kernels.target import NoStart
from gmc_jax.manifolds.base import Manifold
from gmc_jax.manifolds.bounded import Interval
from gmc_jax.manifolds.ordinary import Euclidean
from gmc_jax.numpyro.distributions import inspected, with_constants
from gmc_jax.numpyro.doubts import angle_doubts, constant_doubts
from gmc_jax.numpyro.handlers import Bound, bind
from gmc_jax.numpyro.options import refuse_in_sample
from gmc_jax.numpyro.pointwise import extras
from gmc_jax.numpyro.sites import Sites, Values
from gmc_jax.numpyro.starts import bad_datum, read_start
from gmc_jax.results.result import Result
from gmc_jax.runtime.args import check_args
from gmc_jax.runtime.programs import run_once
from gmc_jax.sampling import resume as resuming
from gmc_jax.sampling import sample as sampling
from gmc_jax.sampling.carry import carried
from gmc_jax.sampling.evidence import Evidence, integrate, reported
from gmc_jax.sampling.options import ResumeCall, SampleCall


def sample(
    rng_key: Array,
    model: Callable[..., Any],
    *,
    args: tuple[Any, ...] = (),
    kwargs: dict[str, Any] | None = None,
    init_strategy: Any = None,
    forward_mode_differentiation: bool = False,
    **options: Any,
) -> Result:
    """Draw from the posterior of a NumPyro model.

    Draws are under the sites' names, constrained, with the deterministic sites. Discrete latent
    sites are summed out, and a deterministic site that depends on one is left out.

    Args:
        rng_key: A JAX key.
        model: It is called as `model(*args, **kwargs)`.
        args: For the model.
        kwargs: For the model.
        init_strategy: One of NumPyro's, for the sites that `initial_position` leaves out.
        forward_mode_differentiation: As for NumPyro's NUTS. It is taken unasked where it must be,
            as through a `while_loop`.
        **options: Those of `gmc_jax.sample`. `initial_position` has the sites' values, and
            `record` gets them; so do `inequalities` and `equalities`, followed by `args`.

    >>> model = lambda: numpyro.sample("x", gmc.numpyro.VonMisesFisher([0, 0, 1], 10.0))
    >>> gmc.numpyro.sample(jax.random.key(0), model).draws["x"].shape
    (4, 1000, 3)
    """
    given = (rng_key, model, args, kwargs, init_strategy, forward_mode_differentiation, options)
    with prepared(*given) as (call, finish):
        return carried(sampling.report(finish(sampling.run(call))), _as_given(call, options))


def evidence(
    rng_key: Array,
    model: Callable[..., Any],
    args: tuple[Any, ...] = (),
    *,
    kwargs: dict[str, Any] | None = None,
    init_strategy: Any = None,
    forward_mode_differentiation: bool = False,
    **options: Any,
) -> Evidence:
    """The marginal likelihood of a NumPyro model, as `gmc_jax.evidence` gives it.

    Args:
        rng_key: A JAX key.
        model: As for `sample`. Our laws get their normalising constants where they have one. It
            warns of one that has none, and of a prior that is improper, masked or scaled.
        args: For the model.
        kwargs: For the model.
        init_strategy: As for `sample`.
        forward_mode_differentiation: As for `sample`.
        **options: As for `sample`.

    >>> model = lambda: numpyro.sample("x", gmc.numpyro.VonMisesFisher([0, 0, 1], 10.0))
    >>> abs(gmc.numpyro.evidence(jax.random.key(0), model).log_evidence) < 0.05
    True
    """
    given = (rng_key, model, args, kwargs, init_strategy, forward_mode_differentiation, options)
    with with_constants(), prepared(*given) as (call, finish):
        found, doubts = integrate(call)
        doubts += constant_doubts(bind(model, check_args(args), kwargs), check_key(rng_key))
        found = dataclasses.replace(found, result=finish(found.result))
        return reported(found, doubts, _as_given(call, options))


def _as_given(call: SampleCall, options: dict[str, Any]) -> SampleCall:
    return dataclasses.replace(call, warm_start=options.get("warm_start"))


@contextlib.contextmanager
def prepared(
    rng_key: Array,
    model: Callable[..., Any],
    args: tuple[Any, ...],
    kwargs: dict[str, Any] | None,
    init_strategy: Any,
    forward_mode_differentiation: bool,
    options: dict[str, Any],
) -> Iterator[tuple[SampleCall, Callable[[Result], Result]]]:
    """The call of `gmc_jax.sample`, and what gives its result the model."""
    refuse_in_sample(options)
    bound, sites = read_model(model, args, kwargs)
    density = sites.density(bound, forward_mode_differentiation)
    call = SampleCall(
        **sampling.with_defaults(sampling.sample, rng_key, density, sites.manifold, **options)
    )
    count = check_count("num_chains", call.num_chains)
    recorder = _recorder(sites, bound, call.record)
    walls = _on_values(sites, bound, call.inequalities, args)
    with inspected():
        start, doubts = with_plain_settings(read_start)(
            check_key(rng_key), sites, bound, call.initial_position, init_strategy, count
        )
        warn(doubts)
        try:
            yield (
                dataclasses.replace(
                    call,
                    initial_position=start,
                    warm_start=_with_own_intervals(call.warm_start, sites),
                    record=recorder,
                    inequalities=walls,
                    equalities=_on_values(sites, bound, call.equalities, args),
                ),
                lambda result: _with_model(result, sites, bound, call.record),
            )
        except NoStart as error:
            raise NoStart(bad_datum(bound) or error) from None


def resume(
    result: Result,
    model: Callable[..., Any],
    *,
    num_samples: int,
    args: tuple[Any, ...] = (),
    kwargs: dict[str, Any] | None = None,
    forward_mode_differentiation: bool = False,
    **options: Any,
) -> Result:
    """Go on with a run of `gmc_jax.numpyro.sample`. It refuses another model or other data.

    Args:
        result: From `sample`, `resume` or `gmc_jax.load`.
        model: The run's model.
        num_samples: How many draws to add to each chain.
        args: For the model.
        kwargs: For the model.
        forward_mode_differentiation: As for `sample`.
        **options: Those of `gmc_jax.resume`.

    >>> model = lambda: numpyro.sample("x", gmc.numpyro.VonMisesFisher([0, 0, 1], 10.0))
    >>> first = gmc.numpyro.sample(jax.random.key(0), model)
    >>> gmc.numpyro.resume(first, model, num_samples=500).draws["x"].shape
    (4, 1500, 3)
    """
    bound, sites = read_model(model, args, kwargs)
    density = sites.density(bound, forward_mode_differentiation)
    options = {"manifold": sites.manifold, "num_samples": num_samples} | options
    call = ResumeCall(**sampling.with_defaults(resuming.resume, result, density, **options))
    own = call.record or (result._settings.record if isinstance(result, Result) else None)
    walls = _on_values(sites, bound, call.inequalities, args)
    call = dataclasses.replace(
        call,
        record=_recorder(sites, bound, own),
        inequalities=walls,
        equalities=_on_values(sites, bound, call.equalities, args),
    )
    with inspected():
        return sampling.report(_with_model(resuming.go_on(call), sites, bound, own))


@with_plain_settings
def read_model(model: Any, args: Any, kwargs: Any) -> tuple[Bound, Sites]:
    bound = bind(model, check_args(args), kwargs)
    with inspected():
        return bound, Sites.of(bound, uses_charts=True)


def _with_own_intervals(warm: Any, sites: Sites) -> Any:
    """A site whose bounds are traced is an ordinary one, with the coordinates of an `Interval`."""
    if not isinstance(warm, Result):
        return warm
    recipe = warm._settings.recipe

    def factor(name: str, old: Manifold) -> Manifold:
        new = sites.manifold[name] if name in sites.bounded else old
        is_same = {type(new), type(old)} == {Interval, Euclidean} and new.shape == old.shape
        return new if is_same else old

    factors = tuple(map(factor, recipe.layout.names, recipe.layout.factors))
    recipe = dataclasses.replace(recipe, layout=dataclasses.replace(recipe.layout, factors=factors))
    return dataclasses.replace(warm, _settings=dataclasses.replace(warm._settings, recipe=recipe))


def _recorder(sites: Sites, model: Bound, own: Any) -> Callable[[Values], Tree]:
    if not (own is None or callable(own)):
        raise TypeError(f"record must be a function of the sites' values, but it is {own!r}.")
    values = functools.partial(sites.values, model)
    return values if own is None else lambda position: own(values(position))


def _on_values(sites: Sites, model: Bound, inequalities: Any, args: Any) -> Any:
    if not callable(inequalities):
        return inequalities
    return lambda position: inequalities(sites.values(model, position), *args)


def _with_model(result: Result, sites: Sites, model: Bound, record: Any) -> Result:
    doubts = [*result._settings.doubts, *sites.doubts]
    if record is None and not is_traced(result):
        for name, bounds in sites.angles.items():
            draws = np.concatenate(np.asarray(result.draws[name]))
            doubts += checked(f"the bounds of {name}", angle_doubts, name, bounds, draws)
    settings = dataclasses.replace(result._settings, doubts=tuple(doubts), record=record)

    judge = functools.partial(logdensity_of, sites, model)
    known = result._attached.judge or (judge if record is None else None)
    attached = result._attached._replace(
        judge=known, extras=functools.partial(extras, sites, model)
    )
    return dataclasses.replace(result, _settings=settings)._with(attached)


def logdensity_of(sites: Sites, model: Bound, draws: dict[str, Any]) -> np.ndarray:
    def logdensity(values: Values) -> Array:
        return sites.logdensity(model, sites.position(model, values))

    with inspected():
        return run_once(None, jax.vmap(logdensity), {k: draws[k] for k in sites.manifold})
