"""The blocks that hold each entry of x by themselves: bounds, and sets or terms on entries of their own."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from nearpoint.core.data import Array, SparseArray, scaled_entries
from nearpoint.core.forms import Block, Program
from nearpoint.functions.pieces import Interval, Member
from nearpoint.functions.term import Term
from nearpoint.maps import Gather
from nearpoint.sets.interface import Derivative, Implicit, LowRank, knapsack

SAME = 1e-12  # weights that differ by this share differ by rounding
NUDGE = 1e-9  # of the image's size: the step of a prox that finds a subgradient


class Holder:
    """A block under a selection. Its prox takes one step for each run, and the bounds are applied after it."""

    def __init__(self, block: Block) -> None:
        assert isinstance(block.map, Gather)
        self.map, self.piece, self.index, self.run = block.map, block.piece, block.map.index, _run(block)

    def _steps(self, steps: Array) -> Array:
        run_steps = (steps[self.index] * self.map.weight**2)[:: self.run]
        return run_steps if isinstance(self.piece, Term) else run_steps[0]

    def prox(self, point: Array, steps: Array) -> Array:
        return self.piece.split(self.map.matvec(point), self._steps(steps))[0] / self.map.weight

    def derivative(self, point: Array, steps: Array) -> Derivative:
        """That of √D · prox(point / √D) on its own entries, for the steps 1 / D, but for the map's signs."""
        return self.piece.linearize(self.map.matvec(point), self._steps(steps))[2]

    def multiplier(self, point: Array, x: Array, steps: Array) -> Array:
        piece, image = self.piece, self.map.matvec(x)
        z, excess = piece.split(self.map.matvec(point), self._steps(steps))
        y = excess / (steps[self.index] * self.map.weight**2)
        if (
            piece.by_entry and (moved := z / self.map.weight != x[self.index]).any()
        ):  # by a bound, past the prox
            inside = piece.inside(image)
            step = NUDGE * (np.abs(inside).max() or 1.0) / (np.abs(y).max() or 1.0)
            y = np.where(moved, piece.unshifted_shrinkage(inside + step * y, step) / step, y)
        return y


class Turnover(Holder):
    """A 1-norm ball inside the bounds, in any diagonal metric.

    Each entry moves from the ball's centre towards its clipped target, so the sizes of the moves solve a knapsack.
    """

    def __init__(self, block: Block, box: Interval | None) -> None:
        super().__init__(block)
        size, self.run = self.piece.size, 1
        assert isinstance(self.piece, Member)
        self.pointers, self.columns = np.arange(0, size + 1, size // self.piece.batch[0]), np.arange(size)
        self.lower: Array = -np.inf if box is None else box.lower[self.index]
        self.upper: Array = np.inf if box is None else box.upper[self.index]
        self.costs, centre = np.abs(self.map.weights), -self.piece.inside(np.zeros(size)) / self.map.weight
        self.start = np.clip(centre, self.lower, self.upper)
        self.forced = np.sign(self.start - centre)
        spent = np.add.reduceat(self.costs * np.abs(self.start - centre), self.pointers[:-1])
        self.budget = self.piece.hooks.arguments["radius"] - spent

    def _solve(self, point: Array, steps: Array) -> tuple[Array, Array, Array]:
        """The moves, their limits and each entry's price."""
        wish, roots = point[self.index] - self.start, np.sqrt(steps[self.index])
        room = np.where(wish > 0, self.upper - self.start, self.start - self.lower) / roots
        sizes, prices = knapsack(
            np.abs(wish) / roots,
            0.0,
            room,
            self.pointers,
            self.columns,
            self.costs * roots,
            -np.inf,
            self.budget,
        )
        return (
            np.sign(wish) * sizes * roots,
            (sizes > 0) & (sizes < room),
            np.repeat(prices, np.diff(self.pointers)),
        )

    def prox(self, point: Array, steps: Array) -> Array:
        return self.start + self._solve(point, steps)[0]

    def derivative(self, point: Array, steps: Array) -> Derivative:
        moves, free, prices = self._solve(point, steps)
        normals = np.sign(moves) * self.map.weight * np.sqrt(steps[self.index]) * (free & (prices > 0))
        lengths = np.add.reduceat(normals**2, self.pointers[:-1])
        vectors = sp.csr_array((normals, self.columns, self.pointers), shape=(len(lengths), len(moves)))
        return LowRank(1.0 * free, vectors, -1 / np.where(lengths > 0, lengths, np.inf))

    def multiplier(self, point: Array, x: Array, steps: Array) -> Array:
        moves, _, prices = self._solve(point, steps)
        signs = np.where(moves != 0, np.sign(moves), self.forced) * np.sign(self.map.weight)
        subgradient = (point - x)[self.index] / steps[self.index] / self.map.weight
        return np.where(signs != 0, signs * prices, np.clip(subgradient, -prices, prices))


def _run(block: Block) -> int:
    """How many consecutive entries the block's prox ties together."""
    piece = block.piece
    if isinstance(piece, Member):
        return max(math.prod(piece.batch[1:]), 1)
    return piece.run if isinstance(piece, Term) else piece.size


def _is_even(values: Array, run: int) -> bool:
    runs = np.abs(values).reshape(-1, run)
    return bool((runs.max(axis=1) <= (1 + SAME) * runs.min(axis=1)).all())


class Holders(NamedTuple):
    """The blocks with a direct joint prox, by position, and the positions of all others but the bounds."""

    by_block: dict[int, Holder]
    others: Sequence[int]
    box: Interval | None

    @property
    def by_entry(self) -> bool:
        """Whether each entry may have a step of its own."""
        return all(holder.run == 1 for holder in self.by_block.values())

    def evened(self, curvatures: Array) -> Array:
        """The curvatures, made equal on the entries that one step serves."""
        curvatures = np.array(curvatures)
        for holder in self.by_block.values():
            runs = curvatures[holder.index].reshape(-1, holder.run)
            curvatures[holder.index] = np.repeat(runs.mean(axis=1), holder.run)
        return curvatures

    def prox(self, point: Array, steps: Array) -> Array:
        x = np.array(point) if self.by_block else point
        for holder in self.by_block.values():
            x[holder.index] = holder.prox(point, steps)
        return x if self.box is None else self.box.clip(x)

    def derivative(self, point: Array, x: Array, steps: Array) -> Derivative:
        """The symmetric map that takes a change of the gradient to the move of x."""
        box, n, roots = self.box, len(x), np.sqrt(steps)
        free = np.ones(n) if box is None else ((box.lower < x) & (x < box.upper)).astype(float)
        vectors, weights, implicit = list[SparseArray](), [], []
        for holder in self.by_block.values():
            part, index = holder.derivative(point, steps), holder.index
            scale = (free * roots)[index] * np.sign(holder.map.weight)
            if not isinstance(part, LowRank):
                implicit.append((Gather(index, n, scale), part))
            elif part.vectors is not None and part.weights is not None and part.weights.any():
                spread = scaled_entries(part.vectors[used := np.flatnonzero(part.weights)], 1.0, scale)
                entries = spread.data, holder.map.positions[spread.indices], spread.indptr
                vectors.append(sp.csr_array(entries, shape=(len(used), n)))
                weights.append(part.weights[used])
            free[index] *= part.diagonal if isinstance(part, LowRank) else 0.0
        whole = LowRank(free * steps)
        if vectors:
            whole = LowRank(whole.diagonal, sp.vstack(vectors, format="csr"), np.concatenate(weights))
        if not implicit:
            return whole
        return Implicit(
            lambda d: sum((a.rmatvec(part.apply(a.matvec(d))) for a, part in implicit), whole.apply(d))
        )

    def multipliers(self, point: Array, x: Array, steps: Array) -> tuple[dict[int, Array], Array]:
        """Those of the own blocks, and of the bounds, where x is the prox of the point."""
        found = {k: holder.multiplier(point, x, steps) for k, holder in self.by_block.items()}
        return found, (point - x) / steps - sum(self.by_block[k].map.rmatvec(y) for k, y in found.items())


def holders_of(program: Program) -> Holders:
    """Every block must have a prox."""
    return program.memo.get(
        "holders", (*program.blocks, program.objective.weights), lambda: _holders(program)
    )


def _holders(program: Program) -> Holders:
    box, taken, by_block = program.box, np.zeros(program.size, bool), dict[int, Holder]()
    bounded = taken.copy() if box is None else np.isfinite(box.lower) | np.isfinite(box.upper)
    for k, block in enumerate(program.blocks):
        operator, piece = block.map, block.piece
        if isinstance(piece, Interval) or not (
            isinstance(operator, Gather) and operator.distinct and operator.weights.all()
        ):
            continue
        if taken[operator.index].any():
            continue
        even = all(
            _is_even(values, _run(block))
            for values in (operator.weights, program.objective.weights[operator.index])
        )
        if (
            isinstance(piece, Member)
            and piece.traits.norm == 1
            and not piece.traits.cone
            and _is_plain(piece)
        ):
            by_block[k] = Turnover(block, box)
        elif piece.by_entry or (even and not bounded[operator.index].any()):
            by_block[k] = Holder(block)
        taken[operator.index] = k in by_block
    return Holders(
        by_block, [k for k in range(len(program.blocks)) if k not in by_block and k != program.bounds], box
    )


def _is_plain(ball: Member) -> bool:
    """Whether it is a 1-norm ball about 0, as the compiler makes them."""
    arguments = ball.hooks.arguments
    return bool(arguments.get("p") == 1 and "radius" in arguments and not np.any(arguments.get("center")))
