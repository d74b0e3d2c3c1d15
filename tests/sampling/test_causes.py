"""A run that goes wrong names the true cause, and loses nothing."""

import functools
import os
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse

import gmc_jax as gmc
from tests.support import KEY, assert_mean, listen, vmf

pytestmark = pytest.mark.usefixtures("float32")
SPHERE = gmc.Sphere(3)


def flat(x):
    return 0 * x.sum()


@pytest.mark.slow
def test_walls_with_no_room_between_them():
    balance, high = np.array([[1, 0, -1, 0, -1], [0, 1, 0, -1, 1.0]]), np.array([9, 9, 99, 99, 0])
    space = gmc.Implicit(lambda v: balance @ v, 5)
    run = functools.partial(gmc.sample, KEY, flat, space, inequalities=lambda v: (v, high - v))
    with pytest.raises(ValueError, match=r"\[0\]\[4\] and .*\[1\]\[4\] leave no room"):
        run()
    heard = listen(run, initial_position=[5, 5, 5, 5, 0], num_samples=50)[1]
    assert next(iter(heard)) == "no_room"


@pytest.mark.slow
def test_a_polytope_with_no_end_is_improper():
    axes = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]

    def walls(x, normals, offsets):
        return offsets - normals @ x

    def heard(last_face):
        args = (np.r_[axes[1:], -axes, last_face[None]], np.array([1, 1, 0, 0, 0, 1.0]))
        options = {"args": args, "inequalities": walls, "num_samples": 300}
        return listen(gmc.sample, KEY, lambda x, *_: flat(x), gmc.Euclidean(3), **options)[1]

    assert "an inequality" in heard(axes[1])["flat"]
    assert "flat" not in heard(axes[0] / 100)


@pytest.mark.slow
def test_no_warm_up_is_not_the_fault_of_the_density():
    options = {"initial_position": [0, 0, 1], "num_warmup": 0}
    heard = listen(gmc.sample, KEY, lambda x: vmf(x, 1000), SPHERE, **options)[1]
    assert "warm-up of 0" in heard["retries"]
    heard |= listen(gmc.sample, KEY, lambda x: vmf(x, 1000), SPHERE, kernel="langevin", **options)[
        1
    ]
    assert "warm-up of 0" in heard["stuck"]
    assert "smooth" not in "".join(heard.values())


@pytest.mark.slow
def test_a_sparse_matrix_of_scipy_works_in_args_and_is_named_elsewhere():
    precision = sparse.diags_array([-1, 3.0, -1], offsets=[-1, 0, 1], shape=(4, 4)).tocsr()

    def density(x, precision=precision):
        return -x @ (precision @ x) / 2

    draws = gmc.sample(KEY, density, gmc.Euclidean(4), args=(precision,), metric="frame").draws
    assert_mean(draws**2, np.linalg.inv(precision.toarray()).diagonal())
    with pytest.raises(Exception, match="BCOO"):
        gmc.sample(KEY, density, gmc.Euclidean(4))


def test_masked_values_are_not_used_in_silence():
    values = np.ma.masked_equal([10.0, 0, -999], -999)
    with pytest.raises(ValueError, match="entry 2 has nan"):
        gmc.from_degrees(values, 60)
    assert np.isnan(gmc.to_degrees(values)[1])

    def run(key, pull):
        return gmc.sample(key, lambda x, y: x @ y, SPHERE, args=(pull,), metric="unit").draws

    assert "args.0" in listen(jax.eval_shape, lambda key: run(key, values), KEY)[1]["masked"]
    assert not listen(jax.eval_shape, lambda key: run(key, values[[0, 1, 1]]), KEY)[1]


@pytest.mark.slow
def test_counts_that_no_state_can_give():
    kets = np.array([[1, 0], [0, 1], [1, 1], [1, -1], [1, 1j], [1, -1j]])
    kets /= np.linalg.norm(kets, axis=1, keepdims=True)
    for counts, misfits in (
        ([990, 10, 985, 15, 992, 8], True),
        ([990, 10, 510, 490, 480, 520], False),
    ):
        model = gmc.models.state_tomography(kets, counts)
        heard = listen(gmc.sample, KEY, *model[:2], args=model.args, metric="frame")[1]
        assert ("misfit" in heard) == misfits


@pytest.mark.slow
def test_a_metric_belongs_to_its_manifold():
    tuned = gmc.warmup(KEY, lambda x: -x @ x, gmc.Euclidean(3), np.ones(3), 50, metric="frame")[1]
    with pytest.raises(ValueError, match="another manifold"):
        gmc.sample(KEY, vmf, SPHERE, metric=tuned["metric"])
    with pytest.raises(ValueError, match="another manifold"):
        gmc.nuts(vmf, SPHERE, **tuned)
    with pytest.raises(TypeError, match=r"result\.metric"):
        gmc.sample(KEY, vmf, SPHERE, metric={"x": "frame"})


def test_ctrl_c_in_the_last_write_returns_the_draws(tmp_path, monkeypatch):
    save = gmc.Result.save

    def press_ctrl_c(_):
        raise KeyboardInterrupt

    def interrupted(result, path):
        if result.draws.shape[1] == 2000:
            monkeypatch.setattr(os, "fsync", press_ctrl_c)
        save(result, path)

    monkeypatch.setattr(gmc.Result, "save", interrupted)
    (tmp_path / f".run.npz.{'0' * 32}.partial").write_text("left by a run that was killed")
    options = {"num_samples": 2000, "checkpoint": tmp_path / "run.npz"}
    result, heard = listen(gmc.sample, KEY, vmf, SPHERE, **options)
    assert result.draws.shape[1] == 2000
    assert "Interrupted" in heard["checkpoint"]
    assert os.listdir(tmp_path) == ["run.npz"]


def test_a_checkpoint_in_a_read_only_folder_is_a_warning(tmp_path, monkeypatch):
    def refuse(*_):
        raise PermissionError("read-only")

    (path := tmp_path / "run.npz").write_text("an earlier run")
    monkeypatch.setattr(Path, "rename", refuse)
    result, heard = listen(gmc.sample, KEY, vmf, SPHERE, checkpoint=path)
    assert "read-only" in heard["checkpoint"]
    assert result.draws.shape == (4, 1000, 3)
    assert path.read_text() == "an earlier run"


def test_the_axes_of_a_covariance_are_unsteady_only_near_the_last_pole():
    def density(x, pull):
        return pull * x[2] - 600 * x[1] ** 2

    up, down = (
        gmc.sample(KEY, density, SPHERE, args=(x,), metric="frame") for x in (400.0, -400.0)
    )
    assert not listen(up.covariance)[1]
    assert "numpy.cov" in listen(down.covariance)[1]["unsteady_axes"]


def test_a_summary_says_where_it_shows_a_mean_rotation():
    def summary(pull):
        options = {"args": (pull,), "metric": "frame"}
        space = gmc.SpecialOrthogonal(3)
        return str(gmc.sample(KEY, lambda r, x: x * jnp.trace(r), space, **options).summary())

    assert "mean rotation" in summary(0.3)
    assert "mean rotation" not in summary(300.0)


def test_aligned_quaternions_have_one_sign():
    def density(q):
        return jnp.logaddexp(900 * q[0] ** 2, 900 * q[1] ** 2)

    options = {"initial_position": np.eye(4)[[0, 1, 0, 1]], "metric": "frame"}
    result = listen(gmc.sample, KEY, density, gmc.Quaternion(scalar_first=True), **options)[0]
    aligned = result.align(symmetries=[lambda q: jnp.stack([-q[1], q[0], -q[3], q[2]])])
    assert aligned.summary()["x"].sd.max() < 0.04


def heard_from(*arguments, **options):
    return listen(gmc.sample, KEY, *arguments, **options)[1]


@pytest.mark.slow
@pytest.mark.parametrize("power", [2, 4])
def test_a_flat_density_that_overflow_fences_in_is_called_flat(power, float32):
    def density(x, mask):
        return -jnp.sum(mask * (x - 1) ** power)

    assert next(iter(heard_from(density, gmc.Euclidean(3), args=(np.zeros(3),)))) == "flat"


@pytest.mark.slow
@pytest.mark.parametrize("unseen", [2, 3])
def test_an_open_corridor_between_walls_is_called_flat(unseen, float32):
    def walls(x):
        return jnp.diff(x), 1 - jnp.diff(x[3:])

    def density(x):
        return -8 * jnp.sum((x[:3] - jnp.array([0.2, 0.9, 1.1])) ** 2)

    space, options = gmc.Euclidean(3 + unseen), {"num_samples": 300}
    assert "improper" in heard_from(density, space, inequalities=walls, **options)["flat"]
    closed = heard_from(density, space, inequalities=lambda x: (walls(x), 9 - x[-1]), **options)
    assert "flat" not in closed


ROW = np.array([0.7, -0.31, 0.45])


@pytest.mark.parametrize(
    "walls",
    [lambda q: (ROW @ q, -ROW @ q), lambda q: (ROW @ q - 0.2, 0.6 - jnp.sum(3 * ROW * q))],
    ids=["signs", "bounds"],
)
def test_walls_on_a_sphere_that_leave_no_room_are_named(walls, float32):
    try:
        text = heard_from(lambda q: 0.0, gmc.Sphere(3), inequalities=walls, num_samples=50)[
            "no_room"
        ]
    except ValueError as error:
        text = str(error)
    assert "leave no room" in text


@pytest.mark.slow
@pytest.mark.parametrize(
    "density",
    [
        lambda q: (4e7 + 60 * q["x"][0] - q["e"] ** 2) - 4e7 * (q["x"] @ q["x"]),
        lambda q: 60 * q["x"][0] + 2e4 * q["e"] - 1e8 + 1e4 - q["e"] ** 2 + 1e8 * (q["x"] @ q["x"]),
    ],
    ids=["constant", "square"],
)
def test_cancellation_is_named_on_every_key(density, float32):
    space, options = {"x": gmc.Sphere(3), "e": gmc.Euclidean()}, {"num_warmup": 60}
    for seed in range(8):
        options["modes"] = None if seed < 2 else False  # a search of such noise is slow
        heard = listen(gmc.sample, jax.random.key(seed), density, space, num_samples=30, **options)
        assert "float64" in heard[1]["precision"]


@pytest.mark.parametrize("has_walls", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_nan_that_no_inequality_explains_is_told_of(has_walls, float32):
    def density(x, beyond):
        return jnp.where(x < 1, -(x**2) / 2, beyond)

    def heard(beyond, bound):
        walls = (lambda x, _, bound: bound - x) if has_walls else None
        given = {"args": (beyond, bound), "inequalities": walls}
        return heard_from(lambda x, beyond, _: density(x, beyond), gmc.Euclidean(), **given)

    assert list(heard(np.nan, 3.0)) == ["nan"]
    assert not (heard(np.nan, 1.0) if has_walls else heard(-np.inf, 3.0))


def test_a_record_that_is_sometimes_nan_is_checked_on_its_other_draws():
    def run(starts):
        def record(x):
            return {"root": jnp.sqrt(x[0]) + 100 * (x[1] > 0), "plain": x[0]}

        def density(x):
            return -(x[0] ** 2) / 2 - 50 * (jnp.abs(x[1]) - 2) ** 2

        options = {"record": record, "initial_position": starts, "modes": False}
        return listen(gmc.sample, KEY, density, gmc.Euclidean(2), **options)

    result, heard = run([0.0, -2])
    summary, roots = result.summary(), np.asarray(result.draws["root"])
    assert not heard
    assert f"root is NaN in {np.isnan(roots).mean():.2%} of the draws" in str(summary)
    assert summary["root"].mean == pytest.approx(np.nanmean(roots))
    assert 400 < summary["root"].ess < 1.5 * np.isfinite(roots).sum()
    result, heard = run([[0.0, -2], [0, 2]] * 2)
    assert "disagree on root" in "".join(heard.values())
    assert result.diagnostics().r_hat["root"] > 1.5
