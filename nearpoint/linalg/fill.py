"""The size of a sparse symmetric matrix's triangular factor, from its graph alone."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from nearpoint.core.data import Array, SparseArray
from nearpoint.core.jit import kernel

HUB = 10  # a node with this many times √size neighbours is ordered last
ORDERING = 200  # multiplications that an ordering takes as long as, for each entry
SLIGHT = 3e8  # work that is not worth a closer look, since no limit need stop it
COUNTED = 1e7  # entries, past which counting would itself take long


class Fill(NamedTuple):
    """Of a triangular factor."""

    entries: float
    work: float  # multiplications


def envelope(graph: SparseArray) -> Fill:
    """A bound from the reverse Cuthill-McKee order, which is quick to find and near the best for a chain."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    if not graph.nnz:
        return Fill(0.0, 0.0)
    order = reverse_cuthill_mckee(graph, symmetric_mode=True)
    places, linked = np.empty_like(order), np.diff(graph.indptr) > 0
    places[order] = np.arange(len(order))
    firsts = np.minimum.reduceat(places[graph.indices], graph.indptr[:-1][linked])
    widths = np.maximum(places[linked] - firsts, 0.0)
    return Fill(float(widths.sum()), float(widths @ widths) / 2)


def in_order(graph: SparseArray, order: Array, most: float) -> Fill | None:
    """Exactly, when the nodes are eliminated in this order. None past `most` entries."""
    graph = graph[order]
    counts = _column_counts(graph.indptr.astype(np.intp), np.argsort(order)[graph.indices], most)
    return Fill(float(counts.sum()), float(counts @ counts) / 2) if len(counts) else None


def factor_cost(matrix: SparseArray, pivoted: bool = False) -> float:
    """A bound on ordering and factorising a square matrix, or its upper triangle, at a small share of that cost.

    A library's order is about as good as the better of two plain ones. Exchanging rows may join all the columns that
    share a row, so then only the band is trusted, at twice its width.
    """
    n = matrix.shape[0]
    if (full := n**3 / 6) <= SLIGHT:
        return float(full)
    pattern = sp.csr_array((np.ones(matrix.nnz, bool), matrix.indices, matrix.indptr), shape=matrix.shape)
    graph = sp.csr_array(pattern + pattern.T)
    degrees = np.diff(graph.indptr).astype(float)
    ordinary = degrees <= HUB * n**0.5
    hubs, joins = n - np.count_nonzero(ordinary), float(degrees[ordinary] @ degrees[ordinary]) / 2
    band = envelope(graph[ordinary][:, ordinary] if hubs else graph)
    work = band.work + hubs * (band.entries + hubs * n / 2)
    if pivoted:
        work = 8 * work + degrees.max() ** 3 / 3
    elif work > SLIGHT and (sorted_ := in_order(graph, np.argsort(degrees, kind="stable"), COUNTED)):
        work = min(work, sorted_.work)
    return float(ORDERING * matrix.nnz + min(joins + work, 2 * full))


@kernel
def _column_counts(pointers: Array, neighbours: Array, most: float) -> Array:
    """The entries below each diagonal entry of the factor, by its elimination tree. Empty past `most` in all."""
    size, total = len(pointers) - 1, 0
    parents, seen, counts = np.full(size, -1), np.full(size, -1), np.zeros(size)
    for j in range(size):
        for k in range(pointers[j], pointers[j + 1]):
            i = neighbours[k]
            while i < j and seen[i] != j:
                if parents[i] < 0:
                    parents[i] = j
                counts[i] += 1
                seen[i], i, total = j, parents[i], total + 1
        if total > most:
            return counts[:0]
    return counts
