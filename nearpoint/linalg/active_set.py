"""An exact solver for the dual of a projection on a few halfspaces or minorants.

It is the active-set scheme of Lawson and Hanson, "Solving least squares problems", Algorithm 23.10, with
a linear term, dependent normals and an optional constraint on the sum.

It stays beside DAQP (`least_distance`) because it decomposes the normals and not their Gram matrix. Of 20
random wedges of angle 1e-7 it solves 20 and DAQP 1. Of 1,436 QPs from the tests' nonconvex problems it fails
on 4 and DAQP on 31. With a fixed sum, DAQP's residuals are up to 1e5 times the rounding error.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg

from nearpoint.core.data import EPS, Array, last_norms, norm
from nearpoint.linalg.dense import qr_root

DEPENDENT = 1e-12  # normals count as dependent when a singular value is this share of the largest
PIVOTS = 6  # for each multiplier; more than this means that rounding makes the scheme cycle


def compressed(normals: Array) -> Array:
    """Rows with the same inner products and at most as many columns as rows. No accuracy is squared away."""
    return np.transpose(qr_root(normals.T)) if normals.shape[1] > len(normals) else normals


def best_multipliers(
    normals: Array,
    slack: Array,
    noise: Array,
    held: Array,
    *,
    free: Array | None = None,
    guess: Array | None = None,
    fixed_sum: bool = False,
) -> Array | None:
    """The λ that minimises slack·(λ − held) + ½‖normalsᵀ(λ − held)‖², or None if none was found.

    Entries that are not `free` stay nonnegative, and with `fixed_sum` their sum stays that of `held`.
    `noise` is the rounding error of `slack`. The search starts at `guess`, or else at `held`.
    """
    free = np.zeros(len(held), bool) if free is None else free
    with np.errstate(all="ignore"):
        dual = _Dual(normals, last_norms(normals), slack, noise, held, fixed_sum)
        try:
            weights = _pivot(dual, np.array(held if guess is None else guess, dtype=float), free)
        except np.linalg.LinAlgError:
            return None
    return weights if weights is not None and np.isfinite(weights).all() else None


class _Dual(NamedTuple):
    """The function to minimise. With a fixed sum, the largest weight absorbs the changes of the others."""

    normals: Array
    lengths: Array
    slack: Array
    noise: Array
    held: Array
    fixed_sum: bool

    def slope(self, weights: Array) -> tuple[Array, Array]:
        """The gradient and its rounding error."""
        change = weights - self.held
        slope = self.slack + self.normals @ (change @ self.normals)
        error = self.noise + 4 * EPS * (np.abs(change) @ self.lengths) * self.lengths
        if self.fixed_sum:
            heaviest = weights.argmax()
            return slope - slope[heaviest], error + error[heaviest]
        return slope, error

    def direction(self, weights: Array, active: Array, slope: Array, error: Array) -> tuple[Array, float]:
        """A change of the active multipliers, and the step to the minimum along it."""
        moving, change, reach = active.nonzero()[0], np.zeros(len(weights)), 1.0
        rows, lengths = self.normals[moving], self.lengths[moving]
        if self.fixed_sum:
            others = moving != (heaviest := weights.argmax())
            moving, rows = moving[others], rows[others] - self.normals[heaviest]
            lengths = last_norms(rows)
        if moving.size:
            lengths[lengths == 0] = 1.0
            step, reach = descent(rows / lengths[:, None], slope[moving] / lengths, error[moving] / lengths)
            change[moving] = step / lengths
        if self.fixed_sum:
            change[heaviest] = -change.sum()
        return change, reach


def _pivot(dual: _Dual, weights: Array, free: Array) -> Array | None:
    """From `weights` to the minimum. None if there is none, or the pivots cycle."""
    active, refused = free | (weights > 0), np.zeros(len(weights), bool)
    entering, settled = -1, not active.any()
    for _ in range(PIVOTS * (len(weights) + 2) + 1):
        slope, error = dual.slope(weights)
        if settled:  # at the minimum over the active multipliers, the most violated of the others enters
            violations = np.where(active | refused, 0.0, -slope - error)
            if not (violations > 0).any():
                return weights
            entering = int(violations.argmax())
            active[entering] = True
        direction, reach = dual.direction(weights, active, slope, error)

        # The first multiplier to reach zero on the way leaves.
        falling = (direction < 0) & ~free
        room = np.where(falling, weights / -direction, math.inf)
        leaving = int(room.argmin())
        settled, step = not room[leaving] < reach, min(reach, room[leaving])
        if step == math.inf:
            return None
        weights += step * direction
        weights[falling & (weights < 0)] = 0.0
        if not settled:
            weights[leaving], active[leaving] = 0.0, False
            # Only rounding can turn back the one that has just entered, and it would do so again.
            refused[leaving] |= leaving == entering and step == 0
    return None


def descent(rows: Array, slope: Array, error: Array) -> tuple[Array, float]:
    """For slope·d + ½‖rowsᵀd‖² and unit rows: its minimiser and 1, or a ray along which it falls and ∞.

    `error` is the rounding error of `slope`.
    """
    basis, values, _, failed = scipy.linalg.lapack.dgesdd(rows, full_matrices=len(rows) > rows.shape[1])
    if failed:  # the numbers have overflowed
        raise np.linalg.LinAlgError
    rank, parts = np.count_nonzero(values > DEPENDENT * values[0]), slope @ basis
    doubt = 16 * EPS * norm(parts) + error @ np.abs(basis)
    parts[np.abs(parts) <= doubt / 4] = 0.0  # a small singular value would blow rounding errors up
    if rank < len(rows) and (np.abs(parts[rank:]) > doubt[rank:]).any():
        ray = -basis[:, rank:] @ parts[rank:]
        return np.where(np.abs(ray) < DEPENDENT * norm(ray), 0.0, ray), math.inf
    return basis[:, :rank] @ (parts[:rank] / -(values[:rank] ** 2)), 1.0
