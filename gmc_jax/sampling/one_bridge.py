"""The evidence under a trace: one bridge, from the charts that the search has fitted."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from gmc_jax.common.anywhere import choose
from gmc_jax.common.trees import Tree, take
from gmc_jax.diagnostics.arrays import error_of_mean
from gmc_jax.diagnostics.bridge import Bridge, Rung, span
from gmc_jax.kernels.jumps import Mixture
from gmc_jax.manifolds.layout import Coordinates, Layout
from gmc_jax.results.result import Result
from gmc_jax.runtime.density import Density
from gmc_jax.sampling.derivatives import at_draws

_FEWEST = 400


def _reference(layout: Layout, result: Result) -> Mixture:
    """A funnel's map fits it far better than a search's chart."""
    saved = jax.tree.map(jnp.asarray, result._checkpoint)
    for table in saved.metric.bind(layout.blocks).tables if saved.is_mapped else ():
        if table.is_chart and len(table.blocks) == len(layout.blocks):
            volumes = take(table.metrics, 0).log_volume[None]
            return Mixture(table, 0 * volumes, volumes)
    modes = saved.bound_modes(layout)
    if modes is None or len(modes.mixture.table.blocks) < len(layout.blocks):
        raise ValueError(
            "Under jit or vmap, evidence needs the charts of a search for modes, and this call "
            "makes none: it has tempering, num_warmup=0, a parameter with no chart, or over 1,500 "
            "dimensions. Make a plain call."
        )
    return modes.mixture


def one_bridge(
    rng_key: Array, density: Density, layout: Layout, result: Result, positions: Tree
) -> Bridge:
    q, target = _reference(layout, result), density.code.target(layout, density.data)
    drawn = jax.vmap(jax.vmap(layout.coordinates))(positions)
    (chains, count), dtype = result.stats["lp"].shape, result.stats["lp"].dtype
    lead, keys = (chains, max(count, -(-_FEWEST // chains))), jax.random.split(rng_key)
    slots = jax.random.categorical(keys[0], q.log_weights, shape=lead)
    noise = jax.random.normal(keys[1], (*lead, q.table.metrics.noise_size), dtype)

    total = jax.nn.logsumexp(q.log_weights)

    def placed(slot: Array, z: Array) -> Any:
        return q.placed(q.table.pick(slot), z, take(drawn, (0, 0)))

    def ratio(coordinates: Coordinates) -> Array:
        found = target(coordinates).value - jax.nn.logsumexp(q.parts(coordinates)[1]) + total
        return jnp.where(jnp.isnan(found), -jnp.inf, jnp.minimum(found, 1e30))

    entries = max(density.code.largest_array, q.table.rows * layout.dimension**2)
    own, is_inside = at_draws(lambda x: placed(*x), (slots, noise), entries)
    both = jax.tree.map(lambda *x: jnp.concatenate(x, 1), own, drawn)
    below, above = jnp.split(at_draws(ratio, both, entries), [lead[1]], 1)
    # What all share would use up the digits of the iteration.
    level = jnp.median(above)
    below = choose(is_inside, below - level, jnp.full_like(below, -jnp.inf))
    log_ratio, ups, downs, overlap = span(Rung(0, below), Rung(1, above - level))
    error: Any = jnp.sqrt(ups.var() / ups.size + error_of_mean(downs) ** 2)
    return Bridge(level + log_ratio, error, overlap)


def marked(result: Result, is_unsure: Array) -> Result:
    """So that `untrusted()` says it."""
    history = result._history
    search = history.search.at[0, -1].set(is_unsure.astype(history.search.dtype))
    return dataclasses.replace(result, _history=history._replace(search=search))
