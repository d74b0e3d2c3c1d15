"""Whether poses move better along a tree, and along which."""

from typing import Any

import numpy as np

from gmc_jax.adaptation.climb import Peak, Probe
from gmc_jax.common.anywhere import choose, copies
from gmc_jax.flows.generators import Generators
from gmc_jax.flows.motions import Twist
from gmc_jax.flows.tree import TreeAnchor

# The trial is this many trajectories, of so many leapfrog steps of each of these sizes in turn.
_DRAWS, _STEPS, _STEP_SIZES = 12, 4, (1.0, 0.4, 0.15, 0.05, 0.015, 0.005)
# No stable step makes a larger energy error.
_STABLE = 100
# Fewer poses mix well enough that a tree would not repay its compilation.
_FEWEST_POSES = 8


def normal_draws(generators: Generators, mask: Any, root: Any, count: int, dtype: Any) -> Any:
    noise = np.random.default_rng(0).standard_normal((count, generators.size), dtype)
    return mask * root.apply(mask * noise)


def anchors_at(generators: Generators, points: Any, trees: dict[int, Any]) -> tuple[Any, ...]:
    plain = enumerate(generators.anchors(points))
    return tuple(TreeAnchor.of(x[0], trees[i]) if i in trees else x for i, x in plain)


def pose_shifts(generators: Generators, mask: Any) -> dict[int, Any]:
    """For each block that could move along a tree, the entries of w that shift each pose."""
    entries = generators.split(np.arange(generators.size))
    return {
        i: own[:, -motion.manifold.n :]
        for i, motion in generators.motions.items()
        if isinstance(motion, Twist) and (own := entries[i]).ndim == 2
        if len(own) >= _FEWEST_POSES and mask[own].all()
    }


def stiffest_trees(generators: Generators, mask: Any, hessian: Any) -> dict[int, Any]:
    """Each pose's parent, for each of those blocks."""
    blocks = {} if hessian is None else pose_shifts(generators, mask)
    return {i: _stiffest_tree(hessian, shifts) for i, shifts in blocks.items()}


def choose_trees(generators: Generators, mask: Any, peak: Peak, probe: Probe) -> dict[int, Any]:
    """Those trees, if they allow a longer step at draws from the peak's normal approximation."""
    trees = stiffest_trees(generators, mask, peak.hessian)
    if not trees:
        return trees
    root, tops = peak.root, copies(peak.point.coordinates, _DRAWS)
    moves = normal_draws(generators, mask, root, _DRAWS, peak.point.value.dtype)
    plain, along = (anchors_at(generators, tops, x) for x in ({}, trees))
    one, other = (probe(generators.move(x, tops, moves)[0]) for x in (plain, along))
    draws = choose(other.value > one.value, other, one)

    def count_unstable(anchors: Any, size: float) -> int:
        def kick(point: Any) -> Any:
            force = generators.force(anchors, point.coordinates, point.gradient)
            return size / 2 * root.transpose(mask * force)

        first = mask * np.random.default_rng(1).standard_normal(moves.shape, moves.dtype)
        point, momentum, half = draws, first, kick(draws)
        for _ in range(_STEPS):
            momentum = momentum + half
            w = size * root.apply(momentum)
            point = probe(generators.move(anchors, point.coordinates, w)[0])
            half = kick(point)
            momentum = momentum + half
        errors = (momentum**2 - first**2).sum(1) / 2 - (point.value - draws.value)
        return int((~(np.abs(errors) < _STABLE)).sum())

    # The step is bounded by the worst draws. A tie goes to the twists, which cost less.
    saved = 0
    for size in _STEP_SIZES:
        counts = count_unstable(plain, size), count_unstable(along, size)
        saved = counts[0] - counts[1] or saved
        if not min(counts):
            break
    return trees if saved > 0 else {}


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
