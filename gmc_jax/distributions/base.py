"""What the distributions share."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gmc_jax._checks import as_float, check_key, check_shape
from gmc_jax._trees import is_traced
from gmc_jax.manifolds.base import Manifold


class Distribution:
    """A density with respect to the base measure of `manifold`, for a batch of parameters.

    `is_normalized` says whether `log_prob` includes the normalising constant. If it does not, the
    distribution's own parameters must be fixed, not inferred. Every distribution is a pytree.
    """

    is_normalized: ClassVar[bool]
    # Each array attribute, and how many trailing axes belong to one member of the batch.
    _parameters: ClassVar[dict[str, int]] = {}
    manifold: Manifold

    def __init_subclass__(cls) -> None:
        def flatten(self: Any) -> Any:
            return [getattr(self, name) for name in cls._parameters], self.manifold

        def unflatten(manifold: Manifold, arrays: Any) -> Any:
            self = object.__new__(cls)
            vars(self).update(zip(cls._parameters, arrays, strict=True), manifold=manifold)
            return self

        jax.tree_util.register_pytree_node(cls, flatten, unflatten)

    @property
    def event_shape(self) -> tuple[int, ...]:
        return tuple(self.manifold.shape)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        shapes = ((jnp.shape(getattr(self, name)), axes) for name, axes in self._parameters.items())
        return jnp.broadcast_shapes(*(shape[: len(shape) - axes] for shape, axes in shapes))

    def log_prob(self, x: Any) -> Array:
        """At points of the manifold; leading axes broadcast against the batch."""
        x = as_float(x, "x")
        if x.shape[x.ndim - len(self.event_shape) :] != self.event_shape:
            raise ValueError(f"x has shape {x.shape}, but it must end in {self.event_shape}.")
        signature = ",".join(
            f"({','.join(f'{n}{i}' for i in range(axes))})" for n, axes in self._axes()
        )
        arrays = (getattr(self, name) for name in self._parameters)
        return jnp.vectorize(self._log_prob, signature=f"{signature}->()")(x, *arrays)

    def _axes(self) -> list[tuple[str, int]]:
        return [("x", len(self.event_shape)), *self._parameters.items()]

    def _log_prob(self, x: Array, *parameters: Any) -> Array:
        raise NotImplementedError


class Sampleable(Distribution):
    def sample(self, rng_key: Array, sample_shape: Any = ()) -> Array:
        """Exact draws, of shape `sample_shape + batch_shape + event_shape`."""
        shape, batch = check_shape("sample_shape", sample_shape), self.batch_shape
        arrays = []
        for name, axes in self._parameters.items():
            array = getattr(self, name)
            own = array.shape[array.ndim - axes :]
            arrays.append(jnp.broadcast_to(array, batch + own).reshape(-1, *own))
        keys = jax.random.split(check_key(rng_key), shape + batch).reshape(-1, int(np.prod(batch)))
        draws = jax.vmap(lambda row: jax.vmap(self._draw)(row, *arrays))(keys)
        return draws.reshape(shape + batch + self.event_shape)

    def _draw(self, rng_key: Array, *parameters: Any) -> Array:
        raise NotImplementedError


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


def until_accepted(rng_key: Array, propose: Any) -> Any:
    """Rejection sampling. `propose(key)` gives a candidate and the log of its chance."""

    def attempt(search: Any) -> Any:
        proposal_key, accept_key = jax.random.split(jax.random.fold_in(rng_key, search[0]))
        candidate, log_chance = propose(proposal_key)
        # NaN parameters end the loop too, and show in the draw.
        return search[0] + 1, candidate, -jax.random.exponential(accept_key) > log_chance

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(propose, rng_key)[0])
    return jax.lax.while_loop(lambda search: search[2], attempt, (0, blank, True))[1]
