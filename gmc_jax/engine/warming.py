"""Running a warm-up from the host, against the clock."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from gmc_jax.adaptation.host import HostWarmup
from gmc_jax.adaptation.ladder import refit_ladder
from gmc_jax.adaptation.notes import Notes
from gmc_jax.adaptation.rungs import HotRungs
from gmc_jax.adaptation.state import Row, Tuner, no_rows
from gmc_jax.adaptation.timetable import Agenda, Schedule, Window
from gmc_jax.adaptation.update import Update
from gmc_jax.adaptation.windows import Driver, Windows
from gmc_jax.engine.clock import OutOfTime
from gmc_jax.engine.runner import Runner
from gmc_jax.engine.state import RunState
from gmc_jax.fit.draws import Draws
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


def warm_up(
    runner: Runner,
    begun: Warmed,
    num_warmup: int | None,
    keep: Callable[[Callable[[], Warmed]], None] = lambda _: None,
) -> Warmed:
    """Go on from `begun`. Between chunks, `keep` is offered what there is so far."""
    recipe, clock, state = runner.recipe, runner.clock, begun.state._replace(memory=None)
    schedule = Schedule(num_warmup, begun.transitions - begun.wasted)
    expected, hot = (
        schedule.planned,
        HotRungs(recipe, state.tuner) if recipe.num_temperatures else None,
    )

    def whole(tuner: Tuner, has_swaps: bool = True) -> RunState:
        ladder = state.tuner.shared.ladder
        return state._replace(
            tuner=hot.beside(tuner, ladder, has_swaps) if hot and ladder else tuner
        )

    def so_far(is_whole: bool = False) -> Warmed:
        history = _appended(begun.history, windows.history)
        return Warmed(whole(windows.latest), history, is_whole, windows.funnels or begun.funnels)

    def check() -> None:
        keep(so_far)
        clock.check_warmup()

    def advance(tuner: Tuner, window: Window) -> tuple[Tuner, Draws]:
        nonlocal expected, state
        if not (windows.history or runner.devices):
            runner.prepare(whole(tuner)).wait()
        clock.start_warmup()
        clock.expect(window.size + schedule.planned - expected)
        expected = schedule.planned
        after, draws = runner.run_window(whole(tuner, window.swaps), window, check)
        if not (hot and after.swaps and (ladder := after.tuner.shared.ladder)):
            return after.tuner, draws
        shared = after.tuner.shared._replace(
            ladder=refit_ladder(ladder, after.swaps, window, draws)
        )
        state = after._replace(tuner=after.tuner._replace(shared=shared)).with_fresh_counts()
        return hot.follow(after.tuner, window, draws)

    driver = Driver(advance, lambda tuner: runner.prepare(whole(tuner)), runner.probe)
    windows = Windows(recipe, schedule, driver, hot.first_cold if hot else state.tuner)
    clock.expect(expected)
    try:
        with np.errstate(all="ignore"), runner.probe.checking(check):
            HostWarmup(windows).run(None if schedule.done else begun.plan and begun.plan.charts)
    except OutOfTime:
        return so_far()
    return so_far(is_whole=True)


def follow(runner: Runner, state: RunState, num_warmup: int | None, done: int = 0) -> Warmed:
    """The short warm-up after a warm start. It is not whole if the posterior has moved far."""
    recipe, first, rows = runner.recipe, state.tuner, []
    agenda = Agenda.of(num_warmup, is_warm=True, is_tempered=bool(recipe.num_temperatures))
    runner.clock.expect(agenda.followed)
    with np.errstate(all="ignore"):
        update, notes = Update(recipe, agenda, runner.probe), Notes.of(first, is_following=True)
        for window in (x for x in agenda.windows if x.start < agenda.followed):
            later = window._replace(start=done + window.start)
            state, draws = runner.run_window(state, later, lambda: None)
            tuner, notes, row = update(state.tuner, notes, state.swaps, window, draws)
            state = state._replace(tuner=tuner, memory=None).with_fresh_counts()
            rows.append(row)
    is_far = agenda.is_elastic and notes.needs(agenda.followed)
    return Warmed(state, _appended(no_rows(first), rows), not is_far)


def _appended(history: Row, rows: list[Row]) -> Row:
    return jax.tree.map(
        lambda old, *new: np.concatenate([old, *(np.asarray(x, old.dtype)[None] for x in new)]),
        history,
        *rows,
    )
