"""A model as rows and cones, with a column for each variable's entries and for the value of each convex atom.

An atom's column is at least its value. That is exact where nothing gains by raising it, so each of its weights must
be nonnegative. An atom that only the objective holds becomes a soft row, and needs no column.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from nearpoint import sets
from nearpoint.compile.entries import ONE, Declined, Entries, Linear, Slots, limit, simple, total
from nearpoint.compile.layout import Layout
from nearpoint.compile.sides import sides_of
from nearpoint.compile.survey import Survey
from nearpoint.core.data import Array
from nearpoint.core.traits import Traits
from nearpoint.functions import catalogue as f
from nearpoint.maps import LinearMap
from nearpoint.model import functions, graph, tree
from nearpoint.model.atoms import Apply, QuadForm, Root
from nearpoint.model.constraints import Comparison, Membership
from nearpoint.model.expression import Expression
from nearpoint.model.leaves import Constant, Variable, wrap
from nearpoint.model.linear import Mapped, MatMul, broadcast
from nearpoint.sets.interface import hooks, parse_order

LONG_SUM = 8  # entries, past which a running sum gets columns of its own, and a difference equation
OBJECTIVE = -1  # the owner of the rows that are no constraint's

# A constraint's multiplier, from those of the scalar rows and of the cones, and from the parameters' values.
Dual: TypeAlias = Callable[[Array, Array, Mapping[Any, Any]], Array]


class Rows(NamedTuple):
    """Scalar rows, whose multipliers' bounds and whose curvature are these numbers times any `weights`."""

    entries: Entries
    owner: int
    lower: float
    upper: float
    curvature: float = 0.0
    weights: Entries | None = None


class Cones(NamedTuple):
    entries: Entries
    owner: int
    length: int


class _Atom(NamedTuple):
    """Each of its columns bounds a function of a run of the operand."""

    traits: Traits
    operand: Entries
    first: int
    width: int


def _is_read(node: Expression) -> bool:
    """Whether its entries come from those of its operands."""
    return node.has_variables or (tree.has_parameters(node) and tree.is_linear(node))


class Writer:
    """Writes one model. `kept` says which columns are left."""

    def __init__(self, survey: Survey) -> None:
        assert survey.objective is not None
        self.layout, self.slots = Layout(survey.variables), Slots()
        self.rows: list[Rows] = []
        self.cones: list[Cones] = []
        self.signs: list[Entries] = []  # terms that must not be negative
        self._width, self._heights = self.layout.width, [0, 0]
        self._known: dict[Expression, Entries] = {}
        self._linear = Linear(self._entries_of, self.slots)
        self._sums: dict[Any, Entries] = {}
        self._atoms: list[_Atom] = []
        self._owner = OBJECTIVE
        goal = self.expand(tree.expression(survey.objective)).times(tree.sense(survey.objective))
        self.duals: list[Dual] = []
        for position, constraint in enumerate(survey.constraints):
            self._owner, size = position, tree.expression(constraint).size
            write: Any = self._comparison if isinstance(constraint, Comparison) else self._membership
            self.duals.append(write(constraint) if size else lambda *_: np.zeros(0))
        self._owner = OBJECTIVE
        self.goal, self.kept = self._settle_atoms(self._convex(goal))

    @property
    def parts(self) -> list[Rows | Cones]:
        return [*self.rows, *self.cones]

    def expand(self, root: Expression) -> Entries:
        for node in graph.ordered([root], lambda node: node not in self._known and _is_read(node)):
            if node not in self._known and (node.has_variables or tree.has_parameters(node)):
                self._known[node] = self._node(node)
        return self._entries_of(root)

    def _entries_of(self, node: Expression) -> Entries:
        if node not in self._known:
            limit(node.size)
            self._known[node] = simple(node.size, weights=np.ravel(graph.dense(graph.evaluate(node))))
        return self._known[node]

    def _node(self, node: Expression) -> Entries:
        if not node.size:
            raise Declined(f"{node} is empty")
        if isinstance(node, Variable):
            return simple(node.size, self.layout.map(node).positions)
        is_long_sum = (
            isinstance(node, Mapped) and node.operation == "cumsum" and node.shape[node.axis] > LONG_SUM
        )
        if is_long_sum and node.has_variables and tree.is_affine(node):
            return self._running_sum(node)
        if _is_read(node) and (found := self._linear(node)) is not None:
            return found
        if not node.has_variables:
            return self.slots.read(node)
        if isinstance(node, QuadForm):
            operand, sign = self._root_times(node)
            return self._atom(f.SumSquares.traits, operand, 1).times(sign)
        if not isinstance(node, Apply) or any(map(tree.has_parameters, tree.operands(node)[1:])):
            raise Declined(f"{node} has no rows")
        function, operand = node.present(), self._entries_of(node.operand)
        if isinstance(function, f.SumLargest):  # the least k·t + Σ max(u − t, 0)
            level = self._columns(node.size)
            excess = total([operand, level.picked(np.arange(operand.size) // node.run).times(-1.0)])
            return total(
                [level.times(min(function.k, node.run)), self._atom(f.Pos.traits, excess, node.size)]
            )
        traits = function.traits
        if not (traits.facets or traits.is_square or traits.rounded or traits.norm == 2):
            raise Declined(f"{node} is neither piecewise linear nor quadratic, nor a Euclidean norm")
        return self._atom(traits, operand, node.size)

    def _columns(self, count: int) -> Entries:
        self._width += count
        return simple(count, np.arange(self._width - count, self._width))

    def _running_sum(self, node: Any) -> Entries:
        """One that is written twice, as for a bound on each side, gets its columns once."""
        operand = self._entries_of(tree.operands(node)[0])
        key = node.shape, node.axis, *(part.tobytes() for part in operand[1:5])
        if key in self._sums:
            return self._sums[key]
        sums = self._sums[key] = self._columns(node.size)
        places = np.moveaxis(tree.positions(node), node.axis, 0)
        before = sums.picked(places[:-1].ravel()).moved(node.size, places[1:].ravel())
        steps = total([operand, before, sums.times(-1.0)])
        self._add(Rows(steps, OBJECTIVE, -math.inf, math.inf))
        return sums

    def _root_times(self, node: QuadForm) -> tuple[Entries, float]:
        """R·x and a sign, where the form is sign · ‖Rx‖²."""
        (operand, matrix), sign = tree.operands(node), 1.0
        limit(matrix.size)
        root: Expression = Root(matrix)
        if not tree.has_parameters(matrix):
            if isinstance(value := graph.evaluate(matrix), LinearMap) and not value.explicit:
                raise Declined(f"{matrix} has no entries")
            sign = -1.0 if np.trace(value := graph.dense(value).reshape(root.shape)) < 0 else 1.0
            if np.isnan(value := tree.forward(root, sign * value)).any():
                raise Declined(f"{matrix} is not semidefinite to rounding")
            root = Constant(value)
        if not tree.is_affine(operand):
            raise Declined(f"{operand} is not affine")
        return self.expand(MatMul(root, operand.reshape(-1))), sign

    def _atom(self, traits: Traits, operand: Entries, size: int) -> Entries:
        """The entries of an atom's `size` values."""
        if traits.monotone == "up":
            self._convex(operand)
        elif len(inner := operand.rows[self._atom_of(operand) >= 0]):
            # It grows with the magnitudes, so an entry that holds another atom must have no negative term.
            terms = operand.only(np.isin(operand.rows, inner))
            floors = np.array([*(atom.traits.infimum for atom in self._atoms), -math.inf])
            if ((floors[self._atom_of(terms)] < 0) & (terms.columns != ONE)).any():
                raise Declined("an atom's operand is neither affine nor nonnegative")
            self._nonnegative(terms)
        is_shared = traits.shared_bound or (traits.norm == 2 and not traits.facets)
        columns = self._columns(size if is_shared else operand.size)
        self._atoms.append(_Atom(traits, operand, self._width - columns.size, columns.size))
        return (
            columns if columns.size == size else columns.moved(size, columns.rows // (columns.size // size))
        )

    def _atom_of(self, entries: Entries) -> Array:
        """For each term, the atom whose column it has, or −1."""
        if not self._atoms or entries.columns.max(initial=0) < self.layout.width:
            return np.full(len(entries.rows), -1)
        edges = np.array([(atom.first, atom.first + atom.width) for atom in self._atoms]).ravel()
        places = edges.searchsorted(entries.columns, side="right")
        return np.where(places % 2, places // 2, -1)

    def _nonnegative(self, terms: Entries) -> None:
        if (terms.weights[terms.slots == 0] < 0).any():
            raise Declined("an atom has the wrong sign for a convex model")
        if terms.slots.any():
            self.signs.append(terms.only(terms.slots > 0))

    def _convex(self, entries: Entries) -> Entries:
        if self._atoms and (is_atom := self._atom_of(entries) >= 0).any():
            self._nonnegative(entries.only(is_atom))
        return entries

    def _affine(self, root: Expression) -> Entries:
        if not tree.is_affine(root):
            raise Declined(f"{root} is not affine")
        return self.expand(root)

    def _add(self, rows: Rows) -> slice:
        self.rows.append(rows)
        self._heights[0] += rows.entries.size
        return slice(self._heights[0] - rows.entries.size, self._heights[0])

    def _hold(self, entries: Entries, is_equation: bool = False) -> slice:
        return self._add(Rows(entries, self._owner, -math.inf if is_equation else 0.0, math.inf))

    def _bound(self, traits: Traits, operand: Entries, bounds: Entries) -> Callable[..., tuple[Array, Array]]:
        """function(run) ≤ bound, for each run. Returns how to find the multipliers of the runs and of the bounds."""
        count, run = bounds.size, operand.size // bounds.size
        if not traits.facets:
            entry, length = np.arange(operand.size), run + 1
            heads = bounds.times(-1.0).moved(count * length, np.arange(count) * length)
            cones = total([heads, operand.moved(count * length, entry + entry // run + 1)])
            self.cones.append(Cones(cones, self._owner, length))
            self._heights[1] += cones.size
            span = slice(self._heights[1] - cones.size, self._heights[1])
            return lambda _, y: (y[span].reshape(count, -1)[:, 1:], y[span][::length])
        summed = None
        if run > 1 and traits.shared_bound:
            bounds = bounds.picked(np.arange(operand.size) // run)
        elif run > 1:
            each = self._columns(operand.size)
            summed, bounds = (
                self._hold(total([each.moved(count, each.rows // run), bounds.times(-1.0)])),
                each,
            )
        below = bounds.times(-1.0)
        spans = {s: self._hold(total([operand.times(s), below]) if s else below) for s in traits.facets}
        return lambda y, _: (
            np.sum([sign * y[span] for sign, span in spans.items()], axis=0).reshape(count, run),
            np.reshape([y[span] for span in spans.values()], (-1, count, run)).sum(axis=(0, 2))
            if summed is None
            else y[summed],
        )

    def _comparison(self, constraint: Comparison) -> Dual:
        root, is_equation = tree.expression(constraint), constraint.relation == "=="
        if not is_equation and (direct := self._atom_below(root)) is not None:
            return direct
        span = self._hold(self._affine(root) if is_equation else self._convex(self.expand(root)), is_equation)
        return lambda y, *_: y[span].copy()

    def _atom_below(self, root: Expression) -> Dual | None:
        """atom ≤ bound needs no column for the atom. A square is bounded through its root."""
        atom, bound = tree.operands(root)
        if atom.size != root.size or not (atom.has_variables and tree.is_affine(bound)):
            return None
        if not isinstance(atom, Apply | QuadForm) or not tree.is_affine(tree.operands(atom)[0]):
            return None
        if isinstance(atom, Apply) and atom.kind.parametric:
            return None
        traits = atom.present().traits if isinstance(atom, Apply) else f.SumSquares.traits
        if traits.is_square and not bound.has_variables:
            operand, sign = (
                (self.expand(atom.operand), 1) if isinstance(atom, Apply) else self._root_times(atom)
            )
            if sign < 0:
                raise Declined(f"{atom} is concave")
            radius = broadcast(functions.sqrt(bound), root.shape)
            found = self._bound(traits, operand, self.expand(radius))
            return lambda y, cones, data: (
                found(y, cones)[1] / 2 / np.ravel(graph.evaluate(radius, dict(data)))
            )
        if not isinstance(atom, Apply) or not (traits.facets or traits.norm == 2):
            return None
        if atom in self._known and atom.run > 1 and traits.facets and not traits.shared_bound:
            return None  # its columns are there already
        found = self._bound(traits, self.expand(atom.operand), self.expand(broadcast(bound, root.shape)))
        return lambda y, cones, _: found(y, cones)[1].copy()

    def _membership(self, constraint: Membership) -> Dual:
        region, shape, count = constraint.region, constraint.slice_shape, constraint.slices
        set_hooks, points = hooks(region), self._affine(constraint.arranged)
        if set_hooks.traits.unfolds or (
            set_hooks.traits.polyhedral
            and not set_hooks.deferred
            and all(part.map.shape[1] == math.prod(shape) for part in set_hooks.rows(shape) or [])
            and set_hooks.rows(shape) is not None
        ):
            spans = {s.root: self._hold(self.expand(s.root), not s.sign) for s in sides_of(constraint, {})}
            return lambda y, _, data: _normal(
                constraint, {root: y[span] for root, span in spans.items()}, data
            )
        order = set_hooks.arguments.get("p", 2)
        if type(region) not in (sets.Ball, sets.NormCone) or isinstance(order, Expression):
            raise Declined(f"{region} has no rows")
        traits, places = f.Norm(parse_order(order, "p")).traits, np.arange(points.size).reshape(count, -1)
        if not (traits.facets or traits.norm == 2) or places.shape[1] < 2:
            raise Declined(f"{region} has no rows")
        if isinstance(region, sets.NormCone):
            found = self._bound(traits, points.picked(places[:, :-1].ravel()), points.picked(places[:, -1]))
            return lambda y, cones, _: constraint.restore(
                np.column_stack([found(y, cones)[0], -found(y, cones)[1]])
            )
        center, radius = (
            wrap(set_hooks.arguments.get(*pair), pair[0]) for pair in (("center", 0), ("radius", 1))
        )
        radii = self.expand(broadcast(radius.reshape(()), (count,)))
        found = self._bound(traits, self.expand(constraint.arranged - center), radii)
        return lambda y, cones, _: constraint.restore(found(y, cones)[0].copy())

    def _settle_atoms(self, goal: Entries) -> tuple[Entries, Array]:
        """Give each atom its soft rows or its epigraph. Returns the linear objective, and the columns that are left."""
        kept = np.ones(self._width, bool)
        if not self._atoms:
            return goal, kept
        is_held = np.zeros(self._width + 1, bool)
        for entries in (
            *(part.entries for part in self.parts),
            *(a.operand for a in self._atoms),
        ):
            is_held[entries.columns] = True
        for traits, operand, first, count in self._atoms:
            span = slice(first, first + count)
            if count == operand.size and not (
                is_held[span].any() or (traits.shared_bound and len(traits.facets) < 2)
            ):
                terms = goal.only((first <= goal.columns) & (goal.columns < first + count))
                slopes, curvature = (
                    ((-math.inf, math.inf), 2.0) if traits.is_square else traits.rounded or ((), 0.0)
                )
                slopes = slopes or traits.facets or (-1.0, 1.0)
                weights = terms._replace(size=count, rows=terms.columns - first)
                self._add(Rows(operand, OBJECTIVE, min(slopes), max(slopes), curvature, weights))
                kept[span] = False
            elif traits.facets or traits.norm == 2:
                self._bound(traits, operand, simple(count, np.arange(first, first + count)))
            else:
                raise Declined(
                    "a square or a Huber term stands elsewhere than in the objective, or alone below data"
                )
        return goal.only(kept[goal.columns] | (goal.columns == ONE)), kept


def _normal(constraint: Membership, flow: dict[Expression, Any], data: Mapping[Any, Any]) -> Array:
    """A set's outward normal, from the multipliers of its sides."""
    points, values = constraint.arranged, dict(data)
    nodes = [n for n in graph.ordered(flow, lambda n: n.has_variables and n is not points) if n is not points]

    def pullback(node: Expression, k: int, cotangent: Array) -> Array:
        operands = [None if arg.has_variables else graph.evaluate(arg, values) for arg in tree.operands(node)]
        return tree.pullback(node, k, operands, cotangent)

    found = graph.reverse_sweep(nodes, flow, graph.towards(parameters=False), pullback)
    return constraint.restore(found.get(points, np.zeros(points.size)) + 0.0)
