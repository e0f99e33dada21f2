"""Approximate inverses of Σ AᵀA + Q + a diagonal, for use as preconditioners."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from nearpoint.data import EPS, Array, SparseArray
from nearpoint.maps import Gather, LinearMap
from nearpoint.maps.cost import envelope_work

FEW_COLUMNS = 200  # any map this narrow is written out, even a matrix-free one
DENSE_ENTRIES = 5e7
MOST_WORK = 1e11  # multiplications in one factorisation
FACTOR_SPEED = 20  # a factorisation's multiplications are this much quicker than a step's
STEP_COST = 20_000  # multiplications that one step of conjugate gradients takes as long as, however small
DENSE_LIFT = 1e-13  # added to a unit diagonal, so that rounding cannot cost definiteness
SPARSE_LIFT = 1e-10  # the same without pivoting, whose errors are the precision over the lift
POOR_PIVOT = 1e-5  # below this, the square has lost too many digits, and the rows themselves are factorised


def _is_dense(parts: Sequence[LinearMap], matrix: LinearMap | None, n: int) -> bool:
    rows = sum(part.shape[0] for part in parts) + n
    entries = sum(part.entries for part in (*parts, matrix) if part is not None)
    return rows * n <= DENSE_ENTRIES and (n <= FEW_COLUMNS or rows * n / 8 < entries < math.inf)


def _coupling(parts: Sequence[LinearMap]) -> list[LinearMap]:
    return [part for part in parts if not isinstance(part, Gather)]


def factorising_cost(parts: Sequence[LinearMap], matrix: LinearMap | None, n: int) -> float:
    """About how many products with the maps a factorisation costs; infinite if there can be none."""
    parts = _coupling(parts)
    whole = [*parts, *([] if matrix is None else [matrix])]
    if _is_dense(parts, matrix, n):
        work = (sum(part.shape[0] for part in parts) + n / 3) * n**2
    else:
        work = envelope_work(whole, n) if all(part.explicit for part in whole) else math.inf
    step = 2 * sum(part.cost for part in whole) + 10 * n + STEP_COST
    return work / FACTOR_SPEED / step if work <= MOST_WORK else math.inf


def factorised(
    parts: Sequence[LinearMap], matrix: LinearMap | None, ridge: Array, diagonal: Array
) -> Callable[[Array], Array] | None:
    """The inverse, given the diagonal of the whole sum. None if the factorisation breaks down."""
    scale = diagonal**-0.5
    ridge = sum((part.gram for part in parts if isinstance(part, Gather)), ridge) * scale**2
    parts, n = _coupling(parts), len(scale)
    if _is_dense(parts, matrix, n):
        rows = np.vstack([np.zeros((0, n)), *(part.dense() for part in parts)])
        square = None if matrix is None else scale[:, None] * matrix.dense() * scale
        solve = _dense(rows[rows.any(axis=1)] * scale, square, ridge)
    else:
        columns = sp.diags_array(scale)
        rows = sp.vstack([sp.csr_array((0, n)), *(part.sparse for part in parts)], format="csr") @ columns
        top = sp.diags_array(ridge + SPARSE_LIFT)
        solve = _sparse(rows, top if matrix is None else top + columns @ matrix.sparse @ columns)
    return None if solve is None else lambda right: scale * solve(scale * right)


def _dense(rows: Array, square: Array | None, ridge: Array) -> Callable[[Array], Array] | None:
    total = rows.T @ rows + np.diag(ridge + DENSE_LIFT)
    if not np.isfinite(total).all():
        return None
    for lift in (0.0, 1e-10, 1e-6):  # a matrix that is semidefinite up to its rounding needs more
        root, failed = scipy.linalg.lapack.dpotrf(
            total if square is None else total + square + lift * np.eye(len(total))
        )
        if not failed:
            break
    if square is None and (failed or root.diagonal().min() < POOR_PIVOT):
        root, failed = np.linalg.qr(np.vstack([rows, np.diag(np.sqrt(ridge) + EPS)]), mode="r"), False
    return None if failed else lambda right: scipy.linalg.lapack.dpotrs(root, right)[0]


def _sparse(rows: SparseArray, top: SparseArray) -> Callable[[Array], Array] | None:
    import qdldl

    rows = sp.csr_array(rows)
    rows.eliminate_zeros()
    rows = rows[np.flatnonzero(np.diff(rows.indptr))]
    m, n = rows.shape
    saddle = sp.block_array([[sp.triu(top), rows.T], [None, -sp.eye_array(m)]], format="csc")
    try:
        solver = qdldl.Solver(sp.csc_matrix(saddle), upper=True)
    except (RuntimeError, ValueError):  # an exactly zero pivot
        return None
    return lambda right: solver.solve(np.concatenate([right, np.zeros(m)]))[:n]
