"""What is known of a run besides its arrays."""

from dataclasses import dataclass
from typing import Any

from gmc_jax.common.doubts import Doubt
from gmc_jax.fit.hubs import Funnel
from gmc_jax.manifolds.base import Manifold
from gmc_jax.manifolds.layout import Layout
from gmc_jax.manifolds.surface import Embedding
from gmc_jax.recipe import Recipe


@dataclass(frozen=True)
class Settings:
    recipe: Recipe
    forms: tuple[str, ...]  # what each block's metric is called, while it is in no table
    spaces: tuple[Manifold | None, ...]  # of each leaf of a draw
    num_warmup: int  # the number of the first transition after warm-up
    thin: int
    group_size: int | None
    is_recorded: bool
    is_aligned: bool = False
    is_unfinished: bool = False  # warm-up was cut short, and resume goes on with it
    asked_warmup: int | None = None  # the user's num_warmup
    funnels: tuple[Funnel, ...] = ()  # that warm-up found, cured or not
    record: Any = None
    inequalities: Any = None
    equalities: Any = None
    embedding: Embedding | None = None  # with equalities, the recipe's manifold is their surface
    doubts: tuple[Doubt, ...] = ()  # those that only the code could show

    @property
    def layout(self) -> Layout:
        """The user's."""
        return self.recipe.layout if self.embedding is None else self.embedding.layout
