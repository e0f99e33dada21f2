"""A constraint row by row: the entries of a comparison, or the slices of a `within`. Rows are in flat order."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from nearpoint.core.data import Array, Shape, last_norms
from nearpoint.model import graph, parts, tree
from nearpoint.model.atoms import Apply
from nearpoint.model.constraints import Comparison, Constraint, Membership, Semidefinite
from nearpoint.model.expression import Expression
from nearpoint.model.labels import indexes_of
from nearpoint.model.leaves import Constant, Parameter, wrap
from nearpoint.model.linear import take
from nearpoint.model.missing import confines, unindexed
from nearpoint.sets import Set
from nearpoint.sets.interface import hooks, with_arguments

ZERO = wrap(0.0, "zero")


def _kept_axes(constraint: Constraint) -> list[int]:
    spanned = constraint._axes if isinstance(constraint, Membership) else (0,) * constraint._complex
    return [k for k in range(constraint._expression.ndim) if k not in spanned]


def shape_of(constraint: Constraint) -> Shape:
    return tuple(constraint._expression.shape[k] for k in _kept_axes(constraint))


def count_of(constraint: Constraint) -> int:
    return math.prod(shape_of(constraint))


def labels_of_rows(constraint: Constraint) -> list[Any]:
    """An index or None for each axis of its rows."""
    kept = _kept_axes(constraint)
    indexes = indexes_of(constraint._expression) if kept else ()
    return [indexes[k] for k in kept]


def is_linear(constraint: Constraint) -> bool:
    """Whether each row is one linear equation or inequality."""
    return isinstance(constraint, Comparison) and constraint._expression._affine and not constraint._complex


def by_row(constraint: Constraint, entries: Array) -> Array:
    """The norm of each row's part of an array that has the shape of the constrained expression."""
    if isinstance(constraint, Membership):
        return last_norms(constraint.arrange(entries).reshape(constraint.slices, -1))
    return last_norms(np.reshape(entries, (1 + constraint._complex, -1)).T)


def offsets_of(constraint: Constraint, offsets: Array) -> Array:
    """Each row's constant, from those of the entries. Only that of an inequality can be infinite."""
    is_plain = isinstance(constraint, Comparison) and not constraint._complex
    return offsets if is_plain else np.zeros(count_of(constraint) * bool(len(offsets)))


def nearest(region: Set, points: Array) -> Array:
    """The projection of each slice along a first axis."""
    (bound := hooks(hooks(region).bound())).accept(points.shape[1:])
    return bound.project(points)


def excess_of(constraint: Comparison, rows: Array) -> Expression:
    """The vector that must be 0, or at most 0, in those rows."""
    root = constraint._expression
    if constraint._complex:
        return parts.unstacked(take(root, root._positions.reshape(2, -1)[:, rows], "{}"))
    return take(root, rows, "{}")


def each_within(points: Expression, region: Set) -> Constraint:
    """For slices along a first axis."""
    return Membership(points, region, tuple(range(1, points.ndim)))


def only(constraint: Constraint, rows: Array) -> Constraint:
    """Some of its rows. An entry that is dropped leaves no domain behind."""
    if isinstance(constraint, Membership):
        return each_within(constraint.points()[rows], constraint.region).named(constraint.name)
    assert isinstance(constraint, Comparison)
    relation = "==" if constraint.relation == "==" else "<="
    return Comparison(excess_of(constraint, rows), relation, ZERO).named(constraint.name)


def constants_for(values: Mapping[Parameter, tree.Given]) -> dict[Expression, Expression]:
    """Replacements that keep parameters at these values."""
    found: dict[Expression, Expression] = {}
    for parameter, given in values.items():
        constant = found[parameter] = Constant(given.value)
        constant._labels, constant._declared, constant._missing = (
            given.labels,
            parameter._declared,
            given.missing,
        )
    return found


def rewritten(constraint: Constraint, replacements: dict[Expression, Expression]) -> Constraint:
    """A twin with those nodes replaced, and with no dual value. Its set keeps no parameter."""
    twin = object.__new__(type(constraint))
    vars(twin).update(vars(constraint), _dual=None)
    twin._expression = tree.substituted(constraint._expression, replacements)
    if isinstance(twin, Membership):
        twin.arranged = tree.substituted(twin.arranged, replacements)
        given = {k: v for k, v in hooks(twin.region).arguments.items() if isinstance(v, Expression)}
        twin.region = with_arguments(
            twin.region, {k: tree.substituted(v, replacements)._data() for k, v in given.items()}
        )
    return twin


def domain_of(root: Expression) -> Iterator[Constraint]:
    """The closure of the set on which an objective is finite. An operand that is convex needs no lower bound."""
    nodes = graph.ordered([root], lambda node: not node._affine)
    for atom, reached in unindexed(nodes, [root]).items():
        if not (isinstance(atom, Apply) and confines(atom) and reached.any()):
            continue
        function, places = atom.present(), atom.operand._positions.reshape(atom.size, atom.run)
        traits, limits = function.traits, function.limits(atom.run)
        if traits.needs_sign or not (atom.operand._affine or traits.monotone == "down" or traits.last_falls):
            continue
        if traits.definite:
            side = math.isqrt(atom.run)
            yield Semidefinite(take(atom.operand, places[reached > 0].reshape(-1, side, side), "{}"), ZERO)
        for relation, limit in zip((">=", "<="), limits or ()):
            sides = np.broadcast_to(limit, places.shape)
            if (kept := np.isfinite(sides) & (reached > 0)[:, None]).any():
                yield Comparison(take(atom.operand, places[kept], "{}"), relation, Constant(sides[kept]))
