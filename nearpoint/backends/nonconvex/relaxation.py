"""Convex problems beside a nonconvex one: with its sets widened to convex ones, or narrowed to convex cells."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nearpoint import maps
from nearpoint.backends.method import Infeasible, Subsolver
from nearpoint.core.data import Array, largest
from nearpoint.core.forms import Block, Candidate, Nonconvex, Program, Quadratic
from nearpoint.core.lagrangian import ONE, box_of
from nearpoint.functions.catalogue import Norm, Nuclear
from nearpoint.functions.pieces import Interval, Member
from nearpoint.functions.term import Term
from nearpoint.maps import Gather
from nearpoint.reductions.fix import on_free, restricted
from nearpoint.sets.interface import Cell
from nearpoint.verify.certificate import certify

MISSED = 10  # times the tolerance


def _nonconvex(form: Nonconvex) -> list[tuple[int, Member]]:
    return [
        (k, b.piece)
        for k, b in enumerate(form.blocks)
        if isinstance(b.piece, Member) and not b.piece.traits.convex
    ]


def has_relaxation(form: Nonconvex) -> bool:
    """Whether the objective is convex, and widening the sets keeps something of them."""
    pieces = [piece for _, piece in _nonconvex(form)]
    if form.nonlinear or not pieces or not (form.any_point or form.convex_objective):
        return False
    return any(piece.traits.counts or piece.hooks.hull(piece.batch[1:]) for piece in pieces) or has_cells(
        form
    )


def relaxed(
    form: Nonconvex, near: Array, subsolver: Subsolver, tol: float, max_iter: int | None = None
) -> Array | None:
    """The best point under the sets' hulls, or None if there is none.

    Without an objective, it is one whose counted entries or singular values have the least sum, or else the
    nearest to `near`.
    """
    program = widened(form, near)
    try:
        x = subsolver.solve(form.as_convex(program), program.cold_start(), tol, max_iter)[0].x
    except Infeasible:
        return None
    return x if math.isfinite(largest(x)) else None


def widened(form: Nonconvex, near: Array) -> Program:
    """The problem of `relaxed`."""
    blocks, terms = [], []
    for block in (block for block in form.blocks if block.piece.is_set):
        piece = block.piece
        if not isinstance(piece, Member) or piece.traits.convex:
            blocks.append(block)
            continue
        count, shape = piece.batch[0], piece.batch[1:]
        if hull := piece.hooks.hull(shape):
            blocks.append(
                Block(block.map, Member(hull, count, shape, piece.offset), block.owners, block.name)
            )
        if piece.traits.counts:
            function = Nuclear(shape[0]) if piece.traits.of_matrices else Norm(1.0)
            terms.append(Block(block.map, Term(function, np.ones(count), math.prod(shape), piece.offset)))
    if form.convex_objective is not None:
        goal, terms = form.convex_objective[0], list(form.convex_objective[1])
    elif terms:
        goal = Quadratic(np.zeros(form.size), np.zeros(form.size))
    else:
        goal = Quadratic(np.ones(form.size), near, scaling=1.0)
    bounds = None if form.bounds is None else blocks.index(form.blocks[form.bounds])
    return Program(goal, [*blocks, *terms], bounds)


def has_cells(form: Nonconvex) -> bool:
    """Whether each nonconvex set is a union of convex cells, and there is one such set."""
    pieces = [piece for _, piece in _nonconvex(form)]
    return bool(pieces) and all(piece.hooks.cell(np.zeros(piece.batch)) is not None for piece in pieces)


def cells_at(form: Nonconvex, images: Sequence[Array]) -> dict[int, Cell]:
    """For each nonconvex block, the cell that holds the projection of its image."""
    found = {
        k: piece.hooks.cell(piece.inside(images[k]).reshape(piece.batch)) for k, piece in _nonconvex(form)
    }
    return {k: cell for k, cell in found.items() if cell is not None}


class Best(NamedTuple):
    """The answer within some cells, with the multipliers of the nonconvex form."""

    value: float
    candidate: Candidate


class Narrowed:
    """The problem within one cell of each nonconvex set. Entries that the cells fix are taken out."""

    def __init__(self, form: Nonconvex, cells: dict[int, Cell]) -> None:
        self.form, box = form, box_of(form)
        self.lower, self.upper = np.array(box.lower), np.array(box.upper)
        self.on_bounds: list[int] = []  # the blocks whose cells became bounds
        self.blocks: list[tuple[int, Array | slice, Block]] = []  # with the form's block, and its entries
        for k, block in enumerate(form.blocks):
            if k in cells:
                self._narrow(k, block, cells[k])
            elif k != form.bounds:
                self.blocks.append((k, slice(None), block))

    def _narrow(self, k: int, block: Block, cell: Cell) -> None:
        piece, operator = block.piece, block.map
        assert isinstance(piece, Member)
        offset = piece.inside(np.zeros(piece.size))
        lower, upper = cell.lower.ravel() - offset, cell.upper.ravel() - offset
        if isinstance(operator, Gather) and operator.weights.all():
            ends = np.array([lower, upper]) / operator.weights
            np.maximum.at(self.lower, operator.positions, ends.min(axis=0))
            np.minimum.at(self.upper, operator.positions, ends.max(axis=0))
            self.on_bounds.append(k)
        else:
            self.blocks.append((k, slice(None), Block(operator, Interval(lower, upper))))
        for chosen, region in cell.sets:
            entries = np.flatnonzero(np.repeat(chosen, piece.size // len(chosen)))
            member = Member(region, int(chosen.sum()), piece.batch[1:], offset[entries])
            self.blocks.append(
                (k, entries, Block(maps.compose(Gather(entries, piece.size), operator), member))
            )

    def solved(self, subsolver: Subsolver, tol: float) -> Best | None:
        """None if the cells have no common point."""
        form, free = self.form, np.flatnonzero(self.lower != self.upper)
        if not (self.lower <= self.upper).all() or (len(free) and form.convex_objective is None):
            return None
        x, spread = np.where(self.lower == self.upper, self.lower, 0.0), Gather(free, form.size).T
        y, kept = list(form.cold_start().y), []
        for k, entries, block in self.blocks:
            if (part := on_free(block, spread, x, tol)) is None:
                return None
            if part.map.row_norms.any():
                kept.append((k, entries, part))
            elif isinstance(block.piece, Term):
                y[k] = block.piece.gradient(block.map.matvec(x))
        if len(free) and form.convex_objective is not None:
            bounds = Block(maps.diagonal(len(free)), Interval(self.lower[free], self.upper[free]))
            goal = restricted(form.convex_objective[0], free, spread, x)
            program = Program(goal, [bounds, *(block for *_, block in kept)], 0)
            try:
                found = subsolver.solve(form.as_convex(program), program.cold_start(), tol)[0]
            except Infeasible:
                return None
            if not certify(program, found, tol, sharp=False).primal_residual <= MISSED * tol:
                return None  # the solve has failed, and its value would mislead
            x[free] = found.x
            for side in (
                self.lower,
                self.upper,
            ):  # a bound takes its multiplier only from a point that is on it
                x = np.where(np.abs(x - side) <= tol * np.abs(x), side, x)
            for (k, entries, _), own_y in zip(kept, found.y[1:]):
                y[k][entries] += own_y
        assert form.objective is not None
        value = float(form.objective.values(x)[0]) + sum(b.piece.value(b.map.matvec(x)) for b in form.blocks)
        return Best(value, Candidate(x, self._balanced(x, y))) if math.isfinite(value) else None

    def _balanced(self, x: Array, y: list[Array]) -> list[Array]:
        """The dual residual falls on the stated bounds where they can bear it, and else on the cells."""
        form, box = self.form, box_of(self.form)
        assert form.objective is not None
        left = -sum(
            (b.map.rmatvec(multiplier) for b, multiplier in zip(form.blocks, y)),
            form.objective.pullback(x, ONE),
        )
        if form.bounds is not None:
            y[form.bounds] = np.where(np.where(left > 0, x >= box.upper, x <= box.lower), left, 0.0)
            left = left - y[form.bounds]
        left = np.where((x <= self.lower) | (x >= self.upper), left, 0.0)
        for k in self.on_bounds:
            operator = form.blocks[k].map
            assert isinstance(operator, Gather)
            y[k] += operator.matvec(left / np.where(operator.gram > 0, operator.gram, np.inf))
            left = np.where(operator.gram > 0, 0.0, left)
        return y
