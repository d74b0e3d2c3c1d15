"""Moving each pose of a power relative to its parent in a tree, and its descendants with it.

Each Y = parent⁻¹ T is multiplied from the right by a twist that is linear in w. That keeps the
measure, and −w undoes it. At the anchor, w moves the poses just as under `Twist`.
"""

from typing import Any, NamedTuple

import numpy as np

from gmc_jax.common.anywhere import IN_BOUNDS, fold, namespace, sum_by
from gmc_jax.common.linalg import small_matmul, small_matvec
from gmc_jax.flows.cayley import (
    cayley_less_identity,
    identity_like,
    settled,
    skew_matrix,
    twice_skew_part,
)
from gmc_jax.flows.motions import Twist
from gmc_jax.manifolds.poses import join_pose, split_pose


class TreeAnchor(NamedTuple):
    """All chains share one tree. The index that is the number of poses stands for the world."""

    point: Any
    ancestors: Any  # row k has the ancestor 2ᵏ steps up
    walk: Any  # the poses in depth-first order
    spans: Any  # where each one's subtree begins and ends in the walk

    @staticmethod
    def of(point: Any, parents: np.ndarray) -> "TreeAnchor":
        from scipy.sparse import csgraph, csr_array

        count, lead = len(parents), point.shape[:-3]
        links = csr_array((np.ones(count), (parents, np.arange(count))), (count + 1, count + 1))
        walk = csgraph.depth_first_order(links, count, return_predecessors=False)[1:]
        sizes, ancestors = np.ones(count + 1, int), [parents]
        for pose in walk[::-1]:
            sizes[parents[pose]] += sizes[pose]
        while ((higher := np.r_[ancestors[-1], count][ancestors[-1]]) < count).any():
            ancestors.append(higher)
        begins = np.argsort(walk)
        tables = (np.array(x, np.int32) for x in (ancestors, walk, [begins, begins + sizes[:-1]]))
        return TreeAnchor(point, *(np.broadcast_to(x, lead + x.shape) for x in tables))

    @property
    def shared(self) -> "TreeAnchor":
        """Without the leading axes of the tree's tables."""
        first = (0,) * (self.walk.ndim - 1)
        return TreeAnchor(self.point, self.ancestors[first], self.walk[first], self.spans[first])


class TreeTwist(Twist):
    def move(self, anchor: Any, point: Any, w: Any) -> tuple[Any, Any]:
        xp, n, anchor = namespace(point, w), self.manifold.n, anchor.shared
        (rotation, shift), base = split_pose(point), split_pose(anchor.point)[0]
        own = self._turned(small_matmul(rotation, base.mT), self._relative(anchor, w))
        # A pose's change is x ↦ x + A x + b. Held apart from the identity, it keeps its digits.
        turn, pull = cayley_less_identity(own[..., :-n], n), own[..., -n:]
        arm = shift - shift[..., :1, :]
        change = xp.concatenate([turn, (pull + small_matvec(turn, pull / 2 - arm))[..., None]], -1)

        def after(above: Any, below: Any) -> Any:
            above, below = (x.reshape(*x.shape[:-1], n, n + 1) for x in (above, below))
            return _flat(above + below + small_matmul(above[..., :n], below))

        change = _down_the_tree(after, _flat(change), anchor.ancestors).reshape(change.shape)
        rotation, is_sound = settled(rotation + small_matmul(change[..., :n], rotation))
        return join_pose(
            rotation, shift + (small_matvec(change[..., :n], arm) + change[..., n])
        ), is_sound

    def force(self, anchor: Any, point: Any, gradient: Any) -> Any:
        return self._in_w(anchor.shared, self._on_subtrees(anchor.shared, point, gradient))

    def log_measure(self, anchor: Any, w: Any) -> Any:
        return super().log_measure(anchor, self._relative(anchor.shared, w))

    def chart_force(self, anchor: Any, w: Any, point: Any, gradient: Any) -> Any:
        n, anchor = self.manifold.n, anchor.shared
        own, wrenches = self._relative(anchor, w), self._on_subtrees(anchor, point, gradient)
        turn = cayley_less_identity(own[..., :-n], n)
        half = identity_like(turn) + turn / 2
        pull, arm = small_matvec(half, wrenches[..., -n:]), small_matvec(half, own[..., -n:])
        torque = small_matmul(small_matmul(half, skew_matrix(wrenches[..., :-n], n)), half.mT)
        torque += pull[..., None] * arm[..., None, :] + n * half.mT
        return self._in_w(
            anchor, namespace(pull).concatenate([twice_skew_part(torque) / 2, pull], -1)
        )

    def _relative(self, anchor: Any, w: Any) -> Any:
        """Each pose's twist, less what its parent's does to it."""
        origin, parents = split_pose(anchor.point)[1], anchor.ancestors[0]
        return w - self._carried(_pick(w, parents), origin - _pick(origin, parents))

    def _in_w(self, anchor: Any, wrenches: Any) -> Any:
        """The transpose of `_relative`."""
        origin, parents = split_pose(anchor.point)[1], anchor.ancestors[0]
        return wrenches - _sum_by(self._levered(wrenches, origin - _pick(origin, parents)), parents)

    def _on_subtrees(self, anchor: Any, point: Any, gradient: Any) -> Any:
        """The wrench on each pose with its descendants, along its axes at the anchor."""
        xp, (rotation, shift) = namespace(point, gradient), split_pose(point)
        base, arm = split_pose(anchor.point)[0], shift - shift[..., :1, :]
        wrenches = self._levered(super().force((point,), point, gradient), arm)
        sums = xp.cumsum(_pick(wrenches, anchor.walk), -2)
        begins, ends = (_pick(sums, xp.where(x > 0, x - 1, len(x))) for x in anchor.spans)
        return self._turned(small_matmul(base, rotation.mT), self._levered(ends - begins, -arm))

    def chart(self, anchor: Any, point: Any, ridge: float = 0.0) -> Any:
        xp, anchor = namespace(point), anchor.shared
        (rotation, shift), (base, origin) = split_pose(point), split_pose(anchor.point)
        parents, identity = anchor.ancestors[0], np.eye(self.manifold.n, dtype=point.dtype)
        # Each pose as it would lie, had its parent stayed at the anchor.
        back = _pick(_flat(small_matmul(base, rotation.mT) - identity), parents)
        back = identity + back.reshape(*back.shape[:-1], *identity.shape)
        place = _pick(origin, parents) + small_matvec(back, shift - _pick(shift, parents))
        own = super().chart(anchor, join_pose(small_matmul(back, rotation), place), ridge)
        arm = origin - origin[..., :1, :]
        return self._carried(
            _down_the_tree(xp.add, self._carried(own, -arm), anchor.ancestors), arm
        )

    def _carried(self, twists: Any, arm: Any) -> Any:
        """The same motions, about points that lie further by `arm`."""
        xp, n = namespace(twists, arm), self.manifold.n
        turn = twists[..., :-n]
        sweep = turn * arm[..., ::-1] * np.array([1, -1], arm.dtype) if n == 2 else None
        sweep = xp.cross(arm, _axis(turn)) if sweep is None else sweep
        return xp.concatenate([turn, twists[..., -n:] + sweep], -1)

    def _levered(self, wrenches: Any, arm: Any) -> Any:
        """The transpose of `_carried`."""
        n = self.manifold.n
        torque = twice_skew_part(wrenches[..., -n:, None] * arm[..., None, :])
        parts = [wrenches[..., :-n] + torque, wrenches[..., -n:]]
        return namespace(parts).concatenate(parts, -1)

    def _turned(self, rotation: Any, twists: Any) -> Any:
        n = self.manifold.n
        turn = (
            twists[..., :-n] if n == 2 else _axis(small_matvec(rotation, _axis(twists[..., :-n])))
        )
        parts = [turn, small_matvec(rotation, twists[..., -n:])]
        return namespace(parts).concatenate(parts, -1)


def _axis(turns: Any) -> Any:
    """Between the upper triangle of a skew 3×3 matrix and minus its axis, either way."""
    return turns[..., ::-1] * np.array([1, -1, 1], turns.dtype)


def _flat(matrices: Any) -> Any:
    return matrices.reshape(*matrices.shape[:-2], -1)


def _pick(rows: Any, indices: Any) -> Any:
    """Along the axis of poses. The world's row is zero."""
    xp = namespace(rows, indices)
    padded = xp.concatenate([rows, xp.zeros_like(rows[..., :1, :])], -2)
    return padded[..., indices, :] if xp is np else padded.at[..., indices, :].get(**IN_BOUNDS)


def _sum_by(rows: Any, indices: Any) -> Any:
    """The transpose of `_pick`."""
    return sum_by(rows, indices, len(indices) + 1)[..., :-1, :]


def _down_the_tree(combine: Any, rows: Any, ancestors: Any) -> Any:
    """Each row combined with those of all its ancestors, by doubling the reach."""
    return fold(lambda rows, above: combine(_pick(rows, above), rows), rows, ancestors)
