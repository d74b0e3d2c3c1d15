"""Targets in which one parameter sets the scale of others. The first watched is its logarithm.

Each is made from `is_centred`. The other form is the one that an expert would write by hand, and
has the same posterior of the scale.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

import gmc_jax as gmc
from benchmarks.models.problem import Problem, columns


def _normal(x, mean=0.0, log_sd=0.0):
    return -jnp.sum((x - mean) ** 2 * jnp.exp(-2 * log_sd) / 2 + log_sd)


def _log_of_half_cauchy(log):
    return -jnp.sum(jnp.logaddexp(log, -log))


def _effects(values, mean, log_sd, is_centred):
    """Normal effects, and their log prior."""
    if is_centred:
        return values, _normal(values, mean, log_sd)
    return mean + jnp.exp(log_sd) * values, _normal(values)


def _problem(logdensity, shapes, first, mean=None, sd=None, **curved):
    def watch(draws):
        return columns(draws[first], *(x for name, x in draws.items() if name != first))

    manifold = {name: gmc.Euclidean(*shape) for name, shape in shapes.items()} | curved
    known = {} if mean is None else {"mean": [mean], "sd": [sd]}
    return Problem(logdensity, manifold, watch, **known)


def _moments(grid, logs):
    weights = special.softmax(logs)
    return weights @ grid, (weights @ grid**2 - (weights @ grid) ** 2) ** 0.5


def neal(size, is_centred):
    def logdensity(p):
        return -(p["v"] ** 2) / 18 + _effects(p["x"], 0, p["v"] / 2, is_centred)[1]

    return _problem(logdensity, {"v": (), "x": (size - 1,)}, "v", 0, 3)


def intercepts(is_centred):
    """60 groups of one to 30 rows, whose means hardly differ."""
    rng = np.random.default_rng(7)
    group = np.repeat(np.arange(60), np.geomspace(1, 30, 60).astype(int))
    rows = 2 + 0.1 * rng.normal(size=60)[group] + rng.normal(size=len(group))

    def logdensity(p):
        means, prior = _effects(p["means"], p["mean"], p["log_spread"], is_centred)
        prior += _log_of_half_cauchy(p["log_spread"]) + _log_of_half_cauchy(p["log_noise"])
        return prior + _normal(rows, means[group], p["log_noise"])

    shapes = {"log_spread": (), "log_noise": (), "mean": (), "means": (60,)}
    return _problem(logdensity, shapes, "log_spread")


def crossed(is_centred):
    """Two sets of effects on rows with unit noise."""
    rng = np.random.default_rng(8)
    first, second = rng.integers(15, size=120), rng.integers(10, size=120)
    rows = (
        0.3 * rng.normal(size=15)[first] + 0.2 * rng.normal(size=10)[second] + rng.normal(size=120)
    )

    def logdensity(p):
        a, of_a = _effects(p["a"], p["mean"], p["log_spreads"][0], is_centred)
        b, of_b = _effects(p["b"], 0, p["log_spreads"][1], is_centred)
        prior = of_a + of_b + _normal(p["mean"]) + _log_of_half_cauchy(p["log_spreads"])
        return prior + _normal(rows, a[first] + b[second])

    return _problem(
        logdensity, {"log_spreads": (2,), "mean": (), "a": (15,), "b": (10,)}, "log_spreads"
    )


def binomial(is_centred):
    """50 groups of six trials."""
    rng = np.random.default_rng(9)
    wins = rng.binomial(6, special.expit(0.5 + 0.5 * rng.normal(size=50)))

    def logdensity(p):
        odds, prior = _effects(p["odds"], p["mean"], p["log_spread"], is_centred)
        prior += _normal(p["mean"]) + _log_of_half_cauchy(p["log_spread"])
        return prior + jnp.sum(wins * odds - 6 * jax.nn.softplus(odds))

    grid, mean, z = np.ogrid[-14:1.5:200j, -1:2:60j, -6:6:49j]
    odds = (mean + np.exp(grid) * z)[..., None]
    each = special.logsumexp(
        np.arange(7) * odds - 6 * np.logaddexp(0, odds) - z[..., None] ** 2 / 2, 2
    )
    logs = special.logsumexp(each @ np.bincount(wins, minlength=7) - mean[..., 0] ** 2 / 2, 1)
    grid = grid.ravel()
    moments = _moments(grid, logs - np.logaddexp(grid, -grid))
    return _problem(
        logdensity, {"log_spread": (), "mean": (), "odds": (50,)}, "log_spread", *moments
    )


def horseshoe(is_centred):
    """A regression on 40 inputs, of which four matter."""
    rng = np.random.default_rng(10)
    inputs = rng.normal(size=(80, 40))
    rows = inputs[:, :4] @ [2, -1, 1, 0.5] + rng.normal(size=80)

    def logdensity(p):
        weights, prior = _effects(p["weights"], 0, p["log_global"] + p["log_local"], is_centred)
        prior += sum(_log_of_half_cauchy(x) for name, x in p.items() if name != "weights")
        return prior + _normal(rows, inputs @ weights, p["log_noise"])

    shapes = {"log_global": (), "log_noise": (), "log_local": (40,), "weights": (40,)}
    return _problem(logdensity, shapes, "log_global")


def sites():
    """25 directions about a pole, with an unknown concentration. Each is seen once, with noise."""
    seen = np.random.default_rng(11).normal([0, 0, 1], [0.35, 0.35, 0], (25, 3))
    seen /= np.linalg.norm(seen, axis=1, keepdims=True)

    def logdensity(p):
        log, kappa = p["log_concentration"], jnp.exp(p["log_concentration"])
        about_the_pole = -kappa * jnp.sum((p["sites"] - p["pole"]) ** 2) / 2
        constants = 25 * (log - jnp.log1p(-jnp.exp(-2 * kappa)))
        return about_the_pole + constants + 10 * jnp.sum(seen * p["sites"]) - (log - 4) ** 2 / 8

    curved = {"sites": gmc.Power(gmc.Sphere(3), 25), "pole": gmc.Sphere(3)}
    return _problem(logdensity, {"log_concentration": ()}, "log_concentration", **curved)


def bounded():
    """Twelve rates between 0 and 1, normal about a mean but for those bounds."""
    seen = np.clip(0.6 + 0.1 * np.random.default_rng(12).normal(size=12), 0, 1)

    def logdensity(p):
        log, mean = p["log_spread"], p["middle"]
        inside = jnp.diff(jax.scipy.special.ndtr((jnp.arange(2) - mean) * jnp.exp(-log)))[0]
        prior = _normal(p["rates"], mean, log) - 12 * jnp.log(inside) - (log + 4) ** 2 / 4
        return prior + _normal(seen, p["rates"], np.log(0.1))

    grid, mean = np.ogrid[-12:2:400j, 0.0025:0.9975:200j]
    spread, total = np.exp(grid), np.exp(2 * grid) + 0.01

    def inside(centre, sd):
        return np.log(special.ndtr((1 - centre) / sd) - special.ndtr(-centre / sd))

    logs = -((grid + 4) ** 2) / 4 - 12 * inside(mean, spread) - 6 * np.log(total)
    for x in seen:
        logs = logs - (x - mean) ** 2 / (2 * total)
        logs += inside((0.01 * mean + spread**2 * x) / total, 0.1 * spread / total**0.5)
    spaces = {"middle": gmc.Interval(0, 1), "rates": gmc.Interval(0, 1, 12)}
    moments = _moments(grid.ravel(), special.logsumexp(logs, 1))
    return _problem(logdensity, {"log_spread": ()}, "log_spread", *moments, **spaces)


FORMS = {
    "neal-10": functools.partial(neal, 10),
    "neal-100": functools.partial(neal, 100),
    "intercepts": intercepts,
    "crossed": crossed,
    "binomial": binomial,
    "horseshoe": horseshoe,
}
FUNNELS = {name: lambda folder, make=make: make(True) for name, make in FORMS.items()}
FUNNELS |= {
    "horseshoe-noncentred": lambda folder: horseshoe(False),
    "sites": lambda folder: sites(),
    "bounded": lambda folder: bounded(),
}
