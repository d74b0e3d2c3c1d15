"""A warning names the true cause, and its advice cures the run."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import vonmises_fisher

import gmc_jax as gmc
from tests.support import KEY, assert_mean, listen, vmf, vmf_mean

SPHERE = gmc.Sphere(3)


def run(*arguments, **options):
    return listen(gmc.sample, KEY, *arguments, **options)


@pytest.mark.slow
@pytest.mark.parametrize(
    "density",
    [lambda x, big: vmf(x) + big, lambda x, big: (vmf(x) + big * (1 + x[0])) - big * (1 + x[0])],
    ids=["size", "cancellation"],
)
def test_low_precision_comes_first_and_float64_cures_it(density):
    with jax.enable_x64(False):
        heard = run(density, SPHERE, args=(3e7,))[1]
    assert next(iter(heard)) == "precision"
    assert "float64" in heard["precision"]
    assert "modes" not in heard
    result, heard = run(density, SPHERE, args=(3e7,))
    assert not heard
    assert_mean(result.draws[..., 2], vmf_mean(3, 10))


def test_more_draws_cure_too_few():
    assert "num_samples" in run(vmf, SPHERE, num_samples=12)[1]["few_draws"]
    assert not run(vmf, SPHERE, num_samples=200)[1]


@pytest.mark.slow
def test_a_higher_acceptance_rate_cures_mild_divergences():
    def density(x):
        return -(x**2) / 2 - jnp.exp(4 * x - 4)

    options = {"num_samples": 3000, "kernel": "nuts"}
    hasty, heard = run(
        density, gmc.Euclidean(), target_acceptance_rate=0.5, num_warmup=30, **options
    )
    assert "0.95" in heard["divergence"]
    careful = run(density, gmc.Euclidean(), target_acceptance_rate=0.95, **options)[0]
    assert careful.stats["diverging"].sum() < hasty.stats["diverging"].sum() / 20
    # The default kernel retries those trajectories.
    assert not run(density, gmc.Euclidean(), num_samples=3000)[1]


@pytest.mark.slow
def test_rescaling_cures_a_funnel():
    def funnel(p):
        return -(p[0] ** 2) / 18 - 25 * p[0] - jnp.sum(p[1:] ** 2) * jnp.exp(-p[0]) / 2

    assert "rescale" in run(funnel, gmc.Euclidean(51), metric="frame")[1]["energy"]
    result, heard = run(lambda p: -(p[0] ** 2) / 18 - jnp.sum(p[1:] ** 2) / 2, gmc.Euclidean(51))
    assert not heard
    assert_mean(result.draws[..., 0] ** 2, 9)


@pytest.mark.slow
def test_the_joint_metric_cures_deep_trees():
    def density(x):
        return -1e4 * (x[0] - x[1]) ** 2 - x[0] ** 2 / 2

    options = {"kernel": "nuts", "max_tree_depth": 4}
    assert "joint" in run(density, gmc.Euclidean(2), metric="frame", **options)[1]["tree_depth"]
    assert not run(density, gmc.Euclidean(2), metric="joint", **options)[1]


@pytest.mark.slow
def test_a_start_cures_stuck_chains():
    def density(x):
        return jnp.where(x[2] > 0, vmf(x), jnp.where(x[0] == 0, 0.0, -jnp.inf))

    options = {"num_warmup": 200, "metric": "frame"}
    heard = run(density, SPHERE, initial_position=[0, 0, -1], **options)[1]
    assert "initial_position" in heard["stuck"]
    assert not run(density, SPHERE, initial_position=[0, 0, 1], **options)[1]


@pytest.mark.slow
def test_flips_cure_unequal_poles():
    def density(x):
        return 100 * x[2] ** 2 + x[2] / 2

    starts = {"initial_position": [[0, 0, 1], [0, 0, -1]] * 2}
    assert "sign_flips=True" in run(density, SPHERE, modes=False, **starts)[1]["modes"]
    heights = np.linspace(-1, 1, 200_001)
    weights = np.exp(density(np.stack([heights] * 3)) - 100)
    result, heard = run(density, SPHERE, sign_flips=True, **starts)
    assert not heard
    assert_mean(result.draws[..., 2], weights @ heights / weights.sum())


@pytest.mark.slow
def test_the_temperatures_and_draws_that_a_warning_asks_for_are_enough():
    given = {"logdensity_fn": vmf, "manifold": gmc.Sphere(10), "args": (1e3,)}
    advice = run(**given, tempering=3)[1]["round_trips"]
    rungs, count = map(int, re.search(r"tempering=(\d+).*num_samples=(\d+)", advice).groups())
    assert not run(**given, tempering=rungs, num_samples=count)[1]


@pytest.mark.slow
def test_a_symmetry_is_claimed_only_if_the_density_has_it(tmp_path):
    def density(x, tilt):
        return jnp.where(tilt * x[0] > 0.15, -jnp.inf, 50 * x[2] ** 2)

    starts = {"initial_position": [[0, 0, 1], [0, 0, -1]] * 2}
    result, heard = run(density, SPHERE, args=(0.0,), **starts)
    assert "result.align('x')" in heard["symmetry"]
    result.save(tmp_path / "run.npz")
    assert "may be a symmetry" in gmc.load(tmp_path / "run.npz").summary().warnings[0]
    assert not result.align("x").summary().warnings
    assert "symmetry" not in run(density, SPHERE, args=(1.0,), **starts)[1]


def test_a_symmetry_of_the_users_own():
    def density(a):
        return 50 * jnp.cos(3 * a)

    starts = np.arange(4) * 2 * np.pi / 3
    result, heard = run(density, gmc.Circle(), initial_position=starts, modes=False)
    assert "symmetries=" in heard["possible_symmetry"]
    aligned = result.align("x", symmetries=[lambda a: a + 2 * np.pi / 3])
    assert not aligned.summary().warnings
    np.testing.assert_allclose(density(aligned.draws), result.stats["lp"], atol=1e-8)
    assert "not_a_symmetry" in listen(result.align, "x", symmetries=[lambda a: a + np.pi])[1]


@pytest.mark.slow
def test_the_call_in_the_warning_aligns_a_mixture_of_opposite_clusters(float32):
    def density(p, rows):
        return jax.nn.logsumexp(jnp.log(p["weights"]) + 30 * rows @ p["means"].T, 1).sum()

    up = vonmises_fisher([0, 0, 1], 30).rvs(70, random_state=0)
    manifold = {"means": gmc.Power(SPHERE, 2), "weights": gmc.Simplex(2)}
    result, heard = run(density, manifold, args=(np.r_[up, -up[:30]],), num_chains=8)
    aligned = eval(re.search(r"result\.align.*\)", heard["symmetry"])[0], {"result": result})
    assert_mean(aligned.draws["weights"], np.array([71, 31]) / 102)
    np.testing.assert_allclose(aligned.summary().center("means")[:, 2], [1, -1], atol=0.01)


@pytest.mark.slow
def test_the_centre_is_a_point_on_every_space_and_after_flips():
    manifold = {
        "q": gmc.Sphere(4),
        "factor": gmc.CorrelationCholesky(4),
        "pose": gmc.RigidMotion(2),
    }

    def density(p):
        pose = 5 * p["pose"][0, 0] - jnp.sum((p["pose"][:2, 2] - 3) ** 2)
        return 50 * p["q"].sum() ** 2 + jnp.log(jnp.diag(p["factor"])).sum() + pose

    summary = gmc.sample(KEY, density, manifold, sign_flips={"q": []}).summary()
    assert abs(summary.center("q").sum()) > 1.9999
    np.testing.assert_allclose((summary.center("factor") ** 2).sum(1), 1)
    np.testing.assert_allclose(summary.center("pose"), [[1, 0, 3], [0, 1, 3], [0, 0, 1]], atol=0.06)


@pytest.mark.slow
def test_a_start_from_optimize_cures_chains_in_a_poor_mode():
    def density(x):
        return jnp.logaddexp(500 * x[2], 492 * x[0])

    starts = [[0, 0, 1], [1, 0, 0]] * 2
    assert "optimize" in run(density, SPHERE, initial_position=starts, modes=False)[1]["modes"]
    assert not run(density, SPHERE, initial_position=gmc.optimize(KEY, density, SPHERE).position)[1]


@pytest.mark.slow
def test_target_ess_cures_chains_that_have_not_converged():
    def density(x):
        return -(x[0] ** 2) / 2 - (x[1] / 300) ** 2 / 2

    options = {"kernel": "nuts", "max_tree_depth": 4, "metric": "unit", "thin": 1}
    assert "target_ess=400" in run(density, gmc.Euclidean(2), **options)[1]["disagreement"]
    assert "disagreement" not in run(density, gmc.Euclidean(2), target_ess=400, **options)[1]
