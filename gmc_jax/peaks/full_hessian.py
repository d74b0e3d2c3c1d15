"""A climb with a full Hessian, on the host or under a trace.

The Hessian comes from differences of the force along the columns of the current root. So the
density needs no second derivative, and each Hessian corrects the errors of the last.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from gmc_jax.common.anywhere import (
    Numbers,
    copies,
    finite_rows,
    like,
    namespace,
)
from gmc_jax.common.linalg import eigh, matmul
from gmc_jax.common.trees import take
from gmc_jax.flows.generators import Generators
from gmc_jax.kernels.target import Point, Probe
from gmc_jax.metrics.roots import PlainRoot, diagonal_matrix
from gmc_jax.peaks.newton import Peak, newton, reach

# In standard deviations: far above rounding, and well inside the bulk.
_DIFFERENCE = 0.1
# One Hessian may stretch a column a hundredfold. Beside a wall it shrinks it tenfold.
_LEAST_CURVATURE, _CURVATURE_AT_A_WALL = 1e-4, 100.0
# A step tries each pair of damping and length.
_DAMPINGS = np.array([0, 0, 0, 0, 0, 0, 1e-4, 1e-2, 1])
_LENGTHS = np.array([4, 2, 1, 0.5, 0.1, 0.01, 1, 1, 1])
# Under the model, half a step gains 0.75 of what the whole one does. At less the top is farther.
_WHOLE, _HALF, _STILL_RISING = 2, 3, 0.7
# A model is steady if its root has changed by less than this factor.
_SMALL_CHANGE = 2.0
# The most Newton steps of one climb, and the work that all climbs may take: some 20 s of a core.
_MOST_STEPS, _FEWEST_STEPS, _CLIMBING_WORK = 100, 4, 6e10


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


class _Model(NamedTuple):
    factor: Numbers
    log_volume: Numbers
    moves: Numbers  # that the search tries
    is_steady: Numbers

    @property
    def is_damped(self) -> bool:
        return False


class _FullHessian(NamedTuple):
    generators: Generators
    probe: Probe
    scales: Numbers

    def _visit(self, point: Point, moves: Numbers) -> tuple[Point, Numbers]:
        """Also gives the share of each move that was made."""
        generators, here = self.generators, point.coordinates
        shares, anchors = (
            reach(generators, here, self.scales, moves),
            generators.anchors(copies(here, 1)),
        )
        moved = generators.move(anchors, copies(here, len(moves)), shares * moves)[0]
        return self.probe(moved), shares

    def fit(self, point: Point, last: _Model) -> _Model:
        generators, here, size = self.generators, copies(point, 1), len(self.scales)
        xp, anchors = namespace(point, last), generators.anchors(here.coordinates)
        around, shares = self._visit(
            point, _DIFFERENCE * xp.concatenate([last.factor.T, -last.factor.T])
        )
        forces = matmul(generators.force(anchors, around.coordinates, around.gradient), last.factor)
        is_known = finite_rows((around.value, forces)).reshape(2, size).all(0)
        flat = generators.flat_precision((last.factor**2).sum(1))
        hessian = (forces[size:] - forces[:size]) / (2 * _DIFFERENCE * shares[:size])
        hessian += matmul(last.factor.T * flat[None], last.factor)
        units, values, vectors = curvature(hessian_from(hessian, is_known))

        axes = matmul(last.factor / units[None], vectors)
        factor = matmul(axes / xp.sqrt(values)[None], vectors.T)
        changes = xp.log(xp.concatenate([units, xp.sqrt(values)]))
        log_volume = xp.where(xp.isfinite(factor).all(), last.log_volume - changes.sum(), -np.inf)
        force = generators.force(anchors, here.coordinates, here.gradient)
        dampings, lengths = (x.astype(values.dtype)[:, None] for x in (_DAMPINGS, _LENGTHS))
        moves = matmul(lengths * matmul(force, axes) / (values[None] + dampings), axes.T)
        is_steady = xp.abs(changes).max() < math.log(_SMALL_CHANGE)
        return like(_Model(factor, log_volume, moves, is_steady), last)

    def search(self, point: Point, model: _Model) -> tuple[Point, _Model]:
        tried = self._visit(point, model.moves)[0]
        xp, gains = namespace(tried), tried.value - point.value
        # Past the top, a longer step could only leap to another peak.
        is_rising = gains[_HALF] < _STILL_RISING * gains[_WHOLE]
        values = xp.where(finite_rows(tried) & ((_LENGTHS <= 1) | is_rising), tried.value, -np.inf)
        return take(tried._replace(value=values), values.argmax()), model


def climb(
    generators: Generators,
    probe: Probe,
    start: Point,
    scales: Numbers,
    max_steps: int,
    has_walls: bool = False,
) -> Peak:
    """With inequalities it runs on the density with a log barrier, whose Hessian reflects the width
    of the support.
    """
    if has_walls:
        barred: Any = functools.partial(probe, barrier=1)
        start = take(barred(copies(start.coordinates, 1)), 0)
        peak = climb(generators, barred, start, scales, max_steps)
        return peak._replace(point=take(probe(copies(peak.point.coordinates, 1)), 0))
    xp, size = namespace(start, scales), len(scales)
    still = xp.zeros((len(_LENGTHS), size), scales.dtype)
    first = _Model(diagonal_matrix(scales), xp.log(scales).sum(), still, xp.asarray(False))
    top, model, steps = newton(_FullHessian(generators, probe, scales), start, first, max_steps, xp)
    return Peak(top, PlainRoot(model.factor), steps * (2 * size + len(_LENGTHS)))
