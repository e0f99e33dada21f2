"""Running a compiled problem, or a batch of them, and reading the outcome in the model's terms."""

from __future__ import annotations

import contextlib
import math
import os
import time
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from nearpoint.backends import driver
from nearpoint.compile.choose import choose
from nearpoint.compile.compiler import Compiler, collector_paused
from nearpoint.compile.convex import Compilation
from nearpoint.compile.survey import Survey
from nearpoint.data import Array, as_count, as_scalar
from nearpoint.display.progress import Reporter
from nearpoint.errors import ConvergenceWarning, ModelError
from nearpoint.forms import Candidate, Stage
from nearpoint.model import graph
from nearpoint.model.expression import Expression
from nearpoint.model.leaves import Parameter, Variable
from nearpoint.result import Progress, Residuals, Result

ANSWERED = ("optimal", "feasible", "stationary")
UNFINISHED = ("iteration_limit", "time_limit", "stalled")
CHUNK_ENTRIES = 1 << 12  # a batch is compiled this many unknowns at a time, which bounds its memory
THREADED_COST = 50_000  # multiplications a sweep; below it, threads would only contend for the interpreter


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

    def observe(step: driver.Step, candidate: Callable[[], Candidate]) -> bool:
        if reporter is not None:
            reporter(step)
        answer = callback and callback(Progress(*step[:4], lambda: values(candidate().x)))
        return isinstance(answer, bool | np.bool_) and bool(answer)

    try:
        yield settings._replace(observer=observe) if verbose or callback else settings
    finally:
        if reporter is not None:
            reporter.close()


def values_at(survey: Survey, compilation: Compilation, x: Array | None) -> dict[Variable, Array | None]:
    """Each variable's part of x, read-only."""
    if x is None:
        return dict.fromkeys(survey.variables)
    values = {variable: compilation.layout.value(variable, x) for variable in survey.variables}
    for array in values.values():
        array.flags.writeable = False
    return values


def result_of(
    survey: Survey, compilation: Compilation, outcome: driver.Outcome, started: float, data: Mapping[Any, Any]
) -> Result:
    """`data` holds the parameters' values, where they are not the present ones."""
    verdict, goal = outcome.verdict, survey.objective
    values = values_at(survey, compilation, None if verdict is None else verdict.candidate.x)
    value, residuals = None, Residuals()
    if verdict is not None:
        value = 0.0 if goal is None else goal._sign * verdict.value
        if goal is not None and not compilation.is_literal:
            known: dict[Expression, Any] = {**data, **values}  # type: ignore[dict-item]
            stated = float(graph.evaluate(goal._expression, known).item())
            # An answer may lie a rounding error outside a function's domain.
            value = stated if math.isfinite(stated) or outcome.status not in ANSWERED else value
        residuals = Residuals(
            feasibility=verdict.feasibility, stationarity=verdict.stationarity, gap=verdict.gap
        )
    conflict, history = tuple(map(survey.name, outcome.conflict)), tuple(outcome.history)
    seconds = time.perf_counter() - started
    return Result(
        outcome.status, value, outcome.method, len(history), seconds, residuals, history, conflict, values
    )


def warn_if_unfinished(result: Result, note: str = "") -> None:
    if result.status in UNFINISHED:
        advice = note or "solve again to resume, or try another method"
        warnings.warn(
            f"{result.method} ended with status {result.status!r} after {result.iterations} iterations, "
            f"at relative error {max(result.residuals.values()):.1e}; {advice}",
            ConvergenceWarning,
            stacklevel=3,
        )


def _batch_size(survey: Survey, stacked: Mapping[Parameter, Any]) -> int:
    if not isinstance(stacked, Mapping) or not stacked:
        raise ModelError(
            "solve_batch needs a mapping from parameters to their stacked values, as in {p: values}"
        )
    for key, values in stacked.items():
        if not any(key is parameter for parameter in survey.parameters):
            raise ModelError(
                f"{key!r} is not a parameter of this problem; its parameters are {survey.parameters[:6]}"
            )
        if not hasattr(values, "__len__") or getattr(values, "ndim", 1) == 0:
            raise ModelError(
                f"the values of {key.name} must be stacked along a first axis, one for each problem"
            )
    lengths = {key.name: len(values) for key, values in stacked.items()}
    if len(set(map(len, stacked.values()))) > 1:
        raise ModelError(
            f"the parameters have different numbers of values, {lengths}; give each the same number"
        )
    return len(next(iter(stacked.values())))


def solve_batch(
    compiler: Compiler,
    stacked: Mapping[Parameter, Any],
    method: str,
    settings: driver.Settings,
    options: Mapping[str, Any],
) -> list[Result]:
    """Compile on this thread, which alone sets the parameters, and solve on all cores."""
    survey, results = compiler.survey, list[Result]()
    count = _batch_size(survey, stacked)
    stacked = {
        key: values.to_numpy() if hasattr(values, "iloc") else values for key, values in stacked.items()
    }
    before = {parameter: (parameter._value, parameter._labels) for parameter in stacked}
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    chunk = max(2 * cores, CHUNK_ENTRIES // max(sum(v.size for v in survey.variables), 1))

    def compiled(k: int) -> tuple[Compilation, Sequence[Stage], dict[Parameter, Any]]:
        try:
            for parameter, values in stacked.items():
                parameter.value = values[k]
            compilation = compiler.compile(method)
        except ModelError as error:
            raise ModelError(f"in problem {k} of the batch: {error}") from None
        return compilation, choose(compilation.form, method).plan, {p: p._value for p in stacked}

    def solved(
        job: tuple[Compilation, Sequence[Stage], dict[Parameter, Any]], start: Candidate | None = None
    ) -> Result:
        (compilation, plan, data), now = job, time.perf_counter()
        own = settings._replace(started=now, deadline=now + (settings.deadline - settings.started))
        outcome = driver.run(compilation.form, plan, start or compilation.form.cold_start(), own, options)
        return result_of(survey, compilation, outcome, now, data)

    try:
        with ThreadPoolExecutor(cores) as pool, collector_paused(count * len(survey.nodes) < 1e7):
            for first in range(0, count, chunk):
                jobs = [compiled(k) for k in range(first, min(first + chunk, count))]
                forms = [job[0].form for job in jobs]
                if all(job[1][0].method == "pivoting" for job in jobs):
                    from nearpoint.backends.pivoting import solve_ahead

                    results += map(solved, jobs, solve_ahead(forms, pool, cores))
                else:
                    blocks = getattr(forms[0], "program", forms[0]).blocks
                    heavy = sum(block.map.cost + 10 * block.piece.size for block in blocks) >= THREADED_COST
                    results += pool.map(solved, jobs) if heavy else map(solved, jobs)
    finally:
        for parameter, (value, labels) in before.items():
            parameter._value, parameter._labels, parameter._version = value, labels, parameter._version + 1
    return results
