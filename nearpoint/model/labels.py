"""Labels through expressions, and the test that operands agree on them.

Only leaves and `.loc` hold labels. Those of any other node are worked out when they are asked for, so a model without
labels pays nothing. Entries are always matched by position: labels name them, and show a mismatch.
"""

from __future__ import annotations

import enum
import functools
import math
from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias

import numpy as np

from nearpoint.core.data import Array, Shape
from nearpoint.core.labels import (
    Index,
    are_equal,
    as_index,
    compare_labels,
    difference,
    is_default,
    is_reordering,
    zipped,
)
from nearpoint.errors import ModelError, coming_from
from nearpoint.model import graph
from nearpoint.model.atoms import Apply, QuadForm
from nearpoint.model.expression import Expression
from nearpoint.model.linear import Add, Concatenate, Mapped, MatMul, Multiply, Take
from nearpoint.model.parts import Complex


class Source(enum.IntEnum):
    """Where an axis has its labels from. Of two that meet, the greater names the result."""

    DATA = 0  # only `compare_labels` judges these among themselves, since lagged data may differ
    SHIFTED = (
        1  # a combination of differently labelled entries, such as x[1:] − x[:-1], which anything may meet
    )
    SELECTED = 2  # some entries of a declared axis
    DECLARED = 3


class Axis:
    """Each level is an index, with the positions taken from it or None for all. `whole` is what it began as."""

    def __init__(self, levels: Sequence[tuple[Index, Array]], source: Source, whole: Index = None) -> None:
        self.levels, self.source, self.whole = levels, source, levels[0][0] if whole is None else whole

    @functools.cached_property
    def index(self) -> Index:
        return zipped([index if taken is None else index.take(taken) for index, taken in self.levels])

    def equals(self, other: Axis) -> bool:
        pairs = zip(self.levels, other.levels)
        is_twin = len(self.levels) == len(other.levels) and all(
            a is b and np.array_equal(i, j) for (a, i), (b, j) in pairs
        )
        return is_twin or are_equal(self.index, other.index)

    def take(self, positions: Array, length: int) -> Axis:
        if np.array_equal(positions, np.arange(length)):
            return self
        levels = [(index, positions if taken is None else taken[positions]) for index, taken in self.levels]
        return Axis(levels, min(self.source, Source.SELECTED), self.whole)


Axes: TypeAlias = tuple[Axis | None, ...]  # empty if none has labels


def _clashes(first: Axis, second: Axis) -> bool:
    """For labels that are not equal. The first has the greater source, and is no data."""
    if Source.SHIFTED in (first.source, second.source):
        return False
    if second.source is Source.DATA:
        if is_default(second.index):
            return is_reordering(first.index, second.index)
        # Dates and numbers may lag. And data that name other things, as in price[shop] <= caps, say nothing.
        is_misplaced = isinstance(second.index[0], str | tuple) and not frozenset(first.whole).isdisjoint(
            second.index
        )
        return first.source is Source.DECLARED or is_misplaced or is_reordering(first.index, second.index)
    if second.source is Source.DECLARED:
        return True
    return any(is_reordering(a, b) for (a, _), (b, _) in zip(first.levels, second.levels))


class Labelling:
    """The `axes` of nodes that come after their operands. It raises a `ModelError` where declared labels clash."""

    def __init__(self, nodes: Iterable[Expression]) -> None:
        self.axes: dict[Expression, Axes] = {}
        self._matched: set[int] = set()  # the indexes of data that have met declared labels
        self._exposed: dict[int, Index] = {}  # declared labels that have met a variable with none
        for node in nodes:
            if node._labels or node._declared or any(arg in self.axes for arg in node._args):
                with coming_from(node):
                    if any(found := self._of(node)):
                        self.axes[node] = found

    def of(self, node: Expression) -> Axes:
        return self.axes.get(node) or (None,) * node.ndim

    def beside(self, node: Expression, indexes: Iterable[Index]) -> None:
        """Note data whose axes stand for some of the node's, as those of a mask or of a set's argument do."""
        declared = [axis for axis in self.of(node) if axis and axis.source is not Source.DATA]
        for index in indexes:
            if index is not None and any(are_equal(axis.index, index) for axis in declared):
                self._matched.add(id(index))
            elif index is not None and not is_default(index):
                rivals = [axis for axis in declared if len(axis.index) == len(index)]
                if len(rivals) == 1:
                    self._met(rivals[0], Axis([(index, None)], Source.DATA), f"{node} and its data")
                else:
                    self._exposed.update({id(axis.index): axis.index for axis in rivals})

    def compare(self, indexes: Iterable[Index]) -> None:
        """Data that met no declared labels can only be compared with each other, anywhere in the model."""
        left = [index for index in indexes if id(index) not in self._matched]
        compare_labels(left)
        for index in self._exposed.values() if left else ():
            compare_labels([index, *left])

    def _of(self, node: Expression) -> Axes:
        if not node._args:
            source = Source.DECLARED if node._declared else Source.DATA
            given = node._declared or node._labels
            return _carried(
                tuple(None if i is None else Axis([(i, None)], source) for i in given), node.shape
            )
        arg, axes = node._args[0], self.of(node._args[0])
        match node:
            case Take():
                self.beside(arg, node._labels)
                return self._taken(node)
            case Concatenate():
                return self._joined(node, node._positions)
            case Add() | Multiply() | Complex():
                return self._entrywise(node, node._args)
            case MatMul():
                right = self.of(other := node._args[1])
                self._meet(node, [(arg, axes[-1]), (other, right[-min(other.ndim, 2)])])
                return (*right[:-2], *axes[:-1], *right[-1:][: other.ndim - 1])
            case QuadForm():
                vector = next(filter(None, axes), None)
                self._meet(node, [(arg, vector), *((node._args[1], side) for side in self.of(node._args[1]))])
            case Mapped():
                return _mapped(node, axes)
            case Apply() if node.kind.data_by_run:
                return self._entrywise(node, node._args)
            case Apply():  # the runs are along the last axes
                lead = next(
                    k for k in range(arg.ndim + 1) if k == arg.ndim or math.prod(arg.shape[:k]) == node.size
                )
                lead = node.ndim if arg.shape[: node.ndim] == node.shape else lead
                return _carried(axes[:lead], node.shape, arg.shape[:lead])
        return ()

    def _entrywise(self, node: Expression, args: Sequence[Expression]) -> Axes:
        return tuple(
            self._meet(
                node, [(a, self.of(a)[k]) for a in args if a.ndim >= -k and a.shape[k] == node.shape[k]]
            )
            for k in range(-node.ndim, 0)
        )

    def _meet(self, node: Expression, sides: Sequence[tuple[Expression, Axis | None]]) -> Axis | None:
        """The labels of an axis that several operands share."""
        found: Axis | None = None
        for _, axis in sides:
            found = self._met(found, axis, node) if found and axis else found or axis
        if found and found.source is Source.DECLARED and any(a.has_variables and not x for a, x in sides):
            self._exposed[id(found.index)] = found.index
        return found

    def _met(self, one: Axis, other: Axis, where: Expression | str) -> Axis:
        first, second = (one, other) if one.source >= other.source else (other, one)
        if first.source is Source.DATA:
            return second if is_default(first.whole) else first
        if second.source is Source.DATA:
            self._matched.add(id(second.whole))
        if first.equals(second):
            return first
        if _clashes(first, second):
            operands = where if isinstance(where, str) else f"the operands of {where}"
            raise ModelError(f"{operands} have {difference(one.index, other.index)}")
        return first if second.source is Source.DATA else Axis(first.levels, Source.SHIFTED, first.whole)

    def _taken(self, node: Take) -> Axes:
        if not (node.shape and node.size):
            return ()
        arg = node._args[0]
        positions = node._positions if node.picks is None else np.reshape(node.picks, node.shape)
        found = (
            self._joined(arg, positions)
            if isinstance(arg, Concatenate)
            else _selected(self.of(arg), arg.shape, positions)
        )
        if not node._declared:
            return found
        return tuple(map(_located, node._declared, found))

    def _joined(self, node: Concatenate, positions: Array) -> Axes:
        """Each operand fills a grid of the positions. Along an axis, they lie one after another or side by side."""
        owners = np.searchsorted(node.edges, positions.ravel(), "right") - 1
        order, pieces = np.argsort(owners, kind="stable"), list[tuple[list[Array], Axes]]()
        for places in np.split(order, np.flatnonzero(np.diff(owners[order])) + 1) if len(order) else ():
            if (arg := node._args[k := owners[places[0]]]) in self.axes:
                lines = list(map(np.unique, np.unravel_index(places, positions.shape)))
                if math.prod(map(len, lines)) == len(places):
                    pieces.append(
                        (lines, _selected(self.of(arg), arg.shape, positions[np.ix_(*lines)] - node.edges[k]))
                    )
        return tuple(
            self._along(node, n, [(lines[k], axis) for lines, axes in pieces if (axis := axes[k])])
            for k, n in enumerate(positions.shape)
        )

    def _along(self, node: Expression, length: int, pieces: Sequence[tuple[Array, Axis]]) -> Axis | None:
        if whole := [axis for line, axis in pieces if len(line) == length]:
            return functools.reduce(lambda a, b: self._met(a, b, node), whole)
        places = np.concatenate([np.zeros(0, int), *(line for line, _ in pieces)])
        if not np.array_equal(np.sort(places), np.arange(length)) or not length:
            return None
        labels = as_index([label for _, axis in pieces for label in axis.index])
        return Axis([(labels, np.argsort(places))], min(Source.SHIFTED, *(axis.source for _, axis in pieces)))


def _located(index: Index, taken: Axis | None) -> Axis | None:
    """The labels that `.loc` gave, which lack any level that it has used up. They are their own order."""
    if index is None or (taken and taken.levels[0][1] is None and taken.index.equals(index)):
        return taken
    return Axis([(index, None)], Source.SELECTED, taken and taken.whole)


def _carried(axes: Axes, shape: Shape, old: Shape | None = None) -> Axes:
    """The same labels, where the shapes differ only by axes of length 1."""
    if len(axes) == len(shape) and old in (None, shape):
        return axes
    long = iter([axis for axis, n in zip(axes, old or ()) if n != 1])
    return tuple(None if n == 1 else next(long, None) for n in shape)


def _mapped(node: Mapped, axes: Axes) -> Axes:
    k, shape = node.axis, node._args[0].shape
    if node.operation == "sum":
        kept = (None,) * (len(shape) == node.ndim)
        return _carried(
            (*axes[:k], *kept, *axes[k + 1 :]), node.shape, (*shape[:k], *(1,) * len(kept), *shape[k + 1 :])
        )
    if node.operation == "diff" and (axis := axes[k]):
        later = axis.take(np.arange(1, shape[k]), shape[k])
        return (*axes[:k], Axis(later.levels, min(later.source, Source.SHIFTED), later.whole), *axes[k + 1 :])
    return 2 * axes if node.operation == "diag" else axes


def _selected(axes: Axes, shape: Shape, positions: Array) -> Axes:
    """Of entries at flat positions. The labels of each old axis go to the new one along which it varies."""
    found: list[list[tuple[int, Array]]] = [[] for _ in positions.shape]
    fixed, singles = [], [k for k, n in enumerate(positions.shape) if n == 1]
    places: Sequence[Array] = np.unravel_index(positions, shape) if any(axes) else ()
    for j, coordinates in enumerate(places):
        varying = [k for k in range(positions.ndim) if np.diff(coordinates, axis=k).any()]
        if len(varying) == 1:
            found[varying[0]].append(
                (j, np.moveaxis(coordinates, varying[0], 0).reshape(positions.shape[varying[0]], -1)[:, 0])
            )
        elif not varying:
            fixed.append((j, coordinates.ravel()[:1]))
    if len(singles) == len(fixed):
        for k, level in zip(singles, fixed):
            found[k].append(level)
    elif len(singles) == 1:
        found[singles[0]] = fixed
    return tuple(_of_levels(levels, axes, shape) for levels in found)


def _of_levels(levels: Sequence[tuple[int, Array]], axes: Axes, shape: Shape) -> Axis | None:
    if not any(axes[j] for j, _ in levels):
        return None
    each = [
        (axes[j] or Axis([(as_index(range(shape[j])), None)], Source.DECLARED)).take(taken, shape[j])
        for j, taken in levels
    ]
    if len(each) == 1 or (len(each) == 2 and each[0].equals(each[1])):  # as on a diagonal
        return each[0]
    source = min(Source.SELECTED, *(axis.source for axis in each))
    return Axis([level for axis in each for level in axis.levels], source)


def indexes_of(root: Expression) -> tuple[Any, ...]:
    """An index or None for each axis."""
    return tuple(axis and axis.index for axis in Labelling(graph.ordered([root])).of(root))
