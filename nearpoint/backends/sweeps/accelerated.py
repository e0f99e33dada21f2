"""The accelerated proximal gradient method on the dual.

From w = (1 − θ)y + θz every block takes a prox step at once, to ŷ. Then z⁺ = y + (ŷ − y)/θ, and y⁺ is ŷ
or anything with a lower dual value. This is Pang, "The supporting halfspace-quadratic programming strategy
for the dual of the best approximation problem", Algorithm 6.1, with the prox taken at w as in Beck and
Teboulle's FISTA, so that each multiplier is a true normal and not an average of old ones. It is a poor
choice for many blocks, since the step shrinks with their number.
"""

from __future__ import annotations

import numpy as np

from nearpoint.backends.sweeps.dual import DualMethod
from nearpoint.backends.sweeps.steps import GUARD, ProxStep
from nearpoint.backends.sweeps.supports import Supports
from nearpoint.data import Array
from nearpoint.forms import Block, Candidate, Convex
from nearpoint.numerics.momentum import Momentum


class Accelerated(DualMethod):
    """`restart` drops the momentum when a step turns against it. `shqp` adds a QP step (Algorithm 4.8)."""

    name = "accelerated"
    drawback = "they need more passes than dykstra does"

    def __init__(
        self, form: Convex, start: Candidate, tol: float, *, restart: bool = True, shqp: bool = False
    ) -> None:
        super().__init__(form, start)
        self.restarts = bool(restart)
        self.supports = Supports(self.steps, range(len(self.steps))) if shqp else None
        self.overlap = 1.0  # block i's step is 1/(overlap·‖Aᵢ‖²); the paper's bound for it is m
        self.restart()

    def step_for(self, block: Block) -> ProxStep:
        # Rows are not swept in turn: the momentum needs a true gradient step.
        return ProxStep(block, self.problem.gain) if block.piece.has_prox else super().step_for(block)

    def restart(self) -> None:
        self.momentum, self.lead = Momentum(), self.y

    def _gradient_step(self, ahead: list[Array]) -> tuple[Array, list[Array], list[float], float]:
        """The point, multipliers, support values and squared length of a step that is short enough."""
        x = self.point_of(ahead)
        images = [step.map.matvec(x) for step in self.steps]
        while True:
            y, support, pull, length = [], [], np.zeros_like(x), 0.0
            for step, image, old in zip(self.steps, images, ahead):
                new, value = step.multiplier(image, old, self.overlap * step.gamma)
                y.append(new)
                support.append(value)
                change = new - old
                pull += step.map.rmatvec(change)
                length += step.gamma * float(change @ change)
            stretch = float(pull @ pull)
            if not stretch > (1 + 1e-9) * self.overlap * length or length < 1e-290:
                return x - pull, y, support, self.overlap**2 * length
            self.overlap = GUARD * stretch / length

    def sweep(self) -> float:
        theta, before = self.momentum.theta, self.y
        ahead = [y + theta * (z - y) for y, z in zip(before, self.lead)]
        x, y, support, change = self._gradient_step(ahead)
        turn = self.turn(ahead, y, before)
        self.lead = [old + (new - old) / theta for old, new in zip(before, y)]
        self.momentum.advance()
        if self.supports is not None:
            x = self.supports.improve(x, y, support)
        self.x, self.y, self.dual_value = x, y, self.value_at(x, sum(support))
        if self.restarts and turn > 0:
            self.restart()
        return change
