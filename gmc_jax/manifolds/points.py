"""Reading a position as a user spelled it."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gmc_jax._checks import float_dtype
from gmc_jax._trees import Tree, is_traced, named_leaves
from gmc_jax.manifolds.base import Compact, Manifold
from gmc_jax.manifolds.chart import Chart
from gmc_jax.manifolds.circle import Circle
from gmc_jax.manifolds.implicit import Implicit
from gmc_jax.manifolds.layout import Layout
from gmc_jax.manifolds.power import map_leading, unwrap
from gmc_jax.manifolds.rotations import SpecialOrthogonal

# Rounding to a few decimals is forgiven; a point further off than this is a mistake.
NEAR = 0.02


def leaves_like(layout: Layout, tree: Tree, what: str) -> list[Any]:
    """One entry of `tree` for each factor. Lists, tuples and dicts may stand in for each other."""
    try:
        return layout.structure.flatten_up_to(tree)
    except (ValueError, TypeError):
        pass
    paths = [path for path, _ in jax.tree_util.tree_leaves_with_path(layout.manifold)]
    found = {name: _follow(tree, path) for name, path in zip(layout.names, paths, strict=True)}
    missing = [name for name, value in found.items() if value is _ABSENT]
    extra = [
        name
        for name in named_leaves(tree)
        if not any(name == known or name.startswith(f"{known}.") for known in layout.names)
    ]
    if missing or (extra and len(jax.tree.leaves(tree)) > len(jax.tree.leaves(found))):
        faults = [f"lacks {missing}"] * bool(missing) + [f"has the extra {extra[:5]}"] * bool(extra)
        raise ValueError(
            f"{what} must have one entry for each of {list(layout.names)}, "
            f"but it {' and '.join(faults)}."
        )
    return list(found.values())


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


def read_position(
    layout: Layout, position: Tree, what: str, *, count: int | None = None, dtype: Any = None
) -> Tree:
    """Check a position and move it onto the manifold. With `count`, give one for each chain."""
    entries = zip(layout.names, leaves_like(layout, position, what), strict=True)
    arrays = [_read_array(f"{what} of {name!r}", value) for name, value in entries]
    if dtype is None:
        floating = [a.dtype for a in arrays if isinstance(a, jax.Array) and a.dtype.kind == "f"]
        dtype = jnp.result_type(np.float32, *floating) if floating else float_dtype()
    labels = [f"{what} of {name!r}" for name in layout.names]
    for label, factor, array in zip(labels, layout.factors, arrays, strict=True):
        _check_shape(label, factor, array.shape, count)
    points = []
    for label, factor, array in zip(labels, layout.factors, arrays, strict=True):
        point = _onto_manifold(label, factor, jnp.asarray(array.astype(dtype)))
        points.append(point if count is None else jnp.broadcast_to(point, (count, *factor.shape)))
    return layout.structure.unflatten(points)


def _read_array(label: str, value: Any) -> Any:
    try:
        array = (
            jnp.asarray(value) if is_traced(value) or isinstance(value, Array) else np.array(value)
        )
    except ValueError as error:
        raise ValueError(f"{label} must be a rectangular array of numbers: {error}") from None
    if array.dtype.kind == "c":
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
    if not isinstance(base, Chart):
        return nearest, nearest, nearest
    # The round trip mends sums and symmetry, yet keeps entries that are tiny.
    free = map_leading(base._unconstrain, batch)(array)
    return nearest, map_leading(base._constrain, batch)(free)[0], free


_compiled_mend = jax.jit(_mend, static_argnums=0)


def _onto_manifold(label: str, factor: Manifold, array: Array) -> Array:
    base = unwrap(factor)[0]
    # A user's code may read data that has changed since it was compiled.
    is_fixed = isinstance(base, Chart | Compact)
    nearest, point, free = (_compiled_mend if is_fixed else _mend)(base, array)
    if is_traced(point):
        return point
    given = np.asarray(array)
    if not np.isfinite(given).all():
        raise ValueError(f"{label} must be finite, but it holds NaN or infinity.")
    if isinstance(base, Implicit):
        _check_solution(label, base, array.reshape(-1, *base.shape), nearest)
    if isinstance(base, SpecialOrthogonal) and (np.linalg.det(given) < -0.5).any():
        raise ValueError(
            f"{label} has determinant -1, so it is a reflection, but {factor!r} wants a rotation. "
            "Negate one column."
        )
    distance = np.abs(np.asarray(nearest) - given).max()
    if not isinstance(base, Circle) and not distance <= NEAR * max(1, np.abs(given).max()):
        fault = "is zero" if not given.any() else f"is far from the manifold (by {distance:.3g})"
        raise ValueError(
            f"{label} {fault}, but a point of {factor!r} is wanted. "
            "The manifold's method nearest moves a nonzero array onto it."
        )
    if isinstance(base, Chart) and not (np.isfinite(free).all() and np.isfinite(point).all()):
        raise ValueError(f"{label} is on or outside the edge of {factor!r}; start strictly inside.")
    return point


def _check_solution(label: str, manifold: Implicit, arrays: Array, nearest: Array) -> None:
    jacobians = np.asarray(jax.vmap(manifold._jacobian)(arrays))
    lengths = np.linalg.norm(jacobians, axis=-1, keepdims=True)
    is_sound = np.isfinite(lengths).all() and lengths.all()
    tolerance = np.sqrt(np.finfo(jacobians.dtype).eps)
    if not is_sound or np.linalg.svd(jacobians / lengths, compute_uv=False).min() < tolerance:
        raise ValueError(
            f"The Jacobian of the constraint loses rank at {label}. "
            "Drop repeated equations, or start away from the singular point."
        )
    if not np.isfinite(nearest).all():
        raise ValueError(f"The constraint has no solution near {label}.")
