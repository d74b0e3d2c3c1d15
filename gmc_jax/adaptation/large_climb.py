"""Newton's method where a full Hessian is too large: on the host, and in float64.

The Hessian of a long path is so badly conditioned that single precision would lose its slow modes.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from gmc_jax.adaptation.climb import MASS_MARGIN, PATIENCE, SMALL_GAIN, Peak, Probe, Survey, reach
from gmc_jax.adaptation.pose_trees import anchors_at, stiffest_trees
from gmc_jax.common.anywhere import copies
from gmc_jax.common.trees import take
from gmc_jax.flows.generators import Generators
from gmc_jax.kernels.target import Point

_LENGTHS = np.array([8, 4, 2, 1, 0.5, 0.25, 0.1, 0.03])
_MOST_STEPS = 60


class Terrain(NamedTuple):
    """The density, as a function of the entries of w that `mask` flags."""

    generators: Generators
    mask: Any
    survey: Survey
    barrier: float  # the weight of the logs of the inequalities' margins
    is_open: bool = False  # the force goes on beyond the walls; otherwise it may be anything there

    def around(self, point: Any, moves: Iterable[Any]) -> Iterator[Any]:
        """The log density and the force, after each move."""
        return self.survey(self.generators.anchors(point), point, moves, self.barrier)

    def hessian_times(self, point: Any, moves: Iterable[Any]) -> Iterator[Any]:
        """For moves of about one standard deviation, by central differences."""
        # This balances the rounding of a difference against its error of third order.
        share = min(1000 * self.survey.resolution ** (1 / 3), 0.1)
        both_ways = (sign * self.mask * move for move in moves for sign in (-share, share))
        found = self.around(point, both_ways)
        for (low, behind), (high, ahead) in zip(found, found, strict=True):
            change = (behind - ahead) / (2 * share) * (self.is_open or np.isfinite(low + high))
            yield np.where(self.mask & np.isfinite(change), change, 0)

    @property
    def flat_precision(self) -> Any:
        """All nodes of a compact space may turn together, but only so far."""
        each = self.generators.flat_precision(np.zeros(len(self.mask)))
        return np.where(self.mask, each / len(self.generators.node_sizes), 1)


class Quadratic(NamedTuple):
    """A model of the density around one point."""

    scales: Any  # of each entry while the others are held
    step: Any
    log_volume: float  # NaN if it is not known
    root: Callable[[Any], Any]  # from a dtype
    damping: int = 0  # not zero where the density is not concave
    hessian: Any = None


# From a point, its force, the last model, and whether that model's step fell far short.
Fit = Callable[[Any, Any, Quadratic, bool], Quadratic | None]


def large_climb(terrain: Terrain, fit: Fit, probe: Probe, start: Point, first: Quadratic) -> Peak:
    """The iterate with the most mass, as in `climb`."""
    here = tuple(np.asarray(x, float) for x in start.coordinates)
    kept, best, idle, model, is_short = (here, first, np.nan), -np.inf, 0, first, False
    for _ in range(_MOST_STEPS):
        value, force = next(terrain.around(here, [0 * first.scales]))
        if (fitted := fit(here, np.where(terrain.mask, force, 0.0), model, is_short)) is None:
            break
        model, mass = fitted, value + fitted.log_volume
        if is_kept := not mass < best - MASS_MARGIN:
            kept, best = (here, model, mass), np.fmax(mass, best)
        there, height, length = _best_step(terrain, here, model)
        gain = height - value
        here, is_short = there if gain > 0 else here, gain <= 0 or length < 0.1
        idle = 0 if gain > SMALL_GAIN / 10 and (is_kept or model.damping) else idle + 1
        if idle >= PATIENCE or (abs(gain) <= SMALL_GAIN and not model.damping):
            break
    (here, model, mass), dtype = kept, start.value.dtype
    return Peak(take(probe(copies(here, 1)), 0), model.root(dtype), mass, 0, model.hessian)


def _best_step(terrain: Terrain, here: Any, model: Quadratic) -> tuple[Any, float, float]:
    """The highest point along the model's step, its log density, and how far along it is."""
    generators, mask = terrain.generators, terrain.mask
    moves = _LENGTHS[:, None] * model.step
    moves *= reach(generators, here, model.scales, moves)
    points, tried = copies(here, len(moves)), []
    trees = stiffest_trees(generators, mask, model.hessian)
    for each in [{}, trees] if trees else [{}]:
        moved = generators.move(anchors_at(generators, points, each), points, moves)[0]
        for k, length in enumerate(_LENGTHS):
            value, _ = next(terrain.around(take(moved, k), [0 * model.step]))
            tried.append((take(moved, k), value if np.isfinite(value) else -np.inf, length))
    return max(tried, key=lambda outcome: outcome[1])
