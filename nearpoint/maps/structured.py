"""Maps whose structure is cheaper than their entries."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from nearpoint.core.data import LONG_VECTOR, Array, Shape, SparseArray, compact, read_only
from nearpoint.core.jit import kernel
from nearpoint.core.limits import look
from nearpoint.maps.base import LinearMap
from nearpoint.maps.matrices import Gather, Matrix


class Along(LinearMap):
    """I ⊗ M ⊗ I: the map M applied along the middle axis of a (before, ·, after) array."""

    def __init__(self, inner: LinearMap, before: int, after: int) -> None:
        self.inner, self.before, self.after = inner, before, after
        copies = before * after
        self.shape = (copies * inner.shape[0], copies * inner.shape[1])
        self.entries, self.cost = copies * inner.entries, copies * inner.cost
        self.kind = f"{inner.kind} along an axis"

    @property
    def explicit(self) -> bool:
        # The inner matrix is stored once, however many copies the product uses.
        return self.entries <= max(4 * (self.inner.cost + sum(self.shape)), 2_000_000)

    @cached_property
    def _adjoint(self) -> LinearMap:
        return self.inner.T

    @property
    def _is_long(self) -> bool:
        """SciPy's product would then spend most of its time and memory on transposed copies."""
        return isinstance(self.inner, Matrix) and not self.inner.is_dense and self.shape[1] >= LONG_VECTOR

    def _add(self, inner: LinearMap, x: Array, total: Array) -> Array:
        matrix, x = inner.sparse, read_only(x, float).reshape(self.before, -1)
        pointers, columns = (part.astype(np.intp) for part in (matrix.indptr, matrix.indices))
        _add_along(pointers, columns, read_only(matrix.data), x, total.reshape(self.before, -1), self.after)
        return total

    def _apply(self, inner: LinearMap, x: Array) -> Array:
        look(self.cost)
        cube = x.reshape(self.before, inner.shape[1], self.after)
        if isinstance(inner, Matrix) and inner.is_dense:
            if inner.shape[1] == 1:  # an outer product, which BLAS does slowly
                return (cube * inner.matrix).ravel()
            return (cube[:, :, 0] @ inner.matrix.T if self.after == 1 else inner.matrix @ cube).ravel()
        if self._is_long:
            return self._add(inner, x, np.zeros(self.before * inner.shape[0] * self.after))
        image = inner.matmat(cube.transpose(1, 0, 2).reshape(inner.shape[1], self.before * self.after))
        return image.reshape(inner.shape[0], self.before, self.after).transpose(1, 0, 2).ravel()

    def matvec(self, x: Array) -> Array:
        return self._apply(self.inner, x)

    def rmatvec(self, y: Array) -> Array:
        return self._apply(self._adjoint, y)

    def add_rmatvec(self, y: Array, total: Array) -> None:
        inner = self.inner
        if (
            isinstance(inner, Matrix)
            and inner.is_dense
            and inner.shape[0] == 1 <= total.size
            and np.ptp(inner.matrix) == 0
        ):
            cube = total.reshape(self.before, -1, self.after)  # a sum's transpose is a broadcast
            cube += inner.matrix[0, 0] * y.reshape(self.before, 1, self.after)
        elif self._is_long and total.flags.c_contiguous:
            look(self.cost)
            self._add(self._adjoint, y, total)
        else:
            total += self.rmatvec(y)

    def columns(self, index: Array) -> SparseArray:
        outer, last = np.divmod(index, self.after)
        first, middle = np.divmod(outer, self.inner.shape[1])
        picked = self.inner.columns(middle).tocsc()
        shift = np.repeat(first * self.inner.shape[0] * self.after + last, np.diff(picked.indptr))
        rows = picked.indices.astype(np.intp) * self.after + shift
        return sp.csc_array((picked.data, rows, picked.indptr), shape=(self.shape[0], len(index)))

    @cached_property
    def row_norms(self) -> Array:
        return compact(np.tile(np.repeat(self.inner.row_norms, self.after), self.before))

    @cached_property
    def column_norms(self) -> Array:
        return np.tile(np.repeat(self.inner.column_norms, self.after), self.before)

    def _squared(self) -> LinearMap:
        return Along(self.inner.squared, self.before, self.after)

    def _absolute(self) -> LinearMap:
        return Along(self.inner.absolute, self.before, self.after)

    def triplets(self) -> tuple[Array, Array, Array]:
        (rows, columns, values), (m, n) = self.inner.triplets(), self.inner.shape
        slices, places = np.arange(self.before)[:, None, None], np.arange(self.after)
        rows = (slices * m + rows[:, None]) * self.after + places
        columns = (slices * n + columns[:, None]) * self.after + places
        return rows.ravel(), columns.ravel(), np.tile(values.repeat(self.after), self.before)

    def _sparse(self) -> SparseArray:
        rows, columns, values = self.triplets()
        kind = np.int32 if max(*self.shape, rows.size) < 2**31 else np.int64
        return sp.csr_array((values, (rows.astype(kind), columns.astype(kind))), shape=self.shape)

    def _norm(self) -> float:
        return self.inner.norm


@kernel
def _add_along(pointers: Array, columns: Array, entries: Array, x: Array, total: Array, after: int) -> None:
    for k in range(len(x)):
        for i in range(len(pointers) - 1):
            for p in range(pointers[i], pointers[i + 1]):
                into, out_of, entry = np.uintp(i * after), np.uintp(columns[p] * after), entries[p]
                for j in range(np.uintp(after)):  # an unsigned index is never tested for its sign
                    total[k, into + j] += entry * x[k, out_of + j]


def along(inner: LinearMap, shape: Shape, axis: int) -> LinearMap:
    """`inner` applied along one axis of an array of the given shape."""
    before, after = math.prod(shape[:axis]), math.prod(shape[axis + 1 :])
    if before == after == 1:
        return inner
    if isinstance(inner, Gather) and inner.diagonal and inner.uniform:
        return Gather(slice(0, math.prod(shape)), math.prod(shape), inner.weight)
    return Along(inner, before, after)


class Cumulative(LinearMap):
    """Running sums."""

    kind = "cumulative sum"

    def __init__(self, size: int) -> None:
        self.shape, self.entries, self.cost = (size, size), size * (size + 1) / 2, size

    def matvec(self, x: Array) -> Array:
        return np.cumsum(x)

    def matmat(self, columns: Array) -> Array:
        return np.cumsum(columns, axis=0)

    def rmatvec(self, y: Array) -> Array:
        return np.cumsum(y[::-1])[::-1].copy()

    def _absolute(self) -> LinearMap:
        return self

    def _sparse(self) -> SparseArray:
        return sp.csr_array(np.tri(self.shape[0]))


class Convolution(LinearMap):
    """The full convolution of an array with a kernel of as many dimensions."""

    kind = "convolution"

    def __init__(self, kernel: Array, shape: Shape) -> None:
        self.kernel, self.input = kernel, shape
        self.output = tuple(a + b - 1 for a, b in zip(shape, kernel.shape))
        self.shape = (math.prod(self.output), math.prod(shape))
        self.entries = self.shape[1] * kernel.size
        self.cost = min(self.entries, 10 * self.shape[0])

    def matvec(self, x: Array) -> Array:
        from scipy.signal import convolve

        return convolve(x.reshape(self.input), self.kernel).ravel()

    def rmatvec(self, y: Array) -> Array:
        from scipy.signal import correlate

        return correlate(y.reshape(self.output), self.kernel, mode="valid").ravel()

    def _absolute(self) -> LinearMap:
        return Convolution(np.abs(self.kernel), self.input)

    def _sparse(self) -> SparseArray:
        corners, taps = (
            np.ravel_multi_index(tuple(np.indices(shape)), self.output).ravel()
            for shape in (self.input, self.kernel.shape)
        )
        values = np.tile(self.kernel.ravel(), len(corners))
        pointers = len(taps) * np.arange(len(corners) + 1)
        return sp.csc_array((values, (corners[:, None] + taps).ravel(), pointers), shape=self.shape).tocsr()
