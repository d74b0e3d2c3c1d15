"""Which metric moves which blocks."""

import functools
import itertools
import operator
from collections.abc import Iterable
from typing import Any

import jax.numpy as jnp
from jax import Array

from gmc_jax.common.trees import Tree, node, static
from gmc_jax.metrics.base import Drift, Memory, Metric

# One block, whose metric gets its array; or several, whose metric gets a tuple of theirs.
Group = int | tuple[int, ...]


@node
class Partition(Metric):
    """Points and gradients have an entry for each block, and the rest one for each group."""

    groups: tuple[Group, ...] = static()
    metrics: tuple[Metric, ...]

    @staticmethod
    def of_blocks(metrics: Iterable[Metric]) -> "Partition":
        metrics = tuple(metrics)
        return Partition(tuple(range(len(metrics))), metrics)

    def _grouped(self, blocks: Any) -> list[Any]:
        return [
            blocks[x] if isinstance(x, int) else tuple(blocks[i] for i in x) for x in self.groups
        ]

    def _each(self, method: str, *tuples: Any, **shared: Any) -> tuple[Any, ...]:
        rows = zip(self.metrics, *tuples, strict=True)
        return tuple(getattr(metric, method)(*row, **shared) for metric, *row in rows)

    @property
    def noise_size(self) -> int:
        return sum(metric.noise_size for metric in self.metrics)

    def enter(self, point: Any) -> Any:
        return self._each("enter", self._grouped(point))

    @property
    def turns(self) -> Any:
        return functools.reduce(operator.or_, (metric.turns for metric in self.metrics))

    def prepared(self, place: Any, gradient: Any) -> Any:
        return self._each("prepared", place, self._grouped(gradient))

    def begin(self, point: Any, gradient: Any, memory: Memory | None) -> Any:
        return self._each("begin", self._grouped(point), self._grouped(gradient), memory=memory)

    def memory(self, place: Any) -> Memory | None:
        """At most one group has a chart."""
        return next(filter(None, self._each("memory", place)), None)

    def leave(self, place: Any) -> Any:
        blocks: dict[int, Any] = {}
        for group, points in zip(self.groups, self._each("leave", place), strict=True):
            blocks |= {group: points} if isinstance(group, int) else zip(group, points, strict=True)
        return tuple(blocks[i] for i in range(len(blocks)))

    def draw(self, place: Any, noise: Array) -> Tree:
        ends = list(itertools.accumulate(metric.noise_size for metric in self.metrics))
        return self._each("draw", place, jnp.split(noise, ends[:-1]))

    def kick(self, place: Any, momentum: Tree, gradient: Any, time: Array) -> Tree:
        return self._each("kick", place, momentum, self._grouped(gradient), time=time)

    def drift(self, place: Any, momentum: Tree, time: Array) -> Drift:
        place, momentum, flags = zip(*self._each("drift", place, momentum, time=time), strict=True)
        return Drift(place, momentum, functools.reduce(operator.and_, flags))

    def energy(self, place: Any, momentum: Tree) -> Array:
        return functools.reduce(operator.add, self._each("energy", place, momentum))

    def lap_time(self) -> Array:
        return jnp.array([metric.lap_time() for metric in self.metrics]).max()

    def heading(self, place: Any, momentum: Tree) -> Array:
        return jnp.concatenate(self._each("heading", place, momentum))

    def whiten(self, points: Any) -> Any:
        return self._each("whiten", self._grouped(points))
