"""Fitting a chart to the bulk of its peak, from draws of its own normal law.

It is a pure function of fixed shapes, in NumPy or JAX.
"""

import functools
from typing import Any, NamedTuple

import numpy as np

from gmc_jax.common.anywhere import (
    Numbers,
    choose,
    copies,
    median,
    namespace,
    others_in_place,
    repeat_while,
    when,
)
from gmc_jax.fit import chart as chart_fit
from gmc_jax.flows.generators import Generators
from gmc_jax.flows.motions import spread_per_column
from gmc_jax.kernels.target import Point, Probe
from gmc_jax.manifolds.base import Compact
from gmc_jax.manifolds.layout import Coordinates
from gmc_jax.manifolds.poses import RigidMotion, split_pose
from gmc_jax.metrics.roots import FullRoot
from gmc_jax.metrics.turning import TurningMetric

# It is fitted to so many rounds of so many draws; more for a full root.
_ROUNDS, DRAWS, _MOST_DRAWS = 3, 48, 800
# One gradient is enough for a draw up to this misfit. More are needed as its sixth root.
_ONE_GRADIENT, _FINE_STEP = 0.3, 0.6
# Past this variance of a column, the chart's tails are too heavy.
WIDE = 0.3
_TRIMMED, _BROKEN = 0.75, 0.1
# A fit gets twice the rounds while its log variances are off by more than this on average.
_ROUGH = 1.0
# A draw is on another peak if its log weight is above the median by this, plus so many usual gaps.
_RAISED, _GAPS = 0.05, 10


class Fitted(NamedTuple):
    metric: TurningMetric
    misfit: Numbers
    draws: Point
    log_weights: Numbers  # of those, as draws of the target; but for the chart's log volume
    gradients: Numbers = 0  # that the fit took

    @property
    def is_normal(self) -> Numbers:
        return chart_fit.is_normal(self.misfit, self.metric.noise_size)

    def _quantiles(self, *shares: float) -> Numbers:
        """Of the log weights that are finite."""
        xp, weights = namespace(self), self.log_weights
        ordered = xp.sort(xp.where(xp.isfinite(weights), weights, np.inf))
        return ordered[(xp.asarray(shares) * (xp.isfinite(weights).sum() - 1)).astype(np.int32)]

    @property
    def log_mass(self) -> Numbers:
        """The mean weight, unless a few draws make it, which may lie on another peak."""
        xp, weights, most = namespace(self), self.log_weights, self._quantiles(_TRIMMED)[0]
        shares = xp.where(xp.isfinite(weights), xp.exp(xp.minimum(weights - most, 0)), 0)
        found = self.metric.log_volume + most + xp.log(shares.mean())
        return xp.where(xp.isfinite(found), found, -np.inf)[()]

    @property
    def is_fair(self) -> Numbers:
        """Whether its draws weigh enough alike for its log mass to mean something."""
        xp, weights, (middle, most) = namespace(self), self.log_weights, self._quantiles(0.5, 1)
        # Where a solver fails here and there, every sound spot looks like a peak.
        is_sound = (5 * xp.isfinite(weights).mean() >= 1) & (xp.isnan(weights).mean() <= _BROKEN)
        return is_sound & (most - middle < self.metric.noise_size + 4)

    def is_narrow(self, blocks: tuple[int, ...]) -> bool:
        own = zip(self.metric.flow.generators.motions.values(), blocks, strict=True)
        return all(
            spread_per_column(motion.manifold, self.draws.coordinates[i]).mean() < WIDE
            for motion, i in own
            if isinstance(motion.manifold, Compact)
        )


def mean_square(fit: Fitted, point: Point, generators: Generators) -> Numbers:
    """Of its z, which is about 1 in the bulk."""
    return (fit.metric.enter(generators.pick(copies(point.coordinates, 1))).z ** 2).mean()


def chart_spreads(generators: Generators, points: Coordinates) -> Numbers:
    """For each block, the variance of a column. A pose counts by its rotation."""

    def spread(manifold: Any, own: Numbers) -> Numbers:
        if isinstance(manifold, RigidMotion):
            manifold, own = manifold._rotations, split_pose(own)[0]
        return spread_per_column(manifold, own).mean() if isinstance(manifold, Compact) else 0.0

    motions = generators.motions.items()
    return namespace(points).asarray([spread(x.manifold, points[i]) for i, x in motions])


def first_step(misfit: Numbers) -> Numbers:
    """The fit has seen only the peak. It takes fine steps to find a shoulder beside it."""
    xp = namespace(misfit)
    return (2 * (_ONE_GRADIENT / xp.maximum(misfit, _ONE_GRADIENT)) ** (1 / 6)).clip(
        0.1, _FINE_STEP
    )


def _own_rows(weights: Numbers, rises: Numbers) -> Numbers:
    """A draw that rises above the top shows a higher peak, which would draw the fit over to it.

    Other draws then take the place of those on which that peak tells.
    """
    gaps = weights - median(weights)
    is_raised = gaps > _RAISED + _GAPS * median(abs(gaps))
    return others_in_place(is_raised & (rises > _RAISED).any())


def polished(
    metric: TurningMetric,
    blocks: tuple[int, ...],
    point: Point,
    probe: Probe,
    rounds: int = _ROUNDS,
    *,
    hollow: Numbers = 0,
) -> Fitted:
    """Other blocks stay at `point`. No draw is nearer the centre than `hollow` times the usual."""
    xp, size, dtype = namespace(metric, point), metric.noise_size, point.value.dtype
    count, rng = DRAWS, np.random.default_rng(0)
    if isinstance(metric.root, FullRoot) and chart_fit.POINTS_PER_DIMENSION * size <= _MOST_DRAWS:
        count += chart_fit.POINTS_PER_DIMENSION * size
    noise = rng.standard_normal((rounds + 1, count, size), dtype)
    lengths, noise = np.linalg.norm(noise, axis=2, keepdims=True) / size**0.5, xp.asarray(noise)
    noise = noise * xp.maximum(hollow / lengths, 1).astype(dtype)

    def refit(now: Any) -> Any:
        number, _, metric, best = now
        place = metric.at(noise[number % len(noise)])
        moved = dict(zip(blocks, place.chart.points, strict=True))
        draws = probe(
            tuple(moved.get(i, x) for i, x in enumerate(copies(point.coordinates, count)))
        )
        weights = draws.value + place.chart.log_jacobian + (place.z**2).sum(1) / 2
        forces = metric.prepared(place, [draws.gradient[i] for i in blocks]).force
        rows = _own_rows(weights, draws.value - point.value)
        z, forces = place.z[rows], forces[rows]
        misfit = chart_fit.misfits(z, forces).mean()
        is_sound = xp.isfinite(draws.value).all() & xp.isfinite(misfit)
        new = Fitted(
            metric, xp.where(is_sound, misfit, np.inf).astype(dtype), draws, weights, number
        )
        is_rough = xp.abs(xp.log(z.std(0) / forces.std(0))).mean() > _ROUGH
        gains = (
            (new.misfit < 0.7 * best.misfit) & (misfit >= _ONE_GRADIENT / 10) & (number < rounds)
        )
        goes_on = is_sound & (gains | (is_rough & (number < 2 * rounds)))
        refitted = functools.partial(chart_fit.refitted, metric, z, forces)
        metric = when(goes_on & ~is_rough, refitted, metric)
        metric = when(goes_on & is_rough, functools.partial(refitted, is_rough=True), metric)
        return (
            number + 1,
            goes_on,
            metric,
            choose((new.misfit < best.misfit) | (number == 0), new, best),
        )

    none = xp.zeros((), np.int32)
    blank = Fitted(metric, xp.asarray(np.inf, dtype), copies(point, count), noise[0, :, 0], none)
    first = (none, xp.asarray(True), metric, blank)
    end = repeat_while(lambda now: now[1], refit, first, xp)
    return end[3]._replace(gradients=end[0] * count)
