"""A manifold as the support of a NumPyro distribution, and the other way round."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import biject_to, constraints, transforms

from gmc_jax.common.trees import is_traced
from gmc_jax.manifolds.base import Manifold
from gmc_jax.manifolds.bounded import Interval
from gmc_jax.manifolds.circle import Circle
from gmc_jax.manifolds.ordinary import Positive
from gmc_jax.manifolds.points import NEAR
from gmc_jax.manifolds.power import Power, map_leading, unwrap
from gmc_jax.manifolds.simplex import Simplex
from gmc_jax.manifolds.sphere import Sphere


class OnManifold(constraints.ParameterFreeConstraint):
    def __init__(self, manifold: Manifold) -> None:
        self.manifold = manifold

    @property
    def event_dim(self) -> int:
        return len(self.manifold.shape)

    def nearest(self, x: Any) -> Array:
        return map_leading(self.manifold.nearest, jnp.ndim(x) - self.event_dim)(jnp.asarray(x))

    def __call__(self, x: Any) -> Array:
        is_near = jnp.abs(self.nearest(x) - x) <= NEAR
        is_near |= isinstance(unwrap(self.manifold)[0], Circle)
        return is_near.all(tuple(range(-self.event_dim, 0)))

    def feasible_like(self, prototype: Any) -> Array:
        return jnp.broadcast_to(self.manifold.random_point(jax.random.key(0)), jnp.shape(prototype))

    def tree_flatten(self) -> Any:
        return (), ((), {"manifold": self.manifold})


class _Onto(transforms.Transform):
    """Lets NumPyro find a first value. It is no bijection, so it refuses to give a Jacobian."""

    def __init__(self, support: OnManifold) -> None:
        self.support = support

    @property
    def domain(self) -> Any:
        return constraints.independent(constraints.real, self.support.event_dim)

    @property
    def codomain(self) -> Any:
        return self.support

    def __call__(self, x: Any) -> Array:
        return self.support.nearest(x)

    def _inverse(self, y: Any) -> Any:
        return y

    def log_abs_det_jacobian(self, x: Any, y: Any, intermediates: Any = None) -> Any:
        raise TypeError(
            f"A latent site on {self.support.manifold!r} has no unconstrained form. Sample it "
            "with gmc_jax.numpyro.sample or GeodesicNUTS."
        )

    def tree_flatten(self) -> Any:
        return (self.support,), (("support",), {})


biject_to.register(OnManifold, _Onto)


def base_support(site: dict[str, Any]) -> Any:
    support = site["fn"].support
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    return support


def _repeated(manifold: Manifold, shape: tuple[int, ...]) -> Manifold:
    for count in reversed(shape[: len(shape) - len(manifold.shape)]):
        manifold = Power(manifold, count)
    return manifold


def manifold_of(support: Any, shape: tuple[int, ...]) -> Manifold | None:
    """None for an ordinary support, which NumPyro maps to real numbers."""
    if support is constraints.circular:
        return Circle(shape)
    if isinstance(support, OnManifold):
        return _repeated(support.manifold, shape)
    return _repeated(Sphere(shape[-1]), shape) if support is constraints.sphere else None


def fixed_bounds(support: Any) -> tuple[float, float] | None:
    """Of an interval that depends on no other site, and is the same for all entries."""
    if not isinstance(support, constraints.interval):
        return None
    bounds = (support.lower_bound, support.upper_bound)
    if is_traced(bounds) or any(np.size(x) > 1 or not np.isfinite(x).all() for x in bounds):
        return None
    return float(np.ravel(bounds[0])[0]), float(np.ravel(bounds[1])[0])


def chart_of(support: Any, shape: tuple[int, ...]) -> Manifold | None:
    """The spaces of ours that keep mass beside a bound, and warn where it is lost."""
    if support is constraints.positive:
        return Positive(shape)
    if support is constraints.simplex and shape[-1] > 1:
        return _repeated(Simplex(shape[-1]), shape)
    bounds = fixed_bounds(support)
    return bounds and Interval(*bounds, shape)
