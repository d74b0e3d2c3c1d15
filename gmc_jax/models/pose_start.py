"""A start for a pose graph, from two linear problems: one for the turns, and one for the shifts."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from gmc_jax.common.anywhere import namespace
from gmc_jax.manifolds.poses import join_pose, split_pose

# Besides the best start, this many are made from measurements with fresh noise.
_RIVALS = 3


def rival_starts(first: np.ndarray, second: np.ndarray, steps: Any, precisions: Any) -> Any:
    """A stack of starts. `precisions` are the diagonals of the information matrices.

    A loop whose turns miss closing by near half a turn can be wound either way, and each way is a
    mode. Noise of the measurements' own size finds them, and changes no other start by that much.
    """
    xp, (turns, shifts), n = namespace(steps, precisions), split_pose(steps), steps.shape[-1] - 1
    on_shifts, on_turns = (1 / (1 / x).mean(1) for x in (precisions[:, :n], precisions[:, n:]))

    def start_with(rotations: Any) -> Any:
        headings = xp.concatenate([xp.eye(n)[None], rotations])[first]
        gaps, ones = (headings @ shifts[..., None]).mT, xp.ones((len(first), 1, 1))
        places = _solve(first, second, ones, gaps, on_shifts, np.zeros((1, n)))[:, 0]
        return join_pose(rotations, places)

    best = _relaxed_rotations(first, second, turns, on_turns)
    starts = [start_with(best)] * (1 + _RIVALS)
    for k in range(1, len(starts) if xp is np else 0):
        noise = (
            np.random.default_rng(k).normal(size=turns.shape) / np.sqrt(2 * on_turns)[:, None, None]
        )
        noisy = _nearest_rotations(turns + turns @ (noise - noise.mT))
        rival = _relaxed_rotations(first, second, noisy, on_turns)
        is_opposite = (rival * best).sum((1, 2)) < n - 4 + 0.5
        starts[k] = start_with(rival) if is_opposite.any() else starts[k]
    return xp.stack(starts)


def _relaxed_rotations(first: Any, second: Any, turns: Any, weights: Any) -> Any:
    """Rⱼᵀ = Zᵀ Rᵢᵀ is linear once the R may be any matrices."""
    zeros, identity = namespace(turns).zeros_like(turns), np.eye(turns.shape[-1])
    return _nearest_rotations(_solve(first, second, turns.mT, zeros, weights, identity).mT)


def _nearest_rotations(matrices: Any) -> Any:
    xp, n = namespace(matrices), matrices.shape[-1]
    left, _, right = xp.linalg.svd(matrices)
    signs = xp.where((np.arange(n) == n - 1)[None], xp.linalg.det(left @ right)[:, None], 1)
    return (left * signs[:, None]) @ right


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
