"""Targets that have defeated the warm-up of other samplers."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import gmc_jax as gmc
from tests.support import KEY, assert_mean, ess, has_array, ignore_doubts, listen, vmf, vmf_mean


@pytest.mark.parametrize(
    ("manifold", "kernel"),
    [
        (gmc.Sphere(3), "hmc"),
        (gmc.Stiefel(4, 2), "hmc"),
        (gmc.Stiefel(4, 2), "nuts"),
        (gmc.SpecialOrthogonal(3), "nuts"),
        (gmc.Circle(2), "nuts"),
    ],
    ids=str,
)
def test_a_flat_target_mixes_with_bounded_steps(manifold, kernel):
    result = gmc.sample(KEY, lambda x: 0.0, manifold, kernel=kernel)
    is_angle = isinstance(manifold, gmc.Circle)
    values = np.cos(result.draws) if is_angle else result.draws
    assert_mean(values, 0)
    assert_mean(values**2, 1 / 2 if is_angle else 1 / manifold.shape[0])
    assert result.stats["step_size"].max() < 10
    assert result.stats["n_steps"].max() < 200


@pytest.mark.slow
@pytest.mark.parametrize("metric", ["auto", "dense"])
def test_a_start_at_the_antipode_of_a_sharp_mode(dtype, metric):
    pull = 1e8 if dtype == np.float64 else 1e4
    result = gmc.sample(
        KEY, vmf, gmc.Sphere(3), args=(pull,), initial_position=[0, 0, -1], metric=metric
    )
    assert_mean(pull * np.asarray(result.draws[..., :2], float) ** 2, 1 - 1 / pull)


@pytest.mark.slow
@pytest.mark.parametrize("manifold", [gmc.Stiefel(5, 2), gmc.SpecialOrthogonal(3)], ids=repr)
def test_a_frame_started_opposite_a_sharp_mode(manifold, float32):
    mode = np.eye(*manifold.shape)
    start = mode * np.array([-1, -1, 1][: manifold.shape[1]])
    result = gmc.sample(KEY, lambda x: 1e4 * jnp.sum(mode * x), manifold, initial_position=start)
    # Near the mode the density is normal, and 10⁴ |X − mode|² is χ² to one part in 10⁴.
    squares = 1e4 * ((np.asarray(result.draws) - mode) ** 2).sum((-2, -1))
    assert_mean(squares, manifold.dimension)


@pytest.mark.parametrize(
    ("outside", "kernel"), [(np.nan, "hmc"), (-np.inf, "nuts"), (np.nan, "langevin")]
)
def test_a_density_that_is_undefined_on_half_of_the_sphere(outside, kernel):
    def logdensity(x):
        return jnp.where(x[2] > 0, 2 * x[2], outside)

    options = {"kernel": kernel, "num_samples": 2000}
    result, heard = listen(gmc.sample, KEY, logdensity, gmc.Sphere(3), **options)
    assert list(heard) == ["nan"] * int(np.isnan(outside))
    assert all(np.isfinite(x).all() for x in jax.tree.leaves((result.draws, result.stats)))
    assert result.stats["outside_support"].any()
    assert_mean(result.draws, [0, 0, 1 / (1 - np.exp(-2)) - 1 / 2])


@pytest.mark.slow
@pytest.mark.parametrize("kernel", ["hmc", "nuts"])
def test_a_target_that_rejects_everything_ends_and_warns(kernel):
    def logdensity(x):
        return jnp.where(x[2] == 1, 0.0, -jnp.inf) + jnp.where(x[0] == 0, 0.0, -jnp.inf)

    with pytest.warns(gmc.SamplingWarning) as caught:
        gmc.sample(KEY, logdensity, gmc.Sphere(3), initial_position=[0, 0, 1], kernel=kernel)
    assert any("are stuck: x" in str(warning.message) for warning in caught)


def test_a_large_constant_in_float32_warns_of_precision(float32):
    with pytest.warns(gmc.SamplingWarning) as caught:
        gmc.sample(KEY, lambda x: vmf(x) + 1e7, gmc.Sphere(3))
    assert any("Precision" in str(w.message) and "x64" in str(w.message) for w in caught)


@pytest.mark.slow
def test_scales_eight_orders_apart(dtype):
    scales = np.array([1e-4, 1e4])
    result = gmc.sample(
        KEY,
        lambda p: vmf(p[0]) - jnp.sum((p[1] / scales) ** 2) / 2,
        (gmc.Sphere(3), gmc.Euclidean(2)),
    )
    assert_mean(result.draws[0][..., 2], vmf_mean(3, 10))
    assert_mean((result.draws[1] / scales) ** 2, 1)


def correlated(y):
    return -((y[0] + y[1]) ** 2 / 1.999 + (y[0] - y[1]) ** 2 / 0.001) / 4


def student(y):
    return -2 * jnp.log1p(y**2 / 3).sum()


def beside_a_direction(density, **options):
    manifold = (gmc.Sphere(3), gmc.Euclidean(2))
    return gmc.sample(KEY, lambda p: vmf(p[0]) + density(p[1]), manifold, **options).draws[1]


@pytest.mark.slow
def test_correlated_ordinary_parameters_mix_no_worse_than_under_nuts():
    draws = beside_a_direction(correlated)
    assert_mean(np.abs(draws) < 1, special.erf(0.5**0.5))
    with warnings.catch_warnings(action="ignore", category=gmc.SamplingWarning):
        assert ess(draws) >= ess(beside_a_direction(correlated, kernel="nuts", metric="frame"))


@pytest.mark.slow
def test_heavy_tails_have_their_weight():
    limits = np.array([1, 5])
    is_inside = np.abs(beside_a_direction(student, num_samples=4000))[..., None] < limits
    assert_mean(is_inside, 2 * special.stdtr(3, limits) - 1)


@pytest.mark.slow
def test_a_funnel_is_right_or_warns():
    def logdensity(p):
        log = jnp.log(p["concentration"])
        direction = gmc.distributions.VonMisesFisher([0, 0, 1], p["concentration"])
        return direction.log_prob(p["x"]) - log - (log / 3) ** 2 / 2

    with warnings.catch_warnings(record=True, action="always") as caught:
        result = gmc.sample(KEY, logdensity, {"x": gmc.Sphere(3), "concentration": gmc.Positive()})
    if caught:
        assert any("Try" in str(warning.message) for warning in caught)
    else:
        assert_mean(np.log(result.draws["concentration"]) ** 2, 9)


@ignore_doubts
def test_one_chain_in_trouble_does_not_hold_the_others_back():
    def logdensity(x):
        is_rough = x[2] < -0.99
        return jnp.where(is_rough, 1e5 + jnp.sin(1e7 * x[0]) * 1e3, vmf(x, 100))

    starts = [[0.01, 0, -1], [0, 0, 1], [0, 0, 1], [0, 0, 1]]
    result = gmc.sample(KEY, logdensity, gmc.Sphere(3), initial_position=starts, thin=1)
    assert result.draws[0, :, 2].max() < 0
    assert result.stats["n_steps"].mean() < 10
    assert_mean(result.draws[1:], [0, 0, vmf_mean(3, 100)], ess_floor=1000)


def test_a_circle_informed_by_much_data(dtype):
    result = gmc.sample(KEY, vmf, gmc.Sphere(2), args=(1e4,))
    assert not result.stats["diverging"].any()
    assert_mean(1e4 * np.asarray(result.draws[..., 0], float) ** 2, vmf_mean(2, 1e4))


@pytest.mark.quick
def test_von_mises_across_the_seam():
    result = gmc.sample(KEY, lambda angle: -20 * jnp.cos(angle), gmc.Circle())
    assert_mean(np.cos(result.draws), -vmf_mean(2, 20))
    assert_mean(result.draws > 0, 0.5)
    statistics = result.summary()["x"]
    assert abs(statistics.mean) > 3.1
    assert statistics.sd < 0.3
    assert statistics.r_hat < 1.01


@pytest.mark.slow
@ignore_doubts
def test_a_sparse_dirichlet():
    result = gmc.sample(KEY, lambda p: -0.95 * jnp.log(p).sum(), gmc.Simplex(5), num_samples=4000)
    assert_mean(result.draws, 1 / 5)
    assert_mean(np.log(result.draws), special.digamma(0.05) - special.digamma(0.25))


@pytest.mark.slow
def test_a_large_lkj_from_the_default_start():
    n = 50
    rows, columns = np.array([[1, 25, 49, 49], [0, 10, 0, 48]])
    result = gmc.sample(
        KEY,
        lambda factor: np.arange(n - 2, -1, -1.0) @ jnp.log(jnp.diag(factor)[1:]),
        gmc.CorrelationCholesky(n),
        record=lambda factor: (factor[rows] * factor[columns]).sum(1),
    )
    assert_mean(result.draws, 0)
    assert_mean(result.draws**2, 1 / (n + 1))


@pytest.mark.parametrize("manifold", [gmc.Sphere(4), gmc.Stiefel(4, 2)], ids=repr)
@pytest.mark.parametrize("mass", [None, 1.0])
def test_a_huge_step_leaves_the_state_on_the_manifold(manifold, mass, float32):
    metric = mass and np.ones(manifold.shape).ravel()
    start = manifold.uniform(KEY)

    def step(key, size):
        kernel = gmc.hmc(lambda x: 5 * x.sum(), manifold, size, 3, metric=metric)
        return kernel.step(key, kernel.init(start))

    sizes = jnp.repeat(jnp.array([1e4, 1e5, 1e6, 1e20]), 25)
    state, info = jax.jit(jax.vmap(step))(jax.random.split(KEY, 100), sizes)
    assert not info.is_accepted.any()
    assert np.abs(jax.vmap(manifold.constraint)(state.position)).max() < 1e-6


@pytest.mark.slow
@ignore_doubts
@pytest.mark.parametrize(
    ("manifold", "metric"),
    [(gmc.Sphere(4), "dense"), (gmc.Sphere(4), "frame"), (gmc.Stiefel(4, 2), "frame")],
    ids=str,
)
def test_a_million_steps_in_float32_stay_on_the_manifold(manifold, metric, float32):
    def logdensity(x):
        return 1000 * (jnp.sum(x**2) - x.size / 4) + x.sum()

    options = {"num_chains": 1, "num_samples": 1000, "thin": 340, "metric": metric}
    result = gmc.sample(KEY, logdensity, manifold, **options)
    assert result.stats["n_steps"].sum() > 1e6
    assert result.stats["acceptance_rate"].mean() > 0.6
    assert metric == "dense" or not result.stats["failed"].any()
    assert np.abs(jax.vmap(manifold.constraint)(result.draws[0])).max() < 1e-6


@pytest.mark.slow
@ignore_doubts
def test_a_short_warm_up_in_many_dimensions_tries_no_needless_metric():
    for seed in range(5):
        options = {"args": (1e4,), "num_warmup": 200, "num_samples": 1}
        result = gmc.sample(jax.random.key(seed), vmf, gmc.Sphere(1000), **options)
        # A chart over the scales needs no climb, which would take 2,000 gradients a step.
        assert max(row.gradients for row in result.warmup) < 2000
        assert not has_array(result, "factor")


@pytest.mark.slow
def test_trajectories_stay_short_in_very_many_dimensions():
    n, pull = 30_000, 1e6
    options = {"num_warmup": 150, "num_samples": 200, "record": lambda x: x[-2:]}
    result = gmc.sample(KEY, vmf, gmc.Sphere(n), args=(pull,), metric="frame", **options)
    assert_mean(result.draws, [0, vmf_mean(n, pull)], ess_floor=200)
    # Every whitened direction has σ = 1, so the mean trajectory should last 1.5.
    assert (result.stats["n_steps"] * result.stats["step_size"]).mean() < 3


@pytest.mark.slow
def test_many_short_chains_share_their_warm_up():
    options = {"num_chains": 512, "num_warmup": 100, "num_samples": 20}
    result = gmc.sample(KEY, vmf, gmc.Sphere(10), args=(1e3,), **options)
    chain_means = np.asarray(result.draws).mean(1).reshape(4, -1, 10)
    assert_mean(chain_means, np.eye(10)[-1] * vmf_mean(10, 1e3), ess_floor=300)
    assert "nested R-hat" in str(result.summary())
    assert result.summary()["x"].r_hat.max() < 1.01
