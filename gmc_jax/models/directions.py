"""Directions and axes with an unknown centre and concentration."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gmc_jax.common.anywhere import copies, namespace
from gmc_jax.common.checks import check_choice
from gmc_jax.common.doubts import Doubt, warn
from gmc_jax.common.linalg import inner, matmul
from gmc_jax.common.trees import is_traced, take
from gmc_jax.common.xla import full_precision
from gmc_jax.distributions.axial import watson_log_likelihood
from gmc_jax.distributions.contour import log_integral
from gmc_jax.distributions.fisher_bingham import Kent
from gmc_jax.distributions.von_mises_fisher import log_constant
from gmc_jax.manifolds.bounded import Interval, Ordered
from gmc_jax.manifolds.ordinary import Euclidean, Positive
from gmc_jax.manifolds.rotations import SpecialOrthogonal
from gmc_jax.manifolds.sphere import Sphere
from gmc_jax.models.base import (
    Model,
    log_normal_prior,
    principal_axes,
    read_padded,
    read_positive,
    read_unit_rows,
    with_starts,
)

# A start takes no spread for less than this, so that identical rows give a finite concentration.
_LEAST_SPREAD = 1e-12
# A peak that is lower than another by more than this, and the dimension, holds no mass that counts.
_RIVAL_GAP = 10
# How firmly the major axis of an oval is held to one of its two signs.
_SIGN_PULL = 10


@full_precision()
def mean_direction(
    directions: Any, law: str = "fisher", *, prior_scale: float = 3.0, mask: Any = None
) -> Model:
    """Directions that scatter about a mean. It warns of rows at both ends of an axis.

    For "fisher" (von Mises-Fisher) the parameters are `mean` (uniform) and `concentration` κ. For
    "kent", whose scatter is oval, they are the rotation `axes` (uniform), `concentration`, and the
    `elongation` 2β/κ (uniform from 0 to 1). The columns of `axes` are the mean, the major axis and
    the minor; the major axis keeps to one of its two signs.

    Args:
        directions: A unit vector in each row. `from_degrees` makes them from angles.
        law: "fisher", or in three dimensions "kent".
        prior_scale: The log of the concentration is N(0, prior_scale²).
        mask: A flag for each row. A False one is padding, which may hold anything.

    >>> gmc.models.mean_direction([[0, 0.6, 0.8], [0, 0, 1]]).manifold["mean"]
    Sphere(n=3)
    """
    check_choice("law", law, ("fisher", "kent"))
    rows, weights = read_padded("directions", directions, mask)
    rows, used = read_unit_rows("directions", rows), weights.sum()
    if not is_traced(rows) and (count := _reversed_rows(rows[weights[:, 0] > 0])):
        text = (
            f"The directions lie at both ends of an axis, {count} of {used:.0f} at the far one, "
            "so their mean says little. If x and -x are the same, use axial_data. If some are "
            "reversed, negate those first."
        )
        warn([Doubt("axial", text)])
    xp, total = namespace(rows), (weights * rows).sum(0)
    resultant = xp.linalg.norm(total)
    centre = xp.where(resultant > 0, total / xp.where(resultant > 0, resultant, 1), rows[0])
    scatter = (weights * (rows - centre[None]) ** 2).sum() / 2
    scale = read_positive("prior_scale", prior_scale)
    arrays = (centre, resultant, used, scatter, scale)
    if law == "kent":
        return _kent_model(weights * rows, arrays)
    return Model(_fisher, {"mean": Sphere(rows.shape[1]), "concentration": Positive()}, arrays)


def _reversed_rows(rows: Any) -> int:
    """How many lie at the far end of the main axis, if turning them over fits far better."""
    count, n = rows.shape
    signs = np.where(rows @ principal_axes(rows)[1][:, 0] < 0, -1, 1)
    if not (fewer := min((signs < 0).sum(), (signs > 0).sum())):
        return 0
    from scipy import special  # `log_constant` would cost a compilation

    def best_fit(rows: Any) -> float:
        length = np.clip(np.linalg.norm(rows.mean(0)), 1e-6, 1 - 1e-8)
        kappa = length * (n - length**2) / (1 - length**2)
        bessel = np.log(special.ive(n / 2 - 1, kappa))
        return count * ((n / 2 - 1) * np.log(kappa) - bessel - kappa * (1 - length))

    with np.errstate(all="ignore"):
        gain = best_fit(rows * signs[:, None]) - best_fit(rows)
    cost_of_signs = count * special.entr(np.array([fewer, count - fewer]) / count).sum()
    return int(fewer) if cost_of_signs + _RIVAL_GAP + n < gain < np.inf else 0


def _kent_model(rows: Any, arrays: tuple[Any, ...]) -> Model:
    if rows.shape[1] != 3:
        raise ValueError(f"Kent's law is for rows of length 3, but these have {rows.shape[1]}.")
    xp, centre = namespace(rows), arrays[0]
    values, vectors = principal_axes(rows)
    root, across = xp.sqrt(values)[:, None] * vectors.T, xp.linalg.svd(centre[None])[2][1:]
    spreads, within = principal_axes(matmul(rows, across.T))
    major = matmul(within[:, 0], across)
    precisions = arrays[2] / xp.maximum(spreads, 1e-6 * spreads[0] + _LEAST_SPREAD)
    start = {
        "axes": xp.stack([centre, major, xp.cross(centre, major)], 1),
        "concentration": precisions.mean(),
        "elongation": xp.clip((precisions[1] - precisions[0]) / precisions.sum(), 0.05, 0.95),
    }
    manifold = {
        "axes": SpecialOrthogonal(3),
        "concentration": Positive(),
        "elongation": Interval(0, 1),
    }
    return with_starts(_kent, manifold, (arrays, root, major), copies(start, 1))


def _kent(position: Any, arrays: Any, root: Array, major: Array, _: Any) -> Array:
    centre, resultant, count, scatter, prior_scale = arrays
    axes, concentration = position["axes"], jnp.asarray(position["concentration"])
    ovalness, squares = position["elongation"] * concentration / 2, (matmul(root, axes) ** 2).sum(0)
    peak = Kent(np.eye(3), concentration, ovalness).log_prob(np.eye(3)[0])
    depth = scatter + resultant * jnp.sum((axes[:, 0] - centre) ** 2) / 2
    likelihood = count * peak - concentration * depth + ovalness * (squares[1] - squares[2])
    # The weights of the two signs sum to 1, so nothing else changes.
    sign = jax.nn.log_sigmoid(_SIGN_PULL * inner(axes[:, 1], major))
    return likelihood + sign + log_normal_prior(concentration, prior_scale)


def _fisher(
    position: Any, centre: Array, resultant: Array, count: Array, scatter: Array, prior_scale: Array
) -> Array:
    mean, concentration = position["mean"], jnp.asarray(position["concentration"])
    # Σ (1 − μ·xᵢ), in a form that keeps its digits when the directions are close together.
    depth = scatter + resultant * jnp.sum((mean - centre) ** 2) / 2
    likelihood = -count * log_constant(len(mean), concentration) - concentration * depth
    return likelihood + log_normal_prior(concentration, prior_scale)


@full_precision()
def axial_data(
    axes: Any, law: str = "watson", *, prior_scale: float = 3.0, mask: Any = None
) -> Model:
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
        mask: A flag for each row. A False one is padding, which may hold anything.

    >>> rows = gmc.distributions.Watson([0, 0, 1], 20.0).sample(jax.random.key(0), 100)
    >>> float(abs(gmc.models.axial_data(rows).initial_position["axis"][2]).round(1))
    1.0
    """
    check_choice("law", law, ("watson", "bingham"))
    rows, weights = read_padded("axes", axes, mask)
    rows = weights * read_unit_rows("axes", rows)
    xp, count, n = namespace(rows), weights.sum(), rows.shape[1]
    values, vectors = principal_axes(rows)
    root = xp.sqrt(values)[:, None] * vectors.T
    arrays = (root, count, read_positive("prior_scale", prior_scale))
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


def _cluster_over_girdle(values: Any, count: Any, n: int) -> Any:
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
