"""A product of spaces with equalities across them, as one implicit manifold.

Its point is a whitened vector of all the product's coordinates, and its equations are each curved
space's own and then the user's. The gradients of the former have a constant determinant, so
conditioning on all of them is conditioning on the user's under the product's own measure.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gmc_jax.common.linalg import column_basis, determinant, matmul, solve
from gmc_jax.common.trees import Tree
from gmc_jax.manifolds.base import Manifold, set_fields
from gmc_jax.manifolds.circle import Circle, wrap
from gmc_jax.manifolds.implicit import Implicit
from gmc_jax.manifolds.layout import Coordinates, Layout
from gmc_jax.manifolds.ordinary import Euclidean
from gmc_jax.manifolds.pairs import PairedFrames, as_complex
from gmc_jax.manifolds.poses import RigidMotion
from gmc_jax.manifolds.power import map_leading, unwrap

_FEWEST_ROUNDINGS = 16
_MOST_STEPS = 50


@dataclass(frozen=True, eq=False)
class Embedding:
    """The coordinates are centre + root · point."""

    layout: Layout
    centre: np.ndarray
    root: np.ndarray
    weights: np.ndarray  # of the equations; 0 for one that always holds
    rank: int

    @property
    def arrays(self) -> dict[str, np.ndarray]:
        return {"centre": self.centre, "root": self.root, "weights": self.weights}

    def is_resolved(self, dtype: Any) -> bool:
        """Without the equalities, each coordinate varies by more than its rounding."""
        roundings = _FEWEST_ROUNDINGS * np.finfo(dtype).eps * np.abs(self.centre)
        return bool((np.linalg.norm(self.root, axis=1) > roundings).all())

    def __hash__(self) -> int:
        return hash((self.layout, self.rank))

    def __eq__(self, other: Any) -> bool:
        return hash(self) == hash(other) and all(
            map(np.array_equal, self.arrays.values(), other.arrays.values())
        )

    def coordinates(self, point: Array) -> Coordinates:
        return unpacked(
            self.layout,
            self.centre.astype(point.dtype) + matmul(self.root.astype(point.dtype), point),
        )

    def position(self, point: Array) -> Tree:
        return self.layout.moving_position(self.coordinates(point))

    def logdensity(self, logdensity_fn: Callable[[Tree], Any], point: Array) -> Array:
        """As a `Target` has it: continued where a point is held off a bound."""
        points, lacks, _ = self.layout.constrain(self.coordinates(point))
        value = logdensity_fn(self.layout.structure.unflatten(points))
        if lacks:
            held = jax.lax.stop_gradient(points)
            slopes = jax.grad(lambda x: logdensity_fn(self.layout.structure.unflatten(x)))(held)
            for i, lack in lacks.items():
                value += (jnp.where(jnp.isfinite(slopes[i]), slopes[i], 0) * lack).sum()
        return value


def packed(coordinates: Coordinates) -> Array:
    return jnp.concatenate([x.ravel() for x in coordinates])


def unpacked(layout: Layout, vector: Array) -> Coordinates:
    ends = np.cumsum([math.prod(block.shape) for block in layout.blocks])
    parts = (
        x.reshape(b.shape) for x, b in zip(jnp.split(vector, ends[:-1]), layout.blocks, strict=True)
    )
    return tuple(
        wrap(x) if isinstance(unwrap(b)[0], Circle) else x
        for x, b in zip(parts, layout.blocks, strict=True)
    )


def _own_equations(base: Manifold, point: Array) -> Array:
    if isinstance(base, Euclidean | Circle):
        return point.ravel()[:0]
    more = []
    if isinstance(base, RigidMotion):
        point, more = point[:-1, :-1], [point[-1] - (np.arange(base.n + 1) == base.n)]
    frame = as_complex(point) if isinstance(base, PairedFrames) else point.reshape(len(point), -1)
    size = frame.shape[1]
    gap = matmul(frame.conj().T, frame) - np.eye(size, dtype=point.dtype)
    if isinstance(base, PairedFrames):
        more = [gap.imag[np.triu_indices(size, 1)]]
        more += [jnp.angle(determinant(frame))[None]] if base.is_special else []
    return jnp.concatenate([gap.real[np.triu_indices(size)], *more])


def all_equations(
    layout: Layout, equalities: Callable[[Tree], Array], coordinates: Coordinates
) -> Array:
    """The user's come last."""
    own = [
        map_leading(functools.partial(_own_equations, base), len(counts))(points).ravel()
        for (base, counts), points in zip(map(unwrap, layout.blocks), coordinates, strict=True)
    ]
    return jnp.concatenate([*own, equalities(layout.moving_position(coordinates))])


def onto_surface(
    layout: Layout, equalities: Callable[[Tree], Array], coordinates: Coordinates
) -> Coordinates:
    """By Gauss-Newton steps, or NaN if they do not get there. Its derivative is a projection."""

    def settled(vector: Array) -> Coordinates:
        return tuple(
            b.nearest(x) for b, x in zip(layout.blocks, unpacked(layout, vector), strict=True)
        )

    def equations(vector: Array) -> Array:
        return equalities(layout.moving_position(settled(vector)))

    def step(vector: Array) -> tuple[Array, Array]:
        values, slopes = equations(vector), jax.jacrev(equations)(jax.lax.stop_gradient(vector))
        eps, lengths = jnp.finfo(vector.dtype).eps, jnp.linalg.norm(slopes, axis=1)
        # Each equation is in its own units, but for one that is only rounding.
        units = jnp.maximum(lengths, eps**0.5 * lengths.max())
        move = matmul(jnp.linalg.pinv(slopes / units[:, None], eps**0.5), values / units)
        reach = 1 + jnp.abs(jax.lax.stop_gradient(vector)).max()
        is_met = jnp.abs(values / units).max() <= eps ** (2 / 3) * reach
        cut = jnp.maximum(jnp.abs(jax.lax.stop_gradient(move)).max() / reach, 1)
        return packed(settled(vector - move / cut)), is_met

    start = packed(coordinates)
    _, end, is_met = jax.lax.while_loop(
        lambda now: (now[0] < _MOST_STEPS) & ~now[2],
        lambda now: (now[0] + 1, *step(now[1])),
        (0, jax.lax.stop_gradient(start), jnp.array(False)),
    )
    end = step(end + (start - jax.lax.stop_gradient(start)))[0]
    return unpacked(layout, jnp.where(is_met, end, jnp.nan))


class Surface(Implicit):
    _embedding: Embedding
    _num_own: int  # the spaces' equations, which come first
    _has_jacobian = True

    def __init__(
        self, embedding: Embedding, equalities: Callable[[Tree], Array], count: int
    ) -> None:
        used = np.flatnonzero(embedding.weights)

        @jax.jit  # It is traced once, however often RATTLE differentiates it.
        def constraint(point: Array) -> Array:
            residuals = all_equations(embedding.layout, equalities, embedding.coordinates(point))
            return residuals[used] * embedding.weights[used].astype(point.dtype)

        sizes, counts = (
            embedding.centre.shape,
            {"_rank": embedding.rank, "_num_equations": len(used)},
        )
        set_fields(
            self,
            constraint_fn=constraint,
            sizes=sizes,
            conditioned=True,
            _embedding=embedding,
            _num_own=np.count_nonzero(embedding.weights[:-count]),
            **counts,
        )

    def __repr__(self) -> str:
        return f"{self._embedding.layout.manifold} with equalities"

    def _independent(self, jacobian: Array) -> Array | None:
        """Only the user's are combined, by what they do along the spaces."""
        if not self._is_redundant:
            return None
        own, theirs = jnp.split(jax.lax.stop_gradient(jacobian), [self._num_own])
        if self._num_own:
            theirs -= matmul(solve(matmul(own, own.T), matmul(own, theirs.T)).T, own)
        rows = column_basis(theirs, self._rank - self._num_own)
        return jax.scipy.linalg.block_diag(jnp.eye(self._num_own, dtype=rows.dtype), rows)

    def _hold(self, point: Array) -> None:
        return None

    def _constrain(self, point: Array) -> tuple[Array, Array]:
        """The ordinary spaces' Jacobian is no part of the user's `lp`."""
        return point, self._embedding.layout.constrain(self._embedding.coordinates(point))[2]

    def _unconstrain(self, point: Array) -> Array:
        return point
