"""Conjugate gradients, for symmetric positive definite systems that are known by their products."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from nearpoint.core import limits
from nearpoint.core.data import Array


def conjugate_gradients(
    product: Callable[[Array], Array], right: Array, accuracy: float, limit: int, diagonal: Array = 1.0
) -> Array:
    """Solve M x = right to a relative residual, preconditioned by M's diagonal.

    Unlike SciPy's, it stops where rounding makes M look indefinite, so the iterate stays a descent
    direction, and it costs a few microseconds a step.
    """
    solution, residual = np.zeros_like(right), right.copy()
    direction = residual / diagonal
    level = float(residual @ direction)
    goal = accuracy**2 * level
    for _ in range(limit):
        if level <= goal:
            break
        limits.look(limit * len(right))
        image = product(direction)
        curvature = float(direction @ image)
        if not curvature > 0:
            return solution if solution.any() else direction
        solution += (level / curvature) * direction
        residual -= (level / curvature) * image
        scaled = residual / diagonal
        previous, level = level, float(residual @ scaled)
        direction = scaled + (level / previous) * direction
    return solution
