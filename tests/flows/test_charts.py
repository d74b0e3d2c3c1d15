"""A chart has its inverse, its Jacobian and its force; and in it a draw takes one gradient."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from scipy import sparse, special

import gmc_jax as gmc
from benchmarks.measure import lesser_ess
from gmc_jax.flows.chart import Chart
from gmc_jax.flows.generators import Generators
from gmc_jax.flows.tree import TreeAnchor
from gmc_jax.manifolds.layout import Layout
from gmc_jax.metrics.roots import LowRankRoot, PlainRoot
from tests.support import (
    KEY,
    assert_mean,
    assert_same,
    ignore_doubts,
    run_once,
    sparse_root,
    spd,
    vmf,
    vmf_mean,
    with_riders,
    wrong_chart,
    wrong_turning,
)
from tests.table import CHARTED

SPACES = [*CHARTED, gmc.Grassmann(5, 2), gmc.SpecialOrthogonal(4), gmc.Unitary(2)]
SPACES += [gmc.Circle(), gmc.Power(gmc.Circle(), 2)]
SPACES += [gmc.ComplexStiefel(3, 2), gmc.ComplexSphere(3), gmc.Power(gmc.RigidMotion(2), 2)]
CASES = [(m, "full") for m in SPACES] + [(gmc.Power(gmc.RigidMotion(n), 3), "tree") for n in (2, 3)]
CASES += [((gmc.Power(gmc.RigidMotion(n), 3), gmc.Euclidean(7)), "riders") for n in (2, 3)]
CASES += [(CHARTED[1], kind) for kind in ("map", "sparse", "low rank")]


def build(manifold, kind):
    layout = Layout.of(manifold)
    generators = Generators(layout.blocks)
    point = jax.tree.map(
        np.asarray, run_once(lambda key: layout.random_coordinates(key, float), KEY)
    )
    anchors = generators.anchors(point)
    anchors = (TreeAnchor.of(point[0], np.array([1, 3, 0])),) if kind == "tree" else anchors
    anchors = with_riders(point) if kind == "riders" else anchors
    chart = wrong_chart(manifold, point[0]) if kind == "map" else Chart(generators, anchors)
    size = chart.generators.size
    root = PlainRoot(np.linalg.cholesky(spd(size)) / 2)
    if kind == "sparse":
        links = sparse.csr_array(np.tri(size, k=1) * np.tri(size, k=1).T)
        root = sparse_root(links + 3 * sparse.eye_array(size), links > 0, np.ones(size, int))
    if kind == "low rank":
        root = LowRankRoot(
            np.linspace(0.3, 0.6, size), np.linalg.qr(spd(size)[:, :2])[0], np.array([2, 0.5])
        )
    return wrong_turning(chart, root, is_widened=kind == "sparse")


@pytest.mark.parametrize(("manifold", "kind"), CASES, ids=str)
def test_the_inverse_the_jacobian_and_the_force_agree_with_autodiff(manifold, kind):
    on_host = build(manifold, kind)
    metric, z = (
        jax.tree.map(jnp.asarray, on_host),
        np.random.default_rng(0).normal(size=(5, on_host.noise_size)),
    )

    def seen(points):
        is_subspace = isinstance(manifold, gmc.Grassmann)
        return ravel_pytree(points[0] @ points[0].T if is_subspace else points)[0]

    def density(points):
        return jnp.sin(seen(points)).sum()

    def by_autodiff(z):
        place = metric.at(z).chart
        slopes = jax.jacfwd(lambda z: seen(metric.at(z).chart.points))(z)
        force = jax.grad(lambda z: density((own := metric.at(z).chart).points) + own.log_jacobian)(
            z
        )
        gradient, volume = (
            jax.grad(density)(place.points),
            jnp.linalg.slogdet(slopes.T @ slopes)[1] / 2,
        )
        return place.points, gradient, force, volume, metric.begin(place.points, gradient, None)

    points, gradient, force, volume, traced = jax.tree.map(
        np.asarray, run_once(jax.vmap(by_autodiff), z)
    )
    for found in (traced, on_host.begin(points, gradient, None)):
        np.testing.assert_allclose(found.z, z, atol=1e-9)
        np.testing.assert_allclose(found.force, force, atol=1e-9)
        # A pose's measure is not that of its matrix's surface, but they differ by a constant.
        assert np.ptp(volume - found.chart.log_jacobian) < 1e-9
    np.testing.assert_allclose(on_host.at(z).chart.points[0], points[0], atol=1e-12)


def tied(p):
    """The direction is von Mises-Fisher, and each number is normal about one of its entries."""
    return 200 * p["axis"][2] - jnp.sum((p["x"] - 5 * p["axis"]) ** 2 / jnp.array([0.1, 1, 10])) / 2


TIED = {"axis": gmc.Sphere(3), "x": gmc.Euclidean(3)}


def test_a_peak_that_is_nearly_normal_takes_one_gradient_a_draw(float32):
    result = gmc.sample(KEY, tied, TIED)
    assert result.metric == {"axis": "joint", "x": "joint"}
    assert not result.warmup.is_reparameterized
    assert np.median(result.stats["n_steps"]) == 1
    axis, gaps = result.draws["axis"], result.draws["x"] - 5 * result.draws["axis"]
    assert lesser_ess(np.concatenate([axis[..., :2], gaps], -1)) > 2500
    assert_mean(np.concatenate([axis[..., 2:], gaps**2], -1), [vmf_mean(3, 200), 0.1, 1, 10])


@pytest.mark.parametrize("size", [300, pytest.param(2000, marks=pytest.mark.slow)])
def test_so_does_one_in_many_dimensions(size, float32):
    result = gmc.sample(KEY, vmf, gmc.Sphere(size), args=(20.0 * size,), record=lambda x: x[-3:])
    assert result.stats["n_steps"].mean() < 1.01
    assert_mean(result.draws, [0, 0, vmf_mean(size, 20 * size)], ess_floor=2000)


@pytest.mark.slow
def test_a_chart_serves_beside_a_block_that_has_none(float32):
    def density(p):
        return tied(p) - 1e4 * (p["x"][1] - 5 * p["axis"][1]) ** 2 + 50 * p["rest"][0]

    result = gmc.sample(KEY, density, TIED | {"rest": gmc.Implicit(lambda x: x @ x - 1, 3)})
    assert "normal" in [table.kind for table in result._checkpoint.metric.tables]
    found = np.stack([result.draws["axis"][..., 2], result.draws["rest"][..., 0]], -1)
    assert_mean(found, [vmf_mean(3, 200), vmf_mean(3, 50)])


@pytest.mark.slow
def test_a_target_that_is_far_from_normal_gets_no_chart(float32):
    assert gmc.sample(KEY, vmf, gmc.Sphere(3), args=(1.0,)).metric == {"x": "frame"}


@ignore_doubts
def test_a_run_in_a_chart_resumes_as_if_unbroken(tmp_path, float32):
    gmc.sample(KEY, tied, TIED, num_samples=10).save(tmp_path / "run.npz")
    resumed = gmc.resume(gmc.load(tmp_path / "run.npz"), tied, num_samples=90)
    assert_same(resumed.draws, gmc.sample(KEY, tied, TIED, num_samples=100).draws)


def test_the_chart_of_a_wide_angle_has_no_edge_to_diverge_at(float32):
    result = gmc.sample(KEY, lambda x: 4 * jnp.cos(x), gmc.Circle(), num_samples=20_000)
    assert result.metric == {"x": "joint"}
    assert not result.stats["diverging"].any()
    moments = np.cos(np.multiply.outer(result.draws, [1, 2]))
    assert_mean(moments, special.iv([1, 2], 4) / special.iv(0, 4), ess_floor=10_000)
