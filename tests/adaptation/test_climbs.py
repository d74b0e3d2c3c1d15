"""Climbing, merging and fitting are one code, for the host and for a trace."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gmc_jax as gmc
from gmc_jax.common.trees import take
from gmc_jax.fit.chart import turning
from gmc_jax.fit.polish import polished
from gmc_jax.flows.base import motions_of
from gmc_jax.flows.chart import Chart
from gmc_jax.flows.generators import Generators
from gmc_jax.kernels.target import Point
from gmc_jax.metrics.roots import FullRoot, PlainRoot, diagonal_root
from gmc_jax.peaks.climbs import climb_all, merge
from gmc_jax.peaks.extent import extent
from gmc_jax.peaks.pedestal import along_rays, outer_factor

pytestmark = pytest.mark.usefixtures("float32")
FLAT = Generators((gmc.Euclidean(3),))
ONES, ORIGIN = np.ones(3, np.float32), (np.zeros((1, 3), np.float32),)


def on_the_host(function, density, data):
    def one(datum):
        def probe(coordinates):
            assert isinstance(coordinates[0], np.ndarray)
            return jax.tree.map(np.asarray, points_of(density, coordinates, datum))

        with np.errstate(all="ignore"):
            return function(probe)

    return jax.tree.map(lambda *x: np.stack(x), *map(one, data))


def under_a_trace(function, density, data):
    return jax.jit(jax.vmap(lambda datum: function(lambda x: points_of(density, x, datum))))(data)


def points_of(density, coordinates, datum):
    value, gradient = jax.vmap(jax.value_and_grad(density), (0, None))(coordinates[0], datum)
    return Point(coordinates=coordinates, value=value, gradient=(gradient,), logdensity=value)


anywhere = pytest.mark.parametrize("run", [on_the_host, under_a_trace])


@anywhere
def test_climbs_reach_each_peak_and_take_one_slot_for_it(run):
    sphere, starts = Generators((gmc.Sphere(3),)), np.random.default_rng(0).normal(size=(24, 3))
    starts = np.float32(starts / np.linalg.norm(starts, axis=1, keepdims=True))

    def search(probe):
        ends = climb_all(
            sphere, probe, probe((starts,)), diagonal_root(0.1 * np.ones(sphere.size, "f")), 30
        )
        return ends.point.coordinates[0], *merge(sphere, probe, ends.point, 4)

    heights = np.float32([[2, 1, 0], [0, 1, -1000]])
    ends, labels, heads = run(search, lambda x, h: jax.nn.logsumexp(100 * x + h), heights)
    assert (ends.max(2) > 0.999).all()
    assert list((heads >= 0).sum(1)) == [3, 2]
    np.testing.assert_array_equal(labels, [ends[0].argmax(1), 1 - ends[1].argmax(1)])


@anywhere
def test_a_fit_finds_the_volume_of_a_normal_law(run):
    def fit(probe):
        flow = take(motions_of(FLAT, FLAT.anchors(ORIGIN)), 0)
        root = FullRoot(*2 * [np.eye(3, dtype="f")])
        first = turning(Chart(flow.generators, flow.anchors), root, np.float32)
        found = polished(first, (0,), take(probe(ORIGIN), 0), probe)
        return found.metric, found.misfit

    widths = np.float32([[0.5, 1, 3], [0.3, 0.4, 0.5]])
    metrics, misfits = run(fit, lambda x, sd: -jnp.sum(((x - 0.2) / sd) ** 2) / 2, widths)
    volumes = [take(jax.device_get(metrics), k).log_volume for k in range(2)]
    np.testing.assert_allclose(volumes, np.log(widths).sum(1), atol=0.1)
    assert misfits.max() < 0.03


@anywhere
def test_a_pedestal_shows_its_own_shape_and_heavy_tails_show_none(run):
    outer = np.array([20, 10, 4])

    def measure(probe):
        top, own = take(probe(ORIGIN), 0), np.diag(np.float32([1, 1, 50]))
        nest = along_rays(FLAT, probe, top, PlainRoot(own))
        return nest.is_shown, nest.inner, outer_factor(FLAT, probe, top, own, nest)

    def density(x, has_pedestal):
        square = jnp.sum((x / np.array([1, 1, 50])) ** 2)
        nested = jnp.logaddexp(-square / 2, -jnp.sum((x / outer) ** 2) / 2 - 4)
        return jnp.where(has_pedestal, nested, -3 * jnp.log1p(square / 6))

    is_shown, inner, factor = run(measure, density, np.array([True, False]))
    assert is_shown.tolist() == [True, False]
    np.testing.assert_allclose(inner[0], 1, rtol=0.05)
    np.testing.assert_allclose(np.linalg.norm(factor[0], axis=1), outer, rtol=0.05)


@anywhere
def test_the_extent_of_a_plateau_is_found_from_its_edge(run):
    def measure(probe):
        return extent(FLAT, probe, take(probe(ORIGIN), 0), ONES)

    radii = np.float32([[0.1, 1, 10]])
    (middle,), sds = run(measure, lambda x, r: -jnp.sum((x / r - 0.8) ** 40), radii)
    np.testing.assert_allclose(middle[:, 0], 0.8 * radii, rtol=0.15)
    np.testing.assert_allclose(sds, radii / 2, rtol=0.15)
