"""The data sets of a batch: each one's key, arguments and start."""

import hashlib
from typing import Any

import jax
import numpy as np

from gmc_jax.common.trees import Tree, take
from gmc_jax.manifolds.layout import Layout
from gmc_jax.manifolds.points import leaves_like
from gmc_jax.runtime.args import check_args, name_of

_SHARED = object()


class DataSets:
    def __init__(self, args: Any, in_axes: Any) -> None:
        args, in_axes = check_args(args), tuple(in_axes) if isinstance(in_axes, list) else in_axes
        prefix = jax.tree.map(
            lambda x: _SHARED if x is None else x, in_axes, is_leaf=lambda x: x is None
        )
        try:
            args = jax.tree.map(_with_arrays, prefix, args)
            axes = jax.tree.leaves(jax.tree.broadcast(prefix, args))
        except ValueError as error:
            raise ValueError(
                f"in_axes must be a number, or have one entry for each of the {len(args)} args, "
                f"but it is {in_axes!r}."
            ) from error
        pairs = jax.tree_util.tree_leaves_with_path(args := tuple(args))
        self.structure: Any = jax.tree.structure(args)
        self._leaves = [x for _, x in pairs]
        self.own = {
            k: _mapped(name_of(path), x, axis)
            for k, ((path, x), axis) in enumerate(zip(pairs, axes, strict=True))
            if axis is not _SHARED and (hasattr(x, "shape") or isinstance(x, int | float))
        }
        sizes = {name_of(pairs[k][0]): len(x) for k, x in self.own.items()}
        if len(set(sizes.values())) != 1 or 0 in sizes.values():
            raise ValueError(
                "args must hold an array with an entry for each data set, and all that in_axes "
                f"maps over must have as many. Their lengths are {sizes}."
            )
        self.size, self._start = next(iter(sizes.values())), None
        self._own_starts: dict[int, np.ndarray] = {}

    def read_starts(self, layout: Layout, start: Tree) -> None:
        """A parameter's start is each data set's own if it has one more axis, of their number."""
        self._start, self._layout = start, layout
        try:
            leaves = leaves_like(layout, start, "", may_lack=True) if start is not None else []
            arrays = {k: np.asarray(x) for k, x in enumerate(leaves) if x is not None}
        except ValueError:  # it may list the chains' starts, which `sample` reads
            return
        self._starts = leaves
        self._own_starts = {
            k: x
            for k, x in arrays.items()
            if x.ndim > len(layout.factors[k].shape) and len(x) == self.size
        }

    @property
    def mapped(self) -> Tree:
        """The arrays that lead with the axis of data sets."""
        return self.own, self._own_starts

    @property
    def shared(self) -> dict[int, Any]:
        """What a program can take as its input."""
        kinds = np.ndarray | np.number | jax.Array | float
        return {
            k: x for k, x in enumerate(self._leaves) if k not in self.own and isinstance(x, kinds)
        }

    @property
    def fixed(self) -> list[Any]:
        """What a program must hold."""
        others = self.own | self.shared
        return [x for k, x in enumerate(self._leaves) if k not in others]

    @property
    def shared_start(self) -> Tree:
        if not self._own_starts:
            return self._start
        return [None if k in self._own_starts else x for k, x in enumerate(self._starts)]

    def merged(self, mapped: Tree, shared: dict[int, Any]) -> tuple[tuple[Any, ...], Tree]:
        """The arguments and the start of one data set."""
        own, starts = mapped
        args = self.structure.unflatten((dict(enumerate(self._leaves)) | shared | own).values())
        if not starts:
            return args, self._start
        leaves = (dict(enumerate(self._starts)) | starts).values()
        return args, self._layout.structure.unflatten(leaves)

    def __getitem__(self, index: int) -> tuple[tuple[Any, ...], Tree]:
        return self.merged(take(self.mapped, (index, ...)), {})

    def is_finite(self, index: int) -> bool:
        return all(np.isfinite(x[index]).all() for x in jax.tree.leaves(self.mapped))


def digest(tree: Tree) -> str:
    """Of the numbers in it."""
    found = hashlib.sha256()
    for leaf in jax.tree.leaves(tree):
        is_key = jax.dtypes.issubdtype(getattr(leaf, "dtype", float), jax.dtypes.prng_key)
        array = np.ascontiguousarray(jax.random.key_data(leaf) if is_key else leaf)
        found.update(repr((array.shape, array.dtype)).encode())
        found.update(b"" if array.dtype == object else array.ravel().view(np.uint8).data)
    return found.hexdigest()


def _with_arrays(axis: Any, part: Tree) -> Tree:
    """A list of plain numbers has an entry for each data set."""

    def is_numbers(x: Any) -> bool:
        leaves = jax.tree.leaves(x) if isinstance(x, list) else []
        return bool(leaves) and all(isinstance(y, int | float) for y in leaves)

    def stacked(x: Any) -> Any:
        return np.array(x) if is_numbers(x) else x

    return part if axis is _SHARED else jax.tree.map(stacked, part, is_leaf=is_numbers)


def _mapped(name: str, leaf: Any, axis: Any) -> np.ndarray:
    if not isinstance(axis, int) or isinstance(axis, bool):
        raise TypeError(f"in_axes must hold whole numbers and None, but it has {axis!r}.")
    if not -np.ndim(leaf) <= axis < np.ndim(leaf):
        raise ValueError(
            f"{name} has shape {np.shape(leaf)}, and so no axis {axis} of data sets. If all share "
            "it, give it None in in_axes."
        )
    return np.moveaxis(np.asanyarray(leaf), axis, 0)
