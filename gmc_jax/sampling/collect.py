"""Gathering draws on the host, with checkpoints, until a count, an ESS, a deadline or Ctrl-C."""

import dataclasses
import math
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from gmc_jax.adaptation.state import Row
from gmc_jax.common.doubts import Doubt, checked, warn
from gmc_jax.common.trees import Tree, named_leaves, take
from gmc_jax.common.xla import to_host_device
from gmc_jax.diagnostics.symmetry import Judge
from gmc_jax.engine.checkpoint import freeze
from gmc_jax.engine.evaluator import Evaluator
from gmc_jax.engine.loop import Chain, Segment
from gmc_jax.engine.runner import Runner
from gmc_jax.engine.searching import search_and_warm_up
from gmc_jax.engine.settings import Settings
from gmc_jax.engine.spacing import spaced
from gmc_jax.engine.state import RunState
from gmc_jax.engine.warming import Warmed
from gmc_jax.manifolds.poses import Quaternion, with_one_sign
from gmc_jax.manifolds.power import unwrap
from gmc_jax.results.migration import with_all_stats
from gmc_jax.results.result import Attached, Result
from gmc_jax.results.storage import remove_scratch_files
from gmc_jax.runtime.density import Code
from gmc_jax.runtime.memory import aligned_zeros
from gmc_jax.runtime.workers import copy_into
from gmc_jax.sampling.contracts import contract_doubts
from gmc_jax.sampling.directions import coarse_doubts, flat_doubts
from gmc_jax.sampling.probing import cold_points, lone_draw_doubts, noise_doubts, room_doubts
from gmc_jax.sampling.room import check_size
from gmc_jax.sampling.stopping import EssRule

# However large the file grows, writing it takes at most this share of the time.
_WRITING_SHARE = 0.1
# Under a deadline, this long is left for checking each stored number.
_CHECK_SECONDS = 3e-8
# The search for a symmetry may begin this many seconds after it.
_GRACE = 0.5
# A warm-up that takes fewer seconds than this is never worth a file.
_LONG_WARMUP = 2.0
_CUT_SHORT = Doubt(
    "deadline",
    "max_seconds cut the warm-up short, so the chains may be poorly tuned, or not yet in the bulk "
    "of the target. Allow more time; or resume, which ends the warm-up and makes these draws anew.",
)


class Goal(NamedTuple):
    num_samples: int
    target_ess: float | None
    checkpoint: Path | None
    checkpoint_seconds: float
    model_check: Callable[[Any], Any]  # a ready model's own, of the best last draw
    chooses_thin: bool = False


def finished(draws: Tree, settings: Settings) -> Tree:
    """Quaternions come with one sign."""
    leaves = [
        with_one_sign(x) if space and isinstance(unwrap(space)[0], Quaternion) else x
        for x, space in zip(jax.tree.leaves(draws), settings.spaces, strict=True)
    ]
    return jax.tree.unflatten(jax.tree.structure(draws), leaves)


def judge_of(code: Code, probe: Callable[[], Evaluator]) -> Judge:
    """The density can judge an alignment if the stored draws hold the whole position."""
    names = dict(zip(code.sources(), named_leaves(code.draw_shapes), strict=True))
    factors = range(code.num_factors)
    if not all(i in names for i in factors):
        return None
    return lambda x: probe().logdensity([x[names[i]] for i in factors])


def attach(runner: Runner) -> Attached:
    probe, clock = runner.probe, runner.clock
    judge = judge_of(runner.code, lambda: probe)
    return Attached(judge, deadline=clock.deadline + _GRACE, timing=clock.timing)


def warm_up_and_collect(
    runner: Runner, begun: Warmed, settings: Settings, goal: Goal, leads: Any, are_given: bool
) -> Result:
    """`leads` are points from which a search for modes should climb, as `search` takes them.

    A warm-up that lasts longer than the checkpoint's interval is saved too, with no draws."""
    due = math.inf if goal.checkpoint is None else None

    def settings_after(warmed: Warmed) -> Settings:
        return dataclasses.replace(
            settings,
            num_warmup=warmed.transitions,
            is_unfinished=not warmed.is_whole,
            funnels=warmed.funnels,
        )

    def keep(so_far: Callable[[], Warmed]) -> None:
        nonlocal due
        if due is not None and (began := time.monotonic()) >= due:
            warmed = so_far()
            draws, stats, _ = runner.no_draws(warmed.state)
            saved = freeze(runner.recipe.layout, warmed.state)
            result = Result(draws, stats, saved, warmed.history, settings_after(warmed))
            write_checkpoint(result.save, goal.checkpoint)
            due = next_save(began, goal.checkpoint_seconds)
        due = due or time.monotonic() + max(goal.checkpoint_seconds, _LONG_WARMUP)

    runner.clock.expect(later := goal.num_samples * settings.thin)
    warmed = begun
    if not begun.is_whole:
        warmed = search_and_warm_up(runner, begun, settings.asked_warmup, keep, leads, are_given)
    if goal.chooses_thin and warmed.is_whole:
        warmed, thin = spaced(runner, warmed)
        settings = dataclasses.replace(settings, thin=thin)
    runner.clock.expect(-later)
    collector = Collector(runner, warmed.state, warmed.history, settings_after(warmed), goal, None)
    return collector.run() if warmed.is_whole else collector.run(_CUT_SHORT)


def next_save(began: float, interval: float) -> float:
    return began + max(interval, (time.monotonic() - began) / _WRITING_SHARE)


def write_checkpoint(save: Callable[[Any], None], path: Any) -> None:
    try:
        if not jax.process_index():
            remove_scratch_files(path)
            save(path)
    except OSError as error:
        warn([Doubt("checkpoint", f"Could not write the checkpoint: {error}")])


class Collector:
    """Holds the draws of `earlier`, if any, and adds to them."""

    def __init__(
        self,
        runner: Runner,
        state: RunState,
        history: Row,
        settings: Settings,
        goal: Goal,
        earlier: Result | None,
    ) -> None:
        self.runner, self.state, self.history = runner, state, history
        self.settings, self.goal = settings, goal
        self._buffers: Tree = earlier and (
            earlier.draws,
            with_all_stats(earlier.stats, runner.no_draws(state).stats),
        )
        self._first = 0 if earlier is None else earlier.stats["lp"].shape[1]
        # One assignment updates both, so an interrupt cannot part the draws from the chains.
        self._reached: tuple[int, Callable[[], Chain]] = (self._first, lambda: state.chains)
        self._due = 0.0

    def run(self, *doubts: Doubt) -> Result:
        """`doubts` are about this call, and are reported with those about the draws."""
        total, stop = self._first + self.goal.num_samples, list(doubts)
        rule = self.goal.target_ess and EssRule(self.goal.target_ess)
        self.runner.clock.lap()
        try:
            while total > self._reached[0] and self._draw_until(total) and rule:
                total, why = self._next_total(rule)
                stop += why or self._refusal(total)
                total = self._reached[0] if len(stop) > len(doubts) else total
            if self._reached[0] < total:
                stop.append(
                    self._stopped(
                        "deadline",
                        f"Stopped by max_seconds={self.runner.clock.max_seconds:g}",
                        total,
                    )
                )
        except KeyboardInterrupt:
            if self._reached[0] == self._first:
                raise
            stop.append(self._stopped("interrupted", "Interrupted", total))
        state = self.state.after(self._reached[1]())
        self.runner.clock.lap()
        with np.errstate(all="ignore"):
            found = [
                doubt
                for check in (
                    room_doubts,
                    noise_doubts,
                    coarse_doubts,
                    flat_doubts,
                    contract_doubts,
                )
                for doubt in checked("the density", check, self.runner.probe, state)
            ]
            last = cold_points(state, self.runner.num_chains)
            best = take(last, last.logdensity.argmax())
            found += checked("the model's fit", self.goal.model_check, best)
            if self._reached[0] == 1:
                given = (self.runner.recipe.layout, self.state, state)
                found += checked("the chains' agreement", lone_draw_doubts, *given)
        if not self._first:
            # The starts, the search and these checks count towards the first window.
            counts = np.array(self.history.gradients)
            counts[:1] += self.runner.probe.report()
            self.history = self.history._replace(gradients=counts)
        self.settings = dataclasses.replace(
            self.settings, doubts=(*self.settings.doubts, *found, *stop)
        )
        try:
            self._save()
        except KeyboardInterrupt:
            text = "Interrupted in the last write, so the file may lack draws that this result has."
            doubts = (*self.settings.doubts, Doubt("checkpoint", text))
            self.settings = dataclasses.replace(self.settings, doubts=doubts)
        return self._result(to_host_device)._with(attach(self.runner))

    def _next_total(self, rule: EssRule) -> tuple[int, list[Doubt]]:
        result = self._result(lambda kept: kept)
        try:
            with np.errstate(all="ignore"):
                return rule.next_total(result._parameters(), np.asarray(result.stats["lp"]))
        except Exception as error:
            text = f"target_ess could not be checked, because of {error!r}. The draws are kept."
            return self._reached[0], [Doubt("target_ess", text)]

    def _is_out_of_time(self) -> bool:
        numbers = sum(x[:, 0].size for x in jax.tree.leaves(self._buffers[0])) * self._reached[0]
        return self.runner.clock.seconds_left <= _CHECK_SECONDS * numbers

    def _stopped(self, kind: str, opening: str, total: int) -> Doubt:
        text = f"{opening} after {self._reached[0]} of {total} draws."
        return Doubt(
            kind,
            text
            + " They are kept, and resume goes on from them." * (not self.settings.is_unfinished),
        )

    def _refusal(self, total: int) -> list[Doubt]:
        transitions = self.settings.num_warmup + total * self.settings.thin
        try:
            check_size(
                self.runner.code, self.runner.num_chains, self._reached[0] + total, transitions
            )
        except ValueError as error:
            return [Doubt("target_ess", f"target_ess was not reached: {error}")]
        return []

    def _draw_until(self, total: int) -> bool:
        """Whether there was time for it. There is always time for one chunk."""
        runner, (done, chains), thin = self.runner, self._reached, self.settings.thin
        if done > self._first and self._is_out_of_time():
            return False
        first, old, is_allocated = self.settings.num_warmup + done * thin, self._buffers, False
        runner.clock.expect((total - done) * thin)
        segment = Segment(first, first + (total - done) * thin, thin)
        for chunk in runner.advance(self.state.after(chains()), segment):
            for rows, part in chunk.fetched():
                if not is_allocated:
                    self._buffers, is_allocated = (
                        _allocated(part, old, runner.num_chains, total, done),
                        True,
                    )
                _store(self._buffers, part, rows, self._reached[0])
            self._reached = (self._reached[0] + chunk.num_draws, chunk.chains)
            if self._reached[0] < total and (began := time.monotonic()) >= self._due:
                self._save()
                self._due = next_save(began, self.goal.checkpoint_seconds)
            if self._is_out_of_time():
                break
        return self._reached[0] == total

    def _result(self, finish: Callable[[Tree], Tree]) -> Result:
        draws, stats = take(self._buffers, (slice(None), slice(self._reached[0])))
        saved = freeze(self.runner.recipe.layout, self.state.after(self._reached[1]()))
        draws, stats = finish((finished(draws, self.settings), stats))
        return Result(draws, stats, saved, self.history, self.settings)

    def _save(self) -> None:
        if self.goal.checkpoint is not None:
            write_checkpoint(self._result(lambda kept: kept).save, self.goal.checkpoint)


def _allocated(example: Tree, old: Tree, num_chains: int, total: int, done: int) -> Tree:
    new = jax.tree.map(lambda x: aligned_zeros((num_chains, total, *x.shape[2:]), x.dtype), example)
    if done:
        _store(new, jax.tree.map(lambda x: np.asarray(x)[:, :done], old), slice(None), 0)
    return new


def _store(buffers: Tree, part: Tree, rows: slice, first: int) -> None:
    for buffer, values in zip(jax.tree.leaves(buffers), jax.tree.leaves(part), strict=True):
        copy_into(buffer[rows, first : first + values.shape[1]], values)
