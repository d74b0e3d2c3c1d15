"""Metropolis flips of sign, which keep the surface measure and are their own inverse."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gmc_jax.common.anywhere import choose
from gmc_jax.kernels.target import Point, Target
from gmc_jax.manifolds.layout import Coordinates, Layout
from gmc_jax.manifolds.signs import flip_signs, follows_signs, num_signs, sign_shape

# Each flip costs one value of the density, so a parameter with more signs tries a random few.
_FLIPS_PER_PARAMETER = 8


@dataclass(frozen=True)
class Flip:
    """A factor to flip, and the factors that change sign with it along their last axis."""

    factor: int
    linked: tuple[int, ...]

    def sign_of_each_entry(self, layout: Layout) -> Coordinates:
        """Its index among the factor's signs, or −1 where it keeps its own."""
        leader = layout.factors[self.factor]
        signs = np.arange(num_signs(leader))
        parts: list[Any] = [np.full(shape, -1) for shape in layout.coordinate_shapes]
        parts[self.factor][...] = signs.reshape(sign_shape(leader))
        for i in self.linked:
            parts[i][...] = signs.squeeze()
        return layout.join(parts)


def read_flips(layout: Layout, sign_flips: Any) -> tuple[Flip, ...]:
    if not isinstance(sign_flips, bool | Mapping):
        raise TypeError(
            "sign_flips must be True, False or a dict from a parameter to those that flip with "
            f"it, but it is {sign_flips!r}."
        )
    if sign_flips is False:
        return ()
    if sign_flips is True:
        flips = tuple(Flip(i, ()) for i, factor in enumerate(layout.factors) if num_signs(factor))
        if not flips:
            raise ValueError("sign_flips needs a unit vector, a frame or a rotation to flip.")
        return flips
    return tuple(_read_flip(layout, name, linked) for name, linked in sign_flips.items())


def _read_flip(layout: Layout, name: str, linked: Any) -> Flip:
    linked = [linked] if isinstance(linked, str) else list(linked)
    for wanted in (name, *linked):
        if wanted not in layout.names:
            raise ValueError(f"sign_flips names {wanted!r}, which is not in {list(layout.names)}.")
    leader = layout.factors[layout.names.index(name)]
    if not num_signs(leader):
        raise ValueError(f"sign_flips cannot flip {name!r}, which is on {leader!r}.")
    for other in linked:
        follower = layout.factors[layout.names.index(other)]
        if other == name or linked.count(other) > 1 or not follows_signs(leader, follower):
            raise ValueError(
                f"{other!r}, on {follower!r}, cannot flip with {name!r}. It must be another "
                f"real array or frame, with a last axis of {num_signs(leader)}."
            )
    return Flip(layout.names.index(name), tuple(map(layout.names.index, linked)))


def flip_transition(rng_key: Array, point: Point, target: Target, flips: tuple[Flip, ...]) -> Point:
    state = (point.coordinates, point.value)
    for flip, key in zip(flips, jax.random.split(rng_key, len(flips)), strict=True):
        state = _sweep(key, state, target, flip)
    return target(state[0])


def _sweep(rng_key: Array, state: tuple[Coordinates, Array], target: Target, flip: Flip) -> Any:
    layout, dtype = target.layout, state[1].dtype
    manifold = layout.factors[flip.factor]
    count = num_signs(manifold)
    tries = min(count, _FLIPS_PER_PARAMETER)
    offset_key, accept_key = jax.random.split(rng_key)
    indices = (jax.random.randint(offset_key, (), 0, count) + jnp.arange(tries)) % count

    def attempt(state: Any, choice: Any) -> Any:
        index, uniform = choice
        parts = layout.split(state[0])
        parts[flip.factor], signs = flip_signs(manifold, parts[flip.factor], index)
        for i in flip.linked:
            parts[i] *= signs[0] if count == 1 else jnp.broadcast_to(signs, parts[i].shape)
        coordinates = layout.join(parts)
        value = target(coordinates).value
        # Trying half of the time keeps a symmetric target from simply alternating.
        log_chance = jnp.minimum(value - state[1], 0) - math.log(2)
        accepted = jnp.isfinite(value) & (jnp.log(uniform) < log_chance)
        return choose(accepted, (coordinates, value), state), None

    uniforms = jax.random.uniform(accept_key, (tries,), dtype)
    return jax.lax.scan(attempt, state, (indices, uniforms))[0]
