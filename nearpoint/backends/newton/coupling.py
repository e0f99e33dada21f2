"""The rows that couple the entries of x, and the Newton system in their multipliers."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from nearpoint import maps
from nearpoint.backends import costs
from nearpoint.backends.newton.holders import Holders
from nearpoint.core.data import TINY, Array, SparseArray
from nearpoint.core.forms import Program
from nearpoint.linalg.conjugate_gradients import conjugate_gradients
from nearpoint.linalg.dense import lapack
from nearpoint.linalg.kkt import BLAS_SPEED, Kkt, Known, Rows, Solve, dense_cost
from nearpoint.maps import Gather, LinearMap, Matrix
from nearpoint.sets.interface import Derivative, LowRank

FEW_ROWS = 300  # up to here the Newton system is factorised even if the rows are sparse
DENSE_SIDE, FULL = 6000, 0.15  # and up to this side if they are this full
STRONG = 0.02  # the share of its curvature that an entry must have of its own
USUALLY_FREE = 1 / 3  # of the entries


def is_strong(program: Program, holders: Holders) -> bool:
    """Whether each entry has a curvature of its own."""
    apart = _apart(program, holders)
    curvature = program.objective.weights + apart.gather.gram
    return bool(
        curvature.all()
        and (apart.rows is None or np.median(curvature - STRONG * apart.rows.column_norms**2) > 0)
    )


def system_costs(
    program: Program, holders: Holders, free: float = USUALLY_FREE, has_gram: bool = False
) -> tuple[float, float]:
    """Of one Newton system where it is factorised, and else 0; and of one step of conjugate gradients."""
    goal, n = program.objective, program.size
    operators = [program.blocks[k].map for k in holders.others] + [a for a in (goal.factor, goal.matrix) if a]
    m, entries = sum(a.shape[0] for a in operators), sum(a.cost for a in operators)
    product = costs.products(program) + costs.PASSES * m + 2 * costs.CALL_COST
    if not _is_factorised(m, n, entries):
        return 0.0, product
    short, long = sorted((m, free * n))
    gram = short**2 if has_gram else min(short**2 * long / BLAS_SPEED / 2, entries**2 / max(n, 1))
    return gram + dense_cost(short) + 1, product


def _is_factorised(m: int, n: int, entries: float) -> bool:
    return m <= FEW_ROWS or (min(m, n) <= DENSE_SIDE and entries > FULL * m * n)


class _Apart(NamedTuple):
    """The rows of least squares. Those with one entry are apart, since they only add to the weights."""

    rows: LinearMap | None
    coupled: Array | slice
    single: Array
    gather: Gather


def _apart(program: Program, holders: Holders) -> _Apart:
    factor, n = program.objective.factor, program.size

    def found() -> _Apart:
        if factor is not None and holders.by_entry and factor.explicit and "dense" not in factor.kind:
            counts = np.diff((matrix := factor.sparse).indptr)
            if (counts == 1).any():
                single, coupled = np.flatnonzero(counts == 1), np.flatnonzero(counts != 1)
                at = matrix.indptr[single]
                gather = Gather(matrix.indices[at].astype(np.intp), n, matrix.data[at])
                return _Apart(Matrix(matrix[coupled]), coupled, single, gather)
        return _Apart(factor, slice(None), none := np.zeros(0, np.intp), Gather(none, n))

    return program.memo.get("single rows", (factor, holders), found)


def _root(matrix: LinearMap) -> LinearMap:
    """R with RᵀR = the semidefinite matrix, and as many rows as its rank."""
    square = matrix.dense()
    scale = np.sqrt(np.where(square.diagonal() > 0, square.diagonal(), 1.0))
    root, order, rank, _ = lapack("dpstrf", (square / scale / scale[:, None]).T, overwrite_a=True)
    return Matrix(np.triu(root[:rank]).take(np.argsort(order), 1) * scale)


class Coupling:
    """The objective is ½ Σ weights·x² + linear·x + ½‖(map @ x)[squares] − observed‖². The other rows follow."""

    def __init__(self, program: Program, holders: Holders) -> None:
        goal, blocks, memo = program.objective, [program.blocks[k] for k in holders.others], program.memo
        found, matrix = _apart(program, holders), goal.matrix
        squares = [] if found.rows is None else [found.rows]
        squares += [] if matrix is None else [memo.get("root", (matrix,), lambda: _root(matrix))]
        self.weights = goal.weights + found.gather.gram
        self.linear = (0.0 if goal.linear is None else goal.linear) - goal.weights * goal.center
        self.observed = np.zeros(sum(operator.shape[0] for operator in squares))
        if goal.factor is not None:
            self.linear = self.linear - found.gather.rmatvec(goal.observed[found.single])
            observed = goal.observed[found.coupled]
            self.observed[: len(observed)] = observed
        edges = np.cumsum([len(self.observed), *(block.piece.size for block in blocks)]).tolist()
        self.squares = slice(0, edges[0])
        self.spans = [(block, slice(a, b)) for block, a, b in zip(blocks, edges, edges[1:])]
        operators = [
            operator for operator in (*squares, *(block.map for block in blocks)) if operator.shape[0]
        ]
        self.map, self.columns = memo.get("coupling", operators, lambda: _stacked(operators, program.size))
        self.square_columns = sum((operator.column_norms**2 for operator in squares), np.zeros(program.size))
        self.spent = 0.0  # on parts of the Gram matrix
        self.products = 0  # that conjugate gradients last took
        self.direct = self.columns is not None and _is_factorised(*self.map.shape, self.columns.size)

    def solve(
        self,
        derivative: Derivative,
        outer: Sequence[tuple[slice, Array, Derivative]],
        ridge: Array,
        right: Array,
        accuracy: float,
        limit: int,
    ) -> tuple[Array, int]:
        """(T + ridge + A · derivative · Aᵀ)⁻¹ right, and the steps of conjugate gradients that it took.

        T is the identity on the squares, and step · derivative on each span of `outer`.
        """
        m, diagonal = len(right), ridge.copy()
        diagonal[self.squares] = 1.0
        parts, implicit = list[Rows](), []
        for span, step, part in outer:
            if not isinstance(part, LowRank):
                implicit.append((span, step, part))
                continue
            diagonal[span] += step * part.diagonal
            if (
                part.vectors is not None
                and part.weights is not None
                and len(used := np.flatnonzero(part.weights))
            ):
                basis = part.vectors[used]
                rows = sp.csr_array(
                    (basis.data, basis.indices + span.start, basis.indptr), shape=(len(used), m)
                )
                parts.append(Rows(rows, _at_first(basis, step) * part.weights[used]))
        is_written = self.columns is not None and isinstance(derivative, LowRank)
        if self.columns is not None and isinstance(derivative, LowRank):
            free = np.flatnonzero(derivative.diagonal)
            columns = self.columns if len(free) == len(derivative.diagonal) else self.columns[free]
            parts.append(Rows(columns, derivative.diagonal[free]))
            if derivative.vectors is not None:
                parts.append(Rows(derivative.vectors @ self.columns, derivative.weights))
            if self.direct and not implicit and (solve := self._inverse(diagonal, parts, derivative, free)):
                return solve(right), 0
            # Sparse columns that have become few are factorised too, once that is quicker than the steps were.
            if not implicit and 2 * sum(len(part.weights) for part in parts) < m:
                system = Kkt(diagonal, parts)
                step_cost = 2 * system.entries + costs.PASSES * m + 2 * costs.CALL_COST
                steps = min(self.products, limit)
                if system.way == "rows":
                    steps = int((system.cost + costs.SETUP_CALLS * costs.CALL_COST) / step_cost)
                # With soft columns the steps would get nowhere, and sparse factors fill in only among the few rows.
                if (steps < min(self.products, limit) or len(system.soft)) and (solve := system.factor()):
                    return solve(right), steps
        products, backs = 0, [part.matrix.T for part in parts]

        def product(h: Array) -> Array:
            nonlocal products
            products += 1
            total = sum((back @ (w * (rows @ h)) for back, (rows, w, _) in zip(backs, parts)), diagonal * h)
            for span, step, part in implicit:
                total[span] += step * part.apply(h[span])
            return total if is_written else total + self.map.matvec(derivative.apply(self.map.rmatvec(h)))

        whole = diagonal + sum(w @ rows**2 for rows, w, _ in parts)
        for span, step, _ in implicit:
            whole[span] += step / 2
        if not is_written:
            probe = np.random.default_rng(0).choice([-1.0, 1.0], self.map.shape[1])
            whole += float(np.mean(probe * derivative.apply(probe))) * self.map.row_norms**2
        solution = conjugate_gradients(product, right, accuracy, limit, np.maximum(whole, TINY))
        self.products = products
        return solution, products

    def _inverse(self, diagonal: Array, parts: list[Rows], derivative: LowRank, free: Array) -> Solve | None:
        """The squares' Gram matrix is formed whole once its parts have cost as much."""
        m, n = self.squares.stop, len(self.weights)
        if (
            not (m and len(free))
            or derivative.vectors is not None
            or sp.issparse(self.columns)
            or n > DENSE_SIDE
        ):
            return Kkt(diagonal, parts).factor()
        self.spent += len(free) ** 2 * (len(free) < m)
        if not self.has_gram:
            return Kkt(diagonal, parts).factor()
        known = Known(m, lambda: _principal(self._gram, free))
        return Kkt(diagonal, [*parts[-1:], *parts[:-1]], known=known).factor()

    @property
    def has_gram(self) -> bool:
        return self.spent >= len(self.weights) ** 2 / 2

    @cached_property
    def _gram(self) -> Array:
        assert self.columns is not None
        return self.columns[:, self.squares] @ self.columns[:, self.squares].T


def _principal(matrix: Array, index: Array, chunk: int = 32) -> Array:
    """The rows and columns at `index`, a few rows at a time so that those stay in the cache."""
    part = np.empty((len(index), len(index)))
    for k in range(0, len(index), chunk):
        matrix[index[k : k + chunk]].take(index, 1, out=part[k : k + chunk], mode="clip")
    return part


def _at_first(vectors: SparseArray, values: Array) -> Array:
    """For each vector, the value at its entries, where all agree."""
    if not np.ndim(values) or not vectors.nnz:
        return np.max(values)
    return values[vectors.indices[np.minimum(vectors.indptr[:-1], vectors.nnz - 1)]]


def _stacked(operators: Sequence[LinearMap], n: int) -> tuple[LinearMap, Array | SparseArray | None]:
    """All the rows, and if they can be written out, their transpose, from which columns are quick to pick."""
    whole = maps.Stack([*operators, maps.zero(0, n)]) if len(operators) != 1 else operators[0]
    if not whole.explicit:
        return whole, None
    matrix = maps.written_out(whole)
    columns = sp.csr_array(matrix.T) if sp.issparse(matrix) else np.ascontiguousarray(matrix.T)
    return Matrix(matrix if sp.issparse(matrix) else columns.T), columns
