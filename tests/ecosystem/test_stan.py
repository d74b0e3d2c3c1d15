"""The Stan programs of the race are the models that the other samplers get."""

import jax
import numpy as np
import pytest

import gmc_jax as gmc
from benchmarks.expansion import Expansion
from benchmarks.models.cases import CASES, Case, starts
from benchmarks.models.data_sets import KINDS
from benchmarks.race import stan

pytestmark = pytest.mark.slow


def case_of(name):
    if name in CASES:
        return CASES[name](".")
    kind = KINDS[name]
    own = kind.data(1)[0].astype(float)
    return Case(
        gmc.models.Model(*kind[:2], (own,)), None, kind.start(own), in_stan=kind.in_stan(own)
    )


@pytest.mark.parametrize("name", ["vmf-3", "bingham", "matrix-bingham", "ppca-cancer", *KINDS])
def test_a_program_has_the_gradient_of_its_expansion(name):
    case = case_of(name)
    expansion = Expansion(case)
    vector = expansion.vectors(starts(case, 0, 1))[0]
    vector += np.random.default_rng(0).normal(0, 0.1, vector.shape)
    model = stan.program(*case.in_stan, case.start)
    found = model.log_prob_grad(stan.in_stan_order(expansion, vector))[1]
    wanted = stan.in_stan_order(expansion, jax.jit(jax.grad(expansion.logdensity))(vector))
    np.testing.assert_allclose(found, wanted, atol=1e-6 * np.abs(wanted).max())
