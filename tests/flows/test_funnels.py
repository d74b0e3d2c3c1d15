"""The change of variables is exact whatever it has learned, and warm-up learns a good one."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import integrate, special

import gmc_jax as gmc
import gmc_jax.numpyro
from gmc_jax.flows.funnel import HUBS_PER_CHILD, FunnelMap, Law
from gmc_jax.flows.generators import Generators
from gmc_jax.manifolds.layout import Layout
from gmc_jax.metrics.catalogue import unit_metric
from gmc_jax.metrics.mapped import MappedMetric, Mapping
from tests.support import (
    KEY,
    ROOT,
    assert_mean,
    assert_same,
    haar_frames,
    ignore_doubts,
    importance,
    listen,
    run_chains,
    vmf,
)

NEAL = {"v": gmc.Euclidean(), "x": gmc.Euclidean(9)}
CHARTED = [gmc.Sphere(3), gmc.Stiefel(4, 2), gmc.SpecialOrthogonal(3), gmc.RigidMotion(3)]


def neal(p):
    return -(p["v"] ** 2) / 18 - jnp.sum(p["x"] ** 2) * jnp.exp(-p["v"]) / 2 - 4.5 * p["v"]


def assert_is_neal(v):
    assert_mean(np.stack([v, v**2, v < -6], -1), [0, 9, special.ndtr(-2)])


def wrong_mapping(manifold, anchor):
    """Of the manifold and one number, which is the hub of all else. It was fitted to nothing."""
    generators, rng = Generators((manifold, gmc.Euclidean(1))), np.random.default_rng(0)
    size = generators.size
    basis = np.eye(size)
    basis[:-1, :-1] += 0.2 * rng.normal(size=(size - 1, size - 1))
    slopes = np.pad(rng.normal(0, 0.5, (size, 1)), [(0, 0), (0, HUBS_PER_CHILD - 1)])
    law = Law(np.ones(size), slopes, np.ones(size), 0.1 * rng.normal(size=(size, 3)))
    hubs, is_child = np.full(slopes.shape, size - 1), np.arange(size) < size - 1
    funnel = FunnelMap(basis, np.linalg.inv(basis), hubs, is_child, law)
    anchors = jax.tree.map(lambda x: x[0], generators.anchors((anchor[None], np.zeros((1, 1)))))
    return jax.tree.map(jnp.asarray, Mapping((0, 1), generators, anchors, funnel, np.eye(size)))


@pytest.mark.parametrize("manifold", CHARTED, ids=str)
def test_a_map_has_its_inverse_and_its_jacobian(manifold):
    mapping = wrong_mapping(manifold, manifold.random_point(KEY))

    @jax.jit
    @jax.vmap
    def errors(z):
        points, log_jacobian = mapping.forward(z)
        slopes = jax.jacfwd(lambda z: jnp.concatenate([x.ravel() for x in mapping.forward(z)[0]]))(
            z
        )
        return mapping.inverse(points) - z, jnp.linalg.slogdet(slopes.T @ slopes)[
            1
        ] / 2 - log_jacobian

    inverse, jacobian = errors(2 * jax.random.normal(KEY, (20, mapping.generators.size)))
    assert np.abs(inverse).max() < 1e-9
    assert np.ptp(jacobian) < 1e-9


@pytest.mark.parametrize("manifold", [gmc.Stiefel(3, 1), gmc.Stiefel(4, 2)], ids=str)
def test_moments_are_exact_under_a_wrong_map(manifold):
    anchor, space = np.eye(*manifold.shape), (manifold, gmc.Euclidean(1))

    def density(p):
        return 6 * jnp.sum(p[0] * anchor) - jnp.sum(p[1] ** 2) / 2

    metric = MappedMetric(unit_metric(Layout.of(space), float), wrong_mapping(manifold, anchor))
    kernel = gmc.hmc(density, space, 0.25, 6, metric=metric, jitter=0.3)
    frames, numbers = run_chains(kernel, (anchor, np.zeros(1)), 4000)[0]
    haar = haar_frames(*manifold.shape, 1_000_000)
    assert_mean(frames, *importance(haar, 6 * (haar * anchor).sum((1, 2))))
    assert_mean(numbers**2, 1)


def test_a_funnel_is_found_named_and_cured(float32):
    result = gmc.sample(KEY, neal, NEAL)
    assert result.warmup.is_reparameterized
    assert result.warmup.funnels == {"v": ("x",)}
    assert_is_neal(result.draws["v"])
    own = jax.vmap(jax.vmap(neal))(result.draws)
    np.testing.assert_allclose(result.stats["lp"], own, atol=1e-3, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("kernel", ["nuts", "langevin"])
def test_it_is_cured_under_every_kernel(kernel, float32):
    result = gmc.sample(KEY, neal, NEAL, kernel=kernel, num_samples=2000)
    assert_is_neal(result.draws["v"])


def test_a_funnel_that_is_left_alone_is_told_of(float32):
    result, heard = listen(gmc.sample, KEY, neal, NEAL, reparameterize=False)
    assert not result.warmup.is_reparameterized
    assert "v sets the width of x" in heard["funnel"]


def test_a_model_with_no_funnel_compiles_nothing_more(compilations):
    def density(p):
        return vmf(p[0]) - jnp.sum(p[1] ** 2)

    manifold = (gmc.Sphere(3), gmc.Euclidean(5))
    gmc.sample(KEY, density, manifold, reparameterize=False)
    without = len(compilations)
    jax.clear_caches()
    assert not gmc.sample(KEY, density, manifold).warmup.funnels
    assert len(compilations) <= 2 * without


@pytest.mark.slow
@pytest.mark.parametrize(
    ("manifold", "dimension"),
    [(gmc.Sphere(3), 2), (gmc.Stiefel(4, 2), 5), (gmc.SpecialOrthogonal(3), 3), (CHARTED[3], 6)],
    ids=str,
)
def test_points_about_a_centre_with_an_unknown_concentration(manifold, dimension, float32):
    centre = np.eye(*manifold.shape) if len(manifold.shape) > 1 else np.eye(3)[0]

    def density(p):
        log = p["log"]
        spread = jnp.exp(log) * jnp.sum((p["points"] - centre) ** 2)
        return -((log - 9) ** 2) / 2 - spread / 2 + 4 * dimension * log / 2

    result = gmc.sample(KEY, density, {"log": gmc.Euclidean(), "points": gmc.Power(manifold, 4)})
    assert result.warmup.is_reparameterized
    # Curvature changes the marginal by about exp(-log), which is far below the noise.
    assert_mean(np.stack([result.draws["log"], (result.draws["log"] - 9) ** 2], -1), [9, 1])


@pytest.mark.slow
def test_eight_schools_through_numpyro(float32):
    y, sd = np.array([[28, 8, -3, 7, -1, 1, 18, 12], [15, 10, 16, 11, 9, 11, 10, 18.0]])

    def model():
        mean, spread = (
            numpyro.sample("mu", dist.Normal(0, 5)),
            numpyro.sample("tau", dist.HalfCauchy(5)),
        )
        effects = numpyro.sample("theta", dist.Normal(mean, spread).expand([8]))
        numpyro.sample("y", dist.Normal(effects, sd), obs=y)

    def marginal(log):
        covariance = 25 + np.diag(sd**2 + np.exp(2 * log))
        squares = y @ np.linalg.solve(covariance, y) + np.linalg.slogdet(covariance)[1]
        return np.exp(log - squares / 2 + 25) / (25 + np.exp(2 * log))

    exact = (
        integrate.quad(lambda x: x * marginal(x), -20, 8)[0] / integrate.quad(marginal, -20, 8)[0]
    )
    result = gmc_jax.numpyro.sample(KEY, model)
    assert "theta" in result.warmup.funnels["tau"]
    assert_mean(np.log(result.draws["tau"]), exact)


@pytest.mark.slow
def test_the_map_goes_from_warmup_into_a_kernel(float32):
    state, parameters = gmc.warmup(KEY, neal, NEAL, {"v": 0, "x": np.ones(9)})
    assert_is_neal(run_chains(gmc.nuts(neal, NEAL, **parameters), state.position, 2000)[0]["v"])


@ignore_doubts
def test_a_mapped_run_resumes_as_if_unbroken(tmp_path, float32):
    gmc.sample(KEY, neal, NEAL, num_samples=10).save(tmp_path / "run.npz")
    resumed = gmc.resume(gmc.load(tmp_path / "run.npz"), neal, num_samples=990)
    assert_same(resumed.draws, gmc.sample(KEY, neal, NEAL).draws)


def test_a_mapped_file_of_version_3_opens_and_resumes(float32):
    loaded = gmc.load(ROOT / "tests/fixtures/version_3_mapped.npz")
    assert loaded.warmup.funnels == {"v": ("x",)}
    assert_is_neal(gmc.resume(loaded, neal, num_samples=1000).draws["v"])
