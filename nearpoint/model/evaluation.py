"""All the values of a model at one point, and how far each may move when the data move in their last digits."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from nearpoint.core.data import Array, largest
from nearpoint.maps import LinearMap, Outside
from nearpoint.model import graph
from nearpoint.model.atoms import Apply, Opaque, QuadForm, as_matrix
from nearpoint.model.expression import Expression
from nearpoint.model.leaves import Variable
from nearpoint.model.linear import Add, Concatenate

FAINT = 1e-4  # every entry of a variable counts as at least this share of the largest of any variable
SINGLE_PRECISION = 1e2  # the user's operator may work in float32, and so be this much less exact
BEYOND = 1e150  # stands for an infinite value, which a weight of 0 must still remove


class Evaluation:
    """`nodes` come after their operands, and `known` holds the variables. `slack` is the data's relative error.

    Without `user_code`, a function that the user's code defines is NaN: the point may be outside its domain.
    """

    def __init__(
        self, nodes: Sequence[Expression], known: dict[Any, Any], slack: float, user_code: bool
    ) -> None:
        self.values, self.slack, self._errors = known, slack, dict[Expression, Array]()
        self.doubts: dict[Expression, float] = {}  # further errors of single nodes
        self._least_size = FAINT * max(
            (largest(known[v]) for v in known if isinstance(v, Variable)), default=0.0
        )
        for node in nodes:
            if node in known:
                continue
            if node._linear or not node.has_variables:
                known[node] = graph.forward(node, known)
            elif isinstance(node, Opaque) and not user_code:
                known[node] = np.float64(np.nan)
            else:
                value = known[node] = graph.forward(node, known)
                if isinstance(node, Apply) and not np.isfinite(value).all():
                    known[node] = (
                        self._at_edge(node, value)
                        if user_code
                        else np.where(np.isfinite(value), value, np.nan)
                    )

    def _at_edge(self, node: Apply, value: Array) -> Array:
        """An answer may lie a rounding error outside a domain, and an entry that nothing uses anywhere."""
        operand, *data = (graph.dense(self.values[arg]) for arg in node._args)
        inside = np.nan_to_num(node._forward(np.maximum(operand, 0.0), *data), nan=BEYOND, posinf=BEYOND)
        return np.where(np.isfinite(value), value, inside)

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
