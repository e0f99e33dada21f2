"""Projections on a polyhedron of dense rows, by DAQP.

See Arnström, Bemporad and Axehill, "A dual active-set solver for embedded quadratic programming using
recursive LDLᵀ updates". It factorises the rows' Gram matrix, so it cannot see angles below about 1e-7.
Its answers are proposals, which every caller checks or refines.
"""

from __future__ import annotations

import numpy as np

from nearpoint.data import Array, largest

ROUNDING = 1e-14  # of a slack or a pivot, once the rows and the largest violation have length 1
PIVOTS = 10  # for each row and unknown; more means that rounding makes the method cycle
EQUATION = 5  # DAQP's flags for a row that is active and may not leave
# Its defaults take a wedge of angle 1e-5 for empty, and its elimination of equations fails on dependent ones.
SETTINGS = {"sing_tol": ROUNDING, "zero_tol": ROUNDING, "eq_reduction": -1}


@np.errstate(over="ignore")  # a far side may become infinite
def least_distance(points: Array, rows: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """The projection of each of `points` between the sides of rows of length 1 or 0, and its multipliers.

    Where DAQP finds none, as on an empty polyhedron, the point stays and its multipliers are 0.
    """
    import daqp

    rows = np.require(rows, float, ["C", "W"])  # it only reads them, but refuses a read-only array
    kinds, limit = (lower == upper) * np.intc(EQUATION), PIVOTS * (sum(rows.shape) + 1)
    images = points @ rows.T
    below, above = lower - images, upper - images
    # Its tolerances are absolute, so it is given the move from the point, in units of the largest violation.
    scales = np.maximum(below, -above).max(axis=1, initial=0.0)
    nearest, multipliers = np.array(points), np.zeros(images.shape)
    for k, scale in enumerate(scales.tolist()):
        if not 0 < scale < np.inf:
            continue
        problem = (None, None, rows, above[k] / scale, below[k] / scale, kinds)
        # One tolerance serves all rows, so any would hide the violations of rows in much smaller units.
        move, _, flag, found = daqp.solve(*problem, primal_tol=0.0, iter_limit=limit, **SETTINGS)
        if flag < 0:  # rounding can make dependent rows clash
            slack = ROUNDING * (1 + largest(points[k]) / scale)
            move, _, flag, found = daqp.solve(*problem, primal_tol=slack, iter_limit=limit, **SETTINGS)
        if flag > 0:  # after a failure its arrays may be uninitialised
            nearest[k] += scale * move
            multipliers[k] = scale * found["lam"]
    return nearest, multipliers
