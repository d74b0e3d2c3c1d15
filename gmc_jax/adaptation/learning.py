"""How a window's draws change the metric, in fixed shapes: refits, ω, members and restarts."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np

from gmc_jax.adaptation import joining, length, pace, price
from gmc_jax.adaptation.notes import Notes
from gmc_jax.adaptation.refit import refit_chart, refit_table
from gmc_jax.adaptation.state import Row, Tuner
from gmc_jax.adaptation.timetable import (
    LEARN,
    REVIEW,
    SURVEY,
)
from gmc_jax.adaptation.widths import spreads
from gmc_jax.common.anywhere import Numbers, choose, namespace, when
from gmc_jax.fit import chart as chart_fit
from gmc_jax.fit import dense as dense_fit
from gmc_jax.fit.draws import Draws, is_rising
from gmc_jax.kernels.target import Point, Probe
from gmc_jax.metrics.roots import PlainRoot
from gmc_jax.metrics.tables import Table
from gmc_jax.peaks import rescue
from gmc_jax.recipe import Recipe

# A table is given up if the target is this many times wider under it than under the scales.
_FAR_WIDER = 2


class Seen(NamedTuple):
    """A tuner at the end of a window, with the step and the σ that its next pace comes from."""

    tuner: Tuner
    log_step: Numbers
    sigma: Numbers
    row: Row
    is_new: Numbers  # the metric, so that its cost is not yet known


class Lesson(NamedTuple):
    recipe: Recipe
    probe: Probe
    is_warm: bool
    phase: Numbers
    draws: Draws
    notes: Notes
    gradients: Numbers  # of a draw
    scales_sigma: Numbers  # what σ would be with no table

    def learned(self, seen: Seen) -> Seen:
        recipe, before = self.recipe, seen.tuner
        if before.table("dense"):
            seen = seen._replace(tuner=self._with_dense(before))
        for table in before.shared.tables:
            is_own = table.members is not None
            is_due = (self.phase == LEARN) & (not is_own or table.members.any())
            if table.is_chart and is_own:
                seen = when(is_due, functools.partial(self._in_new_charts, seen), seen)
            elif table.kind == "joint" and (is_own or isinstance(table.metrics.root, PlainRoot)):
                refit = functools.partial(refit_table, recipe, seen.tuner, "joint", self.draws)
                seen = seen._replace(tuner=when(is_due, refit, seen.tuner))
            elif table.is_chart and not recipe.traced and is_due:
                seen = seen._replace(tuner=refit_chart(seen.tuner, self.draws))
            if is_own:
                seen = self._unless_it_lost(self._with_new_members(seen))
        # The host climbs before it judges a chain.
        if recipe.num_temperatures or recipe.pins_chains or not recipe.traced:
            return seen
        return when(self._is_early, lambda: self._restarted(seen, before.point), seen)

    @property
    def _is_early(self) -> Numbers:
        return (self.phase == SURVEY) | (self.phase == LEARN)

    def _with_dense(self, tuner: Tuner) -> Tuner:
        """While the chains scout, it moves as their scales do."""
        recipe, phase, draws = self.recipe, self.phase, self.draws
        if recipe.traced and not self.is_warm:
            first = dense_fit.diagonal_table(tuner.tuning.scales, recipe.dense_members)
            slots = dense_fit.clusters(tuner.point.coordinates, first, draws)
            fitted = [(first, choose(phase == SURVEY, slots, tuner.tuning.slots[0]))]
            tuner = tuner.with_fitted(choose(phase <= SURVEY, fitted, tuner.fitted))
        return when(self._is_early, lambda: refit_table(recipe, tuner, "dense", draws), tuner)

    def _in_new_charts(self, seen: Seen) -> Seen:
        """They turn if the target was near normal in the old ones, and no wall was in the way."""
        recipe, draws, tuner = self.recipe, self.draws, seen.tuner
        old, slots = tuner.fitted[0]
        charts = dataclasses.replace(old, metrics=old.metrics.chart)
        z, forces, _ = chart_fit.places_of(charts, slots, draws._replace(places=None))
        # One that turns already is allowed twice the misfit, or noise would switch it to and fro.
        misfit = chart_fit.misfits(z, forces).mean() / (1 + old.turns)
        turns = chart_fit.is_normal(misfit, z.shape[-1]) & (tuner.step.exits.sum() == 0)
        turns &= recipe.may_turn & (joining.are_narrow(recipe, old, draws) | ~old.members).all()
        new = chart_fit.refitted_rows(old, slots, draws, recipe.has_walls)
        metrics = dataclasses.replace(new.metrics, omega=0 * new.metrics.omega + turns)
        tuner = tuner.with_fitted([(dataclasses.replace(new, metrics=metrics), slots)])
        return seen._replace(tuner=tuner, is_new=turns != old.turns)

    def _with_new_members(self, seen: Seen) -> Seen:
        """Blocks join after scouting, and leave if they turn out to be spread."""
        recipe, draws, tuner = self.recipe, self.draws, seen.tuner
        table = tuner.shared.tables[0]
        is_narrow = price.is_concentrated(recipe, spreads(recipe, draws), tuner.kinds)
        may_join = is_narrow[np.array(table.blocks)]
        joins = (self.phase == SURVEY) & ~table.members.any() & may_join.any()
        joins &= recipe.metric != "auto" or self._may_pay(table, may_join, seen.sigma)
        leaves = (self.phase == LEARN) & (table.members & ~may_join).any()
        # Motions that lose a direction here and there still beat scales that are far off.
        leaves &= ~price.is_worth_a_trial(self.scales_sigma, 0)
        if recipe.metric == "auto":
            # Far from its anchor, as where columns trade places, a table misreads the widths.
            is_lost = (self.phase == LEARN) & (seen.sigma > _FAR_WIDER * (1 + self.scales_sigma))
            leaves, may_join = leaves | (is_lost & table.members.any()), may_join & ~is_lost

        def changed() -> Seen:
            anchor = functools.partial(
                joining.anchored, recipe, tuner, self.notes.starts, self.probe
            )
            unmoved = (tuner, 0 * seen.sigma, tuner.tuning.slots[0] < 0)
            new, gradients, moved = when(joins, anchor, unmoved)
            own, slots = new.fitted[0]
            new = new.with_fitted([(joining.apart(own, may_join & (joins | table.members)), slots)])
            row = seen.row._replace(gradients=seen.row.gradients + gradients, restarts=moved.sum())
            return Seen(*pace.afresh(new), np.ones((), seen.sigma.dtype), row, np.True_)

        return when(joins | leaves, changed, seen)

    def _may_pay(self, table: Table, may_join: Numbers, sigma: Numbers) -> Numbers:
        recipe, draws, dimension = self.recipe, self.draws, self.recipe.layout.dimension
        pays = is_rising(draws.values, dimension) | rescue.are_apart(draws, dimension)
        if table.is_chart and recipe.has_cheap_fit:
            pays |= (joining.are_narrow(recipe, table, draws) & may_join).any()
        return pays | price.joint_pays(recipe, self.gradients, sigma)

    def _unless_it_lost(self, seen: Seen) -> Seen:
        """At the review, the table is given up if the scouted scales would be cheaper."""
        recipe, notes, tuner = self.recipe, self.notes, seen.tuner
        if recipe.metric != "auto":
            return seen
        plain = length.gradients_per_draw(self.scales_sigma, pace.typical(notes.log_step), recipe)
        has_lost = notes.has_scouted & (self.gradients * (1 + recipe.joint_surcharge) > plain)
        back = seen._replace(
            tuner=joining.unjoined(tuner), log_step=notes.log_step, sigma=self.scales_sigma
        )
        return choose((self.phase == REVIEW) & tuner.kinds.any() & has_lost, back, seen)

    def _restarted(self, seen: Seen, before: Point) -> Seen:
        """A climb may have moved some chains from where they were `before`.

        Modes are judged by their levels alone. Bounds on their mass would take more compiling.
        """
        tuner, draws, dimension = seen.tuner, self.draws, self.recipe.layout.dimension
        has_moved, modes = tuner.point.value != before.value, np.arange(len(seen.log_step))
        levels = namespace(seen).where(has_moved, tuner.point.value, draws.levels)
        depths = rescue.depths_by_level(draws, levels, dimension)
        picks = rescue.donors(draws, depths, ~has_moved, dimension)
        row = seen.row.with_restarts(picks, depths, modes, has_moved)
        return seen._replace(tuner=tuner.of_chains(picks), log_step=seen.log_step[picks], row=row)
