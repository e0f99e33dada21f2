"""The order of the method's parts. Only the certificate ends it with a status."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from nearpoint.backends.primal_dual import interior
from nearpoint.backends.primal_dual.interior import Interior, interior_of
from nearpoint.backends.primal_dual.newton import Point, newton, point_of, record
from nearpoint.backends.primal_dual.ray import make_elastic, suggests_ray
from nearpoint.backends.primal_dual.system import Pattern, System, system_of
from nearpoint.core.data import TINY, Array
from nearpoint.core.jit import formula
from nearpoint.core.row_form import RowForm, Scaling, fill
from nearpoint.verify.backward import certify, refutes

UNSOLVED, OPTIMAL, INFEASIBLE, SUSPECT = range(4)
# What interior-point iterations seek: the optimum, until they suspect a ray; the optimum; or the least violation.
WARY, TRUSTING, ELASTIC = range(3)
MOST_ITERATIONS = 100  # of the interior-point method
MOST_STEPS = 200  # that the history holds
FIRST_GAP, LAST_GAP, SHRINK = 1e-5, 1e-14, 1e-2  # the relative gaps at which Newton's method is tried
LATE_DAMPING = (
    0.1  # past the first of those, since the full regularisation hides long runs of active differences
)
BY_ROW = 1e-3  # over the number of rows, if that is less: the more there are, the nearer one is to a tie


class Workspace(NamedTuple):
    """All that a solve writes to, but the form. It carries the last answer and its factor to the next solve."""

    scaling: Scaling
    system: System
    point: Point
    interior: Interior
    rows: Array  # space for the certificate
    columns: Array


def workspace_of(form: RowForm, pattern: Pattern) -> Workspace:
    n, m = len(form.cost), len(form.offsets)
    scaling = Scaling(np.ones(m), np.ones(n), np.ones(1))
    point, spare = point_of(form, MOST_STEPS), (np.zeros((2, m)), np.zeros((2, n)))
    return Workspace(scaling, system_of(form, pattern), point, interior_of(form), *spare)


@formula
def from_point(form: RowForm, space: Workspace, tol: float, report: Array) -> bool:
    """Whether Newton's method finds the answer from the present point."""
    point = space.point
    return newton(form, space.system, point) and certify(
        form, point.x, point.y, space.rows, space.columns, tol, report
    )


@formula
def from_violation(form: RowForm, space: Workspace, tol: float, report: Array, persists: bool) -> bool:
    """Whether the least violation is a Farkas ray. The form is left without its objective.

    It is sought from the present point, and then afresh if it `persists`.
    """
    make_elastic(form, space.system.pattern.fixers)
    is_found = newton(form, space.system, space.point)
    is_found = is_found or (persists and from_interior(form, space, tol, report, ELASTIC) == OPTIMAL)
    fill(form.softness, 0.0)
    return is_found and refutes(form, space.point.y, space.columns, tol)


@formula
def from_interior(form: RowForm, space: Workspace, tol: float, report: Array, aim: int) -> int:
    """The status after interior-point iterations, which need no start. Without an answer, y is left at 0."""
    state, point, status = space.interior, space.point, UNSOLVED
    interior.start(form, state)
    unmet, wanted, first_gap = 1.0, min(FIRST_GAP, BY_ROW / len(point.y)), 0.0
    for count in range(MOST_ITERATIONS):
        length, gap, terms = interior.step(form, space.system, state, point)
        if count == 0:
            first_gap = gap
        # The gap's terms vanish with it where the answer is x = 0 or y = 0.
        relative = gap / (terms + FIRST_GAP * first_gap + TINY)
        unmet *= 1 - length
        if not relative >= 0 or point.steps[1]:
            break
        record(point, max(unmet, relative))
        space.system.damping[0] = LATE_DAMPING if max(unmet, relative) < FIRST_GAP else 1.0
        if aim == WARY and suggests_ray(form, point, state.x, state.y, length):
            status = SUSPECT
            break
        if max(unmet, relative) <= wanted:
            interior.identify(form, space.system, state, point)
            space.system.damping[0] = 1.0
            if newton(form, space.system, point) if aim == ELASTIC else from_point(form, space, tol, report):
                return OPTIMAL
            wanted = SHRINK * max(unmet, relative)
            if wanted < LAST_GAP:
                break
    for j in range(len(point.x)):
        point.x[j] = state.x[j] if math.isfinite(state.x[j]) else 0.0
    fill(point.y, 0.0)
    space.system.damping[0] = 1.0
    return status
