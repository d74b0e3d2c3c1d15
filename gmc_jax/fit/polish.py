"""Fitting a chart to the bulk of its peak, from draws of its own normal law.

It is a pure function of fixed shapes, in NumPy or JAX.
"""

import functools
from typing import Any, NamedTuple

import numpy as np

from gmc_jax.common.anywhere import Numbers, choose, copies, namespace, repeat_while, when
from gmc_jax.fit import chart as chart_fit
from gmc_jax.flows.motions import spread_per_column
from gmc_jax.kernels.target import Point, Probe
from gmc_jax.manifolds.base import Compact
from gmc_jax.metrics.roots import FullRoot
from gmc_jax.metrics.turning import TurningMetric

# The misfit is how far the gradients in a chart are from those of N(0, I).
# A chart is near normal if its misfit is under the first, plus the second for each dimension.
_MISFIT, _MISFIT_PER_DIMENSION = 0.5, 0.05
# It is fitted to so many rounds of so many draws; more for a full root.
_ROUNDS, DRAWS, _MOST_DRAWS = 3, 48, 800
# One gradient is enough for a draw up to this misfit. More are needed as its sixth root.
_ONE_GRADIENT, _FINE_STEP = 0.3, 0.6
# Past this variance of a column, the chart's tails are too heavy.
_WIDE = 0.3
_TRIMMED, _BROKEN = 0.75, 0.1
# A fit gets twice the rounds while its log variances are off by more than this on average.
_ROUGH = 1.0


class Fitted(NamedTuple):
    metric: TurningMetric
    misfit: Numbers
    draws: Point
    log_weights: Numbers  # of those, as draws of the target; but for the chart's log volume

    @property
    def is_normal(self) -> bool:
        return bool(self.misfit < _MISFIT + _MISFIT_PER_DIMENSION * self.metric.noise_size)

    @property
    def log_mass(self) -> float:
        """The mean weight, unless a few draws make it, which may lie on another peak."""
        weights = self.log_weights[np.isfinite(self.log_weights)].astype(float)
        if not len(weights):
            return -np.inf
        typical = np.minimum(weights, np.quantile(weights, _TRIMMED))
        found = np.logaddexp.reduce(typical) - np.log(len(self.log_weights))
        return float(np.nan_to_num(found + self.metric.log_volume, nan=-np.inf))

    @property
    def is_fair(self) -> bool:
        """Whether its draws weigh enough alike for its log mass to mean something."""
        weights = self.log_weights[np.isfinite(self.log_weights)]
        # Where a solver fails here and there, every sound spot looks like a peak.
        if 5 * len(weights) < len(self.log_weights) or np.isnan(self.log_weights).mean() > _BROKEN:
            return False
        return np.ptp(np.quantile(weights, [0.5, 1])) < self.metric.noise_size + 4

    def is_narrow(self, blocks: tuple[int, ...]) -> bool:
        own = zip(self.metric.flow.generators.motions.values(), blocks, strict=True)
        return all(
            spread_per_column(motion.manifold, self.draws.coordinates[i]).mean() < _WIDE
            for motion, i in own
            if isinstance(motion.manifold, Compact)
        )


def first_step(misfit: float) -> float:
    """The fit has seen only the peak. It takes fine steps to find a shoulder beside it."""
    return min(_FINE_STEP, 2 * (_ONE_GRADIENT / max(misfit, _ONE_GRADIENT)) ** (1 / 6))


def polished(
    metric: TurningMetric,
    blocks: tuple[int, ...],
    point: Point,
    probe: Probe,
    rounds: int = _ROUNDS,
    *,
    hollow: float = 0,
) -> Fitted:
    """Other blocks stay at `point`. No draw is nearer the centre than `hollow` times the usual."""
    xp, size, dtype = namespace(metric, point), metric.noise_size, point.value.dtype
    count, rng = DRAWS, np.random.default_rng(0)
    if isinstance(metric.root, FullRoot) and chart_fit.POINTS_PER_DIMENSION * size <= _MOST_DRAWS:
        count += chart_fit.POINTS_PER_DIMENSION * size
    noise = rng.standard_normal((rounds + 1, count, size), dtype)
    if hollow:
        noise *= np.maximum(hollow * size**0.5 / np.linalg.norm(noise, axis=2, keepdims=True), 1)
    noise = xp.asarray(noise)

    def refit(now: Any) -> Any:
        number, _, metric, best = now
        place = metric.at(noise[number % len(noise)])
        moved = dict(zip(blocks, place.chart.points, strict=True))
        draws = probe(
            tuple(moved.get(i, x) for i, x in enumerate(copies(point.coordinates, count)))
        )
        forces = metric.prepared(place, [draws.gradient[i] for i in blocks]).force
        misfit = chart_fit.misfits(place.z, forces).mean()
        is_sound = xp.isfinite(draws.value).all() & xp.isfinite(misfit)
        weights = draws.value + place.chart.log_jacobian + (place.z**2).sum(1) / 2
        new = Fitted(metric, xp.where(is_sound, misfit, np.inf).astype(dtype), draws, weights)
        is_rough = xp.abs(xp.log(place.z.std(0) / forces.std(0))).mean() > _ROUGH
        gains = (
            (new.misfit < 0.7 * best.misfit) & (misfit >= _ONE_GRADIENT / 10) & (number < rounds)
        )
        goes_on = is_sound & (gains | (is_rough & (number < 2 * rounds)))
        refitted = functools.partial(chart_fit.refitted, metric, place.z, forces)
        metric = when(goes_on & ~is_rough, refitted, metric)
        metric = when(goes_on & is_rough, functools.partial(refitted, is_rough=True), metric)
        return (
            number + 1,
            goes_on,
            metric,
            choose((new.misfit < best.misfit) | (number == 0), new, best),
        )

    blank = Fitted(metric, xp.asarray(np.inf, dtype), copies(point, count), noise[0, :, 0])
    first = (xp.zeros((), np.int32), xp.asarray(True), metric, blank)
    return repeat_while(lambda now: now[1], refit, first, xp)[3]
