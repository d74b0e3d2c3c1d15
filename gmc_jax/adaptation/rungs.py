"""The rungs of a tempered run, each as a tuner of its own.

In the whole run a chain's arrays have the rung as their next axis, and the tables lead with it.
"""

import dataclasses
from typing import Any

import jax
import numpy as np

from gmc_jax.adaptation import pace, step_size
from gmc_jax.adaptation.refit import refit_table, rescale
from gmc_jax.adaptation.state import Shared, Tuner
from gmc_jax.adaptation.timetable import LEARN, SCOUT, Window
from gmc_jax.adaptation.widths import sigma_of
from gmc_jax.common.anywhere import copies, median, namespace
from gmc_jax.common.trees import take
from gmc_jax.fit import dense as dense_fit
from gmc_jax.fit.draws import Draws, without_flips
from gmc_jax.kernels.tempering import Ladder
from gmc_jax.metrics.flat import FlatMetric
from gmc_jax.metrics.sparse_root import SparseRoot
from gmc_jax.metrics.tables import Table
from gmc_jax.recipe import Recipe

# Swaps carry a state between modes, which looks like one very slow direction; they also do the
# work that long trajectories would.
_MAX_GRADIENTS = 12


def _moved(tree: Any, source: int, destination: int) -> Any:
    return jax.tree.map(lambda x: namespace(x).moveaxis(x, source, destination), tree)


def by_rung(whole: Tuner) -> Tuner:
    """Every array leads with the rung."""
    (length, tables, _, retrying, _), count = whole.shared, whole.point.value.shape[1]
    length, retrying = copies((length, retrying), count)
    return Tuner._make((*_moved(whole[:3], 1, 0), Shared(length, tables, None, retrying)))


def draws_by_rung(draws: Draws) -> Draws:
    points, values = _moved((draws.points, draws.values), 2, 0)
    return Draws(points, copies(draws.count, len(values)), values, _moved(draws.last_forces, 1, 0))


def joined(rungs: Tuner, ladder: Ladder) -> Tuner:
    lengths, tables, _, retrying, _ = rungs.shared
    length = namespace(lengths).minimum(median(lengths), _MAX_GRADIENTS)
    shared = Shared(length, tables, ladder, take(retrying, 0))
    return Tuner._make((*_moved(rungs[:3], 0, 1), shared))


class HotRungs:
    """On the host the cold rung is tuned like any chain, and these follow it.

    They have tables of the same shapes. Each begins as the rung's own scales, and is refitted to
    that rung's draws where it can be.
    """

    def __init__(self, recipe: Recipe, whole: Tuner) -> None:
        self._recipe, rungs = recipe, by_rung(whole)
        self.first_cold, *self._tuners = (take(rungs, k) for k in range(recipe.num_temperatures))

    def beside(self, cold: Tuner, ladder: Ladder, has_swaps: bool = True) -> Tuner:
        """The whole run."""
        hot = [
            x if _shapes(x) == _shapes(cold) else pace.afresh(_like(cold, x))[0]
            for x in self._tuners
        ]
        whole = joined(jax.tree.map(lambda *x: np.stack(x), cold, *hot), ladder)
        return (
            whole
            if has_swaps
            else whole._replace(shared=whole.shared._replace(length=cold.shared.length))
        )

    def follow(self, whole: Tuner, window: Window, draws: Draws) -> tuple[Tuner, Draws]:
        """Tune them after a window, and give the cold rung's part of it."""
        rungs, count = (by_rung(whole), draws_by_rung(draws)), self._recipe.num_temperatures
        self._tuners = [self._tuned(window, *take(rungs, k)) for k in range(1, count)]
        return take(rungs, 0)

    def _tuned(self, window: Window, tuner: Tuner, draws: Draws) -> Tuner:
        recipe, draws = self._recipe, without_flips(self._recipe, tuner.fitted, draws, window.flips)
        tuner = rescale(recipe, tuner, draws, window.phase)
        sigma = 1 if window.phase == SCOUT else sigma_of(recipe, tuner, draws, tuner.kinds)
        for table in tuner.shared.tables if recipe.learns and window.phase == LEARN else ():
            is_fixed = table.kind == "chart" or isinstance(
                getattr(table.metrics, "root", None), SparseRoot
            )
            if is_fixed:
                fitted = [(_plain(x, tuner) if x is table else x, own) for x, own in tuner.fitted]
                tuner = tuner.with_fitted(fitted)
            else:
                tuner = refit_table(recipe, tuner, table.kind, draws)
        return pace.set_pace(
            recipe,
            tuner,
            window,
            step_size.tuned(tuner.step, window, recipe.target_acceptance_rate),
            sigma,
        )


def _shapes(tuner: Tuner) -> Any:
    leaves, structure = jax.tree.flatten(tuner.shared.tables)
    return structure, [x.shape for x in leaves]


def _like(cold: Tuner, hot: Tuner) -> Tuner:
    return hot.with_fitted([(_plain(table, hot), slots) for table, slots in cold.fitted])


def _plain(table: Table, rung: Tuner) -> Table:
    """It moves as that rung's scales do."""
    if table.kind == "dense":
        return dense_fit.diagonal_table(rung.tuning.scales, table.blocks)
    first, own = take(table.metrics, 0), table.own(take(rung.tuning.scales, slice(1)))
    root = first.root.diagonal(first.flow.generators.scales(own)[0])
    return dataclasses.replace(table, metrics=copies(FlatMetric(first.flow.plain(), root), 1))
