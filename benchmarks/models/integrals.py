"""Targets with known integrals, and mixtures with known weights."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

import gmc_jax as gmc
from gmc_jax.distributions import VonMisesFisher


class Integral(NamedTuple):
    logdensity: Callable
    manifold: Any
    truth: float
    options: dict | None = None


def normal(size=100):
    root = np.linalg.cholesky(0.9 ** np.abs(np.subtract.outer(range(size), range(size))))
    inverse = np.linalg.inv(root)
    truth = size / 2 * math.log(math.tau) + np.log(root.diagonal()).sum()
    return Integral(lambda x: -jnp.sum((inverse @ (x - 1)) ** 2) / 2, gmc.Euclidean(size), truth)


def sharp_direction():
    return Integral(VonMisesFisher(np.eye(20)[0], 1000.0).log_prob, gmc.Sphere(20), 0)


def flat_frame():
    return Integral(lambda x: 0 * x.sum(), gmc.Stiefel(5, 2), gmc.Stiefel(5, 2).log_volume)


def wide_direction():
    return Integral(VonMisesFisher(np.eye(30)[0], 25.0).log_prob, gmc.Sphere(30), 0)


def funnel():
    def logdensity(p):
        return -(p["v"] ** 2) / 18 - jnp.sum(p["x"] ** 2) * jnp.exp(-p["v"]) / 2 - 4.5 * p["v"]

    space = {"v": gmc.Euclidean(), "x": gmc.Euclidean(9)}
    return Integral(logdensity, space, math.log(3) + 5 * math.log(math.tau))


def heavy_tails():
    return Integral(lambda x: jax.scipy.stats.t.logpdf(x, 3).sum(), gmc.Euclidean(10), 0)


def walls():
    truth = 5 * math.log(math.tau**0.5 * special.ndtr(-0.5))
    return Integral(
        lambda x: -x @ x / 2, gmc.Euclidean(5), truth, {"inequalities": lambda x: x - 0.5}
    )


def free_phase():
    """|z₁|² is Beta(1, 3) under the uniform law, and the phase of z is free."""
    truth = gmc.ComplexSphere(4).log_volume + math.log(special.hyp1f1(1, 4, 60))
    return Integral(lambda z: 60 * (z[0] * z[0].conj()).real, gmc.ComplexSphere(4), truth)


def covariance():
    def logdensity(s):
        return (9 - 3 - 1) / 2 * jnp.linalg.slogdet(s)[1] - jnp.trace(s) / 2

    truth = 13.5 * math.log(2) + special.multigammaln(4.5, 3)
    return Integral(logdensity, gmc.PositiveDefinite(3), truth)


def signs_and_labels(count=10):
    """Each label has a level of its own, and an axis with either sign: 2¹⁰ · 10! copies."""
    levels = np.arange(count)

    def logdensity(p):
        terms = -50 * jnp.sum((jnp.sort(p["levels"]) - levels) ** 2)
        return terms + 100 * jnp.sum(p["axes"][:, 2] ** 2 - 1)

    axis = math.log(4 * math.pi * special.hyp1f1(0.5, 1.5, 100)) - 100
    truth = math.lgamma(count + 1) + count * (axis + math.log(math.tau / 100) / 2)
    return Integral(
        logdensity, {"levels": gmc.Euclidean(count), "axes": gmc.Power(gmc.Sphere(3), count)}, truth
    )


def separated(size, count, on_sphere=False):
    """A normalised mixture of unequal widths; with its weights, and its peaks."""
    rng, weights = (
        np.random.default_rng(size + count),
        np.arange(count, 0, -1) / math.comb(count + 1, 2),
    )
    peaks = np.linalg.qr(rng.normal(size=(max(size, count), count)))[0].T[:, :size]
    peaks /= np.linalg.norm(peaks, axis=1, keepdims=True)
    widths = np.geomspace(1, 0.6, count)

    def logdensity(x):
        if on_sphere:
            terms = VonMisesFisher(peaks, 10 * size / widths**2).log_prob(x)
        else:
            terms = jax.scipy.stats.norm.logpdf(x, peaks * 4 * size**0.5, widths[:, None] / 2).sum(
                1
            )
        return jax.nn.logsumexp(terms + np.log(weights))

    space = gmc.Sphere(size) if on_sphere else gmc.Euclidean(size)
    return Integral(logdensity, space, 0, {"modes": True}), weights, peaks


def three_modes():
    return separated(10, 3, on_sphere=True)[0]


def long_path(size=2000):
    def logdensity(x):
        return -jnp.sum(jnp.diff(x, prepend=0.0) ** 2) / 2

    return Integral(logdensity, gmc.Euclidean(size), size / 2 * math.log(math.tau))


INTEGRALS = {
    make.__name__: make
    for make in (
        normal,
        sharp_direction,
        wide_direction,
        flat_frame,
        funnel,
        heavy_tails,
        walls,
        free_phase,
        covariance,
        signs_and_labels,
        three_modes,
        long_path,
    )
}
