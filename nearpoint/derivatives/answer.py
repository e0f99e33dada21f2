"""What a solve leaves for its derivatives: the data, the point and the multipliers, and no more."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from nearpoint.compile.convex import Compilation
from nearpoint.compile.survey import Survey
from nearpoint.core.data import Array, norm
from nearpoint.core.equilibration import column_scaling, hessian_diagonal
from nearpoint.core.forms import Candidate, Program
from nearpoint.core.sizes import STEEPEST, row_lengths, typical_sizes
from nearpoint.derivatives.outline import Outline
from nearpoint.derivatives.tape import Flow, Tape
from nearpoint.functions.base import Entrywise
from nearpoint.functions.term import Term
from nearpoint.model import tree
from nearpoint.model.atoms import Apply
from nearpoint.model.constraints import Semidefinite
from nearpoint.model.evaluation import Evaluation
from nearpoint.model.expression import Expression
from nearpoint.model.graph import add
from nearpoint.model.leaves import Parameter


class Answer(NamedTuple):
    outline: Outline
    data: Mapping[Parameter, Any]
    x: Array
    weights: Array  # of the objective's entries
    multipliers: Sequence[Array]  # of each group of rows
    normals: Sequence[Array]  # of each set, slice by slice
    slopes: Mapping[Expression, Array]  # as in `Multipliers`
    scaling: Array | float  # of x, in which the objective's curvature is about 1
    gradient_norm: float  # the objective's, in the scaled x
    firm: Array  # the entries of x in which the objective is strongly convex
    idle: Sequence[Array] = ()  # in each group, the rows that are known not to bind

    def tape(self) -> Tape:
        known = {v: self.outline.layout.value(v, self.x) for v in self.outline.variables}
        return Tape(Evaluation(self.outline.nodes, {**self.data, **known}, 0.0, True, keeps=True).values)

    def slopes_of(self, tape: Tape, nodes: Sequence[Expression]) -> Flow:
        """The derivative of the Lagrangian in the operands of these nodes."""
        outline = self.outline
        flow: Flow = {} if outline.objective is None else {outline.objective: self.weights}
        for group, y in zip(outline.groups, self.multipliers):
            add(flow, group.root, y)
        for member, y in zip(outline.members.values(), self.normals):
            add(flow, member.arranged, y)
        for node in reversed(nodes):
            if node in self.slopes and isinstance(node, Apply) and not node.kind.traits.is_square:
                add(flow, node.operand, self.slopes[node].ravel())
            else:
                tape.reverse_sweep([node], flow, False)
        return flow


def answer_of(survey: Survey, compilation: Compilation, found: Candidate, data: Mapping[Any, Any]) -> Answer:
    """`data` holds the parameters' values, where they are not the present ones."""
    assert compilation.multipliers is not None
    duals, program = compilation.multipliers(found), compilation.form.program
    use = duals.squared_norm
    squared = None if use is None else use.atom
    outline = survey.memo.get("outline", (squared,), lambda: Outline(survey, squared, data))
    weights = np.full(1, 0.0 if survey.objective is None else tree.sense(survey.objective))
    if use is not None and squared is not None:
        weights = use.weights if use.runs is None else np.bincount(use.runs, use.weights, squared.size)
    multipliers = [np.concatenate([s.multipliers(duals) for s in group.sources]) for group in outline.groups]
    normals = [
        member.arrange(duals.multiplier(k)) * (-1.0 if isinstance(member, Semidefinite) else 1.0)
        for k, member in outline.members.items()
    ]
    (scaling, gradient_norm), width = _scales(program, found.x), outline.layout.width
    return Answer(
        outline,
        {p: data[p] if p in data else tree.held(p) for p in survey.parameters},
        found.x[:width],
        weights,
        multipliers,
        normals,
        duals.slopes(),
        scaling if isinstance(scaling, float) else scaling[:width],
        gradient_norm,
        (program.objective.weights[:width] > 0) & (not program.any_point),
    )


def duals_of(survey: Survey, compilation: Compilation, found: Candidate) -> Callable[[int], Array]:
    """The dual value of each constraint, on demand. That of X == X.T balances the skew part of the rest of Aᵀy."""
    assert compilation.multipliers is not None
    multipliers, data = compilation.multipliers(found), {p: tree.held(p) for p in survey.parameters}

    def dual(k: int) -> Array:
        if (variable := survey.mirrors.get(k)) is None:
            return multipliers.dual(k)
        with np.errstate(all="ignore"):
            answer = answer_of(survey, compilation, found, data)
            gradient = answer.slopes_of(answer.tape(), answer.outline.moving).get(
                variable, np.zeros(variable.size)
            )
        sign = 1.0 if tree.operands(tree.expression(survey.constraints[k]))[0] is variable else -1.0
        copies, gradient = (
            sum(other is variable for other in survey.mirrors.values()),
            gradient.reshape(variable.shape),
        )
        return sign * (gradient.T - gradient) / (4 * copies * multipliers.length)

    return dual


def _scales(program: Program, x: Array) -> tuple[Array | float, float]:
    goal = program.objective
    if goal.scaling is not None and not program.any_point:
        return goal.scaling, norm(goal.scaling * goal.gradient(x))
    scaling = column_scaling(program)
    (length, gradient_norm), bends = (
        typical_sizes(program, x, scaling),
        [hessian_diagonal(program) * scaling**2],
    )
    for block in program.blocks:
        if isinstance(term := block.piece, Term) and isinstance(term.function, Entrywise):
            curvatures = term.weights * term.function.curvature(term.inside(block.map.matvec(x)))
            bends.append(curvatures * row_lengths(block.map, scaling) ** 2)
    bend = np.concatenate(bends)
    bend = bend[(bend > 0) & (bend < STEEPEST)]
    curvature = float(np.median(bend)) if len(bend) else min(gradient_norm / length, STEEPEST) or 1.0
    return scaling / curvature**0.5, gradient_norm / curvature**0.5
