"""A local search among the intervals that single entries may lie in, as for holdings that are 0 or not small.

It changes one entry's interval or two, and solves the small QP that is left, from the last one's factors. It takes the
best neighbour even if that is worse, and does not undo a recent change: Glover, "Tabu search". Steps along the
multipliers do not serve, since what an exchange gains is nearly all in the entries that then move.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from nearpoint import maps
from nearpoint.backends.engines.interior import scales
from nearpoint.backends.facts import unless_polyhedral
from nearpoint.core import limits
from nearpoint.core.data import Array
from nearpoint.core.forms import Block, Program
from nearpoint.functions.pieces import Member
from nearpoint.reductions.flat import Flattened

MOST_UNKNOWNS, WORK = 300, 2e8  # each QP counts as the product of its columns and its rows, bounds included
LEAST_WORK = 10_000  # and as no less than this, for the calls
PAIRED = 8  # of the best single changes in each direction
TENURE, PATIENCE = (
    4,
    20,
)  # moves for which an entry rests, and moves without a gain after which the search ends
RIDGE = 1e-6  # makes the scaled Hessian definite
MISSED = 1e-9  # of a scaled row
WHOLE_REACH = 2  # values on each side of a whole entry's continuous one

Move = tuple[tuple[int, int], ...]  # entries, each with its new interval
Rank = tuple[float, float]  # by how much a state misses its rows and counts, and its value


def _intervals(
    program: Program, blocks: Sequence[Block], whole: Array, near: Array
) -> tuple[dict[int, Array], list[tuple[Array, Array, int]]] | None:
    """Each column's intervals; and groups of columns, with their zeros and how many may differ from those."""
    found, groups = dict[int, Array](), []

    def narrow(j: int, ends: Array) -> None:
        box = [[-math.inf, math.inf] if program.box is None else [program.box.lower[j], program.box.upper[j]]]
        old = found.get(j, np.array(box))
        both = np.column_stack(
            [np.maximum.outer(old[:, 0], ends[:, 0]).ravel(), np.minimum.outer(old[:, 1], ends[:, 1]).ravel()]
        )
        found[j] = np.unique(both[both[:, 0] <= both[:, 1]], axis=0)

    for j in np.flatnonzero(whole).tolist():
        narrow(j, (np.round(near[j]) + np.arange(-WHOLE_REACH, WHOLE_REACH + 1))[:, None].repeat(2, axis=1))
    for block in (block for block in blocks if not block.piece.traits.convex):
        piece, gather = block.piece, maps.as_gather(block.map)
        choices = piece.hooks.choices(piece.batch[1:]) if isinstance(piece, Member) else None
        if (
            choices is None
            or gather is None
            or not gather.weights.all()
            or (choices.most is None and choices.lower.shape[1] > 1)
        ):
            return None
        ends = (
            np.array([[0.0, 0.0], [-math.inf, math.inf]])
            if choices.most is not None
            else np.hstack([choices.lower, choices.upper])
        )
        offsets = piece.inside(np.zeros(piece.size))
        for j, weight, offset in zip(gather.positions.tolist(), gather.weights, offsets):
            narrow(j, np.sort((ends - offset) / weight, axis=1))
        if choices.most is not None:
            each = zip(
                gather.positions.reshape(piece.slices, -1),
                (-offsets / gather.weights).reshape(piece.slices, -1),
            )
            groups += [(columns, zeros, choices.most) for columns, zeros in each]
    return (found, groups) if found and all(map(len, found.values())) else None


def exchanged(program: Program, blocks: Sequence[Block], whole: Array, *starts: Array) -> Array | None:
    """The best point found for a convex QP, under the blocks' sets of choices and with those whole entries."""
    if program.size > MOST_UNKNOWNS or program.any_point or unless_polyhedral(program, rounded=True):
        return None
    if (found := _intervals(program, blocks, whole, starts[0])) is None:
        return None
    flat = Flattened(program, *scales(program, "metric"), compact=True)
    if len(flat.qp.q) > MOST_UNKNOWNS or len(flat.qp.lower) > 4 * MOST_UNKNOWNS:
        return None
    search = _Tabu(flat, *found)
    for start in starts:
        search.run(start)
    return None if search.point is None else (search.point * flat.scaling)[: program.size]


class _Tabu:
    """A state has the number of each entry's interval."""

    def __init__(
        self, flat: Flattened, intervals: dict[int, Array], groups: Sequence[tuple[Array, Array, int]]
    ) -> None:
        import daqp

        qp, self.columns = flat.qp, np.array(list(intervals))
        self._units, self._counts = flat.scaling[self.columns], [len(ends) for ends in intervals.values()]
        self._ends = np.full((2, len(intervals), max(self._counts)), math.inf)
        for i, ends in enumerate(intervals.values()):
            self._ends[:, i, : len(ends)] = ends.T
        places = {j: i for i, j in enumerate(intervals)}
        self._groups = []  # the entries, which of their intervals count, and how many may
        for columns, zeros, most in groups:
            entries = np.array([places[j] for j in columns.tolist()])
            self._groups.append(
                (entries, (self._ends[:, entries] != zeros[:, None]).any(axis=0), zeros, most)
            )
        self._scaled, self._entries = self._ends / self._units[:, None], np.arange(len(intervals))
        rows, hessian = qp.A.toarray(), qp.P.toarray()
        hessian += RIDGE * (hessian.diagonal().max() or 1.0) * np.eye(len(hessian))
        # A row of entries that each state fixes, such as a count, stays out of the QP. So a change that needs another
        # has a rank.
        is_fixed = np.zeros(len(qp.q), bool)
        is_fixed[self.columns] = (self._ends[0] == self._ends[1]).all(axis=1)
        is_apart = ~rows[:, ~is_fixed].any(axis=1)
        self._apart = rows[is_apart][:, self.columns], qp.lower[is_apart], qp.upper[is_apart]
        self._rows, self._sides = (
            rows[~is_apart],
            np.array([np.r_[qp.low, qp.lower[~is_apart]], np.r_[qp.high, qp.upper[~is_apart]]]),
        )
        self._solver, self._cold = daqp.Model(), np.zeros(self._sides.shape[1], np.intc)
        self._solver.setup(
            hessian, np.array(qp.q), self._rows, self._sides[1], self._sides[0], self._cold.copy()
        )
        self._known, self._left = dict[bytes, Rank](), WORK / max(len(qp.q) * len(self._cold), LEAST_WORK)
        self.best: Rank = (math.inf, math.inf)
        self.point: Array | None = None

    def _rank(self, state: Array) -> Rank:
        if (key := state.tobytes()) not in self._known:
            self._sides[:, self.columns] = ends = self._scaled[:, self._entries, state]
            self._solver.update(bupper=self._sides[1], blower=self._sides[0])
            v, value, flag, _ = self._solver.solve()
            miss = 0.0
            for at, counts, _, most in self._groups:
                miss += max(int(counts[np.arange(len(at)), state[at]].sum()) - most, 0)
            if len((apart := self._apart)[0]):
                miss += _miss(apart[0] @ ends[0], apart[0] @ ends[0], *apart[1:])
            if flag <= 0:
                self._solver.update(sense=self._cold.copy())
                terms = np.nan_to_num(
                    self._rows * self._sides[:, None, : len(v)], posinf=math.inf, neginf=-math.inf
                )
                reach = terms.min(axis=0).sum(axis=1), terms.max(axis=0).sum(axis=1)
                value, miss = math.inf, miss + MISSED + _miss(*reach, *self._sides[:, len(v) :])
            self._known[key], self._left = (miss, value), self._left - 1
            if (miss, value) < self.best:
                self.best, self.point = (miss, value), None if miss else np.clip(v, *self._sides[:, : len(v)])
        return self._known[key]

    def _nearest(self, x: Array) -> Array:
        values = x[self.columns]
        misses = np.maximum(np.maximum(self._ends[0] - values[:, None], values[:, None] - self._ends[1]), 0.0)
        for at, counts, zeros, most in self._groups:
            dropped = np.argsort(-np.abs(values[at] - zeros), kind="stable")[most:]
            misses[at[dropped]] = np.where(counts[dropped], math.inf, misses[at[dropped]])
        return np.asarray(misses.argmin(axis=1))

    def _neighbours(self, state: Array) -> Iterator[tuple[Rank, Move, Array]]:
        def tried(move: Move) -> tuple[Rank, Move, Array]:
            other = state.copy()
            for i, k in move:
                other[i] = k
            return self._rank(other), move, other

        best: list[Move] = []
        for step in (1, -1):
            singles = [
                tried(((i, k + step),))
                for i, k in enumerate(state.tolist())
                if 0 <= k + step < self._counts[i]
            ]
            yield from singles
            best += [move for _, move, _ in sorted(singles, key=lambda one: one[0][::-1])[:PAIRED]]
        yield from (tried(a + b) for a, b in itertools.combinations(best, 2) if a[0][0] != b[0][0])

    def run(self, start: Array) -> None:
        state, rests, idle = self._nearest(start), np.zeros(len(self.columns)), 0
        record = self._rank(state)
        for count in itertools.count(1):
            if idle >= PATIENCE or self._left <= 0 or limits.is_over():
                return
            allowed = [
                one
                for one in self._neighbours(state)
                if one[0] < record or all(rests[i] < count for i, _ in one[1])
            ]
            if not allowed:
                return
            rank, move, state = min(allowed, key=lambda one: one[0])
            record, idle = min(record, rank), 0 if rank < record else idle + 1
            rests[[i for i, _ in move]] = count + TENURE


def _miss(least: Array, most: Array, lower: Array, upper: Array) -> float:
    misses = np.maximum(least - upper, lower - most)
    return round(float(misses[misses > MISSED].sum()), 9)
