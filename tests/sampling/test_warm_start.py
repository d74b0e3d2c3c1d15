"""A run begins with the tuning of another."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gmc_jax as gmc
from benchmarks.measure import lesser_ess
from tests.flows.test_funnels import NEAL, assert_is_neal, neal
from tests.support import KEY, ROOT, assert_mean, run_chains, vmf, vmf_mean

OTHER = jax.random.key(1)
RNG = np.random.default_rng(0)
INPUTS = RNG.normal(size=(220, 8)) @ RNG.normal(size=(8, 8))
OUTPUTS = INPUTS.sum(1) + RNG.normal(size=220)
WEIGHTS = gmc.Euclidean(8)


def regression(weights, rows, outputs=OUTPUTS):
    return -jnp.sum((np.arange(220) < rows) * (outputs - INPUTS @ weights) ** 2) / 2


def assert_is_regression(draws, outputs=OUTPUTS):
    root = np.linalg.cholesky(INPUTS.T @ INPUTS)
    z = (draws - np.linalg.lstsq(INPUTS, outputs)[0]) @ root
    assert_mean(np.concatenate([z, z**2], -1), np.repeat([0, 1], 8), ess_floor=1500)


def spent(result):
    return sum(row.gradients for row in result.warmup)


def rate(result):
    return lesser_ess(result.draws) / result.stats["n_steps"].sum()


def test_a_refit_to_more_data_is_short_and_as_good(tmp_path, float32):
    gmc.sample(KEY, regression, WEIGHTS, args=(200,)).save(tmp_path / "run.npz")
    start = gmc.load(tmp_path / "run.npz")
    cold = gmc.sample(OTHER, regression, WEIGHTS, args=(220,))
    warm = gmc.sample(OTHER, regression, WEIGHTS, args=(220,), warm_start=start)
    pinned = gmc.sample(OTHER, regression, WEIGHTS, args=(220,), warm_start=start, modes=False)
    assert spent(pinned) < spent(cold) / 4
    assert spent(pinned) < spent(warm) < spent(cold)
    assert rate(warm) > 0.8 * rate(cold)
    assert_is_regression(warm.draws)
    given = {"num_warmup": 0, "num_chains": 7, "warm_start": warm}
    again = gmc.sample(KEY, regression, WEIGHTS, args=(220,), **given)
    assert not again.warmup
    assert_is_regression(again.draws)


@pytest.mark.slow
def test_a_posterior_that_has_moved_far_gets_a_whole_warm_up(float32):
    start = gmc.sample(KEY, vmf, gmc.Sphere(3), args=(1000.0,))
    warm = gmc.sample(OTHER, vmf, gmc.Sphere(3), args=(-1.0,), warm_start=start)
    assert sum(row.transitions for row in warm.warmup) > 200
    assert_mean(warm.draws[..., 2], -vmf_mean(3, 1))


@pytest.mark.slow
def test_under_a_trace_one_start_serves_a_batch(float32):
    start = gmc.sample(KEY, regression, WEIGHTS, args=(200, OUTPUTS))
    outputs = OUTPUTS + np.random.default_rng(1).normal(size=(3, 220))

    def fit(key, outputs):
        return gmc.sample(key, regression, WEIGHTS, args=(220, outputs), warm_start=start)

    batch = jax.jit(jax.vmap(fit))(jax.random.split(KEY, 3), outputs)
    assert (batch.stats["n_steps"] == 1).all()
    for draws, own in zip(batch.draws, outputs, strict=True):
        assert_is_regression(draws, own)


@pytest.mark.slow
def test_a_batch_starts_a_batch(float32):
    pulls, keys = jnp.array([2.0, 30.0]), jax.random.split(KEY, 2)

    def fit(key, pull, start=None):
        return gmc.sample(key, vmf, gmc.Sphere(3), args=(pull,), warm_start=start)

    cold = jax.jit(jax.vmap(fit))(keys, pulls)
    warm = jax.jit(jax.vmap(fit))(keys[::-1], 1.1 * pulls, cold)
    for draws, pull in zip(warm.draws, pulls, strict=True):
        assert_mean(draws[..., 2], vmf_mean(3, 1.1 * pull))
    with pytest.raises(ValueError, match="batch of runs"):
        fit(KEY, 2.0, cold)


@pytest.mark.slow
@pytest.mark.parametrize("num_warmup", [0, None])
def test_it_brings_a_map_into_a_trace(num_warmup, float32):
    start = gmc.sample(KEY, neal, NEAL)
    run = jax.jit(
        lambda key, start: gmc.sample(key, neal, NEAL, warm_start=start, num_warmup=num_warmup)
    )
    result = run(OTHER, start)
    assert result.warmup.is_reparameterized
    assert_is_neal(result.draws["v"])


KINDS = [
    {"kernel": "nuts"},
    {"tempering": 3},
    {"metric": "dense"},
    {"metric": np.array([1.0, 2, 3])},
]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("before", "after"),
    [*((x, {}) for x in KINDS), *(({}, x) for x in KINDS[:2]), (KINDS[1], KINDS[1])],
    ids=str,
)
def test_any_kind_of_run_starts_any_other(before, after, float32):
    start = gmc.sample(KEY, vmf, gmc.Sphere(3), args=(20.0,), **before)
    result = gmc.sample(OTHER, vmf, gmc.Sphere(3), args=(22.0,), warm_start=start, **after)
    assert_mean(result.draws[..., 2], vmf_mean(3, 22))


@pytest.mark.slow
def test_an_old_file_in_another_precision_is_a_start():
    start = gmc.load(ROOT / "tests/fixtures/version_3_mapped.npz")
    result = gmc.sample(KEY, neal, NEAL, warm_start=start)
    assert result.draws["v"].dtype == np.float64
    assert_is_neal(result.draws["v"])


@pytest.mark.slow
def test_a_start_outside_the_new_support_is_passed_over(float32):
    start = gmc.sample(KEY, vmf, gmc.Sphere(3), args=(1000.0,))
    result = gmc.sample(
        KEY, lambda x: 0.0, gmc.Sphere(3), inequalities=lambda x: -x[2], warm_start=start
    )
    assert_mean(result.draws[..., 2], -0.5)


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        (
            {"manifold": NEAL | {"x": gmc.Euclidean(8)}},
            ValueError,
            r"'x' on Euclidean\(9\).*Euclidean\(8\)",
        ),
        ({"manifold": {"v": gmc.Euclidean()}}, ValueError, "has the parameters"),
        ({"metric": "dense"}, ValueError, "its own metric"),
        ({"warm_start": "run.npz"}, TypeError, "must be a Result"),
    ],
)
def test_what_does_not_fit_is_named(options, error, words):
    start = gmc.load(ROOT / "tests/fixtures/version_3_mapped.npz")
    with pytest.raises(error, match=words):
        gmc.sample(
            KEY, lambda p: -(p["v"] ** 2), **{"manifold": NEAL, "warm_start": start} | options
        )


@pytest.mark.slow
def test_optimize_keeps_to_inequalities(float32):
    best = gmc.optimize(KEY, vmf, gmc.Sphere(3), inequalities=lambda x: x[0] - 0.6, num_starts=4)
    assert (best.positions[:, 0] >= 0.6).all()
    np.testing.assert_allclose(best.position, [0.6, 0, 0.8], atol=2e-3)


@pytest.mark.parametrize("kernel", ["hmc", pytest.param("nuts", marks=pytest.mark.slow)])
def test_warmup_hands_its_inequalities_to_the_kernel(kernel, float32):
    def density(x, _=None):
        return 0 * x[0]

    given = {"args": (0.5,), "inequalities": lambda x, least: x[2] - least, "kernel": kernel}
    state, parameters = gmc.warmup(KEY, density, gmc.Sphere(3), [0, 0, 1], 300, **given)
    draws = run_chains(
        getattr(gmc, kernel)(density, gmc.Sphere(3), **parameters), state.position, 2000
    )[0]
    assert_mean(draws[..., 2], 0.75)
