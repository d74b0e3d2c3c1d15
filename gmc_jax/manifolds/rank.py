"""How many of a constraint's equations are independent."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from gmc_jax.common.checks import float_dtype
from gmc_jax.common.trees import is_traced

_STARTS, _STEPS = 8, 60


def rank_of(jacobians: np.ndarray) -> np.ndarray:
    """Of each; the units of an equation do not count."""
    eps = np.finfo(jacobians.dtype).eps
    lengths = np.linalg.norm(jacobians, axis=-1, keepdims=True)
    is_zero = lengths <= eps * lengths.max(-2, keepdims=True)
    rows = jacobians / np.where(is_zero, np.inf, lengths)
    return (np.linalg.svd(rows, compute_uv=False) > np.sqrt(eps)).sum(-1)


def typical_rank(constraint: Callable[[Any], Any], shape: tuple[int, ...]) -> int | None:
    """At solutions that Gauss-Newton steps find; None if they find none, or the data is traced."""
    dtype = float_dtype()
    points = np.random.default_rng(0).normal(size=(_STARTS, *shape)).astype(dtype)
    points[::2] = np.abs(points[::2])
    eps = np.finfo(dtype).eps
    both = jax.vmap(lambda x: (constraint(x), jax.jacrev(constraint)(x)))
    for _ in range(_STEPS):
        with jax.ensure_compile_time_eval():
            residuals, jacobians = both(points)
        if is_traced(jacobians):
            return None
        jacobians = np.asarray(jacobians).reshape(*residuals.shape, -1)
        is_finite = np.isfinite(jacobians).all((1, 2))
        jacobians = np.where(is_finite[:, None, None], jacobians, 0)
        if is_traced(residuals):
            return int(rank_of(jacobians).max())
        residuals, sizes = np.nan_to_num(np.asarray(residuals)), 1 + np.abs(points).max()
        reach = 8 * eps * sizes * np.abs(jacobians).sum(-1).max(-1)
        is_solved = is_finite & (np.abs(residuals).max(1) < reach)
        if 2 * is_solved.sum() >= _STARTS:
            break
        steps = (np.linalg.pinv(jacobians, 100 * eps) @ residuals[..., None])[..., 0]
        steps *= sizes / np.maximum(np.abs(steps).max(1, keepdims=True), sizes)
        points = points - steps.reshape(points.shape)
    return int(rank_of(jacobians[is_solved]).max()) if is_solved.any() else None
