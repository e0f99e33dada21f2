"""An exact solver for the dual of a projection on a few halfspaces or minorants.

It is the active-set scheme of Lawson and Hanson, "Solving least squares problems", Algorithm 23.10, with
a linear term, dependent normals and an optional constraint on the sum.
"""

from __future__ import annotations

import numpy as np

from nearpoint.data import EPS, Array, norm

DEPENDENT = 1e-12  # normals count as dependent when a singular value is this share of the largest
PIVOTS = 6  # for each multiplier; more than this means that rounding makes the scheme cycle


def compressed(normals: Array) -> Array:
    """Rows with the same inner products and at most as many columns as rows. No accuracy is squared away."""
    return np.transpose(np.linalg.qr(normals.T, mode="r")) if normals.shape[1] > len(normals) else normals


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
    weights = np.array(held if guess is None else guess)
    active, lengths = free | (weights > 0), np.linalg.norm(normals, axis=1)

    def gradient() -> tuple[Array, Array]:
        change = weights - held
        slope = slack + normals @ (change @ normals)
        error = noise + 4 * EPS * lengths * float(np.abs(change) @ lengths)
        if fixed_sum:
            pivot = np.argmax(weights)
            return slope - slope[pivot], error + error[pivot]
        return slope, error

    slope, error = gradient()
    entering, refused = -1, np.zeros(len(held), bool)
    for _ in range(PIVOTS * (len(held) + 2)):
        direction, reach = _descent(normals, slope, error, active, weights, fixed_sum)
        falling = np.flatnonzero((direction < 0) & ~free)
        room = weights[falling] / -direction[falling]
        blocked = room.min(initial=np.inf) < reach
        if not blocked and reach == np.inf:
            return None
        weights += (room.min() if blocked else reach) * direction
        weights[falling] = np.maximum(weights[falling], 0.0)
        if blocked:
            leaving = falling[np.argmin(room)]
            weights[leaving], active[leaving] = 0.0, False
            # Only rounding can turn back the one that has just entered, and it would do so again.
            refused[leaving] |= leaving == entering and not room.min()
        slope, error = gradient()
        if not blocked:
            violation = np.where(active | refused, 0.0, -slope - error)
            if not violation.max(initial=0.0) > 0:
                return weights if np.isfinite(weights).all() else None
            entering = int(np.argmax(violation))
            active[entering] = True
    return None


def _descent(
    normals: Array, slope: Array, error: Array, active: Array, weights: Array, fixed_sum: bool
) -> tuple[Array, float]:
    """A direction within the active multipliers, and the step to the minimum along it."""
    direction, moving, pivot = np.zeros(len(slope)), np.flatnonzero(active), np.argmax(weights)
    if fixed_sum:
        moving = moving[moving != pivot]
    if not moving.size:
        return direction, 1.0
    rows = normals[moving] - normals[pivot] if fixed_sum else normals[moving]
    lengths = np.linalg.norm(rows, axis=1)
    lengths[lengths == 0] = 1.0
    basis, values, _ = np.linalg.svd(rows / lengths[:, None])
    rank = int((values > DEPENDENT * values[0]).sum())
    parts = (slope[moving] / lengths) @ basis
    doubt = (error[moving] / lengths) @ np.abs(basis) + 16 * EPS * norm(parts)
    parts[np.abs(parts) <= doubt / 4] = 0.0  # a small singular value would blow rounding errors up
    if (np.abs(parts[rank:]) > doubt[rank:]).any():
        step, reach = basis[:, rank:] @ parts[rank:], np.inf
        step[np.abs(step) < DEPENDENT * norm(step)] = 0.0
    else:
        step, reach = basis[:, :rank] @ (parts[:rank] / values[:rank] ** 2), 1.0
    direction[moving] = -step / lengths
    if fixed_sum:
        direction[pivot] = -direction.sum()
    return direction, reach
