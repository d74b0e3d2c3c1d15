"""A shared metric whose blocks are a value, for a trace, where no shape may change.

The blocks that are not its `members` move by their own scales. Neither side feels the other's
forces or takes its noise, so each stands still where the other moves.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any, TypeVar

import jax.numpy as jnp
from jax import Array

from gmc_jax.common import xla
from gmc_jax.common.anywhere import choose, namespace, when
from gmc_jax.common.trees import Tree, node
from gmc_jax.metrics.base import Drift, Memory, Metric
from gmc_jax.metrics.partition import Partition

T = TypeVar("T")


def at_anchors(metric: Any, members: Any, points: Any) -> tuple[Any, ...]:
    """With the blocks that are not members where w is zero."""
    xp, anchors = namespace(metric, members, points), metric.flow.anchors
    return tuple(
        xp.where(members[i], points[i], xp.broadcast_to(motion.origin(anchors[i]), points[i].shape))
        for i, motion in metric.flow.generators.motions.items()
    )


def only(flags: Any, blocks: Any) -> tuple[Any, ...]:
    """Zeros in place of the others."""
    xp = namespace(flags, blocks)
    return tuple(xp.where(flags[i], x, 0) for i, x in enumerate(blocks))


@node
class Blend(Metric):
    """A place and a momentum are pairs. A chart's root must not tie members to the others."""

    shared: Any
    own: Partition
    members: Any

    @property
    def turns(self) -> Any:
        return False if self.shared.turns is False else self.shared.turns & self.members.any()

    @property
    def noise_size(self) -> int:
        return self.own.noise_size

    def _sides(self, shared: Callable[[], Any], own: Callable[[], Any], still: Any) -> Any:
        """On a CPU, a side that has no block is skipped."""
        flags = (self.members.any(), ~self.members.all())
        return tuple(map(_if_in_use, flags, (shared, own), still))

    def _masked(self, momentum: Array) -> Array:
        return jnp.where(self.shared.flow.generators.mask(self.members), momentum, 0)

    def enter(self, point: Any) -> Any:
        held = at_anchors(self.shared, self.members, point)
        return self.shared.enter(held), self.own.enter(point)

    def begin(self, point: Any, gradient: Any, memory: Memory | None) -> Any:
        held = at_anchors(self.shared, self.members, point)
        zeros = jnp.zeros(self.shared.noise_size, point[0].dtype)
        enter = functools.partial(self.shared.begin, held, only(self.members, gradient), None)
        still = self.shared.begin(held, gradient, Memory(zeros, zeros, zeros[0]))
        return _if_in_use(self.members.any(), enter, still), self.own.enter(point)

    def prepared(self, place: Any, gradient: Any) -> Any:
        if self.shared.turns is False:
            return place
        prepare = functools.partial(self.shared.prepared, place[0], only(self.members, gradient))
        return _if_in_use(self.members.any(), prepare, place[0]), place[1]

    def leave(self, place: Any) -> Any:
        pairs = zip(self.shared.leave(place[0]), self.own.leave(place[1]), strict=True)
        return tuple(jnp.where(self.members[i], *pair) for i, pair in enumerate(pairs))

    def draw(self, place: Any, noise: Array) -> Tree:
        ends = [0, *itertools.accumulate(x.noise_size for x in self.own.metrics)]
        parts, sizes = jnp.split(noise, ends[1:-1]), self.shared.flow.generators.sizes.values()
        shared = jnp.concatenate([x[:size] for x, size in zip(parts, sizes, strict=True)])
        own = jnp.concatenate(only(~self.members, parts))
        return self._masked(shared), self.own.draw(place[1], own)

    def kick(self, place: Any, momentum: Tree, gradient: Any, time: Array) -> Tree:
        def shared() -> Array:
            slopes = only(self.members, gradient)
            return self._masked(self.shared.kick(place[0], momentum[0], slopes, time))

        def own() -> Tree:
            return self.own.kick(place[1], momentum[1], only(~self.members, gradient), time)

        return self._sides(shared, own, momentum)

    def drift(self, place: Any, momentum: Tree, time: Array) -> Drift:
        def side(metric: Metric, k: int) -> Drift:
            moved = metric.drift(place[k], momentum[k], time)
            return moved._replace(succeeded=jnp.asarray(moved.succeeded))

        still = [Drift(*x, jnp.asarray(True)) for x in zip(place, momentum, strict=True)]
        shared, own = self._sides(lambda: side(self.shared, 0), lambda: side(self.own, 1), still)
        moved = (shared.place, own.place), (shared.momentum, own.momentum)
        return Drift(*moved, shared.succeeded & own.succeeded)

    def energy(self, place: Any, momentum: Tree) -> Array:
        return self.shared.energy(place[0], momentum[0]) + self.own.energy(place[1], momentum[1])

    def heading(self, place: Any, momentum: Tree) -> Array:
        return jnp.concatenate([momentum[0], self.own.heading(place[1], momentum[1])])

    def lap_time(self) -> Array:
        own = jnp.array([x.lap_time() for x in self.own.metrics])
        return jnp.where(self.members, self.shared.lap_time(), own).max()


def _if_in_use(flag: Any, change: Callable[[], T], unchanged: T) -> T:
    return when(flag, change, unchanged) if xla.on_cpu() else choose(flag, change(), unchanged)
