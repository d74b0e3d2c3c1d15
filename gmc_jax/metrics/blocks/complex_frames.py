"""The frame metric of complex frames: that of real frames of twice the size."""

from typing import Any

from jax import Array

from gmc_jax.common.trees import Tree, node, static
from gmc_jax.manifolds.pairs import PairedFrames, doubled
from gmc_jax.metrics.base import Drift, Metric
from gmc_jax.metrics.blocks.frame import FrameMetric, FrameMomentum


@node
class ComplexFrameMetric(Metric):
    """Places and momenta keep half of their rows, so that rounding cannot spoil their form."""

    manifold: PairedFrames = static()
    real: FrameMetric

    def draw(self, place: Array, noise: Array) -> Tree:
        return _half(self.real.draw(doubled(place).T, doubled(noise.reshape(place.shape)).T))

    def kick(self, place: Array, momentum: Tree, gradient: Array, time: Array) -> Tree:
        return _half(self.real.kick(doubled(place).T, _whole(momentum), doubled(gradient), time))

    def drift(self, place: Array, momentum: Tree, time: Array) -> Drift:
        moved = self.real.drift(doubled(place).T, _whole(momentum), time)
        return Drift(moved.place[::2].T, _half(moved.momentum), moved.succeeded)

    def energy(self, place: Array, momentum: Tree) -> Array:
        return self.real.energy(place, _whole(momentum)) / 2

    def heading(self, place: Array, momentum: Tree) -> Array:
        return self.real.heading(doubled(place).T, _whole(momentum))

    def max_step_size(self) -> Any:
        return self.real.max_step_size()

    def whiten(self, points: Any) -> Any:
        return self.real.whiten(doubled(points))[..., ::2, :]

    def refit(self, points: Any, forces: Any) -> "ComplexFrameMetric":
        return ComplexFrameMetric(self.manifold, self.real.refit(doubled(points), doubled(forces)))

    def column_scales(self) -> Any:
        return self.real.column_scales()[..., ::2]


def _half(momentum: FrameMomentum) -> FrameMomentum:
    return FrameMomentum._make(None if x is None else x[::2] for x in momentum)


def _whole(momentum: FrameMomentum) -> FrameMomentum:
    outward, spin = (None if x is None else doubled(x.T).T for x in momentum)
    return FrameMomentum(outward, None if spin is None else (spin - spin.T) / 2)
