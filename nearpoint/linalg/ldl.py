"""LDLᵀ of any principal submatrix of one sparse quasi-definite matrix, inside a kernel.

Every order of the pivots gives such a matrix a factor (Vanderbei, "Symmetric quasidefinite matrices"), and a
submatrix fills no entry that the whole does not. So one ordering and one allocation serve every active set. The
libraries behind `kkt` cannot be called from a kernel, and would eliminate the inactive rows too.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from nearpoint.core.data import Array
from nearpoint.core.jit import formula, lean_kernel
from nearpoint.linalg.fill import space_for, walk
from nearpoint.linalg.ordering import graph_of, order_of

JOINED = 8  # entries, from which an update is worth joining to others


class Symbolic(NamedTuple):
    """Rows and columns are numbered in the order of elimination. Neither the matrix nor L has its diagonal here."""

    order: Array  # the node that is eliminated at each step
    pointers: Array  # of the matrix's lower triangle, by columns
    entries: Array  # for each: its row, and where its value stands in the caller's array
    starts: Array  # of the columns of L
    rows: Array
    firsts: Array  # of the rows of L
    across: Array  # for each entry in the order of the rows: its place among the values, and its column
    supernodes: Array  # the same for neighbouring columns that differ only by the first entry; or else 0


class Factor(NamedTuple):
    values: Array
    pivots: Array  # 0 for a node that is left out, whose row of L is then never read
    places: Array  # of each row's entry in the present column
    held: Array  # updates that wait to be joined: the place of each one's first entry
    weights: Array
    work: Array


def analyse(
    size: int, left: Array, right: Array, most_work: float, uses: float
) -> tuple[Symbolic, float] | None:
    """For a matrix whose k-th value joins the nodes left[k] < right[k], with the multiplications of one factor.

    None if that is more than `most_work`. It will be factorised about so many times as `uses`.
    """
    graph = graph_of(size, left, right)
    if (order := order_of(graph, most_work, uses)) is None:
        return None
    starts, space = np.concatenate([[0], order.counts.cumsum()]), space_for(order.nodes)
    shapes = size + 1, (len(left), 2), starts[-1], size + 2, (starts[-1], 2), size
    pointers, entries, rows, firsts, across, supernodes = (np.zeros(shape, np.uint32) for shape in shapes)
    walk(graph.pointers, graph.neighbours, order.nodes, starts[:-1].copy(), rows, space, (math.inf, math.inf))
    symbolic = Symbolic(
        order.nodes.astype(np.uint32),
        pointers,
        entries,
        starts.astype(np.uint32),
        rows,
        firsts,
        across,
        supernodes,
    )
    _index(symbolic, *graph, space[0])
    return symbolic, order.work


@lean_kernel
def _index(symbolic: Symbolic, pointers: Array, neighbours: Array, edges: Array, steps: Array) -> None:
    order, columns, entries, starts, rows, firsts, across, supernodes = symbolic
    count = 0
    for p in range(len(rows)):
        firsts[rows[p] + 2] += 1
    for j in range(len(order)):
        firsts[j + 2] += firsts[j + 1]
    for j in range(len(order)):
        for p in range(pointers[order[j]], pointers[order[j] + 1]):
            if steps[neighbours[p]] > j:
                entries[count, 0], entries[count, 1], count = steps[neighbours[p]], edges[p], count + 1
        columns[j + 1] = count
        for p in range(starts[j], starts[j + 1]):
            across[firsts[rows[p] + 1], 0], across[firsts[rows[p] + 1], 1] = p, j
            firsts[rows[p] + 1] += 1
        if j and starts[j] - starts[j - 1] == starts[j + 1] - starts[j] + 1 and rows[starts[j - 1]] == j:
            supernodes[j] = supernodes[j - 1] = supernodes[j - 1] or j


def allocate(symbolic: Symbolic) -> Factor:
    size = len(symbolic.order)
    places, held = np.zeros(size, np.uint32), np.zeros(4, np.intp)
    return Factor(np.zeros(len(symbolic.rows)), np.zeros(size), places, held, np.zeros(4), np.zeros(size))


@formula
def _update(rows: Array, factor: Factor, first: Any, end: Any, weight: float) -> None:
    """Subtract a multiple of these entries of L from the present column. A run of its places needs no look-ups."""
    values, places, first, end = factor.values, factor.places, np.uintp(first), np.uintp(end)
    last = end - np.uintp(1)  # an unsigned index is never tested for its sign
    if np.intp(end - first) > 3 and places[rows[last]] - places[rows[first]] == last - first:
        shift = np.uintp(places[rows[first]]) - first
        for p in range(first, end):
            values[p + shift] -= weight * values[p]
    else:
        for p in range(first, end):
            values[places[rows[p]]] -= weight * values[p]


@formula
def _release(rows: Array, factor: Factor, count: int, length: int) -> None:
    """The same for the updates that are held, which have the same rows. Four at a time move half as much memory."""
    values, places, held, weights = factor.values, factor.places, factor.held, factor.weights
    if count < 4:
        for k in range(count):
            _update(rows, factor, np.uint32(held[k]), np.uint32(held[k] + length), weights[k])
        return
    a, b, c, d, size = (
        np.uintp(held[0]),
        np.uintp(held[1]),
        np.uintp(held[2]),
        np.uintp(held[3]),
        np.uintp(length),
    )
    s, t, u, v, start = weights[0], weights[1], weights[2], weights[3], np.uintp(places[rows[a]])
    if places[rows[held[0] + length - 1]] - start == length - 1:
        for k in range(size):
            values[start + k] -= s * values[a + k] + t * values[b + k] + u * values[c + k] + v * values[d + k]
    else:
        for k in range(size):
            joined = s * values[a + k] + t * values[b + k] + u * values[c + k] + v * values[d + k]
            values[places[rows[a + k]]] -= joined


@formula
def factorise(symbolic: Symbolic, factor: Factor, given: Array, diagonal: Array) -> None:
    """Column by column, each from those to its left. A node with an infinite diagonal entry is left out."""
    starts, rows, entries, across = symbolic.starts, symbolic.rows, symbolic.entries, symbolic.across
    values, pivots, places = factor.values, factor.pivots, factor.places
    for j in range(len(pivots)):
        own = pivot = diagonal[symbolic.order[j]]
        pivots[j], count, length, kind = 0.0, 0, 0, 0
        if abs(own) == math.inf:
            continue
        for p in range(starts[j], starts[j + 1]):
            places[rows[p]], values[p] = p, 0.0
        for p in range(symbolic.pointers[j], symbolic.pointers[j + 1]):
            values[places[entries[p, 0]]] = given[entries[p, 1]]
        for q in range(symbolic.firsts[j], symbolic.firsts[j + 1]):
            p, k = across[q, 0], across[q, 1]
            if pivots[k] == 0 or values[p] == 0:
                continue
            weight, first, end = values[p] * pivots[k], np.uint32(p + 1), starts[k + 1]
            pivot -= weight * values[p]
            # Updates have the same rows if they are of one supernode, or each as long as this column.
            size = int(np.intp(end - first))
            group = -1 if size == starts[j + 1] - starts[j] else int(np.intp(symbolic.supernodes[k]))
            if size < JOINED or not group:
                _update(rows, factor, first, end, weight)
                continue
            if count == 4 or (count and group != kind):
                _release(rows, factor, count, length)
                count = 0
            factor.held[count], factor.weights[count], count, length, kind = (
                first,
                weight,
                count + 1,
                size,
                group,
            )
        if count:
            _release(rows, factor, count, length)
        # Without rounding, a pivot has the sign of its diagonal entry and is at least as large.
        pivots[j] = math.copysign(max(abs(pivot), abs(own)), own)
        inverse, column = 1 / pivots[j], values[starts[j] : starts[j + 1]]
        for t in range(len(column)):
            column[t] *= inverse


@formula
def _is_run(rows: Array, first: Any, end: Any) -> bool:
    length = np.intp(end - first)
    return bool(length >= JOINED and rows[end - np.uintp(1)] - rows[first] == length - 1)


@formula
def substitute(symbolic: Symbolic, factor: Factor, vector: Array) -> None:
    """Solve in place. A node that was left out gets 0."""
    starts, rows, values, pivots, work = (
        symbolic.starts,
        symbolic.rows,
        factor.values,
        factor.pivots,
        factor.work,
    )
    for j in range(len(work)):
        work[j] = vector[symbolic.order[j]]
    for j in range(len(work)):
        weight, first, end = work[j], np.uintp(starts[j]), np.uintp(starts[j + 1])
        if pivots[j] == 0 or weight == 0:
            continue
        if _is_run(rows, first, end):
            row = np.uintp(rows[first])
            for p in range(first, end):
                work[row + (p - first)] -= values[p] * weight
        else:
            for p in range(first, end):
                work[rows[p]] -= values[p] * weight
    for j in range(len(work) - 1, -1, -1):
        total, first, end = 0.0, np.uintp(starts[j]), np.uintp(starts[j + 1])
        if pivots[j] != 0 and _is_run(rows, first, end):
            total, row = work[j] / pivots[j], np.uintp(rows[first])
            for p in range(first, end):
                total -= values[p] * work[row + (p - first)]
        elif pivots[j] != 0:
            total = work[j] / pivots[j]
            for p in range(first, end):
                total -= values[p] * work[rows[p]]
        work[j] = vector[symbolic.order[j]] = total
