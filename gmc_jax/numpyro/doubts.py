"""The warnings that come from the way a NumPyro model is written."""

import math
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import MixtureGeneral, MixtureSameFamily, constraints
from numpyro.infer import init_to_uniform

from gmc_jax.common.doubts import Doubt
from gmc_jax.distributions.base import Distribution, misuse
from gmc_jax.manifolds.base import Manifold
from gmc_jax.manifolds.power import unwrap
from gmc_jax.manifolds.stiefel import Stiefel
from gmc_jax.numpyro.distributions import as_used
from gmc_jax.numpyro.first_values import first_trace
from gmc_jax.numpyro.supports import fixed_bounds

# Bounds such as ±3.14 still span a turn.
_TURN_TOLERANCE = 0.01
# Draws lean on a bound within this many standard deviations, beyond which 0.3% would lie.
_LEANING = 2.75
# Chains that spend this share of their time in the middle half can cross from bound to bound.
_CROSSING = 0.05


def is_angle(support: Any) -> tuple[float, float] | None:
    """Its bounds, if they are one turn apart."""
    bounds = None if support is constraints.circular else fixed_bounds(support)
    return bounds if bounds and abs(bounds[1] - bounds[0] - math.tau) < _TURN_TOLERANCE else None


def angle_doubts(name: str, bounds: tuple[float, float], draws: Any) -> Iterator[Doubt]:
    """`draws` are (draw, ...)."""
    gaps = np.minimum(np.asarray(draws) - bounds[0], bounds[1] - np.asarray(draws))
    leans = (gaps.mean(0) < _LEANING * gaps.std(0)) & ((gaps > math.pi / 2).mean(0) < _CROSSING)
    if leans.any():
        yield Doubt(
            "bounded_angle",
            f"{name} is bounded at {bounds[0]:.3g} and {bounds[1]:.3g}, and its draws lean on a "
            "bound. If it is an angle, chains cannot cross there, and the mass on the other side "
            "is missed. Give it the prior gmc_jax.numpyro.Uniform(Circle()).",
        )


def component_doubts(manifolds: dict[str, Manifold]) -> Iterator[Doubt]:
    for name, manifold in manifolds.items():
        if isinstance(base := unwrap(manifold)[0], Stiefel) and base.n == base.p:
            yield Doubt(
                "components",
                f"{name} is on {base!r}, which has two components, of determinant +1 and -1, and "
                "GeodesicNUTS stays in one. Use SpecialOrthogonal for rotations, or "
                "gmc_jax.numpyro.sample with sign_flips=True to weigh both.",
            )


def _nodes(tree: Any, kinds: Any) -> list[Any]:
    leaves = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, kinds))
    return [leaf for leaf in leaves if isinstance(leaf, kinds)]


def mixture_doubts(plain: dict[str, Any], summed: dict[str, Any]) -> Iterator[Doubt]:
    """From the model's trace, and that in which its discrete sites take all their values."""
    for name, site in plain.items():
        if site["type"] != "sample":
            continue
        laws = _nodes(_nodes(site["fn"], (MixtureSameFamily, MixtureGeneral)), Distribution)
        before, after = (_nodes(x["fn"], Distribution) for x in (site, summed.get(name, site)))
        pairs = zip(before, after, strict=False)
        laws += [one for one, many in pairs if one.batch_shape != many.batch_shape]
        for law in laws:
            if not as_used(law).is_normalized:
                yield Doubt("unnormalized", misuse(law, f"{name} is a mixture of such laws"))


def constant_doubts(model: Any, rng_key: Any) -> Iterator[Doubt]:
    """Of sites whose density does not integrate to 1."""
    for name, site in first_trace(model, rng_key, init_to_uniform).items():
        if site["type"] == "sample" and (fault := _lack_of_constant(name, site)):
            yield Doubt(
                "unnormalized",
                f"{fault}, so the evidence is off by a constant. Mend that before you compare "
                "models.",
            )


def _lack_of_constant(name: str, site: dict[str, Any]) -> str | None:
    """Scaled or masked data are the user's likelihood, but a prior must be a law."""
    for law in _nodes(site["fn"], Distribution):
        if not as_used(law).is_normalized:
            return f"The {type(law).__name__} law of {name} lacks its normalising constant"
    if site["is_observed"]:
        return None
    if site["scale"] is not None and np.any(np.asarray(site["scale"]) != 1):
        return f"The prior of {name} is scaled, which leaves it unnormalised"
    law = site["fn"]
    while law is not None:
        is_masked = type(law) is dist.MaskedDistribution and not np.all(law._mask)
        if is_masked or isinstance(law, dist.ImproperUniform):
            return f"The prior of {name} is improper"
        law = getattr(law, "base_dist", None)
    return None
