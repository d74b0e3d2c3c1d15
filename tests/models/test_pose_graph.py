import jax
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import gmc_jax as gmc
from gmc_jax.manifolds.poses import join_pose
from gmc_jax.models import pose_graph
from tests.support import assert_mean, listen, run_once, spd

EDGES = np.array([[0, 1], [1, 2], [2, 3], [3, 0], [3, 1]])


def poses(n, count, seed=0):
    keys = jax.random.split(jax.random.key(seed), count)
    return np.array(run_once(jax.vmap(gmc.RigidMotion(n).random_point), keys))


def seen(path, edges=EDGES):
    path = np.concatenate([np.eye(path.shape[-1])[None], path])
    return np.linalg.inv(path[edges[:, 0]]) @ path[edges[:, 1]]


@pytest.mark.quick
@pytest.mark.parametrize("n", [2, 3])
def test_the_density_is_the_documented_one_and_the_start_fits_exact_data(n):
    truth, other, weights = poses(n, 3), poses(n, 3, 1), spd(3 * n - 3)
    model = pose_graph(EDGES, seen(truth), weights)
    np.testing.assert_allclose(model.initial_position["poses"], truth, atol=1e-9)
    errors, turns = np.linalg.inv(seen(truth)) @ seen(other), np.tile(np.eye(3), (5, 1, 1))
    turns[:, :n, :n] = errors[:, :n, :n]
    chords = 2 * Rotation.from_matrix(turns).as_quat(canonical=True)[:, 6 - 2 * n : 3]
    e = np.concatenate([errors[:, :n, n], chords], axis=1)
    value = model.logdensity_fn({"poses": other}, *model.args)
    np.testing.assert_allclose(value, -np.sum(e @ weights * e) / 2)


def test_rows_and_triangles_mean_the_same_as_matrices():
    steps, weights = seen(poses(3, 3)), spd(6)
    rows = np.c_[steps[:, :3, 3], Rotation.from_matrix(steps[:, :3, :3]).as_quat()]
    spelled = pose_graph(1.0 * EDGES, rows, np.tile(weights[np.triu_indices(6)], (5, 1)))
    pairs = zip(
        *map(jax.tree.leaves, (spelled.args, pose_graph(EDGES, steps, weights).args)), strict=True
    )
    for one, other in pairs:
        np.testing.assert_allclose(one, other, atol=1e-9)
    assert len(spelled) == 3


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_a_long_path_has_independent_edges_and_is_sampled_well(float32, seed):
    count, weights = 40, np.diag([400, 400, 2500.0])
    edges = np.c_[np.arange(count), np.arange(count) + 1]
    model = pose_graph(edges, np.tile([1.0, 0, 0], (count, 1)), weights)
    result, heard = listen(gmc.sample, jax.random.key(seed), *model[:2], args=model.args)
    # The far end swings on a long lever, so a rare step is unstable. Warm-up allows 1 in 1,000.
    assert set(heard) <= {"divergence"}
    assert result.stats["diverging"].mean() < 1e-3
    path = np.asarray(result.draws["poses"], float)
    errors = np.linalg.inv(path[:, :, :-1]) @ path[:, :, 1:] - join_pose(np.eye(2), np.eye(2)[0])
    # Each turn is von Mises, for which E κ sin²θ = E cos θ.
    assert_mean(2500 * errors[..., 1, 0] ** 2 - errors[..., 0, 0], 1)
    assert_mean(400 * errors[..., :2, 2] ** 2, 1)
    assert result.metric == {"poses": "joint"}
    assert 1000 * result.summary()["poses"].ess.min() / result.stats["n_steps"].sum() > 70


@pytest.mark.parametrize(
    ("edges", "steps", "weights", "message"),
    [
        ([[0, 1], [2, 3]], np.zeros((2, 3)), np.eye(3), "not connected.*node 2"),
        ([[0, 1], [1, 3]], np.zeros((2, 3)), np.eye(3), "node 2 has no edge"),
        ([[0, 1], [1, 1]], np.zeros((2, 3)), np.eye(3), "Edge 1 joins node 1 to itself"),
        (EDGES[:2], np.zeros((2, 3)), [np.eye(3), -np.eye(3)], "edge 1, from node 1 to node 2"),
        (EDGES[:2], np.zeros((2, 7)), np.eye(6), "edge 0 is no rigid motion"),
        (EDGES[:2], np.zeros((2, 3)), np.eye(6), "information has shape"),
    ],
)
def test_a_wrong_graph_names_the_node_or_edge(edges, steps, weights, message):
    with pytest.raises(ValueError, match=message):
        pose_graph(edges, steps, weights)
