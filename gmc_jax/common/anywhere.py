"""Code that runs in NumPy on the host, where it needs no compiler, and in JAX under a trace."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from gmc_jax.common.trees import Tree, is_traced, take

T = TypeVar("T")
# An array or a scalar: NumPy's on the host, and JAX's under a trace.
Numbers = Any
# For `.at[indices]`, where the indices are known to be right.
IN_BOUNDS: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


def namespace(*trees: Tree) -> Any:
    """NumPy, unless one of the arrays is JAX's."""
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(trees)) else np


def special(*trees: Tree) -> Any:
    """SciPy's special functions, or else JAX's."""
    import scipy.special  # slow to load

    return scipy.special if namespace(*trees) is np else jax.scipy.special


def like(new: Tree, old: T) -> T:
    """`new` with the dtypes of `old`."""
    return jax.tree.map(lambda a, b: namespace(a).asarray(a, b.dtype), new, old)


def choose(condition: Any, if_true: T, if_false: T) -> T:
    """Between two pytrees. The condition's axes are the leading axes of their arrays."""
    if not is_traced(condition) and np.ndim(condition) == 0:
        return like(if_true, if_false) if condition else if_false

    def pick(a: Any, b: Any) -> Any:
        if a is b:
            return b
        if is_traced(condition) and not condition.ndim:
            return jax.lax.select(condition, jnp.asarray(a, jnp.result_type(b)), b)
        mask = condition.reshape(condition.shape + (1,) * (b.ndim - condition.ndim))
        return namespace(condition, a, b).where(mask, a, b).astype(b.dtype)

    return jax.tree.map(pick, if_true, if_false)


def when(condition: Any, change: Callable[[], T], unchanged: T) -> T:
    """`change()` is computed only if the condition holds."""
    if not is_traced(condition):
        return like(change(), unchanged) if condition else unchanged
    # vmap traces a branch twice, but a jitted one only once.
    branch = jax.jit(lambda: choose(if_batched(condition), change(), unchanged))
    return jax.lax.cond(in_any_batch(condition), branch, lambda: unchanged)


@jax.custom_batching.custom_vmap
def in_any_batch(flag: Any) -> Any:
    """vmap runs both branches of a condition that differs within its batch, even if it does not."""
    return flag


@in_any_batch.def_vmap
def _over_the_batch(size: int, is_batched: Any, flags: Any) -> tuple[Any, bool]:
    return in_any_batch(flags.any(0)), False


@jax.custom_batching.custom_vmap
def if_batched(flag: Any) -> Any:
    """Inside its own branch a condition is known to hold, and no select need be compiled."""
    return jnp.ones_like(flag)


@if_batched.def_vmap
def _each_its_own(size: int, is_batched: Any, flags: Any) -> tuple[Any, bool]:
    return flags, True


def fold(step: Callable[[Any, Any], Any], start: Any, items: Any) -> Any:
    """`step` takes the outcome so far, and each item along the leading axis in turn."""
    if namespace(start, items) is np:
        return functools.reduce(step, items, start)
    return jax.lax.scan(lambda so_far, item: (step(so_far, item), None), start, items)[0]


def repeat_while(goes_on: Callable[[T], Any], step: Callable[[T], T], state: T, xp: Any) -> T:
    if xp is jnp:
        return jax.lax.while_loop(goes_on, lambda now: like(step(now), now), state)
    while goes_on(state):
        state = step(state)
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


def sum_by(rows: Any, indices: Any, count: int) -> Any:
    """`count` sums of the rows along the last axis but one; each row has the index of its sum."""
    xp = namespace(rows, indices)
    sums = xp.zeros((*rows.shape[:-2], count, rows.shape[-1]), rows.dtype)
    if xp is not np:
        return sums.at[..., indices, :].add(rows, **IN_BOUNDS)
    from scipy.sparse import csr_array  # slow to load

    places, rows = np.arange(len(indices)), np.moveaxis(rows, -2, 0)
    owners = csr_array((np.ones(len(places), rows.dtype), (indices, places)), (count, len(places)))
    return np.moveaxis((owners @ rows.reshape(len(rows), -1)).reshape(-1, *rows.shape[1:]), 0, -2)


def finite_rows(tree: Tree, axes: int = 1) -> Any:
    """Whether all is finite, for each index of the leading axes."""
    xp = namespace(tree)
    rows = [xp.isfinite(x).reshape(*x.shape[:axes], -1).all(-1) for x in jax.tree.leaves(tree)]
    return xp.stack(rows).all(0)


def median(values: Any) -> Any:
    """Along the first axis. Unlike NumPy's, it takes NaN for a large value: a chain may be lost."""
    ordered, size = namespace(values).sort(values, axis=0), len(values)
    return (ordered[(size - 1) // 2] + ordered[size // 2]) / 2


def others_in_place(is_missing: Any) -> Any:
    """Indices along the last axis that spread the other entries evenly over it, in their order."""
    xp, size = namespace(is_missing), is_missing.shape[-1]
    counts = (~is_missing).sum(-1, keepdims=True)
    ranks = ((xp.arange(size) + 0.5) * (counts / size)).astype(np.int32)
    return xp.take_along_axis(xp.argsort(is_missing, axis=-1, stable=True), ranks, -1)
