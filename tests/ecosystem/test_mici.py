import jax.numpy as jnp
import numpy as np
import pytest

import gmc_jax as gmc
from benchmarks.measure import means_and_errors
from benchmarks.outsiders import run_mici
from tests.support import KEY, assert_mean, ellipsoid, ess


@pytest.mark.parametrize("conditioned", [False, True])
def test_an_implicit_manifold_agrees_with_mici(conditioned):
    manifold = gmc.Implicit(ellipsoid, 3, conditioned=conditioned)
    ours = gmc.sample(KEY, lambda x: x[0], manifold, num_samples=4000).draws
    theirs = run_mici(
        lambda x: -x[0],
        manifold.constraint,
        jnp.array([[1.0, 0, 0], [0, 2, 0]]),
        200,
        1500,
        seed=0,
        dens_wrt_hausdorff=not conditioned,
    )[0]
    ours, theirs = (np.concatenate([x, x**2], -1) for x in (ours, theirs))
    assert ess(theirs) > 300
    assert_mean(ours, *means_and_errors(theirs))
