"""Substituting helper variables: f(y) with y = Ax + c becomes f(Ax + c).

A helper has no curvature of its own and stands in one equation, so the system gets no denser. The methods for losses
of a few rows then see their structure.
"""

from __future__ import annotations

import copy
import dataclasses

import numpy as np
import scipy.sparse as sp

from nearpoint.core.data import Array
from nearpoint.core.forms import Block, Candidate, Convex, Program, Quadratic
from nearpoint.core.memo import Memo
from nearpoint.functions.pieces import Interval, Prox
from nearpoint.maps import Gather, LinearMap, Matrix, compose, diagonal
from nearpoint.reductions.reduction import Reduced


def substitute_helpers(form: Convex) -> Reduced | None:
    """Only where a curved term or set holds them: the engines for a QP eliminate such entries themselves."""
    program, goal, box = form.program, form.program.objective, form.program.box
    if (
        found := program.memo.get("helpers", (goal.weights, *program.blocks), lambda: _helpers(program))
    ) is None:
        return None
    source, rows, helpers = found
    equations, kept = program.blocks[source], np.setdiff1d(np.arange(program.size), helpers)
    matrix, sides = equations.map.sparse[rows], _interval(equations).lower[rows]
    pivots = matrix[:, helpers].diagonal()
    # x = expand·z + shift
    defined = sp.diags_array(-1 / pivots) @ matrix[:, kept]
    expand = sp.vstack([sp.eye_array(len(kept)), defined], format="csr")[np.argsort(np.r_[kept, helpers])]
    shift = np.bincount(helpers, sides / pivots, program.size)

    def through(block: Block, picked: Array | None = None) -> Block:
        """With only the `picked` rows, if it has rows."""
        operator = block.map if picked is None else compose(Gather(picked, block.piece.size), block.map)
        owners = block.owners
        if picked is not None:
            owners = np.broadcast_to(owners, (2, block.piece.size))[:, picked]
        piece = _shifted(block.piece, picked, operator.matvec(shift))
        return Block(_composed(operator, expand, kept), piece, owners, block.name)

    # Each new block, with the block that it comes from and its rows there.
    parts: list[tuple[int, Array | None]] = [
        (k, None) for k in range(len(program.blocks)) if k not in (source, program.bounds)
    ]
    parts += [(source, np.setdiff1d(np.arange(equations.piece.size), rows))]
    if box is not None and program.bounds is not None:
        has_floor = np.isfinite(box.lower) & ~((box.lower == 0) & _in_a_domain(program))
        is_bounded = has_floor[helpers] | np.isfinite(box.upper[helpers])
        parts += [(program.bounds, helpers[is_bounded]), (program.bounds, kept)]
    parts = [(k, picked) for k, picked in parts if picked is None or len(picked)]
    blocks = [through(program.blocks[k], picked) for k, picked in parts]
    if box is not None:
        blocks[-1] = dataclasses.replace(blocks[-1], map=diagonal(len(kept)))
    smaller = Quadratic(
        goal.weights[kept],
        goal.center[kept],
        None if goal.linear is None else goal.linear @ expand,
        constant=goal.constant + (0.0 if goal.linear is None else float(goal.linear @ shift)),
    )

    def inward(start: Candidate) -> Candidate:
        y = [start.y[k] if picked is None else start.y[k][picked] for k, picked in parts]
        return Candidate(smaller.center if start.x is goal.center else start.x[kept], y)

    def outward(candidate: Candidate) -> Candidate:
        """An equation's multiplier is what makes its helper stationary."""
        x, y = expand @ candidate.x + shift, [np.zeros(block.piece.size) for block in program.blocks]
        for (k, picked), part in zip(parts, candidate.y):
            y[k][slice(None) if picked is None else picked] = part
        slope = goal.gradient(x) + sum(block.map.rmatvec(part) for block, part in zip(program.blocks, y))
        y[source][rows] = -slope[helpers] / pivots
        return Candidate(x, y)

    reduced = Program(smaller, blocks, None if box is None else len(blocks) - 1, memo=Memo())
    note = f"substituted {len(helpers):,} entries that equations define"
    return Reduced(form.with_program(reduced), inward, outward, (note,))


def _interval(block: Block) -> Interval:
    assert isinstance(block.piece, Interval)
    return block.piece


def _in_a_domain(program: Program) -> Array:
    """The entries that a term's own prox keeps above 0."""
    found = np.zeros(program.size, bool)
    for block in program.blocks:
        if isinstance(block.map, Gather) and block.piece.traits.domain and block.piece.offset is None:
            found[block.map.positions[block.map.weights > 0]] = True
    return found


def _helpers(program: Program) -> tuple[int, Array, Array] | None:
    """A block of equations, its rows that define helpers, and those."""
    goal, is_held = program.objective, np.zeros(program.size, bool)
    if program.any_point or goal.factor is not None or goal.matrix is not None:
        return None
    for block in program.blocks:
        if not block.piece.traits.has_prox:
            return None
        if isinstance(block.map, Gather) and not block.piece.is_quadratic and block.piece.size < program.size:
            is_held[block.map.positions] = True
    is_held &= goal.weights == 0
    coupling = [k for k, block in enumerate(program.blocks) if not isinstance(block.map, Gather)]
    if not is_held.any() or not all(program.blocks[k].map.explicit for k in coupling):
        return None
    counts = {k: np.bincount(program.blocks[k].map.sparse.indices, minlength=program.size) for k in coupling}
    is_held &= sum(counts.values()) == 1
    for k in coupling:
        if isinstance(piece := program.blocks[k].piece, Interval) and counts[k][is_held].any():
            columns = np.flatnonzero(is_held)
            held = program.blocks[k].map.sparse[:, columns]
            rows = np.flatnonzero((np.diff(held.indptr) == 1) & (piece.lower == piece.upper))
            rows = rows[held.data[held.indptr[rows]] != 0]
            if len(rows):
                return k, rows, columns[held.indices[held.indptr[rows]]]
    return None


def _shifted(piece: Prox, picked: Array | None, offset: Array) -> Prox:
    if isinstance(piece, Interval):
        rows = slice(None) if picked is None else picked
        return Interval(piece.lower[rows] - offset, piece.upper[rows] - offset, piece.label)
    if not offset.any():
        return piece
    moved = copy.copy(piece)
    moved.offset, moved.extent = None, piece.unshifted_extent
    moved.shift_by(offset if piece.offset is None else offset + piece.offset)
    return moved


def _composed(operator: LinearMap, expand: sp.csr_array, kept: Array) -> LinearMap:
    """A selection of entries that are all kept stays one."""
    if isinstance(operator, Gather) and np.isin(operator.positions, kept).all():
        return Gather(np.searchsorted(kept, operator.positions), len(kept), operator.weights)
    product = sp.csr_array(operator.sparse @ expand)
    return Matrix(product.toarray() if 2 * product.nnz > product.shape[0] * product.shape[1] else product)
