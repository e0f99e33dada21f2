"""Nonlinear expressions as functions of the flat vector, differentiated in reverse mode."""

from __future__ import annotations

from typing import Any

import numpy as np

from nearpoint import maps
from nearpoint.compile.expand import Affine, Expander, blame
from nearpoint.data import Array
from nearpoint.maps import LinearMap
from nearpoint.model import graph
from nearpoint.model.expression import Expression
from nearpoint.model.leaves import Variable


class Smooth:
    """An affine combination of atoms. The nodes' values at the last point are kept for its derivatives."""

    def __init__(self, affine: Affine, expand: Expander) -> None:
        self.affine, self.expand, self.layout = affine, expand, expand.layout
        nodes = graph.ordered(affine.atoms, lambda node: node.has_variables)
        self.variables = [node for node in nodes if isinstance(node, Variable)]
        self.inner = [node for node in nodes if node.has_variables and node._args]
        self.known: dict[Expression, Any] = {
            node: graph.evaluate(node) for node in nodes if not node.has_variables
        }
        for node, value in self.known.items():
            if not isinstance(value, LinearMap) and not np.isfinite(value).all():
                blame(node, next(str(user) for user in self.inner if any(arg is node for arg in user._args)))
        self.point: Array | None = None

    def _at(self, x: Array) -> dict[Expression, Any]:
        if self.point is None or not np.array_equal(x, self.point):
            self.point, known = None, self.known
            for variable in self.variables:
                known[variable] = self.layout.value(variable, x)
            for node in self.inner:
                known[node] = graph.forward(node, known)
            self.point = x.copy()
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

    def pullback(self, x: Array, cotangent: Array) -> Array:
        known, (linear, atoms, _) = self._at(x), self.affine
        flowing = {atom: outer.rmatvec(cotangent) for atom, outer in atoms.items()}
        for node in reversed(self.inner):
            seed = flowing.pop(node, None)
            if seed is not None:
                operands = [known[arg] for arg in node._args]
                for k, arg in enumerate(node._args):
                    if arg.has_variables:
                        part = node._pullback(k, operands, seed)
                        flowing[arg] = flowing[arg] + part if arg in flowing else part
        total = np.zeros(len(x)) if linear is None else np.array(linear.rmatvec(cotangent))
        for variable in self.variables:
            if variable in flowing:
                total += self.layout.map(variable).rmatvec(flowing[variable])
        return total
