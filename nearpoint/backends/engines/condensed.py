"""An interior-point method for a QP or LP with many long rows over few unknowns.

Quantile regression, support vectors, scenario risk and minimax fits are such. Each row's own slack is eliminated,
and BLAS forms the small dense system that is left. The steps are Mehrotra's, from "On the implementation of a
primal-dual interior point method". It stays beside `primal_dual` and PIQP, whose sparse factors take each row alone:
from about 5,000 rows in 50 unknowns, `primal_dual` needs 1.3 times as long or more, and PIQP five times.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.sparse as sp

from nearpoint.backends import costs, facts
from nearpoint.backends.engines.interior import Interior, engine_bid, scales
from nearpoint.backends.method import Bid, Method, Refusal
from nearpoint.core import limits
from nearpoint.core.data import TINY, Array, largest, scaled_entries
from nearpoint.core.forms import Candidate, Convex, Program
from nearpoint.functions.pieces import Interval
from nearpoint.linalg.gram import weighted_gram
from nearpoint.linalg.kkt import BLAS_SPEED, bordered, dense_cost
from nearpoint.maps import Gather, Matrix
from nearpoint.reductions.flat import FAR, Answer, Flat, Flattened

PRIVATE = 4  # an unknown in no more rows than this may be a slack
LONG_ROW = 8  # entries; with fewer on average, sparse factors are as quick
LARGEST_SIDE = 3000  # of the dense system
FULL = 0.2  # the share of their entries from which the rows are held as an array
MOST_STEPS, USUAL_STEPS, IDLE_STEPS = 100, 20, 6
ACCURACY = 1e-3  # its tolerance over ours
REGULARISATION = 1e-13
TO_BOUNDARY = 0.995
REFINED = 1e-4  # the error below which a direction is refined once
LEAST_VALUE = 1e-3  # in the scaled problem; a gap is relative to the value plus this
ROW_COST, ENTRY_COST, STEP_CALLS = 150, 8, 30  # of one step, beside its Gram matrix and factors
CHECK_CALLS = 1500  # of writing the problem out, and checking its answer
SQUARE_COST = 20  # of assembling and scaling each entry of the dense system

# From the right sides of the unknowns and of the border rows, to the step and those rows' multipliers.
Solve: TypeAlias = Callable[[Array, Array], tuple[Array, Array]]


def _shape(program: Program) -> tuple[int, int] | None:
    """About how many long rows there are, and the side of the dense system; None if the rows are short."""
    blocks = [block for block in program.blocks if not isinstance(block.map, Gather)]
    height = sum(block.piece.size for block in blocks)
    if not height or not all(block.map.explicit for block in blocks):
        return None
    if sum(min(block.map.entries, block.map.cost) for block in blocks) < LONG_ROW * height:
        return None
    pieces = [block.piece for block in blocks]
    equations = sum(int(np.count_nonzero(p.lower == p.upper)) for p in pieces if isinstance(p, Interval))
    if program.size - height > LARGEST_SIDE or equations > height / 2:  # each row has at most one slack
        return None
    counts, probe, goal = np.zeros(program.size), np.arange(1.0, program.size + 1), program.objective
    for operator in (block.map for block in blocks):
        is_array = isinstance(operator, Matrix) and operator.is_dense
        counts += (
            operator.shape[0] if is_array else np.bincount(operator.sparse.indices, minlength=program.size)
        )
    shared = (counts > PRIVATE) | (goal.curvature(probe) != goal.weights * probe)
    return height, int(shared.sum()) + equations


def _known_shape(program: Program) -> tuple[int, int] | None:
    inputs = (program.objective.factor, program.objective.matrix, *program.blocks)
    return program.memo.get("condensed shape", inputs, lambda: _shape(program))


class Condensed(Interior):
    strategies, penalty = ("metric", "columns"), 1e6

    def ask(self, strategy: str) -> tuple[Candidate | None, bool]:
        flat = Flattened(self.program, *scales(self.program, strategy), compact=True)
        system = _System(flat.qp)
        if len(system.shared) + len(system.border) > 2 * LARGEST_SIDE:
            return None, False
        answer = _Path(flat.qp, system).follow(ACCURACY * self.accuracy)
        return flat.candidate(answer), answer.solved


class _System:
    """P + diag(d) + Aᵀ diag(w) A with the equations beside it, reduced to the unknowns that the rows share.

    The other unknowns are `private`: each row holds at most one. The `border` rows, which hold more or are equations,
    keep an unknown of their own.
    """

    def __init__(self, qp: Flat) -> None:
        matrix, n = qp.A, len(qp.q)
        self.curvature = qp.P.diagonal()
        is_private = np.bincount(matrix.indices, minlength=n) <= PRIVATE
        is_private &= np.diff(qp.P.indptr) <= (self.curvature != 0)
        self.private, self.shared = np.flatnonzero(is_private), np.flatnonzero(~is_private)
        slacks, rows = matrix[:, self.private], matrix[:, self.shared]
        self.equal = qp.lower == qp.upper
        self.border = np.flatnonzero(self.equal | (np.diff(slacks.indptr) > 1))
        self.slacks, self.slacks_back = slacks, slacks.T.tocsr()
        # A row and its negative, as |u| ≤ t gives, are held once.
        marks = rows @ np.random.default_rng(0).uniform(1, 2, len(self.shared))
        _, firsts, copies = np.unique(np.abs(marks), return_index=True, return_inverse=True)
        signs = np.sign(marks) * np.sign(marks[firsts])[copies]
        self.copies = Gather(copies, len(firsts), signs)
        rows = rows[firsts]
        self.rows = rows.toarray() if rows.nnz > FULL * math.prod(rows.shape) else rows
        self.back, self.square = self.rows.T, qp.P[self.shared][:, self.shared].toarray()
        self.border_rows = matrix[self.border][:, self.shared].toarray()
        self.border_slacks = slacks[self.border]

    def matvec(self, v: Array) -> Array:
        return self.copies.matvec(self.rows @ v[self.shared]) + self.slacks @ v[self.private]

    def rmatvec(self, y: Array) -> Array:
        aty = np.empty(len(self.curvature))
        aty[self.shared], aty[self.private] = self.back @ self.copies.rmatvec(y), self.slacks_back @ y
        return aty

    def bend(self, v: Array) -> Array:
        product = self.curvature * v
        product[self.shared] = self.square @ v[self.shared]
        return product

    def factorised(self, diagonal: Array, weights: Array) -> Solve:
        private, shared, border = self.private, self.shared, self.border
        regularisation = np.where(self.equal[border], 0.0, 1 / (weights[border] + TINY**0.5)) + REGULARISATION
        weights = weights.copy()
        weights[border] = 0.0
        pivots = (self.curvature + diagonal)[private] + self.slacks_back.power(2) @ weights
        coupling = self.copies.sparse.T @ scaled_entries(self.slacks, weights, 1.0)
        across = sp.csr_array(scaled_entries(sp.csr_array(coupling), 1.0, 1 / pivots))
        middle = sp.diags_array(self.copies.scatter(weights * self.copies.weight**2)) - across @ coupling.T
        if middle.nnz <= np.count_nonzero(private_weights := middle.diagonal()):
            top = weighted_gram(self.rows, np.maximum(private_weights, 0.0))
        else:
            top = self.back @ (middle @ self.rows)
        top = top + self.square + np.diag(diagonal[shared])
        edge = self.border_rows - (self.back @ (across @ self.border_slacks.T).toarray()).T
        corner = (scaled_entries(self.border_slacks, 1.0, 1 / pivots) @ self.border_slacks.T).toarray()
        inverse = bordered(
            np.asarray(top), edge, corner + np.diag(regularisation), True, REGULARISATION / 100
        )
        back = across.T

        def solve(right: Array, below: Array) -> tuple[Array, Array]:
            alone = right[private] / pivots
            both = np.r_[
                right[shared] - self.back @ (across @ right[private]), below - self.border_slacks @ alone
            ]
            both = np.nan * both if inverse is None else inverse(both)
            step, multipliers = np.empty_like(right), both[len(shared) :]
            step[shared] = both[: len(shared)]
            step[private] = (
                alone - back @ (self.rows @ step[shared]) - (multipliers @ self.border_slacks) / pivots
            )
            return step, multipliers

        return solve


class _Point(NamedTuple):
    """The unknowns and the equations' multipliers, and the slack and the multiplier of each finite side."""

    v: Array
    y: Array
    s: Array
    z: Array


class _Residuals(NamedTuple):
    dual: Array
    primal: Array  # of the sides
    unmet: Array  # of the equations


class _Path:
    """The central path. The sides are those of the rows, and then those of the bounds."""

    def __init__(self, qp: Flat, system: _System) -> None:
        self.qp, self.system, self.m = qp, system, qp.A.shape[0]
        lower = np.r_[np.where(system.equal, -np.inf, qp.lower), qp.low]
        upper = np.r_[np.where(system.equal, np.inf, qp.upper), qp.high]
        floors, caps = np.flatnonzero(lower > -FAR), np.flatnonzero(upper < FAR)
        self.sides = Gather(np.r_[floors, caps], len(lower), np.repeat([-1.0, 1.0], [len(floors), len(caps)]))
        self.limits, self.equal = np.r_[-lower[floors], upper[caps]], system.equal[system.border]
        self.wanted = np.where(self.equal, qp.lower[system.border], 0.0)

    def follow(self, accuracy: float) -> Answer:
        """The best iterate."""
        point, m, least, idle = self._start(), self.m, math.inf, 0
        best = Answer(point.v, np.zeros(m), np.zeros(len(point.v)), False)
        for _ in range(MOST_STEPS):
            residuals, error = self._measured(point)
            idle = 0 if error < least / 2 or least > accuracy**0.5 else idle + 1
            if error < least:
                both = self._multipliers(point.z, point.y)
                best, least = Answer(point.v, both[:m], both[m:], error <= accuracy**0.75), error
            if not error > accuracy or idle >= IDLE_STEPS or limits.is_over():
                break
            point = self._stepped(point, residuals, error < REFINED)
        return best

    def _multipliers(self, z: Array, y: Array) -> Array:
        """One for each row, and then for each bound."""
        both = self.sides.rmatvec(z)
        both[self.system.border] += y
        return both

    def _aty(self, both: Array) -> Array:
        return self.system.rmatvec(both[: self.m]) + both[self.m :]

    def _factorised(self, weights: Array) -> Solve:
        both = self.sides.scatter(weights)
        return self.system.factorised(both[self.m :] + REGULARISATION, both[: self.m])

    def _start(self) -> _Point:
        """Mehrotra's: the least-squares fit to the sides, with its slacks and multipliers shifted inside."""
        right = self._aty(self.sides.rmatvec(self.limits)) - self.qp.q
        v, y = self._factorised(np.ones(len(self.limits)))(right, self.wanted)
        s = self.limits - self.sides.matvec(np.r_[self.system.matvec(v), v])
        s, z = (part + max(-1.5 * part.min(initial=0.0), 0.0) + 1e-6 for part in (s, -s))
        half = (s @ z) / 2
        return _Point(v, y * self.equal, s + half / (z.sum() + TINY), z + half / (s.sum() + TINY))

    def _measured(self, point: _Point) -> tuple[_Residuals, float]:
        (v, y, s, z), q = point, self.qp.q
        image, bend, both = self.system.matvec(v), self.system.bend(v), self._multipliers(z, y)
        dual, primal = bend + q + self._aty(both), self.sides.matvec(np.r_[image, v]) + s - self.limits
        unmet = self.equal * (image[self.system.border] - self.wanted)
        return _Residuals(dual, primal, unmet), max(
            max(largest(primal / (1 + s)), largest(unmet)) / (1 + largest(image)),
            largest(dual) / (max(largest(bend), largest(q), largest(both)) + TINY),
            float(s @ z) / (abs(float(v @ (bend / 2 + q))) + LEAST_VALUE),
        )

    def _stepped(self, point: _Point, residuals: _Residuals, refine: bool) -> _Point:
        """A predictor shows how far the gap can fall, and the corrector aims there."""
        (v, y, s, z), gap = point, float(point.s @ point.z)
        solve = self._factorised(z / s)
        _, _, ds, dz = self._direction(solve, point, residuals, s * z, False)
        centring = (
            float((s + _step_to_boundary(s, ds) * ds) @ (z + _step_to_boundary(z, dz) * dz)) / (gap + TINY)
        ) ** 3
        products = s * z + ds * dz - centring * gap / max(len(s), 1)
        dv, dy, ds, dz = self._direction(solve, point, residuals, products, refine)
        forward, backward = TO_BOUNDARY * _step_to_boundary(s, ds), TO_BOUNDARY * _step_to_boundary(z, dz)
        if self.qp.P.nnz:
            forward = backward = min(forward, backward)
        return _Point(v + forward * dv, y + backward * dy, s + forward * ds, z + backward * dz)

    def _direction(
        self, solve: Solve, point: _Point, residuals: _Residuals, products: Array, refine: bool
    ) -> _Point:
        """Newton's step that removes the residuals, and lowers each s·z by its entry of `products`."""
        system, weights, (dual, primal, below) = self.system, point.z / point.s, residuals
        dv, dy = np.zeros_like(point.v), np.zeros_like(point.y)
        ds, dz = -primal, weights * primal - products / point.s
        for again in range(1 + refine):
            left = dual + self._aty(self._multipliers(dz, dy)) + (system.bend(dv) if again else 0.0)
            move, dual_move = solve(-left, -below)
            image = system.matvec(move)
            shift = self.sides.matvec(np.r_[image, move])
            dv, dy, ds, dz = dv + move, dy + self.equal * dual_move, ds - shift, dz + weights * shift
            below = below + self.equal * image[system.border]
        return _Point(dv, dy, ds, dz)


def _step_to_boundary(point: Array, direction: Array) -> float:
    """The longest step up to 1 that keeps a positive point so."""
    return 1 / max(-float((direction / point).min(initial=0.0)), 1.0)


def bid(form: Convex) -> Bid | Refusal:
    """It gets no preference: on ill-conditioned problems its answer fails the check more often than PIQP's."""
    if refusal := facts.unless_polyhedral(form.program):
        return refusal
    if (shape := _known_shape(form.program)) is None or shape[1] > min(shape[0], LARGEST_SIDE):
        return Refusal("it has no long rows that outnumber its unknowns")
    (height, side), entries = shape, costs.entries(form.program)
    gram = min(height * side**2 / 2 / BLAS_SPEED, 2 * entries**2 / max(height, 1))
    step = gram + 2 * dense_cost(side) + ROW_COST * height + ENTRY_COST * entries / 2 + SQUARE_COST * side**2
    cost = USUAL_STEPS * (step + STEP_CALLS * costs.CALL_COST) + costs.SETUP_COST * entries
    cost += CHECK_CALLS * costs.CALL_COST
    return engine_bid(
        "it is a QP or LP with many long rows over few unknowns", lambda least: cost, margin=1.0
    )


CONDENSED = Method("condensed", bid, Condensed)
