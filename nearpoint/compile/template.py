"""A model's row form for every value of its parameters, and the way back to its variables and constraints."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from nearpoint.compile.entries import ONE, Declined, compressed, joined
from nearpoint.compile.rows import Writer
from nearpoint.compile.survey import Survey
from nearpoint.core.data import Array
from nearpoint.core.recipe import SIDE_VARIES, WEIGHT_VARIES, Recipe, form_on, written
from nearpoint.core.row_form import RowForm
from nearpoint.maps import LinearMap
from nearpoint.model import graph, tree
from nearpoint.model.expression import Expression
from nearpoint.model.leaves import Variable


class Template:
    """Raises `Declined` for a model that has none. The variables come first among its columns."""

    def __init__(self, survey: Survey) -> None:
        if survey.objective is None or not tree.expression(survey.objective).has_variables:
            raise Declined("there is no objective")
        if survey.whole:
            raise Declined("it has whole entries")
        with np.errstate(all="ignore"):  # the recipe refuses what is not finite
            writer = Writer(survey)
            self._assemble(writer)
        self.sense, self.layout, self._duals = tree.sense(survey.objective), writer.layout, writer.duals
        self.parts, self.inputs, first = writer.parts, {}, 0
        for node in writer.slots.inputs:
            self.inputs[node], first = slice(first, first + node.size), first + node.size
        self._places = [(v, self.layout.map(v).index, v.shape) for v in survey.variables]

    def _assemble(self, writer: Writer) -> None:
        """Give each of the form's numbers a slot, and send each term there."""
        if not (parts := [part.entries for part in writer.parts]):
            raise Declined("the objective is linear, and nothing bounds it")
        whole, goal, slots = joined(parts), writer.goal, writer.slots
        self.width, self.height = n, m = int(np.count_nonzero(writer.kept)), whole.size
        lengths = [np.full(part.entries.size // part.length, part.length) for part in writer.cones]
        self._cones = np.concatenate([[sum(part.entries.size for part in writer.rows)], *lengths]).cumsum()
        renumbered, signs = writer.kept.cumsum() - 1, sum(len(part.rows) for part in writer.signs)
        self._pointers, self._columns, out = compressed(whole, renumbered, slots.count + signs)
        size = slots.count + signs + len(self._columns) + 4 * m + n + 1
        at, base, squares = self.form(np.arange(size)), np.zeros(size), np.zeros(m, bool)
        costs = np.where(goal.columns == ONE, at.constant[0], at.cost[renumbered[goal.columns]])
        terms, first = [(out, whole.slots, whole.weights), (costs, goal.slots, goal.weights)], slots.count
        for part in writer.signs:
            terms.append((np.arange(first, first + len(part.rows)), part.slots, part.weights))
            first += len(part.rows)
        base[0], first = 1.0, 0
        for rows in writer.rows:
            span, factors = slice(first, first + rows.entries.size), rows.weights
            squares[span], first = rows.curvature > 0, span.stop
            for where, number in (
                (at.lower, rows.lower),
                (at.upper, rows.upper),
                (at.softness, rows.curvature),
            ):
                if factors is None or math.isinf(number):
                    base[where[span]] = number
                elif number:
                    terms.append((where[span][factors.rows], factors.slots, number * factors.weights))
        base[at.lower[first:]], base[at.upper[first:]] = -math.inf, math.inf
        last = [(out[:0], out[:0], out[:0], base[:0])]
        for out, left, weights in terms:
            if slots.count > 1 and len(varying := left.nonzero()[0]):
                last.append((out[varying], left[varying], np.zeros_like(varying), weights[varying]))
                weights = np.where(left, 0.0, weights)
            np.add.at(base, out, weights)
        *steps, weights = map(np.concatenate, zip(*slots.steps, *last))
        inputs = np.concatenate([out[:0], *slots.inputs.values()]).astype(np.uint32)
        steps_by_row = np.column_stack(steps).astype(np.uint32)
        self.recipe = Recipe(base, inputs, steps_by_row, weights, (slots.count, slots.count + signs), squares)

    def form(self, slots: Array) -> RowForm:
        return form_on(slots, self._pointers, self._columns, self._cones, self.width)

    def points(self, x: Array) -> dict[Variable, Array]:
        """Each variable's part of x, along its last axis."""
        return {v: x[..., index].reshape(x.shape[:-1] + shape) for v, index, shape in self._places}

    def dual(self, position: int, y: Array, data: Mapping[Any, Any]) -> Array:
        """A constraint's multiplier, from those of all the rows at these values of the parameters."""
        with np.errstate(all="ignore"):
            return self._duals[position](y[: self._cones[0]], y[self._cones[0] :], data)

    def varying(self) -> Array:
        """The flags of each row."""
        at = self.form(written(self.recipe))
        counts = np.concatenate([[0], at.entries.cumsum()])[self._pointers]
        return SIDE_VARIES * (at.offsets | (np.diff(counts) > 0)) + WEIGHT_VARIES * (at.upper | at.softness)

    def owners(self) -> Array:
        """The position of each row's constraint, or −1."""
        return np.repeat([part.owner for part in self.parts], [part.entries.size for part in self.parts])

    def only(self, constraints: Sequence[int]) -> Recipe:
        """The recipe with no linear cost, and with the rows of all other constraints switched off."""
        recipe, owners, is_off = self.recipe, self.owners(), np.zeros(len(self.recipe.base), bool)
        at, rows = self.form(is_off), (owners >= 0) & ~np.isin(owners, constraints)
        at.entries[:], at.offsets[:], at.cost[:] = rows.repeat(np.diff(self._pointers)), rows, True
        at.lower[: at.cones[0]] = at.upper[: at.cones[0]] = rows[: at.cones[0]]
        base, kept = np.where(is_off, 0.0, recipe.base), ~is_off[recipe.steps[:, 0]]
        self.form(base).offsets[at.cones[:-1]] -= rows[at.cones[:-1]]  # so that such a cone has an inside
        return recipe._replace(base=base, steps=recipe.steps[kept], weights=recipe.weights[kept])

    def data(self, values: Mapping[Any, Any]) -> Array:
        """The recipe's inputs, as one row, at these values of the parameters."""
        known = dict(values)
        return np.concatenate([[], *(input_of(node, known) for node in self.inputs)])[None]


def input_of(node: Expression, data: dict[Any, Any] | None) -> Array:
    """The entries of a template's input. They are NaN for an operator that has none."""
    value = graph.evaluate(node, data)
    if isinstance(value, LinearMap):
        return value.dense().ravel() if value.explicit else np.full(node.size, np.nan)
    return value.ravel()
