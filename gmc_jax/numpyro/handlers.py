"""A model with its arguments, under the handlers that make its density the one that it means."""

import functools
import math
import re
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from numpyro.distributions import ExpandedDistribution, MaskedDistribution, biject_to
from numpyro.primitives import Messenger

from gmc_jax.numpyro.first_values import is_latent
from gmc_jax.numpyro.supports import base_support, manifold_of

Bound = Callable[[], Any]  # a model with its arguments


class _FixedKey(Messenger):
    """A `param` with a random start keeps one value."""

    def process_message(self, msg: dict[str, Any]) -> None:
        if msg["type"] == "prng_key" and msg["value"] is None:
            msg["value"] = jax.random.key(0)


class _WholeJacobians(Messenger):
    """NumPyro adds a site's Jacobian as a factor, which a scale or a mask would change."""

    def process_message(self, msg: dict[str, Any]) -> None:
        if msg["type"] == "sample" and re.fullmatch(r"(.*\W)?_.*_log_det", msg["name"]):
            msg["fn"], msg["scale"] = unmasked(msg["fn"])[0], None


class _HoldObserved(Messenger):
    """`obs_mask` makes a latent site whose entries have no density where there are data.

    Nothing reads those entries. A normalised law for them leaves the rest of the posterior as it
    is, and the evidence too.
    """

    def process_message(self, msg: dict[str, Any]) -> None:
        if is_latent(msg) and msg["name"].endswith("_unobserved"):
            msg["fn"] = PartlyHeld(*unmasked(msg["fn"]))


def unmasked(law: Any) -> tuple[Any, Any]:
    """The law without its masks, and where they all let it count."""
    shape, masks = law.batch_shape, []
    while isinstance(law, ExpandedDistribution | MaskedDistribution):
        masks += [law._mask] if isinstance(law, MaskedDistribution) else []
        law = law.base_dist
    return law.expand(shape), functools.reduce(jnp.logical_and, masks, jnp.array(True))


class PartlyHeld(MaskedDistribution):
    """Where it is masked, it is standard normal in unconstrained coordinates, or uniform."""

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        return jnp.where(self._mask, super().log_prob(value), self._held(value))

    def _held(self, value: Any) -> Any:
        if self.support.is_discrete:
            return -math.log(len(self.enumerate_support(expand=False)))
        if manifold := manifold_of(base_support({"fn": self}), self.event_shape):
            return -(manifold.log_volume or 0)
        transform = biject_to(self.support)
        free = transform.inv(value)
        normal = jax.scipy.stats.norm.logpdf(free).sum(range(-transform.domain.event_dim, 0))
        return normal - transform.log_abs_det_jacobian(free, value)


def bind(model: Any, args: Any, kwargs: Any) -> Bound:
    if not callable(model):
        raise TypeError(f"model must be a function, but it is {model!r}.")
    return _WholeJacobians(
        _HoldObserved(_FixedKey(functools.partial(model, *args, **(kwargs or {}))))
    )
