"""The program behind `Result.diagnostics`, which is kept for later runs of the same shape."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from gmc_jax.diagnostics.arrays import worst_entry
from gmc_jax.diagnostics.quantities import Parameter
from gmc_jax.manifolds.built_in import is_built_in
from gmc_jax.manifolds.power import map_leading
from gmc_jax.runtime.effort import LARGE_ARRAYS, Effort
from gmc_jax.runtime.programs import run_once


def worst_entries(parameters: list[Parameter], batch_axes: int) -> list[tuple[Array, Array]]:
    kinds: Any = tuple(x._replace(draws=None) for x in parameters)  # type: ignore[arg-type]

    def judge(draws: list[Any]) -> list[Any]:
        each = zip(kinds, draws, strict=True)
        return [map_leading(functools.partial(worst_entry, x), batch_axes)(y) for x, y in each]

    is_known = all(x.manifold is None or is_built_in(x.manifold) for x in kinds)
    key = ("diagnostics", kinds, batch_axes) if is_known else None
    found = run_once(key, judge, [x.draws for x in parameters], effort=Effort(LARGE_ARRAYS))
    return jax.tree.map(jnp.asarray, found)
