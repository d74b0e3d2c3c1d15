"""Loop closures that may be false, and a start that believes only the true ones.

A least-squares fit bends a long path to suit a false closure, which then shows no misfit of its
own. So closures are taken in by degrees, each judged against what the others predict of it.
"""

from typing import Any, NamedTuple

import numpy as np

from gmc_jax.common.anywhere import namespace
from gmc_jax.manifolds.poses import join_pose, split_pose
from gmc_jax.models.pose_edges import Edges
from gmc_jax.models.pose_start import rival_starts

# Fits to so many sets of simulated noise give the covariance of each edge's residual.
_SIMULATIONS = 60
_MOST_ROUNDS, _MOST_STEPS = 40, 10
# Which entries of a spatial error, shift and then turn, a planar one has.
_PLANAR = np.array([0, 1, 5])


class Closures(NamedTuple):
    """A false closure's turn is uniform, and so is its shift within `reach`.

    There it pulls on nothing, so it does not fill the sparse Hessian.
    """

    is_closure: Any
    log_odds: Any  # that an edge is true, if it fits exactly
    reach: Any

    def beyond_reach(self, shifts: Any) -> Any:
        """A steep fall, which holds a node that has only closures."""
        return 50 * namespace(shifts).maximum((shifts**2).sum(1) / self.reach**2 - 1, 0) ** 2


def robust_start(edges: Edges, is_closure: np.ndarray, share: float) -> tuple[Closures, Any]:
    n, size = edges.steps.shape[-1] - 1, edges.roots.shape[-1]
    is_used = _joined(edges, ~is_closure, np.zeros(len(is_closure)))
    poses = rival_starts(edges.only(is_used), 0)[0]
    places, shifts = split_pose(np.concatenate(edges.ends(poses)))[1], split_pose(edges.steps)[1]
    between = np.tile(edges.first > 0, 2)
    longest = np.linalg.norm(shifts[is_closure], axis=1).max(initial=0)
    reach = np.linalg.norm(np.ptp(places[between], axis=0)) + longest or 1.0
    # The sides of cubes with the volumes of that ball and of all rotations.
    ball, turns = (np.pi, 2 * np.pi) if n == 2 else (4 / 3 * np.pi, (8 * np.pi**2) ** (1 / 3))
    sides = np.where(np.arange(size) < n, reach * ball ** (1 / n), turns)
    sharpness = np.eye(size) + edges.roots * sides**2 @ edges.roots.mT / (2 * np.pi)
    log_odds = np.log((1 - share) / share) + np.linalg.slogdet(sharpness)[1] / 2
    closures = Closures(is_closure, log_odds, np.asarray(reach))
    dropped = np.zeros(len(is_used), int)
    for _ in range(_MOST_ROUNDS):
        poses, odds = _fit(edges, is_used, poses)
        odds += closures.log_odds
        # One that is dropped twice stays out, or two that conflict could take turns for ever.
        is_welcome, is_doubted = (
            ~is_used & (odds > 0) & (dropped < 2),
            is_used & is_closure & (odds < 0),
        )
        if is_doubted.any():
            kept = is_used & ~(is_doubted & (odds <= odds[is_doubted].min() / 2))
            kept = _joined(edges, kept, odds)
            if (kept != is_used).any():
                is_used, dropped = kept, dropped + (is_used & ~kept)
                continue
        if not is_welcome.any():
            break
        is_used = is_used | (is_welcome & (odds >= np.median(odds[is_welcome])))
    return closures, poses


def _joined(edges: Edges, is_used: np.ndarray, merits: np.ndarray) -> np.ndarray:
    """With the best of the other edges that the graph needs in order to be connected."""
    is_used = is_used.copy()
    parts = edges.only(is_used).parts(max(edges.first.max(), edges.second.max()) + 1)
    bridges = np.flatnonzero(parts[edges.first] != parts[edges.second])
    for k in bridges[np.argsort(-merits[bridges], kind="stable")]:
        if (one := parts[edges.first[k]]) != (other := parts[edges.second[k]]):
            is_used[k], parts = True, np.where(parts == one, other, parts)
    return is_used


def _fit(edges: Edges, is_used: np.ndarray, poses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Newton on the edges in use. Also gives each edge's log density, given the others."""
    from scipy import sparse
    from scipy.sparse import linalg

    count, size = edges.roots.shape[:2]
    rows = np.repeat(is_used, size)
    for _ in range(_MOST_STEPS):
        residuals, jacobian = _linearised(edges, poses)
        used = jacobian[rows]
        normal = sparse.csc_array(used.T @ used)
        normal += sparse.diags_array(1e-14 * normal.diagonal() + 1e-30)
        solve = linalg.splu(normal, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True}).solve
        step = -solve(used.T @ residuals[rows])
        poses = poses @ _exponential(step.reshape(-1, size))
        if ((used @ step) ** 2).sum() < 1:
            break
    noise = np.random.default_rng(0).normal(size=(len(rows), _SIMULATIONS))
    left = (noise - jacobian @ solve(used.T @ noise[rows])).reshape(count, size, -1)
    # An edge that nothing else checks is left with no residual at all.
    covariances = left @ left.mT / _SIMULATIONS + 1e-9 * np.eye(size)
    residuals = (residuals + jacobian @ step).reshape(count, size, 1)
    surprise = (residuals.mT @ np.linalg.solve(covariances, residuals))[:, 0, 0]
    # For an edge in use, that covariance is the inverse of its prediction's.
    return poses, -(surprise + np.abs(np.linalg.slogdet(covariances)[1])) / 2


def _linearised(edges: Edges, poses: np.ndarray) -> tuple[np.ndarray, Any]:
    """The whitened logarithms of the errors, and their slopes in each pose's own frame."""
    from scipy import sparse
    from scipy.spatial.transform import Rotation

    (count, size, _), known = edges.roots.shape, len(edges.fixed)
    own = _PLANAR if size == 3 else np.arange(6)
    first, second = map(_spatial, edges.ends(poses))
    back = np.linalg.solve(second, first)
    turn, shift = split_pose(np.linalg.inv(back @ _spatial(edges.steps)))
    axes = Rotation.from_matrix(turn).as_rotvec()
    logs = np.concatenate([np.linalg.solve(_sweep(axes), shift[..., None])[..., 0], axes], 1)
    turn, shift = split_pose(back)
    adjoint = np.block([[turn, _cross(shift) @ turn], [0 * turn, turn]])[:, own][:, :, own]
    blocks = np.stack([-edges.roots @ adjoint, edges.roots], 1).reshape(-1, size, size)
    jacobian = sparse.bsr_array(
        (blocks, np.c_[edges.first, edges.second].ravel(), 2 * np.arange(count + 1)),
        (count * size, (known + len(poses)) * size),
    )
    return (edges.roots @ logs[:, own, None]).ravel(), jacobian.tocsr()[:, known * size :]


def _exponential(twists: np.ndarray) -> np.ndarray:
    from scipy.spatial.transform import Rotation

    n, whole = (2 if twists.shape[1] == 3 else 3), np.zeros((len(twists), 6))
    whole[:, _PLANAR if n == 2 else slice(None)] = twists
    shifts = (_sweep(whole[:, 3:]) @ whole[:, :3, None])[..., 0]
    return join_pose(Rotation.from_rotvec(whole[:, 3:]).as_matrix()[:, :n, :n], shifts[:, :n])


def _sweep(axes: np.ndarray) -> np.ndarray:
    """The mean rotation along each turn, which takes a twist's pull to its shift."""
    cross = _cross(axes)
    angles = np.maximum(np.linalg.norm(axes, axis=1), 1e-4)[:, None, None]
    first, second = (1 - np.cos(angles)) / angles**2, (angles - np.sin(angles)) / angles**3
    return np.eye(3) + first * cross + second * cross @ cross


def _cross(vectors: np.ndarray) -> np.ndarray:
    return np.cross(np.eye(3), vectors[:, None])


def _spatial(poses: np.ndarray) -> np.ndarray:
    if poses.shape[-1] == 4:
        return poses
    whole = np.tile(np.eye(4), (len(poses), 1, 1))
    whole[:, :2, [0, 1, 3]] = poses[:, :2]
    return whole
