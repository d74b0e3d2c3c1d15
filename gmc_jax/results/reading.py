"""A result as the summaries and the checks read it."""

from typing import Any

import numpy as np

from gmc_jax.common.doubts import Doubt, checked
from gmc_jax.common.trees import named_leaves
from gmc_jax.diagnostics.quantities import Parameter
from gmc_jax.diagnostics.trust import Circumstances, doubts


def described(result: Any, read: Any = None) -> dict[str, Parameter]:
    settings, recipe = result._settings, result._settings.recipe
    flipped = [
        recipe.layout.factors[i] for flip in recipe.flips for i in (flip.factor, *flip.linked)
    ]
    echo = -(-2 * recipe.num_temperatures // settings.thin) or 1
    surface, read = settings.embedding, read or readable
    is_restricted = surface is not None and surface.is_resolved(result.stats["lp"].dtype)
    return {
        name: Parameter(
            name,
            read(leaf),
            space,
            bool(flipped) and space in (*flipped, None),
            echo,
            is_restricted,
        )
        for (name, leaf), space in zip(
            named_leaves(result.draws).items(), settings.spaces, strict=True
        )
    }


def readable(leaf: Any) -> np.ndarray:
    """NumPy has no statistics for the short floats."""
    array = np.asarray(leaf)
    return (
        array.astype(np.float32) if array.dtype.kind == "V" or array.dtype == np.float16 else array
    )


def failure_of(run: Any) -> Doubt | None:
    """A data set of a batch may have had no start, and so has no draws."""
    return next((x for x in run._settings.doubts if x.kind == "no_start"), None)


def doubts_of(run: Any) -> list[Doubt]:
    if failure := failure_of(run):
        return [failure]
    settings, attached = run._settings, run._attached
    stats = {name: np.asarray(values) for name, values in run.stats.items()}
    circumstances = Circumstances(
        known=(*settings.doubts, *run._findings.doubts()),
        has_flips=bool(settings.recipe.flips),
        tempering=run.tempering,
        thin=settings.thin,
        num_warmup=settings.num_warmup,
        reflects=settings.recipe.reflects,
        funnels=settings.funnels,
        is_mapped=run._checkpoint.is_mapped,
        modes=run._checkpoint.modes,
        has_equalities=settings.embedding is not None,
        judge=attached.judge,
        deadline=attached.deadline,
    )
    with np.errstate(all="ignore"):
        return checked("the draws", lambda: doubts(run._parameters(), stats, circumstances))
