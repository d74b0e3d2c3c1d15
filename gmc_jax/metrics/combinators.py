"""Metrics made of metrics."""

import functools
import itertools
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gmc_jax.common.trees import Tree, is_traced, node
from gmc_jax.metrics.base import Drift, Metric


@node
class ProductMetric(Metric):
    """One metric for each block of a layout; every argument is a tuple with an entry a block."""

    blocks: tuple[Metric, ...]

    def __repr__(self) -> str:
        return f"<metric: {', '.join(block.kind for block in self.blocks)}>"

    def _each(self, method: str, *tuples: Any, **shared: Any) -> tuple[Any, ...]:
        rows = zip(self.blocks, *tuples, strict=True)
        return tuple(getattr(block, method)(*row, **shared) for block, *row in rows)

    @property
    def noise_size(self) -> int:
        return sum(block.noise_size for block in self.blocks)

    def enter(self, point: Any) -> Any:
        return self._each("enter", point)

    def leave(self, place: Any) -> Any:
        return self._each("leave", place)

    def split_noise(self, noise: Array) -> list[Array]:
        ends = list(itertools.accumulate(block.noise_size for block in self.blocks))
        return jnp.split(noise, ends[:-1])

    def draw(self, place: Any, noise: Array) -> Tree:
        return self._each("draw", place, self.split_noise(noise))

    def kick(self, place: Any, momentum: Tree, gradient: Any, time: Array) -> Tree:
        return self._each("kick", place, momentum, gradient, time=time)

    def drift(self, place: Any, momentum: Tree, time: Array) -> Drift:
        place, momentum, flags = zip(*self._each("drift", place, momentum, time=time), strict=True)
        return Drift(place, momentum, functools.reduce(operator.and_, flags))

    def energy(self, place: Any, momentum: Tree) -> Array:
        return functools.reduce(operator.add, self._each("energy", place, momentum))

    def lap_time(self) -> Array:
        return jnp.array([block.lap_time() for block in self.blocks]).max()

    def heading(self, place: Any, momentum: Tree) -> Array:
        return jnp.concatenate(self._each("heading", place, momentum))


@node
class StackedMetric(Metric):
    """The metric of a power: `single` with a leading axis on all its arrays."""

    single: Metric

    @property
    def kind(self) -> str:  # type: ignore[override]
        return self.single.kind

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


@node
class SwitchMetric(Metric):
    """One of two metrics, by a traced flag: how a choice is made inside `jit`.

    Places and momenta are pairs, of which only the chosen half is kept up to date.
    """

    kind = "auto"
    use_second: Array
    first: Metric
    second: Metric

    def _either(self, method: str, *pairs: Any) -> Any:
        return jax.lax.cond(
            self.use_second,
            lambda: getattr(self.second, method)(*(pair[1] for pair in pairs)),
            lambda: getattr(self.first, method)(*(pair[0] for pair in pairs)),
        )

    @property
    def noise_size(self) -> int:
        return self.first.noise_size

    def enter(self, point: Any) -> Any:
        return self.first.enter(point), self.second.enter(point)

    def relocate(self, place: Any, point: Any) -> Any:
        return self.first.enter(point), place[1]

    def leave(self, place: Any) -> Any:
        return self._either("leave", place)

    def draw(self, place: Any, noise: Array) -> Tree:
        return self.first.draw(place[0], noise), self.second.draw(place[1], noise)

    def kick(self, place: Any, momentum: Tree, gradient: Any, time: Array) -> Tree:
        return jax.lax.cond(
            self.use_second,
            lambda: (momentum[0], self.second.kick(place[1], momentum[1], gradient, time)),
            lambda: (self.first.kick(place[0], momentum[0], gradient, time), momentum[1]),
        )

    def drift(self, place: Any, momentum: Tree, time: Array) -> Drift:
        def move(index: int) -> Drift:
            moved = (self.first, self.second)[index].drift(place[index], momentum[index], time)
            places, momenta = list(place), list(momentum)
            places[index], momenta[index] = moved.place, moved.momentum
            return Drift(tuple(places), tuple(momenta), jnp.asarray(moved.succeeded))

        return jax.lax.cond(self.use_second, lambda: move(1), lambda: move(0))

    def energy(self, place: Any, momentum: Tree) -> Array:
        return self._either("energy", place, momentum)

    def heading(self, place: Any, momentum: Tree) -> Array:
        return self._either("heading", place, momentum)

    def lap_time(self) -> Array:
        return jnp.where(self.use_second, self.second.lap_time(), self.first.lap_time())


def resolved(metric: ProductMetric) -> ProductMetric:
    """Replace each switch whose flag is known by the metric that it picks."""

    def pick(block: Metric) -> Metric:
        if not isinstance(block, SwitchMetric) or is_traced(block.use_second):
            return block
        return block.second if block.use_second else block.first

    return ProductMetric(tuple(map(pick, metric.blocks)))
