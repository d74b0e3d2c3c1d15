"""A Jacobian's pattern and entries, from the responses to moving many nodes at once."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
from scipy import sparse

# A node that responds to more than this many others is a hub, and is moved alone.
_MOST_LINKS = 64
# A pattern is as good as dense if a matrix needs a move for every other entry, within these limits.
_FEW_MOVES, _MOST_MOVES = 500, 2000

# For each move, given as a row of a matrix, a row of responses.
Responses = Callable[[Iterable[np.ndarray]], Iterator[np.ndarray]]


def flags(rows: Any, columns: Any, shape: tuple[int, int]) -> Any:
    return sparse.csr_array((np.ones(len(rows), bool), (rows, columns)), shape)


def membership(groups: np.ndarray, count: int | None = None) -> Any:
    """A row for each member, and a column for each group."""
    return flags(np.arange(len(groups)), groups, (len(groups), count or groups.max() + 1))


def colour_columns(matrix: Any) -> np.ndarray:
    """So that no row has two columns of one colour."""
    clashes = sparse.csr_array(matrix.T @ matrix)
    colours = np.full(matrix.shape[1], -1)
    for column, others in enumerate(np.split(clashes.indices, clashes.indptr[1:-1])):
        taken = set(colours[others].tolist())
        colours[column] = next(c for c in range(len(taken) + 1) if c not in taken)
    return colours


class Pattern:
    """Which nodes are linked, and the few moves that give all entries of a symmetric matrix."""

    def __init__(self, links: Any, is_hub: np.ndarray, sizes: np.ndarray) -> None:
        self.links = sparse.csr_array(links + links.T + sparse.eye_array(len(sizes), dtype=bool))
        self.sizes, self.is_hub = sizes, is_hub
        colours = np.cumsum(is_hub) - 1
        colours[~is_hub] = is_hub.sum() + colour_columns(self.links[~is_hub][:, ~is_hub])
        widths = np.zeros(colours.max() + 1, int)
        np.maximum.at(widths, colours, sizes)
        first_move = (np.cumsum(widths) - widths)[colours] - (np.cumsum(sizes) - sizes)
        self.num_moves = int(widths.sum())
        self._move_of = np.repeat(first_move, sizes) + np.arange(sizes.sum())

    def matrix(self, respond: Responses, steps: np.ndarray) -> Any:
        """Entry k moves by `steps[k]`."""
        nodes = np.repeat(np.arange(len(self.sizes)), self.sizes)
        rows, columns = (membership(nodes) @ self.links @ membership(nodes).T).nonzero()
        is_hub = self.is_hub[nodes]
        # A hub responds to many nodes of one colour, so its row is read from its column.
        order = np.flatnonzero(~is_hub[rows] | is_hub[columns])
        order = order[np.argsort(self._move_of[columns[order]], kind="stable")]
        rows, columns = rows[order], columns[order]
        counts = np.bincount(self._move_of[columns], minlength=self.num_moves)
        moves = (np.where(self._move_of == k, steps, 0) for k in range(self.num_moves))
        each = zip(respond(moves), np.split(rows, np.cumsum(counts)[:-1]), strict=True)
        values = np.concatenate([response[own] for response, own in each]) / steps[columns]
        values /= np.where(is_hub[rows] == is_hub[columns], 2, 1)
        half = sparse.csr_array((values, (rows, columns)), (len(nodes), len(nodes)))
        return half + half.T


def find_pattern(respond: Responses, sizes: np.ndarray) -> Pattern | None:
    """None if it is dense. Moves and responses are a flag for each node.

    Each node keeps the ranges of nodes that it may respond to, and those are halved in turn.
    """
    count, most = len(sizes), np.clip(sizes.sum() // 2, _FEW_MOVES, _MOST_MOVES)
    nodes, is_hub = np.arange(count), np.zeros(count, bool)
    suspects = flags(nodes, 0 * nodes, (count, 1))
    for shift in reversed(range((count - 1).bit_length())):
        colours = (2 * colour_columns(suspects)[:, None] + np.arange(2)).ravel()
        if colours.max() > most:
            return None
        moves = ((colours[nodes >> shift] == c) & ~is_hub for c in range(colours.max() + 1))
        responded = np.array(list(respond(moves)))
        rows, ranges = suspects.nonzero()
        rows, ranges = np.repeat(rows, 2), (2 * ranges[:, None] + np.arange(2)).ravel()
        is_kept = responded[colours[ranges], rows] & (ranges << shift < count)
        is_hub |= np.bincount(rows[is_kept], minlength=count) > _MOST_LINKS
        if sizes[is_hub].sum() > most:
            return None
        is_kept &= ~is_hub[rows]
        suspects = flags(rows[is_kept], ranges[is_kept], (count, ((count - 1) >> shift) + 1))
    if len(hubs := np.flatnonzero(is_hub)):
        which, rows = np.nonzero(np.array(list(respond(nodes == hub for hub in hubs))))
        suspects = suspects + flags(rows, hubs[which], (count, count))
    pattern = Pattern(suspects, is_hub, sizes)
    return pattern if pattern.num_moves <= most else None
