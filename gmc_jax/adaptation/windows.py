"""Running the windows of a warm-up from the host, and keeping what they have shown."""

import contextlib
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np

from gmc_jax.adaptation import length, pace, price, step_size
from gmc_jax.adaptation.refit import rescale
from gmc_jax.adaptation.state import Row, Tuner, row_of
from gmc_jax.adaptation.timetable import SCOUT, SURVEY, Schedule, Window
from gmc_jax.adaptation.widths import sigma_of, spreads
from gmc_jax.fit.draws import Draws, is_rising, without_flips
from gmc_jax.fit.funnel import changes_curvature
from gmc_jax.fit.hubs import Funnel, Hubs, find_hubs, may_be_a_ridge, named
from gmc_jax.kernels.target import Point
from gmc_jax.peaks.large_hessian import Evaluator
from gmc_jax.recipe import Recipe

# Funnels are sought in so many of the latest draws.
_FUNNEL_DRAWS = 1200
# In so few dimensions a funnel shows in the log density. A map can win its trial on a ridge, and
# still halve the ESS.
_FEW_DIMENSIONS = 10


class Measured(NamedTuple):
    """A tuner at the end of its window, and what a draw costs with it."""

    tuner: Tuner
    window: Window
    draws: Draws
    log_step: np.ndarray
    is_transient: bool  # the chains were still on their way
    sigma: float = 1
    gradients: float = 0
    cost: float = 0
    is_refined: bool = False


class Driver(NamedTuple):
    advance: Callable[[Tuner, Window], tuple[Tuner, Draws]]
    prepare: Callable[[Tuner], object]  # begins to compile the loop for tuners of that shape
    evaluator: Evaluator


class Windows:
    def __init__(self, recipe: Recipe, schedule: Schedule, driver: Driver, tuner: Tuner) -> None:
        self.recipe, self.schedule, self.driver = recipe, schedule, driver
        self.history: list[Row] = []
        self.latest = tuner  # fit to go on with, should warm-up be cut short
        # The blocks that may share a joint metric: each, until it is seen to cover its manifold.
        self.joinable = set(recipe.generators.motions)
        self.hubs: Hubs | None = None
        self.large_funnels: tuple[Funnel, ...] = ()  # of a target that is too large for `hubs`
        self.has_tried_a_map = False
        self._recent: list[Point] = []  # the draws since scouting, in which to look for funnels

    def measure(self, tuner: Tuner, window: Window) -> Measured:
        recipe, (tuner, draws) = self.recipe, self.driver.advance(tuner, window)
        draws = without_flips(recipe, tuner.fitted, draws, window.flips)
        log_step = step_size.tuned(tuner.step, window, recipe.target_acceptance_rate, tuner.turns)
        self.history.append(row_of(tuner, window.size, log_step))
        self.schedule.done += window.size
        tuner, is_mapped = rescale(recipe, tuner, draws, window.phase), tuner.is_mapped
        if recipe.learns and window.phase != SCOUT:
            is_narrow = price.is_concentrated(recipe, spreads(recipe, draws), tuner.kinds)
            self.joinable &= set(np.flatnonzero(is_narrow).tolist())
        if window.phase != SCOUT and not (recipe.num_temperatures and window.swaps):
            self.hubs = self._find_hubs(draws.pooled) or (self.hubs if is_mapped else None)
        # In a funnel the log density rises and falls widely.
        values = draws.points.value
        is_transient = not is_mapped and is_rising(values, recipe.layout.dimension)
        if window.phase == SURVEY:
            # Only a plain funnel counts so early, which spares a trial. Later draws judge the rest.
            is_plain = self.hubs and not (is_transient or may_be_a_ridge(recipe.layout, self.hubs))
            self.hubs, self._recent = self.hubs if is_plain else None, []
        return self.priced(Measured(tuner, window, draws, log_step, is_transient))

    @property
    def funnels(self) -> tuple[Funnel, ...]:
        """A curved ridge looks like a funnel that no map helps. Retries are enough for it."""
        if self.hubs is None:
            return self.large_funnels
        layout, is_tried = self.recipe.layout, self.has_tried_a_map and self.recipe.retries
        is_ridge = is_tried and may_be_a_ridge(layout, self.hubs)
        return tuple(
            x._replace(is_deep=x.is_deep and not is_ridge) for x in named(layout, self.hubs)
        )

    def _find_hubs(self, points: Point) -> Hubs | None:
        recipe, rows = self.recipe, _FUNNEL_DRAWS // points.value.shape[1]
        if not (recipe.layout.flat and recipe.has_full_root):
            return None
        self._recent = [jax.tree.map(lambda *x: np.concatenate(x)[-rows:], *self._recent, points)]
        hubs = find_hubs(recipe, self._recent[0])
        is_small = recipe.retries and recipe.layout.dimension <= _FEW_DIMENSIONS
        if hubs and is_small and may_be_a_ridge(recipe.layout, hubs):
            return None
        return hubs if hubs and changes_curvature(hubs, self.driver.evaluator) else None

    def priced(self, seen: Measured, least_sigma: float = 0) -> Measured:
        if seen.window.phase == SCOUT:
            return seen
        recipe, tuner = self.recipe, seen.tuner
        sigma = np.maximum(sigma_of(recipe, tuner, seen.draws, tuner.kinds), least_sigma)
        gradients = length.gradients(recipe, sigma, pace.typical(seen.log_step), tuner.turns)
        cost = (
            np.inf
            if self.has_outgrown(tuner)
            else gradients * price.work(recipe, tuner.shared.tables)
        )
        return seen._replace(sigma=sigma, gradients=gradients, cost=cost)

    def has_outgrown(self, tuner: Tuner) -> bool:
        """The joint metric loses directions far from its anchor, which σ does not show."""
        table = tuner.table("joint", "normal")
        return table is not None and not set(table.blocks) <= self.joinable

    def paced(self, seen: Measured) -> Tuner:
        return pace.set_pace(self.recipe, seen.tuner, seen.window, seen.log_step, seen.sigma)

    @contextlib.contextmanager
    def counting(self) -> Iterator[Evaluator]:
        """The gradients that are taken meanwhile belong to the last window."""
        evaluator = self.driver.evaluator
        before = evaluator.gradients
        yield evaluator
        self.add_to_last_row(gradients=evaluator.gradients - before)

    def add_to_last_row(self, **counts: float) -> None:
        row = self.history[-1]
        self.history[-1] = row._replace(**{k: getattr(row, k) + x for k, x in counts.items()})
