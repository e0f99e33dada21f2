"""A sparse matrix held as runs along its diagonals, as stencils on a grid and differences of a series are.

A product then reads no indices and vectorises, which makes it several times quicker than one by rows.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from nearpoint.core.data import Array, SparseArray
from nearpoint.core.jit import kernel

SHORTEST = 16  # entries of the mean run; below that, starting a run costs more than its indices would


class Diagonals(NamedTuple):
    """Run k starts at (rows[k], columns[k]), and holds entries[pointers[k] : pointers[k + 1]]."""

    shape: tuple[int, int]
    rows: Array
    columns: Array
    pointers: Array
    entries: Array

    def matvec(self, x: Array) -> Array:
        return self._product(self.rows, self.columns, x, self.shape[0])

    def rmatvec(self, y: Array) -> Array:
        return self._product(self.columns, self.rows, y, self.shape[1])

    def _product(self, targets: Array, sources: Array, vector: Array, size: int) -> Array:
        image = np.zeros(size)
        _add_runs(targets, sources, self.pointers, self.entries, np.require(vector, float, ["C", "W"]), image)
        return image


def as_diagonals(matrix: SparseArray) -> Diagonals | None:
    """The runs of a CSR matrix, if they are long."""
    rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    offsets = matrix.indices - rows
    order = np.argsort(offsets, kind="stable")
    rows, offsets = rows[order], offsets[order]
    starts = np.flatnonzero(np.r_[True, (np.diff(rows) != 1) | (np.diff(offsets) != 0)])
    if len(rows) < SHORTEST * len(starts):
        return None
    pointers = np.r_[starts, len(rows)]
    return Diagonals(matrix.shape, rows[starts], (rows + offsets)[starts], pointers, matrix.data[order])


@kernel
def _add_runs(
    targets: Array, sources: Array, pointers: Array, entries: Array, vector: Array, image: Array
) -> None:
    for k in range(len(targets)):
        run, into, out_of = entries[pointers[k] : pointers[k + 1]], image[targets[k] :], vector[sources[k] :]
        for i in range(len(run)):
            into[i] += run[i] * out_of[i]
