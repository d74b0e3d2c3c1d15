"""Models of public data in which a curved parameter is tied to others.

They use only names that every release has, so that releases can be compared.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from scipy.spatial.transform import Rotation

import gmc_jax as gmc
from benchmarks.models.data import read_csv
from benchmarks.models.problem import columns


class Published(NamedTuple):
    logdensity: Callable
    manifold: Any
    rough_start: Any
    watch: Callable  # from NumPy draws
    in_stan: tuple  # a program's name, and its data


def _spaces(start, **curved):
    return {name: gmc.Euclidean(*np.shape(x)) for name, x in start.items()} | curved


def _log_of_inverse_gamma(log, shape, scale):
    return -shape * log - scale / jnp.exp(log)


def pose_graph(file, shift_sd, turn_sd, folder):
    """Normal errors in each edge's shift, and isotropic matrix Fisher ones in its turn."""
    table = read_csv(folder, file)
    (tails, heads), moves = table[:, :2].T.astype(int), table[:, 2:5]
    bends, count = Rotation.from_quat(table[:, 5:9]).as_matrix(), int(table[:, :2].max())

    def logdensity(p):
        turns = jnp.pad(p["turns"], ((1, 0), (0, 0), (0, 0))).at[0].set(np.eye(3))
        places = jnp.pad(p["places"], ((1, 0), (0, 0)))
        slips = places[heads] - places[tails] - (turns[tails] * moves[:, None]).sum(2)
        twists = turns[heads] - turns[tails] @ bends
        return -jnp.sum(slips**2) / (2 * shift_sd**2) - jnp.sum(twists**2) / (4 * turn_sd**2)

    turns, places = np.tile(np.eye(3), (count + 1, 1, 1)), np.zeros((count + 1, 3))
    odometry = np.flatnonzero(heads == tails + 1)
    for edge in odometry[np.argsort(tails[odometry])]:
        turns[heads[edge]] = turns[tails[edge]] @ bends[edge]
        places[heads[edge]] = places[tails[edge]] + turns[tails[edge]] @ moves[edge]
    start = {"turns": turns[1:], "places": places[1:]}
    if hasattr(gmc.models, "pose_graph"):
        weights = np.diag(np.repeat([shift_sd, turn_sd], 3) ** -2.0)
        poses = gmc.models.pose_graph(table[:, :2], table[:, 2:9], weights).initial_position[
            "poses"
        ]
        start = {"turns": poses[:, :3, :3], "places": poses[:, :3, 3]}

    def watch(draws):
        some = draws["turns"][:, :, 3::13]
        away = start["turns"][3::13].mT @ some
        return columns(draws["places"][:, :, 3::13], (away - away.mT)[..., [0, 0, 1], [1, 2, 2]])

    given = {"n": count, "count": len(table), "tails": tails + 1, "heads": heads + 1}
    given |= {"moves": moves, "bends": bends, "shift_sd": shift_sd, "turn_sd": turn_sd}
    manifold = _spaces(start, turns=gmc.Power(gmc.SpecialOrthogonal(3), count))
    return Published(logdensity, manifold, start, watch, ("pose_graph", given))


def _pose_from_view(board, rays):
    """From the homography that solves rays × (H board) = 0."""
    flat, seen = (np.vstack([x, np.ones(x.shape[1])]).T for x in (board, rays))
    equations = np.cross(seen[:, None], np.eye(3))[..., None] * flat[:, None, None]
    first, second, place = np.linalg.svd(equations.reshape(-1, 9), False)[2][-1].reshape(3, 3).T
    scale = np.sign(place[2]) / np.linalg.norm(first)
    left, _, right = np.linalg.svd(
        np.c_[scale * first, scale * second, scale**2 * np.cross(first, second)]
    )
    return left @ right, scale * place


def camera(folder):
    """Five views of a flat board, through one pinhole with two terms of radial distortion."""
    table = read_csv(folder, "zhang_corners.csv")
    board, pixels = table[:, :2].T, table[:, 2:].T.reshape(5, 2, -1)

    def logdensity(p):
        points = p["turns"][..., :2] @ board + p["places"][..., None]
        rays = points[:, :2] / points[:, 2:]
        radii = (rays**2).sum(1, keepdims=True)
        bent = rays * (1 + radii * (p["bend"][0] + radii * p["bend"][1]))
        expected = jnp.exp(p["log_focal"])[:, None] * bent + p["centre"][:, None]
        terms = (
            norm.logpdf(pixels, expected, jnp.exp(p["log_noise"])),
            norm.logpdf(p["places"], 0, 50),
            norm.logpdf(p["centre"], np.array([320, 240]), 100),
            norm.logpdf(
                jnp.concatenate([p["log_focal"] - np.log(800), p["bend"], p["log_noise"][None]])
            ),
        )
        return sum(term.sum() for term in terms)

    turns, places = zip(
        *(_pose_from_view(board, (x - [[320], [240]]) / 800) for x in pixels), strict=True
    )
    start = {
        "turns": np.array(turns),
        "places": np.array(places),
        "log_focal": np.log([800, 800]),
        "centre": np.array([320.0, 240]),
        "bend": np.zeros(2),
        "log_noise": 0.0,
    }

    def watch(draws):
        rest = (x for name, x in draws.items() if name != "turns")
        return columns(draws["turns"][..., [0, 0, 1], [1, 2, 2]], *rest)

    given = {"views": 5, "n": len(table), "board": board, "pixels": pixels}
    manifold = _spaces(start, turns=gmc.Power(gmc.SpecialOrthogonal(3), 5))
    return Published(logdensity, manifold, start, watch, ("camera", given))


def weather(folder):
    """Three smooth principal curves of temperature, with AR(1) errors and an unknown smoothness."""
    data = read_csv(folder, "canadian_temperature.csv").reshape(73, 5, 35).mean(1).T
    data = data - data.mean(0) - data.mean(1, keepdims=True) + data.mean()
    left, sizes, right = np.linalg.svd(data, full_matrices=False)
    lags = 5.0 * np.subtract.outer(range(73), range(73))
    unexplained = (sizes[3:] ** 2).sum() / data.size
    usual_width = 365 / (4 * np.pi)
    firmness = 2 + (usual_width / 5) ** 2

    def logdensity(p):
        weights, memory = jnp.exp(p["log_weights"]), jnp.tanh(p["memory"])
        errors, sd = data - p["stations"] * weights @ p["curves"].T, jnp.exp(p["log_variance"] / 2)
        shocks = errors[:, 1:] - memory * errors[:, :-1]
        total = (
            norm.logpdf(errors[:, 0], 0, sd).sum()
            + norm.logpdf(shocks, 0, sd * jnp.sqrt(1 - memory**2)).sum()
        )
        # The curves have the matrix angular central Gaussian law of a squared exponential kernel.
        kernel = jnp.exp(-((lags / jnp.exp(p["log_width"])) ** 2) / 2) + 1e-3 * np.eye(73)
        factor = jnp.linalg.cholesky(kernel)
        rough = jax.scipy.linalg.solve_triangular(factor, p["curves"], lower=True)
        total -= (
            3 * jnp.log(factor.diagonal()).sum() + 36.5 * jnp.linalg.slogdet(rough.T @ rough)[1]
        )
        total += jnp.sum(p["log_weights"] - weights**2 / (2 * np.mean(sizes[:3] ** 2)))
        total += jnp.log1p(-(memory**2)) / 2 + _log_of_inverse_gamma(
            p["log_variance"], 0.5, 1.5 * unexplained
        )
        return total + _log_of_inverse_gamma(p["log_width"], firmness, usual_width * (firmness - 1))

    start = {"stations": left[:, :3], "curves": right[:3].T, "log_weights": np.log(sizes[:3])}
    start |= {"memory": 0.5, "log_variance": np.log(unexplained), "log_width": np.log(usual_width)}

    def watch(draws):
        scaled = draws["stations"][:, :, ::8] * np.exp(draws["log_weights"])[:, :, None]
        numbers = (draws[name] for name in ("memory", "log_variance", "log_width"))
        return columns(
            scaled @ draws["curves"][:, :, ::15].mT, np.sort(draws["log_weights"]), *numbers
        )

    given = {"y": data, "weight_variance": np.mean(sizes[:3] ** 2), "unexplained": unexplained}
    given |= {"firmness": firmness, "usual_width": usual_width}
    manifold = _spaces(start, stations=gmc.Stiefel(35, 3), curves=gmc.Stiefel(73, 3))
    return Published(logdensity, manifold, start, watch, ("weather", given))


def diabetes(folder):
    """A penalised cubic spline of one direction among ten. Its penalty makes a funnel."""
    from sklearn.datasets import load_diabetes

    inputs, outcome = ((x - x.mean(0)) / x.std(0) for x in load_diabetes(return_X_y=True))
    spacing = np.linalg.norm(inputs, axis=1).max() / 7

    def basis(index):
        distance = jnp.abs(index[:, None] / spacing - np.arange(-8, 9))
        return jax.nn.relu(2 - distance) ** 3 / 6 - 2 * jax.nn.relu(1 - distance) ** 3 / 3

    def logdensity(p):
        heights, (noise, wiggle) = p["heights"], jnp.exp(p["log_variances"] / 2)
        total = norm.logpdf(outcome, basis(inputs @ p["direction"]) @ heights, noise).sum()
        total += norm.logpdf(jnp.diff(heights, 2), 0, wiggle).sum()
        total -= (heights[8] ** 2 + ((heights[9] - heights[7]) / (2 * spacing)) ** 2) / 2
        return total + _log_of_inverse_gamma(p["log_variances"], 1, np.array([0.5, 0.005])).sum()

    slopes = np.linalg.lstsq(inputs, outcome)[0]
    start = {"direction": slopes / np.linalg.norm(slopes), "log_variances": np.array([-0.7, -5])}
    start["heights"] = np.linalg.norm(slopes) * spacing * np.arange(-8, 9)

    def watch(draws):
        curve = draws["heights"] @ np.asarray(basis(np.linspace(-3, 3, 13))).T
        return columns(draws["direction"], curve, draws["log_variances"])

    given = {"n": len(inputs), "inputs": inputs, "outcome": outcome, "spacing": spacing}
    return Published(
        logdensity, _spaces(start, direction=gmc.Sphere(10)), start, watch, ("diabetes", given)
    )


def mcmurdo(folder):
    """Fisher directions about each lava flow's mean, and those means about a common one."""
    site, declination, inclination = read_csv(folder, "mcmurdo_directions.csv").T
    bearing, dip = np.exp(1j * np.radians([declination, inclination]))
    directions = np.stack([dip.real * bearing.real, dip.real * bearing.imag, dip.imag], 1)
    totals = np.stack([directions[site == each].sum(0) for each in np.unique(site)])
    totals = np.where(totals[:, 2:] > 0, -totals, totals)
    counts = np.array([len(directions), len(totals)])

    def logdensity(p):
        kappas = jnp.exp(p["log_kappas"])
        cosines = jnp.stack([jnp.sum(totals * p["sites"]), p["sites"].sum(0) @ p["mean"]])
        constants = p["log_kappas"] - jnp.log1p(-jnp.exp(-2 * kappas))
        prior = norm.logpdf(p["log_kappas"], np.log(50), 2).sum()
        return kappas @ (cosines - counts) + counts @ constants + prior

    sites = totals / np.linalg.norm(totals, axis=1, keepdims=True)
    start = {"sites": sites, "mean": -np.eye(3)[2], "log_kappas": np.log([50.0, 50])}
    manifold = _spaces(start, sites=gmc.Power(gmc.Sphere(3), len(sites)), mean=gmc.Sphere(3))

    def watch(draws):
        return columns(draws["mean"], draws["log_kappas"], draws["sites"][:, :, ::7])

    given = {"n": len(totals), "totals": totals, "counts": counts}
    return Published(logdensity, manifold, start, watch, ("mcmurdo", given))


PUBLISHED = {
    "garage": functools.partial(pose_graph, "garage_edges.csv", 0.007, 0.0003),
    "small-grid": functools.partial(pose_graph, "smallgrid_edges.csv", 0.1, 0.2),
    "camera": camera,
    "weather": weather,
    "diabetes": diabetes,
    "mcmurdo": mcmurdo,
}
