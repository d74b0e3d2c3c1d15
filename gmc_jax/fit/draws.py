"""A window's draws, as the rules of warm-up read them."""

from typing import NamedTuple

import numpy as np

from gmc_jax.common.anywhere import Numbers, namespace
from gmc_jax.common.trees import take
from gmc_jax.kernels.target import Point
from gmc_jax.manifolds.layout import Coordinates
from gmc_jax.manifolds.signs import signs_towards
from gmc_jax.metrics.base import Memory
from gmc_jax.metrics.tables import Table
from gmc_jax.recipe import MOST_CLIMBERS, Recipe

# The host fits scales to the draws of this many chains, and the others borrow theirs.
FITTED_CHAINS = 128
# More chains than this add little to what all of them share.
POOLED_CHAINS = 2 * MOST_CLIMBERS


class Draws(NamedTuple):
    points: Point  # (draw, chain) of the first chains, with tangent gradients
    count: Numbers  # how many of those draws are distinct
    values: Numbers  # (draw, chain) of all chains
    last_forces: Coordinates  # each chain's last tangent gradient
    places: Memory | None = None  # of the pooled chains, in the chart under which they ran

    @property
    def pooled(self) -> Point:
        return take(self.points, (slice(None), slice(POOLED_CHAINS)))

    @property
    def levels(self) -> Numbers:
        """Each chain's mean log density, late in the window."""
        return self.values[len(self.values) // 2 :].mean(0)

    def of_chains(self, picks: Numbers) -> "Draws":
        """A chain whose pick is not among the first keeps its own points."""
        own = np.arange(self.points.value.shape[1])
        firsts = namespace(picks).where(picks[own] < len(own), picks[own], own)
        points = take(self.points, (slice(None), firsts))
        return Draws(points, self.count, self.values[:, picks], take(self.last_forces, picks))


def jump_variance(draws: Numbers, count: Numbers) -> Numbers:
    """Half the mean squared jump, which is the variance if the draws are independent."""
    return ((draws[1:] - draws[:-1]) ** 2).sum(0) / (2 * count)


def typical_range(dimension: int) -> float:
    """More than a log density moves in its typical set, where its sd is √(dimension / 2)."""
    return 2 * dimension**0.5 + 3


def is_rising(values: Numbers, dimension: int) -> Numbers:
    """Whether some chain's log density still rises through the window."""
    half = max(len(values) // 2, 1)
    rise = values[-half:].mean(0) - values[:half].mean(0)
    return rise.max() > typical_range(dimension)


def without_flips(
    recipe: Recipe, fitted: list[tuple[Table, Numbers]], draws: Draws, has_flipped: Numbers
) -> Draws:
    """Signs that are tossed would look like a slow direction to every rule."""
    if not recipe.flips:
        return draws
    layout, points, xp = recipe.layout, draws.points, namespace(draws)
    lead, references = points.value.shape, list(take(points.coordinates, slice(1)))
    for table, slots in fitted:
        if table.kind == "joint":
            for i, anchor in zip(table.blocks, table.metrics.flow.anchors, strict=True):
                references[i] = anchor[0][slots[: lead[1]]][None]
    for flip in recipe.flips:
        block = layout.block_of(flip.factor)
        signs = signs_towards(layout.blocks[block], references[block], points.coordinates[block])
        signs = xp.where(has_flipped, signs, 1).reshape(*lead, -1)
        signs = xp.concatenate([signs, xp.ones_like(signs[..., :1])], -1)
        factors = [signs[..., owners] for owners in flip.sign_of_each_entry(layout)]
        points = points._replace(
            coordinates=tuple(x * s for x, s in zip(points.coordinates, factors, strict=True)),
            gradient=tuple(x * s for x, s in zip(points.gradient, factors, strict=True)),
        )
    return draws._replace(points=points)
