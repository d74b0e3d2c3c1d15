"""What the end of a window changes, as a pure function of fixed shapes.

It refits the metric, sets ω, the step and the length, and says which windows can be skipped. After
a warm start, and while chains jump, it `holds` the metric's shape and a trajectory's duration,
which such draws cannot improve. It then only moves a chart's centre, and corrects the scales.
"""

import dataclasses
import functools

import jax
import numpy as np

from gmc_jax.adaptation import joining, length, pace, price, rungs, step_size
from gmc_jax.adaptation.ladder import refit_ladder
from gmc_jax.adaptation.learning import Lesson, Seen
from gmc_jax.adaptation.notes import Notes
from gmc_jax.adaptation.refit import rescale
from gmc_jax.adaptation.state import Row, Tuner, row_of
from gmc_jax.adaptation.timetable import (
    LEARN,
    LEARNING,
    REVIEW,
    SCOUT,
    SETTLE,
    SURVEY,
    Agenda,
    Window,
)
from gmc_jax.adaptation.widths import sigma_of
from gmc_jax.common.anywhere import Numbers, choose, each, like, namespace, when
from gmc_jax.common.trees import take
from gmc_jax.fit import chart as chart_fit
from gmc_jax.fit.draws import Draws, is_rising, without_flips
from gmc_jax.fit.pooling import SCALE_NOISE, towards
from gmc_jax.kernels.target import Probe
from gmc_jax.kernels.tempering import Swaps
from gmc_jax.metrics.tables import KINDS, Table
from gmc_jax.recipe import Recipe

# A step that is held begins as if its error had changed sign so often, which keeps its gain low.
FIRST_REVERSALS = 30
# The posterior has moved far if a draw takes this many times the gradients, and one more.
_FAR = 1.5
# Or if its σ is this many times the warm start's, or this share of transitions needs a retry.
_WIDER, _MANY_RETRIES = 2, 1 / 3
# A sweep's σ is the average of about so many steps.
_MEMORY = 4


@dataclasses.dataclass(frozen=True)
class Update:
    recipe: Recipe
    agenda: Agenda
    probe: Probe

    def __call__(
        self, tuner: Tuner, notes: Notes, swaps: Swaps | None, window: Window, draws: Draws
    ) -> tuple[Tuner, Notes, Row]:
        if (ladder := tuner.shared.ladder) is None or swaps is None:
            return self._of_one_rung(tuner, notes, window, draws)
        tuned, notes, rows = each(
            lambda rung: self._of_one_rung(rung[0], rung[1], window, rung[2]),
            (rungs.by_rung(tuner), notes, rungs.draws_by_rung(draws)),
        )
        refitted = refit_ladder(ladder, swaps, window, draws)
        whole = rungs.joined(tuned, choose(window.start < self.agenda.followed, ladder, refitted))
        whole = whole._replace(shared=whole.shared._replace(modes=tuner.shared.modes))
        return whole, notes, take(rows, 0)._replace(gradients=rows.gradients.sum())

    def _of_one_rung(
        self, before: Tuner, notes: Notes, window: Window, draws: Draws
    ) -> tuple[Tuner, Notes, Row]:
        recipe, xp, phase = self.recipe, namespace(before), window.phase
        follows, jumps = self._follows(notes, window), before.jumps & (phase > SURVEY)
        holds, draws = xp.asarray(follows | jumps), self._read(before, window, draws)
        log_step = step_size.tuned(before.step, window, recipe.target_acceptance_rate, before.turns)
        row = row_of(before, window.size, log_step)
        # No window that holds is long enough to show that fewer gradients would do.
        log_step = choose(holds & before.turns, xp.minimum(log_step, notes.log_step), log_step)
        tuner = self._rescaled(before, draws, phase, follows, jumps)
        ones = xp.ones(2, notes.sigma.dtype)
        is_last = follows & (phase == REVIEW)
        sigmas = when(
            is_last | (~holds & (phase > SCOUT)), lambda: self._sigmas(tuner, draws), ones
        )
        # A sweep's steps are many, and its first conditional says little of the later ones.
        drifted = notes.sigma + (sigmas[0] - notes.sigma) / _MEMORY
        held = xp.where(is_last & self.agenda.keeps_shapes, drifted, notes.sigma)
        sigma = xp.where(holds, held, sigmas[0])
        gradients = length.gradients(recipe, sigma, pace.typical(log_step), before.turns)

        seen = Seen(
            self._recentred(tuner, draws, follows, jumps), log_step, sigma, row, xp.asarray(False)
        )
        if recipe.learns:
            given = (phase, draws, notes, gradients, sigmas[1])
            lesson = Lesson(recipe, self.probe, self.agenda.is_warm, *given)
            is_due = ~(holds | before.jumps) & (phase <= REVIEW)
            seen = when(is_due, functools.partial(lesson.learned, seen), seen)
        paced = pace.set_pace(recipe, seen.tuner, window, seen.log_step, seen.sigma)
        reversals = xp.maximum(paced.step.reversals, FIRST_REVERSALS * holds)
        paced = paced._replace(step=paced.step._replace(reversals=reversals))

        scouted = notes._replace(has_scouted=np.True_, log_step=log_step, sigma=sigmas[0])
        after = choose(phase == SURVEY, scouted, notes)
        after = after._replace(widest=sigma, gradients=xp.where(seen.is_new, np.inf, gradients))
        # In a funnel, and between modes, the log density rises and falls widely.
        is_on_its_way = is_rising(draws.values, recipe.layout.dimension) & (not before.is_mapped)
        is_on_its_way &= xp.logical_not(before.jumps)
        is_done = ~seen.is_new & _gains_no_more(paced, gradients, notes.gradients, window)
        after = after._replace(
            is_learned=before.jumps | (is_done & ~is_on_its_way) | (not recipe.learns)
        )
        if self.agenda.is_elastic:
            skips_to = self._next_needed(before, after, window)
            if self.agenda.is_warm:
                is_unfit = self._is_unfit(
                    before, paced, notes, window, xp.where(jumps, 0, sigmas[0])
                )
                is_far = is_last & (is_on_its_way | is_unfit)
                skips_to = xp.where(follows, (is_last & ~is_far) * self.agenda.end, skips_to)
                paced = choose(is_far, joining.unjoined(paced), paced)
            after = after._replace(skips_to=skips_to)
        # The host may have begun to gather its retries, which is structure.
        before = before._replace(shared=before.shared._replace(retrying=paced.shared.retrying))
        return like((paced, after, seen.row), (before, notes, row))

    def _follows(self, notes: Notes, window: Window) -> Numbers:
        return self.agenda.is_warm and notes.is_following & (window.start < self.agenda.followed)

    def _read(self, tuner: Tuner, window: Window, draws: Draws) -> Draws:
        draws = without_flips(self.recipe, tuner.fitted, draws, window.flips)
        charts = (x for x in tuner.fitted if x[0].is_chart)
        return draws._replace(places=next((chart_fit.places_of(*x, draws) for x in charts), None))

    def _recentred(self, tuner: Tuner, draws: Draws, follows: Numbers, jumps: Numbers) -> Tuner:
        """A chart that only the host can fit is re-centred in every window."""

        def moved(table: Table, slots: Numbers) -> Table:
            if not (table.is_chart and self.agenda.is_warm):
                return table
            is_due = (
                (follows | (table.members is None))
                & table.turns
                & namespace(tuner).logical_not(jumps)
            )
            return when(is_due, lambda: chart_fit.recentred(table, slots, draws), table)

        return tuner.with_fitted([(moved(*x), x[1]) for x in tuner.fitted])

    def _next_needed(self, before: Tuner, notes: Notes, window: Window) -> Numbers:
        """Where the next window begins at the earliest."""
        recipe, agenda, xp, phase = self.recipe, self.agenda, namespace(before), window.phase
        is_learned = notes.is_learned & ((phase == SURVEY) | (phase == LEARN))
        # The ladder needs all the windows.
        is_learned &= not recipe.num_temperatures
        is_safe = (phase == SETTLE) & ~step_size.diverges(before.step, window.size)
        return xp.where(is_safe, agenda.end, is_learned * agenda.start_of(REVIEW))

    def _is_unfit(
        self, before: Tuner, paced: Tuner, first: Notes, window: Window, sigma: Numbers
    ) -> Numbers:
        """Whether a warm start's metric no longer serves, by the last window that follows it."""
        is_wider = sigma > _WIDER * namespace(before).maximum(first.sigma, 1)
        is_stiffer = before.step.retries.mean() > _MANY_RETRIES * window.size
        is_slow = paced.shared.length > _FAR * first.length + 1
        shrinks = pace.typical(first.log_step) > 2 * _FAR * pace.typical(paced.step.log_size)
        # A sweep can leave its chart by degrees, of which no one step shows much.
        is_stale = paced.turns & (paced.shared.length > price.FEW_GRADIENTS)
        return is_wider | is_stiffer | is_slow | shrinks | (is_stale & self.agenda.keeps_shapes)

    def _rescaled(
        self, tuner: Tuner, draws: Draws, phase: Numbers, follows: Numbers, jumps: Numbers
    ) -> Tuner:
        xp, old = namespace(tuner), tuner.tuning.scales
        new = rescale(self.recipe, tuner, draws, xp.where(follows, LEARN, phase)).tuning.scales
        if self.agenda.is_warm and self.recipe.learns:
            noise = SCALE_NOISE / draws.count**0.5
            wary = jax.tree.map(lambda x, y: xp.exp(towards(xp.log(x), xp.log(y), noise)), new, old)
            new = choose(follows, jax.tree.map(lambda x, y: xp.where(x > 0, x, y), wary, old), new)
        return tuner.with_scales(choose(jumps, old, new))

    def _sigmas(self, tuner: Tuner, draws: Draws) -> Numbers:
        """Under the metric in use, and under the scales that it may fall back on."""
        xp, may_leave = namespace(tuner), any(x.members is not None for x in tuner.shared.tables)
        kinds = xp.stack([tuner.kinds, 0 * tuner.kinds][: 1 + may_leave])
        return each(lambda own: sigma_of(self.recipe, tuner, draws, own), kinds)[np.array([0, -1])]


def _gains_no_more(tuner: Tuner, cost: Numbers, last_cost: Numbers, window: Window) -> Numbers:
    """A chart may come to take one gradient, and no other metric many fewer than a few."""
    xp, is_charted = namespace(tuner), (tuner.kinds == KINDS.index("normal")).any()
    is_cheap = cost <= xp.where(is_charted, 1, price.FEW_GRADIENTS)
    if tuner.table("chart"):
        # A funnel's map learns only of where the chains have been, so it gains late.
        return is_cheap & (window.size >= price.LONG_WINDOW)
    if any(table.members is not None for table in tuner.shared.tables):
        is_cheap &= window.size > LEARNING[0]  # or ω may be about to change
    return is_cheap | price.is_steady(cost, last_cost, window.size)
