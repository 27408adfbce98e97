"""Linear algebra on stacks of matrices whose batch axis comes last.

Many small matrices are handled a column at a time across the whole stack, so that
every operation is one long vector loop. Few or large ones go to LAPACK one by one.
"""

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from .._typing import FloatArray, IntArray

# Matrices of a higher order than this go to LAPACK or BLAS whole.
_LARGEST_VECTORISED = 48
# The most rows for which `gram` uses separate dot products.
_MOST_DOT_PRODUCTS = 10
# BLAS starts no threads for a product of up to this many multiplications.
_UNTHREADED_PRODUCT = 230_000
# A sum under this share of its terms is rounding error.
_ROUNDING = 1e-10


def _use_lapack(size: int, count: int) -> bool:
    """Return whether LAPACK is the faster for ``count`` matrices of order ``size``."""
    return size > _LARGEST_VECTORISED or count < size


def cholesky(matrices: FloatArray, identity: int = 0) -> FloatArray:
    """Return the lower Cholesky factors of a (d, d, n) stack, from its lower triangle.

    The leading ``identity`` rows and columns are known to hold an identity matrix.
    The factor of a matrix that is not positive definite ends in NaN.
    """
    size, _, count = matrices.shape
    if _use_lapack(size, count):
        factors = matrices.transpose(2, 0, 1).copy()
        for matrix in factors:
            # The transpose is in Fortran order, so LAPACK works in place.
            if lapack.dpotrf(matrix.T, overwrite_a=True)[1]:
                matrix[:] = np.nan
        return factors.transpose(1, 2, 0)
    return _by_columns(matrices, np.zeros((0, size, count)), identity)


def factor_and_solve(
    matrices: FloatArray, rhs: FloatArray, identity: int = 0
) -> tuple[FloatArray, FloatArray]:
    """Return a stack's Cholesky factors L, and ``L^-1 rhs``, in one sweep if faster."""
    size, _, count = matrices.shape
    if _use_lapack(size, count):
        factors = cholesky(matrices)
        return factors, solve_lower(factors, rhs)
    both = _by_columns(matrices, rhs, identity)
    return both[:size], both[size:]


def _by_columns(matrices: FloatArray, rhs: FloatArray, identity: int) -> FloatArray:
    """Return (d + k, d, n) Cholesky factors L above ``L^-1 rhs``, a column at a time."""
    size, _, count = matrices.shape
    factors = np.zeros((size + len(rhs), size, count))
    factors[size:, :identity] = rhs[:, :identity]
    for j in range(identity):
        factors[j:size, j] = matrices[j:, j]
    with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
        for j in range(identity, size):
            column = np.einsum("ikn,kn->in", factors[j:, :j], factors[j, :j])
            in_factor, in_solution = column[: size - j], column[size - j :]
            np.subtract(matrices[j:, j], in_factor, out=in_factor)
            np.subtract(rhs[:, j], in_solution, out=in_solution)
            np.multiply(column, 1 / np.sqrt(column[0]), out=factors[j:, j])
    return factors


def solve_lower(factors: FloatArray, rhs: FloatArray, identity: int = 0) -> FloatArray:
    """Solve ``L x = b`` for (d, d, n) factors and (k, d, n) right-hand sides."""
    size, _, count = factors.shape
    solution = np.empty(rhs.shape)
    if _use_lapack(size, count):
        for i in range(count):
            upper = factors[..., i].T
            solution[..., i] = lapack.dtrtrs(upper, rhs[..., i].T, trans=1)[0].T
        return solution
    solution[:, :identity] = rhs[:, :identity]
    reciprocals = 1 / diagonals(factors)
    for j in range(identity, size):
        row = np.einsum("pkn,kn->pn", solution[:, :j], factors[j, :j])
        np.subtract(rhs[:, j], row, out=row)
        np.multiply(row, reciprocals[j], out=solution[:, j])
    return solution


def solve_upper(factors: FloatArray, rhs: FloatArray) -> FloatArray:
    """Solve ``L' x = b`` for (d, d, n) lower factors and (k, d, n) right-hand sides."""
    flipped = factors.transpose(1, 0, 2)[::-1, ::-1]
    return solve_lower(flipped, rhs[:, ::-1])[:, ::-1]


def solve_factored(factors: FloatArray, rhs: FloatArray) -> FloatArray:
    """Solve ``L L' x = b`` for (d, d, n) lower factors and (k, d, n) right-hand sides."""
    return solve_upper(factors, solve_lower(factors, rhs))


def gram(rows: FloatArray) -> FloatArray:
    """Return the (p, p) inner products of a (p, d, n) array over its last two axes.

    The work is cut into pieces too small for BLAS to start its own threads, which would
    compete with those that run the batches. A few rows are fastest as dot products.
    """
    size, _, count = rows.shape
    if size * rows.size <= _UNTHREADED_PRODUCT:
        flat = rows.reshape(size, -1)
        return flat @ flat.T
    if size > _MOST_DOT_PRODUCTS or count < 20 * size:
        flat = rows.reshape(size, -1)
        length = max(_UNTHREADED_PRODUCT // size**2, 2 * size)
        whole = flat.shape[1] // length * length if size <= _LARGEST_VECTORISED else 0
        pieces, rest = (
            flat[:, :whole].reshape(size, -1, length).swapaxes(0, 1),
            flat[:, whole:],
        )
        return (pieces @ pieces.swapaxes(1, 2)).sum(axis=0) + rest @ rest.T
    products = np.empty((size, size))
    for i in range(size):
        dots = rows[: i + 1, :, None] @ rows[i, :, :, None]
        products[i, : i + 1] = products[: i + 1, i] = dots.sum(axis=(1, 2, 3))
    return products


def mix(matrix: FloatArray, stack: FloatArray) -> FloatArray:
    """Multiply the leading axis of a (q, ..., n) stack by a (k, q) matrix."""
    product = np.empty((len(matrix), *stack.shape[1:]))
    if stack.ndim < 3:
        return np.matmul(matrix, stack, out=product)
    np.matmul(matrix, stack.swapaxes(0, -2), out=product.swapaxes(0, -2))
    return product


def group_sums(
    values: FloatArray, groups: IntArray, count: int, weights: FloatArray | None = None
) -> FloatArray:
    """Sum (rows, ...) values within each of ``count`` groups, with any weights."""
    rows = np.arange(len(groups))
    entries = np.ones(len(rows)) if weights is None else weights
    summing = sparse.csc_array(
        (entries, groups, np.r_[rows, len(rows)]), (count, len(rows))
    )
    flat = values.reshape(len(values), int(np.prod(values.shape[1:])))
    return np.asarray(summing @ flat).reshape(count, *values.shape[1:])


def square_root(covariance: FloatArray) -> FloatArray:
    """Return R with ``R R' = covariance``, for (..., p, p) matrices, singular or not."""
    values, vectors = np.linalg.eigh(covariance)
    return np.asarray(vectors * np.sqrt(np.maximum(values, 0))[..., None, :])


def row_space(rows: FloatArray) -> FloatArray:
    """Return an orthonormal basis, as rows, for the span of rows of any lengths."""
    unit = rows / (np.linalg.norm(rows, axis=1, keepdims=True) + 1e-300)
    _, lengths, span = np.linalg.svd(unit, full_matrices=False)
    return np.asarray(span[lengths > 1e-10])


def without_rounding(sums: FloatArray, sizes: FloatArray) -> FloatArray:
    """Zero the (..., k) vectors that are only rounding error beside their terms' sizes."""
    largest, terms = (
        np.abs(v).max(axis=-1, keepdims=True, initial=0) for v in (sums, sizes)
    )
    return np.where(largest <= _ROUNDING * terms, 0.0, sums)


def tail_sums(cells: FloatArray) -> FloatArray:
    """Return the sums over categories j and above, without cancelling in ``1 - cumsum``."""
    sums = np.empty(cells.shape)
    sums[-1] = cells[-1]
    for j in range(len(cells) - 2, -1, -1):
        sums[j] = sums[j + 1] + cells[j]
    return sums


def diagonals(matrices: FloatArray) -> FloatArray:
    """Return a writable (d, n) view of the diagonals of a (d, d, n) stack."""
    view: FloatArray = np.einsum("jjn->jn", matrices)
    return view
