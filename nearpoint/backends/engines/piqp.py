"""A QP by PIQP, a proximal interior-point method."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from nearpoint.backends import costs
from nearpoint.core import limits
from nearpoint.core.data import Array, SparseArray
from nearpoint.core.forms import Program
from nearpoint.maps.cost import dense_fill
from nearpoint.reductions.flat import DENSE_SIDE, FAR, Answer, Flat

INFINITE = 1e30  # PIQP ignores a side from here on, and prints a warning about a row that has two such
DENSE_SHARE = 0.25  # its dense solver takes data this full
USUAL_REGULARISATION = 1e-4  # the regularisation that its rows start with
ABSOLUTE, RELATIVE = 1e-2, 1e-3  # its tolerances over ours, since they are on the scaled residuals
MOST_STEPS = 150
PIQP = costs.Engine(steps=20, entry=15, row=120, calls=60)
MISJUDGED = 10  # its cost can be this many times the estimate


def solve_piqp(
    qp: Flat, accuracy: float, regularisation: float = USUAL_REGULARISATION, source: Program | None = None
) -> Answer:
    """PIQP's last iterate. `solved` is only its own opinion.

    Far sides, such as a 1e20 that stands for none, are left out unless the answer then crosses one. PIQP has no
    time limit and no callback, so it is sized by the program that is its `source`.
    """
    near, whole = _within(qp, FAR), _within(qp, INFINITE)
    cost = 0.0 if source is None else _cost(source)

    def run(qp: Flat) -> Answer:
        return limits.stoppable(cost, _run_piqp, qp, accuracy, regularisation, doubt=MISJUDGED)

    answer = run(near)
    if all(map(np.array_equal, near[3:], whole[3:])):
        return answer
    inside = np.abs(np.r_[answer.v, qp.A @ answer.v]).max() < FAR
    return answer if answer.solved and inside else run(whole)


def _cost(program: Program) -> float:
    """The fill is not looked at where even dense factors would be brief."""
    densely = PIQP.steps * dense_fill(sum(part.shape[0] for part in program.coupling), program.size).work
    return costs.interior(program, PIQP, MISJUDGED * densely < limits.LONG)


def _within(qp: Flat, reach: float) -> Flat:
    """The QP without the inequalities that every value smaller than `reach` satisfies."""

    def sides(lower: Array, upper: Array) -> tuple[Array, Array]:
        apart = lower < upper
        return (
            np.where(apart & (lower <= -reach), -np.inf, lower),
            np.where(apart & (upper >= reach), np.inf, upper),
        )

    return Flat(qp.P, qp.q, qp.A, *sides(qp.lower, qp.upper), *sides(qp.low, qp.high))


def _run_piqp(qp: Flat, accuracy: float, regularisation: float) -> Answer:
    import piqp

    n = len(qp.q)
    equal = qp.lower == qp.upper
    ranged = ~equal & (np.isfinite(qp.lower) | np.isfinite(qp.upper))
    dense = n <= DENSE_SIDE and qp.P.nnz + qp.A.nnz > DENSE_SHARE * n * (n + qp.A.shape[0])
    solver = piqp.DenseSolver() if dense else piqp.SparseSolver()
    settings = solver.settings
    settings.max_iter, settings.delta_init = MOST_STEPS, regularisation
    settings.eps_abs = settings.eps_duality_gap_abs = accuracy * ABSOLUTE
    settings.eps_rel = settings.eps_duality_gap_rel = accuracy * RELATIVE

    def held(matrix: SparseArray) -> Array:
        if dense:
            return matrix.toarray(order="F")
        matrix = sp.csc_matrix(matrix, copy=True)
        matrix.sum_duplicates()  # PIQP takes each column's entries to be sorted and distinct
        return matrix

    solver.setup(
        held(qp.P),
        qp.q,
        held(qp.A[equal]),
        qp.lower[equal],
        held(qp.A[ranged]),
        qp.lower[ranged],
        qp.upper[ranged],
        qp.low,
        qp.high,
    )
    status, result = solver.solve(), solver.result
    rows = np.zeros(len(equal))
    rows[equal], rows[ranged] = result.y, result.z_u - result.z_l
    return Answer(np.array(result.x), rows, result.z_bu - result.z_bl, status == piqp.PIQP_SOLVED)
