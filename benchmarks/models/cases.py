"""The targets of the race."""

import functools
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import gmc_jax as gmc
from benchmarks.models.data import MissingData, read_csv
from benchmarks.models.funnels import FORMS
from benchmarks.models.large import LARGE
from benchmarks.models.posteriordb import POSTERIORDB
from benchmarks.models.published import PUBLISHED
from gmc_jax.models import Model

PILOTS = Path("benchmarks/results/starts")


class Case(NamedTuple):
    model: Model
    watch: Callable  # NumPy draws (chain, draw, ...) -> (chain, draw, quantity)
    start: Any = None  # one point for all chains; by default they are dispersed
    reference: tuple = ()  # published means of the first watched quantities, and their error
    record: Any = None  # of one position, for a model too large to keep whole
    for_peers: Any = None  # the form of the model that an expert would give them
    in_stan: tuple = ()  # the name of a program in the folder stan, and its data


def starts(case, seed, num_chains):
    if case.start is not None:
        return jax.tree.map(lambda x: x[None].repeat(num_chains, 0), case.start)
    keys = jax.random.split(jax.random.key(1000 + seed), num_chains)
    return jax.vmap(gmc.Product(case.model.manifold).random_point)(keys)


def _rotation(n):
    return np.linalg.qr(np.random.default_rng(0).normal(size=(n, n)))[0]


def vmf(n):
    mean = np.random.default_rng(0).normal(size=n)
    mean /= np.linalg.norm(mean)
    model = Model(lambda x, pull: pull @ x, gmc.Sphere(n), (1e4 * mean,))
    in_stan = ("vmf", {"n": n, "pull": model.args[0]})
    return Case(
        model, lambda x: np.concatenate([(x @ mean)[..., None], x[..., :20]], -1), in_stan=in_stan
    )


def bingham():
    q, a = _rotation(50), np.append(0, np.geomspace(10, 1e4, 49))
    model = Model(lambda x, matrix: -x @ matrix @ x, gmc.Sphere(50), ((q * a) @ q.T,))
    return Case(model, lambda x: (x @ q) ** 2, in_stan=("bingham", {"n": 50, "a": model.args[0]}))


def matrix_bingham():
    q, a = _rotation(50), np.append([0, 30, 80], np.logspace(2.3, 4.5, 47))

    def logdensity(x, matrix):
        return -jnp.sum(x.T * (x.T @ matrix), 1) @ jnp.array([3.0, 2.0, 1.0])

    model = Model(logdensity, gmc.Stiefel(50, 3), ((q * a) @ q.T,))
    in_stan = ("matrix_bingham", {"n": 50, "k": 3, "a": model.args[0], "weights": [3.0, 2.0, 1.0]})
    return Case(model, lambda x: ((q.T @ x) ** 2).reshape(*x.shape[:2], -1), in_stan=in_stan)


def _watch_pca(draws):
    axes, variances = draws["axes"], draws["variances"]
    scaled = axes * variances[..., None, :]
    parts = [np.log(np.sort(variances)), np.log(draws["noise"])[..., None]]
    parts += [(scaled * axes).sum(-1), (scaled[..., :1, :] * axes).sum(-1)]
    return np.concatenate(parts, -1)


def _pca(data, rank, reference):
    given = {"count": len(data), "n": data.shape[1], "k": rank, "scatter": data.T @ data}
    given["total"] = np.sum(data**2)
    model = gmc.models.probabilistic_pca(data, rank)
    return Case(model, _watch_pca, reference=reference, in_stan=("pca", given))


def ppca_cancer():
    from sklearn.datasets import load_breast_cancer

    data = load_breast_cancer().data
    return _pca((data - data.mean(0)) / data.std(0), 3, ([0.9223, 1.6821, 2.5610, -1.1850], 0.0007))


def ppca_digits():
    from sklearn.datasets import load_digits

    data = load_digits().data
    data = data - data.mean(0)
    return _pca(data / data.std(), 5, ([1.166, 1.588, 1.959, 2.105, 2.189, -0.703], 0.001))


def _eigenmodel(adjacency, picks, reference):
    """Started from the eigenvectors `picks` of the centred adjacency matrix, then a climb."""
    n = len(adjacency)
    rows, columns = np.random.default_rng(0).integers(n, size=(2, 60))

    def watch(draws):
        vectors, values = draws["vectors"], draws["values"]
        entries = (vectors[..., rows, :] * values[..., None, :] * vectors[..., columns, :]).sum(-1)
        return np.concatenate([np.sort(values), draws["intercept"][..., None], entries], -1)

    model = gmc.models.network_eigenmodel(adjacency, 3)
    values, vectors = np.linalg.eigh(adjacency - adjacency.mean())
    guess = {"vectors": vectors[:, picks], "values": 5 * values[picks], "intercept": -2.0}
    peak = gmc.optimize(
        jax.random.key(0), *model[:2], args=model.args, num_starts=1, initial_position=guess
    )
    pairs = np.flatnonzero(np.tri(n, k=-1))
    given = {"n": n, "k": 3, "count": len(pairs), "pairs": pairs + 1}
    given["signs"] = 2 * adjacency.ravel()[pairs] - 1
    return Case(model, watch, peak.position, reference, in_stan=("eigenmodel", given))


def eigenmodel_lesmis():
    import networkx

    adjacency = networkx.to_numpy_array(networkx.les_miserables_graph(), weight=None)
    return _eigenmodel(adjacency, [-1, -2, -3], ([41.4, 51.3, 63.1, -2.138], [0.06] * 3 + [0.002]))


def eigenmodel_protein(folder):
    edges = read_csv(folder, "protein270_edges.csv").astype(int)
    adjacency = np.zeros((270, 270))
    adjacency[edges[:, 0], edges[:, 1]] = adjacency[edges[:, 1], edges[:, 0]] = 1
    reference = ([-106.8, 95.9, 139.9, -2.691], [0.07] * 3 + [0.002])
    return _eigenmodel(adjacency, [-1, -2, 0], reference)


def published(name, folder):
    """All samplers start from the best draw of a pilot run, which is kept for the next time."""
    logdensity, manifold, rough, watch, in_stan = PUBLISHED[name](folder)
    if not (path := PILOTS / f"{name}.npz").exists():
        with warnings.catch_warnings(action="ignore"):
            pilot = gmc.sample(jax.random.key(99), logdensity, manifold, initial_position=rough)
        best = np.unravel_index(pilot.stats["lp"].argmax(), pilot.stats["lp"].shape)
        PILOTS.mkdir(parents=True, exist_ok=True)
        np.savez(path, **{key: x[best] for key, x in pilot.draws.items()})
    return Case(Model(logdensity, manifold, ()), watch, dict(np.load(path)), in_stan=in_stan)


def _of_posteriordb(name, folder):
    problem = POSTERIORDB[name](folder)
    return Case(
        Model(*problem[:2], ()),
        problem.watch,
        reference=(problem.mean.tolist(), problem.error.tolist()),
    )


def _funnel(name, folder):
    """Only the log scale is watched, since the two forms share no other parameter."""
    if name in FORMS:
        centred, other = FORMS[name](True), FORMS[name](False)
        return Case(
            Model(*centred[:2], ()),
            lambda draws: centred.watch(draws)[..., :1],
            for_peers=Model(*other[:2], ()),
        )
    centred, other = (POSTERIORDB[f"{name}_{form}"](folder) for form in ("centred", "noncentred"))
    return Case(
        Model(*centred[:2], ()),
        lambda draws: np.log(draws["tau"])[..., None],
        for_peers=Model(*other[:2], ()),
    )


def _large(name, folder):
    model, record = LARGE[name](folder)
    return Case(model, np.asarray, model.initial_position, record=record)


CASES = {
    "vmf-3": lambda folder: vmf(3),
    "vmf-1000": lambda folder: vmf(1000),
    "bingham": lambda folder: bingham(),
    "matrix-bingham": lambda folder: matrix_bingham(),
    "ppca-cancer": lambda folder: ppca_cancer(),
    "ppca-digits": lambda folder: ppca_digits(),
    "eigenmodel-lesmis": lambda folder: eigenmodel_lesmis(),
    "eigenmodel-protein": eigenmodel_protein,
    **{name: functools.partial(published, name) for name in PUBLISHED},
}
GROUPS = {
    "manifolds": CASES,
    "posteriordb": {
        name: functools.partial(_of_posteriordb, name)
        for name in ("arma11", "garch11", "gp_regr", "kilpisjarvi", "nes2000", "sblrc")
    },
    "funnels": {
        name: functools.partial(_funnel, name)
        for name in ("neal-10", "eight_schools", "intercepts", "crossed")
    },
    "sparse": {
        name: functools.partial(_large, name)
        for name in ("item_responses", "wandering_direction", "kitti_05")
    },
}
EVERY_CASE = {name: make for group in GROUPS.values() for name, make in group.items()}


def available(names, folder):
    """The cases whose data is at hand; for another, say where to get it."""
    for name in names:
        try:
            EVERY_CASE[name](folder)
        except MissingData as error:
            print(f"Skipping {name}: {error}")
        else:
            yield name
