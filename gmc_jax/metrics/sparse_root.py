"""A root L = V⁻¹ of the inverse of a sparse matrix VᵀV. `sparse/factor.py` makes its tiles."""

import dataclasses
from typing import Any

import jax
import numpy as np

from gmc_jax.common.anywhere import IN_BOUNDS, namespace
from gmc_jax.common.trees import node

# So many draws give the standard deviation of an entry to a tenth.
_DRAWS = 50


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

    @staticmethod
    def of(places: np.ndarray, within: Any, between: Any, dtype: Any) -> "SparseRoot":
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
        )
        draws = root.apply(np.random.default_rng(0).standard_normal((_DRAWS, len(places)), dtype))
        return dataclasses.replace(root, widths=np.sqrt((draws**2).mean(0)))

    @property
    def size(self) -> int:
        """The numbers that one product reads."""
        return self.within.size + self.between.size

    def apply(self, vectors: Any) -> Any:
        cells = vectors.T[self.entries]
        cells = _sweep(self.within, self.within_cells, cells, in_place=False)
        return self._out(_sweep(self.between, self.between_cells, cells))

    def transpose(self, vectors: Any) -> Any:
        cells = _sweep(self.between, self.between_cells, vectors.T[self.entries], transposed=True)
        cells = _sweep(self.within, self.within_cells, cells, in_place=False, transposed=True)
        return self._out(cells)

    def _out(self, cells: Any) -> Any:
        return cells.reshape(-1, cells.shape[-1])[self.places].T


def _sweep(
    tiles: Any,
    indices: Any,
    cells: Any,
    *,
    in_place: bool = True,
    transposed: bool = False,
) -> Any:
    """The sum of the chunks' products with `cells`; or each added to them before the next."""
    xp, (rows, columns) = namespace(tiles, cells), indices
    chunks = (tiles, columns, rows) if transposed else (tiles, rows, columns)
    sums = xp.asarray(cells) if in_place else xp.zeros_like(cells)
    if xp is np:
        for tile, to, of in list(zip(*chunks, strict=True))[:: -1 if transposed else 1]:
            np.add.at(sums, to, (tile.mT if transposed else tile) @ cells[of])
        return sums

    def add(sums: Any, chunk: Any) -> tuple[Any, None]:
        tile, to, of = chunk
        inputs = (sums if in_place else xp.asarray(cells)).at[of].get(**IN_BOUNDS)
        terms = (tile.mT if transposed else tile)[..., None] * inputs[:, None]
        return sums.at[to].add(terms.sum(2), **IN_BOUNDS), None

    return jax.lax.scan(add, sums, chunks, reverse=transposed)[0]
