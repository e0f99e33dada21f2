"""Every KKT system is factorised here, in whichever way its shape makes cheapest.

    [ D + Q   Rᵀ ] [x]   [a]
    [   R    −C  ] [v] = [b],       D and usually C = diag(1/w) diagonal.

With b = 0 that is (D + Q + Rᵀ diag(w) R) x = a. The ways are:

- "columns": eliminate v, which gives those normal equations, and factorise them densely.
- "rows": eliminate x, which gives the Schur complement R D⁻¹Rᵀ + C of Woodbury's identity. It needs Q = 0.
- "sparse": a banded Cholesky factor if the matrix is a narrow band, and else LDLᵀ of the quasi-definite whole.

An elimination divides by D or by C. So an unknown whose entry there is tiny stays beside the others, as a border.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from nearpoint.core.data import TINY, Array, SparseArray, norm, scaled_entries
from nearpoint.core.limits import stoppable
from nearpoint.linalg.dense import lapack
from nearpoint.linalg.fill import ORDERING, factor_cost
from nearpoint.linalg.gram import weighted_gram
from nearpoint.linalg.sparse import ldl, lu

BLAS_SPEED = 16  # a dense factorisation's multiplications are this much quicker than a sparse product's
SMALL_SIDE = 200  # up to here dense factors cost less than setting up sparse ones
DENSE_SIDE = 8000  # past here they take many seconds
FULL = 0.05  # with this share of their entries in the data, sparse factors would be full too
WOODBURY = 0.7  # the rows' side over the columns', up to which it pays for two more products in each solve
SOFT = 1e-6  # of the normal equations' diagonal; dividing by a smaller entry of D would lose too many digits
SHORT_ROW = 6  # rows up to this long are multiplied out, which spares their unknowns in the sparse factors
NARROW = (
    2  # a band may hold this many times the matrix's entries, and still beats the ordering of a sparse factor
)
LIFTS = (0.0, 1e-13, 1e-10, 1e-7)  # shares of the diagonal, since rounding may cost definiteness
REFINEMENTS = 6  # each at least halves the residual, and most gain several digits
EXACT, TRUSTED = (
    1e-15,
    1e-6,
)  # relative residuals: what no refinement can improve, and what calls for pivoting

Solve = Callable[[Array], Array]


class Rows(NamedTuple):
    """Some rows of R, dense or CSR. A weight may be negative, if the normal equations stay definite."""

    matrix: Array | SparseArray
    weights: Array
    corner: Array | SparseArray | None = (
        None  # their block of C, if it is not diagonal; the weights are then ∞
    )


class Known(NamedTuple):
    """The first rows are dense, and alone on the first `width` unknowns, whose D is 1.

    `gram()` gives their inner products on those unknowns, which are then not formed anew.
    """

    width: int
    gram: Callable[[], Array]


def dense_cost(side: float) -> float:
    """Of a dense Cholesky factor, in multiplications of a sparse product."""
    return side**3 / 6 / BLAS_SPEED


class Kkt:
    """A system with its `way` and its `cost`, both known before `factor` does the work.

    By default the factors take a and give x. With a finite `rigid` they take (a, b) and give (x, v), each as one
    vector, and no row of a larger weight is multiplied out, so that its v is accurate however small C is.
    """

    def __init__(
        self,
        diagonal: Array,
        rows: Sequence[Rows],
        quadratic: Array | SparseArray | None = None,
        rigid: float = math.inf,
        known: Known | None = None,
    ) -> None:
        self.is_primal, self.quadratic, self.known = rigid == math.inf, quadratic, known
        self.diagonal, self.parts = (
            _without_singletons(diagonal, rows) if self.is_primal else (diagonal, rows)
        )
        self.weights = np.concatenate([[], *(part.weights for part in self.parts)])
        self.kept, self.soft = np.abs(self.weights) > rigid, np.zeros(0, np.intp)
        n, height = len(diagonal), len(self.weights)
        self.entries = sum(part.matrix.size for part in self.parts) + (
            0 if quadratic is None else quadratic.size
        )
        self.way, self.side = "columns", n + int(self.kept.sum())
        most = self.side * (1.0 if known else WOODBURY)
        if quadratic is None and rigid and (not height or (height < most and self._suits_dense(height))):
            self.soft = self._soft_columns()
            if height + len(self.soft) < most or not height:
                self.way, self.side = "rows", height + len(self.soft)
        if not self._suits_dense(self.side):
            self.way = "sparse"

    def _suits_dense(self, side: int) -> bool:
        is_quick = self.entries >= FULL * side**2 or dense_cost(side) <= ORDERING * self.entries
        return bool(side <= SMALL_SIDE or (is_quick and side <= DENSE_SIDE))

    def _soft_columns(self) -> Array:
        first, total, end = self.known.width if self.known else 0, 0.0, 0
        for matrix, weights, _ in self.parts if first < len(self.diagonal) else ():
            matrix, end = matrix[:, first:] if first else matrix, end + len(weights)
            sizes = np.where(self.kept[end - len(weights) : end], 1.0, np.abs(weights))
            is_sparse = sp.issparse(matrix)
            total += sizes @ matrix.power(2) if is_sparse else np.einsum("i,ij,ij->j", sizes, matrix, matrix)
        return first + np.flatnonzero(self.diagonal[first:] <= SOFT * total) if self.parts else self.soft

    @property
    def cost(self) -> float:
        """In multiplications of a sparse product. A sparse system is assembled for it, but not factorised."""
        if self.way == "sparse":
            return factor_cost(self._upper)
        other = len(self.diagonal) if self.way == "rows" else len(self.weights)
        gram = min(self.entries**2 / max(other, 1), other * self.side**2 / 2 / BLAS_SPEED)
        return float(gram + dense_cost(self.side) + 6 * self.side**2)  # it is written, scaled and copied

    def factor(self, pivoted: bool = False) -> Solve | None:
        """None if the factorisation breaks down. One that is `pivoted` is dearer, and needs no definiteness."""
        if self.way == "sparse":
            return self._sparse(pivoted)
        return self._by_rows(pivoted) if self.way == "rows" else self._by_columns(pivoted)

    def product(self, vector: Array) -> Array:
        """With the whole matrix, for a diagonal C."""
        x, v = np.split(vector, [len(self.diagonal)])
        top = self.diagonal * x + v @ self._rows + (0.0 if self.quadratic is None else self.quadratic @ x)
        return np.concatenate([top, self._rows @ x - v / self.weights])

    @cached_property
    def _rows(self) -> Array | SparseArray:
        matrices, n = [part.matrix for part in self.parts], len(self.diagonal)
        if len(matrices) == 1:
            return matrices[0]
        if sum(matrix.size for matrix in matrices) >= FULL * len(self.weights) * n:
            return np.vstack([np.zeros((0, n)), *map(_dense, matrices)])
        return sp.vstack([sp.csr_array(matrix) for matrix in matrices], format="csr")

    def _plus_corner(self, total: Array, chosen: Array) -> Array:
        """C is added in place, on the chosen rows, which include every block."""
        total.flat[:: len(total) + 1] += 1 / self.weights[chosen]
        end = 0
        for part in self.parts:
            end += len(part.weights)
            if part.corner is not None:
                last = np.count_nonzero(chosen[:end])
                total[last - len(part.weights) : last, last - len(part.weights) : last] += _dense(part.corner)
        return total

    def _by_rows(self, pivoted: bool) -> Solve | None:
        n, height, soft, known = len(self.diagonal), len(self.weights), self.soft, self.known
        if not height:
            return lambda right: right / self.diagonal
        rows, shares = self._rows, 1 / self.diagonal
        shares[soft], columns = 0.0, rows.T
        if known is None:
            schur = weighted_gram(columns, shares)
        else:
            schur = known.gram()
            schur = np.pad(schur, (0, height - len(schur))) if len(schur) < height else schur
            if shares[known.width :].any():
                schur += weighted_gram(columns[known.width :], shares[known.width :])
        schur = self._plus_corner(schur, np.ones(height, bool))
        if pivoted or len(soft) or not (np.isfinite(self.weights) & (self.weights > 0)).all():
            inverse = bordered(schur, -_dense(rows[:, soft]).T, np.diag(self.diagonal[soft]), True)
        else:
            inverse = cholesky(schur)
        if inverse is None:
            return None

        def solve(right: Array) -> Array:
            a, b = right[:n], 0.0 if self.is_primal else right[n:]
            both = inverse(np.concatenate([rows @ (shares * a) - b, -a[soft]]))
            x = shares * (a - columns @ both[:height])
            x[soft] = both[height:]
            return x if self.is_primal else np.concatenate([x, both[:height]])

        return solve

    def _by_columns(self, pivoted: bool) -> Solve | None:
        n, kept, weights = len(self.diagonal), self.kept, np.where(self.kept, 0.0, self.weights)
        normal, end = np.diag(self.diagonal), 0
        if self.quadratic is not None:
            normal += _dense(self.quadratic)
        for part in self.parts:
            end += len(part.weights)
            if (eliminated := weights[end - len(part.weights) : end]).any():
                normal += weighted_gram(part.matrix, eliminated)
        if (count := np.count_nonzero(kept)) or pivoted:
            border = _dense(self._rows if kept.all() else self._rows[np.flatnonzero(kept)])
            inverse = bordered(normal, border, self._plus_corner(np.zeros((count, count)), kept), False)
        else:
            inverse = cholesky(normal)
        if inverse is None or self.is_primal or kept.all():
            return inverse

        def solve(right: Array) -> Array:
            a, b = right[:n], right[n:]
            both = inverse(np.concatenate([a + (weights * b) @ self._rows, b[kept]]))
            v = weights * (self._rows @ both[:n] - b)
            v[kept] = both[n:]
            return np.concatenate([both[:n], v])

        return solve

    @cached_property
    def _upper(self) -> SparseArray:
        """The upper triangle. Where no v is wanted, short rows are multiplied out."""
        side = len(self.diagonal)
        squares = [] if self.quadratic is None else [(0, self.quadratic)]
        entries = [(np.arange(side), np.arange(side), self.diagonal)]
        for matrix, weights, corner in self.parts:
            matrix = sp.csr_array(matrix)
            if self.is_primal and (is_short := np.diff(matrix.indptr) <= SHORT_ROW).any():
                short = matrix if is_short.all() else matrix[is_short]
                squares.append((0, short.T @ scaled_entries(short, weights[is_short], 1.0)))
                matrix, weights = matrix[~is_short], weights[~is_short]
            places = side + np.arange(len(weights))
            entries += [(matrix.indices, np.repeat(places, np.diff(matrix.indptr)), matrix.data)]
            entries += [(places, places, -1 / weights)]
            squares += [] if corner is None else [(side, -corner)]
            side += len(weights)
        for first, square in squares:
            square = sp.coo_array(square)
            above = square.row <= square.col
            entries.append((first + square.row[above], first + square.col[above], square.data[above]))
        i, j, values = map(np.concatenate, zip(*entries))
        return sp.csc_matrix((values, (i, j)), shape=(side, side))

    def _sparse(self, pivoted: bool) -> Solve | None:
        upper, n = self._upper, len(self.diagonal)
        if pivoted:
            inverse = lu(upper + sp.triu(upper, 1).T.tocsc())
        else:
            inverse = (_banded(upper) if upper.shape[0] == n else None) or ldl(upper)
        if inverse is None or not self.is_primal or upper.shape[0] == n:
            return inverse
        zeros = np.zeros(upper.shape[0] - n)
        return lambda right: inverse(np.concatenate([right, zeros]))[:n]


def solve_refined(
    diagonal: Array, rows: Rows, a: Array, b: Array = 0.0, quadratic: SparseArray | None = None
) -> Array:
    """The x of one system, by iterative refinement and without normal equations. NaN if it is singular."""
    system = Kkt(diagonal, [rows], quadratic, rigid=0.0)
    right = np.concatenate([a, np.broadcast_to(b, len(rows.weights))])
    best, error = np.full(len(right), np.nan), math.inf
    for pivoted in (False, True) if system.way == "sparse" else (True,):
        if (solve := system.factor(pivoted)) is None:
            continue
        solution, residual, size = np.zeros(len(right)), right, math.inf
        for _ in range(REFINEMENTS):
            solution = solution + solve(residual)
            residual = right - system.product(solution)
            before, size = size, norm(residual)
            if size < error:
                best, error = solution, size
            if not EXACT * norm(right) < size < before / 2:
                break
        if error <= TRUSTED * norm(right):
            break
    return best[: len(a)]


def cholesky(matrix: Array, lifts: Sequence[float] = LIFTS, diagonal_rows: int = 0) -> Solve | None:
    """The inverse of a symmetric array, with its diagonal raised by the first share in `lifts` that makes it definite.

    The first `diagonal_rows` meet each other only on the diagonal, and are eliminated at no cost.
    """
    if k := diagonal_rows:
        roots = matrix.diagonal()[:k] ** -0.5
        side = matrix[k:, :k] * roots
        rest = cholesky(matrix[k:, k:] - side @ side.T, lifts) if k < len(matrix) else np.asarray

        def solve(right: Array) -> Array:
            assert rest is not None
            second = rest(right[k:] - side @ (first := roots * right[:k]))
            return np.concatenate([roots * (first - second @ side), second])

        return rest and solve
    for lift in lifts:
        lifted = matrix + np.diag(lift * np.abs(matrix.diagonal())) if lift else matrix
        root, failed = lapack("dpotrf", lifted.T, lower=True, clean=False)
        if not failed:  # two triangular solves take a third of the time of LAPACK's routine for both
            trsv = scipy.linalg.blas.dtrsv
            return lambda right: trsv(root, trsv(root, right, lower=True), lower=True, trans=True)
    return None


def bordered(top: Array, border: Array, corner: Array, equilibrate: bool, lift: float = 0.0) -> Solve | None:
    """The inverse of [[top, borderᵀ], [border, −corner]] by LU.

    To `equilibrate` is to scale `top` and its Schur complement to a diagonal of about 1, to which `lift` is added.
    """
    whole = np.block([[top, border.T], [border, -corner]]) if len(corner) else top
    scale: Array = 1.0
    if equilibrate:
        first = (np.abs(top.diagonal()) + TINY**0.5) ** -0.5
        scale = np.concatenate([first, (np.abs(corner.diagonal()) + border**2 @ first**2) ** -0.5])
        whole = scale[:, None] * whole * scale
        whole[np.diag_indices(len(top))] += lift
    factors, pivots, failed = lapack("dgetrf", whole.T, overwrite_a=True)
    return (
        None
        if failed
        else lambda right: scale * scipy.linalg.lapack.dgetrs(factors, pivots, scale * right)[0]
    )


def _banded(upper: SparseArray) -> Solve | None:
    """None unless the matrix is a narrow band as it stands, and definite."""
    n = upper.shape[0]
    columns = np.repeat(np.arange(n), np.diff(upper.indptr))
    width = int((offsets := columns - upper.indices).max()) + 1
    if n * width > NARROW * upper.nnz:
        return None
    band = np.zeros((width, n), order="F")
    band[offsets, upper.indices] = upper.data
    root, failed = stoppable(n * width**2 / 2, _band_root, band)
    return None if failed else lambda right: scipy.linalg.lapack.dpbtrs(root, right, lower=True)[0]


def _band_root(band: Array) -> tuple[Array, int]:
    root, failed = scipy.linalg.lapack.dpbtrf(band, lower=True, overwrite_ab=True)
    return root, failed


def _without_singletons(diagonal: Array, rows: Sequence[Rows]) -> tuple[Array, Sequence[Rows]]:
    """A row with one entry only adds to D."""
    parts = []
    for matrix, weights, _ in rows:
        if sp.issparse(matrix) and (counts := np.diff(matrix.indptr)).min(initial=2) < 2:
            single, several = np.flatnonzero(counts == 1), np.flatnonzero(counts > 1)
            at = matrix.indptr[single]
            diagonal = diagonal + np.bincount(
                matrix.indices[at], weights[single] * matrix.data[at] ** 2, len(diagonal)
            )
            matrix, weights = matrix[several], weights[several]
        parts += [Rows(matrix, weights)] if len(weights) else []
    return diagonal, parts


def _dense(matrix: Array | SparseArray) -> Array:
    return matrix.toarray() if sp.issparse(matrix) else matrix
