"""Plain Hamiltonian dynamics in other coordinates z, in which the target is nearer to normal.

The chart x = Φ(w) anchor and the map w(z) are both exact, and their Jacobian is part of the energy.
Points enter and leave in the user's own coordinates, so no kernel or file needs to know of z.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gmc_jax.common.linalg import inner, matmul
from gmc_jax.common.trees import Tree, node, static
from gmc_jax.flows.funnel import FunnelMap
from gmc_jax.flows.generators import Generators
from gmc_jax.metrics.base import Drift, Metric
from gmc_jax.metrics.combinators import ProductMetric


@node
class Mapping:
    """Of the `members` among the blocks. Points are theirs alone, with any leading axes."""

    members: tuple[int, ...] = static()
    generators: Generators = static()
    anchors: tuple[Any, ...]
    funnel: FunnelMap
    root: Any  # of the covariance of z

    def pick(self, blocks: Any) -> tuple[Any, ...]:
        return tuple(blocks[i] for i in self.members)

    def inverse(self, points: Any) -> Any:
        lead = points[0].ndim - len(self.generators.blocks[0].shape)
        anchors = jax.tree.map(lambda x: x[(None,) * lead], self.anchors)
        return self.funnel.inverse(self.generators.chart(anchors, points))

    def forward(self, z: Array) -> tuple[tuple[Any, ...], Array]:
        """Of one z: the points, and the log Jacobian."""
        w, log_jacobian = self.funnel.forward(z)
        points = self.generators.move(self.anchors, [x[0] for x in self.anchors], w)[0]
        return points, log_jacobian + self.generators.log_measure(w)

    def force(self, z: Array, gradient: Any) -> Array:
        """The gradient in z of the log density of z, from that in the points."""
        return jax.vjp(self.forward, z)[1]((tuple(gradient), jnp.ones((), z.dtype)))[0]


class _Place(NamedTuple):
    z: Array
    log_jacobian: Array
    points: tuple[Any, ...]  # of the members
    others: Any


@node
class MappedMetric(Metric):
    """A block that is not a member moves by its `own` metric."""

    kind = "joint"
    own: ProductMetric
    mapping: Mapping

    def __repr__(self) -> str:
        return "<metric: joint, with a change of variables>"

    def _of_others(self, blocks: Any) -> tuple[Any, ...]:
        return tuple(x for i, x in enumerate(blocks) if i not in self.mapping.members)

    @functools.cached_property
    def _rest(self) -> ProductMetric:
        return ProductMetric(self._of_others(self.own.blocks))

    @property
    def noise_size(self) -> int:
        return self.mapping.generators.size + self._rest.noise_size

    def enter(self, point: Any) -> _Place:
        points = self.mapping.pick(point)
        z = self.mapping.inverse(points)
        return _Place(
            z, self.mapping.forward(z)[1], points, self._rest.enter(self._of_others(point))
        )

    def leave(self, place: _Place) -> Any:
        points, others = iter(place.points), iter(self._rest.leave(place.others))
        blocks = range(len(self.own.blocks))
        return tuple(next(points if i in self.mapping.members else others) for i in blocks)

    def draw(self, place: _Place, noise: Array) -> Tree:
        size = len(place.z)
        return noise[:size], self._rest.draw(place.others, noise[size:]) if place.others else ()

    def kick(self, place: _Place, momentum: Tree, gradient: Any, time: Array) -> Tree:
        force = self.mapping.force(place.z, self.mapping.pick(gradient))
        others = self._rest.kick(place.others, momentum[1], self._of_others(gradient), time)
        return momentum[0] + time * matmul(force, self.mapping.root), others

    def drift(self, place: _Place, momentum: Tree, time: Array) -> Drift:
        z = place.z + time * matmul(self.mapping.root, momentum[0])
        points, log_jacobian = self.mapping.forward(z)
        rest = self._rest.drift(place.others, momentum[1], time) if place.others else Drift((), ())
        return Drift(
            _Place(z, log_jacobian, points, rest.place),
            (momentum[0], rest.momentum),
            rest.succeeded,
        )

    def energy(self, place: _Place, momentum: Tree) -> Array:
        others = sum(self._rest._each("energy", place.others, momentum[1]))
        return inner(momentum[0], momentum[0]) / 2 - place.log_jacobian + others

    def heading(self, place: _Place, momentum: Tree) -> Array:
        return jnp.concatenate(
            [momentum[0], *self._rest._each("heading", place.others, momentum[1])]
        )

    def lap_time(self) -> Array:
        return jnp.asarray(math.inf)
