"""The projection on a box under a few equations, by compiled semismooth Newton steps on their multipliers.

It stays beside `dual_newton`, which takes any set, for callers that project thousands of times: on a table of
36 × 36, a step of that method costs over ten times as much, nearly all of it in Python.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from nearpoint.core.data import Array, SparseArray, read_only
from nearpoint.core.jit import kernel

STEPS = 200  # a problem that needs more is degenerate, or empty
RIDGE, LEAST_RIDGE = 1e-2, 1e-13  # the first is of the violation, over the way from the target
TRIALS, FLATTER = 30, 0.05  # of a line search, which ends once the slope is down to this share


class Found(NamedTuple):
    x: Array
    rows: Array  # multipliers, with x = target − Eᵀ rows − bounds
    bounds: Array
    steps: int
    is_accurate: bool
    relative: float  # the residual, whatever `absolute` was


class BoxEquations:
    """{x : lower ≤ x ≤ upper, E x = side}, for rows that do not vanish."""

    def __init__(self, lower: Array, upper: Array, matrix: SparseArray, side: Array) -> None:
        self.lengths = np.sqrt(matrix.power(2) @ np.ones(matrix.shape[1]))
        columns = matrix.tocsc()
        entries = columns.data / self.lengths[columns.indices]
        self.columns = read_only(columns.indptr, np.uint32), read_only(columns.indices, np.uint32), entries
        self.sides = side / self.lengths, read_only(lower, float), read_only(upper, float)

    def project(self, target: Array, rows: Array, accuracy: float, absolute: bool) -> Found:
        """From the multipliers `rows`, until the violation plus the complementarity gap is within `accuracy`.

        Unless `absolute`, both are for rows of unit length, and relative to the largest entry.
        """
        y, x, bounds = rows * self.lengths, np.empty(len(target)), np.empty(len(target))
        steps, *ending = _newton(
            *self.columns,
            *self.sides,
            self.lengths,
            read_only(target, float),
            accuracy,
            absolute,
            y,
            x,
            bounds,
        )
        return Found(x, y / self.lengths, bounds, steps, bool(ending[0]), ending[1])


@kernel
def _newton(
    pointers: Array,
    places: Array,
    entries: Array,
    side: Array,
    lower: Array,
    upper: Array,
    lengths: Array,
    target: Array,
    accuracy: float,
    absolute: bool,
    y: Array,
    x: Array,
    bounds: Array,
) -> tuple[int, bool, float]:
    m, n = len(side), len(target)
    gram, misses, direction, free, change = (
        np.empty((m, m)),
        np.empty(m),
        np.empty(m),
        np.empty(n),
        np.empty(n),
    )
    residual, best, idle = np.inf, np.inf, 0
    for step in range(STEPS + 1):
        misses[:] = -side
        unit, way = 0.0, 0.0
        for j in range(n):
            entry = target[j]
            for k in range(pointers[j], pointers[j + 1]):
                entry -= entries[k] * y[places[k]]
            free[j], x[j] = entry, min(max(entry, lower[j]), upper[j])
            bounds[j], unit, way = entry - x[j], max(unit, abs(x[j])), max(way, abs(entry - x[j]))
            for k in range(pointers[j], pointers[j + 1] if x[j] else pointers[j]):
                misses[places[k]] += entries[k] * x[j]
        violation, gap = np.abs(misses).max(), max(-np.sum(y * misses), 0.0)
        unit, multiplier_norm = unit or 1.0, np.abs(y).max() + way
        relative = violation / unit + gap / (unit * max(unit, multiplier_norm))
        residual = np.abs(misses * lengths).max() + gap if absolute else relative
        best, idle = (
            min(best, residual),
            0 if residual < best / 2 or violation > 1e-12 * multiplier_norm else idle + 1,
        )
        if residual <= accuracy or step == STEPS or idle > 1 or not np.isfinite(residual):
            return step, residual <= accuracy, relative

        gram[:] = 0.0
        for j in range(n):
            for k in range(pointers[j], pointers[j + 1] if free[j] == x[j] else pointers[j]):
                for i in range(pointers[j], k + 1):
                    gram[places[i], places[k]] += entries[k] * entries[i]
        ridge = max(RIDGE * violation / max(unit, way), LEAST_RIDGE)
        direction[:] = misses
        for j in range(m):  # Cholesky's factor by rows, in place; few free entries leave most of it 0
            row = gram[j]
            row[j] = np.sqrt(max(row[j], 0.0) + ridge)
            for k in range(j + 1, m):
                row[k] /= row[j]
            for i in range(j + 1, m):
                if row[i] != 0:
                    factor, below, rest = row[i], gram[i, i:], row[i:]
                    for k in range(m - i):
                        below[k] -= factor * rest[k]
            direction[j] /= row[j]
            for k in range(j + 1, m):
                direction[k] -= row[k] * direction[j]
        for j in range(m - 1, -1, -1):
            total = direction[j]
            for k in range(j + 1, m):
                total -= gram[j, k] * direction[k]
            direction[j] = total / gram[j, j]

        for j in range(n):
            entry = 0.0
            for k in range(pointers[j], pointers[j + 1]):
                entry += entries[k] * direction[places[k]]
            change[j] = entry
        # The dual's slope along the direction falls, piece by linear piece, so its root can be bracketed.
        first = np.sum(direction * misses)
        t, low, high, at_low, at_high = 1.0, 0.0, np.inf, first, 0.0
        for trial in range(TRIALS):
            slope = first
            for j in range(n):
                moved = free[j] - t * change[j]
                moved = lower[j] if moved < lower[j] else moved
                slope += change[j] * ((upper[j] if moved > upper[j] else moved) - x[j])
            if -1e-3 * FLATTER * first <= slope <= FLATTER * first:
                break
            if slope > 0:
                low, at_low = t, slope
            else:
                high, at_high = t, slope
            share = at_low / (at_low - at_high) if trial % 2 == 0 else 0.5
            t = 4 * t if high == np.inf else low + share * (high - low)
        y += t * direction
    return STEPS, False, np.inf
