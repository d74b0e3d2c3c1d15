"""Poses that are known through noisy measurements of each from another."""

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from gmc_jax.common.anywhere import namespace
from gmc_jax.common.doubts import Doubt
from gmc_jax.common.trees import is_traced
from gmc_jax.common.xla import full_precision
from gmc_jax.kernels.target import Point
from gmc_jax.manifolds.ordinary import Euclidean
from gmc_jax.manifolds.poses import RigidMotion
from gmc_jax.manifolds.power import Power
from gmc_jax.models.base import Model, misfit_limit, with_starts
from gmc_jax.models.poses.edges import Edges
from gmc_jax.models.poses.fit import LinearFit, least_squares
from gmc_jax.models.poses.input import Names, read_graph
from gmc_jax.models.poses.landmark_start import joint_start
from gmc_jax.models.poses.landmarks import (
    Sightings,
    observers,
    placed_from,
    read_sightings,
)
from gmc_jax.models.poses.outliers import Closures, log_likelihood, robust_starts
from gmc_jax.models.poses.start import rival_starts

# One edge misfits above this χ², which chance gives to fewer than one in 10¹⁸.
_WORST_MISFIT = 100
_NAMED = 5
# So many draws give the chance that an edge is false.
_DRAWS = 400


class PoseGraph(Model):
    ids: np.ndarray
    landmark_ids: np.ndarray
    _num_edges: int

    def outlier_chances(self, result: Any) -> np.ndarray:
        """For each edge, the posterior chance that it is false."""
        edges, closures = self.args[:2]
        if closures is None:
            raise ValueError("This model takes every edge for true. Give pose_graph outlier_share.")
        draws, shape = getattr(result, "draws", result), self.manifold["poses"].shape
        if not isinstance(draws, dict) or np.shape(draws.get("poses", 0))[-3:] != shape:
            raise ValueError("outlier_chances needs draws of all poses, so leave record out.")
        poses = np.asarray(draws["poses"]).reshape(-1, *shape)
        chances, chosen = np.zeros(len(edges.first)), closures.is_closure
        edges = edges.only(chosen)
        odds = [
            closures.log_odds[chosen] - edges.misfits(edges.errors(x.astype(float))) / 2
            for x in poses[:: -(-len(poses) // _DRAWS)]
        ]
        chances[chosen] = np.exp(-np.logaddexp(0, odds)).mean(0)
        return chances[: self._num_edges]


@full_precision()
def pose_graph(
    edges: Any,
    measurements: Any,
    information: Any,
    *,
    priors: Any = None,
    fixed: dict[int, Any] | None = None,
    ids: Any = None,
    outlier_share: float = 0.0,
    repair: bool = False,
    sightings: Any = None,
    fixed_landmarks: dict[int, Any] | None = None,
    landmark_ids: Any = None,
) -> PoseGraph:
    """A pose graph in two or three dimensions, with a start from the measurements.

    The parameter `poses` holds the nodes that are not fixed, in order, and `model.ids` names them.
    An edge (i, j) with the measurement Z has the error Z⁻¹ Tᵢ⁻¹ Tⱼ, and the log likelihood
    −eᵀ Ω e / 2. Here e is the error's shift, followed by its turn as 2 sin(θ/2) times the axis,
    which is the angle in radians when it is small. In space g2o weighs half of that turn, so its
    rows would make turns twice as sharp here as it means. `read_g2o` converts them.

    Args:
        edges: A row (i, j) for each edge. Nodes are numbered from 0.
        measurements: The pose of j as seen from i: homogeneous matrices, or rows (x, y, angle),
            or rows (x, y, z, qx, qy, qz, qw).
        information: Ω, which is 3×3 or 6×6: one matrix, one for each edge, or a row with each
            edge's upper triangle. It may be semidefinite.
        priors: A tuple (nodes, measurements, information) of poses as seen from the world. For
            satellite fixes, give places and an information matrix of their size.
        fixed: A dict from nodes to their known poses. Without this and `priors`, node 0 is fixed at
            the identity.
        ids: Your own name for each node, for `model.ids` and for messages.
        outlier_share: The prior chance that a loop closure, an edge between nodes that are not
            consecutive, is false. Its error is then uniform, over the size of the map.
            `model.outlier_chances(result)` gives each edge's posterior chance.
        repair: Set the negative eigenvalues of information matrices to zero.
        sightings: A tuple (nodes, landmarks, places, information): where each landmark, numbered
            from 0, is seen in that node's own frame. The parameter `landmarks` then holds them.
        fixed_landmarks: A dict from landmarks to their known places. With any, no node is fixed by
            default.
        landmark_ids: Your own name for each landmark, for `model.landmark_ids`.

    >>> model = gmc.models.pose_graph([[0, 1], [1, 2]], [[1, 0, 0], [1, 0, 0]], 100 * jnp.eye(3))
    >>> model.initial_position["poses"][:, 0, 2].round(3)
    array([1., 2.])
    """
    if sightings is None and (fixed_landmarks or landmark_ids is not None):
        raise ValueError("fixed_landmarks and landmark_ids need sightings.")
    watchers, marks = (np.zeros(0, int),) * 2 if sightings is None else observers(sightings)
    fixed = {} if fixed is None and fixed_landmarks else fixed
    marks = np.where(np.isin(marks, list(fixed_landmarks or {})), -1, marks)
    table, names = read_graph(
        edges, measurements, information, priors, fixed, ids, repair, watchers, marks
    )
    if is_traced(outlier_share) or isinstance(outlier_share, str) or not 0 <= outlier_share < 1:
        raise ValueError(f"outlier_share must be at least 0 and under 1, not {outlier_share!r}.")
    if outlier_share and is_traced(table):
        raise TypeError("outlier_share needs concrete measurements, to tell the false ones.")
    closures, seen, mark_ids, n = None, None, np.zeros(0, int), table.steps.shape[-1] - 1
    if sightings is not None:
        seen, mark_ids = read_sightings(sightings, fixed_landmarks, landmark_ids, names, n)
    places = None
    if outlier_share:
        closures, poses = robust_starts(table, names.is_closure, float(outlier_share))
    elif seen is None or is_traced((table, seen)):
        poses = rival_starts(table)
    else:
        poses, places = (x[None] for x in joint_start(table, seen, len(names.free)))
    manifold: Any = {"poses": Power(RigidMotion(n), len(names.free))}
    starts, args = {"poses": poses}, (table, closures, *[seen] * (seen is not None))
    if seen is not None and len(mark_ids):
        manifold["landmarks"] = Euclidean(len(mark_ids), n)
        if places is None:
            places = namespace(poses, seen).stack([placed_from(table, seen, x) for x in poses])
        starts["landmarks"] = places
    known = {"check": _MisfitCheck(names), "has_rival_starts": (poses != poses[0]).any()}
    plain = with_starts(
        _logdensity if seen is None else _with_landmarks, manifold, args, starts, **known
    )
    model = PoseGraph(*plain, plain.initial_position)
    model.ids, model.landmark_ids, model._num_edges = names.free, mark_ids, len(names.edges)
    return model


def _logdensity(position: Any, edges: Edges, closures: Closures | None, _: Any) -> Array:
    return log_likelihood(jnp.asarray(position["poses"]), edges, closures)


def _with_landmarks(
    position: Any, edges: Edges, closures: Closures | None, seen: Sightings, _: Any
) -> Array:
    poses, landmarks = jnp.asarray(position["poses"]), position.get("landmarks", seen.fixed[:0])
    return log_likelihood(poses, edges, closures) - seen.misfits(edges, poses, landmarks).sum() / 2


class _MisfitCheck:
    """All are equal, so that a model's names are no reason to trace its `args` again."""

    def __init__(self, names: Names) -> None:
        self._names = names

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _MisfitCheck)

    def __hash__(self) -> int:
        return 0

    def __call__(self, best: Point, args: Any) -> Iterator[Doubt]:
        edges, closures = args[:2]
        edges = Edges._make(map(np.asarray, edges))
        poses = np.asarray(best.coordinates[0], float)
        misfits = edges.misfits(edges.errors(poses))
        is_believed, advice = np.ones(len(misfits), bool), "give pose_graph an outlier_share"
        if closures is not None:
            is_believed = ~closures.is_closure | (misfits < 2 * closures.log_odds)
            advice = "take it out"
        total, expected = misfits[is_believed].sum(), edges.roots[is_believed].any(2).sum()
        if isinstance(seen := args[2], Sightings):
            position = args[-1].layout.position(best.coordinates)
            sighted = seen.misfits(
                edges, poses, np.asarray(position.get("landmarks", seen.fixed[:0]))
            )
            yield from _sighting_doubts(np.asarray(sighted), np.asarray(seen.roots).any(2).sum())
        # A long path bends to suit a false edge, which then shows no misfit of its own.
        unexpected = LinearFit(edges, is_believed, poses).predictions()[0]
        misfits = np.fmax(misfits, unexpected) * is_believed
        if total > misfit_limit(expected) or misfits.max() > _WORST_MISFIT:
            # All the edges of one loop misfit alike, and its closure is the likeliest to be false.
            is_closure = self._names.is_closure
            suspects = np.argsort(-misfits * is_closure)[: min(_NAMED, is_closure.sum())]
            for k in suspects:
                misfits[k] = np.fmax(misfits[k], _gain_without(k, edges, is_believed, poses))
            order = np.argsort(-misfits * (1 + is_closure))
            worst = (f"{self._names.of(k)} ({misfits[k]:.0f})" for k in order[:_NAMED])
            yield Doubt(
                "misfit",
                f"The measurements disagree far more than chance allows. In all, χ² is {total:,.0f}"
                f" where about {expected:,} is expected. Judged by the others, the worst are "
                f"{'; '.join(worst)}. If a measurement is false, {advice}. Otherwise the "
                "information is too large, or the chains are in a false mode.",
            )


def _gain_without(k: int, edges: Edges, is_used: np.ndarray, poses: np.ndarray) -> float:
    """In χ². A false closure can bend a small graph too far for a linear fit to tell."""
    others = is_used & (np.arange(len(is_used)) != k)
    if edges.only(others).parts(len(edges.fixed) + len(poses)).any():
        return 0
    # From the bent poses a fit would keep the way in which their loops are wound.
    without = least_squares(edges, others, rival_starts(edges.only(others), 0)[0]).poses
    before, after = (edges.misfits(edges.errors(x)) for x in (poses, without))
    return before[is_used].sum() - after[others].sum()


def _sighting_doubts(misfits: np.ndarray, expected: int) -> Iterator[Doubt]:
    if misfits.sum() > misfit_limit(expected) or misfits.max() > _WORST_MISFIT:
        worst = (f"sighting {k} ({misfits[k]:.0f})" for k in np.argsort(-misfits)[:_NAMED])
        yield Doubt(
            "misfit",
            "The sightings disagree far more than chance allows. In all, χ² is "
            f"{misfits.sum():,.0f} where about {expected:,} is expected. The worst are "
            f"{'; '.join(worst)}. One may be of another landmark, or the information is too "
            "large, or the chains are in a false mode.",
        )
