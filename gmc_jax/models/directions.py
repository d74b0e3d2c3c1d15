"""Directions and axes with an unknown centre and concentration."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from gmc_jax.common.anywhere import copies, namespace
from gmc_jax.common.checks import check_choice
from gmc_jax.common.linalg import inner, matmul
from gmc_jax.common.trees import take
from gmc_jax.distributions.axial import watson_log_likelihood
from gmc_jax.distributions.contour import log_integral
from gmc_jax.distributions.von_mises_fisher import log_constant
from gmc_jax.manifolds.bounded import Ordered
from gmc_jax.manifolds.ordinary import Euclidean, Positive
from gmc_jax.manifolds.rotations import SpecialOrthogonal
from gmc_jax.manifolds.sphere import Sphere
from gmc_jax.models.base import (
    Model,
    log_normal_prior,
    principal_axes,
    read_positive,
    read_unit_rows,
    with_starts,
)

# A start takes no spread for less than this, so that identical rows give a finite concentration.
_LEAST_SPREAD = 1e-12
# A peak that is lower than another by more than this, and the dimension, holds no mass that counts.
_RIVAL_GAP = 10


def mean_direction(directions: Any, *, prior_scale: float = 3.0) -> Model:
    """Von Mises-Fisher directions. The parameters are `mean` (uniform) and `concentration`.

    Args:
        directions: A unit vector in each row.
        prior_scale: The log of the concentration is N(0, prior_scale²).

    >>> gmc.models.mean_direction([[0, 0.6, 0.8], [0, 0, 1]]).manifold["mean"]
    Sphere(n=3)
    """
    rows = read_unit_rows("directions", directions)
    xp, total = namespace(rows), rows.sum(0)
    resultant = xp.linalg.norm(total)
    centre = xp.where(resultant > 0, total / xp.where(resultant > 0, resultant, 1), rows[0])
    scatter = ((rows - centre[None]) ** 2).sum() / 2
    scale = read_positive("prior_scale", prior_scale)
    manifold = {"mean": Sphere(rows.shape[1]), "concentration": Positive()}
    return Model(_fisher, manifold, (centre, resultant, float(len(rows)), scatter, scale))


def _fisher(
    position: Any, centre: Array, resultant: Array, count: Array, scatter: Array, prior_scale: Array
) -> Array:
    mean, concentration = position["mean"], jnp.asarray(position["concentration"])
    # Σ (1 − μ·xᵢ), in a form that keeps its digits when the directions are close together.
    depth = scatter + resultant * jnp.sum((mean - centre) ** 2) / 2
    likelihood = -count * log_constant(len(mean), concentration) - concentration * depth
    return likelihood + log_normal_prior(concentration, prior_scale)


def axial_data(axes: Any, law: str = "watson", *, prior_scale: float = 3.0) -> Model:
    """Axes, for which x and −x are the same.

    For "watson" the parameters are `axis` μ (uniform) and `concentration` κ, in exp(κ (μ·x)²); a
    negative κ is a girdle. For "bingham" they are the rotation `axes` (uniform) and the increasing
    `concentrations` κ, in exp(−Σ κₖ (aₖ₊₁·x)²); so column a₀ is the main axis. The sign of an axis
    means nothing: `result.align("axis")` removes it, or `result.align("axes", reorder=False)`.

    Where both a cluster and a girdle fit, Watson's posterior has two modes. `sample` then weighs
    them by tempering.

    Args:
        axes: A unit vector in each row.
        law: "watson" or "bingham".
        prior_scale: For Watson asinh κ is N(0, prior_scale²), and for Bingham each log κ.

    >>> rows = gmc.distributions.Watson([0, 0, 1], 20.0).sample(jax.random.key(0), 100)
    >>> float(abs(gmc.models.axial_data(rows).initial_position["axis"][2]).round(1))
    1.0
    """
    check_choice("law", law, ("watson", "bingham"))
    rows = read_unit_rows("axes", axes)
    xp, (count, n) = namespace(rows), rows.shape
    values, vectors = principal_axes(rows)
    root = xp.sqrt(values)[:, None] * vectors.T
    arrays = (root, float(count), read_positive("prior_scale", prior_scale))
    spreads = xp.maximum(values / count, _LEAST_SPREAD)
    if law == "bingham":
        turn = vectors * xp.where(np.arange(n) == 0, xp.sign(xp.linalg.det(vectors)), 1)[None]
        start = {"axes": turn, "concentrations": (1 + np.arange(n - 1) / 100) / (2 * spreads[1:])}
        frame = {"axes": SpecialOrthogonal(n), "concentrations": Ordered(n - 1, positive=True)}
        return with_starts(_bingham, frame, arrays, copies(start, 1))
    # Each kind has the concentration of the normal law with its shape.
    polar = 1 / spreads[1:].mean() - 1 / spreads[0]
    girdle = 1 / spreads[:-1].mean() - 1 / spreads[-1]
    peaks = {"axis": vectors.T[np.array([0, -1])], "concentration": xp.stack([polar, girdle]) / 2}
    gain = _cluster_over_girdle(values, count, n)
    is_close = xp.abs(gain) < _RIVAL_GAP + n
    best = xp.where(gain < 0, 1, 0)
    starts = take(peaks, xp.stack([best, xp.where(is_close, 1 - best, best)]))
    manifold = {"axis": Sphere(n), "concentration": Euclidean()}
    # On a circle, a girdle is a cluster about the other axis. Weak modes merge at no concentration.
    are_apart = count * xp.abs(peaks["concentration"]).min() ** 2 > n**2
    return with_starts(_watson, manifold, arrays, starts, is_close & are_apart & (n > 2), ("axis",))


def _cluster_over_girdle(values: Any, count: int, n: int) -> Any:
    """The log ratio of the two greatest Watson likelihoods, by quadrature along the axis."""
    xp, sizes = namespace(values), np.geomspace(0.01, 1e4, 400)
    angles = (np.arange(2000) + 0.5) * np.pi / 4000
    peaks = []
    for sign, squares in ((1, values[0]), (-1, values[-1])):
        logs = sign * sizes[:, None] * np.cos(angles) ** 2 + (n - 2) * np.log(np.sin(angles))
        peaks.append((sign * sizes * squares - count * np.logaddexp.reduce(logs, 1)).max())
    return xp.subtract(*peaks)


def _watson(position: Any, root: Array, count: Array, prior_scale: Array, _: Any) -> Array:
    concentration = jnp.asarray(position["concentration"])
    prior = -((jnp.arcsinh(concentration) / prior_scale) ** 2 + jnp.log1p(concentration**2)) / 2
    return watson_log_likelihood(root, count, position["axis"], concentration) + prior


def _bingham(position: Any, root: Array, count: Array, prior_scale: Array, _: Any) -> Array:
    concentrations = position["concentrations"]
    squares = (matmul(root, position["axes"][:, 1:]) ** 2).sum(0)
    constant = count * log_integral(jnp.pad(concentrations, (1, 0)))
    return log_normal_prior(concentrations, prior_scale) - inner(concentrations, squares) - constant
