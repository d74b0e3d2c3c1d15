import jax
import numpy as np
import pytest
from scipy import special
from scipy.spatial.transform import Rotation

import gmc_jax as gmc
from benchmarks.measure import means_and_errors
from gmc_jax.manifolds.poses import join_pose
from gmc_jax.models import pose_graph
from tests.support import KEY, assert_mean, has_array, listen, run_once, spd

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
    plain, at = pose_graph(EDGES, steps, weights), {"poses": poses(3, 3, 1)}
    np.testing.assert_allclose(*(x.logdensity_fn(at, *x.args) for x in (spelled, plain)))
    assert len(spelled) == 3


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize(
    ("shifts", "turns"), [(400, 2500), (10_000, 100)], ids=["stiff", "swinging"]
)
def test_a_long_path_has_independent_edges_and_is_sampled_well(float32, shifts, turns, seed):
    count, weights = 40, np.diag([shifts, shifts, turns])
    edges = np.c_[np.arange(count), np.arange(count) + 1]
    model = pose_graph(edges, np.tile([1.0, 0, 0], (count, 1)), weights)
    result = gmc.sample(jax.random.key(seed), *model[:2], args=model.args)
    path = np.asarray(result.draws["poses"], float)
    errors = np.linalg.inv(path[:, :, :-1]) @ path[:, :, 1:] - join_pose(np.eye(2), np.eye(2)[0])
    # Each turn is von Mises, for which E κ sin²θ = E cos θ.
    sines = turns * errors[..., 1:2, 0] ** 2 - errors[..., :1, 0]
    squares = np.concatenate([sines, shifts * errors[..., :2, 2] ** 2], -1)
    # A square is skewed, so a low mean comes with too low an sd. Its exact sd is √2.
    scaled = (squares - squares.mean((0, 1))) * np.sqrt(2) / squares.std((0, 1))
    assert_mean(scaled + squares.mean((0, 1)), 1)
    assert result.metric == {"poses": "joint"}
    assert 1000 * result.summary()["poses"].ess.min() / result.stats["n_steps"].sum() > 140


@pytest.mark.slow
def test_a_swinging_path_beside_an_unknown_scale_is_exact_and_resumes(float32, tmp_path):
    count, weights = 20, np.diag([10_000, 10_000, 100])
    edges = np.c_[np.arange(count), np.arange(count) + 1]
    model = pose_graph(edges, np.tile([1.0, 0, 0], (count, 1)), weights)

    def density(p):
        """Every step is as long as the stride, which is 1 give or take 0.05."""
        poses = p["poses"].at[:, :2, 2].divide(p["stride"])
        prior = -200 * (p["stride"] - 1) ** 2 - 2 * count * jax.numpy.log(p["stride"])
        return model.logdensity_fn({"poses": poses}, *model.args) + prior

    space = model.manifold | {"stride": gmc.Positive()}
    first = gmc.sample(KEY, density, space, initial_position=model.initial_position)
    assert has_array(first, "ancestors")
    first.save(tmp_path / "run.npz")
    draws = gmc.resume(gmc.load(tmp_path / "run.npz"), density, num_samples=1000).draws
    assert_mean(np.stack([draws["stride"], 400 * (draws["stride"] - 1) ** 2], -1), 1)
    assert_mean(draws["poses"][:, :, -1, 0, 0], (special.i1e(100) / special.i0e(100)) ** count)


@pytest.mark.parametrize(
    ("edges", "steps", "weights", "message"),
    [
        ([[0, 1], [2, 3]], np.zeros((2, 3)), np.eye(3), "not connected.*node 2"),
        ([[0, 1], [1, 3]], np.zeros((2, 3)), np.eye(3), "node 2 has no edge"),
        ([[0, 1], [1, 1]], np.zeros((2, 3)), np.eye(3), "Edge 1 joins node 1 to itself"),
        (
            EDGES[:2],
            np.zeros((2, 3)),
            [np.eye(3), -np.eye(3)],
            "1 of the 2.*edge 1, from node 1 to node 2.*repair",
        ),
        (EDGES[:2], np.zeros((2, 7)), np.eye(6), "edge 0 is no rigid motion"),
        (EDGES[:2], np.zeros((2, 3)), np.eye(6), "information has shape"),
    ],
)
def test_a_wrong_graph_names_the_node_or_edge(edges, steps, weights, message):
    with pytest.raises(ValueError, match=message):
        pose_graph(edges, steps, weights)


def run(model, **options):
    return gmc.sample(KEY, model.logdensity_fn, model.manifold, args=model.args, **options)


WHEELS = np.diag([400.0, 400, 10_000])


@pytest.mark.slow
def test_satellite_fixes_alone_place_and_turn_a_drive(float32):
    places = [[100, 50], [80, 50]]
    model = pose_graph(EDGES[:2], [[10, 0, 0]] * 2, WHEELS, priors=([0, 2], places, 4 * np.eye(2)))
    assert model.ids.tolist() == [0, 1, 2]
    np.testing.assert_allclose(model.initial_position["poses"][:, 0, 0], -1, atol=1e-3)
    ends = np.asarray(run(model).draws["poses"])[:, :, ::2, :2, 2]
    # Nothing else says where the middle is, so it has the law of the mean of the two fixes.
    assert_mean(ends.mean(2), [90, 50])
    assert_mean((ends.mean(2) - [90, 50]) ** 2, 1 / 8)


@pytest.mark.slow
def test_fixed_nodes_priors_and_traced_semidefinite_information_give_the_stated_density():
    every, weights = poses(3, 4), np.diag([1.0, 2, 3, 0, 0, 4])
    steps, prior = poses(3, 5, 1), poses(3, 1, 2)

    def value(weights):
        options = {"fixed": {3: every[3], 1: every[1]}, "priors": ([2], prior, weights)}
        model = pose_graph(EDGES, steps, weights, **options)
        return model.logdensity_fn({"poses": every[::2]}, *model.args)

    errors = np.linalg.inv(every[EDGES[:, 0]] @ steps) @ every[EDGES[:, 1]]
    errors = np.concatenate([errors, np.linalg.inv(prior) @ every[2]])
    e = np.c_[errors[:, :3, 3], 2 * Rotation.from_matrix(errors[:, :3, :3]).as_quat()[:, :3]]
    np.testing.assert_allclose(value(weights), -np.sum(e @ weights * e) / 2)
    np.testing.assert_allclose(run_once(value, weights), value(weights))


def test_repair_drops_the_negative_eigenvalues_and_a_loose_node_is_named():
    at, steps = {"poses": poses(2, 2)}, np.zeros((2, 3))
    mended = pose_graph(EDGES[:2], steps, np.diag([1.0, 2, -3]), repair=True)
    plain = pose_graph(EDGES[:2], steps, np.diag([1.0, 2, 0]))
    np.testing.assert_allclose(*(x.logdensity_fn(at, *x.args) for x in (mended, plain)))
    with pytest.raises(ValueError, match="from node a to node c"):
        pose_graph(EDGES[:2], steps, [np.eye(3), np.diag([0, 0, 1])], ids=["a", "b", "c"])


def laps(false_closures, count=120):
    """Three laps of a ring, with a closure at every third pose."""
    rng, angles = np.random.default_rng(0), np.arange(count) * 6 * np.pi / count
    truth = Rotation.from_euler("z", angles[:, None]).as_matrix()
    truth[:, :2, 2] = 20 * np.c_[np.sin(angles), 1 - np.cos(angles)]
    edges = [(k, k + 1) for k in range(count - 1)]
    edges = np.array(edges + [(k, k + count // 3) for k in range(0, 2 * count // 3, 3)])
    steps = seen(truth[1:], edges)
    rows = np.c_[steps[:, :2, 2], np.arctan2(steps[:, 1, 0], steps[:, 0, 0])]
    rows += rng.normal(size=rows.shape) / np.sqrt(WHEELS.diagonal())
    return np.array([*edges, *false_closures]), np.r_[rows, np.zeros((len(false_closures), 3))]


@pytest.mark.slow
def test_a_false_closure_is_named_and_with_outlier_share_does_no_harm(float32):
    false = [(5, 60), (17, 90), (33, 101)]
    heard = listen(run, pose_graph(*laps(false[:1]), WHEELS), num_samples=200)[1]
    assert "worst are edge 146, from node 5 to node 60" in heard["misfit"]
    model = pose_graph(*laps(false), WHEELS, outlier_share=0.1)
    result, clean = run(model), run(pose_graph(*laps([]), WHEELS))
    chances = model.outlier_chances(result)
    assert (chances[-3:] > 0.99).all()
    assert (chances[:-3] < 0.01).all()
    places, exact = (np.asarray(x.draws["poses"])[:, :, ::20, :2, 2] for x in (result, clean))
    assert_mean(places, *means_and_errors(exact))


def test_a_false_closure_is_named_in_a_graph_of_few_dimensions(float32):
    edges = [*np.c_[np.arange(10), np.arange(10) + 1], (0, 10), (1, 6)]
    steps = [[3, 0, np.pi / 5]] * 10 + [[0, 0, 0]] * 2
    heard = listen(run, pose_graph(edges, steps, np.diag([400.0, 400, 2500])), num_samples=100)[1]
    assert "worst are edge 11, from node 1 to node 6" in heard["misfit"]


@pytest.mark.slow
@pytest.mark.parametrize(("gap", "is_named"), [(12, True), (2, False)])
def test_a_false_closure_is_named_though_the_path_bends_to_suit_it(float32, gap, is_named):
    """Each of 100 steps takes a hundredth of the gap, which adds at most 1.44 to its χ²."""
    edges = [*np.c_[np.arange(100), np.arange(100) + 1], (0, 100)]
    weights = [np.diag([100, 1e4, 1e6])] * 101
    model = pose_graph(edges, [[1, 0, 0]] * 100 + [[100 + gap, 0, 0]], weights)
    heard = listen(run, model, num_samples=100)[1]
    assert ("worst are edge 100, from node 0 to node 100" in heard.get("misfit", "")) == is_named
    assert ("misfit" in heard) == is_named


@pytest.mark.slow
def test_the_chance_of_a_doubtful_closure_is_that_of_quadrature(float32):
    weights = np.diag([4.0, 4, 4])
    steps = [[1, 0, 0], [1, 0, 0], [2, 2.5, 0]]
    model = pose_graph([[0, 1], [1, 2], [0, 2]], steps, weights, outlier_share=0.5)
    chance = model.outlier_chances(run(model, num_samples=2000))
    x, y, angle = np.random.default_rng(0).normal(0, 0.5, (3, 2, 400_000))
    ahead = 1 + x + 1j * y
    miss, turn = ahead[0] + np.exp(1j * angle[0]) * ahead[1] - (2 + 2.5j), angle.sum(0)
    weight = np.exp(2 * (angle**2 - 4 * np.sin(angle / 2) ** 2).sum(0))
    true = np.exp(-2 * (np.abs(miss) ** 2 + 4 * np.sin(turn / 2) ** 2) + model.args[1].log_odds[2])
    weight *= np.exp(-model.args[1].beyond_reach(np.abs(miss)[:, None]))
    exact = weight.sum() / (weight * (1 + true)).sum()
    assert 0.1 < exact < 0.9
    # The chances at 400 thinned draws have an sd of under 0.4.
    np.testing.assert_allclose(chance, [0, 0, exact], atol=4.5 * 0.4 / 20)
