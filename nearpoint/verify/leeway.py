"""How much value a stationarity residual can still hide.

Multipliers that leave a residual r bound the optimum only once r is gone. It goes if the multipliers change
by δ with Σ Aᵀδ = −r, and each block can spare some change at little cost to the bound: its leeway. With
δ = S v scaled so that ‖v‖ = 1 costs the whole budget, the cost of r is that of the shortest such v. That is
a Newton decrement, which no change of variables alters, so nearly parallel columns cannot hide an error.

The solve that finds v is not believed. What it leaves of r is charged entry by entry, and is free only
within the rounding error of Σ Aᵀy. That is a change of A in its last digits, and so costs what rounding
costs at a true solution, wherever the judged point may be.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol

import numpy as np

from nearpoint import maps
from nearpoint.data import EPS, TINY, Array, frozen, largest, norm, with_entries
from nearpoint.forms import Block, Program
from nearpoint.functions.catalogue import Entrywise, Norm, SumSquares
from nearpoint.functions.pieces import Interval, Piece, Term
from nearpoint.maps import Gather, LinearMap
from nearpoint.verify.gram import FEW_COLUMNS, Gram
from nearpoint.verify.pairs import Pair, cut_of

LAST_DIGITS = 8 * EPS  # the error of Σ Aᵀy, relative to the magnitudes of its terms
# A row's multiplier changes for free while it keeps its sign. A large problem offers only this share of the
# largest one, since its factorisation is too coarse to see the other blocks beside more.
ROW_SHARE = 1e-4
PLAIN_STEPS = 2000  # of conjugate gradients, where nothing can be factorised
FACTORED_STEPS = 40
BRIEF_STEPS = 60  # that a large problem is given before its fill is even looked at
ALONE = 0.999  # the share of its diagonal past which an entry is left out of a factorisation
LARGEST_TURN = 1e-3  # of a curved block's multiplier, however little its image seems able to move
AMPLE = 1e5  # times the residual: the leeway that a row keeps for a second try
HOPELESS = 4.0  # budgets
SECANT_TRIES = 8

Product = Callable[[Array], Array]


class Spare(Protocol):
    """The matrix N = Σ AᵀS²A of all the blocks' leeway."""

    diagonal: Array

    def product(self, direction: Array) -> Array: ...

    def preconditioners(self, ridge: Array, residual: Array) -> Iterator[tuple[Product, int]]:
        """Approximate inverses of N + ridge, the cheapest first, each with the steps that it is worth.

        Between two of them it may give up leeway that this residual has no use for, which changes N.
        """


class Columns(NamedTuple):
    """What each entry of x can take of a residual by itself."""

    rounding: Array
    weights: Array  # of the objective's diagonal part
    below: Array  # the distance to the lower bound
    above: Array

    def cost(self, residual: Array) -> float:
        excess = np.abs(residual) - self.rounding
        over = ~(excess <= 0)
        excess, room = excess[over], np.where(residual > 0, self.below, self.above)[over]
        return float(np.minimum(excess * room, excess**2 / (2 * self.weights[over])).sum())


def implied_room(program: Program) -> Array:
    """How far rows with no negative entry, such as a budget, let each entry rise above its lower bound."""
    box, room = program.box, np.full(program.size, np.inf)
    for k, block in enumerate(program.blocks):
        inner, rows = block.map, block.piece
        if box is None or k == program.bounds or not (isinstance(rows, Interval) and inner.explicit):
            continue
        floored = np.isfinite(box.lower)
        usable = np.isfinite(rows.upper) & (inner.matvec(1.0 * floored) >= (1 - EPS**0.5) * inner.row_sums)
        if len(chosen := np.flatnonzero(usable)):
            matrix = inner.sparse[chosen]
            lowest = with_entries(
                frozen(matrix), matrix.data * np.where(matrix.data > 0, box.lower[matrix.indices], np.nan)
            )
            slacks = np.repeat(rows.upper[chosen] - lowest @ np.ones(len(room)), np.diff(matrix.indptr))
            np.fmin.at(room, matrix.indices, np.maximum(slacks, 0.0) / np.abs(matrix.data))
    return room


def share_of_budget(
    residual: Array, held: Array, columns: Columns, units: Array, budget: float, spare: Callable[[], Spare]
) -> float:
    """The cost of a residual over the budget. `held` is the bounds' multiplier, which is not in the residual."""
    least = columns.cost(residual) / budget
    if least <= 1:
        return least
    width = (columns.below + columns.above) * len(residual) ** 0.5
    ridge = (columns.rounding / 4) ** 2 + 2 * budget * columns.weights
    ridge += np.where(width > 0, budget / width, ROW_SHARE * largest(residual * units) / units) ** 2
    ridge += held**2
    blocks = spare()
    for precondition, steps in blocks.preconditioners(ridge, residual + held):
        for solution, taken in _descent(blocks.product, precondition, ridge, residual + held, steps):
            energy = abs(float(solution @ taken))  # ‖v‖², in which a square's cost is linear
            least = min(least, max(energy, energy**0.5) + columns.cost(residual - taken) / budget)
            if least <= 1:
                return least
            if energy > HOPELESS:  # it only grows
                return min(least, max(energy, float(solution @ (residual + held))))
    return least


def _descent(
    product: Product, precondition: Product, ridge: Array, right: Array, steps: int
) -> Iterator[tuple[Array, Array]]:
    """Conjugate gradients on (N + ridge) d = right. Each step gives d and N d.

    N d is summed from the products, so it is the force of some change δ however inexact they are.
    """
    solution, taken, left = np.zeros_like(right), np.zeros_like(right), right
    direction = precondition(left)
    for _ in range(steps):
        force = product(direction)
        image = force + ridge * direction
        curvature = float(direction @ image)
        if not 0 < curvature < math.inf:
            return
        length = float(direction @ left) / curvature
        solution, taken, left = solution + length * direction, taken + length * force, left - length * image
        yield solution, taken
        fresh = precondition(left)
        direction = fresh - float(fresh @ image) / curvature * direction


class Leeway:
    """The leeway of a program's blocks at exact pairs. `size` is that of the objective's parts together."""

    def __init__(
        self, program: Program, x: Array, pairs: dict[int, Pair], units: Array, budget: float, size: float
    ) -> None:
        objective = program.objective
        self.parts: list[tuple[LinearMap, Array]] = []  # each map with its S²
        self.matrix, self.budget, self.fill = objective.matrix, budget, program.fill
        self.size, self.units, self.secants = len(x), units, list[Product]()
        if objective.factor is not None:
            self.parts.append((objective.factor, np.full(objective.factor.shape[0], 2 * budget)))
        share = budget / max(sum(not isinstance(b.piece, Interval) for b in program.blocks), 1) ** 0.5
        for k, pair in pairs.items():
            block = program.blocks[k]
            scale = _scale(block, x, pair, units, share, size)
            if scale.any():
                self.parts.append((block.map, scale**2))
            if pair.cut is not None and not block.piece.is_set:
                self.secants.append(_secant(block, x, share))
        self._sum_diagonals()

    def _sum_diagonals(self) -> None:
        units, budget = self.units, self.budget
        self.diagonal, self.apart = np.zeros(self.size), np.zeros(self.size)  # all, and what no row couples
        for inner, squares in self.parts:
            own = inner.squared.rmatvec(squares)
            self.diagonal += own
            self.apart += own if isinstance(inner, Gather) else 0.0
        if (matrix := self.matrix) is not None:
            self.diagonal += (
                2 * budget * (np.abs(maps.diagonal_of(matrix)) if matrix.explicit else matrix.row_norms)
            )
        for secant in self.secants:
            self.diagonal += norm(units * secant(units)) / self.size**0.5 / units**2

    def product(self, direction: Array) -> Array:
        total = (
            np.zeros_like(direction)
            if self.matrix is None
            else 2 * self.budget * self.matrix.matvec(direction)
        )
        for inner, squares in self.parts:
            total = total + inner.rmatvec(squares * inner.matvec(direction))
        return sum((secant(direction) for secant in self.secants), total)

    def preconditioners(self, ridge: Array, residual: Array) -> Iterator[tuple[Product, int]]:
        yield from self._inverses(ridge)
        if len(ridge) > FEW_COLUMNS and self._narrow(AMPLE * norm(residual * self.units)):
            yield from self._inverses(ridge, factors_only=True)

    def _narrow(self, force: float) -> bool:
        """Let no row offer more than this force, and tell whether one did.

        Beside far more, as the equations of a long trajectory offer, a factorisation cannot see the other blocks.
        """
        before = self.diagonal
        for k, (inner, squares) in enumerate(self.parts):
            if not isinstance(inner, Gather):
                most = force / np.maximum(maps.row_norms_in(inner, self.units), TINY**0.25)
                self.parts[k] = inner, np.minimum(squares, most**2)
        self._sum_diagonals()
        return bool((self.diagonal < before / 4).any())

    def _inverses(self, ridge: Array, factors_only: bool = False) -> Iterator[tuple[Product, int]]:
        diagonal, apart, n = self.diagonal + ridge + TINY, self.apart + ridge, len(ridge)
        parts = [(inner, squares) for inner, squares in self.parts if not isinstance(inner, Gather)]
        system = Gram(parts, self.matrix, 2 * self.budget, apart, diagonal)
        if n > FEW_COLUMNS and not self.secants and not factors_only:
            # Entries at a bound or a kink have a leeway of their own that dwarfs their coupling.
            coupled = np.flatnonzero(apart < ALONE * diagonal)
            if solve := system.among(coupled, BRIEF_STEPS / 3):
                yield solve, FACTORED_STEPS
            else:
                yield (lambda left: left / diagonal), BRIEF_STEPS
                if len(coupled) < n / 2 and (solve := system.among(coupled, PLAIN_STEPS / 4)):
                    yield solve, FACTORED_STEPS
        cost = math.inf if self.secants else system.cost(self.fill)
        if cost > (BRIEF_STEPS if n > FEW_COLUMNS else 1) and not factors_only:
            yield (lambda left: left / diagonal), int(min(cost, PLAIN_STEPS))
        if cost < math.inf and (solve := system.factorised()) is not None:
            yield solve, FACTORED_STEPS


def _scale(block: Block, x: Array, pair: Pair, units: Array, budget: float, size: float) -> Array:
    """S, for each row of a block. A change δ costs δ times the way that the block's image may still move."""
    piece = block.piece
    if isinstance(piece, Interval):
        lengths = maps.row_norms_in(block.map, units)
        offered = largest(pair.y * lengths) / np.where(lengths > 0, lengths, np.inf)
        offered *= ROW_SHARE if len(x) > FEW_COLUMNS else 1.0
        return np.where(piece.lower == piece.upper, offered, np.minimum(np.abs(pair.y), offered))
    inside = piece.inside(block.map.matvec(x))
    if isinstance(piece, Term) and piece.has_prox:
        scale = _of_term(piece, inside, pair.y, budget, size)
        # Under any other map, so wide a range of scales would defeat the factorisation.
        is_direct = isinstance(block.map, Gather)
        return np.maximum(scale, _at_kinks(piece, piece.rows(inside), pair.y, budget)) if is_direct else scale
    pressure = pair.pressure or norm(pair.y)
    scale = pressure * min(budget / (max(pressure * norm(inside), size) or math.inf), LARGEST_TURN)
    return np.full(piece.size, max(scale, budget / _diameter(piece)))


def _diameter(piece: Piece) -> float:
    count: int = getattr(piece, "batch", (1,))[0]
    return 2 * piece.radius * math.sqrt(count)


def _of_term(term: Term, inside: Array, y: Array, budget: float, size: float) -> Array:
    """No run can move by much more than the whole value allows, and curvature holds it closer still."""
    function, runs = term.function, term.rows(inside)
    pressure = np.linalg.norm(term.rows(y), axis=1) if function.smooth else term.weights
    way = max(norm(pressure * np.linalg.norm(runs, axis=1)), size / len(runs) ** 0.5)
    squares = (pressure * min(budget / (way or math.inf), LARGEST_TURN)) ** 2
    if isinstance(function, SumSquares):
        squares += 4 * budget * term.weights
    elif isinstance(function, Entrywise):
        bend = 2 * budget * term.weights * np.nan_to_num(function.curvature(inside), posinf=0.0)
        squares += np.minimum(bend, (term.weights * function.reach(inside)) ** 2)
    return np.repeat(np.sqrt(squares), term.run)


def _at_kinks(term: Term, runs: Array, y: Array, budget: float) -> Array:
    """A subgradient may move within its bounds, at the cost of that move times the run's distance from the kink."""
    function = term.function
    if len(function.facets) == 2 and not function.shared_bound:
        weights, distances = np.repeat(term.weights, term.run), np.abs(runs).ravel()
        margins = np.minimum(max(function.facets) * weights - y, y - min(function.facets) * weights)
    elif isinstance(function, Norm) and function.p == 2:
        distances = np.repeat(np.linalg.norm(runs, axis=1), term.run)
        margins = np.repeat(term.weights - np.linalg.norm(term.rows(y), axis=1), term.run)
    else:
        return 0.0
    return np.minimum(margins / 2, budget / 4 / len(y) ** 0.5 / (distances + TINY))


def _secant(block: Block, x: Array, budget: float) -> Product:
    """The curvature of a term that is known by its gradients, over a step that changes it by the budget."""
    image = block.map.matvec(x)
    slope = cut_of(block.piece, image)[1]

    def product(direction: Array) -> Array:
        course = block.map.matvec(direction)
        t = EPS**0.25 * (norm(image) or 1.0) / (norm(course) or math.inf)
        for _ in range(SECANT_TRIES if t else 0):
            change = cut_of(block.piece, image + t * course)[1] - slope
            rise = t * float(course @ change)
            if budget / 10 <= rise <= 10 * budget:
                half = cut_of(block.piece, image + t / 2 * course)[1] - slope
                if abs(2 * t * float(course @ half) - rise) <= rise / 10:  # a kink is no curvature
                    return block.map.rmatvec(2 * budget / t * change)
                break
            t *= min(max((budget / max(rise, TINY)) ** 0.5, 1e-4), 1e4) if math.isfinite(rise) else 1e-2
        return np.zeros_like(direction)

    return product
