"""A quantum channel, from the counts of measurements on prepared states."""

import math
from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from gmc_jax.common.anywhere import copies
from gmc_jax.common.checks import unmasked
from gmc_jax.common.doubts import Doubt
from gmc_jax.common.linalg import matmul
from gmc_jax.common.trees import is_traced
from gmc_jax.common.xla import full_precision
from gmc_jax.distributions.marks import conditioned
from gmc_jax.kernels.target import Point
from gmc_jax.manifolds.states import DensityMatrix
from gmc_jax.models.base import Model, read_array, with_starts
from gmc_jax.models.tomography import check_operators, misfit_doubts

# The start has this much more of every eigenvector than the least-squares channel has.
_MIXING = 1e-3


class Process(Model):
    def fidelity(self, result: Any, gate: Any) -> np.ndarray:
        """Each draw's process fidelity F to a unitary gate.

        Averaged over pure inputs of n levels, the fidelity is (n F + 1) / (n + 1).
        """
        chois, gate = (
            np.asarray(getattr(result, "draws", result)["choi"]),
            np.asarray(gate, complex),
        )
        n = math.isqrt(chois.shape[-1])
        if gate.shape != (n, n) or np.abs(gate.conj().T @ gate - np.eye(n)).max() > 1e-3:
            raise ValueError(f"gate must be a unitary matrix of {n} by {n}.")
        return (chois @ gate.T.ravel() @ gate.T.ravel().conj()).real / n


@full_precision()
def process_tomography(inputs: Any, operators: Any, counts: Any) -> Process:
    """The parameter `choi` is the Choi state J = Σ |i⟩⟨j| ⊗ Λ(|i⟩⟨j|) / n of a channel Λ.

    Its prior is flat on all channels, and `sample` and `optimize` keep its partial trace at I / n,
    also beside `equalities` of your own, or inside a density of your own. The chance of
    the outcome E on the input ρ is n tr(J ρᵀ ⊗ E). `model.fidelity(result, gate)` gives each draw's
    process fidelity to a unitary matrix.

    Args:
        inputs: The prepared states, each a unit vector or a density matrix.
        operators: For each setting a row of outcomes that sum to the identity: each a vector v,
            which means E = v v†, or the matrix E.
        counts: As (input, setting, outcome). A row of zeros was not measured.

    >>> model = gmc.models.process_tomography(jnp.eye(2), [jnp.eye(2)], [[[90, 10]], [[5, 95]]])
    >>> model.manifold["choi"].shape
    (4, 4)
    """
    if is_traced((inputs, operators, counts)):
        raise TypeError(
            "process_tomography needs concrete arrays. Make the model outside jit and vmap."
        )
    counts = read_array("counts", counts)
    inputs, operators = (np.asarray(unmasked(x, complex)) for x in (inputs, operators))
    n = inputs.shape[-1] if inputs.ndim else 0
    inputs, operators = (
        _matrices("inputs", inputs, counts.shape[:1], n),
        _matrices("operators", operators, counts.shape[1:], n),
    )
    if counts.ndim != 3:
        raise ValueError(
            f"counts must be (input, setting, outcome), but its shape is {counts.shape}."
        )
    for matrices in (inputs, operators.reshape(-1, n, n)):
        check_operators(matrices, counts.ravel())
    if (gaps := np.abs(np.trace(inputs, 0, 1, 2) - 1)).max() > 1e-2:
        raise ValueError(f"Input {gaps.argmax()} must have trace 1, or as a vector length 1.")
    if (gaps := np.abs(operators.sum(1) - np.eye(n)).max((1, 2))).max() > 1e-2:
        raise ValueError(f"The outcomes of setting {gaps.argmax()} must sum to the identity.")
    both = n * np.einsum("sji,moab->smoiajb", inputs, operators).reshape(
        -1, counts.shape[2], n**2, n**2
    )
    design, counts = (
        np.concatenate([both.real, both.imag], -1).reshape(*both.shape[:2], -1),
        counts.reshape(len(both), -1),
    )
    shares = counts / np.maximum(counts.sum(1, keepdims=True), 1e-30)
    start, space = {"choi": _first_channel(design, shares, n)}, {"choi": DensityMatrix(n**2)}
    data = (design, counts, shares)
    plain = with_starts(_logdensity, space, data, copies(start, 1), check=_misfit_doubts)
    return Process(*plain, plain.initial_position)


def _matrices(name: str, given: np.ndarray, lead: tuple[int, ...], n: int) -> np.ndarray:
    if given.shape not in ((*lead, n), (*lead, n, n)):
        raise ValueError(
            f"{name} has shape {given.shape}, but the counts need {(*lead, n)} or {(*lead, n, n)}."
        )
    return given[..., None] * given.conj()[..., None, :] if given.shape == (*lead, n) else given


def _first_channel(design: np.ndarray, shares: np.ndarray, n: int) -> np.ndarray:
    """By least squares, as near as that allows to the channel that forgets its input."""
    is_measured, mixed = shares.any(1), np.eye(n**2, 2 * n**2).ravel() / n**2
    rows = design[is_measured].reshape(-1, len(mixed))
    parts = (mixed + np.linalg.lstsq(rows, shares[is_measured].ravel() - rows @ mixed)[0]).reshape(
        n**2, 2, n**2
    )
    values, vectors = np.linalg.eigh(parts[:, 0] + 1j * parts[:, 1])
    values = np.maximum(values, _MIXING / n**2)
    return vectors * (values / values.sum()) @ vectors.conj().T


def _lost_trace(choi: Array) -> Array:
    n = math.isqrt(len(choi))
    return jnp.einsum("iaja->ij", choi.reshape(n, n, n, n)) - jnp.eye(n) / n


def _logdensity(position: Any, design: Array, counts: Array, shares: Array, _: Any) -> Array:
    """Poisson's likelihood, which is the multinomial one wherever the trace is kept."""
    choi = jnp.asarray(position["choi"])
    chances = matmul(design, jnp.concatenate([choi.real, choi.imag], -1).ravel())
    gaps = jnp.where(counts > 0, chances / jnp.where(counts > 0, shares, 1) - 1, 0)
    value = jnp.sum(
        counts * (jnp.log1p(gaps) - gaps)
        - jnp.where(counts > 0, 0, counts.sum(1, keepdims=True) * chances)
    )
    return conditioned(value, _lost_trace(choi))


def _misfit_doubts(best: Point, args: Any) -> Iterator[Doubt]:
    return misfit_doubts("channel", _logdensity, best, args)
