"""From the end of a climb to a slot: its top, its chart, its mass, and any pedestal."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from gmc_jax.common.anywhere import (
    Numbers,
    choose,
    copies,
    finite_rows,
    like,
    namespace,
    repeat_while,
    when,
)
from gmc_jax.common.linalg import matmul
from gmc_jax.common.trees import concatenate, take
from gmc_jax.fit.chart import is_normal, turning
from gmc_jax.fit.polish import DRAWS, WIDE, Fitted, chart_spreads, mean_square, polished
from gmc_jax.fit.root import widest_direction
from gmc_jax.flows.chart import Chart
from gmc_jax.kernels.target import Point, Probe
from gmc_jax.manifolds.layout import Coordinates
from gmc_jax.metrics.roots import PlainRoot
from gmc_jax.metrics.turning import TurningMetric
from gmc_jax.peaks.climbs import Ends, forces_at
from gmc_jax.peaks.full_hessian import affordable_steps, climb
from gmc_jax.peaks.limits import IN_THE_BULK
from gmc_jax.peaks.newton import bolder
from gmc_jax.peaks.pedestal import HOLLOW, PROBES, along_rays, is_pedestal, outer_factor
from gmc_jax.recipe import MOST_CLIMBERS, Recipe

# Two tops are level if their log densities differ by less than this.
_SAME_HEIGHT = 0.1
# Along a ridge, the curvature at the top implies this many times the width that the fit finds.
_FLAT_TOP = 2.5
# In a neck, the misfit is over this many times that of a chart which is near normal.
_ROUGH_FIT = 2.5


class Slot(NamedTuple):
    top: Point  # with the barrier of any inequalities
    chart: TurningMetric
    starts: Point  # in its bulk
    origin: Point  # of the first climb to it
    marks: Numbers  # at the top, and their sd
    height: Numbers  # that the climb would reach
    misfit: Numbers
    log_volume: Numbers
    log_mass: Numbers
    visits: Numbers
    is_used: Numbers
    is_peak: Numbers
    is_sharp: Numbers  # it is no ridge, and no funnel's neck
    is_narrow: Numbers  # on every compact block
    is_pedestal: Numbers
    is_given: Numbers  # a start of the user's leads here

    @property
    def shortfall(self) -> Numbers:
        """About how much too low its log mass may be."""
        return namespace(self).minimum(self.misfit, self.chart.noise_size)

    def are_copies(self, heights: Numbers, marks: Numbers) -> Numbers:
        """(slot, top): whether signs and order, or a ridge, would make the one of the other."""
        xp, (own, noise) = namespace(self), self.marks.swapaxes(0, 1)[:, :, None]
        rounding = 8 * xp.finfo(own.dtype).eps
        gaps = xp.abs(self.height[:, None] - heights[None]) - rounding * xp.abs(heights)[None]
        is_alike = (xp.abs(own - marks[None]) <= noise + rounding * own).all(-1)
        return self.is_used[:, None] & (gaps < _SAME_HEIGHT) & (is_alike | ~self.is_sharp[:, None])

    @property
    def kinship(self) -> Numbers:
        """(slot, slot): whether they are one mode."""
        found = self.are_copies(self.height, self.marks[:, 0])
        is_alike = self.is_used[None] & (self.is_pedestal[:, None] == self.is_pedestal[None])
        return (found & is_alike) | (found & is_alike).T | np.eye(len(found), dtype=bool)


class Surveyor(NamedTuple):
    recipe: Recipe
    probe: Probe
    positions: Callable[[Coordinates], list[Any]]  # the leaves of a stack of them

    @property
    def barred(self) -> Any:
        return functools.partial(self.probe, barrier=1) if self.recipe.has_walls else self.probe

    def marks(self, points: Coordinates) -> Numbers:
        """A few numbers of each position, which no change of signs or of order alters."""
        xp = namespace(points)
        sizes = [xp.abs(x).reshape(len(x), -1) for x in self.positions(points)]
        return xp.stack([y for x in sizes for y in (x.sum(1), (x**3).sum(1) ** (1 / 3))], 1)

    def blank(self, point: Point) -> Slot:
        def shapes(point: Point) -> Slot:
            generators, real = self.recipe.generators, point.value
            root = PlainRoot(jax.numpy.eye(generators.size, dtype=real.dtype))
            chart = turning(
                Chart(generators, generators.anchors(point.coordinates)), root, real.dtype
            )
            marks = np.zeros((2, 2 * len(self.recipe.layout.factors)), real.dtype)
            rest: Any = [real] * 5 + [real > 0] * 6
            return Slot(point, chart, copies(point, MOST_CLIMBERS), point, marks, *rest)

        zeros = namespace(point).zeros
        return jax.tree.map(lambda x: zeros(x.shape, x.dtype), jax.eval_shape(shapes, point))

    def slots(self, end: Ends, origin: Point) -> tuple[Slot, Numbers]:
        """A pair, of which the second is used if it is a pedestal; and the gradients they took."""
        recipe, xp, dtype = self.recipe, namespace(end), end.scales.dtype
        generators, steps = recipe.generators, affordable_steps(recipe.newton_work, 4)
        peak = climb(generators, self.barred, end.point, bolder(end.scales), steps)
        # Newton's method keeps the iterate with the most mass, which may be beside the top.
        top = choose(peak.point.value > end.point.value, peak.point, end.point)
        rise = (peak.root.transpose(forces_at(generators, copies(peak.point, 1))) ** 2).sum() / 2
        height = xp.fmax(top.value, peak.point.value + xp.minimum(rise, _SAME_HEIGHT))
        nest, factor = along_rays(generators, self.probe, top, peak.root), peak.root.factor
        chart, count = (
            Chart(generators, generators.anchors(peak.point.coordinates)),
            1 + nest.is_shown,
        )

        def fit(now: Any) -> Any:
            k, pair, gradients = now
            outer = functools.partial(outer_factor, generators, self.probe, top, factor, nest)
            root = PlainRoot(when(k > 0, outer, factor * xp.where(nest.is_shown, nest.inner, 1)))
            given = (turning(chart, root, dtype), tuple(generators.motions), top, self.probe)
            found = polished(*given, hollow=HOLLOW * k)
            new = self._slot(found, top, root, origin, take(pair.chart, 0), k > 0)
            new = like(new._replace(height=height), take(pair, 0))
            return (
                k + 1,
                choose(np.arange(2) == k, copies(new, 2), pair),
                gradients + found.gradients + k * (generators.size + 1),
            )

        first = (xp.zeros((), np.int32), copies(self.blank(top), 2), peak.gradients + PROBES)
        return repeat_while(lambda now: now[0] < count, fit, first, xp)[1:]

    def _slot(
        self,
        fit: Fitted,
        top: Point,
        root: Any,
        origin: Point,
        inner: TurningMetric,
        is_outer: Numbers,
    ) -> Slot:
        """`root` is that of the curvature, and `inner` the chart of the peak on a pedestal."""
        xp, generators, chart = namespace(fit), self.recipe.generators, fit.metric
        draws, square = take(fit.draws, slice(DRAWS)), mean_square(fit, top, generators)
        order = xp.argsort(-xp.where(finite_rows(draws), draws.value, -np.inf))
        draws = take(draws, order[np.arange(DRAWS) % xp.maximum(finite_rows(draws).sum(), 1)])
        is_peak, log_volume = fit.is_fair & (square < IN_THE_BULK), chart.log_volume
        marks = self.marks(concatenate([copies(top.coordinates, 1), draws.coordinates]))
        stretch = PlainRoot(matmul(chart.root.inverse, root.factor))
        is_round = widest_direction(stretch, 1 / chart.scale[None])[1] < _FLAT_TOP
        # Beside a wall the misfit is not known.
        is_fitted = is_normal(fit.misfit / _ROUGH_FIT, generators.size) | xp.isinf(fit.misfit)
        return Slot(
            top=top,
            chart=chart,
            starts=choose(
                fit.is_fair, take(draws, slice(MOST_CLIMBERS)), copies(top, MOST_CLIMBERS)
            ),
            origin=origin,
            marks=xp.stack([marks[0], marks[1:].std(0)]),
            height=top.value,
            misfit=fit.misfit,
            log_volume=log_volume,
            log_mass=xp.maximum(fit.log_mass, -1e30),
            visits=0 * square,
            is_used=~is_outer | is_pedestal(fit, inner, square),
            is_peak=is_peak,
            is_sharp=is_outer | (is_round & is_fitted),
            is_narrow=(chart_spreads(generators, draws.coordinates) < WIDE).all(),
            is_pedestal=is_outer,
            is_given=square < 0,
        )
