"""The accelerated proximal gradient method on the dual.

Pang, "The supporting halfspace-quadratic programming strategy for the dual of the best approximation
problem", Algorithm 6.1, after Tseng. The gradient is taken at w = (1 − θ)y + θz. Then every block of z takes
a prox step of length 1/(θL), and y⁺ = (1 − θ)y + θz⁺.

The default is Beck and Teboulle's FISTA, in which y⁺ is a prox step of length 1/L from w, and
z⁺ = y + (y⁺ − y)/θ. Each multiplier is then a true normal and not an average of old ones, so the checker
is satisfied far sooner. Both are a poor choice for many blocks, since L grows with their number.
"""

from __future__ import annotations

import numpy as np

from nearpoint.backends.method import Bid, Context, Method, one_of
from nearpoint.backends.sweeps.dual import DualMethod
from nearpoint.backends.sweeps.stated import as_stated
from nearpoint.backends.sweeps.steps import GUARD, ProxStep, overshoots
from nearpoint.backends.sweeps.supports import Supports
from nearpoint.core.data import Array
from nearpoint.core.forms import Block, Candidate, Convex
from nearpoint.linalg.momentum import Momentum


class Accelerated(DualMethod):
    """`restart` drops the momentum when a step turns against it. `shqp` adds a QP step (Algorithm 4.8).

    `variant="tseng"` takes the m sets as they were stated, with L = m. "fista" measures L as it goes.
    """

    def __init__(
        self,
        form: Convex,
        start: Candidate,
        context: Context,
        *,
        restart: bool = True,
        shqp: bool = False,
        variant: str = "fista",
    ) -> None:
        self.tseng = one_of(variant, "variant", "fista", "tseng") == "tseng"
        super().__init__(as_stated(form) if self.tseng else form.projection(True), start)
        self.restarts = bool(restart)
        self.supports = Supports(self.steps, range(len(self.steps))) if shqp else None
        self.overlap = float(len(self.steps)) if self.tseng else 1.0  # L; block i's is L‖Aᵢ‖²
        self.support = [0.0] * len(self.steps)
        self.restart()

    def step_for(self, block: Block) -> ProxStep:
        # Rows are not swept in turn: the momentum needs a true gradient step.
        return ProxStep(block, self.problem.gain) if block.piece.traits.has_prox else super().step_for(block)

    def restart(self) -> None:
        self.momentum, self.lead = Momentum(), self.y

    def _prox_step(
        self, x: Array, start: list[Array], theta: float
    ) -> tuple[Array, list[Array], list[float], float]:
        """A step of length 1/(θL) along the gradient at x: the point, multipliers, supports and squared length."""
        images = [step.map.matvec(x) for step in self.steps]
        while True:
            y, support, aty, length = [], [], np.zeros_like(x), 0.0
            for step, image, old in zip(self.steps, images, start):
                new, value = step.multiplier(image, old, theta * self.overlap * step.gamma)
                y.append(new)
                support.append(value)
                change = new - old
                aty += step.map.rmatvec(change)
                length += step.gamma * float(change @ change)
            stretch = float(aty @ aty)
            if not overshoots(stretch, length, self.overlap):
                return x - theta * aty, y, support, (theta * self.overlap) ** 2 * length
            self.overlap = GUARD * stretch / length

    def sweep(self) -> float:
        theta, before = self.momentum.theta, self.y
        ahead = [y + theta * (z - y) for y, z in zip(before, self.lead)]
        if self.tseng:
            x, self.lead, latest, change = self._prox_step(self.point_of(ahead), self.lead, theta)
            y = [(1 - theta) * old + theta * z for old, z in zip(before, self.lead)]
            # By convexity these bound the support values of the averages.
            support = [(1 - theta) * old + theta * new for old, new in zip(self.support, latest)]
        else:
            x, y, support, change = self._prox_step(self.point_of(ahead), ahead, 1.0)
            self.lead = [old + (new - old) / theta for old, new in zip(before, y)]
        turn = self.turn(ahead, y, before)
        if self.supports is not None:
            x = self.supports.improve(x, y, support)
        self.x, self.y, self.support, self.dual_value = x, y, support, self.value_at(x, sum(support))
        self.momentum.advance()
        if self.restarts and turn > 0:
            self.restart()
        return change


ACCELERATED = Method(
    "accelerated", lambda form: Bid("named", "it needs more passes than dykstra does"), Accelerated
)
