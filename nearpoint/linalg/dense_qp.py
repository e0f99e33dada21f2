"""The nearest point between the sides of dense rows, to full precision even when the rows are nearly parallel."""

from __future__ import annotations

import math

import numpy as np

from nearpoint.core.data import EPS, Array, norm
from nearpoint.linalg.active_set import best_multipliers, compressed
from nearpoint.linalg.least_distance import least_distance

ROW_ROUNDING = 4 * EPS
FEW_PIVOTS = 12  # each costs a singular value decomposition, so more of them are worth a guess


def project(
    point: Array, rows: Array, lower: Array, upper: Array, held: Array, noise: Array
) -> tuple[Array, Array] | None:
    """The nearest point between the sides, and its multipliers, for a point that already carries `held`.

    Rows join as they are found violated. Each round starts from the last one's point, which also mends
    the digits that a distant target costs.
    """
    equal, y, lengths = lower == upper, np.array(held), np.linalg.norm(rows, axis=1)
    signs = np.where(equal, 1.0, np.sign(y))
    usable = np.isfinite(np.where(signs > 0, upper, lower))
    point, y, signs = point + (y * ~usable) @ rows, y * usable, signs * usable
    for count in range(len(lower) + 3):
        image = rows @ point
        doubt = noise + ROW_ROUNDING * (np.abs(rows) @ np.abs(point))
        if count:  # rows that depend on the held ones must not join for the multipliers' own rounding
            doubt = doubt + ROW_ROUNDING * lengths * (norm(point) + (count > 1) * norm(y * lengths))
        if not math.isfinite(norm(image) + norm(point)):
            return None
        outside = np.where(image > upper + doubt, 1.0, np.where(image < lower - doubt, -1.0, 0.0))
        joining = (outside != 0) & (outside != signs) & ~equal
        if count > 1 and not joining.any():
            return point, y
        point, y = point + (y * joining) @ rows, y * ~joining
        signs = np.where(joining, outside, signs)
        if (kept := np.flatnonzero(signs)).size:
            normals, signed_y = signs[kept, None] * rows[kept], signs[kept] * y[kept]
            slack = np.where(signs > 0, upper, -lower)[kept] - normals @ point
            short, free = compressed(normals), equal[kept]
            changes = count == 0 or joining.any()
            guess = _guess(short, slack, signed_y, free) if changes and (~free).sum() > FEW_PIVOTS else None
            weights = best_multipliers(short, slack, doubt[kept], signed_y, free=free, guess=guess)
            if weights is None:
                return None
            point, y[kept] = point - (weights - signed_y) @ normals, signs[kept] * weights
    return None


def _guess(normals: Array, slack: Array, held: Array, free: Array) -> Array | None:
    """DAQP's multipliers, which have about the right zeros."""
    lengths = np.linalg.norm(normals, axis=1)
    lengths[lengths == 0] = 1.0
    sides, scaling = slack / lengths, normals / lengths[:, None]
    _, (found,) = least_distance((held @ normals)[None], scaling, np.where(free, sides, -np.inf), sides)
    return np.where(free, found, np.maximum(found, 0.0)) / lengths if found.any() else None
