import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gmc_jax as gmc
from tests.support import (
    ERRORS,
    KEY,
    assert_mean,
    errors_from,
    ess,
    ignore_doubts,
    run_chains,
    spd,
    vmf,
    vmf_mean,
)


@pytest.mark.slow
def test_a_given_mass_matrix_is_kept_and_exact():
    result = gmc.sample(KEY, vmf, gmc.Sphere(4), metric=spd(4), num_samples=2000)
    assert result.metric == {"x": "dense"}
    assert_mean(result.draws, [0, 0, 0, vmf_mean(4, 10)])


@pytest.mark.slow
@pytest.mark.parametrize("manifold", [gmc.Sphere(3), gmc.Stiefel(3, 2)], ids=repr)
def test_failed_steps_are_counted_apart_and_leave_the_draws_exact(manifold):
    start = manifold.uniform(KEY)
    kernel = gmc.hmc(lambda x: 0.0, manifold, 0.6, 2, metric=spd(start.size))
    draws, info = run_chains(kernel, start, 6000)
    assert info.is_failed.mean() > 0.1
    assert not info.is_divergent.any()
    assert not (info.is_failed & info.is_accepted).any()
    assert_mean(draws**2, 1 / 3)


@pytest.mark.slow
def test_auto_chooses_block_by_block_also_under_jit():
    precision = np.linalg.inv([[1, 0.999], [0.999, 1]])
    manifold = {"x": gmc.Implicit(lambda x: x @ x - 1, 3), "pair": gmc.Euclidean(2)}

    def run(key):
        return gmc.sample(
            key, lambda p: vmf(p["x"]) - p["pair"] @ precision @ p["pair"] / 2, manifold
        )

    for result in (run(KEY), jax.jit(run)(KEY)):
        assert result.metric == {"x": "frame", "pair": "joint"}
        assert "joint (pair)" in str(result.warmup)
        assert_mean(result.draws["pair"] ** 2, 1, ess_floor=1000)


@pytest.mark.slow
@ignore_doubts
def test_auto_is_not_much_worse_where_a_dense_metric_cannot_help():
    def banana(y):
        return -((y[0] / 3) ** 2) / 2 - (y[1] - y[0] ** 2 / 6) ** 2 / 2

    def efficiency(metric):
        result = gmc.sample(KEY, banana, gmc.Euclidean(2), metric=metric, num_samples=10_000)
        return ess(result.draws) / result.stats["n_steps"].sum()

    assert efficiency("auto") > max(efficiency("frame"), efficiency("dense")) / 2


def test_a_dense_metric_that_is_too_large_is_refused():
    with pytest.raises(ValueError, match=r"too large for the dense metric.*metric='frame'"):
        gmc.sample(KEY, jnp.sum, gmc.Stiefel(100, 30), metric="dense")


def ellipse(x, width=3.0):
    return (x[0] / width) ** 2 + x[1] ** 2 - 1


@pytest.mark.parametrize(
    ("conditioned", "metric"),
    [*(pytest.param(x, "auto", marks=pytest.mark.slow) for x in (False, True)), (True, "dense")],
)
def test_the_surface_measure_and_conditioning_are_told_apart(conditioned, metric):
    manifold = gmc.Implicit(ellipse, 2, conditioned=conditioned)
    result = gmc.sample(KEY, lambda x: 0.0, manifold, metric=metric, num_samples=5000)
    # At (3 cos t, sin t), conditioning is uniform in t, and the surface measure is arc length.
    t = np.linspace(0, 2 * np.pi, 10_000, endpoint=False)
    by_length = np.average(np.sin(t) ** 2, weights=np.hypot(3 * np.sin(t), np.cos(t)))
    right, wrong = (0.5, by_length) if conditioned else (by_length, 0.5)
    assert_mean(result.draws[..., 1] ** 2, right)
    assert abs(errors_from(result.draws[..., 1] ** 2, wrong)) > ERRORS


@pytest.mark.slow
def test_a_constraint_takes_traced_data(float32):
    def posterior(radius):
        manifold = gmc.Implicit(lambda x: x @ x - radius**2, 3)
        options = {"kernel": "nuts", "metric": "frame"}
        return gmc.sample(KEY, lambda x: vmf(x, 2), manifold, **options).draws

    radii = np.array([1.0, 4.0])
    for radius, draws in zip(radii, jax.vmap(posterior)(radii), strict=True):
        assert_mean(draws, [0, 0, radius * vmf_mean(3, 2 * radius)])


@pytest.mark.parametrize(
    ("constraint", "start", "message"),
    [
        (lambda x: x[0] ** 2 + x[1] ** 2 - x[2] ** 2, [0, 0, 0], "loses rank"),
        (lambda x: jnp.array([x @ x - 1, 2 * (x @ x - 2)]), None, "dependent"),
        (lambda x: x @ x + 1, [0, 0.3, 1], "no solution near"),
        (lambda x: x @ x + 1, None, "no solution"),
    ],
)
def test_a_bad_constraint_names_the_cause(constraint, start, message):
    with pytest.raises(ValueError, match=message):
        gmc.sample(KEY, vmf, gmc.Implicit(constraint, 3), initial_position=start)
