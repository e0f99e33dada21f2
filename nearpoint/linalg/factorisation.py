"""Definite and saddle systems, solved once."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from nearpoint.core.data import Array, SparseArray, norm
from nearpoint.linalg.dense import lapack
from nearpoint.linalg.sparse import ldl, lu

DENSE_SIDE = 150  # below this a dense LU costs less than setting up a sparse one
DENSE_SHARE = 0.2  # of the entries, past which sparse factors would be full anyway
REFINEMENTS = 6  # each at least halves the residual, and most gain several digits
EXACT = 1e-15  # a relative residual that no refinement can improve
TRUSTED = 1e-6  # a relative residual above this calls for pivoting


def solve_definite(matrix: Array, right: Array, lifts: Sequence[float] = (0.0,)) -> Array | None:
    """M⁻¹ right by Cholesky's factors, with the diagonal raised by the first share in `lifts` that gives some."""
    for lift in lifts:
        lifted = matrix + np.diag(lift * np.abs(matrix.diagonal())) if lift else matrix
        _, solution, failed = lapack("dposv", lifted, right)
        if not failed:
            return solution
    return None


def solve_saddle(
    top: SparseArray, rows: SparseArray, weights: Array, right: Array, below: Array = 0.0
) -> Array:
    """(d, v), stacked, with H d + Rᵀ v = right and R d − v / w = below. NaN if the system is singular.

    That solves (H + Rᵀ diag(w) R) d = b without forming the product, which would lose sparsity and digits.
    """
    n, side = top.shape[0], top.shape[0] + rows.shape[0]
    target = np.concatenate([right, np.broadcast_to(below, rows.shape[0])])
    entries, lower = top.tocoo(), rows.tocoo()
    tail, shifted = np.arange(n, side), lower.row + n
    matrix = sp.coo_array(
        (
            np.concatenate([entries.data, lower.data, lower.data, -1 / weights]),
            (
                np.concatenate([entries.row, shifted, lower.col, tail]),
                np.concatenate([entries.col, lower.col, shifted, tail]),
            ),
        ),
        shape=(side, side),
    )
    if side <= DENSE_SIDE or matrix.nnz > DENSE_SHARE * side * side:
        matrix, makers = matrix.toarray(), [_dense]
    else:
        matrix, makers = matrix.tocsc(), [_unpivoted, lu]
    best, error = np.full(side, np.nan), np.inf
    for make in makers:
        if (solve := make(matrix)) is None:
            continue
        solution, residual, size = np.zeros(side), target, np.inf
        for _ in range(REFINEMENTS):
            trial = solution + solve(residual)
            residual = target - matrix @ trial
            before, size = size, norm(residual)
            if size < error:
                best, error = trial, size
            if not EXACT * norm(target) < size < before / 2:
                break
            solution = trial
        if error <= TRUSTED * norm(target):
            break
    return best


def _dense(matrix: Array) -> Callable[[Array], Array] | None:
    factors, pivots, _ = lapack("dgetrf", matrix)
    return lambda right: scipy.linalg.lapack.dgetrs(factors, pivots, right)[0]


def _unpivoted(matrix: SparseArray) -> Callable[[Array], Array] | None:
    return ldl(sp.triu(matrix, format="csc"))
