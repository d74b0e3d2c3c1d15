"""The user's inequalities, traced as one vector of margins."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gmc_jax.common.checks import float_dtype
from gmc_jax.common.trees import Tree
from gmc_jax.runtime import jaxprs


class Inequalities(NamedTuple):
    jaxpr: Any
    shapes: Tree  # of what the user's function gives

    def _name(self, entry: int) -> str:
        for path, leaf in jax.tree_util.tree_leaves_with_path(self.shapes):
            if entry < math.prod(leaf.shape):
                index = ", ".join(map(str, np.unravel_index(entry, leaf.shape)))
                return f"inequalities(...){jax.tree_util.keystr(path)}" + f"[{index}]" * bool(index)
            entry -= math.prod(leaf.shape)
        raise IndexError(entry)

    def check(self, margins: np.ndarray, where: str) -> None:
        """Name those that most chains break. `margins` has a row for each chain."""
        counts = (~(margins >= 0)).sum(0)
        broken = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]
        if len(broken):
            listed = (f"{self._name(k)} is {margins[:, k].min():.3g}" for k in broken[:3])
            raise ValueError(
                f"An inequality is not met {where}: {', '.join(listed)}, but each must be at least "
                "0. Check that all can hold at once, or give an initial_position at which they do."
            )


def trace_inequalities(
    function: Callable[..., Tree], position: Tree, args: Any
) -> tuple[Inequalities, list[Any]]:
    """Also gives their constants."""
    if not callable(function):
        raise TypeError(f"inequalities must be a function, but it is {function!r}.")
    shapes = []

    def margins(position: Tree, args: Any) -> Any:
        parts = jax.tree.map(jnp.asarray, function(position, *args))
        shapes.append(jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), parts))
        leaves = jax.tree.leaves(parts)
        if not sum(x.size for x in leaves):
            raise ValueError(f"inequalities must give at least one number, but it gave {parts!r}.")
        if wrong := [x.dtype.name for x in leaves if not jnp.issubdtype(x.dtype, jnp.floating)]:
            raise TypeError(
                f"inequalities must give real numbers that are at least 0 in the support, but it "
                f"gave {wrong[0]}. For a >= b, return a - b."
            )
        return jnp.concatenate([x.ravel().astype(float_dtype()) for x in leaves])

    jaxpr, constants, _ = jaxprs.trace(margins, position, args)
    return Inequalities(jaxpr, shapes[0]), constants
