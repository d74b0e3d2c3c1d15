"""Whether poses move better along a tree, and along which."""

from typing import Any

import numpy as np

from gmc_jax.adaptation.climb import Peak, Probe
from gmc_jax.common.anywhere import choose, copies
from gmc_jax.metrics.generators import Generators
from gmc_jax.metrics.motions import Twist
from gmc_jax.metrics.pose_tree import TreeAnchor

# The trial is this many trajectories, of so many leapfrog steps of each of these sizes in turn.
_DRAWS, _STEPS, _STEP_SIZES = 5, 4, (0.15, 0.05, 0.015, 0.005)
# No stable step makes a larger energy error.
_STABLE = 100


def normal_draws(generators: Generators, mask: Any, root: Any, count: int, dtype: Any) -> Any:
    noise = np.random.default_rng(0).standard_normal((count, generators.size), dtype)
    return mask * root.apply(mask * noise)


def anchors_at(generators: Generators, points: Any, trees: dict[int, Any]) -> tuple[Any, ...]:
    plain = enumerate(generators.anchors(points))
    return tuple(TreeAnchor.of(x[0], trees[i]) if i in trees else x for i, x in plain)


def stiffest_trees(generators: Generators, mask: Any, hessian: Any) -> dict[int, Any]:
    """Each pose's parent, for each block that is a power of poses."""
    if hessian is None:
        return {}
    entries = generators.split(np.arange(generators.size))
    return {
        i: _stiffest_tree(hessian, entries[i][:, -motion.manifold.n :])
        for i, motion in generators.motions.items()
        if isinstance(motion, Twist) and entries[i].ndim == 2 and mask[entries[i]].all()
    }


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

    def energy_error(anchors: Any, size: float) -> float:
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
        return np.median(np.nan_to_num(np.abs(errors), nan=np.inf))

    for size in _STEP_SIZES:
        errors = energy_error(plain, size), energy_error(along, size)
        if min(errors) < _STABLE:
            break
    return trees if errors[1] < errors[0] else {}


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
