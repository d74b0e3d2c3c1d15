import sys

import jax.numpy as jnp
import numpy as np
import pytest

import gmc_jax as gmc
from tests.support import ERRORS, assert_mean, errors_from, run_chains

pytestmark = pytest.mark.quick
MEAN_HEIGHT = 1 / (1 - np.exp(-2)) - 1 / 2


def heights():
    """On a hemisphere: a chain that did not turn back would go on pushing at the equator."""
    kernel = gmc.langevin(
        lambda x: jnp.where(x[2] > 0, 2 * x[2], -jnp.inf), gmc.Sphere(3), 0.2, 0.5
    )
    return run_chains(kernel, [0, 0, 1], 20_000)[0][..., 2]


def test_langevin_is_exact():
    assert_mean(heights(), MEAN_HEIGHT)


def test_it_is_wrong_without_the_momentum_flip(monkeypatch):
    monkeypatch.setattr(sys.modules["gmc_jax.kernels.langevin"], "_reverse", lambda p: p)
    assert np.abs(errors_from(heights(), MEAN_HEIGHT)) > ERRORS
