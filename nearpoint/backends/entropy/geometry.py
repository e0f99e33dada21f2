"""A program as a Bregman projection: the least Σ w·v·(log v − origin − 1) with rows and v between their sides.

With multipliers λ for the rows, log v = origin − Aᵀλ / w, clipped to the bounds. An entry may be Euclidean instead,
and then v itself has that form. A loose entry has neither an entropy nor a square. An entropy or a square of a
combination of entries gets an entry of its own.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from nearpoint import maps
from nearpoint.core.data import EPS, TINY, Array, SparseArray, frozen, scaled_entries, with_entries
from nearpoint.core.forms import Block, Candidate, Program
from nearpoint.functions.catalogue import RelativeEntropy
from nearpoint.functions.pieces import Interval
from nearpoint.functions.term import Term
from nearpoint.maps import Gather

NIL = -750.0  # a logarithm whose exponential is exactly 0
FORCING_ROUNDS = 20


class _Entropy(NamedTuple):
    """A term's rows: each is gain · v[places], with the term's own weight and origin."""

    places: Array | slice
    gains: Array
    weights: Array
    origins: Array


class Held(NamedTuple):
    """x = edge + sign · v, where an entropy acts on the entry. `by_block` has the blocks that do."""

    by_block: dict[int, Gather]
    signs: Array
    edges: Array


def _entropy(block: Block) -> RelativeEntropy | None:
    function = block.piece.function if isinstance(block.piece, Term) else None
    return function if isinstance(function, RelativeEntropy) else None


def held_of(program: Program) -> Held | str:
    """The entries' entropies, or why the problem is no Bregman projection."""
    if not any(map(_entropy, program.blocks)):
        return "its objective has no entropy"
    goal, box = program.objective, program.box
    inputs = (*program.blocks, goal.weights, goal.factor, goal.matrix)
    found: Held | str = program.memo.get("entropies", inputs, lambda: _held(program))
    if isinstance(found, Held) and box is not None and goal.linear is not None:
        is_bounded = np.isfinite(box.lower) | np.isfinite(box.upper)
        if (is_bounded & (found.signs == 0) & (goal.weights == 0) & (goal.linear != 0)).any():
            return "a slack has a linear price, whose kink stalls Newton steps"
    return found


def _held(program: Program) -> Held | str:
    goal, found = program.objective, Held({}, np.zeros(program.size), np.zeros(program.size))
    for k, block in enumerate(program.blocks):
        if not (isinstance(block.piece, Interval) or _entropy(block)) or not block.map.explicit:
            return f"{block.name} is neither an entropy nor rows that can be written out"
        if (
            _entropy(block)
            and (operator := maps.as_gather(block.map)) is not None
            and np.all(operator.weight)
        ):
            signs, edges = found.signs.copy(), found.edges.copy()
            sign, edge = (
                np.sign(operator.weight),
                -block.piece.inside(np.zeros(block.piece.size)) / operator.weight,
            )
            signs[operator.index], edges[operator.index] = sign, edge
            agrees = (signs[operator.index] == sign).all() and (edges[operator.index] == edge).all()
            if agrees and ((found.signs == 0) | ((signs == found.signs) & (edges == found.edges))).all():
                found = Held({**found.by_block, k: operator}, signs, edges)
    if goal.matrix is not None or not goal.explicit or ((found.signs != 0) & (goal.weights > 0)).any():
        return "an entry has both an entropy and a square of its own, or the objective has a quadratic form"
    if np.count_nonzero(found.signs) <= np.count_nonzero((found.signs == 0) & (goal.weights == 0)):
        return "most entries have no entropy of their own"
    return found


class Geometry:
    """`matrix` has the rows of the blocks in `spans`, and then those of the least squares."""

    def __init__(self, program: Program, held: Held) -> None:
        goal, box, n = program.objective, program.box, program.size
        self.program, self.edges, self.signs = program, held.edges, np.where(held.signs < 0, -1.0, 1.0)
        self.terms: dict[int, _Entropy] = {}
        self.spans: dict[int, slice] = {}
        operators, sides, flat, extra, m, width = [], [], [held.signs == 0], [], 0, n
        blocks = [*program.blocks, *goal.coupled_terms()]
        for k, block in enumerate(blocks):
            piece, operator, function = block.piece, held.by_block.get(k), _entropy(block)
            if function is not None:
                assert isinstance(piece, Term)
                index = slice(width, width + piece.size) if operator is None else operator.index
                gains = 1.0 if operator is None else np.abs(operator.weight)
                self.terms[k] = _Entropy(index, gains, piece.weights, function.origin)
            if operator is not None or k == program.bounds:
                continue
            self.spans[k], m = slice(m, m + piece.size), m + piece.size
            operators.append(block.map.sparse)
            if isinstance(piece, Interval):
                sides.append([piece.lower, piece.upper])
            else:
                sides.append([-piece.inside(np.zeros(piece.size))] * 2)
                flat.append(np.full(piece.size, function is None))
                extra.append(np.arange(m - piece.size, m))
                width += piece.size
        matrix = (
            sp.vstack([sp.csr_array((0, n)), *operators], format="csr")
            if len(operators) != 1
            else operators[0]
        )
        self.lower, self.upper = np.hstack([np.zeros((2, 0)), *sides]) - matrix @ self.edges
        matrix = scaled_entries(matrix, 1.0, self.signs) if (self.signs < 0).any() else matrix
        if extra:
            matrix = sp.hstack([matrix, -Gather(np.concatenate(extra), m).sparse.T], format="csr")
        self.matrix: SparseArray = frozen(matrix)
        self.flat = np.flatnonzero(np.concatenate(flat))  # the Euclidean entries

        self.weights, weighted_origin = np.zeros(width), np.zeros(width)
        self.weights[self.flat] = np.r_[goal.weights, np.ones(width - n)][self.flat]
        weighted_origin[:n] = goal.weights * goal.center - (
            0.0 if goal.linear is None else self.signs * goal.linear
        )
        for index, gains, weights, origins in self.terms.values():
            onto = Gather(index, width)
            self.weights += onto.scatter(weights * gains)
            weighted_origin += onto.scatter(weights * gains * (origins - np.log(gains)))
        self.loose = np.flatnonzero(
            self.weights == 0
        )  # the method gives these a weight, about where they stand
        self.weights[self.loose] = 1.0
        self.origins = weighted_origin / self.weights

        self.least, self.most = np.zeros(width), np.full(width, np.inf)
        self.least[self.flat] = -np.inf
        if box is not None:
            ends = self.signs * (box.lower - self.edges), self.signs * (box.upper - self.edges)
            self.least[:n], self.most[:n] = np.maximum(self.least[:n], np.minimum(*ends)), np.maximum(*ends)
        self.most[self.origins == -np.inf] = 0.0
        self.origins[self.origins == -np.inf] = NIL
        self.forced = self._forced_entries()

    def _forced_entries(self) -> list[tuple[Array, Array, Array]]:
        """Hold at 0 the entries of each row that can be met in no other way, as under a total of 0.

        Returns for each round those rows, the signs of their multipliers, and the entries.
        """
        rounds: list[tuple[Array, Array, Array]] = []
        matrix, is_zero = self.matrix, (self.least == 0) & (self.most > 0)
        is_zero[self.flat] = False
        rising, falling = (with_entries(matrix, np.maximum(sign * matrix.data, 0.0)) for sign in (1, -1))
        least, most = np.maximum(self.least, -1 / TINY**0.5), np.minimum(self.most, 1 / TINY**0.5)
        for _ in range(FORCING_ROUNDS):
            lowest, highest = rising @ least - falling @ most, rising @ most - falling @ least
            signs = 1.0 * (lowest >= self.upper - 4 * EPS * np.abs(self.upper))
            signs -= highest <= self.lower + 4 * EPS * np.abs(self.lower)
            if not signs.any():
                break
            entries = is_zero & (rising.T @ (signs > 0) + falling.T @ (signs < 0) > 0)
            if not entries.any():
                break
            self.most[entries] = most[entries] = is_zero[entries] = 0
            rounds.append((np.flatnonzero(signs), signs[signs != 0], entries))
        return rounds

    def inward(self, candidate: Candidate) -> Array:
        """The rows' multipliers."""
        multipliers = np.zeros(len(self.lower))
        for k, span in self.spans.items():
            multipliers[span] = candidate.y[k] if k < len(candidate.y) else 0.0
        for rows, _, _ in self.forced:
            multipliers[rows] = 0.0
        is_open = np.isinf(np.where(multipliers > 0, self.upper, self.lower))
        return np.where(is_open, 0.0, multipliers)

    def outward(self, multipliers: Array, logarithms: Array, v: Array) -> Candidate:
        """An infinite multiplier is given as a finite one that takes its row's entries to exactly 0."""
        program, multipliers = self.program, multipliers.copy()
        for rows, signs, entries in self.forced[::-1]:
            part = self.matrix[rows]
            needs = np.where(entries, np.maximum(logarithms - NIL, 0.0) * self.weights, 0.0)
            sizes = with_entries(frozen(part), needs[part.indices] / np.maximum(np.abs(part.data), TINY))
            change = signs * sizes.max(axis=1).toarray()
            multipliers[rows] += change
            logarithms = logarithms - (part.T @ change) / self.weights
        is_nil = v < TINY
        logs = np.where(is_nil, np.where(self.most > 0, logarithms, np.minimum(logarithms, NIL)), np.log(v))
        y = [np.zeros(0)] * len(program.blocks)
        for k, (index, gains, weights, origins) in self.terms.items():
            y[k] = np.where(origins > -np.inf, weights * (logs[index] + (np.log(gains) - origins)), 0.0)
        for k, span in self.spans.items():
            if k < len(y):
                y[k] = multipliers[span]
        x = self.edges + self.signs * v[: program.size]
        if program.bounds is not None:
            bounded = np.where(is_nil, logarithms - logs, logarithms - np.log(v))
            bounded[self.flat] = (logarithms - v)[self.flat]
            y[program.bounds] = (
                self.signs * (self.weights * bounded * ((v == self.least) | (v == self.most)))[: len(x)]
            )
        return Candidate(x, y)
