"""The order of warm-up on the host, where each choice can be measured."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from gmc_jax.adaptation import block_fit, choice, length, pace, rescue, step_size
from gmc_jax.adaptation.evidence import (
    Evidence,
    JointEvidence,
    block_sigmas,
    is_climbing,
    sigma_by_root,
    sigma_of,
    spreads,
    widest_direction,
)
from gmc_jax.adaptation.hubs import Hubs, find_hubs
from gmc_jax.adaptation.map_fit import changes_curvature, fit_mapping
from gmc_jax.adaptation.peaks import Climber, Peaks, find_peaks, fresh_starts, with_joint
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
from gmc_jax.common.anywhere import choose
from gmc_jax.common.trees import take
from gmc_jax.kernels.target import Point

# Refining ends when a window of this many transitions lowers the cost by less than this factor.
_LONG_WINDOW, _GAIN = 100, 1.25
# Settling goes on with these windows while trajectories diverge.
_MORE_SETTLING = (100, 100, 200)
# Funnels are sought in so many of the latest draws.
_FUNNEL_DRAWS = 1200


class Measured(NamedTuple):
    """A tuner at the end of its window, and what a draw costs with it."""

    tuner: Tuner
    window: Window
    evidence: Evidence
    log_step: Any
    sigma: Any
    gradients: Any
    cost: Any
    is_restless: bool  # the chains were still on the way
    is_refined: bool = False


class HostWarmup:
    def __init__(
        self,
        recipe: Recipe,
        schedule: Schedule,
        advance: Callable[[Tuner, Window], tuple[Tuner, Evidence]],
        climber: Climber,
        tuner: Tuner,
    ) -> None:
        self.recipe, self.schedule = recipe, schedule
        self._advance, self._climber = advance, climber
        self._starts = tuner.point
        self._peaks: Peaks | None = None
        self._can_join = np.True_  # for each block, until it is seen to cover its manifold
        self._recent: list[Point] = []  # the draws since scouting, in which to look for funnels
        self._untried = [self.change_of_variables, self.joint_metric, self.dense_metric]
        self.hubs: Hubs | None = None
        self.history: list[Row] = []
        self.latest = tuner  # fit to go on with, should warm-up be cut short

    def run(self) -> Tuner:
        best = self.scout()
        if best is not None and self.recipe.learns:
            self.latest = self._paced(self.learn(self.rescue(best)))
        # What is left of a length that the user gave.
        while not self.schedule.is_elastic and (window := self.schedule.more(LEARN, LEARNING[-1])):
            self.latest = self._paced(self._measure(self.latest, window))
        best = self.settle()
        if best is not None and self.schedule.is_elastic:
            self.reconsider(best)
        return self.latest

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
        if self._can_join.any():
            return self._climb(best)
        return self._restart(best, rescue.levels(best.evidence), 0, np.True_)

    def learn(self, best: Measured) -> Measured:
        """Each kind of metric has one trial, as soon as it looks worth one."""
        while True:
            for propose in self._untried:
                best, candidate = propose(best)
                if candidate is not None:
                    members, best = self._can_join, self.take_up(candidate, best)
                    if (members == self._can_join).all() or propose != self.joint_metric:
                        self._untried.remove(propose)
                    break
            else:
                has_time_to_fill = not self.schedule.is_elastic and self.schedule.has(LEARN)
                if best.is_refined and not has_time_to_fill:
                    return best
                best = self.refine(best._replace(is_refined=False), is_thorough=best.is_refined)

    def reconsider(self, best: Measured) -> None:
        """A long ridge or a funnel may show only while settling. Flips would look like one."""
        if self.recipe.flips or not self.recipe.learns:
            return
        done, window = self.schedule.done, best.window._replace(phase=LEARN)
        best = self.learn(best._replace(window=window, is_refined=True))
        if self.schedule.done > done:
            self.schedule.settle_again()
            self.latest = self._paced(best)
            self.settle()

    def change_of_variables(self, best: Measured) -> tuple[Measured, Tuner | None]:
        return best, self._mapped(best.tuner) if self._has_untried_funnel(best) else None

    def joint_metric(self, best: Measured) -> tuple[Measured, Tuner | None]:
        recipe, modes = self.recipe, best.tuner.shared.modes
        if not recipe.has_joint or (modes >= JOINT).any():
            return best, None
        members, is_chosen = self._can_join, recipe.metric != "auto"
        if not (is_chosen or (members.any() and self.schedule.has(LEARN))):
            return best, None
        cost = np.inf if best.is_restless else best.cost
        sigmas = block_sigmas(best.tuner.tuning, best.evidence)
        pays = is_chosen or (members & choice.joint_pays(recipe, cost, sigmas)).any()
        # A large target is climbed in any case, since its draws may hide a slow direction.
        if not pays and recipe.has_full_root:
            return best, None
        if self._peaks is None or (self._peaks.members != members).any():
            best = self._climb(best)
        assert self._peaks is not None
        if not pays:
            scales = recipe.generators.scales(best.tuner.tuning.simple)[:1]
            root, mask = self._peaks.found[0].root, recipe.generators.mask(members)
            pays = choice.joint_pays(recipe, cost, widest_direction(root, mask / scales)[1])
        return best, with_joint(recipe, best.tuner, self._peaks) if pays else None

    def dense_metric(self, best: Measured) -> tuple[Measured, Tuner | None]:
        recipe = self.recipe
        if best.is_restless and not best.is_refined:  # draws on the way give no second moment
            return best, None
        wanted = np.array(recipe.dense_candidates) & (best.tuner.shared.modes == SIMPLE)
        if recipe.metric != "dense" and wanted.any():
            sigmas = block_sigmas(best.tuner.tuning, best.evidence)
            wanted &= choice.is_worth_a_trial(sigmas, np.array(recipe.dense_surcharges))
            wanted &= self.schedule.has(LEARN)
        if not wanted.any():
            return best, None
        return best, block_fit.with_dense(best.tuner, wanted, best.evidence)

    def take_up(self, candidate: Tuner, best: Measured) -> Measured:
        """A new kind of metric is refined before it meets the old, unless the user chose it."""
        candidate, log_step = pace.afresh(candidate)
        expected = best._replace(tuner=candidate, log_step=log_step, sigma=1)
        if (window := self.schedule.more(LEARN, LEARNING[0])) is None:
            return expected._replace(is_refined=True)
        new = self.refine(self._measure(self._paced(expected), window))
        is_chosen = self.recipe.metric != "auto" and candidate.shared.mapping is None
        return new if is_chosen else self._cheaper(new, best)

    def refine(self, best: Measured, *, is_thorough: bool = False) -> Measured:
        """Refit in ever longer windows, while that lowers the cost of a draw."""
        for size in LEARNING[best.window.phase == LEARN :]:
            self.latest = self._paced(best)
            is_final = self._is_final(best.tuner)
            is_cheap = (is_final or best.gradients <= choice.FEW_GRADIENTS) and not best.is_restless
            is_cheap &= not self._gains_late(best) or best.window.size >= _LONG_WINDOW
            if (
                best.is_refined
                or self._has_outgrown(best)
                or self._has_untried_funnel(best)
                or (is_cheap and not is_thorough)
                or not (window := self.schedule.more(LEARN, size))
            ):
                break
            new = self._cheaper(self._measure(self._refitted(best), window), best)
            is_steady = new.cost * _GAIN > best.cost and not new.is_restless
            is_steady &= not self._gains_late(new)
            best = new._replace(is_refined=is_steady and size >= _LONG_WINDOW and not is_thorough)
        return best._replace(is_refined=True)

    def settle(self) -> Measured | None:
        last, more = None, iter(_MORE_SETTLING)
        while window := next(self.schedule.remaining(REVIEW, SETTLE), None) or self._if_unsafe(
            last, next(more, 0)
        ):
            new = self._measure(self.latest, window)
            # Flips look like a slow direction.
            last = new._replace(sigma=last.sigma) if last and self.recipe.flips else new
            self.latest = self._stretched(self._paced(last), last)
        return last

    def _if_unsafe(self, last: Measured | None, size: int) -> Window | None:
        has_diverged = last and step_size.diverges(last.tuner.step, last.window.size)
        return self.schedule.more(SETTLE, size) if has_diverged and size else None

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
        # In a funnel the log density rises and falls widely.
        is_plain = tuner.shared.mapping is None
        is_restless = is_plain and is_climbing(evidence.draws.value, recipe.layout.dimension)
        if recipe.learns and window.phase <= LEARN:
            tuner = block_fit.rescale(recipe, tuner, evidence, window.phase)
        if recipe.learns and window.phase != SCOUT:
            self._can_join = self._can_join & choice.can_join(
                recipe, spreads(recipe, evidence), tuner.shared.modes
            )
        if window.phase > SURVEY and recipe.layout.flat and recipe.has_full_root:
            draws = self._with_recent(evidence.of_witnesses().draws)
            hubs = find_hubs(recipe, draws)
            if hubs and recipe.has_walls and not changes_curvature(hubs, self._climber.probe):
                hubs = None
            self.hubs = hubs or (None if is_plain else self.hubs)
        return self._priced(Measured(tuner, window, evidence, log_step, 1, 0, 0, is_restless))

    def _with_recent(self, draws: Point) -> Point:
        rows = _FUNNEL_DRAWS // draws.value.shape[1]
        self._recent = [jax.tree.map(lambda *x: np.concatenate(x)[-rows:], *self._recent, draws)]
        return self._recent[0]

    def _priced(self, seen: Measured, least_sigma: Any = 0) -> Measured:
        if seen.window.phase == SCOUT:
            return seen
        sigma = np.maximum(sigma_of(self.recipe, seen.tuner, seen.evidence), least_sigma)
        gradients = length.gradients_per_draw(sigma, pace.typical(seen.log_step), self.recipe)
        cost = gradients * choice.work(self.recipe, seen.tuner.shared)
        cost = np.inf if self._has_outgrown(seen) else cost
        return seen._replace(sigma=sigma, gradients=gradients, cost=cost)

    def _has_untried_funnel(self, best: Measured) -> bool:
        is_open = self.change_of_variables in self._untried and best.tuner.shared.mapping is None
        is_hard = best.gradients > choice.FEW_GRADIENTS or best.tuner.step.instabilities.any()
        return bool(
            is_open and self.recipe.may_map and self.hubs and is_hard and self.schedule.has(LEARN)
        )

    def _mapped(self, tuner: Tuner) -> Tuner:
        if self.hubs is None:
            return tuner
        mapping, gradients = fit_mapping(self.hubs, self._climber.probe)
        self._add_to_last_row(gradients=gradients)
        return tuner.with_mapping(mapping)

    def _is_final(self, tuner: Tuner) -> bool:
        """Whether a refit would change nothing."""
        return not self.recipe.has_full_root and bool((tuner.shared.modes == JOINT).all())

    def _gains_late(self, seen: Measured) -> bool:
        """A map learns only of where the chains have been."""
        return seen.tuner.shared.mapping is not None

    def _has_outgrown(self, seen: Measured) -> bool:
        """The joint metric loses directions far from its anchor, which σ does not show."""
        return bool(((seen.tuner.shared.modes == JOINT) & ~self._can_join).any())

    def _cheaper(self, new: Measured, old: Measured) -> Measured:
        """The trial. Both are priced on the new draws, which have seen more of the target."""
        was_simple = (old.tuner.shared.modes == SIMPLE).all()
        is_same = self._is_final(old.tuner) and self._is_final(new.tuner)
        if is_same or (was_simple and (new.tuner.shared.modes == SIMPLE).all()):
            return new
        is_foreseen = was_simple and not self.recipe.has_full_root
        is_foreseen &= (new.tuner.shared.modes == JOINT).any()
        foreseen = sigma_by_root(self.recipe, new.tuner, new.evidence) if is_foreseen else 0
        tuning = old.tuner.tuning._replace(simple=new.tuner.tuning.simple)
        tuner = old.tuner._replace(point=new.tuner.point, tuning=tuning)
        old = self._priced(
            old._replace(tuner=tuner, evidence=new.evidence, is_restless=new.is_restless), foreseen
        )
        if new.tuner.shared.mapping is not None and old.tuner.shared.mapping is None:
            # σ understates what an uncured funnel costs, so a map need only save gradients.
            return old if new.gradients > old.gradients else new
        return old if new.cost > old.cost else new

    def _paced(self, seen: Measured) -> Tuner:
        return pace.set_pace(self.recipe, seen.tuner, seen.window, seen.log_step, seen.sigma)

    def _refitted(self, best: Measured) -> Tuner:
        tuner, modes = best.tuner, best.tuner.shared.modes
        tuner = block_fit.with_dense(tuner, modes == DENSE, best.evidence)
        if tuner.shared.mapping is not None:
            tuner = self._mapped(tuner)
        # A large root stays: a window has far too few draws to improve on the peak's.
        if (modes == JOINT).any() and self.recipe.has_full_root:
            assert tuner.shared.table is not None
            roots = JointEvidence.of(self.recipe, tuner, best.evidence).refit(
                self.recipe, tuner.shared.table.roots
            )
            tuner = tuner.with_metric(modes, root_table(roots, tuner.tuning.slot))
        return self._paced(best._replace(tuner=tuner))

    def _climb(self, best: Measured) -> Measured:
        members = self._can_join
        peaks, gradients = find_peaks(self._climber, best.tuner, self._starts, members)
        self._add_to_last_row(gradients=gradients)
        point = choose(peaks.is_astray, fresh_starts(self._climber, peaks), best.tuner.point)
        best = best._replace(
            tuner=best.tuner._replace(point=point),
            # A step that is too large is mended at once, but one that is too small only slowly.
            log_step=np.where(peaks.is_astray, best.log_step.max(), best.log_step),
            is_restless=best.is_restless or peaks.is_astray.any(),
        )
        self._peaks = peaks
        self._add_to_last_row(restarts=peaks.is_astray.sum())
        if np.isnan(peaks.masses).any():
            return self._restart(best, rescue.levels(best.evidence), 0, ~peaks.is_astray)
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
