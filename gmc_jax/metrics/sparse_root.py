"""A root L = V⁻¹ of the inverse of a sparse matrix VᵀV. `sparse/factor.py` makes its tiles."""

import dataclasses
import itertools
import math
from typing import Any

import jax
import numpy as np

from gmc_jax.common import xla
from gmc_jax.common.anywhere import IN_BOUNDS, namespace, sum_by
from gmc_jax.common.trees import node, static
from gmc_jax.metrics.roots import diagonal_matrix

# So many draws give the standard deviation of an entry to a tenth.
_DRAWS = 50
# Of both products, in additions for each number that the root holds.
_ENTRY_WORK = 3


@node
class SparseRoot:
    """It acts on arrays (vectors, n), whose entries it holds as (cell, place in it, vector)."""

    places: Any  # of each entry, counted through the cells
    entries: Any  # at each place
    within: Any  # B⁻¹, in chunks of tiles
    within_cells: Any  # the row and the column of each
    between: Any  # −B⁻¹O, in the order of a solve
    between_cells: Any
    widths: Any  # about the standard deviation of each entry of L z
    blocks: Any  # B, in the tiles of `within`
    rounds: tuple[int, ...] = static(default=())  # the chunk of `between` at which each one ends

    @staticmethod
    def of(places: np.ndarray, within: Any, between: Any, blocks: Any, dtype: Any) -> "SparseRoot":
        width = within.values.shape[-1]
        entries = np.zeros((places.max() // width + 1, width), np.int32)
        entries.flat[places] = np.arange(len(places))
        root = SparseRoot(
            places.astype(np.int32),
            entries,
            within.values.astype(dtype),
            np.stack(within[1:]),
            between.values.astype(dtype),
            np.stack(between[1:]),
            None,
            blocks.values.astype(dtype),
        ).with_rounds()
        draws = root.apply(np.random.default_rng(0).standard_normal((_DRAWS, len(places)), dtype))
        return dataclasses.replace(root, widths=np.sqrt((draws**2).mean(0)))

    def with_rounds(self) -> "SparseRoot":
        """No chunk of a round reads a cell that another one writes. Padding is on the diagonal."""
        rows, columns = np.asarray(self.between_cells)
        is_written, ends = np.zeros(len(self.entries), bool), []
        for chunk, (to, of) in enumerate(zip(rows, columns, strict=True)):
            if is_written[of[to != of]].any():
                is_written[:] = False
                ends.append(chunk)
            is_written[to[to != of]] = True
        return dataclasses.replace(self, rounds=(*ends, len(rows)))

    @property
    def work(self) -> float:
        return _ENTRY_WORK * sum(math.prod(x.shape[-4:]) for x in (self.within, self.between))

    @property
    def log_determinant(self) -> float:
        """On the host."""
        rows, columns = self.within_cells.reshape(2, -1)
        tiles, pivots = (
            self.within.reshape(len(rows), *self.within.shape[-2:]),
            np.zeros(self.entries.shape),
        )
        np.add.at(pivots, rows[rows == columns], tiles[rows == columns].diagonal(0, 1, 2))
        return np.log(np.abs(pivots.flat[self.places])).sum()

    def diagonal(self, scales: Any) -> "SparseRoot":
        """diag(scales), in the shape of this root, for its products alone."""
        (rows, columns), width = self.within_cells.reshape(2, -1), self.entries.shape[1]
        on_diagonal = np.flatnonzero(rows == columns)
        cells, firsts = np.unique(rows[on_diagonal], return_index=True)
        within = np.zeros((len(rows), width, width), scales.dtype)
        values = np.zeros(self.entries.shape, scales.dtype)
        values.flat[self.places] = scales
        within[on_diagonal[firsts]] = diagonal_matrix(values[cells])
        return dataclasses.replace(
            self, within=within.reshape(self.within.shape), between=0 * self.between, widths=scales
        )

    def apply(self, vectors: Any) -> Any:
        cells = _sweep(self.within, self.within_cells, vectors.T[self.entries])
        return self._out(_sweep(self.between, self.between_cells, cells, self.rounds))

    def transpose(self, vectors: Any) -> Any:
        cells = vectors.T[self.entries]
        cells = _sweep(self.between, self.between_cells, cells, self.rounds, transposed=True)
        return self._out(_sweep(self.within, self.within_cells, cells, transposed=True))

    def solve(self, vectors: Any) -> Any:
        cells = vectors.T[self.entries]
        cells = cells - _sweep(self.between, self.between_cells, cells)
        return self._out(_sweep(self.blocks, self.within_cells, cells))

    def _out(self, cells: Any) -> Any:
        return cells.reshape(-1, cells.shape[-1])[self.places].T


def _sweep(
    tiles: Any,
    indices: Any,
    cells: Any,
    rounds: tuple[int, ...] | None = None,
    *,
    transposed: bool = False,
) -> Any:
    """The sum of the chunks' products with `cells`; with `rounds`, each added to them in turn."""
    xp, (rows, columns), in_place = namespace(tiles, cells), indices, rounds is not None
    chunks = (tiles, columns, rows) if transposed else (tiles, rows, columns)
    sums = xp.asarray(cells) if in_place else xp.zeros_like(cells)
    if xp is np:
        for tile, to, of in list(zip(*chunks, strict=True))[:: -1 if transposed else 1]:
            cell, own = np.unique(to, return_inverse=True)
            terms = ((tile.mT if transposed else tile) @ cells[of]).reshape(len(to), -1)
            sums[cell] += sum_by(terms, own, len(cell)).reshape(-1, *sums.shape[1:])
        return sums

    def add(sums: Any, chunk: Any) -> tuple[Any, None]:
        tile, to, of = chunk
        inputs = (sums if in_place else xp.asarray(cells)).at[of].get(**IN_BOUNDS)
        # Written out, since XLA's CPU code for so short a sum is slow from JAX 0.12 on.
        tile = tile.mT if transposed else tile
        terms = sum(tile[..., k, None] * inputs[:, None, k] for k in range(tile.shape[-1]))
        return sums.at[to].add(terms, **IN_BOUNDS), None

    if xla.on_cpu():
        return jax.lax.scan(add, sums, chunks, reverse=transposed)[0]
    # On an accelerator each scatter is a launch, so a whole round goes in one.
    spans = list(itertools.pairwise((0, *(rounds or [len(tiles)]))))
    for first, end in spans[:: -1 if transposed else 1]:
        sums = add(sums, [x[first:end].reshape(-1, *x.shape[2:]) for x in chunks])[0]
    return sums
