"""Which metric each manifold gets, and the work of its step."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from gmc_jax.common.anywhere import copies
from gmc_jax.manifolds.base import Manifold, has_constraint, size_of
from gmc_jax.manifolds.circle import Circle
from gmc_jax.manifolds.grassmann import Grassmann
from gmc_jax.manifolds.implicit import Implicit
from gmc_jax.manifolds.layout import flatten_each
from gmc_jax.manifolds.ordinary import Euclidean
from gmc_jax.manifolds.pairs import PairedFrames
from gmc_jax.manifolds.poses import RigidMotion
from gmc_jax.manifolds.power import Power, unwrap
from gmc_jax.manifolds.rotations import SpecialOrthogonal
from gmc_jax.manifolds.sphere import Sphere
from gmc_jax.manifolds.stiefel import Orthonormal, Stiefel
from gmc_jax.metrics.base import Metric
from gmc_jax.metrics.blocks.complex_frames import ComplexFrameMetric
from gmc_jax.metrics.blocks.dense import DenseMetric, DenseSphereMetric
from gmc_jax.metrics.blocks.diagonal import AngleMetric, DiagonalMetric
from gmc_jax.metrics.blocks.frame import FrameMetric
from gmc_jax.metrics.blocks.geodesic import GeodesicMetric, RoundMetric, SphereMetric
from gmc_jax.metrics.blocks.pose import PoseMetric
from gmc_jax.metrics.blocks.rattle import DenseRattleMetric, ScaledRattleMetric
from gmc_jax.metrics.blocks.stacked import StackedMetric
from gmc_jax.metrics.roots import FULL_RANK_LIMIT, RANK, Root, learnable_root

# The most entries that a constraint's Jacobian, or a power's stack of roots, may have.
DENSE_ENTRY_LIMIT = 10_000_000
# Newton's method solves a system of this size several times a step.
DENSE_CONSTRAINT_LIMIT = 210
# A step holds this many arrays of the size of that Jacobian.
_JACOBIANS = 6


# From the block, a maker of arrays of ones, and whether geodesics must be exact.
_Maker = Callable[[Any, Any, bool], Metric]


def _one_scale(kind: Any) -> _Maker:
    return lambda block, ones, _: kind(block, ones(()))


def _entry_scales(kind: Any) -> _Maker:
    return lambda block, ones, _: kind(block, ones(block.shape))


def _frame_metric(block: Any, ones: Any, is_exact: bool) -> Any:
    if is_exact:
        return GeodesicMetric(block, ones(()))
    n, p = block.shape
    spins = p > 1 and not isinstance(block, Grassmann)
    return FrameMetric(block, ones((p, 1)) if n > p else None, ones((p, p)) if spins else None)


def _pose_metric(block: Any, ones: Any, is_exact: bool) -> Metric:
    shift = DiagonalMetric(Euclidean(block.n), ones(block.n))
    return PoseMetric(block, _frame_metric(block._rotations, ones, is_exact), shift)


def _complex_metric(block: Any, ones: Any, is_exact: bool) -> Metric:
    """The frame metric's Cayley transform would not keep a determinant of 1."""
    if is_exact or block.is_special:
        return RoundMetric(block, ones(()))
    return ComplexFrameMetric(block, _frame_metric(block.real_frames, ones, False))


_METRICS: dict[type, _Maker] = {
    Euclidean: _entry_scales(DiagonalMetric),
    Circle: _entry_scales(AngleMetric),
    Sphere: _one_scale(SphereMetric),
    Stiefel: _frame_metric,
    Grassmann: _frame_metric,
    SpecialOrthogonal: _frame_metric,
    RigidMotion: _pose_metric,
    PairedFrames: _complex_metric,
    Implicit: _one_scale(ScaledRattleMetric),
    Manifold: _one_scale(GeodesicMetric),
}


def simple_metric(block: Manifold, dtype: Any, *, exact_geodesics: bool) -> Metric:
    """The unit metric, or else the frame metric, with every scale at 1."""
    base = unwrap(block)[0]
    make = next(_METRICS[kind] for kind in type(base).__mro__ if kind in _METRICS)
    return stack_like(block, make(base, functools.partial(np.ones, dtype=dtype), exact_geodesics))


def stack_like(block: Manifold, single: Metric) -> Metric:
    """Every point of a power gets the same metric."""
    if isinstance(block, Power):
        return StackedMetric(copies(stack_like(block.manifold, single), block.count))
    return single


def has_dense_metric(block: Manifold) -> bool:
    base = unwrap(block)[0]
    return isinstance(base, Euclidean) or has_constraint(base)


def dense_metric(block: Manifold, root: Root) -> DenseMetric:
    if isinstance(block, Euclidean):
        return DenseMetric(block, root)
    if isinstance(block, Sphere):
        return DenseSphereMetric(block, root)
    return DenseRattleMetric(block, root)


def densify(simple: Any) -> Metric:
    """A dense metric that moves as `simple` does, for warm-up to improve."""
    if isinstance(simple, StackedMetric):
        return StackedMetric(densify(simple.single))
    scales = flatten_each(simple.column_scales(), len(simple.manifold.shape))
    scales = scales.reshape(*scales.shape[:-1], _num_groups(simple.manifold), -1)
    return dense_metric(simple.manifold, learnable_root(scales))


def _num_groups(base: Manifold) -> int:
    return base.shape[1] if isinstance(base, Orthonormal) else 1


def _dense_sizes(block: Manifold) -> tuple[int, int]:
    """The number of constraints on one point, and the width of its root."""
    base = unwrap(block)[0]
    groups = _num_groups(base)
    length = size_of(base) // groups
    is_frame = isinstance(base, Orthonormal)
    constraints = groups * (groups + 1) // 2 if is_frame else size_of(base) - base.dimension
    return constraints, length if length <= FULL_RANK_LIMIT else 2 * RANK


def dense_fits(block: Manifold) -> bool:
    constraints, width = _dense_sizes(block)
    entries = size_of(block) * max(constraints, width)
    return constraints <= DENSE_CONSTRAINT_LIMIT and entries <= DENSE_ENTRY_LIMIT


def step_work(block: Manifold, *, dense: bool) -> float:
    """A rough count of the arithmetic in one step, in the units of `gradient_work`."""
    base, size = unwrap(block)[0], size_of(block)
    if not (dense or isinstance(base, Implicit)):
        return size * (6 + 3 * _num_groups(base))
    constraints, width = _dense_sizes(block)
    is_iterated = not isinstance(base, Euclidean | Sphere)
    newton = 5 * constraints * (constraints + 4) if is_iterated else 0
    return size * (6 + newton + (width * (1 + constraints) if dense else 0))


def dense_entries(block: Manifold) -> int:
    """About the most numbers that a chain holds during a step: its root, and RATTLE's arrays."""
    constraints, width = _dense_sizes(block)
    return size_of(block) * (width + _JACOBIANS * constraints)
