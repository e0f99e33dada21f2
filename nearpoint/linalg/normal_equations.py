"""The inverse of diag(d) + Q + Σ Rᵀ diag(w) R, factorised in whichever way its shape makes cheapest."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from nearpoint.core.data import Array, SparseArray, read_only, scaled_entries
from nearpoint.core.jit import kernel
from nearpoint.core.limits import stoppable
from nearpoint.linalg.dense import dense_gram, lapack
from nearpoint.linalg.sparse import ldl

SMALL_SIDE = 200  # up to here dense factors cost less than setting up sparse ones
CUBE_RATIO = 2e4  # as they do while their side cubed is under this many times the entries
DENSE_SIDE = 6000  # past here they take seconds
FULL = 0.05  # the share of its entries from which a matrix is multiplied and factorised as a dense one
SPARSE_GRAM = 0.2  # and up to which its Gram matrix is still quicker by a sparse product
SOFT = 1e-6  # of the whole diagonal entry; dividing by a smaller dᵢ would lose too many digits
SHORT_ROW = 6  # rows up to this long are multiplied out, which spares their unknowns in the sparse factors
LIFTS = (0.0, 1e-13, 1e-10, 1e-7)  # rounding may cost definiteness

Solve = Callable[[Array], Array]


class Weighted(NamedTuple):
    """Rᵀ diag(weights) R, for dense or CSR rows. A weight may be negative, if the whole sum stays definite."""

    rows: Array | SparseArray
    weights: Array


class Known(NamedTuple):
    """The first part is dense, and alone on the first `width` unknowns, whose diagonal is 1.

    `gram()` gives the inner products of its rows on those unknowns, which are then not formed anew.
    """

    width: int
    gram: Callable[[], Array]


def inverse(
    diagonal: Array,
    parts: Sequence[Weighted],
    matrix: Array | SparseArray | None = None,
    known: Known | None = None,
) -> Solve | None:
    """None if the factorisation breaks down."""
    n, kept = len(diagonal), []
    for rows, weights in parts:
        if sp.issparse(rows) and (counts := np.diff(rows.indptr)).min(initial=2) < 2:
            single, several = np.flatnonzero(counts == 1), np.flatnonzero(counts > 1)
            at = rows.indptr[single]
            diagonal = diagonal + np.bincount(rows.indices[at], weights[single] * rows.data[at] ** 2, n)
            rows, weights = rows[several], weights[several]
        kept += [Weighted(rows, weights)] if len(weights) else []
    if not kept and matrix is None:
        return lambda right: right / diagonal
    height, entries = sum(len(part.weights) for part in kept), sum(part.rows.size for part in kept)
    is_quick = height <= SMALL_SIDE or entries > FULL * height * n or height**3 <= CUBE_RATIO * entries
    if matrix is None and height < n and height <= DENSE_SIDE and is_quick:
        hard, first = np.zeros(n, bool), 0 if known is None else known.width
        if first < n:
            whole = sum(
                _column_squares(rows[:, first:] if first else rows, weights) for rows, weights in kept
            )
            hard[first:] = diagonal[first:] <= SOFT * whole
        if height + hard.sum() < (n if known else 0.7 * n):
            return _through_rows(diagonal, kept, hard, known)
    entries += 0 if matrix is None else matrix.size
    if n <= SMALL_SIDE or (n <= DENSE_SIDE and entries > FULL * n * min(n, height or n)):
        return _dense(diagonal, kept, matrix)
    return _sparse(diagonal, kept, matrix)


def _column_squares(rows: Array | SparseArray, weights: Array) -> Array:
    if sp.issparse(rows):
        return np.abs(weights) @ rows.power(2)
    return np.einsum("i,ij,ij->j", np.abs(weights), rows, rows)


def weighted_gram(rows: Array | SparseArray, weights: Array) -> Array:
    """Rᵀ diag(weights) R as an array."""
    if sp.issparse(rows):
        if rows.nnz <= SPARSE_GRAM * rows.shape[0] * rows.shape[1]:
            rows = rows.tocsr()
            arrays = (
                read_only(rows.indptr, np.intp),
                read_only(rows.indices, np.intp),
                read_only(rows.data, float),
            )
            counts = np.diff(arrays[0]).astype(float)
            half = stoppable(counts @ counts, _half_gram, *arrays, read_only(weights, float), rows.shape[1])
            return half + half.T
        rows = rows.toarray()
    scaled = rows * np.sqrt(np.abs(weights))[:, None]
    total = dense_gram(scaled)
    if (weights < 0).any():
        total -= 2 * dense_gram(scaled[weights < 0])
    return total


@kernel
def _half_gram(pointers: Array, columns: Array, values: Array, weights: Array, n: int) -> Array:
    """H with H + Hᵀ = Rᵀ diag(weights) R. SciPy's sparse product takes six times as long, as its result is sparse."""
    half = np.zeros((n, n))
    for i in range(len(weights)):
        for k in range(pointers[i], pointers[i + 1] if weights[i] else 0):
            row, factor = half[columns[k]], weights[i] * values[k]
            row[columns[k]] += factor * values[k] / 2
            for j in range(k + 1, pointers[i + 1]):
                row[columns[j]] += factor * values[j]
    return half


def _dense(diagonal: Array, parts: Sequence[Weighted], matrix: Array | SparseArray | None) -> Solve | None:
    total = np.diag(diagonal)
    for part in parts:
        total += weighted_gram(*part)
    if matrix is not None:
        total += matrix.toarray() if sp.issparse(matrix) else matrix
    return cholesky(total)


def cholesky(matrix: Array) -> Solve | None:
    """The inverse of a symmetric array, whose diagonal is raised in place if rounding calls for that."""
    for lift in LIFTS:
        matrix.flat[:: len(matrix) + 1] *= 1 + lift
        root, failed = lapack("dpotrf", matrix.T, lower=True, clean=False)
        if not failed:  # two triangular solves take a third of the time of LAPACK's routine for both
            trsv = scipy.linalg.blas.dtrsv
            return lambda right: trsv(root, trsv(root, right, lower=True), lower=True, trans=True)
    return None


def _through_rows(
    diagonal: Array, parts: Sequence[Weighted], hard: Array, known: Known | None
) -> Solve | None:
    """Woodbury's identity. The unknowns with a `hard` diagonal entry stay beside the rows' own."""
    weights, held = np.concatenate([part.weights for part in parts]), np.flatnonzero(hard)
    if len(parts) == 1:
        rows = parts[0].rows
    elif sum(part.rows.size for part in parts) > FULL * len(weights) * len(diagonal):
        rows = np.vstack([rows.toarray() if sp.issparse(rows) else rows for rows, _ in parts])
    else:
        rows = sp.vstack([sp.csr_array(rows) for rows, _ in parts], format="csr")
    shares, columns = 1 / np.where(hard, np.inf, diagonal), rows.T
    side = rows[:, held]
    if known is None:
        schur = weighted_gram(columns, shares)
    else:
        schur, k = known.gram(), len(parts[0].weights)
        if k < len(weights):
            schur = np.pad(schur, (0, len(weights) - k))
        if shares[known.width :].any():
            schur += weighted_gram(columns[known.width :], shares[known.width :])
    schur.flat[:: len(schur) + 1] += 1 / weights
    solve = bordered(
        schur, side.toarray() if sp.issparse(side) else side, diagonal[held], bool((weights > 0).all())
    )
    if solve is None:
        return None

    def solved(right: Array) -> Array:
        multipliers, on_held = solve(rows @ (shares * right), right[held])
        solution = shares * (right - columns @ multipliers)
        solution[held] = on_held
        return solution

    return solved


def bordered(
    schur: Array, side: Array, diagonal: Array, definite: bool
) -> Callable[[Array, Array], tuple[Array, Array]] | None:
    """(v, d) from (a, b), with inner v − side d = a and sideᵀ v + diagonal · d = b."""
    if definite and not len(diagonal):
        solve = cholesky(schur)
        return solve and (lambda a, b: (solve(a), b))
    whole = np.block([[schur, -side], [side.T, np.diag(diagonal)]])
    scale = np.abs(schur.diagonal()) ** -0.5
    scale = np.concatenate([scale, (diagonal + scale**2 @ side**2) ** -0.5])
    factors, pivots, failed = lapack("dgetrf", scale[:, None] * whole * scale)

    def solved(a: Array, b: Array) -> tuple[Array, Array]:
        both = scale * scipy.linalg.lapack.dgetrs(factors, pivots, scale * np.concatenate([a, b]))[0]
        return both[: len(a)], both[len(a) :]

    return None if failed else solved


def _sparse(diagonal: Array, parts: Sequence[Weighted], matrix: Array | SparseArray | None) -> Solve | None:
    n = len(diagonal)
    rows = sp.vstack([sp.csr_array((0, n)), *(sp.csr_array(rows) for rows, _ in parts)], format="csr")
    weights, counts = np.concatenate([[], *(part.weights for part in parts)]), np.diff(rows.indptr)
    short, long = np.flatnonzero(counts <= SHORT_ROW), np.flatnonzero(counts > SHORT_ROW)
    top = sp.diags_array(diagonal) + rows[short].T @ scaled_entries(rows[short], weights[short], 1.0)
    top = top if matrix is None else top + sp.csr_array(matrix)
    saddle = sp.block_array(
        [[sp.triu(top), rows[long].T], [None, sp.diags_array(-1 / weights[long])]], format="csc"
    )
    solve = ldl(saddle)
    return solve and (lambda right: solve(np.concatenate([right, np.zeros(len(long))]))[:n])
