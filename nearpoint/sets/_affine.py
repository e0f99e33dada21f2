"""Affine sets, and the halfspace that one of them bounds."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from nearpoint.core.data import Array, Shape, as_array, as_scalar, largest
from nearpoint.errors import ModelError, SolveError
from nearpoint.maps import Matrix
from nearpoint.sets._base import Rows, Set
from nearpoint.sets._common import (
    flat,
    is_symmetric,
    pair_rows,
    quotient,
    require_matrix,
    require_size,
    rows_between,
    tangential,
)
from nearpoint.sets._derivative import Derivative, LowRank
from nearpoint.sets._equations import Equations, null_projector, read_system, unit_rows
from nearpoint.sets._norms import norms

CONSISTENT = 1e-10  # a relative residual that rounding in the caller's right side can explain


class _OneRow(Set):
    """{x : lower ≤ ⟨a, x⟩ ≤ upper}, where lower is upper or −∞."""

    convex = polyhedral = _unfolds = True

    def _read(self, a: Any, lower: float, upper: float) -> None:
        self._a, self._lower, self._upper = as_array(a, f"a of {type(self).__name__}"), lower, upper
        length = float(norms(self._a.reshape(1, -1), 2)[0])
        self._empty = upper == -math.inf or (length == 0 and not lower <= 0 <= upper)
        self._normal, self._offset = self._a.ravel() / (length or 1.0), upper / (length or 1.0)
        self.cone, self._keeps_symmetry = upper == 0, is_symmetric(self._a)
        self._extent = 0.0 if self._empty else max(lower, -upper, 0.0) / (length or 1.0)

    def _accept(self, shape: Shape) -> None:
        if self._a.shape != shape and not (self._a.ndim <= 1 and self._a.size == math.prod(shape)):
            raise ModelError(
                f"a of {type(self).__name__} has shape {self._a.shape} but the point has shape {shape}; "
                "give a the shape of the point"
            )

    def _move(self, batch: Array) -> tuple[Array, Array]:
        """The projection, and which points the constraint acts on."""
        if self._empty:
            cause = "b is -inf" if self._upper == -math.inf else f"a is zero and b is {self._upper:g}"
            raise SolveError(f"{type(self).__name__} is empty: {cause}")
        rows = flat(batch)
        excess = rows @ self._normal - self._offset
        active = (excess > 0) | (self._lower == self._upper)
        if not active.any():
            return batch.copy(), active
        image = rows - np.outer(active * excess, self._normal)
        # A second step removes the rounding error of a long first one.
        image -= np.outer(active * (image @ self._normal - self._offset), self._normal)
        return image.reshape(batch.shape), active

    def _project(self, batch: Array) -> Array:
        return self._move(batch)[0]

    def _linearize(self, batch: Array) -> tuple[Array, Derivative]:
        image, active = self._move(batch)
        return image, tangential(np.ones(flat(batch).shape), np.outer(active, self._normal))

    def _support_function(self, batch: Array) -> tuple[Array, Array] | None:
        if self._empty:
            return None
        if self._upper == math.inf:
            return np.zeros(batch.shape), np.zeros(len(batch))
        along = np.maximum(flat(batch) @ self._normal, -math.inf if self._lower == self._upper else 0.0)
        return np.outer(along, self._normal).reshape(batch.shape), along * self._offset

    def _rows(self, shape: Shape) -> list[Rows]:
        return [rows_between(Matrix(self._a.reshape(1, -1)), self._lower, self._upper)]


class Halfspace(_OneRow):
    """{x : ⟨a, x⟩ ≤ b}, where a has the shape of the point."""

    _row_arguments = (("a", None, "b"),)

    def __init__(self, a: Any, b: Any) -> None:
        self._read(a, -math.inf, as_scalar(b, "b of Halfspace", infinite=True))

    def _cvxpy_form(self, out: Any) -> list[Any]:
        return [*out.at_most(out.rows @ out.vector("a"), out.number("b"))]


class Hyperplane(_OneRow):
    """{x : ⟨a, x⟩ = b}, where a has the shape of the point."""

    manifold, _row_arguments = True, (("a", "b", "b"),)

    def __init__(self, a: Any, b: Any) -> None:
        level = as_scalar(b, "b of Hyperplane")
        self._read(a, level, level)

    def _cvxpy_form(self, out: Any) -> list[Any]:
        return [out.rows @ out.vector("a") == out.number("b")]


class Affine(Set):
    """{x : Ax = b}, where A is dense, sparse or matrix-free and acts on the flattened point.

    Rows may be dependent and in any units. Nothing is factorised before the first projection, which
    raises `SolveError` if the equations have no solution.
    """

    convex = polyhedral = manifold = _unfolds = True
    _sparse_arguments, _row_arguments = ("A",), (("A", "b", "b"),)

    def __init__(self, A: Any, b: Any) -> None:
        self._map, self._b = read_system(A, b, "Affine")
        self.cone = not self._b.any()
        self._extent = largest(quotient(self._b, self._map.row_norms))

    def _accept(self, shape: Shape) -> None:
        require_size(self._map.shape[1], shape, "A of Affine", self._map.shape)

    @cached_property
    def _system(self) -> tuple[Equations, Array]:
        linear, side = unit_rows(self._map, self._b)
        void = np.flatnonzero((self._map.row_norms == 0) & (side != 0))
        if void.size:
            raise SolveError(f"Affine is empty: row {void[0]} of A is zero and b is {side[void[0]]:g} there")
        equations = Equations(linear)
        # Judged at the origin, since the rounding at a far point could hide a contradiction.
        anchor = self._nearest(equations, np.zeros(linear.shape[1]), side)
        return equations, side if equations.basis is None else equations.basis @ anchor

    @staticmethod
    def _nearest(equations: Equations, point: Array, side: Array) -> Array:
        image, residual = equations.nearest(point, side)
        if not residual <= CONSISTENT:
            raise SolveError(
                f"Ax = b of Affine is inconsistent, or too ill-conditioned to solve: a relative residual "
                f"of {residual:.1e} remains; check b on the dependent rows of A"
            )
        return image

    def _project(self, batch: Array) -> Array:
        (equations, side), image = self._system, flat(batch)
        if equations.basis is None:
            return np.array([self._nearest(equations, point, side) for point in image]).reshape(batch.shape)
        for _ in range(2):  # the second step removes the rounding error of a long first one
            image = image - (image @ equations.basis.T - side) @ equations.basis
        return image.reshape(batch.shape)

    def _linearize(self, batch: Array) -> tuple[Array, Derivative]:
        return self._project(batch), null_projector([self._system[0]] * len(batch), self._map.shape[1])

    def _support_function(self, batch: Array) -> tuple[Array, Array]:
        equations, anchor = self._system[0], self._project(np.zeros((1, self._map.shape[1])))[0]
        normals = flat(batch) - np.reshape([equations.along(row) for row in flat(batch)], flat(batch).shape)
        return normals.reshape(batch.shape), normals @ anchor

    def _rows(self, shape: Shape) -> list[Rows]:
        return [rows_between(self._map, self._b, self._b)]

    def _cvxpy_form(self, out: Any) -> list[Any]:
        image = out.under("A")
        return [image == out.each("b", image.shape[1:])]


class _Banded(Set):
    """Matrices that are constant along each line of one direction. The projection averages the lines."""

    convex = polyhedral = cone = manifold = _of_matrices = _keeps_symmetry = True
    _direction: int  # the step between columns when a line goes down one row

    def _accept(self, shape: Shape) -> None:
        require_matrix(shape, type(self).__name__)

    def _lines(self, shape: Shape) -> tuple[Array, Array]:
        """The line of each entry of a batch of this shape, and the length of each line."""
        count, m, n = shape
        within = np.add.outer(np.arange(m), np.arange(n)[:: -self._direction]).ravel()
        lines = np.add.outer((m + n - 1) * np.arange(count), within).ravel()
        return lines, np.bincount(lines)

    def _project(self, batch: Array) -> Array:
        lines, lengths = self._lines(batch.shape)
        return (np.bincount(lines, batch.ravel()) / lengths)[lines].reshape(batch.shape)

    def _linearize(self, batch: Array) -> tuple[Array, Derivative]:
        lines, lengths = self._lines(batch.shape)
        entries = (np.ones(batch.size), (lines, np.arange(batch.size)))
        vectors = sp.csr_array(entries, shape=(len(lengths), batch.size))
        return self._project(batch), LowRank(np.zeros(batch.size), vectors, 1 / lengths)

    def _rows(self, shape: Shape) -> list[Rows]:
        places = np.arange(math.prod(shape)).reshape(shape)[:, :: self._direction]
        differences = pair_rows(places[:-1, :-1].ravel(), places[1:, 1:].ravel(), -1.0, places.size)
        return [rows_between(differences, 0.0, 0.0)]


class Hankel(_Banded):
    """{X : X[i, j] depends only on i + j}, square or rectangular."""

    _direction = -1


class Toeplitz(_Banded):
    """{X : X[i, j] depends only on i − j}, square or rectangular."""

    _direction = 1
