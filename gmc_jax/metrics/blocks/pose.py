"""A rigid motion as a rotation beside a shift."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from gmc_jax.common.anywhere import namespace
from gmc_jax.common.trees import Tree, node, static
from gmc_jax.manifolds.poses import RigidMotion, join_pose, split_pose
from gmc_jax.metrics.base import Drift, Metric
from gmc_jax.metrics.blocks.diagonal import DiagonalMetric
from gmc_jax.metrics.partition import Partition


@node
class PoseMetric(Metric):
    manifold: RigidMotion = static()
    turn: Any
    shift: DiagonalMetric

    @property
    def _parts(self) -> Partition:
        return Partition.of_blocks((self.turn, self.shift))

    def enter(self, point: Array) -> Any:
        return self._parts.enter(split_pose(point))

    def leave(self, place: Any) -> Array:
        return join_pose(*self._parts.leave(place))

    def draw(self, place: Any, noise: Array) -> Tree:
        return self._parts.draw(place, noise[: self._parts.noise_size])

    def kick(self, place: Any, momentum: Tree, gradient: Array, time: Array) -> Tree:
        return self._parts.kick(place, momentum, split_pose(gradient), time)

    def drift(self, place: Any, momentum: Tree, time: Array) -> Drift:
        moved = self._parts.drift(place, momentum, time)
        return moved._replace(succeeded=jnp.asarray(moved.succeeded))

    def energy(self, place: Any, momentum: Tree) -> Array:
        return self._parts.energy(place, momentum)

    def heading(self, place: Any, momentum: Tree) -> Array:
        return self._parts.heading(place, momentum)

    def max_step_size(self) -> Any:
        return self.turn.max_step_size()

    def lap_time(self) -> Array:
        return self._parts.lap_time()

    def whiten(self, points: Any) -> Any:
        rotations, shifts = split_pose(points)
        parts = [self.turn.whiten(rotations), self.shift.whiten(shifts)[..., None]]
        return namespace(points).concatenate(parts, axis=-1)

    def refit(self, points: Any, forces: Any) -> "PoseMetric":
        (rotations, shifts), (torques, pulls) = split_pose(points), split_pose(forces)
        turn = self.turn.refit(rotations, torques)
        return PoseMetric(self.manifold, turn, self.shift.refit(shifts, pulls))

    def column_scales(self) -> Any:
        turn = self.turn.column_scales()
        scales = join_pose(turn, self.shift.scale)
        return namespace(turn).concatenate([scales[..., :-1, :], scales[..., :1, :]], axis=-2)
