"""Bounds that the rows imply, and the big constants that those make smaller.

See Savelsbergh, "Preprocessing and probing techniques for mixed integer programming problems". The engines do this too,
but only after they have taken 1e-7 for 0, and without our best point and the curvature of the objective.
"""

from __future__ import annotations

import math

import numpy as np
import scipy.sparse as sp

from nearpoint.backends.integer.model import Model
from nearpoint.core.data import Array, SparseArray, scaled_entries
from nearpoint.verify.rules import ROUNDING

PASSES = 12
SLIGHT = 1e-2  # a share of a bound or a constant that is not worth gaining
SAFETY = 1e-7  # of the terms behind a bound, by which it is widened; more than any tolerance of a row
BIG = 1e5  # a `leverage` at which an engine's 1e-6 for 0 lets a tenth of a unit through
LARGEST = 1e15  # a bound from which doubles no longer hold each whole number, and which counts as none


def _rows_of(matrix: SparseArray) -> Array:
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


def activities(matrix: SparseArray, lower: Array, upper: Array) -> Array:
    """The least and the largest value of each row over the box."""
    ends = np.sort([matrix.data * lower[matrix.indices], matrix.data * upper[matrix.indices]], axis=0)
    return np.array([np.bincount(_rows_of(matrix), end, matrix.shape[0]) for end in ends])


def inwards(lower: Array, upper: Array, whole: Array) -> tuple[Array, Array]:
    """Whole bounds for the whole entries."""
    slack = ROUNDING * np.nan_to_num(np.abs([lower, upper]), posinf=0.0)
    return np.where(whole, np.ceil(lower - slack[0]), lower), np.where(
        whole, np.floor(upper + slack[1]), upper
    )


def implied_bounds(
    matrix: SparseArray, low: Array, high: Array, lower: Array, upper: Array, whole: Array
) -> Array:
    """aⱼ·vⱼ ≤ high − the least that the row's other terms can be; and likewise from below."""
    rows, columns, m, bounds = (
        _rows_of(matrix),
        matrix.indices,
        len(low),
        np.array(inwards(lower, upper, whole)),
    )
    for _ in range(PASSES):
        before = bounds.copy()
        for a, side in ((matrix.data, high), (-matrix.data, -low)):
            least = a * np.where(a > 0, bounds[0][columns], bounds[1][columns])
            is_open = least < -LARGEST * np.abs(a)
            least[is_open] = 0.0
            room = (side - np.bincount(rows, least, m))[rows] + least
            # A term's own size is in no other's error, so a huge bound on an entry does not spoil its new one.
            terms = (np.abs(side) + np.bincount(rows, np.abs(least), m))[rows]
            room += SAFETY * np.minimum(terms - np.abs(least), np.abs(a)) + ROUNDING * terms
            room[np.bincount(rows, is_open, m)[rows] > is_open] = math.inf
            np.fmax.at(bounds[0], columns[a < 0], (room / a)[a < 0])
            np.fmin.at(bounds[1], columns[a > 0], (room / a)[a > 0])
        bounds = np.array(inwards(bounds[0], bounds[1], whole))
        if (bounds[0] > bounds[1]).any() or not (np.abs(bounds - before) > SLIGHT * np.abs(bounds)).any():
            break
    return bounds


def tighten_constants(model: Model, bounds: Array) -> None:
    """In an inequality that can be violated by at most s, no 0-or-1 entry needs a coefficient larger than s."""
    matrix, rows = model.matrix.copy(), _rows_of(model.matrix)
    signs = 1.0 * (model.low == -math.inf) - (model.high == math.inf)
    a, (lower, upper) = signs[rows] * matrix.data, bounds[:, matrix.indices]
    most = a * np.where(a > 0, upper, lower)
    sides = np.where(signs > 0, model.high, -model.low)
    excess = (np.bincount(rows, most, len(signs)) - sides)[rows]
    excess = excess + ROUNDING * (np.bincount(rows, np.abs(most), len(signs)) + np.abs(sides))[rows]
    is_big = (
        model.whole[matrix.indices]
        & (upper - lower == 1)
        & (excess > 0)
        & ((1 + SLIGHT) * excess < np.abs(a))
    )
    change = np.where(is_big, np.sign(a) * excess - a, 0.0)
    shifts = signs * np.bincount(rows[is_big], (change * np.where(a > 0, upper, lower))[is_big], len(signs))
    matrix.data = np.where(is_big, np.sign(matrix.data) * excess, matrix.data)
    model.matrix, model.low, model.high = matrix, model.low + shifts, model.high + shifts


def _divisors(model: Model, matrix: SparseArray) -> tuple[Array, Array]:
    """Each row's greatest common divisor, and whether it has only whole entries with whole coefficients."""
    is_odd = ~model.whole[matrix.indices] | (matrix.data % 1 != 0) | (np.abs(matrix.data) > LARGEST)
    divisors, is_used = np.ones(matrix.shape[0]), np.diff(matrix.indptr) > 0
    divisors[is_used] = np.gcd.reduceat(
        np.where(is_odd, 1, np.abs(matrix.data)).astype(np.int64), matrix.indptr[:-1][is_used]
    )
    return divisors, is_used & (np.bincount(_rows_of(matrix), is_odd, len(is_used)) == 0)


def count_sums(model: Model, bounds: Array) -> bool:
    """Give a whole column to each unbounded sum of whole entries that stands beside continuous ones. Whether any has.

    Branching on the entries of 2x + 2y − u = 7 never shows that |u| ≥ 1, and one branch on x + y does.
    """
    sums = scaled_entries(matrix := model.matrix, 1.0, 1.0 * model.whole).copy()
    sums.eliminate_zeros()
    divisors, is_whole = _divisors(model, sums)
    kept = is_whole & (np.diff(sums.indptr) < np.diff(matrix.indptr))
    kept &= (np.diff(sums.indptr) > 1) & np.isinf(activities(sums, *bounds)).all(axis=0)
    if kept.any():
        counted = sums[kept]
        counted.data /= divisors[kept][_rows_of(counted)]
        columns, places = model.add_image(counted, whole=True), np.flatnonzero(kept)
        change = model.picking(columns, divisors[kept]) - model.widened(sums[kept])
        spread = sp.csr_array(
            (np.ones(len(places)), (places, np.arange(len(places)))), (len(model.low), len(places))
        )
        model.matrix, model.has_counts = sp.csr_array(model.matrix + spread @ change), True
    return bool(kept.any())


def round_sides(model: Model) -> None:
    """A row of whole entries with whole coefficients is a multiple of their greatest common divisor."""
    divisors, is_whole = _divisors(model, model.matrix)
    low, high = inwards(model.low / divisors - SAFETY, model.high / divisors + SAFETY, is_whole)
    model.low, model.high = (
        np.where(is_whole, low * divisors, model.low),
        np.where(is_whole, high * divisors, model.high),
    )


def leverage(model: Model) -> Array:
    """Each whole column's entry in an inequality, over the smallest entry of that row; 0 for all others."""
    matrix, rows = model.matrix, _rows_of(model.matrix)
    least = np.full(matrix.shape[0], math.inf)
    np.minimum.at(least, rows, np.abs(matrix.data))
    is_sided = (model.low < model.high)[rows]
    return np.where(model.whole[matrix.indices] & is_sided, np.abs(matrix.data) / least[rows], 0.0)
