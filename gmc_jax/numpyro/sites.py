"""A NumPyro model as a density on a product of manifolds."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from numpyro import handlers
from numpyro.distributions import Delta, biject_to, constraints
from numpyro.infer import util

from gmc_jax.common.checks import import_extra
from gmc_jax.common.doubts import Doubt
from gmc_jax.common.xla import full_precision
from gmc_jax.kernels.target import in_forward_mode
from gmc_jax.manifolds.base import Manifold
from gmc_jax.manifolds.ordinary import Euclidean
from gmc_jax.numpyro.doubts import is_angle, mixture_doubts
from gmc_jax.numpyro.first_values import first_trace, is_latent
from gmc_jax.numpyro.handlers import Bound
from gmc_jax.numpyro.supports import base_support, chart_of, manifold_of

Values = dict[str, Array]


@dataclass(frozen=True)
class Sites:
    """A position has real numbers for each `ordinary` site, and its value for each other one."""

    manifold: dict[str, Manifold]
    shapes: dict[str, tuple[int, ...]]  # of the values
    ordinary: frozenset[str]
    discrete: frozenset[str]  # summed out
    deterministic: tuple[str, ...]  # those that depend on no discrete site
    angles: dict[str, tuple[float, float]]  # the bounds of sites that span one turn
    bounded: frozenset[str]  # on an interval: an `Interval` if its bounds are known, or ordinary
    nesting: int  # of the plates
    doubts: tuple[Doubt, ...]

    @staticmethod
    def of(model: Bound, *, uses_charts: bool) -> "Sites":
        found = []
        jax.eval_shape(lambda: found.append(_inspect(model, uses_charts)))
        return found[0]

    def enumerated(self, model: Bound) -> Bound:
        return _enumerated(model, self.nesting) if self.discrete else model

    def _parts(self, model: Bound, position: Values) -> tuple[Bound, Values]:
        given = {name: x for name, x in position.items() if name not in self.ordinary}
        free = {name: x for name, x in position.items() if name in self.ordinary}
        return handlers.substitute(model, data=given), free

    def logdensity(self, model: Bound, position: Values) -> Array:
        model, free = self._parts(self.enumerated(model), position)
        return -util.potential_energy(model, (), {}, free, enum=bool(self.discrete))

    def density(self, model: Bound, is_forward: bool) -> Callable[[Values], Array]:
        logdensity = functools.partial(self.logdensity, model)
        return in_forward_mode(logdensity) if is_forward else logdensity

    @full_precision()
    def values(self, model: Bound, position: Values, *, has_deterministic: bool = True) -> Values:
        names = (*self.ordinary, *self.deterministic * has_deterministic)
        if not names:
            return dict(position)
        model, free = self._parts(model, position)
        model = handlers.seed(model, 0) if self.discrete else model
        found = util.constrain_fn(model, (), {}, free, return_deterministic=True)
        return position | {name: found[name] for name in names}

    def position(self, model: Bound, values: Values) -> Values:
        """Of those sites that `values` has."""
        position = {name: x for name, x in values.items() if name in self.manifold}
        if free := self.ordinary & set(values):
            trace = first_trace(handlers.substitute(model, data=position), jax.random.key(0))
            position |= {k: biject_to(trace[k]["fn"].support).inv(values[k]) for k in free}
        return position


def _enumerated(model: Bound, nesting: int) -> Bound:
    import_extra("funsor", "numpyro")
    from numpyro.contrib.funsor import config_enumerate, enum

    return enum(config_enumerate(model), -nesting - 1)


def _refuse_unfit(name: str, site: dict[str, Any]) -> None:
    if site["type"] == "plate" and site["args"][1] not in (None, site["args"][0]):
        raise ValueError(
            f"The plate {name!r} takes a subsample, but the sampler needs the whole density. "
            "Remove subsample_size; or for minibatches use NumPyro's HMCECS or SVI."
        )
    if is_latent(site) and isinstance(site["fn"], Delta):
        raise ValueError(f"The latent site {name!r} is a Delta. Use numpyro.deterministic.")
    if is_latent(site) and site["fn"].support.is_discrete and not site["fn"].has_enumerate_support:
        raise ValueError(
            f"The latent site {name!r} is discrete, and has too many values to be summed out. Give "
            "it a finite law such as Categorical, sum it out by hand with numpyro.factor, or put "
            "GeodesicNUTS beside an update of your own in numpyro.infer.Gibbs."
        )


def _inspect(model: Bound, uses_charts: bool) -> Sites:
    trace = first_trace(model, jax.random.key(0))
    for name, site in trace.items():
        _refuse_unfit(name, site)
    latent = {name: site for name, site in trace.items() if is_latent(site)}
    discrete = frozenset(name for name, site in latent.items() if site["fn"].support.is_discrete)
    values = {name: site["value"] for name, site in latent.items() if name not in discrete}
    if not values:
        raise ValueError("The model has no continuous latent site to sample.")
    manifold, ordinary, angles = {}, set(), {}
    for name, value in values.items():
        support, shape = base_support(trace[name]), jnp.shape(value)
        found = manifold_of(support, shape) or (chart_of(support, shape) if uses_charts else None)
        if found is None:
            found = Euclidean(biject_to(trace[name]["fn"].support).inverse_shape(shape))
            ordinary.add(name)
        manifold[name] = found
        if bounds := is_angle(support):
            angles[name] = bounds
    frames = [frame for site in trace.values() for frame in site.get("cond_indep_stack", ())]
    nesting, summed = max((-frame.dim for frame in frames if frame.dim), default=0), trace
    if discrete:
        # Only the inner trace keeps the deterministic sites.
        enumerated = handlers.trace(_enumerated(model, nesting))
        from numpyro.contrib.funsor import log_density

        log_density(enumerated, (), {}, values)
        summed = enumerated.trace
    deterministic = tuple(
        name
        for name, site in trace.items()
        if site["type"] == "deterministic"
        and jnp.shape(site["value"]) == jnp.shape(summed.get(name, site)["value"])
    )
    shapes = {name: jnp.shape(value) for name, value in values.items()}
    doubts = tuple(dict.fromkeys(mixture_doubts(trace, summed)))
    bounded = frozenset(
        k for k in values if isinstance(base_support(trace[k]), constraints.interval)
    )
    return Sites(
        manifold,
        shapes,
        frozenset(ordinary),
        discrete,
        deterministic,
        angles,
        bounded,
        nesting,
        doubts,
    )
