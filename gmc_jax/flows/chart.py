"""Straight lines in other coordinates z, in which the target is nearer to normal.

The chart x = Φ(w) anchor and the funnel's map w(z) are both exact, and their Jacobian is part of
the energy. Points enter and leave in the user's own coordinates, so no kernel knows of z.
"""

import dataclasses
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from gmc_jax.common.trees import node, static
from gmc_jax.flows.base import Flow
from gmc_jax.flows.funnel import FunnelMap
from gmc_jax.flows.generators import Generators

# Of both products with the map's basis, for each of its entries.
_BASIS_WORK = 0.2


class _Place(NamedTuple):
    z: Array
    log_jacobian: Array
    points: tuple[Any, ...]


@node
class Chart(Flow):
    generators: Generators = static()
    anchors: tuple[Any, ...]
    funnel: FunnelMap

    def forward(self, z: Array) -> tuple[tuple[Any, ...], Array]:
        """Of one z: the points, and the log Jacobian."""
        w, log_jacobian = self.funnel.forward(z)
        points = self.generators.move(self.anchors, [x[0] for x in self.anchors], w)[0]
        return points, log_jacobian + self.generators.log_measure(w)

    def coordinates(self, points: Any) -> Any:
        return self.funnel.inverse(self.generators.chart(self.anchors, points))

    def pull_back(self, z: Array, gradient: Any) -> Array:
        """The gradient of the log density of z, from that in the points."""
        return jax.vjp(self.forward, z)[1]((tuple(gradient), jnp.ones((), z.dtype)))[0]

    def enter(self, points: Any) -> _Place:
        z = self.coordinates(points)
        return _Place(z, self.forward(z)[1], points)

    def leave(self, place: _Place) -> Any:
        return place.points

    def move(self, place: _Place, w: Array) -> tuple[_Place, Any]:
        points, log_jacobian = self.forward(place.z + w)
        return _Place(place.z + w, log_jacobian, points), True

    def force(self, place: _Place, gradient: Any) -> Array:
        return self.pull_back(place.z, gradient)

    def log_jacobian(self, place: _Place) -> Array:
        return place.log_jacobian

    @property
    def work(self) -> float:
        return 2 * self.generators.work + _BASIS_WORK * self.generators.size**2

    def plain(self) -> Self:
        basis = self.funnel.basis
        return dataclasses.replace(self, funnel=FunnelMap.identity(len(basis), basis.dtype))
