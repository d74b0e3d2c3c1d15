"""An order of elimination with little fill and few rounds.

A front is a set of nodes with the same neighbours, which are eliminated together. The fronts of one
round are not neighbours, so a solve can treat them all at once.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from gmc_jax.sparse.pattern import membership


class Elimination(NamedTuple):
    front: np.ndarray  # of each node; fronts are numbered in the order of elimination
    round: np.ndarray  # of each front
    borders: Any  # for each front, the nodes that are its neighbours when it goes


def eliminate(links: Any, sizes: np.ndarray, most_entries: int) -> Elimination | None:
    """None if the factor would have more entries. `links` is symmetric, with a full diagonal."""
    rng, count = np.random.default_rng(0), len(sizes)
    graph, groups = sparse.csr_array(links), membership(np.arange(count)).T.tocsr()
    fronts, borders, entries = [], [], 0
    while graph.shape[0]:
        signatures = graph @ rng.integers(2**40, size=graph.shape[0])
        _, first, twin = np.unique(signatures, return_index=True, return_inverse=True)
        order = np.argsort(first)
        graph = graph[first[order]][:, first[order]]
        groups = membership(np.argsort(order)[twin]).T.tocsr() @ groups
        weights = groups @ sizes
        degrees = graph @ weights - weights
        is_chosen = _apart(graph, degrees)
        entries += (weights * ((weights + 1) / 2 + degrees))[is_chosen].sum()
        if entries + graph.nnz > most_entries:
            return None
        ties = graph[is_chosen][:, ~is_chosen]
        fronts.append(groups[is_chosen])
        graph, groups = graph[~is_chosen][:, ~is_chosen] + ties.T @ ties, groups[~is_chosen]
        borders.append(ties @ groups)
    rounds = np.repeat(np.arange(len(fronts)), [x.shape[0] for x in fronts])
    return Elimination(sparse.vstack(fronts).tocsc().indices, rounds, sparse.vstack(borders))


def _apart(graph: Any, degrees: np.ndarray) -> np.ndarray:
    """Nodes of low degree, of which no two are neighbours."""
    is_chosen, is_free = np.zeros(len(degrees), bool), np.ones(len(degrees), bool)
    for node in np.argsort(degrees, kind="stable")[
        : (degrees <= np.median(degrees)).sum()
    ].tolist():
        if is_free[node]:
            is_chosen[node] = True
            is_free[graph.indices[graph.indptr[node] : graph.indptr[node + 1]]] = False
    return is_chosen
