"""The change of variables is exact whatever it has learned, and warm-up learns a good one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import gmc_jax as gmc
from gmc_jax.common.anywhere import copies
from gmc_jax.manifolds.layout import Layout
from gmc_jax.metrics.flat import FlatMetric
from gmc_jax.metrics.mass import read_metric
from gmc_jax.metrics.roots import PlainRoot
from gmc_jax.metrics.tables import Table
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
    wrong_chart,
)
from tests.table import CHARTED

NEAL = {"v": gmc.Euclidean(), "x": gmc.Euclidean(9)}


def neal(p):
    return -(p["v"] ** 2) / 18 - jnp.sum(p["x"] ** 2) * jnp.exp(-p["v"]) / 2 - 4.5 * p["v"]


def assert_is_neal(v):
    assert_mean(np.stack([v, v**2, v < -6], -1), [0, 9, special.ndtr(-2)])


@pytest.mark.slow
@pytest.mark.parametrize("manifold", [gmc.Stiefel(3, 1), gmc.Stiefel(4, 2)], ids=str)
def test_moments_are_exact_under_a_wrong_map(manifold):
    anchor, space = np.eye(*manifold.shape), (manifold, gmc.Euclidean(1))

    def density(p):
        return 6 * jnp.sum(p[0] * anchor) - jnp.sum(p[1] ** 2) / 2

    flat = FlatMetric(wrong_chart(manifold, anchor), PlainRoot(np.eye(manifold.dimension + 1)))
    table = Table("chart", (0, 1), jax.tree.map(jnp.asarray, copies(flat, 1)))
    metric = read_metric(Layout.of(space), None, float)._replace(tables=(table,))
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


@pytest.mark.slow
def test_a_funnel_that_is_left_alone_is_told_of(float32):
    result, heard = listen(gmc.sample, KEY, neal, NEAL, reparameterize=False)
    assert not result.warmup.is_reparameterized
    assert "v sets the width of x" in heard["funnel"]


@pytest.mark.slow
def test_a_model_with_no_funnel_compiles_nothing_more(compilations):
    def density(p):
        return vmf(p[0]) - jnp.sum(p[1] ** 2)

    manifold = (gmc.Sphere(3), gmc.Euclidean(5))
    jax.clear_caches()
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
def test_the_map_goes_from_warmup_into_a_kernel(float32):
    state, parameters = gmc.warmup(KEY, neal, NEAL, {"v": 0, "x": np.ones(9)})
    assert_is_neal(run_chains(gmc.nuts(neal, NEAL, **parameters), state.position, 2000)[0]["v"])


@pytest.mark.slow
@ignore_doubts
def test_a_mapped_run_resumes_as_if_unbroken(tmp_path, float32):
    gmc.sample(KEY, neal, NEAL, num_samples=10).save(tmp_path / "run.npz")
    resumed = gmc.resume(gmc.load(tmp_path / "run.npz"), neal, num_samples=990)
    assert_same(resumed.draws, gmc.sample(KEY, neal, NEAL).draws)


def test_a_mapped_file_of_version_3_opens_and_resumes(float32):
    loaded = gmc.load(ROOT / "tests/fixtures/version_3_mapped.npz")
    assert loaded.warmup.funnels == {"v": ("x",)}
    assert_is_neal(gmc.resume(loaded, neal, num_samples=1000).draws["v"])


@pytest.mark.slow
def test_a_funnel_of_any_size_is_cured(float32):
    size = 3000

    def density(p):
        spread = jnp.sum((p["x"] - p["mean"]) ** 2) * jnp.exp(-p["v"])
        return -(p["v"] ** 2 / 4 + p["mean"] ** 2 + spread + size * p["v"]) / 2

    space = {"mean": gmc.Euclidean(), "v": gmc.Euclidean(), "x": gmc.Euclidean(size)}
    result = gmc.sample(KEY, density, space, record=lambda p: jnp.stack([p["v"], p["mean"]]))
    assert result.warmup.is_reparameterized
    assert result.warmup.funnels == {"v": ("x",)}
    assert_mean(np.concatenate([result.draws, result.draws**2], -1), [0, 0, 4, 1], ess_floor=2000)


def test_chains_that_are_still_on_their_way_are_not_taken_for_a_funnel(monkeypatch):
    rng = np.random.default_rng(0)
    height = 67 + 4 * rng.normal(size=1000)
    income = 1300 * height - 6e4 + 1.9e4 * rng.normal(size=1000)

    def density(p):
        return jax.scipy.stats.norm.logpdf(income, p["b"][0] + p["b"][1] * height, p["s"]).sum()

    monkeypatch.setattr(
        "gmc_jax.adaptation.proposals.fit_chart", lambda *_: pytest.fail("A map was tried.")
    )
    result = gmc.sample(KEY, density, {"b": gmc.Euclidean(2), "s": gmc.Positive()})
    assert_mean(result.draws["b"], np.polyfit(height, income, 1)[::-1])
