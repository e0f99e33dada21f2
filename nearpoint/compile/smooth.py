"""Nonlinear expressions as functions of the flat vector, differentiated in reverse mode."""

from __future__ import annotations

from typing import Any

import numpy as np

from nearpoint import maps
from nearpoint.compile.expand import Affine, Expander, blame
from nearpoint.core.data import Array
from nearpoint.functions.base import Function
from nearpoint.maps import LinearMap
from nearpoint.model import graph, tree
from nearpoint.model.atoms import Apply
from nearpoint.model.expression import Expression
from nearpoint.model.leaves import Variable
from nearpoint.model.linear import MatMul


def _quick(operator: LinearMap) -> LinearMap:
    """One row that is mostly full, as an array: a sparse product has ten times the overhead."""
    is_full = (
        operator.kind == "sparse" and operator.shape[0] == 1 and 4 * operator.entries >= operator.shape[1]
    )
    return maps.Matrix(operator.dense()) if is_full else operator


class Smooth:
    """An affine combination of atoms. A node is evaluated again only when one of its variables has moved."""

    def __init__(self, affine: Affine, expand: Expander) -> None:
        atoms = {atom: _quick(outer) for atom, outer in affine.atoms.items()}
        affine = affine._replace(linear=affine.linear and _quick(affine.linear), atoms=atoms)
        self.affine, self.expand, self.layout = affine, expand, expand.layout
        nodes = graph.ordered(affine.atoms, lambda node: node.has_variables)
        self.variables = [node for node in nodes if isinstance(node, Variable)]
        self.inner = [node for node in nodes if node.has_variables and tree.operands(node)]
        self.known: dict[Expression, Any] = {
            node: graph.evaluate(node) for node in nodes if not node.has_variables
        }
        for user in self.inner:
            for arg in (
                () if isinstance(user, Apply) else tree.operands(user)
            ):  # a norm's order may be infinite
                value = self.known.get(arg, 0.0)
                if not isinstance(value, LinearMap) and not np.isfinite(value).all():
                    blame(arg, str(user))
        # Bit k is set in the mask of each node that depends on variable k.
        self.masks: dict[Expression, int] = {variable: 1 << k for k, variable in enumerate(self.variables)}
        for node in self.inner:
            self.masks[node] = 0
            for arg in tree.operands(node):
                self.masks[node] |= self.masks.get(arg, 0)
        self.seen: dict[Variable, Array] = {}
        self.stale = 0

    def nonnegative(self) -> list[Array]:
        """Entries of x under a function that has no value below 0, so that they cannot be negative."""
        found = []
        for node in self.inner:
            function = self._function(node)
            if not (isinstance(node, Apply) and function and tree.is_affine(node.operand)):
                continue
            if function.traits.domain and not function.traits.needs_sign:
                operand = self.expand(node.operand)
                gather = maps.as_gather(operand.map(self.layout.width))
                if gather is not None:
                    found.append(gather.positions[(gather.weights > 0) & (operand.offset == 0)])
        return found

    def least(self) -> float:
        """The constant, if the rest is a sum of losses, which are never negative; else −∞."""
        linear, atoms, offset = self.affine
        for atom, outer in atoms.items():
            function = self._function(atom)
            if not (function and function.traits.is_loss) or outer.rmatvec(np.ones(1)).min(initial=0) < 0:
                return -np.inf
        return float(offset[0]) if linear is None else -np.inf

    def _function(self, node: Expression) -> Function | None:
        return (
            node.function([self.known[arg] for arg in tree.operands(node)[1:]])
            if isinstance(node, Apply)
            else None
        )

    def _at(self, x: Array) -> dict[Expression, Any]:
        for variable in self.variables:
            entries = x[self.layout.spans[variable]]
            if variable not in self.seen or (entries != self.seen[variable]).any():
                value = self.known[variable] = self.layout.value(variable, x)
                self.seen[variable] = entries.copy() if tree.is_symmetric(variable) else value.ravel()
                self.stale |= self.masks[variable]
        if self.stale:
            for node in self.inner:
                if self.masks[node] & self.stale:
                    self.known[node] = graph.forward(node, self.known)
            self.stale = 0
        return self.known

    def values(self, x: Array) -> Array:
        known, (linear, atoms, total) = self._at(x), self.affine
        for atom, outer in atoms.items():
            total = total + outer.matvec(np.ravel(known[atom]))
        return total if linear is None else total + linear.matvec(x)

    def jacobian(self, x: Array) -> LinearMap:
        known, (linear, atoms, _) = self._at(x), self.affine
        parts = [maps.compose(outer, self.expand.jacobian(atom, known)) for atom, outer in atoms.items()]
        return maps.add(parts if linear is None and parts else [self.affine.map(len(x)), *parts])

    def pullback(self, x: Array, cotangent: Array, columns: Array | slice = slice(None)) -> Array:
        self._at(x)
        linear, atoms, _ = self.affine
        first, last = (
            (columns.indices(len(x))[:2]) if isinstance(columns, slice) else (columns[0], columns[-1] + 1)
        )
        spans = self.layout.spans
        wanted = [v for v in self.variables if spans[v].start < last and first < spans[v].stop]
        mask = sum(self.masks[variable] for variable in wanted)
        flowing = {atom: outer.rmatvec(cotangent) for atom, outer in atoms.items() if self.masks[atom] & mask}
        graph.reverse_sweep(
            self.inner, flowing, lambda arg: self.masks.get(arg, 0) & mask, self._pullback, keep=False
        )
        total = np.zeros(len(x)) if linear is None else np.array(linear.rmatvec(cotangent))
        for variable in wanted:
            if tree.is_symmetric(variable):
                total += self.layout.map(variable).rmatvec(flowing[variable])
            else:
                total[spans[variable]] += flowing[variable]
        return total[columns]

    def _pullback(self, node: Expression, k: int, cotangent: Array) -> Array:
        return tree.pullback(node, k, [self.known[arg] for arg in tree.operands(node)], cotangent)

    def magnitude(self, x: Array) -> float:
        """A running error bound: each node's value, times the derivative of the result in that node."""
        known, (linear, atoms, offset) = self._at(x), self.affine
        ones = np.ones(len(offset))
        total = np.abs(offset).sum() + (0.0 if linear is None else linear.absolute.matvec(np.abs(x)).sum())

        def step(node: Expression, k: int, cotangent: Array) -> Array:
            nonlocal total
            operands = [known[arg] for arg in tree.operands(node)]
            part = size = tree.pullback(node, k, operands, cotangent)
            if isinstance(node, MatMul):  # its terms may cancel, and are no nodes of their own
                size = tree.partial(node, k, operands).absolute.rmatvec(np.abs(cotangent))
            total += np.abs(size) @ np.abs(np.ravel(operands[k]))
            return part

        seeds = {atom: outer.rmatvec(ones) for atom, outer in atoms.items()}
        flow = graph.reverse_sweep(self.inner, seeds, self.masks.__contains__, step)
        for node in self.inner:
            total += np.abs(flow[node]) @ (np.abs(np.ravel(known[node])) + getattr(node, "cancelled", 0.0))
        return float(total)
