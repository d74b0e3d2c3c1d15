"""Three models with many data sets each, and the exact answer for every one."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special
from scipy.spatial.transform import Rotation

import gmc_jax as gmc


class Kind(NamedTuple):
    logdensity_fn: Callable
    manifold: Any
    data: Callable  # a count -> that many data sets, in one array
    # One data set and its draws -> (chain, draw, statistic) values, their exact means and sds.
    exact: Callable
    in_stan: Callable  # one data set -> the name of a program in the folder stan, and its data
    start: Callable = lambda own: None  # what an expert would give a peer


def _moments(log_weights, *values):
    weights = special.softmax(log_weights)
    means = np.array([np.sum(weights * x) for x in values])
    return means, np.sqrt([np.sum(weights * x**2) for x in values] - means**2)


def direction(p, rows):
    law = gmc.distributions.VonMisesFisher(p["mean"], p["concentration"])
    return law.log_prob(rows).sum() - p["concentration"] / 100


def _directions(count):
    rng = np.random.default_rng(0)
    rows = gmc.distributions.VonMisesFisher([0, 0, 1], 20).sample(jax.random.key(0), (count, 50))
    return np.asarray(rows @ Rotation.random(count, rng).as_matrix(), np.float32)


def _exact_direction(rows, draws):
    """Given the concentration k, 1 − cos is exponential with the rate k times the resultant."""
    total, k = rows.sum(0), np.linspace(2, 80, 2000)
    length = np.linalg.norm(total)
    log_weights = (len(rows) - 1) * np.log(k) - k * (len(rows) - length + 0.01)
    (mean, inverse), (sd, _) = _moments(log_weights, k, 1 / (k * length))
    across = draws["mean"] @ np.linalg.svd(total[None])[2][1:].T
    drop = draws["concentration"] * (length - draws["mean"] @ total)
    values = np.dstack([across, drop, draws["concentration"]])
    return values, np.array([0, 0, 1, mean]), np.array([inverse**0.5, inverse**0.5, 1, sd])


_SOURCE = 3 + np.random.default_rng(0).normal(size=(50, 3))


def rigid_fit(p, target):
    return -50 * jnp.sum((_SOURCE @ p["turn"].T + p["shift"] - target) ** 2)


def _targets(count):
    rng = np.random.default_rng(1)
    turned = _SOURCE @ Rotation.random(count, rng).as_matrix()
    noise = rng.normal(0, 0.1, turned.shape)
    return (turned + rng.normal(0, 1, (count, 1, 3)) + noise).astype(np.float32)


def _least_squares(target):
    u, _, vt = jnp.linalg.svd((target - target.mean(0)).T @ (_SOURCE - _SOURCE.mean(0)))
    return {"turn": u @ vt, "shift": target.mean(0) - u @ vt @ _SOURCE.mean(0)}


def _exact_fit(target, draws):
    """The rotation is matrix Fisher, and normal to a part in 10⁴. Given it, the shift is normal."""
    u, s, vt = np.linalg.svd(100 * (target - target.mean(0)).T @ (_SOURCE - _SOURCE.mean(0)))
    turn = u.T @ draws["turn"] @ vt.T
    angles = (turn - turn.swapaxes(-1, -2))[..., (2, 0, 1), (1, 2, 0)] / 2
    gap = draws["shift"] + draws["turn"] @ _SOURCE.mean(0) - target.mean(0)
    normal = np.dstack([angles * np.sqrt(s.sum() - s), gap * np.sqrt(100 * len(target))])
    return np.dstack([normal, normal**2]), np.repeat([0.0, 1], 6), np.repeat([1, 2**0.5], 6)


# Twelve nights of a month, at nearly the same hour: frequencies that differ by 1 look alike.
_TIMES = np.random.default_rng(2).choice(30, 12, replace=False) - 15.0
_TIMES += np.random.default_rng(3).normal(0, 0.02, 12)
_NOISE, _FREQUENCIES = 0.3, (0.05, 2)


def period(p, brightness):
    wave = jnp.cos(2 * jnp.pi * p["frequency"] * _TIMES + jnp.arctan2(*p["phase"][::-1]))
    return -jnp.sum((brightness - wave) ** 2) / (2 * _NOISE**2)


def _light_curves(count):
    rng = np.random.default_rng(4)
    turns = rng.uniform(*_FREQUENCIES, (count, 1)) * _TIMES + rng.uniform(size=(count, 1))
    return (np.cos(2 * np.pi * turns) + rng.normal(0, _NOISE, turns.shape)).astype(np.float32)


def _exact_period(brightness, draws):
    def statistics(frequency, phase):
        return frequency, np.cos(2 * np.pi * frequency), np.cos(phase), np.sin(phase)

    edges = np.linspace(*_FREQUENCIES, 4001)
    frequency, phase = (edges[1:] + edges[:-1])[:, None] / 2, np.arange(128) * np.pi / 64
    once, spin = np.exp(2j * np.pi * frequency * _TIMES), np.exp(1j * phase)
    exponent = (once @ brightness)[:, None] * spin - (once**2).sum(1)[:, None] * spin**2 / 4
    found = statistics(draws["frequency"], np.angle(draws["phase"] @ [1, 1j]))
    return np.dstack(found), *_moments(exponent.real / _NOISE**2, *statistics(frequency, phase))


def _period_in_stan(brightness):
    given = {"n": len(_TIMES), "times": _TIMES, "noise": _NOISE, "limits": _FREQUENCIES}
    return "period", given | {"brightness": brightness}


KINDS = {
    "a mean direction": Kind(
        direction,
        {"mean": gmc.Sphere(3), "concentration": gmc.Positive()},
        _directions,
        _exact_direction,
        lambda rows: ("direction", {"n": len(rows), "total": rows.sum(0)}),
    ),
    "a rigid fit": Kind(
        rigid_fit,
        {"turn": gmc.SpecialOrthogonal(3), "shift": gmc.Euclidean(3)},
        _targets,
        _exact_fit,
        lambda target: ("rigid_fit", {"n": len(target), "source": _SOURCE.T, "seen": target.T}),
        _least_squares,
    ),
    "a period with aliases": Kind(
        period,
        {"frequency": gmc.Interval(*_FREQUENCIES), "phase": gmc.Sphere(2)},
        _light_curves,
        _exact_period,
        _period_in_stan,
    ),
}
