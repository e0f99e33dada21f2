"""Projections on small polyhedra by DAQP, a dual active-set method.

It ends in finitely many pivots, but works on dense rows, so it is only for a few hundred unknowns.
"""

from __future__ import annotations

import itertools

import numpy as np

from nearpoint.backends.method import Bid, Context, Iterate, Iterates, Method, Refusal
from nearpoint.core.data import EPS, Array
from nearpoint.core.forms import Approximation, Candidate, Convex
from nearpoint.functions.pieces import Interval
from nearpoint.linalg.least_distance import least_distance

PIVOT_WORK = 2e6  # rows × unknowns × pivots, which take about a millisecond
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


def run(form: Convex, start: Candidate, context: Context) -> Iterates:
    """It needs no warm start. A second step projects the answer again, for its last digits."""
    problem = form.projection(False)
    rows, lower, upper, spans = dense_rows(form, problem)
    u, y = problem.target, np.zeros(len(lower))

    def candidate() -> Candidate:
        return Candidate(problem.to_user.matvec(u), problem.recover(u, [y[span] for span in spans]))

    for residual in (EPS, 0.0):
        (u,), (change,) = least_distance(u[None], rows, lower, upper)
        y = y + change
        yield Iterate(residual if y.any() else 0.0, candidate)
    return None


def bid(form: Convex) -> Bid | Refusal:
    program, n, rows = form.program, form.program.size, 0
    for block in program.blocks:
        if not isinstance(block.piece, Interval) or not block.map.explicit:
            return Refusal(f"{block.name} is not a block of explicit rows")
        rows += block.piece.size
    if (rows + n) * n > MOST_ENTRIES:
        return Refusal("it is too large to write out densely")
    if rows * n * min(rows, n) > PIVOT_WORK:
        return Bid(
            "named",
            f"pivots on {rows:,} dense rows of {n:,} entries are slow",
            refusal=lambda: _unless_definite(form),
        )
    return _unless_definite(form) or Bid("lead", "it is a small polyhedron, which a few pivots solve exactly")


def _unless_definite(form: Convex) -> Refusal | None:
    """It factorises the objective, which is too dear for a bid on a problem that is not small."""
    if form.program.objective.scaling is None:
        problem = form.projection(False)
        if problem.retarget is not None or len(problem.blocks) > len(form.program.blocks):
            return Refusal("its objective is not a positive definite quadratic")
    return None


PIVOTING = Method("pivoting", bid, run)
