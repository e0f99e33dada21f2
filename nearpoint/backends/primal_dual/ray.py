"""From multipliers that grow without end to a Farkas ray that is exact to rounding."""

from __future__ import annotations

import math

from nearpoint.backends.primal_dual import system as kkt
from nearpoint.backends.primal_dual.newton import NEGLIGIBLE, NOISE, SETTLED, Point, advance, dual_error
from nearpoint.backends.primal_dual.system import System
from nearpoint.core.data import Array
from nearpoint.core.jit import formula
from nearpoint.core.row_form import RowForm, adjoint, fill, is_hard, top

MOST_STEPS = 20
BEYOND = 30  # times the size of x: multipliers are tried once they exclude every point within that


@formula
def suggests_ray(form: RowForm, point: Point, x: Array, y: Array) -> bool:
    """Whether bᵀy outweighs ‖Aᵀy‖₁‖x‖∞ on the constraints. It leaves their part of y in the point."""
    margin, residual = 0.0, 0.0
    for i in range(len(y)):
        point.y[i] = y[i] if is_hard(form, i) else 0.0
        margin += point.y[i] * form.offsets[i]
    if not margin > 0:
        return False
    adjoint(form, 0.0, point.y, point.residual, point.column_terms)
    for j in range(len(x)):
        residual += abs(point.residual[j])
    return bool(margin > BEYOND * residual * top(x))


@formula
def sharpen(form: RowForm, system: System, point: Point) -> bool:
    """Whether Aᵀy = 0 is reached by the least changes in proportion to y, which keep its signs (affine scaling)."""
    y, shortest = point.y, math.inf
    for _ in range(MOST_STEPS):
        size = top(y)
        for i in range(len(y)):
            y[i] = max(y[i] / size, form.lower[i]) if is_hard(form, i) else 0.0
            system.softness[i] = 1 / abs(y[i])
        for k in range(len(form.cones) - 1):
            first, last = form.cones[k], form.cones[k + 1]
            length = kkt.aim(system, y, first, last)
            y[first] = max(y[first], length)
            plus, minus = y[first] + length, y[first] - length
            kkt.soften(form, system, k, 1 / plus, 1 / minus, 1 / math.sqrt(plus * minus))
        if dual_error(form, system, point, 0.0) <= SETTLED:
            return True
        fill(system.ry, 0.0)
        kkt.factorise(form, system)
        kkt.solve(form, system)
        length = top(system.dy)
        if not length < 2 * shortest:
            break
        shortest = min(shortest, length)
        advance(y, system.dy, max(NOISE * length, NEGLIGIBLE))
    return False
