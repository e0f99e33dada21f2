"""The solve method that CVXPY calls, and the way from a result back into CVXPY's problem."""

from __future__ import annotations

import math
import warnings
import weakref
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.error import DCPError, ParameterError, SolverError
from cvxpy.problems.problem import SolverStats
from cvxpy.reductions.solution import Solution
from cvxpy.utilities.debug_tools import build_non_disciplined_error_msg

from nearpoint.cvxpy._translation import Translation
from nearpoint.errors import ConvergenceWarning
from nearpoint.result import Result
from nearpoint.solve.results import ANSWERED

# Kept beside the problems, so that they still pickle and copy.
_translations: weakref.WeakKeyDictionary[Any, Translation] = weakref.WeakKeyDictionary()


def solve(problem: Any, *, algorithm: str = "auto", **options: Any) -> Any:
    """Solve a CVXPY problem in place, and return its value.

    `algorithm` is nearpoint's `method`; the other options are those of `nearpoint.Problem.solve`.
    nearpoint's own result is left in `problem.solver_stats.extra_stats`.
    """
    for parameter in problem.parameters():
        if parameter._value is None and parameter.value is None:
            raise ParameterError(f"the parameter {parameter.name()} has no value; set its value first")
    translation = _translations.get(problem)
    if translation is None or translation.reads_values:
        if not problem.is_dcp():
            reasons = build_non_disciplined_error_msg(problem, "DCP")
            raise DCPError(f"Problem does not follow DCP rules. Specifically:\n{reasons}")
        translation = _translations[problem] = Translation(problem)
    else:
        translation.refresh()
    if options.get("requires_grad"):
        warnings.warn(
            "CVXPY's backward and derivative refuse a solve by nearpoint; for derivatives, state the model in "
            "nearpoint, or solve it by CVXPY's own method",
            stacklevel=3,
        )
    problem._solver_cache.pop(cp.DIFFCP, None)  # or they would differentiate an earlier solve
    result = translation.solve(algorithm, **options)
    _fill(problem, translation, result)
    return problem.value


def _status(translation: Translation, result: Result) -> str:
    if result.status in (cp.OPTIMAL, cp.INFEASIBLE, cp.UNBOUNDED):
        return result.status
    if result.status == "feasible" and translation.objective_is_constant():
        return str(cp.OPTIMAL)
    if result.status in ANSWERED:
        warnings.warn(
            f"{result.method} ended with status {result.status!r}, which does not show the point to be "
            "optimal; try another algorithm, or one of CVXPY's own solvers",
            ConvergenceWarning,
            stacklevel=5,
        )
    return str(cp.USER_LIMIT)


def _fill(problem: Any, translation: Translation, result: Result) -> None:
    status = _status(translation, result)
    problem._clear_solution()
    if status in (cp.INFEASIBLE, cp.UNBOUNDED):
        worst = math.inf if isinstance(problem.objective, cp.Minimize) else -math.inf
        problem.unpack(Solution(status, worst if status == cp.INFEASIBLE else -worst, {}, {}, {}))
    elif result.value is None:
        raise SolverError(f"nearpoint ended with status {result.status!r} and no point")
    else:
        with np.errstate(all="ignore"):
            problem.unpack(Solution(status, result.value, translation.values(), translation.duals(), {}))
        if not np.isfinite(problem.value):  # a rounding error outside an atom's domain
            problem._value = result.value
    problem._solve_time = result.solve_time
    problem._solver_stats = SolverStats("nearpoint", result.solve_time, None, result.iterations, result)


cp.Problem.register_solve("nearpoint", solve)
