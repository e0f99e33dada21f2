"""Solvers for symmetric positive definite systems."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from nearpoint.data import Array, SparseArray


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


def symmetric_factors(matrix: SparseArray) -> Any:
    """SuperLU's factors of a symmetric matrix in a fill-reducing order; None if it is singular.

    They are found without pivoting, as L and D Lᵀ, so the signs on U's diagonal are those of the eigenvalues,
    unless a zero pivot has made `perm_r` differ from `perm_c`.
    """
    from scipy.sparse.linalg import splu

    try:
        options = {"SymmetricMode": True}
        return splu(matrix.tocsc(), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options=options)
    except RuntimeError:
        return None
