"""Normal scores are SciPy's, also where a tie spans two slabs or two rows."""

import numpy as np
import pytest
from scipy import stats

from gmc_jax.diagnostics.ranks import normal_scores


@pytest.mark.parametrize("shape", [(1, 300_000), (3, 40_000), (5, 8)])
@pytest.mark.parametrize("decimals", [0, 5])
def test_scores_and_middles(shape, decimals):
    rows = np.random.default_rng(0).normal(size=shape).round(decimals)
    rows[1:2] = rows[0].max()
    scores, middles = normal_scores(rows.copy())
    exact = stats.norm.ppf((stats.rankdata(rows, axis=1) - 3 / 8) / (shape[1] + 1 / 4))
    np.testing.assert_allclose(scores, exact, atol=1e-6)
    np.testing.assert_array_equal(rows.ravel()[middles].mean(1), np.median(rows, 1))
