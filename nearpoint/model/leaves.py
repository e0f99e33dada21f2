"""Variables, parameters and constants."""

from __future__ import annotations

import itertools
import math
from typing import Any, NamedTuple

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
    read_only,
)
from nearpoint.core.labels import Index, are_equal, as_index, difference, is_default, is_reordering, labels_of
from nearpoint.errors import ModelError
from nearpoint.maps import LinearMap, Matrix, Outside, as_map
from nearpoint.model import traits
from nearpoint.model.expression import Expression

MAX_DIMENSIONS = 32
_serial = itertools.count()


class Missing(NamedTuple):
    """The entries of data that hold no number."""

    entries: Array
    word: str  # what they are, for errors


class Leaf(Expression):
    """An expression that holds its own value: an array, or a map for a sparse or matrix-free matrix."""

    _value: Any = None
    _missing: Missing | None = None  # `_value` has stand-ins there
    name = "a constant"

    @property
    def _title(self) -> str:
        return f"the {type(self).__name__.lower()} {self}"

    def _as_given(self) -> Any:
        value = self._forward()
        if self._missing is None:
            return value
        return read_only(np.where(self._missing.entries, np.nan, value)).reshape(self.shape)

    def _forward(self, *values: Any) -> Any:
        if self._value is None:
            kind = type(self).__name__.lower()
            raise ModelError(f"the {kind} {self.name} has no value; set {self.name}.value first")
        return self._value


def _read(value: Any, what: str, stand_in: float = 1.0) -> tuple[Any, Missing | None]:
    """An array, or a map for a matrix that should not be made dense.

    Whether a place takes an infinite or a missing entry is known only later. The stand-in suits every function.
    """
    if is_operator(value) or (sp.issparse(value) and value.ndim == 2):
        return as_map(value, what), None
    array, missing = as_array(value, what, missing=True), None
    if (entries := np.isnan(array)).any():
        if not array.ndim:
            as_array(value, what)
        array[entries], missing = stand_in, Missing(entries, "masked" if np.ma.is_masked(value) else "NaN")
    array.flags.writeable = False
    return array, missing


class Constant(Leaf):
    """Fixed data."""

    def __init__(self, value: Any) -> None:
        self._value = value
        super().__init__(value.shape)

    def _mapped(self, function: Any) -> Constant:
        """A function of each entry, with the same labels and the same missing entries."""
        image = Constant(function(self._data()))
        image._labels, image._missing = self._labels, self._missing
        return image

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
        from nearpoint.model.operations import listed

        return listed([wrap(entry, what) for entry in value])
    if is_complex(value):
        from nearpoint.model import parts

        whole = parts.constant(value, what)
        for part in whole._args:
            if isinstance(part, Leaf) and part._missing:
                as_complex(value, what)
            part._labels = labels_of(value)
        return whole
    data, missing = _read(value, what)
    constant = Constant(data)
    if labels := labels_of(value):
        constant._labels = labels
    if missing:
        constant._missing = missing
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


def _declared(labels: Any, name: str) -> tuple[Index, ...]:
    """The argument `labels`: those of one axis, a tuple of those for each, or a frame that has them."""

    def is_axis(item: Any) -> bool:
        return item is None or (np.iterable(item) and not isinstance(item, str | bytes))

    if getattr(labels, "ndim", 1) > 1 and (axes := labels_of(labels)):
        return axes
    if not is_axis(labels) or isinstance(labels, set | frozenset):
        raise ModelError(
            f"labels of {name} must be a sequence of labels, or a tuple of those, not {labels!r:.60}"
        )
    # A list of tuples is one axis with several levels.
    is_several = isinstance(labels, tuple | list) and labels and all(map(is_axis, labels))
    is_several = is_several and not (isinstance(labels, list) and isinstance(labels[0], tuple))
    try:
        return tuple(
            None if axis is None else as_index(axis) for axis in (labels if is_several else [labels])
        )
    except (TypeError, ValueError) as error:
        raise ModelError(f"labels of {name} are no index: {error}") from None


class Named(Leaf):
    """A variable or a parameter. A complex one keeps its entries in a real one, its store, which models hold."""

    _store: Any = None
    _whole: Any = None  # of a store: the complex leaf that the user holds
    _traits: traits.Traits = frozenset()

    def __init__(self, shape: Any, name: str | None, prefix: str, labels: Any, **flags: Any) -> None:
        self.name = f"{prefix}{next(_serial)}" if name is None else str(name)
        shape = as_shape(shape, self.name)
        if labels is not None:
            self._declared = _declared(labels, self.name)
            lengths = tuple(None if axis is None else len(axis) for axis in self._declared)
            shape = shape or as_shape([n for n in lengths if n is not None], self.name)
            if len(lengths) != len(shape) or any(n not in (None, size) for n, size in zip(lengths, shape)):
                raise ModelError(
                    f"{self.name} has shape {shape}, but its labels have the lengths {lengths}; "
                    "give one index, or None, for each axis"
                )
        super().__init__(shape)
        self._traits = traits.traits_of(self.name, self.shape, **flags)
        if self._is("complex"):
            kind: Any = Variable if isinstance(self, Variable) else Parameter
            self._store = kind(self.shape if self._is("hermitian") else (2, *self.shape), name=self.name)
            self._complex, self._store._whole = True, self
            if self._declared:
                self._store._declared = (None,) * (self._store.ndim - self.ndim) + self._declared

    def _is(self, trait: str) -> bool:
        return trait in self._traits

    def _packed(self, value: Any, what: str) -> Array | None:
        """A complex value as its store holds it."""
        if value is None:
            return None
        array = self._fit(as_complex(value, what))
        self._compare(labels_of(value))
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

    def _compare(self, labels: tuple[Index, ...]) -> None:
        """Refuse a value whose labels are not the declared ones."""
        for own, given in zip(self._declared, labels) if len(labels) == self.ndim else ():
            if own is None or given is None or own is given or are_equal(own, given):
                continue
            if not is_default(given) or is_reordering(own, given):
                raise ModelError(f"{self.name} and the value given have {difference(own, given)}")

    def _text(self, *operands: str) -> str:
        return self.name

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.shape}, name={self.name!r})"


class Variable(Named):
    """An array to be found. `value` is the answer after a solve, and the start for methods that take one.

    The other arguments say what its entries are, or add the constraints that they name. `bounds` is a pair
    (lower, upper) of data or parameters, either of which may be None. `labels` has an index for each axis,
    and gives the shape. `integer` and `boolean` are True, or a list of those entries' coordinates.
    """

    _bounds: tuple[Expression | None, Expression | None] = (None, None)
    _integer: Array | None = None  # the entries that were declared so
    _boolean: Array | None = None
    _signs: Array = 0.0  # of the entries of one that stands in for others, without their constraints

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
        pos: bool = False,
        neg: bool = False,
        labels: Any = None,
        integer: Any = False,
        boolean: Any = False,
    ) -> None:
        super().__init__(
            shape, name, "var", labels, nonneg=nonneg, nonpos=nonpos, symmetric=symmetric, PSD=PSD, NSD=NSD,
            bounds=bounds is not None, complex=complex, hermitian=hermitian, pos=pos, neg=neg,
        )  # fmt: skip
        self.has_variables = True
        if integer is not False or boolean is not False:
            self._integer, self._boolean = self._marked(integer, "integer"), self._marked(boolean, "boolean")
        if bounds is not None:
            if not isinstance(bounds, list | tuple | np.ndarray) or len(bounds) != 2:
                raise ModelError(f"bounds of {self.name} must be a pair (lower, upper), not {bounds!r:.60}")
            self._bounds = (self._bound(bounds[0]), self._bound(bounds[1]))
        self.value = value

    def _marked(self, given: Any, trait: str) -> Array | None:
        """A mask from True, a list of coordinates, or any NumPy index. None if it marks nothing."""
        mask = np.zeros(self.shape, bool)
        try:
            if given is None or isinstance(given, int | np.bool_):
                mask[...] = bool(given)
            elif isinstance(given, list) and given and isinstance(given[0], tuple):
                mask[tuple(np.reshape(given, (len(given), self.ndim or 1)).T[: self.ndim])] = True
            else:
                mask[given] = True
        except (IndexError, TypeError, ValueError):
            raise ModelError(
                f"{trait} of {self.name} must be True, or list coordinates within its shape {self.shape}, "
                f"not {given!r:.60}"
            ) from None
        if mask.any() and self._complex:
            raise ModelError(
                f"{self.name} cannot have both complex entries and {trait}; declare its two parts"
            )
        return mask if mask.any() else None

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
            array = None if value is None else self._fit(as_array(value, f"the value of {self.name}"))
            self._compare(labels_of(value) if self._declared else ())
            self._value = array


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
        pos: bool = False,
        neg: bool = False,
        labels: Any = None,
        integer: bool = False,
        boolean: bool = False,
    ) -> None:
        super().__init__(
            shape, name, "param", labels, nonneg=nonneg, nonpos=nonpos, symmetric=symmetric, PSD=PSD, NSD=NSD,
            complex=complex, hermitian=hermitian, pos=pos, neg=neg, integer=integer, boolean=boolean,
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
        return None if self._value is None else self._as_given()[()]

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
                self._value, self._labels, self._missing = copy, (), None
                self._version += 1
                return
        if self._complex:
            self._store.value = self._packed(value, f"the parameter {self.name}")
            self._store._labels = () if self._declared else labels_of(value)
            return
        data, missing, labels = None, None, labels_of(value)
        if value is not None:
            data, missing = _read(value, f"the parameter {self.name}", -1.0 if self._is("nonpos") else 1.0)
            data, missing = self._fit(data), missing and missing._replace(entries=self._fit(missing.entries))
            self._compare(labels)
        if self._traits:
            if getattr(value, "dtype", None) == np.float32 and isinstance(data, np.ndarray):
                data = read_only(
                    traits.mirrored(self._traits, data, float(np.finfo(np.float32).eps))
                ).reshape(data.shape)
            traits.check(self._traits, data, self.name, self._declared or labels)
        self._value, self._labels, self._missing = data, () if self._declared else labels, missing
        self._version += 1
