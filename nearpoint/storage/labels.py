"""Indexes as records. Each is written once, however many nodes have it."""

from __future__ import annotations

import datetime
import math
from collections.abc import Callable, Sequence
from typing import Any

from nearpoint.core.labels import Index, Plain, native, pandas_if_installed
from nearpoint.model import tree
from nearpoint.model.expression import Expression
from nearpoint.model.leaves import Leaf
from nearpoint.storage.values import Reader, earlier, field, named, typed

MAX_NESTING = 8  # of tuples within a label


def _scalar(label: Any, depth: int = 0) -> Any:
    """JSON for one label. One of a class that the format lacks is kept as its text."""
    label = native(label)
    if label is None or type(label) in (str, int, bool) or (type(label) is float and math.isfinite(label)):
        return label
    if type(label) is float:
        return ["float", str(label)]
    if isinstance(label, tuple) and depth < MAX_NESTING:
        return ["tuple", *(_scalar(part, depth + 1) for part in label)]
    kind = type(label).__name__ if type(label).__module__.startswith("pandas") else ""
    if kind in ("NaTType", "NAType"):
        return None
    if kind == "Period":
        return ["period", label.ordinal, label.freqstr, str(label)]
    if kind == "Interval":
        return ["interval", _scalar(label.left, depth + 1), _scalar(label.right, depth + 1), label.closed]
    if isinstance(label, datetime.timedelta):
        micro = label // datetime.timedelta(microseconds=1)
        return ["nanoseconds", 1000 * int(micro) + getattr(label, "nanoseconds", 0)]
    for tag in ("datetime", "date", "time"):
        if isinstance(label, getattr(datetime, tag)):
            return [tag, label.isoformat()]
    return str(label)


def _record(index: Index) -> dict[str, Any]:
    if isinstance(index, Plain):
        return index.record or {
            "name": None,
            "type": None,
            "labels": list(map(_scalar, index)),
        }
    if type(index).__name__ == "MultiIndex":
        return {"levels": [_record(index.get_level_values(k)) for k in range(index.nlevels)]}
    record = {"name": _scalar(index.name), "type": str(index.dtype)}
    if hasattr(index, "step"):
        return record | {"range": [index.start, index.stop, index.step]}
    if record["type"] == "category":
        record |= {"categories": _record(index.categories), "ordered": bool(index.ordered)}
    elif record["type"].startswith(("datetime", "timedelta")):
        record |= {"frequency": getattr(index, "freqstr", None)}
    return record | {"labels": list(map(_scalar, index))}


class LabelWriter:
    def __init__(self) -> None:
        self.records: list[dict[str, Any]] = []
        self._indexes: list[Index] = []

    def fields(self, node: Expression) -> dict[str, Any]:
        """For a node's record. The labels of a mask have done their work once the model has compiled."""
        given = {
            "declared": tree.declared_labels(node),
            "labels": tree.labels(node) if isinstance(node, Leaf) else (),
        }
        return {
            key: list(map(self._number, axes))
            for key, axes in given.items()
            if axes and len(axes) == node.ndim
        }

    def _number(self, index: Index) -> int | None:
        if index is None:
            return None
        for k in range(
            len(self._indexes) - 1, max(len(self._indexes) - 64, -1), -1
        ):  # a search of all could be long
            if (known := self._indexes[k]) is index or (
                not isinstance(index, Plain) and index.identical(known)
            ):
                return k
        self._indexes.append(index)
        self.records.append(_record(index))
        return len(self.records) - 1


def _label(item: Any, pandas: Any, depth: int = 0) -> Any:
    if not isinstance(item, list):
        if isinstance(item, dict):
            raise ValueError(f"{item!r:.40} is not a label")
        return item
    if depth > MAX_NESTING:
        raise ValueError(f"a label is nested more than {MAX_NESTING} deep")

    def each(*parts: Any) -> tuple[Any, ...]:
        return tuple(_label(part, pandas, depth + 1) for part in parts)

    builders: dict[str, Callable[..., Any]] = {
        "float": float,
        "tuple": each,
        "date": datetime.date.fromisoformat,
        "time": datetime.time.fromisoformat,
        "datetime": datetime.datetime.fromisoformat if pandas is None else pandas.Timestamp,
        "nanoseconds": lambda n: (
            datetime.timedelta(microseconds=n // 1000) if pandas is None else pandas.Timedelta(n)
        ),
        "period": lambda ordinal, freq, text: (
            text if pandas is None else pandas.Period(ordinal=ordinal, freq=freq)
        ),
        "interval": lambda a, b, closed: (
            each(a, b) if pandas is None else pandas.Interval(*each(a, b), closed)
        ),
    }
    return named(builders, item[0] if item else None, "kind of label")(*item[1:])


def index_of(record: Any, source: Reader, depth: int = 0) -> Index:
    """Without pandas it keeps its record, so that it is saved again as it was."""
    pandas = pandas_if_installed()
    if depth > 2:
        raise ValueError("its levels or categories are nested")
    if "levels" in typed(record, dict, "an index"):
        levels = [index_of(level, source, depth + 1) for level in field(record, "levels", list)]
        index = Plain(zip(*levels, strict=True)) if pandas is None else pandas.MultiIndex.from_arrays(levels)
    else:
        if "range" in record:
            labels: Sequence[Any] = range(*(typed(n, int, "a range") for n in field(record, "range", list)))
            source.reserve((len(labels),))
        else:
            labels = [_label(item, pandas) for item in field(record, "labels", list)]
        index = Plain(labels) if pandas is None else _typed(labels, record, source, depth)
    if pandas is None:
        index.record = record
    return index


def _typed(labels: Sequence[Any], record: Any, source: Reader, depth: int) -> Index:
    """A type or a frequency that this pandas does not know is left to its inference."""
    pandas = pandas_if_installed()
    name, kind = _label(field(record, "name"), pandas), field(record, "type")
    if isinstance(labels, range):
        return pandas.Index(labels, name=name)
    if kind == "category":
        categories = index_of(field(record, "categories"), source, depth + 1)
        return pandas.CategoricalIndex(labels, categories, field(record, "ordered", bool), name=name)
    try:
        index = pandas.Index(
            labels, kind and typed(kind, str, '"type"'), name=name, tupleize_cols=kind is None
        )
    except (TypeError, ValueError, KeyError, ImportError):
        return pandas.Index(labels, name=name)
    try:
        return type(index)(index, freq=record["frequency"]) if record.get("frequency") else index
    except (TypeError, ValueError):
        return index


def give_labels(node: Expression, record: Any, indexes: list[Index]) -> None:
    found = []
    for key in ("labels", "declared"):
        axes = tuple(
            None if k is None else earlier(indexes, k, "index") for k in typed(record.get(key, []), list, key)
        )
        if axes and [
            n if axis is None else len(axis) for axis, n in zip(axes, node.shape, strict=True)
        ] != list(node.shape):
            raise ValueError(f"its labels do not fit the shape {node.shape}")
        found.append(axes)
    if any(found):
        tree.declare_labels(node, *found)
