"""Running a warm-up from the host, against the clock."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from gmc_jax.adaptation.candidates.hubs import Funnel, named
from gmc_jax.adaptation.draws import Draws
from gmc_jax.adaptation.host import HostWarmup
from gmc_jax.adaptation.ladder import refit_ladder
from gmc_jax.adaptation.rungs import HotRungs
from gmc_jax.adaptation.state import Row, Tuner
from gmc_jax.adaptation.timetable import Schedule, Window
from gmc_jax.adaptation.windows import Driver, Windows
from gmc_jax.engine.clock import OutOfTime
from gmc_jax.engine.runner import Runner
from gmc_jax.engine.state import RunState


class Warmed(NamedTuple):
    state: RunState
    history: Row
    is_whole: bool
    funnels: tuple[Funnel, ...] = ()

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
    recipe, clock, state = runner.recipe, runner.clock, begun.state
    schedule = Schedule(num_warmup, begun.transitions)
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
        history = jax.tree.map(
            lambda old, *new: np.concatenate([old, *(np.asarray(x, old.dtype)[None] for x in new)]),
            begun.history,
            *windows.history,
        )
        funnels = named(recipe.layout, windows.hubs) if windows.hubs else begun.funnels
        return Warmed(whole(windows.latest), history, is_whole, funnels)

    def check() -> None:
        keep(so_far)
        clock.check_warmup()

    def advance(tuner: Tuner, window: Window) -> tuple[Tuner, Draws]:
        nonlocal expected, state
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
    if expected and not runner.devices:
        runner.prepare(state).wait()
    clock.start_warmup()
    try:
        with np.errstate(all="ignore"), runner.probe.checking(check):
            HostWarmup(windows).run()
    except OutOfTime:
        return so_far()
    return so_far(is_whole=True)
