import functools

import jax
import mici
import numpy as np
import pytest

import gmc_jax as gmc
from benchmarks.measure import means_and_errors
from tests.support import KEY, assert_mean, ellipsoid, ess


def run_mici(energy, constraint, starts):
    def on_host(function):
        program = jax.jit(function)
        return lambda *inputs: np.array(program(*inputs))

    jacobian = jax.jacrev(constraint)
    curvature = on_host(lambda q, matrix: jax.vjp(jacobian, q)[1](matrix)[0])
    traces = mici.sample_constrained_hmc_chains(
        100,
        1000,
        list(np.array(starts)),
        on_host(energy),
        on_host(constraint),
        seed=0,
        grad_neg_log_dens=on_host(jax.grad(energy)),
        jacob_constr=on_host(jacobian),
        mhp_constr=lambda q: functools.partial(curvature, q),
        adapters=[mici.adapters.DualAveragingStepSizeAdapter(0.8)],
        display_progress=False,
        sampler_class=mici.samplers.RandomMetropolisHMC,
        sampler_kwargs={"n_step_range": (2, 6)},
    )[1]
    return np.array(traces["pos"])


@pytest.mark.slow
def test_an_implicit_manifold_agrees_with_mici():
    manifold = gmc.Implicit(ellipsoid, 3)
    ours = gmc.sample(KEY, lambda x: x[0], manifold, num_samples=4000).draws
    theirs = run_mici(lambda x: -x[0], manifold.constraint, [[1.0, 0, 0], [0, 2, 0]])
    ours, theirs = (np.concatenate([x, x**2], -1) for x in (ours, theirs))
    assert ess(theirs) > 200
    assert_mean(ours, *means_and_errors(theirs))
