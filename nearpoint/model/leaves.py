"""Variables, parameters and constants."""

from __future__ import annotations

import itertools
import math
from typing import Any

import numpy as np
import scipy.sparse as sp

from nearpoint.core.data import (
    Array,
    Shape,
    as_array,
    as_complex,
    as_shape,
    is_complex,
    is_operator,
    labels_of,
    read_only,
)
from nearpoint.errors import ModelError
from nearpoint.maps import LinearMap, Matrix, Outside, as_map
from nearpoint.model import traits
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
    if is_complex(value):
        from nearpoint.model import parts

        whole = parts.constant(value, what)
        for part in whole._args:
            part._labels = labels_of(value)
        return whole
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


class Named(Leaf):
    """A variable or a parameter. A complex one keeps its entries in a real one, its store, which models hold."""

    _store: Any = None
    _whole: Any = None  # of a store: the complex leaf that the user holds
    _traits: traits.Traits = frozenset()

    def __init__(self, shape: Any, name: str | None, prefix: str, **flags: Any) -> None:
        self.name = f"{prefix}{next(_serial)}" if name is None else str(name)
        super().__init__(as_shape(shape, self.name))
        self._traits = traits.traits_of(self.name, self.shape, **flags)
        if self._is("complex"):
            kind: Any = Variable if isinstance(self, Variable) else Parameter
            self._store = kind(self.shape if self._is("hermitian") else (2, *self.shape), name=self.name)
            self._complex, self._store._whole = True, self

    def _is(self, trait: str) -> bool:
        return trait in self._traits

    def _packed(self, value: Any, what: str) -> Array | None:
        """A complex value as its store holds it."""
        if value is None:
            return None
        array = self._fit(as_complex(value, what))
        if not self.has_variables:
            traits.check(self._traits, array, self.name)
        return traits.packed(array, self._traits)

    def _unpacked(self, entries: Array | None) -> Array | None:
        return None if entries is None else traits.unpacked(entries, self._traits)[()]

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


class Variable(Named):
    """An array to be found. `value` is the answer after a solve, and the start for methods that take one.

    The other arguments say what its entries are, or add the constraints that they name. `bounds` is a pair
    (lower, upper) of data or parameters, either of which may be None.
    """

    _bounds: tuple[Expression | None, Expression | None] = (None, None)

    def __init__(
        self,
        shape: int | Shape = (),
        name: str | None = None,
        *,
        value: Any = None,
        nonneg: bool = False,
        symmetric: bool = False,
        PSD: bool = False,
        nonpos: bool = False,
        NSD: bool = False,
        bounds: Any = None,
        complex: bool = False,
        hermitian: bool = False,
    ) -> None:
        super().__init__(
            shape, name, "var", nonneg=nonneg, nonpos=nonpos, symmetric=symmetric, PSD=PSD, NSD=NSD,
            bounds=bounds is not None, complex=complex, hermitian=hermitian,
        )  # fmt: skip
        self.has_variables = True
        if bounds is not None:
            if not isinstance(bounds, list | tuple | np.ndarray) or len(bounds) != 2:
                raise ModelError(f"bounds of {self.name} must be a pair (lower, upper), not {bounds!r:.60}")
            self._bounds = (self._bound(bounds[0]), self._bound(bounds[1]))
        self.value = value

    def _bound(self, given: Any) -> Expression | None:
        if given is None:
            return None
        bound = wrap(given, what := f"a bound of {self.name}")
        if bound.has_variables or bound._complex:
            raise ModelError(f"{what} is {bound}; it must be real data, or else a constraint")
        if (
            any(a not in (1, b) for a, b in zip(bound.shape[::-1], self.shape[::-1]))
            or bound.ndim > self.ndim
        ):
            raise ModelError(f"{what} has shape {bound.shape}, which does not broadcast to {self.shape}")
        return bound

    @property
    def value(self) -> Array | None:
        """The answer, or the start; None if there is neither."""
        if self._complex:
            return self._unpacked(self._store._value)
        return None if self._value is None else self._value[()] if not self.shape else self._value

    @value.setter
    def value(self, value: Any) -> None:
        if self._complex:
            self._store.value = self._packed(value, f"the value of {self.name}")
        else:
            self._value = None if value is None else self._fit(as_array(value, f"the value of {self.name}"))


class Parameter(Named):
    """Data that can change between solves. A value is refused if it lacks a declared sign or symmetry."""

    def __init__(
        self,
        shape: int | Shape = (),
        name: str | None = None,
        *,
        value: Any = None,
        nonneg: bool = False,
        nonpos: bool = False,
        symmetric: bool = False,
        PSD: bool = False,
        NSD: bool = False,
        complex: bool = False,
        hermitian: bool = False,
    ) -> None:
        super().__init__(
            shape, name, "param", nonneg=nonneg, nonpos=nonpos, symmetric=symmetric, PSD=PSD, NSD=NSD,
            complex=complex, hermitian=hermitian,
        )  # fmt: skip
        self._has_parameters, self._version = True, 0
        self.value = value

    @property
    def value(self) -> Any:
        """The present data. It is a read-only copy: assign to change it."""
        if self._complex:
            return self._unpacked(self._store._value)
        if isinstance(self._value, Matrix):
            return self._value.matrix.copy()
        if isinstance(self._value, Outside):
            return self._value.source
        return None if self._value is None else self._value[()]

    @value.setter
    def value(self, value: Any) -> None:
        if (
            type(value) is np.ndarray
            and value.dtype == float
            and value.shape == self.shape
            and not self._traits
        ):
            copy = value.copy()  # the usual case in a loop, in which the checks below would be much of a tick
            if not math.isnan(np.vdot(copy, copy)):
                copy.setflags(write=False)
                self._value, self._labels = copy, ()
                self._version += 1
                return
        if self._complex:
            self._store.value = self._packed(value, f"the parameter {self.name}")
            self._store._labels = labels_of(value)
            return
        data = None if value is None else self._fit(_read(value, f"the parameter {self.name}"))
        if self._traits:
            if getattr(value, "dtype", None) == np.float32 and isinstance(data, np.ndarray):
                data = read_only(
                    traits.mirrored(self._traits, data, float(np.finfo(np.float32).eps))
                ).reshape(data.shape)
            traits.check(self._traits, data, self.name)
        self._value, self._labels = data, labels_of(value)
        self._version += 1
