"""A change of variables that parts nearly parallel columns, such as those of a line through timestamps.

A weak column is one that the others almost explain. It is replaced by what they leave of it, and those
remainders are made orthonormal by a QR factorisation. All other columns stay, and so does their sparsity.
Methods run in the new variables, while the checker judges their points in the user's.
"""

from __future__ import annotations

import dataclasses
import functools
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from nearpoint import maps
from nearpoint.core import limits
from nearpoint.core.data import EPS, Array, SparseArray, frozen, with_entries
from nearpoint.core.equilibration import column_scaling
from nearpoint.core.forms import Block, Candidate, Convex, Program, Quadratic
from nearpoint.core.memo import Memo
from nearpoint.functions.pieces import Interval
from nearpoint.linalg.dense import dense_gram, lapack, pivoted_qr_root
from nearpoint.linalg.sparse import unpivoted_factors
from nearpoint.maps import Gather, LinearMap, Matrix
from nearpoint.maps.base import SMALL
from nearpoint.maps.cost import fill_of
from nearpoint.maps.preconditioners import DENSE_ENTRIES, FEW_COLUMNS
from nearpoint.reductions.reduction import Reduced

WEAK = 1e-3  # the share of a weak column's length that the others leave
DEPENDENT = 2 * EPS  # and of one that they explain wholly, for each unit of the explanation
MOST_WORK = 1e10  # multiplications spent on finding weak columns
EARLY_COLUMNS = 1000  # with more, the search costs too much of a solve to be made before any has failed
SLACK_ENTRIES = 2  # a constraints' column with no more entries is a slack, which would explain any other
FILL = 10  # the new columns are dense, and may hold this many times the entries of the old rows
LIFT = 1e-10  # keeps a sparse factorisation going past dependent columns


class Basis(NamedTuple):
    """x = T u, where T is the identity but for the columns `weak`, which are `columns`."""

    weak: Array
    columns: Array
    scaling: Array  # of u

    @property
    def mixed(self) -> Array:
        """The entries of x that are not entries of u."""
        return np.flatnonzero(self.columns.any(axis=1))

    def rows(self, chosen: Array) -> LinearMap:
        """Some rows of T."""
        return self.after(Gather(chosen, len(self.columns)))

    def after(self, operator: LinearMap) -> LinearMap:
        """operator ∘ T. Its new columns are differences of nearly equal numbers, so they are formed exactly."""
        n, k = self.columns.shape
        kept, placed = np.ones(n), Gather(self.weak, n).sparse
        kept[self.weak] = 0.0
        matrix = _written_out(operator)
        if matrix is None:
            return maps.compose(operator, Matrix(sp.diags_array(kept) + sp.csr_array(self.columns) @ placed))
        fresh = exact_product(matrix, self.columns, self.scaling)
        if sp.issparse(matrix):
            return Matrix(matrix @ sp.diags_array(kept) + sp.csr_array(fresh.reshape(-1, k)) @ placed)
        matrix = np.array(matrix)
        matrix[:, self.weak] = fresh
        return Matrix(matrix)

    def outward(self, u: Array) -> Array:
        mixed_u, mixed = u[self.weak], self.mixed
        x = np.array(u)
        x[self.weak] = 0.0
        rows = np.column_stack([self.columns[mixed], x[mixed]])
        x[mixed] = exact_product(rows, np.r_[mixed_u, 1.0][:, None], np.r_[np.abs(mixed_u), 1.0])[:, 0]
        return x

    def inward(self, x: Array) -> Array:
        weak_u = scipy.linalg.solve_triangular(self.columns[self.weak], x[self.weak], check_finite=False)
        u = x - self.columns @ weak_u
        u[self.weak] = weak_u
        return u


def _written_out(operator: LinearMap) -> Array | SparseArray | None:
    m, n = operator.shape
    if (
        (operator.kind == "dense" or n <= FEW_COLUMNS)
        and m * n <= DENSE_ENTRIES
        and operator.entries > m * n / 4
    ):
        return operator.dense()
    return operator.sparse if operator.explicit else None


def exact_product(left: Array | SparseArray, right: Array, scaling: Array) -> Array:
    """left @ right, with about seven more digits than float64 gives. `scaling` is that of right's rows.

    The factors' leading bits multiply and add without error. See Ozaki, Ogita, Oishi and Rump, "Error-free
    transformations of matrix multiplication by using fast routines of matrix multiplication".
    """

    def leading(values: Array, top: Array) -> Array:
        grid = np.ldexp(1.0, np.maximum(np.frexp(top)[1] - bits, -1000))
        return np.round(values / grid) * grid

    powers, bits = np.ldexp(1.0, np.frexp(scaling)[1]), (52 - len(right).bit_length()) // 2
    right = right / powers[:, None]
    if sp.issparse(left):
        left = frozen(sp.csr_array(left @ sp.diags_array(powers)))
        tops = np.repeat(abs(left).max(axis=1).toarray(), np.diff(left.indptr))
        head = with_entries(left, leading(left.data, tops))
    else:
        left = left * powers
        head = leading(left, np.abs(left).max(axis=1, keepdims=True))
    front = leading(right, np.abs(right).max(axis=0))
    return head @ front + (head @ (right - front) + (left - head) @ right)


def _design(program: Program) -> tuple[Array | SparseArray, Array] | None:
    """The rows that combine entries, with columns of unit length, and the units that make them so.

    A row of one entry, such as a bound, would hide a weak column though it may be idle. So would any other
    constraint on entries that the objective sees. A column that takes no part gets the unit 0.
    """
    n, factor = program.size, program.objective.factor
    operators = [(b.map, b.piece.is_set) for b in program.blocks] + (
        [] if factor is None else [(factor, False)]
    )
    operators = [(operator, is_set) for operator, is_set in operators if not isinstance(operator, Gather)]
    height = sum(operator.shape[0] for operator, _ in operators)
    if n < 2 or not height or (n > max(height, FEW_COLUMNS) and all(a.kind == "dense" for a, _ in operators)):
        return None
    written = [
        (matrix, is_set) for operator, is_set in operators if (matrix := _written_out(operator)) is not None
    ]
    dense = height * n <= SMALL or not any(sp.issparse(matrix) for matrix, _ in written)
    stack = np.vstack if dense else functools.partial(sp.vstack, format="csr")

    def keep(matrix: Array) -> Array:
        limits.look(matrix.size)
        return np.asarray(matrix) if dense else sp.csr_array(matrix)

    scaling = column_scaling(program, by_objective=program.objective.scaling is None)
    found: tuple[list[Array], ...] = ([keep(np.zeros((0, n)))], [keep(np.zeros((0, n)))])
    for matrix, is_set in written:
        matrix = keep((matrix.toarray() if dense and sp.issparse(matrix) else matrix) * scaling)
        matrix = matrix[np.flatnonzero((matrix != 0).sum(axis=1) > 1)]
        squares = (matrix**2).sum(axis=1)
        if squares.any():
            found[is_set].append(keep(matrix * (squares[:, None] if is_set else squares.mean()) ** -0.5))
    losses, sides = (keep(stack(parts)) for parts in found)
    unseen = (losses != 0).sum(axis=0) == 0
    sides = sides[np.flatnonzero(abs(sides) @ unseen)]
    counts = (sides != 0).sum(axis=0)
    used = ~unseen | (counts > (SLACK_ENTRIES if counts.max() > SLACK_ENTRIES else 0))
    rows = keep(stack([losses, sides]))[:, np.flatnonzero(used)]
    if not 1 < rows.shape[1] <= max(rows.shape[0], FEW_COLUMNS):
        return None
    lengths, inverse_lengths = np.sqrt((rows**2).sum(axis=0)), np.zeros(n)
    inverse_lengths[used] = scaling[used] / lengths
    return keep(rows * (1 / lengths)), inverse_lengths


def _remainders(rows: Array | SparseArray) -> tuple[Array, Array] | None:
    """The weak columns, and for each the combination of columns that leaves only its unexplained part."""
    (m, n), entries = rows.shape, rows.size
    if n <= FEW_COLUMNS or entries > m * n / 8:
        if m * n > DENSE_ENTRIES or m * n * n > MOST_WORK:
            return None
        rows = rows.toarray() if sp.issparse(rows) else rows
        root, order, rank, _ = lapack("dpstrf", dense_gram(rows), tol=WEAK**2)
        strong, weak = order[:rank] - 1, order[rank:] - 1

        def solve(right: Array) -> Array:
            return scipy.linalg.lapack.dpotrs(root[:rank, :rank], right)[0]
    else:
        counts = np.diff(rows.indptr).astype(float)
        if counts @ counts > DENSE_ENTRIES or fill_of([Matrix(rows)], n).work > MOST_WORK:
            return None
        gram = sp.csc_array(rows.T @ rows) + LIFT * sp.eye_array(n)
        if (factors := unpivoted_factors(gram)) is None:
            return None
        is_weak = factors.U.diagonal()[factors.perm_c] < WEAK**2
        strong, weak = np.flatnonzero(~is_weak), np.flatnonzero(is_weak)
        if not len(weak) or (factors := unpivoted_factors(gram[strong][:, strong])) is None:
            return None
        solve = factors.solve
    if not 0 < m * len(weak) <= max(FILL * entries, FEW_COLUMNS**2 * FILL):
        return None
    combinations = np.zeros((n, len(weak)))
    combinations[weak, np.arange(len(weak))] = 1.0
    for _ in range(4):  # each pass removes what the squared matrix lost in the last
        combinations[strong] -= solve((rows.T @ (rows @ combinations))[strong])
    return weak, np.where(np.abs(combinations) > EPS, combinations, 0.0)


def _basis(program: Program) -> Basis | None:
    if (design := _design(program)) is None or (found := _remainders(design[0])) is None:
        return None
    (rows, scaling), (weak, combinations) = design, found
    sizes = np.abs(combinations).sum(axis=0)
    left = exact_product(rows, combinations / sizes, np.ones(len(combinations)))
    root, order = pivoted_qr_root(left)
    rank = int(np.count_nonzero(np.abs(root.diagonal()) > DEPENDENT))
    if not rank:
        return None
    used, order = np.flatnonzero(scaling), order[:rank]
    columns = np.zeros((program.size, rank))
    inverse = scipy.linalg.solve_triangular(root[:rank, :rank], np.eye(rank))
    columns[used] = (combinations / sizes)[:, order] @ inverse
    weak = used[weak[order]]
    columns_scaling: Array = np.where(scaling > 0, scaling, column_scaling(program, by_objective=False))
    return Basis(weak, columns_scaling[:, None] * columns / columns_scaling[weak], columns_scaling)


class _Conditioned:
    """A convex problem in the new variables. Its blocks are the old ones, and then the mixed entries' bounds."""

    def __init__(self, form: Convex, basis: Basis) -> None:
        program, mixed = form.program, basis.mixed
        self.basis, self.bounds, self.bounded = basis, program.bounds, mixed[:0]

        def kept(key: object, operator: LinearMap) -> LinearMap:
            return program.memo.get(("conditioned", key), (basis, operator), lambda: basis.after(operator))

        blocks = [
            block if k == program.bounds else dataclasses.replace(block, map=kept(k, block.map))
            for k, block in enumerate(program.blocks)
        ]
        if (box := program.box) is not None and program.bounds is not None:
            self.bounded = bounded = mixed[np.isfinite(box.lower[mixed]) | np.isfinite(box.upper[mixed])]
            lower, upper = np.array(box.lower), np.array(box.upper)
            lower[bounded], upper[bounded] = -np.inf, np.inf
            blocks[program.bounds] = dataclasses.replace(blocks[program.bounds], piece=Interval(lower, upper))
            blocks += (
                [Block(basis.rows(bounded), Interval(box.lower[bounded], box.upper[bounded]))]
                if len(bounded)
                else []
            )
        goal = program.objective
        if program.any_point:
            goal = Quadratic(basis.scaling**-2, basis.inward(goal.center), scaling=basis.scaling)
        else:
            goal = self._objective(goal, None if goal.factor is None else kept("factor", goal.factor))
        memo = program.memo.get("conditioned memo", (basis,), Memo)
        self.form = Convex(Program(goal, blocks, program.bounds, program.any_point, memo), form.rewrite)

    def _objective(self, goal: Quadratic, factor: LinearMap | None) -> Quadratic:
        basis, n = self.basis, len(goal.center)
        weights, center, observed = np.array(goal.weights), np.array(goal.center), goal.observed
        weighted = basis.mixed[weights[basis.mixed] > 0]
        if len(weighted):  # their squares are no longer those of single entries
            roots = np.sqrt(weights[weighted])
            rows = basis.after(Gather(weighted, n, roots))
            factor = rows if factor is None else maps.stack([factor, rows])
            observed = np.r_[() if observed is None else observed, roots * center[weighted]]
        weights[basis.mixed] = center[basis.mixed] = 0.0
        linear = None if goal.linear is None else basis.after(Matrix(goal.linear[None, :])).dense()[0]
        matrix = None if goal.matrix is None else basis.after(basis.after(goal.matrix).T)
        return Quadratic(weights, center, linear, factor, observed, matrix, goal.constant)

    def inward(self, candidate: Candidate) -> Candidate:
        y = list(candidate.y)
        if len(self.bounded) and self.bounds is not None:
            y.append(y[self.bounds][self.bounded])
            y[self.bounds] = np.array(y[self.bounds])
            y[self.bounds][self.bounded] = 0.0
        return Candidate(self.basis.inward(candidate.x), y, candidate.cuts)

    def outward(self, candidate: Candidate) -> Candidate:
        y = list(candidate.y)
        if len(self.bounded) and self.bounds is not None:
            y[self.bounds] = np.array(y[self.bounds])
            y[self.bounds][self.bounded] = y.pop()
        return Candidate(self.basis.outward(candidate.x), y, candidate.cuts)


def is_likely_needed(program: Program) -> bool:
    """Whether to look for weak columns before any method has failed.

    A distance keeps the point in place by itself, as bounds on all of many entries do.
    """
    objective, box = program.objective, program.box
    if (
        objective.scaling is not None
        and not program.any_point
        and all(b.piece.is_set for b in program.blocks)
    ):
        return False
    boxed = box is not None and bool((np.isfinite(box.lower) | np.isfinite(box.upper)).all())
    return program.size <= FEW_COLUMNS or (
        program.size <= EARLY_COLUMNS and objective.scaling is None and not boxed
    )


def condition(form: Convex) -> Reduced | None:
    """The problem with its weak columns parted from the others; None if it has none."""
    program = form.program
    inputs = [program.objective.factor, *(block.map for block in program.blocks)]
    basis = program.memo.get("basis", inputs, lambda: _basis(program))
    if basis is None:
        return None
    found, note = (
        _Conditioned(form, basis),
        f"parted {len(basis.weak):,} nearly parallel columns from the others",
    )
    return Reduced(found.form, found.inward, found.outward, (note,))
