"""How samplers are judged, and the exact answers that several tests share."""

import dataclasses
import os
import subprocess
import sys
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import gmc_jax as gmc
from benchmarks.measure import means_and_errors
from benchmarks.measure import smallest_ess as ess
from gmc_jax.fit.chart import turning
from gmc_jax.flows.chart import Chart
from gmc_jax.flows.funnel import HUBS_PER_CHILD, Conditional, FunnelMap
from gmc_jax.flows.generators import Generators
from gmc_jax.flows.riders import RiderAnchor
from gmc_jax.flows.tree import TreeAnchor
from gmc_jax.flows.widening import Widening
from gmc_jax.metrics.sparse_root import SparseRoot
from gmc_jax.runtime import programs
from gmc_jax.runtime.effort import LEAST, SMALL_ARRAYS, Effort
from gmc_jax.sparse.factor import Factoring
from gmc_jax.sparse.ordering import eliminate

ROOT = Path(__file__).parent.parent
KEY = jax.random.key(0)
# One mean in 150,000 strays this far by chance, and the suite judges a few thousand.
ERRORS = 4.5

ignore_doubts = pytest.mark.filterwarnings("ignore::gmc_jax.SamplingWarning")


def errors_from(values, exact, exact_error=0.0):
    """How many Monte Carlo errors each mean of (chain, draw, ...) values lies from `exact`."""
    means, errors = means_and_errors(values)
    return (means - exact) / np.hypot(errors, exact_error)


def assert_mean(values, exact, exact_error=0.0, *, ess_floor=400):
    assert ess(values) >= ess_floor, f"an ESS of {ess(values):.0f} is under {ess_floor}"
    errors = errors_from(values, exact, exact_error)
    assert np.abs(errors).max() < ERRORS, f"off by {errors.round(1)} Monte Carlo errors"


def assert_same(first, second):
    jax.tree.map(np.testing.assert_array_equal, first, second)


def _compiled(function, arguments, effort):
    return programs.start_compiling(function, *arguments, effort=effort).result()(*arguments)


def listen(function, *arguments, **options):
    """The outcome, and the text of each kind of warning, in the order in which they came."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        outcome = function(*arguments, **options)
    heard = {}
    for warning in (each.message for each in caught if each.category is gmc.SamplingWarning):
        heard[warning.kind] = heard.get(warning.kind, "") + str(warning)
    return outcome, heard


def run_once(function, *arguments):
    """Compile with the least effort: most of a small test's time is compilation."""
    return _compiled(function, arguments, LEAST)


def run_chains(kernel, start, num_draws, num_chains=4, burn=200):
    """Positions and infos of a public kernel, in a scan of the user's own."""

    def chain(key):
        def step(state, key):
            state, info = kernel.step(key, state)
            return state, (state.position, info)

        return jax.lax.scan(step, kernel.init(start), jax.random.split(key, burn + num_draws))[1]

    keys = jax.random.split(KEY, num_chains)
    outcome = _compiled(jax.vmap(chain), (keys,), Effort(SMALL_ARRAYS))
    return jax.tree.map(lambda x: np.asarray(x)[:, burn:], outcome)


def run_python(code, *arguments, prefix=(), wait=True, **environment):
    command = [*prefix, sys.executable, "-c", code, *map(str, arguments)]
    options = {"cwd": ROOT, "env": os.environ | environment, "text": True}
    if not wait:
        return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, **options)
    done = subprocess.run(command, capture_output=True, timeout=600, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


def vmf(x, pull=10.0):
    return pull * x[-1]


def vmf_mean(n, concentration):
    """E[μ·x]."""
    return special.ive(n / 2, concentration) / special.ive(n / 2 - 1, concentration)


def haar_frames(n, p, count):
    z = np.random.default_rng(0).normal(size=(count, n, p))
    for j in range(p):
        for i in range(j):
            z[..., j] -= z[..., i] * (z[..., i] * z[..., j]).sum(1, keepdims=True)
        z[..., j] /= np.linalg.norm(z[..., j], axis=1, keepdims=True)
    return z


def importance(values, log_weights):
    """A self-normalised importance sampling mean, and its error."""
    weights = special.softmax(np.asarray(log_weights, np.float64))
    mean = np.tensordot(weights, values, 1)
    return mean, np.sqrt(np.tensordot(weights**2, (values - mean) ** 2, 1))


def spd(size, seed=0):
    root = np.random.default_rng(seed).normal(size=(size, size))
    return root @ root.T / size + 0.5 * np.eye(size)


def sparse_root(matrix, links, sizes, dtype=float):
    factoring = Factoring(eliminate(links, sizes, 10**7), sizes)
    return SparseRoot.of(factoring.tiling.places, *factoring.tiles(factoring.factor(matrix)), dtype)


def ellipsoid(x):
    return jnp.sum((x / jnp.array([1.0, 2.0, 0.7], x.dtype)) ** 2) - 1


def wrong_turning(chart, root, dtype=float, is_widened=False):
    """The last entry is the hub of the others."""
    rng, size = np.random.default_rng(0), chart.generators.size
    hub = np.eye(size)[-1:]
    widening = Widening(hub, rng.normal(0, 0.2, size) * (1 - hub)) if is_widened else None
    metric = turning(chart, root, dtype, widening)
    metric = dataclasses.replace(
        metric, shift=rng.normal(0, 0.1, size), scale=rng.uniform(0.7, 1.2, size)
    )
    return jax.tree.map(lambda x: x.astype(dtype) if x.dtype.kind == "f" else x, metric)


def with_riders(point):
    """Anchors for three poses in a tree and seven numbers, which hold two riders of one pose."""
    n = point[0].shape[-1] - 1
    seats = np.array([[2, 0, 6, 3], [2, 4, 1, 5]])[:, : n + 1]
    return TreeAnchor.of(point[0], np.array([1, 3, 0])), RiderAnchor.of(point[1], seats)


def wrong_chart(manifold, anchor):
    """Of the manifold and one number, which is the hub of all else. It was fitted to nothing."""
    generators, rng = Generators((manifold, gmc.Euclidean(1))), np.random.default_rng(0)
    size = generators.size
    basis = np.eye(size)
    basis[:-1, :-1] += 0.2 * rng.normal(size=(size - 1, size - 1))
    slopes = np.pad(rng.normal(0, 0.5, (size, 1)), [(0, 0), (0, HUBS_PER_CHILD - 1)])
    law = Conditional(np.ones(size), slopes, np.ones(size), 0.1 * rng.normal(size=(size, 3)))
    hubs, is_child = np.full(slopes.shape, size - 1), np.arange(size) < size - 1
    funnel = FunnelMap(basis, np.linalg.inv(basis), hubs, is_child, law)
    anchors = jax.tree.map(lambda x: x[0], generators.anchors((anchor[None], np.zeros((1, 1)))))
    return Chart(generators, anchors, funnel)


def has_array(result, name):
    """In one of the metrics that its chains share."""
    return any(
        key.endswith(name) for table in result._checkpoint.metric.tables for key in table.arrays
    )
