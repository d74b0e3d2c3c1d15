"""Reading the options that `sample`, `warmup` and the NumPyro kernel share."""

from typing import Any

import jax
import jax.numpy as jnp

from gmc_jax._checks import check_choice, check_count, float_dtype
from gmc_jax._trees import Tree, is_traced
from gmc_jax.adaptation.recipe import Recipe
from gmc_jax.kernels.flips import read_flips
from gmc_jax.manifolds.layout import Layout
from gmc_jax.metrics.catalogue import (
    DENSE_CONSTRAINT_LIMIT,
    DENSE_ENTRY_LIMIT,
    dense_fits,
    has_dense_metric,
)
from gmc_jax.metrics.combinators import ProductMetric, resolved
from gmc_jax.metrics.mass import read_metric

_DEFAULT_TEMPERATURES = 12


def is_tracing(*inputs: Tree) -> bool:
    """Under `vmap` only the inputs tell; under `jit` every operation does."""
    return is_traced(inputs) or is_traced(jnp.add(0, 0))


def read_recipe(
    layout: Layout,
    kernel: str,
    metric: Any,
    target_acceptance_rate: float,
    max_tree_depth: int = 10,
    tempering: bool | int = False,
    sign_flips: Any = False,
) -> tuple[Recipe, ProductMetric | None]:
    """The recipe, and the metric if the user fixed one."""
    check_choice("kernel", kernel, ("auto", "hmc", "nuts", "langevin"))
    given = None
    if isinstance(metric, str):
        check_choice("metric", metric, ("auto", "unit", "frame", "dense"))
    elif metric is None:
        metric = "unit"
    else:
        metric, given = "given", resolved(read_metric(layout, metric, float_dtype()))
    if metric == "dense":
        _check_dense_size(layout)
    if (
        isinstance(target_acceptance_rate, jax.core.Tracer | str)
        or not 0 < target_acceptance_rate < 1
    ):
        raise ValueError(
            "target_acceptance_rate must be a fixed number between 0 and 1, but it is "
            f"{target_acceptance_rate!r}."
        )
    if isinstance(tempering, bool):
        temperatures = _DEFAULT_TEMPERATURES * tempering
    else:
        temperatures = check_count("tempering, the number of temperatures,", tempering, 2)
    return Recipe(
        layout,
        "hmc" if kernel == "auto" else kernel,
        metric,
        float(target_acceptance_rate),
        min(check_count("max_tree_depth", max_tree_depth), 30),
        temperatures,
        read_flips(layout, sign_flips),
    ), given


def _check_dense_size(layout: Layout) -> None:
    for i, name in enumerate(layout.names):
        block = layout.blocks[layout.block_of(i)]
        if has_dense_metric(block) and not dense_fits(block):
            raise ValueError(
                f"{name!r}, on {layout.factors[i]!r}, is too large for the dense metric, which "
                f"allows {DENSE_CONSTRAINT_LIMIT} constraints and {DENSE_ENTRY_LIMIT:,} stored "
                "numbers a chain. Use metric='frame' or 'auto'."
            )
