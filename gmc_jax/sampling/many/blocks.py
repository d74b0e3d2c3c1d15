"""Running data sets through one traced program, a block at a time, on all cores or devices."""

import collections
import functools
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import numpy as np

from gmc_jax.common import xla
from gmc_jax.common.machine import num_cores
from gmc_jax.common.trees import Tree, take
from gmc_jax.results.result import Result
from gmc_jax.runtime import programs, workers
from gmc_jax.runtime.effort import Effort

# A CPU gains nothing by lock step. Each device of a block takes so many data sets in turn.
_IN_TURN = 8
# On an accelerator each takes up to so many at once, whose draws take up to so much room.
_IN_LOCK_STEP, _DRAW_BYTES = 1024, 2**29


def block_size(count: int, bytes_each: int, devices: tuple[Any, ...] | None) -> int:
    if xla.on_cpu():
        return _IN_TURN * len(devices) if devices else 1
    return min(max(min(_IN_LOCK_STEP, _DRAW_BYTES // bytes_each), 1) * len(devices or [0]), count)


def in_blocks(
    run: Callable[[Tree, Tree], Result],
    own: Callable[[np.ndarray], Tree],
    shared: Tree,
    rows: np.ndarray,
    size: int,
    devices: tuple[Any, ...] | None,
    key: Hashable,
    effort: Effort,
) -> Iterator[Result]:
    """`run` for each of the rows in turn. `own` gives the inputs of some rows."""

    def of_block(block: Tree, shared: Tree) -> Result:
        def one(own: Tree) -> Result:
            return run(own, shared)

        return jax.lax.map(one, block) if xla.on_cpu() else jax.vmap(one)(block)

    def inputs(first: int) -> Tree:
        return _as_inputs(own(rows[np.minimum(first + np.arange(size), len(rows) - 1)]))

    shared = _as_inputs(shared)
    if devices:
        spread = functools.partial(workers.spread, of_block, devices)
        program = programs.remembered((key, devices), spread) if key else spread()
        shared = workers.on_devices(shared, devices)
    else:
        program = programs.Program(of_block, inputs(0), shared, key=key, effort=effort)
        program.wait()
        shared = jax.device_put(shared, xla.home_device())

    def fetched(first: int) -> Result:
        return jax.tree.map(np.asarray, program(inputs(first), shared))

    # All hosts must launch their programs in one order.
    ahead = 0 if devices else 4 * num_cores() if xla.on_cpu() else 1
    firsts, pending = range(0, len(rows), size), collections.deque[Any]()
    try:
        for number, first in enumerate(firsts):
            for later in firsts[number + len(pending) : number + ahead + 1]:
                pending.append(workers.submit("block", fetched, later))
            block = pending.popleft().result()
            yield from (take(block, k) for k in range(min(size, len(rows) - first)))
    finally:
        for future in pending:
            future.cancel()


def _as_inputs(tree: Tree) -> Tree:
    def canonical(x: Any) -> Any:
        if isinstance(x, jax.Array):
            return x if jax.dtypes.issubdtype(x.dtype, jax.dtypes.prng_key) else np.asarray(x)
        return np.asarray(x, jax.dtypes.canonicalize_dtype(np.asarray(x).dtype.newbyteorder("=")))

    return jax.tree.map(canonical, tree)
