"""The compiled solver as a method like any other, on the row form of a compiled program.

`solve/resident` calls the same engine on the row form of the model itself, which is all that `auto` uses. This serves a
solve by name that needs the driver: for a callback or a derivative, or for an answer that only the general certificate
can accept.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from nearpoint.backends import costs, facts
from nearpoint.backends.engines.interior import Interior, scales
from nearpoint.backends.method import Bid, Method, Refusal
from nearpoint.backends.primal_dual.course import OPTIMAL
from nearpoint.backends.primal_dual.engine import NAME, POINT, STATUS, Engine
from nearpoint.backends.primal_dual.system import pattern_of
from nearpoint.core.cones import ConicForm
from nearpoint.core.data import Array
from nearpoint.core.forms import Candidate, Convex
from nearpoint.core.recipe import Recipe, equations_of, form_on
from nearpoint.core.row_form import RowForm
from nearpoint.functions.term import Term
from nearpoint.linalg.dense import semidefinite_root
from nearpoint.reductions.conic import InCones
from nearpoint.reductions.lift import lift

# A multiplier's bound, by its cone.
LOWER = {"zero": -math.inf, "nonnegative": 0.0, "second_order": -math.inf}
MANY_NORMS = 1000  # in one term, as in total variation, of which some will not be strictly complementary
COSTS = costs.Engine(steps=30, entry=10, row=70, calls=30)  # with the writing of the form


def rows_of(conic: ConicForm) -> tuple[Recipe, RowForm, Array]:
    """With ½vᵀPv as the squares of Rv, which come first. Also the new place of each row."""
    diagonal = conic.quadratic.diagonal()
    curved = np.flatnonzero(diagonal)
    root = sp.diags_array(np.sqrt(diagonal), format="csr")[curved]
    if conic.quadratic.count_nonzero() > len(curved):
        root = sp.csr_array(semidefinite_root(conic.quadratic[curved][:, curved].toarray())) @ root.sign()
    kinds = np.repeat([c.kind for c in conic.cones], [c.size * c.number for c in conic.cones])
    squares, order = root.shape[0], np.argsort(kinds == "second_order", kind="stable")
    matrix = sp.vstack([root, conic.matrix[order]], format="csr")
    matrix.sum_duplicates()
    (height, width), sizes = (
        matrix.shape,
        [c.size for c in conic.cones if c.kind == "second_order" for _ in range(c.number)],
    )
    base, cones = np.zeros(2 + matrix.nnz + width + 4 * height), np.cumsum([height - sum(sizes), *sizes])
    form = form_on(base, matrix.indptr.astype(np.uint32), matrix.indices.astype(np.uint32), cones, width)
    form.entries[:], form.cost[:], form.offsets[squares:] = matrix.data, conic.linear, -conic.side[order]
    form.lower[:], form.upper[:] = [-math.inf] * squares + [LOWER[kind] for kind in kinds[order]], math.inf
    base[0] = form.softness[:squares] = 1.0
    steps = np.zeros(0, np.uint32), np.zeros((0, 3), np.uint32), np.zeros(0)
    return Recipe(base, *steps, (0, 0), form.softness > 0), form, squares + np.argsort(order)


class PrimalDual(Interior):
    penalty = 1e3

    @property
    def strategies(self) -> tuple[str, ...]:
        return "metric", "none"

    def ask(self, strategy: str) -> tuple[Candidate | None, bool]:
        written = InCones(self.program, *scales(self.program, strategy), balanced=strategy != "none")
        recipe, form, places = rows_of(written.form)
        found = pattern_of(form, equations_of(recipe, form), math.inf, COSTS.steps)
        assert found is not None
        answer = Engine(recipe, form, found[0]).solve(np.zeros((1, 0)), self.tol)[0]
        v, y = np.split(answer[POINT:], [len(form.cost)])
        return written.candidate(v, y[places]), answer[STATUS] == OPTIMAL


def bid_in_residence(form: Convex, cost_of_rows: Callable[[], float]) -> Bid | Refusal:
    """For the row form of the model itself. That is written only once its cost is needed, which is then known well."""
    program = form.program
    for block in program.blocks:
        if not (block.piece.is_quadratic or block.piece.traits.norm == 2 or block.piece.traits.is_square):
            return Refusal(f"{block.name} is neither piecewise quadratic nor a Euclidean norm")
        if (
            isinstance(term := block.piece, Term)
            and not term.is_quadratic
            and term.size > MANY_NORMS * term.run
        ):
            return Refusal(f"Newton steps would stall where the norms in {block.name} are at their kinks")

    def cost(least: bool) -> float:
        return costs.interior(program, COSTS, least) if least else cost_of_rows()

    return Bid("sure", "the model has a row form", cost, margin=0.7)


def bid(form: Convex) -> Bid | Refusal:
    for block in form.program.blocks:
        if not block.piece.has_conic_form or any(c.kind not in LOWER for c in block.piece.conic_form().cones):
            return Refusal(f"{block.name} needs more than linear rows and second-order cones")
    why = "it goes first only on a model that it can read itself"
    return facts.unless_explicit(form.program) or Bid(
        "named", why, max_iter=60, factorises=True, reductions=[lift]
    )


PRIMAL_DUAL = Method(NAME, bid, PrimalDual)
