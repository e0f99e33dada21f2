"""The KKT system of a row form, which every step of the method solves with its own softness D:

    Aᵀ dy = rx,   A dx − D dy = ry.

A row with D = 0 is held, and one with D = ∞ is left out and gets dy = 0. A row of one entry is folded into its
column's diagonal, and a column that just one such row holds is left out. One that an equation fixes is always left
out, and so makes no fill. A small regularisation makes the rest quasi-definite, so a solve is a proximal step, and
repeating it on the new residual refines it.

On a cone, D has the eigenvectors v± = (1, ±u)/√2 for a unit axis u, and one eigenvalue for all that is orthogonal
to them. The rows v±ᵀA are written out. The others stay sparse, beside an unknown τ that takes their part along u.
The softness of an elastic cone is added here, since it changes no eigenvector.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from nearpoint.core.data import Array
from nearpoint.core.jit import formula
from nearpoint.core.row_form import RowForm, adjoint, fill, row_image, tail_product
from nearpoint.linalg import ldl

# The least diagonal entries, for data that are equilibrated. With static pivots their product must stay above ε.
PRIMAL, DUAL = 1e-7, 1e-8
HALF = math.sqrt(0.5)


class Pattern(NamedTuple):
    """The nodes are x, each cone's τ, the rows that are not folded, and each cone's v₋. Its first row is its v₊."""

    symbolic: ldl.Symbolic
    nodes: Array  # of each row; −1 if it has at most one entry and is in no cone
    merged: Array  # for each entry of a cone, its place in the row v₊ᵀA; that of v₋ᵀA follows it
    folded: int  # entries of A that are not among the matrix's values
    fixers: Array  # for each column, an equation with no other entry; or else −1


class System(NamedTuple):
    """The caller writes `softness`, `axes`, `rx` and `ry`, and reads `dx` and `dy`."""

    pattern: Pattern
    factor: ldl.Factor
    softness: Array  # by row, with a cone's D₊ in its first; then each cone's D₋
    axes: Array
    rx: Array
    ry: Array
    dx: Array
    dy: Array
    values: Array  # A's entries, the axes, and the rows v±ᵀA: as they were factored
    diagonal: Array  # likewise
    holders: Array  # for each column, the one row that holds it; or else negative
    vector: Array  # by node
    spare: Array  # two rows, by column
    damping: Array  # of one entry: the share of the regularisation that is used


def pattern_of(
    form: RowForm, equations: Array, most_work: float, uses: float
) -> tuple[Pattern, float] | None:
    """With the work of one factor; None if that is more than `most_work`. The `equations` are so for all data."""
    n, m, count, scalars = len(form.cost), len(form.offsets), len(form.cones) - 1, form.cones[0]
    lengths, columns = np.diff(form.pointers).astype(np.intp), form.columns.astype(np.intp)
    is_node = lengths > 1
    is_node[scalars:] = True
    nodes = np.where(is_node, np.cumsum(is_node) + (n + count - 1), -1)
    size, rows = n + 2 * count + int(is_node.sum()), np.repeat(np.arange(m), lengths)
    left, right, merged = columns, nodes[rows], columns[:0]
    if count:
        owners, heads = np.repeat(np.arange(count), np.diff(form.cones)), form.cones[:-1]
        inner = form.pointers[scalars]
        keys, merged = np.unique(owners[rows[inner:] - scalars] * n + columns[inner:], return_inverse=True)
        pairs = np.column_stack([nodes[heads][keys // n], size - count + keys // n]).ravel()
        tails = nodes.copy()
        tails[heads] = -1
        left = np.concatenate([columns, n + owners, np.repeat(keys % n, 2)])
        right = np.concatenate([tails[rows], tails[scalars:], pairs])
        merged = len(columns) + m - scalars + 2 * merged
    fixers, singles = np.full(n + count, -1), np.flatnonzero(equations & (lengths == 1) & ~is_node)
    singles = singles[form.entries[form.pointers[singles]] != 0]
    fixers[columns[form.pointers[singles]]] = singles
    used = np.flatnonzero((right >= 0) & (fixers[left] < 0) if len(singles) else right >= 0)
    if (found := ldl.analyse(size, left[used], right[used], most_work, uses)) is None:
        return None
    found[0].entries[:, 1] = used[found[0].entries[:, 1]]
    return Pattern(found[0], nodes, merged, len(right) - len(used), fixers[:n]), found[1]


def system_of(form: RowForm, pattern: Pattern) -> System:
    n, m, size = len(form.cost), len(form.offsets), len(pattern.symbolic.order)
    values = np.zeros(len(pattern.symbolic.entries) + pattern.folded)
    softness, axes, rx, ry, dx, dy = map(np.zeros, (m + len(form.cones) - 1, m, n, m, n, m))
    rest = np.zeros(size), np.zeros(n, np.intp), np.zeros(size), np.zeros((2, n)), np.ones(1)
    return System(pattern, ldl.allocate(pattern.symbolic), softness, axes, rx, ry, dx, dy, values, *rest)


@formula
def factorise(form: RowForm, system: System) -> bool:
    """Whether the matrix has changed. If not, its factor is kept."""
    n, m, count = len(form.cost), len(form.offsets), len(form.cones) - 1
    nodes, softness, holders, diagonal = system.pattern.nodes, system.softness, system.holders, system.vector
    primal, dual = PRIMAL * system.damping[0], DUAL * system.damping[0]
    fill(diagonal, 0.0)
    for j in range(n):
        holders[j] = -1
    for i in range(m):
        p = form.pointers[i]
        if nodes[i] >= 0:
            diagonal[nodes[i]] = -max(softness[i] + (form.softness[i] if i >= form.cones[0] else 0.0), dual)
        elif p < form.pointers[i + 1] and form.entries[p] != 0:
            j = form.columns[p]
            diagonal[j] += form.entries[p] ** 2 / max(softness[i], dual)
            if softness[i] == 0:
                holders[j] = i if holders[j] == -1 else -2
    for j in range(n):
        if system.pattern.fixers[j] >= 0:
            holders[j] = system.pattern.fixers[j]
        diagonal[j] = math.inf if holders[j] >= 0 else max(diagonal[j], primal)
    changes = 0
    for k in range(count):
        is_out = softness[form.cones[k] + 1] == math.inf
        diagonal[n + k] = math.inf if is_out else primal / max(softness[form.cones[k] + 1], 1.0)
        diagonal[len(diagonal) - count + k] = -max(softness[m + k] + form.softness[form.cones[k]], dual)
        changes += not is_out
    for p in range(len(form.entries)):
        changes += system.values[p] != form.entries[p]
        system.values[p] = form.entries[p]
    for node in range(len(diagonal)):
        changes += system.diagonal[node] != diagonal[node]
        system.diagonal[node] = diagonal[node]
    if changes:
        _turn_cones(form, system)
        ldl.factorise(system.pattern.symbolic, system.factor, system.values, system.diagonal)
    return changes > 0


@formula
def _turn_cones(form: RowForm, system: System) -> None:
    values, scalars, entries = system.values, form.cones[0], len(form.entries)
    fill(values[entries:], 0.0)
    for k in range(len(form.cones) - 1):
        for i in range(form.cones[k], form.cones[k + 1]):
            is_head = i == form.cones[k]
            values[entries + i - scalars] = -system.axes[i]
            plus, minus = (HALF, HALF) if is_head else (HALF * system.axes[i], -HALF * system.axes[i])
            for p in range(form.pointers[i], form.pointers[i + 1]):
                place = system.pattern.merged[p - form.pointers[scalars]]
                values[place] += plus * form.entries[p]
                values[place + 1] += minus * form.entries[p]


@formula
def solve(form: RowForm, system: System) -> None:
    """dx and dy from rx and ry, with the last factor."""
    n, m, count = len(form.cost), len(form.offsets), len(form.cones) - 1
    nodes, softness, holders, vector = system.pattern.nodes, system.softness, system.holders, system.vector
    dx, dy, ry, axes = system.dx, system.dy, system.ry, system.axes
    any_held, any_moved, dual = False, False, DUAL * system.damping[0]
    for j in range(n):
        vector[j], dx[j] = system.rx[j], 0.0
        if holders[j] >= 0:
            dx[j] = ry[holders[j]] / form.entries[form.pointers[holders[j]]]
            any_held, any_moved = True, any_moved or dx[j] != 0
    for i in range(m):
        p = form.pointers[i]
        if nodes[i] >= 0:
            is_read = any_moved and softness[i] < math.inf
            dy[i] = vector[nodes[i]] = ry[i] - row_image(form, i, dx)[0] if is_read else ry[i]
        elif p < form.pointers[i + 1] and softness[i] < math.inf:
            vector[form.columns[p]] += form.entries[p] * ry[i] / max(softness[i], dual)
    for k in range(count):
        first, last = form.cones[k], form.cones[k + 1]
        along = tail_product(axes, dy, first, last)
        for i in range(first + 1, last):
            vector[nodes[i]] -= along * axes[i]
        vector[n + k], vector[nodes[first]] = 0.0, HALF * (dy[first] + along)
        vector[len(vector) - count + k] = HALF * (dy[first] - along)
    ldl.substitute(system.pattern.symbolic, system.factor, vector)
    for j in range(n):
        dx[j] += vector[j]
    for i in range(m):
        p = form.pointers[i]
        if nodes[i] >= 0:
            dy[i] = vector[nodes[i]]
        elif softness[i] == math.inf:
            dy[i] = 0.0
        elif p == form.pointers[i + 1]:
            dy[i] = -ry[i] / max(softness[i], dual)
        else:
            dy[i] = (form.entries[p] * dx[form.columns[p]] - ry[i]) / max(softness[i], dual)
    for k in range(count):
        first, last = form.cones[k], form.cones[k + 1]
        plus, minus = HALF * dy[first], HALF * vector[len(vector) - count + k]
        dy[first] = plus + minus
        for i in range(first + 1, last):
            dy[i] += (plus - minus) * axes[i]
    if any_held:
        adjoint(form, 0.0, dy, system.spare[0], system.spare[1])
        for j in range(n):
            row = holders[j]
            if row >= 0:
                dy[row] += (system.rx[j] - system.spare[0, j]) / form.entries[form.pointers[row]]


@formula
def aim(system: System, direction: Array, first: int, last: int) -> float:
    """Let a cone's axis be that of a vector's tail, and return the tail's length."""
    length = math.sqrt(tail_product(direction, direction, first, last))
    for i in range(first + 1, last):
        system.axes[i] = direction[i] / length if length > 0 else 1.0 * (i == first + 1)
    return length


@formula
def soften(form: RowForm, system: System, cone: int, plus: float, minus: float, rest: float) -> None:
    """Give a cone's D these eigenvalues."""
    fill(system.softness[form.cones[cone] : form.cones[cone + 1]], rest)
    system.softness[form.cones[cone]], system.softness[len(form.offsets) + cone] = plus, minus


@formula
def stretch(axes: Array, v: Array, first: int, last: int, plus: float, minus: float, rest: float) -> None:
    """Multiply a cone's part of v by the matrix with these eigenvalues."""
    along = tail_product(axes, v, first, last)
    up, down = plus * (v[first] + along) / 2, minus * (v[first] - along) / 2
    v[first] = up + down
    for i in range(first + 1, last):
        v[i] = rest * (v[i] - along * axes[i]) + (up - down) * axes[i]
