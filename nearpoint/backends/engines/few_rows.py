"""A working set of constraints, where they far outnumber the unknowns and few can bind.

Each iteration solves the problem under the chosen ones, by the automatic choice, and adds some that the answer
violates. The constraints are rows, the slices of a batch of sets, the entries under a maximum, or the cuts of a set
that has an oracle. Those are forgotten once they are slack: Sonthalia and Gilbert, "Project and Forget".
"""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from nearpoint import maps
from nearpoint.backends import costs, facts
from nearpoint.backends.engines.piqp import PIQP
from nearpoint.backends.method import Bid, Context, Infeasible, Iterate, Iterates, Method, Refusal
from nearpoint.backends.sweeps.dykstra import Dykstra
from nearpoint.core import limits, relaxation
from nearpoint.core.data import EPS, TINY, Array, largest
from nearpoint.core.forms import Block, Candidate, Convex, Pool, Program
from nearpoint.core.memo import Memo
from nearpoint.functions.pieces import Interval, Member, Prox
from nearpoint.functions.term import Term
from nearpoint.maps import Gather, Matrix
from nearpoint.sets.interface import Cuts

EXCESS, LEAST_COUNT = 20, 2000  # a block is thinned if it has so many times the unknowns, and so many in all
BATCH, LEAST_BATCH = 2, 50  # added in one round: so many times the unknowns, and at least so many
MOST_SHARE = 0.3  # of a block; a working set that grows past it saves nothing
USUAL_ROUNDS, ROUND_CALLS = 8, 200
LONG_ROW, FEW_UNKNOWNS = 8, 100  # short rows in more unknowns are swept or factorised as quickly as searched
ACCURACY = 0.1  # of a last round, over the tolerance
FINEST = 1e-14  # the best that a further one may ask for
INEXACT, COARSEST = 1e-3, 1e-3  # of a round under cuts, over the last violation; and the worst
FEW_CUTS = 500  # a pool of fewer is not swept, and forgets nothing
MANY_CUTS = 50_000  # one of more forgets, however many unknowns there are
PATIENCE = 2  # rounds for which a row must be slack to be forgotten
MOST_CUTTINGS = 5000  # rounds, since an oracle may give one row at a time
MOST_SWEEPS = 40  # in one round
WIDENING = 100  # of the box, each time that it has held the answer


def _run(piece: Prox) -> int:
    """How many entries each of its constraints has; 0 if it has no constraints that can be left out."""
    if isinstance(piece, Member) and not piece.traits.has_oracle:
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
        self.block, self.run, self.batch, self.y = block, _run(block.piece), batch, y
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

    def grow(self, x: Array, has_risen: bool) -> tuple[bool, float]:
        """Add the most violated constraints, and since those are often alike, others that are violated.

        Returns whether there were any, and a guess at the relative violation.
        """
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
        return bool(len(violated)), float(len(violated) > 0)

    @property
    def rows(self) -> Array:
        return np.flatnonzero(np.repeat(self.chosen, self.run))

    def multipliers(self) -> Array:
        return self.y[self.rows]

    def take(self, y: Array) -> None:
        self.y = Gather(self.rows, self.block.piece.size).scatter(y)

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


class _Pooled:
    """A set that has an oracle, and the cuts of it that are kept."""

    def __init__(self, block: Block, pool: Pool | None, tol: float) -> None:
        self.block, self.tol = block, tol
        self.pool = pool or Pool(Cuts.none(block.piece.size), np.zeros(0))
        self.idle = np.zeros(len(self.pool.y), np.uint8)  # rounds for which each row has been slack

    def grow(self, x: Array, has_risen: bool) -> tuple[bool, float]:
        """Rows are forgotten only once the value has risen, so that no working set can come twice."""
        piece, image, (rows, y) = self.block.piece, self.block.map.matvec(x), self.pool
        point, found = piece.inside(image), piece.cuts_at(image)
        if has_risen and len(y) > min(FEW_CUTS + EXCESS * len(x), MANY_CUTS):
            is_idle = (rows.excess(point) < -self.tol) & (y <= self.tol * y.max())
            self.idle = (self.idle + 1) * is_idle
            kept = self.idle < PATIENCE
            self.pool, self.idle = Pool(rows.only(kept), y[kept]), self.idle[kept]
        sizes = self.block.map.absolute.matvec(np.abs(x)) + np.abs(point - image)
        excess = (found.matrix @ point - found.sides) / (found.terms(sizes) + TINY)
        return self.add(found), float(excess.max(initial=0.0))

    def add(self, rows: Cuts) -> bool:
        """Whether any is new."""
        self.pool = self.pool.grown(fresh := rows.beyond(self.pool.rows))
        self.idle = np.append(self.idle, np.zeros(len(fresh.sides), np.uint8))
        return len(fresh.sides) > 0

    def part(self) -> Block:
        return relaxation.rows_of(self.block, self.pool)

    def multipliers(self) -> Array:
        return self.pool.padded

    def take(self, y: Array) -> None:
        self.pool = self.pool.taking(y)

    @property
    def y(self) -> Array:
        return self.pool.normal


class FewRows:
    def __init__(self, form: Convex, start: Candidate, context: Context) -> None:
        self.form, self.point, self.context, program = form, start, context, form.program
        batch, pools = max(BATCH * program.size, LEAST_BATCH), relaxation.pools_of(start)
        self.thinned = {k: _Thinned(program.blocks[k], start.y[k], batch) for k in _crowded(program)}
        self.pooled = {k: _Pooled(program.blocks[k], pools.get(k), context.tol) for k in program.oracles}
        self.working: dict[int, _Thinned | _Pooled] = {**self.thinned, **self.pooled}
        # A box about the start, for where the cuts so far bound nothing.
        self.radius, self.is_boxed = 0.0, False
        is_diagonal = program.objective.factor is None and program.objective.matrix is None
        self.sweeps = bool(self.pooled) and is_diagonal and not facts.unless_proximable(program)
        self.spent = self.bearable = 0.0
        self.centre = start.x if program.box is None else program.box.clip(start.x)

    def pools(self) -> dict[int, Pool]:
        return {k: one.pool for k, one in self.pooled.items()}

    def candidate(self) -> Candidate:
        y = [self.working[k].y if k in self.working else part for k, part in enumerate(self.point.y)]
        return Candidate(self.point.x, y, {**self.point.cuts, **self.pools()})

    def solve(self, tol: float) -> tuple[int, bool]:
        """Under the working sets. Returns the iterations, and whether they have reached `tol`."""
        program, working, count = self.form.program, self.working, len(self.form.program.blocks)
        blocks = [working[k].part() if k in working else block for k, block in enumerate(program.blocks)]
        y = [working[k].multipliers() if k in working else part for k, part in enumerate(self.point.y)]
        if self.is_boxed:
            box = Interval(self.centre - self.radius, self.centre + self.radius)
            blocks, y = [*blocks, Block(maps.diagonal(program.size), box)], [*y, np.zeros(program.size)]
        part = self.form.with_program(dataclasses.replace(program, blocks=blocks, memo=Memo()))
        found, inner, is_reached = Candidate(self.point.x, y), 0, True
        if self.sweeps and self.spent > self.bearable:
            self.bearable = costs.interior(part.program, PIQP, False)
        if self.sweeps and self.spent <= self.bearable and sum(map(len, y)) > FEW_CUTS:
            found, inner, is_reached = self.swept(part, found, tol)
        else:
            found, inner = self.context.subsolver.solve(part, found, tol)
        for k, one in working.items():
            one.take(found.y[k])
        self.point = found._replace(y=found.y[:count])
        return inner, is_reached

    def swept(self, part: Convex, start: Candidate, tol: float) -> tuple[Candidate, int, bool]:
        """From the last round's multipliers, a few sweeps cost less than the bids and the check of a whole solve.

        They give way once those that have fallen short have cost as much as an interior-point solve would.
        """
        method, program = Dykstra(part, start, Context.alone(part, tol)), part.program
        for count in range(1, MOST_SWEEPS + 1):
            if (is_reached := method.step() <= tol) or limits.is_over():
                return method.candidate(), count, is_reached
        self.spent += MOST_SWEEPS * costs.sweep(program) + sum(step.work for step in method.row_steps)
        return method.candidate(), MOST_SWEEPS, False

    def value(self, x: Array) -> float:
        terms = (b.piece.value(b.map.matvec(x)) for b in self.form.program.blocks if not b.piece.is_set)
        return sum(self.form.program.objective.parts(x)) + sum(terms)

    def grow(self, x: Array, has_risen: bool) -> tuple[bool, float]:
        grew, violations = zip(*(one.grow(x, has_risen) for one in self.working.values()))
        return any(grew), max(violations)

    def __iter__(self) -> Iterates:
        tol, finest, highest = self.context.tol, ACCURACY * self.context.tol, -math.inf
        violation = self.grow(self.centre, False)[1] if self.thinned or not self.point.cuts else 0.0
        is_quiet = False
        while True:
            accuracy = finest if self.is_cheap else max(finest, min(INEXACT * violation, COARSEST))
            try:
                inner, is_reached = self.solve(accuracy)
            except Infeasible as error:
                if error.conflict and not self.is_boxed:
                    raise Infeasible(error.conflict, self.pools()) from None
                if not self.loosen():
                    return "the objective falls as far as the oracles were asked, so it may have no bound"
                yield Iterate(1.0, self.candidate, check=False, struggling=self.is_crowded)
                continue
            value = self.value(self.point.x)
            is_exact = is_reached and accuracy == finest
            # After a round that has found next to nothing, the checker's own call of the oracles is enough.
            is_last = is_exact and is_quiet and not (self.thinned or self.is_boxed)
            grew, violation = (False, 0.0) if is_last else self.grow(self.point.x, value > highest)
            is_quiet, highest = not grew or violation <= tol, max(value, highest)
            is_settled = is_exact and not grew
            is_due = is_settled or (is_exact and violation <= ACCURACY * tol)
            if is_at_box := self.is_boxed and (violation <= tol or not grew):
                self.is_boxed, highest = False, -math.inf
                is_quiet = False
            elif not grew and is_reached:
                violation = 0.0
            failed = yield Iterate(
                max(violation, accuracy) if self.pooled else violation,
                self.candidate,
                check=is_due,
                settled=is_settled,
                struggling=self.is_crowded,
                doubtful=is_at_box,
                inner=inner,
            )
            pressed = {} if failed is None else relaxation.pools_of(failed.candidate)
            if failed is not None and sum(self.pooled[k].add(pool.rows) for k, pool in pressed.items()):
                is_quiet, violation = False, max(violation, min(failed.primal_residual, 1.0))
            elif is_settled and not is_at_box:
                if (finest := ACCURACY * finest) < FINEST:
                    return None
                self.sweeps = self.sweeps and finest >= ACCURACY**3 * tol

    def loosen(self) -> bool:
        """After a solve with no answer: the box was too small, or the objective falls for ever under so few rows."""
        for one in self.thinned.values():
            one.widen()
        scale = largest(self.centre) or 1.0
        if self.pooled and not self.is_boxed:
            self.radius = WIDENING * (self.radius or scale)
        self.is_boxed = bool(self.pooled) and not self.is_boxed
        return self.radius <= scale / EPS**2

    @property
    def is_cheap(self) -> bool:
        """Whether an exact round costs less than the further calls of an oracle that inexact ones bring."""
        rows = sum(len(one.pool.y) for one in self.pooled.values())
        return bool(self.thinned) or (
            self.form.program.objective.scaling is not None and rows < MANY_CUTS / 5
        )

    @property
    def is_crowded(self) -> bool:
        return any(one.chosen.mean() > MOST_SHARE for one in self.thinned.values())


def bid(form: Convex) -> Bid | Refusal:
    program = form.program
    if program.oracles:
        why = f"{program.blocks[program.oracles[0]].name} is known by its cuts, of which few can bind"
        return Bid("lead", why, max_iter=MOST_CUTTINGS, first_review=0)
    if not _crowded(program):
        return Refusal("its constraints do not far outnumber its unknowns")
    cost = USUAL_ROUNDS * (costs.sweep(program) + ROUND_CALLS * costs.CALL_COST)
    why = "its constraints far outnumber its unknowns, so few can bind"
    offer = Bid("lead", why, lambda least: cost, max_iter=60, first_review=0)
    entries, rows = sum(b.map.cost for b in program.blocks), sum(b.piece.size for b in program.blocks)
    if entries < LONG_ROW * rows and program.size > FEW_UNKNOWNS:
        offer = offer._replace(role="named", why="its rows are so short that a search of them costs a sweep")
    return facts.unless_proximable(program) or offer


FEW_ROWS = Method("few_rows", bid, FewRows)
