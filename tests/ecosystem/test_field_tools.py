"""Against the tools that roboticists and geologists use."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import gmc_jax as gmc
from tests.support import ERRORS, KEY, spd


@pytest.mark.slow
@pytest.mark.parametrize("n", [2, 3])
def test_covariances_of_a_nearly_normal_graph_are_gtsams(n, tmp_path, float32):
    gtsam = pytest.importorskip("gtsam")
    rng, path, size = np.random.default_rng(0), tmp_path / "graph.g2o", 3 * n - 3
    axes = rng.normal(size=(4, 3)) * ([0, 0, 1] if n == 2 else 1)
    turns, places = Rotation.from_rotvec(axes), 3 * rng.normal(size=(4, 3))

    def row(turn, place):
        numbers = [*place[:2], turn.as_rotvec()[2]] if n == 2 else [*place, *turn.as_quat()]
        return " ".join(map(str, numbers))

    tag, lines = ("SE2" if n == 2 else "SE3:QUAT"), []
    for i, j in [(0, 1), (1, 2), (2, 3), (3, 0), (1, 3)]:
        step = row(turns[i].inv() * turns[j], turns[i].inv().apply(places[j] - places[i]))
        upper = 1e4 * spd(size, i + j)[np.triu_indices(size)]
        lines.append(f"EDGE_{tag} {i} {j} {step} {' '.join(map(str, upper))}\n")
    path.write_text(
        "".join([f"VERTEX_{tag} {k} {row(turns[k], places[k])}\n" for k in range(4)] + lines)
    )
    graph, values = gtsam.readG2o(str(path), n == 3)
    pose = values.atPose2 if n == 2 else values.atPose3
    prior = gtsam.PriorFactorPose2 if n == 2 else gtsam.PriorFactorPose3
    graph.add(prior(0, pose(0), gtsam.noiseModel.Isotropic.Sigma(size, 1e-6)))
    order = np.roll(np.arange(size), 3 * (n == 3))
    marginals = gtsam.Marginals(graph, values)
    body = np.array([marginals.marginalCovariance(k)[order][:, order] for k in (1, 2, 3)])

    model = gmc.models.pose_graph(**gmc.models.read_g2o(path, convention="gtsam"))
    result = gmc.sample(KEY, *model[:2], args=model.args, num_samples=3000)
    frames = np.tile(np.eye(size), (3, 1, 1))
    frames[:, :n, :n] = turns[1:].as_matrix()[:, :n, :n]
    frames[:, n:, n:] = frames[:, :n, :n] if n == 3 else 1
    ess = result.diagnostics().ess["poses"]
    assert ess > 3000
    for frame, exact in (("body", body), ("world", frames @ body @ frames.mT)):
        sds = np.sqrt(exact.diagonal(0, 1, 2))[:, None]
        errors = (result.covariance("poses", frame=frame) - exact) / sds / sds.mT
        assert np.abs(errors).max() < ERRORS * np.sqrt(2 / ess)


@pytest.mark.slow
def test_the_cone_and_the_angles_are_pmagpys(float32):
    pmag = pytest.importorskip("pmagpy.pmag")
    law = gmc.distributions.VonMisesFisher(gmc.from_degrees(340, -55), 30.0)
    angles = np.transpose(gmc.to_degrees(law.sample(KEY, 25)))
    np.testing.assert_allclose(gmc.from_degrees(*angles.T), pmag.dir2cart(angles), atol=1e-12)
    # Fisher's formula is the posterior's under the prior 1/κ.
    model = gmc.models.mean_direction(gmc.from_degrees(*angles.T), prior_scale=30)
    summary = gmc.sample(KEY, *model[:2], args=model.args, num_samples=10_000).summary()
    theirs = pmag.fisher_mean(angles)
    assert summary.cone("mean") == pytest.approx(theirs["alpha95"], rel=0.025)
    found = gmc.to_degrees(summary.center("mean"))
    np.testing.assert_allclose(found, [theirs["dec"], theirs["inc"]], atol=0.15)


def test_isams_roots_give_the_noise_that_its_sphere_has():
    gtsam = pytest.importorskip("gtsam")
    noisy, true = (
        gmc.models.read_g2o(gtsam.findExampleDataFile(name), convention="isam")
        for name in ("sphere2500.txt", "sphere2500_groundtruth.txt")
    )
    gaps = np.linalg.solve(true["measurements"], noisy["measurements"])
    errors = np.c_[gaps[:, :3, 3], Rotation.from_matrix(gaps[:, :3, :3]).as_rotvec()]
    misfit = np.einsum("ki,kij,kj->", errors, noisy["information"], errors) / errors.size
    assert misfit == pytest.approx(1, abs=4.5 * (2 / errors.size) ** 0.5)
