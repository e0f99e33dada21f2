"""What a problem keeps between solves: its row form, the engine's memory and the last answer.

A model that has no row form, or data at which it earns no certificate, goes the general way. So this adds no status.
"""

from __future__ import annotations

import contextlib
import functools
import math
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from nearpoint.backends.primal_dual.course import INFEASIBLE, OPTIMAL
from nearpoint.backends.primal_dual.engine import (
    BOUND,
    NAME,
    NOTHING,
    POINT,
    STATUS,
    STEPS,
    VALUE,
    Engine,
    solve_rows,
)
from nearpoint.backends.primal_dual.system import pattern_of
from nearpoint.compile.compiler import Compiler
from nearpoint.compile.entries import Declined
from nearpoint.compile.survey import Survey
from nearpoint.compile.template import Template, input_of
from nearpoint.core.data import Array
from nearpoint.core.forms import Step
from nearpoint.core.jit import claim_compiling, is_compiled
from nearpoint.core.limits import SECOND, until, watched
from nearpoint.core.processes import start_detached
from nearpoint.core.recipe import Recipe, equations_of
from nearpoint.errors import ModelError
from nearpoint.maps import LinearMap
from nearpoint.model import graph, tree
from nearpoint.model.atoms import Apply
from nearpoint.model.constraints import Constraint, Membership
from nearpoint.model.leaves import Constant, Parameter
from nearpoint.result import RESIDUALS, Residuals, Result
from nearpoint.solve.audit import agrees_with_model
from nearpoint.solve.conflict import Clash, Multipliers
from nearpoint.solve.loop import Settings


class Size(NamedTuple):
    unknowns: int
    data: float  # entries of the constants and the parameters
    work: float  # multiplications in a factorisation


# Finding the structure and trying sweeps cost milliseconds, which on models of these sizes they seldom win back.
# One set or term beside a distance often has its own prox. With parameters, the row form is written only once.
LONE, SMALL, REPEATED = Size(200, 4e4, 1e7), Size(1500, 4e4, 1e7), Size(5000, 4e5, 2e7)
MOST_WORK = 2e8  # multiplications in any factorisation, since no limit can stop one
# A step's cost for each multiplication of its factor, each entry of A and each row; and the steps of a cold solve.
FACTOR_COST, ENTRY_COST, ROW_COST, USUAL_STEPS = 0.7, 10, 70, 22
TICKS = 100  # solves that a model with parameters is taken to get
WATCHED = 3e7  # the cost from which a solve must hear the clock and an interrupt
COMPILING = 60  # seconds that the first use on a machine may take
FIRST_USE = f"import nearpoint as nr; nr.Problem(nr.Minimize(nr.norm1(nr.Variable(2) - 1))).solve({NAME!r})"
MOST_SCALARS = 500  # constraints of one entry, which the general compiler reads several times as fast
MOST_THINNED = 100  # constraints in a conflict, each of which costs a solve


class Resident:
    """Raises `Declined` unless the model has a row form, whose factors are of a bearable size or are `demanded`."""

    def __init__(self, survey: Survey, demanded: bool = False) -> None:
        self.survey, self.template = survey, Template(survey)
        self._most = math.inf if demanded else MOST_WORK
        self.engine_for, self.work = self.engines(self.template.recipe)
        form = self.template.form(self.template.recipe.base)
        self.step_cost = (
            FACTOR_COST * self.work + ENTRY_COST * len(form.entries) + ROW_COST * len(form.offsets)
        )
        self.cost = USUAL_STEPS * self.step_cost
        self._engine = self.engine_for(self.template.recipe)
        self._data = np.zeros((1, len(self.template.recipe.inputs)))
        self._inputs = [
            (node, self._data[0, span].reshape(node.shape)) for node, span in self.template.inputs.items()
        ]
        self._start = self._ray = NOTHING
        self._is_audited = False

    def engines(self, like: Recipe) -> tuple[Callable[[Recipe], Engine], float]:
        """For the recipes that have this one's equations, with the work of a factorisation."""
        form, uses = self.template.form(like.base), USUAL_STEPS * (TICKS if self.survey.parameters else 1)
        if (found := pattern_of(form, equations_of(like, form), self._most, uses)) is None:
            raise Declined("its factors would be too dense")
        return functools.partial(Engine, like=form, pattern=found[0]), found[1]

    def answer(self, data: Mapping[Any, Any], tol: float, warm: bool, deadline: float = math.inf) -> Array:
        """`data` has every parameter's value."""
        for node, view in self._inputs:
            value = data.get(node)
            view[...] = value if type(value) is np.ndarray else input_of(node, dict(data)).reshape(node.shape)
        start, ray = (self._start, self._ray) if warm else (NOTHING, NOTHING)
        if self.cost < WATCHED:
            answer = self._engine.solve(self._data, tol, start, ray)[0]
        else:
            with until(deadline):
                answer = watched(
                    functools.partial(self._engine.solve, self._data, tol, start, ray), self._engine.halt
                )[0]
        self._ray = answer if answer[STATUS] == INFEASIBLE else NOTHING
        if answer[STATUS] == OPTIMAL:
            self._start = answer
        return answer

    def audited(self, answer: Array, data: Mapping[Any, Any], tol: float) -> bool:
        """Whether the model's own expressions bear out an optimal answer. One that does speaks for all."""
        if not self._is_audited:
            points, value = self.template.points(answer[POINT:]), answer[VALUE]
            self._is_audited = agrees_with_model(
                self.survey, {**data, **points}, value, value - answer[BOUND], tol
            )
        return self._is_audited

    def ends_within(self, seconds: float) -> bool:
        """A solve that is cut short has no point to give, and nothing can stop the kernel's compilation.

        If there is no time for that, another process does it for the solves to come.
        """
        if seconds < self.cost / SECOND:
            return False
        if is_compiled(solve_rows):
            return True
        if seconds < COMPILING:
            if claim_compiling(solve_rows):
                start_detached(FIRST_USE)
        elif (sys.stderr is not None and sys.stderr.isatty()) or "ipykernel" in sys.modules:
            print("nearpoint is compiling its solver, which takes half a minute, once.", file=sys.stderr)
        return seconds >= COMPILING

    def solve(self, settings: Settings, warm: bool, earlier: Sequence[Step]) -> Answer | None:
        """At the parameters' present values, after those steps of other methods. None if they must take over."""
        if not self.ends_within(settings.deadline - time.perf_counter()):
            return None
        data = {parameter: tree.held(parameter) for parameter in self.survey.parameters}
        if not self._is_audited or not all(map(tree.is_plain, data)):
            self.survey.verify()
        answer = self.answer(data, settings.tol, warm, settings.deadline)
        if settings.max_iter is not None and len(earlier) + answer[STEPS] > settings.max_iter:
            return None
        if answer[STATUS] == INFEASIBLE:
            for constraint in self.survey.constraints:  # an empty set is a fault in the data, and raises
                if isinstance(constraint, Membership):
                    constraint.bound_set()
        elif answer[STATUS] != OPTIMAL or not self.audited(answer, data, settings.tol):
            return None
        result = answer_of(self, answer, data, settings.tol, time.perf_counter() - settings.started)
        if answer[STATUS] == INFEASIBLE:
            evidence = functools.partial(_evidence, self, answer, data, settings.tol)
            vars(result).update(_clash=Clash(self.survey, {p: tree.given(p) for p in data}, evidence))
        if earlier:
            steps = [step._replace(iteration=k) for k, step in enumerate((*earlier, *result.history), 1)]
            vars(result).update(history=tuple(steps), iterations=len(steps))
        return result

    def clashing(self, ray: Array) -> list[int]:
        template = self.template
        owners = template.owners()[ray[POINT + template.width :][: template.height] != 0]
        return [int(k) for k in np.unique(owners[owners >= 0])]


def resident_for(survey: Survey, demanded: bool = False) -> Resident | str:
    """The one that a model keeps, or else why there is none."""

    def built() -> Resident | str:
        scalars = sum(tree.expression(constraint).size == 1 for constraint in survey.constraints)
        if scalars > MOST_SCALARS and not (demanded or survey.parameters):
            return "its many scalar constraints would take long to write, for one solve"
        try:
            return Resident(survey, demanded)
        except (Declined, ModelError) as error:  # a fault in the model is left for the compiler to name
            return str(error)

    return survey.memo.get(("resident", demanded), (), built)


def row_cost_of(compiler: Compiler) -> Callable[[], float]:
    survey, lock = compiler.survey, compiler.lock

    def cost() -> float:
        with lock:
            return math.inf if isinstance(resident := resident_for(survey), str) else resident.cost

    return cost


def _most(survey: Survey) -> Size:
    if survey.parameters or survey.objective is None:
        return REPEATED
    atoms = graph.ordered([tree.expression(survey.objective)], lambda node: not tree.is_affine(node))
    return SMALL if len(survey.constraints) + sum(isinstance(node, Apply) for node in atoms) > 2 else LONE


def is_small(survey: Survey) -> bool:
    """Whether the row form is worth writing before any method has bid."""
    values = (graph.evaluate(node) for node in survey.nodes if isinstance(node, Constant))
    data = sum(value.entries if isinstance(value, LinearMap) else value.size for value in values)
    data += sum(parameter.size for parameter in survey.parameters)
    most = _most(survey)
    return sum(variable.size for variable in survey.variables) <= most.unknowns and data <= most.data


def first_resident(survey: Survey, method: Any) -> Resident | None:
    """The one that goes before all other methods: for a small model, or if it is asked for by name."""

    def found() -> Resident | None:
        is_named = method == NAME
        if not (is_named or is_small(survey)) or isinstance(resident := resident_for(survey, is_named), str):
            return None
        return resident if is_named or resident.work <= _most(survey).work else None

    return survey.memo.get(("first resident", method), (), found) if method in ("auto", NAME) else None


class Answer(Result):
    """A result whose parts are built when they are read. It is copied and pickled as a plain one."""

    _source: tuple[Resident, Array, Mapping[Parameter, Any], float]

    def __getattr__(self, name: str) -> Any:
        if name not in _PARTS:
            raise AttributeError(name)
        return vars(self).setdefault(name, _PARTS[name](self, *self._source))

    def __reduce__(self) -> tuple[Any, ...]:
        return Result, tuple(getattr(self, name) for name in self.__dataclass_fields__)


def answer_of(
    resident: Resident, answer: Array, data: Mapping[Any, Any], tol: float, seconds: float
) -> Answer:
    result, sense = object.__new__(Answer), resident.template.sense
    value, bound, status, steps = answer[VALUE:POINT].tolist()
    vars(result).update(
        status="optimal" if status == OPTIMAL else "infeasible",
        value=sense * value + 0.0 if status == OPTIMAL else None,
        bound=sense * bound if status == OPTIMAL else None,
        method=NAME,
        iterations=int(steps),
        solve_time=seconds,
        _source=(resident, answer, data, tol),
    )
    return result


def leave_answer(result: Answer, constraints: Sequence[Constraint]) -> None:
    """Give the variables their values, and the constraints their multipliers."""
    resident, answer, data, _ = result._source
    template, dual = resident.template, None
    points: Mapping[Any, Any] = dict.fromkeys(resident.survey.variables)
    if result.value is not None:
        first = POINT + template.width
        points = template.points(answer[POINT:first].copy())
        dual = functools.partial(template.dual, y=answer[first : first + template.height], data=data)
    for variable, array in points.items():
        tree.hold(variable, array)
    tree.set_duals(constraints, dual)


def _values(result: Answer, resident: Resident, answer: Array, *_: Any) -> Mapping[Any, Any]:
    if result.value is None:
        return dict.fromkeys(resident.survey.variables)
    points = resident.template.points(answer[POINT:])
    for array in points.values():
        array.flags.writeable = False
    return points


def _residuals(result: Answer, resident: Resident, answer: Array, *_: Any) -> Residuals:
    return Residuals(zip(RESIDUALS, () if result.value is None else answer[:VALUE].tolist()))


def _history(result: Answer, resident: Resident, answer: Array, *_: Any) -> tuple[Step, ...]:
    residuals = answer[POINT + resident.template.width + resident.template.height :][: result.iterations]
    return tuple(
        Step(k, NAME, residual, result.solve_time) for k, residual in enumerate(residuals.tolist(), 1)
    )


def _conflict(result: Answer, resident: Resident, ray: Array, data: Any, tol: float) -> tuple[str, ...]:
    if result.status != "infeasible":
        return ()
    return tuple(map(resident.survey.name, _evidence(resident, ray, data, tol)[0]))


def _evidence(resident: Resident, ray: Array, data: Any, tol: float) -> tuple[list[int], Multipliers]:
    """The constraints in the ray, less each without which the rest still clash; and the last ray's multipliers."""
    template = resident.template
    conflict, row = resident.clashing(ray), template.data(data)
    with contextlib.suppress(Declined):
        engine_for = functools.cache(lambda: resident.engines(template.only([]))[0])
        for suspect in conflict[::-1] if len(conflict) <= MOST_THINNED else ():
            if suspect in conflict and len(conflict) > 1:
                rest = template.only([k for k in conflict if k != suspect])
                if (other := engine_for()(rest).solve(row, tol)[0])[STATUS] == INFEASIBLE:
                    conflict, ray = resident.clashing(other), other
    return conflict, functools.partial(
        template.dual, y=ray[POINT + template.width :][: template.height], data=data
    )


_PARTS: dict[str, Callable[..., Any]] = {
    "_values": _values,
    "residuals": _residuals,
    "history": _history,
    "conflict": _conflict,
}
