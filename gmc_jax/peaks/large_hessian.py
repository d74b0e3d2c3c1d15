"""A climb where a full Hessian is too large: on the host, and in float64.

The Hessian of a long path is so badly conditioned that single precision would lose its slow modes.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple, Protocol

import numpy as np

from gmc_jax.common.anywhere import copies
from gmc_jax.common.trees import take
from gmc_jax.flows.generators import Generators
from gmc_jax.kernels.target import Point, Probe
from gmc_jax.manifolds.layout import Coordinates
from gmc_jax.peaks.newton import Peak, newton, reach
from gmc_jax.peaks.pose_trees import anchors_at, stiffest_trees

_LENGTHS = np.array([8, 4, 2, 1, 0.5, 0.25, 0.1, 0.03])
_MOST_STEPS = 60


class Evaluator(Probe, Protocol):
    """The host's: it also gives the log density and the force at Φ(w) point, for each w."""

    gradients: int  # all that it has taken

    def resolution(self, generators: Generators) -> float: ...

    def around(
        self,
        generators: Generators,
        point: Coordinates,
        moves: Iterable[np.ndarray],
        barrier: float,
    ) -> Iterator[tuple[Any, np.ndarray]]: ...


class Local(NamedTuple):
    """The density as a function of the move w from a point."""

    generators: Generators
    evaluator: Evaluator
    barrier: float  # the weight of the logs of the inequalities' margins
    is_open: bool = False  # the force goes on beyond the walls; otherwise it may be anything there

    @property
    def resolution(self) -> float:
        return self.evaluator.resolution(self.generators)

    def around(self, point: Coordinates, moves: Iterable[np.ndarray]) -> Iterator[Any]:
        return self.evaluator.around(self.generators, point, moves, self.barrier)

    def at(self, point: Coordinates) -> "Site":
        value, force = next(self.around(point, [np.zeros(self.generators.size)]))
        return Site(
            point, np.float64(value if np.isfinite(value) else -np.inf), force.astype(float)
        )

    def hessian_times(
        self, point: Coordinates, moves: Iterable[np.ndarray]
    ) -> Iterator[np.ndarray]:
        """For moves of about one standard deviation, by central differences."""
        # This balances the rounding of a difference against its error of third order.
        share = min(1000 * self.resolution ** (1 / 3), 0.1)
        found = self.around(point, (sign * move for move in moves for sign in (-share, share)))
        for (low, behind), (high, ahead) in zip(found, found, strict=True):
            change = (behind - ahead) / (2 * share) * (self.is_open or np.isfinite(low + high))
            yield np.where(np.isfinite(change), change, 0)

    @property
    def flat_precision(self) -> np.ndarray:
        """All nodes of a compact space may turn together, but only so far."""
        each = self.generators.flat_precision(np.zeros(self.generators.size))
        return each / len(self.generators.node_sizes)


class Site(NamedTuple):
    coordinates: Coordinates
    value: np.float64
    force: np.ndarray


class Quadratic(NamedTuple):
    """A model of the log density around one point."""

    scales: np.ndarray  # of each entry while the others are held
    step: np.ndarray
    log_volume: float
    root: Callable[[Any], Any]  # from a dtype
    damping: int = 0
    sparse: Any = None  # see `Peak`
    fell_short: bool = False  # the search found that its step was far too long

    @property
    def is_damped(self) -> bool:
        return self.damping > 0

    @property
    def is_steady(self) -> bool:
        return not self.is_damped


class Fit(Protocol):
    def __call__(self, site: Site, last: Quadratic) -> Quadratic | None:
        """None if it fails."""


class LargeHessian(NamedTuple):
    local: Local
    quadratic: Fit

    def fit(self, site: Site, last: Quadratic) -> Quadratic:
        failed = last._replace(step=0 * last.step, log_volume=-np.inf, damping=0)
        return self.quadratic(site, last) or failed

    def search(self, site: Site, model: Quadratic) -> tuple[Site, Quadratic]:
        generators, step = self.local.generators, model.step[None]
        # Lengths are of what may be moved, or a huge step would have them all cut to the same one.
        moves = _LENGTHS[:, None] * step * reach(generators, site.coordinates, model.scales, step)
        moves *= reach(generators, site.coordinates, model.scales, moves)
        points, tried = copies(site.coordinates, len(moves)), []
        trees = stiffest_trees(generators, model.sparse, {})
        for each in [{}, trees] if trees else [{}]:
            moved = generators.move(anchors_at(generators, points, each), points, moves)[0]
            tried += [(self.local.at(take(moved, k)), x) for k, x in enumerate(_LENGTHS)]
        best, length = max(tried, key=lambda outcome: outcome[0].value)
        return best, model._replace(fell_short=not best.value > site.value or length < 0.1)


def large_climb(local: Local, fit: Fit, start: Point, scales: np.ndarray, root: Any) -> Peak:
    """`root` is the outcome if no fit succeeds."""
    first = Quadratic(scales.astype(float), 0 * scales, np.nan, lambda _: root)
    site = local.at(tuple(np.asarray(x, float) for x in start.coordinates))
    top, model, _ = newton(LargeHessian(local, fit), site, first, _MOST_STEPS, np)
    point = take(local.evaluator(copies(top.coordinates, 1)), 0)
    return Peak(point, model.root(start.value.dtype), sparse=model.sparse)
