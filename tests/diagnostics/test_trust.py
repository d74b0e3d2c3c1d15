"""A run with no warning is right, and no warning sends the user the wrong way."""

import math
import time
import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import special

import gmc_jax as gmc
from gmc_jax.diagnostics import symmetry, trust
from gmc_jax.diagnostics.agreement import mixing_doubts
from gmc_jax.diagnostics.quantities import Parameter
from gmc_jax.sampling import collect
from tests.diagnostics.test_convergence import found, series
from tests.support import KEY, assert_mean, ess, listen, vmf

SPHERE = gmc.Sphere(3)


def run(*arguments, **options):
    return listen(gmc.sample, KEY, *arguments, **options)


def run_model(model, **options):
    return run(*model[:2], args=model.args, **options)


@pytest.mark.slow
def test_flips_do_not_hide_a_slow_axis(float32):
    options = {"sign_flips": True, "kernel": "nuts", "max_tree_depth": 2, "metric": "frame"}
    result, heard = run(lambda x: -2e4 * (x[2] ** 2 - 0.5) ** 2, SPHERE, **options)
    assert ess(result.draws) > 1000
    assert result.summary()["x"].ess.min() < 2 * ess(result.draws[..., 0] ** 2) < 200
    assert {"disagreement", "few_draws"} & set(heard)


@pytest.mark.slow
def test_the_ess_under_tempering_agrees_with_the_scatter_of_the_chains(float32):
    def two_caps(x):
        return jnp.where(jnp.abs(x[2]) > 0.8, x[2], -jnp.inf)

    result = run(two_caps, SPHERE, tempering=True, num_chains=60)[0]
    heights = np.asarray(result.draws[..., 2], float)
    by_scatter = 60 * heights.var() / heights.mean(1).var(ddof=1)
    # That estimate has 59 degrees of freedom.
    assert abs(np.log(result.summary()["x"].ess[2] / by_scatter)) < 3 * (2 / 59) ** 0.5


def test_a_spread_that_mixes_slowly_is_too_few_draws():
    signs = np.random.default_rng(1).choice([-1, 1], (4, 2000, 1))
    (trouble,) = found(signs * np.exp(series((4, 2000, 1), 0.985) / 10))
    assert trouble.ess < 100


@pytest.mark.parametrize("draws", [2, 8, 200])
@pytest.mark.parametrize("strays", [1, 500])
def test_many_chains_in_two_modes_are_found_in_any_groups(draws, strays):
    values = series((1024, draws, 2))
    values[np.random.default_rng(0).permutation(1024)[:strays], :, 1] += 150
    (trouble,) = found(values)
    assert trouble.disagrees
    assert not trouble.is_slow


@pytest.mark.parametrize("draws", [1, 2, 5, 50])
def test_many_short_chains_that_mix_raise_no_alarm(draws):
    assert not any(found(series((512, 30 + draws, 20), 0.7, seed)[:, 30:]) for seed in range(20))


@pytest.mark.slow
def test_the_shortest_runs_are_checked_or_say_that_they_are_not(float32):
    def poles(x):
        return jnp.logaddexp(200 * x[2] + jnp.log(0.95), -200 * x[2] + jnp.log(0.05))

    options = {"num_chains": 256, "num_warmup": 150, "num_samples": 1}
    assert "Chains disagree" in "".join(run(poles, SPHERE, modes=False, **options)[1].values())
    assert not run(vmf, SPHERE, **options)[1]
    assert "few_draws" in run(vmf, SPHERE, num_samples=2)[1]


def slow_poses(count):
    angles = np.cumsum(np.random.default_rng(0).normal(size=(4, 75, count)), 1) / 100
    poses = np.zeros((*angles.shape, 3, 3), np.float32) + np.eye(3, dtype=np.float32)
    poses[..., 0, 2] = angles
    return {"x": Parameter("x", poses, gmc.Power(gmc.RigidMotion(2), count))}


def test_the_checks_of_a_long_path_take_about_the_room_of_its_draws():
    parameters = slow_poses(3000)
    tracemalloc.start()
    given = (series((4, 75)), None, math.inf, False, False, False)
    (doubt,) = mixing_doubts(parameters, *given)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert doubt.kind == "disagreement"
    assert peak < 4 * parameters["x"].draws.nbytes


def test_no_symmetry_is_sought_past_the_deadline():
    draws = np.array([1, -1, 1, -1])[:, None, None] * (series((4, 200, 3)) / 50 + [0, 0, 1])
    given = ({"x": Parameter("x", draws, SPHERE)}, {"x"}, None)
    assert symmetry.find_remedy(*given, math.inf)
    assert symmetry.find_remedy(*given, time.monotonic()) is None


@pytest.mark.parametrize("seed", range(8))
def test_slow_chains_are_never_called_a_symmetry(seed):
    draws = series((4, 2500, 6, 3), 0.99, seed)[:, 1000:] / 200 + [0, 0, 1]
    parameters = {"x": Parameter("x", draws, gmc.Power(SPHERE, 6))}
    doubts = mixing_doubts(parameters, series((4, 1500)), None, math.inf, False, False, False)
    assert [doubt.kind for doubt in doubts] in (["disagreement"], ["few_draws"])


@pytest.mark.parametrize("gap", [0, 0.3])
def test_chains_that_pass_between_copies_now_and_then_are_told_of_the_symmetry(gap):
    # Each chain spends its own share of the time at −x. With a gap they also differ in earnest.
    signs = np.where(np.arange(2000) % 100 < np.c_[[25, 40, 60, 75]], -1, 1)[..., None]
    draws = signs * ((series((4, 2000, 3)) + np.c_[:4][..., None] * [gap, 0, 0]) / 100 + [0, 0, 1])
    parameters = {"x": Parameter("x", draws, SPHERE)}

    def judge(positions):
        return -5000 * (positions["x"][:, :2] ** 2).sum(1)

    doubts = mixing_doubts(parameters, series((4, 2000)), judge, math.inf, False, False, False)
    assert "R-hat 1.0" in (doubt := next(doubts)).text
    assert (doubt.kind == "symmetry") == (not gap)


@pytest.mark.parametrize(("module", "name"), [(trust, "mixing_doubts"), (collect, "noise_doubts")])
def test_the_draws_come_back_when_a_check_fails(module, name, monkeypatch):
    def fail(*arguments):
        raise MemoryError

    monkeypatch.setattr(module, name, fail)
    result, heard = run(vmf, SPHERE)
    assert "MemoryError" in heard["unchecked"]
    assert result.draws.shape == (4, 1000, 3)


def unanchored(poses):
    turns, places = poses[:, :2, :2], poses[:, :2, 2]
    seen = jnp.einsum("kji,kj->ki", turns[:-1], places[1:] - places[:-1])
    return -50 * jnp.sum((seen - np.array([1, 0])) ** 2) - 50 * jnp.sum(
        jnp.diff(turns, axis=0) ** 2
    )


@pytest.mark.parametrize(
    ("density", "manifold"),
    [
        (unanchored, gmc.Power(gmc.RigidMotion(2), 3)),
        (lambda x: -((x[0] + 3 * x[1] - 2) ** 2) - x[2] ** 2, gmc.Euclidean(3)),
        (lambda x: -jnp.sum(jnp.diff(x) ** 2), gmc.Euclidean(500)),
        (lambda x: jax.nn.log_sigmoid(x), gmc.Euclidean()),
    ],
    ids=["poses", "collinear", "a long walk", "separated data"],
)
def test_a_flat_direction_asks_for_a_prior_and_nothing_else(density, manifold, float32):
    heard = run(density, manifold, metric="frame", num_warmup=100, num_samples=50)[1]
    assert next(iter(heard)) == "flat"
    assert not any(advice in "".join(heard.values()) for advice in ("tempering", "num_samples"))


@pytest.mark.slow
def test_a_box_or_a_very_wide_prior_is_not_flat(float32):
    def density(x):
        return jnp.where(jnp.abs(x[0]) < 1, 0, -jnp.inf) - (x[1] / 1e6) ** 2

    assert "flat" not in run(density, gmc.Euclidean(2))[1]


@pytest.mark.slow
def test_map_coordinates_ask_for_an_offset_or_float64():
    moves = [[430_000.0, 5_400_000.0, 1.0], [5, 0, 0.1]]
    information = np.array([np.diag([1.0, 1, 100]), np.diag([400.0, 400, 10000])])
    model = gmc.models.pose_graph([[0, 1], [1, 2]], moves, information)
    with jax.enable_x64(False):
        heard = run_model(model, num_warmup=150, num_samples=50)[1]
    assert "offset" in heard["rounding"]
    assert "tempering" not in "".join(heard.values())
    result, heard = run_model(model)
    assert not heard
    assert_mean((result.draws["poses"][..., 0, 1, 2] - 5_400_000) ** 2, 1)


@pytest.mark.slow
def test_recorded_values_that_are_nan_or_complex_say_nothing_of_the_chains():
    table = np.array([1.0, 2.0])

    def record(x):
        return {
            "log": jnp.log(x[0]),
            "phasor": x[2] + 1j * x[0],
            "table": jnp.asarray(table),
            "x": x,
        }

    result = gmc.sample(KEY, vmf, SPHERE, record=record, target_ess=500)
    summary = result.summary()
    assert result.draws["log"].shape == (4, 1000)
    assert summary["phasor"].mean == pytest.approx(0.9, abs=0.03)
    assert "phasor.imag" in str(summary)
    assert np.linalg.norm(summary.center("x")) == pytest.approx(1)
    assert not run(vmf, SPHERE, record=lambda x: jnp.log(x[0]))[1]


@pytest.mark.slow
def test_swapped_labels_of_ordinary_parameters_get_a_call_that_works(float32):
    rows = np.random.default_rng(0).normal(np.repeat([-3, 3], [30, 70]))

    def density(p):
        fits = jnp.log(p["weights"]) - (rows[:, None] - p["means"]) ** 2 / 2
        return jax.nn.logsumexp(fits, 1).sum() - p["means"] @ p["means"] / 200

    manifold = {"means": gmc.Euclidean(2), "weights": gmc.Simplex(2)}
    result, heard = run(density, manifold, initial_position={"means": [[-3, 3], [3, -3]] * 2})
    call = heard["symmetry"].partition("Summarise ")[2].removesuffix(".")
    assert_mean(eval(call, {"result": result}).draws["weights"], np.array([71, 31]) / 102)


@pytest.mark.slow
def test_binghams_axes_keep_their_order_when_aligned(tmp_path):
    rows = np.random.default_rng(0).normal(size=(60, 3)) * [1, 1, 0.15]
    model = gmc.models.axial_data(rows / np.linalg.norm(rows, axis=1, keepdims=True), "bingham")
    result = run_model(model)[0]
    result.save(tmp_path / "run.npz")
    for aligned in (
        result.align("axes"),
        gmc.load(tmp_path / "run.npz").align("axes", reorder=False),
    ):
        np.testing.assert_allclose(np.abs(aligned.draws["axes"]), np.abs(result.draws["axes"]))
        assert not aligned.summary().warnings


@pytest.mark.slow
def test_watsons_model_weighs_a_cluster_against_a_girdle(float32):
    rows = np.random.default_rng(4).normal(size=(100, 3)) * [1, 0.6, 0.3]
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    axes = np.random.default_rng(0).normal(size=(400_000, 3))
    squares = np.einsum("ai,ij,aj->a", axes, rows.T @ rows, axes) / (axes**2).sum(1)
    free = np.linspace(-4, 4, 200)
    logs = [
        special.logsumexp(k * squares) - 100 * np.log(special.hyp1f1(0.5, 1.5, k))
        for k in np.sinh(free)
    ]
    exact = special.softmax(logs - free**2 / 18)[free > 0].sum()
    result, heard = run_model(gmc.models.axial_data(rows))
    assert not heard
    assert_mean(result.draws["concentration"] > 0, exact, 0.005)
    assert run_model(gmc.models.axial_data(rows[np.abs(rows[:, 0]) > 0.9]))[0].tempering is None


def test_a_loop_that_may_be_wound_either_way_starts_in_both():
    def windings(miss):
        edges, moves = np.c_[:40, 1:41] % 40, [[0, 0, miss / 40]] * 40
        starts = gmc.models.pose_graph(edges, moves, np.diag([1.0, 1, 25])).args[-1].starts["poses"]
        angles = np.pad(np.arctan2(starts[..., 1, 0], starts[..., 0, 0]), ((0, 0), (1, 1)))
        return set(np.round(np.unwrap(angles)[:, -1] / (2 * np.pi)))

    assert len(windings(3.1)) == 2
    assert len(windings(0.0)) == 1


@pytest.mark.parametrize(
    ("read", "differs"),
    [
        (lambda frame: frame[0], True),
        (lambda frame: jnp.asarray(frame - frame.mean())[:, 0], True),
        (lambda frame: jnp.asarray(frame)[:, 1], False),
        (lambda frame: frame[:, 1], False),
        (lambda frame: frame.to_numpy()[:, 0] / 2, False),
    ],
)
def test_a_data_frame_that_reads_two_ways_warns(read, differs, float32):
    frame = pd.DataFrame(np.random.default_rng(0).normal([5, -5], 1, (10, 2)))

    def density(m, frame):
        return -jnp.sum((jnp.asarray(read(frame)) - m) ** 2) / 2

    assert ("data_frame" in run(density, gmc.Euclidean(), args=(frame,))[1]) == differs


def test_so_does_a_column_whose_spread_pandas_takes_otherwise(float32):
    column = pd.Series([1.0, 2, 4])
    assert "data_frame" in run(lambda x, y: y.std() * x[2], SPHERE, args=(column,))[1]


@pytest.mark.slow
def test_integers_that_wrap_are_seen_in_a_closure(float32):
    times = 1_700_000_000_000 + 86_400_000 * np.arange(5)
    assert "integers" in run(lambda b: -jnp.sum((b * times / 1e12) ** 2), gmc.Euclidean())[1]
    large = times // 1000
    assert not run(lambda b: -jnp.sum((b * large / 1e9) ** 2), gmc.Euclidean())[1]
