"""Semismooth Newton-CG on the dual of: project v on one set C under equations E x = b.

With x(λ) = P_C(v − Eᵀλ), a step solves (E J Eᵀ + ε) d = E x − b, where J is the projection's derivative.
See Qi and Sun, "A quadratically convergent Newton method for computing the nearest correlation matrix".
It is a poor choice when the equations touch C only at its boundary.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from nearpoint import maps
from nearpoint.backends import costs
from nearpoint.backends.method import Bid, Context, Iterate, Iterates, Method, Refusal
from nearpoint.backends.newton.inexact import SHARE, Allowance
from nearpoint.core.data import EPS, TINY, Array, SparseArray, largest, norm
from nearpoint.core.forms import Approximation, Block, Candidate, Convex
from nearpoint.functions.pieces import Interval, Member
from nearpoint.linalg.conjugate_gradients import conjugate_gradients
from nearpoint.linalg.gram import weighted_gram
from nearpoint.linalg.kkt import cholesky
from nearpoint.linalg.newton import damped_step
from nearpoint.maps import Gather, LinearMap
from nearpoint.sets.interface import Derivative, HermitianPSD

CG_STEPS = 200  # rows that need more are better factorised
DENSE_SIDE = 200  # up to this many equations over a box, the Newton matrix is factorised
DENSE_ENTRIES = 200_000  # of the equations: from so few, dense columns are picked faster than sparse ones
CROWDED = 0.2  # with more of a box's entries free than this, products use the whole map
SAME_LENGTH = 1e-12  # columns whose squared lengths differ by this share differ by rounding
# The accuracy of a direction follows the error from here down, which keeps the rate quadratic.
COARSEST = 0.02
MARGIN = 0.01  # but no step aims at an error below this share of the tolerance
# The ridge over the diagonal: this share of the error, and enough for dependent rows.
RIDGE, LEAST_RIDGE = 1e-3, 1e-12
LEAST_DAMPING, MOST_DAMPING = 1e-6, 1e3  # a factor on that share, which a short step raises
RELIEF = 10  # and a full step divides by this
UNSERVED = 1e-14  # a diagonal entry this small is rounding, since the rows have length 1

Product = Callable[[Array], Array]


class Parts(NamedTuple):
    """The set's block, and the blocks of equations with the rows of each that are in use."""

    region: int
    equations: list[tuple[int, Array | slice]]


def parts_of(form: Convex) -> Parts | str:
    """The set and the equations, or why the problem is not of that shape."""
    program, scaling = form.program, form.program.objective.scaling
    inputs = (*program.blocks, "uniform" if isinstance(scaling, float) else scaling)
    return program.memo.get("newton parts", inputs, lambda: _parts(form))


def _parts(form: Convex) -> Parts | str:
    program = form.program
    if program.objective.scaling is None or not all(block.piece.is_set for block in program.blocks):
        return "its objective is not a weighted distance"
    blocks = form.projection(False).blocks
    regions = [k for k, block in enumerate(blocks) if not isinstance(block.piece, Interval)]
    region = regions[0] if regions else program.bounds
    equations: list[tuple[int, Array | slice]] = []
    for k, block in enumerate(blocks):
        if k != region and isinstance(rows := block.piece, Interval):
            fixed = rows.lower == rows.upper
            if np.count_nonzero(fixed) * 2 != np.count_nonzero(np.isfinite([rows.lower, rows.upper])):
                return f"{block.name} is not an equation, and there is room for only one set"
            equations.append((k, slice(None) if fixed.all() else np.flatnonzero(fixed)))
    if region is None or len(regions) > 1 or not equations:
        return "it needs exactly one set, and equations"
    block = blocks[region]
    if not block.piece.traits.has_prox or not _is_direct(block):
        return f"{block.name} is not a set that x can be projected on in one step"
    if regions and not all(blocks[k].map.explicit for k, _ in equations):
        return "its equations are matrix-free"
    return Parts(region, equations)


def _is_direct(block: Block) -> bool:
    """Whether x + Aᵀ(P(Ax) − Ax)/‖A‖² is the projection on the block's set."""
    operator, piece = block.map, block.piece
    if not isinstance(operator, Gather):
        return False
    if operator.identity:
        return True
    used = operator.gram[operator.gram > 0]
    if not used.size or used.max() > (1 + SAME_LENGTH) * used.min():
        return False
    if len(used) == operator.shape[0]:
        return True
    if isinstance(piece, Member) and isinstance(piece.set, HermitianPSD):
        probe = piece.inside(operator.matvec(np.random.default_rng(0).random(operator.shape[1]))).reshape(
            piece.batch
        )
        is_hermitian = (probe[:, 0] == probe[:, 0].mT).all() and (probe[:, 1] == -probe[:, 1].mT).all()
        return bool(is_hermitian) and 2 * len(used) == piece.size
    if not (isinstance(piece, Member) and piece.traits.keeps_symmetry and len(piece.batch) == 3):
        return False
    count, rows, columns = piece.batch
    arrays = [
        a.reshape(piece.batch) for a in (operator.positions, operator.weights, piece.offset) if a is not None
    ]
    return (
        rows == columns
        and 2 * len(used) == count * rows * (rows + 1)
        and all((a == a.swapaxes(1, 2)).all() for a in arrays)
    )


class _Point(NamedTuple):
    multipliers: Array
    x: Array
    residual: Array  # E x − b
    normal: Array | None  # the set's multiplier, times ‖A‖²; over a box it is found only when it is asked for
    derivative: Derivative | None


class DualNewton:
    def __init__(self, form: Convex, start: Candidate, context: Context) -> None:
        self.allowance, self.is_stuck = Allowance(context.budget), False
        parts = parts_of(form)
        assert isinstance(parts, Parts)
        self.problem: Approximation = form.projection(False)
        self.parts, self.tol, self.target, blocks = (
            parts,
            context.tol,
            self.problem.target,
            self.problem.blocks,
        )
        self.region, self.gamma = blocks[parts.region], blocks[parts.region].map.norm ** 2

        def stacked() -> list[LinearMap]:
            return [
                blocks[k].map
                if isinstance(rows, slice)
                else maps.compose(Gather(rows, blocks[k].piece.size), blocks[k].map)
                for k, rows in parts.equations
            ]

        self.memo, inputs = form.program.memo, (parts, *(block.map for block in blocks))
        self.equations: LinearMap = self.memo.get("newton equations", inputs, lambda: maps.stack(stacked()))
        self.right = np.concatenate([blocks[k].piece.lower[rows] for k, rows in parts.equations])  # type: ignore[attr-defined]
        if isinstance(box := self.region.piece, Interval):
            self.sides = self.memo.get("newton sides", (box,), lambda: (_brief(box.lower), _brief(box.upper)))
        self.length = norm(self.target)
        y = self.problem.restate(start)
        self.point = self._at(np.concatenate([y[k][rows] for k, rows in parts.equations]))
        self.damping = 1.0

    def _at(self, multipliers: Array) -> _Point:
        operator, piece = self.region.map, self.region.piece
        x = self._shifted(multipliers)
        normal = derivative = None
        # Each new array of a large problem costs more in page faults than its arithmetic does.
        if isinstance(piece, Interval):
            lower, upper = self.sides
            x = x if lower is None else np.maximum(x, lower, out=x)
            x = x if upper is None else np.minimum(x, upper, out=x)
        else:
            _, normal, derivative = piece.linearize(operator.matvec(x), 1.0)
            x = x - operator.rmatvec(normal) / self.gamma
        return _Point(multipliers, x, self.equations.matvec(x) - self.right, normal, derivative)

    def _shifted(self, multipliers: Array) -> Array:
        """v − Eᵀλ, as a new array."""
        shifted = np.array(self.target)
        self.equations.add_rmatvec(-multipliers, shifted)
        return shifted

    def __iter__(self) -> Iterates:
        while not self.is_stuck:
            yield Iterate(
                self.step(), self.candidate, struggling=self.allowance.struggling, work=self.allowance.work
            )
        return None

    def step(self) -> float:
        point = self.point
        size = norm(point.x)
        # Most answers are far from the target or small beside it, and then no difference need be formed.
        moved = norm(point.x - self.target) if 2 * size > self.length else size
        scale = min(size, moved) or norm(self.right) or 1.0
        error = norm(point.residual) / scale
        if not error:
            return 0.0
        ridge = self.damping * RIDGE * min(error, 1.0) + LEAST_RIDGE
        direction = self._direction(point, ridge, min(max(error, MARGIN * self.tol / error), COARSEST))
        rounding = (
            EPS * (size + (self.length if point.normal is None else norm(point.normal))) * norm(direction)
        )

        def along(t: float) -> tuple[_Point, float]:
            trial = self._at(point.multipliers + t * direction)
            slope = -float(trial.residual @ direction)
            return trial, 0.0 if abs(slope) <= rounding else slope

        if (found := damped_step(along, -float(point.residual @ direction))) is None:
            self.is_stuck = True
            return error
        t, self.point, _ = found
        damping = self.damping / t if t < 1 else self.damping / RELIEF
        self.damping = min(max(damping, LEAST_DAMPING), MOST_DAMPING)
        # The checker judges row by row.
        return largest(self.point.residual) * math.sqrt(len(self.right)) / scale

    def _direction(self, point: _Point, ridge: float, accuracy: float) -> Array:
        """The d with (E J Eᵀ + ε) d = E x − b. Over a box, J keeps the entries that are free."""
        piece, equations = self.region.piece, self.equations
        if not isinstance(piece, Interval):
            if (matrix := self._gram_through_set(point)) is None:
                return self._iterated(*self._through_set(point), ridge, accuracy)
        else:
            lower, upper = self.sides
            free = point.x > (-np.inf if lower is None else lower)
            if upper is not None:
                free &= point.x < upper
            if not (equations.explicit and equations.shape[0] <= DENSE_SIDE):
                return self._iterated(*self._through_box(free), ridge, accuracy)
            matrix = self._gram(free)
        matrix.flat[:: len(matrix) + 1] += _ridges(matrix.diagonal(), ridge)
        return point.residual if (solve := cholesky(matrix, [0.0])) is None else solve(point.residual)

    def _iterated(self, product: Product, diagonal: Array, ridge: float, accuracy: float) -> Array:
        """The direction by conjugate gradients."""
        ridges, products = _ridges(diagonal, ridge), 0

        def counted(h: Array) -> Array:
            nonlocal products
            products += 1
            return product(h) + ridges * h

        each = 2 * self.equations.cost + self.region.piece.cost / 4 + 2 * costs.CALL_COST
        limit = self.allowance.affordable(each, CG_STEPS)
        direction = conjugate_gradients(
            counted, self.point.residual, accuracy, limit, diagonal + ridges + TINY
        )
        self.allowance.account(
            products, each, limit, self.equations.explicit and isinstance(self.region.piece, Interval)
        )
        return direction

    def _gram(self, free: Array) -> Array:
        """E J Eᵀ over a box, written out."""
        equations = self.equations
        if len(free) * equations.shape[0] <= DENSE_ENTRIES:
            columns = self.memo.get("dense equations", (equations,), equations.dense)[:, free]
            return columns @ columns.T
        if equations.kind == "dense":
            return weighted_gram(equations.dense().T[free], np.ones(np.count_nonzero(free)))
        return weighted_gram(
            self.memo.get("equations' columns", (equations,), lambda: equations.T.sparse), 1.0 * free
        )

    def _through_box(self, free: Array) -> tuple[Product, Array]:
        """The product with E J Eᵀ over a box, and about its diagonal."""
        equations, share = self.equations, np.count_nonzero(free) / len(free)
        if share > CROWDED or equations.entries == np.inf:
            mask = free.astype(float)
            return lambda h: equations.matvec(mask * equations.rmatvec(h)), np.full(equations.shape[0], share)
        columns = equations.columns(np.flatnonzero(free))
        back, diagonal = columns.T, np.bincount(columns.indices, columns.data**2, columns.shape[0])
        return lambda h: columns @ (back @ h), np.asarray(diagonal, float)

    def _through_set(self, point: _Point) -> tuple[Product, Array]:
        """The same over any other set. J is 1 on the entries that the set does not hold."""
        assert point.derivative is not None
        inside, outside = self.memo.get(
            "split equations", (self.equations, self.region.map), self._split_equations
        )
        within, diagonal = point.derivative.gram(inside)
        if not outside.nnz:
            return within, diagonal
        diagonal = diagonal + outside.power(2) @ np.ones(outside.shape[1])
        return lambda h: within(h) + outside @ (outside.T @ h), diagonal

    def _gram_through_set(self, point: _Point) -> Array | None:
        """E J Eᵀ written out, if it is so small that conjugate gradients would cost more in calls."""
        if (
            self.equations.shape[0] * self.region.piece.size > DENSE_ENTRIES
            or self.equations.shape[0] > DENSE_SIDE
        ):
            return None

        def written() -> tuple[Array, Array]:
            inside, outside = self._split_equations()
            return inside.toarray(), (outside @ outside.T).toarray()

        assert point.derivative is not None
        inside, rest = self.memo.get("dense split", (self.equations, self.region.map), written)
        return None if (within := point.derivative.dense_gram(inside)) is None else within + rest

    def _split_equations(self) -> tuple[SparseArray, SparseArray]:
        """E on the set's own entries, and on the entries of x that it does not hold."""
        operator, rows = self.region.map, self.equations.sparse
        assert isinstance(operator, Gather)
        inside = sp.csr_array((operator.sparse @ rows.T).T) / self.gamma**0.5
        return inside, rows[:, np.flatnonzero(operator.gram == 0)]

    def candidate(self) -> Candidate:
        point, first = self.point, 0
        y = [np.zeros(block.piece.size) for block in self.problem.blocks]
        normal = self._shifted(point.multipliers) - point.x if point.normal is None else point.normal
        y[self.parts.region] = normal / self.gamma
        for k, rows in self.parts.equations:
            count = len(y[k][rows])
            y[k][rows], first = point.multipliers[first : first + count], first + count
        return Candidate(self.problem.to_user.matvec(point.x), self.problem.recover(point.x, y))


def _brief(side: Array) -> Array | None:
    """One side of a box: a number if all its entries agree, and None if that is infinite."""
    if not side.size or side.min() < side.max():
        return side
    return float(side[0]) if np.isfinite(side[0]) else None


def _ridges(diagonal: Array, ridge: float) -> Array:
    """ε for each equation. One that no free entry serves gets a step as if one did."""
    return np.where(diagonal > UNSERVED, ridge * diagonal, max(float(diagonal.sum()) / len(diagonal), ridge))


def bid(form: Convex) -> Bid | Refusal:
    if isinstance(parts := parts_of(form), str):
        return Refusal(parts)
    why = "it is one set under equations, so the dual is smooth"
    return Bid(
        "lead",
        why,
        step_cost=lambda: 2 * costs.sweep(form.program),
        share=SHARE,
        max_iter=300,
        first_review=32,
    )


DUAL_NEWTON = Method("dual_newton", bid, DualNewton)
