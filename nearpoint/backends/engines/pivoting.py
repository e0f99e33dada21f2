"""Projections on small polyhedra by DAQP, a dual active-set method.

It ends in finitely many pivots, but works on dense rows, so it is only for a few hundred unknowns.
"""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np

from nearpoint.backends.method import Method
from nearpoint.core.data import EPS, Array
from nearpoint.core.forms import Approximation, Candidate, Convex
from nearpoint.functions.pieces import Interval
from nearpoint.linalg.least_distance import least_distance

MOST_ENTRIES = 4e6  # of the dense rows and their factor: 32 MB


def dense_rows(form: Convex, problem: Approximation) -> tuple[Array, Array, Array, list[slice]]:
    """All the rows as one array, their lower and upper sides, and each block's span of them."""
    memo, operators, pieces = (
        form.program.memo,
        [b.map for b in problem.blocks],
        [b.piece for b in problem.blocks],
    )

    def stacked() -> tuple[Array, list[slice]]:
        edges = np.cumsum([0, *(operator.shape[0] for operator in operators)]).tolist()
        rows = np.vstack([np.zeros((0, len(problem.target))), *(operator.dense() for operator in operators)])
        return rows, [slice(a, b) for a, b in itertools.pairwise(edges)]

    def sides() -> list[Array]:
        return [
            np.concatenate([[], *(getattr(piece, side) for piece in pieces)]) for side in ("lower", "upper")
        ]

    rows, spans = memo.get("dense rows", operators, stacked)
    lower, upper = memo.get("dense sides", pieces, sides)
    return rows, lower, upper, spans


class Pivoting(Method):
    """It has no options, and needs no warm start. A second step projects the answer again, for its last digits."""

    name, max_iter = "pivoting", 2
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
        if program.objective.scaling is None:
            problem = form.projection(False)
            if problem.retarget is not None or len(problem.blocks) > len(program.blocks):
                return "its objective is not a positive definite quadratic"
        return None

    def __init__(self, form: Convex, start: Candidate, tol: float) -> None:
        self.form, self.point = form, start
        self.last: tuple[Array, Array] | None = None

    def step(self) -> float:
        problem = self.form.projection(False)
        rows, lower, upper, spans = dense_rows(self.form, problem)
        first, (u, held) = self.last is None, self.last or (problem.target, 0.0)
        (u,), (y,) = least_distance(u[None], rows, lower, upper)
        self.last = u, (y := held + y)
        self.point = Candidate(problem.to_user.matvec(u), problem.recover(u, [y[span] for span in spans]))
        return EPS if first and y.any() else 0.0

    def candidate(self) -> Candidate:
        return self.point
