"""Maps that hold their entries, and the map that holds only its products."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from nearpoint.core.data import (
    Array,
    SparseArray,
    as_answer,
    as_array,
    as_shape,
    as_sparse,
    call_user,
    frozen,
    is_operator,
    largest,
    norm,
    with_entries,
)
from nearpoint.core.limits import look
from nearpoint.errors import ModelError
from nearpoint.maps.base import LinearMap
from nearpoint.maps.diagonals import Diagonals, as_diagonals

ADJOINT_TOLERANCE = 1e-5  # lets an operator that works in float32 through


# After so many products, a sparse transpose is copied by rows, which makes each a quarter quicker.
BY_ROWS, MOST_COPIED = 100, 1e7
LEAST_RUNS = 10_000  # entries, from which it is also searched for runs along its diagonals
CHUNK = 30_000  # entries of a dense matrix that stay in the processor's cache
CHUNKED_PRODUCTS = 6  # that cost as much as a copy
FRESH_PAGES = 4e6  # entries, from which a copy is five times as dear, since its memory comes from the system


class Gather(LinearMap):
    """(A x)ᵢ = weightᵢ · x[indexᵢ]: identities, scalings, selections and broadcasts."""

    def __init__(self, index: Array | slice, width: int, weight: Array | float = 1.0) -> None:
        self.index: Any = index  # a slice if `contiguous`, else an array
        self.weight: Any = weight  # one float if `uniform`, else an array
        self.contiguous = isinstance(index, slice)
        rows = index.stop - index.start if isinstance(index, slice) else len(index)
        self.shape = (rows, width)
        self.entries = self.cost = rows
        self.uniform = isinstance(weight, float)
        self.plain = self.uniform and weight == 1.0
        self.diagonal = self.contiguous and rows == width
        self.identity = self.diagonal and self.plain
        self.kind = "identity" if self.identity else "diagonal" if self.diagonal else "selection"

    @property
    def positions(self) -> Array:
        """The column of each row's entry."""
        return np.arange(self.index.start, self.index.stop) if self.contiguous else self.index

    @property
    def weights(self) -> Array:
        """Each row's entry."""
        return np.broadcast_to(self.weight, self.shape[:1])

    @cached_property
    def distinct(self) -> bool:
        """Whether no column is used twice."""
        return self.contiguous or len(np.unique(self.positions)) == self.shape[0]

    def matvec(self, x: Array) -> Array:
        look(self.cost)
        return x[self.index] if self.plain else self.weight * x[self.index]

    def rmatvec(self, y: Array) -> Array:
        return self.scatter(y if self.plain else self.weight * y)

    def scatter(self, y: Array) -> Array:
        """Add each yᵢ into its column, without the weights."""
        look(self.cost)
        if self.diagonal:
            return y
        if not self.contiguous:
            return np.bincount(self.positions, y, self.shape[1]).astype(float, copy=False)
        out = np.zeros(self.shape[1])
        out[self.index] = y
        return out

    def matmat(self, columns: Array) -> Array:
        return columns[self.index] if self.plain else self.weights[:, None] * columns[self.index]

    @cached_property
    def gram(self) -> Array:
        """The diagonal of AᵀA, which has no other entries."""
        return self.scatter(np.broadcast_to(self.weight**2, self.shape[:1]))

    @cached_property
    def row_norms(self) -> Array:
        return np.abs(self.weights)

    def _absolute(self) -> LinearMap:
        return self if self.plain else Gather(self.index, self.shape[1], abs(self.weight))

    @cached_property
    def column_norms(self) -> Array:
        return np.sqrt(self.gram)

    def _squared(self) -> LinearMap:
        return self if self.plain else Gather(self.index, self.shape[1], self.weight**2)

    def triplets(self) -> tuple[Array, Array, Array]:
        return np.arange(self.shape[0]), self.positions, self.weights

    def _sparse(self) -> SparseArray:
        pointers = np.arange(self.shape[0] + 1)
        return sp.csr_array((self.weights.copy(), self.positions.copy(), pointers), shape=self.shape)

    def _norm(self) -> float:
        return largest(np.asarray(self.weight)) if self.contiguous else math.sqrt(largest(self.gram))


def diagonal(size: int, weight: Array | float = 1.0) -> Gather:
    """The identity, or a scaling of each entry."""
    if not isinstance(weight, float) and weight.size and (weight == weight.flat[0]).all():
        weight = float(weight.flat[0])
    return Gather(slice(0, size), size, weight)


class Matrix(LinearMap):
    """A dense array or a CSR matrix."""

    _products = 0  # with the transpose
    _diagonals: Diagonals | None = None

    def __init__(self, matrix: Array) -> None:
        self.is_dense = isinstance(matrix, np.ndarray)
        self.matrix = matrix if self.is_dense else frozen(matrix.tocsr())
        self.shape = (int(matrix.shape[0]), int(matrix.shape[1]))
        self.kind = "dense" if self.is_dense else "sparse"
        self.entries = self.cost = matrix.size

    @cached_property
    def _transposed(self) -> Array:
        return self.matrix.T

    def matvec(self, x: Array) -> Array:
        look(self.cost)
        if self._diagonals is not None and x.shape == self.shape[1:]:
            return self._diagonals.matvec(x)
        return self.matrix @ x

    def rmatvec(self, y: Array) -> Array:
        look(self.cost)
        self._products += 1
        if self._products == BY_ROWS and not self.is_dense and self.cost <= MOST_COPIED:
            self._diagonals = as_diagonals(self.matrix) if self.cost >= LEAST_RUNS else None
            if self._diagonals is None:
                self._transposed = frozen(self._transposed.tocsr())
        if self._diagonals is not None and y.shape == self.shape[:1]:
            return self._diagonals.rmatvec(y)
        return self._transposed @ y

    def matmat(self, columns: Array) -> Array:
        return self.matrix @ columns

    @property
    def T(self) -> LinearMap:
        return Matrix(self._transposed)

    def dense(self) -> Array:
        return self.matrix if self.is_dense else self.matrix.toarray()

    @cached_property
    def row_norms(self) -> Array:
        if self.is_dense:
            return np.sqrt(np.einsum("ij,ij->i", self.matrix, self.matrix))
        return np.sqrt(self.squared.matvec(np.ones(self.shape[1])))

    @cached_property
    def column_norms(self) -> Array:
        if self.is_dense:
            return np.sqrt(np.einsum("ij,ij->j", self.matrix, self.matrix))
        return np.sqrt(self.squared.rmatvec(np.ones(self.shape[0])))

    def _squared(self) -> LinearMap:
        return _entrywise(np.square, self.matrix) if self.is_dense else super()._squared()

    def _absolute(self) -> LinearMap:
        matrix = self.matrix
        if not self.is_dense:
            return Matrix(with_entries(matrix, np.abs(matrix.data)))
        is_own = matrix.size > CHUNK and matrix[0].min() >= 0 and matrix.min() >= 0
        return Matrix(matrix) if is_own else _entrywise(np.abs, matrix)

    def _sparse(self) -> SparseArray:
        if not self.is_dense:
            return self.matrix
        # SciPy's own conversion goes through coordinates, and takes five times as long.
        used, kind = self.matrix != 0, np.int32 if self.matrix.size < 2**31 else np.int64
        columns = np.broadcast_to(np.arange(self.shape[1], dtype=kind), self.shape)[used]
        pointers = np.concatenate([[0], np.cumsum(used.sum(axis=1))]).astype(kind)
        return sp.csr_array((self.matrix[used], columns, pointers), shape=self.shape)


def _entrywise(function: Callable[[Array], Array], matrix: Array) -> Matrix:
    return _Entrywise(function, matrix) if matrix.size > CHUNK else Matrix(function(matrix))


class _Entrywise(Matrix):
    """A function of each entry of a large dense array. Most solves take too few products for a copy to pay."""

    is_dense, kind = True, "dense"

    def __init__(self, function: Callable[[Array], Array], source: Array) -> None:
        self.function, self.source, self.shape = function, source, source.shape
        self.entries = self.cost = source.size
        self._worth = CHUNKED_PRODUCTS * (1 if source.size < FRESH_PAGES else 5)

    @cached_property
    def matrix(self) -> Array:
        return self.function(self.source)

    def matvec(self, x: Array) -> Array:
        self._products += 1
        return self.matrix @ x if self._products > self._worth else self._by_chunks(self.source, x)

    def rmatvec(self, y: Array) -> Array:
        self._products += 1
        return y @ self.matrix if self._products > self._worth else self._by_chunks(self.source.T, y)

    def _by_chunks(self, source: Array, x: Array) -> Array:
        """The source is read in the order of its memory."""
        look(self.cost)
        (m, n), of = source.shape, self.function
        if abs(source.strides[0]) >= abs(source.strides[1]):
            step = CHUNK // n + 1
            return np.concatenate([of(source[k : k + step]) @ x for k in range(0, m, step)])
        step = CHUNK // m + 1
        return sum(of(source[:, k : k + step]) @ x[k : k + step] for k in range(0, n, step))


class Row(Matrix):
    """One sparse row, kept as Python numbers so that a model can afford thousands of them."""

    is_dense, kind = False, "sparse"

    def __init__(self, coefficients: dict[int, float], width: int) -> None:
        self.coefficients, self.shape = coefficients, (1, width)
        self.entries = self.cost = len(coefficients)

    @cached_property
    def matrix(self) -> SparseArray:
        return stack_rows([self])


def stack_rows(rows: Sequence[Row]) -> SparseArray:
    """The CSR matrix of several rows."""
    columns = np.array([j for row in rows for j in row.coefficients], dtype=np.intp)
    values = np.array([value for row in rows for value in row.coefficients.values()], dtype=float)
    pointers = np.cumsum([0, *(row.entries for row in rows)])
    return frozen(sp.csr_array((values, columns, pointers), shape=(len(rows), rows[0].shape[1])))


class MatrixFree(LinearMap):
    """A map known only by its products."""

    kind, entries = "matrix-free", math.inf

    def __init__(
        self, shape: tuple[int, int], forward: Callable[[Array], Array], backward: Callable[[Array], Array]
    ) -> None:
        self.shape, self.forward, self.backward = shape, forward, backward
        self.cost = 10.0 * sum(shape)

    def matvec(self, x: Array) -> Array:
        return self.forward(x)

    def rmatvec(self, y: Array) -> Array:
        return self.backward(y)

    def _absolute(self) -> LinearMap:
        return _Spread(self)

    def _sparse(self) -> SparseArray:
        return sp.csr_array(self.matmat(np.eye(self.shape[1])))


class _Spread(MatrixFree):
    """Stands for |A| when the entries are unknown: ‖A‖‖x‖, shared evenly among the rows.

    A short column counts for less, so that the unit of an entry of x does not matter.
    """

    def __init__(self, inner: LinearMap) -> None:
        m, n = inner.shape
        shares = inner.column_norms / (largest(inner.column_norms) or 1.0)
        super().__init__(
            inner.shape,
            lambda x: np.full(m, inner.norm * norm(shares * x) / math.sqrt(max(m, 1))),
            lambda y: shares * (inner.norm * norm(y) / math.sqrt(max(n, 1))),
        )


class Outside(MatrixFree):
    """The user's operator. Its products are checked, and so is that they are each other's adjoints."""

    def __init__(self, source: Any, what: str) -> None:
        shape = as_shape(source.shape[:1], what) + as_shape(source.shape[1:], what)
        if len(shape) != 2 or not hasattr(source, "rmatvec"):
            raise ModelError(f"{what} needs a two-dimensional shape, matvec and rmatvec")
        self.source, self.what = source, what
        super().__init__((shape[0], shape[1]), self._forward, self._backward)

    def _call(self, name: str, size: int, vector: Array) -> Array:
        what = f"{name} of {self.what}"
        answer = np.asarray(call_user(getattr(self.source, name), what, None, vector))
        return as_answer(answer.ravel() if answer.size == size else answer, what, (size,))

    def _forward(self, x: Array) -> Array:
        return self._call("matvec", self.shape[0], x)

    def _backward(self, y: Array) -> Array:
        return self._call("rmatvec", self.shape[1], y)

    def verify(self) -> None:
        """Refuse an operator whose `rmatvec` is not the adjoint of its `matvec`."""
        rng = np.random.default_rng(0)
        x = rng.standard_normal(self.shape[1])
        image = self.matvec(x)
        # The image itself is the probe that shows a wrong scale most clearly.
        for y in (rng.standard_normal(self.shape[0]), image):
            back = self.rmatvec(y)
            left, right = float(image @ y), float(x @ back)
            if abs(left - right) > ADJOINT_TOLERANCE * (norm(image * y) + norm(x * back) + abs(left)):
                raise ModelError(
                    f"rmatvec of {self.what} is not the adjoint of its matvec: "
                    f"<A x, y> = {left:.6g} but <x, A' y> = {right:.6g}; mend rmatvec"
                )


def as_map(value: Any, what: str) -> LinearMap:
    """A checked map from the user's dense, sparse or matrix-free matrix. A vector is one row."""
    if is_operator(value):
        return Outside(value, what)
    matrix = as_sparse(value, what) if sp.issparse(value) else as_array(value, what)
    if matrix.ndim not in (1, 2):
        raise ModelError(f"{what} must be a matrix, but has shape {matrix.shape}")
    return Matrix(matrix if matrix.ndim == 2 else matrix.reshape((1, -1)))
