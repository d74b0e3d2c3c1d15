"""What the distributions share."""

import copy
import functools
import math
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gmc_jax.common.checks import as_complex_array, as_float, check_key, check_shape
from gmc_jax.common.doubts import warn
from gmc_jax.common.trees import is_traced
from gmc_jax.common.xla import safe_jit
from gmc_jax.distributions import marks
from gmc_jax.manifolds.points import NEAR
from gmc_jax.manifolds.rotations import SpecialOrthogonal
from gmc_jax.manifolds.sphere import Sphere


class Distribution:
    """A density with respect to the base measure of `manifold`, for a batch of parameters.

    `is_normalized` says whether `log_prob` includes the normalising constant. If it does not, the
    distribution's own parameters must be fixed, not inferred. Every distribution is a pytree.
    """

    is_normalized: bool
    # Each array attribute, and how many trailing axes belong to one member of the batch.
    _parameters: ClassVar[dict[str, int]] = {}
    manifold: Any

    def __init_subclass__(cls) -> None:
        def flatten(self: Any) -> Any:
            return self._arrays, (self.manifold, self.is_normalized)

        def unflatten(fixed: Any, arrays: Any) -> Any:
            self = object.__new__(cls)
            vars(self).update(zip(cls._parameters, arrays, strict=True))
            self.manifold, self.is_normalized = fixed
            return self

        jax.tree_util.register_pytree_node(cls, flatten, unflatten)

    @property
    def _arrays(self) -> list[Any]:
        return [getattr(self, name) for name in self._parameters]

    @property
    def _has_constant(self) -> bool:
        """One that `normalized=True` would include."""
        return False

    def _with_constant(self) -> Self:
        law = copy.copy(self)
        law.is_normalized = self.is_normalized or self._has_constant
        return law

    @property
    def _remedy(self) -> str:
        """For a user who infers the parameters of a law without its constant."""
        if self._has_constant:
            return "Pass normalized=True."
        return "Keep them fixed, or use a law that is normalised."

    @property
    def event_shape(self) -> tuple[int, ...]:
        return tuple(self.manifold.shape)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        shapes = ((jnp.shape(getattr(self, name)), axes) for name, axes in self._parameters.items())
        return jnp.broadcast_shapes(*(shape[: len(shape) - axes] for shape, axes in shapes))

    def log_prob(self, x: Any) -> Array:
        """At points of the manifold; leading axes broadcast against the batch."""
        given, x, law = x, self._read_points(x), self
        if not self.is_normalized:
            law = jax.tree.map(functools.partial(marks.mark_if_inferred, misuse(self)), self)
        label = marks.points_label(type(self).__name__, _kind_of_points(self.manifold))
        value = _log_probs(law, marks.mark(label, x))
        if not is_traced(value):
            warn(marks.points_doubts(label, np.asarray(given, float)))
        return value

    def _read_points(self, x: Any) -> Array:
        x = as_complex_array(x) if self.manifold._is_complex else as_float(x, "x")
        if x.shape[x.ndim - len(self.event_shape) :] != self.event_shape:
            raise ValueError(f"x has shape {x.shape}, but it must end in {self.event_shape}.")
        return x

    def _log_prob(self, x: Array, *parameters: Any) -> Array:
        raise NotImplementedError

    def _sample(self, rng_key: Array, sample_shape: Any = ()) -> Array:
        """Exact draws, of shape `sample_shape + batch_shape + event_shape`."""
        return _draws(self, check_key(rng_key), check_shape("sample_shape", sample_shape))

    def _draw(self, rng_key: Array, *parameters: Any) -> Array:
        raise NotImplementedError


class Sampleable(Distribution):
    sample = Distribution._sample


def misuse(law: Distribution, how: str = "its parameters depend on what is being sampled") -> str:
    name = type(law).__name__
    return f"{name} is not normalised, but {how}, so the posterior is wrong. {law._remedy}"


def _kind_of_points(manifold: Any) -> str:
    if isinstance(manifold, Sphere):
        return "unit vectors"
    return "rotations" if isinstance(manifold, SpecialOrthogonal) else "orthonormal frames"


@safe_jit
def _log_probs(law: Distribution, x: Array) -> Array:
    axes = {"x": len(law.event_shape), **law._parameters}
    cores = (",".join(f"{name}{i}" for i in range(count)) for name, count in axes.items())
    signature = ",".join(f"({core})" for core in cores)
    dtype = jnp.result_type(x, *law._arrays)
    arrays = (array.astype(dtype) for array in (x, *law._arrays))
    return jnp.vectorize(law._log_prob, signature=f"{signature}->()")(*arrays)


@functools.partial(safe_jit, static_argnums=2)
def _draws(law: Distribution, rng_key: Array, shape: tuple[int, ...]) -> Array:
    arrays, batch = [], law.batch_shape
    for array, axes in zip(law._arrays, law._parameters.values(), strict=True):
        own = array.shape[array.ndim - axes :]
        array = array.astype(law._arrays[0].dtype)
        arrays.append(jnp.broadcast_to(array, batch + own).reshape(-1, *own))
    keys = jax.random.split(rng_key, shape + batch).reshape(-1, math.prod(batch))
    draws = jax.vmap(lambda row: jax.vmap(law._draw)(row, *arrays))(keys)
    return draws.reshape(shape + batch + law.event_shape)


def read_parameter(name: str, value: Any, axes: int, *, symmetric: bool = False) -> Array:
    with jax.ensure_compile_time_eval():
        array = as_float(value, name)
    if array.ndim < axes or (symmetric and array.shape[-1] != array.shape[-2]):
        wanted = ("a number", "a vector", "a square matrix" if symmetric else "a matrix")[axes]
        raise ValueError(f"{name} must be {wanted}, but its shape is {array.shape}.")
    if not is_traced(array):
        values = np.asarray(array)
        if not np.isfinite(values).all():
            raise ValueError(f"{name} must be finite, but it holds NaN or infinity.")
        if (
            symmetric
            and np.abs(values - values.swapaxes(-1, -2)).max() > 1e-4 * np.abs(values).max()
        ):
            raise ValueError(f"{name} must be symmetric.")
    return array


def read_direction(name: str, value: Any) -> Array:
    vector = read_parameter(name, value, 1)
    if not is_traced(vector) and np.abs(np.linalg.norm(vector, axis=-1) - 1).max() > NEAR:
        raise ValueError(f"{name} must have length 1. Divide it by its norm.")
    return vector / jnp.linalg.norm(vector, axis=-1, keepdims=True)


def read_not_negative(name: str, value: Any) -> Array:
    array = read_parameter(name, value, 0)
    if not is_traced(array) and np.min(np.asarray(array)) < 0:
        raise ValueError(f"{name} must not be negative, but it is {value}.")
    return array


def until_accepted(rng_key: Array, propose: Any) -> Any:
    """Rejection sampling. `propose(key)` gives a candidate and the log of its chance."""

    def attempt(search: Any) -> Any:
        proposal_key, accept_key = jax.random.split(jax.random.fold_in(rng_key, search[0]))
        candidate, log_chance = propose(proposal_key)
        # NaN parameters end the loop too, and show in the draw.
        return search[0] + 1, candidate, -jax.random.exponential(accept_key) > log_chance

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(propose, rng_key)[0])
    return jax.lax.while_loop(lambda search: search[2], attempt, (0, blank, True))[1]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def without_gradient(law: str, name: str, parameters: Any) -> Any:
    return parameters


@without_gradient.defjvp
def _refuse_gradient(law: str, name: str, primals: Any, tangents: Any) -> Any:
    raise TypeError(
        f"{law} draws have no gradient in {name}: differentiating a rejection sampler would be "
        f"biased. Differentiate log_prob, or wrap {name} in jax.lax.stop_gradient."
    )
