"""What a window's draws say about each metric. Draws are a `Point` of shape (draw, chain)."""

from typing import Any, NamedTuple

import jax
import numpy as np

from gmc_jax.adaptation.joint_fit import refit_root
from gmc_jax.adaptation.length import jump_variance, largest_variance, typical_sigma
from gmc_jax.adaptation.recipe import MOST_CLIMBERS, Recipe
from gmc_jax.adaptation.state import DENSE, JOINT, SIMPLE, Tuner, Tuning
from gmc_jax.common.anywhere import copies, each, median, namespace
from gmc_jax.common.linalg import invert, matmul
from gmc_jax.common.trees import is_traced, take
from gmc_jax.flows.motions import spread_per_column
from gmc_jax.kernels.target import Point
from gmc_jax.metrics.joint import RootTable

# More chains than this add little to what all of them share.
_WITNESSES = 2 * MOST_CLIMBERS
_POWER_STEPS = 4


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
    elif table is not None and tuner.shared.is_sparse:
        # Whitening would take the bend of a stiff direction for width, so entries are judged alone.
        offsets = JointEvidence.of(recipe, tuner, seen).offsets / table.first.widths[None, None]
        joint = median(largest_variance(offsets, seen.count)) ** 0.5
        return xp.maximum(
            joint, typical_sigma(xp.concatenate(parts, -1), seen.count) if parts else 0
        )
    elif table is not None:
        add((modes == JOINT).any(), lambda: JointEvidence.of(recipe, tuner, seen).whitened(table))
    whitened = xp.concatenate(parts, -1)
    sigma = typical_sigma(whitened, seen.count)
    if not recipe.reflects:
        return sigma
    # Bounces make the way across longer, which shows in how alike neighbouring draws are.
    detour = whitened.var(0).sum() / jump_variance(whitened, seen.count).sum()
    return sigma * xp.fmax(detour, 1) ** 0.5


def widest_direction(root: Any, inverse_scales: Any) -> tuple[Any, Any]:
    """Where a joint root is widest in units of the simple metric: a covector, and σ along it.

    Among thousands of directions, a window's draws alone cannot find that one.
    """
    direction = np.random.default_rng(0).standard_normal(inverse_scales.shape, inverse_scales.dtype)
    for _ in range(_POWER_STEPS):
        direction = inverse_scales * root.apply(root.transpose(inverse_scales * direction))
        direction /= (variance := np.linalg.norm(direction))
    return (inverse_scales * direction)[0], variance**0.5


def sigma_by_root(recipe: Recipe, tuner: Tuner, evidence: Evidence) -> Any:
    """Under the simple metric, along the direction that the joint root takes for the widest."""
    assert tuner.shared.table is not None
    seen = JointEvidence.of(recipe, tuner, evidence)
    scales = recipe.generators.scales(tuner.tuning.simple)
    direction = widest_direction(tuner.shared.table.first, seen.mask / scales[:1])[0]
    return np.nan_to_num(np.median((seen.offsets @ direction).std(0)))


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
    forces: Any  # a function that gives them, since only a refit needs them
    slot: Any
    mask: Any
    count: Any

    @staticmethod
    def of(recipe: Recipe, tuner: Tuner, evidence: Evidence) -> "JointEvidence":
        evidence, tuning = evidence.of_witnesses(), tuner.tuning
        mask = recipe.generators.mask(tuner.shared.modes == JOINT)
        xp, draws, generators = namespace(evidence, mask), evidence.draws, recipe.generators
        anchors = take(tuning.anchors, (None, slice(_WITNESSES)))

        def centred(vectors: Any) -> Any:
            return xp.where(mask[None, None], vectors - vectors.mean(0, keepdims=True), 0)

        def forces() -> Any:
            return centred(generators.force(anchors, draws.coordinates, draws.gradient))

        offsets = centred(generators.offset(anchors, draws.coordinates))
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
        offsets, forces = self.offsets.reshape(-1, size), self.forces().reshape(-1, size)
        jumps = None
        if recipe.has_walls:
            jumps = xp.diff(self.offsets, axis=0, prepend=self.offsets[:1]).reshape(-1, size)

        def fit(root: Any, is_in: Any) -> Any:
            weights = xp.tile(is_in * self.count / rows, rows).astype(offsets.dtype)
            variances = (weights[:, None] * offsets**2).sum(0) / weights.sum()
            flat = xp.where(self.mask, recipe.generators.flat_precision(variances), 0)
            return refit_root(root, offsets, forces, weights, flat, jumps)

        return self._each_slot(fit, roots, lambda root: root)
