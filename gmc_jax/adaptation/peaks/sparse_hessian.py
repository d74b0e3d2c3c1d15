"""A model of the density from its sparse Hessian."""

import functools
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from gmc_jax.adaptation.peaks.large_hessian import Fit, Local, Quadratic, Site
from gmc_jax.metrics.sparse_root import SparseRoot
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


def find_sparsity(local: Local, point: Any, scales: Any) -> Fit | None:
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
    return functools.partial(_fit, local, pattern, Factoring(elimination, sizes))


def _fit(
    local: Local,
    pattern: Pattern,
    factoring: Factoring,
    site: Site,
    last: Quadratic,
) -> Quadratic | None:
    """With the least damping that leaves no pivot negative.

    A hub's may stay so: it goes last, and damping would blur all the slow modes for its sake.
    """
    hessian = pattern.matrix(functools.partial(local.hessian_times, site.coordinates), last.scales)
    least = np.maximum(_LEAST_CURVATURE / last.scales**2 - np.abs(hessian.diagonal()), 0)
    hessian = hessian + sparse.diags_array(least + local.flat_precision)
    diagonal, is_hub = np.abs(hessian.diagonal()), np.repeat(pattern.is_hub, pattern.sizes)
    high, factor = len(_DAMPINGS), None
    low = level = min(last.damping + 2, high - 1) if last.fell_short else 0
    while low < high:
        tried = factoring.factor(hessian + sparse.diags_array(_DAMPINGS[level] * diagonal))
        if tried and ((tried.pivots > 0) | (is_hub & (tried.pivots < 0))).all():
            high, factor = level, tried
        else:
            low = level + 1
        level = (low + high) // 2
    if factor is None:
        return None

    def root(dtype: Any) -> SparseRoot:
        return SparseRoot.of(factoring.tiling.places, *factoring.tiles(factor), dtype)

    return Quadratic(
        diagonal**-0.5,
        factor.solve(site.force),
        factor.log_volume,
        root,
        high,
        SparseHessian(hessian, factor),
    )
