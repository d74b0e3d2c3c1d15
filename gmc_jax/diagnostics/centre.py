"""The mean of a parameter, as a point of its manifold."""

from typing import Any

import numpy as np

from gmc_jax.diagnostics.alignment import as_frames, find_transforms, is_proper
from gmc_jax.diagnostics.quantities import Parameter, circular_mean
from gmc_jax.manifolds.built_in import is_built_in
from gmc_jax.manifolds.circle import Circle
from gmc_jax.manifolds.covariances import CorrelationCholesky
from gmc_jax.manifolds.grassmann import Grassmann
from gmc_jax.manifolds.poses import Quaternion, RigidMotion, join_pose, main_axis, split_pose
from gmc_jax.manifolds.power import map_leading
from gmc_jax.manifolds.signs import num_signs
from gmc_jax.manifolds.sphere import Sphere
from gmc_jax.manifolds.states import DensityMatrix
from gmc_jax.manifolds.transformed import Transformed
from gmc_jax.manifolds.unitary import ComplexColumns, ComplexSphere

# A column whose mean is shorter than this share of its mean up to sign points both ways.
_CANCELLED = 0.5
_ROUNDS = 3


def centre(parameter: Parameter, *, has_flips: bool = False) -> np.ndarray:
    draws, base = parameter.draws, parameter.base
    if isinstance(base, Circle):
        return circular_mean(draws)
    if isinstance(base, Quaternion):
        return main_axis(draws.astype(float))
    if isinstance(base, Grassmann):
        columns = np.moveaxis(draws, (0, 1), (-3, -2)).reshape(*draws.shape[2:-1], -1)
        return np.linalg.svd(columns, full_matrices=False)[0][..., : base.p]
    mean = draws.mean((0, 1), dtype=np.result_type(draws, float))
    if isinstance(base, DensityMatrix) and base.rank < base.n:
        return _nearest_by_code(parameter, mean)
    if isinstance(base, CorrelationCholesky):
        return mean / np.linalg.norm(mean, axis=-1, keepdims=True)
    if base is None or (isinstance(base, Transformed) and is_built_in(base)):
        return mean
    if isinstance(base, RigidMotion):
        rotation, shift = split_pose(mean)
        return join_pose(_nearest_frame(rotation, proper=True), shift)
    if not is_built_in(base):
        return _nearest_by_code(parameter, mean)
    is_flipped = has_flips and parameter.manifold is not None and num_signs(parameter.manifold)
    if is_flipped or isinstance(base, ComplexColumns):
        mean = _mean_up_to_sign(parameter)
    frames = mean[..., None] if isinstance(base, Sphere | ComplexSphere) else mean
    return _nearest_frame(frames, proper=is_proper(parameter)).reshape(draws.shape[2:])


def _nearest_frame(matrices: np.ndarray, *, proper: bool) -> np.ndarray:
    left, _, right = np.linalg.svd(matrices, full_matrices=False)
    if proper:
        left[..., -1] *= np.sign(np.linalg.det(left @ right)).conj()[..., None]
    return left @ right


def _mean_up_to_sign(parameter: Parameter) -> np.ndarray:
    """Flips, or a free phase, leave a column's plain mean near zero, pointing anywhere."""
    frames = as_frames(parameter).astype(np.result_type(parameter.draws, float))
    plain = axial = frames.mean((0, 1))
    if is_proper(parameter):
        axial = (frames @ find_transforms(parameter, rotate=False)[0]).mean((0, 1))
    else:
        for _ in range(_ROUNDS):
            axial = (frames * np.sign((frames.conj() * axial).sum(-2, keepdims=True))).mean((0, 1))
    lengths = [np.linalg.norm(x, axis=-2, keepdims=True) for x in (plain, axial)]
    has_cancelled = lengths[0] < _CANCELLED * lengths[1]
    if is_proper(parameter):
        has_cancelled = has_cancelled.any(-1, keepdims=True)
    return np.where(has_cancelled, axial, plain).reshape(parameter.draws.shape[2:])


def _nearest_by_code(parameter: Parameter, mean: np.ndarray) -> np.ndarray:
    """Where the manifold's code is gone, or finds no point, the draw nearest to the mean."""
    base: Any = parameter.base
    lead = mean.ndim - len(base.shape)
    draws = parameter.draws.reshape(-1, *mean.shape)
    distances = (np.abs(draws - mean) ** 2).sum(tuple(range(1 + lead, draws.ndim)), keepdims=True)
    nearest_draw = np.take_along_axis(draws, distances.argmin(0, keepdims=True), 0)[0]
    try:
        point = np.asarray(map_leading(base.nearest, lead)(mean))
    except Exception:  # also code that holds data from a trace that has ended
        return nearest_draw
    return point if np.isfinite(point).all() else nearest_draw
