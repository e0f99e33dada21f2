"""What the methods that descend on the dual of BA-MSF share.

They keep x = target − Σ Aᵢᵀyᵢ and lower the dual value ½‖x‖² − ½‖target‖² + Σ σᵢ(yᵢ), where σᵢ is
block i's support function or conjugate.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod

from nearpoint.backends.method import Iterate, Iterates
from nearpoint.backends.sweeps.steps import ProxStep, RowStep
from nearpoint.core.data import EPS, TINY, Array, norm
from nearpoint.core.forms import Approximation, Block, Candidate
from nearpoint.functions.pieces import Interval
from nearpoint.linalg.momentum import turn
from nearpoint.maps import Gather

# A projection of a sequence is accurate enough once its error is this share of the distance moved.
ANCHOR_ACCURACY = 0.05
VALUE_NOISE = 1e3 * EPS  # a dual value that rises by less than this share of its terms has not risen
FLOOR = 1e-6  # a point near the origin is taken to have this share of the problem's size


def sweepable(block: Block) -> bool:
    """Whether a block is rows that the kernel can take one by one."""
    is_box = isinstance(block.map, Gather) and block.map.identity
    return isinstance(block.piece, Interval) and block.map.explicit and not is_box


class DualMethod(ABC):
    """A subclass gives `sweep`. Problems that are a sequence of projections are handled here.

    With `cuts`, functions that have a prox are cut too; if also `plain`, each step keeps just one old cut.
    """

    def __init__(
        self, problem: Approximation, start: Candidate, cuts: bool = False, plain: bool = False
    ) -> None:
        self.problem, self.cuts, self.plain = problem, bool(cuts), bool(cuts and plain)
        self.y = problem.restate(start)
        self.target = problem.target if problem.retarget is None else problem.retarget(start.x)
        self.steps = [self.step_for(block) for block in problem.blocks]
        self.x = self.point_of(self.y)
        self.anchor: Array | None = None
        self.dual_value = math.inf

    def step_for(self, block: Block) -> ProxStep:
        if self.cuts or not block.piece.traits.has_prox:
            from nearpoint.backends.sweeps.cuts import CutStep, PlainCutStep, oracle_of

            if oracle_of(block.piece) is not None:
                return (PlainCutStep if self.plain else CutStep)(block, self.problem.gain)
        return RowStep(block) if sweepable(block) else ProxStep(block, self.problem.gain)

    def point_of(self, multipliers: list[Array]) -> Array:
        x = self.target
        for block, y in zip(self.problem.blocks, multipliers):
            if y.any():
                x = x - block.map.rmatvec(y)
        return x

    def value_at(self, x: Array, support: float) -> float:
        """The dual value, given the blocks' support values."""
        return float((x - self.target) @ (x + self.target)) / 2 + support

    def turn(self, start: list[Array], new: list[Array], old: list[Array]) -> float:
        """How far the multipliers' step undid their momentum, in the units of x."""
        return sum(step.gamma * turn(a, b, c) for step, a, b, c in zip(self.steps, start, new, old))

    @abstractmethod
    def sweep(self) -> float:
        """One iteration. Returns the squared length of its steps."""

    def restart(self) -> None:  # noqa: B027
        """Forget whatever depends on the target."""

    def __iter__(self) -> Iterates:
        while True:
            yield Iterate(self.step(), self.candidate)

    def step(self) -> float:
        """A sweep, and its length over that of the way from the target."""
        length = math.sqrt(self.sweep())
        if self.problem.retarget is None:
            moved, size = norm(self.x - self.target), norm(self.x)
            return length / (max(min(moved, size), FLOOR * moved) + TINY) if moved else length and 1.0
        moved = norm(self.x) + norm(self.target) if self.anchor is None else norm(self.x - self.anchor)
        if length <= ANCHOR_ACCURACY * moved or not moved:
            self.anchor = self.x
            target = self.problem.retarget(self.problem.to_user.matvec(self.x))
            self.x, self.target, self.dual_value = self.x + (target - self.target), target, math.inf
            self.shown = self.anchor
            self.restart()
        else:
            self.shown = self.x
        return max(length, moved) / (max(norm(self.shown), FLOOR * norm(self.target)) + TINY)

    shown: Array | None = None  # the point to report, where it is not x

    def candidate(self) -> Candidate:
        x, gain = self.x if self.shown is None else self.shown, self.problem.gain
        cuts = {
            origin: step.cut.times(gain)
            for origin, step in zip(self.problem.origins, self.steps)
            if step.cut is not None and origin is not None
        }
        return Candidate(self.problem.to_user.matvec(x), self.problem.recover(x, self.y), cuts)
