"""The part of a model's optimality conditions that no value changes: which expressions carry multipliers.

A constraint is taken as it was written, whatever the compiler made of it. A polyhedral set that unfolds becomes
rows over its own arguments, so that those are differentiated like any other data.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from nearpoint.compile.layout import Layout
from nearpoint.compile.multipliers import Multipliers
from nearpoint.compile.sides import sides_of
from nearpoint.compile.survey import Survey
from nearpoint.core.data import Array
from nearpoint.core.memo import Memo
from nearpoint.functions.quadratic import SumSquares
from nearpoint.maps import LinearMap
from nearpoint.model import graph, tree
from nearpoint.model.atoms import Apply, Opaque, QuadForm
from nearpoint.model.constraints import Comparison, Membership
from nearpoint.model.expression import Expression
from nearpoint.model.linear import Concatenate, Convolve, MatMul, Multiply
from nearpoint.sets.interface import hooks

SHORT, MANY = 8, 8  # with more than so many constraints of so few rows, those are taken as one


class Source(NamedTuple):
    """Where the multipliers of some rows come from: a comparison, or one side of a part of a set."""

    constraint: int
    part: int | None = None
    side: float = 0.0  # 1 for the upper, −1 for the lower, and 0 for an equation

    def multipliers(self, given: Multipliers) -> Array:
        if self.part is None:
            return given.multiplier(self.constraint).ravel()
        y = given.shares(self.constraint)[self.part].y
        return np.maximum(self.side * y, 0.0) if self.side else y


class RowGroup(NamedTuple):
    """root ≤ 0, and root = 0 in the entries that are `equal`."""

    root: Expression
    equal: Array
    sources: Sequence[Source]


class Outline:
    """`squared` is the norm that the objective has been replaced by the square of, if there is one."""

    def __init__(self, survey: Survey, squared: Expression | None, data: Mapping[Any, Any]) -> None:
        self.variables, self.parameters = survey.variables, survey.parameters
        self.layout = Layout(survey.variables, set(survey.mirrors.values()))
        self.objective = None if survey.objective is None else tree.expression(survey.objective)
        if squared is not None:
            self.objective = Apply(SumSquares, squared.shape, tree.operands(squared)[0])
        self.members: dict[int, Membership] = {}
        self.groups = _joined(list(self._rows(survey, data)))
        roots = [root for member in self.members.values() for root in tree.roots(member)]
        roots += [group.root for group in self.groups]
        self.constraints_vary = any(map(tree.has_parameters, roots))
        self.nodes = graph.ordered([*([] if self.objective is None else [self.objective]), *roots])
        self.atoms = [node for node in self.nodes if node.has_variables and not tree.is_linear(node)]
        # What each atom is a function of. An opaque one takes its data as it takes its variables.
        self.operands = {
            atom: Concatenate(*tree.operands(atom)) if isinstance(atom, Opaque) else tree.operands(atom)[0]
            for atom in self.atoms
        }
        self.nodes = list(dict.fromkeys([*self.nodes, *self.operands.values()]))
        self.moving = [node for node in self.nodes if node.has_variables and tree.operands(node)]
        self.varying = [node for node in self.nodes if tree.has_parameters(node) and tree.operands(node)]
        # Each node that multiplies variables by parameters, with the position of the parameters' operand.
        self.products = [
            (node, k)
            for node in self.moving
            if isinstance(node, Multiply | MatMul | Convolve | QuadForm)
            for k, arg in enumerate(tree.operands(node))
            if tree.has_parameters(arg) and not arg.has_variables
        ]
        # The nodes whose derivative of the Lagrangian is needed, or leads to one that is.
        needed = {*self.atoms, *(node for node, _ in self.products)}
        self.weighed: list[Expression] = []
        for node in self.moving:
            if any(arg in needed for arg in tree.operands(node)):
                needed.add(node)
                self.weighed.append(node)
        self.fixed_maps: dict[Expression, tuple[LinearMap | None, dict[Expression, LinearMap]]] = {}
        self.memo = Memo()

    def __getstate__(self) -> dict[str, Any]:
        # Operands come before their users, so that pickle never has to recurse far.
        return {"nodes": self.nodes, **vars(self), "fixed_maps": {}, "memo": Memo()}

    def _rows(self, survey: Survey, data: Mapping[Any, Any]) -> Iterator[RowGroup]:
        for k, constraint in enumerate(survey.constraints):
            root = tree.expression(constraint)
            if not (root.size and root.has_variables) or k in survey.mirrors:
                continue
            if isinstance(constraint, Comparison):
                yield RowGroup(root, np.full(root.size, constraint.relation == "=="), [Source(k)])
                continue
            assert isinstance(constraint, Membership)
            if hooks(constraint.region).traits.unfolds:
                for side in sides_of(constraint, data):
                    equal = np.full(side.root.size, not side.sign)
                    yield RowGroup(side.root, equal, [Source(k, side.part, side.sign)])
            else:
                self.members[k] = constraint


def _joined(groups: list[RowGroup]) -> list[RowGroup]:
    """Short rows as one group for each kind, since a group costs a few hundred microseconds."""
    kinds: dict[object, list[RowGroup]] = {}
    for group in groups:
        is_short = group.root.size <= SHORT and len(groups) > MANY
        kinds.setdefault(tree.is_affine(group.root) if is_short else id(group), []).append(group)
    return [
        RowGroup(
            Concatenate(*(group.root for group in kind)),
            np.concatenate([group.equal for group in kind]),
            [source for group in kind for source in group.sources],
        )
        if len(kind) > 1
        else kind[0]
        for kind in kinds.values()
    ]
