"""Tangents and cotangents through a model's expressions, at one point. A cotangent is flat."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from nearpoint.core.data import Array
from nearpoint.maps import Gather, LinearMap, Matrix
from nearpoint.model import graph, tree
from nearpoint.model.atoms import Apply, Opaque, QuadForm, as_matrix
from nearpoint.model.expression import Expression
from nearpoint.model.graph import add
from nearpoint.model.linear import Convolve, MatMul, Multiply

STEEP = 1e150  # stands for an infinite slope, which a weight of 0 must still remove
Flow = dict[Expression, Any]


def finite(slopes: Array) -> Array:
    return slopes if np.isfinite(slopes).all() else np.nan_to_num(slopes, posinf=STEEP, neginf=-STEEP)


def from_datum(node: Apply, slopes: Array) -> Gather:
    """The map from a function's datum to its runs, with a slope for each."""
    datum = tree.operands(node)[1]
    positions = np.broadcast_to(tree.positions(datum) if datum.size > 1 else 0, node.shape)
    return Gather(positions.ravel(), datum.size, finite(slopes))


class Tape:
    """A function's `gradients` may be set from outside, where the multipliers know better than the point does."""

    def __init__(self, values: dict[Expression, Any]) -> None:
        self.values = values
        self.gradients: dict[Expression, Array] = {}  # with a run in each row
        self.points: dict[Expression, Array] = {}  # at which those hold, if not at the operand's value

    def operands(self, node: Expression) -> list[Any]:
        found = [self.values[arg] for arg in tree.operands(node)]
        return found if tree.takes_maps(node) else list(map(graph.dense, found))

    def gradient(self, node: Expression) -> Array:
        """Of a nonlinear node in its first operand; of an opaque one in all, one after another."""
        if node not in self.gradients:
            operands = self.operands(node)
            if isinstance(node, Opaque):
                found = np.concatenate([*map(np.ravel, node.slopes(operands))])
            else:
                found = tree.pullback(node, 0, operands, np.ones(node.size))
            self.gradients[node] = finite(found.reshape(node.size, found.size // max(node.size, 1)))
        return self.gradients[node]

    def _in_datum(self, node: Apply) -> Gather:
        operand, *data = self.operands(node)
        u = self.points.get(node, operand).ravel()
        return from_datum(node, node.function(data).in_datum(u, self.gradient(node).ravel(), 0 * u)[0])

    def _slopes(self, node: Expression, k: int) -> Array:
        if not isinstance(node, Opaque):
            return self.gradient(node)
        first = sum(arg.size for arg in tree.operands(node)[:k])
        return self.gradient(node)[:, first : first + tree.operands(node)[k].size]

    def push(self, nodes: Sequence[Expression], tangents: Flow, extra: Flow | None = None) -> Flow:
        """Add to the tangents of some leaves those of the nodes that use them. Some nodes may have `extra` parts."""
        for node in nodes:
            moved = [(k, tangents[arg]) for k, arg in enumerate(tree.operands(node)) if arg in tangents]
            if not moved:
                continue
            if tree.is_linear(node) and not isinstance(node, Multiply | MatMul | Convolve):
                each = (
                    graph.dense(tangents[a]) if a in tangents else np.zeros(a.shape)
                    for a in tree.operands(node)
                )
                tangents[node] = tree.forward(node, *each)
            else:
                tangents[node] = np.reshape(sum(self._pushed(node, k, t) for k, t in moved), node.shape)
            if extra and node in extra:
                tangents[node] = tangents[node] + extra[node].reshape(node.shape)
        return tangents

    def _pushed(self, node: Expression, k: int, tangent: Any) -> Array:
        if tree.is_linear(node) or (k and isinstance(node, QuadForm)):
            return tree.forward(node, *self.replaced(node, k, tangent))
        change = np.ravel(graph.dense(tangent))
        if k and isinstance(node, Apply):
            return self._in_datum(node).matvec(change)
        slopes = self._slopes(node, k)
        return (slopes * change.reshape(slopes.shape)).sum(axis=1)

    def replaced(self, node: Expression, k: int, value: Any) -> list[Any]:
        """The operands' values, with another in place k."""
        operands = self.operands(node)
        operands[k] = value if tree.takes_maps(node) else graph.dense(value)
        return operands

    def reverse_sweep(self, nodes: Sequence[Expression], flow: Flow, to_parameters: bool) -> Flow:
        """Pass the cotangents of the nodes on, towards the parameters or else towards the variables."""
        return graph.reverse_sweep(
            nodes, flow, graph.towards(to_parameters), functools.partial(self.pass_on, flow)
        )

    def pass_on(
        self, flow: Flow, node: Expression, k: int, cotangent: Array, operands: Sequence[Any] | None = None
    ) -> None:
        """Add a node's cotangent to that of operand k."""
        arg = tree.operands(node)[k]
        if isinstance(node, MatMul):
            operands = operands or self.operands(node)
            if isinstance(operands[k], LinearMap):
                both = (cotangent.reshape(node.shape), graph.dense(operands[1 - k]))
                # The axis that the matrix acts on goes last.
                axes = (-1, -1) if k else 2 * (max(both[1].ndim - 2, 0),)
                rows = [np.moveaxis(a, axis, -1).reshape(-1, a.shape[axis]) for a, axis in zip(both, axes)]
                return self.add_outer(flow, arg, *(rows[::-1] if k else rows))
        if tree.is_linear(node):
            part = tree.pullback(node, k, operands or self.operands(node), cotangent)
        elif k and isinstance(node, QuadForm):
            u = np.ravel(graph.dense(self.operands(node)[0]))[None]
            return self.add_outer(flow, arg, cotangent * u, u)
        elif k and isinstance(node, Apply):
            part = self._in_datum(node).rmatvec(cotangent)
        else:
            part = (self._slopes(node, k) * cotangent[:, None]).ravel()
        add(flow, arg, part)

    def add_outer(self, flow: Flow, matrix: Expression, left: Array, right: Array) -> None:
        """Add leftᵀ right to a matrix's cotangent. That of a sparse one is kept on its entries, under its map."""
        value = self.values[matrix]
        if not isinstance(value, LinearMap):
            add(flow, matrix, (left.T @ right).ravel())
        elif isinstance(value, Matrix):
            rows, columns = sp.coo_array(value.matrix).coords
            add(flow, value, sum(a[rows] * b[columns] for a, b in zip(left, right)))  # type: ignore[arg-type]

    def cross_back(self, flow: Flow, node: Expression, k: int, weights: Array, tangents: Flow) -> None:
        """For a product whose operand k is data: its share of the gradient, in those data, of weights·tangent."""
        args = tree.operands(node)
        if isinstance(node, QuadForm):
            both = np.array([np.ravel(self.values[args[0]]), np.ravel(tangents[args[0]])])
            self.add_outer(flow, args[k], weights * both, both[::-1])
        else:
            self.pass_on(flow, node, k, weights, self.replaced(node, 1 - k, tangents[args[1 - k]]))

    def cross_forward(self, flow: Flow, node: Expression, k: int, weights: Array, change: Any) -> None:
        """The transpose: what a change of those data adds to the cotangent of the other operand."""
        if isinstance(node, QuadForm):
            u, matrix = np.ravel(self.operands(node)[0]), as_matrix(change)
            add(flow, tree.operands(node)[0], weights * (matrix.matvec(u) + matrix.rmatvec(u)))
        else:
            self.pass_on(flow, node, 1 - k, weights, self.replaced(node, k, change))
