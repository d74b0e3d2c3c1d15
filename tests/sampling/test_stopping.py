"""`target_ess` and `max_seconds`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gmc_jax as gmc
from tests.support import KEY, assert_same, ess, listen, vmf

SPHERE = gmc.Sphere(3)


@pytest.mark.quick
def test_target_ess_is_reached_with_less_than_twice_the_draws():
    result = gmc.sample(KEY, vmf, SPHERE, num_samples=100, target_ess=20_000)
    spread = ess(np.abs(result.draws - np.median(result.draws, (0, 1))))
    assert 20_000 <= min(result.summary()["x"].ess.min(), spread) < 40_000
    assert_same(result.draws, gmc.sample(KEY, vmf, SPHERE, num_samples=result.draws.shape[1]).draws)
    assert gmc.sample(KEY, vmf, SPHERE, target_ess=10).draws.shape[1] == 1000


@pytest.mark.slow
def test_chains_that_will_never_agree_stop_and_say_why():
    starts = [[0, 0, 1], [1, 0, 0]] * 2
    options = {"initial_position": starts, "target_ess": 1000, "modes": False}
    result, heard = listen(
        gmc.sample, KEY, lambda x: jnp.logaddexp(500 * x[0], 510 * x[2]), SPHERE, **options
    )
    assert "still disagree" in heard["target_ess"]
    assert result.draws.shape[1] < 20_000


@pytest.mark.slow
def test_a_deadline_keeps_the_draws_and_resume_goes_on():
    # With a warm-up, the machine's speed would decide whether that is cut too.
    options = {"num_warmup": 0, "num_samples": 10**6, "max_seconds": 1e-9}
    result, heard = listen(gmc.sample, KEY, vmf, SPHERE, **options)
    assert "max_seconds" in heard["deadline"]
    kept = result.draws.shape[1]
    assert 0 < kept < 10**6
    longer = listen(gmc.resume, result, vmf, num_samples=50)[0]
    np.testing.assert_array_equal(longer.draws[:, :kept], result.draws)
    assert longer.draws.shape[1] == kept + 50


@pytest.mark.parametrize("option", ["target_ess", "max_seconds"])
def test_under_jit_both_are_refused(option):
    with pytest.raises(ValueError, match=f"{option} cannot be used under jit.*fixed beforehand"):
        jax.jit(lambda key: gmc.sample(key, vmf, SPHERE, **{option: 100}))(KEY)
