"""Targets with thousands of parameters, each tied to a few others. `watch` takes one position."""

import functools

import jax.numpy as jnp
import numpy as np

import gmc_jax as gmc
from benchmarks.models.data import find
from gmc_jax.models import Model


def graph_arguments(name, folder):
    return gmc.models.read_g2o(find(folder, f"g2o/{name}.g2o"), convention="gtsam")


def _watched_graph(model):
    picks = np.linspace(0, len(model.ids) - 1, 20).astype(int)
    return model, lambda position: position["poses"][picks, :-1, -1].ravel()


def whole_graph(name, folder):
    return _watched_graph(gmc.models.pose_graph(**graph_arguments(name, folder)))


def ring_road(count):
    """Laps of 500 poses, each tied to the lap before at every tenth."""
    steps, closures = np.arange(count), np.arange(0, count - 500, 10)
    edges = np.r_[np.c_[steps, steps + 1], np.c_[closures, closures + 500]]
    moves = np.r_[np.tile([1, 0, np.pi / 250], (count, 1)), np.zeros((len(closures), 3))]
    sds = np.array([0.02, 0.02, 0.001])
    moves += sds * np.random.default_rng(0).normal(size=moves.shape)
    return _watched_graph(gmc.models.pose_graph(edges, moves, np.diag(sds**-2)))


def rotation_averaging(folder):
    """The turns of sphere2500 alone, each with a noise of 0.05."""
    graph = graph_arguments("sphere2500", folder)
    start = gmc.models.pose_graph(**graph).initial_position["poses"][:, :3, :3]

    def logdensity(free, ends, turns):
        first, second = jnp.concatenate([jnp.eye(3)[None], free])[ends]
        return -100 * jnp.sum((first @ turns - second) ** 2)

    args = (graph["edges"].T, graph["measurements"][:, :3, :3])
    space = gmc.Power(gmc.SpecialOrthogonal(3), len(start))
    return Model(logdensity, space, args, start), lambda free: free[::200, 0].ravel()


def wandering_direction(folder):
    """A walk of 3,000 small steps on the sphere, sighted at every tenth."""
    times = np.arange(300) / 300
    sights = gmc.from_degrees(500 * times, 25 + 30 * np.sin(14 * times))
    sights += 0.1 * np.random.default_rng(0).normal(size=sights.shape)
    sights /= np.linalg.norm(sights, axis=1, keepdims=True)

    def logdensity(path, sights):
        return 100 * jnp.vdot(path[::10], sights) - 2e4 * jnp.sum((path[1:] - path[:-1]) ** 2)

    space, start = gmc.Power(gmc.Sphere(3), 3000), np.repeat(sights, 10, 0)
    return Model(logdensity, space, (sights,), start), lambda path: path[::150].ravel()


def count_field(folder):
    """Counts in a fifth of the cells of a 100×100 grid, whose log rate bends like a thin plate."""
    rng, line = np.random.default_rng(1), np.arange(100) / 100
    is_counted = rng.random((100, 100)) < 0.2
    counts = rng.poisson(np.exp(1 + np.outer(np.sin(5 * line), np.cos(4 * line))))

    def logdensity(logs, counts, is_counted):
        bending = sum(jnp.sum(jnp.diff(logs, 2, axis) ** 2) for axis in (0, 1))
        bending += 2 * jnp.sum(jnp.diff(jnp.diff(logs, axis=0), axis=1) ** 2)
        return jnp.sum(counts * logs - jnp.exp(logs), where=is_counted) - 1250 * bending

    model = Model(logdensity, gmc.Euclidean(100, 100), (counts, is_counted))
    return model, lambda logs: logs[::17, ::17].ravel()


def item_responses(folder):
    """40,000 answers of 3,000 people to 300 items. An intercept and two scales are hubs."""
    rng, sizes = np.random.default_rng(2), {"people": 3000, "items": 300}
    picks = {name: rng.integers(size, size=40_000) for name, size in sizes.items()}
    odds = rng.normal(0.5, 1.5, 3000)[picks["people"]] + rng.normal(0, 1, 300)[picks["items"]]
    signs = np.sign(odds - rng.logistic(size=len(odds)))

    def logdensity(p, picks, signs):
        odds = p["intercept"] + sum(p[name][picks[name]] for name in sizes)
        total = -(p["intercept"] ** 2 + p["scales"] @ p["scales"]) / 50
        for (name, size), scale in zip(sizes.items(), p["scales"], strict=True):
            total -= size * jnp.log(scale) + p[name] @ p[name] / (2 * scale**2)
        return total - jnp.logaddexp(0, -signs * odds).sum()

    def watch(p):
        return jnp.hstack([p["intercept"], p["scales"], p["people"][::300], p["items"][::30]])

    space = {name: gmc.Euclidean(size) for name, size in sizes.items()}
    space |= {"intercept": gmc.Euclidean(), "scales": gmc.Positive(2)}
    return Model(logdensity, space, (picks, signs)), watch


def volatility(folder):
    """Stochastic volatility over 2,400 days, in its centred form."""
    rng, logs = np.random.default_rng(3), np.zeros(2400)
    for day in range(1, len(logs)):
        logs[day] = 0.97 * logs[day - 1] + 0.2 * rng.normal()
    returns = np.exp((logs - 1) / 2) * rng.normal(size=len(logs))

    def logdensity(p, returns):
        gaps, memory, noise = p["logs"] - p["level"], p["memory"], p["noise"]
        steps = jnp.append(gaps[0] * jnp.sqrt(1 - memory**2), gaps[1:] - memory * gaps[:-1])
        total = (
            jnp.log1p(-(memory**2)) / 2
            - len(gaps) * jnp.log(noise)
            - steps @ steps / (2 * noise**2)
        )
        total -= jnp.sum(p["logs"] + returns**2 * jnp.exp(-p["logs"])) / 2
        return total - jnp.log1p((noise / 5) ** 2) - jnp.log1p((p["level"] / 10) ** 2)

    space = {"logs": gmc.Euclidean(2400), "level": gmc.Euclidean()}
    space |= {"memory": gmc.Interval(-1, 1), "noise": gmc.Positive()}
    model = Model(logdensity, space, (returns,))
    return model, lambda p: jnp.hstack([p["level"], p["memory"], p["noise"], p["logs"][::120]])


def smooth_field(folder):
    """Counts in half of the cells of a 50×50 grid, whose log rate has an unknown roughness."""
    rng, line = np.random.default_rng(4), np.arange(50) / 50
    is_counted = rng.random((50, 50)) < 0.5
    counts = rng.poisson(np.exp(1 + np.outer(np.sin(5 * line), np.cos(4 * line))))

    def logdensity(p, counts, is_counted):
        logs, roughness = p["logs"], p["roughness"]
        steps = sum(jnp.sum(jnp.diff(logs, axis=axis) ** 2) for axis in (0, 1))
        prior = -steps / (2 * roughness**2) - (logs.size - 1) * jnp.log(roughness) - roughness
        return prior + jnp.sum(counts * logs - jnp.exp(logs), where=is_counted)

    space = {"logs": gmc.Euclidean(50, 50), "roughness": gmc.Positive()}
    model = Model(logdensity, space, (counts, is_counted))
    return model, lambda p: jnp.append(p["roughness"], p["logs"][::11, ::11])


GRAPHS = ("kitti_05", "intel", "sphere2500", "city10000", "MIT", "manhattan", "dlr")
LARGE = {name: functools.partial(whole_graph, name) for name in GRAPHS} | {
    make.__name__: make
    for make in (
        rotation_averaging,
        wandering_direction,
        count_field,
        item_responses,
        volatility,
        smooth_field,
    )
}
