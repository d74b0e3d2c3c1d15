"""Refitting a table to a window's draws, on the host or under a trace."""

import dataclasses

import numpy as np

from gmc_jax.adaptation.state import Tuner
from gmc_jax.adaptation.timetable import LEARN, SCOUT
from gmc_jax.common.anywhere import Numbers, choose
from gmc_jax.common.trees import take
from gmc_jax.fit import dense as dense_fit
from gmc_jax.fit.chart import places_of, refitted, stacked
from gmc_jax.fit.draws import POOLED_CHAINS, Draws
from gmc_jax.fit.offsets import Offsets
from gmc_jax.fit.scales import rescaled
from gmc_jax.metrics.tables import Table
from gmc_jax.recipe import Recipe


def refit_table(recipe: Recipe, tuner: Tuner, kind: str, draws: Draws) -> Tuner:
    """The dense one, or the joint one."""

    def anew(table: Table, slots: Numbers) -> Table:
        if table.kind != kind:
            return table
        if kind == "dense":
            return dense_fit.refit_table(tuner.tuning.scales, table, slots, draws)
        is_used = (
            np.True_ if table.members is None else table.metrics.flow.generators.mask(table.members)
        )
        return Offsets(table, slots, draws, is_used).refitted(recipe.has_walls)

    return tuner.with_fitted([(anew(*x), x[1]) for x in tuner.fitted])


def refit_chart(tuner: Tuner, draws: Draws) -> Tuner:
    """Each row to the draws of its chains. A funnel's map stays as it is."""
    table, slots = next(x for x in tuner.fitted if x[0].is_chart)
    pooled = slots[:POOLED_CHAINS]
    z, forces, _ = places_of(table, slots, draws)
    rows = [take(table.metrics, k) for k in range(table.rows)]
    for k in np.unique(pooled):
        rows[k] = refitted(
            rows[k], *(x[:, pooled == k].reshape(-1, x.shape[-1]) for x in (z, forces))
        )
    return tuner.with_table(dataclasses.replace(table, metrics=stacked(rows)), slots)


def rescale(recipe: Recipe, tuner: Tuner, draws: Draws, phase: Numbers) -> Tuner:
    """The scales are final once learning has ended."""
    if not recipe.learns:
        return tuner
    old = tuner.tuning.scales
    return tuner.with_scales(
        choose(phase <= LEARN, rescaled(recipe, old, draws, phase > SCOUT), old)
    )
