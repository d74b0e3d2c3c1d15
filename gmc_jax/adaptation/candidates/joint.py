"""One metric over all the blocks that are concentrated, with a root from the climb."""

import numpy as np

from gmc_jax.adaptation import price
from gmc_jax.adaptation.candidates.base import Candidate
from gmc_jax.adaptation.refit import refit_table
from gmc_jax.adaptation.state import Tuner
from gmc_jax.adaptation.widths import block_sigmas
from gmc_jax.adaptation.windows import Measured
from gmc_jax.common.trees import stack, take
from gmc_jax.fit.root import refittable, widest_direction
from gmc_jax.flows.base import motions_of
from gmc_jax.metrics.flat import FlatMetric
from gmc_jax.metrics.sparse_root import SparseRoot
from gmc_jax.metrics.tables import Table
from gmc_jax.peaks.clusters import Peaks, flows_by_fit
from gmc_jax.peaks.pose_trees import Trees, anchors_at
from gmc_jax.recipe import Recipe

# Poses get a trial of their other flow if a draw takes this many times the fewest gradients.
_COSTLY = 2


class Joint(Candidate):
    """It has another trial if a block has to leave, and one for each flow of poses."""

    kind = "joint"
    _tried: tuple[int, ...] = ()
    _other_flows: tuple[Trees, ...] = ()

    def propose(self, best: Measured) -> tuple[Measured, Tuner | None]:
        members = tuple(i for i in self.recipe.joint_members if i in self.windows.joinable)
        if not (members and self.has_time) or best.tuner.table("chart"):
            return best, None
        if (
            best.tuner.table("normal")
            and best.gradients <= price.FEW_GRADIENTS
            and best.cost < np.inf
        ):
            return best, None
        if members == self._tried:
            is_due = self._other_flows and best.gradients > _COSTLY * price.FEW_GRADIENTS
            return best, self._next_flow(best.tuner) if is_due else None
        if best.tuner.table("joint") and not self.windows.has_outgrown(best.tuner):
            return best, None
        cost, pays = (
            np.inf if best.is_transient else best.cost,
            is_worth_a_climb(self, best, members),
        )
        # A large target is climbed in any case, since its draws may hide a slow direction.
        if not pays and self.recipe.has_full_root:
            return best, None
        best = self.climber.climb(best, members)
        peaks = self._peaks
        if not pays:
            scales = peaks.generators.scales(take(best.tuner.tuning.scales, slice(1)))
            pays = price.joint_pays(
                self.recipe, cost, widest_direction(peaks.found[0].root, 1 / scales)[1]
            )
        if not pays:
            return best, None
        self._tried, self._other_flows = (
            members,
            tuple(flows_by_fit(self.recipe.layout, peaks, self.windows.driver.evaluator)),
        )
        return best, self._next_flow(best.tuner)

    @property
    def _peaks(self) -> Peaks:
        assert self.climber.peaks is not None
        return self.climber.peaks

    def _next_flow(self, tuner: Tuner) -> Tuner:
        trees, self._other_flows = self._other_flows[0], self._other_flows[1:]
        return tuner.with_table(*joint_table(self.recipe, self._peaks, trees)[:2])

    def refit(self, tuner: Tuner, seen: Measured) -> Tuner:
        # A large root stays: a window has far too few draws to improve on the peak's.
        return (
            refit_table(self.recipe, tuner, self.kind, seen.draws)
            if self.recipe.has_full_root
            else tuner
        )


def is_worth_a_climb(candidate: Candidate, best: Measured, members: tuple[int, ...]) -> bool:
    cost = np.inf if best.is_transient else best.cost
    sigma = block_sigmas(best.tuner, best.draws)[list(members)].max()
    return candidate.is_asked_for or bool(price.joint_pays(candidate.recipe, cost, sigma))


def joint_table(recipe: Recipe, peaks: Peaks, trees: Trees) -> tuple[Table, np.ndarray, np.ndarray]:
    """With each chain's slot, and each row's peak.

    The peaks with the most chains get a row of their own, and the others use the first.
    """
    generators, counts = peaks.generators, np.bincount(peaks.cluster)
    order = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]
    roots = {k: refittable(recipe, peaks.found[k].root) for k in order}
    first = roots[order[0]]
    # Picking one of several sparse roots would copy it at every step.
    rows = 1 if isinstance(first, SparseRoot) else recipe.num_slots(len(peaks.cluster))
    order = np.array([k for k in order[:rows] if type(roots[k]) is type(first)])
    slots = (peaks.cluster[:, None] == order).argmax(1).astype(np.int32)
    # Tables come in two sizes, so that another key seldom compiles another program.
    order = np.resize(order, rows if len(order) > 1 else 1)
    anchors = anchors_at(generators, take(peaks.points.coordinates, order), trees)
    root = stack([roots[k] for k in order])
    metrics = FlatMetric(motions_of(generators, anchors), root)
    return Table("joint", tuple(generators.motions), metrics), slots, order
