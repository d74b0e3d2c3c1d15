"""What the ready models share. Their checks of values are left out for traced data."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np

from gmc_jax.common.anywhere import namespace
from gmc_jax.common.checks import as_float, unmasked
from gmc_jax.common.linalg import eigh, matmul, thin_svd
from gmc_jax.common.trees import Tree, is_traced, take
from gmc_jax.manifolds.layout import Layout
from gmc_jax.manifolds.points import NEAR
from gmc_jax.runtime.tables import as_matrix, is_frame
from gmc_jax.sampling.hints import Hints, find_hints


class _Triple(NamedTuple):
    logdensity_fn: Callable[..., Any]
    manifold: Any
    args: tuple[Any, ...]


class Model(_Triple):
    """A tuple of three, for `sample(key, model.logdensity_fn, model.manifold, args=model.args)`.

    Args:
        logdensity_fn: As for `sample`.
        manifold: As for `sample`.
        args: As for `sample`.
        initial_position: A good start, or None. It is an attribute beside the tuple.

    >>> logdensity_fn, manifold, args = gmc.models.Model(lambda x: x[0], gmc.Sphere(3), ())
    """

    initial_position: Tree = None

    @property
    def log_constant(self) -> Any:
        """What the density leaves out of the log of the prior times the likelihood; None if that
        is not known. `evidence` adds it.
        """
        hints = find_hints(Layout.of(self.manifold), self.args)
        return hints and hints.log_constant

    def __new__(
        cls,
        logdensity_fn: Callable[..., Any],
        manifold: Any,
        args: tuple[Any, ...],
        initial_position: Tree = None,
    ) -> Self:
        self = super().__new__(cls, logdensity_fn, manifold, args)
        self.initial_position = initial_position
        return self


def read_array(name: str, value: Any) -> Any:
    """Floats from an array, nested lists, a data frame or a sparse matrix."""
    if is_traced(value):
        return as_float(value, name)
    value = value.toarray() if hasattr(value, "toarray") else value
    if np.iscomplexobj(value):
        raise TypeError(f"{name} must be real, but it is complex.")
    try:
        value = as_matrix(value) if is_frame(value) and np.asarray(value).dtype == object else value
        return np.array(unmasked(value), order="C")
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a table of numbers: {error}") from None


def read_table(name: str, table: Any, *, allow_nan: bool = False) -> Any:
    matrix = read_array(name, table)
    if matrix.ndim != 2 or not matrix.size:
        raise ValueError(
            f"{name} must be a matrix with some rows, but its shape is {matrix.shape}."
        )
    xp = namespace(matrix)
    refuse(name, matrix, xp.isinf(matrix) if allow_nan else ~xp.isfinite(matrix), "must be finite")
    return matrix


def refuse(name: str, matrix: Any, is_bad: Any, rule: str) -> None:
    if not is_traced(is_bad) and is_bad.any():
        row, column = np.argwhere(is_bad)[0]
        raise ValueError(f"{name} {rule}, but entry [{row}, {column}] is {matrix[row, column]}.")


def read_positive(name: str, value: Any) -> Any:
    array = unmasked(value)
    if not is_traced(array) and not (np.isfinite(array) & (array > 0)).all():
        raise ValueError(f"{name} must be positive, but it is {value}.")
    return array


def read_padded(name: str, table: Any, mask: Any) -> tuple[Any, Any]:
    """The table with a row that counts in place of any padding; and a column of 1 and 0."""
    rows = read_array(name, table)
    if mask is None or rows.ndim != 2:
        return rows, np.ones((*rows.shape[:1], 1))
    xp: Any = jnp if is_traced((rows, mask)) else np
    is_used = xp.asarray(mask) != 0
    if is_used.shape != rows.shape[:1]:
        raise ValueError(
            f"mask must have a flag for each of the {len(rows)} rows of {name}, but its shape is "
            f"{is_used.shape}."
        )
    if not (is_traced(is_used) or is_used.any()):
        raise ValueError(f"mask leaves no row of {name}.")
    rows = xp.where(is_used[:, None], rows, xp.asarray(rows)[is_used.argmax()][None])
    return rows, is_used[:, None].astype(rows.dtype)


def read_unit_rows(name: str, table: Any) -> Any:
    rows = read_table(name, table)
    lengths = namespace(rows).linalg.norm(rows, axis=1, keepdims=True)
    if not is_traced(rows) and (gaps := np.abs(lengths - 1)).max() > NEAR:
        row = gaps.argmax()
        raise ValueError(
            f"{name} must be unit vectors, but row {row} has length {lengths[row, 0]:.4g}."
        )
    return rows / lengths


def principal_axes(rows: Any) -> tuple[Any, Any]:
    """The eigenvalues of rowsᵀ rows, decreasing, and its eigenvectors."""
    xp, (count, size) = namespace(rows), rows.shape
    if count < size:
        values, vectors = eigh(matmul(rows.T, rows))
        return xp.maximum(values[::-1], 0), vectors[:, ::-1]
    _, singular, turned = thin_svd(rows)
    return singular**2, turned.T


def log_normal_prior(values: Any, scale: Any) -> Any:
    """Of values whose logs are N(0, scale²)."""
    logs = jnp.log(values)
    return -jnp.sum(logs + (logs / scale) ** 2 / 2)


def misfit_limit(expected: float) -> float:
    """A χ² is far beyond chance at twice its mean, and six standard deviations more."""
    return 2 * expected + 6 * (2 * expected) ** 0.5


def with_starts(
    logdensity_fn: Any,
    manifold: Tree,
    args: tuple[Any, ...],
    starts: Tree,
    has_rival_modes: Any = False,
    free_signs: tuple[str, ...] = (),
    check: Any = None,
    *,
    has_rival_starts: Any = False,
    log_constant: Any = None,
) -> Model:
    """`sample` begins at `starts`, a stack with the best first."""
    hints = Hints(
        starts,
        has_rival_modes,
        has_rival_starts,
        log_constant,
        Layout.of(manifold),
        free_signs,
        check,
    )
    return Model(logdensity_fn, manifold, (*args, hints), take(starts, 0))
