"""Reading `args` as people hold their data."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from gmc_jax.common.doubts import Doubt
from gmc_jax.common.meshes import gathered
from gmc_jax.common.trees import Tree, is_traced, path_name
from gmc_jax.runtime.tables import Table, as_matrix, is_frame, is_numeric, read_column


@jax.tree_util.register_static
class _Fixed:
    """A leaf that is no array, such as a network's activation. It is not traced."""

    def __init__(self, value: Any) -> None:
        self.value = value


def unwrapped(read: Tree) -> Tree:
    """One of the `readings`, as the user's functions get it."""
    return jax.tree.map(
        lambda x: x.value if isinstance(x, _Fixed) else x,
        read,
        is_leaf=lambda x: isinstance(x, _Fixed),
    )


def check_args(args: Any) -> tuple[Any, ...]:
    if not isinstance(args, tuple | list):
        raise TypeError(
            f"args must be a tuple, but it is of type {type(args).__name__}. Write args=(data,)."
        )
    return tuple(args)


def readings(args: tuple[Any, ...]) -> Iterator[tuple[Any, ...]]:
    """Ways to hand the data to the density, to be tried in turn.

    A data frame is first a matrix and then a `Table`; a list is first a list and then an array.
    Last, Python's integers and flags are held fixed, as a module's sizes and switches must be.
    """
    frames = [leaf for leaf in jax.tree.leaves(args) if is_frame(leaf)]
    has_lists = any(map(_is_list_of_numbers, jax.tree.leaves(args, _is_list_of_numbers)))
    is_matrix = all(
        is_numeric(read_column(f[name]))
        for f in frames
        for name in set(f.columns)
        if f[name].ndim == 1
    )
    for by_name in (False,) * is_matrix + (True,) * bool(frames):
        read = jax.tree.map(lambda x: Table.of(x) if is_frame(x) else x, args) if by_name else args
        yield _as_arrays(read)
        if has_lists:
            stacked = jax.tree.map(_stacked, read, is_leaf=_is_list_of_numbers)
            yield _as_arrays(tuple(stacked))
    if any(isinstance(leaf, int) for leaf in jax.tree.leaves(args)):
        yield from readings(jax.tree.map(lambda x: _Fixed(x) if isinstance(x, int) else x, args))


def _is_list_of_numbers(value: Any) -> bool:
    if not isinstance(value, list) or not value or is_traced(value):
        return False
    try:
        return is_numeric(np.asarray(value))
    except (ValueError, TypeError):
        return False


def _stacked(value: Any) -> Any:
    return np.asarray(value) if isinstance(value, list) else value


def _as_arrays(args: tuple[Any, ...]) -> Tree:
    return jax.tree_util.tree_map_with_path(_as_array, args)


def _as_array(path: Any, leaf: Any) -> Any:
    """Python's numbers stay as they are, since they take the precision of what they meet."""
    leaf = gathered(leaf)
    if isinstance(leaf, jax.Array | float | complex | bool):
        return leaf
    if callable(leaf) and not hasattr(leaf, "shape"):
        return _Fixed(leaf)
    if is_scipy_sparse(type(leaf).__module__):
        from jax.experimental.sparse import BCOO

        return BCOO.from_scipy_sparse(leaf)
    if isinstance(leaf, int):
        fits = abs(leaf) <= np.iinfo(jax.dtypes.canonicalize_dtype(int)).max
        return leaf if fits else np.asarray(leaf, np.int64 if abs(leaf) < 2**63 else float)
    is_mixed = is_frame(leaf) and not is_numeric(np.asarray(leaf))
    array = as_matrix(leaf) if is_mixed else read_column(leaf)
    if not (is_numeric(array) or hasattr(leaf, "shape")):
        return _Fixed(leaf)
    if not is_numeric(array):
        raise TypeError(
            f"{name_of(path)} must be an array of numbers, but it is {leaf!r}. "
            "Bind any other array with functools.partial."
        )
    return array.astype(array.dtype.newbyteorder("="), copy=False)


def name_of(path: Any) -> str:
    return path_name((jax.tree_util.DictKey("args"), *path))


def is_scipy_sparse(module: str) -> bool:
    return module.startswith("scipy.sparse")


def masked_doubts(args: tuple[Any, ...]) -> Iterator[Doubt]:
    leaves = jax.tree_util.tree_leaves_with_path(args)
    if names := [name_of(path) for path, x in leaves if np.ma.isMA(x) and np.ma.is_masked(x)]:
        yield Doubt(
            "masked",
            f"JAX has no masks, so the density sees the values under that of {', '.join(names)}. "
            "Drop those entries, or pass the filled array and its mask apart.",
        )
