"""Walks over expression graphs. None recurses, so a model may be as deep as it is long."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from nearpoint.core.data import Array
from nearpoint.core.limits import look
from nearpoint.maps import LinearMap
from nearpoint.model.expression import Expression
from nearpoint.model.leaves import Leaf

TEXT_DEPTH = 8
TEXT_WIDTH = 72
_PLAIN = (np.ndarray, np.float64)


def ordered(
    roots: Iterable[Expression], enter: Callable[[Expression], bool] | None = None
) -> list[Expression]:
    """Each node once, operands before their users. `enter` says whether to visit a node's operands."""
    order: list[Expression] = []
    seen: set[Expression] = set()
    pending: list[Any] = list(roots)[::-1]
    while pending:
        node = pending.pop()
        if node is None:
            order.append(pending.pop())
        elif node not in seen:
            seen.add(node)
            if node._args and (enter is None or enter(node)):
                pending += (node, None, *node._args[::-1])
            else:
                order.append(node)
    return order


def leaves(roots: Iterable[Expression]) -> list[Leaf]:
    """The variables, parameters and constants, in order of appearance."""
    return [node for node in ordered(roots) if isinstance(node, Leaf)]


def dense(value: Any) -> Array:
    """A value as an array, even if it is held as a map."""
    # Most values are arrays, and the test for an abstract class is slow.
    return value if type(value) in _PLAIN or not isinstance(value, LinearMap) else value.dense()


def forward(node: Expression, values: dict[Expression, Any]) -> Any:
    """One node's value, given those of its operands."""
    look(node.size)
    operands = [values[arg] for arg in node._args]
    return node._forward(*(operands if node._takes_maps else map(dense, operands)))


def evaluate(root: Expression, values: dict[Expression, Any] | None = None) -> Any:
    """The value of `root`. `values` overrides nodes, and gains every value that is computed."""
    if values is None and not root._args:
        return root._forward()
    known = {} if values is None else values
    with np.errstate(all="ignore"):  # callers test for NaN where they can name its cause
        for node in ordered([root], lambda node: node not in known):
            if node not in known:
                known[node] = forward(node, known)
    return known[root]


def add(flow: dict[Expression, Any], node: Expression, part: Array) -> None:
    """Add to a node's cotangent. Never in place, since nodes may share an array."""
    flow[node] = flow[node] + part if node in flow else part


def reverse_sweep(
    nodes: Sequence[Expression],
    flow: dict[Expression, Any],
    wanted: Callable[[Expression], object],
    pullback: Callable[[Expression, int, Any], Array | None],
    keep: bool = True,
) -> dict[Expression, Any]:
    """Reverse-mode differentiation: each node adds `pullback(node, k, its cotangent)` to each operand that is `wanted`.

    `nodes` come after their operands. A pullback of None adds nothing. Without `keep`, a used cotangent is freed.
    """
    for node in reversed(nodes):
        if node in flow:
            cotangent = flow[node] if keep else flow.pop(node)
            for k, arg in enumerate(node._args):
                if wanted(arg) and (part := pullback(node, k, cotangent)) is not None:
                    add(flow, arg, part)
    return flow


def towards(parameters: bool) -> Callable[[Expression], object]:
    """For a sweep towards the parameters, or else towards the variables."""
    return operator.attrgetter("_has_parameters" if parameters else "has_variables")


def text(root: Expression, depth: int = TEXT_DEPTH) -> str:
    """A short rendering, with deep and long parts cut."""
    if root._args and not depth:
        return "…"
    shown = root._text(*(text(arg, depth - 1) for arg in root._args[:3]))
    return shown if len(shown) <= TEXT_WIDTH else shown[: TEXT_WIDTH - 1] + "…"
