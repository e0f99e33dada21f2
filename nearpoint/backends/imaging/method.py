"""The accelerated dual gradient method for a distance on a grid.

Beck and Teboulle, "Fast gradient-based algorithms for constrained total variation image denoising and deblurring
problems": x = clip(target − Aᵀw), so the bounds need no multiplier, and then a prox step on every block from w. The
sweeps make a new array at each operation and search anew for each ball's level, and so are 3 to 30 times slower.
"""

from __future__ import annotations

import functools
import math
from typing import Any

import numpy as np

from nearpoint.backends import costs, facts
from nearpoint.backends.imaging import passes
from nearpoint.backends.imaging.blocks import Multipliers, Review, in_type, over_tiles
from nearpoint.backends.method import Bid, Context, Iterate, Iterates, Method, Refusal
from nearpoint.core import limits
from nearpoint.core.data import TINY, Array, filled, largest, last_norms, norm
from nearpoint.core.forms import Candidate, Convex, Program
from nearpoint.linalg.momentum import Momentum
from nearpoint.maps.stencils import NO_RUNS, TILE, Runs, runs_of, tiled, together

STEPS = 16  # in an iteration, of which only the last is measured
# Single precision halves the time and the memory of a large array. It lasts down to this residual, if the target's
# spread is this share of its largest entry, and that is an ordinary number.
SINGLE_SIZE, SINGLE_RESIDUAL, SINGLE_SPREAD, SINGLE_RANGE = 200_000, 1e-4, 1e-2, 1e9
CAUTION = 1.1  # on the residual, since a check that fails costs as much as a hundred steps
LEAST_SIZE = 4000  # unknowns, below which a factorisation is as quick
UNRIVALLED = 200_000  # and from which a grid's factors are so dear that even their estimate is
NARROWEST = 16  # entries across, below which a grid is a band
STUCK = 0.8  # of the residual of half the iterations ago, at which single precision is given up
STEP_CALLS, ENTRY_COST = 1, 0.3  # of one step: for each block, and for each entry of a stencil


def runs_in(program: Program, k: int) -> Runs | None:
    block = program.blocks[k]
    planes = 1 if (lengths := block.piece.sum_of_lengths) is None else lengths.run
    return program.memo.get(("runs", k), (block.map,), lambda: runs_of(block.map, planes), planes)


class Stencil:
    def __init__(self, form: Convex, start: Candidate, context: Context) -> None:
        program, self.tol = form.program, context.tol
        self.program, self.target, self.gain = program, program.objective.target, program.objective.weights[0]
        kept = [k for k in range(len(program.blocks)) if k != program.bounds]
        rows = sum(program.blocks[k].piece.size for k in kept)
        self.blocks = {
            k: Multipliers(block, runs_in(program, k), block.piece.size / rows, self.gain)
            for k in kept
            for block in [program.blocks[k]]
        }
        self.edges = np.cumsum([0, *(program.blocks[k].piece.size for k in kept)]).tolist()
        top = largest(self.target)
        is_single = program.size >= SINGLE_SIZE and 1 / SINGLE_RANGE < top < SINGLE_RANGE
        is_single = is_single and self.target.std() > SINGLE_SPREAD * top
        self.y = np.zeros(rows, np.float32 if is_single else float)
        for (k, one), first, last in zip(self.blocks.items(), self.edges, self.edges[1:]):
            if start.y[k].any():
                self.y[first:last] = one.in_planes(start.y[k]) / self.gain
                if one.lengths is not None and one.piece.is_set:
                    one.level = largest(last_norms(start.y[k].reshape(-1, one.planes))) / self.gain
        self.lay_out(self.y.dtype)

    def lay_out(self, kind: Any) -> None:
        """Make the buffers, and start afresh from y."""
        program, self.y, self.momentum = self.program, self.y.astype(kind, copy=False), Momentum()
        self.v = self.y.copy()
        parts = [NO_RUNS]
        for one, first, last in zip(self.blocks.values(), self.edges, self.edges[1:]):
            one.lay_out(self.y[first:last], self.v[first:last])
            parts += [] if one.runs is None else [one.runs.moved(first, factor=-1.0).T]
        self.tiles = in_type(tiled(together(parts), program.size), kind)
        sides = (
            np.array([[-math.inf], [math.inf]]) if (box := program.box) is None else (box.lower, box.upper)
        )
        self.sides = [np.full(TILE, s[0], kind) if s.min() == s.max() else s.astype(kind) for s in sides]

    def retarget(self, target: Array, gain: float) -> None:
        """Go on with the same multipliers, towards another target under another weight."""
        if gain != self.gain:
            for scaled in (self.y, self.v):
                scaled *= self.gain / gain
            for one in self.blocks.values():
                one.level, one.gain = one.level * self.gain / gain, gain
        self.target, self.gain = target, gain

    def place(self, x: Array, base: Array) -> None:
        for one in self.blocks.values():
            if one.runs is None:
                base = np.subtract(base, one.map.rmatvec(one.in_rows(one.v)), dtype=base.dtype)
        arrays = self.tiles, self.v, base, self.sides[0], self.sides[1], x
        over_tiles(lambda first, last: passes.primal(first, last, *arrays), len(base))

    def iteration(self) -> float:
        """Its arrays are let go afterwards, which leaves their memory to the check."""
        x, target = np.empty(self.program.size, self.y.dtype), self.target.astype(self.y.dtype)
        for _ in range(STEPS - 1):
            if limits.is_over():
                break
            self.place(x, target)
            self.momentum.advance()
            for one in self.blocks.values():
                one.ascend(x)
                one.advance(self.momentum.weight)
        self.place(x, target)
        self.momentum.advance()
        reviews = [one.reviewed_step(x, self.momentum.weight) for one in self.blocks.values()]
        length, turn, miss, gap, value = np.sum([Review(), *reviews], axis=0).tolist()
        if turn > 0:
            self.momentum.restart()
            self.v[:] = self.y
        moved, size = norm(x - target), norm(x)
        errors = (
            math.sqrt(length) / (min(moved, size or moved) + TINY),
            miss,
            gap / (moved**2 / 2 + value + TINY),
        )
        return CAUTION * max(errors)

    def candidate(self) -> Candidate:
        program, y = self.program, {k: one.in_rows(one.y) for k, one in self.blocks.items()}
        free = np.zeros(program.size)
        for k, part in y.items():
            program.blocks[k].map.add_rmatvec(part, free)
        np.subtract(self.target, free, out=free)
        x = free
        if program.box is not None and program.bounds is not None:
            x = program.box.clip(free)
            np.subtract(free, x, out=free)
        for k, part in y.items():
            y[k] = (
                self.gain * part
                if np.may_share_memory(part, self.y)
                else np.multiply(part, self.gain, out=part)
            )
        if program.bounds is not None:
            # The checker finds these again, so they are kept only for another method.
            y[program.bounds] = self.gain * free if program.size < UNRIVALLED else filled(program.size, 0.0)
        return Candidate(x, [y[k] for k in range(len(y))])

    def __iter__(self) -> Iterates:
        lows = [math.inf]
        while True:
            residual = self.iteration()
            has_failed = bool((yield Iterate(residual, self.candidate, inner=STEPS)))
            lows.append(min(lows[-1], residual))
            is_stuck = len(lows) > STEPS and lows[-1] > STUCK * lows[len(lows) // 2]
            if self.y.dtype != float and (
                residual < SINGLE_RESIDUAL or is_stuck or (has_failed and residual < self.tol / 10)
            ):
                self.lay_out(float)


def _is_grid(runs: Runs, height: int) -> bool:
    """Whether its rows join entries at two different distances, as along two axes."""
    places = np.linspace(0, height - 1, 64).astype(np.intp)
    gaps: set[int] = set()
    for place in places.tolist():
        is_there = (runs.rows <= place) & (place < runs.rows + runs.lengths)
        gaps.update(np.diff(np.sort((runs.columns - runs.rows)[is_there])).tolist())
    return len(gaps) > 1 and max(gaps) >= NARROWEST


def bid(form: Convex) -> Bid | Refusal:
    program = form.program
    if not isinstance(program.objective.scaling, float):
        return Refusal("its objective is not a plain distance")
    if refusal := facts.unless_proximable(program):
        return refusal
    others = [k for k in range(len(program.blocks)) if k != program.bounds]

    @functools.cache
    def step_cost() -> float:
        each = (
            (ENTRY_COST if runs_in(program, k) else 2) * block.map.cost
            + (
                block.piece.size
                if block.piece.sum_of_lengths
                else block.piece.cost + costs.PASSES * block.piece.size
            )
            for k in others
            for block in [program.blocks[k]]
        )
        return STEPS * (sum(each) + program.size + STEP_CALLS * costs.CALL_COST * (len(others) + 1))

    offer = Bid(
        "named",
        "it has no total variation of a large grid",
        step_cost=step_cost,
        first_review=8,
        max_iter=20_000,
    )
    if program.size < LEAST_SIZE:
        return offer
    summed = [k for k in others if program.blocks[k].piece.sum_of_lengths]
    if not any(
        (runs := runs_in(program, k)) and _is_grid(runs, program.blocks[k].piece.size) for k in summed
    ):
        return offer
    offer = offer._replace(
        role="lead", why="it is a distance under total variation, whose steps are a few passes over the grid"
    )
    return offer._replace(step_cost=lambda: 0.0) if program.size >= UNRIVALLED else offer


STENCIL = Method("stencil", bid, Stencil)
