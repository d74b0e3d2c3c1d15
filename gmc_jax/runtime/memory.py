"""Room on the host for the draws, and on the device for the chains."""

import math
from typing import Any

import jax
import numpy as np

from gmc_jax.common.machine import host_memory
from gmc_jax.common.trees import Tree
from gmc_jax.common.xla import home_device


def bytes_of(shapes: Tree) -> int:
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(shapes))


def device_memory(devices: tuple[Any, ...] | None = None) -> float:
    """Of those devices together, or of the one in use. Infinite for a CPU, which has the host's."""
    own = next((x for x in devices or () if x.process_index == jax.process_index()), home_device())
    # An allocator that has reserved nothing gives a limit of 0.
    limit = (own.memory_stats() or {}).get("bytes_limit") or math.inf
    return len(devices or [own]) * limit


def fits(size: float, limit: float) -> bool:
    return size <= 0.9 * limit


def check_room(size: float, what: str, remedy: str, on_device: float | None = None) -> None:
    """`on_device` is the memory there, for what the host will not hold."""
    limit = host_memory() if on_device is None or on_device == math.inf else on_device
    if not fits(size, limit):
        raise ValueError(
            f"{what} would take {size / 1e9:,.1f} GB, but there is only {limit / 1e9:,.1f} GB of "
            f"memory{' on the device' * (limit == on_device)}. {remedy}"
        )


def aligned_zeros(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """JAX on a CPU takes over an array without copying it if it starts on a 64-byte boundary.

    Large zeros take no memory until they are written.
    """
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.zeros(size + 64, np.uint8)
    offset = -raw.ctypes.data % 64
    return raw[offset : offset + size].view(dtype).reshape(shape)
