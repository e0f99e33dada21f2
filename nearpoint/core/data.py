"""The one place where the caller's data enter: each is checked and copied to float64."""

from __future__ import annotations

import math
import numbers
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp

from nearpoint.core.labels import entry_text, labels_of
from nearpoint.core.limits import look
from nearpoint.errors import ModelError

# NumPy's stubs type most arithmetic as Any, so a narrower alias would only add casts.
Array: TypeAlias = Any
SparseArray: TypeAlias = Any
Shape: TypeAlias = tuple[int, ...]

EPS = float(np.finfo(float).eps)
TINY = float(np.finfo(float).tiny)
LONG_VECTOR = 100_000  # entries, from which a vector's memory counts
MAX_ENTRIES = 250_000_000  # of one variable or expression: 2 GB, of which a solve holds about 25 copies
COMPLEX_MEND = "take its real part, or declare a variable or parameter with complex=True"


def norm(array: Array) -> float:
    """The Euclidean norm of all the entries."""
    look(array.size)
    flat = array.ravel()
    return math.sqrt(flat @ flat)


def last_norms(array: Array) -> Array:
    """The Euclidean norms along the last axis."""
    return np.sqrt(np.vecdot(array, array))


def largest(array: Array) -> float:
    """The largest magnitude among the entries, or 0 if there are none."""
    look(array.size)
    return max(float(array.max()), -float(array.min())) if array.size else 0.0


def filled(size: int, value: Any) -> Array:
    """A vector that is never written to. A long one takes no memory, which at an image's size is most of a model's."""
    return np.full(size, value) if size < LONG_VECTOR else np.broadcast_to(value, size)


def is_uniform(vector: Array) -> bool:
    """Whether it is long, and has one value."""
    return len(vector) >= LONG_VECTOR and (not vector.strides[0] or bool(vector.min() == vector.max()))


def compact(vector: Array) -> Array:
    """The same vector, or a `filled` one."""
    return filled(len(vector), vector[0]) if is_uniform(vector) else vector


def concatenated(vectors: Sequence[Array]) -> Array:
    """Like `compact`, for vectors one after another."""
    if all(map(is_uniform, vectors)) and len({vector[0] for vector in vectors}) == 1:
        return filled(sum(map(len, vectors)), vectors[0][0])
    return np.concatenate(vectors)


def _with_masks(value: Any) -> Any:
    """A list of masked arrays as one, since NumPy would read what lies under their masks."""
    if not isinstance(value, list | tuple) or not value or isinstance(value[0], numbers.Number):
        return value
    entries = [_with_masks(entry) for entry in value]
    if (
        any(isinstance(entry, np.ma.MaskedArray) for entry in entries)
        and len(set(map(np.shape, entries))) == 1
    ):
        return np.ma.stack(entries)
    return value


def as_array(
    value: Any, what: str, *, infinite: bool = False, copy: bool = True, missing: bool = False
) -> Array:
    """A float64 array of real numbers. `what` names the operand in errors. `missing` allows NaN, also for a mask."""
    if sp.issparse(value):
        as_shape(value.shape, what)
        value = value.toarray()
    if isinstance(value := _with_masks(value), np.ma.MaskedArray) and np.ma.is_masked(value):
        if missing:
            return np.where(value.mask, np.nan, as_array(value.filled(0), what, missing=True))
        where = entry_text(int(value.mask.argmax()), value.shape)
        raise ModelError(f"{what} is masked{where}; fill such entries or leave them out of the model")
    try:
        raw = np.asarray(value)
    except (TypeError, ValueError) as error:
        raise ModelError(f"{what} is not a rectangular array of numbers ({error})") from None
    if raw.dtype.kind == "c":
        raise ModelError(f"{what} is complex, where real numbers are needed; {COMPLEX_MEND}")
    if raw.dtype.kind == "O":
        for position, entry in enumerate(raw.flat):
            if not isinstance(entry, numbers.Number | np.bool_) or isinstance(entry, complex):
                where = entry_text(position, raw.shape, labels_of(value))
                raise ModelError(f"{what} holds {entry!r}{where}, where a real number is needed")
    elif raw.dtype.kind not in "biuf":
        raise ModelError(f"{what} has type {raw.dtype}; convert it to real numbers")
    try:
        array = np.array(raw, dtype=np.float64, order="C", copy=copy or None)
    except OverflowError:
        raise ModelError(f"{what} holds a number too large for float64; rescale it") from None
    if not missing:
        require_finite(array, what, infinite=infinite, source=value)
    return array


def as_complex(value: Any, what: str) -> Array:
    """A checked complex array."""
    data = value.toarray() if sp.issparse(value) else value
    if not is_complex(data):
        return as_array(data, what).astype(complex)
    data = np.asanyarray(data)
    return np.asarray(as_array(data.real, what) + 1j * as_array(data.imag, what))


def require_finite(array: Array, what: str, *, infinite: bool = False, source: Any = None) -> None:
    """Refuse NaN, and infinities too unless they are allowed. The entry is named by any labels of its `source`."""
    bad = np.isnan(array) if infinite else ~np.isfinite(array)
    if bad.any():
        position = int(np.argmax(bad))
        entry = "NaN" if np.isnan(array.flat[position]) else array.flat[position]
        where = entry_text(position, array.shape, labels_of(source))
        raise ModelError(f"{what} is {entry}{where}; give a finite number there")


def as_scalar(value: Any, what: str, *, least: float = -math.inf, infinite: bool = False) -> float:
    """One real number, no smaller than `least`."""
    array = as_array(value, what, infinite=infinite)
    if array.size != 1:
        raise ModelError(f"{what} must be one number, but has shape {array.shape}")
    if array.item() < least:
        raise ModelError(f"{what} is {array.item():g}; it must be at least {least:g}")
    return float(array.item())


def as_count(value: Any, what: str, *, least: int = 0) -> int:
    """A whole number, no smaller than `least`."""
    number = as_scalar(value, what, least=least)
    if number != int(number):
        raise ModelError(f"{what} is {number:g}; it must be a whole number")
    return int(number)


def as_shape(value: Any, what: str) -> Shape:
    """A shape from an integer or a sequence of them."""
    sizes = value if np.iterable(value) else (value,)
    shape = tuple(as_count(size, f"a dimension of {what}") for size in sizes)
    if math.prod(shape) > MAX_ENTRIES:
        raise ModelError(f"{what} has shape {shape}, past the limit of {MAX_ENTRIES:,} entries")
    return shape


def as_sparse(value: Any, what: str) -> SparseArray:
    """A frozen float64 CSR copy with no stored zeros."""
    if value.dtype.kind == "c":
        raise ModelError(f"{what} is complex, where real numbers are needed; {COMPLEX_MEND}")
    # The type changes first, since repeated small integers could overflow when they are added.
    matrix = value.copy() if value.format in ("csr", "csc", "coo") else value.tocoo(copy=True)
    matrix.data = matrix.data.astype(np.float64, copy=False)
    matrix = sp.csr_array(matrix)
    matrix.sum_duplicates()
    if not np.isfinite(matrix.data).all():
        entries = matrix.tocoo()
        k = int(np.argmax(~np.isfinite(entries.data)))
        entry = "NaN" if np.isnan(entries.data[k]) else entries.data[k]
        where = tuple(int(axis[k]) for axis in entries.coords)
        raise ModelError(f"{what} is {entry} at index {where}; give a finite number there")
    matrix.eliminate_zeros()
    return frozen(matrix)


def read_only(array: Array, dtype: Any = None) -> Array:
    """A contiguous view that cannot be written to. It is a copy only if the type or layout must change."""
    array = np.ascontiguousarray(array, dtype)
    if array.flags.writeable:
        array = array.view()
        array.setflags(write=False)
    return array


def frozen(matrix: SparseArray) -> SparseArray:
    """A CSR or CSC matrix as it may be stored or shared: sorted, without repeated entries, and read-only.

    SciPy sorts a matrix in place in many calls that seem only to read it, such as `power` and `abs`, and so
    scrambles every other matrix on the same index arrays. A canonical matrix is frozen itself, any other as
    a copy. SciPy remembers which it is, so only the first call reads the indices.
    """
    look(len(matrix.data))
    if not matrix.has_canonical_format:
        matrix = matrix.copy()
        matrix.sum_duplicates()
    matrix.data, matrix.indices, matrix.indptr = map(read_only, (matrix.data, matrix.indices, matrix.indptr))
    return matrix


def with_entries(pattern: SparseArray, entries: Array) -> SparseArray:
    """A frozen matrix that shares the index arrays of a frozen one, and has other entries."""
    assert not pattern.indices.flags.writeable
    matrix = type(pattern)((entries, pattern.indices, pattern.indptr), shape=pattern.shape)
    matrix.has_canonical_format = pattern.has_canonical_format
    return frozen(matrix)


def scaled_entries(matrix: SparseArray, rows: Array, columns: Array) -> SparseArray:
    """A CSR matrix with its rows and columns multiplied by factors, or all by one."""
    matrix = frozen(matrix)
    data = matrix.data * (np.repeat(rows, np.diff(matrix.indptr)) if np.ndim(rows) else rows)
    data *= columns[matrix.indices] if np.ndim(columns) else columns
    return with_entries(matrix, data)


def joined_rows(matrices: Sequence[SparseArray], firsts: Sequence[int], width: int) -> SparseArray:
    """The matrices one under another, each moved right to its first column.

    SciPy's `vstack` and `block_diag` convert every part, which costs more than a small solve does.
    """
    parts = [matrix.tocsr() for matrix in matrices]
    pointers = np.cumsum(np.concatenate([[0], *(np.diff(part.indptr) for part in parts)]))
    kind = np.int32 if max(width, pointers[-1], len(pointers)) < 2**31 else np.int64
    columns = [np.zeros(0, kind), *(part.indices.astype(kind) + kind(k) for part, k in zip(parts, firsts))]
    entries = np.concatenate([[], *(part.data for part in parts)])
    return sp.csr_array((entries, np.concatenate(columns), pointers.astype(kind)), (len(pointers) - 1, width))


def block_diagonal(matrices: Sequence[SparseArray]) -> SparseArray:
    *firsts, width = np.cumsum([0, *(matrix.shape[1] for matrix in matrices)]).tolist()
    return joined_rows(matrices, firsts, width)


def is_operator(value: Any) -> bool:
    """Whether `value` is a matrix known only by its products."""
    return hasattr(value, "matvec") and hasattr(value, "shape")


def is_complex(value: Any) -> bool:
    """Whether data of any kind have a complex type."""
    try:
        return bool(np.iscomplexobj(value)) and (hasattr(value, "dtype") or not is_operator(value))
    except (TypeError, ValueError):  # ragged, which is reported where the data are read
        return False


def call_user(function: Any, what: str, shape: Shape | None, *arguments: Array) -> Any:
    """Call the user's code on copies, so that it cannot harm them, and check an array it returns."""
    try:
        answer = function(*(np.array(argument) for argument in arguments))
    except ModelError:
        raise
    except Exception as error:
        raise ModelError(f"{what} raised {type(error).__name__}: {error}") from error
    return answer if shape is None else as_answer(answer, what, shape)


def as_answer(answer: Any, what: str, shape: Shape) -> Array:
    """What the user's code returned, as a finite array of the expected shape."""
    array = as_array(answer, f"the result of {what}")
    if array.shape != shape and not array.size == math.prod(shape) == 1:
        raise ModelError(f"{what} returned shape {array.shape}; it must return shape {shape}")
    return array.reshape(shape)


def symmetrised(matrix: Array, tile: int = 128) -> Array:
    """(M + Mᵀ) / 2 for a dense M, by tiles: read whole, a large transpose misses the cache at every entry."""
    mean = np.empty(matrix.shape)
    for i in range(0, len(matrix), tile):
        for j in range(i, len(matrix), tile):
            rows, columns = slice(i, i + tile), slice(j, j + tile)
            part = mean[rows, columns] = (matrix[rows, columns] + matrix[columns, rows].T) / 2
            mean[columns, rows] = part.T
    return mean
