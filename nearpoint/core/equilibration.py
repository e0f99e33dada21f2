"""Equilibration: a diagonal scaling D of x, so that the columns of the maps A D are about equally long."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from nearpoint.core.data import EPS, Array, SparseArray, compact, frozen, with_entries
from nearpoint.core.forms import Block, Program
from nearpoint.functions.pieces import Interval
from nearpoint.linalg.conjugate_gradients import conjugate_gradients
from nearpoint.linalg.sparse import components
from nearpoint.maps import diagonal_of, row_norms_in

BALANCING_PASSES = 8
BALANCED = 1.2  # a pass whose factors differ by less is the last, since all later ones together do no more
EVEN = 1e3  # columns whose lengths differ by less are balanced from the user's units
LEASH = 1e2  # how far balancing may then move the others, since a faint penalty has as much say as the data
FAINT = 1e-14  # an entry this far below the largest of both its row and its column says nothing about units
TIE_BREAK = 1e-3  # the vote of a whole block or of the objective, beside that of one row
LOG_STEPS = 200
MOST_TRACED = 1e7  # entries; a larger map is taken to couple all that it uses


def column_scaling(program: Program, by_objective: bool = True) -> Array:
    """The units of the objective's metric, or else ones that balance the columns."""
    objective, n = program.objective, program.size
    by_objective = by_objective and not program.any_point
    if objective.scaling is not None and by_objective:
        return np.broadcast_to(objective.scaling, n)
    inputs = [objective.factor, objective.matrix, *(block.map for block in program.blocks)]
    weights = objective.weights.tobytes() if by_objective else None
    scaling = program.memo.get(
        ("column units", by_objective), inputs, lambda: _balance(program, by_objective), weights
    )
    if scaling is None:  # they are uneven, and then the linear cost has a say
        data = weights, None if objective.linear is None else objective.linear.tobytes()
        scaling = program.memo.get(
            ("uneven units", by_objective), inputs, lambda: _balance(program, by_objective, True), data
        )
    return scaling


def scaling_of(program: Program) -> Array:
    """The units in which the certificate compares one entry of x with another."""
    scaling = program.objective.scaling
    return scaling if scaling is not None and not program.any_point else column_scaling(program)


def row_lengths_of(program: Program, k: int, scaling: Array) -> Array:
    """The length of each row of block k, for an x that is divided by `scaling`."""
    operator = program.blocks[k].map
    if not isinstance(scaling, np.ndarray):
        return compact(scaling * operator.row_norms)
    return program.memo.get(("row lengths", k), (operator, scaling), lambda: row_norms_in(operator, scaling))


def hessian_diagonal(program: Program) -> Array:
    """The diagonal of the objective's Hessian; its mean for a matrix-free part."""
    objective = program.objective
    total = np.array(objective.weights)
    if objective.factor is not None:
        total += objective.factor.column_norms**2
    if objective.matrix is not None:
        matrix = objective.matrix
        total += diagonal_of(matrix) if matrix.explicit else matrix.row_norms.mean()
    return total


def coupled_groups(program: Program) -> Array:
    """A label for each entry, from 0. Two share one if rows, sets or terms lead from one to the other."""
    goal, n = program.objective, program.size
    couplers = [(goal.factor, None), (goal.matrix, 1)]
    couplers += [(b.map, None if b.piece.by_entry else b.piece.slices) for b in program.blocks]
    patterns = [sp.csr_array((0, n))]
    for operator, slices in couplers:
        if operator is not None and slices != 1 and operator.entries <= MOST_TRACED:
            rows, count = sp.csr_array(operator.sparse != 0), slices or operator.shape[0]
            pointers = rows.indptr[:: operator.shape[0] // count] if count else rows.indptr
            patterns.append(sp.csr_array((rows.data, rows.indices, pointers), shape=(count, n)))
        elif operator is not None:
            patterns.append(sp.csr_array(operator.column_norms[None, :] > 0))
    return components(sp.vstack(patterns, format="csr"))[0]


def _balance(program: Program, by_objective: bool, is_uneven: bool = False) -> Array | None:
    """None if the columns are uneven, unless that is known."""
    blocks = [block for k, block in enumerate(program.blocks) if k != program.bounds]
    squares = [block.map.squared for block in blocks]
    curvature = hessian_diagonal(program) * by_objective

    def shares(scaling: Array) -> list[Array]:
        """How much of the objective, and of each block's rows at unit length, falls to each column."""
        bend = curvature * scaling**2
        found = [bend / (np.median(bend[bend > 0]) if bend.any() else 1.0)]
        for block, matrix in zip(blocks, squares):
            rows = matrix.matvec(scaling**2)
            if not isinstance(block.piece, Interval):
                rows = np.full_like(rows, rows.mean())
            found.append(scaling**2 * matrix.rmatvec(1 / np.where(rows > 0, rows, np.inf)))
        return found

    scaling, leash = np.ones(program.size), np.inf
    if is_uneven:
        scaling, leash = _by_logarithms(program, blocks, curvature), LEASH
    present = shares(scaling)
    first = [] if is_uneven else [*present, *(block.map.column_norms**2 for block in blocks)]
    if any(part.max(initial=0.0) > EVEN**2 * part[part > 0].min(initial=np.inf) for part in first):
        return None
    least, most = scaling / leash, scaling * leash
    for count in range(BALANCING_PASSES):
        total: Array = sum(shares(scaling) if count else present)
        factors = np.where(total > 0, total, 1.0) ** 0.25
        if leash < np.inf and total.any():
            factors[total > 0] /= np.median(factors[total > 0])
        scaling = np.clip(scaling / factors, least, most)
        if factors.max(initial=0.0) <= BALANCED * factors.min(initial=1e300):
            break
    return scaling


def _by_logarithms(program: Program, blocks: Sequence[Block], curvature: Array) -> Array:
    """The units that bring the entries of each row nearest to one size, in the least squares of logarithms.

    They follow any change of the user's units exactly, which a few passes of balancing cannot. See Curtis
    and Reid, "On the automatic scaling of matrices for Gaussian elimination".
    """
    objective, n = program.objective, program.size
    operators = [*(block.map for block in blocks), *filter(None, [objective.factor])]
    rows = [a.sparse if a.explicit else sp.csr_array(a.column_norms[None, :]) for a in operators]
    wholes = [block.map.column_norms for block in blocks if not isinstance(block.piece, Interval)]
    wholes += [np.sqrt(curvature), *([] if objective.linear is None else [objective.linear])]
    sizes = _without_faint(abs(sp.vstack([*rows, sp.csr_array(np.array(wholes))], format="csr")))
    votes = np.where(np.arange(sizes.shape[0]) < sizes.shape[0] - len(wholes), 1.0, TIE_BREAK)
    pattern, logs = sizes.sign(), sizes.copy()
    logs.data = np.log(sizes.data)
    counts = np.diff(sizes.indptr)
    votes = votes * (counts > 1)
    mean, degrees = votes / np.maximum(counts, 1), pattern.T @ votes
    right = pattern.T @ (mean * (logs @ np.ones(n))) - logs.T @ votes
    found = conjugate_gradients(
        lambda c: (1 + 1e-9) * degrees * c - pattern.T @ (mean * (pattern @ c)),
        right,
        1e-7,
        LOG_STEPS,
        np.where(degrees > 0, degrees, 1.0),
    )
    return np.exp(np.clip(found - np.median(found), -150, 150))


def _without_faint(sizes: SparseArray) -> SparseArray:
    by_row = np.repeat(sizes.max(axis=1).toarray(), np.diff(sizes.indptr))
    sizes.data[sizes.data <= FAINT * np.minimum(by_row, sizes.max(axis=0).toarray()[sizes.indices])] = 0.0
    sizes.eliminate_zeros()
    return sizes


def implied_room(program: Program) -> Array:
    """How far rows with no negative entry, such as a budget, let each entry rise above its lower bound."""
    box, room = program.box, np.full(program.size, np.inf)
    for k, block in enumerate(program.blocks):
        operator, rows = block.map, block.piece
        if box is None or k == program.bounds or not (isinstance(rows, Interval) and operator.explicit):
            continue
        floored = np.isfinite(box.lower)
        usable = np.isfinite(rows.upper) & (
            operator.matvec(1.0 * floored) >= (1 - EPS**0.5) * operator.row_sums
        )
        if len(chosen := np.flatnonzero(usable)):
            matrix = operator.sparse[chosen]
            lowest = with_entries(
                frozen(matrix), matrix.data * np.where(matrix.data > 0, box.lower[matrix.indices], np.nan)
            )
            slacks = np.repeat(rows.upper[chosen] - lowest @ np.ones(len(room)), np.diff(matrix.indptr))
            np.fmin.at(room, matrix.indices, np.maximum(slacks, 0.0) / np.abs(matrix.data))
    return room
