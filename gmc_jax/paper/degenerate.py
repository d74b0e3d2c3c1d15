"""The degenerate Gaussian on a tangent space, whose covariance is A = ΠMΠ.

Points and vectors are flattened column by column, as the paper's vec does. Each function takes
the manifold, a point, and M as a matrix or its diagonal. M may be semi-definite, if A keeps full
rank on the tangent space.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from gmc_jax.common.checks import as_float, check_key, check_shape
from gmc_jax.common.linalg import inverse_sqrt, matmul, symmetric_part
from gmc_jax.manifolds.base import Manifold
from gmc_jax.manifolds.layout import flatten, unflatten
from gmc_jax.metrics.mass import as_matrix, check_mass


def projection_matrix(manifold: Manifold, point: Array) -> Array:
    """Π. For a d×s frame x it is I − ½ (I_s ⊗ x)(P + I)(I_s ⊗ xᵀ), with P of size s²×s².

    Args:
        manifold: A sphere or a frame.
        point: On it.

    >>> gmc.paper.projection_matrix(gmc.Sphere(3), jnp.eye(3)[2]).diagonal().tolist()
    [1.0, 1.0, 0.0]
    """
    point = as_float(point, "point")

    def project(vector: Array) -> Array:
        return flatten(manifold.project(point, unflatten(vector, manifold.shape)))

    return symmetric_part(jax.vmap(project)(jnp.eye(point.size, dtype=point.dtype)))


def projected_mass(manifold: Manifold, point: Array, mass_matrix: Array) -> Array:
    """A = ΠMΠ.

    Args:
        manifold: A sphere or a frame.
        point: On it.
        mass_matrix: M, or its diagonal.

    >>> gmc.paper.projected_mass(gmc.Sphere(3), jnp.eye(3)[2], jnp.eye(3)).shape
    (3, 3)
    """
    projection = projection_matrix(manifold, point)
    size = len(projection)
    mass = check_mass("The mass matrix", mass_matrix, size, size - manifold.dimension)
    return symmetric_part(matmul(matmul(projection, as_matrix(mass)), projection))


def _completed(manifold: Manifold, point: Array, mass_matrix: Array) -> tuple[Array, Array, Array]:
    """Π, A + c (I − Π) and c. Filling the null space lets the ordinary functions apply."""
    projection = projection_matrix(manifold, point)
    matrix = projected_mass(manifold, point, mass_matrix)
    fill = jax.lax.stop_gradient(jnp.trace(matrix) / manifold.dimension)
    return projection, matrix + fill * (jnp.eye(len(matrix), dtype=matrix.dtype) - projection), fill


def _on_tangent_space(
    function: Callable[[Array], Array], manifold: Manifold, point: Array, mass_matrix: Array
) -> Array:
    projection, matrix, _ = _completed(manifold, point, mass_matrix)
    return symmetric_part(matmul(function(matrix), projection))


def log_pseudo_determinant(manifold: Manifold, point: Array, mass_matrix: Array) -> Array:
    """log Det A: the log of the product of its nonzero eigenvalues.

    Args:
        manifold: A sphere or a frame.
        point: On it.
        mass_matrix: M, or its diagonal.

    >>> gmc.paper.log_pseudo_determinant(gmc.Sphere(3), jnp.eye(3)[2], jnp.eye(3)).shape
    ()
    """
    _, matrix, fill = _completed(manifold, point, mass_matrix)
    log_determinant = 2 * jnp.log(jnp.diag(jnp.linalg.cholesky(matrix))).sum()
    return log_determinant - (len(matrix) - manifold.dimension) * jnp.log(fill)


def log_pseudo_determinant_gradient(manifold: Manifold, point: Array, mass_matrix: Array) -> Array:
    """The tangent gradient of log Det A, shaped like the point; −2 A⁺ΠMx on a sphere.

    Args:
        manifold: A sphere or a frame.
        point: On it.
        mass_matrix: M, or its diagonal.

    >>> gmc.paper.log_pseudo_determinant_gradient(gmc.Sphere(3), jnp.eye(3)[2], jnp.eye(3)).shape
    (3,)
    """
    point = as_float(point, "point")
    gradient = jax.grad(log_pseudo_determinant, argnums=1)(manifold, point, mass_matrix)
    return manifold.project(point, gradient)


def pseudo_inverse(manifold: Manifold, point: Array, mass_matrix: Array) -> Array:
    """A⁺.

    Args:
        manifold: A sphere or a frame.
        point: On it.
        mass_matrix: M, or its diagonal.

    >>> gmc.paper.pseudo_inverse(gmc.Sphere(3), jnp.eye(3)[2], jnp.eye(3)).shape
    (3, 3)
    """
    return _on_tangent_space(jnp.linalg.inv, manifold, point, mass_matrix)


def pseudo_sqrt(manifold: Manifold, point: Array, mass_matrix: Array) -> Array:
    """A^(1/2).

    Args:
        manifold: A sphere or a frame.
        point: On it.
        mass_matrix: M, or its diagonal.

    >>> gmc.paper.pseudo_sqrt(gmc.Sphere(3), jnp.eye(3)[2], jnp.eye(3)).shape
    (3, 3)
    """
    return _on_tangent_space(lambda a: matmul(a, inverse_sqrt(a)), manifold, point, mass_matrix)


def pseudo_inverse_sqrt(manifold: Manifold, point: Array, mass_matrix: Array) -> Array:
    """(A⁺)^(1/2).

    Args:
        manifold: A sphere or a frame.
        point: On it.
        mass_matrix: M, or its diagonal.

    >>> gmc.paper.pseudo_inverse_sqrt(gmc.Sphere(3), jnp.eye(3)[2], jnp.eye(3)).shape
    (3, 3)
    """
    return _on_tangent_space(inverse_sqrt, manifold, point, mass_matrix)


def _draw(rng_key: Array, root: Array, shape: tuple[int, ...], sample_shape: object) -> Array:
    batch = check_shape("sample_shape", sample_shape)
    noise = jax.random.normal(check_key(rng_key), (*batch, len(root)), root.dtype)
    rows = matmul(noise, root).reshape(-1, len(root))
    return jax.vmap(lambda row: unflatten(row, shape))(rows).reshape(*batch, *shape)


def draw_momentum(
    rng_key: Array, manifold: Manifold, point: Array, mass_matrix: Array, sample_shape: object = ()
) -> Array:
    """p ~ N(0, A), shaped like the point.

    Args:
        rng_key: A JAX key.
        manifold: A sphere or a frame.
        point: On it.
        mass_matrix: M, or its diagonal.
        sample_shape: Leading axes.

    >>> gmc.paper.draw_momentum(jax.random.key(0), gmc.Sphere(3), jnp.eye(3)[2], jnp.eye(3)).shape
    (3,)
    """
    return _draw(rng_key, pseudo_sqrt(manifold, point, mass_matrix), manifold.shape, sample_shape)


def draw_velocity(
    rng_key: Array, manifold: Manifold, point: Array, mass_matrix: Array, sample_shape: object = ()
) -> Array:
    """v ~ N(0, A⁺), shaped like the point.

    Args:
        rng_key: A JAX key.
        manifold: A sphere or a frame.
        point: On it.
        mass_matrix: M, or its diagonal.
        sample_shape: Leading axes.

    >>> gmc.paper.draw_velocity(jax.random.key(0), gmc.Sphere(3), jnp.eye(3)[2], jnp.eye(3)).shape
    (3,)
    """
    root = pseudo_inverse_sqrt(manifold, point, mass_matrix)
    return _draw(rng_key, root, manifold.shape, sample_shape)
