"""The bridge estimator of Bennett, and of Meng and Wong, along the path q^(1−β) π^β."""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np

from gmc_jax.common.anywhere import fold, namespace, special
from gmc_jax.diagnostics.convergence import FEWEST_DRAWS, mixing

# The next rung is where the draws of this one keep this share of their ESS as importance weights.
_KEPT_SHARE = 0.25
_STEPS = 60


class Rung(NamedTuple):
    beta: float
    ratios: Any  # log π − log q at its draws, as (chain, draw); −inf where π is zero


class Bridge(NamedTuple):
    log_ratio: float  # of the last rung's integral to the first's
    error: float
    overlap: float  # the least of any two neighbours: 1 if they are the same law


def span(lower: Rung, upper: Rung) -> tuple[Any, Any, Any, Any]:
    """The log ratio, each draw's influence on it from either side, and the overlap."""
    xp, logsumexp = namespace(lower, upper), special(lower, upper).logsumexp
    below, above = ((upper.beta - lower.beta) * x.ratios.astype(float) for x in (lower, upper))

    def shares(ratio: Any) -> list[Any]:
        return [-xp.logaddexp(0, x) for x in (ratio - below, above - ratio)]

    def levels(ratio: Any) -> list[Any]:
        return [logsumexp(x) - math.log(x.size) for x in shares(ratio)]

    def closer(ratio: Any, _: Any) -> Any:
        # The slope of their difference lies between −2 and 0, and is near −1 at the root.
        return ratio + xp.subtract(*levels(ratio)) / 2

    middles = [xp.nanmedian(xp.where(xp.isfinite(x), x, np.nan)) for x in (below, above)]
    ratio = fold(closer, sum(middles) / 2, np.arange(_STEPS))
    level = levels(ratio)[0]
    pulls = [xp.exp(x - level) for x in shares(ratio)]
    return ratio, pulls[0], -pulls[1], 2 * xp.exp(level)


def _variance_of_mean(values: np.ndarray) -> float:
    """Chains that disagree have a small ESS, and so a large error."""
    can_tell = values.shape[1] >= FEWEST_DRAWS and np.ptp(values) > 0
    ess = min(mixing(values[..., None]).ess[0], values.size) if can_tell else values.size
    return values.var() / ess


def bridge(rungs: list[Rung]) -> Bridge:
    """A rung's draws serve the spans on both of its sides, so their influences add."""
    if not all(np.isfinite(x.ratios).any() for x in rungs):
        return Bridge(np.nan, np.inf, 0)
    ratios, ups, downs, overlaps = zip(
        *itertools.starmap(span, itertools.pairwise(rungs)), strict=True
    )
    influences = [ups[0], *map(np.add, ups[1:], downs), downs[-1]]
    return Bridge(sum(ratios), sum(map(_variance_of_mean, influences)) ** 0.5, min(overlaps))


def next_beta(rung: Rung) -> float:
    from scipy import optimize

    ratios = rung.ratios[np.isfinite(rung.ratios)].astype(float)

    def excess(log_step: float) -> float:
        weights = special().softmax(np.exp(log_step) * (ratios - ratios.max()))
        return 1 / (weights @ weights) / len(ratios) - _KEPT_SHARE

    # The top rung's draws are there already, and are best kept some way off.
    longest = np.log((1 - rung.beta) / 2)
    return rung.beta + np.exp(
        longest if excess(longest) > 0 else optimize.brentq(excess, -100, longest)
    )
