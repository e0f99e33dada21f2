"""Linear rows that clash and of which none can be dropped, by one linear program.

Such sets are the supports of the extreme rays of {y ≥ 0 : Aᵀy = 0, bᵀy < 0}: Gleeson and Ryan, "Identifying minimally
infeasible subsystems of inequalities". The simplex method ends at one. Our own methods end inside a face, and would
need a solve for each row.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from nearpoint.core import limits
from nearpoint.core.data import Array, SparseArray, scaled_entries
from nearpoint.core.forms import Block, Candidate, Program, Quadratic
from nearpoint.functions.pieces import Interval
from nearpoint.maps import Matrix
from nearpoint.solve.farkas_polish import certified

GIVEN = -1  # the number of a row that is never dropped, and never reported
NOISE = 1e-10  # of a multiplier, beside the terms that it is to cancel; and HiGHS's finest tolerance
PIVOT_COST = 5  # for each entry of the matrix; there is about one pivot for each row


class LinearRows(NamedTuple):
    """lower ≤ matrix @ x ≤ upper, with a number for each row."""

    matrix: SparseArray
    lower: Array
    upper: Array
    numbers: Array

    def only(self, kept: Array) -> LinearRows:
        return LinearRows(self.matrix[kept], self.lower[kept], self.upper[kept], self.numbers[kept])

    @property
    def is_bound(self) -> Array:
        return np.diff(self.matrix.indptr) == 1

    def touching(self, columns: Array) -> Array:
        """Which rows have an entry in one of these columns."""
        return abs(self.matrix) @ np.bincount(columns, minlength=self.matrix.shape[1]).astype(float) > 0


def extreme_ray(rows: LinearRows) -> Array | None:
    """A verified Farkas certificate, with a multiplier for each row. None if none was found."""
    if (found := _ray(rows)) is None:
        return None
    x, y = found
    part, nothing = rows.only(support := np.flatnonzero(y)), np.zeros(len(x))
    block = Block(Matrix(part.matrix), Interval(part.lower, part.upper), np.arange(len(support)))
    if not (
        conflict := certified(
            Program(Quadratic(nothing, nothing), [block], None, True), Candidate(x, [y[support]])
        )
    ):
        return None
    y[support] = conflict.normals[block.map]
    return y


def _tightest(rows: LinearRows) -> tuple[Array, Array]:
    """Each column's lower and upper bound, and the rows that give them. A tie goes to a given row."""
    width, single = rows.matrix.shape[1], np.flatnonzero(rows.is_bound)
    columns, weights = (part[rows.matrix.indptr[single]] for part in (rows.matrix.indices, rows.matrix.data))
    ends = np.sort([rows.lower[single] / weights, rows.upper[single] / weights], axis=0)
    sides, sources = np.array([[-math.inf], [math.inf]]).repeat(width, axis=1), np.zeros((2, width), int)
    for k, sign in enumerate((1, -1)):
        order = np.lexsort(
            (rows.numbers[single] == GIVEN, sign * ends[k])
        )  # the last of a column's is written last
        sides[k, columns[order]], sources[k, columns[order]] = ends[k, order], single[order]
    return sides, sources


def _ray(rows: LinearRows) -> tuple[Array, Array] | None:
    """The point of least largest violation, with the bounds kept, and the multipliers there."""
    (sides, sources), y = _tightest(rows), np.zeros(len(rows.numbers))
    x, pull = np.zeros(sides.shape[1]), np.zeros((2, sides.shape[1]))  # the multipliers on the bounds
    if (crossings := sides[0] - sides[1] - NOISE * np.abs(sides).min(axis=0)).max(initial=0.0) > 0:
        pull[:, crossings.argmax()] = -1.0, 1.0
    else:
        general = rows.only(~rows.is_bound)
        used, cost = np.unique(general.matrix.indices), PIVOT_COST * general.matrix.nnz * len(general.numbers)
        box = np.sort(sides[:, used], axis=0)
        if (
            not len(general.numbers)
            or (
                found := limits.stoppable(
                    cost, _simplex, general._replace(matrix=general.matrix[:, used]), box
                )
            )
            is None
        ):
            return None
        x[used], y[~rows.is_bound] = found
        aty, terms = general.matrix.T @ found[1], abs(general.matrix).T @ np.abs(found[1])
        aty[np.abs(aty) <= NOISE * terms] = 0.0
        pull = np.where(np.isfinite(sides), [np.minimum(-aty, 0.0), np.maximum(-aty, 0.0)], 0.0)
    bounds = sources[pull != 0]
    np.add.at(y, bounds, pull[pull != 0] / rows.matrix.data[rows.matrix.indptr[bounds]])
    return x, y


def _simplex(rows: LinearRows, box: Array) -> tuple[Array, Array] | None:
    """Minimise t with each row, at unit length, within t of its sides."""
    from scipy.optimize import linprog

    def inverse(sizes: Array) -> Array:
        return 1 / np.where(sizes > 0, sizes, 1.0)

    (m, n), matrix = rows.matrix.shape, rows.matrix
    across = inverse(np.sqrt(matrix.power(2).T @ np.ones(m)))
    down = inverse(np.sqrt(matrix.power(2) @ across**2))
    above, below = np.flatnonzero(rows.upper < math.inf), np.flatnonzero(rows.lower > -math.inf)
    index, signs = np.r_[above, below], np.repeat([1.0, -1.0], [len(above), len(below)])
    sides = np.r_[rows.upper[above], -rows.lower[below]] * down[index]
    sizes = np.abs(np.r_[sides, (box / across).ravel()])
    unit = float(np.median(sizes)) if len(sizes := sizes[(sizes > 0) & (sizes < math.inf)]) else 1.0
    elastic = -1.0 * (rows.numbers[index] != GIVEN)[:, None]
    answer = linprog(
        np.r_[np.zeros(n), 1.0],
        sp.hstack([scaled_entries(matrix[index], signs * down[index], across), sp.csr_array(elastic)]),
        sides / unit,
        bounds=np.r_[(box / across / unit).T, [[0.0, math.inf]]],
        method="highs-ds",
        options={
            "time_limit": max(min(limits.seconds_left(), 1e9), 0.0),
            "primal_feasibility_tolerance": NOISE,
            "dual_feasibility_tolerance": NOISE,
        },
    )
    if answer.status or not answer.fun > 0:
        return None
    y = np.bincount(index, -signs * answer.ineqlin.marginals, m)
    return answer.x[:n] * across * unit, np.where(np.abs(y) > NOISE * np.abs(y).max(), y * down, 0.0)
