"""R-hat and ESS on made-up draws."""

import numpy as np
import pytest
from arviz_stats.base import array_stats
from scipy import signal

from benchmarks.measure import AXES
from gmc_jax.diagnostics.agreement import troubles
from gmc_jax.diagnostics.convergence import mixing
from gmc_jax.diagnostics.quantities import Parameter

pytestmark = pytest.mark.quick


def series(shape, memory=0.0, seed=0):
    return signal.lfilter([1], [1, -memory], np.random.default_rng(seed).normal(size=shape), axis=1)


def found(draws):
    return list(troubles({"x": Parameter("x", draws, None)}))


@pytest.mark.parametrize("memory", [-0.5, 0, 0.6, 0.99])
@pytest.mark.parametrize("shape", [(4, 1000, 5), (2, 51, 5)])
def test_they_equal_arvizs(memory, shape):
    values = series(shape, memory)
    values[..., 1], values[..., 2] = values[..., 1].round(), np.exp(3 * values[..., 2])
    r_hat, ess, _ = mixing(values)
    np.testing.assert_allclose(r_hat, array_stats.rhat(values, **AXES), rtol=1e-3)
    np.testing.assert_allclose(ess, array_stats.ess(values, **AXES), rtol=1e-3)


@pytest.mark.parametrize("entries", [2, 2000])
@pytest.mark.parametrize(
    "change",
    [lambda x: x + 1.5, lambda x: 5 * x, lambda x: np.exp(10 * x) - 1, lambda x: x**5 / 20],
    ids=["place", "spread", "one tail", "both tails"],
)
def test_one_chain_that_differs_in_one_entry_is_found(entries, change):
    draws = series((4, 500, entries))
    draws[0, :, 1] = change(draws[0, :, 1])
    assert mixing(draws[..., 1:2]).r_hat > 1.06
    (trouble,) = found(draws)
    assert trouble.disagrees
    assert trouble.text.startswith("x[1]")


@pytest.mark.parametrize("shape", [(4, 1000, 3), (4, 200, 500), (128, 20, 50)])
def test_healthy_draws_raise_no_alarm(shape):
    assert not any(found(series(shape, 0.2, seed)) for seed in range(30))
