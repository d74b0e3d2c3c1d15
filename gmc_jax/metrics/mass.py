"""A metric that the user supplies: mass matrices, or one that warm-up fitted."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gmc_jax.common.checks import as_float
from gmc_jax.common.trees import Tree, is_traced
from gmc_jax.manifolds.base import Manifold, size_of
from gmc_jax.manifolds.layout import Layout
from gmc_jax.manifolds.points import leaves_like
from gmc_jax.manifolds.power import unwrap
from gmc_jax.metrics.base import Metric
from gmc_jax.metrics.blocks.diagonal import DiagonalMetric
from gmc_jax.metrics.catalogue import dense_metric, has_dense_metric, simple_metric, stack_like
from gmc_jax.metrics.roots import FullRoot, diagonal_root
from gmc_jax.metrics.tuned import Bound, TunedMetric


def read_masses(layout: Layout, masses: Tree, *, semidefinite: bool) -> list[Array | None]:
    """For each factor a checked matrix, a checked diagonal, or None for the identity."""
    read: list[Array | None] = []
    for i, mass in enumerate(leaves_like(layout, masses, "The mass matrix")):
        is_flat, factor = i in layout.flat, layout.factors[i]
        size = factor.dimension if is_flat else size_of(unwrap(factor)[0])
        label = f"The mass matrix of {layout.names[i]!r}"
        if mass is not None and not (is_flat or has_dense_metric(factor)):
            raise ValueError(f"{label} must be None: {factor!r} takes no mass matrix.")
        nullity = size - unwrap(factor)[0].dimension if semidefinite and not is_flat else 0
        read.append(None if mass is None else check_mass(label, mass, size, nullity))
    return read


def check_mass(label: str, given: Any, size: int, nullity: int) -> Array:
    # Without this, a constant matrix would be traced inside jit, and escape the checks.
    with jax.ensure_compile_time_eval():
        mass = as_float(given, label)
        mass = mass.reshape(1) if mass.shape == () and size == 1 else mass
    if mass.shape not in ((size,), (size, size)):
        raise ValueError(
            f"{label} has the wrong size: its shape is {mass.shape}, but ({size}, {size}) or the "
            f"diagonal ({size},) is wanted. A matrix point is flattened column by column."
        )
    if is_traced(mass):
        return mass
    matrix = np.asarray(mass, np.float64)
    if not np.isfinite(matrix).all():
        raise ValueError(f"{label} must be finite, but it holds NaN or infinity.")
    eps = np.finfo(mass.dtype).eps
    if np.abs(matrix - matrix.T).max() > np.sqrt(eps) * np.abs(matrix).max():
        raise ValueError(f"{label} is not symmetric.")
    # Scaling to a unit diagonal keeps the signs, and makes the rank independent of units.
    diagonal = np.diag(matrix) if matrix.ndim == 2 else matrix
    units = np.sqrt(np.where(diagonal == 0, 1, np.abs(diagonal)))
    values = np.linalg.eigvalsh(matrix / np.outer(units, units)) if matrix.ndim == 2 else None
    values = np.sign(matrix) if values is None else values
    tolerance = 4 * eps * np.sqrt(size) * np.abs(values).max()
    if values.min() < -tolerance:
        raise ValueError(f"{label} has a negative eigenvalue; it must be positive (semi-)definite.")
    rank = int((values > tolerance).sum())
    if rank < size - nullity:
        raise ValueError(
            f"{label} is singular{' on the tangent space' * bool(nullity)}: its rank is {rank}, "
            f"but at least {size - nullity} is wanted."
        )
    return mass


def as_matrix(mass: Array) -> Array:
    return jnp.diag(mass) if mass.ndim == 1 else (mass + mass.T) / 2


def block_metric(block: Manifold, mass: Array | None, dtype: Any) -> Metric:
    if mass is None:
        return simple_metric(block, dtype, exact_geodesics=True)
    base, mass = unwrap(block)[0], mass.astype(dtype)
    if mass.ndim == 1:
        return stack_like(block, dense_metric(base, diagonal_root(jax.lax.rsqrt(mass)[None])))
    # Factoring in reverse order gives M = RᵀR with R lower triangular, so L = R⁻¹.
    inverse = jnp.linalg.cholesky(as_matrix(mass)[::-1, ::-1])[::-1, ::-1].T
    factor = jax.scipy.linalg.solve_triangular(inverse, jnp.eye(len(mass), dtype=dtype), lower=True)
    return stack_like(block, dense_metric(base, FullRoot(factor[None], inverse[None])))


def flat_metric(layout: Layout, masses: list[Array | None], dtype: Any) -> tuple[Metric, ...]:
    """The metric of the block of ordinary parameters, if there is one."""
    if not layout.flat:
        return ()
    parts = [
        jnp.ones(layout.factors[i].dimension, dtype) if mass is None else mass.astype(dtype)
        for i, mass in enumerate(masses)
        if i in layout.flat
    ]
    if all(part.ndim == 1 for part in parts):
        return (DiagonalMetric(layout.blocks[-1], jax.lax.rsqrt(jnp.concatenate(parts))),)
    joined = jax.scipy.linalg.block_diag(*map(as_matrix, parts))
    return (block_metric(layout.blocks[-1], joined, dtype),)


def read_metric(layout: Layout, metric: Any, dtype: Any) -> Bound:
    """What an argument `metric` means: None, warm-up's, or mass matrices."""
    if isinstance(metric, Bound):
        return metric
    if metric is None:
        return Bound(tuple(block_metric(block, None, dtype) for block in layout.blocks))
    if isinstance(metric, str):
        raise TypeError(
            f"A kernel's metric is None, a mass matrix or one that warmup fitted, not {metric!r}. "
            f"Call warmup(..., metric={metric!r}) and pass on its parameters."
        )
    if isinstance(metric, TunedMetric):
        return _read_tuned(layout, metric, dtype)
    if names := [x for x in jax.tree.leaves(metric) if isinstance(x, str)]:
        raise TypeError(
            f"metric must be one name, such as {names[0]!r}; mass matrices; or the metric that "
            f"warmup gives. It is {metric!r}, which only names the kinds, as result.metric does."
        )
    masses = read_masses(layout, metric, semidefinite=False)
    curved = (
        block_metric(b, masses[i], dtype)
        for b, i in zip(layout.blocks, layout.curved, strict=False)
    )
    return Bound((*curved, *flat_metric(layout, masses, dtype)))


def _read_tuned(layout: Layout, metric: TunedMetric, dtype: Any) -> Bound:
    blocks = metric.geometry_for(layout.blocks)
    bound = jax.tree.map(lambda x: x.astype(dtype) if x.dtype.kind == "f" else x, metric).bind(
        blocks
    )
    pairs = zip(blocks, metric.forms, bound.scales, strict=True)
    for block, form, own in pairs:
        plain = simple_metric(block, dtype, exact_geodesics=form == "unit")
        if form in ("unit", "frame") and _shapes(own) != _shapes(plain):
            raise ValueError(
                "This metric holds a batch of metrics. Pick one, or use it under vmap."
            )
    return bound


def _shapes(tree: Tree) -> list[tuple[int, ...]]:
    return [x.shape for x in jax.tree.leaves(tree)]
