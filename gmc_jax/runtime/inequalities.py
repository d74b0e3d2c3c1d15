"""The user's inequalities, traced as one vector of margins."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gmc_jax.common import jaxprs
from gmc_jax.common.checks import float_dtype
from gmc_jax.common.trees import Tree, take
from gmc_jax.kernels.target import NoStart, Target
from gmc_jax.manifolds.layout import Coordinates
from gmc_jax.runtime.args import unwrapped

_MOST_ENTRIES, _ROUNDINGS, _TINY = 2**20, 16, 1e-30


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

    def check(self, walls: "Linearised", where: str) -> None:
        """Name those that most chains break."""
        counts = (~(walls.margins >= 0)).sum(0)
        broken = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]
        if text := self.lack_of_room(walls):
            raise NoStart(f"No chain could start, since {text}")
        if len(broken):
            listed = (f"{self._name(k)} is {walls.margins[:, k].min():.3g}" for k in broken[:3])
            raise NoStart(
                f"An inequality is not met {where}: {', '.join(listed)}, but each must be at least "
                "0. Check that all can hold at once, or give an initial_position at which they do."
            )

    def lack_of_room(self, walls: "Linearised") -> str:
        """By Farkas's lemma: some mean of their normals is zero, and of their distances too."""
        from scipy.optimize import linprog

        if walls.normals is None:
            return ""
        normals = np.concatenate([x.reshape(len(x), -1) for x in walls.normals], 1).astype(float)
        lengths = np.linalg.norm(normals, axis=1)
        used = np.flatnonzero((lengths > 0) & np.isfinite(lengths + walls.margins[0]))
        if len(used) < 2:
            return ""
        units, distances = (
            normals[used] / lengths[used, None],
            walls.margins[0, used] / lengths[used],
        )
        rounding = _ROUNDINGS * np.finfo(walls.margins.dtype).eps
        sides, ones = np.r_[units.T, -units.T], np.ones((1, len(used)))
        best = linprog(distances, sides, np.full(len(sides), rounding), ones, [1])
        sizes = np.abs(distances) + walls.terms[used] / lengths[used]
        if not best.success or abs(best.fun) > 4 * rounding * (best.x @ sizes) + _TINY:
            return ""
        names = " and ".join(map(self._name, used[best.x > 1e-3 * best.x.max()][:5]))
        return (
            f"{names} leave no room between them. Together they are an equality: give it as "
            "equalities=, put it in an Implicit manifold, or take the fixed value out of the "
            "parameters."
        )


class Linearised(NamedTuple):
    margins: np.ndarray  # (chain, wall)
    # For the first chain, each wall's gradient in the tangent space; None if they are too many.
    normals: Coordinates | None
    terms: Any = 0  # and the size of what its margin adds up, which sets its rounding

    @property
    def is_on_a_wall(self) -> bool:
        """Every chain, to within rounding."""
        rounding = _ROUNDINGS * np.finfo(self.margins.dtype).eps
        return bool((self.margins <= rounding * self.terms).any(1).all())


def linearised(target: Target, coordinates: Coordinates) -> Linearised:
    margins: Any = target.margins
    values, first = jax.vmap(margins)(coordinates), take(coordinates, 0)
    if values.shape[1] * sum(x.size for x in first) > _MOST_ENTRIES:
        return Linearised(values, None)
    blocks = list(zip(target.layout.blocks, first, jax.jacrev(margins)(first), strict=True))
    terms = sum(jnp.abs(g * x[None]).reshape(len(g), -1).sum(1) for _, x, g in blocks)
    normals = tuple(jax.vmap(b.project, (None, 0))(x, g) for b, x, g in blocks)
    return Linearised(values, normals, terms)


def trace_inequalities(
    function: Callable[..., Tree], position: Tree, args: Any
) -> tuple[Inequalities, list[Any]]:
    """Also gives their constants."""
    if not callable(function):
        raise TypeError(f"inequalities must be a function, but it is {function!r}.")
    shapes = []

    def margins(position: Tree, args: Any) -> Any:
        parts = jax.tree.map(jnp.asarray, function(position, *unwrapped(args)))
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
