"""Bounds on the log mass of a mode, which hold whatever its shape.

For any normalised q, a draw of q has a weight π/q whose mean is the mass; and the mean of log(π/q)
over the mode's own draws is at least the log mass. Here q is normal in the chart about a peak, and
was not fitted to those draws. Both bounds leave out the same constant.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gmc_jax.common.anywhere import Numbers, copies
from gmc_jax.flows.generators import Generators
from gmc_jax.kernels.target import Point, Probe
from gmc_jax.manifolds.layout import Coordinates
from gmc_jax.peaks.newton import Peak

# A root may be far too wide, as on a flat top, so q is also tried at these shares of its width.
_WIDTHS = np.repeat([1, 0.5, 0.25, 0.05], [8, 4, 2, 2])
# A width that was not measured may differ between two modes by a factor of e to this power.
UNKNOWN_WIDTH = 7.0
# Without a chart the measure is left out, which is off by less than this for each dimension.
_UNKNOWN_MEASURE = 1.0


class Normal(NamedTuple):
    """q, about one point."""

    generators: Generators
    centre: Coordinates
    apply: Callable[[Numbers], Numbers]  # L, on rows
    whiten: Callable[[Numbers], Numbers]  # its inverse, up to the order of the entries
    log_volume: Numbers

    @staticmethod
    def about(generators: Generators, centre: Coordinates, root: Any) -> "Normal":
        return Normal(generators, centre, root.apply, root.solve, root.log_determinant)

    @staticmethod
    def of(generators: Generators, peak: Peak) -> "Normal":
        if peak.sparse is None:
            return Normal.about(generators, peak.point.coordinates, peak.root)
        factor = peak.sparse.factor
        return Normal(
            generators, peak.point.coordinates, peak.root.apply, factor.whiten, factor.log_volume
        )

    @property
    def anchors(self) -> tuple[Any, ...]:
        return self.generators.anchors(copies(self.centre, 1))

    def squared_distances(self, points: Coordinates, *, in_chart: bool = False) -> Numbers:
        """A motion moves x and −x alike, but a chart holds only one of them."""
        read = self.generators.chart if in_chart else self.generators.offset
        return (self.whiten(read(self.anchors, points)) ** 2).sum(1)

    def noise(self, count: int) -> np.ndarray:
        shape = (count, self.generators.size)
        return np.random.default_rng(0).standard_normal(shape, self.centre[0].dtype)

    def _log_measure(self, w: Numbers) -> Numbers:
        motions, parts = self.generators.motions, self.generators.split(w)
        each = (
            motions[i].log_measure(self.anchors[i], x)
            for i, x in parts.items()
            if motions[i].has_chart
        )
        return sum(x.reshape(len(w), -1).sum(1) for x in each)

    def lower_bound(self, probe: Probe) -> Numbers:
        """By Markov's inequality, it is too high by t with a chance under exp(−t)."""
        noise, widths = self.noise(len(_WIDTHS)), _WIDTHS.astype(self.centre[0].dtype)
        w = self.apply(widths[:, None] * noise)
        values = probe(self.generators.at(self.anchors, copies(self.centre, len(w)), w)).value
        weights = (
            values + self._log_measure(w) + (noise**2).sum(1) / 2 + w.shape[1] * np.log(widths)
        )
        best = np.where(weights < np.inf, weights, -np.inf).max()
        return best + self.log_volume - math.log(len(w))

    def upper_bounds(self, points: Point) -> Numbers:
        """For each chain of draws (draw, chain)."""
        generators, anchors = self.generators, self.anchors
        blocks, slopes = (
            [x.reshape(-1, *x.shape[2:]) for x in each]
            for each in (points.coordinates, points.gradient)
        )
        charted = {}
        for i, motion in generators.motions.items():
            facing = motion.manifold._face(anchors[i][0], blocks[i], blocks[i])
            charted[i] = (
                motion.chart(anchors[i], facing)
                if motion.has_chart
                else motion.offset(anchors[i], blocks[i])
            )
        w = generators.join(charted)
        weights = points.value.ravel() + self._log_measure(w) + (self.whiten(w) ** 2).sum(1) / 2
        # In a stationary chain the virial has the dimension for its mean. It is less in one that
        # has not yet spread out, and more in one that is still on its way in.
        virial = -(
            generators.offset(anchors, blocks) * generators.force(anchors, blocks, slopes)
        ).sum(1)
        weights, virial = (x.reshape(points.value.shape).mean(0) for x in (weights, virial))
        return weights + self.log_volume + np.abs(virial - generators.size) + self._slack

    @property
    def _slack(self) -> float:
        generators = self.generators
        unmeasured = sum(block.dimension for block in generators.blocks) - generators.size
        uncharted = sum(
            n for i, n in generators.sizes.items() if not generators.motions[i].has_chart
        )
        return UNKNOWN_WIDTH * unmeasured + _UNKNOWN_MEASURE * uncharted
