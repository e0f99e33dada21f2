"""What every kind of solve shares: its limits, its observer, and its result in the model's terms."""

from __future__ import annotations

import contextlib
import math
import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from nearpoint.compile.convex import Compilation
from nearpoint.compile.survey import Survey
from nearpoint.core import limits
from nearpoint.core.data import Array, as_count, as_scalar
from nearpoint.core.forms import Candidate, Mixed, Nonconvex, Step
from nearpoint.display.progress import Reporter
from nearpoint.errors import ConvergenceWarning, ModelError
from nearpoint.model import graph, tree
from nearpoint.model.constraints import Objective
from nearpoint.model.leaves import Variable
from nearpoint.result import RESIDUALS, Progress, Residuals, Result
from nearpoint.solve import driver
from nearpoint.solve.conflict import Clash, multipliers_of
from nearpoint.solve.registry import Asked, method_named
from nearpoint.verify.certificate import Certificate

ANSWERED = ("optimal", "feasible", "stationary")
UNFINISHED = ("iteration_limit", "time_limit", "stalled")


def settings_of(tol: Any, max_iter: Any, time_limit: Any) -> driver.Settings:
    """Checked limits. The clock starts now."""
    started = time.perf_counter()
    if not (type(tol) is float and 0 < tol < 1) and not 0 < as_scalar(tol, "tol") < 1:
        raise ModelError(f"tol is {tol}; it must lie between 0 and 1")
    limit = None if max_iter is None else as_count(max_iter, "max_iter")
    seconds = math.inf if time_limit is None else as_scalar(time_limit, "time_limit", least=0, infinite=True)
    return driver.Settings(float(tol), limit, started + seconds, started)


@contextlib.contextmanager
def observed(
    settings: driver.Settings,
    callback: Callable[[Progress], Any] | None,
    verbose: bool,
    values: Callable[[Array], Mapping[Variable, Array | None]],
) -> Iterator[driver.Settings]:
    """The settings, with an observer that reports progress and calls the user's callback."""
    if callback is not None and not callable(callback):
        raise ModelError(f"callback must be a function of one argument, not {type(callback).__name__}")
    reporter = Reporter(settings.tol) if verbose else None

    def observe(step: Step, candidate: Callable[[], Candidate]) -> bool:
        if reporter is not None:
            reporter(step)
        answer = callback and callback(Progress(*step[:4], lambda: values(candidate().x)))
        return isinstance(answer, bool | np.bool_) and bool(answer)

    try:
        yield settings._replace(observer=observe) if verbose or callback else settings
    finally:
        if reporter is not None:
            reporter.close()


def reported(result: Result, tol: float) -> Result:
    """Print the course of a solve that has ended."""
    with contextlib.closing(Reporter(tol)) as reporter:
        for step in result.history:
            reporter(step)
    print(result)
    return result


def values_at(survey: Survey, compilation: Compilation, x: Array | None) -> dict[Variable, Array | None]:
    """Each variable's part of x, read-only."""
    if x is None:
        return dict.fromkeys(survey.variables)
    values = {variable: compilation.layout.value(variable, x) for variable in survey.variables}
    for array in values.values():
        array.flags.writeable = False
    return values


def residuals_of(certificate: Certificate | None, has_gap: bool = True) -> Residuals:
    """Under their public names. A nonconvex problem has no dual bound, and so no gap."""
    if certificate is None:
        return Residuals()
    return Residuals(zip(RESIDUALS[: 2 + has_gap], certificate[:3]))


@limits.until(math.inf)
def result_of(
    survey: Survey,
    compilation: Compilation,
    outcome: driver.Outcome,
    started: float,
    data: Mapping[Any, Any],
    requires_grad: bool,
) -> Result:
    """`data` holds the parameters' values, where they are not the present ones."""
    survey = compilation.stand_in or survey
    certificate, goal = outcome.certificate, survey.objective
    values = values_at(survey, compilation, None if certificate is None else certificate.candidate.x)
    value = bound = None
    if certificate is not None:
        value = 0.0 if goal is None else tree.sense(goal) * certificate.value
        if goal is not None and (math.isnan(value) or not compilation.is_literal):
            stated = _stated(goal, {**data, **values}, outcome.status in ANSWERED)
            # An answer may lie a rounding error outside a function's domain.
            value = stated if math.isfinite(stated) or outcome.status not in ANSWERED else value
    if goal is not None and math.isfinite(outcome.bound):
        bound = tree.sense(goal) * compilation.stated(outcome.bound)
    clashing = [k for k in dict.fromkeys(survey.with_mirrors(outcome.conflict)) if k < survey.first_implied]
    conflict, history, clash = tuple(map(survey.name, clashing)), tuple(outcome.history), None
    if clashing:
        given = {p: tree.Given(data[p]) if p in data else tree.given(p) for p in survey.parameters}
        clash = Clash(
            survey,
            given,
            lambda: (clashing, multipliers_of(compilation, outcome.farkas)),
            isinstance(compilation.form, Mixed),
        )
    sensitivity: Any = bool(requires_grad)
    if requires_grad and certificate is not None and outcome.status in ANSWERED:
        from nearpoint.derivatives.answer import answer_of
        from nearpoint.derivatives.sensitivity import Sensitivity

        with np.errstate(all="ignore"):
            sensitivity = Sensitivity(answer_of(survey, compilation, certificate.candidate, data))
    seconds = time.perf_counter() - started
    return Result(
        outcome.status,
        value,
        outcome.method,
        len(history),
        seconds,
        residuals_of(certificate, not isinstance(compilation.form, Nonconvex)),
        history,
        conflict,
        values,
        sensitivity,
        bound,
        _clash=clash,
    )


def _stated(goal: Objective, known: dict[Any, Any], is_answer: bool) -> float:
    """The objective as it was written. A point with no promise does not get the time for a long evaluation."""
    try:
        with limits.until(math.inf if is_answer else time.perf_counter()):
            return float(graph.evaluate(tree.expression(goal), known).item())
    except limits.Expired:
        return math.nan


def name_of(method: Asked) -> str:
    return method if isinstance(method, str) else method_named(method).name


def uncompiled(
    cause: limits.Expired, survey: Survey, method: Asked, started: float, requires_grad: bool
) -> tuple[Result, str]:
    """The result of a solve whose time was up before it had a point, and the advice for it."""
    seconds, values = time.perf_counter() - started, dict.fromkeys(survey.variables)
    result = Result(
        cause.status, None, name_of(method), 0, seconds, Residuals(), (), (), values, requires_grad
    )
    return result, str(
        cause
    ) or "the model was not yet compiled; call problem.compile() first, or allow more time"


@limits.until(math.inf)
def duals_of(
    survey: Survey, compilation: Compilation, outcome: driver.Outcome
) -> Callable[[int], Array] | None:
    if outcome.certificate is None or isinstance(compilation.form, Mixed):
        return None
    if compilation.multipliers is None or not survey.mirrors:
        return compilation.duals(outcome.certificate.candidate)
    from nearpoint.derivatives import answer

    return answer.duals_of(compilation.stand_in or survey, compilation, outcome.certificate.candidate)


def is_unfinished(result: Result, form: Any) -> bool:
    """A feasible point is an answer only where there is no objective."""
    return result.status in UNFINISHED or (result.status == "feasible" and not form.any_point)


def warn_unfinished(result: Result, note: str = "") -> None:
    advice = "solve again to resume, or try another method"
    if result.status == "feasible":
        advice = (
            "the constraints hold, but the objective may still be lowered: try another start, or restarts="
        )
    warnings.warn(
        f"{result.method} ended with status {result.status!r} after {result.iterations} iterations, "
        f"at relative error {max(result.residuals.values(), default=math.inf):.1e}; {note or advice}",
        ConvergenceWarning,
        stacklevel=3,
    )
