"""Rank-normalised R-hat and bulk ESS (Vehtari and others 2021), of arrays (chain, draw, quantity).

The values are ArviZ's, unless the draws have a memory that its ESS misses. They are computed for
all quantities at once, which is far quicker.
"""

import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np

from gmc_jax.common.machine import num_cores
from gmc_jax.diagnostics.estimators import MANY_CHAINS, SUPERCHAINS, geyer, mixing_of_scores
from gmc_jax.diagnostics.ranks import labelled_sort, normal_scores, score_table, slabs

FEWEST_DRAWS = 8
# Most series are uncorrelated by this lag, and need no Fourier transform.
_DIRECT_LAGS = 12
_BLOCK_ENTRIES, _THREAD_ENTRIES = 2**17, 2**21
# The rough statistics cut all draws into this many batches, or a few more.
_BATCHES = 64


class Mixing(NamedTuple):
    r_hat: np.ndarray
    ess: np.ndarray
    spread_ess: np.ndarray  # that of the distances from the median


def superchain_ids(num_chains: int) -> np.ndarray:
    chains = np.arange(num_chains)
    return chains % SUPERCHAINS if num_chains >= MANY_CHAINS else chains


def num_compared(num_chains: int) -> int:
    """How many means R-hat compares."""
    return SUPERCHAINS if num_chains >= MANY_CHAINS else 2 * num_chains


def can_compare(num_chains: int, num_draws: int) -> bool:
    """Nested R-hat needs only one draw of each chain."""
    return num_chains >= MANY_CHAINS or num_draws >= FEWEST_DRAWS


def mixing(values: np.ndarray, echo: int = 1) -> Mixing:
    """Draws may be alike at a lag of up to `echo`, although their neighbours are not."""
    return _by_blocks(functools.partial(_exact, echo), values)


def rough_mixing(values: np.ndarray) -> Mixing:
    """R-hat to about 0.001, and ESS from batch means. It too uses ranks, at a fifth of the cost."""
    return _by_blocks(_rough, values)


def plain_r_hat(values: np.ndarray) -> np.ndarray:
    """Of whole chains, and of values in place of ranks, so that one chain in thousands shows."""

    def of_block(block: np.ndarray) -> list[np.ndarray]:
        block = np.subtract(block, block[:, :1, :1], order="C")
        ratios = []
        for _ in ("place", "spread"):
            means = block.mean(2, keepdims=True)
            centred = block - means
            within = np.vecdot(centred, centred).mean(1, float)
            total = within / block.shape[2] + means.var((1, 2), float, ddof=1)
            ratios.append(total / within * (block.shape[2] - 1))
            block = np.abs(block - means.mean(1, keepdims=True), out=centred)
        return [np.sqrt(np.fmax(*ratios))]

    return in_blocks(np.errstate(all="ignore")(of_block), values)[0]


def in_blocks(function: Callable[[np.ndarray], Any], values: np.ndarray) -> list[np.ndarray]:
    """`function` takes a few quantities as (quantity, chain, draw), and gives arrays over them."""
    chains, draws, count = values.shape
    width = max(1, _BLOCK_ENTRIES // (chains * draws))
    blocks = [values[..., k : k + width].transpose(2, 0, 1) for k in range(0, count, width)]
    if values.size < _THREAD_ENTRIES:
        parts = list(map(function, blocks))
    else:
        with ThreadPoolExecutor(min(num_cores(), 8)) as pool:
            parts = list(pool.map(function, blocks))
    return list(map(np.concatenate, zip(*parts, strict=True)))


def _by_blocks(function: Callable[[np.ndarray], Any], values: np.ndarray) -> Mixing:
    chains, draws, count = values.shape
    if not count or (draws < 4 and chains < MANY_CHAINS):
        return Mixing(*np.full((3, count), np.nan))
    parts = 2 if draws >= 4 else 1
    size = draws // parts

    def of_block(block: np.ndarray) -> Any:
        # (quantity, chain, half, draw)
        halves = np.empty((len(block), chains, parts, size), block.dtype)
        halves[:, :, 0], halves[:, :, -1] = block[..., :size], block[..., draws - size :]
        with np.errstate(all="ignore"):
            return function(halves)

    return Mixing(*in_blocks(of_block, values))


def _centred(halves: np.ndarray, dtype: Any, out: Any = None) -> np.ndarray:
    """As rows. An offset that all draws share would waste the digits that sorting compares."""
    rows = halves.reshape(len(halves), -1)
    low, high = (end(rows, 1, keepdims=True).astype(float) for end in (np.min, np.max))
    out = np.empty(rows.shape, dtype) if out is None else out
    exact = dtype if rows.dtype == dtype else float
    return np.subtract(rows, np.clip(0, low, high).astype(exact), out=out, dtype=exact)


def _exact(echo: int, halves: np.ndarray) -> list[np.ndarray]:
    rows = _centred(halves, np.float64)
    is_missing = np.isnan(rows).any(1)
    scores, middles = normal_scores(rows)
    scores = scores.reshape(halves.shape)
    rows = _centred(halves, np.float64, rows)
    rows -= rows.ravel()[middles].mean(1, keepdims=True)
    folded = normal_scores(np.abs(rows, out=rows))[0].reshape(halves.shape)
    found = mixing_of_scores(
        scores, folded, lambda: _centred(halves, np.float64).reshape(halves.shape), echo, _time
    )
    return [np.where(is_missing, np.nan, x) for x in found]


def _time(scores: np.ndarray) -> np.ndarray:
    _, chains, draws = scores.shape
    means = scores.mean(-1, keepdims=True)
    centred, between = scores - means, means[..., 0].astype(float).var(1, ddof=1)
    lags = range(min(_DIRECT_LAGS, draws))
    products = [np.vecdot(centred[..., k:], centred[..., : draws - k]).sum(1, float) for k in lags]
    times, is_done = geyer(np.stack(products, 1) / (chains * draws), between, draws)
    if not is_done.all():
        from scipy import fft

        size = fft.next_fast_len(2 * draws, real=True)
        power = (np.abs(fft.rfft(centred[~is_done], size)) ** 2).mean(1, float)
        covariances = fft.irfft(power, size)[:, :draws] / draws
        times[~is_done] = geyer(covariances, between[~is_done], draws)[0]
    return times


@functools.lru_cache(maxsize=1)
def _batches(chains: int, draws: int) -> tuple[np.ndarray, np.ndarray, float]:
    """Each draw's batch, the batches' sizes as (group, cut), and the variance of the scores."""
    groups = num_compared(chains)
    cuts = min(-(-_BATCHES // groups), draws)
    group = np.arange(2 * chains) if chains < MANY_CHAINS else np.repeat(superchain_ids(chains), 2)
    labels = (cuts * group[:, None] + np.arange(draws) * cuts // draws).ravel()
    variance = score_table(labels.size)[::2].var(dtype=float)
    return labels.astype(np.uint8), np.bincount(labels).reshape(groups, cuts), float(variance)


def _rough(halves: np.ndarray) -> tuple[np.ndarray, ...]:
    count, chains, _, draws = halves.shape
    labels, sizes, variance = _batches(chains, draws)
    scores = score_table(labels.size)[::2]

    def statistics(rows: np.ndarray) -> Any:
        (bits, mask), sums = labelled_sort(rows, labels), np.zeros((count, sizes.size))
        for slab in slabs(labels.size):
            weights = scores[slab].astype(float)
            sums += [np.bincount(row, weights, sizes.size) for row in bits[:, slab] & mask]
        means = sums.reshape(count, *sizes.shape).sum(-1) / sizes.sum(-1)
        ratio = means.var(1, ddof=1) / np.maximum(variance - means.var(1), 1e-12)
        r_hat = np.sqrt(1 + ratio - (chains < MANY_CHAINS) / draws)
        ess = sizes.size * variance / (sums / sizes.ravel()).var(1, ddof=1)
        return r_hat, ess, (bits[:, labels.size // 2, None] & ~mask).view("f4")

    rows = _centred(halves, np.float32)
    r_hat, ess, middle = statistics(rows)
    rows = _centred(halves, np.float32, rows)
    rows -= middle
    folded_r_hat, spread_ess, _ = statistics(np.abs(rows, out=rows))
    return np.fmax(r_hat, folded_r_hat), ess, spread_ess
