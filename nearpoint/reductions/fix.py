"""A program with some entries fixed and taken out, as whole entries are once they have been chosen."""

from __future__ import annotations

import copy
import dataclasses
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from nearpoint import maps
from nearpoint.core.data import Array
from nearpoint.core.forms import Block, Convex, Mixed, Program, Quadratic
from nearpoint.core.memo import Memo
from nearpoint.functions.pieces import Interval, Member
from nearpoint.maps import Gather
from nearpoint.verify.rules import ROUNDING


def on_free(block: Block, spread: maps.LinearMap, fixed: Array, tol: float) -> Block | None:
    """The block on the free entries. None if the fixed ones alone violate it.

    A row may miss by `tol` of its side, but not of more than one step of its entries: a count of 1e9 is still exact.
    """
    operator, shift, piece = maps.compose(block.map, spread), block.map.matvec(fixed), block.piece
    idle = operator.row_norms == 0 if spread.shape[1] else np.ones(piece.size, bool)
    if piece.traits.has_oracle and idle.all():
        if (piece.cuts_at(shift).excess(piece.inside(shift)) > tol).any():
            return None
    elif piece.is_set and (isinstance(piece, Interval) or idle.all()):
        misses, sizes = np.abs(piece.split(shift, 1.0)[1]), np.minimum(np.abs(shift), block.map.row_norms)
        terms = block.map.absolute.matvec(np.abs(fixed))
        if not isinstance(piece, Interval):  # a projection spreads its errors over all entries
            sizes, terms = sizes.max(), terms.max() + piece.extent
        if not (misses <= tol * sizes + ROUNDING * terms)[idle].all():
            return None
    if isinstance(piece, Interval):
        piece = Interval(
            np.where(idle, -np.inf, piece.lower - shift), np.where(idle, np.inf, piece.upper - shift)
        )
    elif shift.any():
        piece = copy.copy(piece)
        offset, piece.extent, piece.offset = piece.inside(shift), piece.unshifted_extent, None
        piece.shift_by(offset)
    return Block(operator, piece, block.owners, block.name)


def restricted(goal: Quadratic, free: Array, spread: maps.LinearMap, fixed: Array) -> Quadratic:
    """The quadratic on the free entries, up to a constant."""
    linear, factor, matrix, observed = goal.linear, goal.factor, goal.matrix, goal.observed
    if factor is not None:
        factor, observed = maps.compose(factor, spread), observed - factor.matvec(fixed)
    if matrix is not None:
        linear = matrix.matvec(fixed) + (0.0 if linear is None else linear)
        matrix = maps.compose(spread.T, maps.compose(matrix, spread))
    scaling = goal.scaling[free] if isinstance(goal.scaling, np.ndarray) else goal.scaling
    linear = None if linear is None else linear[free]
    return Quadratic(goal.weights[free], goal.center[free], linear, factor, observed, matrix, 0.0, scaling)


def relaxation(form: Mixed) -> Convex:
    """With no whole entries, and with the box around each set of choices."""
    blocks, bounds = list[Block](), None
    for k, block in enumerate(form.program.blocks):
        bounds = len(blocks) if k == form.program.bounds else bounds
        if block.piece.traits.convex:
            blocks.append(block)
        elif isinstance(piece := block.piece, Member) and (hull := piece.hooks.hull(piece.batch[1:])):
            blocks.append(
                dataclasses.replace(block, piece=Member(hull, piece.slices, piece.batch[1:], piece.offset))
            )
    return Convex(dataclasses.replace(form.program, blocks=blocks, bounds=bounds, memo=Memo()), form.rewrite)


class Fixed(NamedTuple):
    """`form` is on the `free` entries of `x`, and is None if there are none."""

    x: Array
    free: Array
    form: Convex | None

    def point(self, values: Array) -> Array:
        x = self.x.copy()
        x[self.free] = values
        return x


def _in_cells(program: Program, x: Array) -> Iterator[Block]:
    """The blocks, with each set of choices narrowed to the box that is nearest to x."""
    for k, block in enumerate(program.blocks):
        if isinstance(piece := block.piece, Member) and not piece.traits.convex:
            cell, offset = (
                piece.hooks.cell(piece.inside(block.map.matvec(x)).reshape(piece.batch)),
                piece.inside(0.0),
            )
            assert cell is not None
            yield dataclasses.replace(
                block, piece=Interval(cell.lower.ravel() - offset, cell.upper.ravel() - offset)
            )
        elif k != program.bounds:
            yield block


def _narrow(sides: Array, block: Block) -> Block | None:
    """Make bounds of the rows that have one entry. Returns the other rows, if there are any."""
    if not (isinstance(rows := block.piece, Interval) and block.map.explicit):
        return block
    matrix = block.map.sparse
    counts = np.bincount(np.repeat(np.arange(rows.size), np.diff(matrix.indptr)), matrix.data != 0, rows.size)
    single = matrix[counts == 1].copy()
    single.eliminate_zeros()
    ends = (
        np.sort([rows.lower[counts == 1] / single.data, rows.upper[counts == 1] / single.data], axis=0) + 0.0
    )
    np.maximum.at(sides[0], single.indices, ends[0])
    np.minimum.at(sides[1], single.indices, ends[1])
    if (kept := (counts != 1) & (np.isfinite(rows.lower) | np.isfinite(rows.upper))).all():
        return block
    return (
        Block(maps.Matrix(matrix[kept]), Interval(rows.lower[kept], rows.upper[kept])) if kept.any() else None
    )


def _uncrossed(sides: Array, tol: float) -> bool:
    """Close the bounds that cross by no more than the tolerance. Whether no others do."""
    crossing = sides[0] - sides[1]
    np.minimum(sides[0], sides[1], out=sides[0])
    return not (crossing > tol * np.abs(sides[1])).any()


def fixed_at(form: Mixed, point: Array, tol: float) -> Fixed | None:
    """The convex problem that is left by the whole numbers and the choices nearest to a point. None if they clash.

    What is left of x ≤ M·on is a bound, so it holds exactly, and M is in no tolerance.
    """
    program, box, whole = form.program, form.program.box, form.whole
    sides = np.array([[-math.inf], [math.inf]] if box is None else [box.lower, box.upper]) + np.zeros(
        program.size
    )
    x = np.where(whole, np.round(point) + 0.0, point)
    blocks = [
        kept
        for block in _in_cells(program, x)
        if (kept := _narrow(sides, block) if isinstance(block.map, Gather) else block)
    ]
    if (np.abs(np.clip(x, *sides) - x) > ROUNDING * np.abs(x))[whole].any():
        return None
    sides[:, whole] = x[whole]
    if not _uncrossed(sides, tol):
        return None
    free = np.flatnonzero(sides[0] < sides[1])
    x, spread, sides = (
        np.where(sides[0] < sides[1], 0.0, sides[0]),
        Gather(free, program.size).T,
        sides[:, free],
    )
    left = list[Block]()
    for block in blocks:
        if (part := on_free(block, spread, x, tol)) is None:
            return None
        if len(free) and part.map.row_norms.any() and (kept := _narrow(sides, part)):
            left.append(kept)
        elif not (part.piece.is_set or math.isfinite(block.piece.value(block.map.matvec(x)))):
            return None
    if not len(free) or not _uncrossed(sides, tol):
        return None if len(free) else Fixed(x, free, None)
    goal = restricted(program.objective, free, spread, x)
    is_flat = all(block.piece.is_set for block in left) and not goal.magnitude(np.ones(len(free))).any()
    goal = Quadratic(np.ones(len(free)), np.zeros(len(free)), scaling=1.0) if is_flat else goal
    bounds = Block(maps.diagonal(len(free)), Interval(sides[0], sides[1], "Box"))
    return Fixed(
        x, free, Convex(Program(goal, [bounds, *left], 0, is_flat or program.any_point), form.rewrite)
    )
