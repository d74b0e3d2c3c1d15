"""The peaks that the chains are on, found from the host. Chains at one peak share its climb."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gmc_jax.common.anywhere import choose, copies, finite_rows
from gmc_jax.common.trees import stack, take
from gmc_jax.fit.draws import Draws
from gmc_jax.fit.root import first_root
from gmc_jax.flows.generators import Generators
from gmc_jax.kernels.target import Point, Probe
from gmc_jax.manifolds.layout import Layout
from gmc_jax.peaks import rescue
from gmc_jax.peaks.climbs import SAME_PEAK, dips
from gmc_jax.peaks.full_hessian import affordable_steps, climb
from gmc_jax.peaks.krylov import krylov_fit
from gmc_jax.peaks.large_hessian import Evaluator, Fit, Local, large_climb
from gmc_jax.peaks.mass import Normal
from gmc_jax.peaks.newton import Peak
from gmc_jax.peaks.pose_trees import (
    Trees,
    anchors_at,
    pose_shifts,
    rider_seats,
    stiffest_trees,
)
from gmc_jax.recipe import MOST_CLIMBERS, Recipe

# A draw from the normal approximation is shrunk by these factors until it lies in the bulk.
_SHRINKING = np.array([1, 0.5, 0.25, 0.1], np.float32)
_TRIED_DRAWS = 12


class Peaks(NamedTuple):
    generators: Generators  # of the blocks that climbed
    found: list[Peak]
    cluster: np.ndarray  # each chain's peak, or else the nearest
    is_sure: np.ndarray  # it climbed there, or is in its bulk

    @property
    def points(self) -> Point:
        return stack([peak.point for peak in self.found])

    @property
    def main(self) -> Peak:
        return self.found[np.bincount(self.cluster).argmax()]

    def normal(self, k: int) -> Normal:
        return Normal.of(self.generators, self.found[k])

    def of_chains(self, picks: np.ndarray) -> "Peaks":
        return self._replace(cluster=self.cluster[picks], is_sure=self.is_sure[picks])


def ascent(
    recipe: Recipe, generators: Generators, evaluator: Evaluator, points: Point, scales: np.ndarray
) -> Callable[[Point, np.ndarray], Peak]:
    """From a start and scales to a peak: by a full Hessian, a sparse one, or its extremes."""
    local, sparse = Local(generators, evaluator, recipe.has_walls), None
    # A small target needs its pattern only for a tree.
    if not recipe.has_full_root or pose_shifts(generators):
        from gmc_jax.peaks.sparse_hessian import find_sparsity  # SciPy is slow to load

        generic = take(points.coordinates, 0)
        sparse = find_sparsity(local, generic, scales[0])
        # A wall that ties many nodes together is better left out than the pattern.
        if local.barrier and not sparse:
            bare = local._replace(barrier=0, is_open=True)
            sparse = find_sparsity(bare, generic, scales[0])
            local = bare if sparse else local
    if recipe.has_full_root and not sparse:
        steps = affordable_steps(recipe.newton_work, min(len(scales), MOST_CLIMBERS))
        return functools.partial(
            climb, generators, evaluator, max_steps=steps, has_walls=recipe.has_walls
        )
    fit: Fit = sparse or functools.partial(krylov_fit, local)

    def ascend(start: Point, own: np.ndarray) -> Peak:
        from gmc_jax.peaks.marginal import has_few_hubs, marginal_climb

        is_marginal = sparse and not recipe.has_full_root and has_few_hubs(sparse)
        peak = marginal_climb(sparse, start, own) if sparse and is_marginal else None
        return peak or large_climb(local, fit, start, own, first_root(own, False))

    return ascend


def find_peaks(
    recipe: Recipe,
    generators: Generators,
    evaluator: Evaluator,
    points: Point,
    starts: Point,
    scales: np.ndarray,
    *,
    in_chart: bool = False,
) -> Peaks:
    """The chains are at `points`, and climb from `starts`."""
    chains, size = len(points.value), generators.size
    ascend, cluster = ascent(recipe, generators, evaluator, points, scales), np.full(chains, -1)
    found: list[Peak] = []
    distances: list[np.ndarray] = []

    def is_twin(k: int, peak: Peak) -> bool:
        # There is no valley between x and −x up to sign, whatever their heights.
        if not rescue.is_near(2 * abs(found[k].point.value - peak.point.value), size):
            return False
        pair = (found[k].point, copies(peak.point, 1))
        return dips(generators, evaluator, *pair, up_to_sign=not in_chart)[0] < SAME_PEAK

    for _ in range(MOST_CLIMBERS):
        if not (cluster < 0).any():
            break
        i = int((cluster < 0).argmax())
        peak = ascend(take(starts, i), scales[i])
        if (k := next((k for k in range(len(found)) if is_twin(k, peak)), len(found))) == len(
            found
        ):
            found.append(peak)
            normal = Normal.of(generators, peak)
            distances.append(normal.squared_distances(points.coordinates, in_chart=in_chart))
        has_same_start = np.all(
            [(x == x[i]).reshape(chains, -1).all(1) for x in starts.coordinates], 0
        )
        cluster[(cluster < 0) & (has_same_start | rescue.is_near(distances[k], size))] = k
        cluster[i] = k
    is_sure = cluster >= 0
    return Peaks(generators, found, np.where(is_sure, cluster, np.argmin(distances, 0)), is_sure)


def are_astray(peaks: Peaks, points: Point) -> np.ndarray:
    """A chain that did not climb may be at home in another mode, unless it is drawn to this one."""
    generators, is_astray = peaks.generators, np.zeros(len(peaks.cluster), bool)
    for k, peak in enumerate(peaks.found):
        if not (is_in := peaks.cluster == k).any():
            continue
        own, normal = take(points, is_in), peaks.normal(k)
        forces = generators.force(normal.anchors, own.coordinates, own.gradient)
        is_drawn = rescue.is_drawn_to(
            peak.point, own, generators.offset(normal.anchors, own.coordinates), forces
        )
        is_far = rescue.is_astray(own, peak.point, peak.root.transpose(forces))
        is_astray[is_in] = is_far & (peaks.is_sure[is_in] | is_drawn)
    return is_astray


def normal_points(
    peaks: Peaks, cluster: np.ndarray, trees: Trees, probe: Probe, width: float = 1
) -> Point:
    """A draw from the normal approximation at each of those peaks."""
    generators, tops = peaks.generators, take(peaks.points.coordinates, cluster)
    moves = peaks.normal(0).noise(len(cluster))
    for k in np.unique(cluster):
        moves[cluster == k] = width * peaks.found[k].root.apply(moves[cluster == k])
    return probe(generators.move(anchors_at(generators, tops, trees), tops, moves)[0])


def fresh_starts(peaks: Peaks, cluster: np.ndarray, trees: Trees, probe: Probe) -> Point:
    """A point in the bulk of each of those peaks.

    At the very top of a large one all energy errors have one sign, and the step would collapse.
    """
    starts = tops = take(peaks.points, cluster)
    for width in _SHRINKING[::-1]:
        tried = normal_points(peaks, cluster, trees, probe, width)
        is_in_bulk = finite_rows(tried) & (tops.value - tried.value < peaks.generators.size)
        starts = choose(is_in_bulk, tried, starts)
    return starts


def depths_by_bounds(peaks: Peaks, draws: Draws, probe: Probe) -> np.ndarray:
    """See `rescue`. A chain whose draws were not read has the least depth of those at its peak."""
    used, fitted = np.unique(peaks.cluster), draws.points.value.shape[1]
    depths = np.full(len(peaks.cluster), -np.inf)
    if len(used) == 1:
        return depths
    best = max(peaks.normal(k).lower_bound(probe) for k in used)
    late = take(draws.points, slice(len(draws.values) // 2, None))
    for k in used:
        if len(read := np.flatnonzero(peaks.cluster[:fitted] == k)):
            own = np.nan_to_num(
                best - peaks.normal(k).upper_bounds(take(late, (slice(None), read))), nan=-np.inf
            )
            depths[(peaks.cluster == k) & peaks.is_sure] = own.min()
            depths[read] = own
    return depths


def flows_by_fit(layout: Layout, peaks: Peaks, probe: Probe) -> list[Trees]:
    """Poses may move by twists, which is no trees, or along a tree. First comes the one under which
    draws of the normal approximation are likelier, and then the other unless it is far worse.
    Riders go with either.
    """
    riders = rider_seats(layout, peaks.generators, peaks.main.sparse)
    if not (trees := stiffest_trees(peaks.generators, peaks.main.sparse, riders)):
        return [{}]
    cluster = np.full(_TRIED_DRAWS, np.bincount(peaks.cluster).argmax())
    plain, along = (normal_points(peaks, cluster, x, probe).value for x in (riders, trees))
    gain = np.median(np.nan_to_num(along, nan=-np.inf) - np.nan_to_num(plain, nan=-np.inf))
    order: list[Trees] = [trees, riders] if gain > 0 else [riders, trees]
    return order[: 1 if abs(gain) > peaks.generators.size / 2 else 2]
