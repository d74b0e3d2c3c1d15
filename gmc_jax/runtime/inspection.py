"""What a traced density shows to be wrong with it, or with its data."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from gmc_jax.common import jaxprs
from gmc_jax.common.doubts import Doubt
from gmc_jax.common.trees import is_traced
from gmc_jax.distributions import marks
from gmc_jax.runtime.args import name_of

# An index is seldom larger than this, and an integer that has wrapped is seldom smaller.
_LARGE = 2**16


def _overflows(array: Any) -> bool:
    if (
        not issubclass(type(array), np.ndarray)
        or array.dtype.kind not in "iu"
        or array.itemsize < 8
    ):
        return False
    limits = np.iinfo(f"{array.dtype.kind}4")
    return bool(array.size) and (int(array.min()) < limits.min or int(array.max()) > limits.max)


def wrapped_integers(
    jaxpr: Any, constants: list[Any], args: Any, retrace: Callable[[], Any]
) -> Iterator[Doubt]:
    """`args` are the last inputs of `jaxpr`; `retrace` traces the density once more."""
    if jax.dtypes.canonicalize_dtype(int).itemsize == 8:
        return
    atoms = [x for equation in jaxpr.eqns for x in equation.invars] + list(jaxpr.outvars)
    leaves, used = jax.tree_util.tree_leaves_with_path(args), set(map(id, atoms))
    inputs = jaxpr.invars[len(jaxpr.invars) - len(leaves) :]
    pairs = zip(leaves, inputs, strict=True)
    places = [name_of(path) for (path, x), v in pairs if id(v) in used and _overflows(x)]
    places += ["an array that the density closes over"] * _closes_over_wide(
        jaxpr, constants, retrace
    )
    if places:
        yield Doubt(
            "integers",
            f"The integers in {', '.join(places)} do not fit in 32 bits, so JAX wraps them around "
            "and the density sees other numbers. Turn on 64-bit mode, with "
            "jax.config.update('jax_enable_x64', True), or subtract an offset in NumPy first.",
        )


def _integers(jaxpr: Any, constants: list[Any]) -> list[np.ndarray]:
    values = (x for x in (*constants, *jaxprs.held_values(jaxpr)) if not isinstance(x, jax.Array))
    return [x for x in map(np.asarray, values) if x.dtype.kind in "iu" and x.size]


def _closes_over_wide(jaxpr: Any, constants: list[Any], retrace: Callable[[], Any]) -> bool:
    """The trace has already wrapped them, so the arrays must be found as they were."""
    if not (seen := _integers(jaxpr, constants)):
        return False
    large = [x for x in seen if max(int(x.max()), -int(x.min())) > _LARGE]

    try:
        with jax.enable_x64(True):
            wide = list(filter(_overflows, _integers(*retrace()[:2])))
    except Exception:  # a density need not work in another precision
        return False
    # JAX has wide numbers of its own, such as the largest integer. They wrap to small ones.
    narrow = large + [x for x in seen if x.size > 1]
    return any(np.array_equal(array.astype(x.dtype), x) for array in wide for x in narrow)


def misused_laws(jaxpr: Any, values: list[Any]) -> list[Doubt]:
    """`values` are those of the constants and then the inputs, with None for the position."""
    labels = jaxprs.labels(jaxpr)
    found = [doubt for label in labels if (doubt := marks.unnormalized_doubt(label))]
    if any(map(marks.is_points_label, labels)):
        known = [None if is_traced(x) else x for x in values]
        for label, points in jaxprs.labelled(jaxpr, known, marks.is_points_label):
            found += marks.points_doubts(label, np.asarray(points))
    return list(dict.fromkeys(found))
