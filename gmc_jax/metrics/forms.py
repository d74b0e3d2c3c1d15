"""Names for the structure of a block's metric, so that its arrays alone can be saved."""

from typing import Any

import numpy as np

from gmc_jax.manifolds.base import Manifold
from gmc_jax.manifolds.power import unwrap
from gmc_jax.metrics.base import Metric
from gmc_jax.metrics.blocks.complex_frames import ComplexFrameMetric
from gmc_jax.metrics.blocks.dense import DenseMetric
from gmc_jax.metrics.blocks.frame import FrameMetric
from gmc_jax.metrics.blocks.pose import PoseMetric
from gmc_jax.metrics.catalogue import dense_metric, simple_metric
from gmc_jax.metrics.combinators import StackedMetric
from gmc_jax.metrics.mass import stack_like
from gmc_jax.metrics.roots import FullRoot, LowRankRoot


def form_of(metric: Metric) -> str:
    if isinstance(metric, StackedMetric):
        return form_of(metric.single)
    if isinstance(metric, PoseMetric):
        return form_of(metric.turn)
    if isinstance(metric, DenseMetric):
        return "full" if isinstance(metric.root, FullRoot) else "low_rank"
    return "frame" if isinstance(metric, FrameMetric | ComplexFrameMetric) else "unit"


def metric_of_form(block: Manifold, form: str, dtype: Any) -> Metric:
    """A metric with the right structure and meaningless arrays."""
    if form in ("unit", "frame"):
        return simple_metric(block, dtype, exact_geodesics=form == "unit")
    blank = np.zeros((), dtype)
    root = FullRoot(blank, blank) if form == "full" else LowRankRoot(blank, blank, blank)
    return stack_like(block, dense_metric(unwrap(block)[0], root))
