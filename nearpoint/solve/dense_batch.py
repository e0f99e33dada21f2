"""Solving and judging a stack of small problems."""

from __future__ import annotations

import time
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from nearpoint.backends.engines.pivoting import PIVOT_WORK
from nearpoint.backends.newton.dense_batch import Proposal, by_newton, by_pivots
from nearpoint.compile.dense import Compiled, Template
from nearpoint.core import limits
from nearpoint.core.data import Array
from nearpoint.core.forms import Step
from nearpoint.derivatives.dense_vjp import StackedSensitivity
from nearpoint.model import batch_tape
from nearpoint.result import RESIDUALS, Residuals, Result
from nearpoint.verify.dense_batch import Reading, errors
from nearpoint.verify.rules import ROUNDING

NEWTON_ROWS, NEWTON_WORK = 130, 3e6  # of a Newton matrix, and the products that form it
# Newton steps beat pivots for more than so many unknowns in a box, under at most this share of rows.
FEW_UNKNOWNS, FEW_ROWS = 12, 1 / 4


class Course(NamedTuple):
    method: str
    with_box: bool
    work: float  # for one problem, in multiplications
    entries: int  # of its arrays


def course_of(template: Template) -> Course | None:
    n, whole = template.width, template.whole.size
    with_box = template.is_diagonal and len(template.coupling) < whole
    rows = len(template.coupling) if with_box else whole
    favours_newton = with_box and n > FEW_UNKNOWNS and rows <= FEW_ROWS * n
    shared = template.largest + (0 if template.is_diagonal else n * n)
    if not (template.cones or favours_newton) and (work := whole * n * min(whole, n)) <= PIVOT_WORK:
        return Course("pivoting", False, work, shared + whole * n * template.rows_vary + whole)
    counts = np.bincount(template.fixed[template.coupling].indices, minlength=n).astype(float)
    products = rows**2 * n if template.rows_vary or not with_box else counts @ counts
    if rows > NEWTON_ROWS or products > NEWTON_WORK:
        return None
    return Course("dual_newton", with_box, 4 * (products + rows**3), shared + rows * (n + rows))


class Solved(NamedTuple):
    """The problems of a stack, of which those that have `passed` are optimal."""

    template: Template
    method: str
    passed: Array
    x: Array
    values: Array
    errors: Array
    bounds: Array
    history: list[Array]
    seconds: float  # for each
    sensitivity: StackedSensitivity | None

    def points(self) -> dict[Any, Array]:
        layout = self.template.layout
        return {
            v: batch_tape.through(layout.map(v), self.x).reshape(len(self.x), *v.shape) for v in layout.spans
        }

    def results(self) -> Iterator[tuple[int, Result]]:
        points, method, seconds = self.points(), self.method, self.seconds
        for array in points.values():
            array.flags.writeable = False
        values, relative_errors, history = (
            self.values.tolist(),
            self.errors.T.tolist(),
            np.array(self.history).T.tolist(),
        )
        for k in np.flatnonzero(self.passed).tolist():
            steps = tuple(Step(i, method, e, seconds) for i, e in enumerate(history[k], 1) if e >= 0)
            residuals = Residuals(zip(RESIDUALS, relative_errors[k]))
            point = {variable: array[k, ...] for variable, array in points.items()}
            bound = self.bounds[k].item()
            yield (
                k,
                Result(
                    "optimal",
                    values[k],
                    method,
                    len(steps),
                    seconds,
                    residuals,
                    steps,
                    (),
                    point,
                    False,
                    bound,
                ),
            )


@np.errstate(all="ignore")  # a problem that does not fit fills with NaN, and fails its check
def solve_stack(
    template: Template,
    course: Course,
    data: Mapping[Any, Array],
    count: int,
    tol: float,
    limit: float,
    grad: bool,
) -> Solved:
    started = time.perf_counter()
    compiled = template.compile(data, count, course.with_box)
    stack = compiled.stack
    with limits.until(started + limit):
        found = by_pivots(stack) if course.method == "pivoting" else by_newton(stack)
    x = np.minimum(np.maximum(compiled.point(found.u), compiled.bounds[0]), compiled.bounds[1])
    y, owners = _multipliers(template, compiled, found)
    values = template.at(compiled.known, x)
    seeds = {template.goal: np.full((1, 1, 1), template.sense), template.whole: y[:, None]}
    weights = batch_tape.reverse_sweep(template.moving, values, seeds)
    images = values[template.whole][:, 0]
    reading = _reading(template, compiled, x, y, values[template.goal][:, 0, 0], images, weights)
    relative_errors, doubts = errors(stack, found.u, found.y, reading, tol)
    passed = (relative_errors <= tol).all(axis=0) & _bounds_hold(template, compiled, images)
    sensitivity = None
    if grad:
        sensitivity = StackedSensitivity(template, compiled, found, reading, owners, values, weights, passed)
        passed = passed & ~sensitivity.rows_clash()
    stated, seconds = values[template.stated][:, 0, 0], (time.perf_counter() - started) / count
    return Solved(
        template,
        course.method,
        passed & np.isfinite(stated),
        x,
        stated,
        relative_errors,
        stated - template.sense * doubts
        if template.goal is template.stated
        else np.sqrt(np.maximum(reading.value - doubts, 0.0)),
        found.history,
        seconds,
        sensitivity,
    )


def _multipliers(template: Template, compiled: Compiled, found: Proposal) -> tuple[Array, Array | None]:
    """Those of all the rows; and over a box, the row that holds each entry of x if one does."""
    stack, owners, residual = compiled.stack, None, 0.0
    if stack.lower is not None:
        residual = stack.target - stack.adjoint(found.y) - found.u
        is_upper = (found.u >= stack.upper) & (residual >= 0)
        is_lower = (found.u <= stack.lower) & ~is_upper
        owners = np.where(
            is_upper, compiled.owners[1], np.where(is_lower, compiled.owners[0], template.whole.size)
        )
    return template.on_rows(compiled, found.y, owners, residual), owners


def _bounds_hold(template: Template, compiled: Compiled, images: Array) -> Array:
    """Whether the rows that bound single entries hold to their last digits."""
    rows = template.singles
    excess = np.where(rows < template.equations, np.abs(images[:, rows]), images[:, rows])
    is_ordered = (compiled.bounds[0] <= compiled.bounds[1]).all(axis=1)
    return is_ordered & (excess <= ROUNDING * np.abs(compiled.offsets[:, rows])).all(axis=1)


def _reading(
    template: Template, compiled: Compiled, x: Array, y: Array, value: Array, images: Array, weights: Any
) -> Reading:
    size, scale, kept = np.abs(x), compiled.scale, compiled.kept
    top = np.minimum(
        size.max(axis=1, keepdims=True),
        (size / compiled.scaling).max(axis=1, keepdims=True) * compiled.scaling,
    )
    absolute = compiled.stack._replace(rows=np.abs(compiled.rows))
    work = np.where(y != 0, y * images, 0.0)
    gap = np.abs(work[:, : template.equations + template.inequalities]).sum(axis=1)
    for cone in compiled.stack.in_cones(work[:, kept]):
        gap += np.abs(cone.sum(axis=2)).sum(axis=1)
    sides = scale * np.abs(compiled.offsets[:, kept]) + np.zeros((len(x), 1))
    sizes = scale * absolute.image(size) + sides
    residual = compiled.scaled_gradient(template.flat(weights)[:, 0])
    return Reading(value, scale * images[:, kept], sides, sizes, scale * absolute.image(top), residual, gap)
