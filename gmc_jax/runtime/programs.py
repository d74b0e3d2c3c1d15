"""Compiling programs, and finding them again. The options apply to those alone."""

import functools
import inspect
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from concurrent.futures import Future
from typing import Any

import jax
import numpy as np

from gmc_jax.common import jaxprs
from gmc_jax.common.meshes import on_one_device
from gmc_jax.common.trees import Tree, is_traced
from gmc_jax.common.xla import (
    cached_however_quick,
    full_precision,
    has_cpu_compiler,
    home_device,
    is_tracing,
)
from gmc_jax.runtime import thread_pool, workers
from gmc_jax.runtime.effort import LEAST, Effort
from gmc_jax.runtime.fingerprint import Fingerprint
from gmc_jax.runtime.stopwatch import compiling

# Each program holds memory maps, of which a process may have only so many.
_SHELF_SIZE = 48


@jax.tree_util.register_static
class _Shelf:
    def __init__(self) -> None:
        self.programs: OrderedDict[Any, Any] = OrderedDict()
        self.lock = threading.Lock()


def _new_shelf() -> _Shelf:
    return _Shelf()


def remembered(key: Hashable, make: Callable[[], Any]) -> Any:
    """JAX traces `_new_shelf` once for each of its settings, and again after `clear_caches`."""
    shelf = jax.eval_shape(_new_shelf)
    with shelf.lock:
        found = shelf.programs.pop(key, None)
    if found is None or (isinstance(found, Future) and found.done() and found.exception()):
        found = make()
    with shelf.lock:
        shelf.programs[key] = found
        if len(shelf.programs) > _SHELF_SIZE:
            shelf.programs.popitem(last=False)
    return found


def _blank(leaf: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(leaf.shape, leaf.dtype)


class Program:
    """`function`, for arguments shaped like `examples`. It compiles in the background.

    `key` must say all that the function computes. Without one it is traced to find out.
    """

    @on_one_device()
    @compiling()
    def __init__(
        self, function: Callable[..., Tree], *examples: Tree, key: Hashable, effort: Effort = LEAST
    ) -> None:
        leaves, structure = jax.tree.flatten(examples)
        inputs, self._constants = list(map(_blank, leaves)), []
        outputs: list[Any] = []

        def flat(constants: list[Any], *leaves: Any) -> list[Any]:
            outcome, shape = jax.tree.flatten(function(*jax.tree.unflatten(structure, leaves)))
            outputs.append(shape)
            return outcome

        runs, self._structure = flat, None
        if key is None:
            jaxpr, constants, _ = jaxprs.trace(functools.partial(flat, []), *inputs)
            if is_traced(constants):
                raise NeedsTrace
            self._constants, self._structure = jax.device_put(constants, home_device()), outputs[0]
            runs, key = functools.partial(jaxprs.evaluate, jaxpr), Fingerprint(jaxpr)
        else:
            key = (key, structure, tuple((x.shape, x.dtype) for x in inputs))

        def make() -> Future[Any]:
            future = start_compiling(
                runs, list(map(_blank, self._constants)), *inputs, effort=effort
            )
            future.structure = outputs[0]  # type: ignore[attr-defined]
            return future

        self._future = remembered((key, effort, home_device()), make)
        self._structure = self._structure or self._future.structure

    def wait(self) -> None:
        self._future.result()

    @property
    def bytes(self) -> int:
        """That a call holds on its device, beside the outcome of the call before."""
        sizes = inspect.unwrap(self._future.result()).memory_analysis()
        return (
            sizes.argument_size_in_bytes + sizes.temp_size_in_bytes + 2 * sizes.output_size_in_bytes
        )

    @on_one_device()
    def __call__(self, *arguments: Tree) -> Tree:
        outcome = self._future.result()(self._constants, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(self._structure, outcome)


@on_one_device()
@full_precision()
def run_once(
    key: Hashable, function: Callable[..., Tree], *arguments: Tree, effort: Effort = LEAST
) -> Tree:
    """In NumPy arrays; or under a trace, as part of it."""
    if is_tracing(arguments):
        return function(*jax.tree.map(jax.numpy.asarray, arguments))
    arguments = jax.device_put(arguments, home_device())
    try:
        program = Program(function, *arguments, key=key, effort=effort)
    except NeedsTrace:
        return function(*arguments)
    return jax.tree.map(np.asarray, program(*arguments))


class NeedsTrace(Exception):
    """The function closes over a traced value, so it can only be part of that trace."""


def start_compiling(function: Callable[..., Any], *arguments: Any, effort: Effort) -> Future[Any]:
    # Under jit it is traced only once, for the look and for the program.
    function, is_cpu = jax.jit(function), has_cpu_compiler()
    may_wait = is_cpu and thread_pool.may_wait(jax.make_jaxpr(function)(*arguments))
    lowered = jax.jit(function, compiler_options=effort.options()).lower(*arguments)

    def compile_it() -> Any:
        with compiling(), cached_however_quick():
            compiled = lowered.compile()
        return thread_pool.alone(compiled) if may_wait else compiled

    return workers.in_background(compile_it)
