"""Bounds that are arrays, and manifolds that differ under vmap."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gmc_jax as gmc
from tests.support import KEY, assert_mean

pytestmark = pytest.mark.usefixtures("float32")
HIGH = np.array([1.0, 20, 300])


def flat(x):
    return 0 * x.sum()


@pytest.mark.slow
def test_bounds_may_be_arrays(tmp_path):
    gmc.sample(KEY, flat, gmc.Interval(-1, 2 * HIGH, (2, 3)), metric="frame")
    result = gmc.sample(KEY, flat, gmc.Interval(-1, list(HIGH), (2, 3)), metric="frame")
    result.save(tmp_path / "run.npz")
    loaded = gmc.load(tmp_path / "run.npz")
    assert loaded.manifold == gmc.Interval(-1, HIGH, (2, 3)) != gmc.Interval(-1, 2 * HIGH, (2, 3))
    assert_mean(gmc.resume(loaded, flat, num_samples=200).draws, (HIGH - 1) / 2)
    assert loaded.manifold.log_volume == pytest.approx(2 * np.log(HIGH + 1).sum())


@pytest.mark.slow
def test_they_may_differ_under_vmap():
    def run(high):
        return gmc.sample(KEY, flat, gmc.Interval(0, high), metric="frame", modes=False).draws

    for draws, high in zip(
        jax.vmap(run)(np.stack([HIGH, HIGH[::-1]])), (HIGH, HIGH[::-1]), strict=True
    ):
        assert_mean(draws, high / 2)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [((0, HIGH, 2), "broadcast"), (([0, 0], HIGH), "broadcast"), ((5, HIGH), "low < high")],
)
def test_bounds_that_do_not_fit_are_refused(arguments, words):
    with pytest.raises(ValueError, match=words):
        gmc.Interval(*arguments)


@pytest.mark.slow
def test_a_metric_carries_no_data_of_its_manifold_out_of_vmap():
    def surface(seen):
        return gmc.Implicit(lambda x: x[0] * x[1] + x[2] - seen, 3, conditioned=True)

    def normal(x):
        return -x @ x / 2

    def tune(seen):
        return gmc.warmup(KEY, normal, surface(seen), jnp.array([0, 0, seen]), 100, metric="frame")

    def step(seen, state, tuned):
        return gmc.nuts(normal, surface(seen), **tuned).step(KEY, state)[0].position

    observed = jnp.array([0.5, 1.5])
    x = jax.vmap(step)(observed, *jax.vmap(tune)(observed))
    np.testing.assert_allclose(x[:, 0] * x[:, 1] + x[:, 2], observed, atol=1e-4)
