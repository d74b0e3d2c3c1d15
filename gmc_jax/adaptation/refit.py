"""Refitting a table to a window's draws, on the host or under a trace."""

from gmc_jax.adaptation.candidates import dense_fit
from gmc_jax.adaptation.draws import Draws
from gmc_jax.adaptation.offsets import Offsets
from gmc_jax.adaptation.recipe import Recipe
from gmc_jax.adaptation.state import Tuner
from gmc_jax.common.anywhere import Numbers
from gmc_jax.metrics.tables import Table


def refit_table(recipe: Recipe, tuner: Tuner, kind: str, draws: Draws) -> Tuner:
    """The dense one, or the joint one."""

    def refitted(table: Table, slots: Numbers) -> Table:
        if table.kind != kind:
            return table
        if kind == "dense":
            return dense_fit.refit_table(tuner, table, slots, draws)
        return Offsets(table, slots, draws).refitted(recipe.has_walls)

    return tuner.with_fitted([(refitted(*x), x[1]) for x in tuner.fitted], tuner.shared.choice)
