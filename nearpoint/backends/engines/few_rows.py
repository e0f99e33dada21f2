"""A working set of constraints, where they far outnumber the unknowns and few can bind.

Each iteration solves the problem under the chosen ones, by the automatic choice, and adds some that the answer
violates. The constraints are rows, the slices of a batch of sets, or the entries under a maximum.
"""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from nearpoint import maps
from nearpoint.backends import costs, facts
from nearpoint.backends.method import Bid, Context, Infeasible, Iterate, Iterates, Method, Refusal
from nearpoint.core.data import Array
from nearpoint.core.forms import Block, Candidate, Convex, Program
from nearpoint.functions.pieces import Interval, Member, Prox
from nearpoint.functions.term import Term
from nearpoint.maps import Gather, Matrix

EXCESS, LEAST_COUNT = 20, 2000  # a block is thinned if it has so many times the unknowns, and so many in all
BATCH, LEAST_BATCH = 2, 50  # added in one round: so many times the unknowns, and at least so many
MOST_SHARE = 0.3  # of a block; a working set that grows past it saves nothing
USUAL_ROUNDS, ROUND_CALLS = 8, 200
LONG_ROW, FEW_UNKNOWNS = 8, 100  # short rows in more unknowns are swept or factorised as quickly as searched
ACCURACY = 0.1  # of a round, over the tolerance


def _run(piece: Prox) -> int:
    """How many entries each of its constraints has; 0 if it has no constraints that can be left out."""
    if isinstance(piece, Member):
        return math.prod(piece.batch[1:])
    is_maximum = isinstance(piece, Term) and piece.traits.shared_bound and len(piece.weights) == 1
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
            heights = np.max(np.outer(piece.traits.facets, piece.inside(image)), axis=0)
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


def run(form: Convex, start: Candidate, context: Context) -> Iterates:
    program, point, inner = form.program, start, 0
    batch = max(BATCH * program.size, LEAST_BATCH)
    thinned = {k: _Thinned(program.blocks[k], start.y[k], batch) for k in _crowded(program)}
    for one in thinned.values():
        one.grow(start.x)

    def candidate() -> Candidate:
        return point

    while True:
        blocks = [thinned[k].part() if k in thinned else block for k, block in enumerate(program.blocks)]
        part = Convex(Program(program.objective, blocks, program.bounds, program.any_point), form.rewrite)
        y = [whole[thinned[k].rows] if k in thinned else whole for k, whole in enumerate(point.y)]
        try:
            found, inner = context.subsolver.solve(part, Candidate(point.x, y), ACCURACY * context.tol)
        except Infeasible as error:
            if error.conflict:
                raise
            grew = True  # the objective falls for ever under so few constraints
            for one in thinned.values():
                one.widen()
        else:
            y = list(found.y)
            for k, one in thinned.items():
                y[k] = Gather(one.rows, one.block.piece.size).scatter(y[k])
            point, grew = Candidate(found.x, y), sum(one.grow(found.x) for one in thinned.values()) > 0
        is_crowded = any(one.chosen.mean() > MOST_SHARE for one in thinned.values())
        yield Iterate(float(grew), candidate, settled=not grew, struggling=is_crowded, inner=inner)


def bid(form: Convex) -> Bid | Refusal:
    program = form.program
    if not _crowded(program):
        return Refusal("its constraints do not far outnumber its unknowns")
    cost = USUAL_ROUNDS * (costs.sweep(program) + ROUND_CALLS * costs.CALL_COST)
    why = "its constraints far outnumber its unknowns, so few can bind"
    offer = Bid("lead", why, lambda least: cost, max_iter=60, first_review=0)
    entries, rows = sum(b.map.cost for b in program.blocks), sum(b.piece.size for b in program.blocks)
    if entries < LONG_ROW * rows and program.size > FEW_UNKNOWNS:
        offer = offer._replace(role="named", why="its rows are so short that a search of them costs a sweep")
    return facts.unless_proximable(program) or offer


FEW_ROWS = Method("few_rows", bid, run)
