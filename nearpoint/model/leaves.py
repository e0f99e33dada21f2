"""Variables, parameters and constants."""

from __future__ import annotations

import functools
import itertools
import sys
from typing import Any

import numpy as np
import scipy.sparse as sp

from nearpoint.data import Array, Shape, as_array, as_shape, is_operator, labels_of, largest
from nearpoint.errors import ModelError
from nearpoint.maps import LinearMap, Matrix, Outside, as_map
from nearpoint.model.expression import Expression

MAX_DIMENSIONS = 32
_serial = itertools.count()


class Leaf(Expression):
    """An expression that holds its own value: an array, or a map for a sparse or matrix-free matrix."""

    _value: Any = None
    name = "a constant"

    def _forward(self, *values: Any) -> Any:
        if self._value is None:
            kind = type(self).__name__.lower()
            raise ModelError(f"the {kind} {self.name} has no value; set {self.name}.value first")
        return self._value


def _read(value: Any, what: str) -> Any:
    """An array, or a map for a matrix that should not be made dense."""
    if is_operator(value) or (sp.issparse(value) and value.ndim == 2):
        return as_map(value, what)
    array = as_array(value, what, infinite=True)  # whether a place takes infinities is known only later
    array.flags.writeable = False
    return array


class Constant(Leaf):
    """Fixed data."""

    def __init__(self, value: Any) -> None:
        self._value = value
        super().__init__(value.shape)

    def _text(self, *operands: str) -> str:
        if not self.shape:
            return f"{self._value:g}"
        kind = f"{self._value.kind} " if isinstance(self._value, LinearMap) else ""
        return f"<{kind}{'×'.join(map(str, self.shape))}>"


def wrap(value: Any, what: str) -> Expression:
    """`value` as an expression. `what` names it in errors."""
    if isinstance(value, Expression):
        return value
    if isinstance(value, float | int) and abs(value) < 1e300:
        return Constant(np.float64(value))
    if _holds_expressions(value):
        from nearpoint.model.operations import stack

        return stack([wrap(entry, what) for entry in value])
    constant = Constant(_read(value, what))
    constant._labels = labels_of(value)
    return constant


def _holds_expressions(value: Any, depth: int = 0) -> bool:
    if depth > MAX_DIMENSIONS:
        raise ModelError(
            f"data are nested more than {MAX_DIMENSIONS} lists deep; look for a list that holds itself"
        )
    if isinstance(value, np.ndarray) and value.dtype == object:
        held = [entry for entry in value.flat if isinstance(entry, Expression)]
        for entry in held:
            if entry.size != 1:
                raise ModelError(
                    f"a NumPy array holds all of {entry} as one entry; "
                    "write A @ x for A.dot(x), and vstack([x, y]) for np.array([x, y])"
                )
        return value.ndim > 0 and bool(held)
    return isinstance(value, list | tuple) and any(
        isinstance(entry, Expression) or (type(entry) is not float and _holds_expressions(entry, depth + 1))
        for entry in value
    )


class _Named(Leaf):
    def __init__(self, shape: Any, name: str | None, prefix: str) -> None:
        _defer_products()
        self.name = f"{prefix}{next(_serial)}" if name is None else str(name)
        super().__init__(as_shape(shape, self.name))

    def _fit(self, value: Any) -> Any:
        if value.shape == self.shape:
            return value
        if self.size == 1 and isinstance(value, np.ndarray) and value.size == 1:
            return value.reshape(self.shape)
        raise ModelError(f"{self.name} has shape {self.shape}, but the value given has shape {value.shape}")

    def _text(self, *operands: str) -> str:
        return self.name

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.shape}, name={self.name!r})"


class Variable(_Named):
    """An array to be found. `value` is the answer after a solve, and the start for methods that take one.

    `nonneg`, `symmetric` and `PSD` add the constraints that they name.
    """

    def __init__(
        self,
        shape: int | Shape = (),
        *,
        name: str | None = None,
        value: Any = None,
        nonneg: bool = False,
        symmetric: bool = False,
        PSD: bool = False,
    ) -> None:
        super().__init__(shape, name, "var")
        self.has_variables = True
        self._nonneg, self._psd, self._symmetric = bool(nonneg), bool(PSD), bool(symmetric or PSD)
        if self._symmetric and (self.ndim < 2 or self.shape[-1] != self.shape[-2]):
            raise ModelError(f"{self.name} has shape {self.shape}; a symmetric variable must be square")
        self.value = value

    @property
    def value(self) -> Array | None:
        """The answer, or the start; None if there is neither."""
        return None if self._value is None else self._value[()] if not self.shape else self._value

    @value.setter
    def value(self, value: Any) -> None:
        self._value = None if value is None else self._fit(as_array(value, f"the value of {self.name}"))


class Parameter(_Named):
    """Data that can change between solves. With `nonneg`, a negative value is refused."""

    def __init__(
        self, shape: int | Shape = (), *, name: str | None = None, value: Any = None, nonneg: bool = False
    ) -> None:
        super().__init__(shape, name, "param")
        self._has_parameters, self._nonneg, self._version = True, bool(nonneg), 0
        self.value = value

    @property
    def value(self) -> Any:
        """The present data. It is a read-only copy: assign to change it."""
        if isinstance(self._value, Matrix):
            return self._value.matrix.copy()
        if isinstance(self._value, Outside):
            return self._value.source
        return None if self._value is None else self._value[()]

    @value.setter
    def value(self, value: Any) -> None:
        data = None if value is None else self._fit(_read(value, f"the parameter {self.name}"))
        entries = data.matrix.data if isinstance(data, Matrix) else data
        if self._nonneg and isinstance(entries, np.ndarray) and largest(np.minimum(entries, 0)):
            raise ModelError(f"the parameter {self.name} is declared nonneg, but was given {entries.min():g}")
        self._value, self._labels = data, labels_of(value)
        self._version += 1


# The `@` of these classes converts its operand to an array instead of asking the operand first.
_EAGER = (
    ("scipy.sparse.linalg", "LinearOperator"),
    ("pandas", "DataFrame"),
    ("pandas", "Series"),
    ("pylops", "LinearOperator"),
)
_deferring: set[type] = set()


def _defer_products() -> None:
    """Make `operator @ expression` reach the expression. Any other product is untouched."""
    import scipy.sparse.linalg  # noqa: F401  (users may import it after making their variables)

    for module, name in _EAGER:
        owner = getattr(sys.modules.get(module), name, None)
        if owner is not None and owner not in _deferring:
            _deferring.add(owner)
            owner.__matmul__ = _yielding(owner.__matmul__)


def _yielding(product: Any) -> Any:
    @functools.wraps(product)
    def matmul(self: Any, other: Any) -> Any:
        return NotImplemented if isinstance(other, Expression) else product(self, other)

    return matmul
