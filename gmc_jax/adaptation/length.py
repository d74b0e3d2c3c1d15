"""The trajectory length, aimed at the slowest direction of the target.

In whitened units a normal direction with standard deviation σ has period 2πσ.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from gmc_jax.common.anywhere import choose, median, namespace, repeat_while
from gmc_jax.common.linalg import matmul
from gmc_jax.recipe import Recipe

# A trajectory lasts between these multiples of σ: a little over a quarter period, and spread so
# that no faster direction can resonate. Longer ones would flatter means and hurt variances.
SHORTEST, LONGEST = 1.1, 2.3
# More than one step of this many gradients means that some directions are faster than the slowest.
# The shortest trajectory then stays as short, down to this share of the longest.
_ONE_STEP, _LEAST_SHARE = 3, 0.35
# In a chart the shortest trajectory is a little under a quarter period, and the mean one at least
# this multiple of σ.
_SHORTEST_TURN, _SLOW_TURN = 1.35, 1.2
MAX_GRADIENTS = 1023
# Long trajectories are wasted on a metric that is about to change.
SCOUTING_GRADIENTS = 18
# A short trajectory sees only part of a slow direction, so the length grows by at most this.
_GROWTH = 4
# If more than this share of trajectories leave the support they are too long, whatever σ says.
_MOST_EXITS, _RETREAT = 0.3, 0.7
_POWER_STEPS = 3
# In more dimensions than this, neighbouring draws are alike along a direction fitted to one.
_MANY_DIMENSIONS = 100
# With its rejections, a chain takes this many draws to lose a factor e of that likeness.
_DRAWS_TO_FORGET = 2


def typical_sigma(whitened: Any, count: Any) -> Any:
    """The chains' median σ, from draws (draw, chain, ...) of which `count` are distinct."""
    whitened = whitened.reshape(*whitened.shape[:2], -1)
    xp, (rows, _, size) = namespace(whitened), whitened.shape
    variance = largest_variance(whitened, count)
    whitened = xp.where(xp.isfinite(whitened), whitened, 0).swapaxes(0, 1)
    gap = max(0, math.ceil(_DRAWS_TO_FORGET * math.log(size / _MANY_DIMENSIONS)))
    half = (rows - gap) // 2
    if size > 1 and half > 1:
        halves = xp.stack([whitened[:, :half], whitened[:, -half:]])
        halves = halves - halves.mean(2, keepdims=True)
        crossed = _variance_along(halves, halves[::-1]).sum(0)
        variance = xp.maximum(variance, crossed / 2)
    return median(xp.sqrt(variance))


def largest_variance(draws: Any, count: Any) -> Any:
    """Of any one entry, for each chain."""
    xp, size = namespace(draws), draws.shape[-1]
    variances = xp.where(xp.isfinite(draws), draws, 0).var(0)
    # The largest of many noisy variances is too large by about this factor.
    return variances.max(1) / (1 + (2 * math.log(size) / count) ** 0.5) ** 2


def _variance_along(finder: Any, judge: Any) -> Any:
    """Half of the draws find the direction and the rest measure it, so noise adds nothing."""
    xp = namespace(finder)

    def scaled(direction: Any) -> Any:
        return direction / (xp.abs(direction).max(-1, keepdims=True) + xp.finfo(finder.dtype).tiny)

    def power_step(now: Any) -> Any:
        return now[0] + 1, scaled(matmul(matmul(now[1], finder.mT), finder))

    first = (xp.zeros((), np.int32), scaled(finder[..., -1:, :] + finder[..., :1, :] / 2))
    direction = repeat_while(lambda now: now[0] < _POWER_STEPS, power_step, first, xp)[1]
    along = matmul(direction, judge.mT)
    return (along**2).mean((-2, -1)) / xp.maximum((direction**2).sum((-2, -1)), 1)


def least_sigma(recipe: Recipe, step_size: Any) -> Any:
    """Fitted scales leave σ at 1 or more, unless the target is narrower than its forces say:
    between walls, or on a manifold whose curvature is not known.
    """
    is_fitted = recipe.learns and recipe.layout.is_built_in and not recipe.has_walls
    return 1 if is_fitted else step_size / 4


def gradients_per_draw(sigma: Any, step_size: Any, recipe: Recipe) -> Any:
    xp = namespace(sigma, step_size)
    sigma = xp.maximum(sigma, least_sigma(recipe, step_size))
    return xp.maximum((SHORTEST + LONGEST) / 2 * sigma / step_size, recipe.stages)


def turn(sigma: Any, step_size: Any, least: Any = 0) -> tuple[Any, Any]:
    """In a chart: the longest duration, and the gradients that it takes.

    A quarter period suits the entries and their squares. A direction that is a little slower than
    the rest gets a part of its own, since the squares of the others lose by that.
    """
    xp = namespace(sigma, step_size)
    longest = 2 * xp.maximum(math.pi / 2 * sigma**0.5, _SLOW_TURN * sigma) - _SHORTEST_TURN
    longest = xp.maximum(longest, least)
    return longest, xp.clip(xp.ceil(longest / step_size - 1e-3), 1, MAX_GRADIENTS)


def gradients(recipe: Recipe, sigma: Any, step_size: Any, turns: Any) -> Any:
    """Of a draw."""
    xp = namespace(sigma, step_size, turns)
    in_chart = turn(xp.maximum(sigma, 1), step_size)[1]
    return xp.where(turns, in_chart, gradients_per_draw(sigma, step_size, recipe))[()]


def sigma_behind(longest: Any, is_turning: Any) -> Any:
    """The σ for which the longest trajectory lasts so long."""
    xp, mean = namespace(longest, is_turning), (longest + _SHORTEST_TURN) / 2
    in_chart = xp.minimum((mean * 2 / math.pi) ** 2, mean / _SLOW_TURN)
    return xp.where(is_turning, in_chart, longest / LONGEST)


def next_length(sigma: Any, step_size: Any, length: Any, exit_share: Any) -> Any:
    """In gradients."""
    xp = namespace(sigma, step_size, length, exit_share)
    # The share that leaves grows with the length.
    growth = _MOST_EXITS / xp.maximum(exit_share, _MOST_EXITS / _GROWTH)
    most = xp.minimum(growth * length, MAX_GRADIENTS)
    most = xp.where(exit_share > _MOST_EXITS, _RETREAT * length, most)
    return xp.fmin(LONGEST * sigma / step_size, most)


def shortest_share(length: Any, step_size: Any, turns: Any) -> Any:
    usual = SHORTEST / LONGEST
    share = jnp.clip(usual * _ONE_STEP / length, _LEAST_SHARE, usual)
    return choose(turns, jnp.clip(_SHORTEST_TURN / (step_size * length), _LEAST_SHARE, 1), share)


def jitter(iteration: Array, length: Array, step_size: Array, turns: Any) -> Array:
    """The gradients of this trajectory, by a golden-ratio sequence that the chains share."""
    angle = (iteration.astype(jnp.uint32) * np.uint32(2654435769)).astype(length.dtype) / 2.0**32
    return length * (1 - (1 - shortest_share(length, step_size, turns)) * angle)
