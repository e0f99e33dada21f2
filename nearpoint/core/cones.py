"""Conic forms, and the builder through which a set or a function states its own. It knows no solver.

Every operation takes whole arrays, so a batch of any size is stated by a few sparse products.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from fractions import Fraction
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import scipy.sparse as sp

from nearpoint.core.data import Array, Shape, SparseArray, joined_rows

SIMPLE_FRACTION = 4  # the largest denominator of an exponent that two second-order cones state
SAME_FRACTION = 1e-15


class Cones(NamedTuple):
    """`number` cones of one kind, one after another, with `size` rows each. The conventions are Clarabel's.

    - "zero" and "nonnegative"
    - "second_order": (t, x) with ‖x‖₂ ≤ t
    - "semidefinite": a matrix's upper triangle by columns, times √2 off the diagonal
    - "exponential": (x, y, z) with y·exp(x/y) ≤ z
    - "power": (x, y, z) with xᵅ·y¹⁻ᵅ ≥ |z|
    """

    kind: str
    size: int
    number: int = 1
    alpha: float = 0.0


class ConicForm(NamedTuple):
    """Minimise ½ vᵀ quadratic v + linear @ v + constant, with side − matrix @ v in the cones."""

    quadratic: SparseArray
    linear: Array
    constant: float
    matrix: SparseArray
    side: Array
    cones: Sequence[Cones]


class AffineArray:
    """An array of affine functions of the variables v: matrix @ v + offset, in the shape of `offset`.

    It indexes and broadcasts as NumPy does. Variables past the matrix's last column do not enter it.
    """

    __array_ufunc__ = None  # NumPy then leaves `array * self` to us

    def __init__(self, matrix: SparseArray, offset: Array) -> None:
        self.matrix, self.offset = matrix, offset
        self.shape: Shape = offset.shape

    def __len__(self) -> int:
        return self.shape[0]

    def widened(self, width: int) -> SparseArray:
        """The matrix, with a column for each of `width` variables."""
        matrix = self.matrix
        if matrix.shape[1] == width:
            return matrix
        return sp.csr_array((matrix.data, matrix.indices, matrix.indptr), shape=(matrix.shape[0], width))

    def _places(self) -> Array:
        return np.arange(self.offset.size).reshape(self.shape)

    def _take(self, places: Array) -> AffineArray:
        rows = np.ravel(places)
        is_whole = np.array_equal(rows, np.arange(self.offset.size))
        return AffineArray(self.matrix if is_whole else self.matrix[rows], self.offset.ravel()[places])

    def __getitem__(self, index: Any) -> AffineArray:
        return self._take(self._places()[index])

    def reshape(self, *shape: int) -> AffineArray:
        return AffineArray(self.matrix, self.offset.reshape(shape))

    def broadcast(self, shape: Shape) -> AffineArray:
        return self if shape == self.shape else self._take(np.broadcast_to(self._places(), shape))

    def placed(self, places: Array, size: int) -> AffineArray:
        """A vector of zeros, with this vector's entries at some places."""
        entries = np.ones(len(places)), (np.arange(len(places)), places)
        spread: SparseArray = sp.csr_array(entries, shape=(len(places), size))
        return AffineArray(sp.csr_array(spread.T @ self.matrix), spread.T @ self.offset)

    @property
    def mT(self) -> AffineArray:
        """Each matrix of a batch, transposed."""
        return self._take(self._places().mT)

    def __add__(self, other: Operand) -> AffineArray:
        if not isinstance(other, AffineArray):
            offset = self.offset + other
            return AffineArray(self.broadcast(offset.shape).matrix, offset)
        left, right = _alike(self, other)
        width = max(left.matrix.shape[1], right.matrix.shape[1])
        return AffineArray(left.widened(width) + right.widened(width), left.offset + right.offset)

    def __mul__(self, factors: Array | float) -> AffineArray:
        offset = self.offset * factors
        scale = sp.diags_array(np.full(offset.shape, factors, dtype=float).ravel(), format="csr")
        return AffineArray(scale @ self.broadcast(offset.shape).matrix, offset)

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> AffineArray:
        return AffineArray(-self.matrix, -self.offset)

    def __sub__(self, other: Operand) -> AffineArray:
        return self + -other

    def __rsub__(self, other: Operand) -> AffineArray:
        return -self + other

    def __matmul__(self, right: Array | SparseArray) -> AffineArray:
        """The product with a dense or sparse matrix, along the last axis."""
        count = math.prod(self.shape[:-1])
        each = sp.kron(sp.eye_array(count), sp.csr_array(right.T), format="csr")
        offset = (each @ self.offset.ravel()).reshape(*self.shape[:-1], right.shape[1])
        return AffineArray(each @ self.matrix, offset)

    def sum(self) -> AffineArray:
        """The sum along the last axis."""
        return (self @ np.ones((self.shape[-1], 1))).reshape(*self.shape[:-1])


Operand: TypeAlias = "AffineArray | Array | float"


def _affine(value: Operand) -> AffineArray:
    if isinstance(value, AffineArray):
        return value
    return AffineArray(sp.csr_array((np.size(value), 0)), np.asarray(value, dtype=float))


def _alike(*values: Operand) -> list[AffineArray]:
    parts = [_affine(value) for value in values]
    shape = np.broadcast_shapes(*(part.shape for part in parts))
    return [part.broadcast(shape) for part in parts]


def _end_to_end(parts: Sequence[AffineArray], width: int) -> AffineArray:
    matrix = joined_rows([part.matrix for part in parts], [0] * len(parts), width)
    return AffineArray(matrix, np.concatenate([[], *(part.offset.ravel() for part in parts)]))


def concatenate(values: Sequence[Operand], axis: int = -1) -> AffineArray:
    """As in NumPy, but along the last axis unless told otherwise."""
    parts = [_affine(value) for value in values]
    firsts = np.cumsum([0, *(part.offset.size for part in parts)])
    places = np.concatenate([first + part._places() for first, part in zip(firsts, parts)], axis)
    return _end_to_end(parts, max(part.matrix.shape[1] for part in parts))._take(places)


def triangle_places(n: int) -> Array:
    """Where each entry of a symmetric matrix stands in its upper triangle, listed by columns."""
    places, (j, i) = np.zeros((n, n), dtype=np.intp), np.tril_indices(n)
    places[i, j] = places[j, i] = np.arange(len(i))
    return places


class Builder:
    """Gathers variables, cones and objective terms. Each method states one cone for each item of a batch."""

    def __init__(self) -> None:
        self._width = 0
        self._members: list[AffineArray] = []
        self._cones: list[Cones] = []
        self._linear: list[AffineArray] = []
        self._quadratic: list[tuple[AffineArray, SparseArray]] = []

    def variables(self, *shape: int) -> AffineArray:
        """An array of new free variables."""
        first, size = self._width, math.prod(shape)
        self._width += size
        entries = np.ones(size), np.arange(first, self._width), np.arange(size + 1)
        return AffineArray(sp.csr_array(entries, shape=(size, self._width)), np.zeros(shape))

    def symmetric(self, count: int, n: int) -> AffineArray:
        """A batch of new symmetric matrices."""
        return self.variables(count, n * (n + 1) // 2)[:, triangle_places(n)]

    def _add(self, kind: str, members: AffineArray, alpha: float = 0.0) -> None:
        if members.offset.size:
            self._members.append(members)
            self._cones.append(Cones(kind, members.shape[-1], math.prod(members.shape[:-1]), alpha))

    def zero(self, entries: AffineArray) -> None:
        self._add("zero", entries.reshape(-1))

    def nonnegative(self, entries: AffineArray) -> None:
        self._add("nonnegative", entries.reshape(-1))

    def between(self, lower: Array | float, entries: AffineArray, upper: Array | float) -> None:
        """lower ≤ entries ≤ upper, where a bound may be infinite."""
        lower, upper = np.broadcast_to(lower, entries.shape), np.broadcast_to(upper, entries.shape)
        if (lower == math.inf).any() or (upper == -math.inf).any():
            self.nonnegative(_affine(-1.0))
            return
        fixed = lower == upper
        floored, capped = ~fixed & (lower > -math.inf), ~fixed & (upper < math.inf)
        if fixed.any():
            self.zero(entries[fixed] - lower[fixed])
        if floored.any():
            self.nonnegative(entries[floored] - lower[floored])
        if capped.any():
            self.nonnegative(upper[capped] - entries[capped])

    def second_order(self, rows: AffineArray, bounds: Operand) -> None:
        """‖row‖₂ ≤ bound, for the rows along the last axis."""
        tops = _affine(bounds).broadcast(rows.shape[:-1])
        self._add("second_order", concatenate([tops.reshape(*tops.shape, 1), rows]))

    def squares(self, rows: AffineArray, bounds: AffineArray) -> None:
        """‖row‖₂² ≤ bound, which is ‖(2·row, bound − 1)‖₂ ≤ bound + 1."""
        self.second_order(concatenate([2 * rows, bounds[..., None] - 1]), bounds + 1)

    def semidefinite(self, matrices: AffineArray) -> None:
        """The symmetric part of each matrix has no negative eigenvalue."""
        j, i = np.tril_indices(matrices.shape[-1])
        shares = np.where(i == j, 0.5, math.sqrt(0.5))
        self._add("semidefinite", (matrices[..., i, j] + matrices[..., j, i]) * shares)

    def exponential(self, x: Operand, y: Operand, z: Operand) -> None:
        """y·exp(x/y) ≤ z with y ≥ 0, entry by entry."""
        self._add("exponential", _triples(x, y, z))

    def power(self, x: Operand, y: Operand, z: Operand, alpha: float) -> None:
        """xᵅ·y¹⁻ᵅ ≥ |z| with x, y ≥ 0, entry by entry, for 0 < α < 1.

        A simple fraction is stated by a few second-order cones, on which an interior point needs half the steps.
        """
        ratio = Fraction(alpha).limit_denominator(SIMPLE_FRACTION)
        if not math.isclose(ratio, alpha, rel_tol=SAME_FRACTION) or ratio == 1:
            self._add("power", _triples(x, y, z), alpha)
            return
        first, second, mean = _alike(x, y, z)
        means = [(first, ratio.numerator), (second, ratio.denominator - ratio.numerator)]
        total = 1 << (ratio.denominator - 1).bit_length()
        if total > ratio.denominator:  # a bound on |z| fills the weights up to a power of 2
            size, mean = mean, self.variables(*mean.shape)
            self.nonnegative(concatenate([(mean - size)[..., None], (mean + size)[..., None]]))
            means.append((mean, total - ratio.denominator))
        while total > 1:
            total, odd = total // 2, [part for part, weight in means if weight % 2]
            means = [(part, weight // 2) for part, weight in means if weight > 1]
            for u, v in zip(odd[::2], odd[1::2]):
                root = mean if total == 1 else self.variables(*mean.shape)
                self.second_order(concatenate([2 * root[..., None], (u - v)[..., None]]), u + v)
                means.append((root, 1))

    def minimise(self, entries: AffineArray) -> None:
        """Add the sum of the entries to the objective."""
        self._linear.append(entries)

    def minimise_quadratic(self, entries: AffineArray, matrix: SparseArray) -> None:
        """Add uᵀ matrix u to the objective, for the flattened entries u and a semidefinite matrix."""
        self._quadratic.append((entries.reshape(-1), matrix))

    def form(self) -> ConicForm:
        """All that has been stated. The variables are in the order in which they were made."""
        width = self._width
        members, cost = _end_to_end(self._members, width), _end_to_end(self._linear, width)
        quadratic, linear, constant = sp.csr_array((width, width)), cost.matrix.sum(axis=0), cost.offset.sum()
        for entries, matrix in self._quadratic:
            rows, gradient = entries.widened(width), matrix @ entries.offset
            quadratic = quadratic + 2 * rows.T @ matrix @ rows
            linear, constant = linear + 2 * rows.T @ gradient, constant + entries.offset @ gradient
        return ConicForm(quadratic, linear, float(constant), -members.matrix, members.offset, self._cones[:])


def _triples(x: Operand, y: Operand, z: Operand) -> AffineArray:
    return concatenate([part.reshape(*part.shape, 1) for part in _alike(x, y, z)])
