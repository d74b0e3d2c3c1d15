import jax
import numpy as np
import pytest
from scipy import stats

from gmc_jax.common.elementary import log, standard_normal
from tests.support import KEY

pytestmark = pytest.mark.quick


def test_log_is_accurate_to_rounding():
    x = np.concatenate([np.geomspace(1e-300, 1e300, 10_000), 1 - np.geomspace(1e-16, 0.5, 1000)])
    np.testing.assert_allclose(jax.jit(log)(x), np.log(x), rtol=1e-15)


def test_normal_numbers_are_the_box_muller_transform():
    first, second = np.asarray(jax.random.uniform(KEY, (2, 500_000)))
    radius, angle = np.sqrt(-2 * np.log1p(-first)), 2 * np.pi * (second - 0.5)
    exact = np.concatenate([radius * np.sin(angle), radius * np.cos(angle)])[:-1]
    drawn = jax.jit(standard_normal, static_argnums=(1, 2))(KEY, 999_999, np.float64)
    np.testing.assert_allclose(drawn, exact, atol=1e-14, rtol=0)
    assert stats.kstest(drawn, "norm").pvalue > 0.001
