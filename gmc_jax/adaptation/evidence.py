"""What a window's draws say about each metric. Draws are a `Point` of shape (draw, chain)."""

from typing import Any, NamedTuple

import jax

from gmc_jax.adaptation.joint_fit import refit_root
from gmc_jax.adaptation.length import JOINT_TAIL_FACTOR, TAIL_FACTOR, typical_sigma
from gmc_jax.adaptation.recipe import MOST_CLIMBERS, Recipe
from gmc_jax.adaptation.state import Tuning
from gmc_jax.common.anywhere import each, namespace, when
from gmc_jax.common.trees import take
from gmc_jax.kernels.target import Point
from gmc_jax.metrics.motions import spread_per_column

# More chains than this add little to what all of them share.
_WITNESSES = 2 * MOST_CLIMBERS
# In its typical set a log density wanders by the root of half the dimension.
_CLIMBING_PER_ROOT_DIMENSION, _CLIMBING = 2.0, 3.0


class Evidence(NamedTuple):
    draws: Point  # with tangent gradients
    count: Any  # how many of them are distinct

    def of_witnesses(self) -> "Evidence":
        return self._replace(draws=take(self.draws, (slice(None), slice(_WITNESSES))))


def block_sigma(metric: Any, evidence: Evidence, block: int) -> Any:
    whitened = take(metric, slice(_WITNESSES)).whiten(evidence.draws.coordinates[block])
    return typical_sigma(
        whitened, evidence.count, tail_factor=TAIL_FACTOR if metric.has_tails else 1
    )


def spreads(recipe: Recipe, evidence: Evidence) -> Any:
    """For each block, how nearly it covers a manifold on which that harms the joint metric."""
    xp, found = namespace(evidence), []
    for i, points in enumerate(evidence.draws.coordinates):
        motion = recipe.generators.motions.get(i)
        is_at_risk = motion is not None and motion.loses_rank
        found.append(
            spread_per_column(motion.manifold, points).mean() if motion and is_at_risk else 0
        )
    return xp.asarray(found)


def is_climbing(values: Any, dimension: int) -> Any:
    """Whether some chain's log density still rises through the window."""
    half = max(len(values) // 2, 1)
    rise = values[-half:].mean(0) - values[:half].mean(0)
    return rise.max() > _CLIMBING_PER_ROOT_DIMENSION * dimension**0.5 + _CLIMBING


class JointEvidence(NamedTuple):
    """Offsets and forces (draw, chain, entry), each less its chain's mean."""

    offsets: Any
    forces: Any
    slot: Any
    mask: Any
    count: Any

    @staticmethod
    def of(recipe: Recipe, tuning: Tuning, evidence: Evidence, mask: Any) -> "JointEvidence":
        xp, draws, generators = namespace(evidence, mask), evidence.draws, recipe.generators
        anchors = take(tuning.anchors, (None, slice(_WITNESSES)))
        offsets = generators.offset(anchors, draws.coordinates)
        forces = generators.force(anchors, draws.coordinates, draws.gradient)
        offsets, forces = (
            xp.where(mask[None, None], x - x.mean(0, keepdims=True), 0) for x in (offsets, forces)
        )
        return JointEvidence(offsets, forces, tuning.slot[:_WITNESSES], mask, evidence.count)

    def _each_slot(self, function: Any, roots: Any, unused: Any) -> Any:
        def if_used(row: Any) -> Any:
            is_in = self.slot == row[0]
            return when(is_in.any(), lambda: function(row[1], is_in), unused(row[1]))

        slots = namespace(self).arange(len(jax.tree.leaves(roots)[0]))
        return each(if_used, (slots, roots))

    def sigma(self, roots: Any) -> Any:
        xp, rows = namespace(self), self.offsets.reshape(-1, len(self.mask))

        def whiten(root: Any, is_in: Any) -> Any:
            whitened = root.solve(rows).reshape(self.offsets.shape)
            return xp.where(is_in[None, :, None] & self.mask[None, None], whitened, 0)

        whitened = self._each_slot(whiten, roots, lambda _: xp.zeros_like(self.offsets)).sum(0)
        return typical_sigma(whitened, self.count, tail_factor=JOINT_TAIL_FACTOR, slots=self.slot)

    def refit(self, recipe: Recipe, roots: Any) -> Any:
        xp, (rows, _, size) = namespace(self), self.offsets.shape
        offsets, forces = self.offsets.reshape(-1, size), self.forces.reshape(-1, size)

        def fit(root: Any, is_in: Any) -> Any:
            weights = xp.tile(is_in * self.count / rows, rows).astype(offsets.dtype)
            variances = (weights[:, None] * offsets**2).sum(0) / weights.sum()
            flat = xp.where(self.mask, recipe.generators.flat_precision(variances), 0)
            return refit_root(root, offsets, forces, weights, flat)

        return self._each_slot(fit, roots, lambda root: root)
