"""Small systems are solved in three ways, by their size."""

import jax
import numpy as np
import pytest

from gmc_jax.common.linalg import (
    column_basis,
    determinant,
    inverse_and_log_determinant,
    log_determinant,
    solve,
    thin_svd,
)
from tests.support import spd


@pytest.mark.usefixtures("either_device")
@pytest.mark.parametrize("size", [1, 3, 4, 10, 11])
def test_solutions_and_determinants_are_lapacks(size):
    rng, matrix = np.random.default_rng(0), spd(size)
    skew, right = rng.normal(size=(size, size)), rng.normal(size=(size, 2))
    system = matrix + skew - skew.T
    np.testing.assert_allclose(jax.jit(solve)(system, right), np.linalg.solve(system, right))
    inverse, logarithm = jax.jit(inverse_and_log_determinant)(matrix)
    np.testing.assert_allclose(inverse, np.linalg.inv(matrix), atol=1e-10)
    np.testing.assert_allclose(logarithm, np.linalg.slogdet(matrix)[1], atol=1e-10)
    expected = np.linalg.slogdet(system)[1]
    np.testing.assert_allclose(jax.jit(log_determinant)(system[None]), [expected], atol=1e-10)


@pytest.mark.usefixtures("accelerator")
@pytest.mark.parametrize("size", [2, 3, 4, 12])
def test_a_determinant_needs_no_entry_on_the_diagonal(size):
    real, imaginary = np.random.default_rng(0).normal(size=(2, 6, size, size))
    matrices = (real + 1j * imaginary) * (1 - np.eye(size))
    np.testing.assert_allclose(jax.jit(determinant)(matrices), np.linalg.det(matrices))


@pytest.mark.usefixtures("either_device")
def test_a_basis_spans_dependent_columns():
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(6, 3)) @ rng.normal(size=(3, 9)) * (np.arange(9) > 0)
    rows = jax.jit(column_basis, static_argnums=1)(matrix, 3)
    np.testing.assert_allclose(rows.T @ rows @ matrix, matrix, atol=1e-12)
    np.testing.assert_allclose(rows @ rows.T, np.eye(3), atol=1e-12)


@pytest.mark.parametrize("shape", [(2, 7, 3), (3, 7), (3, 3)])
def test_thin_singular_values(shape):
    matrix = np.random.default_rng(0).normal(size=shape)
    left, values, right = jax.jit(thin_svd)(matrix)
    np.testing.assert_allclose(values, np.linalg.svd(matrix, compute_uv=False))
    np.testing.assert_allclose(left * values[..., None, :] @ right, matrix)
