"""A whole loop as one CPU kernel, for tiny problems under JAX 0.10.

XLA starts each operation separately, at a cost that dwarfs the arithmetic on a few numbers. It
joins a small loop into one kernel by itself, but in that version no loop of ours counts as small.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax.extend import core

# Its code generator cannot call LAPACK, sort or scatter, so only these are known to be safe.
_PLAIN_OPERATIONS = frozenset(
    """
    abs add add_any and atan2 bitcast_convert_type broadcast_in_dim ceil clamp concatenate cond
    convert_element_type copy cos custom_jvp_call digamma div dot_general dynamic_slice
    dynamic_update_slice empty2 eq erf_inv exp expm1 floor gather ge gt integer_pow iota is_finite
    jit le lgamma log log1p logistic lt max min mul name ne neg not optimization_barrier or pad pow
    random_bits random_fold_in random_split random_wrap reduce_and reduce_max reduce_min reduce_or
    reduce_sum rem reshape rev round rsqrt scan select_n shift_left shift_right_arithmetic
    shift_right_logical sign sin slice split sqrt square squeeze stack stop_gradient sub tanh
    transpose unstack while xor
    """.split()  # noqa: SIM905
)


def _is_plain(jaxpr: Any) -> bool:
    return all(
        equation.primitive.name in _PLAIN_OPERATIONS
        and all(map(_is_plain, core.jaxprs_in_params(equation.params)))
        for equation in jaxpr.eqns
    )


def as_one_kernel(jitted: Any, *arguments: Any) -> Callable[..., Any] | None:
    """It gives the outcome and a spare number. None where that is not possible, or not needed."""
    if jax.__version_info__[:2] != (0, 10) or not _is_plain(jitted.trace(*arguments).jaxpr):
        return None
    if not all(leaf.size for leaf in jax.tree.leaves(arguments)):
        return None
    from jax.experimental.scheduling_groups import xla_metadata_call

    # XLA aborts on a kernel that leaves an argument unread, so a second output reads them all.
    def reading_all(*arguments: Any) -> Any:
        return jitted(*arguments), sum(map(_first_entry, jax.tree.leaves(arguments)))

    return xla_metadata_call(reading_all, xla_cpu_small_call="true", inlineable="false")


def _first_entry(array: jax.Array) -> jax.Array:
    is_key = jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key)
    return (jax.random.key_data(array) if is_key else array).ravel()[0].real.astype("float32")
