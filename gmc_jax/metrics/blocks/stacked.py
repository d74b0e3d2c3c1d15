"""The metric of a power."""

from typing import Any

import jax
import numpy as np
from jax import Array

from gmc_jax.common.trees import Tree, node
from gmc_jax.metrics.base import Drift, Metric


@node
class StackedMetric(Metric):
    """`single` has a leading axis on all its arrays."""

    single: Metric

    @property
    def unstacked(self) -> Any:
        return self.single.unstacked

    def _each(self, method: str, *stacks: Any, **shared: Any) -> Any:
        return jax.vmap(lambda one, *row: getattr(one, method)(*row, **shared))(
            self.single, *stacks
        )

    @property
    def noise_size(self) -> int:
        first = jax.tree.map(lambda x: np.broadcast_to(0, x.shape[1:]), self.single)
        return jax.tree.leaves(self.single)[0].shape[0] * first.noise_size

    def enter(self, point: Any) -> Any:
        return self._each("enter", point)

    def leave(self, place: Any) -> Any:
        return self._each("leave", place)

    def draw(self, place: Any, noise: Array) -> Tree:
        return self._each("draw", place, noise.reshape(len(jax.tree.leaves(place)[0]), -1))

    def kick(self, place: Any, momentum: Tree, gradient: Any, time: Array) -> Tree:
        return self._each("kick", place, momentum, gradient, time=time)

    def drift(self, place: Any, momentum: Tree, time: Array) -> Drift:
        place, momentum, succeeded = self._each("drift", place, momentum, time=time)
        return Drift(place, momentum, succeeded.all())

    def energy(self, place: Any, momentum: Tree) -> Array:
        return self._each("energy", place, momentum).sum()

    def heading(self, place: Any, momentum: Tree) -> Array:
        return self._each("heading", place, momentum).ravel()

    def whiten(self, points: Any) -> Any:
        return self.single.whiten(points)

    def max_step_size(self) -> Any:
        each = self.single.max_step_size()
        return each.min(-1) if np.ndim(each) else each

    def refit(self, points: Any, forces: Any) -> "StackedMetric":
        return StackedMetric(self.single.refit(points, forces))


def stacked_like(template: Metric, single: Metric) -> Metric:
    """`single`, whose arrays have the axes of the powers already."""
    if isinstance(template, StackedMetric):
        return StackedMetric(stacked_like(template.single, single))
    return single
