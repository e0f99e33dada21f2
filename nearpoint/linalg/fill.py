"""The size of a sparse symmetric matrix's triangular factor, from its graph alone."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from nearpoint.core.data import Array, SparseArray
from nearpoint.core.jit import lean_kernel

HUB = 10  # a node with this many times √size neighbours is ordered last
ORDERING = 200  # multiplications that an ordering takes as long as, for each entry
SLIGHT = 3e8  # work that is not worth a closer look, since no limit need stop it
COUNTED = 1e7  # entries, past which counting would itself take long
NO_ROWS = np.zeros(0, np.uint32)


class Fill(NamedTuple):
    """Of a triangular factor."""

    entries: float
    work: float  # multiplications


class Tree(NamedTuple):
    """By step of the elimination."""

    parents: Array  # the first row of each column of the factor, or −1
    counts: Array  # of its entries below the diagonal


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
    pointers, neighbours, nodes = (part.astype(np.intp) for part in (graph.indptr, graph.indices, order))
    if (tree := elimination_tree(pointers, neighbours, nodes, most_entries=most)) is None:
        return None
    return Fill(float(tree.counts.sum()), float(tree.counts @ (tree.counts / 2)))


def elimination_tree(
    pointers: Array, neighbours: Array, order: Array, most_work: float = np.inf, most_entries: float = np.inf
) -> Tree | None:
    """None once either limit is passed."""
    counts, space = np.zeros(len(order), np.intp), space_for(order)
    most = float(most_work), float(most_entries)
    return Tree(space[1], counts) if walk(pointers, neighbours, order, counts, NO_ROWS, space, most) else None


def space_for(order: Array) -> Array:
    return np.full((3, len(order)), -1)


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


@lean_kernel
def walk(
    pointers: Array,
    neighbours: Array,
    order: Array,
    ends: Array,
    rows: Array,
    space: Array,
    most: tuple[float, float],
) -> bool:
    """Find each row of the factor, as paths up the elimination tree. False if it has the `most` work or entries.

    An entry moves the end of its column on by one. If there are `rows`, it is written there.
    """
    steps, parents, seen, work, entries = space[0], space[1], space[2], 0.0, 0.0
    for j in range(len(order)):
        steps[order[j]] = j
    for j in range(len(order)):
        for p in range(pointers[order[j]], pointers[order[j] + 1]):
            i = steps[neighbours[p]]
            while i < j and seen[i] != j:
                if parents[i] < 0:
                    parents[i] = j
                if len(rows):
                    rows[ends[i]] = j
                work, entries, seen[i] = work + ends[i], entries + 1, j
                ends[i] += 1
                i = parents[i]
        if work > most[0] or entries > most[1]:
            return False
    return True
