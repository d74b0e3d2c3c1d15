"""A NumPyro model as a density on a product of manifolds."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
from jax import Array
from numpyro import handlers
from numpyro.distributions import biject_to, constraints
from numpyro.infer import init_to_uniform, util

from gmc_jax.manifolds.base import Manifold
from gmc_jax.manifolds.circle import Circle
from gmc_jax.manifolds.ordinary import Euclidean
from gmc_jax.manifolds.power import Power
from gmc_jax.manifolds.sphere import Sphere
from gmc_jax.numpyro.distributions import OnManifold

Values = dict[str, Array]


def _is_latent(site: dict[str, Any]) -> bool:
    return site["type"] == "sample" and not site["is_observed"]


def _manifold_of(site: dict[str, Any], shape: tuple[int, ...]) -> Manifold | None:
    """None for an ordinary site, which NumPyro maps to real numbers."""
    support = site["fn"].support
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    if support is constraints.circular:
        return Circle(shape)
    if not (isinstance(support, OnManifold) or support is constraints.sphere):
        return None
    manifold = support.manifold if isinstance(support, OnManifold) else Sphere(shape[-1])
    for count in reversed(shape[: len(shape) - len(manifold.shape)]):
        manifold = Power(manifold, count)
    return manifold


def first_values(model: Callable[[], Any], rng_key: Array, strategy: Any = None) -> dict[str, Any]:
    """The latent sites, each with a value from `strategy`, or else any value in its support."""

    def choose(site: dict[str, Any]) -> Any:
        if not _is_latent(site) or site["value"] is not None:
            return None
        if site["fn"].support.is_discrete:
            raise ValueError(
                f"The latent site {site['name']!r} is discrete. Sum it out, or put GeodesicNUTS "
                "beside DiscreteGibbs in numpyro.infer.Gibbs."
            )
        if strategy is not None:
            return strategy(site)
        manifold = _manifold_of(site, site["fn"].shape(site["kwargs"].get("sample_shape", ())))
        key = site["kwargs"]["rng_key"]
        return init_to_uniform(site) if manifold is None else manifold.random_point(key)

    filled = handlers.substitute(handlers.seed(model, rng_key), substitute_fn=choose)
    return {
        name: site for name, site in handlers.trace(filled).get_trace().items() if _is_latent(site)
    }


@dataclass(frozen=True)
class Sites:
    """A position has a point for each site on a manifold, and real numbers for each other site.

    Every method takes the model with its arguments bound.
    """

    manifold: dict[str, Manifold]
    ordinary: frozenset[str]

    @staticmethod
    def of(model: Callable[[], Any]) -> "Sites":
        manifold: dict[str, Manifold] = {}
        ordinary = set()

        def inspect() -> None:
            for name, site in first_values(model, jax.random.key(0)).items():
                shape = jax.numpy.shape(site["value"])
                if (found := _manifold_of(site, shape)) is None:
                    found = Euclidean(biject_to(site["fn"].support).inverse_shape(shape))
                    ordinary.add(name)
                manifold[name] = found

        jax.eval_shape(inspect)
        if not manifold:
            raise ValueError("The model has no continuous latent site to sample.")
        return Sites(manifold, frozenset(ordinary))

    def _apply(self, function: Any, model: Callable[[], Any], values: Values) -> Any:
        curved = {name: x for name, x in values.items() if name not in self.ordinary}
        free = {name: x for name, x in values.items() if name in self.ordinary}
        return function(handlers.substitute(model, data=curved), (), {}, free)

    def logdensity(self, model: Callable[[], Any], position: Values) -> Array:
        return -self._apply(util.potential_energy, model, position)

    def values(self, model: Callable[[], Any], position: Values) -> Values:
        return position | self._apply(util.constrain_fn, model, position)

    def position(self, model: Callable[[], Any], values: Values) -> Values:
        trace = handlers.trace(handlers.substitute(model, data=values)).get_trace()
        free = {
            name: biject_to(trace[name]["fn"].support).inv(values[name]) for name in self.ordinary
        }
        return {name: values[name] for name in self.manifold} | free
