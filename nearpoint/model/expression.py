"""The expression node and its operators."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from nearpoint.core.data import Array, Shape
from nearpoint.errors import ModelError
from nearpoint.maps import LinearMap
from nearpoint.model import foreign

if TYPE_CHECKING:
    from nearpoint.model.constraints import Constraint
    from nearpoint.sets import Set


class Expression:
    """An array-valued expression of variables and data, with NumPy's shapes and operators."""

    # These make NumPy and pandas leave `data op expression` to the expression.
    __array_ufunc__ = foreign.UfuncHook()
    __array_function__ = foreign.apply_function
    __array_priority__ = 1000
    __pandas_priority__ = 5000
    __hash__ = object.__hash__

    _takes_maps = False  # `_forward` accepts sparse and matrix-free operands as they are
    _linear = True  # linear in the operands that hold variables
    _takes_complex = _complex = False  # its operands may be complex; and it is
    _parts: tuple[Expression | None, Expression | None]  # of a complex node, once they have been asked for
    _labels: tuple[Any, ...] = ()  # the indexes of the node's own data
    _declared: tuple[Any, ...] = ()  # those of its axes, from `labels=` or `.loc`

    def __init__(self, shape: Shape, *args: Expression) -> None:
        self.shape, self.size, self._args = shape, math.prod(shape), args
        variables = parameters = False
        affine = self._linear
        for arg in args:
            variables |= arg.has_variables
            parameters |= arg._has_parameters
            affine &= arg._affine
            if arg._complex:
                if not self._takes_complex:
                    raise ModelError(
                        f"{self._text(*map(str, args))} needs real operands, but {arg} is complex; "
                        "take its real, imag or abs"
                    )
                self._complex = True
        self.has_variables: bool = variables
        self._has_parameters: bool = parameters
        self._affine: bool = affine or not variables

    def _forward(self, *values: Any) -> Any:
        """The node's value from its operands' values."""
        raise NotImplementedError

    def _partial(self, k: int, values: Sequence[Any]) -> LinearMap:
        """The derivative in operand k. A linear node reads only the values of its constant operands."""
        raise NotImplementedError

    def _pullback(self, k: int, values: Sequence[Any], cotangent: Array) -> Array:
        """The transposed derivative in operand k, applied to a flat vector."""
        return self._partial(k, values).rmatvec(cotangent)

    def _text(self, *operands: str) -> str:
        """The node as the user might have typed it."""
        raise NotImplementedError

    def _data(self) -> Array:
        """The present value, or a `ModelError` that names the leaf with none."""
        if self._complex:
            return parts.joined([part._data() for part in parts.parts(self)])
        return graph.dense(graph.evaluate(self) if self._args else self._forward())

    def _sound_data(self) -> Array:
        """The same, or an error if that depends on a missing entry."""
        missing.refuse(parts.parts(self) if self._complex else [self], self)
        return self._data()

    def _shown_data(self) -> Array:
        """The same, with NaN where it does."""
        if self._complex:
            return parts.joined([part._shown_data() for part in parts.parts(self)])
        return graph.dense(missing.evaluate(self))

    @cached_property
    def _positions(self) -> Array:
        return np.arange(self.size).reshape(self.shape)

    @cached_property
    def _entries(self) -> dict[int, Expression]:
        return {}

    def __getstate__(self) -> dict[str, Any]:
        derived = ("_positions", "_entries", "_thin", "linear_map", "_parts")
        return {name: value for name, value in vars(self).items() if name not in derived}

    @property
    def value(self) -> Array | None:
        """The value at the variables' and parameters' present values; None if one of them has none."""
        if any(leaf._value is None for leaf in graph.leaves(parts.parts(self) if self._complex else [self])):
            return None
        return np.array(self._shown_data())[()]

    @property
    def loc(self) -> Any:
        """Entries by label, with the keys that `.loc` takes in pandas."""
        return frames.Locator(self)

    def to_pandas(self) -> Any:
        """The value under its labels, as a Series or a DataFrame."""
        name = getattr(self, "name", None) if self.has_variables or self._has_parameters else None
        return frames.to_pandas(np.array(self._shown_data()), labels.indexes_of(self), name)

    @property
    def ndim(self) -> int:
        """The number of dimensions."""
        return len(self.shape)

    @property
    def T(self) -> Expression:
        """The expression with its axes reversed."""
        return operations.transpose(self)

    @property
    def H(self) -> Expression:
        """The conjugate transpose."""
        return parts.conj(self.T)

    @property
    def real(self) -> Expression:
        """The real part."""
        return parts.real(self)

    @property
    def imag(self) -> Expression:
        """The imaginary part."""
        return parts.imag(self)

    def conj(self) -> Expression:
        """The complex conjugate."""
        return parts.conj(self)

    def sum(self, axis: Any = None, *, keepdims: bool = False) -> Expression:
        """The sum of all entries, or along axes."""
        return operations.sum(self, axis, keepdims=keepdims)

    def mean(self, axis: Any = None, *, keepdims: bool = False) -> Expression:
        """The mean of all entries, or along axes."""
        return operations.mean(self, axis, keepdims=keepdims)

    def max(self, axis: Any = None, *, keepdims: bool = False) -> Expression:
        """The largest entry, of all or along axes."""
        return functions.max(self, axis, keepdims=keepdims)

    def min(self, axis: Any = None, *, keepdims: bool = False) -> Expression:
        """The smallest entry, of all or along axes."""
        return functions.min(self, axis, keepdims=keepdims)

    def reshape(self, *shape: Any, order: str = "C") -> Expression:
        """The same entries in another shape."""
        return operations.reshape(self, shape[0] if len(shape) == 1 else shape, order=order)

    def flatten(self, order: str = "C") -> Expression:
        """The entries as a vector."""
        return operations.vec(self, order=order)

    def within(self, set: Set, axis: int | tuple[int, ...] | None = None) -> Constraint:
        """The constraint that this lies in `set`; with `axis`, that each slice along it does.

        `axis` is the one that a slice spans, as in `sum`: `X.within(Simplex(), axis=1)` makes each row
        sum to 1. For a set of matrices and a 3-D expression, one integer numbers the matrices instead.
        """
        return constraints.Membership(self, set, axis)

    def __add__(self, other: Any) -> Expression:
        return linear.Add(self, wrap(other, "an operand of +"), 1.0)

    def __radd__(self, other: Any) -> Expression:
        return linear.Add(wrap(other, "an operand of +"), self, 1.0)

    def __sub__(self, other: Any) -> Expression:
        return linear.Add(self, wrap(other, "an operand of -"), -1.0)

    def __rsub__(self, other: Any) -> Expression:
        return linear.Add(wrap(other, "an operand of -"), self, -1.0)

    def __neg__(self) -> Expression:
        return self * -1.0

    def __pos__(self) -> Expression:
        return self

    def __mul__(self, other: Any) -> Expression:
        return operations.multiply(self, foreign.entrywise_factor(other, self))

    def __rmul__(self, other: Any) -> Expression:
        return operations.multiply(foreign.entrywise_factor(other, self), self)

    def __truediv__(self, other: Any) -> Expression:
        return self * functions.reciprocal(wrap(other, "the divisor"))

    def __rtruediv__(self, other: Any) -> Expression:
        return operations.multiply(other, functions.reciprocal(self))

    def __matmul__(self, other: Any) -> Expression:
        return operations.matmul(self, other)

    def __rmatmul__(self, other: Any) -> Expression:
        return operations.matmul(other, self)

    def __pow__(self, exponent: Any) -> Expression:
        return functions.power(self, exponent)

    def __rpow__(self, base: Any) -> Expression:
        return functions.raised(base, self)

    def __abs__(self) -> Expression:
        return functions.abs(self)

    def __getitem__(self, key: Any) -> Expression:
        return linear.index(self, key)

    def __len__(self) -> int:
        if not self.shape:
            raise TypeError("a scalar expression has no length")
        return self.shape[0]

    def __iter__(self) -> Iterator[Expression]:
        return (self[i] for i in range(len(self)))

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        # One opaque object, so that SciPy's sparse matrices leave `matrix @ expression` to us.
        boxed = np.empty((), dtype=object)
        boxed[()] = self
        return boxed

    def __bool__(self) -> bool:
        raise ModelError(f"the expression {self} has no truth value; read its .value after solving")

    def __eq__(self, other: Any) -> Constraint:  # type: ignore[override]
        return constraints.Comparison(self, "==", wrap(other, "the right side of =="))

    def __le__(self, other: Any) -> Constraint:
        return constraints.Comparison(self, "<=", wrap(other, "a bound"))

    def __ge__(self, other: Any) -> Constraint:
        return constraints.Comparison(self, ">=", wrap(other, "a bound"))

    def __rshift__(self, other: Any) -> Constraint:
        return constraints.Semidefinite(self, wrap(other, "an operand of >>"))

    def __lshift__(self, other: Any) -> Constraint:
        return constraints.Semidefinite(wrap(other, "an operand of <<"), self)

    __rlshift__, __rrshift__ = __rshift__, __lshift__

    def __lt__(self, other: Any) -> Constraint:
        raise ModelError(f"a strict inequality on {self} has no nearest point; use <= or >=")

    __gt__ = __lt__

    def __ne__(self, other: Any) -> Constraint:  # type: ignore[override]
        raise ModelError(f"!= on {self} does not give a closed set; use ==, <= or >=")

    def __str__(self) -> str:
        return graph.text(self)

    def __repr__(self) -> str:
        return f"<Expression {self} of shape {self.shape}>"


# The operators build nodes that are themselves expressions, so these imports come last.
from nearpoint.model.leaves import wrap  # noqa: E402, I001
from nearpoint.model import constraints, frames, functions, graph, labels, linear, missing, operations, parts  # noqa: E402
