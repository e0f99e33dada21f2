"""Semismooth Newton steps on the natural map y = Π(y + z − ey), where Π projects on the multipliers' bounds and cones.

This is Hintermüller, Ito and Kunisch, "The primal-dual active set strategy as a semismooth Newton method". It has no
line search. From the last answer it takes a step or two, and otherwise it soon gives way. Once the active set has
settled, the same steps are iterative refinement, which ends with each sum at its own rounding error (Skeel,
"Iterative refinement implies numerical stability for Gaussian elimination").
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from nearpoint.backends.primal_dual import system as kkt
from nearpoint.backends.primal_dual.system import System
from nearpoint.core.data import TINY, Array
from nearpoint.core.jit import formula
from nearpoint.core.row_form import RowForm, adjoint, fill, images, tail_product, top
from nearpoint.verify.rules import ROUNDING

MOST_STEPS = 60
PATIENCE = 3  # steps that halve neither the number of rows that change sides nor the shortest step
SETTLED = ROUNDING / 2  # of its terms, at which a sum is done. Below a quarter of that it is left alone.
# An entry that should be 0 only shrinks, and a sum of such entries never falls below its own terms. So an entry is
# set to 0 below both these shares, of the step and of the largest entry so far. A later step can undo that.
NOISE, NEGLIGIBLE = 1e-3, 1e-10
# On one active set, a step of this share of the last shows curvature that the regularisation hides, as in a long
# running sum. The regularisation is then eased, at the risk of a factor that is too inexact.
CREEPING, EASING, LEAST_DAMPING = 0.3, 1 / 16, 1e-4
# Below this error it shows a flat direction instead, along which rounding drives the point. More of it stops that.
DRIFTING = 1e-10


class Point(NamedTuple):
    """x and y, with what was last computed from them."""

    x: Array
    y: Array
    z: Array
    row_terms: Array
    residual: Array  # c + Aᵀy
    column_terms: Array
    history: Array  # the relative residual after each step
    steps: Array  # their number, and whether they are to halt


def point_of(form: RowForm, most_steps: int) -> Point:
    n, m = len(form.cost), len(form.offsets)
    x, y, z, row_terms, residual, column_terms, history = map(np.zeros, (n, m, m, m, n, n, most_steps))
    return Point(x, y, z, row_terms, residual, column_terms, history, np.zeros(2, np.intp))


@formula
def record(point: Point, residual: float) -> None:
    if point.steps[0] < len(point.history):
        point.history[point.steps[0]] = residual
        point.steps[0] += 1


@formula
def linearise(form: RowForm, system: System, point: Point, touching: float) -> tuple[float, int]:
    """Choose the active set, move y onto it, and write the Newton system.

    A row within `touching` of its terms counts as active. Returns the largest backward error, and how many rows
    have changed sides.
    """
    y, z, terms, error, changes = point.y, point.z, point.row_terms, 0.0, 0
    images(form, point.x, z, terms)
    for i in range(form.cones[0]):
        e, lower, upper = form.softness[i], form.lower[i], form.upper[i]
        trial = z[i] / e if e > 0 else y[i] + z[i]
        is_live = lower < trial < upper or (lower < upper and abs(z[i] - e * y[i]) < touching * terms[i])
        y[i] = min(max(y[i] if is_live else trial, lower), upper)
        miss = z[i] - e * y[i]
        if not is_live and (lower == upper or (miss < 0) == (y[i] == lower)):
            miss = 0.0
        relative = abs(miss) / (terms[i] + TINY)
        changes += is_live != (system.softness[i] < math.inf)
        system.softness[i], system.ry[i] = e if is_live else math.inf, -miss * (relative > SETTLED / 4)
        error = max(error, relative)
    for k in range(len(form.cones) - 1):
        was_out = system.softness[form.cones[k]] == math.inf
        error = max(error, _linearise_cone(form, system, point, k))
        changes += was_out != (system.softness[form.cones[k]] == math.inf)
    return max(error, dual_error(form, system, point, 1.0)), changes


@formula
def dual_error(form: RowForm, system: System, point: Point, share: float) -> float:
    """The backward error of share·c + Aᵀy = 0. What is left of it to mend goes to rx."""
    error = 0.0
    adjoint(form, share, point.y, point.residual, point.column_terms)
    for j in range(len(point.x)):
        relative = abs(point.residual[j]) / (point.column_terms[j] + TINY)
        system.rx[j], error = -point.residual[j] * (relative > SETTLED / 4), max(error, relative)
    return error


@formula
def _linearise_cone(form: RowForm, system: System, point: Point, k: int) -> float:
    """With λ± the eigenvalues of y + z − ey, the step holds v₊ᵀz and v₋ᵀy at 0, and has D = −λ₋/λ₊ on the rest."""
    first, last, y, z, ry = form.cones[k], form.cones[k + 1], point.y, point.z, system.ry
    for i in range(first, last):
        ry[i] = (1 - form.softness[i]) * y[i] + z[i]
    length = kkt.aim(system, ry, first, last)
    plus, minus = ry[first] + length, ry[first] - length
    terms = point.row_terms[first] + math.sqrt(tail_product(point.row_terms, point.row_terms, first, last))
    if plus <= 0:
        kkt.soften(form, system, k, math.inf, math.inf, math.inf)
        fill(y[first:last], 0.0)
    elif minus >= 0:
        kkt.soften(form, system, k, 0.0, 0.0, 0.0)
    else:
        kkt.soften(form, system, k, 0.0, math.inf, -minus / plus)
        if not _is_aligned(system, y, first, last, SETTLED / 4 * terms * plus / -minus):
            kkt.stretch(system.axes, y, first, last, 1.0, 0.0, 0.0)
    for i in range(first, last):
        ry[i] = form.softness[i] * y[i] - z[i]
    if plus <= 0:
        miss = max(z[first] + math.sqrt(tail_product(z, z, first, last)), 0.0)
    else:
        if minus < 0:
            kkt.stretch(system.axes, ry, first, last, 1.0, 0.0, 1.0)
        miss = math.sqrt(ry[first] ** 2 + tail_product(ry, ry, first, last))
    if miss <= SETTLED / 4 * terms:
        fill(ry[first:last], 0.0)
    return float(miss / (terms + TINY))


@formula
def _is_aligned(system: System, y: Array, first: int, last: int, within: float) -> bool:
    """Whether y is along v₊ as nearly as z's rounding can tell. Turning it further would only copy that rounding."""
    off = 0.0
    for i in range(first + 1, last):
        off += (y[i] - y[first] * system.axes[i]) ** 2
    length = math.sqrt(tail_product(y, y, first, last))
    return bool(math.sqrt(off) <= within and abs(length - y[first]) <= SETTLED / 2 * y[first])


@formula
def advance(values: Array, step: Array, floor: float) -> None:
    for k in range(len(values)):
        if step[k] != 0:
            values[k] = values[k] + step[k] if abs(values[k] + step[k]) > floor else 0.0


@formula
def newton(form: RowForm, system: System, point: Point) -> bool:
    """Whether it has converged from the present point."""
    largest, shortest, fewest, idle = 0.0, math.inf, 2 * len(point.y) + 1, 0
    length, error = math.inf, math.inf
    for count in range(MOST_STEPS):
        error, changes = linearise(form, system, point, 0.0)
        if count:
            record(point, error)
        if error <= SETTLED:
            _rest_on_bounds(form, point)
            break
        kkt.factorise(form, system)
        kkt.solve(form, system)
        length, before = max(top(system.dx), top(system.dy)), length
        largest = max(largest, top(point.x), top(point.y))
        floor = min(NOISE * length, NEGLIGIBLE * largest)
        advance(point.x, system.dx, floor)
        advance(point.y, system.dy, floor)
        idle += 1
        if length < shortest / 2:
            shortest, idle = length, 0
        if count and 0 < changes < fewest / 2:
            fewest, shortest, idle = changes, length, 0
        if not changes and CREEPING * before < length < 2 * before:
            damping = system.damping[0] * (EASING if error > DRIFTING else 1 / EASING)
            if LEAST_DAMPING < damping < 1 / LEAST_DAMPING:
                system.damping[0], shortest, length, idle = damping, math.inf, math.inf, 0
        if idle >= PATIENCE or point.steps[1]:
            break
    system.damping[0] = 1.0
    return error <= SETTLED


@formula
def _rest_on_bounds(form: RowForm, point: Point) -> None:
    """Put an entry that is within rounding of a bound or a kink exactly there, as a user expects."""
    for i in range(form.cones[0]):
        p = form.pointers[i]
        is_single = form.pointers[i + 1] - p == 1 and form.softness[i] == 0 and form.lower[i] < form.upper[i]
        if is_single and 0 < abs(point.z[i]) <= SETTLED * point.row_terms[i]:
            point.x[form.columns[p]] = -form.offsets[i] / form.entries[p]
