"""The Newton-like SHQP method for nonconvex sets.

Projections give halfspaces, and tangent spaces for manifolds; the next point is the nearest one in all
of them. See Pang, "Nonconvex set intersection problems: from projection methods to the Newton method for
super-regular sets": Remark 3.2 ("mass"), Algorithms 3.1 ("groups"), 5.1 ("memory") and 6.1 ("two_step"),
and section 7 for the safeguards. It is a local method: from a poor start it may stall.

The paper has no objective. One is lowered by the methods that its bid's `course` names, before any of these steps.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Sequence

import numpy as np

from nearpoint.backends.method import Bid, Context, Course, Handover, Iterate, Method, one_of
from nearpoint.backends.nonconvex.alternating import Alternating, Feasibility
from nearpoint.backends.nonconvex.descent import DESCENT, MARGIN, Descent
from nearpoint.backends.nonconvex.finisher import is_badly_scaled, is_smooth
from nearpoint.backends.nonconvex.regions import Linear, Region, Sight, View, apart
from nearpoint.backends.nonconvex.shortest_step import elastic_step, exact_step, has_inequalities
from nearpoint.backends.nonconvex.sqp import finish, finishers, is_small
from nearpoint.core import limits
from nearpoint.core.data import EPS, Array, as_count, as_scalar, norm
from nearpoint.core.forms import Candidate, Nonconvex
from nearpoint.errors import ModelError
from nearpoint.linalg.line_search import backtrack
from nearpoint.maps import Matrix

UPHILL_STEPS = 3  # taken on trust before the method goes back to its best point
UPHILL_LIMIT = 1e3  # no step may multiply the merit by more
BACKTRACKS = (1.0, 0.5, 0.2, 0.05, 0.0)  # shares of the QP step; the rest is the averaged projection
MOST_SWEEPS = 3000  # in one round of alternating projections between Newton attempts
MORE_SWEEPS = 4  # times those of the round before
CREEP = 1e-5  # sweeps that move by this share of the distance to the sets lead nowhere new
IDLE_STEPS, GAIN = 12, 0.99  # so many, none of which brings the merit to this share, are a stall
ROUNDING = 1e-14  # a residual so small that two idle steps are a stall
LEAST_DAMPING, FIRST_DAMPING, MOST_DAMPING = 1e-8, 1e-3, 1e3  # beside rows of unit length; less is none
RAISE, LOWER = 10, 3  # of the damping: up on a retreat and down when the merit halves; else down by less
LOOSEST = 0.03  # accuracy of a matrix-free QP step, which otherwise follows the residual as Newton's must
AT_ONCE = 150  # unknowns, up to which Newton steps on a smooth problem cost less than a first-order start
NEAR = 1e-3  # a relative error at which the piece of each set that holds the answer is known
SETTLED = 12  # iterations of the augmented Lagrangian, after which the active constraints are mostly known


class NewtonShqp(Feasibility):
    """`memory` is how many iterations' halfspaces are kept, `relaxation` the τ of Algorithm 5.1, and
    `groups` lists the positions of the constraints that are projected on together. `globalise=False`
    gives the paper's own iterates, with no safeguard and only the halfspaces that projections show."""

    sweeps_on = True  # after a stall; a method that has its own way out turns that off

    def __init__(
        self,
        form: Nonconvex,
        start: Candidate,
        context: Context,
        *,
        variant: str = "mass",
        groups: Sequence[Sequence[int]] | None = None,
        memory: int | None = None,
        relaxation: float = 0.0,
        globalise: bool = True,
    ) -> None:
        super().__init__(form, start, context)
        self.variant = one_of(variant, "variant", "mass", "groups", "memory", "two_step")
        self.globalise = globalise
        if not globalise and not (variant == "two_step" and len(self.regions) == 2):
            self.regions = apart(self.regions, self.x)
        self.relaxation = as_scalar(relaxation, "relaxation", least=0)
        if self.relaxation >= 1:
            raise ModelError(f"relaxation is {relaxation}; it must lie in [0, 1)")
        if variant == "two_step" and len(self.regions) != 2:
            raise ModelError(
                f"the two_step variant needs two sets, not {len(self.regions)}; use variant='mass'"
            )
        if groups is not None and variant != "groups":
            raise ModelError("groups belongs to variant='groups'; pass that too")
        self.groups = _groups(self.regions, groups)
        usual = 2 * len(self.regions) + 8 if variant == "memory" else 2
        self.old: deque[list[Linear]] = deque(maxlen=usual if memory is None else as_count(memory, "memory"))
        self.start, self.context, self.baseline, self.sweeps = (
            start,
            context,
            Alternating(form, start, context),
            2,
        )
        self.closest: View | None = None
        self.finishes = globalise and is_small(form) and (not form.any_point or is_smooth(form))

    def __iter__(self) -> Course:
        form, context = self.form, self.context
        if not form.any_point:
            descent = Descent(form, self.start, context)
            if self.globalise and (_newton_first(form) or is_badly_scaled(form, self.start)):
                yield from finish(form, self.start, context)
            yield Handover(DESCENT.name, self._descend(descent))
            self.x, self.multipliers = descent.x, descent.y  # a feasible point is the next best thing
        self._begin()
        while not self.exhausted:
            # In mixed units a residual that is nothing beside the largest entry may still matter.
            residual = max(self.step(), 2 * EPS * self.finishes)
            yield Iterate(residual, self.candidate, check=self.exhausted or None)
        if self.finishes:
            yield from finish(form, self.candidate(), context)
        return None

    def _descend(self, descent: Descent) -> Course:
        """Newton steps get a try once the active constraints are mostly known, and at the end."""
        due = SETTLED
        for count, iterate in enumerate(descent, 1):
            yield iterate
            crawls = count >= due and (iterate.residual < NEAR or is_smooth(self.form))
            if self.finishes and (descent.exhausted or crawls):
                due = 3 * count
                yield from finish(self.form, descent.candidate(), self.context)
        return None

    def _begin(self) -> None:
        self.view = self.best = View(self.regions, self.x)
        self.old.clear()
        self.trust, self.damping, self.idle, self.mark = UPHILL_STEPS, 0.0, 0, math.inf

    def step(self) -> float:
        trial = View(self.regions, self.view.x + self._proposal(self.view))
        if self.globalise and not trial.merit < self.best.merit:
            if self.trust and trial.merit < UPHILL_LIMIT * self.best.merit:
                self.trust -= 1
            else:
                trial = self._retreat()
        elif trial.merit < self.best.merit / 2:
            self.trust = UPHILL_STEPS if not self.damping else self.trust
            self.damping = self.damping / RAISE if self.damping > LEAST_DAMPING else 0.0
        else:
            self.damping /= LOWER
        step = trial.x - self.view.x
        self.old = deque(([model.moved(step) for model in models] for models in self.old), self.old.maxlen)
        self.view, self.x, self.best = trial, trial.x, min(self.best, trial, key=lambda view: view.merit)
        self.idle, self.mark = (
            (0, self.best.merit) if self.best.merit < GAIN * self.mark else (self.idle + 1, self.mark)
        )
        patience = IDLE_STEPS * (len(self.regions) if self.variant == "memory" else 1)
        self.exhausted = (
            self.idle >= (patience if self.best.residual > ROUNDING else 2) or trial.merit == math.inf
        )
        if self.exhausted:
            self.closest = min(self.closest or self.best, self.best, key=lambda view: view.merit)
            self.x = self.closest.x
            if self.globalise and self.sweeps_on and self.best.residual > self.tol and self._sweep_on():
                self.x, self.exhausted = self.baseline.x, False
                self._begin()
        return trial.residual

    def _sweep_on(self) -> bool:
        """Advance plain alternating projections from the start, for Newton steps to try again from there.

        Long steps may land in a basin that short ones pass by, so this keeps the baseline's successes.
        """
        self.sweeps *= MORE_SWEEPS
        if self.sweeps > MOST_SWEEPS or self.baseline.exhausted:
            return False
        for _ in range(self.sweeps):
            before = self.baseline.x
            distance = self.baseline.step() * norm(self.baseline.x)
            if not norm(self.baseline.x - before) > CREEP * distance or limits.is_over():
                self.baseline.exhausted = True
            if self.baseline.exhausted:
                break
        return math.isfinite(distance)

    def _retreat(self) -> View:
        """Go back to the best point, forget the old halfspaces, and shorten the step until it gains."""
        best, self.trust, self.damping = (
            self.best,
            0,
            min(max(RAISE * self.damping, FIRST_DAMPING), MOST_DAMPING),
        )
        self.old.clear()
        bold, safe = self._mass(best.sights), best.averaged()
        self.old.clear()

        def attempt(share: float) -> View | None:
            trial = View(self.regions, best.x + share * bold + (1 - share) * safe)
            return trial if trial.merit < best.merit else None

        return backtrack(attempt, BACKTRACKS) or best

    def _solve(self, models: list[Linear]) -> Array:
        """The QP step. While the QP is empty the oldest halfspaces go; what is left is met most nearly."""
        if not models:
            return np.zeros_like(self.x)
        old = list(self.old)
        self.old.append([model for model in models if model.support or self.variant == "memory"])
        if not self.damping:
            while has_inequalities(current := [*(model for batch in old for model in batch), *models]) or any(
                old
            ):
                step = exact_step(current)
                if step is not None:
                    return step
                if not any(old):
                    break
                old = old[(len(old) + 1) // 2 :]
        accuracy = min(max(self.view.residual, MARGIN * self.tol / (self.view.residual or 1.0)), LOOSEST)
        return elastic_step(models, self.damping, accuracy)

    def _model(self, sight: Sight) -> list[Linear]:
        return sight.model() if self.globalise else sight.supporting()

    def _mass(self, sights: Sequence[Sight]) -> Array:
        return self._solve([model for sight in sights for model in self._model(sight)])

    def _proposal(self, view: View) -> Array:
        if self.variant == "groups":
            return self._by_groups(view)
        if self.variant == "two_step":
            return self._two_steps(view)
        if self.variant == "mass":
            return self._mass(view.sights)
        curved = [sight for sight in view.sights if not sight.region.whole]
        farthest = max(curved, key=lambda sight: float(sight.gap @ sight.gap), default=None)
        models = [] if farthest is None else [_halfspace(farthest, self.relaxation)]
        step = self._solve(
            [*models, *(model for sight in view.sights if sight.region.whole for model in sight.model())]
        )
        if self.old:
            self.old[-1] = models
        return step

    def _by_groups(self, view: View) -> Array:
        """Each group's models join those of the groups before it; a set keeps only its latest."""
        latest = {sight.region: sight.model() for sight in view.sights if sight.region.whole}
        total = np.zeros_like(view.x)
        for group in self.groups:
            latest.update({region: self._model(region.seen_from(view.x + total)) for region in group})
            self.old.clear()
            step = self._solve([model for models in latest.values() for model in models])
            latest = {region: [model.moved(step) for model in models] for region, models in latest.items()}
            total += step
        self.old.clear()
        return total

    def _two_steps(self, view: View) -> Array:
        first = view.sights[0]
        there = first.toward()
        second = self.regions[1].seen_from(view.x + there)
        back = second.toward()
        if not there @ back < 0:  # the angle at the middle point is not acute
            return there + back
        step = exact_step([_halfspace(first, 0.0).moved(there + back), _halfspace(second, 0.0).moved(back)])
        return there + back + (0.0 if step is None else step)


def _newton_first(form: Nonconvex) -> bool:
    """Sets are left to the augmented Lagrangian first, which tends to choose better among their pieces."""
    return is_smooth(form) and form.size <= AT_ONCE


def _halfspace(sight: Sight, relaxation: float) -> Linear:
    """The halfspace that a projection supports, drawn back towards the point by a share of the distance."""
    normal = sight.inner().rmatvec(sight.gap)
    length = float(np.linalg.norm(normal)) or 1.0
    side = np.array([-(1 - relaxation) * float(sight.gap @ sight.gap) / length])
    return Linear(Matrix(normal[None, :] / length), np.array([-np.inf]), side, support=True)


def _groups(regions: list[Region], groups: Sequence[Sequence[int]] | None) -> list[list[Region]]:
    if groups is None:
        return [[region] for region in regions if not region.whole] or [regions]
    try:
        chosen = [{as_count(k, "a position in groups") for k in group} for group in groups]
    except TypeError:
        raise ModelError(
            f"groups must be lists of constraints' positions, such as [[0, 1], [2]], not {groups}"
        ) from None
    for region in regions:
        if not any(region.owners & group for group in chosen):
            if not region.linear:
                raise ModelError(f"groups leaves out the constraint {region.name}; put each in a group")
            region.whole = True
    return [[region for region in regions if region.owners & group] for group in chosen]


def bid(form: Nonconvex) -> Bid:
    finishing = [method.name for method in finishers(form)]
    if form.any_point:
        course = ["newton_shqp", *finishing * is_smooth(form)]
    else:
        course = [
            *([*finishing, DESCENT.name] if _newton_first(form) else [DESCENT.name, *finishing]),
            "newton_shqp",
        ]
    why = "it is not convex, and its constraints must be met together"
    return Bid("lead", why, max_iter=1000, first_review=0, course=course)


NEWTON_SHQP = Method("newton_shqp", bid, NewtonShqp, "SIP")
