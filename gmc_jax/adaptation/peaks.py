"""The peaks that the chains are on, found from the host. Chains at one peak share its climb."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from gmc_jax.adaptation import rescue
from gmc_jax.adaptation.climb import Peak, Probe, Survey, affordable_steps, climb
from gmc_jax.adaptation.joint_fit import first_root
from gmc_jax.adaptation.krylov_fit import krylov_fit
from gmc_jax.adaptation.large_climb import Fit, Quadratic, Terrain, large_climb
from gmc_jax.adaptation.pose_trees import anchors_at, choose_trees, normal_draws, pose_shifts
from gmc_jax.adaptation.recipe import MOST_CLIMBERS, Recipe
from gmc_jax.adaptation.state import JOINT, Tuner, root_table
from gmc_jax.common.anywhere import choose, copies, finite_rows
from gmc_jax.common.trees import take
from gmc_jax.kernels.target import Point
from gmc_jax.metrics.joint import RootTable
from gmc_jax.metrics.roots import PlainRoot
from gmc_jax.metrics.sparse_root import SparseRoot

# A draw from the normal approximation is shrunk by these factors until it lies in the bulk.
_SHRINKING = np.array([1, 0.5, 0.25, 0.1], np.float32)


class Climber(NamedTuple):
    recipe: Recipe
    probe: Probe
    survey: Survey

    def ascent(self, mask: Any, points: Point, scales: Any) -> Callable[[Point, Any], Peak]:
        """From a foot and scales to a peak: by a full Hessian, a sparse one, or its extremes."""
        recipe, generators = self.recipe, self.recipe.generators
        terrain, sparse = Terrain(generators, mask, self.survey, recipe.has_walls), None
        # A small target needs its pattern only for a tree.
        if not recipe.has_full_root or pose_shifts(generators, mask):
            from gmc_jax.adaptation.sparse_fit import find_sparsity  # SciPy is slow to load

            generic = take(points.coordinates, 0)
            sparse = find_sparsity(terrain, generic, scales[0])
            # A wall that ties many nodes together is better left out than the pattern.
            if terrain.barrier and not sparse:
                bare = terrain._replace(barrier=0, is_open=True)
                sparse = find_sparsity(bare, generic, scales[0])
                terrain = bare if sparse else terrain
        if recipe.has_full_root and not sparse:
            steps = affordable_steps(recipe.newton_work, min(len(scales), MOST_CLIMBERS))
            return functools.partial(
                climb, generators, mask, self.probe, max_steps=steps, has_walls=recipe.has_walls
            )
        fit: Fit = sparse or functools.partial(krylov_fit, terrain)

        def ascend(foot: Point, scales: Any) -> Peak:
            first = Quadratic(
                scales.astype(float), None, np.nan, lambda _: first_root(scales, False)
            )
            peak = large_climb(terrain, fit, self.probe, foot, first)
            return peak._replace(mass=np.nan) if recipe.has_walls else peak

        return ascend


class Peaks(NamedTuple):
    members: Any  # the blocks that climbed
    found: list[Peak]  # with a mass of NaN beside walls, or for a root of low rank
    trees: dict[int, Any]
    cluster: Any  # each chain's peak
    is_sure: Any  # it climbed there, or is in its bulk
    is_astray: Any

    @property
    def points(self) -> Point:
        return jax.tree.map(lambda *x: np.stack(x), *(peak.point for peak in self.found))

    @property
    def masses(self) -> Any:
        return np.array([peak.mass for peak in self.found], float)


def find_peaks(climber: Climber, tuner: Tuner, starts: Point, members: Any) -> tuple[Peaks, float]:
    """Also gives the gradients that the climbs took."""
    generators, points, feet = climber.recipe.generators, tuner.point, rescue.feet(tuner, starts)
    mask, scales = generators.mask(members), generators.scales(tuner.tuning.simple)
    chains, size = len(points.value), mask.sum()
    found: list[Peak] = []
    cluster, spent = np.full(chains, -1), -climber.survey.gradients
    ascend = climber.ascent(mask, points, scales)

    def squared_distances(k: int, others: Point) -> Any:
        anchors = generators.anchors(copies(found[k].point.coordinates, 1))
        offsets = np.where(mask, generators.offset(anchors, others.coordinates), 0)
        if found[k].hessian is not None:
            return np.abs((offsets @ found[k].hessian * offsets).sum(1))
        return (np.where(mask, found[k].root.solve(offsets), 0) ** 2).sum(1)

    for _ in range(MOST_CLIMBERS):
        if not (cluster < 0).any():
            break
        i = (cluster < 0).argmax()
        peak = ascend(take(feet, i), scales[i])
        spent += peak.gradients
        twins = (
            k
            for k in range(len(found))
            if rescue.is_near(squared_distances(k, copies(peak.point, 1)), size)
        )
        if (k := next(twins, len(found))) == len(found):
            found.append(peak)
        has_same_foot = np.all(
            [(x == x[i]).reshape(chains, -1).all(1) for x in feet.coordinates], 0
        )
        cluster[
            (cluster < 0) & (has_same_foot | rescue.is_near(squared_distances(k, points), size))
        ] = k
        cluster[i] = k

    is_sure = cluster >= 0
    if not is_sure.all():
        distances = [squared_distances(k, points) for k in range(len(found))]
        cluster = np.where(is_sure, cluster, np.argmin(distances, 0))
    trees = choose_trees(generators, mask, found[np.bincount(cluster).argmax()], climber.probe)
    if climber.recipe.has_full_root:
        # Unlike a sparse root, a full one can be refined from draws.
        found = [peak._replace(root=_in_full(peak.root, scales[0])) for peak in found]
    peaks = Peaks(members, found, trees, cluster, is_sure, None)
    own = take(peaks.points, cluster)
    forces = generators.force(
        generators.anchors(own.coordinates), points.coordinates, points.gradient
    )
    forces = np.where(mask, forces, 0)
    for k, peak in enumerate(found):
        forces[cluster == k] = peak.root.transpose(forces[cluster == k])
    is_astray = rescue.is_astray(points, own, forces, size)
    return peaks._replace(is_astray=is_astray), spent + climber.survey.gradients


def _in_full(root: Any, vector: Any) -> PlainRoot:
    if isinstance(root, PlainRoot):
        return root
    return PlainRoot(np.ascontiguousarray(root.apply(np.eye(len(vector), dtype=vector.dtype)).T))


def fresh_starts(climber: Climber, peaks: Peaks) -> Point:
    """For each chain, a point in the bulk of its peak.

    At the very top of a large one all energy errors have one sign, and the step would collapse.
    """
    generators, tops = climber.recipe.generators, take(peaks.points, peaks.cluster)
    if climber.recipe.has_full_root or not peaks.is_astray.any():
        return tops
    mask, dtype = generators.mask(peaks.members), tops.value.dtype
    moves = np.zeros((len(peaks.cluster), len(mask)), dtype)
    for k, peak in enumerate(peaks.found):
        if count := (peaks.cluster == k).sum():
            moves[peaks.cluster == k] = normal_draws(generators, mask, peak.root, count, dtype)
    anchors, starts = anchors_at(generators, tops.coordinates, peaks.trees), tops
    for share in _SHRINKING[::-1]:
        tried = climber.probe(generators.move(anchors, tops.coordinates, share * moves)[0])
        starts = choose(finite_rows(tried) & (tops.value - tried.value < mask.sum()), tried, starts)
    return starts


def with_joint(recipe: Recipe, tuner: Tuner, peaks: Peaks) -> Tuner:
    """The peaks with the most chains get a root of their own, and the others use the first."""
    order = np.argsort(-np.bincount(peaks.cluster), kind="stable")
    first = peaks.found[order[0]].root
    # Picking one of several sparse roots would copy it at every step.
    slots = 1 if isinstance(first, SparseRoot) else recipe.num_slots(len(peaks.cluster))
    order = np.array([k for k in order[:slots] if type(peaks.found[k].root) is type(first)])
    slot = (peaks.cluster[:, None] == order).argmax(1).astype(np.int32)
    table = RootTable(first, None, np.True_)
    if not isinstance(first, SparseRoot):
        roots = (peaks.found[k].root for k in np.resize(order, slots))
        table = root_table(jax.tree.map(lambda *x: np.stack(x), *roots), slot)
    tops = take(peaks.points.coordinates, order[slot])
    anchors = anchors_at(recipe.generators, tops, peaks.trees)
    modes = np.where(peaks.members, JOINT, tuner.shared.modes)
    return tuner.with_metric(modes, table, anchors=anchors, slot=slot)
