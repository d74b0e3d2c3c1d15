"""Bounds, inequalities and equations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gmc_jax as gmc
from tests.support import KEY, assert_mean, haar_frames, listen

UNIT = gmc.Interval(0, 1)


def beta(p, a, b):
    return (a - 1) * jnp.log(p) + (b - 1) * jnp.log1p(-p)


@pytest.mark.parametrize("counts", [(5e6, 3900.0), (3900.0, 5e6)])
def test_a_rate_near_either_bound(counts, float32):
    assert_mean(gmc.sample(KEY, beta, UNIT, args=counts).draws, counts[0] / sum(counts), 3e-8)


def test_mass_that_rounds_onto_a_bound_warns_and_its_logit_cures_it(float32):
    result, heard = listen(gmc.sample, KEY, beta, UNIT, args=(0.1, 0.1), num_samples=4000)
    assert "logit" in heard["rounding"]
    assert_mean(result.draws, 0.5)
    cured = gmc.sample(KEY, lambda z: -0.2 * jnp.logaddexp(z / 2, -z / 2), gmc.Euclidean())
    assert_mean(jax.nn.sigmoid(cured.draws), 0.5)


@pytest.mark.slow
def test_underflow_warns_and_float64_cures_it():
    def run():
        return listen(
            gmc.sample,
            KEY,
            lambda x: -0.96 * jnp.log(x) - x,
            gmc.Positive(),
            target_acceptance_rate=0.99,
            num_samples=3000,
        )

    with jax.enable_x64(False):
        assert "underflow" in run()[1]["rounding"]
    result, heard = run()
    assert "rounding" not in heard
    assert_mean(result.draws < 1e-10, 0.4069)


@pytest.mark.slow
@pytest.mark.parametrize("outside", [-np.inf, np.nan])
def test_tempering_crosses_a_gap_in_the_support(outside, float32):
    def density(x, outside):
        return jnp.where(jnp.abs(x[2]) > 0.8, x[2], outside)

    options = {"tempering": True, "initial_position": [0, 0, 1], "num_samples": 4000}
    result, heard = listen(gmc.sample, KEY, density, gmc.Sphere(3), args=(outside,), **options)
    assert list(heard) == ["nan"] * bool(np.isnan(outside))
    draws = result.draws
    assert_mean(draws[..., 2] > 0, 1 / (1 + np.exp(-1.8)))
    assert np.abs(draws[..., 2]).min() > 0.8


@pytest.mark.slow
def test_sign_restrictions_warn_and_with_tempering_agree_with_rejection(float32):
    def density(q):
        return jnp.where((jnp.diag(q) > 0).all(), 0.0, -jnp.inf)

    options = {"sign_flips": True, "initial_position": np.eye(3)}
    heard = listen(gmc.sample, KEY, density, gmc.Stiefel(3, 3), **options)[1]
    assert "tempering=True" in heard["components"]
    # A state is back on the cold rung every 22 transitions, an echo that ESS sees only at lag 1.
    options |= {"tempering": True, "thin": 22, "num_samples": 3000}
    draws = gmc.sample(KEY, density, gmc.Stiefel(3, 3), **options).draws
    haar = haar_frames(3, 3, 400_000)
    kept = haar[(haar.diagonal(0, 1, 2) > 0).all(1)]
    for function in (np.linalg.det, np.asarray, np.square):
        values = function(kept)
        assert_mean(function(draws), values.mean(0), values.std(0) / np.sqrt(len(kept)))


@pytest.mark.slow
def test_a_support_of_one_part_in_ten_thousand_is_found(float32):
    def density(x):
        return jnp.where(x[2] > 0.9998, 0.0, -jnp.inf)

    result = listen(gmc.sample, KEY, density, gmc.Sphere(3), num_samples=4000)[0]
    assert_mean(np.sum(np.asarray(result.draws[..., :2], float) ** 2, -1), 2e-4)


@pytest.mark.slow
def test_trajectories_lost_at_walls_are_not_blamed_on_modes():
    def density(x):
        return jnp.where((x > 0).all(), -x.sum(), -jnp.inf)

    options = {"initial_position": np.ones(25), "num_warmup": 0, "metric": "unit"}
    heard = listen(gmc.sample, KEY, density, gmc.Euclidean(25), **options)[1]
    assert "Positive" in heard["wall"]
    assert "inequalities=" in heard["wall"]
    assert "modes" not in heard
    cured = gmc.sample(KEY, density, gmc.Euclidean(25), inequalities=lambda x: x)
    assert_mean(cured.draws, 1, ess_floor=200)
    assert_mean(listen(gmc.sample, KEY, density, gmc.Positive(25))[0].draws, 1)


@pytest.mark.slow
def test_equations_that_follow_from_the_others():
    totals = gmc.Implicit(lambda t: {"rows": t.sum(1) - 3, "columns": t.sum(0) - 2}, (2, 3))
    assert totals.dimension == 2
    draws = gmc.sample(KEY, lambda t: -jnp.sum(t**2) / 2, totals).draws
    assert_mean((draws - 1) ** 2, 1 / 3)
    frames = gmc.Implicit(lambda q: q.T @ q - jnp.eye(2), (3, 2))
    assert_mean(gmc.sample(KEY, lambda q: 0.0, frames).draws ** 2, 1 / 3)


@pytest.mark.slow
def test_ordered_numbers_between_bounds(float32):
    manifold = {"both": gmc.Ordered(3, low=1, high=5), "below": gmc.Ordered(2, high=1)}
    draws = gmc.sample(KEY, lambda p: p["below"].sum(), manifold, target_acceptance_rate=0.95).draws
    assert_mean(draws["both"], [2, 3, 4])
    assert_mean(draws["below"], [-0.5, 0.5])


@pytest.mark.slow
def test_a_bound_for_each_data_set():
    highs = np.array([1.0, 3.0])
    draws = jax.vmap(lambda high: gmc.sample(KEY, lambda x: -x, gmc.Interval(0, high)).draws)(highs)
    assert_mean(np.moveaxis(draws, 0, -1), 1 - highs / np.expm1(highs))
