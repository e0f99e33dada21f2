"""Douglas–Rachford steps for a point in nonconvex sets, from anywhere. Newton steps finish once it is close.

One side is the sets, each on its own copy of its image. The other is the images that agree with some x. The
reflections carry the iterate out of the places where sets are merely near each other, at which projections and
Newton steps come to rest. See Elser, Rankenburg and Thibault, "Searching with iterated maps", and for "raar" Luke,
"Relaxed averaged alternating reflections for diffraction imaging". Nothing guarantees that it finds a point.
"""

from __future__ import annotations

import dataclasses
import math
from typing import Any

from nearpoint.backends.method import one_of
from nearpoint.backends.nonconvex.alternating import Feasibility
from nearpoint.backends.nonconvex.consensus import Consensus
from nearpoint.backends.nonconvex.newton_shqp import NewtonShqp
from nearpoint.core.data import EPS, TINY, Array, as_count, as_scalar, norm
from nearpoint.core.forms import Candidate, Nonconvex
from nearpoint.errors import ModelError

# The relaxations. Half steps do nearly as well on manifolds, and better on finite sets.
USUAL = {"plain": 0.5, "raar": 0.9}
CLOSE, CLOSER = 1e-2, 0.2  # the residual that earns Newton steps a try, and its factor after one has failed
FIRST_TRY, TRY_GROWTH = 20, 4  # they also get one, from the best point, after so many iterations
TRY_STEPS, TRY_GAIN = 4, 0.3  # a try ends unless every so many steps bring the distance to this share
# A move of x by this share of the gap: the sets do not meet here, or it takes for ever to leave.
AT_REST = 1e-9
RESTING = 30  # such iterations in a row


class DouglasRachford(Feasibility):
    """`variant` is "plain" or "raar". `relaxation` is β: a plain step is β times the classical one, and a RAAR
    step mixes that with 1 − β of the projection. After `patience` steps and a last try of Newton's, it has stalled.
    `finish=False` never hands over, and goes on until a limit."""

    name, first_review = "douglas_rachford", 1 << 30
    drawback = "it searches widely for a feasible point, which pays only where there is no start"

    @staticmethod
    def refusal(form: Any) -> str | None:
        if isinstance(form, Nonconvex) and form.nonlinear:
            return f"the constraint {form.nonlinear[0].name} is nonlinear, and no set with a projection"
        return Feasibility.refusal(form)

    @classmethod
    def course(cls, form: Any) -> list[str]:
        return [cls.name, NewtonShqp.name]

    def __init__(
        self,
        form: Nonconvex,
        start: Candidate,
        tol: float,
        *,
        variant: str = "plain",
        relaxation: float | None = None,
        finish: bool = True,
        patience: int = 1280,
    ) -> None:
        self.variant, self.finishes = one_of(variant, "variant", *USUAL), finish
        self.beta = as_scalar(USUAL[variant] if relaxation is None else relaxation, "relaxation")
        if not (0 < self.beta < 2 if variant == "plain" else 0 < self.beta <= 1):
            raise ModelError(
                f"relaxation is {relaxation}; it must lie in {'(0, 2)' if variant == 'plain' else '(0, 1]'}"
            )
        self.form, self.x, self.tol, self.multipliers = form, start.x, tol, form.cold_start().y
        self.patience, self.consensus = as_count(patience, "patience"), Consensus(form)
        self.z = self.consensus.images(self.x)
        self.point, self.best, self.least = self.x, self.x, math.inf
        self.newton: NewtonShqp | None = None
        self.distances: list[float] = []  # of the present try
        self.count, self.due, self.near, self.resting, self.stepper = 0, FIRST_TRY, CLOSE, 0, self.name

    @property
    def running(self) -> str:
        return self.stepper

    def step(self) -> float:
        self.stepper = (self.newton or self).name
        return max(self._reflect() if self.newton is None else self._try(self.newton), 2 * EPS)

    def _reflect(self) -> float:
        sides, z, before = self.consensus, self.z, self.point
        projected = sides.projected(z)
        self.x = self.point = sides.nearest(2 * projected - z, before)
        gap = sides.images(self.x) - projected
        if self.variant == "plain":
            self.z = z + self.beta * gap
        else:
            self.z = self.beta * (z + gap) + (1 - self.beta) * projected
        distance, self.count = sides.length(gap), self.count + 1
        residual = distance / (sides.size(projected) + TINY)
        if distance < self.least:
            self.best, self.least = self.x, distance
        self.resting = self.resting + 1 if norm(self.x - before) <= AT_REST * distance else 0
        if not self.finishes:
            self.exhausted = not distance > EPS * sides.length(projected)
        elif residual <= self.near or self.count >= self.due or self._is_over():
            is_close = residual <= self.near
            self.near = CLOSER * residual if is_close else self.near
            self.due = self.due if is_close else TRY_GROWTH * self.due
            self._begin_try(self.x if is_close else self.best)
        return residual

    def _is_over(self) -> bool:
        return self.count >= self.patience or self.resting >= RESTING or not self.near > EPS

    def _begin_try(self, x: Array) -> None:
        form = self.form if self.form.any_point else dataclasses.replace(self.form, objective=None)
        self.newton = NewtonShqp(form, Candidate(x, self.multipliers), self.tol)
        self.newton.sweeps_on, self.distances, self.least = False, [], math.inf

    def _try(self, newton: NewtonShqp) -> float:
        residual = newton.step()
        self.x = newton.x
        self.distances.append(newton.best.merit**0.5)
        is_idle = (
            len(self.distances) > TRY_STEPS
            and not self.distances[-1] < TRY_GAIN * self.distances[-1 - TRY_STEPS]
        )
        is_there = newton.best.residual <= self.tol
        if newton.exhausted or (is_idle and not (is_there or self._is_over())):
            self.x, self.newton, self.exhausted = newton.best.x, None, is_there or self._is_over()
        return residual
