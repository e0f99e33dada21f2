"""Numbers, arrays and sparse matrices in a manifest, and the checks on everything read from one."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sp

from nearpoint.core.data import Array, Shape, as_array, as_sparse, is_operator
from nearpoint.maps import Matrix, Outside
from nearpoint.storage.archive import Contents

T = TypeVar("T")

# A declared shape costs a file nothing, but costs its reader memory. A file with more data may declare more.
FREE_ENTRIES = 50_000_000  # in one expression: a 7,000 × 7,000 matrix
TOTAL_FACTOR = 40  # all the expressions together may have this many times as many
MAX_AXES = 32

_KINDS = {dict: "an object", list: "a list", str: "a string", int: "a whole number", bool: "true or false"}


def cause_of(error: Exception) -> str:
    """An error as the end of a sentence."""
    return str(error) if isinstance(error, ValueError) else f"{type(error).__name__}: {error}"


@contextmanager
def inside(place: str) -> Iterator[None]:
    """Turn any failure into a `ValueError` that says where in the manifest it arose."""
    try:
        yield
    except Exception as error:
        raise ValueError(f"in {place}: {cause_of(error)}") from error


def typed(value: Any, kind: type[T], what: str) -> T:
    """`value`, if it has exactly this JSON type."""
    if type(value) is not kind:
        raise ValueError(f"{what} must be {_KINDS[kind]}, not {value!r:.40}")
    return value


def field(record: Any, key: str, kind: type[Any] | None = None) -> Any:
    """A field that must be present, and of the JSON type `kind` if one is given."""
    if key not in typed(record, dict, "a record"):
        raise ValueError(f'the field "{key}" is missing')
    return record[key] if kind is None else typed(record[key], kind, f'"{key}"')


def named(table: Mapping[str, T], name: Any, what: str) -> T:
    """The entry of a table that a file names."""
    if typed(name, str, f"the {what}") not in table:
        raise ValueError(f"the {what} {name!r:.40} is unknown; the file is corrupt, or from a newer release")
    return table[name]


def earlier(items: list[T], position: Any, what: str) -> T:
    """The item that a file refers to by its number."""
    k = typed(position, int, f"the number of a {what}")
    if not 0 <= k < len(items):
        raise ValueError(f"there is no {what} {k} among the {len(items)} that come before")
    return items[k]


def shape_of(record: Any) -> Shape:
    """A record's shape."""
    sizes = field(record, "shape", list)
    if len(sizes) > MAX_AXES or any(type(n) is not int or n < 0 for n in sizes):
        raise ValueError(f"{sizes!r:.60} is not a shape of at most {MAX_AXES} axes")
    return tuple(sizes)


class Writer:
    """Gathers a model's arrays, and gives the JSON that stands for each."""

    def __init__(self) -> None:
        self._parts: dict[str, list[Array]] = {"floats": [np.empty(0)], "integers": [np.empty(0, np.int64)]}
        self._ends = dict.fromkeys(self._parts, 0)

    def array(self, array: Array, pool: str = "floats") -> dict[str, Any]:
        start = self._ends[pool]
        self._parts[pool].append(np.ravel(array))
        self._ends[pool] += array.size
        return {pool: start, "shape": list(array.shape)}

    def value(self, value: Any, what: str) -> Any:
        """None, a number, an array or a sparse matrix. `what` names it in errors."""
        if value is None:
            return None
        if isinstance(value, Matrix):
            value = value.matrix
        if is_operator(value):
            source = value.source if isinstance(value, Outside) else value
            raise ValueError(
                f"{what} is the outside operator {type(source).__name__}, and a file holds no code; "
                "give a dense or sparse matrix instead"
            )
        if sp.issparse(value) and value.ndim == 2:
            matrix = as_sparse(value, what)
            return {
                "shape": list(matrix.shape),
                "data": self.array(matrix.data),
                "indices": self.array(matrix.indices, "integers"),
                "indptr": self.array(matrix.indptr, "integers"),
            }
        array = as_array(value, what, copy=False, missing=True)
        if array.ndim:
            return self.array(array)
        return array.item() if np.isfinite(array) else str(array.item())

    def contents(self, manifest: dict[str, Any]) -> Contents:
        return Contents(manifest, *(np.concatenate(parts) for parts in self._parts.values()))


class Reader:
    """Hands out a file's arrays, and counts the memory that the file asks for."""

    def __init__(self, contents: Contents) -> None:
        self._pools = {"floats": contents.floats, "integers": contents.integers}
        self._unread = {name: pool.size for name, pool in self._pools.items()}
        self.limit: int = max(FREE_ENTRIES, contents.floats.size + contents.integers.size)
        self._spent: dict[str, int] = {}

    def fit(self, shape: Shape) -> int:
        """The entries of a shape that may be allocated. An empty axis does not excuse the others."""
        entries = math.prod(n or 1 for n in shape)
        if entries > self.limit:
            raise ValueError(f"the shape {shape} is too large: the limit is {self.limit:,} entries")
        return entries

    def spend(self, what: str, amount: int, limit: int) -> None:
        """Add to a total for the whole file."""
        self._spent[what] = self._spent.get(what, 0) + amount
        if self._spent[what] > limit:
            raise ValueError(f"the model is too large: the limit is {limit:,} {what}")

    def reserve(self, shape: Shape) -> None:
        """Count one more dense array of this shape."""
        self.spend("entries in all expressions", self.fit(shape), TOTAL_FACTOR * self.limit)

    def array(self, record: Any, pool: str = "floats") -> Array:
        start, shape = field(record, pool, int), shape_of(record)
        self.fit(shape)
        size = math.prod(shape)
        self._unread[pool] -= size  # else many records could each copy the same long run
        if not 0 <= start <= self._pools[pool].size - size or self._unread[pool] < 0:
            raise ValueError(f"{pool}.npy has no room for an array of shape {shape} at position {start}")
        return self._pools[pool][start : start + size].reshape(shape).copy()

    def positions(self, record: Any, count: int, bound: int, what: str) -> Array:
        """A vector of `count` whole numbers from 0 up to, but not including, `bound`."""
        array = self.array(record, "integers")
        if array.shape != (count,) or (count and not 0 <= array.min() <= array.max() < bound):
            raise ValueError(f"{what} must be {count} whole numbers from 0 to {bound - 1}")
        return array

    def value(self, record: Any) -> Any:
        """What `Writer.value` was given."""
        if record is None:
            return None
        if type(record) in (int, float) or record in ("inf", "-inf", "nan"):
            return float(record)
        return self._sparse(record) if "indptr" in typed(record, dict, "a value") else self.array(record)

    def _sparse(self, record: Any) -> Any:
        shape, data = shape_of(record), self.array(field(record, "data"))
        if len(shape) != 2 or data.ndim != 1:
            raise ValueError(f"a sparse matrix has shape {shape}, and data of shape {data.shape}")
        self.reserve((max(shape),))
        columns = self.positions(field(record, "indices"), data.size, shape[1], '"indices"')
        pointers = self.positions(field(record, "indptr"), shape[0] + 1, data.size + 1, '"indptr"')
        if pointers[0] or pointers[-1] != data.size or (np.diff(pointers) < 0).any():
            raise ValueError(f'"indptr" must rise from 0 to {data.size}')
        index = np.int32 if max(data.size, *shape) < 2**31 else np.int64  # as SciPy would choose
        return sp.csr_array((data, columns.astype(index), pointers.astype(index)), shape=shape)
