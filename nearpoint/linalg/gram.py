"""Weighted Gram matrices of dense or sparse rows."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from nearpoint.core.data import Array, SparseArray, read_only
from nearpoint.core.jit import kernel
from nearpoint.core.limits import stoppable
from nearpoint.linalg.dense import dense_gram

SPARSE_GRAM = (
    0.2  # the share of its entries up to which a matrix's Gram matrix is quicker by a sparse product
)


def weighted_gram(rows: Array | SparseArray, weights: Array) -> Array:
    """Rᵀ diag(weights) R as an array."""
    if sp.issparse(rows):
        if rows.nnz <= SPARSE_GRAM * rows.shape[0] * rows.shape[1]:
            rows = rows.tocsr()
            arrays = (
                read_only(rows.indptr, np.intp),
                read_only(rows.indices, np.intp),
                read_only(rows.data, float),
            )
            counts = np.diff(arrays[0]).astype(float)
            half = stoppable(counts @ counts, _half_gram, *arrays, read_only(weights, float), rows.shape[1])
            return half + half.T
        rows = rows.toarray()
    scaled = rows * np.sqrt(np.abs(weights))[:, None]
    total = dense_gram(scaled)
    if (weights < 0).any():
        total -= 2 * dense_gram(scaled[weights < 0])
    return total


@kernel
def _half_gram(pointers: Array, columns: Array, values: Array, weights: Array, n: int) -> Array:
    """H with H + Hᵀ = Rᵀ diag(weights) R. SciPy's sparse product takes six times as long, as its result is sparse."""
    half = np.zeros((n, n))
    for i in range(len(weights)):
        for k in range(pointers[i], pointers[i + 1] if weights[i] else 0):
            row, factor = half[columns[k]], weights[i] * values[k]
            row[columns[k]] += factor * values[k] / 2
            for j in range(k + 1, pointers[i + 1]):
                row[columns[j]] += factor * values[j]
    return half
