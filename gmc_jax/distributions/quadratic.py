"""Laws ∝ exp(b·x + xᵀAx) on the sphere: their normalised density, and exact draws."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from gmc_jax.common.linalg import inner, matmul
from gmc_jax.distributions.base import until_accepted
from gmc_jax.distributions.contour import contour, moments
from gmc_jax.manifolds.sphere import Sphere

_NEWTON_STEPS = 30


def eigenbasis(matrix: Array) -> tuple[Array, Array]:
    """How far each eigenvalue is below the largest, and the eigenvectors."""
    values, vectors = jnp.linalg.eigh(matrix)
    return values[-1] - values, vectors


def normalized_log_density(rows: Array, matrix: Array, vector: Array | None = None) -> Array:
    """At the x for which rowsᵀ rows = xxᵀ. With a `vector`, `rows` must be x itself."""
    fixed = jax.lax.stop_gradient(matrix)
    penalties, axes = eigenbasis(fixed)
    # The first term keeps its digits near the mode. The second is zero, and carries the gradient.
    value = -inner(penalties, (matmul(rows, axes) ** 2).sum(0))
    value += inner(rows, matmul(rows, matrix - fixed))
    if vector is not None:
        value += inner(vector, rows[0])
    return value - _log_constant(matrix, vector)


@jax.custom_jvp
def _log_constant(matrix: Array, vector: Array | None) -> Array:
    """Less the largest eigenvalue, which counts as fixed."""
    penalties, axes = eigenbasis(matrix)
    pulls = None if vector is None else matmul(vector, axes)
    path = contour(penalties, pulls)
    pulled = 0 if pulls is None else inner(pulls / path.gaps, pulls) / 4
    return path.saddle + pulled + path.log_rest


@_log_constant.defjvp
def _log_constant_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """The moments, which stay finite at equal eigenvalues, where the derivative of eigh is not."""
    (matrix, vector), (penalties, axes) = primals, eigenbasis(primals[0])
    first, second = moments(penalties, None if vector is None else matmul(vector, axes))
    turned = axes * second[None] if vector is None else matmul(axes, second)
    change = inner(matmul(turned, axes.T), tangents[0])
    if vector is not None:
        change += inner(matmul(axes, first), tangents[1])
    return _log_constant(matrix, vector), change


def _envelope(penalties: Array) -> Any:
    """Proposals from an angular central Gaussian, after Kent, Ganeiber and Mardia."""
    n, penalties = len(penalties), penalties - penalties.min()

    # Any b in (0, n] is exact; the root of Σ 1/(b + 2λ) = 1 accepts most often.
    def newton(_: int, b: Array) -> Array:
        terms = 1 / (b + 2 * penalties)
        return b + (terms.sum() - 1) / inner(terms, terms)

    b = jnp.minimum(jax.lax.fori_loop(0, _NEWTON_STEPS, newton, jnp.ones((), penalties.dtype)), n)

    def propose(key: Array) -> tuple[Array, Array]:
        noise = jax.random.normal(key, (n,), penalties.dtype)
        x = Sphere(n).nearest(noise * jax.lax.rsqrt(1 + 2 * penalties / b))
        penalty = inner(penalties, x**2)
        return x, (n - b) / 2 - penalty + n / 2 * jnp.log((b + 2 * penalty) / n)

    return propose


def draw_diagonal(rng_key: Array, penalties: Array) -> Array:
    """From exp(−Σ dᵢxᵢ²)."""
    return until_accepted(rng_key, _envelope(penalties))


def draw_bingham(rng_key: Array, matrix: Array) -> Array:
    penalties, axes = eigenbasis(matrix)
    return matmul(axes, draw_diagonal(rng_key, penalties))


def draw_pulled(rng_key: Array, penalties: Array, pulls: Array) -> Array:
    """From exp(−Σ dᵢxᵢ² + b·x): first ±x, whose weight cosh b·x has a Bingham bound; then a sign.

    log cosh y lies under its tangent as a function of y², at any y = t.
    """
    touch = jnp.sqrt(inner(pulls, matmul(moments(penalties, pulls)[1], pulls)))
    touch = jnp.fmax(touch, jnp.finfo(touch.dtype).eps)
    slope = jnp.tanh(touch)
    bound = slope / (2 * touch) * jnp.outer(pulls, pulls) - jnp.diag(penalties)
    widths, axes = eigenbasis(bound)
    bingham, (axis_key, sign_key) = _envelope(widths), jax.random.split(rng_key)

    def propose(key: Array) -> tuple[Array, Array]:
        turned, log_chance = bingham(key)
        x = matmul(axes, turned)
        y = jnp.abs(inner(pulls, x))
        log_chance += (y - touch) * (1 - slope - slope * (y - touch) / (2 * touch))
        return x, log_chance + jax.nn.softplus(-2 * y) - jax.nn.softplus(-2 * touch)

    x = until_accepted(axis_key, propose)
    return jnp.where(jax.random.bernoulli(sign_key, jax.nn.sigmoid(2 * inner(pulls, x))), x, -x)
