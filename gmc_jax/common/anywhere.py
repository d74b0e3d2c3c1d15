"""Code that runs in NumPy on the host, where it needs no compiler, and in JAX under a trace."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from gmc_jax.common.trees import Tree, is_traced, only_if, take

T = TypeVar("T")
# For `.at[indices]`, where the indices are known to be right.
IN_BOUNDS: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


def namespace(*trees: Tree) -> Any:
    """NumPy, unless one of the arrays is JAX's."""
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(trees)) else np


def like(new: Tree, old: T) -> T:
    """`new` with the dtypes of `old`."""
    return jax.tree.map(lambda a, b: namespace(a).asarray(a, b.dtype), new, old)


def choose(condition: Any, if_true: T, if_false: T) -> T:
    """Between two pytrees. The condition's axes are the leading axes of their arrays."""
    if not is_traced(condition) and np.ndim(condition) == 0:
        return like(if_true, if_false) if condition else if_false

    def pick(a: Any, b: Any) -> Any:
        mask = condition.reshape(condition.shape + (1,) * (b.ndim - condition.ndim))
        return namespace(condition, a, b).where(mask, a, b).astype(b.dtype)

    return jax.tree.map(pick, if_true, if_false)


def when(condition: Any, change: Callable[[], T], unchanged: T) -> T:
    """`change()` is computed only if the condition holds."""
    if is_traced(condition):
        return only_if(condition, lambda: like(change(), unchanged), unchanged)
    return like(change(), unchanged) if condition else unchanged


def fold(step: Callable[[Any, Any], Any], start: Any, items: Any) -> Any:
    """`step` takes the outcome so far, and each item along the leading axis in turn."""
    if namespace(start, items) is np:
        return functools.reduce(step, items, start)
    return jax.lax.scan(lambda so_far, item: (step(so_far, item), None), start, items)[0]


def repeat_while(goes_on: Callable[[T], Any], step: Callable[[T], T], state: T, xp: Any) -> T:
    if xp is jnp:
        return jax.lax.while_loop(goes_on, lambda now: like(step(now), now), state)
    while goes_on(state):
        state = like(step(state), state)
    return state


def each(function: Callable[[Any], Tree], rows: Tree) -> Tree:
    """Over the leading axis, one row after another."""
    if namespace(rows) is jnp:
        return jax.lax.map(function, rows)
    outcomes = [function(take(rows, i)) for i in range(len(jax.tree.leaves(rows)[0]))]
    return jax.tree.map(lambda *parts: np.stack(parts), *outcomes)


def copies(tree: T, count: int) -> T:
    """With a leading axis of `count` copies."""
    return jax.tree.map(lambda x: namespace(x).broadcast_to(x, (count, *x.shape)), tree)


def finite_rows(tree: Tree, axes: int = 1) -> Any:
    """Whether all is finite, for each index of the leading axes."""
    xp = namespace(tree)
    rows = [xp.isfinite(x).reshape(*x.shape[:axes], -1).all(-1) for x in jax.tree.leaves(tree)]
    return xp.stack(rows).all(0)


def median(values: Any) -> Any:
    """Along the first axis."""
    ordered, size = namespace(values).sort(values, axis=0), len(values)
    return (ordered[(size - 1) // 2] + ordered[size // 2]) / 2
