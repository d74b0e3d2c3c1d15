"""Where the chains of a NumPyro model begin, and why they cannot."""

import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import handlers

from gmc_jax.common.anywhere import copies, finite_rows
from gmc_jax.common.checks import float_dtype
from gmc_jax.common.doubts import Doubt
from gmc_jax.common.trees import Tree, is_traced
from gmc_jax.manifolds.base import point_dtype
from gmc_jax.manifolds.layout import Layout
from gmc_jax.manifolds.ordinary import Euclidean
from gmc_jax.manifolds.points import read_starts
from gmc_jax.numpyro.first_values import first_trace, given_values
from gmc_jax.numpyro.handlers import Bound
from gmc_jax.numpyro.sites import Sites, Values
from gmc_jax.runtime.programs import run_once

# As NumPyro does, a random strategy is tried this often for a start inside the support.
STRATEGY_TRIES = 100
# A site is at fault if its density is not finite at this many random values of the others.
_TRIES_FOR_A_SITE = 8


def read_start(
    rng_key: Array, sites: Sites, model: Bound, start: Tree, strategy: Any, count: int
) -> tuple[Tree, list[Doubt]]:
    """A position for each chain, or part of one; and a doubt of each value that was not used."""
    if not (strategy is None or callable(strategy)):
        raise TypeError(
            f"init_strategy must be one such as init_to_median, but it is {strategy!r}."
        )
    named = [
        x for x in (start if isinstance(start, list | tuple) else [start]) if isinstance(x, dict)
    ]
    unused = {k: x for k, x in given_values(strategy).items() if k not in sites.manifold}
    if named:
        unused |= {
            k: named[0][k] if isinstance(start, dict) else jnp.asarray([each[k] for each in named])
            for k in named[0]
            if k in sites.deterministic
        }
        kept = [{k: x for k, x in each.items() if k not in sites.deterministic} for each in named]
        start = (kept[0] if isinstance(start, dict) else kept) if kept[0] else None
    layout = Layout.of(sites.manifold | {k: Euclidean(sites.shapes[k]) for k in sites.ordinary})
    points = read_starts(layout, start, "initial_position", count, run_once)
    values = {name: x for name, x in layout.structure.unflatten(points).items() if x is not None}
    position = values or None
    if strategy is not None:
        keys = jax.random.split(jax.random.fold_in(rng_key, 0), count)
        search = functools.partial(_by_strategy, sites, model, strategy)
        position = run_once(None, jax.vmap(search), keys, values)
    elif sites.ordinary & set(values):
        position = run_once(None, jax.vmap(functools.partial(sites.position, model)), values)
    return position, list(_unused_doubts(sites, model, position or {}, unused))


def _by_strategy(sites: Sites, model: Bound, strategy: Any, key: Array, given: Values) -> Values:
    def attempt(search: Any) -> Any:
        fixed = handlers.substitute(model, data=given)
        trace = first_trace(fixed, jax.random.fold_in(key, search[0]), strategy)
        position = sites.position(model, {name: trace[name]["value"] for name in sites.manifold})
        position = {
            k: jnp.broadcast_to(x, blank[k].shape).astype(blank[k].dtype)
            for k, x in position.items()
        }
        is_sound = finite_rows(copies((position, sites.logdensity(model, position)), 1))[0]
        return search[0] + 1, is_sound, position

    blank = {
        name: jnp.zeros(space.shape, point_dtype(space, float_dtype()))
        for name, space in sites.manifold.items()
    }
    return jax.lax.while_loop(
        lambda search: (search[0] < STRATEGY_TRIES) & ~search[1], attempt, (0, False, blank)
    )[2]


def _unused_doubts(sites: Sites, model: Bound, position: Values, unused: Values) -> Iterator[Doubt]:
    """A start that is a whole earlier draw has deterministic sites that follow from the rest."""
    implied = {}
    if unused and set(position) == set(sites.manifold) and not is_traced((position, unused)):
        implied = run_once(None, jax.vmap(functools.partial(sites.values, model)), position)
    for name, value in unused.items():
        is_same = name in implied and np.shape(value) in (
            implied[name].shape,
            implied[name].shape[1:],
        )
        if not (is_same and np.allclose(implied[name], value, 1e-3, 1e-5, equal_nan=True)):
            yield Doubt(
                "unused_start",
                f"The start of {name!r} was not used: that site is deterministic, reparameterised "
                f"or unknown. The sampler moves {list(sites.manifold)}, so start those.",
            )


def bad_datum(model: Bound) -> str | None:
    """Names an observation that has no finite density, whatever the latent sites are."""

    def is_bad(key: Array) -> Any:
        trace = first_trace(model, key)
        observed = {k: x for k, x in trace.items() if x["type"] == "sample" and x["is_observed"]}
        return {
            k: (~jnp.isfinite(x["fn"].log_prob(x["value"])), x["value"])
            for k, x in observed.items()
        }

    found = run_once(None, jax.vmap(is_bad), jax.random.split(jax.random.key(0), _TRIES_FOR_A_SITE))
    for name, (flags, values) in found.items():
        if (flags := flags.all(0)).any() and values.size:
            index = tuple(np.argwhere(flags)[0].tolist())
            value = np.broadcast_to(values[0], flags.shape + values.shape[1 + flags.ndim :])[index]
            return (
                f"The observed site {name!r} has no finite density at {flags.sum()} of its "
                f"{flags.size} values, such as {value}{f' at {list(index)}' * bool(index)}. Check "
                "that they lie in the support of its distribution, and that no input of it is NaN."
            )
    return None
