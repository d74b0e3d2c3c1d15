"""The peaks that the chains are on, found from the host. Chains at one peak share its climb."""

from typing import Any, NamedTuple

import jax
import numpy as np

from gmc_jax.adaptation import rescue
from gmc_jax.adaptation.climb import Peak, Probe, affordable_steps, climb
from gmc_jax.adaptation.joint_fit import first_root
from gmc_jax.adaptation.recipe import MOST_CLIMBERS, Recipe
from gmc_jax.adaptation.state import JOINT, Tuner, root_table
from gmc_jax.common.anywhere import copies
from gmc_jax.common.trees import take
from gmc_jax.kernels.target import Point
from gmc_jax.metrics.roots import PlainRoot


class Peaks(NamedTuple):
    members: Any  # the blocks that climbed
    points: Point  # of each peak
    roots: list[Any]
    masses: Any  # NaN where there was no climb
    cluster: Any  # each chain's peak
    is_sure: Any  # it climbed there, or is in its bulk
    is_astray: Any
    gradients: float


def find_peaks(recipe: Recipe, tuner: Tuner, starts: Point, members: Any, probe: Probe) -> Peaks:
    generators, points, feet = recipe.generators, tuner.point, rescue.feet(tuner, starts)
    mask, scales = generators.mask(members), generators.scales(tuner.tuning.simple)
    chains, size = len(points.value), mask.sum()
    steps = affordable_steps(recipe.newton_work, min(chains, MOST_CLIMBERS))
    found: list[Peak] = []
    roots: list[Any] = []
    cluster, spent = np.full(chains, -1), 0.0

    def whitened_offsets(k: int, others: Point) -> Any:
        anchors = generators.anchors(copies(found[k].point.coordinates, 1))
        offsets = np.where(mask, generators.offset(anchors, others.coordinates), 0)
        return np.where(mask, roots[k].solve(offsets), 0)

    for _ in range(MOST_CLIMBERS):
        if not (cluster < 0).any():
            break
        i = (cluster < 0).argmax()
        peak = Peak(take(feet, i), None, np.nan, 0)
        if recipe.has_full_root:
            peak = climb(generators, mask, probe, peak.point, scales[i], steps)
        root = first_root(scales[i], False) if peak.factor is None else PlainRoot(peak.factor)
        spent += peak.gradients
        twins = (
            k
            for k in range(len(found))
            if rescue.is_near(whitened_offsets(k, copies(peak.point, 1)), size)
        )
        if (k := next(twins, len(found))) == len(found):
            found, roots = [*found, peak], [*roots, root]
        has_same_foot = np.all(
            [(x == x[i]).reshape(chains, -1).all(1) for x in feet.coordinates], 0
        )
        cluster[
            (cluster < 0) & (has_same_foot | rescue.is_near(whitened_offsets(k, points), size))
        ] = k
        cluster[i] = k

    is_sure = cluster >= 0
    if not is_sure.all():
        distances = [(whitened_offsets(k, points) ** 2).sum(1) for k in range(len(found))]
        cluster = np.where(is_sure, cluster, np.argmin(distances, 0))
    tops = jax.tree.map(lambda *x: np.stack(x), *(peak.point for peak in found))
    own = take(tops, cluster)
    forces = np.where(
        mask,
        generators.force(generators.anchors(own.coordinates), points.coordinates, points.gradient),
        0,
    )
    for k, root in enumerate(roots):
        forces[cluster == k] = root.transpose(forces[cluster == k])
    is_astray = rescue.is_astray(points, own, forces, size) & recipe.has_full_root
    masses = np.array([peak.mass for peak in found], float)
    return Peaks(members, tops, roots, masses, cluster, is_sure, is_astray, spent)


def with_joint(recipe: Recipe, tuner: Tuner, peaks: Peaks) -> Tuner:
    """The peaks with the most chains get a root of their own, and the others use the first."""
    slots, counts = recipe.num_slots(len(peaks.cluster)), np.bincount(peaks.cluster)
    order = np.argsort(-counts, kind="stable")[:slots]
    slot = (peaks.cluster[:, None] == order).argmax(1).astype(np.int32)
    roots = jax.tree.map(lambda *x: np.stack(x), *(peaks.roots[k] for k in np.resize(order, slots)))
    anchors = recipe.generators.anchors(take(peaks.points.coordinates, order[slot]))
    modes = np.where(peaks.members, JOINT, tuner.shared.modes)
    return tuner.with_metric(modes, root_table(roots, slot), anchors=anchors, slot=slot)
