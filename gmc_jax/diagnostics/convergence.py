"""R-hat and effective sample size, for arrays of shape (chain, draw, quantity)."""

from typing import Any, NamedTuple

import numpy as np

# From this many chains on they are grouped into superchains, and R-hat is the nested one.
MANY_CHAINS = 64
_SUPERCHAINS = 16
FEWEST_DRAWS = 8


class Mixing(NamedTuple):
    r_hat: np.ndarray
    ess: np.ndarray


def superchain_ids(num_chains: int) -> np.ndarray:
    chains = np.arange(num_chains)
    return chains % _SUPERCHAINS if num_chains >= MANY_CHAINS else chains


def array_stats() -> Any:
    # It takes a second to load, and a healthy run never needs it.
    from arviz_stats.base import array_stats

    return array_stats


def mixing(values: np.ndarray) -> Mixing:
    """Rank-normalised R-hat and bulk ESS, as ArviZ computes them."""
    chains, draws, count = values.shape
    axes = {"chain_axis": 0, "draw_axis": 1}
    if draws < 4 or not count:
        return Mixing(np.full(count, np.nan), np.full(count, np.nan))
    values = values.astype(np.float64)
    with np.errstate(all="ignore"):
        ess = array_stats().ess(values, **axes)
        if chains >= MANY_CHAINS:
            even = chains - chains % _SUPERCHAINS
            r_hat = array_stats().rhat_nested(values[:even], superchain_ids(chains)[:even], **axes)
        elif chains == 1:
            halves = values[0, : draws - draws % 2].reshape(2, draws // 2, count)
            r_hat = array_stats().rhat(halves, **axes)
        else:
            r_hat = array_stats().rhat(values, **axes)
    return Mixing(r_hat, ess)


def rough_mixing(values: np.ndarray) -> Mixing:
    """The same from batch means, in two passes over the draws: cheap enough for every entry."""
    chains, draws, count = values.shape
    batches = 2 * min(max(draws // 50, 1), 10)
    size = draws // batches
    sums = np.empty((chains, batches, count))
    squares = np.zeros(count)
    origin, ones = values[0, 0], np.ones(size)
    rows = max(1, 2**16 // (draws * count))
    for first in range(0, chains, rows):
        shifted = np.subtract(
            values[first : first + rows, : batches * size], origin, dtype=np.float64
        )
        sums[first : first + rows] = ones @ shifted.reshape(-1, batches, size, count)
        squares += np.einsum("cdq,cdq->q", shifted, shifted)
    means = sums / size
    total = squares / (chains * batches * size) - means.mean((0, 1)) ** 2
    halves = means.reshape(2 * chains, -1, count).mean(1)
    with np.errstate(all="ignore"):
        within = np.maximum(total - halves.var(0), 0)
        r_hat = np.sqrt(1 - 2 / draws + halves.var(0, ddof=1) / within)
        ess = chains * batches * total / means.reshape(-1, count).var(0, ddof=1)
        # Batch means cannot see a correlation that outlasts a batch; the chains' means can.
        ess = np.where(
            r_hat > 1.05, np.minimum(ess, 2 * chains * total / halves.var(0, ddof=1)), ess
        )
    return Mixing(r_hat, ess)
