"""How much a program's speed is worth, beside the time to compile it: XLA's options on a CPU."""

from typing import TYPE_CHECKING, Any, NamedTuple

from gmc_jax.common import xla
from gmc_jax.common.checks import float_dtype

if TYPE_CHECKING:
    from gmc_jax.runtime.density import Code

ONCE, SMALL_ARRAYS, LARGE_ARRAYS = range(3)
# Up to this many in one array, the quicker of XLA's code generators makes as fast a program.
_SMALL_ARRAY = 2048
# Up to this many in that array of all chains, it loses less in a default run than it saves.
_SMALL_RUN = 2**17
# Summing this many terms in one loop adds no error that a Metropolis test could notice.
_SHORT_SUM = {"float32": 256, "float64": 2**15}
# Probing makes some 20 calls for each dimension. Up to this much work they need no optimising.
_LIGHT_PROBING, _CALLS_PER_DIMENSION, _OTHER_CALLS = 1e8, 20, 1_000


class Effort(NamedTuple):
    level: int = ONCE
    plain_sums: bool = False  # one loop for a sum, in place of a tree of three kernels

    def options(self) -> dict[str, Any]:
        return xla.cpu_options(
            is_thorough=self.level == LARGE_ARRAYS,
            optimises=self.level != ONCE,
            plain_sums=self.plain_sums,
        )


LEAST = Effort()


def for_sampling(code: "Code", size: int, num_chains: int) -> Effort:
    """`size` is that of a position.

    The length of the run has no say, so that a longer run begins with the same draws.
    """
    if max(code.largest_array, size) > max(_SMALL_ARRAY, _SMALL_RUN // num_chains):
        return Effort(LARGE_ARRAYS)
    return Effort(SMALL_ARRAYS, _has_short_sums(code, size))


def for_probing(code: "Code", size: int) -> Effort:
    work = code.gradient_work * (_CALLS_PER_DIMENSION * size + _OTHER_CALLS)
    return Effort(ONCE if work < _LIGHT_PROBING else SMALL_ARRAYS, _has_short_sums(code, size))


def _has_short_sums(code: "Code", size: int) -> bool:
    return max(code.longest_sum, size) <= _SHORT_SUM[float_dtype().name]
