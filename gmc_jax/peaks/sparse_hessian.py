"""A model of the density from its sparse Hessian."""

import dataclasses
import functools
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from gmc_jax.metrics.sparse_root import SparseRoot
from gmc_jax.peaks.large_hessian import Local, Quadratic, Site
from gmc_jax.sparse.factor import Factor, Factoring
from gmc_jax.sparse.ordering import eliminate
from gmc_jax.sparse.pattern import Pattern, find_pattern

# The most entries of a factor: making one of this size takes about 3 GB.
_MOST_ENTRIES = 25_000_000
# A force has changed if it moved by more than this many roundings.
_ROUNDINGS = 1000
# In multiples of the Hessian's diagonal.
_DAMPINGS = np.array([0, *10.0 ** np.arange(-12, 5)])
# One Hessian may stretch a scale a hundredfold.
_LEAST_CURVATURE = 1e-4


class SparseHessian(NamedTuple):
    matrix: Any
    factor: Factor


def find_sparsity(local: Local, point: Any, scales: Any) -> "SparseFit | None":
    """None if the Hessian is dense, or its factor would be. The point must be a generic one."""
    sizes, rng = local.generators.node_sizes, np.random.default_rng(0)
    if len(sizes) == 1:
        return None
    _, still = next(local.around(point, [0 * scales]))
    noise = _ROUNDINGS * local.resolution * (np.abs(still) + 1 / scales)
    steps = 0.1 * scales * rng.uniform(0.5, 1, len(scales)) * rng.choice([-1, 1], len(scales))
    firsts = np.cumsum(sizes) - sizes

    def respond(moves: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        for _, force in local.around(point, (np.repeat(x, sizes) * steps for x in moves)):
            yield np.logical_or.reduceat(~(np.abs(force - still) <= noise), firsts)

    pattern = find_pattern(respond, sizes)
    if pattern is None or not (elimination := eliminate(pattern.links, sizes, _MOST_ENTRIES)):
        return None
    return SparseFit(local, pattern, Factoring(elimination, sizes, pattern.is_hub))


@dataclasses.dataclass(frozen=True)
class SparseFit:
    """A `Fit`."""

    local: Local
    pattern: Pattern
    factoring: Factoring
    holds_hubs: bool = False  # then the model is that of the others, given them

    @property
    def is_hub(self) -> np.ndarray:
        return np.repeat(self.pattern.is_hub, self.pattern.sizes)

    def root(self, factor: Factor, dtype: Any) -> SparseRoot:
        return SparseRoot.of(self.factoring.tiling.places, *self.factoring.tiles(factor), dtype)

    def __call__(self, site: Site, last: Quadratic) -> Quadratic | None:
        """With the least damping that leaves no pivot negative.

        A hub's may stay so: it goes last, and damping would blur all the slow modes for its sake.
        """
        local, is_hub, force = self.local, self.is_hub, site.force
        whole = self.pattern.matrix(
            functools.partial(local.hessian_times, site.coordinates), last.scales
        )
        least = np.maximum(_LEAST_CURVATURE / last.scales**2 - np.abs(whole.diagonal()), 0)
        hessian = whole = whole + sparse.diags_array(least + local.flat_precision)
        diagonal = np.abs(whole.diagonal())
        if self.holds_hubs:
            others = sparse.diags_array(1.0 - is_hub)
            hessian, force = (
                others @ whole @ others + sparse.diags_array(1.0 * is_hub),
                force * ~is_hub,
            )
        high, factor = len(_DAMPINGS), None
        low = level = min(last.damping + 2, high - 1) if last.fell_short else 0
        while low < high:
            tried = self.factoring.factor(hessian + sparse.diags_array(_DAMPINGS[level] * diagonal))
            if tried and ((tried.pivots > 0) | (is_hub & (tried.pivots < 0))).all():
                high, factor = level, tried
            else:
                low = level + 1
            level = (low + high) // 2
        if factor is None:
            return None
        root, found = functools.partial(self.root, factor), SparseHessian(whole, factor)
        return Quadratic(diagonal**-0.5, factor.solve(force), factor.log_volume, root, high, found)
