"""The order of warm-up on the host, where each choice can be measured."""

from gmc_jax.adaptation import length, step_size
from gmc_jax.adaptation.climber import Climber
from gmc_jax.adaptation.refit import refit_table
from gmc_jax.adaptation.state import Tuner
from gmc_jax.adaptation.timetable import (
    LEARN,
    LEARNING,
    MORE_SETTLING,
    REVIEW,
    SCOUT,
    SETTLE,
    SURVEY,
    Window,
)
from gmc_jax.adaptation.trial import Trials
from gmc_jax.adaptation.windows import Measured, Windows
from gmc_jax.peaks.search.plan import Charts


class HostWarmup:
    def __init__(self, windows: Windows) -> None:
        self._windows, self._recipe, self._schedule = windows, windows.recipe, windows.schedule
        self._climber = Climber(windows)
        self._trials = Trials(windows, self._climber)

    def run(self, charts: Charts | None) -> None:
        """The outcome is the windows' `latest`."""
        windows, schedule = self._windows, self._schedule
        is_tempered = self._recipe.num_temperatures
        best = (charts and self._trials.chart_first(charts)) or self._scout()
        if best is not None and self._recipe.learns:
            best = self._learn(self._climber.rescue(best))
            windows.latest = windows.paced(best)
        for size in LEARNING if is_tempered else ():
            if window := schedule.more(LEARN, size):
                self._learn_ladder(window)
        # What is left of a length that the user gave.
        while not schedule.is_elastic and (window := schedule.more(LEARN, LEARNING[-1])):
            windows.latest = windows.paced(windows.measure(windows.latest, window))
        best = self._settle()
        if best is not None and schedule.is_elastic and self._recipe.learns and not is_tempered:
            self._reconsider(best)

    def _scout(self) -> Measured | None:
        windows, best = self._windows, None
        for window in self._schedule.remaining(SCOUT, SURVEY):
            best = windows.measure(windows.latest, window)
            windows.latest = windows.paced(best)
        # That was in an earlier call, or else its swaps hid the widths.
        if (best is None or self._recipe.num_temperatures) and (
            again := self._trials.window(LEARNING[1])
        ):
            return windows.measure(windows.latest, again)
        return best

    def _learn(self, best: Measured) -> Measured:
        """Each kind of metric has its trial as soon as it looks worth one."""
        schedule = self._schedule
        while True:
            best, was_tried = self._trials.next_trial(best)
            has_time_to_fill = not schedule.is_elastic and schedule.has(LEARN)
            if was_tried:
                continue
            if self._recipe.num_temperatures or (best.is_refined and not has_time_to_fill):
                return best
            best = self._trials.refine(best._replace(is_refined=False), is_thorough=best.is_refined)

    def _learn_ladder(self, window: Window) -> None:
        """With swaps, the metric comes to suit all the modes that the chains pass through."""
        seen = self._windows.measure(self._windows.latest, window)
        tuner = refit_table(self._recipe, seen.tuner, "dense", seen.draws)
        if self._recipe.has_full_root:
            tuner = refit_table(self._recipe, tuner, "joint", seen.draws)
        self._windows.latest = self._windows.paced(seen._replace(tuner=tuner))

    def _reconsider(self, best: Measured) -> None:
        """A long ridge or a funnel may show only while settling."""
        done, window = self._schedule.done, best.window._replace(phase=LEARN)
        best = self._learn(best._replace(window=window, is_refined=True))
        if self._schedule.done > done:
            self._schedule.settle_again()
            self._windows.latest = self._windows.paced(best)
            self._settle()

    def _settle(self) -> Measured | None:
        windows, last, more = self._windows, None, iter(MORE_SETTLING)
        while window := next(self._schedule.remaining(REVIEW, SETTLE), None) or self._if_unsafe(
            last, next(more, 0)
        ):
            last = windows.measure(windows.latest, window)
            windows.latest = self._lengthened(windows.paced(last), last)
        return last

    def _if_unsafe(self, last: Measured | None, size: int) -> Window | None:
        has_diverged = last and step_size.diverges(last.tuner.step, last.window.size)
        return self._schedule.more(SETTLE, size) if has_diverged and size else None

    def _lengthened(self, paced: Tuner, old: Measured) -> Tuner:
        recipe, shared = self._recipe, paced.shared
        is_due = (
            recipe.learns and recipe.transition.is_one_trajectory and old.window.phase == SETTLE
        )
        if not (is_due and recipe.layout.flat and not (paced.kinds[-1] or paced.turns)):
            return paced
        angle = length.slowest_angle(old.draws.pooled.coordinates[-1])
        exits = old.tuner.step.exits.mean() / old.window.size
        longest = length.stretched(shared.length, old.tuner.shared.length, angle, exits)
        return paced._replace(shared=shared._replace(length=longest.astype(shared.length.dtype)))
