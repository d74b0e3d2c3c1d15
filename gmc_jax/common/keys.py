"""New keys without hashing, which is slow to compile. Threefry's streams are independent for any
two keys.
"""

from typing import Any

import jax
import numpy as np
from jax import Array


def numbered_key(bits: Array, number: Any) -> Array:
    """From random bits (..., 2): another key for each number."""
    change = (number.astype(np.uint32) * np.array([0, 1], np.uint32)).reshape(
        *[1] * (bits.ndim - 1), 2
    )
    return jax.random.wrap_key_data(bits ^ change, impl="threefry2x32")
