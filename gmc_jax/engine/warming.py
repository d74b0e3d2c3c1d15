"""Running warm-up's windows from the host, against the clock: `update`, and then `upgrade`."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from gmc_jax.adaptation import rungs
from gmc_jax.adaptation.notes import Notes
from gmc_jax.adaptation.state import Row, Tuner, no_rows
from gmc_jax.adaptation.timetable import (
    LEARN,
    LEARNING,
    SCOUT,
    SCOUTING,
    SETTLE,
    Agenda,
    Window,
    length_of,
)
from gmc_jax.adaptation.update import Update
from gmc_jax.adaptation.upgrade import Upgrade
from gmc_jax.engine.clock import OutOfTime
from gmc_jax.engine.runner import Runner
from gmc_jax.engine.state import RunState
from gmc_jax.fit.hubs import Funnel
from gmc_jax.peaks.search.plan import Plan


class Warmed(NamedTuple):
    state: RunState
    history: Row
    is_whole: bool
    funnels: tuple[Funnel, ...] = ()
    wasted: int = 0  # the first transitions, if they followed a warm start in vain
    plan: Plan | None = None  # of the search, once that has been made

    @property
    def transitions(self) -> int:
        return int(np.sum(self.history.transitions, dtype=float))


class _Windows:
    """Runs them, and keeps the state that the last one has left."""

    def __init__(
        self, runner: Runner, state: RunState, done: int, check: Callable[[], None] = lambda: None
    ) -> None:
        self._runner, self._check, self._expected = runner, check, 0
        self.state, self.done, self.rows = state._replace(memory=None), done, list[Row]()

    def run(
        self, agenda: Agenda, notes: Notes, upgrade: Upgrade | None = None
    ) -> tuple[Notes, Window | None, int | None]:
        """To the end; or to the window after which the upgrade names a phase to go on from."""
        runner, update = self._runner, Update(self._runner.recipe, agenda, self._runner.probe)
        for window in agenda.windows:
            if not notes.needs(window.start) or 0 < agenda.followed <= window.start:
                continue
            window, before = upgrade.planned(window) if upgrade else window, runner.probe.evaluated
            self._expect(window, agenda)
            state, draws = runner.run_window(
                self.state, window._replace(start=self.done), self._check
            )
            tuner, notes, row = after = update(state.tuner, notes, state.swaps, window, draws)
            self.state = state._replace(tuner=tuner, memory=None).with_fresh_counts()
            self.done, self.rows = self.done + window.size, [*self.rows, row]
            if upgrade:
                tuner, row, phase = upgrade(agenda, state.tuner, after, window, draws)
                row = row._replace(gradients=row.gradients + runner.probe.report(since=before))
                self.state, self.rows[-1] = self.state._replace(tuner=tuner), row
                if phase is not None and (phase <= LEARN or agenda.is_elastic):
                    return notes, window, phase
        runner.clock.expect(-self._expected)
        return notes, None, None

    def _expect(self, window: Window, agenda: Agenda) -> None:
        """The progress bar counts on the windows that cannot be skipped."""
        later = [x for x in agenda.windows if x.start > window.start]
        if agenda.followed:
            later = [x for x in later if x.start < agenda.followed]
        elif agenda.is_elastic:
            later = [x for x in later if x.phase != LEARN and x.start <= agenda.start_of(SETTLE)]
        self._runner.clock.expect(window.size + length_of(later) - self._expected)
        self._expected = length_of(later)


def warm_up(
    runner: Runner,
    begun: Warmed,
    num_warmup: int | None,
    keep: Callable[[Callable[[], Warmed]], None] = lambda _: None,
) -> Warmed:
    """Go on from `begun`. Between chunks, `keep` is offered what there is so far."""
    recipe, clock, tuner = runner.recipe, runner.clock, begun.state.tuner

    def so_far(is_whole: bool = False) -> Warmed:
        history = with_rows(begun.history, windows.rows)
        return Warmed(windows.state, history, is_whole, upgrade.watch.funnels or begun.funnels)

    def check() -> None:
        keep(so_far)
        clock.check_warmup()

    def prepare(cold: Tuner) -> object:
        state = windows.state
        return runner.prepare(state._replace(tuner=rungs.with_cold(state.tuner, cold)))

    def agenda_from(phase: int) -> Agenda:
        left = num_warmup and max(num_warmup - windows.done, 0)
        return Agenda.of(left, is_tempered=bool(recipe.num_temperatures), scouts=phase == SCOUT)

    windows = _Windows(runner, begun.state, begun.transitions - begun.wasted, check)
    upgrade = Upgrade(recipe, runner.probe, prepare, tuner)
    has_scouted = windows.done and (tuner.shared.tables or windows.done >= SCOUTING)
    phase: int | None = LEARN if has_scouted else SCOUT
    agenda, first = agenda_from(LEARN if has_scouted else SCOUT), 0
    try:
        with np.errstate(all="ignore"), runner.probe.checking(check):
            charts = None if windows.done else begun.plan and begun.plan.charts
            if charts and any(x.phase == LEARN for x in agenda.windows):
                windows.state = windows.state._replace(tuner=upgrade.in_charts(tuner, charts))
                # One short window would not show a shoulder beside the peak.
                agenda, first = agenda_from(LEARN), LEARNING[0] * agenda.is_elastic
            if agenda.windows and not runner.devices:
                runner.prepare(windows.state).wait()
            clock.start_warmup()
            while phase is not None:
                notes = Notes.of(windows.state.tuner, False, first)
                _, last, phase = windows.run(agenda, notes, upgrade)
                if last and phase is not None:
                    agenda = agenda_from(phase) if phase == SCOUT else agenda.learning_anew(last)
                    first = agenda.start_of(phase)
    except OutOfTime:
        return so_far()
    return so_far(is_whole=True)


def follow(runner: Runner, state: RunState, num_warmup: int | None, done: int = 0) -> Warmed:
    """The short warm-up after a warm start. It is not whole if the posterior has moved far."""
    agenda = Agenda.of(num_warmup, is_warm=True, is_tempered=bool(runner.recipe.num_temperatures))
    windows = _Windows(runner, state, done)
    with np.errstate(all="ignore"):
        notes = windows.run(agenda, Notes.of(state.tuner, is_following=True))[0]
    is_far = agenda.is_elastic and notes.needs(agenda.followed)
    history = with_rows(no_rows(state.tuner), windows.rows)
    return Warmed(windows.state if windows.rows else state, history, not is_far)


def with_rows(history: Row, rows: list[Row]) -> Row:
    return jax.tree.map(
        lambda old, *new: np.concatenate([old, *(np.asarray(x, old.dtype)[None] for x in new)]),
        history,
        *rows,
    )
