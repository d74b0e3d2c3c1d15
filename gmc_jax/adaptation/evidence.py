"""What a window's draws say about each metric. Draws are a `Point` of shape (draw, chain)."""

from typing import Any, NamedTuple

import jax

from gmc_jax.adaptation.joint_fit import refit_root
from gmc_jax.adaptation.length import typical_sigma
from gmc_jax.adaptation.recipe import MOST_CLIMBERS, Recipe
from gmc_jax.adaptation.state import DENSE, JOINT, SIMPLE, Tuner, Tuning
from gmc_jax.common.anywhere import copies, each, namespace
from gmc_jax.common.linalg import invert, matmul
from gmc_jax.common.trees import is_traced, take
from gmc_jax.kernels.target import Point
from gmc_jax.metrics.joint import RootTable
from gmc_jax.metrics.motions import spread_per_column

# More chains than this add little to what all of them share.
_WITNESSES = 2 * MOST_CLIMBERS


class Evidence(NamedTuple):
    draws: Point  # with tangent gradients
    count: Any  # how many of them are distinct

    def of_witnesses(self) -> "Evidence":
        return self._replace(draws=take(self.draws, (slice(None), slice(_WITNESSES))))


def block_sigmas(tuning: Tuning, evidence: Evidence) -> Any:
    """Of each block under its simple metric."""
    seen = evidence.of_witnesses()
    blocks = zip(take(tuning.simple, slice(_WITNESSES)), seen.draws.coordinates, strict=True)
    sigmas = [typical_sigma(metric.whiten(points), seen.count) for metric, points in blocks]
    return namespace(seen).stack(sigmas)


def sigma_of(recipe: Recipe, tuner: Tuner, evidence: Evidence) -> Any:
    """The standard deviation of the widest direction, under the metric that is in use."""
    seen, modes, table = evidence.of_witnesses(), tuner.shared.modes, tuner.shared.table
    xp, tuning, parts = namespace(seen, modes), take(tuner.tuning, slice(_WITNESSES)), []

    def add(is_in_use: Any, whiten: Any, *arguments: Any) -> None:
        if is_traced(is_in_use) or is_in_use:
            whitened = xp.where(is_in_use, whiten(*arguments), 0)
            parts.append(whitened.reshape(*whitened.shape[:2], -1))

    for i, points in enumerate(seen.draws.coordinates):
        add(modes[i] == SIMPLE, tuning.simple[i].whiten, points)
        if tuning.dense[i] is not None:
            add(modes[i] == DENSE, tuning.dense[i].whiten, points)
    if (mapping := tuner.shared.mapping) is not None:
        z = mapping.inverse(mapping.pick(seen.draws.coordinates))
        parts.append(matmul(z, invert(mapping.root).T))
    elif table is not None:
        add((modes == JOINT).any(), lambda: JointEvidence.of(recipe, tuner, seen).whitened(table))
    return typical_sigma(xp.concatenate(parts, -1), seen.count)


def spreads(recipe: Recipe, evidence: Evidence) -> Any:
    """For each block, how nearly it covers a manifold on which that harms the joint metric."""
    xp, found = namespace(evidence), []
    for i, points in enumerate(evidence.of_witnesses().draws.coordinates):
        motion = recipe.generators.motions.get(i)
        is_at_risk = motion is not None and motion.loses_rank
        found.append(
            spread_per_column(motion.manifold, points).mean() if motion and is_at_risk else 0
        )
    return xp.asarray(found)


def wander(dimension: int) -> float:
    """More than a log density moves in its typical set, where its sd is √(dimension / 2)."""
    return 2 * dimension**0.5 + 3


def is_climbing(values: Any, dimension: int) -> Any:
    """Whether some chain's log density still rises through the window."""
    half = max(len(values) // 2, 1)
    rise = values[-half:].mean(0) - values[:half].mean(0)
    return rise.max() > wander(dimension)


class JointEvidence(NamedTuple):
    """Offsets and forces (draw, chain, entry), each less its chain's mean."""

    offsets: Any
    forces: Any
    slot: Any
    mask: Any
    count: Any

    @staticmethod
    def of(recipe: Recipe, tuner: Tuner, evidence: Evidence) -> "JointEvidence":
        evidence, tuning = evidence.of_witnesses(), tuner.tuning
        mask = recipe.generators.mask(tuner.shared.modes == JOINT)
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
            return function(row[1], is_in) if is_traced(is_in) or is_in.any() else unused(row[1])

        slots = namespace(self).arange(len(jax.tree.leaves(roots)[0]))
        return each(if_used, (slots, roots))

    def whitened(self, table: RootTable) -> Any:
        xp, rows = namespace(self), self.offsets.reshape(-1, len(self.mask))

        def whiten(root: Any, is_in: Any) -> Any:
            whitened = root.solve(rows).reshape(self.offsets.shape)
            return xp.where(is_in[None, :, None] & self.mask[None, None], whitened, 0)

        roots = copies(table.first, 1) if table.roots is None else table.roots
        return self._each_slot(whiten, roots, lambda _: xp.zeros_like(self.offsets)).sum(0)

    def refit(self, recipe: Recipe, roots: Any) -> Any:
        xp, (rows, _, size) = namespace(self), self.offsets.shape
        offsets, forces = self.offsets.reshape(-1, size), self.forces.reshape(-1, size)

        def fit(root: Any, is_in: Any) -> Any:
            weights = xp.tile(is_in * self.count / rows, rows).astype(offsets.dtype)
            variances = (weights[:, None] * offsets**2).sum(0) / weights.sum()
            flat = xp.where(self.mask, recipe.generators.flat_precision(variances), 0)
            return refit_root(root, offsets, forces, weights, flat)

        return self._each_slot(fit, roots, lambda root: root)
