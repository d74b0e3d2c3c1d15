"""A pose graph made linear about some poses, and what its other edges predict of each one."""

from typing import Any

import numpy as np

from gmc_jax.manifolds.poses import join_pose, split_pose
from gmc_jax.models.poses.edges import Edges

# Fits to so many sets of simulated noise give the covariance of each edge's residual.
_SIMULATIONS = 60
_MOST_STEPS = 10
# Which entries of a spatial error, shift and then turn, a planar one has.
_PLANAR = np.array([0, 1, 5])


class LinearFit:
    """One Gauss-Newton step on the edges in use: its `poses`, and its `gain` in χ²."""

    def __init__(self, edges: Edges, is_used: np.ndarray, poses: np.ndarray) -> None:
        self._shape = edges.roots.shape[:2]
        residuals, self._jacobian = linearised(edges, poses)
        rows = np.repeat(is_used, self._shape[1])
        used = self._jacobian[rows]
        solve = normal_solver(used)
        self._step_for = lambda errors: -solve(used.T @ errors[rows])
        step = self._step_for(residuals)
        self._residuals, self.gain = residuals + self._jacobian @ step, ((used @ step) ** 2).sum()
        self.poses = poses @ exponential(step.reshape(len(poses), -1))

    def predictions(self) -> tuple[np.ndarray, np.ndarray]:
        """Each edge's χ² from what the others predict of it, and that law's log determinant."""
        count, size = self._shape
        noise = np.random.default_rng(0).normal(size=(count * size, _SIMULATIONS))
        left = (noise + self._jacobian @ self._step_for(noise)).reshape(count, size, -1)
        # An edge that nothing else checks is left with no residual at all.
        covariances = left @ left.mT / _SIMULATIONS + 1e-9 * np.eye(size)
        residuals = self._residuals.reshape(count, size, 1)
        misfits = (residuals.mT @ np.linalg.solve(covariances, residuals))[:, 0, 0]
        # For an edge in use, that covariance is the inverse of its prediction's.
        return misfits, np.abs(np.linalg.slogdet(covariances)[1])


def least_squares(edges: Edges, is_used: np.ndarray, poses: np.ndarray) -> LinearFit:
    """Gauss-Newton on the edges in use, to its last step."""
    for _ in range(_MOST_STEPS):
        fit = LinearFit(edges, is_used, poses)
        poses = fit.poses
        if fit.gain < 1:
            break
    return fit


def normal_solver(jacobian: Any) -> Any:
    """Solves JᵀJ x = b."""
    from scipy import sparse
    from scipy.sparse import linalg

    normal = sparse.csc_array(jacobian.T @ jacobian)
    normal += sparse.diags_array(1e-14 * normal.diagonal() + 1e-30)
    return linalg.splu(normal, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True}).solve


def slopes_of_seen(places: np.ndarray) -> np.ndarray:
    """How points that lie so in their poses' frames move there, with each pose's twist."""
    n = places.shape[1]
    turning = _cross(np.pad(places, ((0, 0), (0, 3 - n))))
    slopes = np.concatenate([np.broadcast_to(-np.eye(3), turning.shape), turning], 2)
    return slopes[:, :2, _PLANAR] if n == 2 else slopes


def linearised(edges: Edges, poses: np.ndarray) -> tuple[np.ndarray, Any]:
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


def exponential(twists: np.ndarray) -> np.ndarray:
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
