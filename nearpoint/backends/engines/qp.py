"""The whole polyhedron as one QP step, for problems too stiff for sweeps.

The first iteration is the engine's. Its point lies inside the constraints that should be active, so
further iterations polish it with stiff multiplier steps, which land on them.
"""

from __future__ import annotations

import time
from typing import Any

import numpy as np
import scipy.sparse as sp

from nearpoint.backends import costs
from nearpoint.backends.engines.polyhedron import Answer, Flat, Flattened, solve_piqp
from nearpoint.backends.method import Method, one_of
from nearpoint.backends.newton.augmented import Augmented
from nearpoint.backends.scaling import typical_sizes
from nearpoint.data import norm
from nearpoint.forms import Candidate, Convex
from nearpoint.functions.pieces import Interval
from nearpoint.verify.checker import check
from nearpoint.verify.units import column_units, hessian_diagonal

AFFINE_FACTORISATIONS = 2  # that equations alone need
NEARLY_RIGHT = 1e-6  # the error of a start that needs only the polish
POLISH_STIFFNESS = 1e6  # the active rows are known by then, so the soft first iterations can be skipped
OSQP_ACCURACY = 1e-6  # enough to find them; the polish gains further digits more cheaply
MOST_ENTRIES = 5e7  # of a matrix-free map that is written out: 400 MB


class Qp(Method):
    """`engine` is "piqp", an interior-point method, or "osqp"."""

    name, max_iter, first_review, always_check = "qp", 60, 16, True
    drawback = "a factorisation costs more than the first choice is likely to"

    @staticmethod
    def cost(form: Convex) -> float:
        pieces = [block.piece for block in form.program.blocks]
        is_affine = all(isinstance(p, Interval) and np.array_equal(p.lower, p.upper) for p in pieces)
        return (AFFINE_FACTORISATIONS if is_affine else costs.FACTORISATIONS) * costs.factorisation(
            form.program
        )

    @staticmethod
    def refusal(form: Any) -> str | None:
        if not isinstance(form, Convex):
            return Method.refusal(form)
        for block in form.program.blocks:
            if not block.piece.polyhedral:
                return f"{block.name} is not polyhedral"
            if block.map.entries > MOST_ENTRIES and not block.map.explicit:
                return f"the map in {block.name} is matrix-free, or too large to write out"
        return None if form.program.objective.explicit else "the objective's map is matrix-free"

    def __init__(self, form: Convex, start: Candidate, tol: float, *, engine: str = "piqp") -> None:
        self.form, self.point, self.tol = form, start, tol
        self.engine = one_of(engine, "engine", "piqp", "osqp")
        self.polish: Augmented | None = None
        # An interior-point method has no use for a start, but one that is nearly right is polished first.
        self.warm = (
            any(y.any() for y in start.y) and check(form.program, start, tol, False).error <= NEARLY_RIGHT
        )
        self.solved, self.error = False, np.inf
        self.attempts = iter(("metric", "none", "heaviest", "columns"))

    def step(self) -> float:
        self.doubtful = False
        warm, self.warm = self.warm, False
        if not (warm or self.solved) and (scaling := next(self.attempts, None)) is not None:
            self.polish = None
            return self._solve(scaling)
        if self.polish is None:
            self.polish = Augmented(self.form, self.point, self.tol)
            self.polish.stiffness, self.polish.deadline = POLISH_STIFFNESS, self.deadline
        residual = self.polish.step()
        self.point, self.exhausted = self.polish.candidate(), self.polish.exhausted
        return residual

    def _solve(self, scaling: str) -> float:
        """Ask the engine. Which scaling suits it varies, so they are tried in turn."""
        program = self.form.program
        n, units = program.size, column_units(program, by_objective=scaling == "metric")
        length, force = typical_sizes(program, program.objective.center, units)
        entry = length / n**0.5
        bend = hessian_diagonal(program) * units**2
        gain = (
            max(float(np.median(bend[bend > 0])) * entry**2 if bend.any() else 0.0, force * entry / n**0.5)
            or 1.0
        )
        # Balanced columns have unequal weights, and the largest sets the multipliers.
        if scaling == "heaviest":
            gain = max(gain, float(bend.max()) * entry**2)
        flat = (
            Flattened(program, np.ones(n), 1.0, False)
            if scaling == "none"
            else Flattened(program, units * entry, gain)
        )
        answer = solve_piqp(flat.qp, self.tol) if self.engine == "piqp" else self._osqp(flat.qp)
        self.solved = answer is not None and answer.solved
        if answer is not None and np.isfinite(norm(answer.v) + norm(answer.rows)):
            point = flat.candidate(answer)
            error = check(program, point, self.tol, sharp=False).error
            if self.solved or error < self.error:
                self.point, self.error = point, error
        self.doubtful = not self.solved and scaling == "metric"
        return self.tol if self.solved else 1.0

    def _osqp(self, qp: Flat) -> Answer | None:
        from nearpoint.backends.engines.halfspaces import solve_osqp

        rows = sp.vstack([qp.A, sp.eye_array(len(qp.q))], format="csc")
        lower, upper = np.r_[qp.lower, qp.low], np.r_[qp.upper, qp.high]
        found = solve_osqp(
            qp.P, qp.q, rows, lower, upper, OSQP_ACCURACY, time_limit=self.deadline - time.perf_counter()
        )
        m = qp.A.shape[0]
        return None if found is None else Answer(found[0], found[1][:m], found[1][m:], True)

    def candidate(self) -> Candidate:
        return self.point
