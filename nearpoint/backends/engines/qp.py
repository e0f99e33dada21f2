"""The whole polyhedron as one QP, for problems too ill-conditioned for sweeps."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from nearpoint.backends import costs, facts
from nearpoint.backends.engines.interior import Interior, engine_bid, scales
from nearpoint.backends.engines.piqp import PIQP, USUAL_REGULARISATION, solve_piqp
from nearpoint.backends.method import Bid, Context, Method, Refusal, one_of
from nearpoint.core.forms import Candidate, Convex
from nearpoint.functions.pieces import Interval
from nearpoint.reductions.flat import Answer, Flat, Flattened
from nearpoint.reductions.lift import lifted

AFFINE_FACTORISATIONS = 2  # that equations alone need
FIRST_REGULARISATION = (
    1e-7  # halves the steps on the differences of a long series; a second try gets the usual one
)
OSQP_ACCURACY = 1e-6  # enough to find the active rows; the polish gains further digits more cheaply


class Qp(Interior):
    """`engine` is "piqp", an interior-point method, or "osqp"."""

    strategies, penalty = ("metric", "none", "heaviest", "columns"), 1e6

    def __init__(self, form: Convex, start: Candidate, context: Context, *, engine: str = "piqp") -> None:
        self.engine = one_of(engine, "engine", "piqp", "osqp")
        super().__init__(form, start, context)

    def ask(self, strategy: str) -> tuple[Candidate | None, bool]:
        flat = Flattened(self.program, *scales(self.program, strategy), unit_rows=strategy != "none")
        regularisation = FIRST_REGULARISATION if strategy == self.strategies[0] else USUAL_REGULARISATION
        answer = (
            self._osqp(flat.qp)
            if self.engine == "osqp"
            else solve_piqp(flat.qp, self.accuracy, regularisation, self.program)
        )
        return (None, False) if answer is None else (flat.candidate(answer), answer.solved)

    def _osqp(self, qp: Flat) -> Answer | None:
        from nearpoint.backends.engines.halfspaces import solve_osqp

        rows = sp.vstack([qp.A, sp.eye_array(len(qp.q))], format="csc")
        lower, upper = np.r_[qp.lower, qp.low], np.r_[qp.upper, qp.high]
        found = solve_osqp(qp.P, qp.q, rows, lower, upper, OSQP_ACCURACY)
        m = qp.A.shape[0]
        return None if found is None else Answer(found[0], found[1][:m], found[1][m:], True)


def bid(form: Convex) -> Bid | Refusal:
    program = form.program

    def cost(least: bool) -> float:
        pieces = [block.piece for block in program.blocks]
        is_affine = all(isinstance(p, Interval) and np.array_equal(p.lower, p.upper) for p in pieces)
        engine = PIQP._replace(steps=AFFINE_FACTORISATIONS) if is_affine else PIQP
        return costs.interior(program if least else lifted(program), engine, least)

    return facts.unless_polyhedral(program, rounded=True) or engine_bid("it is a QP or LP", cost)


QP = Method("qp", bid, Qp)
