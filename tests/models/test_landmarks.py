"""Landmarks, and the records of TORO."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

import gmc_jax as gmc
from gmc_jax.models import pose_graph
from tests.models.test_g2o import read, value  # noqa: F401
from tests.support import ERRORS, KEY, assert_mean, assert_same, listen, spd

PLANAR = """VERTEX_XY 7 2 1
EDGE_SE2 1 2 1 0 0.5 100 0 0 100 0 400
EDGE_SE2_XY 1 7 2 1 90 5 60
EDGE_SE2_XY 2 7 1.4 0.4 90 5 60
EDGE_SE2_XY 2 1 0 3 40 0 40
"""
UPPER = " ".join(map(str, np.diag([1.0, 2, 3, 4, 5, 6])[np.triu_indices(6)]))
SPATIAL = f"""PARAMS_SE3OFFSET 4 0.1 0.2 0.3 0 0.6 0 0.8
EDGE_SE3:QUAT 0 1 1 0 0 0 0 0 1 {UPPER}
EDGE_SE3_TRACKXYZ 1 9 4 1 2 3 10 1 0 20 2 30
"""
TORO = """VERTEX2 0 0 0 0
EDGE2 0 1 1 0 0.1 100 1 200 400 2 3
EDGE2 1 2 1 0.5 -0.2 100 1 200 400 2 3
"""


def test_a_sighting_has_the_error_that_g2o_gives_it(read):  # noqa: F811
    model = pose_graph(**read(PLANAR))
    assert (model.ids.tolist(), model.landmark_ids.tolist()) == ([2], [1, 7])
    assert "sightings" not in read(TORO)

    turn, sensor = Rotation.from_rotvec([0.3, -0.2, 0.5]), Rotation.from_quat([0, 0.6, 0, 0.8])
    pose, landmark = np.eye(4), np.array([3.0, 1, -2])
    pose[:3] = np.c_[turn.as_matrix(), [1, 2, 0]]
    error = sensor.inv().apply(turn.inv().apply(landmark - pose[:3, 3]) - [0.1, 0.2, 0.3]) - [
        1,
        2,
        3,
    ]
    alone = value(read(SPATIAL.rpartition("EDGE_SE3_T")[0]), {"poses": pose[None]})
    found = value(read(SPATIAL), {"poses": pose[None], "landmarks": landmark[None]}) - alone
    assert found == pytest.approx(-error @ [[10, 1, 0], [1, 20, 2], [0, 2, 30]] @ error / 2)


def test_a_landmark_that_is_fixed_frees_the_first_pose(read):  # noqa: F811
    model = pose_graph(**read(PLANAR + "VERTEX_XY 1 -0.4 2.6\nFIX 7\n"))
    assert (model.ids.tolist(), model.landmark_ids.tolist()) == ([1, 2], [1])


def test_toro_has_its_own_order_and_its_angles(read):  # noqa: F811
    plain = TORO.replace("100 1 200 400 2 3", "100 1 2 200 3 400")
    wanted = read(plain.replace("EDGE2", "EDGE_SE2").replace("VERTEX2", "VERTEX_SE2"))[
        "information"
    ]
    for text in (TORO, plain):
        np.testing.assert_array_equal(read(text)["information"], wanted)
    graph = read(f"EDGE3 0 1 1 2 3 0.1 0.2 0.3 {UPPER}", convention="g2o")
    turn = (
        Rotation.from_euler("z", 0.3)
        * Rotation.from_euler("y", 0.2)
        * Rotation.from_euler("x", 0.1)
    )
    np.testing.assert_allclose(graph["measurements"][0, :3, :3], turn.as_matrix())
    assert graph["information"][0].diagonal().tolist() == [1, 2, 3, 4, 5, 6]
    assert set(listen(read, TORO + "EQUIV 0 2")[1]) == {"unused_records"}
    assert set(listen(read, "EDGE3 0 1 1 2 3 0.1 0.2 0.3")[1]) == {"no_information"}


@pytest.mark.parametrize(
    ("convention", "weights"),
    [
        (None, [1, 2, 3, 4, 5, 6]),
        ("g2o", [1, 2, 3, 4, 5, 6]),
        ("toro", [4, 5, 6, 1, 2, 3]),
        ("gtsam", [4, 5, 6, 1, 2, 3]),
        ("isam", [1, 4, 9, 16, 25, 36]),
    ],
)
def test_each_tool_has_its_own_edge3(read, convention, weights):  # noqa: F811
    graph, heard = listen(read, f"EDGE3 0 1 1 2 3 0.1 0.2 0.3 {UPPER}", convention=convention)
    np.testing.assert_array_equal(graph["information"][0], np.diag(weights))
    assert list(heard) == ["convention"] * (convention is None)


def test_isam_has_a_root_that_weighs_the_yaw_first(read):  # noqa: F811
    graph = read("EDGE3 0 1 0 0 0 0 0 0 " + " ".join(map(str, range(1, 22))), convention="isam")
    x, y, z, roll, pitch, yaw = error = np.random.default_rng(0).normal(size=6)
    whitened = [
        x + 2 * y + 3 * z + 4 * yaw + 5 * pitch + 6 * roll,
        7 * y + 8 * z + 9 * yaw + 10 * pitch + 11 * roll,
        12 * z + 13 * yaw + 14 * pitch + 15 * roll,
        21 * yaw + 20 * pitch + 18 * roll,
        19 * pitch + 17 * roll,
        16 * roll,
    ]
    assert error @ graph["information"][0] @ error == pytest.approx(np.square(whitened).sum())


def test_a_landmark2_is_a_planar_sighting(read):  # noqa: F811
    text = PLANAR.replace("EDGE_SE2_XY", "LANDMARK2")
    assert_same(read(text)["sightings"], read(PLANAR)["sightings"])
    rooted = read(text, convention="isam")["sightings"][3][0]
    np.testing.assert_array_equal(rooted, [[8100, 450], [450, 3625]])


@pytest.mark.parametrize("last", ["100 0 0 100 0 0", "100 0 0 -1 0 400"])
def test_one_odd_edge_does_not_change_the_order_of_the_others(read, last):  # noqa: F811
    text = f"EDGE2 0 1 1 0 0 100 0 0 100 0 400\nEDGE2 1 2 1 0 0 {last}"
    np.testing.assert_array_equal(read(text)["information"][0], np.diag([100, 100, 400]))


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ("PARAMS_SE3OFFSET 4 5 0 0 0 0 0 1", "lines 1 and 4 give offset 4 two poses"),
        ("VERTEX_TRACKXYZ 9 1 2 3\nVERTEX_TRACKXYZ 9 1 2 4", "4 and 5 give landmark 9 two places"),
    ],
)
def test_records_that_contradict_each_other_are_refused(read, more, message):  # noqa: F811
    with pytest.raises(ValueError, match=message):
        read(SPATIAL + more)
    again = read(SPATIAL + "PARAMS_SE3OFFSET 4 0.1 0.2 0.3 0 -0.6 0 -0.8")
    assert_same(again["sightings"], read(SPATIAL)["sightings"])


@pytest.mark.parametrize("text", [PLANAR, SPATIAL, TORO])
def test_any_spelling_gives_the_same_graph(read, text):  # noqa: F811
    spelled = "# a map\r\n" + text.replace(" ", "\t ").replace("\n", " # note\r\n")
    assert value(read(spelled, "utf-8-sig")) == value(read(text))


@pytest.mark.filterwarnings("ignore::gmc_jax.SamplingWarning")
@settings(max_examples=400, derandomize=True, deadline=None, database=None)
@given(
    st.sampled_from([PLANAR, SPATIAL, TORO]),
    st.integers(0, 170),
    st.integers(0, 12),
    st.text(" \n#-.e019FIX", max_size=4),
)
def test_a_damaged_file_is_read_whole_or_refused_by_its_line(read, whole, start, length, text):  # noqa: F811
    damaged = whole[:start] + text + whole[start + length :]
    try:
        graph = read(damaged)
    except ValueError as error:
        assert "line" in str(error).partition("graph.g2o")[2]
    else:
        tags = [line.partition("#")[0].split()[:1] for line in damaged.splitlines()]
        sightings = tags.count(["EDGE_SE2_XY"]) + tags.count(["EDGE_SE3_TRACKXYZ"])
        assert len(graph.get("sightings", [[]])[0]) == sightings


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({1: [0, 2]}, "Landmark 1 has no sighting"),
        ({2: [[1, 1, 1]] * 2}, "places of sightings"),
        ({3: -np.eye(2)}, "sighting 0, of landmark 0 from node 0"),
    ],
)
def test_bad_sightings_are_named(change, words):
    sightings = dict(enumerate([[0, 1], [0, 1], [[1, 1]] * 2, np.eye(2)])) | change
    with pytest.raises(ValueError, match=words):
        pose_graph([[0, 1]], [[1, 0, 0]], np.eye(3), sightings=tuple(sightings.values()))


@pytest.mark.parametrize("n", [2, pytest.param(3, marks=pytest.mark.slow)])
def test_covariances_of_a_nearly_normal_graph_are_gtsams(n, float32):
    gtsam, rng = pytest.importorskip("gtsam"), np.random.default_rng(0)
    kind, size = (gtsam.Pose2, 3) if n == 2 else (gtsam.Pose3, 6)
    poses = [kind(), *(kind.Expmap(rng.normal(size=size)) for _ in range(2))]
    marks, pairs = 3 * rng.normal(size=(3, n)), [(i, k) for i in range(3) for k in range(3)]
    places = np.array([poses[i].transformTo(marks[k]) for i, k in pairs])
    weights = np.array([1e4 * spd(n, i + k) for i, k in pairs])
    graph, values, noise = gtsam.NonlinearFactorGraph(), gtsam.Values(), gtsam.noiseModel
    for key, x in [*enumerate(poses), *enumerate(marks, 10)]:
        values.insert(key, x)
    graph.add(getattr(gtsam, f"PriorFactorPose{n}")(0, poses[0], noise.Isotropic.Sigma(size, 1e-6)))
    graph.add(
        getattr(gtsam, f"BetweenFactorPose{n}")(0, 1, poses[1], noise.Isotropic.Sigma(size, 0.01))
    )
    for (i, k), place, weight in zip(pairs, places, weights, strict=True):

        def error(factor, values, slopes, place=place):
            pose, mark = factor.keys()
            own = [np.zeros((n, x), order="F") for x in (size, n)]
            seen = getattr(values, f"atPose{n}")(pose).transformTo(
                getattr(values, f"atPoint{n}")(mark), *own
            )
            if slopes is not None:
                slopes[0], slopes[1] = own
            return seen - place

        graph.add(gtsam.CustomFactor(noise.Gaussian.Information(weight), [i, 10 + k], error))
    exact = np.array([gtsam.Marginals(graph, values).marginalCovariance(10 + k) for k in range(3)])

    # Only its sightings hold the last pose.
    sightings = (*np.transpose(pairs), places, weights)
    model = pose_graph([[0, 1]], [poses[1].matrix()], 1e4 * np.eye(size), sightings=sightings)
    result = gmc.sample(KEY, *model[:2], args=model.args, num_samples=3000)
    gaps, ess = (
        np.reshape(result.draws["landmarks"], (-1, 3, n)) - marks,
        result.diagnostics().ess["landmarks"],
    )
    sds = np.sqrt(exact.diagonal(0, 1, 2))[:, None]
    errors = (np.einsum("dki,dkj->kij", gaps, gaps) / len(gaps) - exact) / sds / sds.mT
    assert ess > 3000
    assert np.abs(errors).max() < ERRORS * np.sqrt(2 / ess)
    if n == 2:
        import gmc_jax.plots

        assert len(gmc_jax.plots.path(result).axes[0].patches) == 5


@pytest.mark.parametrize("n", [2, 3])
def test_the_start_of_a_long_path_fits_as_well_as_the_peak(n):
    count, rng = 600, np.random.default_rng(0)
    angles = 2 * np.pi * np.arange(count) / count
    poses = np.tile(np.eye(n + 1), (count, 1, 1))
    poses[:, :n, :n] = Rotation.from_rotvec(angles[:, None] * [0, 0, 1]).as_matrix()[:, :n, :n]
    poses[:, :2, n] = 30 * np.c_[np.sin(angles), 1 - np.cos(angles)]
    marks = poses[::4, :n, n] + rng.normal(size=(count // 4, n))
    nodes = np.repeat(np.arange(count), 4)
    seen = (nodes // 4 + np.tile(np.arange(4), count)) % len(marks)
    places = np.einsum("kij,ki->kj", poses[nodes, :n, :n], marks[seen] - poses[nodes, :n, n])
    places += 0.1 * rng.normal(size=places.shape)
    steps, size = np.linalg.solve(poses[:-1], poses[1:]), 3 * n - 3
    turns = Rotation.from_rotvec(0.05 * rng.normal(size=(count - 1, 3)) * [n - 2, n - 2, 1])
    steps[:, :n, :n] @= turns.as_matrix()[:, :n, :n]
    steps[:, :n, n] += 0.05 * rng.normal(size=(count - 1, n))
    edges = np.c_[np.arange(count - 1), np.arange(1, count)]
    model = pose_graph(
        edges, steps, 400 * np.eye(size), sightings=(nodes, seen, places, 100 * np.eye(n))
    )
    freedom = places.size - marks.size
    misfit = -2 * model.logdensity_fn(model.initial_position, *model.args)
    assert abs(misfit - freedom) < ERRORS * (2 * freedom) ** 0.5


@pytest.mark.parametrize("n", [2, pytest.param(3, marks=pytest.mark.slow)])
def test_landmarks_swing_with_the_poses_that_see_them(n, tmp_path, float32):
    """Each is seen once, so its error is exactly normal, however far the path bends."""
    count, step, sd = 10, np.eye(n + 1), 0.01
    step[0, n], nodes = 3, np.arange(1, count + 1)
    places = 4 * np.random.default_rng(0).normal(size=(count, n))
    model = pose_graph(
        np.c_[nodes - 1, nodes],
        [step] * count,
        np.diag([1e4] * n + [100] * (2 * n - 3)),
        sightings=(nodes, nodes - 1, places, np.eye(n) / sd**2),
    )
    result = gmc.sample(KEY, *model[:2], args=model.args)
    poses, marks = (np.asarray(result.draws[x], float) for x in ("poses", "landmarks"))
    seen = np.einsum("...ij,...i->...j", poses[..., :n, :n], marks - poses[..., :n, n])
    errors = ((seen - places) / sd).reshape(4, 1000, -1)
    assert_mean(errors, 0)
    assert_mean(errors**2, 1)
    assert result.diagnostics().ess["landmarks"] > 0.3 * result.stats["n_steps"].sum()

    result.save(tmp_path / "run.npz")
    own, loaded = (
        gmc.resume(x, model.logdensity_fn, args=model.args, num_samples=5)
        for x in (result, gmc.load(tmp_path / "run.npz"))
    )
    assert_same(own.draws, loaded.draws)
