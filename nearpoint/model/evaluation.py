"""All the values of a model at one point, and how far each may move when the data move in their last digits."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from nearpoint.core.data import LONG_VECTOR, Array, largest
from nearpoint.maps import LinearMap, Outside
from nearpoint.model import graph
from nearpoint.model.atoms import Apply, Opaque, QuadForm, as_matrix
from nearpoint.model.expression import Expression
from nearpoint.model.leaves import Variable
from nearpoint.model.linear import Add, Concatenate

FAINT = 1e-4  # every entry of a variable counts as at least this share of the largest of any variable
SINGLE_PRECISION = 1e2  # the user's operator may work in float32, and so be this much less exact
BEYOND = 1e150  # stands for an infinite value, which a weight of 0 must still remove


def _forward(node: Expression, values: dict[Any, Any], user_code: bool) -> Any:
    if isinstance(node, Opaque) and node.has_variables and not user_code:
        return np.float64(np.nan)
    value = graph.forward(node, values)
    if not (isinstance(node, Apply) and node.has_variables) or np.isfinite(value).all():
        return value
    if not user_code:
        return np.where(np.isfinite(value), value, np.nan)
    # An answer may lie a rounding error outside a domain, and an entry that nothing uses anywhere.
    operand, *data = (graph.dense(values[arg]) for arg in node._args)
    inside = np.nan_to_num(node._forward(np.maximum(operand, 0.0), *data), nan=BEYOND, posinf=BEYOND)
    return np.where(np.isfinite(value), value, inside)


class _OnDemand(dict[Expression, Any]):
    """A value is found when it is first read, and the long arrays on the way to it are let go."""

    def __init__(self, known: dict[Any, Any], user_code: bool) -> None:
        super().__init__(known)
        self._user_code = user_code

    @np.errstate(all="ignore")
    def __missing__(self, root: Expression) -> Any:
        order = [node for node in graph.ordered([root], lambda node: node not in self) if node not in self]
        last_users = {arg: node for node in order for arg in node._args if arg._args and arg not in self}
        for node in order:
            self[node] = _forward(node, self, self._user_code)
            for arg in node._args:
                if arg.size >= LONG_VECTOR and last_users.get(arg) is node:
                    self.pop(arg, None)
        return self[root]


class Evaluation:
    """`nodes` come after their operands, and `known` holds the variables. `slack` is the data's relative error.

    Without `user_code`, a function that the user's code defines is NaN: the point may be outside its domain.
    Unless it `keeps` them all, a large model's values are found as they are read.
    """

    def __init__(
        self,
        nodes: Sequence[Expression],
        known: dict[Any, Any],
        slack: float,
        user_code: bool,
        keeps: bool = False,
    ) -> None:
        self.values: dict[Any, Any] = known
        self.slack, self._errors = slack, dict[Expression, Array]()
        self.doubts: dict[Expression, float] = {}  # further errors of single nodes
        self._least_size = FAINT * max(
            (largest(known[v]) for v in known if isinstance(v, Variable)), default=0.0
        )
        if not keeps and any(isinstance(v, Variable) and v.size >= LONG_VECTOR for v in known):
            self.values = _OnDemand(known, user_code)
        else:
            for node in nodes:
                if node not in known:
                    known[node] = _forward(node, known, user_code)

    def read(self, node: Expression) -> Any:
        """A value that will seldom be read again, so that a long one is not kept."""
        value = self.values[node]
        if isinstance(self.values, _OnDemand) and node._args and node.size >= LONG_VECTOR:
            del self.values[node]
        return value

    def error(self, root: Expression) -> Array:
        """A bound on the move of each entry, as a flat array."""
        for node in graph.ordered([root], lambda node: node.has_variables and node not in self._errors):
            if node not in self._errors and not isinstance(self.values[node], LinearMap):
                size = np.abs(self.values[node]).ravel() + self._least_size * isinstance(node, Variable)
                self._errors[node] = self.slack * size
                if node.has_variables and node._args:
                    self._errors[node] += self._passed_on(node) + self.doubts.get(node, 0.0)
        return self._of(root)

    def _of(self, node: Expression) -> Array:
        found = self._errors.get(node)
        return self.slack * np.abs(graph.dense(self.values[node])).ravel() if found is None else found

    def _passed_on(self, node: Expression) -> Array:
        operands = [self.values[arg] for arg in node._args]
        if isinstance(node, Concatenate):
            return np.concatenate([self._of(arg) for arg in node._args])
        if isinstance(node, Apply):
            return self._through_function(node, [graph.dense(operand) for operand in operands])
        if isinstance(node, QuadForm):
            error, size = self._of(node._args[0]), np.abs(operands[0]).ravel()
            return (2 * size + error) @ as_matrix(operands[1]).absolute.matvec(error)
        total = sum(
            node._partial(k, operands).absolute.matvec(self._of(arg))
            for k, arg in enumerate(node._args)
            if arg.has_variables or isinstance(node, Add)
        )
        return total * (SINGLE_PRECISION if any(isinstance(part, Outside) for part in operands) else 1.0)

    def _through_function(self, node: Apply, operands: list[Array]) -> Array:
        """A step each way, and not the slope: that is 0 at the tip of a norm, and infinite at a root's."""
        point, value = operands[0].ravel(), self.values[node]
        step = np.where(node._gradients(operands).ravel() < 0, -1.0, 1.0) * self._of(node._args[0])
        moves = [np.abs(node._forward(point + sign * step, *operands[1:]) - value) for sign in (1, -1)]
        return np.nan_to_num(moves, posinf=0.0).max(axis=0).ravel()
