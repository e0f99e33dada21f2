"""Projections on a polyhedron of dense rows, by DAQP.

See Arnström, Bemporad and Axehill, "A dual active-set solver for embedded quadratic programming using
recursive LDLᵀ updates". It factorises the rows' Gram matrix, so it cannot see angles below about 1e-7.
Its answers are proposals, which every caller checks or refines.
"""

from __future__ import annotations

import contextlib
import itertools
import math

import numpy as np

from nearpoint.core import limits
from nearpoint.core.data import TINY, Array, largest

ROUNDING = 1e-14  # of a slack or a pivot, once the rows and the largest violation have length 1
PIVOTS = 10  # for each row and unknown; more means that rounding makes the method cycle
BRIEF = 5e8  # multiplications, of which a pivot takes one for each entry
OUT_OF_PIVOTS = -4  # its flag
LOOK = 16  # problems between two looks at the limits
# Its defaults take a wedge of angle 1e-5 for empty, and its elimination of equations fails on dependent ones.
SETTINGS = {"sing_tol": ROUNDING, "zero_tol": ROUNDING, "eq_reduction": -1}


@np.errstate(all="ignore")  # a far side may become infinite, and a point that is inside has no scale
def least_distance(points: Array, rows: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """The projection of each of `points` between the sides of rows of length 1 or 0, and its multipliers.

    The rows and the sides may differ between the points, along a first axis.
    Where DAQP finds none, as on an empty polyhedron or at the time limit, the point stays and its multipliers are 0.
    """
    rows = np.require(rows, requirements="W")  # it only reads them, but refuses a read-only array
    images = points @ rows.T if rows.ndim == 2 else (rows @ points[:, :, None])[:, :, 0]
    each = rows if rows.ndim == 3 else itertools.repeat(rows)
    below, above = lower - images, upper - images
    # Its tolerances are absolute, so it is given the move from the point, in units of the largest violation.
    scales = np.maximum(below, -above).max(axis=1, initial=TINY, keepdims=True)
    moves, multipliers = np.zeros(points.shape), np.zeros(images.shape)
    for k, problem in enumerate(zip(each, above / scales, below / scales) if images.size else ()):
        if k % LOOK == LOOK - 1 and limits.is_over():
            break
        # One tolerance serves all rows, so any would hide the violations of rows in much smaller units.
        move, y, flag = _stoppable(*problem, 0.0)
        if flag < 0 and not limits.is_over():  # rounding can make dependent rows clash
            move, y, flag = _stoppable(*problem, ROUNDING * (1 + largest(points[k]) / scales[k, 0]))
        if flag > 0:  # after a failure its arrays may be uninitialised
            moves[k], multipliers[k] = move, y
    return points + scales * moves, scales * multipliers


def _stoppable(rows: Array, upper: Array, lower: Array, slack: float) -> tuple[Array, Array, int]:
    """DAQP keeps a time limit but hears no Ctrl-C, and its pivots cannot be foreseen. So it gets a brief try first."""
    limit, brief = PIVOTS * (sum(rows.shape) + 1), int(BRIEF / (rows.size + 1)) + 1
    found = _pivots(rows, upper, lower, slack, min(limit, brief))
    if found[2] == OUT_OF_PIVOTS and limit > brief:
        with contextlib.suppress(limits.Expired):
            return limits.stoppable(limit * rows.size, _pivots, rows, upper, lower, slack, limit)
    return found


def _pivots(rows: Array, upper: Array, lower: Array, slack: float, limit: int) -> tuple[Array, Array, int]:
    import daqp

    left = limits.seconds_left() if limit * rows.size > limits.BRIEF else math.inf
    seconds = max(left, TINY) if left < math.inf else 0.0  # which stands for none
    move, _, flag, found = daqp.solve(
        None, None, rows, upper, lower, primal_tol=slack, iter_limit=limit, time_limit=seconds, **SETTINGS
    )
    return move, found["lam"], flag
