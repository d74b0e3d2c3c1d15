"""The paper's parts, against plain NumPy."""

import jax
import numpy as np
import pytest
from scipy import linalg

import gmc_jax as gmc
from gmc_jax import paper
from tests.support import KEY, assert_mean, haar_frames, run_once, spd


def vec(x):
    return np.ravel(x, order="F")


def numpy_projection(x):
    d, s = x.shape
    commutation = np.eye(s * s)[np.arange(s * s).reshape(s, s).T.ravel()]
    lift = np.kron(np.eye(s), x)
    return np.eye(d * s) - lift @ (commutation + np.eye(s * s)) @ lift.T / 2


def numpy_power(x, mass, power):
    projection = numpy_projection(x)
    values, vectors = np.linalg.eigh(projection @ mass @ projection)
    kept = values > 1e-9
    return (vectors[:, kept] * values[kept] ** power) @ vectors[:, kept].T, np.log(
        values[kept]
    ).sum()


@pytest.mark.quick
@pytest.mark.parametrize("manifold", [gmc.Sphere(4), gmc.Stiefel(4, 2)], ids=repr)
@pytest.mark.parametrize("kind", ["full", "diagonal", "semidefinite"])
def test_each_part(manifold, kind):
    x = haar_frames(4, len(manifold.shape), 1)[0]
    given = {
        "full": spd(x.size),
        "diagonal": np.arange(1.0, x.size + 1),
        "semidefinite": np.diag(np.arange(0.0, x.size)),
    }[kind]
    mass = np.diag(given) if given.ndim == 1 else given
    powers = {
        paper.projected_mass: 1,
        paper.pseudo_inverse: -1,
        paper.pseudo_sqrt: 0.5,
        paper.pseudo_inverse_sqrt: -0.5,
    }

    def parts(point):
        at = (manifold, point, given)
        return (
            paper.projection_matrix(manifold, point),
            [function(*at) for function in powers],
            paper.log_pseudo_determinant(*at),
            paper.log_pseudo_determinant_gradient(*at),
            [draw(KEY, *at, (4, 2000)) for draw in (paper.draw_momentum, paper.draw_velocity)],
        )

    projection, matrices, log_det, gradient, draws = run_once(parts, x.reshape(manifold.shape))
    np.testing.assert_allclose(projection, numpy_projection(x), atol=1e-12)
    for matrix, power in zip(matrices, powers.values(), strict=True):
        np.testing.assert_allclose(matrix, numpy_power(x, mass, power)[0], atol=1e-9)
    assert log_det == pytest.approx(numpy_power(x, mass, 1)[1])

    def log_det_after(shift):
        return numpy_power(linalg.polar(x + shift.reshape(x.shape, order="F"))[0], mass, 1)[1]

    slopes = [(log_det_after(e) - log_det_after(-e)) / 2e-6 for e in 1e-6 * np.eye(x.size)]
    np.testing.assert_allclose(vec(gradient), slopes, atol=1e-6)
    rows, columns = np.triu_indices(x.size)
    for drawn, power in zip(draws, (1, -1), strict=True):
        flat = np.reshape(drawn, (4, 2000, *x.shape)).swapaxes(-1, -2).reshape(4, 2000, -1)
        exact = numpy_power(x, mass, power)[0]
        assert_mean(flat[..., rows] * flat[..., columns], exact[rows, columns])


def test_the_appendix_gradient_on_the_sphere():
    x, mass = haar_frames(5, 1, 1)[0], spd(5)
    closed_form = -2 * numpy_power(x, mass, -1)[0] @ numpy_projection(x) @ mass @ x
    gradient = jax.jit(paper.log_pseudo_determinant_gradient, static_argnums=0)
    np.testing.assert_allclose(gradient(gmc.Sphere(5), x[:, 0], mass), closed_form[:, 0])
