"""A pytree of manifolds as one space."""

from dataclasses import dataclass
from typing import Any

import jax
from jax import Array
from jax.typing import ArrayLike

from gmc_jax.common.trees import Tree, named_leaves
from gmc_jax.manifolds.base import Manifold, check_manifold_leaf, set_fields


@dataclass(frozen=True, init=False)
class Product:
    """The geometry of a pytree of manifolds, on pytrees of arrays.

    The samplers take the pytree itself; this is for calling the geometry by hand.

    Args:
        manifold: Any pytree of manifolds.

    >>> gmc.Product({"axis": gmc.Sphere(3), "scale": gmc.Positive()}).dimension
    3
    """

    _structure: Any
    _names: tuple[str, ...]
    _factors: tuple[Manifold, ...]

    def __init__(self, manifold: Tree) -> None:
        named = named_leaves(manifold)
        if not named:
            raise ValueError(f"manifold must hold at least one manifold, but it is {manifold!r}.")
        for name, leaf in named.items():
            check_manifold_leaf(name, leaf)
        structure: Any = jax.tree.structure(manifold)
        set_fields(self, _structure=structure, _names=tuple(named), _factors=tuple(named.values()))

    @property
    def manifold(self) -> Tree:
        """The pytree of manifolds."""
        return self._structure.unflatten(self._factors)

    @property
    def dimension(self) -> int:
        return sum(factor.dimension for factor in self._factors)

    def project(self, point: Tree, vector: Tree) -> Tree:
        return jax.tree.map(lambda m, x, v: m.project(x, v), self.manifold, point, vector)

    def geodesic(self, point: Tree, velocity: Tree, time: ArrayLike) -> tuple[Tree, Tree]:
        ends = jax.tree.map(lambda m, x, v: m.geodesic(x, v, time), self.manifold, point, velocity)
        return jax.tree.transpose(self._structure, jax.tree.structure((0, 0)), ends)

    def nearest(self, array: Tree) -> Tree:
        return jax.tree.map(lambda m, x: m.nearest(x), self.manifold, array)

    def random_point(self, rng_key: Array, dtype: Any = float) -> Tree:
        return jax.tree.map(
            lambda m, k: m.random_point(k, dtype), self.manifold, self._keys(rng_key)
        )

    def uniform(self, rng_key: Array, dtype: Any = float) -> Tree:
        return jax.tree.map(lambda m, k: m.uniform(k, dtype), self.manifold, self._keys(rng_key))

    def _keys(self, rng_key: Array) -> Tree:
        return self._structure.unflatten(jax.random.split(rng_key, len(self._factors)))
