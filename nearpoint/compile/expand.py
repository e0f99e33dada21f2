"""Expanding an expression into a linear map of the variables, its nonlinear atoms, and an offset.

The walk runs from the root down, carrying the map from each node to the root, as reverse-mode
differentiation does. A long sum therefore costs time in proportion to its length.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, NoReturn

import numpy as np

from nearpoint import maps
from nearpoint.compile.layout import Layout
from nearpoint.core import limits
from nearpoint.core.data import Array, Shape, compact, filled
from nearpoint.core.labels import entry_text
from nearpoint.errors import ModelError
from nearpoint.maps import Gather, LinearMap, Row
from nearpoint.model import graph, tree
from nearpoint.model.expression import Expression
from nearpoint.model.leaves import Parameter, Variable
from nearpoint.model.linear import Add, Concatenate, Multiply, Take


class Affine(NamedTuple):
    """linear @ x + Σ map @ atom + offset."""

    linear: LinearMap | None
    atoms: dict[Expression, LinearMap]
    offset: Array

    def under(self, outer: LinearMap) -> Affine:
        return Affine(
            None if self.linear is None else maps.compose(outer, self.linear),
            {atom: maps.compose(outer, inner) for atom, inner in self.atoms.items()},
            compact(outer.matvec(self.offset)),
        )

    def plus(self, other: Affine) -> Affine:
        linear = [part for part in (self.linear, other.linear) if part is not None]
        atoms = self.atoms | other.atoms
        atoms.update({a: maps.add([self.atoms[a], other.atoms[a]]) for a in self.atoms if a in other.atoms})
        return Affine(maps.add(linear) if linear else None, atoms, self.offset + other.offset)

    def map(self, width: int) -> LinearMap:
        """The linear part, even if it is zero."""
        return maps.zero(len(self.offset), width) if self.linear is None else self.linear


@dataclass(slots=True)
class _Structure:
    """An expansion whose offset is still to be evaluated, so that it outlives a change of the offset."""

    size: int
    linear: LinearMap | None = None
    atoms: dict[Expression, LinearMap] = field(default_factory=dict)
    entries: list[tuple[float, Expression, int]] = field(default_factory=list)  # factor · constant[position]
    constants: list[tuple[LinearMap, Expression, Shape]] = field(default_factory=list)
    joins: list[tuple[LinearMap, list[_Structure]]] = field(default_factory=list)
    versions: dict[Parameter, int] = field(default_factory=dict)  # of the parameters in the maps

    def number(self) -> float:
        return sum([c * float(tree.data(node).flat[at]) for c, node, at in self.entries], 0.0)

    def offset(self) -> Array:
        if not (self.constants or self.joins):
            if self.size != 1:
                return filled(self.size, 0.0)
            return np.array([self.number()])
        parts = [outer.matvec(np.concatenate([p.offset() for p in join])) for outer, join in self.joins]
        for outer, node, shape in self.constants:
            value = tree.data(node)
            parts.append(
                outer.matvec((value if node.shape == shape else np.broadcast_to(value, shape)).reshape(-1))
            )
        return compact(sum(parts[1:], parts[0]))


class NotFinite(ModelError):
    """Data are infinite in a place that takes only numbers."""


def blame(expression: Expression, where: str) -> NoReturn:
    """Raise the error for an expression whose data are not finite, naming the leaf at fault."""
    for leaf in graph.leaves([expression]):
        is_array = not leaf.has_variables and not isinstance(tree.held(leaf), LinearMap)
        if is_array and (bad := ~np.isfinite(data := tree.data(leaf))).any():
            entry = entry_text(int(bad.argmax()), leaf.shape, tree.declared_labels(leaf) or tree.labels(leaf))
            raise NotFinite(
                f"{tree.title(leaf)} in {where} is {data.flat[bad.argmax()]}{entry}; give a finite number there"
            )
    raise ModelError(
        f"the data in {where} work out to NaN or infinity; look for a division by 0 or an overflow"
    )


class Expander:
    """Expands expressions over one layout. With `keep`, maps are reused until a parameter in them changes.

    `known` holds the values that the maps are made from, where those are not the present ones.
    """

    def __init__(
        self, layout: Layout, keep: bool = False, known: dict[Expression, Any] | None = None
    ) -> None:
        self.layout, self._known = layout, known
        self._kept: dict[Expression, _Structure] | None = {} if keep else None

    def __call__(self, expression: Expression) -> Affine:
        limits.look()
        structure = None if self._kept is None else self._kept.get(expression)
        if structure is None or any(tree.version(p) != version for p, version in structure.versions.items()):
            structure = self._structure(expression, None)
            if self._kept is not None:
                self._kept[expression] = structure
        return Affine(structure.linear, structure.atoms, structure.offset())

    def row(self, expression: Expression) -> tuple[LinearMap, float] | None:
        """A scalar expression of fixed, finite data as a row and a number, with no array made; else None."""
        if expression.size != 1 or tree.has_parameters(expression) or not tree.is_affine(expression):
            return None
        structure = self._scalar(expression)
        if structure is None or structure.linear is None or not math.isfinite(number := structure.number()):
            return None
        return structure.linear, number

    def maps_of(self, expression: Expression) -> tuple[LinearMap | None, dict[Expression, LinearMap], bool]:
        """The expansion without its offset, and whether it is the same for all values of the parameters."""
        structure = self._structure(expression, None)
        return structure.linear, structure.atoms, not structure.versions

    def jacobian(self, expression: Expression, values: dict[Expression, Any]) -> LinearMap:
        """The derivative at the point where the nodes have these values."""
        return self._structure(expression, values).linear or maps.zero(expression.size, self.layout.width)

    def _structure(self, root: Expression, values: dict[Expression, Any] | None) -> _Structure:
        scalar = self._scalar(root) if root.size == 1 and tree.is_affine(root) else None
        return scalar or self._general(root, values)

    def _coefficient(self, node: Expression, user: Expression, structure: _Structure) -> Any:
        value = graph.evaluate(node, self._known)
        if tree.has_parameters(node):
            structure.versions.update(
                {p: tree.version(p) for p in graph.leaves([node]) if isinstance(p, Parameter)}
            )
        if not isinstance(value, LinearMap) and not np.isfinite(value).all():
            blame(node, str(user))
        return value

    def _scalar(self, root: Expression) -> _Structure | None:
        """One row, followed entry by entry in plain Python. None if it takes more than that."""
        structure = _Structure(1)
        row: dict[int, float] = {}
        pending, seen = [(root, 0, 1.0)], set()
        while pending:
            node, at, factor = pending.pop()
            if not node.has_variables:
                structure.entries.append((factor, node, at))
            elif isinstance(node, Take):
                index = node.picks
                at = at if index is None else index if isinstance(index, int) else int(index[at])
                pending.append((tree.operands(node)[0], at, factor))
            elif isinstance(node, Variable):
                column = self.layout.column(node, at)
                row[column] = row.get(column, 0.0) + factor
            elif isinstance(node, Add | Multiply) and (id(node), at) not in seen:
                seen.add((id(node), at))  # a shared node would be walked once for each path to it
                left, right = tree.operands(node)
                if left.size not in (1, node.size) or right.size not in (1, node.size):
                    return None
                if isinstance(node, Add):
                    pending += ((right, at % right.size, factor * node.sign), (left, at % left.size, factor))
                else:
                    arg, data = (left, right) if left.has_variables else (right, left)
                    scale = graph.dense(self._coefficient(data, node, structure)).flat[at % data.size]
                    pending.append((arg, at % arg.size, factor * float(scale)))
            else:
                return None
        structure.linear = Row(row, self.layout.width) if row else None
        return structure

    def _general(self, root: Expression, values: dict[Expression, Any] | None) -> _Structure:
        def passes_through(node: Expression) -> bool:
            return node.has_variables and (tree.is_linear(node) or values is not None)

        structure, linear = _Structure(root.size), []
        incoming: dict[Expression, list[LinearMap]] = {root: [maps.diagonal(root.size)]}
        order = graph.ordered([root], lambda node: passes_through(node) and not isinstance(node, Concatenate))
        for node in reversed(order):
            limits.look()
            if node not in incoming:
                continue
            outer = maps.add(incoming.pop(node))
            if not node.has_variables:
                structure.constants.append((outer, node, node.shape))
            elif isinstance(node, Variable):
                linear.append(maps.compose(outer, self.layout.map(node)))
            elif not passes_through(node):
                structure.atoms[node] = maps.add([outer, *filter(None, [structure.atoms.get(node)])])
            elif isinstance(node, Concatenate):
                linear += self._join(
                    outer, [self._structure(arg, values) for arg in tree.operands(node)], structure
                )
            else:
                operands = self._operands(node, values, structure)
                for k, arg in enumerate(tree.operands(node)):
                    if arg.has_variables:
                        incoming.setdefault(arg, []).append(
                            maps.compose(outer, tree.partial(node, k, operands))
                        )
                    elif isinstance(node, Add) and values is None:
                        structure.constants.append(
                            (maps.scaled(outer, node.sign if k else 1.0), arg, node.shape)
                        )
        structure.linear = maps.add(linear) if linear else None
        return structure

    def _operands(
        self, node: Expression, values: dict[Expression, Any] | None, structure: _Structure
    ) -> Sequence[Any]:
        if isinstance(node, Add):
            return ()
        if values is not None:
            return [values[arg] for arg in tree.operands(node)]
        return [
            None if arg.has_variables else self._coefficient(arg, node, structure)
            for arg in tree.operands(node)
        ]

    def _join(self, outer: LinearMap, parts: list[_Structure], structure: _Structure) -> list[LinearMap]:
        structure.joins.append((outer, parts))
        total, first, width = outer.shape[1], 0, self.layout.width
        for part in parts:
            structure.versions.update(part.versions)
            for atom, operator in part.atoms.items():
                place = maps.Matrix(Gather(slice(first, first + part.size), total).sparse.T)
                placed = maps.compose(outer, maps.compose(place, operator))
                structure.atoms[atom] = maps.add([placed, *filter(None, [structure.atoms.get(atom)])])
            first += part.size
        if all(part.linear is None for part in parts):
            return []
        blanks = (Row({}, width) if part.size == 1 else maps.zero(part.size, width) for part in parts)
        return [maps.compose(outer, maps.stack([p.linear or blank for p, blank in zip(parts, blanks)]))]
