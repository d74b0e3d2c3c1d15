"""Running a batch of independent chains on the hardware at hand."""

import contextlib
import functools
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec
from threadpoolctl import ThreadpoolController

from gmc_jax.common import xla
from gmc_jax.common.checks import with_plain_settings
from gmc_jax.common.machine import num_cores
from gmc_jax.common.trees import Tree, take
from gmc_jax.common.xla import safe_jit

# A group of chains whose arrays fit the processor's cache runs much faster than a larger one.
_CACHE_ENTRIES = 32_768
# With fewer than this, handing a group to a thread costs more than the core gives.
_THREAD_ENTRIES = 512
# Fetching so many bytes takes less time than compiling a slice ever saves.
_SMALL_TRANSFER = 2**21
# Each thread of a copy gets at least so many bytes.
_SHARED_COPY = 2**23
_BLAS_OWNER = threading.Lock()


def read_devices(devices: Any) -> tuple[Any, ...] | None:
    if devices is None:
        return None
    if isinstance(devices, int) and not isinstance(devices, bool):
        if not 1 <= devices <= jax.device_count():
            raise ValueError(f"devices is {devices}, but JAX sees {jax.device_count()} device(s).")
        return tuple(jax.devices()[:devices])
    listed = tuple(devices) if isinstance(devices, Sequence | np.ndarray) else (devices,)
    if not listed or not all(isinstance(device, jax.Device) for device in listed):
        raise TypeError(
            f"devices must be a number or a list of JAX devices, but it is {devices!r}."
        )
    if len(set(listed)) < len(listed):
        raise ValueError(f"devices lists a device twice: {devices!r}.")
    return listed


def group_size(num_chains: int, entries_per_chain: int) -> int:
    """How many chains one call runs. XLA gives a small loop one core, so each core gets a group."""
    if not xla.on_cpu():
        return num_chains
    cores = min(num_cores(), max(1, num_chains * entries_per_chain // _THREAD_ENTRIES))
    rounds = -(-num_chains // (cores * max(1, _CACHE_ENTRIES // entries_per_chain)))
    return -(-num_chains // (cores * rounds))


@functools.cache
def _pool(process_id: int, purpose: str) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(max(num_cores(), 2 * (purpose == "compile")), f"gmc_jax {purpose}")


@functools.cache
def _blas() -> ThreadpoolController:
    # JAX takes its LAPACK from SciPy, and only a loaded library can be found.
    import scipy.linalg  # noqa: F401

    return ThreadpoolController().select(user_api="blas")


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """After each LAPACK call, OpenBLAS's own threads spin on the cores that the groups need."""
    with contextlib.ExitStack() as stack:
        # Only the first of several runs at once knows the setting to put back.
        if _BLAS_OWNER.acquire(blocking=False):
            stack.callback(_BLAS_OWNER.release)
            stack.enter_context(_blas().limit(limits=1))
        yield


def submit(purpose: str, function: Callable[..., Any], *arguments: Any) -> Future[Any]:
    # JAX's settings belong to a thread.
    config: Any = jax.config
    x64, device = config.jax_enable_x64, config.jax_default_device

    def work() -> Any:
        with jax.enable_x64(x64), jax.default_device(device):
            return with_plain_settings(function)(*arguments)

    return _pool(os.getpid(), purpose).submit(work)


def in_background(compile_it: Callable[[], Any]) -> Future[Any]:
    return submit("compile", compile_it)


def start_each(function: Callable[[Any], Any], items: Sequence[Any]) -> Callable[[], list[Any]]:
    """A thread for each item, if that gains anything. Gives the way to wait for the outcomes."""
    if len(items) == 1 or num_cores() == 1:
        outcomes = list(map(function, items))
        return lambda: outcomes
    futures = [submit("run", function, item) for item in items]
    return lambda: [future.result() for future in futures]


def split_groups(chains: Tree, size: int) -> list[Tree]:
    """The last group is filled with copies, so that one program serves all."""
    total = len(jax.tree.leaves(chains)[0])
    if size == total:
        return [chains]
    picks: list[Any] = [slice(start, start + size) for start in range(0, total, size)]
    if total % size:
        picks[-1] = np.minimum(np.arange(picks[-1].start, picks[-1].stop), total - 1)
    return [take(chains, pick) for pick in picks]


def join_groups(groups: list[Tree], total: int) -> Tree:
    if len(groups) == 1:
        return jax.tree.map(lambda x: np.asarray(x)[:total], groups[0])
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:total], *groups)


def fetch(array: Any, *counts: int) -> np.ndarray:
    """On the host, so many entries of its first axes. What is left out stays on the device."""
    if isinstance(array, jax.Array) and array.nbytes > _SMALL_TRANSFER and not xla.on_cpu():
        # Each size of slice is a program of its own.
        ends = [
            min(1 << (n - 1).bit_length(), size)
            for n, size in zip(counts, array.shape, strict=False)
        ]
        array = array[tuple(map(slice, ends))]
        # A card writes to pinned memory some twenty times as fast.
        array = jax.device_put(array, array.sharding.with_memory_kind("pinned_host"))
    return np.asarray(array)[tuple(map(slice, counts))]


def fetch_all(tree: Tree) -> Tree:
    """From an accelerator, each copy begins before the last one has ended."""
    return jax.tree.map(np.asarray, tree) if xla.on_cpu() else jax.device_get(tree)


def copy_into(buffer: np.ndarray, values: np.ndarray) -> None:
    """Fresh memory is slow to touch, so a large copy is shared among the cores."""
    step = max(len(buffer) // min(num_cores(), 1 + values.nbytes // _SHARED_COPY), 1)
    parts = [slice(first, first + step) for first in range(0, len(buffer), step)]
    start_each(lambda rows: np.copyto(buffer[rows], values[rows]), parts)()


def fetch_row(tree: Tree, index: int) -> Tree:
    """On the host, that entry of the second axis."""
    if xla.on_cpu():
        return jax.tree.map(lambda x: np.asarray(x)[:, index], tree)
    return jax.tree.map(
        lambda x: np.asarray(jax.lax.dynamic_index_in_dim(x, index, 1, False)), tree
    )


def _mesh(devices: tuple[Any, ...]) -> Mesh:
    return Mesh(np.array(devices), ("chain",), axis_types=(AxisType.Auto,))


def on_devices(tree: Tree, devices: tuple[Any, ...] | None) -> Tree:
    """Whole on each, where `spread` wants its arguments."""
    if not devices:
        return jax.device_put(tree, xla.home_device())
    everywhere = NamedSharding(_mesh(devices), PartitionSpec())
    return jax.tree.map(
        lambda x: jax.make_array_from_callback(x.shape, everywhere, x.__getitem__), tree
    )


def spread(function: Callable[..., Tree], devices: tuple[Any, ...]) -> Callable[..., Tree]:
    """Shard the first argument's chains over devices; every host gets the whole outcome."""
    mesh = _mesh(devices)
    by_chain, whole = PartitionSpec("chain"), PartitionSpec()

    def sharded(chains: Tree, *shared: Any) -> Tree:
        total = len(jax.tree.leaves(chains)[0])
        padded = take(chains, jnp.minimum(jnp.arange(total + -total % len(devices)), total - 1))
        specs = (by_chain, *[whole] * len(shared))
        outcome = jax.shard_map(
            function, mesh=mesh, in_specs=specs, out_specs=by_chain, check_vma=False
        )(padded, *shared)
        return take(outcome, slice(total))

    everywhere = NamedSharding(mesh, whole)
    return safe_jit(sharded, in_shardings=everywhere, out_shardings=everywhere)
