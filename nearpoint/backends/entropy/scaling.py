"""Multiplicative sweeps: raking, RAS and Sinkhorn's iteration, for rows with any coefficients.

See Darroch and Ratcliff, "Generalized iterative scaling for log-linear models".
"""

from __future__ import annotations

import math

import numpy as np

from nearpoint.backends.entropy.geometry import Geometry
from nearpoint.core.data import Array, read_only
from nearpoint.core.jit import kernel


class Sweeps:
    """`rates` is the most that a row's multiplier moves any logarithm, for each unit."""

    def __init__(self, geometry: Geometry) -> None:
        matrix, m = geometry.matrix, len(geometry.lower)
        pointers, columns = read_only(matrix.indptr, np.intp), read_only(matrix.indices, np.int32)
        weights = geometry.weights.copy()
        weights[geometry.flat] = np.nan
        speeds = np.empty(matrix.nnz)
        self.rates, strides, is_even = np.zeros(m), np.zeros(m), np.zeros(m, bool)
        _survey(pointers, columns, matrix.data, weights, speeds, self.rates, strides, is_even)
        is_boxed = bool(geometry.least.any() or ((geometry.most > 0) & (geometry.most < np.inf)).any())
        self._data = (
            pointers,
            columns,
            matrix.data,
            speeds,
            strides,
            is_even,
            geometry.lower,
            geometry.upper,
        )
        self._box = (is_boxed, geometry.least, geometry.most)
        self.is_whole = bool(((strides > 0) | (self.rates == 0)).all() and not len(geometry.flat))
        # In multiplications of a sparse product, for one sweep.
        self.cost = float(np.diff(pointers) @ np.where(is_even, 1.5 + is_boxed, 12.0))

    def __call__(self, multipliers: Array, free: Array, count: int) -> Array:
        """The multipliers after up to `count` sweeps. `free` is v before its bounds, and is overwritten."""
        multipliers = multipliers.copy()
        _sweep(*self._data, *self._box, multipliers, free, count)
        return multipliers


@kernel
def _survey(
    pointers: Array,
    columns: Array,
    values: Array,
    weights: Array,
    speeds: Array,
    rates: Array,
    strides: Array,
    is_even: Array,
) -> None:
    """A row with a Euclidean entry, whose weight is NaN, gets no stride, and so is not swept."""
    for i in range(len(rates)):
        up, down, is_even[i], is_swept = 0.0, 0.0, True, True
        for k in range(pointers[i], pointers[i + 1]):
            speeds[k] = values[k] / weights[columns[k]]
            if math.isnan(speeds[k]):
                is_swept = False
            else:
                up, down = max(up, speeds[k]), max(down, -speeds[k])
            is_even[i] &= abs(speeds[k]) == abs(speeds[pointers[i]])
        rates[i] = max(up, down)
        strides[i] = 1 / (up + down) if is_swept and up + down > 0 else 0.0


@kernel
def _sweep(
    pointers: Array,
    columns: Array,
    values: Array,
    speeds: Array,
    strides: Array,
    is_even: Array,
    lower: Array,
    upper: Array,
    is_boxed: bool,
    least: Array,
    most: Array,
    multipliers: Array,
    free: Array,
    count: int,
) -> None:
    """Each row's step brings its rising and falling terms together, and never past each other.

    It ends early after a long step, since entries that have overflowed or underflowed are then out of date.
    """
    for _ in range(count):
        longest = 0.0
        for i in range(len(strides)):
            if strides[i] == 0:
                continue
            places, entries = columns[pointers[i] : pointers[i + 1]], values[pointers[i] : pointers[i + 1]]
            rising, falling = 0.0, 0.0
            for k in range(len(places)):
                j = np.uint32(places[k])
                term = entries[k] * (min(max(free[j], least[j]), most[j]) if is_boxed else free[j])
                rising, falling = rising + max(term, 0.0), falling + max(-term, 0.0)
            step = -multipliers[i]
            for side, is_upper in ((upper[i], True), (lower[i], False)):
                if math.isfinite(side):
                    top, bottom = rising + max(-side, 0.0), falling + max(side, 0.0)
                    ratio = 0.0 if top == bottom else math.log(top) - math.log(bottom)
                    wanted = strides[i] * min(max(ratio, -600.0), 600.0)
                    step = max(step, wanted) if is_upper else min(step, wanted)
            if step == 0:
                continue
            multipliers[i] += step
            longest, moves = max(longest, abs(step) / strides[i]), speeds[pointers[i] : pointers[i + 1]]
            if is_even[i]:
                shrink = math.exp(max(min(-step * abs(moves[0]), 700.0), -700.0))
                grow = 1 / shrink
                for k in range(len(places)):
                    free[np.uint32(places[k])] *= shrink if entries[k] > 0 else grow
            else:
                for k in range(len(places)):
                    free[np.uint32(places[k])] *= math.exp(min(-step * moves[k], 700.0))
        if longest > 100:
            break
