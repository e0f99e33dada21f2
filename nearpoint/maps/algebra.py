"""Products, sums and stacks of maps, multiplied out where that loses no structure."""

from __future__ import annotations

import math
import operator
from collections.abc import Sequence
from functools import cached_property, reduce
from itertools import groupby, pairwise

import numpy as np
import scipy.sparse as sp

from nearpoint.core.data import Array, SparseArray, concatenated, scaled_entries, with_entries
from nearpoint.linalg.dense import dense_gram
from nearpoint.linalg.sparse import product
from nearpoint.maps.base import SMALL, LinearMap
from nearpoint.maps.matrices import Gather, Matrix, Row, diagonal, stack_rows
from nearpoint.maps.structured import Along

FULL = 0.15  # the share of its entries from which a matrix is quicker as an array


def _product_entries(outer: LinearMap, inner: LinearMap) -> float:
    if math.inf in (outer.entries, inner.entries):
        return math.inf
    return min(outer.shape[0] * inner.shape[1], outer.entries * inner.entries / max(inner.shape[0], 1))


def _kind(parts: Sequence[LinearMap]) -> str:
    return max(parts, key=lambda part: part.entries).kind


def _times(left: SparseArray, inner: LinearMap) -> SparseArray:
    if isinstance(inner, Gather) and inner.contiguous:  # it only scales the columns and shifts them
        left = scaled_entries(left, 1.0, inner.weight)
        entries = left.data, left.indices + inner.index.start, left.indptr
        return sp.csr_array(entries, shape=(left.shape[0], inner.shape[1]))
    if 0 < left.shape[0] * (inner.cost + sum(inner.shape) + SMALL) < inner.entries - inner.cost:
        # A few rows, as of a running sum, are quicker to read one by one than to pick from all.
        return sp.vstack([sp.csr_array(inner.rmatvec(row)[None]) for row in left.toarray()], format="csr")
    return product(left, inner.sparse)


class Product(LinearMap):
    """Factors applied from the last to the first."""

    def __init__(self, outer: LinearMap, inner: LinearMap) -> None:
        self.factors: list[LinearMap] = [
            factor for part in (outer, inner) for factor in getattr(part, "factors", [part])
        ]
        self.shape = (outer.shape[0], inner.shape[1])
        self.entries, self.cost = _product_entries(outer, inner), outer.cost + inner.cost
        self.kind = _kind((outer, inner))

    def matvec(self, x: Array) -> Array:
        return reduce(lambda vector, factor: factor.matvec(vector), reversed(self.factors), x)

    def rmatvec(self, y: Array) -> Array:
        return reduce(lambda vector, factor: factor.rmatvec(vector), self.factors, y)

    def add_rmatvec(self, y: Array, total: Array) -> None:
        *outer, last = self.factors
        last.add_rmatvec(reduce(lambda vector, factor: factor.rmatvec(vector), outer, y), total)

    def matmat(self, columns: Array) -> Array:
        return reduce(lambda block, factor: factor.matmat(block), reversed(self.factors), columns)

    def _absolute(self) -> LinearMap:
        return reduce(Product, [factor.absolute for factor in self.factors])

    def _squared(self) -> LinearMap:
        # Scalings and selections make no entries meet, so the squares of the factors then multiply.
        *outer, last = self.factors
        while outer and isinstance(last, Gather) and last.distinct:
            *outer, last = outer
        if all(isinstance(factor, Gather) for factor in outer):
            return reduce(Product, [factor.squared for factor in self.factors])
        return super()._squared()

    def dense(self) -> Array:
        if self._narrows or not any(factor.kind == "dense" for factor in self.factors):
            return self.sparse.toarray()
        total = reduce(lambda left, right: left @ right, map(written_out, self.factors))
        return total.toarray() if sp.issparse(total) else total

    def _sparse(self) -> SparseArray:
        if self._narrows:
            return reduce(
                lambda right, left: product(left.sparse, right), self.factors[-2::-1], self.factors[-1].sparse
            )
        return reduce(_times, self.factors[1:], self.factors[0].sparse)

    @property
    def _narrows(self) -> bool:
        """Whether it is far cheaper to multiply out from the last factor, as Aᵀ diag(x) A is."""
        return len(self.factors) > 2 and 10 * _product_entries(*self.factors[-2:]) < _product_entries(
            *self.factors[:2]
        )


class Sum(LinearMap):
    """A₁ + A₂ + …"""

    def __init__(self, terms: Sequence[LinearMap]) -> None:
        self.terms, self.shape, self.kind = terms, terms[0].shape, _kind(terms)
        self.entries, self.cost = sum(t.entries for t in terms), sum(t.cost for t in terms)

    def matvec(self, x: Array) -> Array:
        return reduce(np.add, (term.matvec(x) for term in self.terms))

    def rmatvec(self, y: Array) -> Array:
        return reduce(np.add, (term.rmatvec(y) for term in self.terms))

    def matmat(self, columns: Array) -> Array:
        return reduce(np.add, (term.matmat(columns) for term in self.terms))

    def _absolute(self) -> LinearMap:
        return Sum([term.absolute for term in self.terms])

    def _sparse(self) -> SparseArray:
        return reduce(operator.add, (term.sparse for term in self.terms))


class Stack(LinearMap):
    """Maps one above another."""

    def __init__(self, parts: Sequence[LinearMap]) -> None:
        self.parts, self.kind = parts, _kind(parts)
        self.edges = np.cumsum([0, *(part.shape[0] for part in parts)]).tolist()
        self.shape = (self.edges[-1], parts[0].shape[1])
        self.entries, self.cost = sum(p.entries for p in parts), sum(p.cost for p in parts)

    @property
    def explicit(self) -> bool:
        return all(part.explicit for part in self.parts)

    def matvec(self, x: Array) -> Array:
        image = np.empty(self.shape[0])
        for part, start, stop in zip(self.parts, self.edges, self.edges[1:]):
            image[start:stop] = part.matvec(x)
        return image

    def rmatvec(self, y: Array) -> Array:
        total = np.zeros(self.shape[1])
        self.add_rmatvec(y, total)
        return total

    def add_rmatvec(self, y: Array, total: Array) -> None:
        for part, start, stop in zip(self.parts, self.edges, self.edges[1:]):
            part.add_rmatvec(y[start:stop], total)

    def matmat(self, columns: Array) -> Array:
        return np.vstack([part.matmat(columns) for part in self.parts])

    def dense(self) -> Array:
        return np.vstack([part.dense() for part in self.parts])

    def columns(self, index: Array) -> SparseArray:
        return sp.vstack([part.columns(index) for part in self.parts], format="csc")

    @cached_property
    def row_norms(self) -> Array:
        return concatenated([part.row_norms for part in self.parts])

    def _squared(self) -> LinearMap:
        return Stack([part.squared for part in self.parts])

    def _absolute(self) -> LinearMap:
        return Stack([part.absolute for part in self.parts])

    def _sparse(self) -> SparseArray:
        return sp.vstack([part.sparse for part in self.parts], format="csr")


def as_gather(candidate: LinearMap) -> Gather | None:
    """The same map as a `Gather`, if each of its rows has exactly one entry."""
    if isinstance(candidate, Gather):
        return candidate
    if isinstance(candidate, Row):
        if candidate.entries != 1:
            return None
        ((column, weight),) = candidate.coefficients.items()
        return Gather(slice(column, column + 1), candidate.shape[1], float(weight))
    rows = candidate.shape[0]
    count = (
        np.count_nonzero(candidate.matrix) if isinstance(candidate, Matrix) and candidate.is_dense else None
    )
    if (candidate.entries if count is None else count) != rows:
        return None
    matrix = candidate.sparse
    if not (np.diff(matrix.indptr) == 1).all():
        return None
    return Gather(matrix.indices.astype(np.intp), candidate.shape[1], matrix.data)


def zero(rows: int, columns: int) -> LinearMap:
    """The map that sends everything to 0."""
    return Matrix(sp.csr_array((rows, columns)))


def scaled(operator: LinearMap, factor: float) -> LinearMap:
    """factor · A."""
    if factor == 1.0:
        return operator
    if isinstance(operator, Gather):
        return Gather(operator.index, operator.shape[1], factor * operator.weight)
    if isinstance(operator, Row):
        return Row({j: factor * value for j, value in operator.coefficients.items()}, operator.shape[1])
    if isinstance(operator, Matrix):
        matrix = operator.matrix
        return Matrix(factor * matrix if operator.is_dense else with_entries(matrix, factor * matrix.data))
    if isinstance(operator, Along):
        return Along(scaled(operator.inner, factor), operator.before, operator.after)
    if isinstance(operator, Product):
        return reduce(Product, [scaled(operator.factors[0], factor), *operator.factors[1:]])
    return Product(diagonal(operator.shape[0], float(factor)), operator)


def compose(outer: LinearMap, inner: LinearMap) -> LinearMap:
    """outer ∘ inner. The product is written out only if it is no larger than its factors."""
    for one, other in ((outer, inner), (inner, outer)):
        if isinstance(one, Gather) and one.diagonal and one.uniform:
            return scaled(other, one.weight)
    if isinstance(outer, Gather) and isinstance(inner, Gather):
        return _gather_twice(outer, inner)
    if outer.shape[0] == 1 and outer.explicit and inner.explicit and not isinstance(inner, Gather):
        return Matrix(inner.rmatvec(outer.rmatvec(np.ones(1)))[None, :])
    if isinstance(outer, Product):
        return reduce(Product, [*outer.factors[:-1], compose(outer.factors[-1], inner)])
    if isinstance(outer, Sum) and isinstance(inner, Gather):
        return add([compose(term, inner) for term in outer.terms])
    if isinstance(outer, Gather | Matrix) and isinstance(inner, Gather | Matrix):
        whole = _multiply_out(outer, inner)
        if whole is not None:
            return whole
    return Product(outer, inner)


def _gather_twice(outer: Gather, inner: Gather) -> Gather:
    weight = outer.weight * (inner.weight if inner.uniform else inner.weight[outer.index])
    index: Array | slice
    if not inner.contiguous:
        index = inner.positions[outer.index]
    elif outer.contiguous:
        index = slice(inner.index.start + outer.index.start, inner.index.start + outer.index.stop)
    else:
        index = outer.positions + inner.index.start if inner.index.start else outer.index
    return Gather(index, inner.shape[1], weight)


def _multiply_out(outer: Gather | Matrix, inner: Gather | Matrix) -> Matrix | None:
    budget = max(outer.cost + inner.cost, SMALL / 10)
    shape = (outer.shape[0], inner.shape[1])
    if outer.kind == "dense" and isinstance(inner, Gather):
        if inner.diagonal:
            return Matrix(outer.dense() * inner.weight)
        if shape[0] > 1 and outer.cost > SMALL / 10:  # a dense block of a wider map stays dense
            return None
    elif inner.kind == "dense":
        return Matrix(outer.matmat(inner.dense())) if math.prod(shape) <= budget else None
    if isinstance(inner, Gather):
        left = outer.sparse
        values = left.data * (inner.weight if inner.uniform else inner.weight[left.indices])
        columns = left.indices + inner.index.start if inner.contiguous else inner.positions[left.indices]
        return Matrix(sp.csr_array((values, columns, left.indptr), shape=shape))
    return Matrix(outer.sparse @ inner.sparse) if _product_entries(outer, inner) <= 2 * budget else None


def _add_entries(terms: Sequence[LinearMap]) -> SparseArray:
    rows, columns, values = map(np.concatenate, zip(*(term.triplets() for term in terms)))
    return sp.csr_array((values, (rows, columns)), shape=terms[0].shape)


def add(terms: Sequence[LinearMap]) -> LinearMap:
    """The sum of maps of one shape, in time linear in their number."""
    if len(terms) == 1:
        return terms[0]
    flat = [part for term in terms for part in (term.terms if isinstance(term, Sum) else [term])]
    gathers = [term for term in flat if isinstance(term, Gather) and term.contiguous]
    if len(gathers) == len(flat) and all(term.index == gathers[0].index for term in gathers):
        return Gather(gathers[0].index, flat[0].shape[1], sum(term.weight for term in gathers))
    if math.prod(flat[0].shape) <= sum(term.cost for term in flat if term.kind == "dense") and all(
        term.explicit for term in flat
    ):
        return Matrix(sum(term.dense() for term in flat))

    def mergeable(term: LinearMap) -> bool:
        return term.entries <= SMALL or (isinstance(term, Gather | Matrix) and term.kind != "dense")

    merged, kept = [t for t in flat if mergeable(t)], [t for t in flat if not mergeable(t)]
    kept += [Matrix(_add_entries(merged))] if len(merged) > 1 else merged
    return kept[0] if len(kept) == 1 else Sum(kept)


def stack(parts: Sequence[LinearMap]) -> LinearMap:
    """Maps of one width, one above another."""
    if len(parts) == 1:
        return parts[0]
    runs = [list(run) for _, run in groupby(parts, key=type)]
    parts = [
        part
        for run in runs
        for part in ([Matrix(stack_rows(run))] if isinstance(run[0], Row) else run)  # type: ignore[arg-type]
    ]
    if len(parts) == 1:
        return parts[0]
    gathers = [part for part in parts if isinstance(part, Gather)]
    if len(gathers) == len(parts):
        weights = np.concatenate([part.weights for part in gathers])
        spans = [part.index for part in gathers if part.contiguous]
        is_run = len(spans) == len(gathers) and all(a.stop == b.start for a, b in pairwise(spans))
        index = (
            slice(spans[0].start, spans[-1].stop)
            if is_run
            else np.concatenate([p.positions for p in gathers])
        )
        return Gather(index, parts[0].shape[1], 1.0 if (weights == 1).all() else weights)
    if all(isinstance(part, Matrix) and part.is_dense for part in parts):
        return Matrix(np.vstack([part.dense() for part in parts]))
    if all(isinstance(part, Gather | Matrix) or part.entries <= SMALL for part in parts):
        return Matrix(sp.vstack([part.sparse for part in parts], format="csr"))
    return Stack(parts)


def written_out(operator: LinearMap) -> Array | SparseArray:
    """The map as an array if it is full enough for dense products to be the quicker, and else in CSR form."""
    if isinstance(operator, Matrix) and operator.is_dense:
        return operator.matrix
    if operator.entries <= FULL * math.prod(operator.shape):
        return operator.sparse
    return operator.dense()


def gram(operator: LinearMap) -> SparseArray:
    """AᵀA in CSR form."""
    if isinstance(operator, Along):
        return Along(Matrix(gram(operator.inner)), operator.before, operator.after).sparse
    rows = written_out(operator)
    return sp.csr_array(product(rows.T, rows) if sp.issparse(rows) else dense_gram(rows))


def row_norms_in(operator: LinearMap, scaling: Array) -> Array:
    """The length of each row, for an x that is divided by `scaling`."""
    if operator.explicit:
        return np.sqrt(operator.squared.matvec(scaling**2))
    return compose(operator, diagonal(len(scaling), scaling)).row_norms


def diagonal_of(operator: LinearMap) -> Array:
    """The diagonal of an explicit map."""
    return (operator.matrix if isinstance(operator, Matrix) else operator.sparse).diagonal()
