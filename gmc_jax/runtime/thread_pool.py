"""Keeping XLA's CPU threads from waiting for each other for ever.

A stack of factorisations, or a Fourier transform, is shared out among the pool's threads by one of
them, which then waits. If all of them do so at once, none is left to do the work.
"""

import functools
import math
import threading
from collections.abc import Callable
from typing import Any

import jax

from gmc_jax.common import jaxprs

# jaxlib shares out a stack of this many operations.
_SHARED_OUT = 200_000
# Beside a factorisation of this cost, taking chains one at a time adds nothing.
_COSTLY = 25_000
_ONE_AT_A_TIME = threading.Lock()


def _factorisations(jaxpr: Any) -> list[tuple[int, int]]:
    """How many matrices each has, and the most that one can cost."""
    found = []
    for equation in jaxprs.equations(jaxpr):
        if multiple := jaxprs.FACTORISATIONS.get(equation.primitive.name):
            shapes = [atom.aval.shape for atom in equation.invars]
            entries = max(math.prod(shape[-2:]) for shape in shapes)
            found.append((math.prod(shapes[0][:-2]), multiple * entries * min(shapes[0][-2:])))
    return found


def has_costly_factorisation(jaxpr: Any) -> bool:
    return any(cost >= _COSTLY for _, cost in _factorisations(jaxpr))


def may_wait(jaxpr: Any) -> bool:
    has_stack = any(n > 1 and n * cost >= _SHARED_OUT for n, cost in _factorisations(jaxpr))
    return has_stack or any(e.primitive.name == "fft" for e in jaxprs.equations(jaxpr))


def can_spread(function: Callable[..., Any], devices: tuple[Any, ...], *examples: Any) -> bool:
    """The CPU devices of one process share one pool, and cannot be made to take turns."""
    is_one_pool = all(
        d.platform == "cpu" and d.process_index == devices[0].process_index for d in devices
    )
    return not (len(devices) > 1 and is_one_pool and may_wait(jaxprs.trace(function, *examples)[0]))


def alone(program: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(program, updated=())
    def run(*arguments: Any) -> Any:
        with _ONE_AT_A_TIME:
            return jax.block_until_ready(program(*arguments))

    return run
