"""Generalised conjugate residuals: iterative refinement that takes the best mix of all its corrections."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from nearpoint.core.data import Array, norm

BLIND = 1e-6  # a correction that changes the residual by less than this share has met a null space
IDLE_STEPS, PROGRESS = 12, 0.99  # so many steps must bring the residual below this share
MOST_KEPT, KEPT_ENTRIES = 200, 5e7  # corrections, and entries of them, after which it starts anew


def minimal_residual(
    product: Callable[[Array], Array],
    guess: Callable[[Array], Array],
    right: Array,
    accuracy: float,
    limit: int,
) -> tuple[Array, Array]:
    """Solve K z = right, where `guess` is roughly K⁻¹. Returns z and the residual. K may be singular."""
    solution, residual, sizes = np.zeros(len(right)), right, [norm(right)]
    kept = int(min(max(KEPT_ENTRIES / (2 * len(right) + 1), 10), MOST_KEPT, limit))
    moves, images = np.empty((2, kept, len(right)))
    for count in range(limit):
        if not sizes[-1] > accuracy * sizes[0] or (
            count > IDLE_STEPS and sizes[-1] > PROGRESS * sizes[-IDLE_STEPS]
        ):
            break
        move = guess(residual)
        image, k = product(move), count % kept
        before = norm(image)
        if k:
            shares = images[:k] @ image
            move, image = move - shares @ moves[:k], image - shares @ images[:k]
        if not (before > BLIND * sizes[-1] and (length := norm(image)) > BLIND * before):
            break
        moves[k], images[k] = move / length, image / length
        step = images[k] @ residual
        solution += step * moves[k]
        residual = residual - step * images[k]
        sizes.append(norm(residual))
    return solution, residual if len(sizes) <= 3 else right - product(solution)
