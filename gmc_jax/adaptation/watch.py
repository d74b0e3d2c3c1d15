"""What the host reads in the windows: the cost of a draw, the blocks that are spread, funnels."""

from typing import NamedTuple

import jax
import numpy as np

from gmc_jax.adaptation import length, pace, price
from gmc_jax.adaptation.state import Row, Tuner
from gmc_jax.adaptation.timetable import SURVEY, Window
from gmc_jax.adaptation.widths import sigma_of, spreads
from gmc_jax.fit.draws import Draws, is_rising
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
    """A window that has ended. Its tuner has been refitted, and still has the window's counts."""

    tuner: Tuner
    window: Window
    draws: Draws
    row: Row
    log_step: np.ndarray
    sigma: float
    gradients: float  # of a draw
    is_learned: bool
    is_transient: bool = False  # the chains were still on their way


class Watch:
    def __init__(self, recipe: Recipe, evaluator: Evaluator) -> None:
        self.recipe, self.evaluator = recipe, evaluator
        # The blocks that may share a joint metric: each, until it is seen to cover its manifold.
        self.joinable = set(recipe.generators.motions)
        self.hubs: Hubs | None = None
        self.large_funnels: tuple[Funnel, ...] = ()  # of a target that is too large for `hubs`
        self.has_tried_a_map = False
        self._recent: list[Point] = []  # the draws since scouting, in which to look for funnels

    def read(self, seen: Measured) -> Measured:
        recipe, (tuner, window, draws, *_) = self.recipe, seen
        if recipe.learns:
            is_narrow = price.is_concentrated(recipe, spreads(recipe, draws), tuner.kinds)
            self.joinable &= set(np.flatnonzero(is_narrow).tolist())
        if not (recipe.num_temperatures and window.swaps):
            self.hubs = self._find_hubs(draws.pooled) or (self.hubs if tuner.is_mapped else None)
        # In a funnel the log density rises and falls widely.
        is_transient = not tuner.is_mapped and is_rising(draws.values, recipe.layout.dimension)
        if window.phase == SURVEY:
            # Only a plain funnel counts so early, which spares a trial. Later draws judge the rest.
            is_plain = self.hubs and not (is_transient or may_be_a_ridge(recipe.layout, self.hubs))
            self.hubs, self._recent = self.hubs if is_plain else None, []
        return seen._replace(is_transient=is_transient)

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
        return hubs if hubs and changes_curvature(hubs, self.evaluator) else None

    def repriced(self, seen: Measured, least_sigma: float = 0) -> Measured:
        recipe, tuner = self.recipe, seen.tuner
        sigma = np.maximum(sigma_of(recipe, tuner, seen.draws, tuner.kinds), least_sigma)
        gradients = length.gradients(recipe, sigma, pace.typical(seen.log_step), tuner.turns)
        return seen._replace(sigma=sigma, gradients=gradients)

    def cost(self, seen: Measured) -> float:
        """The joint metric loses directions far from its anchor, which σ does not show."""
        table = seen.tuner.table("joint", "normal")
        if table is not None and not set(table.blocks) <= self.joinable:
            return np.inf
        return seen.gradients * price.work(self.recipe, seen.tuner.shared.tables)
