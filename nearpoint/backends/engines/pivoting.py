"""A dual active-set method for projections on small polyhedra, in one compiled call.

It brings in the most violated row, and drops any row whose multiplier reaches 0 on the way. See Goldfarb
and Idnani, "A numerically stable dual method for solving strictly convex quadratic programs". It ends in
finitely many pivots, but works on dense rows, so it is only for a few hundred unknowns.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from concurrent.futures import Executor
from typing import Any

import numpy as np

from nearpoint.backends.method import Method
from nearpoint.data import Array
from nearpoint.forms import Approximation, Candidate, Convex
from nearpoint.functions.pieces import Interval
from nearpoint.jit import kernel

MOST_ENTRIES = 4e6


def dense_rows(form: Convex, problem: Approximation) -> tuple[Array, Array, Array, list[slice]]:
    """All the rows as one array, their lower and upper sides, and each block's span of them."""
    memo, inners, pieces = (
        form.program.memo,
        [b.map for b in problem.blocks],
        [b.piece for b in problem.blocks],
    )

    def stacked() -> tuple[Array, list[slice]]:
        edges = np.cumsum([0, *(inner.shape[0] for inner in inners)]).tolist()
        rows = np.vstack([np.zeros((0, len(problem.target))), *(inner.dense() for inner in inners)])
        return np.ascontiguousarray(rows), [slice(a, b) for a, b in itertools.pairwise(edges)]

    def sides() -> list[Array]:
        return [
            np.concatenate([[], *(getattr(piece, side) for piece in pieces)]) for side in ("lower", "upper")
        ]

    rows, spans = memo.get("dense rows", inners, stacked)
    lower, upper = memo.get("dense sides", pieces, sides)
    return rows, lower, upper, spans


class Pivoting(Method):
    """It has no options, and needs no warm start."""

    name, max_iter = "pivoting", 1
    drawback = "dense pivots cost more than the first choice"

    @staticmethod
    def refusal(form: Any) -> str | None:
        if not isinstance(form, Convex):
            return Method.refusal(form)
        program, rows = form.program, 0
        for block in program.blocks:
            if not isinstance(block.piece, Interval) or not block.map.explicit:
                return f"{block.name} is not a block of explicit rows"
            rows += block.piece.size
        if (rows + program.size) * program.size > MOST_ENTRIES:
            return "it is too large to write out densely"
        if program.objective.units is None:
            problem = form.projection(False)
            if problem.retarget is not None or len(problem.blocks) > len(program.blocks):
                return "its objective is not a positive definite quadratic"
        return None

    def __init__(self, form: Convex, start: Candidate, tol: float) -> None:
        self.form, self.point = form, start

    def step(self) -> float:
        (self.point,) = _solve_together([self.form])
        return 0.0

    def candidate(self) -> Candidate:
        return self.point


def solve_ahead(forms: Sequence[Convex], pool: Executor, cores: int) -> Sequence[Candidate | None]:
    """Answers for a batch, if only the targets differ: the pivots run on all cores, free of the interpreter."""
    first = forms[0].program
    for form in forms:
        goal, same = form.program.objective, list(form.program.blocks) == list(first.blocks)
        if not same or any(
            getattr(goal, part) is not getattr(first.objective, part)
            for part in ("weights", "factor", "matrix")
        ):
            return [None] * len(forms)
    share = -(-len(forms) // cores)
    parts = pool.map(_solve_together, [forms[k : k + share] for k in range(0, len(forms), share)])
    return [candidate for part in parts for candidate in part]


def _solve_together(forms: Sequence[Convex]) -> list[Candidate]:
    problems = [form.projection(False) for form in forms]
    rows, lower, upper, spans = dense_rows(forms[0], problems[0])
    points, multipliers = (
        np.array([problem.target for problem in problems]),
        np.zeros((len(forms), len(lower))),
    )
    pivot(rows, lower, upper, points, multipliers)
    return [
        Candidate(problem.to_user.matvec(u), problem.recover(u, [y[span] for span in spans]))
        for problem, u, y in zip(problems, points, multipliers)
    ]


@kernel
def pivot(rows: Array, lower: Array, upper: Array, points: Array, multipliers: Array) -> None:
    """Project each of `points` in place, on rows of unit length. On an empty polyhedron it just stops."""
    m, n = rows.shape
    most = min(m, n) + 1
    factor = np.zeros((most, most))  # Cholesky's, of the Gram matrix of the rows that are held
    held, sides = np.zeros(most, np.int64), np.zeros(most)
    part, rates, is_held = np.zeros(most), np.zeros(most), np.zeros(m, np.bool_)
    for case in range(len(points)):
        x, y, count, entering, side = points[case], multipliers[case], 0, -1, 0.0
        is_held[:] = False
        for _ in range(10 * (m + n) + 10):
            if entering < 0:
                worst = 0.0
                for i in range(m):
                    if not is_held[i]:
                        image, size = 0.0, 0.0
                        for j in range(n):
                            image += rows[i, j] * x[j]
                            size += abs(rows[i, j] * x[j])
                        excess = max(image - upper[i], lower[i] - image)
                        if excess > worst and excess > 1e-14 * size:
                            worst, entering, side = excess, i, 1.0 if image > upper[i] else -1.0
                if entering < 0:
                    break
            # How the held multipliers must change for the entering one to grow, and what is left of its row.
            left, image = 0.0, 0.0
            for j in range(n):
                left += rows[entering, j] ** 2
                image += rows[entering, j] * x[j]
            for a in range(count):
                total = 0.0
                for j in range(n):
                    total += rows[held[a], j] * rows[entering, j]
                for b in range(a):
                    total -= factor[a, b] * part[b]
                part[a] = rates[a] = total / factor[a, a]
                left -= part[a] ** 2
            for a in range(count - 1, -1, -1):
                rates[a] /= factor[a, a]
                for b in range(a):
                    rates[b] -= factor[a, b] * rates[a]
            excess = image - upper[entering] if side > 0 else lower[entering] - image
            step, leaving = excess / left if left > 1e-12 and count < most - 1 else np.inf, -1
            for a in range(count):
                fall = side * sides[a] * rates[a]
                if fall > 1e-13 and lower[held[a]] < upper[held[a]] and sides[a] * y[held[a]] < step * fall:
                    step, leaving = sides[a] * y[held[a]] / fall, a
            if step == np.inf:
                break
            y[entering] += side * step
            for j in range(n):
                x[j] -= side * step * rows[entering, j]
            for a in range(count):
                change = side * step * rates[a]
                y[held[a]] -= change
                for j in range(n):
                    x[j] += change * rows[held[a], j]
            if leaving < 0:
                for b in range(count):
                    factor[count, b] = part[b]
                factor[count, count], held[count], sides[count] = left**0.5, entering, side
                is_held[entering], count, entering = True, count + 1, -1
                continue
            y[held[leaving]], is_held[held[leaving]], count = 0.0, False, count - 1
            for a in range(leaving, count):
                held[a], sides[a] = held[a + 1], sides[a + 1]
                for b in range(a + 2):
                    factor[a, b] = factor[a + 1, b]
            for a in range(leaving, count):  # rotations make the factor triangular again
                length = (factor[a, a] ** 2 + factor[a, a + 1] ** 2) ** 0.5
                cosine, sine = factor[a, a] / length, factor[a, a + 1] / length
                for b in range(a, count):
                    first, second = factor[b, a], factor[b, a + 1]
                    factor[b, a], factor[b, a + 1] = (
                        cosine * first + sine * second,
                        cosine * second - sine * first,
                    )
