"""Newton's method on the manifold: it finds the bulk of a stiff target, and a first joint root.

The Hessian comes from differences of the force along the columns of the current root. So the
density needs no second derivative, and each Hessian corrects the errors of the last.
"""

import functools
import math
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np

from gmc_jax.common.anywhere import choose, copies, finite_rows, namespace, repeat_while
from gmc_jax.common.linalg import eigh, matmul
from gmc_jax.common.trees import take
from gmc_jax.flows.generators import Generators
from gmc_jax.kernels.fence import leeway
from gmc_jax.kernels.target import Point
from gmc_jax.manifolds.layout import Coordinates
from gmc_jax.manifolds.ordinary import Euclidean
from gmc_jax.metrics.roots import PlainRoot, diagonal_matrix

# In standard deviations: far above rounding, and well inside the bulk.
_DIFFERENCE = 0.1
# One Hessian may stretch a column a hundredfold. Beside a wall it shrinks it tenfold.
_LEAST_CURVATURE, _CURVATURE_AT_A_WALL = 1e-4, 100.0
# A step tries each pair of damping and length.
_DAMPINGS = np.array([0, 0, 0, 0, 0, 0, 1e-4, 1e-2, 1])
_LENGTHS = np.array([4, 2, 1, 0.5, 0.1, 0.01, 1, 1, 1])
# The climb ends when a step gains less than this, and the root changes by less than this factor.
SMALL_GAIN, _SMALL_CHANGE = 0.1, 2.0
# It also ends after this many steps in a row that find no better place.
PATIENCE = 4
# A later iterate is the more accurate, so it is kept unless its log mass is lower by this.
MASS_MARGIN = 2.0
# The most Newton steps of one climb, and the work that all climbs may take: some 20 s of a core.
_MOST_STEPS, _FEWEST_STEPS, _CLIMBING_WORK = 100, 4, 6e10


class Probe(Protocol):
    """The density at a stack of points. `barrier` weighs the logs of the inequalities' margins."""

    def __call__(self, coordinates: Coordinates, barrier: float = 0) -> Point: ...


class Survey(Protocol):
    """The log density and the force at Φ(w) point, for each w of `moves`."""

    gradients: int  # so far

    @property
    def resolution(self) -> float: ...

    def __call__(
        self, anchors: Any, point: Any, moves: Iterable[Any], barrier: float
    ) -> Iterator[Any]: ...


class Peak(NamedTuple):
    point: Point
    root: Any
    mass: Any  # its log, by Laplace's approximation
    gradients: Any
    hessian: Any = None  # where it is sparse


class _Climb(NamedTuple):
    point: Point
    factor: Any
    log_volume: Any
    best_mass: Any
    kept: Peak
    steps: Any
    idle: Any


class Curvature(NamedTuple):
    """|H| = D V diag(values) Vᵀ D, with D = diag(`units`)."""

    units: Any
    values: Any
    vectors: Any


def curvature(hessian: Any) -> Curvature:
    """Scaled by its diagonal, with eigenvalues made positive."""
    xp = namespace(hessian)
    units = xp.sqrt(xp.maximum(xp.abs(hessian.diagonal()), _LEAST_CURVATURE))
    values, vectors = eigh((hessian + hessian.T) / 2 / units[:, None] / units[None])
    floor = xp.where(
        (units > math.sqrt(_LEAST_CURVATURE)).any(), xp.finfo(units.dtype).eps ** 0.5, 1
    )
    return Curvature(units, xp.maximum(xp.abs(values), floor).astype(units.dtype), vectors)


def hessian_from(differences: Any, is_known: Any) -> Any:
    """Row k is minus the change of the whitened force along column k, where that `is_known`."""
    xp = namespace(differences)
    hessian = xp.where(is_known[:, None] & is_known[None], differences, 0)
    diagonal = xp.where(is_known, hessian.diagonal(), _CURVATURE_AT_A_WALL)
    # An entry that the density does not curve along must not look like a null direction as well.
    diagonal = xp.where(xp.abs(diagonal) < _LEAST_CURVATURE, _LEAST_CURVATURE, diagonal)
    return xp.where(xp.eye(len(hessian), dtype=bool), diagonal[None], hessian)


def affordable_steps(newton_work: float, climbers: int) -> int:
    return min(
        max(int(_CLIMBING_WORK / climbers / max(newton_work, 1)), _FEWEST_STEPS), _MOST_STEPS
    )


def reach(generators: Generators, point: Coordinates, scales: Any, moves: Any) -> Any:
    """The share of each move that may be made: none may leap to absurd values."""
    xp = namespace(moves)
    if not isinstance(generators.blocks[-1], Euclidean):
        return xp.ones_like(moves[:, :1])
    flat = slice(-generators.blocks[-1].dimension, None)
    room = leeway(point[-1], scales[flat])
    return 1 / xp.maximum(xp.abs(moves[:, flat] / room).max(1, keepdims=True), 1)


def climb(
    generators: Generators,
    mask: Any,
    probe: Probe,
    start: Point,
    scales: Any,
    max_steps: Any,
    has_walls: bool = False,
) -> Peak:
    """The iterate with the most mass, log π + log det L: the highest may be the tip of a funnel.

    Beside inequalities it climbs the density times their margins, and the mass is not known.
    """
    if has_walls:
        barred: Any = functools.partial(probe, barrier=1)
        foot = take(barred(copies(start.coordinates, 1)), 0)
        peak = climb(generators, mask, barred, foot, scales, max_steps)
        top = take(probe(copies(peak.point.coordinates, 1)), 0)
        return peak._replace(point=top, mass=peak.mass * np.nan)
    xp, dtype, size = namespace(start, scales, mask), scales.dtype, len(scales)
    scales = xp.where(mask, scales, 1)
    dampings, lengths = (x.astype(dtype)[:, None] for x in (_DAMPINGS, _LENGTHS))

    def step(now: _Climb) -> _Climb:
        here = copies(now.point, 1)
        anchors = generators.anchors(here.coordinates)

        def visit(moves: Any) -> tuple[Point, Any]:
            """Also gives the share of each move that was made."""
            moves, point = xp.where(mask[None], moves, 0), now.point.coordinates
            shares, points = reach(generators, point, scales, moves), copies(point, len(moves))
            return probe(generators.move(anchors, points, shares * moves)[0]), shares

        def whitened_force(points: Point) -> Any:
            force = generators.force(anchors, points.coordinates, points.gradient)
            return matmul(xp.where(mask[None], force, 0), now.factor)

        around, shares = visit(_DIFFERENCE * xp.concatenate([now.factor.T, -now.factor.T]))
        forces = whitened_force(around)
        is_known = finite_rows((around.value, forces)).reshape(2, size).all(0)
        flat = xp.where(mask, generators.flat_precision((now.factor**2).sum(1)), 1)
        hessian = (forces[size:] - forces[:size]) / (2 * _DIFFERENCE * shares[:size])
        hessian += matmul(now.factor.T * flat[None], now.factor)
        units, values, vectors = curvature(hessian_from(hessian, is_known))

        axes = matmul(now.factor / units[None], vectors)
        factor = matmul(axes / xp.sqrt(values)[None], vectors.T)
        log_volume = now.log_volume - xp.log(units).sum() - xp.log(values).sum() / 2
        mass = xp.where(xp.isfinite(factor).all(), now.point.value + log_volume, -np.inf)
        is_kept = mass > now.best_mass - MASS_MARGIN
        kept = choose(
            is_kept, Peak(now.point, PlainRoot(factor), mass, now.kept.gradients), now.kept
        )

        force = xp.where(mask[None], generators.force(anchors, here.coordinates, here.gradient), 0)
        newton = matmul(lengths * matmul(force, axes) / (values[None] + dampings), axes.T)
        tried = visit(newton)[0]
        gains = xp.where(finite_rows(tried), tried.value - now.point.value, -np.inf)
        point = choose(gains.max() > 0, take(tried, gains.argmax()), now.point)

        changes = xp.concatenate([units, xp.sqrt(values)])
        is_steady = xp.abs(xp.log(changes)).max() < math.log(_SMALL_CHANGE)
        has_gained = gains.max() > SMALL_GAIN
        idle = xp.where(has_gained & is_kept, 0, now.idle + 1)
        idle = xp.where(is_steady & ~has_gained, PATIENCE, idle)
        kept = kept._replace(gradients=kept.gradients + 2 * size + len(gains))
        best = xp.fmax(mass, now.best_mass)
        return _Climb(point, factor, log_volume, best, kept, now.steps + 1, idle)

    zero, none, factor = xp.zeros((), dtype), xp.zeros((), np.int32), diagonal_matrix(scales)
    unknown = Peak(start, PlainRoot(factor), zero - np.inf, zero)
    first = _Climb(start, factor, xp.log(scales).sum(), zero - np.inf, unknown, none, none)
    return repeat_while(
        lambda now: (now.steps < max_steps) & (now.idle < PATIENCE),
        step,
        jax.tree.map(xp.asarray, first),
        xp,
    ).kept
