"""Keeping the first steps of warm-up from absurd values, at which a solver may never return."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp

from gmc_jax.kernels.target import Point, Target
from gmc_jax.manifolds.layout import Coordinates


def leeway(values: Any, scales: Any) -> Any:
    """How far an ordinary coordinate may move. One that is large is no logarithm, and may leap."""
    return 2 + values**2 / 8 + 8 * scales


@dataclass(frozen=True)
class FencedTarget(Target):
    """The density is never asked beyond the fence. A trajectory that gets there has diverged."""

    inner: Target
    low: Any
    high: Any

    def __call__(self, coordinates: Coordinates) -> Point:
        held = jnp.clip(coordinates[-1], self.low, self.high)
        point = self.inner((*coordinates[:-1], held))
        is_inside = (held == coordinates[-1]).all()
        beyond = jnp.where(is_inside, held, jnp.nan)
        return point._replace(
            coordinates=(*coordinates[:-1], beyond),
            value=jnp.where(is_inside, point.value, -jnp.inf),
        )
