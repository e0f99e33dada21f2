"""A polyhedral set as rows that are expressions of its own arguments."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from nearpoint.maps import Gather
from nearpoint.model import graph
from nearpoint.model.constraints import Membership
from nearpoint.model.expression import Expression
from nearpoint.model.leaves import Constant
from nearpoint.model.linear import Add, MatMul, broadcast
from nearpoint.sets.interface import hooks, with_arguments


class Side(NamedTuple):
    """root ≤ 0 for one side of one of the set's `_rows`, or root = 0 for both."""

    root: Expression
    part: int
    sign: float  # 1 for the upper side, −1 for the lower, and 0 for both


def sides_of(constraint: Membership, data: Mapping[Any, Any]) -> Iterator[Side]:
    """For a set that unfolds, or that has no parameters and whose rows need no auxiliary variables.

    `data` holds values that the parameters may have, where the present ones will not do.
    """
    set_hooks, count, shape = hooks(constraint.region), constraint.slices, constraint.slice_shape
    points = constraint.arranged.reshape(count, -1)
    given = {name: value for name, value in set_hooks.arguments.items() if isinstance(value, Expression)}
    names = itertools.chain(set_hooks.row_arguments, itertools.repeat((None, None, None)))
    values = {name: graph.dense(graph.evaluate(node, dict(data))) for name, node in given.items()}
    parts = hooks(with_arguments(constraint.region, values)).rows(shape) or []
    for part, (rows, (matrix, lower, upper)) in enumerate(zip(parts, names)):
        if not (height := rows.map.shape[0]):
            continue
        if matrix in given:
            operand = given[matrix] if given[matrix].shape == rows.map.shape else given[matrix].reshape(1, -1)
            image = MatMul(operand, points.T).T
        elif isinstance(rows.map, Gather) and rows.map.identity:
            image = points
        else:
            image = MatMul(points, Constant(rows.map.T))
        is_equation = lower == upper and (lower is not None or np.array_equal(rows.lower, rows.upper))
        both = [(-1.0, lower, rows.lower), (1.0, upper, rows.upper)]
        for sign, name, numbers in [(0.0, upper, rows.upper)] if is_equation else both:
            if name in given:
                side = given[name]
                side = (side if side.size in (1, height) else broadcast(side, shape)).reshape(-1)
            elif np.isfinite(numbers).any():
                side = Constant(numbers)
            else:
                continue
            yield Side(Add(side, image, -1.0) if sign < 0 else Add(image, side, -1.0), part, sign)
