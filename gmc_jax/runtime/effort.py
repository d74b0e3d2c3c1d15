"""XLA's options for a program: how much its speed is worth beside the time to compile."""

from typing import Any, NamedTuple, Protocol

from gmc_jax.common import xla
from gmc_jax.common.checks import float_dtype

ONCE, SMALL_ARRAYS, LARGE_ARRAYS = range(3)
# Up to this many in one array, the quicker of XLA's code generators makes as fast a program.
_SMALL_ARRAY = 2048
# Up to this many in that array of all chains, it loses less in a default run than it saves.
_SMALL_RUN = 2**17
# Summing this many terms in one loop adds no error that a Metropolis test could notice.
_SHORT_SUM = {"float32": 256, "float64": 2**15}


class Effort(NamedTuple):
    level: int = ONCE
    plain_sums: bool = False  # one loop for a sum, in place of a tree of three kernels

    def options(self) -> dict[str, Any]:
        if not xla.has_cpu_compiler():
            return xla.known(xla.gpu_options(is_thorough=self.level == LARGE_ARRAYS))
        flags = {"is_thorough": self.level == LARGE_ARRAYS, "optimises": self.level != ONCE}
        return xla.known(xla.cpu_options(**flags, plain_sums=self.plain_sums))


class Code(Protocol):
    @property
    def largest_array(self) -> int: ...
    @property
    def longest_sum(self) -> int: ...


LEAST = Effort()


def compiler_options() -> dict[str, Any]:
    """For `jax.jit(f, compiler_options=...)`: the options that the sampler's own programs get on
    JAX's default device. Only the outermost `jit` can have options.

    They compile sooner, and on a CPU turn off a library that is slow on our sums.

    >>> run = lambda key: gmc.sample(key, lambda x: 10 * x[2], gmc.Sphere(3), metric="frame").draws
    >>> jax.jit(run, compiler_options=gmc.compiler_options())(jax.random.key(0)).shape
    (4, 1000, 3)
    """
    return dict(Effort(SMALL_ARRAYS).options())


def for_sampling(code: Code, size: int, num_chains: int) -> Effort:
    """`size` is that of a position.

    The length of the run has no say, so that a longer run begins with the same draws.
    """
    if max(code.largest_array, size) > max(_SMALL_ARRAY, _SMALL_RUN // num_chains):
        return Effort(LARGE_ARRAYS)
    return Effort(SMALL_ARRAYS, _has_short_sums(code, size))


def for_probing(code: Code, size: int) -> Effort:
    return Effort(SMALL_ARRAYS, _has_short_sums(code, size))


def _has_short_sums(code: Code, size: int) -> bool:
    return max(code.longest_sum, size) <= _SHORT_SUM[float_dtype().name]
