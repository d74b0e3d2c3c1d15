"""Our distributions, as NumPyro's."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Distribution, biject_to, constraints, transforms

from gmc_jax import distributions
from gmc_jax._checks import as_float
from gmc_jax._trees import is_traced
from gmc_jax.manifolds.base import Manifold
from gmc_jax.manifolds.circle import Circle
from gmc_jax.manifolds.points import NEAR
from gmc_jax.manifolds.power import map_leading, unwrap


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
            "with gmc_jax.numpyro.GeodesicNUTS."
        )

    def tree_flatten(self) -> Any:
        return (self.support,), (("support",), {})


biject_to.register(OnManifold, _Onto)


@jax.custom_jvp
def _held_fixed(distribution: Any) -> Any:
    return distribution


@_held_fixed.defjvp
def _refuse_inference(primals: Any, tangents: Any) -> Any:
    raise TypeError(
        f"{type(primals[0]).__name__} is not normalised, so its parameters cannot depend on a "
        "latent site: the posterior would be wrong. VonMisesFisher and AngularCentralGaussian can."
    )


class _Site(Distribution):
    _kind: ClassVar[Any]
    pytree_data_fields = ("distribution",)

    def __init__(self, *parameters: Any, **named: Any) -> None:
        self.distribution = self._kind(*parameters, **named)
        super().__init__(self.distribution.batch_shape, self.distribution.event_shape)

    @property
    def support(self) -> Any:
        return OnManifold(self.distribution.manifold)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        if not hasattr(self.distribution, "sample"):
            raise NotImplementedError(f"{type(self).__name__} has no exact draw; MCMC draws it.")
        return self.distribution.sample(key, sample_shape)

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        if not is_traced(value):
            with jax.ensure_compile_time_eval():
                value = as_float(value, "The value")
                is_valid = np.asarray(self.support(value))
            if not is_valid.all():
                raise ValueError(
                    f"{np.sum(~is_valid)} value(s) of a {type(self).__name__} site are not on "
                    f"{self.distribution.manifold!r}."
                )
        inner = self.distribution
        return (inner if inner.is_normalized else _held_fixed(inner)).log_prob(value)


class Uniform(_Site):
    """`Uniform(manifold)`: the usual prior of a direction, a frame or a rotation."""

    _kind = distributions.Uniform


class VonMisesFisher(_Site):
    """`VonMisesFisher(mean_direction, concentration)`."""

    _kind = distributions.VonMisesFisher


class AngularCentralGaussian(_Site):
    """`AngularCentralGaussian(covariance)`."""

    _kind = distributions.AngularCentralGaussian


class Bingham(_Site):
    """`Bingham(matrix)`, with a fixed matrix."""

    _kind = distributions.Bingham


class MatrixVonMisesFisher(_Site):
    """`MatrixVonMisesFisher(matrix, rotation=False)`, with a fixed matrix."""

    _kind = distributions.MatrixVonMisesFisher


class MatrixBingham(_Site):
    """`MatrixBingham(matrix, weights)`, with both fixed."""

    _kind = distributions.MatrixBingham
