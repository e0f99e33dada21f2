"""The nodes that are linear in each operand."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from nearpoint import maps
from nearpoint.core.data import LONG_VECTOR, Array, Shape, as_shape
from nearpoint.core.labels import labels_of
from nearpoint.errors import ModelError
from nearpoint.maps import Gather, LinearMap, Matrix
from nearpoint.model.expression import Expression
from nearpoint.model.graph import dense, evaluate

LEAST_THIN, THIN = 40_000, 0.1  # entries of an array, and the share of them, up to which it is held as sparse


def broadcast_shape(left: Expression, right: Expression) -> Shape:
    """The shape of an entrywise operation. One operand must already have all its entries."""
    if left.shape == right.shape or not right.shape:
        return left.shape
    try:
        shape: Shape | None = np.broadcast_shapes(left.shape, right.shape)
    except ValueError:
        shape = None
    if shape is not None and math.prod(shape) in (left.size, right.size):
        return shape
    cause = "do not match" if shape is None else f"would both grow, to {shape}"
    raise ModelError(
        f"{left} of shape {left.shape} and {right} of shape {right.shape} {cause}; "
        "give both one shape, with reshape if need be"
    )


def spread(arg: Expression, shape: Shape, weight: Array | float = 1.0) -> Gather:
    """The map that broadcasts `arg` to `shape` and multiplies by `weight`."""
    if arg.size == math.prod(shape):
        return maps.diagonal(arg.size, weight)
    return Gather(np.broadcast_to(arg._positions, shape).ravel(), arg.size, weight)


def _grouped(text: str) -> str:
    depth = 0
    for position, character in enumerate(text):
        depth += (character in "([") - (character in ")]")
        if not depth and text[position : position + 3] in (" + ", " - "):
            return f"({text})"
    return text


def _without_weightless(node: Expression, values: Sequence[Any], product: Any) -> Any:
    """A product of data and atoms, in which a weight of 0 removes even an infinite value: 0 · log 0 = 0."""
    if node._affine or not node._linear or not np.isnan(product).any():
        return product
    k = int(node._args[1].has_variables)
    weights, operand = node._partial(k, values), np.ravel(dense(values[k]))
    if not weights.explicit:
        return product
    entries = weights.sparse.copy()
    entries.eliminate_zeros()
    return (entries @ operand).reshape(node.shape)


class Add(Expression):
    """left + sign · right."""

    _takes_complex = True

    def __init__(self, left: Expression, right: Expression, sign: float) -> None:
        self.sign = sign
        super().__init__(broadcast_shape(left, right), left, right)

    def _forward(self, *values: Any) -> Any:
        return values[0] + values[1] if self.sign > 0 else values[0] - values[1]

    def _partial(self, k: int, values: Sequence[Any]) -> LinearMap:
        return spread(self._args[k], self.shape, self.sign if k else 1.0)

    def _pullback(self, k: int, values: Sequence[Any], cotangent: Array) -> Array:
        if self._args[k].size != self.size:
            return super()._pullback(k, values, cotangent)
        return -cotangent if k and self.sign < 0 else cotangent

    def _text(self, *operands: str) -> str:
        left, right = operands
        return f"{left} + {right}" if self.sign > 0 else f"{left} - {_grouped(right)}"


class Multiply(Expression):
    """The entrywise product."""

    _takes_complex = True

    def __init__(self, left: Expression, right: Expression) -> None:
        self._linear = not (left.has_variables and right.has_variables)
        super().__init__(broadcast_shape(left, right), left, right)

    def _forward(self, *values: Any) -> Any:
        return _without_weightless(self, values, values[0] * values[1])

    def _partial(self, k: int, values: Sequence[Any]) -> LinearMap:
        factor = dense(values[1 - k])
        weight = float(factor.flat[0]) if factor.size == 1 else np.broadcast_to(factor, self.shape).ravel()
        return spread(self._args[k], self.shape, weight)

    def _pullback(self, k: int, values: Sequence[Any], cotangent: Array) -> Array:
        if self._args[k].size != self.size:
            return super()._pullback(k, values, cotangent)
        return (cotangent.reshape(self.shape) * dense(values[1 - k])).ravel()

    def _text(self, *operands: str) -> str:
        left, right = map(_grouped, operands)
        return f"-{left}" if right == "-1" else f"{left} * {right}"


class MatMul(Expression):
    """left @ right, where at least one has two dimensions or fewer."""

    _takes_maps = _takes_complex = True

    def __init__(self, left: Expression, right: Expression) -> None:
        if not left.shape or not right.shape:
            raise ModelError(f"@ needs arrays, but got shapes {left.shape} and {right.shape}; use * to scale")
        if left.shape[-1] != right.shape[-min(right.ndim, 2)] or min(left.ndim, right.ndim) > 2:
            raise ModelError(
                f"cannot multiply {left} of shape {left.shape} by {right} of shape {right.shape}; "
                "the inner sizes must agree, and one operand must be a matrix or a vector"
            )
        self._linear = not (left.has_variables and right.has_variables)
        columns = right.shape[-1:] if right.ndim > 1 else ()
        super().__init__(as_shape(right.shape[:-2] + left.shape[:-1] + columns, "a product"), left, right)

    @cached_property
    def _thin(self) -> LinearMap | None:
        """The constant operand as a sparse map, if it is a large array that is nearly all zeros."""
        for arg, other in (self._args, self._args[::-1]):
            is_data = other.has_variables and not (arg.has_variables or arg._has_parameters)
            if is_data and arg.ndim == 2 and arg.size >= LEAST_THIN:
                array = evaluate(arg)
                samples = () if isinstance(array, LinearMap) else (array[:: len(array) // 8 + 1], array)
                if samples and all(np.count_nonzero(part) <= THIN * part.size for part in samples):
                    return Matrix(Matrix(array).sparse)
        return None

    def _forward(self, *values: Any) -> Any:
        for k in (1, 0):
            if isinstance(values[1 - k], LinearMap):
                product = self._partial(k, values).matvec(dense(values[k]).ravel()).reshape(self.shape)
                return _without_weightless(self, values, product)
        return _without_weightless(self, values, values[0] @ values[1])

    def _partial(self, k: int, values: Sequence[Any]) -> LinearMap:
        arg, other = self._args[k], self._thin or values[1 - k]
        if not isinstance(other, LinearMap):
            if other.ndim > 2:  # a stack of matrices, each applied to the same operand
                parts = [self._partial(k, (matrix, matrix)) for matrix in other]
                return maps.stack(parts)
            other = Matrix(other if other.ndim == 2 else other[None, :] if k else other[:, None])
        if k:
            return maps.along(other, arg.shape, max(arg.ndim - 2, 0))
        return maps.along(other.T, arg.shape, arg.ndim - 1)

    def _pullback(self, k: int, values: Sequence[Any], cotangent: Array) -> Array:
        other = values[1 - k]
        if isinstance(other, LinearMap) or not other.ndim == len(self.shape) == len(self._args[k].shape) == 2:
            return super()._pullback(k, values, cotangent)
        return (
            other.T @ cotangent.reshape(self.shape) if k else cotangent.reshape(self.shape) @ other.T
        ).ravel()

    def _text(self, *operands: str) -> str:
        return " @ ".join(map(_grouped, operands))


class Take(Expression):
    """Entries of the operand by flat position: indexing, transposes and reshapes."""

    _takes_complex = True

    def __init__(self, arg: Expression, shape: Shape, index: Array | int | None, label: str) -> None:
        # The index is one position, an array of them, or None for all in order.
        self.picks, self.label = index, label
        super().__init__(shape, arg)

    def _forward(self, *values: Any) -> Any:
        flat = values[0].reshape(-1)
        return (flat if self.picks is None else flat[self.picks]).reshape(self.shape)

    def _partial(self, k: int, values: Sequence[Any]) -> LinearMap:
        width = self._args[0].size
        if self.picks is None:
            return maps.diagonal(width)
        if isinstance(self.picks, int):
            return Gather(slice(self.picks, self.picks + 1), width)
        first = int(self.picks[0]) if self.size else 0
        if self.size and self.picks[-1] - first == self.size - 1 and (np.diff(self.picks) == 1).all():
            return Gather(slice(first, first + self.size), width)
        return Gather(self.picks, width)

    def _text(self, *operands: str) -> str:
        return self.label.replace("{}", _grouped(operands[0]), 1)


def take(arg: Expression, positions: Array, label: str) -> Expression:
    """The entries of `arg` at an array of flat positions, in that array's shape."""
    index = int(positions.item()) if positions.size == 1 else positions.ravel()
    return Take(arg, positions.shape, index, label)


def broadcast(arg: Expression, shape: Shape) -> Expression:
    """`arg` broadcast to a shape, or with axes of length 1 added or dropped."""
    if arg.size == math.prod(shape):
        return arg if arg.shape == shape else Take(arg, shape, None, "{}")
    return take(arg, np.broadcast_to(arg._positions, shape), "{}")


def index(arg: Expression, key: Any) -> Expression:
    """arg[key], for every key that NumPy takes."""
    if type(key) is int and len(arg.shape) == 1 and -arg.size <= key < arg.size:
        entries = arg._entries  # a loop names each many times, and a shared node is walked once
        if key not in entries:
            entries[key] = Take(arg, (), key % arg.size, f"{{}}[{key}]")
        return entries[key]
    parts = key if isinstance(key, tuple) else (key,)
    if any(
        map(np.ma.is_masked, (part for part in parts if hasattr(part, "mask") and hasattr(part, "filled")))
    ):
        raise BadIndex(f"an index of {arg} has masked entries; fill them, as with .filled(False)")
    label = "{}[" + ", ".join(map(_key_text, parts)) + "]"
    try:
        taken = take(arg, np.asarray(arg._positions[key]), label)
    except (IndexError, TypeError, ValueError) as error:
        raise BadIndex(f"cannot index {arg} of shape {arg.shape}: {error}") from None
    taken._labels = tuple(axis for part in parts for axis in labels_of(part))
    return taken


class BadIndex(ModelError, IndexError):
    """An index that NumPy would refuse."""


def _key_text(key: Any) -> str:
    if isinstance(key, slice):
        parts = (key.start, key.stop) if key.step is None else (key.start, key.stop, key.step)
        return ":".join("" if part is None else str(part) for part in parts)
    return str(key) if key is None or isinstance(key, int | np.integer) else "…"


class Mapped(Expression):
    """A fixed linear operation on the operand, one of `_BUILDERS`, along an axis where it has one."""

    _takes_complex = True

    def __init__(self, arg: Expression, shape: Shape, operation: str, axis: int, label: str) -> None:
        self.operation, self.axis, self.label = operation, axis, label
        super().__init__(shape, arg)

    @cached_property
    def linear_map(self) -> LinearMap:
        shape = self._args[0].shape
        return maps.along(_BUILDERS[self.operation](shape[self.axis]), shape, self.axis)

    def _forward(self, *values: Any) -> Any:
        if self.operation == "diag":
            return np.diag(values[0])
        return np.reshape(getattr(np, self.operation)(values[0], axis=self.axis), self.shape)

    def _partial(self, k: int, values: Sequence[Any]) -> LinearMap:
        if self.operation == "sum" and self.size == 1 and self._args[0].size >= LONG_VECTOR:
            return Matrix(np.ones((1, self._args[0].size)))  # a row this long is not worth keeping
        return self.linear_map

    def _text(self, *operands: str) -> str:
        return self.label.replace("{}", operands[0], 1)


def _differences(n: int) -> LinearMap:
    m = max(n - 1, 0)
    columns = (np.arange(m)[:, None] + (0, 1)).ravel()
    return Matrix(sp.csr_array((np.tile([-1.0, 1.0], m), columns, 2 * np.arange(m + 1)), shape=(m, n)))


_BUILDERS: dict[str, Any] = {
    "sum": lambda n: Matrix(np.ones((1, n))),
    "cumsum": maps.Cumulative,
    "diff": _differences,
    "diag": lambda n: Gather((n + 1) * np.arange(n), n * n).T,
}


class Concatenate(Expression):
    """The operands' entries, one operand after another, as a vector."""

    _takes_complex = True

    def __init__(self, *args: Expression) -> None:
        self.edges = np.cumsum([0, *(arg.size for arg in args)]).tolist()
        super().__init__((self.edges[-1],), *args)

    def _forward(self, *values: Any) -> Any:
        return np.concatenate([np.ravel(value) for value in values])

    def _pullback(self, k: int, values: Sequence[Any], cotangent: Array) -> Array:
        return cotangent[self.edges[k] : self.edges[k + 1]]

    def _text(self, *operands: str) -> str:
        return f"[{', '.join(operands)}{', …' * (len(self._args) > len(operands))}]"


class Convolve(Expression):
    """The full convolution of two arrays with as many dimensions."""

    _takes_complex = True

    def __init__(self, left: Expression, right: Expression) -> None:
        if left.ndim != right.ndim or not left.ndim or not left.size * right.size:
            raise ModelError(
                f"convolve needs two nonempty arrays with as many dimensions, not shapes {left.shape} "
                f"and {right.shape}"
            )
        self._linear = not (left.has_variables and right.has_variables)
        super().__init__(tuple(a + b - 1 for a, b in zip(left.shape, right.shape)), left, right)

    def _forward(self, *values: Any) -> Any:
        return self._partial(1, values).matvec(values[1].ravel()).reshape(self.shape)

    def _partial(self, k: int, values: Sequence[Any]) -> LinearMap:
        return maps.Convolution(dense(values[1 - k]), self._args[k].shape)

    def _text(self, *operands: str) -> str:
        return f"convolve({', '.join(operands)})"
