"""Semismooth Newton-CG on the dual of: project v on one set C under equations E x = b.

With x(λ) = P_C(v − Eᵀλ), a step solves (E J Eᵀ + ε) d = E x − b, where J is the projection's derivative.
See Qi and Sun, "A quadratically convergent Newton method for computing the nearest correlation matrix".
It is a poor choice when the equations touch C only at its boundary.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from nearpoint import maps
from nearpoint.backends.method import Method
from nearpoint.data import EPS, TINY, Array, norm
from nearpoint.forms import Approximation, Block, Candidate, Convex
from nearpoint.functions.pieces import Interval, Member
from nearpoint.maps import Gather, LinearMap
from nearpoint.numerics.conjugate_gradients import conjugate_gradients
from nearpoint.sets.interface import Derivative

CG_STEPS = 200  # rows that need more are better factorised
DENSE_SIDE = 200  # up to this many equations over a box, the Newton matrix is factorised
TRIAL = 60  # Newton steps; one that needs more has met a degenerate problem
BACKTRACKS = 25
CROWDED = 0.2  # with more of a box's entries free than this, products use the whole map


class Parts(NamedTuple):
    """The set's block, and the blocks of equations with the rows of each that are in use."""

    region: int
    equations: list[tuple[int, Array | slice]]


def parts_of(form: Convex) -> Parts | str:
    """The set and the equations, or why the problem is not of that shape."""
    program, units = form.program, form.program.objective.units
    inputs = (*program.blocks, "uniform" if isinstance(units, float) else units)
    return program.memo.get("newton parts", inputs, lambda: _parts(form))


def _parts(form: Convex) -> Parts | str:
    program = form.program
    if program.objective.units is None or not all(block.piece.is_set for block in program.blocks):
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
    if not block.piece.has_prox or not _is_direct(block):
        return f"{block.name} is not a set that x can be projected on in one step"
    if regions and not all(blocks[k].map.explicit for k, _ in equations):
        return "its equations are matrix-free"
    return Parts(region, equations)


def _is_direct(block: Block) -> bool:
    """Whether x + Aᵀ(P(Ax) − Ax)/‖A‖² is the projection on the block's set."""
    inner, piece = block.map, block.piece
    if not isinstance(inner, Gather):
        return False
    if inner.identity:
        return True
    used = inner.gram[inner.gram > 0]
    if not used.size or used.max() > (1 + 1e-12) * used.min():
        return False
    if len(used) == inner.shape[0]:
        return True
    if not (isinstance(piece, Member) and piece.hooks.keeps_symmetry and len(piece.batch) == 3):
        return False
    count, rows, columns = piece.batch
    arrays = [a.reshape(piece.batch) for a in (inner.positions, inner.weights, piece.offset) if a is not None]
    return (
        rows == columns
        and 2 * len(used) == count * rows * (rows + 1)
        and all((a == a.swapaxes(1, 2)).all() for a in arrays)
    )


class _Point(NamedTuple):
    multipliers: Array
    x: Array
    residual: Array  # E x − b
    value: float
    size: float  # of the terms in the value
    normal: Array  # the set's multiplier, times ‖A‖²
    derivative: Derivative | None


class DualNewton(Method):
    """It has no options."""

    name, max_iter, first_review = "dual_newton", 300, 32
    drawback = "one projection is enough"
    lead_steps = TRIAL

    @staticmethod
    def patience(form: Convex, following: type[Method]) -> float:
        return TRIAL

    @staticmethod
    def refusal(form: Any) -> str | None:
        if not isinstance(form, Convex):
            return Method.refusal(form)
        parts = parts_of(form)
        return parts if isinstance(parts, str) else None

    def __init__(self, form: Convex, start: Candidate, tol: float) -> None:
        parts = parts_of(form)
        assert isinstance(parts, Parts)
        self.problem: Approximation = form.projection(False)
        self.parts, self.tol, self.target, blocks = parts, tol, self.problem.target, self.problem.blocks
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
        y = self.problem.restate(start)
        self.point = self._at(np.concatenate([y[k][rows] for k, rows in parts.equations]))
        self.damping = 1.0

    def _at(self, multipliers: Array) -> _Point:
        inner, piece = self.region.map, self.region.piece
        shifted = self.target - self.equations.rmatvec(multipliers) if multipliers.any() else self.target
        derivative = None
        if isinstance(piece, Interval):
            x = piece.clip(shifted)
            normal = gap = shifted - x
        else:
            _, normal, derivative = piece.linearize(inner.matvec(shifted), 1.0)
            gap = inner.rmatvec(normal) / self.gamma
            x = shifted - gap
        terms = (float(x @ x) / 2, float(x @ gap), float(self.right @ multipliers))
        residual = self.equations.matvec(x) - self.right
        return _Point(
            multipliers,
            x,
            residual,
            sum(terms),
            sum(map(abs, terms)) + norm(x) * norm(gap),
            normal,
            derivative,
        )

    def step(self) -> float:
        point = self.point
        scale = min(norm(point.x), norm(point.x - self.target)) or norm(self.right) or 1.0
        error = norm(point.residual) / scale
        if not error:
            return 0.0
        accuracy = max(min(error, 0.02), 0.01 * self.tol / error)
        direction = self._direction(point, self.damping * 1e-3 * min(error, 1.0) + 1e-12, min(accuracy, 0.02))
        descent, t = -float(point.residual @ direction), 1.0
        for _ in range(BACKTRACKS):
            trial = self._at(point.multipliers + t * direction)
            rise = trial.value - point.value
            if rise <= 1e-4 * t * descent + 64 * EPS * point.size:
                break
            t *= min(max(-t * descent / (2 * (rise - t * descent)), 0.1), 0.5)
        else:
            self.exhausted = True
            return error
        self.point, self.damping = (
            trial,
            min(self.damping / t, 1e3) if t < 1 else max(self.damping / 10, 1e-6),
        )
        return norm(trial.residual) / scale

    def _direction(self, point: _Point, ridge: float, accuracy: float) -> Array:
        equations, piece, inner = self.equations, self.region.piece, self.region.map
        product: Callable[[Array], Array]
        if isinstance(piece, Interval):
            free = (piece.lower < point.x) & (point.x < piece.upper)
            share = np.count_nonzero(free) / len(free)
            small = equations.shape[0] <= DENSE_SIDE and equations.explicit
            if small and len(free) * equations.shape[0] <= 200_000:
                picked = self.memo.get("dense equations", (equations,), equations.dense)[:, free]
                return _factorised(picked @ picked.T, ridge, point.residual)
            if not small and (share > CROWDED or equations.entries == np.inf):
                mask, diagonal = free.astype(float), np.full(equations.shape[0], share)

                def product(h: Array) -> Array:
                    return equations.matvec(mask * equations.rmatvec(h))
            else:
                columns = equations.columns(np.flatnonzero(free))
                if small:
                    return _factorised((columns @ columns.T).toarray(), ridge, point.residual)
                back = columns.T
                diagonal = np.asarray(np.bincount(columns.indices, columns.data**2, columns.shape[0]), float)

                def product(h: Array) -> Array:
                    return columns @ (back @ h)
        else:
            assert point.derivative is not None and isinstance(inner, Gather)
            if not hasattr(self, "_lifted"):
                self._lifted = sp.csr_array((inner.sparse @ equations.sparse.T).T) / self.gamma**0.5
                self._outside = equations.sparse[:, np.flatnonzero(inner.gram == 0)]
            within, diagonal = point.derivative.gram(self._lifted)
            outside = self._outside
            diagonal = diagonal + outside.power(2) @ np.ones(outside.shape[1])

            def product(h: Array) -> Array:
                return within(h) + outside @ (outside.T @ h) if outside.nnz else within(h)

        # An equation that no free entry serves gets a step as if one did.
        ridges = np.where(diagonal > 1e-14, ridge * diagonal, max(float(diagonal.mean()), ridge))
        products = 0

        def counted(h: Array) -> Array:
            nonlocal products
            products += 1
            return product(h) + ridges * h

        direction = conjugate_gradients(counted, point.residual, accuracy, CG_STEPS, diagonal + ridges + TINY)
        self.struggling = products >= CG_STEPS and isinstance(piece, Interval) and equations.explicit
        return direction

    def candidate(self) -> Candidate:
        point, first = self.point, 0
        y = [np.zeros(block.piece.size) for block in self.problem.blocks]
        y[self.parts.region] = point.normal / self.gamma
        for k, rows in self.parts.equations:
            count = len(y[k][rows])
            y[k][rows], first = point.multipliers[first : first + count], first + count
        return Candidate(self.problem.to_user.matvec(point.x), self.problem.recover(point.x, y))


def _factorised(matrix: Array, ridge: float, right: Array) -> Array:
    diagonal = matrix.diagonal()
    matrix = matrix + np.diag(
        np.where(diagonal > 1e-14, ridge * diagonal, max(float(diagonal.mean()), ridge))
    )
    return scipy.linalg.lapack.dposv(matrix, right)[1]
