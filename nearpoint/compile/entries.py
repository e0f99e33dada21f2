"""Expressions as lists of terms weight · slot · x, in which a slot of a recipe stands for any number that can change.

`expand` multiplies maps out for the parameters' present values. This is done once for all of them.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from nearpoint.core.data import Array, Shape
from nearpoint.core.jit import lean_kernel
from nearpoint.core.limits import look
from nearpoint.maps import Gather, LinearMap
from nearpoint.model import graph, tree
from nearpoint.model.expression import Expression
from nearpoint.model.linear import Add, Concatenate, Mapped, MatMul, Multiply, Take

MOST_TERMS = 1_500_000  # of one expression. Past this, maps that are never written out do better.
ONE = -1  # the column of a constant term


class Declined(Exception):
    """The model has no row form, or none that is worth having. The message says why."""


class Entries(NamedTuple):
    """Entry rows[k] of an expression has the term weights[k] · v[slots[k]] · x[columns[k]]."""

    size: int
    rows: Array
    columns: Array
    slots: Array
    weights: Array
    is_simple: bool = False  # each entry has one term, in order

    def times(self, factor: float) -> Entries:
        return self if factor == 1 else Entries(*self[:4], factor * self.weights, self.is_simple)

    def only(self, kept: Array) -> Entries:
        return Entries(self.size, self.rows[kept], self.columns[kept], self.slots[kept], self.weights[kept])

    def moved(self, size: int, places: Array) -> Entries:
        """With entry i added into entry places[i]."""
        return Entries(size, places[self.rows], *self[2:5])

    def picked(self, index: Array) -> Entries:
        """The entries at these positions."""
        rows = np.arange(len(index))
        if self.is_simple:
            return Entries(
                len(index), rows, self.columns[index], self.slots[index], self.weights[index], True
            )
        counts = np.bincount(self.rows, minlength=self.size)
        lengths = counts[index]
        ends = lengths.cumsum()
        limit(total := int(ends[-1]) if len(ends) else 0)
        terms = self.rows.argsort(kind="stable")[
            np.arange(total) + (counts.cumsum()[index] - ends).repeat(lengths)
        ]
        return Entries(
            len(index), rows.repeat(lengths), self.columns[terms], self.slots[terms], self.weights[terms]
        )

    def merged(self) -> Entries:
        """With like terms added up."""
        if not len(self.rows):
            return self
        keys = (self.rows * (self.columns.max() + 2) + self.columns) * (self.slots.max() + 1) + self.slots
        order = keys.argsort(kind="stable")
        starts = np.flatnonzero(np.diff(keys[order], prepend=keys[order[0]] - 1))
        return self.only(order[starts])._replace(weights=np.add.reduceat(self.weights[order], starts))


def limit(terms: int) -> None:
    look(min(terms, MOST_TERMS))
    if terms > MOST_TERMS:
        raise Declined(f"an expression has {terms:,} terms")


def simple(size: int, columns: Array = None, slots: Array = None, weights: Array = None) -> Entries:
    """One term for each entry. By default it is the number 1."""
    return Entries(
        size,
        np.arange(size),
        np.full(size, ONE) if columns is None else columns,
        np.zeros(size, np.intp) if slots is None else slots,
        np.ones(size) if weights is None else weights,
        True,
    )


def total(parts: Sequence[Entries]) -> Entries:
    limit(sum(len(part.rows) for part in parts))
    sizes, rows, columns, slots, weights, _ = zip(*parts)
    return Entries(
        sizes[0],
        np.concatenate(rows),
        np.concatenate(columns),
        np.concatenate(slots),
        np.concatenate(weights),
    )


def joined(parts: Sequence[Entries]) -> Entries:
    """One after another."""
    shifted, size = [], 0
    for part in parts:
        shifted.append(Entries(0, part.rows + size, *part[2:5]))
        size += part.size
    return total(shifted)._replace(size=size, is_simple=all(part.is_simple for part in parts))


def compressed(terms: Entries, renumbered: Array, first: int) -> tuple[Array, Array, Array]:
    """The pointers and sorted columns of the matrix that the terms add up to, and each term's place.

    Places count from `first`, through the matrix's entries and then the constants. SciPy gives no such places.
    """
    count, pointers = len(terms.rows), np.zeros(terms.size + 2, np.uint32)
    columns, places = np.empty(count, np.uint32), np.empty(count, np.intp)
    space = np.zeros(len(renumbered) + 3, np.uint32), np.empty(count, np.uint32)
    _compress(terms.rows, terms.columns, renumbered, first, pointers, columns, places, *space)
    return pointers[:-1], columns[: pointers[-1]].copy(), places


@lean_kernel
def _compress(
    rows: Array,
    given: Array,
    renumbered: Array,
    first: int,
    pointers: Array,
    columns: Array,
    places: Array,
    starts: Array,
    order: Array,
) -> None:
    """Two counting sorts, by column and then by row, bring like terms together."""
    for t in range(len(rows)):
        starts[given[t] + 3] += 1
        pointers[rows[t] + 2] += given[t] != ONE
    for j in range(2, len(starts)):
        starts[j] += starts[j - 1]
    for i in range(2, len(pointers)):
        pointers[i] += pointers[i - 1]
    for t in range(len(rows)):
        columns[starts[given[t] + 2]] = t
        starts[given[t] + 2] += 1
    for t in columns[starts[1] :]:
        order[pointers[rows[t] + 1]] = t
        pointers[rows[t] + 1] += 1
    count = begin = 0
    for i in range(1, len(pointers) - 1):
        last, end = ONE, int(np.intp(pointers[i]))
        for t in order[begin:end]:
            if given[t] != last:
                last, columns[count], count = given[t], renumbered[given[t]], count + 1
            places[t] = first + count - 1
        begin, pointers[i] = end, count
    pointers[-1] = count
    for t in range(len(rows)):
        if given[t] == ONE:
            places[t] = first + count + rows[t]


class Slots:
    """The steps of a recipe, as they are written."""

    def __init__(self) -> None:
        self.count = 1
        self.inputs: dict[Expression, Array] = {}  # parameters, and nodes that only Python can compute
        self.steps: list[tuple[Array, Array, Array, Array]] = []  # out, left, right and the weights

    def new(self, size: int) -> Array:
        limit(size)
        self.count += size
        return np.arange(self.count - size, self.count)

    def read(self, node: Expression) -> Entries:
        self.inputs[node] = self.new(node.size)
        return simple(node.size, slots=self.inputs[node])

    def stored(self, data: Entries) -> Entries:
        """Data with one term for each entry."""
        if data.is_simple:
            return data
        slots = self.new(data.size)
        self.steps.append((slots[data.rows], data.slots, np.zeros_like(data.slots), data.weights))
        return simple(data.size, slots=slots)

    def product(self, left: Array, right: Array) -> Array:
        """The slots that hold the products of these."""
        found = left + right  # slot 0 holds 1
        if len(both := np.flatnonzero((left > 0) & (right > 0))):
            found[both] = self.new(len(both))
            self.steps.append((found[both], left[both], right[both], np.ones(len(both))))
        return found


def _spread(node: Expression, shape: Shape) -> Array:
    """The position in the node behind each entry of its broadcast."""
    return (tree.positions(node) + np.zeros(shape, np.intp)).ravel()


def _mapped(
    operand: Entries, size: int, out: Array, source: Array, weights: Array, slots: Any = None
) -> Entries:
    """Entry out[k] gains weights[k] times the operand's entry source[k]. `slots` multiplies the terms' slots."""
    terms = operand.picked(source)
    kept = terms.slots if slots is None else slots(terms)
    if operand.is_simple:
        return Entries(size, out, terms.columns, kept, terms.weights * weights)
    found = Entries(size, out[terms.rows], terms.columns, kept, terms.weights * weights[terms.rows])
    return found if len(found.rows) <= 8 * size else found.merged()


class Linear:
    """The entries of the nodes that are linear in an operand, from those of their operands."""

    def __init__(self, entries_of: Callable[[Expression], Entries], slots: Slots) -> None:
        self._of, self._slots = entries_of, slots

    def __call__(self, node: Expression) -> Entries | None:
        """None for a node of another kind, or one that cannot be written out for every value of its parameters."""
        args, kind = tree.operands(node), type(node)
        if isinstance(node, Add):
            left, right = (self._broadcast(arg, node) for arg in args)
            found = total([left, right.times(node.sign)])
            # A sum that is used twice at each level would double its terms at each.
            return found.merged() if min(len(left.rows), len(right.rows)) > 16 * node.size + 256 else found
        if isinstance(node, Take):
            operand = self._of(args[0])
            return operand if node.picks is None else operand.picked(np.atleast_1d(node.picks))
        if kind is Concatenate:
            return joined(list(map(self._of, args)))
        if isinstance(node, Mapped) and node.operation in ("sum", "diff"):
            return self._along(node)
        if not tree.is_linear(node) or not args:
            return None
        moving = [k for k, arg in enumerate(args) if arg.has_variables]
        moving = moving or [k for k, arg in enumerate(args) if tree.has_parameters(arg)]
        k, others = moving[-1], args[: moving[-1]] + args[moving[-1] + 1 :]
        fixed = [None if arg is args[k] or tree.has_parameters(arg) else graph.evaluate(arg) for arg in args]
        if kind is Multiply or (kind is MatMul and not isinstance(fixed[1 - k], LinearMap)):
            return self._product(node, k, fixed[1 - k])
        if any(other.has_variables or tree.has_parameters(other) for other in others):
            return None
        return self._through(tree.partial(node, k, fixed), self._of(args[k]))

    def _broadcast(self, arg: Expression, node: Expression) -> Entries:
        return self._of(arg) if arg.size == node.size else self._of(arg).picked(_spread(arg, node.shape))

    def _along(self, node: Mapped) -> Entries:
        (arg,) = tree.operands(node)
        places = tree.positions(arg).reshape(int(np.prod(arg.shape[: node.axis])), arg.shape[node.axis], -1)
        if node.operation == "sum":
            out = np.arange(node.size).reshape(len(places), 1, -1) + np.zeros_like(places)
            return self._of(arg).moved(node.size, out.ravel())
        later, earlier = (self._of(arg).picked(part.ravel()) for part in (places[:, 1:], places[:, :-1]))
        return total([later, earlier.times(-1.0)])

    def _through(self, linear: LinearMap, operand: Entries) -> Entries:
        if not (isinstance(linear, Gather) or linear.entries <= MOST_TERMS):
            raise Declined("a map is too large to write out, or has no entries")
        return _mapped(operand, linear.shape[0], *linear.triplets())

    def _product(self, node: Expression, k: int, fixed: Any) -> Entries:
        """Operand k times data, which are `fixed` unless they hold parameters."""
        args = tree.operands(node)
        if type(node) is Multiply:
            operand = self._broadcast(args[k], node)
            if fixed is not None and args[1 - k].size == 1:
                return operand.times(float(graph.dense(fixed).item()))
            out = source = np.arange(node.size)
            factors = _spread(args[1 - k], node.shape)
        else:  # over the axes (…, row, inner, column)
            limit(node.size * args[0].shape[-1] // 4)
            left, right = map(tree.positions, args)
            left, right = (
                np.atleast_2d(left)[..., None],
                (right[:, None] if right.ndim == 1 else right)[..., None, :, :],
            )
            zeros = np.zeros_like(left + right)
            out = (np.arange(node.size).reshape(*zeros.shape[:-2], 1, -1) + zeros).ravel()
            pair = (left + zeros).ravel(), (right + zeros).ravel()
            operand, source, factors = self._of(args[k]), pair[k], pair[1 - k]
        if fixed is not None:
            weights = np.ravel(graph.dense(fixed))[factors]
            used = np.flatnonzero(weights)
            return _mapped(operand, node.size, out[used], source[used], weights[used])
        data = self._slots.stored(self._of(args[1 - k]))
        slots = data.slots[factors]
        return _mapped(
            operand,
            node.size,
            out,
            source,
            data.weights[factors],
            lambda t: self._slots.product(slots[t.rows], t.slots),
        )
