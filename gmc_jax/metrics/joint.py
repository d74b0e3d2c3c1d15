"""One metric over all parameters: a flat momentum p, and the motion Φ(t L p).

Kicks and drifts are shears, so the chain is exact for any root L and any anchors.
"""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from gmc_jax.common.linalg import inner
from gmc_jax.common.trees import Tree, is_traced, node, only_if, select, static, take
from gmc_jax.flows.generators import Generators
from gmc_jax.flows.motions import Shift
from gmc_jax.metrics.base import Drift, Metric
from gmc_jax.metrics.combinators import ProductMetric
from gmc_jax.metrics.roots import PlainRoot

# On a flat target p never turns back. A whitened direction goes round twice in this time.
_LAP = 4 * math.pi


@node
class RootTable:
    """A root for each cluster of chains. While all use the first, one product serves them all."""

    first: Any
    roots: Any
    is_pooled: Any

    def times(self, method: str, slot: Array, vector: Array) -> Array:
        def own() -> Array:
            root = take(self.roots, slot)
            if not isinstance(root, PlainRoot):
                return getattr(root, method)(vector[None])[0]
            # Written out, the product reads the table in place.
            if method == "apply":
                return (root.factor * vector[None]).sum(1)
            return (root.factor * vector[:, None]).sum(0)

        def pooled() -> Array:
            return getattr(self.first, method)(vector[None])[0]

        if self.roots is None or jax.tree.leaves(self.roots)[0].shape[0] == 1:
            return pooled()
        if not is_traced(self.is_pooled):
            return pooled() if self.is_pooled else own()
        return jax.lax.cond(self.is_pooled, pooled, own)


@node
class JointMetric(Metric):
    """A block that is not a member moves by its `own` metric. A momentum is p and their momenta.

    Membership is data, so warm-up changes it without another compilation.
    """

    kind = "joint"
    generators: Generators = static()
    own: ProductMetric
    anchors: tuple[Any, ...]
    table: RootTable
    slot: Any
    is_member: Any

    def __repr__(self) -> str:
        return "<metric: joint>"

    @property
    def noise_size(self) -> int:
        return self.own.noise_size

    def enter(self, point: Any) -> Any:
        return self.own.enter(point)

    def leave(self, place: Any) -> Any:
        return self.own.leave(place)

    def _masked(self, vector: Array) -> Array:
        return jnp.where(self.generators.mask(self.is_member), vector, 0)

    def _unless_member(self, index: int, tree: Tree) -> Tree:
        return jax.tree.map(lambda x: jnp.where(self.is_member[index], 0, x), tree)

    def draw(self, place: Any, noise: Array) -> Tree:
        # A block's share of the noise goes either to p or to its own momentum.
        shares = self.own.split_noise(noise)
        joint = jnp.concatenate([shares[i][:size] for i, size in self.generators.sizes.items()])
        own = enumerate(self.own.draw(place, noise))
        return self._masked(joint), tuple(self._unless_member(i, part) for i, part in own)

    def _alone(self, index: int, change: Callable[[], Tree], unchanged: Tree) -> Tree:
        """What a block's own metric does, if it is not a member."""
        if self.own.blocks[index].is_elementwise and is_traced(self.is_member):
            return select(self.is_member[index], unchanged, change())
        return only_if(~self.is_member[index], change, unchanged)

    def kick(self, place: Any, momentum: Tree, gradient: Any, time: Array) -> Tree:
        joint, own = momentum

        def kick_members() -> Array:
            force = self._masked(self.generators.force(self.anchors, self.leave(place), gradient))
            return joint + time * self._masked(self.table.times("transpose", self.slot, force))

        own = tuple(
            self._alone(
                i, functools.partial(block.kick, place[i], own[i], gradient[i], time), own[i]
            )
            for i, block in enumerate(self.own.blocks)
        )
        return only_if(self.is_member.any(), kick_members, joint), own

    def drift(self, place: Any, momentum: Tree, time: Array) -> Drift:
        joint, own = momentum

        def move_members() -> tuple[Any, Any]:
            w = time * self.table.times("apply", self.slot, joint)
            points, flags = self.generators.move(self.anchors, self.leave(place), w)
            places, succeeded = list(place), jnp.array(True)
            for i, is_sound in flags.items():
                moved = self.own.blocks[i].relocate(place[i], points[i])
                places[i] = select(self.is_member[i], moved, place[i])
                succeeded &= is_sound | ~self.is_member[i]
            return tuple(places), succeeded

        place, succeeded = only_if(self.is_member.any(), move_members, (place, jnp.array(True)))

        def move_alone(i: int) -> Drift:
            moved = self.own.blocks[i].drift(place[i], own[i], time)
            return moved._replace(succeeded=jnp.asarray(moved.succeeded))

        each = [
            self._alone(i, functools.partial(move_alone, i), Drift(*at, jnp.array(True)))
            for i, at in enumerate(zip(place, own, strict=True))
        ]
        places, moved, flags = zip(*each, strict=True)
        return Drift(places, (joint, moved), functools.reduce(operator.and_, flags, succeeded))

    def energy(self, place: Any, momentum: Tree) -> Array:
        own = enumerate(self.own._each("energy", place, momentum[1]))
        return inner(momentum[0], momentum[0]) / 2 + sum(self._unless_member(*x) for x in own)

    def heading(self, place: Any, momentum: Tree) -> Array:
        return jnp.concatenate([momentum[0], self.own.heading(place, momentum[1])])

    def lap_time(self) -> Array:
        is_flat = all(type(motion) is Shift for motion in self.generators.motions.values())
        own = jnp.array([block.lap_time() for block in self.own.blocks])
        return jnp.where(self.is_member, jnp.inf if is_flat else _LAP, own).max()
