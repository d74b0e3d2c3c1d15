"""The numbers by which a parameter's draws are summarised and judged."""

from typing import Any, NamedTuple

import numpy as np

from gmc_jax.common.anywhere import namespace, others_in_place
from gmc_jax.manifolds.base import Compact, Manifold
from gmc_jax.manifolds.circle import Circle
from gmc_jax.manifolds.covariances import CorrelationCholesky
from gmc_jax.manifolds.grassmann import Grassmann
from gmc_jax.manifolds.poses import RigidMotion
from gmc_jax.manifolds.power import unwrap
from gmc_jax.manifolds.sphere import Sphere
from gmc_jax.manifolds.states import DensityMatrix
from gmc_jax.manifolds.stiefel import Orthonormal
from gmc_jax.manifolds.transformed import Transformed
from gmc_jax.manifolds.unitary import ComplexColumns

# A larger subspace is shown by its projector's diagonal.
_LARGEST_PROJECTOR = 32


class Parameter(NamedTuple):
    name: str
    draws: np.ndarray  # (chain, draw, ...)
    manifold: Manifold | None  # None for something that `record` computed
    is_flipped: bool = False  # sign flips may have tossed its signs
    echo: int = 1  # under tempering, the lag at which a state can be back
    is_restricted: bool = False  # equalities may fix some of its entries

    @property
    def base(self) -> Manifold | None:
        return self.manifold and unwrap(self.manifold)[0]


class Quantities(NamedTuple):
    label: str
    values: np.ndarray  # (chain, draw, entry)
    shape: tuple[int, ...]
    is_constant: np.ndarray
    undefined: np.ndarray  # the share of draws in which a recorded value is NaN
    is_complex: bool  # then the shape ends in an axis for the real and the imaginary part
    unsigned: np.ndarray | None  # the values, with the signs that flips toss taken out
    echo: int

    @property
    def judged(self) -> np.ndarray:
        """The entries that say something of the chains."""
        return np.flatnonzero(~(self.is_constant | (self.undefined == 1)))

    def entry_name(self, entry: int) -> str:
        index = list(np.unravel_index(entry, self.shape)) if self.shape else []
        part = (".real", ".imag")[index.pop()] if self.is_complex else ""
        return self.label + f"[{', '.join(map(str, index))}]" * bool(index) + part


def circular_mean(angles: Any) -> Any:
    xp = namespace(angles)
    return xp.arctan2(xp.sin(angles).mean((0, 1)), xp.cos(angles).mean((0, 1)))


def views(parameter: Parameter) -> list[Any]:
    """The real numbers that stand for its draws; and under flips, those without the signs."""
    values, base, xp = parameter.draws, parameter.base, namespace(parameter.draws)
    if values.dtype.kind in "biu":
        values = values.astype(float)
    if isinstance(base, Circle):
        # Cutting the circle opposite the mean keeps the seam out of the draws.
        mean = circular_mean(values)[None, None]
        values = mean + (values - mean + np.pi) % (2 * np.pi) - np.pi
    elif isinstance(base, Grassmann) and base.n <= _LARGEST_PROJECTOR:
        values = values @ values.swapaxes(-1, -2)
    elif isinstance(base, Grassmann):
        values = xp.einsum("...p,...p", values, values)
    if xp.iscomplexobj(values):
        values = xp.stack([values.real, values.imag], -1)
    if base is None and (xp is not np or np.isnan(values).any()):
        values = _without_nans(values)
    return [values, _up_to_sign(base, values)] if parameter.is_flipped else [values]


def quantities(parameter: Parameter) -> Quantities:
    label, base, is_complex = parameter.name, parameter.base, np.iscomplexobj(parameter.draws)
    if isinstance(base, Grassmann):
        label = f"projector{'_diagonal' * (base.n > _LARGEST_PROJECTOR)}({label})"
    shown = views(parameter)
    shape, (values, *others) = shown[0].shape[2:], (x.reshape(*x.shape[:2], -1) for x in shown)
    unsigned = others[0] if others else None
    if isinstance(base, CorrelationCholesky):
        fixed = ~np.tri(base.n, dtype=bool)
        fixed[0, 0] = True
        is_constant = np.broadcast_to(fixed, shape).ravel()
    elif isinstance(base, DensityMatrix):
        is_constant = np.broadcast_to(np.eye(base.n)[..., None] * [0, 1] > 0, shape).ravel()
    elif isinstance(base, RigidMotion):
        is_constant = np.broadcast_to(np.arange(base.n + 1)[:, None] == base.n, shape).ravel()
    elif not isinstance(base, Transformed | Compact):
        # Of a recorded quantity or a user's manifold we know only what the draws show.
        is_constant = _is_constant(values)
    else:
        is_constant = np.zeros(values.shape[-1], bool)
    if parameter.is_restricted:
        is_constant = is_constant | _is_constant(values)
    if isinstance(base, Sphere | Orthonormal | RigidMotion | ComplexColumns):
        is_constant = is_constant | _is_at_one(values)
    undefined = np.zeros(len(is_constant))
    if base is None:
        undefined = np.isnan(parameter.draws).mean((0, 1)).ravel().repeat(1 + is_complex)
    return Quantities(
        label, values, shape, is_constant, undefined, is_complex, unsigned, parameter.echo
    )


def _without_nans(values: Any) -> Any:
    """Each chain's other draws take their place. One with no others gets the largest of all."""
    xp, series = namespace(values), namespace(values).moveaxis(values, 1, -1)
    series = xp.take_along_axis(series, others_in_place(xp.isnan(series)), -1)
    largest = xp.where(xp.isnan(series), -np.inf, series).max((0, -1), keepdims=True)
    return xp.moveaxis(xp.where(xp.isnan(series) & (largest > -np.inf), largest, series), -1, 1)


def _up_to_sign(base: Manifold | None, values: Any) -> Any:
    if not isinstance(base, Sphere | Orthonormal):
        return abs(values)
    overlaps = (values * values[:1, -1:]).sum(-len(base.shape), keepdims=True)
    return namespace(values).where(overlaps < 0, -values, values)


def _is_constant(values: np.ndarray) -> np.ndarray:
    low, high = values.min((0, 1)).astype(float), values.max((0, 1)).astype(float)
    eps = np.finfo(values.dtype).eps
    return (low == high) | (np.isfinite(high) & (high - low <= 16 * eps * np.abs(high)))


def _is_at_one(values: np.ndarray) -> np.ndarray:
    """The entry of a unit vector along its mean changes too little for a sharp target to show."""
    is_at_one = np.abs(np.abs(values[0, 0]) - 1) <= 16 * np.finfo(values.dtype).eps
    is_at_one[is_at_one] = _is_constant(values[..., is_at_one])
    return is_at_one
