"""The `thin` that a default run chooses."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gmc_jax as gmc
from benchmarks.models.hard import banana
from gmc_jax.engine import spacing
from tests.support import KEY, assert_mean, assert_same

pytestmark = pytest.mark.usefixtures("float32")
BANANA = banana()


@pytest.fixture(scope="module")
def runs():
    with jax.enable_x64(False), warnings.catch_warnings(action="ignore"):
        return [gmc.sample(jax.random.key(k), *BANANA[:2]) for k in range(8)]


def most_thinned(runs):
    seed = np.argmax([run._settings.thin for run in runs])
    assert runs[seed]._settings.thin > 1
    return jax.random.key(seed), runs[seed]


def test_a_slow_and_cheap_target_gets_a_thousand_effective_draws(runs):
    for run in runs:
        assert_mean(BANANA.watch(run.draws), BANANA.mean, ess_floor=1000)


def test_a_warm_start_is_thinned_as_its_run_was(runs):
    key, run = most_thinned(runs)
    warm = gmc.sample(key, *BANANA[:2], warm_start=run, num_warmup=0)
    assert warm.stats["n_steps"].mean() == pytest.approx(run.stats["n_steps"].mean(), rel=0.25)


def test_a_thinned_run_goes_on_as_a_longer_one_would(runs, tmp_path):
    key, whole = most_thinned(runs)
    gmc.sample(key, *BANANA[:2], num_samples=600).save(tmp_path / "run.npz")
    resumed = gmc.resume(gmc.load(tmp_path / "run.npz"), BANANA[0], num_samples=400)
    assert_same(resumed.draws, whole.draws)


def test_costly_steps_are_not_thinned(runs, monkeypatch):
    monkeypatch.setattr(spacing, "_WORK", 1e6)
    key = most_thinned(runs)[0]
    assert_same(*(gmc.sample(key, *BANANA[:2], thin=thin).draws for thin in (None, 1)))


def test_heavy_tails_that_mix_well_are_not_thinned():
    def funnel(x):
        return -(x[0] ** 2) / 18 - jnp.sum(x[1:] ** 2) * jnp.exp(-x[0]) / 2 - 4.5 * x[0]

    for key in jax.random.split(KEY, 4):
        assert gmc.sample(key, funnel, gmc.Euclidean(10))._settings.thin == 1
