"""Shape checks and small constructions that several sets share."""

from __future__ import annotations

import math

import numpy as np
import scipy.sparse as sp

from nearpoint.core.data import Array, Shape, SparseArray
from nearpoint.errors import ModelError
from nearpoint.maps import Gather, LinearMap, Matrix, diagonal
from nearpoint.sets._base import Rows
from nearpoint.sets._derivative import LowRank

# On many short rows, a product with ones is two to five times as quick as einsum.
SHORT_ROW, MANY_ROWS = 8, 500


def require_broadcast(data: Array, shape: Shape, what: str) -> None:
    """Refuse data that do not broadcast to a point of this shape."""
    if data.ndim > len(shape) or any(a not in (1, b) for a, b in zip(data.shape[::-1], shape[::-1])):
        raise ModelError(
            f"{what} has shape {data.shape} but the point has shape {shape}; "
            "give one number, or an array that broadcasts to the point"
        )


def require_size(size: int, shape: Shape, what: str, data_shape: Shape) -> None:
    """Refuse a point whose number of entries is not the one that a matrix acts on."""
    if math.prod(shape) != size:
        raise ModelError(
            f"{what} has shape {data_shape} but the point has shape {shape}; give a point of {size} entries"
        )


def require_vector(shape: Shape, name: str) -> None:
    """Refuse a point that is not a vector."""
    if len(shape) != 1:
        raise ModelError(
            f"{name} holds vectors, but the point has shape {shape}; "
            "flatten it, or use within(set, axis=k) for each slice"
        )


def require_matrix(shape: Shape, name: str) -> None:
    """Refuse a point that is not a matrix."""
    if len(shape) != 2:
        raise ModelError(f"{name} holds matrices, but the point has shape {shape}; reshape it to two axes")


def require_square(shape: Shape, name: str) -> None:
    """Refuse a point that is not a square matrix."""
    if len(shape) != 2 or shape[0] != shape[1]:
        raise ModelError(f"{name} holds square matrices, but the point has shape {shape}; make it (n, n)")


def symmetric_part(matrices: Array) -> Array:
    """(X + Xᴴ) / 2 for each matrix."""
    total = matrices + matrices.mT.conj()
    total *= 0.5
    return total


def is_symmetric(data: Array) -> bool:
    """Whether the data are symmetric once broadcast to a square matrix."""
    return bool(data.size == 1 or (data.ndim == 2 and np.array_equal(data, data.T)))


def flat(batch: Array) -> Array:
    """A batch with one point in each row."""
    return batch.reshape(len(batch), math.prod(batch.shape[1:]))


def spread(data: Array | float, shape: Shape) -> Array:
    """The data broadcast to a shape, as a new flat array."""
    return np.full(shape, data, dtype=float).ravel()


def spreading(data: Array, shape: Shape) -> LinearMap:
    """The same as a map of the data's entries."""
    return Gather(np.broadcast_to(np.arange(data.size).reshape(data.shape), shape).ravel(), data.size)


def dots(left: Array, right: Array) -> Array:
    """The inner product of each pair of rows."""
    if 0 < left.shape[1] <= SHORT_ROW and len(left) > MANY_ROWS:
        return (left * right) @ np.ones(left.shape[1])
    return np.einsum("ij,ij->i", left, right)


def quotient(top: Array | float, bottom: Array) -> Array:
    """top / bottom, and 0 where bottom is 0."""
    return np.divide(top, bottom, out=np.zeros(np.broadcast(top, bottom).shape), where=bottom != 0)


def rows_between(linear: LinearMap, lower: Array | float, upper: Array | float) -> Rows:
    """Rows whose bounds may be given as single numbers."""
    return Rows(linear, spread(lower, linear.shape[:1]), spread(upper, linear.shape[:1]))


def bound_rows(lower: Array | float, upper: Array | float, shape: Shape) -> Rows:
    """lower ≤ x ≤ upper."""
    return Rows(diagonal(math.prod(shape)), spread(lower, shape), spread(upper, shape))


def pair_rows(first: Array, second: Array, sign: float, width: int) -> LinearMap:
    """The map x ↦ x[first] + sign · x[second]."""
    count = len(first)
    columns = np.column_stack([first, second]).ravel()
    entries = (np.tile([1.0, sign], count), columns, 2 * np.arange(count + 1))
    return Matrix(sp.csr_array(entries, shape=(count, width)))


def picking_rows(mask: Array) -> SparseArray:
    """The rows of the identity that pick the marked entries of a flattened array."""
    columns = np.flatnonzero(mask)
    entries = np.ones(len(columns)), columns, np.arange(len(columns) + 1)
    return sp.csr_array(entries, shape=(len(columns), mask.size))


def block_rows(vectors: Array) -> SparseArray:
    """Row i of a (k, d) array, moved to the columns of point i in the flattened batch."""
    kept = vectors != 0
    pointers = np.concatenate([[0], np.cumsum(kept.sum(axis=1))])
    return sp.csr_array((vectors[kept], np.flatnonzero(kept), pointers), shape=(len(vectors), vectors.size))


def tangential(scales: Array, normals: Array) -> LowRank:
    """D − Dg gᵀD / gᵀDg for each row D of `scales` and g of `normals`; just D where Dg = 0.

    This is the derivative of a projection on one active constraint with gradient g, where D⁻¹ is the
    Hessian of the Lagrangian.
    """
    vectors = scales * normals
    curvature = dots(vectors, normals)
    active = curvature > 0
    if not active.any():
        return LowRank(scales.ravel())
    scaling = block_rows(quotient(vectors, np.sqrt(curvature)[:, None]))
    return LowRank(scales.ravel(), scaling if active.all() else scaling[active], -np.ones(active.sum()))
