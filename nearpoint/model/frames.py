"""Expressions and constraints as pandas users see them: `.loc`, and `to_pandas`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from nearpoint.core.data import Array
from nearpoint.core.extras import require
from nearpoint.core.labels import Index, label_text, zipped
from nearpoint.errors import ModelError
from nearpoint.model.expression import Expression
from nearpoint.model.labels import indexes_of
from nearpoint.model.linear import take


class BadLabel(ModelError, KeyError):
    """A key that pandas would refuse."""

    __str__ = Exception.__str__


def _filled(indexes: Sequence[Index], shape: Sequence[int]) -> list[Index]:
    pandas = require("pandas", "pandas")
    return [pandas.RangeIndex(n) if index is None else index for index, n in zip(indexes, shape)]


def _every_entry(indexes: Sequence[Index], shape: Sequence[int]) -> Index:
    places = np.indices(shape).reshape(len(shape), -1)
    return zipped(
        [index.take(place) for index, place in zip(_filled(indexes, shape), places)] or _filled([None], [1])
    )


def to_pandas(array: Array, indexes: Sequence[Index], name: str | None = None) -> Any:
    """A number, a Series or a DataFrame; for more axes, a Series with a level for each."""
    pandas, axes = require("pandas", "pandas"), _filled(indexes, array.shape)
    if array.ndim == 2:
        return pandas.DataFrame(array, *axes, copy=False)
    if not array.ndim:
        return array.item()
    return pandas.Series(
        array.ravel(), axes[0] if array.ndim == 1 else _every_entry(axes, array.shape), name=name
    )


def table(columns: Mapping[str, Array], indexes: Sequence[Index], shape: Sequence[int]) -> Any:
    """A DataFrame with a row for each entry of the arrays."""
    flat = {name: np.broadcast_to(array, shape).flatten() for name, array in columns.items()}
    rows = _filled(indexes, shape)[0] if len(shape) == 1 else _every_entry(indexes, shape)
    return require("pandas", "pandas").DataFrame(flat, rows)


class Locator:
    """Entries by label. pandas itself looks the key up, in a Series or a DataFrame of the entries' positions."""

    def __init__(self, expression: Expression) -> None:
        self._expression = expression

    def __getitem__(self, key: Any) -> Expression:
        arg, indexes = self._expression, indexes_of(self._expression)
        if all(index is None for index in indexes):
            raise ModelError(
                f"{arg} has no labels; declare them, as in Variable(labels=...), or index it by position"
            )
        text = ", ".join(map(_key_text, key if isinstance(key, tuple) else (key,)))
        try:
            positions, labels = (_in_table if arg.ndim <= 2 else _axis_by_axis)(arg._positions, indexes, key)
        except KeyError as error:
            raise BadLabel(f"{arg} has no label {error}") from None
        except (IndexError, TypeError, ValueError, require("pandas", "pandas").errors.IndexingError) as error:
            raise BadLabel(f"cannot take .loc[{text}] of {arg}: {error}") from None
        taken = take(arg, positions, f"{{}}.loc[{text}]")
        taken._declared = labels
        return taken


def _in_table(positions: Array, indexes: Sequence[Index], key: Any) -> tuple[Array, tuple[Index, ...]]:
    found = to_pandas(positions, indexes).loc[key]
    return np.asarray(found), tuple(getattr(found, "axes", ()))


def _axis_by_axis(positions: Array, indexes: Sequence[Index], key: Any) -> tuple[Array, tuple[Index, ...]]:
    keys, labels = key if isinstance(key, tuple) else (key,), list[Index]()
    if len(keys) > len(indexes):
        raise IndexError(f"it has only {len(indexes)} axes")
    for index, one in zip(indexes, keys):
        places, kept = _in_table(np.arange(positions.shape[len(labels)]), [index], one)
        positions = np.take(positions, places, len(labels))
        labels += kept
    return np.asarray(positions), (*labels, *indexes[len(keys) :])


def _key_text(key: Any) -> str:
    if isinstance(key, slice):
        return ":".join("" if end is None else label_text(end) for end in (key.start, key.stop))
    return (
        "…" if callable(key) or (np.iterable(key) and not isinstance(key, str | tuple)) else label_text(key)
    )
