"""R-hat and bulk ESS in JAX, for a program that must read them as arrays.

They are plainer than the host's checks: many chains get the ordinary R-hat, and no echo is counted.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gmc_jax.manifolds.circle import Circle
from gmc_jax.manifolds.grassmann import Grassmann


class Diagnostics(NamedTuple):
    """Each parameter's greatest R-hat and least ESS, as pytrees; and a count for the whole run."""

    r_hat: Any
    ess: Any
    divergences: Array


def worst_entry(base: Any, draws: Array) -> tuple[Array, Array]:
    """R-hat and ESS of one parameter's draws (chain, draw, ...), and of their spread."""
    if isinstance(base, Circle):
        draws = jnp.exp(1j * draws)
    elif isinstance(base, Grassmann):
        draws = (draws**2).sum(-1)
    draws = jnp.stack([draws.real, draws.imag], -1) if jnp.iscomplexobj(draws) else draws
    (chains, count), half = draws.shape[:2], draws.shape[1] // 2
    series = draws.reshape(chains, count, -1).astype(float).transpose(2, 0, 1)
    halves = jnp.concatenate([series[..., :half], series[..., count - half :]], 1)
    folded = jnp.abs(halves - jnp.median(halves, (1, 2), keepdims=True))
    r_hat, ess = jax.vmap(jax.vmap(_of_ranks))(jnp.stack([halves, folded]))
    spread, size = jnp.ptp(series, (1, 2)), jnp.abs(series).max((1, 2))
    varies = spread > 16 * jnp.finfo(series.dtype).eps * size
    # A parameter that never moves is stuck, unless it is a value that `record` computed.
    idle = jnp.where(varies.any() | (base is None), 1, jnp.inf)
    r_hat = jnp.nanmax(jnp.where(varies[None], r_hat, idle))
    return r_hat, jnp.nanmin(jnp.where(varies[None], ess, chains * count / idle))


def _of_ranks(halves: Array) -> tuple[Array, Array]:
    values, count = halves.ravel(), halves.shape[1]
    ordered = jnp.sort(values)
    ranks = (jnp.searchsorted(ordered, values) + jnp.searchsorted(ordered, values, "right") + 1) / 2
    scores = jax.scipy.special.ndtri((ranks - 3 / 8) / (len(values) + 1 / 4)).reshape(halves.shape)
    means = scores.mean(1, keepdims=True)
    power = (jnp.abs(jnp.fft.rfft(scores - means, 2 * count)) ** 2).mean(0)
    covariances = jnp.fft.irfft(power)[:count] / count
    within, total = covariances[0] * count / (count - 1), covariances[0] + means.var(ddof=1)
    correlations = (1 - (within - covariances) / total).at[0].set(1)
    pairs = correlations[: count - count % 2].reshape(-1, 2).sum(1)
    time = 2 * jnp.maximum(jax.lax.cummin(pairs), 0).sum() - 1
    return jnp.sqrt(total / within), len(values) / jnp.maximum(time, 1 / jnp.log10(len(values)))
