"""Each chain's many single numbers as a few vectors: XLA compiles a kernel for every array."""

import collections
from typing import Any

import jax

from gmc_jax.common.anywhere import namespace
from gmc_jax.common.trees import Tree, node, static

# XLA makes one kernel of a concatenation of at most this many arrays.
_LONGEST = 8


@node
class Packed:
    """Its arrays lead with the chain axis, and may gain more axes after that."""

    vectors: dict[Any, Any]
    others: list[Any]
    structure: Any = static()
    # For each leaf: its vector (None for `others`), its index there, and its dtype.
    places: tuple[tuple[Any, int, Any], ...] = static()

    def unpack(self) -> Tree:
        return self.structure.unflatten(
            self.others[i] if name is None else _as(self.vectors[name][..., i], dtype)
            for name, i, dtype in self.places
        )


def pack(tree: Tree) -> Packed:
    """Of a tree whose arrays lead with the chain axis."""
    leaves, structure = jax.tree.flatten(tree)
    groups: dict[Any, list[Any]] = {None: []}
    places, counts = [], collections.Counter[str]()
    for leaf in leaves:
        name = None
        if leaf.ndim == 1:
            kind = "int32" if leaf.dtype == bool else leaf.dtype.name
            name, counts[kind] = (kind, counts[kind] // _LONGEST), counts[kind] + 1
        places.append((name, len(groups.setdefault(name, [])), leaf.dtype))
        groups[name].append(leaf)
    others = groups.pop(None)
    vectors = {
        name: namespace(group).stack([_as(x, name[0]) for x in group], -1)
        for name, group in groups.items()
    }
    return Packed(vectors, others, structure, tuple(places))


def _as(array: Any, dtype: Any) -> Any:
    return array if array.dtype == dtype else array.astype(dtype)
