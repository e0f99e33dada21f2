"""Complex expressions as pairs of real ones.

A linear node may have complex operands, and is then only a handle for the user. Whatever is real about it, such
as `real(z)`, a norm or an equation, is built from its two parts. So no complex node reaches the compiler.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from nearpoint.core.data import Array, Shape
from nearpoint.maps import LinearMap
from nearpoint.model import graph, operations
from nearpoint.model.expression import Expression
from nearpoint.model.leaves import Constant, Named, wrap
from nearpoint.model.linear import Add, Concatenate, Mapped, MatMul, Take, broadcast, take

Parts = tuple[Expression | None, Expression | None]  # None stands for 0


class Complex(Expression):
    """real + i · imaginary, which is shown as `label`."""

    _takes_complex = True

    def __init__(
        self, shape: Shape, real: Expression | None, imaginary: Expression | None, label: str
    ) -> None:
        super().__init__(shape, *(part for part in (real, imaginary) if part is not None))
        self._complex, self.pair, self.label = True, (real, imaginary), label

    def _text(self, *operands: str) -> str:
        return self.label


def _sum(left: Expression | None, right: Expression | None, sign: float, shape: Shape) -> Expression | None:
    if left is not None and right is not None:
        return Add(left, right, sign)
    if right is not None:
        return broadcast(right if sign > 0 else -right, shape)
    return None if left is None else broadcast(left, shape)


def _filled(pair: Parts, shape: Shape) -> list[Expression]:
    return [Constant(np.zeros(shape)) if part is None else part for part in pair]


def _of_product(node: Expression, left: Parts, right: Parts) -> Parts:
    (a, b), (c, d) = left, right
    if isinstance(node, MatMul) and a is not None and b is not None and c is not None and d is not None:
        # A dense matrix stays one dense matrix, on both parts of its operand at once.
        is_dense = [not (part.has_variables or _holds_maps(part)) for part in (a, c)]
        if any(is_dense) and a.ndim <= 2 and c.ndim <= 2:
            across, down = operations.hstack, operations.vstack if c.ndim == 2 else operations.hstack
            if is_dense[0]:
                return MatMul(across([a, -b]), both := down([c, d])), MatMul(across([b, a]), both)
            return MatMul(both := across([a, b]), down([c, -d])), MatMul(both, down([d, c]))

    def times(first: Expression | None, second: Expression | None) -> Expression | None:
        make: Callable[..., Expression] = type(node)
        return None if first is None or second is None else make(first, second)

    return _sum(times(a, c), times(b, d), -1.0, node.shape), _sum(times(a, d), times(b, c), 1.0, node.shape)


def _holds_maps(node: Expression) -> bool:
    return any(isinstance(leaf._value, LinearMap) for leaf in graph.leaves([node]))


def _of_leaf(leaf: Named) -> Parts:
    store, name = leaf._store, leaf.name
    assert store is not None
    if not leaf._is("hermitian"):
        return take(store, store._positions[0], f"real({name})"), take(
            store, store._positions[1], f"imag({name})"
        )
    n, places = leaf.shape[-1], store._positions
    below = np.tri(n, k=-1)
    real, imaginary = np.where(below, places.mT, places), np.where(below, places, places.mT)
    return take(store, real, f"real({name})"), take(store, imaginary, name) * (below - below.T)


def _of_node(node: Expression) -> Parts:
    """Those of its operands are known."""
    known: list[Parts] = [arg._parts if arg._complex else (arg, None) for arg in node._args]
    match node:
        case Complex():
            return node.pair
        case Named():
            return _of_leaf(node)
        case Add():
            found = [_sum(left, right, node.sign, node.shape) for left, right in zip(*known)]
        case Take():
            found = [None if p is None else Take(p, node.shape, node.picks, node.label) for p in known[0]]
        case Mapped():
            how = node.shape, node.operation, node.axis, node.label
            found = [None if part is None else Mapped(part, *how) for part in known[0]]
        case Concatenate():
            filled = (_filled(pair, arg.shape) for pair, arg in zip(known, node._args))
            found = [Concatenate(*pieces) for pieces in zip(*filled)]
        case _:
            return _of_product(node, *known)
    return found[0], found[1]


def _pair(arg: Expression) -> Parts:
    def is_open(node: Expression) -> bool:
        return node._complex and "_parts" not in vars(node)

    for node in filter(is_open, graph.ordered([arg], is_open)):
        node._parts = _of_node(node)
    return arg._parts if arg._complex else (arg, None)


def parts(arg: Expression) -> list[Expression]:
    """The real and the imaginary part."""
    return _filled(_pair(arg), arg.shape)


def _shown(arg: Expression, label: str) -> Expression:
    return Take(arg, arg.shape, None, label.replace("{}", "{ }"))


def stacked(arg: Expression, shape: Shape | None = None) -> Expression:
    """The two parts along a new first axis, each broadcast to `shape`. It is shown as `arg` is."""
    both = [broadcast(part, arg.shape if shape is None else shape) for part in parts(arg)]
    return _shown(operations.stack(both), str(arg))


def unstacked(both: Expression) -> Expression:
    """The inverse of `stacked`."""
    return Complex(both.shape[1:], both[0], both[1], str(both))


def joined(both: Array) -> Array:
    """The complex array whose parts are stacked."""
    whole = np.array(both[0], complex)
    whole.imag = both[1]
    return whole


def embedded(matrices: Expression) -> Expression:
    """[[A, −B], [B, A]] for each matrix A + iB. It has each singular value, and each eigenvalue, twice."""
    (a, b), join = parts(matrices), functools.partial(operations.concatenate, axis=-1)
    return _shown(operations.concatenate([join([a, -b]), join([b, a])], -2), str(matrices))


def real(x: Any) -> Expression:
    """The real part."""
    arg = wrap(x, "the operand of real")
    return _shown(parts(arg)[0], f"real({arg})") if arg._complex else arg


def imag(x: Any) -> Expression:
    """The imaginary part."""
    arg = wrap(x, "the operand of imag")
    return _shown(parts(arg)[1] if arg._complex else 0 * arg, f"imag({arg})")


def conj(x: Any) -> Expression:
    """The complex conjugate."""
    arg = wrap(x, "the operand of conj")
    if not arg._complex:
        return arg
    first, second = _pair(arg)
    return Complex(arg.shape, first, None if second is None else -second, f"conj({arg})")


def constant(value: Any, what: str) -> Expression:
    """Complex data: a number, an array, a sparse matrix or an operator."""
    if hasattr(value, "matvec"):
        first, second = (wrap(_OperatorPart(value, turn), what) for turn in (1, -1j))
    else:
        data = value if hasattr(value, "real") else np.asarray(value, complex)
        first, second = wrap(data.real, what), wrap(data.imag, what)
    kept = [None if not _holds_maps(part) and not part._data().any() else part for part in (first, second)]
    label = _number(complex(value)) if not first.shape else str(first).replace("<", "<complex ")
    return Complex(first.shape, first if kept[1] is None else kept[0], kept[1], label)


def _number(value: complex) -> str:
    return f"({value:g})" if value.real else f"{value.imag:g}j"


class _OperatorPart:
    """The real part of turn · A, for a complex operator A whose `rmatvec` is its adjoint."""

    def __init__(self, source: Any, turn: complex) -> None:
        self.source, self.turn, self.shape = source, turn, source.shape

    def matvec(self, x: Array) -> Array:
        return np.real(self.turn * np.asarray(self.source.matvec(x.astype(complex))))

    def rmatvec(self, y: Array) -> Array:
        return np.real(np.conj(self.turn) * np.asarray(self.source.rmatvec(y.astype(complex))))
