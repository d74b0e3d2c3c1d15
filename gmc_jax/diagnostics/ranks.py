"""Normal scores of ranks, for the rows of an array.

With millions of draws a fresh array costs more than its arithmetic, so these work in place, or in
slabs that fit the processor's cache.
"""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

_SLAB = 2**16


@functools.lru_cache(maxsize=2)
def score_table(size: int) -> np.ndarray:
    """The normal score of each rank and half rank."""
    from scipy.special import ndtri

    lower = ndtri((np.arange(size) / 2 + 5 / 8) / (size + 1 / 4)).astype(np.float32)
    return np.concatenate([lower, -lower[-2::-1]])


def slabs(size: int) -> Iterator[slice]:
    return (slice(first, min(first + _SLAB, size)) for first in range(0, size, _SLAB))


def labelled_sort(rows: np.ndarray, labels: np.ndarray | None) -> tuple[np.ndarray, Any]:
    """Sort floats in place with a label in the last bits of each: far quicker than argsort.

    Gives their bits, and the mask of the labels. Without `labels`, each has its flat index.
    """
    bits, largest = rows.view(f"u{rows.itemsize}"), np.finfo(rows.dtype).max
    most = rows.size - 1 if labels is None else int(labels.max())
    mask = bits.dtype.type(2 ** most.bit_length() - 1)
    firsts = (rows.shape[1] * np.arange(len(rows))[:, None]).astype(bits.dtype)
    for slab in slabs(rows.shape[1]):
        values, part = rows[:, slab], bits[:, slab]
        np.clip(values, -largest, largest, out=values)
        values += 0.0  # −0 and 0 are a tie
        part &= ~mask
        if labels is None:
            part |= firsts + np.arange(slab.start, slab.stop, dtype=bits.dtype)
        else:
            part |= labels[slab]
    rows.sort()
    return bits, mask


def normal_scores(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Ties share a rank. Also gives the flat places of each row's two middle values.

    `rows` is used up.
    """
    (bits, mask), size = labelled_sort(rows, None), rows.shape[1]
    middles, bits = (bits[:, size // 2 - 1 : size // 2 + 1] & mask).astype(np.intp), bits.ravel()
    is_edge = np.empty(bits.size + 1, bool)
    for slab in slabs(bits.size - 1):
        np.greater(bits[1:][slab] ^ bits[slab], mask, out=is_edge[1:][slab])
    is_edge[::size] = True
    edges, table, scores = np.flatnonzero(is_edge), score_table(size), np.empty(bits.size, "f4")
    for slab in slabs(len(edges) - 1):
        starts, ends = edges[slab], edges[1:][slab]
        places = (bits[starts[0] : ends[-1]] & mask).astype(np.intp)
        ranks = starts + ends - 1 - starts // size * (2 * size)
        scores[places] = np.repeat(table[ranks], ends - starts)
    return scores.reshape(rows.shape), middles
