"""The labels of other libraries' data, as one index for each axis. An axis without any has None."""

from __future__ import annotations

import sys
from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias

import numpy as np

from nearpoint.errors import ModelError

Index: TypeAlias = Any  # of pandas, or else `Plain`
MEND = "align them with .reindex(), or pass .to_numpy() to match by position"


class Plain(tuple[Any, ...]):
    """Stands in for an index where pandas is not installed, so that a labelled file opens and names its rows."""

    record: Any = None  # in the file that it came from

    def equals(self, other: Index) -> bool:
        return bool(self == other)

    def take(self, positions: Iterable[int]) -> Plain:
        return Plain(self[k] for k in positions)


def pandas_if_installed() -> Any:
    try:
        import pandas
    except ImportError:
        return None
    return pandas


def as_index(labels: Any) -> Index:
    """A sequence of labels. Tuples give a MultiIndex."""
    if _library_of(labels) == "polars":
        labels = labels.rows() if hasattr(labels, "columns") else labels.to_list()
    if (pandas := pandas_if_installed()) is None:
        return Plain(labels.tolist() if isinstance(labels, np.ndarray) else labels)
    if isinstance(labels, pandas.Index):
        return labels
    return pandas.Index(labels if hasattr(labels, "dtype") or isinstance(labels, range) else list(labels))


def zipped(indexes: Sequence[Index]) -> Index:
    """Indexes of one length as the levels of one."""
    if len(indexes) == 1:
        return indexes[0]
    if (pandas := pandas_if_installed()) is None:
        return Plain(zip(*indexes))
    levels = [index.get_level_values(k) for index in indexes for k in range(index.nlevels)]
    return pandas.MultiIndex.from_arrays(levels)


def label_at(index: Index, position: int) -> Any:
    label = index[position]
    return tuple(map(native, label)) if isinstance(label, tuple) else native(label)


def native(label: Any) -> Any:
    """As Python's own number, if it is one of NumPy's."""
    return label.item() if isinstance(label, np.number | np.bool_ | np.str_) else label


def label_text(label: Any) -> str:
    if isinstance(label, tuple):
        return f"({', '.join(map(label_text, label))})"
    return repr(label) if isinstance(label, str) else str(label).removesuffix(" 00:00:00")


def is_default(index: Index) -> bool:
    """Whether it only numbers the entries, as that of a Series which was given none does."""
    return getattr(index, "start", None) == 0 and index.step == 1


def _library_of(value: Any) -> str:
    return type(value).__module__.partition(".")[0]


def labels_of(value: Any) -> tuple[Index, ...]:
    """Those of pandas or xarray data, or the column names of a polars frame; empty for unlabelled data."""
    if hasattr(value, "iloc"):
        return tuple(value.axes)
    if "xarray" in sys.modules and isinstance(value, sys.modules["xarray"].DataArray):
        return tuple(map(value.indexes.get, value.dims)) if value.indexes else ()
    if _library_of(value) == "polars" and hasattr(value, "columns"):
        return () if value.columns[:1] == ["column_0"] else (None, as_index(value.columns))
    if isinstance(value, list | tuple) and value and hasattr(value[0], "iloc"):
        each = [labels_of(entry) for entry in value]
        for indexes in zip(*filter(None, each)):
            compare_labels(indexes)
        if all(len(own) == len(each[0]) and all(map(are_equal, own, each[0])) for own in each):
            return None, *each[0]
    return ()


def entry_text(position: int, shape: tuple[int, ...], labels: Sequence[Index] = ()) -> str:
    """For an error: where the entry at a flat position is, by its index and by any labels."""
    if not (index := tuple(int(i) for i in np.unravel_index(position, shape))):
        return ""
    text = f" at index {index[0] if len(index) == 1 else index}"
    if len(labels) == len(shape) and not all(axis is None or is_default(axis) for axis in labels):
        text += f", labelled {label_text(entry_label(index, labels))}"
    return text


def entry_label(index: Sequence[int], labels: Sequence[Index]) -> Any:
    """A label, or a tuple of them for a table. An axis without labels gives its position."""
    if all(axis is None for axis in labels):
        return None
    each = tuple(k if axis is None else label_at(axis, k) for k, axis in zip(index, labels))
    return each[0] if len(each) == 1 else each


def are_equal(one: Index, other: Index) -> bool:
    """An instant is the same label in any time zone."""
    if getattr(one, "tz", None) is not None and getattr(other, "tz", None) is not None:
        other = other.tz_convert(one.tz)
    return bool(one.equals(other))


def is_reordering(one: Index, other: Index) -> bool:
    return len(one) == len(other) and not are_equal(one, other) and frozenset(one) == frozenset(other)


def difference(one: Index, other: Index) -> str:
    """For an error about two indexes of one length that are not equal."""
    how = "the same labels in different orders" if is_reordering(one, other) else "different labels"
    place = next((k for k, (a, b) in enumerate(zip(one, other)) if a != b), 0)
    first, second = (label_text(label_at(index, place)) for index in (one, other))
    return f"{how}, with {first} and {second} at position {place}; {MEND}"


def compare_labels(indexes: Iterable[Index]) -> None:
    """Entries are matched by position, so indexes of one length must agree on where a label stands.

    Numbers and dates that overlap only in part may differ, as they do in lagged or filtered data.
    """
    seen: dict[frozenset[Any], Index] = {}
    places: dict[tuple[int, str], int] = {}
    for index in {id(one): one for one in indexes if one is not None}.values():
        other: Index = seen.setdefault(labels := frozenset(index), index)
        if len(other) == len(index) and not are_equal(other, index):
            raise ModelError(f"two operands have {difference(other, index)}")
        if other is index and len(labels) == len(index):
            may_be_text = isinstance(index, Plain) or index.dtype.kind == "O"
            for place, label in enumerate(index) if may_be_text else ():
                if isinstance(label, str) and places.setdefault((len(index), label), place) != place:
                    raise ModelError(
                        f"two operands of length {len(index)} have different labels, with {label!r} at "
                        f"positions {places[len(index), label]} and {place}; {MEND}"
                    )
