"""Projections that come down to one threshold for each row: on simplices, and on a box cut by rows."""

from __future__ import annotations

import numpy as np

from nearpoint.core.data import EPS, Array, read_only
from nearpoint.core.jit import kernel

# A search leaves an error of EPS times the distance moved, so each further one gains 15 digits.
SEARCHES = 4


def project_simplex(rows: Array, totals: Array, *, signed: bool = False) -> Array:
    """Project each row on {x ≥ 0, Σx = total}, or on {Σ|x| ≤ total} if `signed`."""
    image = np.empty(rows.shape)
    _threshold(np.require(rows, float, ["C", "W"]), np.require(totals, float, ["C", "W"]), signed, image)
    return image


@kernel
def _threshold(rows: Array, totals: Array, signed: bool, image: Array) -> None:
    """Michelot's iteration, in passes without branches, which vectorise.

    Any subset S bounds the threshold below by (Σ_S v − total) / |S|. Everything is measured from the
    largest entry, so that a far point loses no digits of a small total.
    """
    size = rows.shape[1]
    for k in range(rows.shape[0]):
        row, gaps, total = rows[k], image[k], totals[k]
        length, top = 0.0, -np.inf
        for i in range(size):
            gaps[i] = abs(row[i]) if signed else row[i]
            length += gaps[i]
        if signed and length <= total:
            for i in range(size):
                gaps[i] = row[i]
            continue
        for i in range(size):
            if gaps[i] > top:
                top = gaps[i]
        for i in range(size):
            gaps[i] -= top
        level, count = -total, -1
        while True:
            kept, mass = 0, 0.0
            for i in range(size):
                mass += gaps[i] if gaps[i] >= level else 0.0
                kept += gaps[i] >= level
            previous, level = level, (mass - total) / max(kept, 1)
            if kept == count or not level > previous:
                break
            count = kept
        for i in range(size):
            value = max(gaps[i] - level, 0.0)
            gaps[i] = 0.0 - value if signed and row[i] < 0 else value


def knapsack(
    point: Array,
    lower: Array,
    upper: Array,
    indptr: Array,
    indices: Array,
    coefficients: Array,
    row_lower: Array,
    row_upper: Array,
) -> tuple[Array, Array]:
    """Project on {lower ≤ x ≤ upper, row_lower ≤ Ax ≤ row_upper}, for CSR rows of disjoint support.

    Returns x and the multipliers y, with x = clip(point − Aᵀy). A row that the box keeps out of reach
    is brought as near as it can be, with a finite multiplier.
    """
    point = np.asarray(point, float)
    indptr, indices = read_only(indptr, np.intp), read_only(indices, np.intp)
    count = len(indptr) - 1
    image, multipliers = np.clip(point, lower, upper), np.zeros(count)
    _search(
        _vector(point, len(point)),
        _vector(lower, len(point)),
        _vector(upper, len(point)),
        indptr,
        indices,
        read_only(coefficients if np.ndim(coefficients) else np.full(len(indices), coefficients), float),
        _vector(row_lower, count),
        _vector(row_upper, count),
        image,
        multipliers,
    )
    return image, multipliers


def _vector(data: Array, size: int) -> Array:
    """The one array type that the kernel is compiled for."""
    return (
        np.require(data, float, ["C", "W"]) if np.shape(data) == (size,) else np.full(size, data, dtype=float)
    )


@kernel
def _search(
    point: Array,
    lower: Array,
    upper: Array,
    indptr: Array,
    indices: Array,
    coefficients: Array,
    row_lower: Array,
    row_upper: Array,
    image: Array,
    multipliers: Array,
) -> None:
    """Solve aᵀclip(v − ta) = target by bisecting at random breakpoints, as quickselect does.

    An entry is free for t between `enters` and `leaves`. Once neither is inside the bracket, its term
    is affine there and is folded into `constant − t · curvature`.

    It ends exactly, in linear time. Newton's steps by `numerics.roots` take 4 to 6 times as long on a row
    of 100 to 500 entries, and as long on one of 10,000.
    """
    longest = 0
    for k in range(len(multipliers)):
        longest = max(longest, indptr[k + 1] - indptr[k])
    moved, enters, leaves = np.empty(longest), np.empty(longest), np.empty(longest)
    pending, seed = np.empty(longest, np.intp), 1
    for k in range(len(multipliers)):
        columns, row = indices[indptr[k] : indptr[k + 1]], coefficients[indptr[k] : indptr[k + 1]]
        for j in range(len(row)):
            moved[j] = point[columns[j]]
        target = 0.0
        for search in range(SEARCHES):
            value, size = 0.0, 0.0
            for j in range(len(row)):
                value += row[j] * image[columns[j]]
                size += abs(row[j] * image[columns[j]])
            if search == 0:
                target = min(max(value, row_lower[k]), row_upper[k])
            if not abs(value - target) > 4 * EPS * size:
                break

            sign, count = (1.0 if value > target else -1.0), 0
            for j in range(len(row)):
                if row[j] != 0:
                    one = (moved[j] - upper[columns[j]]) / (sign * row[j])
                    other = (moved[j] - lower[columns[j]]) / (sign * row[j])
                    enters[j], leaves[j], pending[count] = min(one, other), max(one, other), j
                    count += 1
            left, right, constant, curvature, goal = 0.0, np.inf, 0.0, 0.0, sign * target
            while True:
                kept = 0
                for position in range(count):
                    j = pending[position]
                    a, i = sign * row[j], columns[j]
                    if leaves[j] <= left:
                        constant += a * (lower[i] if a > 0 else upper[i])
                    elif enters[j] >= right:
                        constant += a * (upper[i] if a > 0 else lower[i])
                    elif left < enters[j] or leaves[j] < right:
                        pending[kept] = j
                        kept += 1
                    else:
                        constant += a * moved[j]
                        curvature += a * a
                count = kept
                if count == 0:
                    break
                seed = seed * 48271 % 2147483647
                j = pending[seed % count]
                pivot = enters[j] if enters[j] > left else leaves[j]
                value = constant - pivot * curvature
                for position in range(count):
                    j = pending[position]
                    a, i = sign * row[j], columns[j]
                    value += a * min(max(moved[j] - pivot * a, lower[i]), upper[i])
                if value > goal:
                    left = pivot
                else:
                    right = pivot

            step = right if constant > goal else left
            if curvature > 0:
                step = min(max((constant - goal) / curvature, left), right)
            step = sign * (step if step < np.inf else left)
            multipliers[k] += step
            for j in range(len(row)):
                moved[j] -= step * row[j]
                image[columns[j]] = min(max(moved[j], lower[columns[j]]), upper[columns[j]])
