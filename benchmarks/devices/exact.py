"""A mean that is known exactly, on each kind of space and with each metric."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

import gmc_jax as gmc
from gmc_jax.diagnostics.convergence import mixing

HEADER = ["target", "metric", "Monte Carlo errors", "ESS", "warnings", "verdict"]
WRONG = "WRONG"
_ERRORS, _ESS_FLOOR, _PULL = 4.5, 400, 10


class Target(NamedTuple):
    manifold: Any
    logdensity: Callable
    watch: Callable  # of draws (chain, draw, ...) in double precision
    mean: float
    options: Any = None
    is_jitted: bool = False


def _entry(x, *index):
    return x[..., *index].real


def fisher(manifold, n, **options):
    """The first entry is that of a unit vector in n real dimensions, and it is pulled."""
    first, mean = (
        (0,) * len(manifold.shape),
        special.ive(n / 2, _PULL) / special.ive(n / 2 - 1, _PULL),
    )
    return Target(
        manifold, lambda x: _PULL * _entry(x, *first), lambda x: _entry(x, *first), mean, options
    )


def tilted_beta(manifold, share, a, b):
    """A share that is Beta(a, b) under the uniform law, and is pulled."""
    mean = a / (a + b) * special.hyp1f1(a + 1, a + b + 1, _PULL) / special.hyp1f1(a, a + b, _PULL)
    return Target(manifold, lambda x: _PULL * share(x), share, mean)


def sharp_directions():
    """Products rounded to 10 bits ruin this one."""
    rows = [0.6, 0.48, 0.64] + np.random.default_rng(0).normal(size=(30, 3)) / 600**0.5
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    pull = 600 * rows.sum(0)
    size = np.linalg.norm(pull)
    return Target(
        gmc.Sphere(3),
        lambda x: 600 * jnp.sum(rows @ x - 1),
        lambda x: size * ((x - pull / size) ** 2).sum(-1) / 2,
        1.0,
    )


def funnel():
    def logdensity(p):
        return -(p["v"] ** 2) / 18 - jnp.sum(p["x"] ** 2) * jnp.exp(-p["v"]) / 2 - 4.5 * p["v"]

    space = {"v": gmc.Euclidean(), "x": gmc.Euclidean(9)}
    return Target(space, logdensity, lambda p: p["v"] ** 2, 9.0)


def walk():
    def logdensity(x):
        return -(x[0] ** 2) / 2 - jnp.sum((x[1:] - 0.98 * x[:-1]) ** 2) / 2 / (1 - 0.98**2)

    options = {"num_chains": 4, "num_samples": 1000, "record": lambda x: x[::100]}
    return Target(gmc.Euclidean(2000), logdensity, lambda x: (x**2).mean(-1), 1.0, options)


def drive():
    """With no loop, the error of each step's shift is exactly normal."""
    steps = np.arange(60)
    moves, information = np.tile([1, 0, 0.05], (60, 1)), np.diag([400, 400, 100.0])
    model = gmc.models.pose_graph(np.c_[steps, steps + 1], moves, information)

    def watch(p):
        shifts = np.linalg.solve(p["poses"][..., :-1, :, :], p["poses"][..., 1:, :, :])[..., :2, 2]
        return 400 * ((shifts - [1, 0]) ** 2).mean((-2, -1))

    options = {"args": model.args, "num_chains": 4, "num_samples": 1000}
    return Target(model.manifold, model.logdensity_fn, watch, 1.0, options)


def two_modes():
    def logdensity(x):
        return jnp.logaddexp(100 * x[0] + np.log(0.2), 100 * x[1] + np.log(0.8))

    options = {"tempering": True, "num_chains": 16, "num_samples": 1000}
    return Target(gmc.Sphere(3), logdensity, lambda x: 1.0 * (x[..., 1] > x[..., 0]), 0.8, options)


def poses():
    turn = fisher(gmc.RigidMotion(3), 3)
    return turn._replace(logdensity=lambda x: turn.logdensity(x) - jnp.sum(x[:3, 3] ** 2) / 2)


def _normal(x):
    return -jnp.sum(x**2) / 2


TARGETS = {
    "30 directions": sharp_directions,
    "30 directions under jit": lambda: sharp_directions()._replace(is_jitted=True),
    **{
        f"Stiefel, {metric}": lambda metric=metric: fisher(gmc.Stiefel(6, 3), 6, metric=metric)
        for metric in ("unit", "frame", "dense", "joint")
    },
    "funnel map": funnel,
    "sparse root": walk,
    "pose tree": drive,
    "tempering": two_modes,
    "Sphere, NUTS": lambda: fisher(gmc.Sphere(5), 5, kernel="nuts"),
    "Sphere, Langevin": lambda: fisher(gmc.Sphere(5), 5, kernel="langevin"),
    "SpecialOrthogonal": lambda: fisher(gmc.SpecialOrthogonal(4), 4),
    "RigidMotion": poses,
    "Unitary": lambda: fisher(gmc.Unitary(3), 6),
    "SpecialUnitary": lambda: fisher(gmc.SpecialUnitary(3), 6),
    "Implicit": lambda: fisher(gmc.Implicit(lambda x: x @ x - 1, 3), 3),
    "Circle": lambda: Target(
        gmc.Circle(), lambda x: _PULL * jnp.cos(x), np.cos, fisher(gmc.Sphere(2), 2).mean
    ),
    "Grassmann": lambda: tilted_beta(
        gmc.Grassmann(5, 2), lambda x: (x[..., 0, :] ** 2).sum(-1), 1, 1.5
    ),
    "Quaternion": lambda: tilted_beta(
        gmc.Quaternion(scalar_first=True), lambda q: q[..., 0] ** 2, 0.5, 1.5
    ),
    "DensityMatrix": lambda: tilted_beta(gmc.DensityMatrix(3), lambda x: _entry(x, 0, 0), 3, 6),
    "Simplex": lambda: tilted_beta(gmc.Simplex(4), lambda x: x[..., 0], 1, 3),
    "PositiveDefinite": lambda: Target(
        gmc.PositiveDefinite(3), lambda x: -jnp.trace(x) / 2, lambda x: x[..., 2, 2], 4.0
    ),
    "walls": lambda: Target(
        gmc.Euclidean(3),
        _normal,
        lambda x: x[..., 0],
        (2 / np.pi) ** 0.5,
        {"inequalities": lambda x: x},
    ),
}


def row(name):
    target = TARGETS[name]()
    options = {"num_chains": 32, "num_samples": 300} | (target.options or {})

    def run(key):
        return gmc.sample(key, target.logdensity, target.manifold, **options)

    run = jax.jit(run, compiler_options=gmc.compiler_options()) if target.is_jitted else run
    result = run(jax.random.key(0))
    values = target.watch(jax.tree.map(lambda x: np.asarray(x) * np.ones(1), result.draws))
    ess = mixing(values[..., None]).ess[0]
    errors = (values.mean() - target.mean) / (values.std() / np.sqrt(ess))
    kinds = ", ".join(warning.kind for warning in result.untrusted().get((), ()))
    is_right = abs(errors) < _ERRORS and ess > _ESS_FLOOR
    figures = (f"{errors:.1f}", f"{ess:,.0f}", kinds or "-")
    metric = ", ".join(sorted(set(result.metric.values())))
    return [name, metric, *figures, "right" if is_right else WRONG]


def rows(names):
    return [row(name) for name in names]
