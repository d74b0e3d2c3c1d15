"""The tree along which a power of poses can move, and the places that ride on those poses."""

from typing import Any

import numpy as np

from gmc_jax.flows.generators import Generators
from gmc_jax.flows.riders import RiderAnchor
from gmc_jax.flows.tree import TreeAnchor
from gmc_jax.manifolds.layout import Layout
from gmc_jax.manifolds.ordinary import Euclidean
from gmc_jax.manifolds.power import unwrap

# Fewer poses mix well enough that a tree would not repay its compilation.
_FEWEST_POSES = 8
# Parents for a block of poses, and riders' seats for the block of ordinary parameters.
Trees = dict[int, np.ndarray]


def anchors_at(generators: Generators, points: Any, trees: Trees) -> tuple[Any, ...]:
    anchors = list(generators.anchors(points))
    for i, table in trees.items():
        kind = TreeAnchor if i in generators.pose_blocks else RiderAnchor
        anchors[i] = kind.of(anchors[i][0], table)
    return tuple(anchors)


def pose_shifts(generators: Generators) -> dict[int, Any]:
    """For each block that could move along a tree, the entries of w that shift each pose."""
    entries = generators.split(np.arange(generators.size))
    return {
        i: entries[i][:, -generators.motions[i].manifold.n :]
        for i in generators.pose_blocks
        if len(entries[i]) >= _FEWEST_POSES
    }


def rider_seats(layout: Layout, generators: Generators, sparse: Any) -> Trees:
    """A row of a `Euclidean` rides if most of what holds it is a tie to the poses' shifts.

    Its carrier is the pose with the stiffest tie.
    """
    blocks = {} if sparse is None else pose_shifts(generators)
    if not (blocks and generators.unbounded_size and generators.pose_blocks[0] in blocks):
        return {}
    shifts, size = blocks[generators.pose_blocks[0]], generators.unbounded_size
    parts, n = layout.split((*layout.curved, np.arange(size))), shifts.shape[1]
    rows = [
        parts[i].reshape(-1, n)
        for i, shape in layout.flat.items()
        if isinstance(unwrap(layout.factors[i])[0], Euclidean) and shape[-1:] == (n,)
    ]
    if not rows:
        return {}
    entries, hessian = np.concatenate(rows), sparse.matrix
    own = entries + generators.size - size
    ties: Any = -sum(hessian[mine][:, axis] for mine, axis in zip(own.T, shifts.T, strict=True))
    rides = ties.sum(1) > hessian.diagonal()[own].sum(1) / 2
    return {len(layout.blocks) - 1: np.c_[ties.argmax(1), entries][rides]} if rides.any() else {}


def stiffest_trees(generators: Generators, sparse: Any, riders: Trees) -> Trees:
    """Each pose's parent, for each of those blocks; and the riders as they are."""
    trees = {}
    for i, shifts in ({} if sparse is None else pose_shifts(generators)).items():
        owners = np.arange(len(shifts))
        for seats in riders.values() if i == generators.pose_blocks[0] else ():
            entries = seats[:, 1:] + generators.size - generators.unbounded_size
            shifts, owners = np.r_[shifts, entries], np.r_[owners, seats[:, 0]]
        trees[i] = _stiffest_tree(sparse.matrix, shifts, owners)
    return trees | riders


def _stiffest_tree(hessian: Any, shifts: np.ndarray, owners: np.ndarray) -> np.ndarray:
    """By the Hessian's blocks between shifts, each of which counts for the pose that owns it.

    What they leave unbalanced is a tie to the world.
    """
    from scipy import sparse

    from gmc_jax.sparse.pattern import membership

    count, owned = owners.max() + 1, membership(owners).astype(float)
    ties = sparse.csr_array(owned.T @ sum(hessian[axis][:, axis] for axis in shifts.T) @ owned)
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
