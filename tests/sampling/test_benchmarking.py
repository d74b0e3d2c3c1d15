"""What a benchmark script needs: a fixed pace, the true count of gradients, and the times."""

import time

import jax
import numpy as np
import pytest

import gmc_jax as gmc
from tests.support import KEY, assert_mean, assert_same, vmf, vmf_mean

pytestmark = pytest.mark.usefixtures("float32")
SPHERE = gmc.Sphere(3)


@pytest.mark.parametrize(("size", "count"), [(0.1, 5), (0.1, None), (None, 2)])
def test_a_given_step_or_length_is_kept(size, count, tmp_path):
    options = {"step_size": size, "num_integration_steps": count}
    result = gmc.sample(KEY, vmf, SPHERE, metric="unit" if size else "auto", **options)
    result.save(tmp_path / "run.npz")
    longer = gmc.resume(gmc.load(tmp_path / "run.npz"), vmf, num_samples=10)
    assert_mean(result.draws, [0, 0, vmf_mean(3, 10)])
    for name, given in (("step_size", size), ("n_steps", count)):
        assert given is None or (longer.stats[name] == np.float32(given)).all()


def test_with_both_it_accepts_as_the_public_kernel_does():
    options = {"step_size": 0.45, "num_integration_steps": 1}
    result = gmc.sample(KEY, vmf, SPHERE, metric="unit", **options)
    kernel, points = gmc.hmc(vmf, SPHERE, **options), result.draws.reshape(-1, 3)
    step = jax.jit(jax.vmap(lambda key, x: kernel.step(key, kernel.init(x))[1].acceptance_rate))
    rates = step(jax.random.split(KEY, len(points)), points)
    assert rates.mean() < 0.9
    assert_mean(result.stats["acceptance_rate"], rates.mean(), rates.std() / len(rates) ** 0.5)


def test_the_gradients_that_are_reported_are_those_that_were_evaluated():
    weights, counts = -5 * np.arange(8, dtype="f"), []

    def tick(x):
        counts.append(x.size // 8)
        return np.zeros(x.shape[:-1], x.dtype)

    def density(x):
        number, seen = jax.ShapeDtypeStruct((), "float32"), jax.lax.stop_gradient(x)
        return weights @ x**2 + jax.pure_callback(tick, number, seen, vmap_method="expand_dims")

    run = gmc.sample(KEY, density, gmc.Sphere(8), num_chains=1, record=lambda x: x**2)
    reported = sum(row.gradients for row in run.warmup) + run.stats["n_steps"].sum()
    # Equal points in a row are evaluated once.
    assert 0 <= reported - sum(counts) < 20


def test_the_times_are_parts_of_the_call():
    jax.clear_caches()
    began, first = time.monotonic(), gmc.sample(KEY, vmf, SPHERE)
    assert sum(first.timing) < time.monotonic() - began
    assert min(first.timing) > 0
    assert gmc.resume(first, vmf, num_samples=10).timing.compiling < first.timing.compiling
    assert_same(jax.jit(lambda x: x)(first).timing, None)
