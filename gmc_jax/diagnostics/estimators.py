"""The formulas for R-hat and ESS, in NumPy or JAX. Scores are (quantity, chain, half, draw)."""

from collections.abc import Callable
from typing import Any

import numpy as np

from gmc_jax.common.anywhere import Numbers, namespace

# From this many chains on they are grouped into superchains, and R-hat is the nested one.
MANY_CHAINS, SUPERCHAINS = 64, 16
# Chance scatters the chains' means so widely, for one quantity in this many, that they set its ESS.
_SURPRISE = 1e6
# The autocorrelation time of series (quantity, chain, draw).
Timer = Callable[[Any], Numbers]


def mixing_of_scores(
    scores: Any, folded: Any, values: Callable[[], Any], echo: int, timer: Timer
) -> list[Any]:
    """R-hat, the ESS, and that of the spread, which the ranks of `folded` show."""
    xp = namespace(scores)
    ess, spread_ess = (_honest_ess(x, echo, timer) for x in (scores, folded))
    if echo > 1:
        # What echoes is the mode that a state is in, and ranks hide how far apart the modes are.
        ess = xp.fmin(ess, _honest_ess(values(), echo, timer))
    return [xp.fmax(_r_hat(scores), _r_hat(folded)), ess, spread_ess]


def _r_hat(scores: Any) -> Any:
    xp, (count, chains, parts, draws) = namespace(scores), scores.shape
    means = scores.mean(-1, keepdims=True)
    centred = scores - means
    means, variances = means[..., 0].astype(float), xp.vecdot(centred, centred).astype(float)
    variances /= max(draws - 1, 1)
    if chains < MANY_CHAINS:
        return xp.sqrt(means.var((1, 2), ddof=1) / variances.mean((1, 2)) + 1 - 1 / draws)
    means, variances = (
        x[:, : chains - chains % SUPERCHAINS].reshape(count, -1, SUPERCHAINS, parts)
        for x in (means, variances)
    )
    within = means.var((1, 3), ddof=1).mean(1) + variances.mean((1, 2, 3))
    return xp.sqrt(1 + means.mean((1, 3)).var(1, ddof=1) / within)


def _honest_ess(scores: Any, echo: int, timer: Timer) -> Any:
    """Geyer's sum ends at the first lag without a likeness. Means over longer runs see past it."""
    from scipy.special import chdtri

    xp, (count, chains, parts, draws) = namespace(scores), scores.shape

    def plain_ess(series: Any) -> Any:
        times, total = timer(series), series[0].size
        return xp.where(xp.isnan(times), total, total / xp.maximum(times, 1 / np.log10(total)))

    rows = scores.reshape(count, -1)
    variance = xp.vecdot(rows, rows) / rows.shape[1] - rows.mean(1) ** 2
    ess = plain_ess(scores.reshape(count, -1, draws)) if parts > 1 else np.full(count, np.inf)
    if echo > 1 and parts > 1:
        size = min(echo, draws // 2)
        means = scores[..., : draws - draws % size].reshape(count, chains * parts, -1, size).mean(3)
        ess = xp.fmin(ess, plain_ess(means) * variance / means.var((1, 2)))
    if chains == 1:
        return ess
    by_scatter = chains * variance / scores.mean((2, 3)).var(1, float, ddof=1)
    by_chance = chdtri(chains - 1, 1 / _SURPRISE) / (chains - 1)
    return xp.where(ess > by_chance * by_scatter, by_scatter, xp.minimum(ess, 10 * rows.shape[1]))


def geyer(covariances: Any, between: Any, draws: int) -> tuple[Any, Any]:
    """The autocorrelation time by the initial monotone sequence, and whether the lags sufficed."""
    xp, within = namespace(covariances), covariances[:, :1]
    rho = 1 - (within * draws / (draws - 1) - covariances) / (within + between[:, None])
    rho = xp.where((np.arange(rho.shape[1]) == 0)[None] & ~xp.isnan(rho), 1, rho)
    most = max((draws - 1) // 2, 1)
    pairs = rho[:, : 2 * min(most, rho.shape[1] // 2)].reshape(len(rho), -1, 2)
    sums, order = pairs.sum(-1), np.arange(pairs.shape[1])[None]
    has_ended = ~(sums > 0)
    end = (has_ended | (order == order.size - 1)).argmax(1)
    counted = xp.where(order < end[:, None], xp.minimum.accumulate(sums, 1), 0)
    last = pairs[np.arange(len(rho)), end]
    tail = xp.where(last.sum(1) >= 0, last[:, 0], xp.maximum(last[:, 0], 0))
    return 2 * counted.sum(1) - 1 + tail, has_ended.any(1) | (order.size == most)
