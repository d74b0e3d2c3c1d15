"""How far draws lie from their centre, in its tangent space."""

from typing import Any

import numpy as np

from gmc_jax.common.doubts import Doubt, warn
from gmc_jax.diagnostics.centre import centre
from gmc_jax.diagnostics.quantities import Parameter
from gmc_jax.manifolds.built_in import FIELDS
from gmc_jax.manifolds.circle import Circle, wrap
from gmc_jax.manifolds.covariances import CorrelationCholesky, PositiveDefinite
from gmc_jax.manifolds.grassmann import Grassmann
from gmc_jax.manifolds.poses import Quaternion, RigidMotion, quaternion_matrix, split_pose
from gmc_jax.manifolds.rotations import SpecialOrthogonal
from gmc_jax.manifolds.simplex import Simplex
from gmc_jax.manifolds.sphere import Sphere
from gmc_jax.manifolds.states import DensityMatrix
from gmc_jax.manifolds.stiefel import Stiefel
from gmc_jax.manifolds.transformed import Transformed
from gmc_jax.manifolds.unitary import ComplexColumns

# Draws are turned into offsets in parts of about this many numbers.
_PART = 2**22
# The axes are unsteady if the centres of so many shares of the draws turn them by such an angle.
_SHARES, _TURN = 8, 0.2


def covariance(parameter: Parameter, frame: str, has_flips: bool) -> np.ndarray:
    base, name = parameter.base, parameter.name
    if base is not None and type(base) not in FIELDS:
        raise ValueError(f"{name!r} is on {base!r}, whose tangent space has no known frame.")
    middle = centre(parameter, has_flips=has_flips)
    draws = parameter.draws.reshape(-1, *middle.shape)
    total: Any = 0
    for part in np.array_split(draws, min(len(draws), -(-draws.size // _PART))):
        part = part.astype(np.result_type(part, float))
        part = base._face(middle, part, part) if base and has_flips else part
        offsets = np.moveaxis(_offsets(base, middle, part, frame == "world"), 0, -1)
        total = total + offsets @ offsets.mT
    if (
        not isinstance(base, Quaternion)
        and total.shape[-1] > 1
        and _has_unsteady_axes(parameter, middle, has_flips)
    ):
        text = (
            f"The axes of the covariance of {name} turn with the noise in its centre, so they "
            "differ from run to run. Its eigenvalues do not. For fixed axes, take numpy.cov of the "
            "entries of the draws."
        )
        warn([Doubt("unsteady_axes", text)])
    return total / len(draws)


def _has_unsteady_axes(parameter: Parameter, middle: np.ndarray, has_flips: bool) -> bool:
    """No choice of axes on a sphere is continuous everywhere."""
    base, draws = parameter.base, parameter.draws.reshape(-1, *middle.shape)
    is_chosen = isinstance(base, Sphere | Stiefel | Grassmann | ComplexColumns | DensityMatrix)
    if base is None or not is_chosen or len(draws) < 2 * _SHARES:
        return False
    few = draws[:: len(draws) // (2 * _SHARES)].astype(middle.dtype)
    few = base._face(middle, few, few) if has_flips else few

    def about(point: np.ndarray) -> np.ndarray:
        offsets = _offsets(
            base, base._face(middle, point, point) if has_flips else point, few, False
        )
        return offsets - offsets.mean(0)

    own = about(middle)
    for share in np.array_split(draws, _SHARES):
        other = about(centre(parameter._replace(draws=share[None]), has_flips=has_flips))
        if (((other - own) ** 2).sum((0, -1)) > _TURN**2 * (own**2).sum((0, -1))).any():
            return True
    return False


def cone(parameter: Parameter, mass: float, has_flips: bool) -> np.ndarray:
    base = parameter.base
    if not isinstance(base, Sphere | Stiefel | SpecialOrthogonal) or isinstance(base, Quaternion):
        raise ValueError(f"A cone needs unit vectors or columns, but {parameter.name!r} has none.")
    middle, draws = centre(parameter, has_flips=has_flips), parameter.draws.astype(float)
    draws = base._face(middle, draws, draws) if has_flips else draws
    chords = np.linalg.norm(draws - middle, axis=-len(base.shape))
    return np.degrees(2 * np.arcsin(np.minimum(np.quantile(chords, mass, (0, 1)) / 2, 1)))


def _offsets(base: Any, middle: np.ndarray, draws: np.ndarray, in_world: bool) -> np.ndarray:
    if isinstance(base, Quaternion):
        middle, draws = (
            quaternion_matrix(x, scalar_first=base.scalar_first) for x in (middle, draws)
        )
    if isinstance(base, SpecialOrthogonal | Quaternion):
        return _turns(middle, draws, in_world)
    if isinstance(base, RigidMotion):
        (turn, place), (turns, places) = split_pose(middle), split_pose(draws)
        shifts = places - place if in_world else ((places - place)[..., None, :] @ turn)[..., 0, :]
        return np.concatenate([shifts, _turns(turn, turns, in_world)], -1)
    if isinstance(base, Sphere):
        return _arcs(middle, draws)
    if isinstance(base, Stiefel | Grassmann):
        return _frame_offsets(middle, draws, isinstance(base, Stiefel))
    if isinstance(base, ComplexColumns | DensityMatrix):
        return _complex_offsets(base, middle, draws)
    gaps = wrap(draws - middle) if isinstance(base, Circle) else draws - middle
    if isinstance(base, PositiveDefinite | CorrelationCholesky):
        return gaps[..., *np.tril_indices(base.n, -isinstance(base, CorrelationCholesky))]
    axes = len(base.shape) if isinstance(base, Transformed | Circle) else middle.ndim
    gaps = gaps.reshape(*gaps.shape[: gaps.ndim - axes], -1)
    gaps = np.concatenate([gaps.real, gaps.imag], -1) if np.iscomplexobj(gaps) else gaps
    return gaps[..., :-1] if isinstance(base, Simplex) else gaps


def _turns(middle: np.ndarray, draws: np.ndarray, in_world: bool) -> np.ndarray:
    """The logarithm of each draw's rotation from the middle."""
    errors = draws @ middle.mT if in_world else middle.mT @ draws
    # The logarithm is θ / sin θ times the skew part, where cos θ is the symmetric part.
    cosines, axes = np.linalg.eigh((errors + errors.mT) / 2)
    ratios = 1 / np.maximum(np.sinc(np.arccos(np.clip(cosines, -1, 1)) / np.pi), 1e-6)
    logs = (axes * ratios[..., None, :]) @ axes.mT @ (errors - errors.mT) / 2
    n = middle.shape[-1]
    return logs[..., [2, 0, 1], [1, 2, 0]] if n == 3 else logs[..., *np.tril_indices(n, -1)]


def _arcs(middle: np.ndarray, draws: np.ndarray) -> np.ndarray:
    """Along the first n − 1 axes, after the shortest rotation from the last axis to the middle."""
    mirror = middle + np.eye(middle.shape[-1])[-1]
    mirror /= np.maximum(np.linalg.norm(mirror, axis=-1, keepdims=True), 1e-300)
    across = (draws - 2 * mirror * (draws * mirror).sum(-1, keepdims=True))[..., :-1]
    sines = np.linalg.norm(across, axis=-1, keepdims=True)
    angles = np.arctan2(sines, (draws * middle).sum(-1, keepdims=True))
    return across * angles / np.maximum(sines, 1e-300)


def _frame_offsets(middle: np.ndarray, draws: np.ndarray, spins: bool) -> np.ndarray:
    p, overlap = middle.shape[-1], middle.mT @ draws
    outward = np.linalg.qr(middle, "complete")[0][..., p:].mT @ draws
    if not spins:
        left, _, right = np.linalg.svd(overlap)
        outward = outward @ (left @ right).mT
    spin = ((overlap - overlap.mT) / 2)[..., *np.tril_indices(p * spins, -1)]
    return np.concatenate([outward.reshape(*outward.shape[:-2], -1), spin], -1)


def _complex_offsets(base: Any, middle: np.ndarray, draws: np.ndarray) -> np.ndarray:
    if isinstance(base, DensityMatrix):
        axes, p = np.linalg.eigh(middle)[1][..., ::-1], base.rank
        within = axes.conj().mT @ (draws - middle) @ axes[..., :p]
        diagonal = within.diagonal(0, -2, -1).real
    else:
        middle, draws = (x[..., None] if len(base.shape) == 1 else x for x in (middle, draws))
        p, overlap = middle.shape[-1], middle.conj().mT @ draws
        outward = np.linalg.qr(middle, "complete")[0][..., p:].conj().mT @ draws
        within = np.concatenate([(overlap - overlap.conj().mT) / 2, outward], -2)
        diagonal = overlap.diagonal(0, -2, -1).imag
    below = within[..., *np.tril_indices(base.n, -1, p)]
    return np.concatenate([below.real, below.imag, diagonal], -1)[..., : base.dimension]
