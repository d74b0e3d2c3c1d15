"""Small helpers for pytrees."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp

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


def select(condition: Any, if_true: T, if_false: T) -> T:
    return jax.tree.map(lambda a, b: jax.lax.select(condition, a, b), if_true, if_false)


def only_if(condition: Any, change: Callable[[], T], unchanged: T) -> T:
    """`change()` is computed only if the condition holds."""
    if not is_traced(condition):
        return change() if condition else unchanged
    # vmap traces a branch twice, but a jitted one only once.
    branch = jax.jit(lambda: select(condition, change(), unchanged))
    return jax.lax.cond(_in_any_batch(condition), branch, lambda: unchanged)


@jax.custom_batching.custom_vmap
def _in_any_batch(flag: Any) -> Any:
    """vmap runs both branches of a condition that differs within its batch, even if it does not."""
    return flag


@_in_any_batch.def_vmap
def _over_the_batch(size: int, is_batched: Any, flags: Any) -> tuple[Any, bool]:
    return _in_any_batch(flags.any()), False


def take(tree: T, index: Any) -> T:
    return jax.tree.map(lambda leaf: leaf[index], tree)


def repeat(tree: T, count: int) -> T:
    """Add a leading axis of `count` copies."""
    return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (count, *jnp.shape(leaf))), tree)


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
