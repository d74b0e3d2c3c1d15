"""Places among the ordinary parameters, such as landmarks, that each move with one pose.

A rider is held where it would lie had its carrier stayed at the anchor. That change of variables
keeps the measure, and there each block has its own motion. At the anchor, w moves all as before.
"""

from typing import Any, NamedTuple

import numpy as np

from gmc_jax.common.anywhere import namespace, sum_by
from gmc_jax.common.linalg import small_matmul, small_matvec
from gmc_jax.flows.cayley import identity_like, skew_matrix, twice_skew_part
from gmc_jax.manifolds.poses import join_pose, split_pose

Blocks = dict[int, Any]


class RiderAnchor(NamedTuple):
    """That of the block of ordinary parameters. All chains share its table."""

    point: Any
    seats: Any  # a row for each rider: its carrier, and then its entries in the block

    @staticmethod
    def of(point: Any, seats: np.ndarray) -> "RiderAnchor":
        seats = seats.astype(np.int32)
        return RiderAnchor(point, np.broadcast_to(seats, point.shape[:-1] + seats.shape))


class NoRiders:
    """Each method takes and gives an entry for each block."""

    def held(self, points: Blocks) -> Blocks:
        return points

    def released(self, held: Blocks) -> Blocks:
        return held

    def pulled_back(self, points: Blocks, gradients: Blocks) -> Blocks:
        """The gradients at the `held` points."""
        return gradients

    def relative(self, w: Blocks, sign: int = 1) -> Blocks:
        """Each rider's shift, less what its carrier's twist does to it. The sign −1 undoes it."""
        return w

    def in_w(self, forces: Blocks) -> Blocks:
        """The transpose of `relative`."""
        return forces


class Riders(NoRiders):
    def __init__(self, anchors: Any, poses: int, flat: int) -> None:
        seats = anchors[flat].seats[(0,) * (anchors[flat].seats.ndim - 2)]
        self._poses, self._flat, self._n = poses, flat, seats.shape[1] - 1
        self._carriers, self._entries = seats[:, 0], seats[:, 1:]
        self._base, self._origin, self._arm = self._seen({i: anchors[i][0] for i in (poses, flat)})

    def held(self, points: Blocks) -> Blocks:
        rotation, shift, arm = self._seen(points)
        turn = small_matmul(self._base, rotation.mT) - identity_like(rotation)
        return self._shifted(points, self._origin - shift + small_matvec(turn, arm))

    def released(self, held: Blocks) -> Blocks:
        rotation, shift, _ = self._seen(held)
        turn = small_matmul(rotation, self._base.mT) - identity_like(rotation)
        arm = self._of_riders(held) - self._origin
        return self._shifted(held, shift - self._origin + small_matvec(turn, arm))

    def pulled_back(self, points: Blocks, gradients: Blocks) -> Blocks:
        (rotation, _, arm), pull = self._seen(points), self._of_riders(gradients)
        slope = pull[..., None] * small_matvec(rotation.mT, arm)[..., None, :]
        slopes, own = join_pose(slope, pull, 0), gradients[self._poses]
        slopes = sum_by(slopes.reshape(*pull.shape[:-1], -1), self._carriers, own.shape[-3])
        turned = small_matvec(small_matmul(self._base, rotation.mT), pull)
        gradients = self._shifted(gradients, turned - pull)
        return gradients | {self._poses: own + slopes.reshape(own.shape)}

    def relative(self, w: Blocks, sign: int = 1) -> Blocks:
        n, twists = self._n, w[self._poses][..., self._carriers, :]
        sweep = small_matvec(skew_matrix(twists[..., :-n], n), self._arm)
        return self._shifted(w, -sign * (twists[..., -n:] + sweep))

    def in_w(self, forces: Blocks) -> Blocks:
        pull, own = self._of_riders(forces), forces[self._poses]
        torque = twice_skew_part(pull[..., None] * self._arm[..., None, :])
        wrenches = namespace(torque).concatenate([torque, pull], -1)
        return forces | {self._poses: own - sum_by(wrenches, self._carriers, own.shape[-2])}

    def _seen(self, points: Blocks) -> tuple[Any, Any, Any]:
        """Each rider's carrier, as a rotation and a shift, and the way from there to the rider."""
        poses = points[self._poses]
        poses = namespace(poses, self._carriers).asarray(poses)[..., self._carriers, :, :]
        rotation, shift = split_pose(poses)
        return rotation, shift, self._of_riders(points) - shift

    def _of_riders(self, blocks: Blocks) -> Any:
        flat = blocks[self._flat]
        return namespace(flat, self._entries).asarray(flat)[..., self._entries]

    def _shifted(self, blocks: Blocks, changes: Any) -> Blocks:
        flat, changes = blocks[self._flat], changes.reshape(*changes.shape[:-2], -1, 1)
        changes = sum_by(changes, self._entries.ravel(), flat.shape[-1])[..., 0]
        return blocks | {self._flat: flat + changes}
