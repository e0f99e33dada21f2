"""Maps as sparse rows over extra unknowns, where multiplying them out would fill in."""

from __future__ import annotations

from functools import reduce

import numpy as np
import scipy.sparse as sp

from nearpoint.core.data import SparseArray
from nearpoint.linalg.sparse import product
from nearpoint.maps.algebra import Product, Stack, Sum
from nearpoint.maps.base import LinearMap, Transposed
from nearpoint.maps.matrices import Matrix
from nearpoint.maps.structured import Along, Cumulative

GROWTH = 2  # a product is multiplied out unless that makes it this many times larger than its factors
FEW = 2000  # entries that are not worth an extra unknown


def _inverse(operator: LinearMap) -> LinearMap | None:
    """The differences that undo running sums."""
    if isinstance(operator, Cumulative):
        return Matrix(sp.eye_array(operator.shape[0]) - sp.eye_array(operator.shape[0], k=-1))
    if isinstance(operator, Along | Transposed) and (found := _inverse(operator.inner)) is not None:
        return Along(found, operator.before, operator.after) if isinstance(operator, Along) else found.T
    return None


def _spread(operator: LinearMap) -> LinearMap:
    """A product or a sum along an axis, as one of maps along that axis, unless it is small enough as it is."""
    if not (isinstance(operator, Along) and isinstance(operator.inner, Product | Sum)) or operator.explicit:
        return operator
    parts: list[LinearMap] = [Along(part, operator.before, operator.after) for part in _parts(operator.inner)]
    return Sum(parts) if isinstance(operator.inner, Sum) else reduce(Product, parts)


def _parts(operator: LinearMap) -> list[LinearMap]:
    if isinstance(operator, Product):
        return operator.factors
    return list(
        operator.terms if isinstance(operator, Sum) else operator.parts if isinstance(operator, Stack) else ()
    )


def lifted_entries(operator: LinearMap) -> float:
    """About how many entries `Lifter` writes for a map."""
    if parts := _parts(_spread(operator)):
        return min(operator.entries, sum(lifted_entries(part) + part.shape[0] for part in parts))
    return min(
        operator.entries,
        3 * operator.shape[0] if _inverse(operator) else operator.shape[0] * operator.shape[1],
    )


def is_worth_lifting(operator: LinearMap, few: int = FEW) -> bool:
    return few < operator.entries < np.inf and operator.entries > GROWTH * lifted_entries(operator)


class Lifter:
    """Gathers the extra unknowns, which follow x, and the equations that define them.

    A running sum of up to `few` entries is written out.
    """

    def __init__(self, width: int, few: int = FEW) -> None:
        self.first = self.width = width
        self._few = few
        self._equations: list[SparseArray] = []
        self._known: list[tuple[SparseArray | None, SparseArray, SparseArray]] = []

    def widened(self, rows: SparseArray) -> SparseArray:
        """Rows with a column for each unknown so far."""
        return sp.csr_array((rows.data, rows.indices, rows.indptr), shape=(rows.shape[0], self.width))

    def equations(self) -> SparseArray:
        """Rows that must vanish. Their columns past x are a regular matrix."""
        return sp.vstack([self.widened(rows) for rows in self._equations], format="csr")

    def rows(self, operator: LinearMap) -> SparseArray:
        """The map, over the unknowns so far."""
        return self._apply(operator, sp.eye_array(self.first, format="csr"))

    def _apply(self, operator: LinearMap, operand: SparseArray) -> SparseArray:
        if isinstance(operator := _spread(operator), Product):
            for factor in reversed(operator.factors):
                operand = self._apply(factor, operand)
            return operand
        if parts := _parts(operator):
            images = [self._apply(part, operand) for part in parts]
            images = [self.widened(image) for image in images]
            return (
                sum(images[1:], images[0]) if isinstance(operator, Sum) else sp.vstack(images, format="csr")
            )
        if operator.entries > self._few and (inverse := _inverse(operator)) is not None:
            return self._named(inverse.sparse, operand)
        matrix = operator.sparse
        entries = min(np.diff(operand.indptr)[matrix.indices].sum(), matrix.shape[0] * operand.shape[1])
        if entries > max(GROWTH * (matrix.nnz + operand.nnz), FEW):
            operand = self._named(None, operand)
        return sp.csr_array(product(matrix, operand))

    def _named(self, matrix: SparseArray | None, operand: SparseArray) -> SparseArray:
        """Unknowns s with matrix @ s = operand, or s = operand. They are made once for equal arguments."""
        for known, other, unknowns in self._known:
            if _same(known, matrix) and _same(other, operand):
                return unknowns
        count, self.width = operand.shape[0], self.width + operand.shape[0]
        unknowns = sp.eye_array(count, self.width, k=self.width - count, format="csr")
        self._equations.append((unknowns if matrix is None else matrix @ unknowns) - self.widened(operand))
        self._known.append((matrix, operand, unknowns))
        return unknowns


def _same(one: SparseArray | None, other: SparseArray | None) -> bool:
    if one is None or other is None:
        return one is other
    return all(np.array_equal(getattr(one, a), getattr(other, a)) for a in ("indptr", "indices", "data"))
