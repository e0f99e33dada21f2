"""The sparse factorisations, products and searches, each sized so that a limit can stop a long one.

A library's factors cannot leave its process, so a child sends back the triangles, and a kernel solves with them.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from nearpoint.core import limits
from nearpoint.core.data import Array, SparseArray
from nearpoint.core.jit import kernel
from nearpoint.linalg.fill import factor_cost

PRODUCT = 8  # what a product of two sparse matrices costs for each multiplication
SEARCH = 30  # and a search of a graph for each edge


def product(left: SparseArray, right: SparseArray) -> SparseArray:
    if PRODUCT * left.nnz * right.shape[1] <= limits.BRIEF:
        return left @ right
    left, right = left.tocsr(), right.tocsr()
    cost = PRODUCT * float(np.diff(right.indptr)[left.indices].sum(dtype=float))
    return limits.stoppable(cost, operator.matmul, left, right)


def components(rows: SparseArray) -> tuple[Array, Array]:
    """A label from 0 for each column, and for each row. Two share one if stored entries lead from one to the other."""
    rows, (m, n) = rows.tocsr(), rows.shape
    pointers = np.concatenate([np.zeros(n, rows.indptr.dtype), rows.indptr])
    labels = limits.stoppable(SEARCH * (rows.nnz + m + n), _components, pointers, rows.indices)
    return labels[:n], labels[n:]


def _components(pointers: Array, neighbours: Array) -> Array:
    from scipy.sparse.csgraph import connected_components

    graph = sp.csr_array((np.ones(len(neighbours)), neighbours, pointers), shape=2 * (len(pointers) - 1,))
    return connected_components(graph, directed=False)[1]


def ldl(upper: SparseArray) -> Callable[[Array], Array] | None:
    """The inverse of a quasi-definite matrix from its upper triangle, by QDLDL. None if a pivot is exactly 0."""
    upper = sp.csc_matrix(upper)
    factors = limits.stoppable(factor_cost(upper), _qdldl, upper)
    return None if factors is None else factors.solve


def lu(matrix: SparseArray) -> Callable[[Array], Array] | None:
    """The inverse by SuperLU, with rows exchanged for stability. None if the matrix is singular."""
    matrix, options = matrix.tocsc(), {"permc_spec": "COLAMD", "diag_pivot_thresh": 0.1}
    factors = limits.stoppable(factor_cost(matrix, pivoted=True), _superlu, matrix, options)
    return None if factors is None else factors.solve


def symmetric_factors(matrix: SparseArray) -> Any:
    """SuperLU's factors of a symmetric matrix in a fill-reducing order; None if it is singular.

    They are found without pivoting, as L and D Lᵀ, unless a pivot is 0.
    """
    matrix = matrix.tocsc()
    options = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}
    degrees = np.diff(matrix.indptr).astype(float)  # this ordering does not set dense rows aside
    return limits.stoppable(factor_cost(matrix) + float(degrees @ degrees), _superlu, matrix, options)


def unpivoted_factors(matrix: SparseArray) -> Any:
    """The same if no rows were exchanged, and else None. Only then has U's diagonal the signs of the eigenvalues."""
    factors = symmetric_factors(matrix)
    return None if factors is None or (factors.perm_r != factors.perm_c).any() else factors


class _Ldl(NamedTuple):
    """A[order][:, order] = (I + below) diag(pivots) (I + below)ᵀ."""

    below: SparseArray
    pivots: Array
    order: Array

    def solve(self, right: Array) -> Array:
        x, solution, below = np.array(right, float)[self.order], np.empty(len(right)), self.below
        _substitute(below.indptr, below.indices, below.data, x, False)
        x /= self.pivots
        _substitute_transposed(below.indptr, below.indices, below.data, x)
        solution[self.order] = x
        return solution


class _Lu(NamedTuple):
    """Under the names of SuperLU's own object. Both triangles are stored by columns."""

    L: SparseArray
    U: SparseArray
    perm_r: Array
    perm_c: Array

    def solve(self, right: Array) -> Array:
        if right.ndim > 1:
            return np.column_stack([self.solve(column) for column in right.T])
        x = np.empty(len(right))
        x[self.perm_r] = right
        _substitute(self.L.indptr, self.L.indices, self.L.data, x, False)
        _substitute(self.U.indptr, self.U.indices, self.U.data, x, True)
        return x[self.perm_c]


def _qdldl(upper: SparseArray) -> Any:
    import qdldl

    try:
        solver = qdldl.Solver(upper, upper=True)
    except (RuntimeError, ValueError):
        return None
    if not limits.is_apart():
        return solver
    below, pivots, order = solver.factors()
    return _Ldl(sp.csc_array(below), np.array(pivots), np.array(order))


def _superlu(matrix: SparseArray, options: dict[str, Any]) -> Any:
    from scipy.sparse.linalg import splu

    try:
        found = splu(matrix, **options)
    except RuntimeError:
        return None
    if not limits.is_apart():
        return found
    found.L.sort_indices()
    found.U.sort_indices()
    return _Lu(found.L, found.U, np.array(found.perm_r), np.array(found.perm_c))


@kernel
def _substitute(pointers: Array, rows: Array, values: Array, x: Array, backwards: bool) -> None:
    """x ← T⁻¹x for a triangle with sorted columns. A lower one has a unit diagonal, which need not be stored.

    SciPy's `spsolve_triangular` copies and scales the triangle at each call, which costs several solves.
    """
    for step in range(len(x)):
        j = len(x) - 1 - step if backwards else step
        first, last = pointers[j], pointers[j + 1]
        if backwards:
            last -= 1
            x[j] /= values[last]
        elif first < last and rows[first] == j:
            first += 1
        pivot = x[j]
        for k in range(first, last):
            x[rows[k]] -= values[k] * pivot


@kernel
def _substitute_transposed(pointers: Array, rows: Array, values: Array, x: Array) -> None:
    """x ← (I + T)⁻ᵀx, for a T that lies below the diagonal."""
    for j in range(len(x) - 1, -1, -1):
        total = 0.0
        for k in range(pointers[j], pointers[j + 1]):
            total += values[k] * x[rows[k]]
        x[j] -= total
