"""What the host may do after `update`: give a metric of another shape its trial.

The new metric learns in windows of its own, and stays if a draw then takes less counted work.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gmc_jax.adaptation import pace, price, rungs, step_size
from gmc_jax.adaptation.climber import Climber
from gmc_jax.adaptation.notes import Notes
from gmc_jax.adaptation.proposals import Proposal, Proposals
from gmc_jax.adaptation.state import Row, Tuner
from gmc_jax.adaptation.timetable import LEARN, REVIEW, SCOUT, Agenda, Window
from gmc_jax.adaptation.watch import Measured, Watch
from gmc_jax.adaptation.widths import sigma_by_root
from gmc_jax.common.trees import take
from gmc_jax.fit.draws import Draws, without_flips
from gmc_jax.peaks.large_hessian import Evaluator
from gmc_jax.peaks.search.plan import Charts
from gmc_jax.recipe import Recipe


class Upgraded(NamedTuple):
    tuner: Tuner
    row: Row
    phase: int | None = None  # from whose first window warm-up goes on, if not as it would have


class Upgrade:
    def __init__(
        self, recipe: Recipe, evaluator: Evaluator, prepare: Callable[[Tuner], object], first: Tuner
    ) -> None:
        self._recipe, self.watch = recipe, Watch(recipe, evaluator)
        self._climber = Climber(self.watch, rungs.cold(first).point)
        self._proposals = Proposals(self.watch, self._climber, prepare)
        self._unscouted: Tuner | None = None  # while the search's charts have their try
        self._incumbent: Measured | None = None  # during a trial
        self._is_forced = False  # that trial is of the metric that the user has asked for
        self._is_open, self._has_reopened = recipe.learns, False

    def in_charts(self, tuner: Tuner, charts: Charts) -> Tuner:
        """They spare the scouting, if no other metric could beat them."""
        self._unscouted, proposal = tuner, self._proposals.of_search(tuner, charts)
        return self._begun(proposal, Window(0, 1, LEARN, False))

    def planned(self, window: Window) -> Window:
        """Swaps between rungs would look like a slow direction, whatever the metric."""
        return window._replace(swaps=not (self._is_open and window.phase == LEARN))

    def __call__(
        self,
        agenda: Agenda,
        before: Tuner,
        after: tuple[Tuner, Notes, Row],
        window: Window,
        draws: Draws,
    ) -> Upgraded:
        """`after` is what `update` has made of the tuner that ran the window."""
        recipe, (whole, notes, row) = self._recipe, after
        if window.phase == SCOUT:
            return Upgraded(whole, row)
        if recipe.num_temperatures:
            before, (notes, draws) = (
                rungs.cold(before),
                take((notes, rungs.draws_by_rung(draws)), 0),
            )
        tuner = rungs.cold(whole)
        pacing = {"length": before.shared.length, "retrying": before.shared.retrying}
        tuner = tuner._replace(step=before.step, shared=tuner.shared._replace(**pacing))
        draws = without_flips(recipe, tuner.fitted, draws, window.flips)
        log_step = step_size.tuned(before.step, window, recipe.target_acceptance_rate, before.turns)
        ahead = [x.phase for x in agenda.windows if x.start > window.start]
        is_learned = bool(notes.is_learned) or LEARN not in ahead
        figures = (notes.widest, notes.gradients, is_learned)
        seen = self.watch.read(Measured(tuner, window, draws, row, log_step, *figures))

        is_last = not (ahead and notes.needs(agenda.windows[-1].start))
        if is_last and agenda.is_elastic and recipe.learns and not recipe.num_temperatures:
            # A long ridge or a funnel may show only while settling.
            self._is_open, self._has_reopened = not self._has_reopened, True
        elif window.phase >= REVIEW or (
            recipe.num_temperatures and window.swaps and ahead[:1] == [LEARN]
        ):
            return Upgraded(rungs.with_cold(whole, rungs.cold(whole)), row)
        if not self._is_open:
            return Upgraded(whole, row)
        tuner, row, phase = self._next(seen, agenda.is_elastic or LEARN in ahead)
        return Upgraded(rungs.with_cold(whole, tuner), row, phase)

    def _next(self, seen: Measured, has_time: bool) -> Upgraded:
        recipe, proposals, phase = self._recipe, self._proposals, None
        unscouted, self._unscouted = self._unscouted, None
        if unscouted and (seen.gradients > recipe.stages or self.watch.cost(seen) == np.inf):
            self._climber.is_due = True
            return Upgraded(unscouted, seen.row, SCOUT)
        was_learned, seen = seen.is_learned, self._climber.rescue(seen)
        is_large = seen.tuner.table("joint") and not (recipe.has_full_root or seen.is_transient)
        # No refit changes a large root.
        seen = seen._replace(
            is_learned=seen.is_learned or bool(is_large and seen.tuner.kinds.all())
        )
        if old := self._incumbent:
            if not (
                seen.is_learned or proposals.needs_a_map(seen) or self.watch.cost(seen) == np.inf
            ):
                if seen.tuner.table("chart") and self.watch.hubs:
                    seen = seen._replace(tuner=proposals.mapped(seen.tuner))
                return Upgraded(self._paced(seen), seen.row)
            kept = seen if self._is_forced else self._cheaper(seen, old)
            self._incumbent, phase, seen = None, None if kept is seen else LEARN, kept
        seen, proposal = proposals.first(seen, has_time)
        if proposal:
            self._incumbent = seen if has_time else None
            self._is_forced = proposal.is_asked_for and not seen.tuner.table(
                recipe.metric, "normal"
            )
            return Upgraded(self._begun(proposal, seen.window), seen.row, LEARN)
        if not seen.is_learned:
            return Upgraded(self._paced(seen), seen.row, LEARN if was_learned else phase)
        if recipe.num_temperatures:
            self._is_open = False  # and the ladder has its windows
            return Upgraded(self._paced(seen), seen.row, LEARN)
        return Upgraded(self._paced(seen), seen.row, REVIEW if seen.window.phase < REVIEW else None)

    def _paced(self, seen: Measured) -> Tuner:
        return pace.set_pace(self._recipe, seen.tuner, seen.window, seen.log_step, seen.sigma)

    def _begun(self, proposal: Proposal, last: Window) -> Tuner:
        tuner, log_step = pace.afresh(proposal.tuner, proposal.first_step)
        return pace.set_pace(self._recipe, tuner, last._replace(phase=LEARN), log_step, 1)

    def _cheaper(self, new: Measured, old: Measured) -> Measured:
        """Both are priced on the new draws, which have seen more of the target."""
        recipe, watch = self._recipe, self.watch
        is_large = new.tuner.table("joint") and not (
            recipe.has_full_root or old.tuner.shared.tables
        )
        tuner = old.tuner.with_scales(new.tuner.tuning.scales)._replace(point=new.tuner.point)
        old = old._replace(
            tuner=tuner,
            window=old.window._replace(phase=LEARN),
            draws=new.draws._replace(places=None),
            row=new.row,
            is_transient=new.is_transient,
        )
        old = watch.repriced(old, sigma_by_root(new.tuner, new.draws) if is_large else 0)
        cost = watch.cost(old)
        if new.tuner.table("chart") and not old.tuner.table("chart"):
            # σ understates what an uncured funnel costs, so that is charged the work of its cure.
            cost = old.gradients * price.work(recipe, new.tuner.shared.tables)
        return old if watch.cost(new) > cost else new
