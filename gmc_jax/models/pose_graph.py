"""Poses that are known through noisy measurements of each from another."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from gmc_jax.common.linalg import cholesky, small_matmul
from gmc_jax.common.trees import is_traced
from gmc_jax.manifolds.poses import RigidMotion, split_pose
from gmc_jax.manifolds.power import Power
from gmc_jax.models.base import Model, with_starts
from gmc_jax.models.pose_input import read_edges, read_information, read_measurements
from gmc_jax.models.pose_start import rival_starts


def pose_graph(edges: Any, measurements: Any, information: Any) -> Model:
    """A pose graph in two or three dimensions, with a start from the measurements.

    Node 0 is fixed at the identity. The parameter `poses` holds nodes 1, 2, …, with a flat prior.
    An edge (i, j) with the measurement Z has the error Z⁻¹ Tᵢ⁻¹ Tⱼ, and the log likelihood
    −eᵀ Ω e / 2. Here e is the error's shift, followed by its turn as 2 sin(θ/2) times the axis,
    which is the angle in radians when it is small.

    Args:
        edges: A row (i, j) for each edge. Nodes are numbered from 0.
        measurements: The pose of j as seen from i: homogeneous matrices, or rows (x, y, angle),
            or rows (x, y, z, qx, qy, qz, qw).
        information: Ω, which is 3×3 or 6×6: one matrix, one for each edge, or a row with each
            edge's upper triangle.

    >>> model = gmc.models.pose_graph([[0, 1], [1, 2]], [[1, 0, 0], [1, 0, 0]], 100 * jnp.eye(3))
    >>> model.initial_position["poses"][:, 0, 2].round(3)
    array([1., 2.])
    """
    first, second = read_edges(edges)
    steps = read_measurements(measurements, len(first))
    n, count = steps.shape[-1] - 1, int(max(first.max(), second.max()))
    weights = read_information(information, first, second, RigidMotion(n).dimension)
    roots = cholesky(weights).mT
    if not is_traced(roots) and not (is_sound := np.isfinite(roots).all((1, 2))).all():
        k = is_sound.argmin()
        raise ValueError(
            f"The information matrix of edge {k}, from node {first[k]} to node {second[k]}, is not "
            "positive definite."
        )
    starts = {"poses": rival_starts(first, second, steps, weights.diagonal(0, 1, 2))}
    manifold = {"poses": Power(RigidMotion(n), count)}
    return with_starts(_logdensity, manifold, (first, second, steps, roots), starts)


def _logdensity(
    position: Any, first: Array, second: Array, steps: Array, roots: Array, _: Any
) -> Array:
    errors = edge_errors(position["poses"], first, second, steps)
    return -jnp.sum((roots * errors[:, None]).sum(2) ** 2) / 2


def edge_errors(poses: Array, first: Array, second: Array, steps: Array) -> Array:
    poses = jnp.concatenate([jnp.eye(poses.shape[-1], dtype=poses.dtype)[None], poses])
    (turn_i, shift_i), (turn_j, shift_j) = split_pose(poses[first]), split_pose(poses[second])
    turn, shift = split_pose(steps)
    seen = (turn_i * (shift_j - shift_i)[..., None]).sum(1)
    misturn = small_matmul(small_matmul(turn_i, turn).mT, turn_j)
    return jnp.concatenate([(turn * (seen - shift)[..., None]).sum(1), _chord(misturn)], axis=1)


def _chord(rotations: Array) -> Array:
    """2 sin(θ/2) times the axis."""
    n = rotations.shape[-1]
    pairs = [(1, 0)] if n == 2 else [(2, 1), (0, 2), (1, 0)]
    sines = jnp.stack([rotations[:, i, j] - rotations[:, j, i] for i, j in pairs], axis=1)
    halves = 4 - n + sum(rotations[:, i, i] for i in range(n))  # 4 cos²(θ/2)
    # Near a half turn that cosine has no digits left, and the sines give it instead.
    is_far = halves < 1
    halves = jnp.where(is_far, (sines**2).sum(1) / jnp.where(is_far, 4 - halves, 1), halves)
    return sines / jnp.sqrt(halves)[:, None]
