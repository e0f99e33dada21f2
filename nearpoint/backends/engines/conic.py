"""The whole problem in cones, by Clarabel.

See Goulart and Chen, "Clarabel: an interior-point solver for conic programs with quadratic objectives".
"""

from __future__ import annotations

import functools
import math
import threading
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from nearpoint.backends import costs, facts
from nearpoint.backends.engines.interior import Interior, engine_bid, scales
from nearpoint.backends.facts import matrix_blocks
from nearpoint.backends.method import Bid, Method, Refusal
from nearpoint.core import limits
from nearpoint.core.cones import ConicForm
from nearpoint.core.data import Array
from nearpoint.core.forms import Candidate, Convex
from nearpoint.reductions.conic import InCones
from nearpoint.reductions.lift import lifted

ACCURACY = 1e-4  # its tolerances over ours. The last digits cost few iterations, and it stops when it stalls.
DISTANCE_ACCURACY = 1e-2  # is enough where a stationarity error costs the dual bound only its square
MANY_ROWS = 2000  # past which exponential cones get it first too, as their last digits double the steps
FINEST = 1e-13
# With its own settings it stalls short of our tolerance on twice as many badly scaled semidefinite problems.
MATRIX_LIFT, MATRIX_STEP = 1e-12, 0.9
# Multiplications of a factorisation, for each row and column. Below the first, its plain factors are the quicker.
# Below the second, refining each step is a third of its time, so a first try does without, under a small lift.
SUPERNODAL_WORK, BARE_WORK, BARE_LIFT = 1500, 200, 1e-11
FIRST_STEPS = 6  # it can be stopped only after its first step, and getting there takes as long as so many
LAST_STEP = 1.3  # a step may take so much longer than the one before
RETURN = 0.1  # seconds in which a child hands in its answer
FEW_ENTRIES = 600  # and rows, with which it ends too soon for an interrupt to matter
SHORT_CONE = 4  # it holds a longer second-order cone in a form that does need the refinement
LARGEST_BLOCK = 12_000  # the side of the dense block that a matrix cone brings: 1 GB, held several times
CLARABEL = costs.Engine(steps=28, entry=60, row=400, calls=100, supernodal=True)


class Conic(Interior):
    penalty, can_rebalance = 1e3, True
    last: tuple[InCones, Array, Array, str] | None = None  # what the engine was given, and its answer

    @property
    def strategies(self) -> tuple[str, ...]:
        return ("columns", "none", "metric") if matrix_blocks(self.program) else ("quick", "metric", "none")

    def ask(self, strategy: str) -> tuple[Candidate | None, bool]:
        first = strategy == "quick"
        if strategy == "metric" and self.strategies[0] == "quick" and not self.is_rough:
            return None, False  # the first try was no different
        scaling, gain = scales(self.program, "metric" if first else strategy)
        return self._solved(InCones(self.program, scaling, gain, balanced=strategy != "none"), strategy)

    def rebalanced(self, scale: float) -> tuple[Candidate | None, bool]:
        written = self.last and self.last[0].rebalanced(*self.last[1:], scale)
        return self._solved(written, "rebalanced") if written else (None, False)

    def _solved(self, written: InCones, strategy: str) -> tuple[Candidate | None, bool]:
        program, first = self.program, strategy == "quick"
        form, settings = written.form, dict[str, Any]()
        work = program.fill().work / max(sum(form.matrix.shape), 1)
        if matrix_blocks(program):
            settings.update(static_regularization_constant=MATRIX_LIFT, max_step_fraction=MATRIX_STEP)
        elif work < SUPERNODAL_WORK:
            settings.update(direct_solve_method="qdldl")
        is_short = all(cone.kind != "second_order" or cone.size <= SHORT_CONE for cone in form.cones)
        is_symmetric = all(cone.kind != "exponential" for cone in form.cones)  # else it breaks down unrefined
        if is_bare := first and is_short and is_symmetric and work < BARE_WORK:
            settings.update(static_regularization_constant=BARE_LIFT, iterative_refinement_enable=False)
        is_tall = not is_symmetric and len(form.side) > MANY_ROWS and strategy == self.strategies[0]
        is_hasty = is_tall or (first and program.objective.scaling is not None)
        accuracy = DISTANCE_ACCURACY if is_hasty else ACCURACY
        self.is_rough = is_bare or accuracy > ACCURACY
        solve = functools.partial(solve_clarabel, form, max(accuracy * self.tol, FINEST), **settings)
        found = limits.stoppable(
            costs.interior(program, CLARABEL, False) * FIRST_STEPS / CLARABEL.steps, solve
        )
        self.is_late = found[2] == "CallbackTerminated"
        self.last, self.fell_short = (written, found[0], found[1], found[2]), found[2] == "AlmostSolved"
        return written.candidate(*found[:2]), found[2] in ("Solved", "AlmostSolved")


def solve_clarabel(form: ConicForm, accuracy: float, **chosen: Any) -> tuple[Array, Array, str]:
    """Its last point and multipliers, and its own status."""
    import clarabel

    makers = {
        "zero": lambda cone: clarabel.ZeroConeT(cone.size),
        "nonnegative": lambda cone: clarabel.NonnegativeConeT(cone.size),
        "second_order": lambda cone: clarabel.SecondOrderConeT(cone.size),
        "semidefinite": lambda cone: clarabel.PSDTriangleConeT(math.isqrt(2 * cone.size)),
        "exponential": lambda cone: clarabel.ExponentialConeT(),
        "power": lambda cone: clarabel.PowerConeT(cone.alpha),
    }
    cones = [made for cone in form.cones for made in [makers[cone.kind](cone)] * cone.number]
    settings = clarabel.DefaultSettings()
    # Its pool of threads does not survive a fork. A child of ours is never forked, and has the work that they pay on.
    settings.verbose, settings.max_threads = False, 0 if limits.is_apart() else 1
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = accuracy
    settings.tol_infeas_rel = FINEST  # or an answer that is far from the target passes for none
    for name, value in chosen.items():
        setattr(settings, name, value)
    quadratic, matrix = sp.csc_matrix(sp.triu(form.quadratic, format="csc")), sp.csc_matrix(form.matrix)

    def solve(is_watched: bool) -> Any:
        solver = clarabel.DefaultSolver(quadratic, form.linear, matrix, form.side, cones, settings)
        if is_watched:
            solver.set_termination_callback(_timekeeper())
        return solver.solve()

    try:
        is_long = matrix.nnz + len(form.side) > FEW_ENTRIES
        # It would swallow a KeyboardInterrupt in its callback, so the thread that hears those only waits.
        is_heard = threading.current_thread() is threading.main_thread()
        found = limits.in_threads(solve, [True], 1)[0] if is_long and is_heard else solve(is_long)
    except BaseException as error:
        if type(error).__name__ != "PanicException":  # as when an eigendecomposition meets an overflow
            raise
        return np.full(len(form.linear), np.nan), np.zeros(len(form.side)), "Panic"
    return np.array(found.x), np.array(found.z), str(found.status)


def _timekeeper() -> Callable[[Any], bool]:
    """Whether to stop. A child is ended at the limit, so it hands in its iterate before a step would cross that."""
    last = math.inf

    def is_over(info: Any) -> bool:
        nonlocal last
        now = time.perf_counter()
        step, last = max(now - last, 0.0), now
        return limits.seconds_left() <= (LAST_STEP * step + RETURN) * limits.is_apart()

    return is_over


def bid(form: Convex) -> Bid | Refusal:
    program = form.program
    for block in program.blocks:
        if not block.piece.has_conic_form:
            return Refusal(f"{block.name} has no conic form")
        if block.piece.cone_block > LARGEST_BLOCK:
            return Refusal(f"the matrices in {block.name} are too large for an interior-point method")

    def cost(least: bool) -> float:
        return costs.interior(program if least else lifted(program), CLARABEL, least)

    return facts.unless_explicit(program) or engine_bid("it has a conic form", cost)


CONIC = Method("conic", bid, Conic)
