"""LDLᵀ of any principal submatrix of one sparse quasi-definite matrix, inside a kernel.

Every order of the pivots gives such a matrix a factor (Vanderbei, "Symmetric quasidefinite matrices"), and a
submatrix fills no entry that the whole does not. So one ordering and one allocation serve every active set. The
libraries behind `kkt` cannot be called from a kernel, and would factor the inactive rows too.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from nearpoint.core.data import Array
from nearpoint.core.jit import formula
from nearpoint.linalg.fill import factor_cost


class Symbolic(NamedTuple):
    """The upper triangle without its diagonal, by columns in the order of elimination."""

    order: Array  # the node that is eliminated at each step
    pointers: Array
    neighbours: Array  # as nodes
    sources: Array  # where each entry's value stands in the caller's array
    starts: Array  # of the columns of L


class Factor(NamedTuple):
    """Of the live nodes, which are numbered again without gaps so that a dense corner is contiguous."""

    places: Array  # of each node, or −1
    spans: Array  # for each column of L: its start, the start of its last contiguous run, and its end
    rows: Array
    values: Array
    inverses: Array  # of the pivots
    tree: Array  # for each column: its parent, its last visitor, and a place on the stack
    work: Array


def analyse(size: int, left: Array, right: Array, most_work: float) -> tuple[Symbolic, float] | None:
    """For a matrix whose k-th value joins the nodes left[k] < right[k], with the multiplications of one factor.

    None if that may be far more than `most_work`.
    """
    import qdldl

    nodes = np.arange(size)
    columns = np.concatenate([right, nodes])
    by_column = np.argsort(columns, kind="stable")
    values = np.concatenate([np.ones(len(left)), np.full(size, size + 1.0)])[by_column]
    pointers = np.searchsorted(columns[by_column], np.arange(size + 1))
    pattern = sp.csc_matrix((values, np.concatenate([left, nodes])[by_column], pointers), shape=(size, size))
    if factor_cost(pattern) > max(100 * most_work, 1e9):
        return None
    lower, _, order = qdldl.Solver(pattern, upper=True).factors()  # for its minimum-degree order
    steps = np.empty(size, np.intp)
    steps[order] = nodes
    later = np.maximum(steps[left], steps[right])
    sources = np.argsort(later, kind="stable")
    neighbours = (left + right - order[later])[sources]
    parts = order, np.searchsorted(later[sources], np.arange(size + 1)), neighbours, sources, lower.indptr
    counts = np.diff(lower.indptr).astype(float)
    return Symbolic(*(part.astype(np.uint32) for part in parts)), float(counts @ counts) / 2


def allocate(symbolic: Symbolic) -> Factor:
    size, entries = len(symbolic.order), int(symbolic.starts[-1])
    return Factor(
        np.full(size, -1),
        np.zeros((size, 3), np.uint32),
        np.zeros(entries, np.uint32),
        np.zeros(entries),
        np.zeros(size),
        np.zeros((size, 3), np.intp),
        np.zeros(size),
    )


@formula
def _subtract(factor: Factor, column: int, weight: float) -> None:
    """work −= weight · L[:, column]."""
    start, run, end = factor.spans[column, 0], factor.spans[column, 1], factor.spans[column, 2]
    if end - run < 8:
        run = end
    for p in range(start, run):
        factor.work[factor.rows[p]] -= factor.values[p] * weight
    if run < end:
        values, part = factor.values[run:end], factor.work[factor.rows[run] :]
        for k in range(len(values)):
            part[k] -= values[k] * weight


@formula
def factorise(symbolic: Symbolic, factor: Factor, values: Array, diagonal: Array) -> None:
    """Row by row, as in Davis, "Algorithm 849". A node with an infinite diagonal entry is left out."""
    places, spans, tree, work, k = factor.places, factor.spans, factor.tree, factor.work, 0
    for step in range(len(places)):
        node = symbolic.order[step]
        places[node] = -1
        if abs(diagonal[node]) == math.inf:
            continue
        places[node], tree[k, 0], tree[k, 1], work[k], head = k, -1, k, 0.0, len(places)
        spans[k, 0] = spans[k, 1] = spans[k, 2] = symbolic.starts[step]
        for p in range(symbolic.pointers[step], symbolic.pointers[step + 1]):
            i, length = places[symbolic.neighbours[p]], 0
            if i < 0:
                continue
            work[i] = values[symbolic.sources[p]]
            while tree[i, 1] != k:  # the row's pattern is the paths up the elimination tree
                if tree[i, 0] < 0:
                    tree[i, 0] = k
                tree[length, 2], tree[i, 1] = i, k
                i, length = tree[i, 0], length + 1
            for back in range(length):
                head -= 1
                tree[head, 2] = tree[length - 1 - back, 2]
        pivot = diagonal[node]
        for place in range(head, len(places)):
            i = tree[place, 2]
            weight, end = work[i], spans[i, 2]
            work[i] = 0.0
            _subtract(factor, i, weight)
            if end > spans[i, 0] and factor.rows[end - 1] != k - 1:
                spans[i, 1] = end
            factor.rows[end], factor.values[end], spans[i, 2] = k, weight * factor.inverses[i], end + 1
            pivot -= weight * factor.values[end]
        # Without rounding, a pivot has the sign of its diagonal entry and is at least as large.
        factor.inverses[k] = math.copysign(1 / max(abs(pivot), abs(diagonal[node])), diagonal[node])
        k += 1


@formula
def substitute(factor: Factor, vector: Array) -> None:
    """Solve in place. A node that was left out gets 0."""
    places, work, count = factor.places, factor.work, 0
    for node in range(len(places)):
        if places[node] >= 0:
            work[places[node]] = vector[node]
            count += 1
    for k in range(count):
        _subtract(factor, k, work[k])
    for k in range(count - 1, -1, -1):
        total = work[k] * factor.inverses[k]
        for p in range(factor.spans[k, 0], factor.spans[k, 2]):
            total -= factor.values[p] * work[factor.rows[p]]
        work[k] = total
    for node in range(len(places)):
        vector[node] = work[places[node]] if places[node] >= 0 else 0.0
