"""Room for the draws."""

import math
from typing import Any

import jax
import numpy as np

from gmc_jax.common.machine import host_memory
from gmc_jax.common.trees import Tree


def bytes_of(shapes: Tree) -> int:
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(shapes))


def check_room(size: float, what: str, remedy: str) -> None:
    on_device = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", math.inf)
    limit = min(host_memory(), on_device)
    if size > 0.9 * limit:
        raise ValueError(
            f"{what} would take {size / 1e9:,.1f} GB, but there is only {limit / 1e9:,.1f} GB of "
            f"memory. {remedy}"
        )


def aligned_zeros(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """JAX on a CPU takes over an array without copying it if it starts on a 64-byte boundary.

    Large zeros take no memory until they are written.
    """
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.zeros(size + 64, np.uint8)
    offset = -raw.ctypes.data % 64
    return raw[offset : offset + size].view(dtype).reshape(shape)
