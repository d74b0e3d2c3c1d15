"""A pose graph's measurements in one table, and their errors."""

from typing import Any, NamedTuple

import numpy as np

from gmc_jax.common.anywhere import IN_BOUNDS, namespace
from gmc_jax.common.linalg import small_matmul
from gmc_jax.manifolds.poses import split_pose


class Edges(NamedTuple):
    """`first` and `second` count through the `fixed` poses, and then the free ones.

    The first fixed pose is the world's, and a prior is an edge from it.
    """

    first: Any
    second: Any
    steps: Any
    roots: Any  # R, for the information RᵀR
    fixed: Any

    def only(self, chosen: Any) -> "Edges":
        return Edges._make([*(x[chosen] for x in self[:4]), self.fixed])

    def parts(self, count: int) -> np.ndarray:
        """The connected part of each of `count` poses. All that are fixed are in part 0."""
        from scipy.sparse import coo_array, csgraph

        ends = [np.where(x < len(self.fixed), 0, x) for x in (self.first, self.second)]
        links = coo_array((np.ones(len(self.first)), ends), (count, count))
        parts = csgraph.connected_components(links, directed=False)[1]
        return np.where(np.arange(count) < len(self.fixed), 0, parts)

    def ends(self, poses: Any) -> tuple[Any, Any]:
        xp = namespace(poses, self)
        table = xp.concatenate([self.fixed.astype(poses.dtype), poses])
        if xp is np:
            return table[self.first], table[self.second]
        return table.at[self.first].get(**IN_BOUNDS), table.at[self.second].get(**IN_BOUNDS)

    def errors(self, poses: Any) -> Any:
        """Of Z⁻¹ Tᵢ⁻¹ Tⱼ: its shift, and then 2 sin(θ/2) times its axis."""
        (turn_i, shift_i), (turn_j, shift_j) = map(split_pose, self.ends(poses))
        turn, shift = split_pose(self.steps)
        seen = (turn_i * (shift_j - shift_i)[..., None]).sum(1)
        misturn = small_matmul(small_matmul(turn_i, turn).mT, turn_j)
        parts = [(turn * (seen - shift)[..., None]).sum(1), _chord(misturn)]
        return namespace(parts).concatenate(parts, axis=1)

    def misfits(self, errors: Any) -> Any:
        """The χ² of each edge."""
        return ((self.roots * errors[:, None]).sum(2) ** 2).sum(1)


def _chord(rotations: Any) -> Any:
    xp, n = namespace(rotations), rotations.shape[-1]
    pairs = [(1, 0)] if n == 2 else [(2, 1), (0, 2), (1, 0)]
    # The tiny term gives an exact half turn an axis.
    sines = xp.stack([rotations[:, i, j] - rotations[:, j, i] + 1e-15 for i, j in pairs], axis=1)
    halves = 4 - n + sum(rotations[:, i, i] for i in range(n))  # 4 cos²(θ/2)
    # Near a half turn that cosine has no digits left, and the sines give it instead.
    is_far = halves < 1
    halves = xp.where(is_far, (sines**2).sum(1) / xp.where(is_far, 4 - halves, 1), halves)
    return sines / xp.sqrt(halves)[:, None]
