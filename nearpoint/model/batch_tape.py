"""A model's values and derivatives for many values of its parameters at once.

An array has the axes (problem, copy, flat entry). Either of the first two may have length 1, and is then shared.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from nearpoint import maps
from nearpoint.core.data import Array
from nearpoint.maps import Gather, LinearMap
from nearpoint.model import graph
from nearpoint.model.atoms import Apply, QuadForm
from nearpoint.model.expression import Expression
from nearpoint.model.leaves import Leaf
from nearpoint.model.linear import Add, Concatenate, Mapped, MatMul, Multiply, Take, spread

Arrays = dict[Expression, Array]


def can_stack(node: Expression) -> bool:
    if isinstance(node, Apply):
        return not node.kind.parametric
    if isinstance(node, MatMul):
        return all(arg.ndim <= 2 for arg in node._args)
    return isinstance(node, Leaf | Add | Multiply | Take | Mapped | Concatenate | QuadForm)


def through(inner: LinearMap, array: Array, transposed: bool = False) -> Array:
    """A map's product with each vector along the last axis."""
    if isinstance(inner, Gather) and (inner.diagonal or not transposed):
        return array[..., inner.index] if inner.plain else array[..., inner.index] * inner.weight
    shape = (*array.shape[:-1], inner.shape[transposed])
    if isinstance(inner, Gather) and inner.distinct:
        image = np.zeros(shape)
        image[..., inner.index] = array * inner.weight
        return image
    matrix, vectors = maps.written_out(inner), array.reshape(-1, array.shape[-1])
    return ((matrix.T if transposed else matrix) @ vectors.T).T.reshape(shape)


def _spread(node: Expression, k: int, array: Array) -> Array:
    arg = node._args[k]
    return array if arg.size in (1, node.size) else through(spread(arg, node.shape), array)


def _gathered(node: Expression, k: int, array: Array) -> Array:
    """The transpose of `_spread`."""
    arg = node._args[k]
    if arg.size == node.size:
        return array
    return (
        array.sum(axis=2, keepdims=True) if arg.size == 1 else through(spread(arg, node.shape), array, True)
    )


def _matrices(node: Expression, operands: Sequence[Array]) -> list[Array]:
    inner = node._args[0].shape[-1]
    shapes = (-1, inner), (inner, -1)
    return [array.reshape(*array.shape[:2], *shape) for array, shape in zip(operands, shapes)]


def _flat(array: Array) -> Array:
    return array.reshape(*array.shape[:2], -1)


def square(array: Array, side: int) -> Array:
    return array.reshape(*array.shape[:2], side, side)


def forward(node: Expression, operands: Sequence[Array]) -> Array:
    if isinstance(node, Add | Multiply):
        left, right = (_spread(node, k, array) for k, array in enumerate(operands))
        return left * right if isinstance(node, Multiply) else left + right if node.sign > 0 else left - right
    if isinstance(node, Concatenate):
        lead = np.broadcast_shapes(*{array.shape[:2] for array in operands})
        whole = np.empty((*lead, node.size))
        for array, start, stop in zip(operands, node.edges, node.edges[1:]):
            whole[..., start:stop] = array
        return whole
    if isinstance(node, MatMul):
        return _flat(np.matmul(*_matrices(node, operands)))
    u = operands[0]
    if isinstance(node, QuadForm):
        return np.vecdot(u, (square(operands[1], u.shape[2]) @ u[..., None])[..., 0])[..., None]
    if isinstance(node, Apply):
        return node.present().values(u.reshape(-1, node.run)).reshape(*u.shape[:2], -1)
    return through(node._partial(0, ()), u)


def pullback(node: Expression, k: int, operands: Sequence[Array], cotangent: Array) -> Array:
    if isinstance(node, Add):
        return _gathered(node, k, -cotangent if k and node.sign < 0 else cotangent)
    if isinstance(node, Multiply):
        return _gathered(node, k, cotangent * _spread(node, 1 - k, operands[1 - k]))
    if isinstance(node, Concatenate):
        return cotangent[..., node.edges[k] : node.edges[k + 1]]
    if isinstance(node, MatMul):
        left, right = _matrices(node, operands)
        seed = cotangent.reshape(*cotangent.shape[:2], left.shape[2], right.shape[3])
        return _flat(left.mT @ seed if k else seed * right.mT if right.shape[3] == 1 else seed @ right.mT)
    u = operands[0]
    if isinstance(node, QuadForm):
        if k:
            return cotangent * _flat(u[..., None] * u[:, :, None])
        matrix = square(operands[1], u.shape[2])
        return cotangent * ((matrix + matrix.mT) @ u[..., None])[..., 0]
    if isinstance(node, Apply):
        slopes = node.present().gradients(u.reshape(-1, node.run)).reshape(u.shape)
        return np.repeat(cotangent, node.run, axis=2) * slopes
    return through(node._partial(0, ()), cotangent, True)


def constants_of(nodes: Sequence[Expression]) -> Arrays:
    """The values that depend on neither variables nor parameters, for the operands of the nodes that do."""
    found = (node for node in nodes if not (node.has_variables or node._has_parameters))
    return {node: np.reshape(graph.dense(graph.evaluate(node)), (1, 1, node.size)) for node in found}


def evaluate(nodes: Sequence[Expression], known: Mapping[Any, Array]) -> Arrays:
    """`nodes` come after their operands."""
    values = dict(known)
    for node in nodes:
        values[node] = forward(node, [values[arg] for arg in node._args])
    return values


def push(nodes: Sequence[Expression], values: Arrays, tangents: Arrays) -> Arrays:
    """Add to the variables' tangents those of the nodes, whose own are linear or quadratic."""
    for node in nodes:
        if not node._linear:
            slopes = pullback(node, 0, [values[arg] for arg in node._args], np.ones((1, 1, node.size)))
            terms = slopes * tangents[node._args[0]]
            tangents[node] = terms.reshape(*terms.shape[:2], node.size, -1).sum(axis=3)
        elif isinstance(node, Multiply | MatMul):
            tangents[node] = forward(node, [tangents.get(arg, values[arg]) for arg in node._args])
        else:
            tangents[node] = forward(node, [tangents.get(a, np.zeros((1, 1, a.size))) for a in node._args])
    return tangents


def reverse_sweep(
    nodes: Sequence[Expression], values: Arrays, flow: Arrays, to_parameters: bool = False
) -> Arrays:
    """Pass the cotangents of the nodes on, towards the variables or else towards the parameters."""

    def step(node: Expression, k: int, cotangent: Array) -> Array:
        return pullback(node, k, [values[arg] for arg in node._args], cotangent)

    return graph.reverse_sweep(nodes, flow, graph.towards(to_parameters), step)
