"""Climbing from where the chains are, and restarting those that are lost. For the host."""

import numpy as np

from gmc_jax.adaptation.state import Tuner
from gmc_jax.adaptation.watch import Measured, Watch
from gmc_jax.common.anywhere import choose
from gmc_jax.common.trees import take
from gmc_jax.flows.generators import Generators
from gmc_jax.kernels.target import Point
from gmc_jax.peaks import clusters, rescue


class Climber:
    def __init__(self, watch: Watch, starts: Point) -> None:
        self._watch, self._recipe, self._starts = watch, watch.recipe, starts
        self.peaks: clusters.Peaks | None = None
        # A chain must have settled in its mode before that can be weighed.
        self.is_due = True

    def rescue(self, seen: Measured) -> Measured:
        """Chains at different heights are judged by the mass of their modes."""
        recipe, is_due, self.is_due = self._recipe, self.is_due, False
        if not is_due or recipe.num_temperatures:
            return seen
        if not (self.peaks or rescue.are_apart(seen.draws, recipe.layout.dimension)):
            return seen
        if not self.peaks and (members := tuple(sorted(self._watch.joinable))):
            return self.climb(seen, members)
        return self._restart(seen, seen.draws.levels, np.zeros(len(seen.log_step), bool))

    def climb(self, seen: Measured, members: tuple[int, ...]) -> Measured:
        """Afterwards `peaks` are those of these blocks, and chains that were astray are on them."""
        if self.peaks is not None and self.peaks.generators.members == members:
            return seen
        tuner, recipe, evaluator = seen.tuner, self._recipe, self._watch.evaluator
        generators = Generators(recipe.layout.blocks, members)
        starts = rescue.starting_points(tuner.point, self._starts)
        given = (evaluator, tuner.point, starts, generators.scales(tuner.tuning.scales))
        self.peaks = peaks = clusters.find_peaks(recipe, generators, *given)
        is_astray, tops = clusters.are_astray(peaks, tuner.point), take(peaks.points, peaks.cluster)
        levels = np.where(is_astray, tops.value, seen.draws.levels)
        if is_astray.any():
            if not recipe.has_full_root:
                trees = clusters.flows_by_fit(recipe.layout, peaks, evaluator)[0]
                tops = clusters.fresh_starts(peaks, peaks.cluster, trees, evaluator)
            seen = seen._replace(
                tuner=tuner._replace(point=choose(is_astray, tops, tuner.point)),
                row=seen.row._replace(restarts=seen.row.restarts + is_astray.sum()),
                # A step that is too large is mended at once, but one that is too small only slowly.
                log_step=np.where(is_astray, seen.log_step.max(), seen.log_step),
                is_learned=False,
                is_transient=True,
            )
        if recipe.num_temperatures:
            return seen
        seen = self._restart(seen, levels, is_astray)
        self.is_due = bool(is_astray.any()) and len(set(self.peaks.cluster)) > 1
        return seen

    def apart_by_sign(self, tuner: Tuner) -> clusters.Peaks:
        """A motion serves x and −x alike, but each needs a chart of its own."""
        assert self.peaks is not None
        generators, point = self.peaks.generators, tuner.point
        given = (self._watch.evaluator, point, point, generators.scales(tuner.tuning.scales))
        return clusters.find_peaks(self._recipe, generators, *given, in_chart=True)

    def _restart(self, seen: Measured, levels: np.ndarray, has_moved: np.ndarray) -> Measured:
        if self._recipe.pins_chains:
            return seen
        draws, peaks, dimension = seen.draws, self.peaks, self._recipe.layout.dimension
        depths, modes = rescue.depths_by_level(draws, levels, dimension), np.arange(len(levels))
        if peaks is not None:
            by_bounds = clusters.depths_by_bounds(peaks, draws, self._watch.evaluator)
            depths, modes = np.fmax(depths, by_bounds), peaks.cluster
        picks = rescue.donors(draws, depths, ~has_moved, dimension)
        if (picks == np.arange(len(picks))).all():
            return seen
        self.peaks, self._starts = peaks and peaks.of_chains(picks), take(self._starts, picks)
        seen = seen._replace(
            tuner=seen.tuner.of_chains(picks),
            draws=draws.of_chains(picks),
            row=seen.row.with_restarts(picks, depths, modes, has_moved),
            log_step=seen.log_step[picks],
        )
        return self._watch.repriced(seen)
