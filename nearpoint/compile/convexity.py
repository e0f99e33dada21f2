"""Convex atoms as functions of affine maps, with the composition rules that get them there.

An atom of a nonlinear operand is lifted: a new variable t takes the operand's place, and t ≥ operand (or
≤, as the atom's monotonicity asks) becomes one more convex inequality.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from nearpoint import maps
from nearpoint.compile.definite import definiteness
from nearpoint.compile.expand import Affine, Expander, blame
from nearpoint.core.data import Array, compact, concatenated, filled, is_uniform
from nearpoint.core.memo import Memo
from nearpoint.core.traits import Traits
from nearpoint.errors import ModelError
from nearpoint.functions.catalogue import Function
from nearpoint.functions.quadratic import QuadraticForm
from nearpoint.functions.term import Term
from nearpoint.maps import Gather, LinearMap
from nearpoint.model import graph, tree
from nearpoint.model.atoms import Apply, Opaque, QuadForm, as_matrix
from nearpoint.model.expression import Expression
from nearpoint.model.leaves import Variable
from nearpoint.model.missing import confines
from nearpoint.sets.interface import Rows


class NotConvex(ModelError):
    """The rules cannot show that the model is convex."""


class Use(NamedTuple):
    """Entries of one convex atom in an affine combination: rows[k] gains weights[k] · function(run k)."""

    function: Function
    run: int
    rows: Array
    weights: Array
    operand: Affine  # the runs, one after another
    atom: Expression | None = None
    runs: Array = None  # which of the atom's entries they are; None for all in order


class Edge(NamedTuple):
    """Simple bounds that an atom's domain implies, on some entries of a use's operand."""

    rows: Rows
    use: Use
    entries: Array | slice


def by_use(uses: Sequence[Use], y: Array) -> list[tuple[Use, Array]]:
    """Each use with its part of a vector that starts with their operands, one after another."""
    edges = np.cumsum([0, *(len(use.operand.offset) for use in uses)]).tolist()
    return [(use, y[start:stop]) for use, start, stop in zip(uses, edges, edges[1:])]


class _Entries(NamedTuple):
    """The nonzeros of the map above an atom."""

    rows: Array
    columns: Array  # or None, for a long sum in order
    weights: Array
    signs: list[float]  # that occur among the weights
    in_order: bool  # each entry of the atom is used once, in its own order


class _Oracle(Function):
    """An opaque atom as a function of its operands' entries, one operand after another."""

    traits = Traits(has_prox=False)

    def __init__(self, atom: Opaque) -> None:
        self.atom, self.traits = atom, self.traits._replace(smooth=atom.smooth)

    def __str__(self) -> str:
        return str(self.atom)

    @property
    def key(self) -> int:
        return id(self)

    def _operands(self, row: Array) -> list[Array]:
        edges = np.cumsum([arg.size for arg in tree.operands(self.atom)])
        return [
            part.reshape(arg.shape) for part, arg in zip(np.split(row, edges[:-1]), tree.operands(self.atom))
        ]

    def values(self, rows: Array) -> Array:
        return np.array([tree.forward(self.atom, *self._operands(row)) for row in rows])

    def gradients(self, rows: Array) -> Array:
        return np.array(
            [np.concatenate([*map(np.ravel, self.atom.slopes(self._operands(row)))]) for row in rows]
        )


def liftable(nodes: Sequence[Expression]) -> dict[Expression, Variable]:
    """A new variable for each atom with a nonlinear operand."""
    return {
        node: Variable(node.operand.size, name=f"operand of {node}")
        for node in nodes
        if isinstance(node, Apply) and not tree.is_affine(node.operand)
    }


def join(parts: Sequence[Affine], width: int) -> Affine:
    """Affine maps without atoms, one above another."""
    if len(parts) == 1:
        return parts[0]
    return Affine(maps.stack([p.map(width) for p in parts]), {}, concatenated([p.offset for p in parts]))


def as_term(uses: Sequence[Use], width: int) -> tuple[Term, Affine]:
    """Uses of one function as one term, without its offset, and the term's operand."""
    weights = concatenated([use.weights for use in uses])
    function = uses[0].function.joined([use.function for use in uses[1:]])
    return Term(function, weights, uses[0].run), join([use.operand for use in uses], width)


def grouped(uses: Sequence[Use]) -> list[list[Use]]:
    """Uses by function."""
    groups: dict[object, list[Use]] = {}
    for use in uses:
        groups.setdefault((use.function.key, use.run), []).append(use)
    return list(groups.values())


class Atoms:
    """Resolves atoms. `needed` collects, for each lifted atom, the sign and expansion of operand − t."""

    def __init__(self, expand: Expander, lifts: Mapping[Expression, Variable], memo: Memo) -> None:
        self.expand, self.lifts, self.memo, self.width = expand, lifts, memo, expand.layout.width
        self.needed: dict[Expression, tuple[Array, Affine]] = {}
        self.edges: list[Edge] = []  # of the atoms met so far
        self.weighted: list[
            tuple[Expression, Array | None]
        ] = []  # their runs that have a weight; None for all
        self.raised: dict[Expression, Array | None] = {}  # for each quadratic form, as in `definite.Form`

    def function(self, atom: Expression) -> tuple[Function, float]:
        """The convex function f and the sign for which the atom is sign · f."""
        if isinstance(atom, Apply):
            function = atom.present()
            if function.traits.needs_sign and not self._signs(self.expand(atom.operand))[0].all():
                raise NotConvex(
                    f"{atom} is convex only for a nonnegative operand; declare it with nonneg=True"
                )
            if function.traits.convex:
                return function, 1.0
        elif isinstance(atom, QuadForm):
            value = graph.evaluate(tree.operands(atom)[1])
            if not isinstance(value, LinearMap) and not np.isfinite(value).all():
                blame(tree.operands(atom)[1], str(atom))
            matrix, sign, self.raised[atom] = self.memo.get(
                atom, (value,), lambda: definiteness(as_matrix(value), atom.assume_psd)
            )
            if sign:
                return QuadraticForm(matrix), sign
            raise NotConvex(
                f"the matrix in {atom} is not semidefinite, or is matrix-free without assume_PSD=True"
            )
        elif isinstance(atom, Opaque) and atom.convex:
            return _Oracle(atom), 1.0
        raise NotConvex(f"{atom} is not convex")

    def _entries(self, atom: Expression, outer: LinearMap) -> _Entries:
        if not tree.has_parameters(atom):
            return self._listed(atom, outer)
        return self.memo.get(("entries", atom), (outer,), lambda: self._listed(atom, outer))

    def _listed(self, atom: Expression, outer: LinearMap) -> _Entries:
        if outer.entries == np.inf:
            raise NotConvex(f"{atom} stands under a matrix-free map, whose signs are unknown")
        if outer.shape[0] == 1 and outer.kind == "dense" and is_uniform(row := outer.dense()[0]) and row[0]:
            return _Entries(filled(len(row), 0), None, compact(row), [np.sign(row[0])], True)
        if isinstance(outer, Gather):
            rows, columns, values = np.arange(outer.shape[0]), outer.positions, outer.weights
        else:
            matrix = outer.sparse
            rows = np.repeat(np.arange(outer.shape[0]), np.diff(matrix.indptr))
            columns, values = matrix.indices.astype(np.intp), matrix.data
        used = values != 0
        signs = [sign for sign in (1.0, -1.0) if (sign * values > 0).any()]
        in_order = np.array_equal(columns[used], np.arange(atom.size))
        return _Entries(rows[used], columns[used], values[used], signs, in_order)

    def uses(self, affine: Affine, lift: bool = True) -> list[Use]:
        """The atoms of a combination that must be convex. Without `lift`, operands may hold atoms."""
        found = []
        for atom, outer in affine.atoms.items():
            rows, columns, weights, signs, in_order = self._entries(atom, outer)
            if confines(atom):
                self.weighted.append((atom, None if in_order else columns))
            if not len(rows):
                continue
            function, sign = self.function(atom)
            if -sign in signs:
                raise NotConvex(f"{str(atom).lstrip('-')} appears with the sign that makes it concave")
            operand = self._operand(atom, function, lift)
            run = len(operand.offset) // atom.size
            if not run:
                continue
            if not in_order:
                index = (run * columns[:, None] + np.arange(run)).ravel()
                operand, function = (
                    operand.under(Gather(index, len(operand.offset))),
                    function.of_runs(columns),
                )
            found.append(Use(function, run, rows, compact(sign * weights), operand, atom, columns))
            if function.traits.domain != "open" and tree.is_affine(tree.operands(atom)[0]):
                self._note_edges(found[-1])
        return found

    def _note_edges(self, use: Use) -> None:
        if (limits := use.function.limits(use.run)) is None:
            return
        lower, upper = ((side - use.operand.offset.reshape(-1, use.run)).ravel() for side in limits)
        operator, single = use.operand.map(self.width), slice(None)
        if use.run > 1 and operator.explicit:
            single = np.flatnonzero((np.diff(operator.sparse.indptr) == 1) & np.isfinite(lower))  # type: ignore[assignment]
            operator, lower, upper = maps.Matrix(operator.sparse[single]), lower[single], upper[single]
        if len(lower) and (entries := maps.as_gather(operator)):
            self.edges.append(Edge(Rows(entries, lower, upper), use, single))

    def _operand(self, atom: Expression, function: Function, lift: bool) -> Affine:
        args = tree.operands(atom) if isinstance(atom, Opaque) else tree.operands(atom)[:1]
        parts = [self.expand(arg) for arg in args]
        for arg, part in zip(args, parts):
            if not np.isfinite(part.offset).all():
                blame(arg, str(atom))
        if not any(part.atoms for part in parts):
            return join(parts, self.width)
        if function.traits.monotone is None and not function.traits.last_falls:
            raise NotConvex(f"{atom} is convex only for an affine operand")
        if not lift:
            return parts[0]
        t = self.expand.layout.map(self.lifts[atom])
        zeros = np.zeros(t.shape[0])
        self.needed[atom] = (
            self._directions(atom, function, parts[0]),
            parts[0].plus(Affine(maps.scaled(t, -1.0), {}, zeros)),
        )
        return Affine(t, {}, zeros)

    def _directions(self, atom: Expression, function: Function, operand: Affine) -> Array:
        """For each entry: 1 if t must lie above the operand, −1 if below, and 0 if it is affine there."""
        convex, concave = (np.zeros(len(operand.offset), dtype=bool) for _ in range(2))
        for nested, outer in operand.atoms.items():
            rows, _, weights, _, _ = self._entries(nested, outer)
            weights = weights * self.function(nested)[1]
            convex[rows[weights > 0]], concave[rows[weights < 0]] = True, True
        positive, negative = self._signs(operand)
        above, below = {
            "up": (True, False),
            "down": (False, True),
            "outward": (positive, negative),
            "up from 0": (positive, False),
        }.get(str(function.traits.monotone), (False, False))
        if function.traits.last_falls:
            is_last = (np.arange(len(convex)) + 1) % (len(convex) // atom.size) == 0
            above, below = above & ~is_last, below | is_last
        if ((convex & ~(~concave & above)) | (concave & ~(~convex & below))).any():
            raise NotConvex(f"the composition rules do not show {atom} to be convex")
        return convex.astype(float) - concave

    def _signs(self, affine: Affine) -> tuple[Array, Array]:
        """Which entries are surely ≥ 0, and which surely ≤ 0."""
        positive, negative = affine.offset >= 0, affine.offset <= 0

        def add(rows: Array, signs: Array) -> None:
            positive[rows[~(signs > 0)]] = False
            negative[rows[~(signs < 0)]] = False

        for atom, outer in affine.atoms.items():
            rows, _, weights, _, _ = self._entries(atom, outer)
            function, sign = self.function(atom)
            add(rows, sign * weights * (function.traits.infimum >= 0))
        if affine.linear is not None:
            if not affine.linear.explicit:
                return positive & False, negative & False
            declared = np.zeros(self.width)
            for variable, span in self.expand.layout.spans.items():
                declared[span] = tree.declared_sign(variable)
            entries = sp.coo_array(affine.linear.sparse)
            used = entries.data != 0
            add(entries.row[used], entries.data[used] * declared[entries.col[used]])
        return positive, negative
