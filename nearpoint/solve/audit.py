"""The last word before a promise: the user's own expressions, evaluated by the model.

The checkers judge the compiled problem, so they cannot see a fault of the compiler. The audit can. At the
returned point the objective must have the checker's value and each comparison must hold. And once for each
set of compiled maps, every expression must equal its compiled counterpart at a random point, which also shows
a constraint that was made too tight, or a wrong column whose entry of the answer is 0.

The second test leaves out the expressions that hold a `function`, a `formula`, or a function of a nonlinear operand.
The first is skipped where the second implies it and it would be slow: when all constraints are affine, and either
only the target has changed or the model is long.
A row form gets the first test once, since it is the same for all data.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence
from operator import is_
from typing import Any

import numpy as np

from nearpoint.compile.compiler import LONG_MODEL, collector_paused
from nearpoint.compile.convex import Compilation
from nearpoint.compile.survey import Survey
from nearpoint.core.data import Array, largest
from nearpoint.core.forms import OBJECTIVE, Convex
from nearpoint.model import graph, tree
from nearpoint.model.constraints import Comparison, Objective
from nearpoint.model.evaluation import Evaluation
from nearpoint.model.expression import Expression
from nearpoint.solve.loop import AuditFailure
from nearpoint.verify.certificate import Certificate
from nearpoint.verify.rules import ROUNDING

# The audit is a cross-check, which leaves precision to the checker. Its errors are relative to the terms of
# a sum, and may be this many times the tolerance, and always this share.
MARGIN, LEAST_SLACK = 10.0, 1e-7
DECISIVE = 0.1  # the share of an expression past which the rounding of a matrix in it decides the answer


class Auditor:
    """Audits the solves of one model, and remembers what it need not look at again."""

    def __init__(self, survey: Survey) -> None:
        self.survey = survey
        self.roots = [tree.roots(constraint)[0] for constraint in survey.constraints]
        self.affine = all(tree.is_affine(root) for root in self.roots)
        self._probed: Sequence[Any] | None = None
        self._passed: Sequence[Any] | None = None

    def __call__(
        self, compilation: Compilation, data: Mapping[Any, Any], tol: float, certificate: Certificate | None
    ) -> AuditFailure | None:
        """What stands against a promise about this point, or with no point against a certificate.

        `data` holds the parameters' values, where they are not the present ones.
        """
        if compilation.stand_in not in (None, self.survey):
            return Auditor(compilation.stand_in)(compilation, data, tol, certificate)
        form, slack = compilation.form, max(MARGIN * tol, LEAST_SLACK)
        blocks = form.program.blocks if isinstance(form, Convex) else form.blocks
        if certificate is not None and compilation.is_literal and self.affine and _same(self._passed, blocks):
            return None  # only the target has changed
        with np.errstate(all="ignore"), collector_paused(len(self.roots) > LONG_MODEL):
            return self._audit(
                compilation,
                blocks,
                functools.partial(self._evaluation, compilation, data, slack),
                certificate,
            )

    def _audit(
        self,
        compilation: Compilation,
        blocks: Sequence[Any],
        at: Callable[..., Evaluation],
        certificate: Certificate | None,
    ) -> AuditFailure | None:
        form = compilation.form
        operators = [block.map for block in blocks]
        if isinstance(form, Convex):
            operators += [form.program.objective.factor, form.program.objective.matrix]
        fresh = not _same(self._probed, operators)
        if fresh:
            size = (
                np.ones(compilation.layout.width) if certificate is None else np.abs(certificate.candidate.x)
            )
            size[size <= ROUNDING * largest(size)] = largest(size) or 1.0
            size *= np.random.default_rng(0).uniform(0.5, 1.5, len(size))
            if failure := self._disagreement(compilation, size, at(size, user_code=False)):
                return failure
            self._probed = operators
        if certificate is None:
            return None
        # For rows, agreement at a random point is agreement everywhere, and a long model is slow to evaluate.
        rows_known = fresh and self.affine and len(self.roots) > LONG_MODEL
        failure = self._at_answer(
            compilation, certificate, at(certificate.candidate.x, not rows_known), rows_known
        )
        self._passed = None if failure else blocks
        return failure

    def _evaluation(
        self,
        compilation: Compilation,
        data: Mapping[Any, Any],
        slack: float,
        x: Array,
        whole: bool = True,
        user_code: bool = True,
    ) -> Evaluation:
        goal = self.survey.objective
        nodes = self.survey.nodes if whole else graph.ordered([] if goal is None else [tree.expression(goal)])
        known = {v: compilation.layout.value(v, x) for v in self.survey.variables}
        model = Evaluation(nodes, {**data, **known}, slack, user_code)
        for node, raised in compilation.raised.items():
            if whole or node in nodes:
                model.doubts[node] = float(raised @ np.ravel(model.values[tree.operands(node)[0]]) ** 2)
        return model

    def _fault(self, owner: int) -> AuditFailure:
        where = "the objective" if owner == OBJECTIVE else f"the constraint {self.survey.name(owner)}"
        return AuditFailure(
            f"{where} differs from its compiled form, so nothing is promised; this is a fault in nearpoint, "
            "unless an operator of yours is not linear",
            final=True,
        )

    def _disagreement(self, compilation: Compilation, x: Array, model: Evaluation) -> AuditFailure | None:
        goal, compiled = self.survey.objective, compilation.restated(x)
        expressions: dict[int, Expression] = dict(enumerate(self.roots))
        if goal is not None:
            expressions[OBJECTIVE] = tree.expression(goal)

        def stated_value(k: int, view: Any) -> Array:
            stated = graph.dense(model.read(expressions[k])).ravel()
            return stated if view is None else view[0].matvec(stated) - view[1]

        if len(compiled) > LONG_MODEL:
            ours = np.concatenate([stated_value(k, view) for k, _, view in compiled])
            if _near(ours, np.concatenate([values for _, values, _ in compiled]), model.slack):
                return None
        for k, restated, view in compiled:
            stated = stated_value(k, view)
            if not _near(stated, restated, model.slack):
                error = model.error(expressions[k])
                error = error if view is None else view[0].absolute.matvec(error) + model.slack * abs(view[1])
                if (np.abs(stated - restated) > error)[np.isfinite(stated)].any():
                    return self._fault(k)
            del stated
        return None

    def _at_answer(
        self, compilation: Compilation, certificate: Certificate, model: Evaluation, rows_known: bool
    ) -> AuditFailure | None:
        goal = self.survey.objective
        if goal is not None and not compilation.form.any_point:
            value, blurred = map(
                compilation.stated, (certificate.value, certificate.value + MARGIN * certificate.rounding)
            )
            if not _has_value(goal, model, value, blurred - value):
                return AuditFailure(
                    "the objective, as it was written, does not have the value that was checked"
                )
        for constraint in () if rows_known else self.survey.constraints:
            if isinstance(constraint, Comparison) and not _holds(constraint, model):
                return AuditFailure(f"the constraint {constraint.name} does not hold as it was written")
        stated = [] if goal is None or not model.doubts else [tree.expression(goal)]
        for root in [*stated, *(self.roots if model.doubts else ())]:
            if not tree.is_affine(root) and _rounding_decides(root, model):
                return AuditFailure(
                    "a matrix is semidefinite only up to its rounding, and here that rounding decides the answer; "
                    "bound the variables, or give the matrix more digits",
                    final=True,
                )
        return None


@np.errstate(all="ignore")
def agrees_with_model(
    survey: Survey, known: dict[Any, Any], value: float, rounding: float, tol: float
) -> bool:
    """Whether the objective, as minimised, has this value at the `known` leaves, and each comparison holds."""
    assert survey.objective is not None
    model = Evaluation(survey.nodes, known, max(MARGIN * tol, LEAST_SLACK), True)
    return _has_value(survey.objective, model, value, MARGIN * rounding) and all(
        _holds(constraint, model) for constraint in survey.constraints if isinstance(constraint, Comparison)
    )


def _has_value(goal: Objective, model: Evaluation, value: float, blur: float) -> bool:
    miss = abs(tree.sense(goal) * float(model.values[tree.expression(goal)].item()) - value)
    allowed = model.slack * abs(value) + blur
    return bool(miss <= allowed or miss <= allowed + model.error(tree.expression(goal))[0])


def _rounding_decides(root: Expression, model: Evaluation) -> bool:
    """Whether the mending of the quadratic forms in an expression weighs against the rest of it."""
    leaves = {node: value for node, value in model.values.items() if not tree.operands(node)}
    rest, doubted = (
        np.ravel(
            graph.evaluate(
                root, leaves | {node: np.float64(share * doubt) for node, doubt in model.doubts.items()}
            )
        )
        for share in (0.0, 1.0)
    )
    return bool(((np.abs(doubted - rest) > DECISIVE * np.abs(rest)) & (rest != 0)).any())


def _same(old: Sequence[Any] | None, new: Sequence[Any]) -> bool:
    return old is not None and len(old) == len(new) and all(map(is_, old, new))


def _near(stated: Array, restated: Array, slack: float) -> bool:
    """A quick test, which a sum that cancels may fail. What the model cannot evaluate is passed over."""
    errors = (stated - restated) / stated  # NaN where both are 0
    return not (np.abs(errors, out=errors) > slack / MARGIN).any()


def _holds(constraint: Comparison, model: Evaluation) -> bool:
    expression = tree.expression(constraint)
    excess = np.ravel(model.read(expression))
    excess = np.abs(excess) if constraint.relation == "==" else excess
    worst = float(excess.max(initial=0.0))
    if worst <= 0:
        return True
    sides = (largest(graph.dense(model.values[side])) for side in tree.operands(expression))
    if (
        any(worst <= model.slack * side < np.inf for side in sides)
        or worst <= model.slack * -excess.min() < np.inf
    ):
        return True
    error = model.error(expression)
    return bool((excess <= error + largest(error[np.isfinite(error)]) / MARGIN).all())
