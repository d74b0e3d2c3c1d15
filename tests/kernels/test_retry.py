"""A wild trajectory is retried with a finer step, and the chain stays exact."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gmc_jax as gmc
from benchmarks.models.hard import hyperbola
from gmc_jax.kernels import hmc
from gmc_jax.kernels.integrator import LEAPFROG
from gmc_jax.kernels.retry import MOST_LEVELS
from gmc_jax.kernels.target import Target
from gmc_jax.manifolds.layout import Layout
from gmc_jax.metrics.mass import read_metric
from gmc_jax.metrics.partition import Partition
from tests.support import ERRORS, KEY, assert_mean, ignore_doubts, listen

RIDGE = hyperbola()


def from_exact_draws(count=40_000, transitions=10):
    """On a banana, with a step that is far too long. Gives normal numbers, and outcomes."""
    layout = Layout.of(gmc.Euclidean(2))
    target = Target.of(lambda x: -(x[0] ** 2) / 2 - 2 * (x[1] - x[0] ** 2) ** 2, layout)
    metric = Partition.of_blocks(read_metric(layout, None, float).scales)

    def chain(key, start):
        def step(point, key):
            path = (jnp.asarray(0.5), jnp.asarray(3), LEAPFROG, jnp.inf, jnp.asarray(MOST_LEVELS))
            outcome = hmc.retrying_transition(key, point, target, metric, *path, None)
            return outcome.point, (outcome.retries, outcome.info)

        return jax.lax.scan(step, target((start,)), jax.random.split(key, transitions))

    a, b = np.random.default_rng(0).normal(size=(2, count))
    given = (jax.random.split(KEY, count), np.stack([a, a**2 + b / 2], 1))
    point, outcomes = jax.lax.map(lambda own: chain(*own), given, batch_size=8)
    x = np.asarray(point.coordinates[0])
    return np.stack([x[:, 0], 2 * (x[:, 1] - x[:, 0] ** 2)]), *outcomes


def errors(normals):
    return np.abs((normals**2).mean(1) - 1) / (2 / normals.shape[1]) ** 0.5


def test_exact_draws_stay_exact():
    normals, retries, info = from_exact_draws()
    assert errors(normals).max() < ERRORS
    assert np.mean(retries > 0) > 0.1
    assert np.mean(info.is_accepted[retries > 0]) > 0.2
    assert not info.is_divergent.any()
    # One retry takes the steps of level 0 and of level 1, and perhaps level 0 back again.
    assert set(np.unique(info.num_integration_steps[retries == 1])) == {12, 15}


def test_they_do_not_without_the_check_of_the_way_back(monkeypatch):
    whole = hmc.first_calm
    monkeypatch.setattr(hmc, "first_calm", lambda *given: whole(*given)._replace(is_refused=False))
    assert errors(from_exact_draws()[0]).max() > 2 * ERRORS


@pytest.mark.parametrize(
    "options",
    [
        {"num_samples": 20_000},
        pytest.param({"num_chains": 512, "num_samples": 300}, marks=pytest.mark.slow),
        pytest.param({"tempering": 3, "num_samples": 5000}, marks=pytest.mark.slow),
        pytest.param(
            {"inequalities": lambda x: x[0] + x[1], "num_samples": 5000}, marks=pytest.mark.slow
        ),
    ],
    ids=["long", "many", "tempered", "walls"],
)
def test_a_curved_ridge_is_right_and_does_not_diverge(options, float32):
    result = gmc.sample(KEY, RIDGE.logdensity, RIDGE.manifold, **options)
    assert result.stats["retries"].any()
    assert result._checkpoint.retrying.gathers == ("num_chains" in options)
    assert_mean(RIDGE.watch(np.asarray(result.draws, float)), RIDGE.mean, ess_floor=2000)


@pytest.mark.slow
def test_so_is_a_large_batch_of_runs(float32):
    def run(key):
        return gmc.sample(key, RIDGE.logdensity, RIDGE.manifold, metric="frame", modes=False)

    batch = jax.jit(jax.vmap(run))(jax.random.split(KEY, 64))
    assert batch.stats["retries"].any((1, 2)).mean() > 0.9
    assert not batch.stats["diverging"].any()
    draws = np.asarray(batch.draws, float).reshape(-1, 1000, 2)
    assert_mean(RIDGE.watch(draws), RIDGE.mean, ess_floor=20_000)


@pytest.mark.slow
def test_retries_end_where_no_step_is_fine_enough(float32):
    def cliff(x):
        return -(x**2) / 2 - 50 * (x > 1)

    result = gmc.sample(KEY, cliff, gmc.Euclidean())
    assert not result.stats["retries"].any()
    assert_mean(result.draws, -0.2876)


@ignore_doubts
def test_many_retries_are_warned_of(float32):
    result = gmc.sample(KEY, RIDGE.logdensity, RIDGE.manifold, num_samples=10)
    longer = result._checkpoint._replace(log_step_size=result._checkpoint.log_step_size + 1.5)
    result = type(result)(result.draws, result.stats, longer, result._history, result._settings)
    assert (
        "finer step" in listen(gmc.resume, result, RIDGE.logdensity, num_samples=500)[1]["retries"]
    )
