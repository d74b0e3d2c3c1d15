"""What a manifold asks of a density: that it is the same at two arrays which are one point."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from gmc_jax.common.doubts import Doubt
from gmc_jax.engine.evaluator import Evaluator
from gmc_jax.engine.state import RunState
from gmc_jax.manifolds.circle import Circle
from gmc_jax.manifolds.grassmann import Grassmann
from gmc_jax.manifolds.poses import Quaternion
from gmc_jax.manifolds.power import unwrap
from gmc_jax.sampling.probing import row_totals, trial_points

# Two values differ if they are further apart than this, and this many roundings of their terms.
_DIFFERENT, _ROUNDINGS = 0.01, 100


def _period(base: Any, name: str, x: Any, rng: Any) -> tuple[Any, Any, Doubt]:
    shares = np.linspace(1, 0.3, len(x)).reshape(-1, *[1] * (x.ndim - 1))
    is_chosen = rng.random(x.shape) < shares
    text = (
        f"The log density differs at -π and π, so it lacks the period 2π in {name} that {base!r} "
        "requires. If it takes degrees or hours, convert the angle to them, as with jnp.degrees."
    )
    return np.where(is_chosen, -math.pi, x), np.where(is_chosen, math.pi, x), Doubt("period", text)


def _basis(base: Any, name: str, x: Any, rng: Any) -> tuple[Any, Any, Doubt]:
    turns = np.linalg.qr(rng.normal(size=(*x.shape[:-2], base.p, base.p)))[0]
    text = (
        f"The log density depends on the basis of {name}, but a point of {base!r} is only a "
        f"subspace. Write it in terms of the projector, or use Stiefel({base.n}, {base.p})."
    )
    return x, x @ (turns * rng.choice([-1, 1], (*x.shape[:-2], 1, base.p))), Doubt("basis", text)


def _sign(base: Any, name: str, x: Any, rng: Any) -> tuple[Any, Any, Doubt]:
    signs = rng.choice([-1, 1], (*x.shape[:-1], 1))
    signs[0] = -1
    text = (
        f"The log density tells q from -q in {name}, but they are one rotation. Write it in terms "
        "of the rotation or of squares, or use Sphere(4)."
    )
    return x, signs * x, Doubt("quaternion_sign", text)


_CONTRACTS = {Circle: _period, Grassmann: _basis, Quaternion: _sign}


def contract_doubts(probe: Evaluator, state: RunState) -> Iterator[Doubt]:
    layout, rng, at = probe.layout, np.random.default_rng(0), trial_points(state).coordinates
    for block, factor in enumerate(layout.curved):
        base = unwrap(layout.factors[factor])[0]
        for contract in (rule for kind, rule in _CONTRACTS.items() if isinstance(base, kind)):
            *pair, doubt = contract(base, layout.names[factor], at[block], rng)
            first, second = (probe((*at[:block], y, *at[block + 1 :])) for y in pair)
            blocks = zip(first.gradient, first.coordinates, strict=True)
            terms = np.abs(first.value) + row_totals(np.abs(g * y) for g, y in blocks)
            gaps, eps = np.abs(first.value - second.value), np.finfo(first.value.dtype).eps
            if (np.isfinite(gaps) & (gaps > _DIFFERENT + _ROUNDINGS * eps * terms)).any():
                yield doubt
