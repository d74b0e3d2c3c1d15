import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import gmc_jax as gmc
from gmc_jax.manifolds.transformed import Transformed
from tests.support import KEY, assert_mean, run_once
from tests.table import CHARTS, CURVED, PRODUCT

WITH_GEODESICS = [m for m in CURVED + CHARTS if not isinstance(m, gmc.Implicit)]


@pytest.mark.parametrize("manifold", CURVED + CHARTS, ids=repr)
@pytest.mark.parametrize(
    "dtype", ["float32", pytest.param("float64", marks=pytest.mark.slow)], indirect=True
)
def test_every_manifold_passes_the_public_checker(manifold, dtype):
    gmc.check_manifold(manifold)
    assert jax.eval_shape(manifold.random_point, KEY).dtype == dtype


@pytest.mark.quick
@pytest.mark.parametrize(
    ("method", "replacement", "law"),
    [
        ("project", lambda self, x, v: v - x * (x @ v) / 2, "projecting twice"),
        ("geodesic", lambda self, x, v, t: (x + t * v, v), "stays on the manifold"),
        ("nearest", lambda self, x: 2 * x, "leaves a point"),
    ],
)
def test_the_checker_names_the_broken_law(method, replacement, law):
    broken = dataclasses.dataclass(frozen=True)(
        type("Broken", (gmc.Sphere,), {method: replacement})
    )
    with pytest.raises(ValueError, match=law):
        gmc.check_manifold(broken(3))


@pytest.mark.parametrize("manifold", [*WITH_GEODESICS, PRODUCT], ids=repr)
def test_geometry_has_finite_gradients_at_rest(manifold):
    space = gmc.Product(manifold)

    def total(point, velocity):
        point = space.nearest(point)
        end = space.geodesic(point, space.project(point, velocity), 0.3)
        return sum(jnp.sum(jnp.sin(leaf + 1)) for leaf in jax.tree.leaves(end))

    def gradients(key):
        point = space.random_point(key)
        return jax.grad(total, (0, 1))(point, jax.tree.map(jnp.zeros_like, point))

    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(run_once(gradients, KEY)))


@pytest.mark.quick
@pytest.mark.parametrize(
    "manifold", [gmc.Stiefel(4, 2), gmc.SpecialOrthogonal(3), gmc.PositiveDefinite(3)], ids=repr
)
def test_nearest_has_the_right_gradient_at_equal_singular_values(manifold):
    point = jnp.eye(*manifold.shape)
    direction = jax.random.normal(KEY, manifold.shape)
    weights = jnp.arange(point.size).reshape(point.shape)
    gradient = jax.grad(lambda x: jnp.sum(weights * manifold.nearest(x)))(point)
    change = manifold.nearest(point + 1e-6 * direction) - manifold.nearest(point - 1e-6 * direction)
    np.testing.assert_allclose(
        jnp.sum(gradient * direction), jnp.sum(weights * change) / 2e-6, 1e-6
    )


@pytest.mark.quick
@pytest.mark.parametrize(
    "manifold", [gmc.Sphere(4), gmc.Stiefel(4, 2), gmc.SpecialOrthogonal(4)], ids=repr
)
def test_uniform_draws_are_haar(manifold, dtype):
    draws = jax.vmap(manifold.uniform)(jax.random.split(KEY, 8000)).reshape(4, 2000, -1)
    assert_mean(draws, 0)
    assert_mean(draws**2, 1 / 4)
    assert_mean(draws**4, 3 / (4 * 6))


def test_uniform_rotations_have_determinant_one():
    draws = jax.vmap(gmc.SpecialOrthogonal(3).uniform)(jax.random.split(KEY, 100))
    np.testing.assert_allclose(np.linalg.det(draws), 1)


@pytest.mark.parametrize("chart", [m for m in CHARTS if isinstance(m, Transformed)], ids=repr)
def test_a_chart_has_the_jacobian_of_its_stated_measure(chart):
    free_entries = {
        gmc.Simplex: lambda x: x[:-1],
        gmc.PositiveDefinite: lambda x: x[np.tril_indices(3)],
        gmc.CorrelationCholesky: lambda x: x[np.tril_indices(3, -1)],
    }.get(type(chart), jnp.ravel)

    def measure(free):
        point, log_jacobian = chart._constrain(free)
        jacobian = jax.jacfwd(lambda x: free_entries(chart._constrain(x)[0]))(free)
        exact = jnp.linalg.slogdet(jacobian.reshape(free.size, free.size))[1]
        return log_jacobian - exact, chart._unconstrain(point) - free

    for gap in run_once(measure, jax.random.normal(KEY, chart._free_shape)):
        np.testing.assert_allclose(gap, 0, atol=1e-10)


@st.composite
def orthonormal_spaces(draw):
    n = draw(st.integers(2, 14))
    p = draw(st.integers(1, n - 1))
    spaces = [gmc.Sphere(n), gmc.Stiefel(n, p), gmc.Grassmann(n, p), gmc.SpecialOrthogonal(n)]
    return draw(st.sampled_from(spaces))


@pytest.mark.slow
@settings(max_examples=20, derandomize=True, deadline=None, database=None, phases=[Phase.generate])
@given(orthonormal_spaces(), st.integers(0, 99), st.integers(-100, 100), st.integers(-12, 6))
def test_geometry_holds_over_shapes_and_scales(manifold, seed, size_power, speed_power):
    array, vector = np.random.default_rng(seed).normal(size=(2, *manifold.shape))
    speed = 10.0**speed_power

    def errors(array, vector):
        point = manifold.nearest(10.0**size_power * array)
        velocity = speed * manifold.project(point, vector)
        end, arrival = manifold.geodesic(point, velocity, 1 / speed)
        return (
            point - manifold.nearest(array),
            manifold.constraint(end),
            (manifold.project(end, arrival) - arrival) / speed,
            manifold.geodesic(end, -arrival, 1 / speed)[0] - point,
        )

    for error in run_once(errors, array, vector):
        np.testing.assert_allclose(error, 0, atol=1e-9)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: gmc.Stiefel(3, 5), r"Did you mean Stiefel\(5, 3\)"),
        (lambda: gmc.ComplexStiefel(3, 5), r"Did you mean ComplexStiefel\(5, 3\)"),
        (lambda: gmc.Sphere(1), "at least 2"),
        (lambda: gmc.Sphere(2.5), "whole number"),
        (lambda: gmc.Euclidean(0), "at least 1"),
        (lambda: gmc.Grassmann(3, 3), "p < n"),
        (lambda: gmc.Interval(1, 1), "low < high"),
        (lambda: gmc.Interval(0, np.inf), "finite"),
        (lambda: gmc.Power(gmc.Sphere, 3), "instance"),
        (lambda: gmc.Product({"x": gmc.Sphere}), "'x' is the class Sphere"),
        (lambda: gmc.Product({"x": 3}), "must be a Manifold"),
        (lambda: gmc.Product({}), "at least one"),
        (lambda: gmc.Implicit(lambda x: x, 3), "3 equations for 3 unknowns"),
        (lambda: gmc.Positive().uniform(KEY), "no uniform draw"),
    ],
)
def test_a_wrong_descriptor_names_the_cause(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()


@pytest.mark.quick
def test_descriptors_are_values():
    assert gmc.Euclidean(2, 3) == gmc.Euclidean((2, 3)) != gmc.Positive(2, 3)
    assert hash(gmc.Sphere(np.int64(3))) == hash(gmc.Sphere(3))
    assert gmc.Power({"a": gmc.Sphere(3)}, 2) == {"a": gmc.Power(gmc.Sphere(3), 2)}
