"""The language's linear operations. Shapes, axes and order are NumPy's."""

from __future__ import annotations

import builtins
import math
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from nearpoint.core.data import Shape, as_count, as_shape
from nearpoint.errors import ModelError
from nearpoint.model.expression import Expression
from nearpoint.model.leaves import Named, wrap
from nearpoint.model.linear import Concatenate, Convolve, Mapped, MatMul, Multiply, Take, take

Axis = int | tuple[int, ...] | None


def axes_of(arg: Expression, axis: Axis, what: str) -> tuple[int, ...]:
    """`axis` as distinct nonnegative axes of `arg`; all of them for None."""
    if axis is None:
        return tuple(range(arg.ndim))
    try:
        return tuple(np.lib.array_utils.normalize_axis_tuple(axis, arg.ndim))
    except (ValueError, TypeError):
        raise ModelError(f"{what} got axis={axis}, but {arg} has shape {arg.shape}") from None


def _relabel(arg: Expression, shape: Shape, label: str = "{}") -> Expression:
    return arg if shape == arg.shape else Take(arg, shape, None, label)


def to_last(arg: Expression, axes: tuple[int, ...]) -> Expression:
    """`arg` with the given axes moved to the end."""
    order = (*(k for k in range(arg.ndim) if k not in axes), *axes)
    return arg if order == tuple(range(arg.ndim)) else take(arg, arg._positions.transpose(order), "{}")


def reduced_shape(shape: Shape, axes: tuple[int, ...], keepdims: bool) -> Shape:
    """The shape that a reduction over `axes` leaves."""
    return tuple(1 if k in axes else n for k, n in enumerate(shape) if keepdims or k not in axes)


def multiply(left: Any, right: Any) -> Expression:
    """The entrywise product, as `*` gives."""
    if left is right and isinstance(left, Expression) and not left._complex:
        return left**2
    return Multiply(wrap(left, "a factor of *"), wrap(right, "a factor of *"))


def matmul(left: Any, right: Any) -> Expression:
    """The matrix product, as `@` gives. It also takes an operator whose class has no working `@`."""
    from nearpoint.model.functions import quad_form, sum_squares

    first, second = wrap(left, "the left operand of @"), wrap(right, "the right operand of @")
    if second.has_variables and second.ndim == 1 and not (first._complex or second._complex):
        if first is second:
            return sum_squares(second)
        if isinstance(first, MatMul) and first._args[0] is second:
            matrix = first._args[1]
            if not matrix.has_variables and matrix.shape == 2 * second.shape:
                return quad_form(second, matrix)
    return MatMul(first, second)


def transpose(x: Any) -> Expression:
    """`x` with its axes reversed."""
    arg = wrap(x, "the operand of .T")
    return arg if arg.ndim < 2 else take(arg, arg._positions.T, "{}.T")


def reshape(x: Any, shape: Any, order: str = "C") -> Expression:
    """The entries of `x` in another shape, read and written in row-major order unless `order="F"`."""
    arg = wrap(x, "the operand of reshape")
    if order not in ("C", "F"):
        raise ModelError(f'order must be "C" or "F", not {order!r}')
    try:
        new = np.broadcast_to(0, arg.size).reshape(shape).shape
    except (ValueError, TypeError):
        raise ModelError(f"cannot reshape {arg} of shape {arg.shape} to {shape}") from None
    label = f"reshape({{}}, {new})"
    if order == "F":
        return take(arg, arg._positions.reshape(new, order="F"), label)
    return _relabel(arg, new, label)


def vec(x: Any, order: str = "C") -> Expression:
    """The entries of `x` as a vector, in row-major order unless `order="F"`."""
    return reshape(x, -1, order)


def sum(x: Any, axis: Axis = None, *, keepdims: bool = False) -> Expression:
    """The sum of all entries, or along axes. As in CVXPY, a list of expressions is added up."""
    x = list(x) if isinstance(x, Iterator) else x
    if isinstance(x, list | tuple) and axis is None and any(isinstance(item, Expression) for item in x):
        return wrap(builtins.sum(x[1:], x[0]), "the operand of sum")
    arg = wrap(x, "the operand of sum")
    axes = axes_of(arg, axis, "sum")
    shape = reduced_shape(arg.shape, axes, keepdims)
    if len(axes) == arg.ndim:
        return Mapped(_relabel(arg, (arg.size,)), shape, "sum", 0, "sum({})")
    for k in axes:
        kept = shape if k == axes[-1] else reduced_shape(arg.shape, (k,), True)
        arg = Mapped(arg, kept, "sum", k, f"sum({{}}, axis={k})")
    return arg


def mean(x: Any, axis: Axis = None, *, keepdims: bool = False) -> Expression:
    """The mean of all entries, or along axes."""
    arg = wrap(x, "the operand of mean")
    count = math.prod(arg.shape[k] for k in axes_of(arg, axis, "mean"))
    if not count:
        raise ModelError(f"the mean of {arg} is undefined, for its shape {arg.shape} leaves no entries")
    return sum(arg, axis, keepdims=keepdims) * (1 / count)


def cumsum(x: Any, axis: int | None = None) -> Expression:
    """Running sums along an axis; over the flattened entries without one."""
    arg = wrap(x, "the operand of cumsum")
    if axis is None:
        arg, axis = _relabel(arg, (arg.size,)), 0
    return Mapped(arg, arg.shape, "cumsum", axes_of(arg, axis, "cumsum")[0], "cumsum({})")


def diff(x: Any, k: int = 1, axis: int = -1) -> Expression:
    """The k-th differences along an axis."""
    arg = wrap(x, "the operand of diff")
    (axis,) = axes_of(arg, axis, "diff")
    for _ in range(min(as_count(k, "the order of diff"), arg.shape[axis])):
        shape = tuple(n - (position == axis) for position, n in enumerate(arg.shape))
        arg = Mapped(arg, shape, "diff", axis, "diff({})" if arg.ndim == 1 else f"diff({{}}, axis={axis})")
    return arg


def diag(x: Any, k: int = 0) -> Expression:
    """The k-th diagonal of a matrix, or the matrix with a vector on its k-th diagonal."""
    arg = wrap(x, "the operand of diag")
    if arg.ndim == 2:
        rows = np.arange(max(-k, 0), min(arg.shape[0], arg.shape[1] - k))
        return take(arg, rows * (arg.shape[1] + 1) + k, "diag({})" if k == 0 else f"diag({{}}, {k})")
    if arg.ndim != 1:
        raise ModelError(f"diag needs a vector or a matrix, but {arg} has shape {arg.shape}")
    if k:
        padded = diag(hstack([arg, np.zeros(abs(k))]))
        return take(padded, np.roll(padded._positions, abs(k), axis=int(k > 0)), "{}")
    return Mapped(arg, as_shape(2 * arg.shape, "diag"), "diag", 0, "diag({})")


def trace(x: Any) -> Expression:
    """The sum of a matrix's diagonal."""
    arg = wrap(x, "the operand of trace")
    if arg.ndim != 2:
        raise ModelError(f"trace needs a matrix, but {arg} has shape {arg.shape}")
    if isinstance(arg, MatMul) and arg.shape[0] == arg.shape[1]:  # tr(AB) needs no product
        return sum(multiply(transpose(arg._args[0]), arg._args[1]))
    return sum(diag(arg.real if isinstance(arg, Named) and arg._is("hermitian") else arg))


def _join(arrays: Iterable[Any], how: Any, name: str) -> Expression:
    """Concatenate the entries, then arrange them as the NumPy function `how` would."""
    args = [wrap(array, f"an operand of {name}") for array in arrays]
    as_shape(builtins.sum(arg.size for arg in args), name)
    # Taking over the operands of an earlier join keeps a join that grows in a loop flat.
    parts = [part for arg in args for part in (arg._args if isinstance(arg, Concatenate) else [arg])]
    joined = Concatenate(*parts)
    starts = np.cumsum([0, *(arg.size for arg in args)]).tolist()
    try:
        positions = how([np.arange(a, a + arg.size).reshape(arg.shape) for a, arg in zip(starts, args)])
    except np.exceptions.AxisError as error:
        raise ModelError(f"in {name}: {error}") from None
    except ValueError:
        shapes = list(dict.fromkeys(arg.shape for arg in args))
        raise ModelError(
            f"{name} cannot join the shapes {shapes[:6]}; make their other sizes agree"
        ) from None
    if (np.diff(positions.ravel()) == 1).all():
        return _relabel(joined, positions.shape)
    return take(joined, positions, "{}")


def hstack(arrays: Iterable[Any]) -> Expression:
    """Arrays side by side."""
    return _join(arrays, np.hstack, "hstack")


def vstack(arrays: Iterable[Any]) -> Expression:
    """Arrays one above another."""
    return _join(arrays, np.vstack, "vstack")


def stack(arrays: Iterable[Any], axis: int = 0) -> Expression:
    """Arrays of one shape along a new axis."""
    return _join(arrays, lambda places: np.stack(places, axis), "stack")


def listed(arrays: Iterable[Any]) -> Expression:
    """A list that holds expressions, as `np.array` would read it."""
    return _join(arrays, np.stack, "a list of expressions")


def concatenate(arrays: Iterable[Any], axis: int | None = 0) -> Expression:
    """Arrays one after another along an axis that they have; with None, all their entries."""
    return _join(arrays, lambda places: np.concatenate(places, axis), "concatenate")


def bmat(blocks: Iterable[Iterable[Any]]) -> Expression:
    """The matrix of these rows of blocks. A number is a 1 × 1 block, and a vector a block of one row."""
    rows = [[wrap(block, "a block of bmat") for block in row] for row in blocks]
    return vstack([hstack([_relabel(b, (1,) * (2 - b.ndim) + b.shape) for b in row]) for row in rows])


def outer(x: Any, y: Any) -> Expression:
    """The matrix of each entry of the vector x times each entry of the vector y."""
    left, right = wrap(x, "an operand of outer"), wrap(y, "an operand of outer")
    if any(arg.size != max(arg.shape, default=1) for arg in (left, right)):
        raise ModelError(f"outer needs two vectors, not shapes {left.shape} and {right.shape}")
    return MatMul(_relabel(left, (left.size, 1)), _relabel(right, (1, right.size)))


def upper_tri(X: Any) -> Expression:
    """The entries above a square matrix's diagonal, row by row, as one column."""
    arg = wrap(X, "the operand of upper_tri")
    if arg.ndim != 2 or arg.shape[0] != arg.shape[1]:
        raise ModelError(f"upper_tri needs a square matrix, but {arg} has shape {arg.shape}")
    return take(arg, arg._positions[np.triu_indices(arg.shape[0], 1)][:, None], "upper_tri({})")


def Constant(value: Any) -> Expression:
    """Data as an expression. Data may also stand in a model as they are."""
    return wrap(value, "the value of Constant")


def kron(left: Any, right: Any) -> Expression:
    """The Kronecker product."""
    a, b = wrap(left, "an operand of kron"), wrap(right, "an operand of kron")
    as_shape(a.size * b.size, "kron")
    factors = (
        take(a, np.kron(a._positions, np.ones(b.shape, dtype=np.intp)), "{}"),
        take(b, np.kron(np.ones(a.shape, dtype=np.intp), b._positions), "{}"),
    )
    return Multiply(*factors)


def convolve(left: Any, right: Any, mode: str = "full") -> Expression:
    """The convolution of two arrays with as many dimensions; `mode` is "full", "same" or "valid"."""
    a, b = wrap(left, "an operand of convolve"), wrap(right, "an operand of convolve")
    full = Convolve(a, b)
    sides = [sorted(pair) for pair in zip(a.shape, b.shape)]
    if mode == "same":
        return full[tuple(slice((short - 1) // 2, (short - 1) // 2 + long) for short, long in sides)]
    if mode == "valid":
        return full[tuple(slice(short - 1, long) for short, long in sides)]
    if mode != "full":
        raise ModelError(f'mode of convolve must be "full", "same" or "valid", not {mode!r}')
    return full
