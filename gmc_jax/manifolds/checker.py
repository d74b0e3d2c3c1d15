"""Numerical checks of a manifold's methods."""

import functools
from collections.abc import Iterator

import jax
import jax.numpy as jnp
from jax import Array

from gmc_jax.common.checks import check_key, float_dtype
from gmc_jax.common.linalg import inner
from gmc_jax.common.trees import Tree
from gmc_jax.common.xla import full_precision
from gmc_jax.manifolds.base import Manifold, has_constraint, point_dtype
from gmc_jax.manifolds.implicit import Implicit
from gmc_jax.manifolds.layout import Layout, real_form
from gmc_jax.manifolds.power import unwrap
from gmc_jax.manifolds.transformed import Transformed

_TRIALS = 4


@full_precision()
def check_manifold(manifold: Tree, rng_key: Array | None = None) -> None:
    """Raise a ValueError that lists the laws which a manifold's methods break.

    Tries random points under `jit` and `vmap`, in JAX's current precision. A manifold that passes
    has true geodesics, and so gives exact draws with respect to its surface measure.

    Args:
        manifold: Usually one of your own.
        rng_key: For the random points.

    >>> gmc.check_manifold(gmc.Sphere(3))
    """
    keys = jax.random.split(jax.random.key(0) if rng_key is None else check_key(rng_key), _TRIALS)
    tolerance = 10 * jnp.finfo(float_dtype()).eps ** 0.5
    for factor in Layout.of(manifold).factors:
        errors = jax.jit(jax.vmap(functools.partial(_errors, unwrap(real_form(factor))[0])))(keys)
        broken = [
            f"{law} (off by {e.max():.2g})" for law, e in errors.items() if not e.max() < tolerance
        ]
        if broken:
            raise ValueError(f"{factor!r} breaks these laws:\n- " + "\n- ".join(broken))


def _errors(manifold: Manifold, rng_key: Array) -> dict[str, Array]:
    return dict(_laws(manifold, rng_key))


def _gap(a: Array, b: Array | float) -> Array:
    return jnp.abs(a - b).max() / (1 + jnp.abs(b).max())


def _laws(manifold: Manifold, rng_key: Array) -> Iterator[tuple[str, Array]]:
    point_key, noise_key = jax.random.split(rng_key)
    point = manifold.random_point(point_key, float_dtype())
    if point.shape != tuple(manifold.shape) or point.dtype != point_dtype(manifold, float_dtype()):
        raise ValueError(
            f"nearest of {manifold!r} must keep the shape {manifold.shape} and the dtype "
            f"{float_dtype()}, but it gave {point.shape} and {point.dtype}."
        )
    first, second = jax.random.normal(noise_key, (2, *point.shape), point.dtype)
    project = functools.partial(manifold.project, point)
    velocity = project(first)
    yield "nearest leaves a point of the manifold in place", _gap(manifold.nearest(point), point)
    yield "projecting twice is projecting once", _gap(project(velocity), velocity)
    yield (
        "the projection is linear",
        _gap(project(2 * first + second), 2 * velocity + project(second)),
    )
    yield (
        "the projection is orthogonal",
        _gap(inner(velocity.conj(), second).real, inner(first.conj(), project(second)).real),
    )
    if has_constraint(manifold):
        value, slope = jax.jvp(manifold.constraint, (point,), (velocity,))
        yield "the constraint is zero on the manifold", _gap(value, 0.0)
        yield "tangent vectors keep the constraint", _gap(slope, 0.0)
    if not isinstance(manifold, Implicit):
        yield from _geodesic_laws(manifold, point, velocity / jnp.linalg.norm(velocity.ravel()))


def _geodesic_laws(
    manifold: Manifold, point: Array, velocity: Array
) -> Iterator[tuple[str, Array]]:
    # A chart's geodesics are straight in its coordinates, and may rush away in the point's.
    is_embedded = not isinstance(manifold, Transformed)
    time = jnp.asarray(0.7 if is_embedded else 0.01, float_dtype())
    flow = functools.partial(manifold.geodesic, point, velocity)
    (end, arrival), (rate, acceleration) = jax.jvp(flow, (time,), (jnp.ones_like(time),))
    back, returning = manifold.geodesic(end, -arrival, time)
    yield "a geodesic keeps the dtype", jnp.array(float(end.dtype != point.dtype))
    yield "a geodesic starts at its point", _gap(flow(0 * time)[0], point)
    yield "a geodesic stays on the manifold", _gap(manifold.nearest(end), end)
    yield "a geodesic's velocity is tangent", _gap(manifold.project(end, arrival), arrival)
    yield "a geodesic's velocity is its rate of change", _gap(rate, arrival)
    yield "a geodesic is reversible", jnp.maximum(_gap(back, point), _gap(-returning, velocity))
    yield (
        "a geodesic at rest stays put",
        _gap(manifold.geodesic(point, 0 * velocity, time)[0], point),
    )
    if is_embedded:
        yield "a geodesic keeps its speed", _gap(inner(arrival, arrival), 1.0)
        yield (
            "a geodesic accelerates only off the manifold",
            _gap(manifold.project(end, acceleration), 0.0),
        )
