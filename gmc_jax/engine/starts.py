"""Where chains begin."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gmc_jax.common.anywhere import choose, finite_rows, namespace, repeat_while
from gmc_jax.common.checks import float_dtype
from gmc_jax.common.keys import numbered_key
from gmc_jax.common.trees import take
from gmc_jax.diagnostics.convergence import superchain_ids
from gmc_jax.kernels.target import Point, Probe
from gmc_jax.kernels.walls import MOST_PUSHES, Margins, lead_inside
from gmc_jax.manifolds.layout import Coordinates, Layout

# A support of one part in 10⁴ is missed by this many tries once in 10⁸. A costly density gets
# fewer: as many as take this much work, about a minute of a core.
_MOST_TRIES, _FEWEST_TRIES, _SEARCH_WORK = 200_000, 2_000, 2e11
# If so many tries find no point of the manifold at all, more will not either.
_TRIES_FOR_A_SOLUTION = 500
# A log density this many times another's is beyond a cliff, as of an unstable recursion.
_CLIFF = 1e8


@dataclass(frozen=True)
class Search:
    """Each round tries `width` points for each of the `seekers`; the other chains copy theirs."""

    layout: Layout
    num_chains: int
    seekers: int
    width: int
    most_tries: int

    @staticmethod
    def of(
        layout: Layout,
        given: list[Any],
        num_chains: int,
        batch: int,
        work: float,
        has_walls: bool = False,
    ) -> "Search":
        # Nested R-hat needs the chains of a superchain to begin together.
        is_free = all(x is None for x in given)
        seekers = int(superchain_ids(num_chains).max()) + 1 if is_free else num_chains
        if all(x is not None for x in given):
            return Search(layout, num_chains, seekers, 1, seekers)
        tries = int(min(max(_SEARCH_WORK / work, _FEWEST_TRIES), _MOST_TRIES))
        tries = max(tries // MOST_PUSHES, 16 * seekers) if has_walls else tries
        return Search(layout, num_chains, seekers, max(1, batch // seekers), tries)

    def candidates(
        self, rng_key: Array, given: list[Any], number: Array, margins: Margins | None = None
    ) -> tuple[Array, Coordinates]:
        """Each chain's raw key, and the points of one round, seeker by seeker."""
        layout, count = self.layout, self.seekers * self.width
        bits = jax.random.bits(rng_key, (self.num_chains + count, 2), jnp.uint32)
        parts: list[Any] = list(given)
        if any(x is None for x in given):
            keys = numbered_key(bits[self.num_chains :], number)
            parts = jax.vmap(
                lambda key: layout.split(layout.random_coordinates(key, float_dtype()))
            )(keys)
        for i, points in enumerate(given):
            if points is not None:
                points = jax.vmap(functools.partial(layout.unconstrain, i))(points)
                parts[i] = jnp.repeat(points, self.width, axis=0)
        coordinates = jax.vmap(layout.join)(parts)
        if margins is not None and any(x is None for x in given):
            shapes = zip(layout.coordinate_shapes, given, strict=True)
            is_free = layout.join([np.full(shape, x is None) for shape, x in shapes])  # type: ignore[misc]
            coordinates = jax.vmap(functools.partial(lead_inside, layout, margins, is_free))(
                coordinates
            )
        return bits[: self.num_chains], coordinates

    def run(self, candidates: Callable[[Any], Any], probe: Probe) -> tuple[Any, Point]:
        """Each chain's key and first point. Where nothing was found, a point that was tried."""
        keys, coordinates = candidates(np.int32(0))
        xp, firsts = namespace(coordinates), np.arange(self.seekers) * self.width

        def best_of(coordinates: Coordinates) -> Point:
            points = probe(coordinates)
            is_finite, depth = finite_rows(points), xp.abs(points.value) + 1
            merit = 1 * finite_rows(points.coordinates) + finite_rows(points.value) + is_finite
            merit += is_finite & (depth / _CLIFF < xp.where(is_finite, depth, np.inf).min())
            return take(points, firsts + merit.reshape(self.seekers, -1).argmax(1))

        def goes_on(search: Any) -> Any:
            tries, points = search[0] * (self.seekers * self.width), search[1]
            is_hopeless = (tries > _TRIES_FOR_A_SOLUTION) & ~finite_rows(points.coordinates).any()
            return (tries < self.most_tries) & ~finite_rows(points).all() & ~is_hopeless

        def next_round(search: Any) -> Any:
            number, old = search
            new = best_of(candidates(number)[1])
            is_better = finite_rows(new) | ~finite_rows(old.coordinates)
            return number + 1, choose(is_better & ~finite_rows(old), new, old)

        if self.most_tries == self.seekers:
            return keys, probe(coordinates)
        # Round 0 is inside the loop too, so that a traced program holds the density once.
        nan = xp.full(self.seekers, np.nan, coordinates[0].dtype)
        nowhere = jax.tree.map(lambda x: xp.full_like(x[: self.seekers], np.nan), coordinates)
        first = (xp.zeros((), np.int32), Point(nowhere, nan, nan, nowhere))
        points = repeat_while(goes_on, next_round, first, xp)[1]
        # A seeker that found nothing borrows from one that did.
        is_found, own = finite_rows(points), np.arange(self.seekers)
        donors = xp.argsort(~is_found, stable=True)[own % xp.maximum(is_found.sum(), 1)]
        return keys, take(
            points, xp.where(is_found, own, donors)[np.arange(self.num_chains) % self.seekers]
        )

    @property
    def where(self) -> str:
        if self.most_tries == self.seekers:
            return "at the start"
        return f"at all the random starts that were tried (up to {self.most_tries:,})"
