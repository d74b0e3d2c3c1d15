"""How much a program's speed is worth, beside the time to compile it: XLA's options on a CPU."""

from typing import TYPE_CHECKING, Any, NamedTuple

from gmc_jax.common.checks import float_dtype
from gmc_jax.common.machine import num_cores
from gmc_jax.common.xla import SAFE

if TYPE_CHECKING:
    from gmc_jax.runtime.density import Code

ONCE, SMALL_ARRAYS, TINY_LOOP, LARGE_ARRAYS = range(4)
# Up to this many numbers in a group, starting each operation costs more than its arithmetic.
_TINY_GROUP = 256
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

    def options(self, *, is_one_kernel: bool) -> dict[str, Any]:
        # Each part of a split program repeats the compiler's set-up, so each core gets one.
        options = SAFE | {"xla_cpu_parallel_codegen_split_count": num_cores()}
        if self.level != LARGE_ARRAYS:
            # The newer code generator takes twice as long, and LLVM's higher levels half as long
            # again. They pay only on large arrays.
            options["xla_cpu_use_fusion_emitters"] = False
            options["xla_backend_optimization_level"] = int(self.level != ONCE)
        skipped = ["tree_reduction_rewriter"] * self.plain_sums
        if is_one_kernel:
            # It can neither call the matrix library nor share its work among threads.
            options["xla_cpu_experimental_ynn_fusion_type"] = ""
            skipped.append("cpu-parallel-task-assigner")
        return options | ({"xla_disable_hlo_passes": ",".join(skipped)} if skipped else {})


LEAST = Effort()


def for_sampling(code: "Code", size: int, num_chains: int, group_entries: int) -> Effort:
    """`size` is that of a position, and `group_entries` that of the largest array in one call.

    The length of the run has no say, so that a longer run begins with the same draws.
    """
    if max(code.largest_array, size) > max(_SMALL_ARRAY, _SMALL_RUN // num_chains):
        return Effort(LARGE_ARRAYS)
    level = TINY_LOOP if group_entries <= _TINY_GROUP else SMALL_ARRAYS
    return Effort(level, _has_short_sums(code, size))


def for_probing(code: "Code", size: int) -> Effort:
    work = code.gradient_work * (_CALLS_PER_DIMENSION * size + _OTHER_CALLS)
    return Effort(ONCE if work < _LIGHT_PROBING else SMALL_ARRAYS, _has_short_sums(code, size))


def _has_short_sums(code: "Code", size: int) -> bool:
    return max(code.longest_sum, size) <= _SHORT_SUM[float_dtype().name]
