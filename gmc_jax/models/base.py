"""What the ready models share."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np


class Model(NamedTuple):
    """For `sample(key, model.logdensity_fn, model.manifold, args=model.args)`."""

    logdensity_fn: Callable[..., Any]
    manifold: Any
    args: tuple[Any, ...]


def read_table(name: str, table: Any, *, allow_nan: bool = False) -> np.ndarray:
    """A float matrix from an array, nested lists, a data frame or a sparse matrix."""
    table = table.toarray() if hasattr(table, "toarray") else table
    if np.iscomplexobj(table):
        raise TypeError(f"{name} must be real, but it is complex.")
    try:
        matrix: np.ndarray = np.ma.filled(np.ma.asarray(table, dtype=float), np.nan)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a table of numbers: {error}") from None
    if matrix.ndim != 2 or not matrix.size:
        raise ValueError(
            f"{name} must be a matrix with some rows, but its shape is {matrix.shape}."
        )
    is_bad = np.isinf(matrix) if allow_nan else ~np.isfinite(matrix)
    refuse(name, matrix, is_bad, "must be finite")
    return np.ascontiguousarray(matrix)


def refuse(name: str, matrix: np.ndarray, is_bad: np.ndarray, rule: str) -> None:
    if is_bad.any():
        row, column = np.argwhere(is_bad)[0]
        raise ValueError(f"{name} {rule}, but entry [{row}, {column}] is {matrix[row, column]}.")


def read_positive(name: str, value: Any) -> np.ndarray:
    array = np.asarray(value, float)
    if not (np.isfinite(array) & (array > 0)).all():
        raise ValueError(f"{name} must be positive, but it is {value}.")
    return array
