import sys

import numpy as np
import pytest

import gmc_jax as gmc
from tests.support import ERRORS, assert_mean, errors_from, run_chains, vmf, vmf_mean

pytestmark = pytest.mark.quick


def heights():
    # A long step and little friction: rejections are common, and momentum outlives them.
    kernel = gmc.langevin(vmf, gmc.Sphere(3), 0.45, 0.3)
    draws, info = run_chains(kernel, [0, 0, 1], 20_000)
    assert info.acceptance_rate.mean() < 0.8
    return draws[..., 2]


def test_langevin_is_exact():
    assert_mean(heights(), vmf_mean(3, 10))


def test_it_is_wrong_without_the_momentum_flip(monkeypatch):
    monkeypatch.setattr(sys.modules["gmc_jax.kernels.langevin"], "_reverse", lambda p: p)
    assert np.abs(errors_from(heights(), vmf_mean(3, 10))) > ERRORS
