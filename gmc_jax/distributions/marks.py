"""Labels that a law or a ready model leaves in a traced density, for the sampler to read.

They are operations of the trace, so they survive the caches of a user's own `jit`.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.ad_checkpoint import checkpoint_name

from gmc_jax.common import jaxprs
from gmc_jax.common.doubts import Doubt
from gmc_jax.manifolds.points import NEAR

_UNNORMALIZED, _POINTS = "gmc_jax.unnormalized:", "gmc_jax.points:"
_EQUALITIES = "gmc_jax.equalities"


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def mark_if_inferred(text: str, parameter: Any) -> Any:
    """The label appears only if the parameter depends on what is being differentiated."""
    return parameter


@mark_if_inferred.defjvp
def _mark_inferred(text: str, primals: Any, tangents: Any) -> Any:
    return checkpoint_name(primals[0], _UNNORMALIZED + text), tangents[0]


def unnormalized_doubt(label: str) -> Doubt | None:
    is_ours = label.startswith(_UNNORMALIZED)
    return Doubt("unnormalized", label.removeprefix(_UNNORMALIZED)) if is_ours else None


def points_label(law: str, kind: str) -> str:
    """`kind` is "unit vectors", "orthonormal frames" or "rotations"."""
    return f"{_POINTS}{law}:{kind}"


def mark(label: str, points: Any) -> Any:
    return checkpoint_name(points, label)


def is_points_label(label: str) -> bool:
    return label.startswith(_POINTS)


def points_doubts(label: str, points: np.ndarray) -> Iterator[Doubt]:
    _, law, kind = label.split(":")
    frames = points[..., None] if kind == "unit vectors" else points
    errors = np.abs(frames.swapaxes(-1, -2) @ frames - np.eye(frames.shape[-1])).max((-2, -1))
    is_off = errors > 2 * NEAR
    if kind == "rotations":
        is_off |= np.linalg.det(np.nan_to_num(frames)) < 0
    if is_off.any():
        remedy = "Divide each by its length" if kind == "unit vectors" else "Mend or drop them"
        yield Doubt(
            "off_manifold",
            f"{is_off.sum()} of the {is_off.size} points given to {law} are not {kind}, so its "
            f"density there means nothing. {remedy}.",
        )


def conditioned(value: Any, residuals: Any) -> Any:
    """A log density that holds only where the residuals are 0, however it is wrapped later."""
    return value + 0 * jax.lax.stop_gradient(mark(_EQUALITIES, residuals)).real.sum()


def has_equalities(jaxpr: Any) -> bool:
    return _EQUALITIES in jaxprs.labels(jaxpr)


def refuse_equalities(jaxpr: Any) -> None:
    if has_equalities(jaxpr):
        raise ValueError(
            "This ready model has equalities, which a kernel cannot keep. Use gmc_jax.sample."
        )


def equalities_in(logdensity_fn: Callable[[Any], Any], position: Any) -> list[Any]:
    """The residuals of each `conditioned` density that it calls."""
    jaxpr, constants, _ = jaxprs.trace(logdensity_fn, position)
    inputs = [*constants, *jax.tree.leaves(position)]
    found = [x for _, x in jaxprs.labelled(jaxpr, inputs, _EQUALITIES.__eq__)]
    if len(found) < jaxprs.labels(jaxpr).count(_EQUALITIES):
        raise ValueError(
            "A ready model's density is called inside a loop, a branch or a custom derivative, "
            "where its equalities cannot be read. Call it directly, or under vmap."
        )
    return found
