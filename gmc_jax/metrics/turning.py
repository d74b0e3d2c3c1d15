"""The metric of a whitened chart, in which the target is nearly N(0, I).

The motion of that normal law is solved exactly, by turning (z, p) through an angle, and a kick is
by the rest of the force. Both keep the measure, so the chain is exact however badly the chart fits.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gmc_jax.common.anywhere import choose, namespace
from gmc_jax.common.linalg import inner
from gmc_jax.common.trees import node, take
from gmc_jax.flows.base import Motions
from gmc_jax.flows.chart import Chart, ChartPlace
from gmc_jax.flows.widening import Widening
from gmc_jax.metrics.base import Drift, Memory, Metric
from gmc_jax.metrics.roots import picked


class Turn(NamedTuple):
    z: Any
    force: Any  # the gradient of the log density of z
    chart: ChartPlace  # with the log Jacobian of the whole map, but for its constant


@node
class TurningMetric(Metric):
    """The chart's u is L y, with y = shift + scale ∘ z. On the host, z may have leading axes."""

    flow: Chart
    root: Any
    shift: Any
    scale: Any
    widening: Widening | None = None  # of y

    @property
    def turns(self) -> Any:
        return True

    @property
    def noise_size(self) -> int:
        return self.flow.generators.size

    def pick(self, slot: Array) -> "TurningMetric":
        rest = take(dataclasses.replace(self, root=None), slot)
        return dataclasses.replace(rest, root=picked(self.root, slot))

    @property
    def log_volume(self) -> Any:
        """What a place's log Jacobian leaves out. The host finds it in float64."""
        xp, own = namespace(self), self
        if xp is np:
            own = jax.tree.map(lambda x: x.astype(float) if x.dtype.kind == "f" else x, self)
        funnel = 0 if own.flow.funnel is None else xp.linalg.slogdet(own.flow.funnel.basis)[1]
        return (
            own.flow.generators.log_unit
            + funnel
            + own.root.log_determinant
            + xp.log(own.scale).sum()
        )

    def at(self, z: Any) -> Turn:
        y = self.shift + self.scale * z
        y, log_jacobian = (y, 0) if self.widening is None else self.widening.forward(y)
        place = self.flow.at(_each_row(self.root.apply, y))
        return Turn(z, z, place._replace(log_jacobian=place.log_jacobian + log_jacobian))

    def enter(self, point: Any) -> Turn:
        place = self.flow.enter(point)
        y = _each_row(self.root.solve, place.u)
        if self.widening is not None:
            y = self.widening.inverse(y)
            place = place._replace(log_jacobian=place.log_jacobian + self.widening.forward(y)[1])
        z = (y - self.shift) / self.scale
        return Turn(z, z, place)

    def prepared(self, place: Turn, gradient: Any) -> Turn:
        force = _each_row(self.root.transpose, self.flow.force(place.chart, gradient))
        if self.widening is not None:
            force = self.widening.pull_back(self.shift + self.scale * place.z, force)
        return place._replace(force=self.scale * force)

    def memory(self, place: Turn) -> Memory:
        return Memory(place.z, place.force, place.chart.log_jacobian)

    def begin(self, point: Any, gradient: Any, memory: Memory | None) -> Turn:
        if memory is None:
            return super().begin(point, gradient, None)
        # Only `prepared` reads u and w, and it comes after a drift.
        return Turn(
            memory.z, memory.force, ChartPlace(memory.z, memory.z, memory.log_jacobian, point)
        )

    def leave(self, place: Turn) -> Any:
        return place.chart.points

    def draw(self, place: Turn, noise: Array) -> Array:
        return noise

    def kick(self, place: Turn, momentum: Array, gradient: Any, time: Array) -> Array:
        return momentum + time * (place.force + place.z)

    def drift(self, place: Turn, momentum: Array, time: Array) -> Drift:
        cosine, sine = jnp.cos(time), jnp.sin(time)
        return Drift(
            self.at(cosine * place.z + sine * momentum), cosine * momentum - sine * place.z
        )

    def energy(self, place: Turn, momentum: Array) -> Array:
        return inner(momentum, momentum) / 2 - place.chart.log_jacobian

    def lap_time(self) -> Array:
        return jnp.asarray(math.inf)


@node
class SwitchingMetric(TurningMetric):
    """For a trace, where the choice must be a value: it turns if ω is 1.

    If ω is 0 it is leapfrog, by the motions about the same anchors and with the same root, as a
    `FlatMetric` is. Those serve x and −x alike, and have no edge. z is then zero.
    """

    omega: Any = None

    @staticmethod
    def of(chart: TurningMetric, omega: Any) -> "SwitchingMetric":
        return SwitchingMetric(chart.flow, chart.root, chart.shift, chart.scale, None, omega)

    @property
    def turns(self) -> Any:
        return (self.omega > 0).all()

    @property
    def chart(self) -> TurningMetric:
        return TurningMetric(self.flow, self.root, self.shift, self.scale)

    @property
    def motions(self) -> Motions:
        return Motions(self.flow.generators, self.flow.anchors)

    def offsets(self, points: Any) -> Any:
        """What stands for z in a fit, if it does not turn."""
        y = _each_row(self.root.solve, self.motions.coordinates(points))
        return (y - self.shift) / self.scale

    def _if_turning(self, z: Any, place: ChartPlace) -> Turn:
        z, log_jacobian = (namespace(z).where(self.turns, x, 0) for x in (z, place.log_jacobian))
        return Turn(z, z, place._replace(log_jacobian=log_jacobian))

    def enter(self, point: Any) -> Turn:
        place = super().enter(point)
        return self._if_turning(place.z, place.chart)

    def prepared(self, place: Turn, gradient: Any) -> Turn:
        moving = self.motions.force(place.chart.points, gradient)
        force = choose(self.turns, self.flow.force(place.chart, gradient), moving)
        return place._replace(force=self.scale * _each_row(self.root.transpose, force))

    def drift(self, place: Turn, momentum: Array, time: Array) -> Drift:
        cosine, sine = jnp.cos(self.omega * time), jnp.sin(self.omega * time)
        z = cosine * place.z + sine * momentum
        y = choose(self.turns, self.shift + self.scale * z, self.scale * time * momentum)
        charted = self.flow.at(w := _each_row(self.root.apply, y))
        moved, is_sound = self.motions.move(place.chart.points, w)
        charted = charted._replace(points=choose(self.turns, charted.points, moved))
        turned = cosine * momentum - sine * place.z
        return Drift(self._if_turning(z, charted), turned, self.turns | is_sound)

    def lap_time(self) -> Array:
        return jnp.asarray(self.motions.lap_time())


def _each_row(product: Any, vectors: Any) -> Any:
    return product(vectors.reshape(-1, vectors.shape[-1])).reshape(vectors.shape)
