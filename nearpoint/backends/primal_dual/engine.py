"""From the parameters' values to certified answers, in one compiled call for one problem or for many."""

from __future__ import annotations

import numpy as np

from nearpoint.backends.primal_dual.adjoint import pull_back
from nearpoint.backends.primal_dual.conditioning import is_clear
from nearpoint.backends.primal_dual.course import (
    INFEASIBLE,
    MOST_STEPS,
    OPTIMAL,
    SUSPECT,
    TRUSTING,
    UNSOLVED,
    WARY,
    Workspace,
    from_interior,
    from_point,
    from_violation,
    workspace_of,
)
from nearpoint.backends.primal_dual.scaling import equilibrate, rescale
from nearpoint.backends.primal_dual.system import Pattern
from nearpoint.core import recipe as recipes
from nearpoint.core.data import Array
from nearpoint.core.jit import by_reference, formula, lean_kernel
from nearpoint.core.recipe import Recipe, form_on
from nearpoint.core.row_form import RowForm, copy, fill, is_ordinary

NAME = "primal_dual"
# An answer is one row: the certificate's three residuals, then these, then x, y (or a Farkas ray) and the history.
VALUE, BOUND, STATUS, STEPS, POINT = range(3, 8)
NOTHING = np.zeros(0)


class Engine:
    """A recipe with the memory to solve its form, which is shaped `like` this one. It serves one thread at a time."""

    def __init__(self, recipe: Recipe, like: RowForm, pattern: Pattern) -> None:
        self.recipe, self.slots = recipe, np.zeros(len(recipe.base))
        self._shape = like.pointers, like.columns, like.cones, len(like.cost)
        self.form = form_on(self.slots, *self._shape)
        self.space = workspace_of(self.form, pattern)
        written = form_on(recipes.written(recipe), *self._shape)
        self._matrix_varies = bool(written.entries.any() or written.softness.any())
        self._length = POINT + len(like.cost) + len(like.offsets) + MOST_STEPS

    def solve(self, data: Array, tol: float, start: Array = NOTHING, ray: Array = NOTHING) -> Array:
        """An answer for each row of the data. `start` and `ray` are this engine's earlier answers, of each status."""
        answers = np.empty((len(data), self._length))
        is_new = self._matrix_varies or not len(start) + len(ray)
        solve_rows(self.recipe, self.slots, self.form, self.space, data, is_new, tol, start, ray, answers)
        return answers

    def halt(self) -> None:
        """From another thread: let the present problem end unsolved after its step."""
        self.space.point.steps[1] = 1

    def vjp(
        self, data: Array, answers: Array, seeds: Array, varies: Array, unknowns: int
    ) -> tuple[Array, Array]:
        """The gradients in the data from those in x, and the problems for which they are sure; see `pull_back`."""
        flows, is_sure, cotangents = np.zeros_like(data), np.zeros(len(data), bool), np.zeros_like(self.slots)
        forms = self.slots, self.form, cotangents, form_on(cotangents, *self._shape)
        _vjp(self.recipe, *forms, self.space, varies, unknowns, data, answers, seeds, flows, is_sure)
        return flows, is_sure


@formula
def prepare(recipe: Recipe, data: Array, slots: Array, form: RowForm, space: Workspace, afresh: bool) -> bool:
    """Write the scaled form, with the last scaling unless `afresh`. False if the data do not fit."""
    if not recipes.run(recipe, data, slots, form):
        return False
    if afresh:
        equilibrate(form, space.scaling, space.columns[0], space.columns[1])
    rescale(form, space.scaling)
    return is_ordinary(form.offsets) and is_ordinary(form.cost)


@formula
def take(space: Workspace, answer: Array) -> None:
    """Make an answer the present point, or 0 if it is empty."""
    scaling, point, first = space.scaling, space.point, POINT + len(space.point.x)
    for j in range(len(point.x)):
        point.x[j] = answer[POINT + j] / scaling.columns[j] if len(answer) else 0.0
    for i in range(len(point.y)):
        point.y[i] = answer[first + i] * scaling.gain[0] / scaling.rows[i] if len(answer) else 0.0


@formula
def _status(
    recipe: Recipe,
    data: Array,
    slots: Array,
    form: RowForm,
    space: Workspace,
    tol: float,
    start: Array,
    ray: Array,
    out: Array,
) -> int:
    """Try the last ray, the last answer, the interior, the least violation and 0 in turn."""
    is_warm = len(start) + len(ray) > 0
    fits = prepare(recipe, data, slots, form, space, not is_warm)
    if fits and len(ray):
        take(space, ray)
        if from_violation(form, space, tol, out, False):
            return INFEASIBLE
        prepare(recipe, data, slots, form, space, False)
    take(space, start)
    if fits and from_point(form, space, tol, out):
        return OPTIMAL
    if not (prepare(recipe, data, slots, form, space, True) if is_warm else fits):
        return UNSOLVED
    status = from_interior(form, space, tol, out, WARY)
    if status == OPTIMAL:
        return OPTIMAL
    if from_violation(form, space, tol, out, True):
        return INFEASIBLE
    if status == SUSPECT and prepare(recipe, data, slots, form, space, False):
        status = from_interior(form, space, tol, out, TRUSTING)
    if status != OPTIMAL and len(start) and prepare(recipe, data, slots, form, space, False):
        take(space, start[:0])
        status = OPTIMAL if from_point(form, space, tol, out) else UNSOLVED
    return OPTIMAL if status == OPTIMAL else UNSOLVED


@lean_kernel
def solve_rows(
    whole_recipe: Recipe,
    slots: Array,
    whole_form: RowForm,
    whole_space: Workspace,
    data: Array,
    is_new_matrix: bool,
    tol: float,
    start: Array,
    ray: Array,
    answers: Array,
) -> None:
    recipe, form, space = by_reference(whole_recipe), by_reference(whole_form), by_reference(whole_space)
    scaling, point, n, m = space.scaling, space.point, len(form.cost), len(form.offsets)
    for k in range(len(data)):
        answer, point.steps[0], point.steps[1] = answers[k], 0, 0
        status = _status(recipe, data[k], slots, form, space, tol, start, ray, answer)
        if status != UNSOLVED and is_new_matrix and not is_clear(form, space.system, space.interior.x):
            status = UNSOLVED
        answer[VALUE], answer[BOUND] = answer[VALUE] / scaling.gain[0], answer[BOUND] / scaling.gain[0]
        answer[STATUS], answer[STEPS] = status, point.steps[0]
        for j in range(n):
            answer[POINT + j] = point.x[j] * scaling.columns[j] + 0.0
        for i in range(m):
            answer[POINT + n + i] = point.y[i] * scaling.rows[i] / scaling.gain[0]
        copy(point.history[: point.steps[0]], answer[POINT + n + m :])


@lean_kernel
def _vjp(
    whole_recipe: Recipe,
    slots: Array,
    whole_form: RowForm,
    cotangents: Array,
    whole_out: RowForm,
    whole_space: Workspace,
    varies: Array,
    unknowns: int,
    data: Array,
    answers: Array,
    seeds: Array,
    flows: Array,
    is_sure: Array,
) -> None:
    recipe, form, space = by_reference(whole_recipe), by_reference(whole_form), by_reference(whole_space)
    for k in range(len(data)):
        if answers[k, STATUS] == OPTIMAL and prepare(recipe, data[k], slots, form, space, True):
            take(space, answers[k])
            fill(cotangents, 0.0)
            is_sure[k] = pull_back(form, space, varies, unknowns, seeds[k], by_reference(whole_out))
            recipes.reverse(recipe, slots, cotangents, flows[k])
