"""Data with entries that are NaN or masked, which a model may hold as long as they do not count.

A leaf keeps an ordinary number in their place, so no other layer meets a NaN. `refuse` shows that the model does
not depend on those numbers, and `evaluate` gives users their NaN back.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from nearpoint.core.data import Array
from nearpoint.core.labels import entry_text
from nearpoint.errors import ModelError
from nearpoint.functions.base import Function
from nearpoint.maps import LinearMap
from nearpoint.model import graph
from nearpoint.model.atoms import Apply
from nearpoint.model.expression import Expression
from nearpoint.model.leaves import Leaf
from nearpoint.model.linear import Add, Concatenate, Mapped, MatMul, Multiply, Take, spread


def confines(node: Expression) -> bool:
    """Whether the node is an atom of a kind that may be finite on only a part of the space."""
    if not (isinstance(node, Apply) and node.has_variables and node.operand.size):
        return False
    return (
        bool(node.kind.traits.domain) or node.kind.traits.definite or node.kind.limits is not Function.limits
    )


def unindexed(nodes: Sequence[Expression], roots: Sequence[Expression]) -> dict[Expression, Array]:
    """For each nonlinear node, which entries reach a root without being dropped by an index. Operands come first."""

    def used(node: Expression, k: int, counts: Array) -> Array:
        arg, reached = node._args[k], 1.0 * (counts > 0)
        if isinstance(node, Take | Concatenate):
            return node._pullback(k, (), reached)
        if isinstance(node, Apply):
            return np.repeat(reached, node.run)
        is_entrywise = isinstance(node, Add | Multiply) and arg.size == node.size
        return reached if is_entrywise else np.full(arg.size, reached.max(initial=0.0))

    seeds = {root: np.ones(root.size) for root in roots}
    counts = graph.reverse_sweep(nodes, seeds, lambda arg: not arg._affine, used)
    return {node: 1.0 * (count > 0) for node, count in counts.items()}


@np.errstate(all="ignore")
def counted(roots: Sequence[Expression], sources: Sequence[Expression]) -> dict[Expression, Array]:
    """Which entries of the sources neither an index nor a factor of 0 drops. That factor leaves a domain in force."""
    nodes, above, values = graph.ordered(roots), set(sources), dict[Expression, Any]()
    for node in nodes:
        if not above.isdisjoint(node._args):
            above.add(node)

    def used(node: Expression, k: int, counts: Array) -> Array:
        arg, reached = node._args[k], 1.0 * (counts > 0)
        if isinstance(node, Take | Concatenate | Add):
            return np.abs(node._pullback(k, (), reached))
        if isinstance(node, Apply) and (not k or node.kind.data_by_run):
            return spread(arg, node.shape).rmatvec(reached) if k else np.repeat(reached, node.run)
        if isinstance(node, Mapped):
            return node.linear_map.absolute.rmatvec(reached)
        if isinstance(node, Multiply | MatMul):
            other = node._args[1 - k]
            factor = np.ones(other.shape) if other.has_variables else evaluate(other, values)
            if not isinstance(factor, LinearMap) or factor.explicit:
                pattern = factor if isinstance(factor, LinearMap) else 1.0 * (factor != 0)
                return node._partial(k, (pattern, pattern)).absolute.rmatvec(reached)
        return np.full(arg.size, reached.max(initial=0.0))

    seeds = {root: np.ones(root.size) for root in roots}
    for node, reached in unindexed(nodes, roots).items():
        if isinstance(node, Apply) and confines(node):
            graph.add(seeds, node.operand, np.repeat(reached, node.run))
    counts = graph.reverse_sweep(nodes, seeds, above.__contains__, used)
    return {node: np.reshape(counts.get(node, np.zeros(node.size)) > 0, node.shape) for node in sources}


def first_that_counts(roots: Sequence[Expression], leaves: Sequence[Leaf]) -> tuple[Leaf, int] | None:
    """A leaf, and the flat position of a missing entry on which the roots depend."""
    holed = [leaf for leaf in leaves if leaf._missing is not None]
    for leaf, counts in zip(holed, counted(roots, holed).values()) if holed else ():
        assert leaf._missing is not None
        if (bad := counts & leaf._missing.entries).any():
            return leaf, int(bad.argmax())
    return None


def refuse(roots: Sequence[Expression], where: object) -> None:
    """Raise an error that names a missing entry which counts."""
    if (found := first_that_counts(roots, graph.leaves(roots))) is not None:
        leaf, position = found
        assert leaf._missing is not None
        entry = entry_text(position, leaf.shape, leaf._declared or leaf._labels)
        raise ModelError(
            f"{leaf._title} in {where} is {leaf._missing.word}{entry}; give a finite number there, or drop that "
            "entry by an index or a mask"
        )


@np.errstate(all="ignore")
def evaluate(root: Expression, known: dict[Expression, Any] | None = None) -> Any:
    """The value for users: NaN wherever a missing entry counts. Even an infinite cost times 0 is 0."""
    known = {} if known is None else known
    for node in graph.ordered([root], lambda node: node not in known):
        if node not in known:
            known[node] = node._as_given() if isinstance(node, Leaf) else _forward(node, known)
    return known[root]


def _forward(node: Expression, known: dict[Expression, Any]) -> Any:
    operands = [known[arg] for arg in node._args]
    if any(isinstance(operand, LinearMap) for operand in operands) and node._takes_maps:
        return graph.forward(node, known)
    operands = list(map(graph.dense, operands))
    if isinstance(node, Apply) and any(np.isnan(operand).any() for operand in operands):
        is_lost = np.isnan(operands[0]).reshape(*node.shape, -1).any(axis=-1)
        for datum in operands[1:]:
            is_lost = is_lost | (np.isnan(datum) if node.kind.data_by_run else np.isnan(datum).any())
        return np.where(is_lost, np.nan, node._forward(*(np.where(np.isnan(a), 1.0, a) for a in operands)))
    value = node._forward(*operands)
    if not isinstance(node, Multiply | MatMul) or not np.isnan(value).any():
        return value
    product: Any = np.multiply if isinstance(node, Multiply) else np.matmul
    (a, b), (bad_a, bad_b) = operands, (~np.isfinite(operand) for operand in operands)
    counts = product(bad_a, b != 0) | product(a != 0, bad_b)
    return np.where(counts, value, product(np.where(bad_a, 0.0, a), np.where(bad_b, 0.0, b)))
