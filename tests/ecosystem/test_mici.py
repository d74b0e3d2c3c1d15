import jax.numpy as jnp
import mici
import numpy as np
import pytest

import gmc_jax as gmc
from benchmarks.measure import means_and_errors
from benchmarks.outsiders import run_mici
from tests.support import KEY, assert_mean, ellipsoid, ess


@pytest.mark.slow
def test_an_implicit_manifold_agrees_with_mici():
    manifold = gmc.Implicit(ellipsoid, 3)
    ours = gmc.sample(KEY, lambda x: x[0], manifold, num_samples=4000).draws
    theirs = run_mici(
        lambda x: -x[0],
        manifold.constraint,
        jnp.array([[1.0, 0, 0], [0, 2, 0]]),
        100,
        1000,
        seed=0,
        sampler_class=mici.samplers.RandomMetropolisHMC,
        sampler_kwargs={"n_step_range": (2, 6)},
    )[0]
    ours, theirs = (np.concatenate([x, x**2], -1) for x in (ours, theirs))
    assert ess(theirs) > 200
    assert_mean(ours, *means_and_errors(theirs))
