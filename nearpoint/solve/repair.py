"""The least repair: first the least total violation V, and then the best objective f among the points that have it.

Both stages are ordinary problems, each certified as any is. The second is stated on the `face` of the first, where that
is flat. Curved constraints that only touch have no multipliers, so then f + M·V is minimised for a growing M instead.
"""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Protocol

import numpy as np

from nearpoint.compile.compiler import Compiler
from nearpoint.compile.expand import Expander
from nearpoint.compile.layout import Layout
from nearpoint.core.data import Array, read_only
from nearpoint.core.forms import MIXED, Convex, Mixed, Step
from nearpoint.errors import ModelError, OptionError
from nearpoint.model import graph, missing, rows, tree
from nearpoint.model.constraints import Constraint, Minimize, Objective
from nearpoint.model.evaluation import Evaluation
from nearpoint.model.expression import Expression
from nearpoint.model.leaves import Variable
from nearpoint.model.operations import hstack
from nearpoint.result import Progress, Result
from nearpoint.rows import Row, Rows
from nearpoint.solve.conflict import rows_of
from nearpoint.solve.elastic import Elastic, Flat, Soft, order_of, total, weights_of
from nearpoint.solve.face import Face
from nearpoint.solve.registry import BRANCHING
from nearpoint.solve.results import ANSWERED, settings_of
from nearpoint.verify.rules import ROUNDING

SHARED = (
    "tol",
    "max_iter",
    "verbose",
    "warm_start",
    "callback",
)  # the keywords of `solve` that suit any method
NOISE = 10  # times the tolerance: a violation that is no change
CLEAR = 100  # times that: a change below it is no reason to overlook others that are nearly as large
# The factor between two penalties, and their most number. On curved constraints the excess of V falls as 1/M².
GROWTH, PENALTIES = 30.0, 12
ROOM = 100  # times the tolerance: what an engine can tell from none
AIM = 1e-2  # of the excess that the tolerance allows, since the point errs by its root


class Solver(Protocol):
    def __call__(
        self, objective: Objective | None, constraints: Sequence[Constraint], **options: Any
    ) -> Result: ...


class Repair:
    """`solve` solves a new problem, with no warning. The stages have twins of the constraints, at the present data."""

    def __init__(
        self,
        compiler: Compiler,
        hard: Any,
        weights: Any,
        norm: Any,
        solve: Solver,
        options: Mapping[str, Any],
    ) -> None:
        if options.get("requires_grad"):
            raise ModelError("relax gives no derivatives; state the repaired problem, and solve that")
        self.settings = settings_of(
            options.get("tol", 1e-8), options.get("max_iter"), options.get("time_limit")
        )
        self._solver, self._options, self.order, self.history = (
            solve,
            dict(options),
            order_of(norm),
            list[Step](),
        )
        self.compiler, stated = compiler, compiler.survey.constraints[: compiler.survey.stated]
        self._weights, self._stated = weights_of(stated, hard, weights), stated
        self._blur = self.settings.tol  # of the entries, within which a violation is no change

    def solve(self, solve: Callable[..., Result], is_own: bool = True) -> Result:
        """In the time that is left. Only the model's own objective gets the method that was asked for."""
        is_own = is_own or self._options.get("method") == BRANCHING or bool(self.compiler.survey.whole)
        options = self._options if is_own else {k: v for k, v in self._options.items() if k in SHARED}
        if self.settings.deadline < math.inf:
            options = options | {"time_limit": max(self.settings.deadline - time.perf_counter(), 0.0)}
        result = solve(**options)
        self.history += result.history
        return result

    def _stage(
        self, goal: Objective | None, constraints: Sequence[Constraint], is_own: bool, **more: Any
    ) -> Result:
        try:
            return self.solve(lambda **options: self._solver(goal, constraints, **options | more), is_own)
        except ModelError as error:  # the method may refuse what the stage adds
            if not is_own or isinstance(error, OptionError) or self._options.get("method", "auto") == "auto":
                raise
            return self._stage(goal, constraints, False)

    def _state(self) -> None:
        is_branched = self._options.get("method") == BRANCHING
        compilation = self.compiler.compile(MIXED if is_branched else None)
        self.is_mixed = isinstance(compilation.form, Mixed)
        self.survey = survey = compilation.stand_in or self.compiler.survey
        constants = rows.constants_for({p: tree.given(p) for p in survey.parameters})
        self.twins = [rows.rewritten(constraint, constants) for constraint in survey.constraints]
        self.goal, self.hard = None, self.twins[survey.stated :]
        if survey.objective is not None:
            self.goal = type(survey.objective)(tree.substituted(tree.expression(survey.objective), constants))
            self.hard += rows.domain_of(tree.expression(self.goal))
        self.soft: list[Soft] = []
        self._places: list[tuple[int, Array]] = []
        self._own_hard, expand = list[Constraint](), Expander(Layout(survey.variables))
        for k, (twin, weights) in enumerate(zip(self.twins, self._weights)):
            offsets = rows.offsets_of(twin, expand(tree.expression(twin)).offset)
            if weights is None or (offsets == math.inf).any():  # no amount would meet an infinite side
                self.hard.append(twin)
                self._own_hard.append(self._stated[k])
            elif len(places := np.flatnonzero(offsets > -math.inf)):
                self.soft.append(Soft.of(twin, places, weights))
                self._places.append((k, places))
        is_linear = all(map(rows.is_linear, [*self.twins, *self.hard]))
        self.is_convex = not self.is_mixed and (isinstance(compilation.form, Convex) or is_linear)

    @np.errstate(all="ignore")
    def result(self, is_feasible: Callable[[], bool]) -> Result | None:
        """None if nothing has to give. `is_feasible` is asked of a violation that is within the tolerance."""
        self._state()
        first, face = self._least_violation()
        if first.status == "infeasible":
            return self._of_hard()
        if first.status not in ANSWERED:
            return self._reported(first, first.status)
        amounts, reached = self._amounts(), self._values()
        clearest = max(
            (np.nan_to_num(v / small).max() for v, small in zip(amounts, self._noise())), default=0.0
        )
        self._blur = max(self.settings.tol * min(clearest / CLEAR, 1.0), ROUNDING)
        noise = self._noise()
        if not any((v > small).any() for v, small in zip(amounts, noise)) or (
            clearest <= 1 and is_feasible()
        ):
            return None
        _give(reached)
        self.least = total(self.soft, amounts, self.order)
        self.doubt = max(
            self.least - (self.least if first.bound is None else first.bound), ROUNDING * self.least
        )
        if self.goal is None or not tree.expression(self.goal).has_variables:
            return self._reported(first)
        if self.is_mixed:
            return self._within_budget(self.goal)
        start = self._values()
        if face is not None and (found := self._on_face(face)) is not None:
            return found
        _give(start)
        return self._by_penalty(self.goal, [v <= small for v, small in zip(amounts, noise)])

    def _least_violation(self) -> tuple[Result, Face | None]:
        """Leaves its answer in the variables."""
        if not self.is_convex:
            elastic = Elastic(self.soft, self.order)
            return self._stage(
                self._with_all(elastic.measure), [*elastic.loosened, *elastic.ties, *self.hard], False
            ), None
        flat = Flat(self.survey.variables, self.hard)
        soft = [one._replace(operand=tree.substituted(one.operand, flat.replacements)) for one in self.soft]
        elastic, others = (
            Elastic(soft, self.order),
            [rows.rewritten(c, flat.replacements) for c in flat.others],
        )
        self._constraints = [*elastic.loosened, *others, *elastic.ties, *flat.box]
        self._measure, more = Minimize(elastic.measure), {}
        if callable(callback := self._options.get("callback")):
            more["callback"] = lambda p: callback(
                Progress(
                    p.iteration,
                    p.method,
                    p.residual,
                    p.elapsed,
                    lambda: flat.values(flat.point(p[flat.free])),
                )
            )
        first = self._stage(self._measure, self._constraints, False, **more)
        _give(
            dict.fromkeys(flat.variables) if first.value is None else flat.values(flat.point(flat.free.value))
        )
        if first.status != "optimal" or not soft:
            return first, None
        return first, Face(flat, self.soft, [c.dual_value for c in (*elastic.loosened, *others)], self.order)

    def _with_all(self, root: Expression | float) -> Objective:
        """So that each variable is in the problem, with its attributes."""
        return Minimize(
            root + 0 * hstack([0.0, *(variable.sum() for variable in self.survey.variables)]).sum()
        )

    def _of_hard(self) -> Result:
        """The hard constraints clash, and a solve of the user's own objects names them."""
        goal = self.compiler.survey.objective
        found = self._stage(
            self._with_all(0.0 if goal is None else tree.sense(goal) * tree.expression(goal)),
            self._own_hard,
            False,
        )
        return found if found.status == "infeasible" else self._reported(found, "stalled")

    def _on_face(self, face: Face) -> Result | None:
        """None unless the sides that were inferred hide next to nothing of the objective, and let no more give."""
        if not (face.is_flat or (self.order > 1 and self._is_polyhedral())):
            return None
        sided = list(face.constraints())
        second = self._stage(self.goal, [one.constraint for one in sided], True)
        if second.status in ("infeasible", "stalled", "unbounded"):
            return None
        if second.status not in ("optimal", "stationary"):
            return self._reported(second, second.status)
        doubt = self.doubt * max(one.penalty() for one in sided) if sided else 0.0
        if self._excess() > 1 or doubt > self.settings.tol**0.5 * max(
            abs(float(second)), self.settings.tol * doubt
        ):
            return None
        assert self.goal is not None
        return self._reported(second, bound=second.bound and second.bound - tree.sense(self.goal) * doubt)

    def _within_budget(self, goal: Objective) -> Result:
        """Whole numbers have no multipliers, so V gets a bound. A square's needs room, which is then taken back."""
        elastic, most = (
            Elastic(self.soft, self.order),
            self.least * (1 + ROOM * self.settings.tol * (self.order == 2)),
        )
        constraints = [*elastic.loosened, *elastic.ties, *self.hard]
        second = self._stage(goal, [*constraints, elastic.measure <= most], True)
        if second.status == "optimal" and self.order == 2:
            found, held = self._values(), [(v, tree.whole(v)) for v in self.survey.whole]
            fixed = [v[mask] == tree.held(v)[mask] for v, mask in held]
            if self._stage(self._with_all(elastic.measure), [*constraints, *fixed], True).status == "optimal":
                pinned = [*self.hard, *fixed, *(one.moved(one.slack()) for one in self.soft)]
                found = self._values() if self._stage(goal, pinned, True).status == "optimal" else found
            _give(found)
        status = {"optimal": "relaxed", "infeasible": "stalled"}.get(second.status, second.status)
        return self._reported(second, status, second.bound)

    def _is_polyhedral(self) -> bool:
        blocks = Compiler(self._measure, self._constraints).compile().form.program.blocks
        return all(block.piece.is_quadratic for block in blocks)

    def _by_penalty(self, goal: Objective, holding: Sequence[Array]) -> Result:
        """The least M that keeps V at its least, up to a factor. For any such point, f ≥ min (f + M·V) − M·V."""
        soft, hard, root = self.soft, self.hard, tree.sense(goal) * tree.expression(goal)
        if self.order == 2 and self.is_convex:  # a square is no exact penalty, even for a row that can hold
            hard = [
                *hard,
                *(one.only(np.flatnonzero(held)).moved() for one, held in zip(soft, holding) if held.any()),
            ]
            soft = [one.only(np.flatnonzero(~held)) for one, held in zip(soft, holding) if not held.all()]
        elastic, size = Elastic(soft, self.order), abs(float(graph.evaluate(root).item()))
        constraints = [*elastic.loosened, *elastic.ties, *hard]
        weight, is_rising = (size if 0 < size < math.inf else 1.0) / self.least, False
        kept: tuple[float, Result, dict[Variable, Array | None]] | None = None
        for _ in range(PENALTIES):
            found = self._stage(Minimize(root + weight * elastic.measure), constraints, True)
            if found.status == "unbounded":
                bounded = self._stage(goal, [*constraints, elastic.measure <= 2 * self.least], False)
                if bounded.status == "unbounded":
                    return self._reported(bounded, "unbounded")
            elif found.status not in ("optimal", "stationary"):
                break
            excess = math.inf if found.value is None else self._excess()
            if excess <= 1 and (kept is None or excess <= max(kept[0], AIM)):
                bound = found.bound and tree.sense(goal) * (found.bound - weight * self.least)
                kept = excess, self._reported(found, bound=bound), self._values()
            is_met = excess <= AIM
            # Once it is met, a smaller penalty is tried only while this one outweighs the objective.
            is_balanced = is_met and weight * self.least <= GROWTH * abs(float(graph.evaluate(root).item()))
            if (is_met and (is_rising or is_balanced)) or (
                not is_met and kept is not None and kept[0] <= AIM
            ):
                break
            is_rising = not is_met
            weight = weight * GROWTH if is_rising else weight / GROWTH
        if kept is None:
            return self._reported(
                found, "stalled" if found.status in (*ANSWERED, "infeasible", "unbounded") else found.status
            )
        _give(kept[2])
        return kept[1]

    def _values(self) -> dict[Variable, Array | None]:
        return {variable: tree.held(variable) for variable in self.survey.variables}

    def _amounts(self) -> list[Array]:
        return [one.amounts() for one in self.soft]

    def _noise(self, blur: float | None = None) -> list[Array]:
        """The violation of each row that is within the tolerance of its own terms, or of the largest."""
        operands, tol = [one.operand for one in self.soft], self.settings.tol
        model = Evaluation(graph.ordered(operands), dict(self._values()), blur or self._blur, True)
        least = tol * max((v.max() for v in self._amounts()), default=0.0)
        errors = (
            np.nan_to_num(model.error(operand), posinf=0.0).reshape(len(operand), -1) for operand in operands
        )
        return [NOISE * np.maximum(np.linalg.norm(error, axis=1), least) for error in errors]

    def _excess(self) -> float:
        """Of the total violation over its least, as a share of what the tolerance allows."""
        amounts = self._amounts()
        now, blurred = (
            total(self.soft, v, self.order)
            for v in (amounts, [a + b / NOISE for a, b in zip(amounts, self._noise(self.settings.tol))])
        )
        return (now - self.least) / (blurred - now + self.doubt)

    def _reported(self, last: Result, status: str = "relaxed", bound: float | None = None) -> Result:
        """At the variables' values, with the steps of all stages."""
        values, value, changes = self._values(), None, list[Row]()
        if last.value is None or any(array is None for array in values.values()):
            _give(values := dict.fromkeys(values))
        else:
            values = {v: read_only(np.array(array)).reshape(v.shape) for v, array in values.items()}
            value = 0.0 if self.goal is None else float(missing.evaluate(tree.expression(self.goal)).item())
            for (k, places), v, small in zip(self._places, self._amounts(), self._noise()):
                changes += (
                    rows_of(self.survey, k, self.twins[k], places[v > small], v[v > small])
                    if (v > small).any()
                    else ()
                )
        history = tuple(step._replace(iteration=k) for k, step in enumerate(self.history, 1))
        seconds = time.perf_counter() - self.settings.started
        return Result(
            status, value, last.method, len(history), seconds, last.residuals, history, (), values,
            bound=bound, changes=Rows.of(changes, "amount"),
        )  # fmt: skip


def _give(values: Mapping[Variable, Array | None]) -> None:
    for variable, array in values.items():
        tree.hold(variable, array)
