"""The rungs of a tempered run, each as a tuner of its own.

In the whole run a chain's arrays have the rung as their next axis, and the tables lead with it.
"""

import dataclasses
from typing import Any

import jax

from gmc_jax.adaptation import pace
from gmc_jax.adaptation.state import Shared, Tuner
from gmc_jax.common.anywhere import copies, median, namespace
from gmc_jax.common.trees import stack, take
from gmc_jax.fit import dense as dense_fit
from gmc_jax.fit.draws import Draws
from gmc_jax.kernels.tempering import Ladder
from gmc_jax.metrics.flat import FlatMetric
from gmc_jax.metrics.roots import PlainRoot
from gmc_jax.metrics.tables import Table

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


def cold(whole: Tuner) -> Tuner:
    return whole if whole.shared.ladder is None else take(by_rung(whole), 0)


def with_cold(whole: Tuner, new: Tuner) -> Tuner:
    """The hot rungs get tables of its shapes, unless they have such ones and can refit them."""
    if (ladder := whole.shared.ladder) is None:
        return new

    def beside(hot: Tuner) -> Tuner:
        if _shapes(hot) != _shapes(new):
            return pace.afresh(hot.with_fitted([(_plain(x, hot), own) for x, own in new.fitted]))[0]
        return hot.with_fitted(
            [(_plain(x, hot) if _is_fixed(x) else x, own) for x, own in hot.fitted]
        )

    count, rungs = len(ladder.inverse_temperatures), by_rung(whole)
    return joined(stack([new, *(beside(take(rungs, k)) for k in range(1, count))]), ladder)


def _is_fixed(table: Table) -> bool:
    return table.kind == "chart" or (
        table.kind == "joint" and not isinstance(table.metrics.root, PlainRoot)
    )


def _shapes(tuner: Tuner) -> Any:
    leaves, structure = jax.tree.flatten(tuner.shared.tables)
    return structure, [x.shape for x in leaves]


def _plain(table: Table, rung: Tuner) -> Table:
    """It moves as that rung's scales do."""
    if table.kind == "dense":
        return dense_fit.diagonal_table(rung.tuning.scales, table.blocks)
    first, own = take(table.metrics, 0), table.own(take(rung.tuning.scales, slice(1)))
    root = first.root.diagonal(first.flow.generators.scales(own)[0])
    return dataclasses.replace(table, metrics=copies(FlatMetric(first.flow.plain(), root), 1))
