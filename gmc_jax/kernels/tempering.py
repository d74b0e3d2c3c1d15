"""Non-reversible parallel tempering: neighbouring rungs swap, even pairs and odd pairs in turn.

Rung β samples π^β ρ^(1−β). The reference ρ is uniform on compact blocks and a Student t on the
others, so every rung is proper.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gmc_jax.common.trees import take
from gmc_jax.kernels.target import Point, Target
from gmc_jax.manifolds.layout import Coordinates, Layout

_DEGREES_OF_FREEDOM = 6


class Ladder(NamedTuple):
    """`reference` has a centre and a scale for each block, or None if it is compact."""

    inverse_temperatures: Any  # from 1 down to 0
    reference: tuple[Any, ...]


class Swaps(NamedTuple):
    """One chain's record of its swaps."""

    journey: Array  # of the state on each rung: 1 once it was coldest, 2 once it was then hottest
    acceptance_sum: Array
    attempts: Array
    round_trips: Array


def log_reference(ladder: Ladder, coordinates: Coordinates) -> Array:
    total = jnp.zeros((), coordinates[0].dtype)
    for block, reference in zip(coordinates, ladder.reference, strict=True):
        if reference is not None:
            squares = ((block - reference[0]) / reference[1]) ** 2
            total -= (_DEGREES_OF_FREEDOM + 1) / 2 * jnp.log1p(squares / _DEGREES_OF_FREEDOM).sum()
    return total


@dataclass(frozen=True)
class TemperedTarget(Target):
    ladder: Ladder
    inverse_temperature: Array

    def __call__(self, coordinates: Coordinates) -> Point:
        point, beta = super().__call__(coordinates), self.inverse_temperature
        reference, slope = jax.value_and_grad(log_reference, 1)(self.ladder, coordinates)

        def mix(own: Array, other: Array) -> Array:
            # The hottest rung is the reference everywhere, also where the density is zero.
            return jnp.where(beta > 0, beta * own, 0) + (1 - beta) * other

        logdensity = jnp.where(jnp.isfinite(point.logdensity), point.logdensity, -jnp.inf)
        gradient = jax.tree.map(mix, point.gradient, slope)
        return Point(coordinates, mix(point.value, reference), logdensity, gradient)


def swap(
    rng_key: Array,
    layout: Layout,
    ladder: Ladder,
    points: Point,
    swaps: Swaps,
    iteration: Array,
    is_allowed: Any,
) -> tuple[Point, Swaps]:
    """`points` has one point a rung. Afterwards their values and gradients are stale."""

    def log_ratio(point: Point) -> Array:
        value = point.logdensity + layout.constrain(point.coordinates)[2]
        return value - log_reference(ladder, point.coordinates)

    betas = ladder.inverse_temperatures
    rates = jnp.exp(jnp.minimum(-jnp.diff(betas) * jnp.diff(jax.vmap(log_ratio)(points)), 0))
    is_due = is_allowed & (jnp.arange(len(rates)) % 2 == iteration % 2)
    accepted = is_due & (jax.random.uniform(rng_key, rates.shape, rates.dtype) < rates)
    moves = accepted.astype(jnp.int32)
    order = jnp.arange(len(betas)) + jnp.pad(moves, (0, 1)) - jnp.pad(moves, (1, 0))
    journey = swaps.journey[order]
    returned = journey[0] == 2
    journey = journey.at[0].set(1).at[-1].set(jnp.where(journey[-1] > 0, 2, 0))
    tally = swaps.acceptance_sum + jnp.nan_to_num(rates), swaps.attempts + 1
    return take(points, order), Swaps(journey, *tally, swaps.round_trips + returned)
