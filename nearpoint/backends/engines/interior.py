"""What the methods share that hand the whole problem to an interior-point engine.

The first iteration is the engine's. Its point lies a little inside the constraints that should be active,
and its multipliers prove its value by their dual bound. A polish with multiplier steps at a large penalty lands on
those constraints. A small problem gets one first, and a large one only if the proof fails.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import ClassVar

import numpy as np

from nearpoint.backends import costs
from nearpoint.backends.engines.exact_fit import exact_fit
from nearpoint.backends.facts import matrix_blocks
from nearpoint.backends.method import Bid, Context, Iterate, Iterates
from nearpoint.backends.newton.augmented import Augmented
from nearpoint.core import limits
from nearpoint.core.data import Array, norm
from nearpoint.core.equilibration import column_scaling, hessian_diagonal
from nearpoint.core.forms import Candidate, Convex, Program
from nearpoint.core.sizes import typical_sizes
from nearpoint.reductions.lift import lift

NEARLY_RIGHT = 1e-6  # the error of a start that needs only the polish
SMALL_PROBLEM = 2000  # entries of the maps; up to here a Newton step costs no more than stating a constraint
# An engine that stalls short of its accuracy leaves the point good to only √gap, and rounding decides where it does.
# Up to this many entries such an answer is polished too.
MODEST_PROBLEM = 5 * SMALL_PROBLEM
PROBE = 50  # the entries that one product with the derivative of a projection on matrices counts for
# An engine's tolerance is on each row, and ours on a whole sum or beside a small side. For an answer that misses only
# by that, a run to this share of the tolerance takes a few more steps, where a polish takes dozens.
TIGHTER = 1e-3
HOPEFUL = 1e-2  # an answer with a larger error is no better start for a polish than the first
REBALANCINGS = 4  # each reaches up to twelve orders of magnitude further
SMALL_POLISH = 25  # Newton steps that such a problem gets; on a larger one, two cost as much as the engine


def scales(program: Program, strategy: str) -> tuple[Array, float]:
    """The unit of each entry and of the objective, in which an engine is given the problem."""
    n = program.size
    if strategy == "none":
        return np.ones(n), 1.0
    scaling = column_scaling(program, by_objective=strategy == "metric")
    length, gradient_norm = typical_sizes(program, program.objective.center, scaling)
    entry, bend = length / n**0.5, hessian_diagonal(program) * scaling**2
    gain = (
        max(
            float(np.median(bend[bend > 0])) * entry**2 if bend.any() else 0.0, gradient_norm * entry / n**0.5
        )
        or 1.0
    )
    if strategy == "heaviest":  # balanced columns have unequal weights, and the largest sets the multipliers
        gain = max(gain, float(bend.max()) * entry**2)
    return scaling * entry, gain


def is_finite(candidate: Candidate) -> bool:
    return math.isfinite(norm(candidate.x) + sum(map(norm, candidate.y)))


def engine_bid(why: str, cost: Callable[[bool], float], margin: float = 0.7) -> Bid:
    """The engines stand in their order of trust, so a later one must be clearly cheaper."""
    return Bid("sure", why, cost, margin=margin, max_iter=60, factorises=True, reductions=[lift])


class Interior(ABC):
    """A subclass gives `ask` and `strategies`."""

    is_rough = False  # its last answer was asked for in haste, so another try is cheaper than a polish
    fell_short = False  # it stalled near the answer
    is_late = False  # it stopped because its next step would have crossed the time limit
    can_rebalance = False
    penalty: ClassVar[float]  # of the polish, which knows the active rows and so needs no soft first steps

    def __init__(self, form: Convex, start: Candidate, context: Context) -> None:
        self.program, self.point, self.tol, self.certify = form.program, start, context.tol, context.certify
        # An engine has no use for a start, but one that is nearly right is polished first, if that is cheap.
        self.entries = costs.entries(self.program) + PROBE * self.program.size * matrix_blocks(self.program)
        self.is_small, self.accuracy = self.entries <= SMALL_PROBLEM, self.tol
        self.error, self.is_only_outside = math.inf, False  # of the last offer
        self.is_warm = (
            self.is_small
            and any(y.any() for y in start.y)
            and self.certify(start, True).error <= NEARLY_RIGHT
        )

    @property
    @abstractmethod
    def strategies(self) -> tuple[str, ...]:
        """The ways to scale the problem, which are tried in turn, since which suits an engine varies."""

    @abstractmethod
    def ask(self, strategy: str) -> tuple[Candidate | None, bool]:
        """The engine's last iterate, and whether it takes that for an answer."""

    def rebalanced(self, scale: float) -> tuple[Candidate | None, bool]:
        """The same in units that suit its last answer, whose value has this scale. None if there are no better."""
        return None, False

    def rebalancings(self, found: Candidate) -> Iterator[tuple[Candidate, bool, float]]:
        """This answer, and then those of `rebalanced`, each with its error. They end when one passes."""
        again: Candidate | None = found
        solved = False
        for count in range(REBALANCINGS + 1):
            if again is None or not is_finite(again):
                return
            certificate = self.certify(again, False)
            yield again, solved, certificate.error
            if certificate.error <= self.tol or count == REBALANCINGS or self.is_late or limits.is_over():
                return
            try:
                again, solved = self.rebalanced(certificate.scale)
            except limits.Expired:  # the answers so far are still to be handed in
                return

    def __iter__(self) -> Iterates:
        if self.is_warm:
            yield from self._polished(SMALL_POLISH)
        best, error, small = self.point, math.inf, self.is_small
        for strategy in self.strategies:
            (found, solved), is_first = self.ask(strategy), strategy == self.strategies[0]
            if found is None or not is_finite(found):
                yield from self._offer(self.point, False, doubtful=is_first)
                continue
            if self.is_late:
                yield from self._offer(found, False)
                raise limits.Expired
            if (fit := exact_fit(self.program, found.x)) is not None:
                yield from self._offer(fit, True)
            is_cheap = small or (self.fell_short and self.entries <= MODEST_PROBLEM)
            if is_offered := solved and not is_cheap:
                yield from self._offer(found, True, settled=True)
                if self.is_only_outside and self.accuracy == self.tol and not self.can_rebalance:
                    self.accuracy *= TIGHTER
                    if (again := self.ask(strategy))[1] and again[0] is not None and is_finite(again[0]):
                        yield from self._offer(found := again[0], True, settled=True)
            first = found
            if self.can_rebalance:
                answers = list(self.rebalancings(found))
                passed = answers[-1][2] <= self.tol
                found, is_solved, _ = (
                    answers[-1] if passed else min(answers, key=lambda one: one[2] > HOPEFUL)
                )
                solved |= is_solved
            if found is not first or not is_offered:
                yield from self._offer(found, solved, not (solved and is_cheap), is_first and not solved)
            if solved and is_cheap:
                yield from self._polished(SMALL_POLISH)
                yield from self._offer(found, True, settled=True)
            if self.error < error:
                best, error = found, self.error
            # A polish is slow to mend a curved set, so a small problem with one gets the other strategies first.
            is_enough = small and all(block.piece.is_quadratic for block in self.program.blocks)
            is_near = not small and error <= NEARLY_RIGHT and not self.is_rough
            if solved and (is_enough or is_near) and not matrix_blocks(self.program):
                break
        self.point = best
        yield from self._polished(math.inf)
        return None

    def _offer(
        self, point: Candidate, solved: bool, settled: bool = False, doubtful: bool = False
    ) -> Iterates:
        self.point = point
        certificate = yield Iterate(
            self.tol if solved else 1.0, self.candidate, True, settled, doubtful=doubtful
        )
        if certificate is not None:
            self.error = certificate.error
            self.is_only_outside = max(certificate.dual_residual, certificate.gap) <= self.tol
        return None

    def _polished(self, newton_steps: float) -> Iterates:
        polish = Augmented(Convex(self.program), self.point, self.tol)
        polish.penalty, polish.allowance = self.penalty, newton_steps
        for iterate in polish:
            self.point = polish.candidate()
            yield iterate._replace(candidate=self.candidate)
        return None

    def candidate(self) -> Candidate:
        return self.point
