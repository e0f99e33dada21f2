"""Rows and bounds whose intersection has a direct projection."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from nearpoint.data import Array, SparseArray
from nearpoint.forms import Block, Program
from nearpoint.maps import Gather
from nearpoint.prox.pieces import Interval, Piece
from nearpoint.sets._knapsack import knapsack


class Fused(Piece):
    """The intersection of several blocks."""

    polyhedral = True

    def separate(self, u: Array, y: Array) -> list[Array]:
        """The members' multipliers, from a point near the set and a normal there."""
        raise NotImplementedError


class Knapsack(Fused):
    """A box, and rows that share no entry: simplices, capped or weighted, and budgets."""

    def __init__(self, matrix: SparseArray, rows: Interval, box: Interval) -> None:
        self.matrix, self.rows, self.box, self.size = matrix, rows, box, box.size
        even = (
            (matrix.data == matrix.data[0]).all() and (rows.lower == rows.upper).all() and not box.lower.any()
        )
        name = "Knapsack" if not even else "CappedSimplex" if np.isfinite(box.upper).any() else "Simplex"
        self.label = name if rows.size == 1 else f"{rows.size} × {name}"
        bounds = (box.lower, box.upper, rows.lower, rows.upper)
        self.bounds = [np.require(bound, requirements=["C", "W"]) for bound in bounds]

    def _solve(self, point: Array) -> tuple[Array, Array]:
        matrix, (lower, upper, least, most) = self.matrix, self.bounds
        return knapsack(point, lower, upper, matrix.indptr, matrix.indices, matrix.data, least, most)

    def _prox(self, point: Array, step: float) -> Array:
        return self._solve(point)[0]

    def separate(self, u: Array, y: Array) -> list[Array]:
        multipliers = self._solve(u + y)[1]
        return [multipliers, y - self.matrix.T @ multipliers]


class Chain(Fused):
    """Rows that put a run of entries in order."""

    label = "Monotone"

    def __init__(self, size: int, firsts: Array, entries: Array, units: Array, rising: bool) -> None:
        # Row i has `entries[i]` in column `firsts[i]`, and ties that entry to the next.
        self.size, self.span = size, slice(int(firsts.min()), int(firsts.max()) + 2)
        self.firsts, self.entries, self.units, self.rising = firsts, entries, units, rising

    def _prox(self, point: Array, step: float) -> Array:
        from scipy.optimize import isotonic_regression

        units, image = self.units[self.span], np.array(point)
        image[self.span] = (
            isotonic_regression(point[self.span] * units, weights=units**-2, increasing=self.rising).x / units
        )
        return image

    def separate(self, u: Array, y: Array) -> list[Array]:
        units = self.units[self.span]
        # Between two pools the running sum is 0 but for rounding, which the checker drops.
        flows = np.cumsum(y[self.span] / units)[self.firsts - self.span.start]
        return [flows * self.units[self.firsts] / self.entries]


def fusion(program: Program, blocks: Sequence[Block], to_user: Gather) -> tuple[list[int], Fused] | None:
    """The positions of the blocks to fuse, and their intersection."""
    for k, block in enumerate(blocks):
        rows = block.piece
        if k == program.bounds or not isinstance(rows, Interval) or not block.map.explicit:
            continue
        if program.bounds is not None and rows.size <= program.size:
            matrix, box = block.map.sparse, blocks[program.bounds].piece
            if 0 < matrix.nnz <= program.size and np.bincount(matrix.indices).max() == 1:
                assert isinstance(box, Interval)
                return [k, program.bounds], Knapsack(matrix, rows, box)
        if 1 < rows.size < program.size and block.map.entries <= 2 * rows.size:
            chain = _chain(program.blocks[k].map.sparse, block.map.sparse, rows, to_user.weights)
            if chain is not None:
                return [k], chain
    return None


def _chain(original: SparseArray, scaled: SparseArray, rows: Interval, units: Array) -> Chain | None:
    if (np.diff(original.indptr) != 2).any() or scaled.nnz != original.nnz:
        return None
    original, scaled = original.sorted_indices(), scaled.sorted_indices()
    firsts, values = original.indices[::2], original.data[::2]
    above, below = (rows.upper == 0) & np.isinf(rows.lower), (rows.lower == 0) & np.isinf(rows.upper)
    rising = (values > 0) == above
    neighbours = (original.indices[1::2] == firsts + 1) & (original.data[1::2] == -values) & (values != 0)
    if not ((neighbours & (above | below)).all() and (rising == rising[0]).all()):
        return None
    if (np.diff(np.sort(firsts)) != 1).any():
        return None
    return Chain(len(units), firsts, scaled.data[::2], units, bool(rising[0]))
