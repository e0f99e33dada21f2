"""Conjugate gradients, for symmetric positive definite systems that are known by their products."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator

import numpy as np

from nearpoint.core import limits
from nearpoint.core.data import Array


def conjugate_steps(
    product: Callable[[Array], Array], precondition: Callable[[Array], Array], residual: Array
) -> Iterator[tuple[Array, float, float]]:
    """Each direction p, its step α = pᵀr / pᵀMp, and rᵀP⁻¹r after that step. `residual` is updated in place.

    The next direction is made conjugate to p explicitly, so the preconditioner P⁻¹ may be inexact (Notay, "Flexible
    conjugate gradients"). They end where rounding makes M look indefinite.
    """
    direction = precondition(residual)
    while 0 < (curvature := float(direction @ (image := product(direction)))) < math.inf:
        step = float(direction @ residual) / curvature
        residual -= step * image
        fresh = precondition(residual)
        yield direction, step, float(residual @ fresh)
        direction = fresh - float(fresh @ image) / curvature * direction


def conjugate_gradients(
    product: Callable[[Array], Array], right: Array, accuracy: float, limit: int, diagonal: Array = 1.0
) -> Array:
    """Solve M x = right to a relative residual, preconditioned by M's diagonal.

    Unlike SciPy's, its iterate is always a descent direction, and it costs a few microseconds a step.
    """
    solution, first = np.zeros_like(right), right / diagonal
    level = float(right @ first)
    if (goal := accuracy**2 * level) >= level or limit < 1:
        return solution
    steps = conjugate_steps(product, lambda residual: residual / diagonal, right.copy())
    for direction, step, level in itertools.islice(steps, limit):
        solution += step * direction
        if level <= goal:
            break
        limits.look(limit * len(right))
    return solution if solution.any() else first
