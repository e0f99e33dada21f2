"""An exact solver for the dual of a projection on a few halfspaces or minorants.

It is the active-set scheme of Lawson and Hanson, "Solving least squares problems", Algorithm 23.10, with
a linear term, dependent normals and an optional constraint on the sum.
"""

from __future__ import annotations

import numpy as np

from nearpoint.data import EPS, Array
from nearpoint.jit import kernel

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
    free = np.zeros(len(held), bool) if free is None else np.array(free)
    weights = np.array(held if guess is None else guess, dtype=float)
    # Copies have one layout and are writable, so the kernel is compiled once.
    normals, slack, noise, held = (np.array(part, float, order="C") for part in (normals, slack, noise, held))
    try:
        found = _pivot(normals, slack, noise, held, free, fixed_sum, weights)
    except ValueError:  # LAPACK was given numbers that have overflowed, or did not converge
        return None
    return weights if found and np.isfinite(weights).all() else None


@kernel
def _pivot(
    normals: Array, slack: Array, noise: Array, held: Array, free: Array, fixed_sum: bool, weights: Array
) -> bool:
    """Move `weights` to the minimum, and say whether it was reached."""
    count, width = normals.shape
    active, refused, moving = np.empty(count, np.bool_), np.empty(count, np.bool_), np.empty(count, np.int64)
    lengths, slope, error, direction = np.empty(count), np.empty(count), np.empty(count), np.empty(count)
    scales, parts, pull = np.empty(count), np.empty(count), np.empty(width)
    for i in range(count):
        square = 0.0
        for j in range(width):
            square += normals[i, j] * normals[i, j]
        lengths[i], active[i], refused[i] = np.sqrt(square), free[i] or weights[i] > 0, False
    entering, settled = -1, False
    for _ in range(PIVOTS * (count + 2) + 1):
        # The gradient and its rounding error. With a fixed sum, the largest weight absorbs each change.
        pivot, travel = 0, 0.0
        for j in range(width):
            pull[j] = 0.0
        for i in range(count):
            pivot, change = i if weights[i] > weights[pivot] else pivot, weights[i] - held[i]
            if change != 0:
                travel += abs(change) * lengths[i]
                for j in range(width):
                    pull[j] += change * normals[i, j]
        for i in range(count):
            product = 0.0
            for j in range(width):
                product += normals[i, j] * pull[j]
            slope[i], error[i] = slack[i] + product, noise[i] + 4 * EPS * lengths[i] * travel
        if fixed_sum:
            level, margin = slope[pivot], error[pivot]
            for i in range(count):
                slope[i], error[i] = slope[i] - level, error[i] + margin

        # At the minimum over the active multipliers, the most violated of the others enters.
        if settled:
            entering, worst = -1, 0.0
            for i in range(count):
                if not (active[i] or refused[i]) and -slope[i] - error[i] > worst:
                    entering, worst = i, -slope[i] - error[i]
            if entering < 0:
                return True
            active[entering] = True

        # A direction within the active multipliers, and the step `reach` to the minimum along it.
        size, reach = 0, 1.0
        for i in range(count):
            direction[i] = 0.0
            if active[i] and not (fixed_sum and i == pivot):
                moving[size], size = i, size + 1
        if size:
            rows = np.empty((size, width))
            for k in range(size):
                square = 0.0
                for j in range(width):
                    rows[k, j] = normals[moving[k], j] - (normals[pivot, j] if fixed_sum else 0.0)
                    square += rows[k, j] * rows[k, j]
                scales[k] = np.sqrt(square) if square else 1.0
                for j in range(width):
                    rows[k, j] /= scales[k]
            basis, values, _right = np.linalg.svd(rows, size > width)
            rank, square = 0, 0.0
            for c in range(size):
                rank += c < len(values) and values[c] > DEPENDENT * values[0]
                parts[c] = 0.0
                for k in range(size):
                    parts[c] += slope[moving[k]] / scales[k] * basis[k, c]
                square += parts[c] * parts[c]
            for c in range(size):
                doubt = 16 * EPS * np.sqrt(square)
                for k in range(size):
                    doubt += error[moving[k]] / scales[k] * abs(basis[k, c])
                if abs(parts[c]) <= doubt / 4:  # a small singular value would blow rounding errors up
                    parts[c] = 0.0
                if c < rank:
                    parts[c] /= values[c] * values[c]
                elif abs(parts[c]) > doubt:
                    reach = np.inf
            square = 0.0
            for k in range(size):
                step = 0.0
                for c in range(rank if reach == np.inf else 0, size if reach == np.inf else rank):
                    step += basis[k, c] * parts[c]
                direction[moving[k]], square = -step, square + step * step
            for k in range(size):
                i = moving[k]
                negligible = reach == np.inf and abs(direction[i]) < DEPENDENT * np.sqrt(square)
                direction[i] = 0.0 if negligible else direction[i] / scales[k]
                if fixed_sum:
                    direction[pivot] -= direction[i]

        # The first multiplier to reach zero on the way leaves.
        leaving = -1
        for i in range(count):
            if direction[i] < 0 and not free[i] and weights[i] / -direction[i] < reach:
                leaving, reach = i, weights[i] / -direction[i]
        if reach == np.inf:
            return False
        for i in range(count):
            weights[i] += reach * direction[i]
            if direction[i] < 0 and not free[i] and weights[i] < 0:
                weights[i] = 0.0
        settled = leaving < 0
        if not settled:
            weights[leaving], active[leaving] = 0.0, False
            # Only rounding can turn back the one that has just entered, and it would do so again.
            refused[leaving] |= leaving == entering and reach == 0
    return False
