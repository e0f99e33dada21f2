"""Newton directions for the dual of a Bregman projection, whose Hessian is A D Aᵀ."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from nearpoint.backends import costs
from nearpoint.core.data import TINY, Array, SparseArray, with_entries
from nearpoint.linalg.conjugate_gradients import conjugate_gradients
from nearpoint.linalg.gram import weighted_gram
from nearpoint.linalg.kkt import BLAS_SPEED, DENSE_SIDE, Kkt, Rows, cholesky
from nearpoint.maps import Matrix
from nearpoint.maps.cost import fill_of

FEW_ROWS = 250  # whose matrix is always written out
FULL = 0.02  # the data's entries over those of a dense Hessian, from which that is no waste
MOST_PRODUCTS = 2000
NEGLIGIBLE = (
    1e-7  # an entry's share of each of its rows' curvature, below which it only counts on the diagonal
)
LEAST_RIDGE = 1e-12  # of the diagonal; it is enough for dependent rows
ROUNDS = 8  # of pinning multipliers at 0, for one direction


class Hessian:
    """`at` sets D. It takes conjugate gradients until those have cost as much as a factorisation."""

    def __init__(self, matrix: SparseArray) -> None:
        self.matrix, self.squares = matrix, with_entries(matrix, matrix.data**2)
        self.m, self.n, self.entries = int(matrix.shape[0]), int(matrix.shape[1]), int(matrix.nnz)
        self.is_direct = self.m <= FEW_ROWS

    @cached_property
    def _columns(self) -> SparseArray:
        return sp.csr_array(self.matrix.T)

    @cached_property
    def _apart(self) -> int:
        """How many of the first rows share no entry, as those of one margin do."""
        columns = self._columns
        seconds = columns.indptr[:-1][np.diff(columns.indptr) > 1] + 1
        return int(columns.indices[seconds].min(initial=columns.shape[1]))

    @cached_property
    def _is_dense(self) -> bool:
        return self.m <= FEW_ROWS or (self.m <= DENSE_SIDE and self.entries > FULL * self.m**2)

    @cached_property
    def factor_cost(self) -> float:
        m, n = self.m, self.n
        if not self._is_dense:
            return fill_of([Matrix(self._columns)], m).work + costs.SETUP_COST * self.entries
        rest = m - self._apart
        return self.entries**2 / max(n, 1) + rest**2 * (m / 2 - rest / 3) / BLAS_SPEED + 2 * m**2

    def at(self, slopes: Array) -> Array:
        """Take a new D, and return the diagonal."""
        self.slopes, self.diagonal = slopes, self.squares @ slopes
        self.rows, self.columns, self.whole = self.matrix, self.matrix.T, None
        if len(self.diagonal) <= FEW_ROWS:
            self.whole = weighted_gram(self._columns, slopes)
            self.rest = np.zeros(len(self.diagonal))
            return self.diagonal
        kept = np.flatnonzero(slopes * (self.squares.T @ (1 / (self.diagonal + TINY**0.5))) > NEGLIGIBLE)
        if 2 * len(kept) < len(slopes):
            self.columns, self.slopes = self._columns[kept], slopes[kept]
            self.rows = self.columns.T
            squares = sp.csc_array((self.rows.data**2, self.rows.indices, self.rows.indptr), self.rows.shape)
            self.rest = np.maximum(self.diagonal - squares @ self.slopes, 0.0)
        else:
            self.rest = np.zeros(len(self.diagonal))
        return self.diagonal

    def _times(self, direction: Array) -> Array:
        if self.whole is not None:
            return self.whole @ direction
        return self.rows @ (self.slopes * (self.columns @ direction)) + self.rest * direction

    def _solve(self, free: Array, ridge: Array, right: Array, accuracy: float) -> Array:
        """On the free rows; the others stay at 0."""
        solution, each = (
            np.zeros(len(right)),
            2.0 * self.rows.nnz + costs.PASSES * len(right) + costs.CALL_COST,
        )
        if not self.is_direct:
            count, limit = 0, int(min(self.factor_cost / each, MOST_PRODUCTS)) + 1

            def product(direction: Array) -> Array:
                nonlocal count
                count += 1
                return free * (self._times(direction) + ridge * direction)

            solution = conjugate_gradients(product, free * right, accuracy, limit, self.diagonal + ridge)
            self.is_direct = limit <= MOST_PRODUCTS and 2 * count >= limit
            if count < limit or not self.is_direct:
                return solution
        columns = self._columns if len(self.slopes) == self.matrix.shape[1] else self.columns
        if self._is_dense:
            whole = weighted_gram(columns, self.slopes) if self.whole is None else self.whole.copy()
            whole.flat[:: len(whole) + 1] += ridge + self.rest
            solve = cholesky(
                whole if free.all() else whole[free][:, free], diagonal_rows=int(free[: self._apart].sum())
            )
        else:
            solve = Kkt((ridge + self.rest)[free], [Rows(columns[:, free], self.slopes)]).factor()
        solution[free] = right[free] / (self.diagonal + ridge)[free] if solve is None else solve(right[free])
        return solution

    def direction(
        self, right: Array, ridge: Array, free: Array, signs: Array, held: Array, accuracy: float
    ) -> Array:
        """A step d that lowers ½ dᵀ(H + ridge)d − right·d, on the free rows, and keeps signs · (held + d) ≥ 0.

        See Moré and Toraldo, "On the solution of large quadratic programming problems with bound constraints".
        """
        ridge = ridge + LEAST_RIDGE * self.diagonal + TINY**0.5
        step, left, free = np.zeros(len(right)), right, free.copy()
        for _ in range(ROUNDS if free.any() else 0):
            wish = self._solve(free, ridge, left, accuracy)
            crossing = signs * (held + step + wish) < 0
            if not crossing.any():
                return step + wish
            t, first = 1.0, float(np.min((held + step)[crossing] / -wish[crossing]))
            while True:
                is_pinned = (
                    signs * (held + step + t * wish) <= 0
                    if t > first
                    else crossing & ((held + step) / -wish <= t)
                )
                is_pinned &= crossing
                move = np.where(is_pinned, -(held + step), t * wish)
                image = self._times(move) + ridge * move
                if t <= first or move @ image < 1.9 * (left @ move):
                    break
                t = t / 4 if t / 4 > max(first, 1e-6) else first
            step, left = np.where(is_pinned, -held, step + move), left - image
            if not (free := free & ~is_pinned).any():
                break
        return step
