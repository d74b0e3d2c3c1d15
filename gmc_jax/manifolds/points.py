"""Reading a position as a user spelled it."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gmc_jax.common.anywhere import namespace
from gmc_jax.common.checks import float_dtype
from gmc_jax.common.trees import Tree, is_traced, named_leaves
from gmc_jax.manifolds.base import Manifold, point_dtype
from gmc_jax.manifolds.circle import Circle
from gmc_jax.manifolds.implicit import Implicit
from gmc_jax.manifolds.layout import Layout
from gmc_jax.manifolds.poses import RigidMotion
from gmc_jax.manifolds.power import map_leading, unwrap
from gmc_jax.manifolds.rank import rank_of
from gmc_jax.manifolds.rotations import SpecialOrthogonal
from gmc_jax.manifolds.transformed import Transformed

# Rounding to a few decimals is forgiven; a point further off than this is a mistake.
NEAR = 0.02
# Runs a function on arrays. The key says all that the function computes, or is None.
Run = Callable[..., Any]


class BadPoint(ValueError):
    """It has the right shape, but is not on the manifold."""


def leaves_like(layout: Layout, tree: Tree, what: str, *, may_lack: bool = False) -> list[Any]:
    """One entry of `tree` for each factor. Lists, tuples and dicts may stand in for each other.

    With `may_lack`, a factor that is left out gets None.
    """
    try:
        return layout.structure.flatten_up_to(tree)
    except (ValueError, TypeError):
        pass
    paths = [path for path, _ in jax.tree_util.tree_leaves_with_path(layout.manifold)]
    found = {name: _follow(tree, path) for name, path in zip(layout.names, paths, strict=True)}
    missing = [name for name, value in found.items() if value is _ABSENT]
    present = [value for value in found.values() if value is not _ABSENT]
    extra = [
        name
        for name in named_leaves(tree)
        if not any(name == known or name.startswith(f"{known}.") for known in layout.names)
    ]
    has_extra = extra and len(jax.tree.leaves(tree)) > len(jax.tree.leaves(present))
    if has_extra or (missing and not (may_lack and present)):
        faults = [f"lacks {missing}"] * bool(missing) + [f"has the extra {extra[:5]}"] * bool(extra)
        raise ValueError(
            f"{what} must have one entry for each of {list(layout.names)}, "
            f"but it {' and '.join(faults)}."
        )
    return [None if value is _ABSENT else value for value in found.values()]


_ABSENT = object()


def _follow(tree: Tree, path: Any) -> Any:
    for entry in path:
        key = next(getattr(entry, kind) for kind in ("key", "name", "idx") if hasattr(entry, kind))
        if isinstance(tree, dict):
            tree = tree.get(key, _ABSENT)
        elif isinstance(key, int) and isinstance(tree, tuple | list):
            tree = tree[key] if key < len(tree) else _ABSENT
        else:
            tree = getattr(tree, str(key), _ABSENT)
    return tree


def read_position(layout: Layout, position: Tree, what: str) -> Tree:
    """Check one position and move it onto the manifold. Floating arrays keep their precision."""
    arrays = _read_arrays(layout, position, what, None)
    floating = [
        jnp.finfo(a.dtype).dtype for a in arrays if isinstance(a, Array) and a.dtype.kind in "fc"
    ]
    dtype = jnp.result_type(np.float32, *floating) if floating else float_dtype()
    return layout.structure.unflatten(_onto_manifold(layout, arrays, what, dtype, _run_jitted))


def read_starts(layout: Layout, start: Tree, what: str, count: int, run: Run) -> list[Any]:
    """For each factor a point for each chain, or None where `start` leaves it out."""
    if start is None:
        return [None] * len(layout.factors)
    try:
        arrays = _read_arrays(layout, start, what, count)
    except (ValueError, TypeError) as error:
        arrays = _read_each_chain(layout, start, what, count, error)
    points = _onto_manifold(layout, arrays, what, float_dtype(), run)
    pairs = zip(points, layout.factors, strict=True)
    return [x if x is None else namespace(x).broadcast_to(x, (count, *f.shape)) for x, f in pairs]


def _read_arrays(
    layout: Layout, position: Tree, what: str, count: int | None, may_lack: bool = False
) -> list[Any]:
    may_lack = may_lack or count is not None
    values, arrays = leaves_like(layout, position, what, may_lack=may_lack), []
    for name, factor, value in zip(layout.names, layout.factors, values, strict=True):
        label = f"{what} of {name!r}"
        arrays.append(None if value is None and may_lack else _read_array(label, value, factor))
        if arrays[-1] is not None:
            _check_shape(label, factor, arrays[-1].shape, count)
    return arrays


def _read_each_chain(
    layout: Layout, start: Tree, what: str, count: int, error: Exception
) -> list[Any]:
    """`error` is what reading `start` as one pytree gave."""
    if not isinstance(start, list | tuple) or not start:
        raise error
    try:
        chains = [_read_arrays(layout, one, what, None, may_lack=True) for one in start]
    except (ValueError, TypeError):
        if len(start) == count and all(isinstance(one, dict) for one in start):
            raise
        raise error from None
    if len(chains) != count:
        raise ValueError(f"{what} lists {len(chains)} starts, but there are {count} chains.")
    if len({tuple(x is None for x in chain) for chain in chains}) > 1:
        raise ValueError(f"{what} must give the same parameters for every chain.")
    return [None if x[0] is None else namespace(x).stack(x) for x in zip(*chains, strict=True)]


def _read_array(label: str, value: Any, factor: Manifold) -> Any:
    try:
        array: Any = value if isinstance(value, Array) else None
        if array is None:
            array = jnp.asarray(value) if is_traced(value) else np.array(value)
    except ValueError as error:
        raise ValueError(f"{label} must be a rectangular array of numbers: {error}") from None
    if array.dtype.kind == "c" and not factor._is_complex:
        raise TypeError(f"{label} must be real, but it is complex.")
    if array.dtype.kind in "OSU":
        raise TypeError(f"{label} must be an array of numbers, but it is {value!r}.")
    return array


def _check_shape(label: str, factor: Manifold, shape: tuple[int, ...], count: int | None) -> None:
    wanted = tuple(factor.shape)
    if shape == wanted or (count is not None and shape == (count, *wanted)):
        return
    each = "" if count is None else f", or {(count, *wanted)} with one for each chain"
    is_transposed = len(wanted) > 1 and shape[-2:] == wanted[-2:][::-1] != wanted[-2:]
    hint = " It looks transposed." if is_transposed else ""
    raise ValueError(f"{label} has shape {shape}, but {factor!r} wants {wanted}{each}.{hint}")


def _mend(base: Manifold, array: Array) -> tuple[Array, Array, Array]:
    """The nearest point, the point to use, and its free coordinates."""
    batch = array.ndim - len(base.shape)
    nearest = map_leading(base.nearest, batch)(array)
    if not isinstance(base, Transformed):
        return nearest, nearest, nearest
    # The round trip mends sums and symmetry, yet keeps entries that are tiny.
    free = map_leading(base._unconstrain, batch)(array)
    return nearest, map_leading(base._constrain, batch)(free)[0], free


def _mend_all(bases: tuple[Manifold, ...], arrays: list[Any]) -> list[Any]:
    return [None if x is None else _mend(base, x) for base, x in zip(bases, arrays, strict=True)]


_jitted_mend_all = jax.jit(_mend_all, static_argnums=0)


def _run_jitted(key: Any, function: Callable[..., Any], arrays: list[Any]) -> Any:
    return function(arrays) if key is None else _jitted_mend_all(key, arrays)


def _onto_manifold(layout: Layout, arrays: list[Any], what: str, dtype: Any, run: Run) -> list[Any]:
    bases = tuple(unwrap(factor)[0] for factor in layout.factors)
    pairs = zip(arrays, (point_dtype(base, dtype) for base in bases), strict=True)
    arrays = [x if x is None or x.dtype == own else x.astype(own) for x, own in pairs]
    # A user's code may read data that has changed since it was compiled.
    mended = run(bases if layout.is_built_in else None, functools.partial(_mend_all, bases), arrays)
    for name, factor, array, outcome in zip(
        layout.names, layout.factors, arrays, mended, strict=True
    ):
        if outcome is not None and not is_traced(outcome):
            _check_point(f"{what} of {name!r}", factor, np.asarray(array), *outcome)
    return [None if outcome is None else outcome[1] for outcome in mended]


def _check_point(
    label: str, factor: Manifold, given: np.ndarray, nearest: Any, point: Any, free: Any
) -> None:
    base = unwrap(factor)[0]
    if not np.isfinite(given).all():
        raise BadPoint(f"{label} must be finite, but it holds NaN or infinity.")
    if isinstance(base, Implicit):
        _check_solution(label, base, given.reshape(-1, *base.shape), nearest)
    if isinstance(base, SpecialOrthogonal) and (np.linalg.det(given) < -0.5).any():
        raise BadPoint(
            f"{label} has determinant -1, so it is a reflection, but {factor!r} wants a rotation. "
            "Negate one column."
        )
    if isinstance(base, RigidMotion):
        _check_pose(label, factor, given, np.asarray(nearest))
    distance = np.abs(np.asarray(nearest) - given).max()
    if not isinstance(base, Circle) and not distance <= NEAR * max(1, np.abs(given).max()):
        fault = "is zero" if not given.any() else f"is far from the manifold (by {distance:.3g})"
        raise BadPoint(
            f"{label} {fault}, but a point of {factor!r} is wanted. "
            "The manifold's method nearest moves a nonzero array onto it."
        )
    if isinstance(base, Transformed) and not (np.isfinite(free).all() and np.isfinite(point).all()):
        raise BadPoint(f"{label} is on or outside the edge of {factor!r}; start strictly inside.")


def _check_pose(label: str, factor: Manifold, given: np.ndarray, nearest: np.ndarray) -> None:
    """A long shift must not excuse a wrong rotation."""
    if np.abs(given - nearest)[..., -1, :].max() > NEAR:
        raise BadPoint(f"{label} must end in the row [0, ..., 0, 1]. Is it transposed?")
    if not np.abs(given - nearest).max() <= NEAR:
        raise BadPoint(f"{label} must hold a rotation in its top left block, as {factor!r} does.")


def _check_solution(label: str, manifold: Implicit, arrays: Any, nearest: Any) -> None:
    jacobians = np.asarray(jax.jit(jax.vmap(manifold._jacobian))(arrays))
    if not np.isfinite(jacobians).all() or rank_of(jacobians).min() < manifold._rank:
        raise BadPoint(
            f"The Jacobian of the constraint loses rank at {label}: its equations are dependent "
            "there, though not elsewhere. Start away from the singular point."
        )
    if not np.isfinite(nearest).all():
        raise BadPoint(f"The constraint has no solution near {label}.")
