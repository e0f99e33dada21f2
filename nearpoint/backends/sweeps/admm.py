"""Douglas–Rachford splitting (ADMM) with Anderson acceleration.

One half of an iteration minimises the quadratic plus ½ Σ ρᵢ‖Aᵢx − vᵢ‖², by a factorisation that is kept. The
other takes each block's prox. So weights, least squares and maps cost the sets none of their projections. See Fu,
Zhang and Boyd, "Anderson accelerated Douglas–Rachford splitting". It is a poor choice for degenerate polyhedra.
"""

from __future__ import annotations

import math

import numpy as np

from nearpoint import maps
from nearpoint.backends import costs, facts
from nearpoint.backends.method import Bid, Context, Iterate, Iterates, Method, Refusal
from nearpoint.core.data import TINY, Array, norm
from nearpoint.core.equilibration import column_scaling
from nearpoint.core.forms import Block, Candidate, Convex, Program
from nearpoint.core.sizes import row_lengths, typical_curvature
from nearpoint.functions.pieces import Interval
from nearpoint.functions.term import Term
from nearpoint.linalg.anderson import Anderson
from nearpoint.linalg.kkt import Kkt, Rows, Solve
from nearpoint.maps import Gather
from nearpoint.reductions.lift import lift, lifted
from nearpoint.sets.interface import LowRank

EQUATION = 1e3  # ρ of an equation over that of an inequality, since it is always active
ANCHOR = 1e-6  # ρ that ties an entry to its last value, where nothing else makes the system regular
RELAXATION = 1.6
FIRST_EPOCH, EPOCH_GROWTH = 10, 1.5  # iterations between two looks at ρ
WORTH_CHANGING = 2.0  # the factor by which some ρ must be off, since a change forgets the past steps
LARGEST_CHANGE, FARTHEST = 10.0, 1e6  # of ρ in one epoch, and in all
USUAL_STEPS, USUAL_FACTORISATIONS = 200, 3
FEW_STEPS, DEGENERATE_STEPS = 80, 1000  # the total variation of an image needs more still
HISTORY_COST = 25  # of the acceleration, for each entry of the blocks
STEP_CALLS = 6
FLOOR = 1e-6  # multipliers near 0 are taken to have this share of the point's size, and the other way round


def _has_round_kinks(block: Block) -> bool:
    """Whether it sums many Euclidean norms of rows that depend on each other, whose multipliers are not unique."""
    piece = block.piece
    is_round = (
        isinstance(piece, Term) and piece.run > 1 and not (piece.traits.polyhedral or piece.traits.smooth)
    )
    return is_round and piece.size > block.map.shape[1] and not isinstance(block.map, Gather)


def _usual_steps(program: Program) -> int:
    if any(map(_has_round_kinks, program.blocks)):
        return DEGENERATE_STEPS
    is_direct = all(isinstance(block.map, Gather) for block in program.blocks)
    return FEW_STEPS if is_direct and program.objective.scaling is not None else USUAL_STEPS


class _Side:
    """One block, with its span of the state √ρ·(z + y/ρ)."""

    def __init__(self, block: Block, scaling: Array, curvature: float, first: int) -> None:
        self.map, self.piece, self.span = block.map, block.piece, slice(first, first + block.piece.size)
        lengths = row_lengths(block.map, scaling)
        if not self.piece.by_entry:
            lengths = math.exp(np.log(lengths).mean())
        self.base, self.gain = curvature / lengths**2, 1.0
        self.adapts = True
        if isinstance(piece := self.piece, Interval):
            fixed, free = piece.lower == piece.upper, np.isinf(piece.lower) & np.isinf(piece.upper)
            self.base = self.base * np.where(fixed, EQUATION, np.where(free, ANCHOR, 1.0))
            self.adapts = not (fixed | free).all()
        self.regain(1.0)

    def regain(self, factor: float) -> None:
        self.gain = min(max(self.gain * factor, 1 / FARTHEST), FARTHEST)
        self.rho = self.gain * self.base
        self.root, self.step = np.sqrt(self.rho), 1 / self.rho


class Admm:
    def __init__(self, form: Convex, start: Candidate, context: Context) -> None:
        program = form.program
        goal, n, scaling = program.objective, program.size, column_scaling(program)
        curvature = typical_curvature(program, start.x, scaling)
        blocks, y = list(program.blocks), list(start.y)
        held = sum((b.map.gram for b in blocks if isinstance(b.map, Gather)), goal.weights)
        if len(loose := np.flatnonzero(held == 0)):
            blocks.append(
                Block(Gather(loose, n), Interval(np.full(len(loose), -np.inf), np.full(len(loose), np.inf)))
            )
            y.append(np.zeros(len(loose)))
        firsts = np.cumsum([0, *(block.piece.size for block in blocks)]).tolist()
        self.sides = [_Side(block, scaling, curvature, first) for block, first in zip(blocks, firsts)]
        self.goal, self.count, self.kept = goal, 0, len(program.blocks)
        self.rows = [None if isinstance(s.map, Gather) else maps.written_out(s.map) for s in self.sides]
        self.x, self.y, self.z = start.x, y, [side.map.matvec(start.x) for side in self.sides]
        self.state, self.anderson = np.empty(firsts[-1]), Anderson(firsts[-1])
        self.residual = math.inf
        self.epoch, self.marks = float(FIRST_EPOCH), (self.z, self.y)
        self._begin()

    def _begin(self) -> None:
        """Factorise for the present ρ, and start from the present point and multipliers."""
        goal, diagonal, parts = self.goal, self.goal.weights, []
        for side, rows, z, y in zip(self.sides, self.rows, self.z, self.y):
            self.state[side.span] = side.root * z + y / side.root
            weights = np.broadcast_to(side.rho, z.shape)
            if isinstance(side.map, Gather):
                diagonal = diagonal + side.map.scatter(weights * side.map.weight**2)
            else:
                parts.append(Rows(rows, weights))
        if goal.factor is not None:
            parts.append(Rows(maps.written_out(goal.factor), np.ones(goal.factor.shape[0])))
        self.solve = Kkt(
            diagonal, parts, None if goal.matrix is None else maps.written_out(goal.matrix)
        ).factor()
        # The system is solved for the move from here, so that its rounding errors shrink with that move.
        self.origin, self.slope = self.x, goal.gradient(self.x)
        self.images = [side.map.matvec(self.x) for side in self.sides]
        self.anderson.reset()

    def __iter__(self) -> Iterates:
        while self.solve is not None:
            yield Iterate(self._step(self.solve), self.candidate)
        return None

    def _step(self, solve: Solve) -> float:
        right, zs, ys = -self.slope, [], []
        for side, image in zip(self.sides, self.images):
            z, excess = side.piece.split(self.state[side.span] / side.root, side.step)
            zs.append(z)
            ys.append(side.rho * excess)
            right += side.map.rmatvec(side.rho * (z - image) - ys[-1])
        x, step = self.origin + solve(right), np.empty_like(self.state)
        for side, z in zip(self.sides, zs):
            step[side.span] = (RELAXATION * side.root) * (side.map.matvec(x) - z)
        self.count += 1
        if self.anderson.refuses(step):
            self.state = self.anderson.retreat()
            return self.residual
        self.x, self.z, self.y, self.state = x, zs, ys, self.anderson.advance(self.state + step, step)
        multiplier_norm = math.hypot(*(norm(y / side.root) for side, y in zip(self.sides[: self.kept], ys)))
        size = math.hypot(*(norm(side.root * z) for side, z in zip(self.sides, zs)))
        self.residual = norm(step) / (
            max(min(multiplier_norm, size), FLOOR * max(multiplier_norm, size)) + TINY
        )
        if self.count >= self.epoch:
            self._adapt()
        return self.residual

    def _adapt(self) -> None:
        """Move each ρ halfway to the ratio of how far the block's multiplier and its point have travelled."""
        factors, (old_z, old_y) = [], self.marks
        for side, z, y, z0, y0 in zip(self.sides, self.z, self.y, old_z, old_y):
            primal, dual = norm(side.root * (z - z0)), norm((y - y0) / side.root)
            wish = math.sqrt((dual + TINY) / (primal + TINY)) if side.adapts else 1.0
            factors.append(min(max(wish, 1 / LARGEST_CHANGE), LARGEST_CHANGE))
        self.marks, self.epoch = (self.z, self.y), EPOCH_GROWTH * self.count + FIRST_EPOCH
        if any(not 1 / WORTH_CHANGING < factor < WORTH_CHANGING for factor in factors):
            for side, factor in zip(self.sides, factors):
                side.regain(factor)
            self.state = np.empty_like(self.state)
            self._begin()

    def candidate(self) -> Candidate:
        x = np.array(self.x)
        for side, z, y in zip(self.sides, self.z, self.y):
            if side.piece.by_entry and isinstance(operator := side.map, Gather) and operator.plain:
                # A prox puts an entry exactly on its bound or its kink, where the linear system only nears it.
                derivative = side.piece.linearize(z + y / side.rho, side.step)[2]
                assert isinstance(derivative, LowRank)
                held = derivative.diagonal == 0
                x[operator.positions[held]] = z[held]
        return Candidate(x, self.y[: self.kept])


def bid(form: Convex) -> Bid | Refusal:
    program = form.program
    if refusal := facts.unless_proximable(program) or facts.unless_explicit(program):
        return refusal

    def step_cost(least: bool = False) -> float:
        wide = program if least else lifted(program)
        history = HISTORY_COST * sum(block.piece.size for block in wide.blocks)
        return costs.sweep(wide) + history + costs.solution(wide, least) + STEP_CALLS * costs.CALL_COST

    def cost(least: bool) -> float:
        setup = USUAL_FACTORISATIONS * costs.factorisation(program if least else lifted(program), least)
        return setup + _usual_steps(program) * step_cost(least)

    why = "its sets stay whole beside one factorisation"
    offer = Bid(
        "trial",
        why,
        cost,
        step_cost,
        margin=2.0,
        doubt=3.0,
        max_iter=20_000,
        first_review=32,
        reductions=[lift],
    )
    if facts.suits_sweeps(program) and not facts.matrix_blocks(program):
        return offer._replace(role="named", why="sweeps take the same projections, and need no factorisation")
    return offer


ADMM = Method("admm", bid, Admm)
