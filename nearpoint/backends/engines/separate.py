"""A QP or LP that falls apart into many small ones, each solved by DAQP.

Problems of one shape are factorised together. Where the quadratic is singular, as it is for a 1-norm's
auxiliary variables, an iteration is a long proximal step, and a few of those reach a vertex.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from nearpoint import maps
from nearpoint.backends import costs, facts
from nearpoint.backends.method import Bid, Context, Iterate, Iterates, Method, Refusal
from nearpoint.core.data import TINY, Array, SparseArray, largest
from nearpoint.core.forms import Candidate, Convex, Program
from nearpoint.functions.pieces import Interval, Member
from nearpoint.functions.term import Term
from nearpoint.linalg.least_distance import least_distance
from nearpoint.linalg.sparse import components, product
from nearpoint.reductions.flat import Answer, Flat, Flattened

LEAST_PARTS = 8
MOST_UNKNOWNS = 120  # of one part
MOST_ENTRIES = 5e7  # of all parts' dense rows
MOST_ROWS = 50  # of one map, for each unknown
PROBES = 16  # rounds within which one entry's neighbours must run out, before the whole graph is searched
SMALLEST_PIVOT = 1e-8  # at unit diagonal; below it a quadratic counts as singular
DAMPING = 1e-4  # of a proximal step, beside the problem's own curvature
SETUP_CALLS, SIDE_COST = 500, 4000  # of a solve with its check; the second is for each row and column


def _is_separable(program: Program) -> bool:
    goal, n = program.objective, program.size
    operators = [b.map for k, b in enumerate(program.blocks) if k != program.bounds]
    operators += [part for part in (goal.factor, goal.matrix) if part is not None]
    if n < LEAST_PARTS or any(
        operator.kind == "dense" and operator.shape[1] == n > MOST_UNKNOWNS for operator in operators
    ):
        return False
    if any(operator.shape[0] > MOST_ROWS * n for operator in operators):
        return False
    reached = np.arange(n) == n // 2
    for _ in range(PROBES):
        before = 1.0 * reached
        reached = sum((a.absolute.rmatvec(a.absolute.matvec(before)) for a in operators), before) > 0
        if np.count_nonzero(reached) > min(MOST_UNKNOWNS, n / LEAST_PARTS):
            return False
        if np.array_equal(before, reached):
            break
    else:
        return False
    links = [goal.hessian()]
    for k, block in enumerate(program.blocks):
        if k != program.bounds:
            links.append(product(_ties(block.piece), abs(block.map.sparse)))
    rows = sp.vstack(links, format="csr")
    by_column, by_row = components(rows)
    sizes, heights = np.bincount(by_column), np.bincount(by_row, minlength=by_column.max() + 1)
    is_small = sizes.max() <= MOST_UNKNOWNS and float(sizes @ heights[: len(sizes)]) <= MOST_ENTRIES
    return bool(len(sizes) >= LEAST_PARTS and is_small)


def _ties(piece: Any) -> SparseArray:
    """One row for each group of the piece's entries that its inequalities tie together."""
    if isinstance(piece, Interval) or (isinstance(piece, Term) and not piece.traits.shared_bound):
        return sp.eye_array(piece.size, format="csr")
    if isinstance(piece, Term | Member):
        run = piece.run if isinstance(piece, Term) else piece.size // piece.batch[0]
        return maps.Gather(np.arange(piece.size) // run, piece.size // run).sparse.T
    return maps.Gather(piece.owners(), piece.count).sparse.T


class _Group(NamedTuple):
    """Problems of one shape, in variables u with v = roots @ u, in which each is a projection."""

    columns: Array
    places: Array  # of the rows, and after all those, of the bounds
    roots: Array
    damping: Array
    rows: Array
    lengths: Array
    lower: Array
    upper: Array


def _groups(qp: Flat) -> list[_Group]:
    n = len(qp.q)
    rows = sp.vstack([qp.A, sp.eye_array(n)], format="csr")
    lower, upper = np.r_[qp.lower, qp.low], np.r_[qp.upper, qp.high]
    used = np.flatnonzero((np.isfinite(lower) | np.isfinite(upper)) & (np.diff(rows.indptr) > 0))
    rows = rows[used]
    labels, by_row = components(sp.vstack([rows, abs(qp.P) + sp.eye_array(n)], format="csr"))
    count, labels = labels.max() + 1, np.r_[labels, by_row[: len(used)]]
    by_label = [np.argsort(side, kind="stable") for side in (labels[:n], labels[n:])]
    sizes = [np.bincount(side, minlength=count) for side in (labels[:n], labels[n:])]
    shapes, groups = sizes[0] * (len(used) + 1) + sizes[1], []
    for shape in np.unique(shapes):
        chosen = np.flatnonzero(shapes == shape)
        columns, row_index = (
            order[(np.cumsum(size) - size)[chosen, None] + np.arange(size[chosen[0]])]
            for order, size in zip(by_label, sizes)
        )
        places = used[row_index]
        matrices, squares = _stacked(rows, row_index, columns), _stacked(qp.P, columns, columns)
        groups.append(_group(columns, places, squares, qp.q[columns], matrices, lower[places], upper[places]))
    return groups


def _stacked(matrix: SparseArray, rows: Array, columns: Array) -> Array:
    """The dense block of each item's rows and columns."""
    picked, local = matrix[rows.ravel()].tocoo(), np.zeros(matrix.shape[1], np.intp)
    local[columns] = np.arange(columns.shape[1])
    blocks = np.zeros((rows.size, columns.shape[1]))
    blocks[picked.row, local[picked.col]] = picked.data
    return blocks.reshape(*rows.shape, columns.shape[1])


def _group(
    columns: Array, places: Array, squares: Array, slopes: Array, rows: Array, lower: Array, upper: Array
) -> _Group:
    diagonal, eye = np.diagonal(squares, axis1=1, axis2=2), np.eye(squares.shape[1])
    sides = np.nan_to_num(np.abs([lower, upper]), posinf=0.0).max(axis=0)
    way = (sides / (np.linalg.norm(rows, axis=2) + TINY)).max(axis=1, initial=0.0)
    gains = np.maximum(diagonal.max(axis=1), np.abs(slopes).max(axis=1) / np.where(way > 0, way, 1.0))
    curvature = np.where(diagonal > 0, diagonal, np.where(gains > 0, gains, 1.0)[:, None])
    scale = curvature**-0.5
    squares = squares * scale[:, :, None] * scale[:, None]
    # A lift that leaves regular problems alone shows which are singular, without an exception for all.
    pivots = np.diagonal(np.linalg.cholesky(squares + SMALLEST_PIVOT / 10 * eye), axis1=1, axis2=2)
    damping = DAMPING * (pivots.min(axis=1) ** 2 < SMALLEST_PIVOT)
    roots = scale[:, :, None] * np.linalg.inv(np.linalg.cholesky(squares + damping[:, None, None] * eye)).mT
    rows = rows @ roots
    lengths = np.linalg.norm(rows, axis=2)
    lengths[lengths == 0] = 1.0
    rows /= lengths[:, :, None]
    proximal = damping[:, None] * curvature
    return _Group(columns, places, roots, proximal, rows, lengths, lower / lengths, upper / lengths)


def run(form: Convex, start: Candidate, context: Context) -> Iterates:
    """It needs no warm start."""
    flat = Flattened(form.program, np.ones(form.program.size), 1.0, unit_rows=False, compact=True)
    qp, m = flat.qp, len(flat.qp.lower)
    v, y = np.zeros(len(qp.q)), np.zeros(m + len(qp.q))
    try:
        groups = _groups(qp)
    except np.linalg.LinAlgError:  # a matrix that is semidefinite only up to its rounding
        return None
    while True:
        before = v.copy()
        for group in groups:
            right = group.damping * before[group.columns] - qp.q[group.columns]
            targets = (right[:, None] @ group.roots)[:, 0]
            points, multipliers = least_distance(targets, group.rows, group.lower, group.upper)
            v[group.columns] = (group.roots @ points[:, :, None])[:, :, 0]
            y[group.places] = multipliers / group.lengths
        if before.any() and np.array_equal(before, v):  # with no damping a second step repeats the first
            return None
        residual = largest(v - before) / (largest(v) + TINY)
        yield Iterate(residual, lambda: flat.candidate(Answer(v, y[:m], y[m:], True)), check=True)


def bid(form: Convex) -> Bid | Refusal:
    program, goal = form.program, form.program.objective
    if refusal := facts.unless_polyhedral(program):
        return refusal
    inputs = (goal.factor, goal.matrix, *(block.map for block in program.blocks))
    if not program.memo.get("separable", inputs, lambda: _is_separable(program)):
        return Refusal("it does not fall apart into many small problems")
    cost = SETUP_CALLS * costs.CALL_COST + SIDE_COST * costs.sides(program)
    why = "it falls apart into many small problems"
    return Bid("sure", why, lambda least: cost, max_iter=12, factorises=True)


SEPARATE = Method("separate", bid, run)
