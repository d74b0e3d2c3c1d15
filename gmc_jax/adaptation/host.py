"""The order of warm-up on the host, where each choice can be measured."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gmc_jax.adaptation import block_fit, choice, length, pace, rescue, step_size
from gmc_jax.adaptation.climb import Probe
from gmc_jax.adaptation.evidence import (
    Evidence,
    JointEvidence,
    block_sigmas,
    is_climbing,
    sigma_of,
    spreads,
)
from gmc_jax.adaptation.peaks import Peaks, find_peaks, with_joint
from gmc_jax.adaptation.recipe import Recipe
from gmc_jax.adaptation.state import DENSE, JOINT, SIMPLE, Row, Tuner, root_table, row_of
from gmc_jax.adaptation.timetable import (
    LEARN,
    LEARNING,
    REVIEW,
    SCOUT,
    SETTLE,
    SURVEY,
    Schedule,
    Window,
)
from gmc_jax.common.anywhere import choose, median
from gmc_jax.common.trees import take

# Scales and the cost of a draw have settled when they change by less than these factors.
_STEADY_SCALES, _STEADY_COST = math.log(2), 1.25
# Settling goes on, with these windows, after a divergence or if the length grew by this factor.
_MORE_SETTLING, _GROWN = (100, 100), 1.5


class Measured(NamedTuple):
    """A tuner at the end of its window, and what a draw costs with it."""

    tuner: Tuner
    window: Window
    evidence: Evidence
    log_step: Any
    sigma: Any
    gradients: Any
    cost: Any
    is_restless: bool  # the chains or their scales were still on the way
    is_refined: bool = False


class HostWarmup:
    def __init__(
        self,
        recipe: Recipe,
        schedule: Schedule,
        advance: Callable[[Tuner, Window], tuple[Tuner, Evidence]],
        probe: Probe,
        tuner: Tuner,
    ) -> None:
        self.recipe, self.schedule, self._advance, self._probe = recipe, schedule, advance, probe
        self._starts = tuner.point
        self._peaks: Peaks | None = None
        self._can_join = np.True_  # for each block, until it is seen to cover its manifold
        self.history: list[Row] = []
        self.latest = tuner  # fit to go on with, should warm-up be cut short

    def run(self) -> Tuner:
        best = self.scout()
        if best is not None and self.recipe.learns:
            self.latest = self._paced(self.learn(self.rescue(best)))
        for window in self.schedule.remaining(LEARN):
            self.latest = self._paced(self._measure(self.latest, window))
        return self.settle()

    def scout(self) -> Measured | None:
        best = None
        for window in self.schedule.remaining(SCOUT, SURVEY):
            best = self._measure(self.latest, window)
            self.latest = self._paced(best)
        if best is None and (again := self.schedule.more(LEARN, LEARNING[1])):
            return self._measure(self.latest, again)
        return best

    def rescue(self, best: Measured) -> Measured:
        """Chains at different heights are judged by the mass of their peaks."""
        if not rescue.are_apart(self.recipe, best.evidence):
            return best
        if self._can_join.any() and self.recipe.has_full_root:
            return self._climb(best)
        return self._restart(best, rescue.levels(best.evidence), 0, np.True_)

    def learn(self, best: Measured) -> Measured:
        untried = [self.joint_metric, self.dense_metric]
        # A slow direction may show only once the scales have been refined.
        for _ in range(2):
            for propose in list(untried):
                best, candidate = propose(best)
                if candidate is not None:
                    members, best = self._can_join, self.take_up(candidate, best)
                    if (members == self._can_join).all():
                        untried.remove(propose)
            best = self.refine(best)
        if not self.schedule.is_elastic:
            best = self.refine(best._replace(is_refined=False), is_thorough=True)
        return best

    def joint_metric(self, best: Measured) -> tuple[Measured, Tuner | None]:
        recipe, modes = self.recipe, best.tuner.shared.modes
        if not recipe.has_joint or (modes == JOINT).any():
            return best, None
        members = self._can_join
        if recipe.metric == "auto":
            sigmas = block_sigmas(best.tuner.tuning, best.evidence)
            is_far = is_climbing(best.evidence.draws.value, recipe.layout.dimension)
            pays = choice.joint_pays(recipe, np.inf if is_far else best.cost, sigmas)
            if not (
                (members & choice.holds_back(sigmas) & pays).any() and self.schedule.has(LEARN)
            ):
                return best, None
        if self._peaks is None or (self._peaks.members != members).any():
            best = self._climb(best)
        assert self._peaks is not None
        return best, with_joint(recipe, best.tuner, self._peaks)

    def dense_metric(self, best: Measured) -> tuple[Measured, Tuner | None]:
        recipe = self.recipe
        wanted = np.array(recipe.dense_candidates) & (best.tuner.shared.modes == SIMPLE)
        if recipe.metric != "dense" and wanted.any():
            sigmas = block_sigmas(best.tuner.tuning, best.evidence)
            wanted &= choice.is_worth_a_trial(sigmas, np.array(recipe.dense_surcharges))
            wanted &= choice.holds_back(np.append(sigmas * wanted, best.sigma))[
                :-1
            ] & self.schedule.has(LEARN)
        return best, block_fit.with_dense(
            best.tuner, wanted, best.evidence
        ) if wanted.any() else None

    def take_up(self, candidate: Tuner, best: Measured) -> Measured:
        """A new kind of metric is refined before it meets the old, unless the user chose it."""
        candidate, log_step = pace.afresh(candidate)
        expected = best._replace(tuner=candidate, log_step=log_step, sigma=1)
        if (window := self.schedule.more(LEARN, LEARNING[0])) is None:
            return expected._replace(is_refined=True)
        new = self.refine(self._measure(self._paced(expected), window))
        return self._cheaper(new, best) if self.recipe.metric == "auto" else new

    def refine(self, best: Measured, *, is_thorough: bool = False) -> Measured:
        """Refit in ever longer windows, while that lowers the cost of a draw."""
        for size in LEARNING[best.window.phase == LEARN :]:
            self.latest = self._paced(best)
            is_cheap = best.gradients <= choice.FEW_GRADIENTS and not best.is_restless
            if (
                best.is_refined
                or self._has_outgrown(best)
                or (is_cheap and not is_thorough)
                or not (window := self.schedule.more(LEARN, size))
            ):
                break
            new = self._cheaper(self._measure(self._refitted(best), window), best)
            is_steady = new.cost * _STEADY_COST > best.cost and not new.is_restless
            best = new._replace(
                is_refined=is_steady and size >= block_fit.LONG_WINDOW and not is_thorough
            )
        return best._replace(is_refined=True)

    def settle(self) -> Tuner:
        sigma, is_unsure = None, False

        def run(window: Window) -> None:
            nonlocal sigma, is_unsure
            new = self._measure(self.latest, window)
            if sigma is not None:
                # Flips look like a slow direction. Without them, two windows measure better.
                new = new._replace(
                    sigma=sigma if self.recipe.flips else math.hypot(sigma, new.sigma) / 2**0.5
                )
            sigma, self.latest = new.sigma, self._stretched(self._paced(new), new)
            has_grown = self.latest.shared.length > _GROWN * new.tuner.shared.length
            is_unsure = has_grown or step_size.diverges(new.tuner.step, window.size)

        for window in self.schedule.remaining(REVIEW, SETTLE):
            run(window)
        for size in _MORE_SETTLING:
            if is_unsure and (more := self.schedule.more(SETTLE, size)):
                run(more)
        return self.latest

    def _stretched(self, paced: Tuner, old: Measured) -> Tuner:
        recipe = self.recipe
        is_due = (
            recipe.learns and recipe.kernel == "hmc" and recipe.layout.flat and not recipe.flips
        )
        if not (is_due and old.window.phase == SETTLE and paced.shared.modes[-1] == SIMPLE):
            return paced
        angle = length.slowest_angle(old.evidence.of_witnesses().draws.coordinates[-1])
        exits = old.tuner.step.exits.mean() / old.window.size
        longest = length.stretched(paced.shared.length, old.tuner.shared.length, angle, exits)
        return paced._replace(
            shared=paced.shared._replace(length=longest.astype(paced.shared.length.dtype))
        )

    def _measure(self, tuner: Tuner, window: Window) -> Measured:
        recipe, (tuner, evidence) = self.recipe, self._advance(tuner, window)
        log_step = step_size.tuned(tuner.step, window.size, window.phase)
        self.history.append(row_of(tuner, window.size, log_step))
        self.schedule.done += window.size
        is_restless = is_climbing(evidence.draws.value, recipe.layout.dimension)
        if recipe.learns and window.phase <= LEARN:
            tuner, log_step, change = block_fit.rescale(tuner, log_step, window.size, evidence)
            is_restless |= median(change) > _STEADY_SCALES
        if recipe.learns and window.phase != SCOUT:
            self._can_join = self._can_join & choice.can_join(recipe, spreads(recipe, evidence))
        return self._priced(Measured(tuner, window, evidence, log_step, 1, 0, 0, is_restless))

    def _priced(self, seen: Measured) -> Measured:
        if seen.window.phase == SCOUT:
            return seen
        sigma = sigma_of(self.recipe, seen.tuner, seen.evidence)
        gradients = length.gradients_per_draw(
            sigma, pace.typical(seen.log_step), self.recipe.stages
        )
        cost = gradients * choice.work(self.recipe, seen.tuner.shared.modes)
        cost = np.inf if self._has_outgrown(seen) else cost
        return seen._replace(sigma=sigma, gradients=gradients, cost=cost)

    def _has_outgrown(self, seen: Measured) -> bool:
        """The joint metric loses directions far from its anchor, which σ does not show."""
        return bool(((seen.tuner.shared.modes == JOINT) & ~self._can_join).any())

    def _cheaper(self, new: Measured, old: Measured) -> Measured:
        """The trial. Both are priced on the new draws, which have seen more of the target."""
        if (old.tuner.shared.modes == SIMPLE).all() and (new.tuner.shared.modes == SIMPLE).all():
            return new
        tuning = old.tuner.tuning._replace(simple=new.tuner.tuning.simple)
        tuner = old.tuner._replace(point=new.tuner.point, tuning=tuning)
        old = self._priced(
            old._replace(tuner=tuner, evidence=new.evidence, is_restless=new.is_restless)
        )
        return new if choice.wins(new.cost, old.cost) else old

    def _paced(self, seen: Measured) -> Tuner:
        return pace.set_pace(self.recipe, seen.tuner, seen.window, seen.log_step, seen.sigma)

    def _refitted(self, best: Measured) -> Tuner:
        tuner, modes = best.tuner, best.tuner.shared.modes
        tuner = block_fit.with_dense(tuner, modes == DENSE, best.evidence)
        if (modes == JOINT).any():
            assert tuner.shared.table is not None
            roots = JointEvidence.of(self.recipe, tuner, best.evidence).refit(
                self.recipe, tuner.shared.table.roots
            )
            tuner = tuner.with_metric(modes, root_table(roots, tuner.tuning.slot))
        sigma = best.sigma if (modes == SIMPLE).any() else min(best.sigma, pace.WELL_WHITENED)
        return self._paced(best._replace(tuner=tuner, sigma=sigma))

    def _climb(self, best: Measured) -> Measured:
        members = self._can_join
        peaks = find_peaks(self.recipe, best.tuner, self._starts, members, self._probe)
        self._add_to_last_row(gradients=peaks.gradients)
        point = choose(peaks.is_astray, take(peaks.points, peaks.cluster), best.tuner.point)
        best = best._replace(
            tuner=best.tuner._replace(point=point),
            is_restless=best.is_restless or peaks.is_astray.any(),
        )
        self._peaks = peaks
        self._add_to_last_row(restarts=peaks.is_astray.sum())
        if not self.recipe.has_full_root:
            return best
        # A chain that is on none of the peaks that were climbed may have found a better one.
        masses = np.where(
            peaks.is_sure | peaks.is_astray, peaks.masses[peaks.cluster], np.nanmax(peaks.masses)
        )
        return self._restart(
            best, masses, self.recipe.generators.mask(members).sum(), ~peaks.is_astray
        )

    def _restart(self, best: Measured, masses: Any, measured: int, is_settled: Any) -> Measured:
        picks = rescue.donors(self.recipe, masses, measured, best.evidence, is_settled)
        self._add_to_last_row(restarts=((picks != np.arange(len(picks))) & is_settled).sum())
        if self._peaks is not None:
            self._peaks = self._peaks._replace(cluster=self._peaks.cluster[picks])
        self._starts = take(self._starts, picks)
        evidence = best.evidence._replace(draws=take(best.evidence.draws, (slice(None), picks)))
        tuner = rescue.restarted(best.tuner, picks)
        return self._priced(
            best._replace(tuner=tuner, evidence=evidence, log_step=best.log_step[picks])
        )

    def _add_to_last_row(self, **counts: Any) -> None:
        row = self.history[-1]
        self.history[-1] = row._replace(**{k: getattr(row, k) + x for k, x in counts.items()})
