"""Tuning for tempered runs: the temperatures, the reference, and every rung's own kernel."""

from typing import Any

import jax
import numpy as np

from gmc_jax.adaptation.climb import Probe
from gmc_jax.adaptation.evidence import Evidence
from gmc_jax.adaptation.fixed import Notes, end_window
from gmc_jax.adaptation.recipe import Recipe
from gmc_jax.adaptation.state import Row, Shared, Tuner
from gmc_jax.adaptation.timetable import REVIEW, Window
from gmc_jax.common.anywhere import choose, each, median, namespace
from gmc_jax.common.trees import take
from gmc_jax.kernels.tempering import Ladder, Swaps
from gmc_jax.manifolds.base import Compact
from gmc_jax.manifolds.layout import Layout
from gmc_jax.manifolds.poses import RigidMotion
from gmc_jax.manifolds.power import unwrap

# Swaps carry a state between modes, which looks like one very slow direction; they also do the
# work that long trajectories would.
_MAX_GRADIENTS = 12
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

    betas = np.append(np.geomspace(1, _FIRST_WARMEST, size - 1), 0).astype(dtype)
    return Ladder(betas, tuple(map(reference, layout.blocks)))


def _swapped(tree: Any, axis: int = 1) -> Any:
    return jax.tree.map(lambda x: namespace(x).moveaxis(x, axis, 0), tree)


def first_tempered_notes(tuner: Tuner) -> Notes:
    starts, log_step = _swapped((tuner.point, tuner.step.log_size))
    return Notes(starts, 1 + 0 * log_step[:, 0], log_step)


def end_tempered_window(
    recipe: Recipe,
    tuner: Tuner,
    notes: Notes,
    swaps: Swaps,
    window: Window,
    evidence: Evidence,
    probe: Probe,
) -> tuple[Tuner, Notes, Row]:
    """A chain's arrays have the rung as their next axis; the table and the notes lead with it."""
    xp, shared = namespace(tuner), tuner.shared
    assert shared.ladder is not None

    def end_rung(rung: Any) -> Any:
        (point, step, tuning), table, notes, draws = rung
        one = Tuner(point, step, tuning, shared._replace(table=table, ladder=None))
        return end_window(recipe, one, notes, window, evidence._replace(draws=draws), probe)

    tuned, notes, rows = each(
        end_rung, (_swapped(tuner[:3]), shared.table, notes, _swapped(evidence.draws, 2))
    )
    rejections = 1 - swaps.acceptance_sum.sum(0) / swaps.attempts.sum().astype(shared.length.dtype)
    cold = take(evidence.draws.coordinates, (slice(None), slice(None), 0))
    ladder = Ladder(
        equalise(shared.ladder.inverse_temperatures, rejections),
        tuple(map(fit_reference, shared.ladder.reference, cold)),
    )
    shared = Shared(
        xp.minimum(median(tuned.shared.length), _MAX_GRADIENTS),
        tuned.shared.modes[0],
        tuned.shared.table,
        choose(window.phase <= REVIEW, ladder, shared.ladder),
        shared.mapping,
    )
    row = take(rows, 0)._replace(gradients=rows.gradients.sum())
    point, step, tuning = _swapped(tuned[:3])
    return Tuner(point, step, tuning, shared), notes, row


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
