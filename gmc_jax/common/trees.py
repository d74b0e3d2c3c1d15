"""Small helpers for pytrees."""

import dataclasses
from collections.abc import Iterable
from typing import Any, TypeVar, dataclass_transform

import jax
import numpy as np

Tree = Any
T = TypeVar("T")


def static(**options: Any) -> Any:
    """Mark a field of a `node` as structure rather than data."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def node(cls: type[T]) -> type[T]:
    """Make a class an immutable dataclass and a pytree."""
    return jax.tree_util.register_dataclass(
        dataclasses.dataclass(frozen=True, eq=False, repr=False)(cls)
    )


def take(tree: T, index: Any) -> T:
    return jax.tree.map(lambda leaf: leaf[index], tree)


def stack(trees: list[T]) -> T:
    """On the host."""
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def concatenate(trees: list[T]) -> T:
    xp = jax.numpy if is_traced(trees) else np
    return jax.tree.map(lambda *leaves: xp.concatenate(leaves), *trees)


def is_traced(tree: Tree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def path_name(path: Iterable[Any]) -> str:
    """Name a leaf for people: "pose.rotation", "x.0", or "x" for a lone array."""
    name = jax.tree_util.keystr(tuple(path), simple=True, separator=".")
    if not name:
        return "x"
    return f"x.{name}" if name[0].isdigit() else name


def named_leaves(tree: Tree) -> dict[str, Any]:
    leaves = jax.tree_util.tree_leaves_with_path(tree)
    named = {path_name(path): leaf for path, leaf in leaves}
    if len(named) < len(leaves):
        raise ValueError(f"Two parameters have the same dotted name, among {list(named)}.")
    return named
