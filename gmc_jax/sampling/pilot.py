"""The units of a surface of equalities, and points on it, from a run in which they are soft."""

from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import linalg

from gmc_jax.common.checks import float_dtype
from gmc_jax.manifolds.base import size_of
from gmc_jax.manifolds.layout import Layout
from gmc_jax.manifolds.rank import rank_of
from gmc_jax.manifolds.surface import Embedding, all_equations, packed, unpacked
from gmc_jax.runtime.density import Walls
from gmc_jax.runtime.programs import Program, run_once

# So many points, which are so many draws apart, take up to so many Gauss-Newton steps.
_POINTS, _APART, _STEPS = 64, 5, 60
_ROUNDINGS = 32
# An equation that is only rounding does not follow its own gradient over so long a step.
_NUDGE = 1e-2


class Projected(NamedTuple):
    embedding: Embedding
    points: np.ndarray
    is_solved: np.ndarray


class Equations:
    """Those of the spaces and of the user, on the host, at stacks of packed coordinates."""

    def __init__(self, layout: Layout, equalities: Walls, rng_key: Any) -> None:
        self._layout, self._equalities = layout, equalities

        def equations(vector: Any) -> Any:
            return all_equations(layout, equalities, unpacked(layout, vector))

        def start(key: Any) -> Any:
            return packed(layout.random_coordinates(key, float_dtype()))

        self._dispersed = run_once(None, jax.vmap(start), jax.random.split(rng_key, _POINTS))
        self._program = Program(
            jax.vmap(lambda x: (equations(x), jax.jacrev(equations)(x))), self._dispersed, key=None
        )
        self.count = equalities.count

    def __call__(self, vectors: np.ndarray) -> list[np.ndarray]:
        rows = np.resize(vectors, (_POINTS, vectors.shape[1])).astype(float_dtype())
        return [np.asarray(x, float)[: len(vectors)] for x in self._program(rows)]

    def sizes(self) -> np.ndarray:
        """How large each equation is at dispersed points; infinite if it is the same at all."""
        values, slopes = self(self._dispersed)
        nudges = _NUDGE * np.random.default_rng(0).normal(size=self._dispersed.shape)
        expected = (slopes @ nudges[..., None])[..., 0]
        misses = np.abs(self(self._dispersed + nudges)[0] - values - expected)
        is_real = _median(misses) < _median(np.abs(expected)) / 2
        sizes = _median(np.abs(values)) + _median(np.abs(expected))
        rounding = _ROUNDINGS * np.finfo(float_dtype()).eps * max(1, sizes[is_real].max(initial=0))
        if (is_lost := ~is_real & ~(sizes <= rounding)).any():
            k = is_lost.argmax()
            raise ValueError(
                f"{self.name(k + self.count - len(sizes))} cannot be met: it is "
                f"{np.median(values[:, k]):.3g}, and does not follow the parameters smoothly."
            )
        if not is_real[-self.count :].any():
            raise ValueError("The equalities hold everywhere on the manifold. Leave them out.")
        self._is_real = is_real
        return np.where(is_real, sizes, np.inf)[-self.count :]

    def typical(self, draws: np.ndarray) -> np.ndarray:
        """The size of each of the user's, at draws (chain, draw)."""
        return np.sqrt(_known(self(_late(draws))[0][:, -self.count :] ** 2).mean(0).filled(np.nan))

    def name(self, k: Any) -> str:
        """Of one of the user's."""
        return self._equalities.name(k).replace("inequalities", "equalities", 1)

    def project(self, draws: np.ndarray, given: np.ndarray | None) -> Projected:
        """Whiten by `draws` (chain, draw), and move some of them, or those `given`, onto it."""
        centre, root = draws.mean((0, 1), float), _root(self._layout, draws.astype(float))
        vectors = _late(draws) if given is None else given
        points, eps = (
            np.linalg.solve(root, (vectors[:_POINTS] - centre).T).T,
            np.finfo(float_dtype()).eps,
        )
        lengths = _median(np.linalg.norm(self(centre + points @ root.T)[1] @ root, axis=2))
        weights = np.where(self._is_real & (lengths > 0), 1 / lengths, 0)
        for _ in range(_STEPS):
            values, slopes = self(vectors := centre + points @ root.T)
            allowed = (
                _ROUNDINGS
                * eps
                * (np.abs(slopes) @ (np.abs(vectors) + root.std(1))[..., None])[..., 0]
            )
            is_solved = (np.abs(values * weights) <= allowed * weights).all(1)
            residuals, slopes = (
                np.nan_to_num(x, posinf=0, neginf=0)
                for x in (values * weights, weights[:, None] * slopes @ root)
            )
            if is_solved.all():
                break
            steps = (np.linalg.pinv(slopes, eps**0.5) @ residuals[..., None])[..., 0]
            reach = 1 + np.abs(points).max(1, keepdims=True)
            points -= (
                ~is_solved[:, None]
                * steps
                * reach
                / np.maximum(np.abs(steps).max(1, keepdims=True), reach)
            )
        rank = int(rank_of(slopes[is_solved].astype(float_dtype())).max(initial=0))
        if is_solved.any():
            weights = _without_repeats(weights, slopes[is_solved], rank, self.count)
        return Projected(Embedding(self._layout, centre, root, weights, rank), points, is_solved)


def _without_repeats(weights: np.ndarray, slopes: np.ndarray, rank: int, count: int) -> np.ndarray:
    """Drop those of the last `count` equations that follow from the rest in one way everywhere.

    Where the way varies, all are needed, and in the user's units, on which the law then depends.
    """
    own, theirs = slopes[:, :-count], slopes[:, -count:]
    along = np.hstack(theirs - theirs @ np.linalg.pinv(own) @ own) / len(slopes) ** 0.5
    pivots, order = linalg.qr(along.T, mode="r", pivoting=True)
    kept = rank - np.count_nonzero(weights[:-count])
    weights = weights.copy()
    last = weights[-count:]
    if np.abs(pivots.diagonal()[kept:]).max(initial=0) < np.finfo(float_dtype()).eps ** 0.5:
        last[order[kept:]] = 0
    else:
        last[last > 0] = np.median(last[last > 0])
    return weights


def _known(values: np.ndarray) -> Any:
    return np.ma.masked_invalid(values)


def _median(values: np.ndarray) -> np.ndarray:
    return np.ma.median(_known(values), 0).filled(np.nan)


def _late(draws: np.ndarray) -> np.ndarray:
    return draws[:, ::-_APART].swapaxes(0, 1).reshape(-1, draws.shape[-1])[:_POINTS]


def _root(layout: Layout, draws: np.ndarray) -> np.ndarray:
    """Of the covariance within chains. Across a curved space it is as narrow as it is along it."""
    gaps = (draws - draws.mean(1, keepdims=True)).reshape(-1, draws.shape[-1])
    covariance, start = gaps.T @ gaps / len(gaps), 0
    covariance += np.diag(covariance.diagonal()) * (
        1e-7 + len(covariance) / len(gaps) * (len(gaps) < 4 * len(covariance))
    )
    for block in layout.blocks[: len(layout.curved)]:
        own = slice(start, start := start + size_of(block))
        narrowest = np.linalg.eigvalsh(covariance[own, own])[-block.dimension]
        covariance[own, own] += narrowest * np.eye(size_of(block))
    return np.linalg.cholesky(covariance + 1e-30 * np.eye(len(covariance)))
