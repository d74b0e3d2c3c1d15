"""Climbing from where the chains are, and restarting those that are lost. For the host."""

import numpy as np

from gmc_jax.adaptation.state import Tuner
from gmc_jax.adaptation.timetable import LEARN, LEARNING
from gmc_jax.adaptation.windows import Measured, Windows
from gmc_jax.common.anywhere import choose
from gmc_jax.common.trees import take
from gmc_jax.flows.generators import Generators
from gmc_jax.peaks import clusters, rescue


class Climber:
    def __init__(self, windows: Windows) -> None:
        self._windows, self._recipe, self._starts = windows, windows.recipe, windows.latest.point
        self.peaks: clusters.Peaks | None = None

    def rescue(self, best: Measured) -> Measured:
        """Chains at different heights are judged by the mass of their modes."""
        if self._recipe.num_temperatures or not rescue.are_apart(best.draws, self._dimension):
            return best
        if members := tuple(sorted(self._windows.joinable)):
            return self.climb(best, members)
        return self._restart(best, best.draws.levels, np.zeros(len(best.log_step), bool))

    @property
    def _dimension(self) -> int:
        return self._recipe.layout.dimension

    def climb(self, best: Measured, members: tuple[int, ...]) -> Measured:
        """Afterwards `peaks` are those of these blocks, and chains that were astray are on them."""
        if self.peaks is not None and self.peaks.generators.members == members:
            return best
        windows, tuner, recipe = self._windows, best.tuner, self._recipe
        generators, evaluator = Generators(recipe.layout.blocks, members), windows.driver.evaluator
        starts, scales = (
            rescue.starting_points(tuner.point, self._starts),
            generators.scales(tuner.tuning.scales),
        )
        with windows.counting():
            self.peaks = peaks = clusters.find_peaks(
                recipe, generators, evaluator, tuner.point, starts, scales
            )
        is_astray, tops = clusters.are_astray(peaks, tuner.point), take(peaks.points, peaks.cluster)
        windows.add_to_last_row(restarts=is_astray.sum())
        levels = np.where(is_astray, tops.value, best.draws.levels)
        if is_astray.any():
            if not recipe.has_full_root:
                trees = clusters.flows_by_fit(recipe.layout, peaks, evaluator)[0]
                tops = clusters.fresh_starts(peaks, peaks.cluster, trees, evaluator)
            best = best._replace(
                tuner=tuner._replace(point=choose(is_astray, tops, tuner.point)),
                # A step that is too large is mended at once, but one that is too small only slowly.
                log_step=np.where(is_astray, best.log_step.max(), best.log_step),
                is_transient=True,
            )
        if recipe.num_temperatures:
            return best
        best = self._restart(best, levels, is_astray)
        # A chain must have settled in its mode before that can be weighed.
        is_open = is_astray.any() and len(set(self.peaks.cluster)) > 1
        if is_open and (window := windows.schedule.more(LEARN, LEARNING[0])):
            seen = windows.measure(windows.paced(best), window)
            best = self._restart(seen, seen.draws.levels, is_astray & False)._replace(
                window=best.window
            )
        return best

    def apart_by_sign(self, tuner: Tuner) -> clusters.Peaks:
        """A motion serves x and −x alike, but each needs a chart of its own."""
        assert self.peaks is not None
        generators, point = self.peaks.generators, tuner.point
        with self._windows.counting() as evaluator:
            given = (evaluator, point, point, generators.scales(tuner.tuning.scales))
            return clusters.find_peaks(self._recipe, generators, *given, in_chart=True)

    def _restart(self, best: Measured, levels: np.ndarray, has_moved: np.ndarray) -> Measured:
        if self._recipe.pins_chains:
            return best
        windows, draws, peaks = self._windows, best.draws, self.peaks
        depths, modes = (
            rescue.depths_by_level(draws, levels, self._dimension),
            np.arange(len(levels)),
        )
        if peaks is not None:
            by_bounds = clusters.depths_by_bounds(peaks, draws, windows.driver.evaluator)
            depths, modes = np.fmax(depths, by_bounds), peaks.cluster
        picks = rescue.donors(draws, depths, ~has_moved, self._dimension)
        windows.history[-1] = windows.history[-1].with_restarts(picks, depths, modes, has_moved)
        self.peaks, self._starts = peaks and peaks.of_chains(picks), take(self._starts, picks)
        tuner, log_step = best.tuner.of_chains(picks), best.log_step[picks]
        return windows.priced(
            best._replace(tuner=tuner, draws=draws.of_chains(picks), log_step=log_step)
        )
