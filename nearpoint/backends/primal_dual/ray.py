"""Farkas rays, as the multipliers of the least violation.

At the x that minimises ½‖y‖², where y is how far each constraint is violated, Aᵀy = 0 and bᵀy = ‖y‖². That problem is a
row form too, and always has an answer. So the same method solves it, to the same rounding.
"""

from __future__ import annotations

from nearpoint.backends.primal_dual.newton import Point
from nearpoint.core.data import Array
from nearpoint.core.jit import formula
from nearpoint.core.row_form import RowForm, adjoint, fill, is_hard, top

BEYOND = 30  # times the size of x: multipliers raise a suspicion once they exclude every point within that
STALLED = 1e-3  # and so does a step this short


@formula
def suggests_ray(form: RowForm, point: Point, x: Array, y: Array, length: float) -> bool:
    """Whether bᵀy outweighs ‖Aᵀy‖₁‖x‖∞ on the constraints. After a step of a short `length` it takes less."""
    margin, residual, size = 0.0, 0.0, top(x)
    for i in range(len(y)):
        point.y[i] = y[i] if is_hard(form, i) else 0.0
        margin += point.y[i] * form.offsets[i]
        if (
            point.y[i] * form.offsets[i] > 0 and i < form.cones[0]
        ):  # x is about as large as a side that 0 misses
            size = max(size, abs(form.offsets[i]))
    if not margin > 0:
        return False
    adjoint(form, 0.0, point.y, point.residual, point.column_terms)
    for j in range(len(x)):
        residual += abs(point.residual[j])
    return bool(margin > max(BEYOND * length, 1.0) * residual * size or length < STALLED)


@formula
def make_elastic(form: RowForm, fixers: Array) -> None:
    """Switch the objective off, and give a softness of 1 to each constraint but those that fix a column."""
    fill(form.cost, 0.0)
    for i in range(len(form.offsets)):
        if is_hard(form, i):
            form.softness[i] = 1.0
        else:
            form.lower[i] = form.upper[i] = form.softness[i] = 0.0
    for j in range(len(fixers)):
        if fixers[j] >= 0:
            form.softness[fixers[j]] = 0.0
