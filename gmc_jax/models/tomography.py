"""A quantum state, from the counts of measurements."""

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from gmc_jax.common.anywhere import copies, namespace, special
from gmc_jax.common.checks import unmasked
from gmc_jax.common.doubts import Doubt
from gmc_jax.common.linalg import matmul
from gmc_jax.common.trees import is_traced
from gmc_jax.common.xla import full_precision
from gmc_jax.kernels.target import Point
from gmc_jax.manifolds.states import DensityMatrix
from gmc_jax.models.base import Model, misfit_limit, read_array, with_starts

# The start has this much more of every eigenvector than the least-squares state has.
_MIXING = 1e-3


@full_precision()
def state_tomography(operators: Any, counts: Any, *, rank: int | None = None) -> Model:
    """The parameter `state` is a density matrix ρ, with the flat prior of `DensityMatrix`.

    The counts are multinomial, with chances in proportion to tr(Eρ). So the operators need not sum
    to the identity, and the total rate need not be known.

    Args:
        operators: For each count a vector v, which means E = v v†; or the positive matrix E.
        counts: One for each operator, all from equal exposures. Or a table with a row for each
            setting, whose totals may differ.
        rank: As for `DensityMatrix`.

    >>> model = gmc.models.state_tomography([[1, 0], [0, 1]], [75, 25])
    >>> model.initial_position["state"].real.round(2) + 0
    array([[0.75, 0.  ],
           [0.  , 0.25]])
    """
    counts = read_array("counts", counts)
    xp = namespace(counts, operators) if is_traced((counts, operators)) else np
    operators, lead = xp.asarray(unmasked(operators, complex)), counts.shape
    n = operators.shape[-1] if operators.ndim else 0
    if counts.ndim not in (1, 2) or operators.shape not in ((*lead, n), (*lead, n, n)):
        raise ValueError(
            f"operators has shape {operators.shape} and counts {lead}, but each count needs one "
            "vector or one square matrix."
        )
    if operators.shape == (*lead, n):
        operators = operators[..., None] * operators.conj()[..., None, :]
    space, counts = DensityMatrix(n, rank), xp.atleast_2d(counts)
    operators = operators.reshape(*counts.shape, n, n)
    if xp is np:
        check_operators(operators.reshape(-1, n, n), counts.ravel())
    design = xp.concatenate([operators.real, operators.imag], -1).reshape(*counts.shape, -1)
    shares = counts / xp.maximum(counts.sum(1, keepdims=True), 1e-30)
    start = {"state": _first_state(design, shares, space)}
    args = (design, counts, shares)
    known = {"check": _misfit_doubts, "log_constant": best_log_likelihood(counts, shares)}
    return with_starts(_logdensity, {"state": space}, args, copies(start, 1), **known)


def best_log_likelihood(counts: Any, shares: Any) -> Any:
    """Of multinomial rows, at their own shares."""
    own = special(counts)
    ways = own.gammaln(counts.sum(1) + 1).sum() - own.gammaln(counts + 1).sum()
    return ways + own.xlogy(counts, shares).sum()


def misfit_doubts(what: str, logdensity: Any, best: Point, args: Any) -> Iterator[Doubt]:
    """The log density is half the deviance, unless the user has added to it."""
    _, counts, _, hints = args
    expected = int(np.count_nonzero(counts.sum(1))) * (counts.shape[1] - 1)
    limit = misfit_limit(expected + 1)
    if -2 * best.logdensity <= limit:
        return
    if (deviance := -2 * float(logdensity(hints.layout.position(best.coordinates), *args))) > limit:
        yield Doubt(
            "misfit",
            f"No {what} fits the counts: their deviance is {deviance:,.0f}, where about "
            f"{expected:,} is expected. So the posterior is too sharp. Check the order of the "
            "operators, the exposures, and any rank that was given.",
        )


def _misfit_doubts(best: Point, args: Any) -> Iterator[Doubt]:
    return misfit_doubts("state", _logdensity, best, args)


def check_operators(operators: np.ndarray, counts: np.ndarray) -> None:
    if (is_bad := ~(np.isfinite(counts) & (counts >= 0))).any():
        k = is_bad.argmax()
        raise ValueError(f"counts must be finite and not negative, but count {k} is {counts[k]}.")
    sizes = np.abs(operators).max((1, 2))
    is_sound = (sizes > 0) & (np.abs(operators - operators.conj().mT).max((1, 2)) <= 1e-3 * sizes)
    is_sound &= np.linalg.eigvalsh(np.nan_to_num(operators, posinf=0))[:, 0] >= -1e-3 * sizes
    if not is_sound.all():
        raise ValueError(
            f"Operator {is_sound.argmin()} must be finite, Hermitian, positive semidefinite and "
            "not zero. For an observable, give the projectors on its eigenvectors."
        )


def _first_state(design: Any, shares: Any, space: DensityMatrix) -> Any:
    """By least squares, of least norm among those of trace 1."""
    xp, n = namespace(design, shares), space.n
    gaps = design - shares[..., None] * design.sum(1, keepdims=True)
    gaps = (gaps * (shares.sum(1) > 0)[:, None, None]).reshape(-1, 2 * n * n)
    normal = gaps.T @ gaps
    normal += (1e-6 * xp.trace(normal) / len(normal) + 1e-30) * xp.eye(len(normal))
    parts = xp.linalg.solve(normal, xp.eye(n, 2 * n).ravel()).reshape(n, 2, n)
    values, vectors = xp.linalg.eigh(parts[:, 0] + 1j * parts[:, 1])
    values = xp.maximum(values / values.sum(), _MIXING / n) * (np.arange(n) >= n - space.rank)
    return vectors * (values / values.sum())[None] @ vectors.conj().T


def _logdensity(position: Any, design: Array, counts: Array, shares: Array, _: Any) -> Array:
    state = jnp.asarray(position["state"])
    rates = matmul(design, jnp.concatenate([state.real, state.imag], -1).ravel())
    # Relative to the best possible fit the terms are small, and float32 can add them.
    ratios = rates / rates.sum(1, keepdims=True) / jnp.where(counts > 0, shares, 1)
    return jnp.sum(counts * jnp.log(jnp.where(counts > 0, ratios, 1)))
