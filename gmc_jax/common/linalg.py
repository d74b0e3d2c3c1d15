"""Linear algebra for the geometry, at full precision on every device.

A step calls LAPACK only on a CPU, and for large matrices. On a GPU its counterpart, cuSOLVER, would
cut the step's CUDA graph in two, and so would a short loop.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gmc_jax.common import xla
from gmc_jax.common.anywhere import fold, namespace, when

# Up to this size, elimination written out beats one LAPACK call for each matrix.
UNROLL_LIMIT = 10
# Up to this many entries, a product written out beats a call of the matrix library.
_FEW_ENTRIES = 200
_SHORT_AXIS = 4
# Each pivot that is written out costs two kernels to compile. More than these share a loop.
_FEW_PIVOTS = 3
# Up to this norm the series of the exponential is good to 10⁻¹¹.
_TAYLOR_ORDER, _SERIES_NORM, _MOST_SQUARINGS = 8, 0.25, 24


def matmul(a: Any, b: Any) -> Any:
    """Accelerators round float32 products unless told not to."""
    if isinstance(a, np.ndarray) and isinstance(b, np.ndarray):
        return a @ b
    return jnp.matmul(a, b, precision="highest")


def small_matmul(a: Any, b: Any) -> Any:
    """For stacks of matrices with a short inner axis: written out, it fuses with its neighbours."""
    if namespace(a, b) is np or a.shape[-1] > _SHORT_AXIS:
        return matmul(a, b)
    terms = (a[..., k : k + 1] * b[..., k : k + 1, :] for k in range(a.shape[-1]))
    return functools.reduce(jnp.add, terms)


def small_matvec(matrices: Any, vectors: Any) -> Any:
    return small_matmul(matrices, vectors[..., None])[..., 0]


def cholesky(matrices: Any) -> Any:
    """NaN for a matrix that is not positive definite, on the host as in JAX."""
    try:
        return namespace(matrices).linalg.cholesky(matrices)
    except np.linalg.LinAlgError:
        return matrices * np.nan if matrices.ndim == 2 else np.stack([*map(cholesky, matrices)])


def invert(matrices: Any) -> Any:
    """Not finite for a singular matrix, on the host as in JAX."""
    try:
        return namespace(matrices).linalg.inv(matrices)
    except np.linalg.LinAlgError:
        return matrices * np.nan if matrices.ndim == 2 else np.stack([*map(invert, matrices)])


def invert_lower(matrix: Any) -> Any:
    """Of a lower triangular one. It compiles in a third of the time."""
    if namespace(matrix) is np:
        return invert(matrix)
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    return jax.scipy.linalg.solve_triangular(matrix, identity, lower=True)


def eigh(matrices: Any) -> tuple[Any, Any]:
    """Entries that are not finite count as zero."""
    xp = namespace(matrices)
    return xp.linalg.eigh(xp.where(xp.isfinite(matrices), matrices, 0))


def matrix_function(function: Any, matrices: Any) -> Any:
    """Apply a function to the eigenvalues of symmetric matrices."""
    values, vectors = eigh(matrices)
    return matmul(vectors * function(values)[..., None, :], vectors.mT)


def solve_each(matrices: Any, right: Any) -> Any:
    """`solve` for stacks of matrices."""
    if namespace(matrices, right) is np:
        return invert(matrices) @ right
    return jnp.vectorize(solve, signature="(n,n),(n,k)->(n,k)")(matrices, right)


def expm1(matrices: Any) -> Any:
    """exp(A) − I for stacks of matrices: a series for a small part of A, then squarings."""
    xp, dtype = namespace(matrices), matrices.dtype
    norms = xp.sqrt((matrices**2).sum((-2, -1), keepdims=True))
    halvings = xp.frexp(norms / _SERIES_NORM)[1].clip(0, _MOST_SQUARINGS)
    scaled = matrices / (1 << halvings).astype(dtype)
    orders = np.arange(_TAYLOR_ORDER, 1, -1).astype(dtype)
    series = fold(lambda total, order: scaled + small_matmul(scaled, total) / order, scaled, orders)

    def square(x: Any, count: Any) -> Any:
        is_due = count < halvings
        may_be_due = is_due.any() if xp is np or xla.on_cpu() else True
        return when(may_be_due, lambda: xp.where(is_due, 2 * x + small_matmul(x, x), x), x)

    return fold(square, series, np.arange(_MOST_SQUARINGS, dtype=np.int32))


def inner(a: Array, b: Array) -> Array:
    return jnp.sum(a * b)


def symmetric_part(a: Array) -> Array:
    return (a + a.mT) / 2


def solve(matrix: Array, right: Array) -> Array:
    """Solve for a matrix whose symmetric part is positive definite, so needs no pivoting."""
    size = len(matrix)
    if _is_for_lapack(size):
        return jnp.linalg.solve(matrix, right)
    return _eliminate(matrix, right.reshape(size, -1))[0].reshape(right.shape)


def inverse_and_log_determinant(matrix: Array) -> tuple[Array, Array]:
    """Of a positive definite matrix."""
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    if _is_for_lapack(len(matrix)):
        factor = jnp.linalg.cholesky(matrix)
        inverse = jax.scipy.linalg.cho_solve((factor, True), identity)
        return inverse, 2 * jnp.log(jnp.diag(factor)).sum()
    inverse, pivots = _eliminate(matrix, identity)
    return inverse, jnp.log(pivots).sum()


def log_determinant(matrices: Any) -> Any:
    """Of a stack of matrices whose symmetric parts are positive definite."""
    if namespace(matrices) is np or _is_for_lapack(matrices.shape[-1]):
        return namespace(matrices).linalg.slogdet(matrices)[1]
    pivots = jnp.vectorize(lambda x: _eliminate(x, x[:, :0])[1], signature="(n,n)->(n)")
    return jnp.log(pivots(matrices)).sum(-1)


def determinant(matrices: Any) -> Any:
    """Of any stack of square matrices, real or complex."""
    xp, n = namespace(matrices), matrices.shape[-1]
    if n == 2:
        return matrices[..., 0, 0] * matrices[..., 1, 1] - matrices[..., 0, 1] * matrices[..., 1, 0]
    if n == 3:
        return (matrices[..., 0] * xp.cross(matrices[..., 1], matrices[..., 2])).sum(-1)
    if xp is np or xla.on_cpu():
        return xp.linalg.det(matrices)
    return jnp.vectorize(_pivoted_determinant, signature="(n,n)->()")(matrices)


def _pivoted_determinant(matrix: Array) -> Array:
    rows = np.arange(len(matrix))

    def clear(now: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        table, is_left = now
        best = jnp.where(is_left, jnp.abs(table[:, 0]), -1).argmax()
        row, swaps = table[best][None], (is_left & (rows < best)).sum()
        table = jnp.roll(table - table[:, :1] * row / row[:, :1], -1, 1)
        return (table, is_left & (rows != best)), jnp.where(swaps % 2, -row[0, 0], row[0, 0])

    return _loop(clear, (matrix, rows >= 0), len(matrix))[1].prod()


def column_basis(matrix: Array, rank: int) -> Array:
    """Orthonormal rows that span the columns of a matrix of that rank."""
    if xla.on_cpu():
        return thin_svd(matrix)[0][:, :rank].T

    def take_longest(rest: Array, _: None) -> tuple[Array, Array]:
        longest = rest[:, (rest**2).sum(0).argmax()]
        unit = longest * jax.lax.rsqrt(inner(longest, longest))
        return rest - unit[:, None] * matmul(unit, rest)[None], unit

    return _loop(take_longest, matrix, rank)[1]


def _is_for_lapack(size: int) -> bool:
    return size > UNROLL_LIMIT and xla.on_cpu()


def _loop(step: Any, start: Any, count: int) -> Any:
    is_unrolled = count <= UNROLL_LIMIT and not xla.on_cpu()
    return jax.lax.scan(step, start, length=count, unroll=is_unrolled)


def _eliminate(matrix: Array, right: Array) -> tuple[Array, Array]:
    size = len(matrix)
    table = jnp.concatenate([matrix, right], axis=1)
    if size > _FEW_PIVOTS:
        table, diagonal = _loop(_clear_first_column, table, size)
        return table[:, :-size], diagonal
    pivots = []
    for k in range(size):
        pivots.append(table[k, 0])
        row = table[k : k + 1, 1:] / table[k : k + 1, :1]
        is_pivot_row = np.arange(size)[:, None] == k
        table = jnp.where(is_pivot_row, row, table[:, 1:] - table[:, :1] * row)
    return table, jnp.stack(pivots)


def _clear_first_column(table: Array, _: None) -> tuple[Array, Array]:
    """Rows move up and columns left, so that the next pivot is in the same corner."""
    row = table[:1] / table[:1, :1]
    cleared = jnp.concatenate([table[1:] - table[1:, :1] * row, row])
    return jnp.pad(cleared[:, 1:], ((0, 0), (0, 1))), table[0, 0]


@jax.custom_jvp
def inverse_sqrt(matrix: Array) -> Array:
    """Of a positive definite matrix, with a derivative that is finite at equal eigenvalues."""
    values, vectors = jnp.linalg.eigh(matrix)
    return matmul(vectors * jax.lax.rsqrt(values)[None], vectors.T)


@inverse_sqrt.defjvp
def _inverse_sqrt_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    values, vectors = jnp.linalg.eigh(primals[0])
    roots = jnp.sqrt(values)[None]
    slopes = -1 / (roots * roots.T * (roots + roots.T))
    rotated = matmul(matmul(vectors.T, symmetric_part(tangents[0])), vectors)
    return matmul(vectors / roots, vectors.T), matmul(matmul(vectors, slopes * rotated), vectors.T)


def thin_svd(matrices: Any) -> tuple[Any, Any, Any]:
    """For a GPU, JAX's own makes the whole square factor of a thin matrix. So a QR comes first."""
    xp, (rows, columns) = namespace(matrices), matrices.shape[-2:]
    if xp is np or rows == columns:
        return xp.linalg.svd(matrices, full_matrices=False)
    if rows < columns:
        left, values, right = thin_svd(matrices.mT)
        return right.mT, values, left.mT
    basis, triangle = jnp.linalg.qr(matrices)
    left, values, right = jnp.linalg.svd(triangle)
    return matmul(basis, left), values, right


@jax.custom_jvp
def polar(matrix: Array) -> Array:
    """The nearest matrix with orthonormal columns. The SVD does not square the conditioning."""
    left, _, right = thin_svd(matrix)
    return matmul(left, right)


@polar.defjvp
def _polar_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    left, values, right = thin_svd(primals[0])
    rotated = matmul(tangents[0], right.T)
    within = matmul(left.T, rotated)
    spin = (within - within.T) / (values[:, None] + values[None])
    outside = (rotated - matmul(left, within)) / values[None]
    return matmul(left, right), matmul(matmul(left, spin) + outside, right)


def reorthonormalize(frame: Array) -> Array:
    """One Newton step towards `polar`: it removes rounding error at the cost of two products."""
    return 1.5 * frame - 0.5 * matmul(frame, matmul(frame.T, frame))


def row_products(a: Array, b: Array) -> Array:
    """a bᵀ, for a few long rows."""
    return matmul(a, b.T)


def combine_rows(weights: Array, rows: Array) -> Array:
    """weights · rows, for a few long rows. Written out, it fuses with its neighbours."""
    if len(rows) > UNROLL_LIMIT or rows.size > _FEW_ENTRIES:
        return matmul(weights, rows)
    return functools.reduce(
        jnp.add, (weights[:, k, None] * rows[k, None] for k in range(len(rows)))
    )
