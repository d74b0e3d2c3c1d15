"""A search for modes, and the warm-up that follows its plan."""

import dataclasses
from collections.abc import Callable

import jax
import numpy as np

from gmc_jax.adaptation import pace
from gmc_jax.adaptation.timetable import LEARN, Window
from gmc_jax.common.trees import concatenate, take
from gmc_jax.diagnostics.convergence import superchain_ids
from gmc_jax.engine.runner import Runner
from gmc_jax.engine.state import RunState
from gmc_jax.engine.warming import Warmed, follow, warm_up
from gmc_jax.kernels.jumps import Modes
from gmc_jax.manifolds.layout import Coordinates
from gmc_jax.peaks.limits import POOL
from gmc_jax.peaks.search.places import Surveyor
from gmc_jax.peaks.search.plan import Plan, make_plan
from gmc_jax.peaks.search.rounds import Search

# The transitions that tune the step with jumps, unless the user has set the length of warm-up.
_SETTLING, _SETTLING_SHARE = 140, 0.25
# Under a deadline, the search may take this share of the time that is left.
_SEARCH_SHARE = 0.3
_HOT_LEADS = 8


def search(
    runner: Runner, state: RunState, leads: Coordinates | None = None, *, are_given: bool
) -> Plan:
    """It climbs from the chains too. `are_given` says that those and the `leads` are the user's."""
    recipe, probe, clock = runner.recipe, runner.probe, runner.clock
    cold = (slice(None), 0) if recipe.num_temperatures else slice(None)
    key = ~state.key[0] ^ np.array([1, 0], np.uint32)
    with np.errstate(all="ignore"):
        points = take(state.tuner.point, cold)
        surveyor = Surveyor(recipe, probe, points, take(state.tuner.tuning.scales, cold))
        dispersed = runner.dispersed(jax.random.wrap_key_data(key, impl="threefry2x32"), POOL)
        found = Search(surveyor, dispersed)
        led_to, ends = found.follow(points.coordinates, are_given=are_given)
        if leads is not None:
            found.follow(leads, are_given=are_given)
        reserve = (1 - _SEARCH_SHARE) * clock.seconds_left
        found.explore(lambda: clock.seconds_left >= reserve)
        return make_plan(found, led_to, ends, superchain_ids(runner.num_chains))


def search_and_warm_up(
    runner: Runner,
    begun: Warmed,
    num_warmup: int | None,
    keep: Callable[..., None],
    leads: Coordinates | None,
    are_given: bool,
) -> Warmed:
    """With jumps it takes a whole warm-up only if the modes' charts cannot be the metric."""
    recipe, state = runner.recipe, with_modes(begun.state._replace(memory=None), None)
    if not recipe.searches or (num_warmup == 0 and not recipe.searches_fully):
        return warm_up(runner, begun, num_warmup, keep)
    if recipe.num_temperatures:
        return _tempered(runner, begun._replace(state=state), num_warmup, keep, leads, are_given)
    plan = begun.plan or search(runner, state, leads, are_given=are_given)
    is_fresh = begun.transitions == begun.wasted
    if plan.starts is not None and is_fresh:
        state = state._replace(tuner=state.tuner._replace(point=plan.starts))
    settling, jumps = _SETTLING if num_warmup is None else num_warmup, plan.jumps
    if jumps and plan.are_narrow and recipe.may_have_normal_chart and is_fresh:
        warmed = begun._replace(state=_in_charts(runner, state, plan), is_whole=True)
    else:
        settling = settling if num_warmup is None else round(_SETTLING_SHARE * num_warmup) * jumps
        begun = begun._replace(state=state, plan=plan)
        warmed = warm_up(runner, begun, num_warmup and num_warmup - settling, keep)
    return _settled(runner, warmed, plan, settling)


def _tempered(
    runner: Runner,
    begun: Warmed,
    num_warmup: int | None,
    keep: Callable[..., None],
    leads: Coordinates | None,
    are_given: bool,
) -> Warmed:
    """The search comes last, since hot chains have been where no climb may come."""
    settling = _SETTLING if num_warmup is None else round(_SETTLING_SHARE * num_warmup)
    warmed = warm_up(runner, begun, num_warmup and num_warmup - settling, keep)
    if not warmed.is_whole:
        return warmed
    rungs = take(warmed.state.tuner.point.coordinates, slice(_HOT_LEADS))
    starts = take(begun.state.tuner.point.coordinates, (slice(None), 0))
    each = [tuple(x.reshape(-1, *x.shape[2:]) for x in rungs), starts, *filter(None, [leads])]
    leads = concatenate(each)
    return _settled(runner, warmed, search(runner, warmed.state, leads, are_given=True), settling)


def with_modes(state: RunState, modes: Modes | None) -> RunState:
    tuner = state.tuner
    return state._replace(tuner=tuner._replace(shared=tuner.shared._replace(modes=modes)))


def _settled(runner: Runner, warmed: Warmed, plan: Plan, transitions: int) -> Warmed:
    warmed = warmed._replace(state=with_modes(warmed.state, plan.modes))
    if plan.jumps and warmed.is_whole:
        settled = follow(runner, warmed.state, transitions, warmed.transitions)
        history = concatenate([warmed.history, settled.history])
        warmed = warmed._replace(state=settled.state, history=history)
    return with_record(warmed, plan)


def with_record(warmed: Warmed, plan: Plan) -> Warmed:
    history = jax.tree.map(
        lambda x: np.array(x) if len(x) else np.zeros((1, *x.shape[1:]), x.dtype), warmed.history
    )
    history.search[:1] = plan.findings
    return warmed._replace(history=history, plan=plan)


def _in_charts(runner: Runner, state: RunState, plan: Plan) -> RunState:
    assert plan.modes is not None
    table = dataclasses.replace(plan.modes.mixture.table, kind="modes")
    tuner, log_step = pace.afresh(
        state.tuner.with_table(table, np.zeros(runner.num_chains, np.int32)), pace.TURNING_STEP
    )
    return state._replace(
        tuner=pace.set_pace(runner.recipe, tuner, Window(0, 1, LEARN, False), log_step, 1)
    )
