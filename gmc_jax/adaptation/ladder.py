"""Tuning a ladder of temperatures, and the reference at its hot end."""

from typing import Any

import numpy as np

from gmc_jax.adaptation.timetable import REVIEW, Window
from gmc_jax.common.anywhere import choose, namespace
from gmc_jax.common.trees import take
from gmc_jax.fit.draws import Draws
from gmc_jax.kernels.tempering import Ladder, Swaps
from gmc_jax.manifolds.base import Compact
from gmc_jax.manifolds.layout import Layout
from gmc_jax.manifolds.poses import RigidMotion
from gmc_jax.manifolds.power import unwrap

# The first ladder is geometric down to here, and the first reference as wide as the starts.
_FIRST_WARMEST, _FIRST_WIDTH = 1e-3, 3.0
# The reference is this many times as wide as the cold chains together. It narrows slowly, so that
# distant modes stay in reach while the chains look for them.
_REFERENCE_WIDTH, _NARROWING = 4, 0.8
# Every pair counts as rejecting this often, so that the barrier always rises.
_LEAST_REJECTION = 1e-3


def start_ladder(layout: Layout, size: int, dtype: Any) -> Ladder:
    def reference(block: Any) -> Any:
        base, widths = unwrap(block)[0], np.full(block.shape, _FIRST_WIDTH, dtype)
        if isinstance(base, RigidMotion):
            widths[..., :-1] = widths[..., -1, :] = np.inf
        return None if isinstance(base, Compact) else (np.zeros(block.shape, dtype), widths)

    betas = np.r_[np.geomspace(1, _FIRST_WARMEST, size - 1), 0].astype(dtype)
    return Ladder(betas, tuple(map(reference, layout.blocks)))


def refit_ladder(ladder: Ladder, swaps: Swaps, window: Window, draws: Draws) -> Ladder:
    """The draws have an axis of rungs, after that of the chains."""
    attempts = swaps.attempts.sum().astype(swaps.acceptance_sum.dtype)
    cold = take(draws.points.coordinates, (slice(None), slice(None), 0))
    fitted = Ladder(
        equalise(ladder.inverse_temperatures, 1 - swaps.acceptance_sum.sum(0) / attempts),
        tuple(map(fit_reference, ladder.reference, cold)),
    )
    return choose((window.phase <= REVIEW) & window.swaps, fitted, ladder)


def equalise(betas: Any, rejections: Any) -> Any:
    """Move the inner rungs half way to where every pair rejects equally often."""
    xp = namespace(betas, rejections)
    barrier = xp.pad(xp.cumsum(rejections + _LEAST_REJECTION), (1, 0))
    # On this scale the ladder is geometric, but for its last gap, which must reach zero.
    floor = betas[-2] / 4
    even = barrier[-1] * np.linspace(0, 1, len(betas), dtype=betas.dtype)[1:-1]
    inner = xp.exp(xp.interp(even, barrier, xp.log(betas + floor))) - floor
    inner = xp.sqrt(xp.maximum(inner, floor / 100)) * xp.sqrt(betas[1:-1])
    return xp.concatenate([betas[:1], inner.astype(betas.dtype), betas[-1:]])


def fit_reference(old: Any, cold_draws: Any) -> Any:
    if old is None:
        return None
    width = _REFERENCE_WIDTH * cold_draws.std((0, 1))
    return cold_draws.mean((0, 1)), namespace(width).maximum(width, _NARROWING * old[1])
