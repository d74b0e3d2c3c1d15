import jax
import numpy as np
import pytest
from scipy.linalg import expm

import gmc_jax as gmc
from gmc_jax.diagnostics.quantities import Parameter
from gmc_jax.diagnostics.spread import covariance
from gmc_jax.manifolds.power import unwrap
from tests.support import KEY, listen, run_once, spd
from tests.table import CHARTS, COMPLEX, CURVED


def of(manifold, draws, frame="body"):
    return covariance(Parameter("x", np.asarray(draws)[None], manifold), frame, False)


@pytest.mark.parametrize(
    "manifold", [m for m in CURVED + CHARTS + COMPLEX if not isinstance(m, gmc.Implicit)], ids=repr
)
def test_every_space_has_one_coordinate_for_each_dimension(manifold):
    noise = 1e-3 * np.random.default_rng(0).normal(size=(60, *manifold.shape, 2))
    noise = noise @ [1, 1j if manifold in COMPLEX else 0]

    def scatter(noise):
        point = manifold.random_point(KEY)
        move = lambda v: manifold.geodesic(point, manifold.project(point, v), 1.0)[0]  # noqa: E731
        return jax.vmap(move)(noise)

    (found, heard), (base, counts) = (
        listen(of, manifold, run_once(scatter, noise)),
        unwrap(manifold),
    )
    # An even scatter of subspaces singles out no basis of their centre.
    assert bool(heard) == isinstance(manifold, gmc.Grassmann)
    assert found.shape == (*counts, base.dimension, base.dimension)
    values = np.linalg.eigvalsh(found)
    assert 1e-8 < values.min() <= values.max() < 1e-5


def test_wide_arcs_and_turns_have_the_stated_frames():
    rng = np.random.default_rng(0)
    steps = 0.3 * rng.normal(size=(50, 6)) @ spd(6)
    steps = np.concatenate([steps, -steps])
    exact = steps.T @ steps / len(steps)
    skews = np.zeros((100, 4, 4))
    skews[:, *np.tril_indices(4, -1)] = steps
    turns, base = expm(skews - skews.mT), expm(3 * (skews[0] - skews[0].T))
    np.testing.assert_allclose(of(gmc.SpecialOrthogonal(4), base @ turns), exact, atol=1e-9)
    np.testing.assert_allclose(
        of(gmc.SpecialOrthogonal(4), turns @ base, "world"), exact, atol=1e-9
    )
    skews[:, :3] = 0
    tilt = expm(5 * (skews[1] - skews[1].T))
    arcs = tilt @ expm(skews.mT - skews)[..., 3:]
    np.testing.assert_allclose(of(gmc.Sphere(4), arcs[..., 0]), exact[3:, 3:], atol=1e-9)
