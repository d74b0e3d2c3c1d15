"""Running a warm-up from the host, against the clock."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from gmc_jax.adaptation.evidence import Evidence
from gmc_jax.adaptation.fixed import fixed_timetable
from gmc_jax.adaptation.host import HostWarmup
from gmc_jax.adaptation.hubs import Funnel, named
from gmc_jax.adaptation.peaks import Climber
from gmc_jax.adaptation.state import Row, Tuner
from gmc_jax.adaptation.timetable import Schedule, Window, length_of
from gmc_jax.engine.clock import OutOfTime
from gmc_jax.engine.runner import Runner
from gmc_jax.engine.state import State, after_window, start_notes
from gmc_jax.engine.surveyor import Surveyor
from gmc_jax.kernels.target import Point


class Warmed(NamedTuple):
    state: State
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
    rows: list[Row] = []
    host: HostWarmup | None = None
    schedule = Schedule(num_warmup, begun.transitions)
    windows = [w for w in fixed_timetable(recipe, num_warmup) if w.start >= begun.transitions]
    expected = length_of(windows) if recipe.is_fixed else schedule.planned

    def so_far(is_whole: bool = False) -> Warmed:
        history = jax.tree.map(
            lambda old, *new: np.concatenate([old, *(np.asarray(x, old.dtype)[None] for x in new)]),
            begun.history,
            *rows,
        )
        if host is None:
            return Warmed(state, history, is_whole)
        funnels = named(recipe.layout, host.hubs) if host.hubs else begun.funnels
        return Warmed(state._replace(tuner=host.latest), history, is_whole, funnels)

    def check() -> None:
        keep(so_far)
        clock.check_warmup()

    def probe(coordinates: Any, barrier: float = 0) -> Point:
        check()
        return runner.probe(coordinates, barrier)

    def advance(tuner: Tuner, window: Window) -> tuple[Tuner, Evidence]:
        nonlocal expected
        clock.expect(window.size + schedule.planned - expected)
        expected = schedule.planned
        after, evidence = runner.run_window(state._replace(tuner=tuner), window, check)
        return after.tuner, evidence

    clock.expect(expected)
    if expected and not runner.devices:
        runner.prepare(state).wait()
    clock.start_warmup()
    try:
        with np.errstate(all="ignore"):
            if recipe.is_fixed:
                notes = start_notes(state)
                for window in windows:
                    moved, evidence = runner.run_window(state, window, check)
                    state, notes, row = after_window(recipe, moved, notes, window, evidence, probe)
                    rows.append(row)
            else:
                climber = Climber(recipe, probe, Surveyor(runner.density, recipe, check))
                host = HostWarmup(recipe, schedule, advance, climber, state.tuner)
                rows = host.history
                host.run()
    except OutOfTime:
        return so_far()
    return so_far(is_whole=True)
