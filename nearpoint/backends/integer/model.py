"""A problem as the engines take it: columns, linear rows, separate squares, and cones on columns."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from nearpoint.core.cones import Cones
from nearpoint.core.data import Array, SparseArray, joined_rows


class Squares(NamedTuple):
    """Σ ½ weights·(v[columns] − centers)²."""

    columns: Array
    weights: Array
    centers: Array

    def joined(self, other: Squares) -> Squares:
        return Squares._make(map(np.concatenate, zip(self, other)))

    def only(self, kept: Array) -> Squares:
        return Squares._make(part[kept] for part in self)


class Model:
    """Minimise cost·v + constant + squares, with low ≤ matrix @ v ≤ high, lower ≤ v ≤ upper, and the cones.

    The program's x comes first among the columns. `start` is the best point so far, with NaN where that is not known.
    """

    def __init__(self) -> None:
        self.lower, self.upper, self.cost, self.start = (np.zeros(0) for _ in range(4))
        self.whole, self.constant = np.zeros(0, bool), 0.0
        self.squares = Squares(np.zeros(0, int), np.zeros(0), np.zeros(0))
        self.cones: list[tuple[Cones, Array]] = []  # with the columns of each cone in a row
        self.low, self.high = np.zeros(0), np.zeros(0)
        self.has_counts = (
            False  # columns that are only there to be branched on, which a presolve would take out
        )
        self._rows: list[SparseArray] = []

    @property
    def width(self) -> int:
        return len(self.lower)

    @property
    def is_linear(self) -> bool:
        return not (len(self.squares.columns) or self.cones)

    @property
    def matrix(self) -> SparseArray:
        if len(self._rows) != 1 or self._rows[0].shape[1] != self.width:
            self.matrix = joined_rows(self._rows, [0] * len(self._rows), self.width)
        return self._rows[0]

    @matrix.setter
    def matrix(self, matrix: SparseArray) -> None:
        matrix.eliminate_zeros()
        self._rows = [matrix]

    def add_columns(
        self,
        count: int,
        lower: Array = -math.inf,
        upper: Array = math.inf,
        whole: Array = False,
        start: Array = math.nan,
    ) -> Array:
        """Returns their positions."""
        old = (self.lower, self.upper, self.whole, self.start, self.cost)
        self.lower, self.upper, self.whole, self.start, self.cost = (
            np.concatenate([part, np.broadcast_to(new, count)])
            for part, new in zip(old, (lower, upper, whole, start, 0.0))
        )
        return np.arange(self.width - count, self.width)

    def add_rows(self, matrix: SparseArray, low: Array, high: Array) -> None:
        """The matrix may lack the last columns."""
        low, high = (np.broadcast_to(side, matrix.shape[:1]) for side in (low, high))
        if (kept := (low > -math.inf) | (high < math.inf)).any():
            self._rows.append(sp.csr_array(matrix)[kept])
            self.low, self.high = np.r_[self.low, low[kept]], np.r_[self.high, high[kept]]

    def widened(self, matrix: SparseArray) -> SparseArray:
        return joined_rows([matrix], [0], self.width)

    def picking(self, columns: Array, weights: Array = 1.0) -> SparseArray:
        """The matrix with one entry in each row."""
        entries = np.full(len(columns), 1.0) * weights, columns, np.arange(len(columns) + 1)
        return sp.csr_array(entries, shape=(len(columns), self.width))

    def add_image(self, matrix: SparseArray, offset: Array = 0.0, whole: bool = False) -> Array:
        """New columns that equal matrix @ v + offset."""
        columns = self.add_columns(
            matrix.shape[0], whole=whole, start=matrix @ self.start[: matrix.shape[1]] + offset
        )
        self.add_rows(self.picking(columns) - self.widened(matrix), offset, offset)
        return columns
