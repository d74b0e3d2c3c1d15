"""The normalised law q from which a bridge leads to the posterior.

It is a mixture of charts' normal laws on some blocks, and uniform on the others.
"""

import dataclasses
from typing import Any

import jax
import numpy as np

from gmc_jax.adaptation.state import Tuner
from gmc_jax.common.anywhere import namespace
from gmc_jax.common.linalg import cholesky
from gmc_jax.common.trees import node, static, take
from gmc_jax.fit import chart as chart_fit
from gmc_jax.fit.hubs import anchor_among
from gmc_jax.flows.chart import Chart
from gmc_jax.flows.generators import Generators
from gmc_jax.kernels.jumps import Mixture
from gmc_jax.manifolds.layout import Coordinates, Layout
from gmc_jax.metrics.roots import PlainRoot, diagonal_root
from gmc_jax.runtime.programs import run_once

# With fewer draws than this for each dimension, no covariance is fitted.
_DRAWS_PER_DIMENSION = 4


@node
class Reference:
    mixture: Mixture | None
    layout: Layout = static()

    @property
    def _uniform(self) -> list[int]:
        charted = self.mixture.table.blocks if self.mixture else ()
        return [i for i in range(len(self.layout.blocks)) if i not in charted]

    def parts(self, coordinates: Coordinates) -> Any:
        """The log of each term, along a last axis."""
        layout, xp = self.layout, namespace(coordinates)
        volume = sum(layout.factors[layout.curved[i]].log_volume or 0 for i in self._uniform)
        if self.mixture is None:
            return xp.full(
                (*coordinates[0].shape[: -len(layout.blocks[0].shape) or None], 1), -volume
            )
        return self.mixture.parts(coordinates)[1] - volume

    def log_density(self, coordinates: Coordinates) -> Any:
        parts = self.parts(coordinates)
        return np.logaddexp.reduce(parts, -1) if namespace(parts) is np else jax.nn.logsumexp(parts)

    def draw(self, rng: Any, count: int, dtype: Any) -> tuple[Coordinates, np.ndarray]:
        """With whether each is inside its chart."""
        blocks: Any = [None] * len(self.layout.blocks)
        for i in self._uniform:

            def uniform(bits: Any, block: Any = self.layout.blocks[i]) -> Any:
                return block.uniform(jax.random.wrap_key_data(bits, impl="threefry2x32"), dtype)

            key = ("uniform", self.layout.blocks[i]) if self.layout.is_built_in else None
            blocks[i] = run_once(
                key, jax.vmap(uniform), rng.integers(2**32, size=(count, 2), dtype=np.uint32)
            )
        if (mixture := self.mixture) is None:
            return tuple(blocks), np.ones(count, bool)
        weights = np.exp(mixture.log_weights.astype(float))
        slots, parts = rng.choice(len(weights), count, p=weights / weights.sum()), []
        for k in np.unique(slots):
            chart = take(mixture.table.metrics, k)
            z = rng.standard_normal(((slots == k).sum(), chart.noise_size), dtype)
            parts.append(mixture.placed(chart, z, take(tuple(blocks), slots == k)))
        order = rng.permutation(count)
        return jax.tree.map(lambda *x: np.concatenate(x)[order], *parts)


def of_warm_up(layout: Layout, tuner: Tuner) -> Reference | None:
    """The charts that a run has already, if they cover every block: one for each mode."""
    if (modes := tuner.shared.modes) is not None and tuner.jumps:
        table, rows = modes.mixture.table, np.unique(modes.labels, return_index=True)[1]
        weights = np.exp(modes.mixture.log_weights[rows].astype(float))
    else:
        fitted = [
            (table, slots[:1])
            for table, slots in tuner.fitted
            if table.is_chart and table.members is None
        ]
        if not fitted or len(fitted[0][0].blocks) < len(layout.blocks):
            return None
        (table, rows), weights = fitted[0], np.ones(1)
    charts = [take(table.metrics, k) for k in rows]
    return Reference(chart_fit.mixture_of(table.blocks, charts, weights), layout)


def fitted_to(
    layout: Layout, draws: Coordinates, tuner: Tuner | None, *, is_wide: bool = False
) -> Reference:
    """A block of finite volume is uniform if it has no chart, if it is spread, or `is_wide`.

    With too few draws for a covariance, the root of the run's joint metric serves.
    """
    motions, anchors, dtype = Generators(layout.blocks).motions, {}, draws[0].dtype
    for i, motion in motions.items():
        may_be_uniform = (
            i < len(layout.curved) and layout.factors[layout.curved[i]].log_volume is not None
        )
        if motion.has_chart and not (may_be_uniform and is_wide):
            anchor = anchor_among(motion, draws[i])
            if anchor is not None or not may_be_uniform:
                anchors[i] = anchor or motion.anchor(draws[i][0])
    if not anchors:
        return Reference(None, layout)
    chart = Chart(Generators(tuple(layout.blocks[i] for i in anchors)), tuple(anchors.values()))
    points, size = [draws[i] for i in anchors], chart.generators.size
    root: Any = diagonal_root(np.ones(size, dtype))
    for table, slots in tuner.fitted if tuner and tuner.shared.ladder is None else ():
        is_needed = table.kind == "chart" or len(points[0]) < _DRAWS_PER_DIMENSION * size
        if is_needed and table.kind != "dense" and table.blocks == tuple(anchors):
            own = take(table.metrics, slots[0])
            chart = Chart(own.flow.generators, own.flow.anchors, getattr(own.flow, "funnel", None))
            root = own.root
    u = np.nan_to_num(chart.coordinates(points)).astype(float)
    if len(u) >= _DRAWS_PER_DIMENSION * size:
        covariance = np.atleast_2d(np.cov(u.T))
        covariance += np.diag(covariance.diagonal()) * np.finfo(dtype).eps
        root = PlainRoot(cholesky(covariance).astype(dtype))
    metric = chart_fit.turning(chart, root, dtype)
    z = metric.root.solve(u.astype(dtype))
    metric = dataclasses.replace(metric, shift=z.mean(0), scale=z.std(0))
    return Reference(chart_fit.mixture_of(tuple(anchors), [metric], np.ones(1)), layout)
