"""Whether a peak stands on a wider one, or is a spike in a bulk. Pure, and of fixed shapes.

At the distance s along a ray from a peak, the virial is s times the slope. Under a normal law it
grows as s², and under heavy tails more slowly, but it never falls. Where a pedestal takes over, it
falls, or takes up the growth of a wider normal law.
"""

from typing import Any, NamedTuple

import numpy as np

from gmc_jax.common.anywhere import Numbers, copies, namespace
from gmc_jax.common.linalg import eigh, matmul
from gmc_jax.fit.polish import Fitted
from gmc_jax.flows.generators import Generators
from gmc_jax.kernels.target import Point, Probe
from gmc_jax.metrics.turning import TurningMetric

_RAYS, _DISTANCES = 4, 1.6 ** np.arange(-9.0, 13)
PROBES = _RAYS * len(_DISTANCES)
# A ray has left the top once its virial is this share of the dimension.
_LEFT = 0.1
# The virial has fallen at this share of its greatest.
_FALLEN = 0.5
# A wider law is at least the first times as wide, and from one distance to the next grows by less
# than the second.
_WIDER, _STEADY = 2.0, 1.15
# It has weight if its log mass is less than this below the peak's. A ray understates a long one's.
_DEPTH = 12.0
# A ray turns no farther: on the far side of a circle, every law levels out.
_FAR_TURN = 2.0
# Its curvature is taken over this share of its width, and no axis is this many times as long.
_NUDGE, _LONGEST = 0.01, 100
# A pedestal is fitted beyond this many sd, and must come out this many times as wide as its peak.
HOLLOW, _WIDER_FIT = 1.3, 1.5
# So many of its draws must lead up to the peak: a chart spreads an antipode all around its edge.
TRIED_DRAWS = 8


class Nest(NamedTuple):
    """The widths are multiples of the peak's root."""

    is_shown: Numbers  # by most rays
    inner: Numbers
    outer: Numbers
    move: Numbers  # from the peak to where the pedestal has taken over


def _probed(generators: Generators, probe: Probe, peak: Point, w: Numbers) -> tuple[Any, Any]:
    """The log density and the force in the peak's chart."""
    anchors = generators.anchors(copies(peak.coordinates, 1))
    points = probe(generators.at(anchors, copies(peak.coordinates, len(w)), w))
    forces = generators.chart_force(anchors, w, points.coordinates, points.gradient)
    return points.value - peak.value + generators.log_measure(anchors, w), forces


def along_rays(generators: Generators, probe: Probe, peak: Point, root: Any) -> Nest:
    xp, size, dtype = namespace(peak, root), generators.size, peak.value.dtype
    rays = np.random.default_rng(0).normal(size=(2, _RAYS // 2, size)).astype(dtype)
    # Whitened rays follow a long thin peak out of its pedestal, so half of them are not.
    rays, distances = xp.concatenate([rays[0], root.solve(rays[1])]), _DISTANCES[:, None]
    rays *= size**0.5 / xp.linalg.norm(rays, axis=1, keepdims=True)
    w = (distances[..., None].astype(dtype) * root.apply(rays)[None]).reshape(-1, size)
    w = xp.where(generators.is_turn, w.clip(-_FAR_TURN, _FAR_TURN), w)
    masses, forces = _probed(generators, probe, peak, w)
    masses = masses.reshape(-1, _RAYS)
    masses = xp.where(xp.isfinite(masses), masses, -np.inf) + size * np.log(distances)
    virials = xp.nan_to_num(-(w * forces).sum(1).reshape(-1, _RAYS) / size)
    # Those of the normal law that has this density and this slope.
    widths, masses = distances / xp.sqrt(virials), masses + size * (virials - xp.log(virials)) / 2

    greatest = xp.where(np.tri(len(distances), dtype=bool)[..., None], virials[None], 0).max(1)
    inner, own = (
        xp.take_along_axis(x, (greatest > _LEFT).argmax(0)[None], 0) for x in (widths, masses)
    )
    is_steady = widths[1:] < _STEADY * widths[:-1]
    is_wider = (greatest > _LEFT) & (widths > _WIDER * inner) & (masses > own - _DEPTH)
    is_beyond = is_wider[:-1] & (is_steady | (virials < _FALLEN * greatest)[:-1])
    outer = xp.take_along_axis(widths[1:], is_beyond.argmax(0)[None], 0)
    is_shown = is_beyond.any(0) & xp.isfinite(inner + outer)[0]
    logs = xp.where(is_shown, xp.log(xp.concatenate([inner, outer])), 0).sum(1) / is_shown.sum()
    widest = xp.where(is_shown, outer[0], 0).argmax()
    move = w.reshape(-1, _RAYS, size)[1 + is_beyond.argmax(0)[widest], widest]
    means = xp.exp(logs).astype(dtype)
    return Nest(2 * is_shown.sum() >= _RAYS, means[0], means[1], move)


def outer_factor(
    generators: Generators, probe: Probe, peak: Point, factor: Numbers, nest: Nest
) -> Numbers:
    """The pedestal's root, from its curvature: it need not be shaped like the peak's `factor`."""
    xp, factor = namespace(peak, factor), factor * nest.outer
    nudges = xp.concatenate([0 * factor.T[:1], _NUDGE * factor.T])
    forces = matmul(_probed(generators, probe, peak, nest.move[None] + nudges)[1], factor)
    changes = (forces[:1] - forces[1:]) / _NUDGE
    curvatures, axes = eigh((changes + changes.T) / 2)
    widths = xp.maximum(xp.abs(curvatures), _LONGEST**-2) ** -0.5
    return xp.where(xp.isfinite(changes).all(), matmul(factor, axes * widths[None]), factor)


def is_pedestal(wide: Fitted, narrow: TurningMetric, square: Numbers) -> Numbers:
    """The rays may have met other peaks, to which the wide fit then goes.

    `square` is the mean square of the peak's z in the wide chart.
    """
    size, generators = wide.metric.noise_size, narrow.flow.generators
    spread = (narrow.enter(generators.pick(wide.draws.coordinates)).z ** 2).mean()
    return (
        (spread > (_WIDER_FIT * HOLLOW) ** 2) & (wide.misfit < size / 2) & (square < 0.5 + 1 / size)
    )
