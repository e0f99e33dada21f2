"""Douglas–Rachford steps for a point in nonconvex sets, from anywhere. Newton steps finish once it is close.

One side is the sets, each on its own copy of its image. The other is the images that agree with some x. The
reflections carry the iterate out of the places where sets are merely near each other, at which projections and
Newton steps come to rest. See Elser, Rankenburg and Thibault, "Searching with iterated maps", and for "raar" Luke,
"Relaxed averaged alternating reflections for diffraction imaging". Nothing guarantees that it finds a point.
"""

from __future__ import annotations

import dataclasses
import math

from nearpoint.backends.method import Bid, Context, Course, Handover, Iterate, Method, Refusal, one_of
from nearpoint.backends.nonconvex.consensus import Consensus
from nearpoint.backends.nonconvex.newton_shqp import NEWTON_SHQP, NewtonShqp
from nearpoint.core.data import EPS, TINY, as_count, as_scalar, norm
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


class DouglasRachford:
    """`variant` is "plain" or "raar". `relaxation` is β: a plain step is β times the classical one, and a RAAR
    step mixes that with 1 − β of the projection. After `patience` steps and a last try of Newton's, it has stalled.
    `finish=False` never hands over, and goes on until a limit."""

    def __init__(
        self,
        form: Nonconvex,
        start: Candidate,
        context: Context,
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
        self.form, self.x, self.context, self.multipliers = form, start.x, context, form.cold_start().y
        self.patience, self.consensus = as_count(patience, "patience"), Consensus(form)
        self.z = self.consensus.images(self.x)
        self.best, self.least = self.x, math.inf
        self.count, self.near, self.resting = 0, CLOSE, 0

    def candidate(self) -> Candidate:
        return Candidate(self.x, self.multipliers)

    def __iter__(self) -> Course:
        form, due = (
            self.form if self.form.any_point else dataclasses.replace(self.form, objective=None),
            FIRST_TRY,
        )
        while True:
            residual, is_there = self._reflect()
            yield Iterate(max(residual, 2 * EPS), self.candidate)
            if not self.finishes:
                if is_there:
                    return None
            elif (is_close := residual <= self.near) or self.count >= due or self._is_over():
                self.near, due = (CLOSER * residual, due) if is_close else (self.near, TRY_GROWTH * due)
                newton = NewtonShqp(
                    form, Candidate(self.x if is_close else self.best, self.multipliers), self.context
                )
                newton.sweeps_on, self.least = False, math.inf
                yield Handover(NEWTON_SHQP.name, self._try(newton))
                if newton.best.residual <= self.context.tol or self._is_over():
                    return None

    def _reflect(self) -> tuple[float, bool]:
        """One step. Returns its relative gap, and whether that is only rounding."""
        sides, z, before = self.consensus, self.z, self.x
        projected = sides.projected(z)
        self.x = sides.nearest(2 * projected - z, before)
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
        return residual, not distance > EPS * sides.length(projected)

    def _is_over(self) -> bool:
        return self.count >= self.patience or self.resting >= RESTING or not self.near > EPS

    def _try(self, newton: NewtonShqp) -> Course:
        """Its steps, for as long as they gain quickly."""
        distances = []
        for step in newton:
            yield step._replace(residual=max(step.residual, 2 * EPS)) if isinstance(step, Iterate) else step
            distances.append(newton.best.merit**0.5)
            is_idle = len(distances) > TRY_STEPS and not distances[-1] < TRY_GAIN * distances[-1 - TRY_STEPS]
            if is_idle and not (newton.best.residual <= self.context.tol or self._is_over()):
                break
        return None


def is_searchable(form: Nonconvex) -> bool:
    """Whether these steps can take the constraints, and have a nonconvex set to work on."""
    return not form.nonlinear and not all(block.piece.traits.convex for block in form.blocks)


def bid(form: Nonconvex) -> Bid | Refusal:
    if form.nonlinear:
        return Refusal(f"the constraint {form.nonlinear[0].name} is nonlinear, and no set with a projection")
    course = ["douglas_rachford", NEWTON_SHQP.name]
    if form.any_point and not form.has_start and is_searchable(form):
        return Bid(
            "lead", "it needs a point in nonconvex sets, and has no start", first_review=0, course=course
        )
    why = "it searches widely for a feasible point, which pays only where there is no start"
    return Bid("named", why, first_review=0, course=course)


DOUGLAS_RACHFORD = Method("douglas_rachford", bid, DouglasRachford, "SIP")
