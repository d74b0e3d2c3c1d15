"""Our distributions, as NumPyro's."""

import contextlib
import contextvars
import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Distribution, constraints

from gmc_jax import distributions
from gmc_jax.common.trees import is_traced
from gmc_jax.distributions.base import misuse
from gmc_jax.manifolds.base import check_manifold_leaf
from gmc_jax.numpyro.supports import OnManifold

_CONSTRAINTS = {
    "mean_direction": constraints.sphere,
    "axis": constraints.sphere,
    "covariance": constraints.positive_definite,
}
_is_inspected = contextvars.ContextVar("is_inspected", default=False)
_needs_constants = contextvars.ContextVar("needs_constants", default=False)


@contextlib.contextmanager
def _raised(flag: contextvars.ContextVar[bool]) -> Iterator[None]:
    token = flag.set(True)
    try:
        yield
    finally:
        flag.reset(token)


# Our sampler warns of misuse. NumPyro's own inference cannot, so there it is refused.
inspected = functools.partial(_raised, _is_inspected)
# For the evidence, each law has its normalising constant if it can.
with_constants = functools.partial(_raised, _needs_constants)


def as_used(law: Any) -> Any:
    return law._with_constant() if _needs_constants.get() else law


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _held_fixed(complaint: str, law: Any) -> Any:
    return law


@_held_fixed.defjvp
def _refuse_inference(complaint: str, primals: Any, tangents: Any) -> Any:
    raise TypeError(complaint)


class _Site(Distribution):
    pytree_data_fields: tuple[str, ...] = ("distribution",)
    pytree_aux_fields = ("_checks_values",)

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        # The parameters are stored in the law, and only read through this class.
        cls.pytree_data_fields = ()
        namesake = getattr(distributions, cls.__name__, None)
        if namesake is not None:
            cls.arg_constraints = {
                name: _CONSTRAINTS.get(name, constraints.independent(constraints.real, axes))
                for name, axes in namesake._parameters.items()
            }

    def __init__(self, law: Any, validate_args: Any) -> None:
        self.distribution, self._checks_values = law, validate_args is None or bool(validate_args)
        super().__init__(law.batch_shape, law.event_shape, validate_args=validate_args)

    def __getattr__(self, name: str) -> Any:
        law = vars(self).get("distribution")
        if law is not None and name in (*law._parameters, "manifold", "is_normalized"):
            return getattr(law, name)
        raise AttributeError(f"{type(self).__name__} has no attribute {name!r}.")

    def validate_args(self, strict: bool = True) -> None:
        """The law has checked its parameters already."""

    @property
    def support(self) -> Any:
        return OnManifold(self.distribution.manifold)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        if not hasattr(self.distribution, "sample"):
            raise NotImplementedError(f"{type(self).__name__} has no exact draw; MCMC draws it.")
        return self.distribution.sample(key, sample_shape)

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        law = as_used(self.distribution)
        if _is_inspected.get():
            return law.log_prob(value)
        if self._checks_values and not is_traced(value):
            with jax.ensure_compile_time_eval():
                value = law._read_points(value)
                is_valid = np.asarray(self.support(value))
            if not is_valid.all():
                raise ValueError(
                    f"{np.sum(~is_valid)} value(s) of a {type(self).__name__} site are not on "
                    f"{law.manifold!r}."
                )
        return (law if law.is_normalized else _held_fixed(misuse(law), law)).log_prob(value)


class Uniform(_Site):
    """The usual prior of a direction, a frame or a rotation.

    Args:
        manifold: Of finite volume.
        validate_args: False lets values be off the manifold.

    >>> gmc.numpyro.Uniform(gmc.Stiefel(5, 2)).event_shape
    (5, 2)
    """

    def __init__(self, manifold: Any, *, validate_args: Any = None) -> None:
        check_manifold_leaf("Uniform", manifold)
        super().__init__(distributions.Uniform(manifold), validate_args)


class VonMisesFisher(_Site):
    """∝ exp(κ μ·x).

    Args:
        mean_direction: μ.
        concentration: κ.
        validate_args: False lets values be off the manifold.

    >>> gmc.numpyro.VonMisesFisher([0, 0, 1], 5.0).event_shape
    (3,)
    """

    def __init__(
        self, mean_direction: Any, concentration: Any, *, validate_args: Any = None
    ) -> None:
        super().__init__(distributions.VonMisesFisher(mean_direction, concentration), validate_args)

    reparametrized_params = ["mean_direction", "concentration"]  # noqa: RUF012

    @property
    def mean(self) -> Array:
        """The mean direction, as for NumPyro's own directional laws."""
        return jnp.broadcast_to(self.mean_direction, self.shape())


class Watson(_Site):
    """∝ exp(κ (μ·x)²).

    Args:
        axis: μ.
        concentration: κ.
        validate_args: False lets values be off the manifold.

    >>> gmc.numpyro.Watson([0, 0, 1], 5.0).event_shape
    (3,)
    """

    def __init__(self, axis: Any, concentration: Any, *, validate_args: Any = None) -> None:
        super().__init__(distributions.Watson(axis, concentration), validate_args)

    reparametrized_params = ["axis", "concentration"]  # noqa: RUF012


class Kent(_Site):
    """∝ exp(κ γ₁·x + β ((γ₂·x)² − (γ₃·x)²)).

    Args:
        frame: Its columns are the γ.
        concentration: κ.
        ovalness: β.
        validate_args: False lets values be off the manifold.

    >>> gmc.numpyro.Kent(jnp.eye(3), 5.0, 1.0).event_shape
    (3,)
    """

    def __init__(
        self, frame: Any, concentration: Any, ovalness: Any, *, validate_args: Any = None
    ) -> None:
        super().__init__(distributions.Kent(frame, concentration, ovalness), validate_args)

    @property
    def mean(self) -> Array:
        """The mean direction, as for NumPyro's own directional laws."""
        return jnp.broadcast_to(self.frame[..., 0], self.shape())


class FisherBingham(_Site):
    """∝ exp(b·x + xᵀAx).

    Args:
        vector: b.
        matrix: A.
        validate_args: False lets values be off the manifold.

    >>> gmc.numpyro.FisherBingham([0, 0, 1], jnp.eye(3)).event_shape
    (3,)
    """

    def __init__(self, vector: Any, matrix: Any, *, validate_args: Any = None) -> None:
        super().__init__(distributions.FisherBingham(vector, matrix), validate_args)


class AngularCentralGaussian(_Site):
    """The direction of a centred normal vector.

    Args:
        covariance: That of the normal vector.
        validate_args: False lets values be off the manifold.

    >>> gmc.numpyro.AngularCentralGaussian(jnp.eye(3)).event_shape
    (3,)
    """

    def __init__(self, covariance: Any, *, validate_args: Any = None) -> None:
        super().__init__(distributions.AngularCentralGaussian(covariance), validate_args)

    reparametrized_params = ["covariance"]  # noqa: RUF012


class MatrixAngularCentralGaussian(_Site):
    """The frame, or the subspace, of centred normal vectors.

    Args:
        covariance: That of each vector.
        columns: How many there are.
        subspace: Be on `Grassmann`, and not on `Stiefel`.
        validate_args: False lets values be off the manifold.

    >>> gmc.numpyro.MatrixAngularCentralGaussian(jnp.eye(4), 2).event_shape
    (4, 2)
    """

    def __init__(
        self, covariance: Any, columns: int, subspace: bool = False, *, validate_args: Any = None
    ) -> None:
        super().__init__(
            distributions.MatrixAngularCentralGaussian(covariance, columns, subspace), validate_args
        )

    reparametrized_params = ["covariance"]  # noqa: RUF012


class Bingham(_Site):
    """∝ exp(xᵀAx).

    Args:
        matrix: A.
        normalized: Needed if A is inferred, or in a mixture.
        validate_args: False lets values be off the manifold.

    >>> gmc.numpyro.Bingham(jnp.eye(3)).event_shape
    (3,)
    """

    def __init__(self, matrix: Any, normalized: bool = False, *, validate_args: Any = None) -> None:
        super().__init__(distributions.Bingham(matrix, normalized=normalized), validate_args)


class MatrixVonMisesFisher(_Site):
    """∝ exp tr(FᵀX).

    Args:
        matrix: F.
        rotation: Be on rotations, and not on frames.
        normalized: For 3×3 rotations. Needed if F is inferred, or in a mixture.
        validate_args: False lets values be off the manifold.

    >>> gmc.numpyro.MatrixVonMisesFisher(jnp.eye(4, 2)).event_shape
    (4, 2)
    """

    def __init__(
        self,
        matrix: Any,
        *,
        rotation: bool = False,
        normalized: bool = False,
        validate_args: Any = None,
    ) -> None:
        super().__init__(
            distributions.MatrixVonMisesFisher(matrix, rotation=rotation, normalized=normalized),
            validate_args,
        )


class MatrixBingham(_Site):
    """∝ exp Σⱼ bⱼ xⱼᵀAxⱼ. It is not normalised, so both must be fixed.

    Args:
        matrix: A.
        weights: b.
        validate_args: False lets values be off the manifold.

    >>> gmc.numpyro.MatrixBingham(jnp.eye(4), [2, 1]).event_shape
    (4, 2)
    """

    def __init__(self, matrix: Any, weights: Any, *, validate_args: Any = None) -> None:
        super().__init__(distributions.MatrixBingham(matrix, weights), validate_args)
