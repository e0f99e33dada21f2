"""A working set of constraints, where they far outnumber the unknowns and few can bind.

Each iteration solves the problem under the chosen ones, by the automatic choice, and adds some that the answer
violates. The constraints are rows, the slices of a batch of sets, or the entries under a maximum.
"""

from __future__ import annotations

import dataclasses
import math
from typing import Any

import numpy as np

from nearpoint import maps
from nearpoint.backends import costs
from nearpoint.backends.method import Infeasible, Method
from nearpoint.core.data import Array
from nearpoint.core.forms import Block, Candidate, Convex, Program
from nearpoint.functions.pieces import Interval, Member, Piece
from nearpoint.functions.term import Term
from nearpoint.maps import Gather, Matrix

EXCESS, LEAST_COUNT = 20, 2000  # a block is thinned if it has so many times the unknowns, and so many in all
BATCH, LEAST_BATCH = 2, 50  # added in one round: so many times the unknowns, and at least so many
MOST_SHARE = 0.3  # of a block; a working set that grows past it saves nothing
USUAL_ROUNDS, ROUND_CALLS = 8, 200
ACCURACY = 0.1  # of a round, over the tolerance


def _run(piece: Piece) -> int:
    """How many entries each of its constraints has; 0 if it has no constraints that can be left out."""
    if isinstance(piece, Member):
        return math.prod(piece.batch[1:])
    is_maximum = isinstance(piece, Term) and piece.function.shared_bound and len(piece.weights) == 1
    return int(is_maximum or isinstance(piece, Interval))


def _crowded(program: Program) -> list[int]:
    least = max(EXCESS * program.size, LEAST_COUNT)
    each = enumerate(program.blocks)
    return [k for k, b in each if (run := _run(b.piece)) and b.piece.size >= least * run and b.map.explicit]


class _Thinned:
    """A block and the constraints of it that are chosen."""

    def __init__(self, block: Block, y: Array, batch: int) -> None:
        self.block, self.run, self.batch = block, _run(block.piece), batch
        self.chosen = y.reshape(-1, self.run).any(axis=1)
        if self.chosen.mean() > MOST_SHARE:  # an interior point's multipliers are all nonzero
            self.chosen[:] = False
        self.matrix = maps.written_out(block.map)
        self.widen()

    def widen(self) -> None:
        """Add constraints from all over the block, which keep an answer from running far off."""
        self._spread(np.flatnonzero(~self.chosen), max(self.batch, int(self.chosen.sum())))

    def _spread(self, among: Array, count: int) -> None:
        self.chosen[among[np.linspace(0, len(among) - 1, min(count, len(among))).astype(int)]] = True

    def grow(self, x: Array) -> bool:
        """Add the most violated constraints, and since those are often alike, others that are violated."""
        piece, image = self.block.piece, self.block.map.matvec(x)
        if isinstance(piece, Term):
            heights = np.max(np.outer(piece.function.facets, piece.inside(image)), axis=0)
            excess = heights - heights[self.chosen].max()
        else:
            excess = np.linalg.norm(piece.split(image, 1.0)[1].reshape(-1, self.run), axis=1)
            if isinstance(piece, Interval):
                excess /= np.where(self.block.map.row_norms > 0, self.block.map.row_norms, 1.0)
        violated = np.flatnonzero((excess > 0) & ~self.chosen)
        self.chosen[violated[np.argsort(excess[violated])[-self.batch :]]] = True
        self._spread(violated, self.batch)
        return bool(len(violated))

    @property
    def rows(self) -> Array:
        return np.flatnonzero(np.repeat(self.chosen, self.run))

    def part(self) -> Block:
        block, piece, rows = self.block, self.block.piece, self.rows
        offset, owners = None if piece.offset is None else piece.offset[rows], block.owners
        if isinstance(piece, Interval):
            owners = np.broadcast_to(owners, (2, piece.size))[:, rows]
            piece = Interval(piece.lower[rows], piece.upper[rows])
        elif isinstance(piece, Member):
            piece = Member(piece.set, len(rows) // self.run, piece.batch[1:], offset)
        elif isinstance(piece, Term):
            piece = Term(piece.function, piece.weights, len(rows), offset)
        return dataclasses.replace(block, map=Matrix(self.matrix[rows]), piece=piece, owners=owners)


class FewRows(Method):
    """It has no options."""

    name, max_iter, first_review, always_check = "few_rows", 60, 1000, False
    drawback = "one projection is enough"

    @classmethod
    def cost(cls, form: Convex, least: bool = False) -> float:
        return USUAL_ROUNDS * (costs.sweep(form.program) + ROUND_CALLS * costs.CALL_COST)

    @staticmethod
    def refusal(form: Any) -> str | None:
        if not isinstance(form, Convex):
            return Method.refusal(form)
        if not all(block.piece.has_prox for block in form.program.blocks):
            return "a function is known only by its gradients"
        return None if _crowded(form.program) else "its constraints do not far outnumber its unknowns"

    def __init__(self, form: Convex, start: Candidate, tol: float) -> None:
        self.form, self.point, self.tol, program = form, start, tol, form.program
        batch = max(BATCH * program.size, LEAST_BATCH)
        self.thinned = {k: _Thinned(program.blocks[k], start.y[k], batch) for k in _crowded(program)}
        for one in self.thinned.values():
            one.grow(start.x)

    def step(self) -> float:
        program, thinned = self.form.program, self.thinned
        blocks = [thinned[k].part() if k in thinned else block for k, block in enumerate(program.blocks)]
        part = Convex(
            Program(program.objective, blocks, program.bounds, program.any_point), self.form.rewrite
        )
        y = [
            multiplier[thinned[k].rows] if k in thinned else multiplier
            for k, multiplier in enumerate(self.point.y)
        ]
        try:
            found, self.inner = self.subsolver.solve(part, Candidate(self.point.x, y), ACCURACY * self.tol)
        except Infeasible as empty:  # with no conflict, the objective falls for ever under so few constraints
            self.conflict, grew = empty.conflict or None, True
            for one in thinned.values():
                one.widen()
        else:
            y = list(found.y)
            for k, one in thinned.items():
                y[k] = Gather(one.rows, one.block.piece.size).scatter(y[k])
            self.point, grew = Candidate(found.x, y), sum(one.grow(found.x) for one in thinned.values()) > 0
        self.struggling = any(one.chosen.mean() > MOST_SHARE for one in thinned.values())
        self.settled = not grew
        return float(grew)

    def candidate(self) -> Candidate:
        return self.point
