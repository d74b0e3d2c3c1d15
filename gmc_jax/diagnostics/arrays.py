"""R-hat and bulk ESS in JAX, for a program that must read them as arrays."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gmc_jax.diagnostics.estimators import geyer, mixing_of_scores
from gmc_jax.diagnostics.quantities import Parameter, views


class Diagnostics(NamedTuple):
    """Each parameter's greatest R-hat and least ESS, as pytrees; and a count for the whole run."""

    r_hat: Any
    ess: Any
    divergences: Array


def worst_entry(parameter: Parameter, draws: Any) -> tuple[Array, Array]:
    """R-hat and ESS of that parameter's draws (chain, draw, ...), and of their spread."""
    (chains, count), half = draws.shape[:2], draws.shape[1] // 2
    each = [x.reshape(chains, count, -1) for x in views(parameter._replace(draws=draws))]
    series = jnp.concatenate(each, -1).astype(float).transpose(2, 0, 1)
    halves = jnp.stack([series[..., :half], series[..., count - half :]], 2)
    halves -= jnp.median(halves, (1, 2, 3), keepdims=True)
    scores = jax.vmap(jax.vmap(_normal_scores))(jnp.stack([halves, jnp.abs(halves)]))
    r_hat, *ess = mixing_of_scores(scores[0], scores[1], lambda: halves, parameter.echo, _time)
    spread, size = jnp.ptp(series, (1, 2)), jnp.abs(series).max((1, 2))
    varies = spread > 16 * jnp.finfo(series.dtype).eps * size
    # A parameter that never moves is stuck, unless `record` computed it or equalities fix it.
    idle = jnp.where(varies.any() | (parameter.base is None) | parameter.is_restricted, 1, jnp.inf)
    r_hat = jnp.nanmax(jnp.where(varies, r_hat, idle))
    return r_hat, jnp.nanmin(jnp.where(varies, jnp.fmin(*ess), chains * count / idle))


def error_of_mean(values: Array) -> Array:
    """For each entry of (chain, draw, ...), and each part of a complex one."""
    if jnp.iscomplexobj(values):
        return jax.lax.complex(error_of_mean(values.real), error_of_mean(values.imag))
    (chains, count), half = values.shape[:2], values.shape[1] // 2
    series = values.reshape(chains, count, -1).transpose(2, 0, 1)
    series -= series.mean((1, 2), keepdims=True)
    if half < 2:
        errors = series.mean(2).std(1, ddof=1) / chains**0.5
    else:
        times = _time(jnp.concatenate([series[..., :half], series[..., -half:]], 1))
        times = jnp.fmax(times, 1 / math.log10(chains * count))
        errors = jnp.sqrt(series.var((1, 2)) * times / (chains * count))
    return errors.reshape(values.shape[2:])


def _normal_scores(values: Array) -> Array:
    ranks = jax.scipy.stats.rankdata(values).reshape(values.shape)
    return jax.scipy.special.ndtri((ranks - 3 / 8) / (values.size + 1 / 4))


def _time(scores: Array) -> Array:
    means, draws = scores.mean(-1, keepdims=True), scores.shape[-1]
    power = (jnp.abs(jnp.fft.rfft(scores - means, 2 * draws)) ** 2).mean(1)
    return geyer(jnp.fft.irfft(power)[:, :draws] / draws, means[..., 0].var(1, ddof=1), draws)[0]
