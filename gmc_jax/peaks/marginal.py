"""A climb for a large target with a few hubs, which may set the width of all the rest.

Its highest point is then in a funnel's neck. So the hubs climb their marginal density by Laplace's
formula, in which the other entries are at their own peak.
"""

import dataclasses
import itertools
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from gmc_jax.common.anywhere import copies
from gmc_jax.common.trees import take
from gmc_jax.flows.widening import Widening
from gmc_jax.kernels.target import Point
from gmc_jax.peaks.large_hessian import LargeHessian, Quadratic, Site
from gmc_jax.peaks.newton import Peak, newton, reach
from gmc_jax.peaks.sparse_hessian import SparseFit, SparseHessian

# A step takes a Hessian for each pair of hubs.
_MOST_HUBS = 6
_MOST_STEPS = 30
# One step may change a hub's sd by this factor.
_GROWTH = 4.0
# The widening is left out if it would change the misfit by less than this.
_SLIGHT = 0.02


class _Profile(NamedTuple):
    """The others' peak, given the hubs."""

    site: Site
    model: Quadratic

    @property
    def value(self) -> np.float64:
        """The log of the marginal, with the gain of one more Newton step."""
        gain = self.site.force @ self.model.step / 2
        return np.float64(
            np.nan_to_num(self.site.value + gain + self.model.log_volume, nan=-np.inf)
        )


class _Model(NamedTuple):
    root: np.ndarray  # of the hubs' covariance
    step: Any = None  # of all entries
    slopes: Any = None  # (entry, hub): of the log of each whitened entry's width
    is_steady: bool = False
    log_volume: float = np.nan
    is_damped: bool = False


def has_few_hubs(fit: SparseFit) -> bool:
    """All of them ordinary numbers."""
    hubs, generators = np.flatnonzero(fit.is_hub), fit.local.generators
    return 0 < len(hubs) <= _MOST_HUBS and hubs[0] >= generators.size - generators.unbounded_size


class _Marginal:
    def __init__(self, fit: SparseFit) -> None:
        self._fit, self._local = dataclasses.replace(fit, holds_hubs=True), fit.local
        self._hubs = np.flatnonzero(fit.is_hub)

    def profile(self, site: Site, last: Quadratic) -> _Profile:
        first = last._replace(damping=0, fell_short=False)
        method = LargeHessian(self._local, self._fit)
        return _Profile(*newton(method, site, first, _MOST_STEPS, np)[:2])

    def _moved(self, here: _Profile, move: np.ndarray) -> Site:
        generators, points = self._local.generators, copies(here.site.coordinates, 1)
        return self._local.at(
            take(generators.move(generators.anchors(points), points, move[None])[0], 0)
        )

    def responses(self, here: _Profile) -> np.ndarray:
        """(entry, hub): how the peak moves with each hub."""
        matrix, factor = here.model.sparse
        ties = matrix[self._hubs].toarray() * ~self._fit.is_hub
        moves = -np.array([factor.solve(tie) for tie in ties]).T
        moves[self._hubs] = np.eye(len(self._hubs))
        return moves

    def fit(self, here: _Profile, last: _Model) -> _Model:
        """By differences over one sd."""
        axes, count = self.responses(here) @ last.root, len(self._hubs)

        def near(move: np.ndarray) -> _Profile | None:
            site = self._moved(here, move)
            model = self._fit(site, here.model) if np.isfinite(site.value) else None
            return model and _Profile(site, model)

        pairs = list(itertools.combinations(range(count), 2))
        found: Any = [
            near(x) for x in (*axes.T, *-axes.T, *(axes[:, i] + axes[:, j] for i, j in pairs))
        ]
        if not all(found):
            return last._replace(root=last.root / _GROWTH, step=0 * axes[:, 0], is_steady=False)
        drops = here.value - np.array([x.value for x in found])
        ahead, behind = drops[:count], drops[count : 2 * count]
        hessian = np.diag(ahead + behind)
        for (i, j), drop in zip(pairs, drops[2 * count :], strict=True):
            hessian[i, j] = hessian[j, i] = drop - ahead[i] - ahead[j]
        values, vectors = np.linalg.eigh(np.nan_to_num(hessian, posinf=0, neginf=0))
        values = np.maximum(np.abs(values), _GROWTH**-2)
        logs = np.log([x.model.sparse.factor.pivots for x in found[: 2 * count]]).T
        return _Model(
            last.root @ vectors * np.maximum(values**-0.5, 1 / _GROWTH),
            axes @ (vectors / values) @ vectors.T @ (behind - ahead) / 2,
            (logs[:, count:] - logs[:, :count]) / 4 @ np.linalg.inv(last.root),
            bool(np.abs(np.log(values)).max() < np.log(_GROWTH)),
        )

    def search(self, here: _Profile, model: _Model) -> tuple[_Profile, _Model]:
        given = (self._local.generators, here.site.coordinates, here.model.scales)
        step = reach(*given, (model.step * self._fit.is_hub)[None])[0] * model.step
        for length in (1, 0.3, 0.1):
            there = self.profile(self._moved(here, length * step), here.model)
            if there.model.sparse and there.value > here.value - 0.1:
                return there, model
        return here, model


def marginal_climb(fit: SparseFit, start: Point, scales: np.ndarray) -> Peak | None:
    """None if it fails."""
    local, method, hubs = fit.local, _Marginal(fit), np.flatnonzero(fit.is_hub)
    site = local.at(tuple(np.asarray(x, float) for x in start.coordinates))
    first = method.profile(
        site, Quadratic(scales.astype(float), 0 * scales, np.nan, lambda _: None)
    )
    if first.model.sparse is None:
        return None
    top, model, _ = newton(
        method, first, _Model(np.diag(scales[hubs]).astype(float)), _MOST_STEPS, np
    )
    if model.slopes is None:
        return None
    matrix, moves, dtype = top.model.sparse.matrix, method.responses(top), start.value.dtype
    precision, slopes = (
        np.linalg.inv(model.root @ model.root.T),
        model.slopes * ~fit.is_hub[:, None],
    )

    def hessian_with(precision: np.ndarray) -> SparseHessian:
        """Its Schur complement on the hubs is that precision."""
        change = precision - moves.T @ (matrix @ moves)
        rows, columns = np.repeat(hubs, len(hubs)), np.tile(hubs, len(hubs))
        changed = matrix + sparse.csr_array((change.ravel(), (rows, columns)), matrix.shape)
        return SparseHessian(changed, fit.factoring.factor(changed))  # type: ignore[arg-type]

    # Where nothing is widened with them, the hubs are held by all that they govern.
    held, free = hessian_with(precision + 2 * slopes.T @ slopes), hessian_with(precision)
    if not (held.factor and free.factor):
        return None
    point = take(local.evaluator(copies(top.site.coordinates, 1)), 0)
    peak, root = Peak(point, fit.root(held.factor, dtype), 0, held), fit.root(free.factor, dtype)
    own = (hubs[:, None] == np.arange(len(scales))).astype(dtype)
    slopes = (root.apply(own)[:, hubs] @ slopes.T).astype(dtype)
    return (
        peak._replace(funnel=(root, Widening(own, slopes))) if (slopes**2).sum() > _SLIGHT else peak
    )
