"""Players' strengths from the outcomes of team games, after Hankin (2010)."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from gmc_jax.common.trees import is_traced
from gmc_jax.manifolds.simplex import Simplex
from gmc_jax.models.base import Model, read_positive, read_table, refuse


def volleyball_strengths(results: Any, concentration: Any = 1.0) -> Model:
    """A team wins with probability Σ p of its players over Σ p of both teams' players.

    The parameter is `strengths` p.

    Args:
        results: A row for each set and a column for each player: 1 won, −1 lost, 0 did not play.
        concentration: Of the Dirichlet prior; one number, or one for each player.

    >>> gmc.models.volleyball_strengths([[1, -1, 0], [1, 1, -1]]).manifold
    {'strengths': Simplex(k=3)}
    """
    table = read_table("results", results)
    refuse("results", table, (table != 0) & (abs(table) != 1), "must hold 1, -1 or 0")
    is_one_sided = (table.max(1) < 1) | (table.min(1) > -1)
    if not is_traced(table) and is_one_sided.any():
        row = is_one_sided.argmax()
        raise ValueError(f"Each set needs a winner and a loser, but row {row} lacks one.")
    alpha = read_positive("concentration", concentration)
    if alpha.shape not in ((), table.shape[1:]):
        raise ValueError(f"concentration must be one number or {table.shape[1]}, one a player.")
    arrays = ((table == 1).astype(float), abs(table), alpha)
    return Model(_logdensity, {"strengths": Simplex(table.shape[1])}, arrays)


def _logdensity(position: Any, winners: Array, players: Array, alpha: Array) -> Array:
    strengths = position["strengths"]
    won, played = (jnp.matmul(team, strengths, precision="highest") for team in (winners, players))
    return jnp.sum(jnp.log(won) - jnp.log(played)) + jnp.sum((alpha - 1) * jnp.log(strengths))
