"""What ArviZ needs of a model besides its draws: the data, the plates and the log likelihood."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import handlers
from numpyro.distributions import Distribution, Unit
from numpyro.primitives import Messenger

from gmc_jax.common.trees import Tree
from gmc_jax.common.xla import full_precision
from gmc_jax.numpyro.distributions import inspected
from gmc_jax.numpyro.handlers import Bound
from gmc_jax.numpyro.sites import Sites, Values
from gmc_jax.results.export import Extras, pointwise


def _trace(model: Bound, values: Values) -> dict[str, Any]:
    return handlers.trace(handlers.substitute(handlers.seed(model, 0), data=values)).get_trace()


def _observed(trace: dict[str, Any]) -> dict[str, Any]:
    """A `factor` is no observation."""

    def is_factor(law: Any) -> bool:
        return isinstance(law, Unit) or (hasattr(law, "base_dist") and is_factor(law.base_dist))

    return {
        name: site
        for name, site in trace.items()
        if site["type"] == "sample" and site["is_observed"] and not is_factor(site["fn"])
    }


def _plates(site: dict[str, Any]) -> list[Any]:
    return sorted(site.get("cond_indep_stack", ()), key=lambda frame: frame.dim)


@full_precision()
def extras(sites: Sites, model: Bound, draws: Tree) -> Extras:
    if not (isinstance(draws, dict) and set(sites.manifold) <= set(draws)):
        return Extras({}, {}, {})
    draws = {name: draws[name] for name in sites.manifold}
    with inspected():
        trace = _trace(model, jax.tree.map(lambda x: x[0, 0], draws))
        likelihood = pointwise(functools.partial(_log_likelihood, sites, model), draws)
    dims = {}
    for name, site in trace.items():
        sizes = tuple(frame.size for frame in _plates(site))
        if site["type"] in ("sample", "deterministic") and sizes:
            shapes = (np.shape(site["value"]), np.shape(likelihood.get(name))[2:] or sizes)
            if all(shape[: len(sizes)] == sizes for shape in shapes):
                dims[name] = [frame.name for frame in _plates(site)]
    data = {name: np.asarray(site["value"]) for name, site in _observed(trace).items()}
    return Extras(likelihood, data, dims)


def _log_likelihood(sites: Sites, model: Bound, values: Values) -> Values:
    trace = _trace(model, values)
    plain = {name: site["fn"].log_prob(site["value"]) for name, site in _observed(trace).items()}
    if not sites.discrete:
        return plain
    from numpyro.contrib.funsor import log_density

    summed = log_density(sites.enumerated(model), (), {}, values)[1]
    # A scan over discrete states renames and splits its sites.
    if any(name.startswith("_PREV_") for name in summed):
        return {}

    def with_terms(name: str, terms: Array) -> Array:
        # Outside the trace, so that it acts before the site is recorded.
        with _Replace(name, terms):
            return log_density(sites.enumerated(model), (), {}, values)[0]

    for name, one in plain.items():
        terms = summed[name]["fn"].log_prob(summed[name]["value"])
        if terms.size == one.size:
            continue
        plates = set(_plates(trace[name]))
        is_local = all(plates <= set(_plates(trace[other])) for other in sites.discrete)
        is_local &= one.size == math.prod(frame.size for frame in plates)
        rule = _given_own_states if is_local else _given_the_others
        plain[name] = rule(functools.partial(with_terms, name), terms, one.shape)
    return plain


def _given_own_states(joint: Callable[[Array], Array], terms: Array, shape: Any) -> Array:
    """Without these observations, the slope in each term is the chance of its discrete state."""
    chances = jax.grad(joint)(jnp.zeros_like(terms))
    return jax.nn.logsumexp((jnp.log(chances) + terms).reshape(-1, *shape), axis=0)


def _given_the_others(joint: Callable[[Array], Array], terms: Array, shape: Any) -> Array:
    """Observations that share a discrete site are left out one at a time."""
    places = np.arange(math.prod(shape)).reshape(shape)
    rest = jax.lax.map(lambda k: joint(jnp.where(places == k, 0, terms)), places.ravel())
    return (joint(terms) - rest).reshape(shape)


class _Terms(Distribution):
    def __init__(self, terms: Array) -> None:
        self.terms = terms
        super().__init__(terms.shape)

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        return self.terms


class _Replace(Messenger):
    def __init__(self, name: str, terms: Array) -> None:
        self.name, self.terms = name, terms
        super().__init__()

    def postprocess_message(self, msg: dict[str, Any]) -> None:
        if msg["type"] == "sample" and msg["name"] == self.name:
            msg["fn"] = _Terms(self.terms)
