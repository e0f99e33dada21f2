"""Approximate inverses of Σ AᵀA + Q + a diagonal, for use as preconditioners."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from nearpoint.data import EPS, Array, SparseArray, scaled_entries
from nearpoint.maps import LinearMap
from nearpoint.maps.cost import Fill
from nearpoint.numerics.normal_equations import Solve

FEW_COLUMNS = 200  # any map this narrow is written out, even a matrix-free one
DENSE_ENTRIES = 5e7
MOST_WORK = 1e11  # multiplications in one factorisation
FACTOR_SPEED = 20  # a factorisation's multiplications are this much quicker than a step's
STEP_COST = 20_000  # multiplications that one step of conjugate gradients takes as long as, however small
COPY_COST = 100  # of picking and scaling an entry, in a factorisation's multiplications
DENSE_LIFT = 1e-13  # added to a unit diagonal, so that rounding cannot cost definiteness
SPARSE_LIFT = 1e-10  # the same without pivoting, whose errors are the precision over the lift
POOR_PIVOT = 1e-5  # below this, the square has lost too many digits, and the rows themselves are factorised


class Gram(NamedTuple):
    """Σ Aᵀ diag(w) A + gain · matrix + diag(apart), whose whole diagonal is known."""

    parts: Sequence[tuple[LinearMap, Array]]
    matrix: LinearMap | None
    gain: float
    apart: Array
    diagonal: Array

    @property
    def _inners(self) -> list[LinearMap]:
        return [*(inner for inner, _ in self.parts), *([] if self.matrix is None else [self.matrix])]

    @property
    def _height(self) -> int:
        return sum(inner.shape[0] for inner, _ in self.parts)

    def _is_dense(self) -> bool:
        n, entries = len(self.apart), sum(inner.entries for inner in self._inners)
        size = (self._height + n) * n
        return size <= DENSE_ENTRIES and (n <= FEW_COLUMNS or size / 8 < entries < math.inf)

    def _in_steps(self, work: float) -> float:
        step = (
            sum(a.cost / 2 if a.kind == "dense" else 2 * a.cost for a in self._inners)
            + 10 * len(self.apart)
            + STEP_COST
        )
        return work / FACTOR_SPEED / step if work <= MOST_WORK else math.inf

    def cost(self, fill: Callable[[], Fill]) -> float:
        """About how many products with the maps a factorisation costs; infinite if there can be none."""
        n = len(self.apart)
        if self._is_dense():
            return self._in_steps((self._height + n / 3) * n**2)
        return self._in_steps(fill().work)

    def factorised(self) -> Solve | None:
        """The inverse. None if the factorisation breaks down."""
        scale, matrix = self.diagonal**-0.5, self.matrix
        if self._is_dense():
            return self._densely(slice(None), [inner.dense() for inner, _ in self.parts])
        rows = [scaled_entries(inner.sparse, np.sqrt(squares), scale) for inner, squares in self.parts]
        top = sp.diags_array(self.apart * scale**2 + SPARSE_LIFT)
        top = top if matrix is None else top + scaled_entries(matrix.sparse, self.gain * scale, scale)
        solve = _sparse(sp.vstack([sp.csr_array((0, len(scale))), *rows], format="csr"), top)
        return None if solve is None else lambda right: scale * solve(scale * right)

    def among(self, columns: Array, steps: float) -> Solve | None:
        """The inverse on these columns and of the diagonal elsewhere, if it costs at most so many products."""
        k, height = len(columns), self._height
        if not (k and height * k <= DENSE_ENTRIES and all(inner.explicit for inner in self._inners)):
            return None
        if self._in_steps((height + k / 3) * k * (k + COPY_COST)) <= steps:
            return self._densely(columns, [_columns(inner, columns) for inner, _ in self.parts])
        if any("dense" in inner.kind for inner in self._inners) or self._in_steps(k**3 / 3) > steps:
            return None
        scale = self.diagonal[columns] ** -0.5
        rows = [scaled_entries(inner.columns(columns).tocsr(), np.sqrt(w), scale) for inner, w in self.parts]
        top = sp.diags_array(self.apart[columns] * scale**2 + SPARSE_LIFT)
        if self.matrix is not None:
            top = top + scaled_entries(self.matrix.sparse[columns][:, columns], self.gain * scale, scale)
        return self._widened(
            columns, scale, _sparse(sp.vstack([sp.csr_array((0, k)), *rows], format="csr"), top)
        )

    def _densely(self, columns: Array | slice, arrays: Sequence[Array]) -> Solve | None:
        scale, square = self.diagonal[columns] ** -0.5, None
        rows = [
            array[w > 0] * np.sqrt(w[w > 0])[:, None] * scale for array, (_, w) in zip(arrays, self.parts)
        ]
        if self.matrix is not None:
            square = (
                self.matrix.dense() if isinstance(columns, slice) else _columns(self.matrix, columns)[columns]
            )
            square = self.gain * scale[:, None] * square * scale
        solve = _dense(np.vstack([np.zeros((0, len(scale))), *rows]), square, self.apart[columns] * scale**2)
        return self._widened(columns, scale, solve)

    def _widened(self, columns: Array | slice, scale: Array, solve: Solve | None) -> Solve | None:
        def inverse(right: Array) -> Array:
            assert solve is not None
            solution = right / self.diagonal
            solution[columns] = scale * solve(scale * right[columns])
            return solution

        return solve and inverse


def _columns(inner: LinearMap, index: Array) -> Array:
    return inner.dense()[:, index] if inner.kind == "dense" else inner.columns(index).toarray()


def _dense(rows: Array, square: Array | None, ridge: Array) -> Solve | None:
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


def _sparse(rows: SparseArray, top: SparseArray) -> Solve | None:
    import qdldl

    rows = sp.csr_array(rows, copy=True)
    rows.eliminate_zeros()
    rows = rows[np.flatnonzero(np.diff(rows.indptr))]
    m, n = rows.shape
    saddle = sp.block_array([[sp.triu(top), rows.T], [None, -sp.eye_array(m)]], format="csc")
    try:
        solver = qdldl.Solver(sp.csc_matrix(saddle), upper=True)
    except (RuntimeError, ValueError):  # an exactly zero pivot
        return None
    return lambda right: solver.solve(np.concatenate([right, np.zeros(m)]))[:n]
