"""A model's constraints as affine expressions in cones, where that needs no new variables and no data."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from nearpoint import sets
from nearpoint.compile.sides import sides_of
from nearpoint.functions import catalogue as f
from nearpoint.model import functions, operations, tree
from nearpoint.model.atoms import Apply
from nearpoint.model.constraints import Comparison, Constraint, Membership
from nearpoint.model.expression import Expression
from nearpoint.model.leaves import wrap
from nearpoint.model.linear import broadcast
from nearpoint.sets.interface import hooks, parse_order


class ConicRows(NamedTuple):
    equations: list[Expression]  # = 0
    inequalities: list[Expression]  # ≤ 0
    cones: list[Expression]  # matrices, each row of which lies in the second-order cone


def conic_rows(constraints: Sequence[Constraint]) -> ConicRows | None:
    found = ConicRows([], [], [])
    for constraint in constraints:
        take: Any = _comparison if isinstance(constraint, Comparison) else _membership
        if tree.expression(constraint).size and not take(constraint, found):
            return None
    return found


def _comparison(constraint: Comparison, found: ConicRows) -> bool:
    root = tree.expression(constraint)
    if tree.is_affine(root):
        (found.equations if constraint.relation == "==" else found.inequalities).append(root)
        return True
    atom, bound = tree.operands(root)
    if constraint.relation == "==" or not isinstance(atom, Apply) or atom.size != root.size:
        return False
    if not (tree.is_affine(atom.operand) and tree.is_affine(bound)) or atom.kind.parametric:
        return False
    return _bound(
        atom.present(), atom.operand.reshape(atom.size, atom.run), broadcast(bound, root.shape), found
    )


def _bound(function: f.Function, rows: Expression, bounds: Expression, found: ConicRows) -> bool:
    """function(row) ≤ bound, for each row."""
    bounds = bounds.reshape(-1, 1)
    if function.traits.facets and (function.traits.shared_bound or rows.shape[1] == 1):
        found.inequalities.extend(sign * rows - bounds for sign in function.traits.facets)
    elif function.traits.norm == 2:
        found.cones.append(operations.hstack([rows, bounds]))
    elif function.traits.is_square and not bounds.has_variables:
        found.cones.append(operations.hstack([rows, functions.sqrt(bounds)]))
    else:
        return False
    return True


def _membership(constraint: Membership, found: ConicRows) -> bool:
    region, set_hooks, shape = constraint.region, hooks(constraint.region), constraint.slice_shape
    if not tree.is_affine(constraint.arranged):
        return False
    if set_hooks.traits.unfolds or (
        set_hooks.traits.polyhedral
        and all(p.map.shape[1] == math.prod(shape) for p in set_hooks.rows(shape) or ())
    ):
        for side in sides_of(constraint, {}):
            (found.inequalities if side.sign else found.equations).append(side.root)
        return True
    if type(region) not in (sets.Ball, sets.NormCone) or isinstance(
        p := set_hooks.arguments.get("p", 2), Expression
    ):
        return False
    length, count = f.Norm(parse_order(p, "p")), constraint.slices
    if isinstance(region, sets.NormCone):
        points = constraint.arranged.reshape(count, -1)
        return points.shape[1] > 1 and _bound(length, points[:, :-1], points[:, -1], found)
    center, radius = (
        wrap(set_hooks.arguments.get(name, default), name) for name, default in (("center", 0), ("radius", 1))
    )
    offsets = (constraint.arranged - center).reshape(count, -1)
    return _bound(length, offsets, broadcast(radius.reshape(()), (count,)), found)
