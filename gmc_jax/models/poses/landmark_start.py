"""A start for a graph with landmarks, which may be all that closes its loops."""

from typing import Any

import numpy as np

from gmc_jax.manifolds.poses import join_pose, split_pose
from gmc_jax.models.poses.edges import Edges
from gmc_jax.models.poses.fit import exponential, linearised, normal_solver, slopes_of_seen
from gmc_jax.models.poses.landmarks import Sightings, placed_from
from gmc_jax.models.poses.start import nearest_rotations

_MOST_STEPS = 12


def joint_start(edges: Edges, seen: Sightings, count: int) -> tuple[np.ndarray, np.ndarray]:
    """`count` free poses and the free landmarks: the best of some Gauss-Newton steps.

    The relaxed solution leaves a long path bent. There the Hessian is far from concave, and
    warm-up's own climb would crawl.
    """
    poses = _relaxed(edges, seen, count)
    marks, tried = placed_from(edges, seen, poses), []
    for _ in range(_MOST_STEPS):
        residuals, jacobian = _with_sightings(edges, seen, poses, marks)
        tried.append((residuals @ residuals, poses, marks))
        step = -normal_solver(jacobian)(jacobian.T @ residuals)
        if not ((jacobian @ step) ** 2).sum() > 1:
            break
        twists, shifts = np.split(step, [len(step) - marks.size])
        poses = poses @ exponential(twists.reshape(count, -1))
        marks = marks + shifts.reshape(marks.shape)
    return min(tried, key=lambda x: x[0])[1:]


def _with_sightings(edges: Edges, seen: Sightings, poses: Any, marks: Any) -> tuple[Any, Any]:
    """All whitened errors, and their slopes in the poses' twists and then in the landmarks."""
    from scipy import sparse

    def rows(slopes: np.ndarray, columns: np.ndarray, known: int, free: int) -> Any:
        count, n, size = slopes.shape
        shape = (count * n, (known + free) * size)
        whole = sparse.bsr_array((seen.roots @ slopes, columns, np.arange(count + 1)), shape)
        return whole.tocsr()[:, known * size :]

    turns, shifts = split_pose(np.concatenate([edges.fixed, poses])[seen.pose])
    places = turns.mT @ (np.concatenate([seen.fixed, marks])[seen.landmark] - shifts)[..., None]
    by_poses = rows(slopes_of_seen(places[..., 0]), seen.pose, len(edges.fixed), len(poses))
    by_marks = rows(turns.mT, seen.landmark, len(seen.fixed), len(marks))
    residuals, of_edges = linearised(edges, poses)
    errors = seen.roots @ (places - seen.places[..., None])
    jacobian = sparse.block_array([[of_edges, None], [by_poses, by_marks]], format="csr")
    return np.r_[residuals, errors.ravel()], jacobian


def _relaxed(edges: Edges, seen: Sightings, count: int) -> Any:
    """Every measurement is linear once rotations may be any matrices.

    Those are solved for, made rotations, and held while the places are solved for again.
    """
    from scipy import sparse

    n, known = seen.places.shape[1], len(edges.fixed)
    width, first_mark = n + 1, (known + count) * (n + 1)
    # The unknowns are the columns of each [R t], and then the landmarks.
    targets = np.concatenate(
        [(width * edges.second[:, None] + np.arange(width)).ravel(), first_mark + seen.landmark]
    )
    sources = np.concatenate([np.repeat(edges.first, width), seen.pose])
    maps = np.concatenate(
        [edges.steps.mT.reshape(-1, width), np.c_[seen.places, np.ones(len(seen.pose))]]
    )
    precisions = (edges.roots**2).sum(1)
    on_edges = np.c_[
        np.repeat(precisions[:, n:].min(1, keepdims=True), n, 1), precisions[:, :n].min(1)
    ]
    weights = np.append(on_edges, (seen.roots**2).sum(1).min(1))
    weights = np.sqrt(weights + 1e-9 * weights.mean())[:, None]
    columns = np.c_[targets, width * sources[:, None] + np.arange(width)]
    entries = (weights * np.c_[np.ones(len(maps)), -maps]).ravel()
    design = sparse.csc_array(
        (entries, (np.repeat(np.arange(len(maps)), width + 1), columns.ravel()))
    )
    values, is_free = np.zeros((design.shape[1], n)), np.ones(design.shape[1], bool)
    for rows, held in (
        (slice(known * width), edges.fixed[:, :n].mT),
        (slice(first_mark, first_mark + len(seen.fixed)), seen.fixed),
    ):
        values[rows], is_free[rows] = held.reshape(-1, n), False
    poses = values[:first_mark].reshape(-1, width, n)[known:]
    for _ in range(2):
        free, wanted = design[:, is_free], -design[:, ~is_free] @ values[~is_free]
        values[is_free] = normal_solver(free)(free.T @ wanted)
        poses[:, :n] = nearest_rotations(poses[:, :n])
        is_free[:first_mark].reshape(-1, width)[:, :n] = False
    return join_pose(poses[:, :n].mT, poses[:, n])
