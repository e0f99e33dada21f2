"""One pass over a model: its variables and parameters, and the checks that need all of it."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from nearpoint.core.data import is_operator
from nearpoint.core.memo import Memo
from nearpoint.errors import ModelError, source_of
from nearpoint.maps import Outside
from nearpoint.model import graph, missing, tree
from nearpoint.model.atoms import Callback
from nearpoint.model.constraints import Comparison, Constraint, Membership, Objective
from nearpoint.model.expression import Expression
from nearpoint.model.labels import Labelling
from nearpoint.model.leaves import Leaf, Parameter, Variable
from nearpoint.model.linear import Take
from nearpoint.sets.interface import hooks, members, saved_name


def parameters_in(roots: Sequence[Expression]) -> list[Parameter]:
    if not any(tree.has_parameters(root) for root in roots):
        return []
    return [n for n in graph.ordered(roots, lambda n: tree.has_parameters(n)) if isinstance(n, Parameter)]


class Survey:
    """What a model holds.

    After the `stated` ones, `constraints` has those that its variables declare, and from `first_implied` on those that
    are `implied` by its objective, and the bounds of its boolean entries.
    """

    def __init__(
        self,
        objective: Objective | None,
        constraints: Sequence[Constraint],
        implied: Sequence[Constraint] = (),
    ) -> None:
        self.objective = objective
        roots = [] if objective is None else [tree.expression(objective)]
        self.nodes = graph.ordered([*roots, *(root for c in constraints for root in tree.roots(c))])
        self.variables = [node for node in self.nodes if isinstance(node, Variable)]
        declarations = [(v, c) for v in self.variables for c in tree.declared(v)]
        self.whole = [
            v for v in self.variables if tree.whole(v) is not None
        ]  # the variables with whole entries
        self.implied = list(implied)
        self.constraints = [*constraints, *(c for _, c in declarations), *implied]
        self.constraints += [c for v in self.whole for c in tree.implied(v)]
        self.sources = [
            *constraints,
            *(tree.shown(v) for v, _ in declarations),
        ]  # what the user holds for each
        self.stated, self.first_implied = len(constraints), len(self.sources)
        if declared := [root for c in self.constraints[len(constraints) :] for root in tree.roots(c)]:
            self.nodes = list(dict.fromkeys([*self.nodes, *graph.ordered(declared)]))
        self._leaves = [node for node in self.nodes if isinstance(node, Leaf)]
        self.parameters = [leaf for leaf in self._leaves if isinstance(leaf, Parameter)]
        self._labelled = [c for c in constraints if isinstance(c, Membership) and hooks(c.region).labels]
        self._labels = [axis for c in self._labelled for axis in hooks(c.region).labels]
        self._labels += [axis for node in self.nodes if tree.operands(node) for axis in tree.labels(node)]
        self._declares = any(map(tree.declared_labels, self.nodes))
        self._leaves = [
            v
            for v in self._leaves
            if not v.has_variables
            and (tree.has_parameters(v) or not tree.is_plain(v) or isinstance(tree.held(v), Outside))
        ]
        self._verified: set[Outside] = set()
        self.memo = Memo()  # for what others make of the model alone

    @cached_property
    def mirrors(self) -> dict[int, Variable]:
        """The constraints X == X.T by position, each with its variable. A convex form keeps a triangle of that."""
        found = ((k, _mirrored(c)) for k, c in enumerate(self.constraints) if isinstance(c, Comparison))
        return {k: variable for k, variable in found if variable is not None}

    def with_mirrors(self, conflict: Sequence[int]) -> Sequence[int]:
        """Constraints that clash, with the mirrors of their variables, on which that may rest."""
        if not (conflict and self.mirrors):
            return conflict
        nodes = set(
            graph.ordered(root for k in conflict if k >= 0 for root in tree.roots(self.constraints[k]))
        )
        return sorted({*conflict, *(k for k, variable in self.mirrors.items() if variable in nodes)})

    def versions(self) -> list[int]:
        return [tree.version(parameter) for parameter in self.parameters]

    def name(self, owner: int) -> str:
        return "objective" if owner < 0 else self.constraints[owner].name

    def verify(self) -> None:
        """Check the data as they now stand."""
        for leaf in self._leaves:
            value = tree.forward(leaf)
            if isinstance(value, Outside) and value not in self._verified:
                try:
                    value.verify()
                except ModelError as error:
                    raise ModelError(f"in {self.user_of(leaf)}: {error}") from error.__cause__
                self._verified.add(value)
                value.what = f"the operator in {self.user_of(leaf)}"
        indexes = [*self._labels, *(axis for leaf in self._leaves for axis in tree.labels(leaf))]
        if indexes or self._declares:
            self.memo.get("labels", indexes, lambda: self._compare(indexes))
        if any(map(tree.is_missing, self._leaves)):
            self.memo.get("missing", (), self._refuse_missing, self.versions())

    def _compare(self, indexes: Sequence[Any]) -> None:
        try:
            labelling = Labelling(self.nodes if self._declares else ())
        except ModelError as error:
            raise self.located(error) from None
        for constraint in self._labelled:
            labelling.beside(constraint.arranged, hooks(constraint.region).labels)
        labelling.compare(indexes)

    def _refuse_missing(self) -> None:
        goal = [] if self.objective is None else [tree.expression(self.objective)]
        if missing.first_that_counts(
            [*goal, *(r for c in self.constraints for r in tree.roots(c))], self._leaves
        ):
            missing.refuse(goal, "the objective")
            for constraint in self.constraints:
                missing.refuse(tree.roots(constraint), f"the constraint {constraint.name}")

    def has_user_code(self) -> bool:
        """Whether a solve, at the parameters' present values, calls an operator, a function or a set of the user's."""
        return any(isinstance(tree.held(leaf), Outside) for leaf in self._leaves) or self.memo.get(
            "user code", (), self._has_fixed_user_code
        )

    def _has_fixed_user_code(self) -> bool:
        regions = [s for c in self.constraints if isinstance(c, Membership) for s in _sets_in(c.given)]
        given = (value for region in regions for value in hooks(region).arguments.values())
        return (
            any(isinstance(node, Callback) for node in self.nodes)
            or not all(map(saved_name, regions))
            or any(map(is_operator, given))
        )

    def located(self, error: ModelError) -> ModelError:
        """The error, saying where in the model the user's code failed, if that is what happened."""
        source = source_of(error)
        return error if source is None else ModelError(f"in {self.user_of(source)}: {error}")

    def user_of(self, part: object) -> str:
        """The first constraint that holds a node or a set, or else the objective."""
        for constraint in self.constraints:
            regions = _sets_in(constraint.region) if isinstance(constraint, Membership) else []
            if any(other is part for other in (*regions, *graph.ordered(tree.roots(constraint)))):
                return f"the constraint {constraint.name}"
        return "the objective"


def _mirrored(constraint: Comparison) -> Variable | None:
    sides = tree.operands(tree.expression(constraint))
    for one, other in (sides, sides[::-1]) if constraint.relation == "==" else ():
        if isinstance(one, Variable) and isinstance(other, Take) and tree.operands(other)[0] is one:
            is_square = one.ndim == 2 and one.shape == other.shape == one.shape[::-1]
            if is_square and np.array_equal(np.asarray(other.picks), tree.positions(one).T.ravel()):
                return one
    return None


def _sets_in(region: Any) -> list[Any]:
    """A set, and the members of a union."""
    return [region, *(nested for member in members(region) for nested in _sets_in(member))]
