"""Whether a data frame or a series in `args` means what it would mean in plain Python."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gmc_jax.common import jaxprs
from gmc_jax.common.checks import float_dtype
from gmc_jax.common.doubts import Doubt
from gmc_jax.manifolds.layout import Layout
from gmc_jax.runtime import programs
from gmc_jax.runtime.args import name_of, unwrapped
from gmc_jax.runtime.fingerprint import Fingerprint

_POINTS = 4


def frame_doubts(
    logdensity_fn: Callable[..., Any], layout: Layout, given: Any, read: Any
) -> Iterator[Doubt]:
    """`read` is what the density gets in place of the `given` arguments."""
    leaves = jax.tree_util.tree_leaves_with_path(given)
    names = [name_of(path) for path, leaf in leaves if hasattr(leaf, "to_numpy")]
    if names and _differ(logdensity_fn, layout, given, read):
        yield Doubt(
            "data_frame",
            f"The density gets {', '.join(names)} as a matrix or as arrays of columns, and gives "
            "other values than it does with the data frame itself: [0] is a row, mean() is of all "
            "cells, std() divides by n, and NaN is not skipped. If the frame is meant, bind it "
            "with functools.partial. If the matrix is, pass frame.to_numpy().",
        )


def _differ(logdensity_fn: Any, layout: Layout, given: Any, read: Any) -> bool:
    def at_random_points(args: Any) -> Callable[[Any], Any]:
        def value(key: Any) -> Any:
            position = layout.position(layout.random_coordinates(key, float_dtype()))
            return logdensity_fn(position, *unwrapped(args))

        return lambda key: jax.vmap(value)(jax.random.split(key, _POINTS))

    with jax.ensure_compile_time_eval():
        key = jax.random.key(0)
    try:
        plain = jaxprs.trace(at_random_points(given), key)
    except Exception:  # it cannot be read as a frame, so there is only one reading
        return False
    try:
        ours = jaxprs.trace(at_random_points(read), key)
        if Fingerprint(ours[0]) == Fingerprint(plain[0]) and all(
            map(np.array_equal, ours[1], plain[1])
        ):
            return False
    except Exception:  # it needs JAX's arrays, which it gets below
        pass

    def both(key: Any, read: Any) -> Any:
        return jnp.stack([at_random_points(args)(key) for args in (given, read)])

    try:
        with jax.ensure_compile_time_eval():
            first, second = np.asarray(programs.run_once(None, both, key, read))
    except jax.errors.JAXTypeError:  # some other argument is traced
        return False
    tolerance = np.finfo(float_dtype()).eps ** 0.5
    return not np.allclose(first, second, tolerance, tolerance, equal_nan=True)
