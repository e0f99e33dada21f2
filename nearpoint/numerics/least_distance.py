"""Projections on a polyhedron of dense rows, by DAQP.

See Arnström, Bemporad and Axehill, "A dual active-set solver for embedded quadratic programming using
recursive LDLᵀ updates". It factorises the rows' Gram matrix, so it cannot see angles below about 1e-7.
Its answers are proposals, which every caller checks or refines.
"""

from __future__ import annotations

import itertools

import numpy as np

from nearpoint.data import TINY, Array, largest

ROUNDING = 1e-14  # of a slack or a pivot, once the rows and the largest violation have length 1
PIVOTS = 10  # for each row and unknown; more means that rounding makes the method cycle
# Its defaults take a wedge of angle 1e-5 for empty, and its elimination of equations fails on dependent ones.
SETTINGS = {"sing_tol": ROUNDING, "zero_tol": ROUNDING, "eq_reduction": -1}


@np.errstate(all="ignore")  # a far side may become infinite, and a point that is inside has no scale
def least_distance(points: Array, rows: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """The projection of each of `points` between the sides of rows of length 1 or 0, and its multipliers.

    The rows and the sides may differ between the points, along a first axis.
    Where DAQP finds none, as on an empty polyhedron, the point stays and its multipliers are 0.
    """
    import daqp

    rows = rows if rows.flags.writeable else rows.copy()  # it only reads them, but refuses a read-only array
    images = points @ rows.T if rows.ndim == 2 else (rows @ points[:, :, None])[:, :, 0]
    each, limit = rows if rows.ndim == 3 else itertools.repeat(rows), PIVOTS * (sum(rows.shape[-2:]) + 1)
    below, above = lower - images, upper - images
    # Its tolerances are absolute, so it is given the move from the point, in units of the largest violation.
    scales = np.maximum(below, -above).max(axis=1, initial=TINY, keepdims=True)
    moves, multipliers = np.zeros(points.shape), np.zeros(images.shape)
    for k, problem in enumerate(zip(each, above / scales, below / scales) if images.size else ()):
        # One tolerance serves all rows, so any would hide the violations of rows in much smaller units.
        move, _, flag, found = daqp.solve(None, None, *problem, primal_tol=0.0, iter_limit=limit, **SETTINGS)
        if flag < 0:  # rounding can make dependent rows clash
            slack = ROUNDING * (1 + largest(points[k]) / scales[k, 0])
            move, _, flag, found = daqp.solve(
                None, None, *problem, primal_tol=slack, iter_limit=limit, **SETTINGS
            )
        if flag > 0:  # after a failure its arrays may be uninitialised
            moves[k], multipliers[k] = move, found["lam"]
    return points + scales * moves, scales * multipliers
