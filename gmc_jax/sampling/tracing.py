"""Whether a call is part of a larger JAX program, and its driver if so."""

from typing import Any

from gmc_jax.common import jaxprs
from gmc_jax.common.checks import float_dtype
from gmc_jax.common.trees import Tree, is_traced
from gmc_jax.common.xla import is_tracing
from gmc_jax.engine.evaluator import batch_size
from gmc_jax.engine.runner import loop_of
from gmc_jax.engine.traced import TracedRunner
from gmc_jax.manifolds.layout import Layout
from gmc_jax.recipe import Recipe
from gmc_jax.runtime.density import Density


def needs_trace(layout: Layout, rng_key: Any, *inputs: Tree) -> bool:
    """A manifold of the user's may close over traced data, which only its own trace shows."""
    if is_tracing(rng_key, inputs):
        return True

    def geometry(key: Any) -> Any:
        points = layout.random_coordinates(key, float_dtype())
        return layout.constrain(points), [
            b.project(x, x) for b, x in zip(layout.blocks, points, strict=True)
        ]

    return not layout.is_built_in and is_traced(jaxprs.trace(geometry, rng_key)[1])


def traced_runner(density: Density, recipe: Recipe, num_chains: int, devices: Any) -> TracedRunner:
    batch = batch_size(density.code, recipe.layout)
    return TracedRunner(loop_of(recipe, density.code), density.data, num_chains, devices, batch)
