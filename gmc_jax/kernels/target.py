"""A user's log density, as a function of the sampler's coordinates."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gmc_jax.common.meshes import as_the_user_traces
from gmc_jax.common.trees import Tree, is_traced
from gmc_jax.manifolds.layout import Coordinates, Layout


class Point(NamedTuple):
    """Nothing here depends on the metric, so a change of metric leaves nothing stale."""

    coordinates: Coordinates
    value: Any  # the log density of the coordinates, with any Jacobian
    logdensity: Any  # as the user wrote it
    gradient: Coordinates  # of `value`


class Probe(Protocol):
    """The density at a stack of points. `barrier` weighs the logs of the inequalities' margins."""

    def __call__(self, coordinates: Coordinates, barrier: float = 0) -> Point: ...


@dataclass(frozen=True)
class Target:
    value_and_grad: Callable[[Tree], tuple[Array, Tree]]  # of the user's density, at a position
    layout: Layout
    # Of the coordinates. Where one is negative the density is −inf, but keeps its gradient.
    margins: Callable[[Coordinates], Array] | None = field(default=None, kw_only=True)

    @staticmethod
    def of(
        logdensity_fn: Callable[[Tree], Any], layout: Layout, inequalities: Any = None
    ) -> "Target":
        if inequalities is None:
            return Target(differentiate(logdensity_fn), layout)
        if not callable(inequalities):
            raise TypeError(f"inequalities must be a function, but it is {inequalities!r}.")

        def margins_at(position: Tree) -> Array:
            return jnp.concatenate([jnp.ravel(x) for x in jax.tree.leaves(inequalities(position))])

        def value_and_grad(position: Tree) -> tuple[Array, Tree]:
            value, slopes = differentiate(logdensity_fn)(position)
            return jnp.where((margins_at(position) >= 0).all(), value, -jnp.inf), slopes

        return Target(
            value_and_grad, layout, margins=lambda x: margins_at(layout.moving_position(x))
        )

    def __call__(self, coordinates: Coordinates) -> Point:
        def moving_parts(coordinates: Coordinates) -> Any:
            points, lacks, log_jacobian = self.layout.constrain(coordinates)
            return ([lacks.get(i, x) for i, x in enumerate(points)], log_jacobian), (points, lacks)

        (_, log_jacobian), pull_back, (points, lacks) = jax.vjp(
            moving_parts, coordinates, has_aux=True
        )
        logdensity, slopes = self.value_and_grad(self.layout.structure.unflatten(points))
        slopes = jax.tree.leaves(slopes)
        for i, lack in lacks.items():
            logdensity += jnp.where(jnp.isfinite(slopes[i]), slopes[i] * lack, 0).sum()
        (gradient,) = pull_back((slopes, jnp.ones_like(log_jacobian)))
        return Point(coordinates, logdensity + log_jacobian, logdensity, gradient)


def differentiate(logdensity_fn: Callable[[Tree], Any]) -> Callable[[Tree], tuple[Array, Tree]]:
    def checked(position: Tree) -> Array:
        dtype = jnp.finfo(jax.tree.leaves(position)[0].dtype).dtype
        return check_logdensity(logdensity_fn(position)).astype(dtype)

    def value_and_grad(position: Tree) -> tuple[Array, Tree]:
        try:
            return jax.value_and_grad(checked)(position)
        except ValueError as error:
            # A while_loop has only a forward derivative. Any other fault is raised as it was.
            try:
                return jax.value_and_grad(in_forward_mode(checked))(position)
            except Exception:
                raise error from None

    return functools.partial(as_the_user_traces, value_and_grad, checked)


def in_forward_mode(function: Callable[[Tree], Array]) -> Callable[[Tree], Array]:
    """The same function, whose gradient takes a forward pass for each entry."""
    wrapped = jax.custom_jvp(lambda position: function(position))

    @wrapped.defjvp
    def slope(primals: Any, tangents: Any) -> tuple[Array, Any]:
        slopes, value = jax.jacfwd(lambda x: (function(x),) * 2, has_aux=True)(primals[0])
        pairs = zip(jax.tree.leaves(slopes), jax.tree.leaves(tangents[0]), strict=True)
        return value, sum(jnp.sum(g * t) for g, t in pairs)

    return wrapped


class NoStart(ValueError):
    """The log density, or its gradient, is not finite where the chains would begin."""


def check_logdensity(value: Any) -> Array:
    if not isinstance(value, jax.Array | int | float | complex) and not hasattr(value, "dtype"):
        raise TypeError(f"logdensity_fn must return one real number, but it returned {value!r}.")
    value = jnp.asarray(value)
    if value.shape:
        raise ValueError(
            f"logdensity_fn must return a scalar, but it returned shape {value.shape}. "
            "Sum its terms."
        )
    if jnp.iscomplexobj(value):
        raise TypeError(
            "logdensity_fn must return a real number, but it returned a complex one. If its "
            "imaginary part is zero, return its .real."
        )
    return value


def check_start(layout: Layout, point: Point, where: str = "at the start") -> None:
    """Refuse a point, or a batch of them, from which no chain could move."""
    if is_traced(point):
        return
    is_batch = np.ndim(point.value) > 0
    for i, block in zip(layout.curved, point.coordinates, strict=False):
        if not np.isfinite(block).all():
            raise ValueError(
                f"{layout.names[i]!r} is not finite {where}: no solution was found on "
                f"{layout.factors[i]!r}. Check its constraint, or give an initial_position. "
                "Equations that are dependent must agree, and keep their rank on the manifold."
            )
    values = np.atleast_1d(point.logdensity)
    if not np.isfinite(values).all():
        chain = int(np.argmin(np.isfinite(values)))
        raise NoStart(
            f"The log density is {values[chain]} {where}{f' for chain {chain}' * is_batch}, but "
            f"it must be finite. Check logdensity_fn and its data, or start {list(layout.names)} "
            "inside the support."
        )
    if all(np.isfinite(block).all() for block in point.gradient):
        return
    parts = (jax.vmap(layout.split) if is_batch else layout.split)(point.gradient)
    names = [name for name, g in zip(layout.names, parts, strict=True) if not np.isfinite(g).all()]
    raise NoStart(
        f"The gradient of the log density is not finite {where}, for {names}. Usual causes: a "
        "square root or norm at zero, or jnp.where around a branch that is NaN."
    )
