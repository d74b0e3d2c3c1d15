"""Small systems are solved in three ways, by their size."""

import jax
import numpy as np
import pytest

from gmc_jax.common.linalg import inverse_and_log_determinant, solve
from tests.support import spd


@pytest.mark.parametrize("size", [1, 3, 4, 10, 11])
def test_solutions_and_determinants_are_lapacks(size):
    rng, matrix = np.random.default_rng(0), spd(size)
    skew, right = rng.normal(size=(size, size)), rng.normal(size=(size, 2))
    system = matrix + skew - skew.T
    np.testing.assert_allclose(jax.jit(solve)(system, right), np.linalg.solve(system, right))
    inverse, log_determinant = jax.jit(inverse_and_log_determinant)(matrix)
    np.testing.assert_allclose(inverse, np.linalg.inv(matrix), atol=1e-10)
    np.testing.assert_allclose(log_determinant, np.linalg.slogdet(matrix)[1], atol=1e-10)
