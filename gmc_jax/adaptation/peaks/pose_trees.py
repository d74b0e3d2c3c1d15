"""The tree along which a power of poses can move."""

from typing import Any

import numpy as np

from gmc_jax.flows.generators import Generators
from gmc_jax.flows.motions import Twist
from gmc_jax.flows.tree import TreeAnchor

# Fewer poses mix well enough that a tree would not repay its compilation.
_FEWEST_POSES = 8


def anchors_at(generators: Generators, points: Any, trees: dict[int, Any]) -> tuple[Any, ...]:
    plain = enumerate(generators.anchors(points))
    return tuple(TreeAnchor.of(x[0], trees[i]) if i in trees else x for i, x in plain)


def pose_shifts(generators: Generators) -> dict[int, Any]:
    """For each block that could move along a tree, the entries of w that shift each pose."""
    entries = generators.split(np.arange(generators.size))
    return {
        i: own[:, -motion.manifold.n :]
        for i, motion in generators.motions.items()
        if isinstance(motion, Twist) and (own := entries[i]).ndim == 2
        if len(own) >= _FEWEST_POSES
    }


def stiffest_trees(generators: Generators, sparse: Any) -> dict[int, np.ndarray]:
    """Each pose's parent, for each of those blocks."""
    blocks = {} if sparse is None else pose_shifts(generators)
    return {i: _stiffest_tree(sparse.matrix, shifts) for i, shifts in blocks.items()}


def _stiffest_tree(hessian: Any, shifts: np.ndarray) -> np.ndarray:
    """By the Hessian's blocks between shifts. What they leave unbalanced is a tie to the world."""
    from scipy import sparse

    count = len(shifts)
    ties = sparse.csr_array(sum(hessian[axis][:, axis] for axis in shifts.T))
    # The slightest tie to the world joins a pose that has no other.
    world = np.maximum(ties.sum(1), 1e-12 * np.abs(ties.diagonal()).max() + 1e-30)
    graph = sparse.block_array(
        [[abs(sparse.triu(ties, 1)), world[:, None]], [None, np.zeros((1, 1))]]
    )
    graph = sparse.csr_array(graph)
    graph.eliminate_zeros()
    graph.data = 1 / graph.data
    tree = sparse.csgraph.minimum_spanning_tree(graph)
    return sparse.csgraph.breadth_first_order(tree, count, directed=False)[1][:-1]
