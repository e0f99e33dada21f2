"""What it costs to factorise maps, from the symbolic fill of their saddle system."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from nearpoint.data import Array, SparseArray
from nearpoint.jit import kernel
from nearpoint.maps.base import LinearMap

TRIVIAL = 1e6  # multiplications, which are not worth an ordering
HUB = 10  # a row or column with this many times √size entries is ordered last
COUNTED, MOST_FILL = 2e7, 50  # counting stops past so many entries and so many times the matrix's own
CORE = 10  # a dense core may take this many times the work of reaching it
ORDERING = 200  # multiplications that the ordering itself takes as long as, for each entry
NARROW = 3  # an envelope with at most so many times the matrix's entries is taken as it is
GREEDY = 0.6  # a solver's ordering mixes rows and columns, and needs about this share of the work of ours


class Fill(NamedTuple):
    """Of a triangular factor."""

    entries: float
    work: float  # multiplications


def dense_fill(m: int, n: int) -> Fill:
    """For a full m × n matrix: the longer side is eliminated, which leaves a dense square."""
    short, long = min(m, n), max(m, n)
    return Fill(short * (long + short / 2), short**2 * (long / 2 + short / 6))


def fill_of(parts: Sequence[LinearMap], n: int) -> Fill:
    """For the saddle system of explicit maps with n columns, one above another."""
    m, entries = sum(part.shape[0] for part in parts), sum(part.entries for part in parts)
    dense = dense_fill(m, n)
    if dense.work <= TRIVIAL or entries > m * n / 2:
        return dense
    matrix = sp.vstack([part.sparse for part in parts], format="csr")
    by_row, by_column = (
        np.diff(matrix.indptr).astype(float),
        np.bincount(matrix.indices, minlength=n).astype(float),
    )
    for cliques, side in ((float(by_row @ by_row) / 2, n), (float(by_column @ by_column) / 2, m)):
        if (
            side**3 / 6 <= CORE * cliques + ORDERING * entries and cliques < dense.work
        ):  # no ordering could save much
            return Fill(entries + side**2 / 2, cliques + side**3 / 6)
    pattern = sp.csr_array((np.ones(matrix.nnz), matrix.indices, matrix.indptr), shape=(m, n))
    back = pattern.T.tocsr()
    links = np.r_[back.indices + n, pattern.indices], np.r_[back.indptr, pattern.indptr[1:] + back.nnz]
    graph = sp.csr_array((np.ones(2 * back.nnz), *links), shape=(m + n, m + n))
    if (band := _envelope(graph)).entries <= NARROW * (entries + m + n):
        return band
    order = _order(pattern, np.diff(graph.indptr))
    graph = graph[order]
    places = np.argsort(order)[graph.indices]
    counts = _column_counts(graph.indptr.astype(np.intp), places, max(COUNTED, MOST_FILL * entries))
    if not len(counts):
        side = min(m, n)
        return Fill(entries + side**2 / 2, side**3 / 6)
    return Fill(float(counts.sum()), GREEDY * float(counts @ counts) / 2)


def _envelope(graph: SparseArray) -> Fill:
    """A bound from the reverse Cuthill-McKee order, which is quick to find and near the best for a chain."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    places, linked = np.argsort(reverse_cuthill_mckee(graph, symmetric_mode=True)), np.diff(graph.indptr) > 0
    firsts = np.minimum.reduceat(places[graph.indices], graph.indptr[:-1][linked])
    widths = np.maximum(places[linked] - firsts, 0.0)
    return Fill(float(widths.sum()), float(widths @ widths) / 2)


def _order(pattern: SparseArray, degrees: Array) -> Array:
    """The columns and rows: first the side whose elimination joins fewer, then the other, then the hubs."""
    (m, n), ordinary = pattern.shape, degrees <= HUB * len(degrees) ** 0.5
    columns, rows = np.flatnonzero(ordinary[:n]), np.flatnonzero(ordinary[n:])
    inner = pattern if len(rows) + len(columns) == m + n else pattern[rows][:, columns]
    by_row, by_column = np.diff(inner.indptr).astype(float), np.bincount(inner.indices).astype(float)
    if by_row @ by_row <= by_column @ by_column:
        return np.concatenate([n + rows, columns[_by_degree(inner)], np.flatnonzero(~ordinary)])
    return np.concatenate([columns, n + rows[_by_degree(inner.T)], np.flatnonzero(~ordinary)])


def _by_degree(pattern: SparseArray) -> Array:
    """COLAMD's order for patternᵀ pattern. SciPy offers it only within a factorisation, which here drops all."""
    from scipy.sparse.linalg import spilu

    m, n = pattern.shape
    if not pattern.nnz:
        return np.arange(n)
    square = sp.block_array([[sp.eye_array(n), None], [1e-9 * pattern, sp.eye_array(m)]], format="csc")
    factors = spilu(square, 0.5, 1, permc_spec="COLAMD", diag_pivot_thresh=0.0, panel_size=1, relax=1)
    return np.argsort(factors.perm_c[:n])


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
