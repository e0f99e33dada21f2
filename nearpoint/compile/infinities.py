"""Infinite costs and targets, each of which fixes an entry at a bound and adds nothing to the value.

Such a model is replaced by a finite one, with a cost of 0 or a target at the bound, and an equation for those entries.
`cap_costs` does not serve: it must guess from sizes, and leaves the huge term in the value.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from nearpoint import maps
from nearpoint.compile.convex import Compilation
from nearpoint.compile.expand import Expander, NotFinite, blame
from nearpoint.compile.layout import Layout
from nearpoint.compile.survey import Survey, parameters_in
from nearpoint.core.data import Array
from nearpoint.core.forms import Block, Convex
from nearpoint.errors import ModelError
from nearpoint.functions.pieces import Interval
from nearpoint.model import graph, missing, tree
from nearpoint.model.atoms import Apply
from nearpoint.model.constraints import Constraint, Objective
from nearpoint.model.expression import Expression
from nearpoint.model.leaves import Constant
from nearpoint.model.linear import Add, Concatenate, MatMul, Multiply, Take, broadcast, take

# Where a node stands: in the linear part of the objective, entry by entry inside a distance, or anywhere else.
LINEAR, DISTANCE, ELSEWHERE = range(3)
Model = tuple[Objective, Sequence[Constraint], Sequence[Constraint]]  # the last are implied


class Site(NamedTuple):
    """Operand k of a sum or a product is data with infinite entries."""

    node: Expression
    k: int
    value: Array  # in the node's shape, for a sum

    @property
    def data(self) -> Expression:
        return tree.operands(self.node)[self.k]

    def patched(self, numbers: Array | float) -> Expression:
        """The data with these numbers for the infinite ones. An index makes no NaN, and keeps any parameter."""
        is_infinite, data = np.isinf(self.value), broadcast(self.data, self.value.shape)
        stand_ins = Constant(np.broadcast_to(numbers, is_infinite.shape)[is_infinite])
        places = np.where(
            is_infinite, data.size - 1 + is_infinite.cumsum().reshape(data.shape), tree.positions(data)
        )
        return take(Concatenate(data, stand_ins), places, str(self.data).replace("{}", "{ }"))


def _sites(nodes: Sequence[Expression]) -> Iterator[Site]:
    for node in nodes:
        if node.has_variables and isinstance(node, Add | Multiply | MatMul):
            for k, arg in enumerate(tree.operands(node)):
                value = None if arg.has_variables else graph.evaluate(arg)
                if isinstance(value, np.ndarray | np.floating) and np.isinf(value).any():
                    yield Site(
                        node, k, np.broadcast_to(value, node.shape if isinstance(node, Add) else arg.shape)
                    )


def _zones(nodes: Sequence[Expression]) -> dict[Expression, set[int]]:
    zones = defaultdict[Expression, set[int]](set, {nodes[-1]: {LINEAR}})
    for node in reversed(nodes):
        is_distance = (
            isinstance(node, Apply)
            and node.kind.traits.monotone == "outward"
            and not node.kind.traits.last_falls
        )
        is_entrywise = tree.is_linear(node) and isinstance(node, Add | Multiply | Take | Concatenate)
        below = {
            LINEAR: LINEAR if tree.is_linear(node) else DISTANCE if is_distance else ELSEWHERE,
            DISTANCE: DISTANCE if is_entrywise else ELSEWHERE,
        }
        for arg in tree.operands(node):
            zones[arg] |= {below.get(zone, ELSEWHERE) for zone in zones[node]}
    return zones


def _with(root: Expression, sites: Sequence[Site], numbers: Sequence[Any]) -> dict[Expression, Expression]:
    """The copy of each node that has changed."""
    patches, copies = (
        {site.node: (site.k, site.patched(n)) for site, n in zip(sites, numbers)},
        dict[Expression, Expression](),
    )
    for node in graph.ordered([root], lambda node: node.has_variables):
        args = [copies.get(arg, arg) for arg in tree.operands(node)]
        if node in patches:
            args[patches[node][0]] = patches[node][1]
        if any(new is not old for new, old in zip(args, tree.operands(node))):
            copies[node] = tree.with_operands(node, args)
    return copies


def _bounds(blocks: Sequence[Block], width: int) -> tuple[Array, Array]:
    """Each entry's lower and upper bound, whether stated or a row of a set such as a simplex; and their constraints."""
    sides, owners = np.array([[-math.inf], [math.inf]]).repeat(width, axis=1), np.full((2, width), -1)
    for block in blocks:
        piece, gather = block.piece, maps.as_gather(block.map)
        if gather is None or not (piece.is_set and piece.traits.polyhedral):
            continue
        rows = piece.lifted()
        matrix = rows.on_operand @ gather.sparse
        matrix.eliminate_zeros()
        single = np.flatnonzero((np.diff(matrix.indptr) == 1) & (np.diff(rows.auxiliary.indptr) == 0))
        columns, weights = matrix[single].indices, matrix[single].data
        ends = np.sort(
            [np.broadcast_to(side, matrix.shape[:1])[single] / weights for side in (rows.lower, rows.upper)],
            0,
        )
        sources = np.broadcast_to(
            block.owners, (2, matrix.shape[0]) if isinstance(piece, Interval) else (2, 1)
        )
        for k, tighter in enumerate((np.maximum, np.minimum)):
            tighter.at(sides[k], columns, ends[k])
            is_tight = sides[k][columns] == ends[k]
            owners[k][columns[is_tight]] = np.broadcast_to(sources[k], matrix.shape[:1])[single][is_tight]
    return sides, owners


def _pushes(site: Site, zones: set[int], counts: Array, slopes: Array | None) -> Array:
    """For each entry of the other operand: 1 where it must be as low as it can, −1 as high, and else 0."""
    node, signs = site.node, np.where(np.isinf(site.value), np.sign(site.value), 0.0)
    if isinstance(node, Add):
        pushes = np.ravel(signs * counts * node.sign)
        # In a loop, a target of +inf is an overflow far more often than a mask.
        is_overflow = any(np.isposinf(tree.data(p)).any() for p in parameters_in([site.data]))
        is_allowed = zones == {DISTANCE} and not is_overflow
    else:
        pushes = np.ravel(signs * counts)
        is_allowed = zones == {LINEAR} and slopes is not None
        if pushes.any() and is_allowed and slopes is not None:
            pushes = tree.pullback(node, 1 - site.k, (signs, signs), slopes)
            reached = tree.pullback(node, 1 - site.k, (np.abs(signs),) * 2, np.abs(slopes))
            is_allowed = np.allclose(np.abs(pushes), reached, atol=0.0)
    if pushes.any() and not is_allowed:
        blame(site.data, "the objective")
    return np.sign(pushes)


def finite_model(
    survey: Survey, compile: Callable[[Model], Compilation], for_derivatives: bool
) -> Model | None:
    """None if the objective has no such data. `compile` shows where the bounds are."""
    if (goal := survey.objective) is None:
        return None
    root, stated = tree.expression(goal), survey.constraints[: survey.stated]
    if not (sites := list(_sites(nodes := graph.ordered([root], lambda node: node.has_variables)))):
        return None
    copies = _with(root, sites, [0.0] * len(sites))
    compilation = compile((type(goal)(copies[root]), stated, ()))
    form, layout = compilation.form, compilation.layout
    sides, owners = _bounds(form.program.blocks if isinstance(form, Convex) else form.blocks, layout.width)
    slopes, zones = _slopes(copies[root], tree.sense(goal)), _zones(nodes)
    counts = missing.counted([root], [s.node if isinstance(s.node, Add) else s.data for s in sites])
    fixed, numbers = np.full(layout.width, np.nan), []
    for site in sites:
        node, is_sum = site.node, isinstance(site.node, Add)
        pushes = _pushes(site, zones[node], counts[node if is_sum else site.data], slopes.get(copies[node]))
        numbers.append(np.zeros(site.value.shape))
        if not len(entries := np.flatnonzero(pushes)):
            continue
        operand = tree.operands(copies[node])[1 - site.k]
        affine = Expander(layout)(
            take(operand := broadcast(operand, node.shape) if is_sum else operand, entries, "{}")
        )
        if (
            affine.atoms
            or (gather := maps.as_gather(affine.map(layout.width))) is None
            or not gather.weights.all()
        ):
            blame(site.data, "the objective")
        place = (pushes[entries] * gather.weights < 0).astype(int), gather.positions
        ends = sides[place]
        if not is_sum:  # no bound can force a forbidden entry into use: the model is then infeasible
            is_forced = pushes[entries] * (gather.weights * ends + affine.offset) > 0
            ends = np.where(is_forced, -affine.offset / gather.weights + 0.0, ends)
        if np.isinf(ends).any() or (np.abs(fixed[place[1]] - ends) > 0).any():
            raise _unbounded(site, layout, place, ends)
        if for_derivatives and any(
            parameters_in(tree.roots(survey.constraints[k])) for k in set(owners[place]) if k >= 0
        ):
            raise ModelError(
                f"there is no derivative where {site.data} is infinite, and its bound holds a parameter"
            )
        fixed[place[1]] = ends
        if isinstance(node, Add):
            numbers[-1].flat[entries] = -node.sign * (gather.weights * ends + affine.offset)
    return type(goal)(_with(root, sites, numbers)[root]), stated, list(_equations(survey, layout, fixed))


def _slopes(root: Expression, sense: float) -> dict[Expression, Array]:
    """The objective's derivative in each node of its linear part."""

    def pullback(node: Expression, k: int, cotangent: Array) -> Array | None:
        if not tree.is_linear(node):
            return None
        values = [None if arg.has_variables else graph.evaluate(arg) for arg in tree.operands(node)]
        return tree.pullback(node, k, values, cotangent)

    nodes = graph.ordered([root], lambda node: node.has_variables)
    return graph.reverse_sweep(nodes, {root: np.full(1, sense)}, graph.towards(parameters=False), pullback)


def _equations(survey: Survey, layout: Layout, fixed: Array) -> Iterator[Constraint]:
    for variable in survey.variables:
        values = layout.map(variable).matvec(fixed)
        if len(entries := np.flatnonzero(~np.isnan(values))):
            yield (take(variable, entries, "{}") == values[entries]).named("the objective's infinite data")


def _unbounded(site: Site, layout: Layout, place: tuple[Array, Array], ends: Array) -> NotFinite:
    side, column = (int(part[np.isinf(ends).argmax()]) for part in place)
    try:
        blame(site.data, "the objective")
    except ModelError as error:
        return NotFinite(
            f"{error}, or give {layout.entry(column)} {('a lower', 'an upper')[side]} bound to rest at"
        )
