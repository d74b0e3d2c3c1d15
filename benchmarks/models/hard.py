"""Small targets that defeat many a warm-up. Each has an exact answer."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

import gmc_jax as gmc
from benchmarks.models.problem import Problem, columns


def flat_frame():
    def watch(x):
        return columns(x, x**2)

    return Problem(lambda x: 0.0, gmc.Stiefel(4, 2), watch, mean=np.repeat([0, 1 / 4], 8))


def antipode():
    def watch(x):
        return 1e4 * x[..., :2] ** 2

    return Problem(lambda x: 1e4 * x[2], gmc.Sphere(3), watch, start=[0, 0, -1], mean=[0.9999] * 2)


def half_sphere():
    def logdensity(x):
        return jnp.where(x[2] > 0, 2 * x[2], np.nan)

    mean = [0, 0, 1 / -np.expm1(-2) - 1 / 2]
    return Problem(logdensity, gmc.Sphere(3), columns, mean=mean, due=("nan",))


def far_scales():
    scales = np.array([1e-4, 1, 1e4])

    def logdensity(x):
        return -jnp.sum((x / scales - 3) ** 2) / 2

    return Problem(logdensity, gmc.Euclidean(3), lambda x: x / scales, mean=[3] * 3, sd=[1] * 3)


def heavy_tails():
    def logdensity(y):
        return -2 * jnp.log1p(y**2 / 3).sum()

    # Its distribution function makes each entry uniform.
    def watch(y):
        return special.stdtr(3, y)

    return Problem(logdensity, gmc.Euclidean(2), watch, mean=[0.5] * 2, sd=[12**-0.5] * 2)


def kinks():
    def watch(x):
        return np.abs(x @ np.array([[1, -100], [0, 100]]))

    def logdensity(x):
        return -jnp.abs(x[0]) - 100 * jnp.abs(x[1] - x[0])

    return Problem(logdensity, gmc.Euclidean(2), watch, mean=[1, 1])


def stiff_fit():
    points = 10 * np.random.default_rng(0).normal(size=(30, 3)) + 40

    def logdensity(p):
        errors = (points @ p["turn"].T + p["shift"] - points - 7) / 0.01
        return -jnp.sum(errors**2) / 2 + 1e4 * (p["axis"] @ p["turn"][0] - 1)

    def watch(draws):
        return columns(draws["shift"], draws["axis"][..., 1:])

    manifold = {"axis": gmc.Sphere(3), "turn": gmc.SpecialOrthogonal(3), "shift": gmc.Euclidean(3)}
    return Problem(logdensity, manifold, watch, mean=[7, 7, 7, 0, 0])


def sparse_weights():
    def logdensity(p):
        return -0.8 * jnp.log(p).sum()

    mean, variance = (special.polygamma(k, 0.2) - special.polygamma(k, 1) for k in (0, 1))
    return Problem(logdensity, gmc.Simplex(5), np.log, mean=[mean] * 5, sd=[variance**0.5] * 5)


def minor_mode():
    """A second peak, which holds one part in 10¹⁷ of the mass, draws two starts in five."""

    def logdensity(x):
        return jnp.logaddexp(300 * x[2], 300 * x[0] - 40)

    return Problem(logdensity, gmc.Sphere(3), columns, mean=[0, 0, 1 - 1 / 300])


def wide_bounds():
    """A scale near 1, under a bound of 10¹⁰. Given the rest, 1/scale² is a gamma variable."""
    rows = np.random.default_rng(0).normal(5, 1, 20)

    def logdensity(p):
        prior = -((p["mean"] / 1e3) ** 2) / 2
        return prior + jax.scipy.stats.norm.logpdf(rows, p["mean"], p["scale"]).sum()

    def watch(draws):
        return columns(draws["mean"], draws["scale"] ** -2)

    manifold = dict.fromkeys(("mean", "scale"), gmc.Interval(0, 1e10))
    return Problem(logdensity, manifold, watch, mean=[rows.mean(), 18 / (20 * rows.var())])


def stretched_sphere():
    """An angular central Gaussian law, which covers its sphere."""
    widths = np.geomspace(1, 0.02, 12)
    draws = np.random.default_rng(0).normal(size=(400_000, 12)) * widths
    squares = draws**2 / (draws**2).sum(1, keepdims=True)

    def logdensity(x):
        return -6 * jnp.log(jnp.sum((x / widths) ** 2))

    error = squares.std(0) / len(squares) ** 0.5
    return Problem(logdensity, gmc.Sphere(12), np.square, mean=squares.mean(0), error=error)


def banana():
    """A ridge along a parabola, which is stiffer the further out it goes."""

    def logdensity(x):
        return -(x[0] ** 2) / 2 - 8 * (x[1] - x[0] ** 2) ** 2

    def watch(x):
        return columns(x[..., 0], 4 * (x[..., 1] - x[..., 0] ** 2), x[..., 1])

    return Problem(logdensity, gmc.Euclidean(2), watch, mean=[0, 0, 1], sd=[1, 1])


def hyperbola():
    """Only the product of two numbers is measured."""

    def logdensity(x):
        return -(x[0] ** 2 + x[1] ** 2) / 2 - 8 * (x[0] * x[1] - 0.5) ** 2

    # Given the first, the second is normal.
    first = np.linspace(-9, 9, 4001)
    precision = 1 + 16 * first**2
    weights = special.softmax(-(first**2 + np.log(precision) + 4 / precision) / 2)
    square, product = weights @ first**2, weights @ (8 * first**2 / precision)

    def watch(x):
        return columns(x**2, x.prod(-1))

    return Problem(logdensity, gmc.Euclidean(2), watch, mean=[square, square, product])


HARD = {
    make.__name__: lambda folder, make=make: make()
    for make in (
        flat_frame,
        antipode,
        half_sphere,
        far_scales,
        heavy_tails,
        kinks,
        stiff_fit,
        sparse_weights,
        minor_mode,
        wide_bounds,
        stretched_sphere,
        banana,
        hyperbola,
    )
}
