"""A start for a pose graph, from two linear problems: one for the turns, and one for the shifts."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from gmc_jax.common.anywhere import namespace
from gmc_jax.manifolds.poses import join_pose, split_pose


def relaxed_poses(first: np.ndarray, second: np.ndarray, steps: Any, precisions: Any) -> Any:
    """`precisions` are the diagonals of the information matrices."""
    xp, (turns, shifts), n = namespace(steps, precisions), split_pose(steps), steps.shape[-1] - 1
    on_shifts, on_turns = (1 / (1 / x).mean(1) for x in (precisions[:, :n], precisions[:, n:]))
    # Rⱼᵀ = Zᵀ Rᵢᵀ is linear once the R may be any matrices.
    loose = _solve(first, second, turns.mT, xp.zeros_like(turns), on_turns, np.eye(n)).mT
    left, _, right = xp.linalg.svd(loose)
    signs = xp.where((np.arange(n) == n - 1)[None], xp.linalg.det(left @ right)[:, None], 1)
    rotations = (left * signs[:, None]) @ right
    headings = xp.concatenate([xp.eye(n)[None], rotations])[first]
    gaps, ones = (headings @ shifts[..., None]).mT, xp.ones((len(first), 1, 1))
    return join_pose(
        rotations, _solve(first, second, ones, gaps, on_shifts, np.zeros((1, n)))[:, 0]
    )


def _solve(first: Any, second: Any, maps: Any, gaps: Any, weights: Any, origin: Any) -> Any:
    """The X₁, X₂, … that make Σ weight |Xⱼ − map Xᵢ − gap|² least, when X₀ is `origin`."""
    xp, (edges, size, _) = namespace(maps, gaps, weights), maps.shape
    roots, inside = xp.sqrt(weights / weights.max())[:, None, None], np.arange(size)
    values = roots * xp.concatenate([xp.broadcast_to(xp.eye(size), maps.shape), -maps], axis=2)
    columns = np.concatenate([size * node[:, None] + inside for node in (second, first)], axis=1)
    rows, columns = np.broadcast_arrays(
        np.arange(edges * size).reshape(-1, size, 1), columns[:, None]
    )
    shape, wanted = (edges * size, columns.max() + 1), (roots * gaps).reshape(edges * size, -1)
    if xp is jnp:
        design = jnp.zeros(shape).at[rows, columns].add(values)
        found = jnp.linalg.lstsq(design[:, size:], wanted - design[:, :size] @ origin)[0]
    else:
        from scipy.sparse import csc_array, linalg

        design = csc_array((values.ravel(), (rows.ravel(), columns.ravel())), shape)
        free, wanted = design[:, size:], wanted - design[:, :size] @ origin
        found = linalg.splu(csc_array(free.T @ free)).solve(free.T @ wanted)
    return found.reshape(-1, *origin.shape)
