"""`Problem` and `Compiled`: where the model, the compiler and the backends meet."""

from __future__ import annotations

import dataclasses
import functools
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from nearpoint.backends.primal_dual.engine import NAME
from nearpoint.compile.compiler import Compiler
from nearpoint.compile.convex import Compilation
from nearpoint.core import limits
from nearpoint.core.compiled_block import CompiledBlock, latex_of
from nearpoint.core.data import Array, as_array, as_complex, is_complex
from nearpoint.core.extras import require
from nearpoint.core.forms import Candidate, Nonconvex, Step
from nearpoint.core.labels import labels_of
from nearpoint.display import html, latex, text
from nearpoint.errors import ModelError, SolveError
from nearpoint.model import tree
from nearpoint.model.constraints import Constraint, Minimize, Objective, flatten
from nearpoint.model.functions import sum_squares
from nearpoint.model.leaves import Parameter, Variable
from nearpoint.result import Progress, Result
from nearpoint.sets import Set
from nearpoint.sets.interface import hooks
from nearpoint.solve import batch, describe, driver, results
from nearpoint.solve.audit import Auditor
from nearpoint.solve.choose import Stage, choose, compile_for
from nearpoint.solve.registry import Asked
from nearpoint.solve.repair import Repair
from nearpoint.solve.resident import (
    Resident,
    first_resident,
    is_small,
    leave_answer,
    resident_for,
    row_cost_of,
)

# The statuses of a solve after which `relax` has nothing to add.
SETTLED = (*results.ANSWERED, "unbounded", "stopped", "time_limit")


class Problem:
    """An objective and constraints. With no objective, or a constant one, any feasible point will do."""

    _warns = True

    def __init__(self, objective: Objective | None = None, constraints: Iterable[Any] = ()) -> None:
        if objective is not None and not isinstance(objective, Objective):
            raise ModelError(
                f"the objective must be Minimize(...), Maximize(...) or None, not {objective!r:.80}; "
                "for constraints alone, write Problem(None, constraints)"
            )
        self._objective, self._constraints = objective, tuple(flatten(constraints))
        self.status: str | None = None
        self.value: float | None = None
        self._resume: Candidate | None = None
        self._doubted: str | None = None  # the outside backend that left `_resume` unfinished
        self._built: Compiler | None = None

    @property
    def objective(self) -> Objective | None:
        """What is minimised or maximised."""
        return self._objective

    @property
    def constraints(self) -> list[Constraint]:
        """The constraints, as a flat list. Changing the list does not change the problem."""
        return list(self._constraints)

    @property
    def _compiler(self) -> Compiler:
        if self._built is None:
            self._built = Compiler(self._objective, self._constraints)
        return self._built

    @functools.cached_property
    def _auditor(self) -> Auditor:
        return Auditor(self._compiler.survey)

    def variables(self) -> list[Variable]:
        """The variables, in order of appearance."""
        return list(map(tree.shown, self._compiler.survey.variables))

    def parameters(self) -> list[Parameter]:
        """The parameters, in order of appearance."""
        return list(map(tree.shown, self._compiler.survey.parameters))

    @property
    def var_dict(self) -> dict[str, Variable]:
        """The variables by name."""
        return {variable.name: variable for variable in self.variables()}

    @property
    def param_dict(self) -> dict[str, Parameter]:
        """The parameters by name."""
        return {parameter.name: parameter for parameter in self.parameters()}

    def __getstate__(self) -> dict[str, Any]:
        # Operands come before their users, so that pickle never has to recurse far.
        state = {name: value for name, value in vars(self).items() if name != "_auditor"}
        return {"_nodes": self._compiler.survey.nodes, **state, "_built": None}

    def __repr__(self) -> str:
        count, status = len(self._constraints), f", {self.status}" if self.status else ""
        return f"<Problem {self._objective or 'with no objective'}, {count} constraint{'s' * (count != 1)}{status}>"

    def _repr_html_(self) -> str:
        shown, rest = text.few(self._constraints, "constraints")
        lines = [str(c) if tree.given_name(c) is None else f"{tree.given_name(c)}: {c}" for c in shown]
        fields = [
            ("Objective", [str(self._objective or "none: any feasible point")]),
            ("Subject to", [*lines, *filter(None, [rest])]),
            ("Status", [self.status] if self.status else []),
        ]
        return html.card("Problem", fields)

    def compile(self, method: Asked = "auto") -> Compiled:
        """Find the problem's form and choose a method, without solving."""
        return Compiled(self, method)

    def solve(
        self,
        method: Asked = "auto",
        *,
        tol: float = 1e-8,
        max_iter: int | None = None,
        time_limit: float | None = None,
        warm_start: bool = True,
        verbose: bool = False,
        callback: Callable[[Progress], Any] | None = None,
        requires_grad: bool = False,
        **method_options: Any,
    ) -> Result:
        """Solve, and set `status`, `value`, the variables' values and the constraints' dual values.

        `method` is a name, or a backend of your own. A second call resumes from the stored multipliers
        unless `warm_start` is False. `callback` is called after each iteration, and stops the solve by
        returning True. With `requires_grad`, the result has derivatives.
        """
        settings = results.settings_of(tol, max_iter, time_limit)
        with_model = callback is None and not (requires_grad or method_options)
        if with_model and (first := self._first_resident(method)) is not None:
            if (answer := self._in_residence(first, settings, warm_start, [])) is not None:
                return results.reported(answer, settings.tol) if verbose else answer
            with_model = False
        with limits.until(settings.deadline):
            try:
                compilation = compile_for(self._compiler, method, requires_grad)
            except limits.Expired as error:
                result, note = results.uncompiled(
                    error, self._compiler.survey, method, settings.started, requires_grad
                )
                self.status, self.value = result.status, None
            else:
                settings = settings._replace(
                    automatic=method == "auto",
                    requires_grad=requires_grad,
                    audit=functools.partial(self._auditor, compilation, {}, settings.tol),
                    in_residence=functools.partial(self._in_residence, None, settings, warm_start),
                )
                values = functools.partial(results.values_at, self._compiler.survey, compilation)
                with results.observed(settings, callback, verbose, values) as settings:
                    outcome = self._run(compilation, method, with_model, warm_start, settings, method_options)
                result = (
                    self._kept(compilation, outcome, settings) if outcome.result is None else outcome.result
                )
                note = outcome.note
        if verbose:
            print(result)
        if self._warns and (
            result.status in results.UNFINISHED or results.is_unfinished(result, compilation.form)
        ):
            results.warn_unfinished(result, note)
        return result

    def relax(
        self,
        hard: Iterable[Any] = (),
        weights: Mapping[Constraint, Any] | None = None,
        norm: Any = 1,
        **options: Any,
    ) -> Result:
        """Violate the constraints as little as can be, and find the best objective among the points that do.

        It minimises the weighted sum of the rows' violations, of their squares for `norm=2`, or the largest for "inf".
        The `hard` constraints hold, as do attributes and domains. The status is `relaxed`, and `changes` has the rows
        that gave; or else it is that of `solve`, which gets the other keywords. Only the variables are changed.
        """
        repair = Repair(self._compiler, hard, weights, norm, _solved_quietly, options)
        before, plain = (self.status, self.value, self._warns), list[Result]()

        def settles() -> bool:
            plain.append(repair.solve(self.solve))
            return plain[-1].status in SETTLED

        self._warns = False
        try:
            result = None if self.status != "infeasible" and settles() else repair.result(settles)
            if result is not None:
                tree.set_duals(self._constraints, None)
            elif not (plain and plain[-1].status in SETTLED):
                settles()
        finally:
            self.status, self.value, self._warns = before
        result = result or plain[-1]
        is_constant = self._objective is None or not tree.expression(self._objective).has_variables
        if result.status == "feasible" and is_constant:  # no violation is less than none
            return dataclasses.replace(result, status="optimal")
        if result.status in (*results.UNFINISHED, "feasible"):
            results.warn_unfinished(result, "allow more time, or a looser tol")
        return result

    def _first_resident(self, method: Asked) -> Resident | None:
        with self._compiler.lock:
            return first_resident(self._compiler.survey, method)

    def _in_residence(
        self, resident: Resident | str | None, settings: driver.Settings, warm: bool, earlier: list[Step]
    ) -> Result | None:
        """The answer of the compiled solver, if it has one."""
        with self._compiler.lock:
            resident = resident or resident_for(self._compiler.survey)
            answer = None if isinstance(resident, str) else resident.solve(settings, warm, earlier)
        if answer is not None:
            self.status, self.value, self._resume = answer.status, answer.value, None
            leave_answer(answer, self._constraints)
        return answer

    def _run(
        self,
        compilation: Compilation,
        method: Asked,
        with_model: bool,
        warm: bool,
        settings: driver.Settings,
        options: Mapping[str, Any],
    ) -> driver.Outcome:
        try:
            plan = choose(compilation.form, method, row_cost_of(self._compiler) if with_model else None)
        except limits.Expired as error:
            start = self._start(compilation, warm and not self._doubted)
            return driver.at_start(compilation.form, start, results.name_of(method), error)
        first = plan[0].method
        start = self._start(compilation, warm and self._doubted in (None, first.name))
        try:
            outcome = driver.run(compilation.form, plan, start, settings, options)
        except ModelError as error:
            raise self._compiler.survey.located(error) from error.__cause__
        self._doubted = None if first.is_ours or outcome.status in results.ANSWERED else first.name
        return outcome

    def _kept(self, compilation: Compilation, outcome: driver.Outcome, settings: driver.Settings) -> Result:
        """The result, whose parts go to the problem, its variables and its constraints."""
        survey = self._compiler.survey
        result = results.result_of(survey, compilation, outcome, settings.started, {}, settings.requires_grad)
        self.status, self.value, self._resume = result.status, result.value, outcome.resume
        for variable, array in result._values.items():
            tree.hold(variable, None if array is None else array.copy())
        tree.set_duals(self._constraints, results.duals_of(survey, compilation, outcome))
        return result

    def solve_batch(
        self,
        values: Mapping[Parameter, Any],
        method: Asked = "auto",
        *,
        tol: float = 1e-8,
        max_iter: int | None = None,
        time_limit: float | None = None,
        requires_grad: bool = False,
        **method_options: Any,
    ) -> list[Result]:
        """Solve once for each entry along the first axis of the parameters' stacked values, on all cores.

        The limits apply to each problem. The problem, its variables and its parameters are left as they were.
        """
        request = batch.Request(
            method, results.settings_of(tol, max_iter, time_limit), method_options, requires_grad
        )
        solved = batch.Batch(*workings(self), request, values, {}, batch.held_by(self._compiler))
        if not requires_grad:  # a stack's gradients belong to no single result
            solved.solve_stacks()
        solved.solve_alone()
        found, unfinished = solved.results(), solved.unfinished
        if unfinished:
            note = (
                f"this is problem {unfinished[0]} of the batch, and {len(unfinished)} in all are unfinished"
            )
            results.warn_unfinished(found[unfinished[0]], note)
        return found

    def _start(self, compilation: Compilation, warm: bool) -> Candidate:
        cold: Candidate = compilation.form.cold_start()
        old = self._resume
        if old is not None and isinstance(
            compilation.form, Nonconvex
        ):  # it starts from the variables' values
            old = old if np.array_equal(old.x, cold.x) else None
        if (
            warm
            and old is not None
            and [a.shape for a in (old.x, *old.y)] == [a.shape for a in (cold.x, *cold.y)]
        ):
            return old
        return cold


def _solved_quietly(objective: Objective | None, constraints: Sequence[Constraint], **options: Any) -> Result:
    problem = Problem(objective, constraints)
    problem._warns = False  # a warning filter would be shared with other threads
    return problem.solve(**options)


def workings(problem: Problem) -> tuple[Compiler, Auditor]:
    """What a batch needs of a problem."""
    return problem._compiler, problem._auditor


class Compiled:
    """A problem in one of the four forms, with its method. It follows the parameters' present values."""

    def __init__(self, problem: Problem, method: Asked = "auto") -> None:
        self._problem, self._asked = problem, method
        choose(self._compilation().form, method)

    def _compilation(self) -> Compilation:
        return compile_for(self._problem._compiler, self._asked)

    def _plan(self, compilation: Compilation) -> tuple[list[Stage], Resident | str | None]:
        """With the row form if that goes before the plan, or with why there is none if that is known."""
        survey, automatic = self._problem._compiler.survey, self._asked == "auto"
        if (first := self._problem._first_resident(self._asked)) is not None:
            return choose(compilation.form, self._asked), first
        plan, reason = choose(compilation.form, self._asked, row_cost_of(self._problem._compiler)), None
        if automatic and is_small(survey):
            with self._problem._compiler.lock:
                reason = resident_for(survey)
        return plan, reason if isinstance(reason, str) else None

    @property
    def problem(self) -> Problem:
        """The model, with its variables, parameters and constraints."""
        return self._problem

    @property
    def form(self) -> str:
        """One of "BAP", "BA-MSF", "SIP" and "block"."""
        return describe.form_name(self._compilation().form)

    @property
    def method(self) -> str:
        """The method that a solve starts with."""
        plan, first = self._plan(self._compilation())
        return NAME if isinstance(first, Resident) else describe.leader(plan, self._asked == "auto")

    @property
    def blocks(self) -> tuple[CompiledBlock, ...]:
        """The sets and terms with their maps, after the rewrites."""
        return describe.blocks_of(self._compilation().form)

    def to_dict(self) -> dict[str, Any]:
        """All that `explain` shows, uncut, as strict JSON."""
        compilation = self._compilation()
        (plan, first), survey = self._plan(compilation), self._problem._compiler.survey
        facts = describe.describe(survey, compilation, plan, self._asked == "auto")
        return facts if first is None else describe.behind(first, facts)

    def explain(self, refusals: bool = False) -> str:
        """The form, blocks, rewrites and bids, on one screen. With `refusals`, also why each other method is out."""
        return text.explain(self.to_dict(), refusals)

    def to_latex(self, standalone: bool = False) -> str:
        """The form as a LaTeX display that needs no package; with `standalone`, as a whole document."""
        return latex.to_latex(self.to_dict(), [latex_of(block) for block in self.blocks], standalone)

    def to_cvxpy(self) -> Any:
        """A convex problem as a `cvxpy.Problem`, with variables and parameters under the same names."""
        if isinstance((compilation := compile_for(self._problem._compiler, "auto")).form, Nonconvex):
            raise ModelError(f"only a convex problem can go to CVXPY, and this one has the {self.form} form")
        require("cvxpy", "cvxpy")
        from nearpoint.cvxpy.export import to_cvxpy

        survey = compilation.stand_in or self._problem._compiler.survey
        return to_cvxpy(survey.objective, [*self._problem.constraints, *survey.implied])

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the problem, its method and any warm start to a file that `nearpoint.load` opens."""
        import nearpoint.storage as storage

        problem = self._problem
        if not isinstance(self._asked, str):
            raise ValueError(
                f"the method {self.method} is Python code, and a file holds no code; save problem.compile(), "
                "or register the method by name"
            )
        resume = None if problem._doubted else problem._resume
        storage.save(path, storage.Saved(problem.objective, problem.constraints, self._asked, resume))

    def solve(self, method: Asked | None = None, **options: Any) -> Result:
        """Solve as `Problem.solve` does, by the compiled method unless another is named."""
        return self._problem.solve(method or self._asked, **options)

    def __repr__(self) -> str:
        return f"<Compiled {self.form} problem, {len(self.blocks)} blocks, method {self.method}>"

    def _repr_html_(self) -> str:
        return html.compiled(self.to_dict())


def load(path: str | os.PathLike[str]) -> Compiled:
    """Open a file that `Compiled.save` wrote. It runs no code; a faulty file raises `ValueError`."""
    import nearpoint.storage as storage

    saved = storage.load(path)
    try:
        problem = Problem(saved.objective, saved.constraints)
        problem._resume = saved.resume
        return problem.compile(saved.method)
    except ModelError as error:
        raise ValueError(f"{os.fspath(path)} holds a faulty problem: {error}") from error


def project(point: Any, *sets: Set, **options: Any) -> Array:
    """The nearest point to `point` in the intersection of the sets. Options are those of `solve`.

    Raises `SolveError`, which carries the result, when there is no answer.
    """
    for region in sets:
        if not isinstance(region, Set):
            raise ModelError(
                f"project needs sets from nearpoint.sets, not {region!r:.80}; write project(v, A, B)"
            )
    labelled = labels_of(point) or any(hooks(region).labels for region in sets)
    what = "the point to project"
    target = (
        as_complex(point, what) if is_complex(point) else as_array(point, what, infinite=True, copy=False)
    )
    is_finite = np.isfinite(target).all()
    if len(sets) == 1 and is_finite and not (options or labelled or hooks(sets[0]).traits.has_oracle):
        try:
            return sets[0].project(point)
        except SolveError:
            pass  # the full solve can tell an empty set from a hard one
    x = Variable(target.shape, name="x", value=target if is_finite else None, complex=is_complex(target))
    goal = Minimize(sum_squares(x - (point if labelled else target)))
    result = _solved_quietly(goal, [x.within(region) for region in sets], **options)
    if result.status not in results.ANSWERED:
        conflict = f"; these clash: {', '.join(result.conflict)}" if result.conflict else ""
        raise SolveError(f"the projection ended with status {result.status!r}{conflict}", result)
    if result.status == "feasible" and target.size:
        results.warn_unfinished(result)
    return np.asarray(x.value)
