"""Dykstra's method with supporting halfspaces and quadratic programming (SHQP).

Pang, "The supporting halfspace-quadratic programming strategy for the dual of the best approximation
problem", Algorithms 3.1 and 4.8 and Remark 3.3. It pays when a few sets meet at a small angle, and is a
poor choice when plain sweeps are already fast.
"""

from __future__ import annotations

import math

import numpy as np

from nearpoint.backends.method import one_of
from nearpoint.backends.sweeps.dual import DualMethod
from nearpoint.backends.sweeps.supports import MEMORY, Supports
from nearpoint.data import as_count
from nearpoint.forms import Candidate, Convex

PROGRESS = 0.25  # a sweep that does not cut the squared step to this share calls for a new start
SETTLED = 1e-12  # so does a squared step this small beside the point: e hides errors of its square root
UNDONE = 1e-6  # the share of a squared step that still counts as error when the QP has taken it back


class Shqp(DualMethod):
    """Sweeps, with a projection on the intersection H of supporting halfspaces after `every` blocks.

    `variant="extended"` treats H as one more set, with its own correction e: x⁺ = P_H(x + e) and
    e⁺ = x + e − x⁺. It stores e = Σ Aᵢᵀcᵢ as a credit cᵢ to each block whose halfspaces made it. When
    progress is poor it starts anew: the blocks take their credits back for one sweep, and their whole
    multipliers then become e. `variant="dual"` has no e, and the QP replaces the blocks' own multipliers.

    `memory` bounds the past halfspaces of each QP. By default there is one QP, at the end of the sweep.
    """

    name = "shqp"
    drawback = "its QP steps pay only for a few sets that meet at a small angle"
    max_iter = 10_000

    def __init__(
        self,
        form: Convex,
        start: Candidate,
        tol: float,
        *,
        variant: str = "extended",
        memory: int = MEMORY,
        every: int | None = None,
    ) -> None:
        self.extended = one_of(variant, "variant", "extended", "dual") == "extended"
        memory = as_count(memory, "memory")
        super().__init__(form, start)
        count = len(self.steps)
        width = max(count, 1) if every is None else as_count(every, "every", least=1)
        groups = [range(first, min(first + width, count)) for first in range(0, count, width)]
        self.groups = [(group, Supports(self.steps, group, memory)) for group in groups]
        self.credit, self.credit_support = [np.zeros_like(y) for y in self.y], [0.0] * count
        self.anew = not self.extended or any(y.any() for y in self.y)
        self.own, self.last_change = list(self.y), math.inf

    def sweep(self) -> float:
        x, y, change, support = self.x, list(self.y), 0.0, 0.0
        before = x
        for group, supports in self.groups:
            for k in group:
                # A cut describes a block's whole multiplier, which therefore is never split.
                if self.anew or not self.steps[k].linear:
                    move = self.steps[k](x, y[k])
                    self.own[k], self.credit[k] = np.zeros_like(move.y), move.y
                    self.credit_support[k] = move.support
                else:
                    move = self.steps[k](x, self.own[k])
                    self.own[k], support = move.y, support + move.support
                x, y[k], change = move.x, self.own[k] + self.credit[k], change + move.change
            swept, x = x, supports.improve(x, self.credit, self.credit_support, whole=y)
            change += float((x - swept) @ (x - swept))
            for k in group:
                y[k] = self.own[k] + self.credit[k]
        self.x, self.y, self.dual_value = x, y, self.value_at(x, support + sum(self.credit_support))
        terms = [k for k, step in enumerate(self.steps) if not step.piece.is_set and step.linear]
        for k in terms:  # no QP moves a term's multiplier, so it is all the block's own
            self.own[k], self.credit[k], self.credit_support[k] = y[k], np.zeros_like(y[k]), 0.0
        settled = change <= SETTLED * max(float(x @ x), float(self.target @ self.target))
        if settled and not self.anew:
            self.anew = True
            return self.sweep()
        self.anew = not self.extended or settled or change > PROGRESS * self.last_change
        self.last_change = change
        if self.problem.retarget is not None:
            return change
        # In a thin wedge each sweep leaves the answer and the QP returns to it. The checker should look.
        return min(change, float((x - before) @ (x - before)) + UNDONE * change)
