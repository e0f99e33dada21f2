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
from nearpoint.linalg.ordering import LONG, Order, graph_of, order_of

JOINED = 12  # entries, from which an update is worth joining to others
MOST_JOINED = 32  # updates that are added up before they are scattered
PADDING = 1 / 8  # the share of zeros that a long column takes on to join a supernode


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
    values: Array  # of L, and then space for one more column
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
    nodes, counts = _relaxed(order) if order.tree.counts.max() > LONG else (order.nodes, order.tree.counts)
    starts, space = np.concatenate([[0], counts.cumsum()]), space_for(nodes)
    shapes = size + 1, (len(left), 2), starts[-1], size + 2, (starts[-1], 2), size
    pointers, entries, rows, firsts, across, supernodes = (np.zeros(shape, np.uint32) for shape in shapes)
    walk(graph.pointers, graph.neighbours, nodes, starts[:-1].copy(), rows, space, (math.inf, math.inf))
    symbolic = Symbolic(
        nodes.astype(np.uint32), pointers, entries, starts.astype(np.uint32), rows, firsts, across, supernodes
    )
    _index(symbolic, *graph, space[0])
    return symbolic, order.work


def _relaxed(order: Order) -> tuple[Array, Array]:
    """An order with the same fill, and counts that are padded so that long columns form supernodes.

    See Ashcraft and Grimes, "The influence of relaxed supernode partitions on the multifrontal method".
    """
    steps, counts = np.zeros((2, len(order.nodes)), np.intp)
    _relax(*order.tree, steps, counts)
    return order.nodes[steps], counts


@lean_kernel
def _relax(parents: Array, counts: Array, steps: Array, padded: Array) -> None:
    """The leaves and the subtrees of short columns go first, which brings the chains of long ones together."""
    size, marks, count = len(steps), padded, 0  # 1 for a node that has a child, and 2 for one that waits
    for j in range(size):
        if marks[j] == 1 and counts[j] > LONG:
            marks[j] = 2
        if parents[j] >= 0:
            marks[parents[j]] = max(marks[parents[j]], marks[j], 1)
    for waits in range(2):
        for j in range(size):
            if (marks[j] == 2) == waits:
                steps[count], count = j, count + 1
    for t in range(size - 1, -1, -1):
        padded[t] = own = counts[steps[t]]
        if own > LONG and parents[steps[t]] == steps[t + 1] and padded[t + 1] < (1 + PADDING) * own:
            padded[t] = padded[t + 1] + 1


@lean_kernel
def _index(symbolic: Symbolic, pointers: Array, neighbours: Array, edges: Array, steps: Array) -> None:
    order, columns, entries, starts, rows, firsts, across, supernodes = symbolic
    count = 0
    for j in range(len(order) - 2, -1, -1):
        if starts[j] < starts[j + 1] and rows[starts[j + 1] - 1] == 0:  # padded, to the rows of the next
            for p in range(starts[j] + 1, starts[j + 1]):
                rows[p] = rows[starts[j + 1] + (p - starts[j] - 1)]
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
    places, held = np.zeros(size, np.uint32), np.zeros(MOST_JOINED, np.uintp)
    values = np.zeros(len(symbolic.rows) + int(np.diff(symbolic.starts).max()))
    return Factor(values, np.zeros(size), places, held, np.zeros(MOST_JOINED), np.zeros(size))


@formula
def _update(rows: Array, factor: Factor, first: Any, end: Any, weight: float) -> None:
    """Subtract a multiple of these entries of L from the present column. A run of its places needs no look-ups."""
    values, places, first, end = factor.values, factor.places, np.uintp(first), np.uintp(end)
    last = end - np.uintp(1)  # an unsigned index is never tested for its sign
    if places[rows[last]] - places[rows[first]] == last - first:
        shift = np.uintp(places[rows[first]]) - first
        for p in range(first, end):
            values[p + shift] -= weight * values[p]
    else:
        _scatter(rows, factor, first, first, end - first, weight)


@formula
def _scatter(rows: Array, factor: Factor, first: Any, source: Any, size: Any, weight: float) -> None:
    """Four places are looked up before any is written, since a load may have to wait for the address of a store."""
    values, places, k = factor.values, factor.places, np.uintp(0)
    one, two, three, four = np.uintp(1), np.uintp(2), np.uintp(3), np.uintp(4)
    while k + three < size:
        p, q = first + k, source + k
        a, b, c, d = places[rows[p]], places[rows[p + one]], places[rows[p + two]], places[rows[p + three]]
        s, t = values[a] - weight * values[q], values[b] - weight * values[q + one]
        u, v = values[c] - weight * values[q + two], values[d] - weight * values[q + three]
        values[a], values[b], values[c], values[d], k = s, t, u, v, k + four
    for rest in range(k, size):
        values[places[rows[first + rest]]] -= weight * values[source + rest]


@formula
def _release(rows: Array, factor: Factor, count: int, length: int) -> None:
    """The same for the updates that are held, which have the same rows. Four at a time move half as much memory."""
    values, places, held, weights = factor.values, factor.places, factor.held, factor.weights
    first, size, joined = held[0], np.uintp(length), count - count % 4
    for g in range(joined, count):
        _update(rows, factor, held[g], held[g] + size, weights[g])
    if not joined:
        return
    is_run = places[rows[first + size - np.uintp(1)]] - places[rows[first]] == length - 1
    start = np.uintp(places[rows[first]] if is_run else len(rows))
    for g in range(0, joined, 4):
        a, b, c, d = held[g], held[g + 1], held[g + 2], held[g + 3]
        s, t, u, v = weights[g], weights[g + 1], weights[g + 2], weights[g + 3]
        for k in range(size):
            values[start + k] -= s * values[a + k] + t * values[b + k] + u * values[c + k] + v * values[d + k]
    if not is_run:
        _scatter(rows, factor, first, start, size, -1.0)
        for k in range(size):
            values[start + k] = 0.0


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
            size = int(np.intp(end - first))
            if size < JOINED:
                for t in range(JOINED - 1):  # a loop of a known length is unrolled, and has no prologue
                    if t >= size:
                        break
                    r = np.uintp(first) + np.uintp(t)
                    values[places[rows[r]]] -= weight * values[r]
                continue
            # Updates have the same rows if they are of one supernode, or each as long as this column.
            group = -1 if size == starts[j + 1] - starts[j] else int(np.intp(symbolic.supernodes[k]))
            if not group:
                _update(rows, factor, first, end, weight)
                continue
            if count == MOST_JOINED or (count and group != kind):
                _release(rows, factor, count, length)
                count = 0
            factor.held[count], factor.weights[count] = first, weight
            count, length, kind = count + 1, size, group
        if count:
            _release(rows, factor, count, length)
        # Without rounding, a pivot has the sign of its diagonal entry and is at least as large.
        pivots[j] = math.copysign(max(abs(pivot), abs(own)), own)
        inverse = 1 / pivots[j]
        for p in range(starts[j], starts[j + 1]):
            values[p] *= inverse


@formula
def _is_run(rows: Array, first: Any, end: Any) -> bool:
    length = np.intp(end - first)
    return bool(length >= JOINED and rows[end - np.uintp(1)] - rows[first] == length - 1)


@formula
def substitute(symbolic: Symbolic, factor: Factor, vector: Array) -> None:
    """Solve in place. A node that was left out gets 0."""
    starts, rows = symbolic.starts, symbolic.rows
    values, pivots, work = factor.values, factor.pivots, factor.work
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
