"""Under a trace, each run of a batch finds its own modes and its own chart."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gmc_jax as gmc
from benchmarks.traced import camera, camera_frames
from tests.support import KEY, assert_mean, assert_same, vmf, vmf_mean

pytestmark = pytest.mark.usefixtures("float32")


def batch_of(function, *arguments, in_axes=0):
    return jax.jit(jax.vmap(function, in_axes), compiler_options=gmc.compiler_options())(*arguments)


@pytest.mark.slow
def test_each_run_gets_the_metric_that_suits_it_and_resumes(tmp_path):
    def fit(key, pull):
        return gmc.sample(key, vmf, gmc.Sphere(3), args=(pull,))

    pulls = np.array([0.5, 300, np.nan])
    batch_of(fit, jax.random.split(KEY, 3), pulls).save(tmp_path / "batch.npz")
    batch = gmc.load(tmp_path / "batch.npz")
    assert list(batch.untrusted()) == [2]
    for k, (metric, most) in enumerate([("frame", 5), ("joint", 1)]):
        run = jax.tree.map(lambda x, k=k: x[k], batch)
        assert run.modes is None
        assert run.metric == {"x": metric}
        assert run.stats["n_steps"].mean() <= most
        longer = gmc.resume(run, vmf, args=(pulls[k],), num_samples=500)
        assert_same(longer.draws[:, :1000], run.draws)
        again = gmc.sample(KEY, vmf, gmc.Sphere(3), args=(pulls[k],), warm_start=run)
        for result in (longer, again):
            assert_mean(result.draws[..., 2], vmf_mean(3, pulls[k]))


@pytest.mark.slow
@pytest.mark.usefixtures("accelerator")
def test_in_lock_step_a_warm_batch_leaves_the_mode_of_its_start():
    def density(x, log_odds):
        return jnp.logaddexp(-50 * (x + 1) ** 2, log_odds - 50 * (x - 2) ** 2)

    def fit(key, log_odds, start=None):
        return gmc.sample(key, density, gmc.Euclidean(), args=(log_odds,), warm_start=start)

    log_odds = np.array([-40.0, 1, 40])
    batch = batch_of(fit, jax.random.split(KEY, 3), log_odds, fit(KEY, -40.0), in_axes=(0, 0, None))
    assert not batch.untrusted()
    for draws, share in zip(batch.draws, jax.nn.sigmoid(log_odds), strict=True):
        assert_mean(draws, 3 * share - 1)
    np.testing.assert_allclose(batch.stats["n_steps"].mean((1, 2)), [1, 2, 1], atol=0.1)


@pytest.mark.slow
def test_a_warm_start_follows_a_pose_through_many_frames():
    poses, pixels = camera_frames(6)
    start = gmc.sample(
        KEY, camera, gmc.RigidMotion(3), args=(pixels[0],), initial_position=poses[0]
    )

    def fit(key, pixels):
        return gmc.sample(key, camera, gmc.RigidMotion(3), args=(pixels,), warm_start=start)

    batch = batch_of(fit, jax.random.split(KEY, 6), pixels)
    assert not batch.untrusted()
    assert batch.stats["n_steps"].mean() < 3
    spread = batch.draws.std((1, 2))
    assert (np.abs(batch.draws.mean((1, 2)) - poses) <= 5 * spread + 1e-5).all()
