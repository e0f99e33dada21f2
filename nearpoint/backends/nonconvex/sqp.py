"""Damped Newton steps (sequential quadratic programming) that finish a small nonconvex problem.

Each step minimises the local model, in which every entry has its own unit, so neither mixed units nor
ill-conditioning slows it. A step must lower the objective plus a weighted sum of the violations.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Generator
from typing import Any

import numpy as np

from nearpoint.backends.method import Bid, Context, Handover, Method, Refusal
from nearpoint.backends.nonconvex.curvature import Lagrangian
from nearpoint.backends.nonconvex.descent import GAIN
from nearpoint.backends.nonconvex.finisher import FINISHING, Finisher, is_smooth
from nearpoint.backends.nonconvex.hessian import Hessian
from nearpoint.backends.nonconvex.local_model import LocalModel, Step, fits
from nearpoint.backends.nonconvex.rescaled import RESCALED
from nearpoint.backends.nonconvex.restoration import restored
from nearpoint.backends.nonconvex.trials import Trial, Trials
from nearpoint.core import limits
from nearpoint.core.data import EPS, TINY, Array, norm
from nearpoint.core.forms import Candidate, Nonconvex
from nearpoint.linalg.line_search import Retry, backtrack, shrinking
from nearpoint.verify.certificate import Certificate

MOST_UNKNOWNS = 600  # a step costs about two gradients for each, and a dense factorisation
MOST_IN_SETS = 120  # a set's normals often repeat other rows, which multiplies the QP's pivots
MOST_STEPS = 700  # a long curved valley takes hundreds
IDLE_STEPS = 20  # with no gain beyond rounding, after which it has ended
ATTEMPTS = 30  # from one point, each half as long as the last
FIRST_DAMPING = 1e-3  # in the entries' units, in which the curvature is about 1
MOST_DAMPING = 1e6  # beyond this only the constraints give a step any length
RAISE, LOWER, QUICK_LOWER = 4, 5, 100  # factors of the damping: after a long, a good and an exact step
OVERSHOT = 3  # times the objective's slope: multipliers with a larger Aᵀy come from too long a step
SUFFICIENT, GOOD, EXACT = 0.1, 0.6, 0.98  # shares of the promised gain: to accept, ease, and ease quickly
CORRECTIONS = 8  # of one step; each costs two gradients and no Hessian
NO_SHORTER = 0.99  # share of its length that a step keeps under more damping, if the constraints set it
CAUTION = 10  # times the step's damping, for its corrections
ACROSS = 1e-2  # a direction with less curvature than this runs along a valley
STRAY = 0.1  # share of a nonlinear row's terms beyond which its violation may not grow
NOISE = 16 * EPS  # of the merit, relative to the size of its terms


def is_small(form: Nonconvex) -> bool:
    return fits(form, MOST_UNKNOWNS if is_smooth(form) else MOST_IN_SETS)


class Sqp(Finisher):
    def __init__(self, form: Nonconvex, start: Candidate, context: Context) -> None:
        super().__init__(form, start, context)
        self.trials, self.damping = Trials(form), FIRST_DAMPING
        self.penalties = [np.zeros(len(y)) for y in self.y]
        self.hessian: Hessian | None = None

    def _advance(self) -> float:
        here, residual = self.trials.at(self.x), None
        with contextlib.suppress(np.linalg.LinAlgError):  # the model has overflowed
            if here is not None:
                at = self._tempered()
                residual = self._restore(at, here) if self.form.any_point else self._descend(at, here)
        self.exhausted |= residual is None or self.idle >= IDLE_STEPS or self.count >= MOST_STEPS
        return math.inf if residual is None else max(residual, 2 * EPS)

    def _tempered(self) -> Lagrangian:
        """The Lagrangian, with multipliers scaled back if a long step has left them far too large."""
        at = Lagrangian(self.form, self.x, self.y)
        if at.cancels:
            self.y = list(self.form.cold_start().y)
            self.penalties = [np.zeros(len(y)) for y in self.y]
            return Lagrangian(self.form, self.x, self.y, at.images)
        if self.hessian is not None and self.form.nonlinear:
            free = self.hessian.scaling * ((self.box.lower < self.x) & (self.x < self.box.upper))
            slope, held = norm(free * at.slope), norm(free * (at.dual_residual - at.slope))
            if held > OVERSHOT * slope > 0:
                self.y = [y * (slope / held) for y in self.y]
                self.penalties = [weights * (slope / held) for weights in self.penalties]
                return Lagrangian(self.form, self.x, self.y, at.images)
        return at

    def _restore(self, at: Lagrangian, here: Trial) -> float:
        if (found := restored(self.trials, here)) is None:
            self.exhausted = True
            return math.inf
        self.x, self.y = found[0].x, list(self.form.cold_start().y)
        self.idle = 0 if found[1] < GAIN else self.idle + 1
        return _violation(at, found[0]) if self.form.any_point else 1.0

    def _cost(self, trial: Trial) -> float:
        return sum(float(weight @ miss) for weight, miss in zip(self.penalties, trial.misses))

    def _merit(self, trial: Trial) -> float:
        return trial.value + self._cost(trial)

    def _within(self, model: LocalModel, sides: Array, longest: float) -> Step | None:
        """The step, with the damping raised until it is short enough or only the constraints lengthen it."""
        step = model.step(sides, self.damping)
        if step is None and self.damping < FIRST_DAMPING:  # a flat model may have cost the QP its digits
            self.damping = FIRST_DAMPING
            step = model.step(sides, self.damping)
        while step is not None and step.length > longest and self.damping < MOST_DAMPING:
            bend = step.bend / model.hessian.energy / (step.length**2 + TINY)
            self.damping = min(max(RAISE * self.damping, bend / RAISE, EPS**2), MOST_DAMPING)
            before, step = step.length, model.step(sides, self.damping)
            if step is not None and step.length > NO_SHORTER * before and self.damping > 1:
                break
        return step

    def _descend(self, at: Lagrangian, here: Trial) -> float | None:
        model = LocalModel(at, self.hessian)
        hessian = self.hessian = model.hessian
        longest, before = math.inf, self.penalties

        def attempt(share: float) -> float | Retry | None:
            """Take a step that mends this share of the violations, if it gains. Returns the error left."""
            nonlocal longest
            sides = self.trials.sides(model.rows, share)
            if (step := self._within(model, sides, longest)) is None:
                return self._restore(at, here)
            self.penalties = [
                np.maximum(2 * np.abs(y), (old + np.abs(y)) / 2) for old, y in zip(before, step.y)
            ]
            trial = self.trials.at(x := self.trials.moved(self.x, step.d, step.y))
            if trial is None and self.trials.find_edges(self.x, x):
                return Retry(share)
            noise = NOISE * (hessian.energy + sum(w @ _sizes(at, k) for k, w in enumerate(self.penalties)))
            promised = max(share * self._cost(here) - _rise(at, step.d) - step.bend / 2, 0.0)
            if trial is not None and self._merit(here) - self._merit(trial) + noise < EXACT * promised:
                trial = self._corrected(model, sides, trial)
            if trial is not None and not _strays(at, hessian.scaling, here, trial):
                gain = self._merit(here) - self._merit(trial)
                if gain + noise >= SUFFICIENT * promised or self._is_foreseen(at, hessian, step, trial):
                    if share == 1 and gain + noise >= GOOD * promised:
                        exact = abs(gain - promised) <= (1 - EXACT) * promised + noise
                        self.damping /= QUICK_LOWER if exact else LOWER
                    self.x, self.y, self.idle = trial.x, step.y, 0 if gain > noise else self.idle + 1
                    error = math.sqrt(max(step.bend - EPS**2 * hessian.spread, 0.0) / hessian.energy)
                    return max(error, _violation(at, trial))
            longest = step.length / 2
            return math.inf if limits.is_over() else None

        return backtrack(attempt, shrinking(0.5), ATTEMPTS)

    def _corrected(self, model: LocalModel, sides: Array, trial: Trial) -> Trial:
        """Bring a step's end back to curved constraints and to the floor of a curved valley.

        The model is reused, with the constraints' values and the gradient at the end. More damping keeps
        these steps out of the flat directions, in which it is no longer true.
        """
        rows, at, best = model.rows, model.rows.at, trial
        length, in_valley = (
            norm((trial.x - self.x) / model.hessian.scaling),
            np.abs(model.bends).min() < ACROSS,
        )
        for count in range(CORRECTIONS if in_valley or self._cost(trial) else 0):
            d = trial.x - self.x
            shift, change = rows.matrix @ d, at.change(d)
            for k, (image, there, span) in enumerate(zip(at.images, trial.images, rows.spans)):
                if k >= len(self.form.blocks):
                    shift[span] = there - image.at
                elif k in rows.sets and image.piece.is_set:
                    shift[span] = image.piece.split(there, 1.0)[1] @ rows.sets[k][0] + rows.lower[span]
            damping = max(CAUTION * self.damping, ACROSS)
            step = None if change is None else model.step(sides - shift, damping, change + rows.bend @ d)
            if step is None or step.length > length:
                break
            better = self.trials.at(self.trials.moved(self.x, d + step.d, step.y))
            if better is None or (count and self._merit(better) > self._merit(trial)):
                break
            trial, best = better, min(best, better, key=self._merit)
            if step.length < ACROSS**2 * length:
                break
        return best

    def _is_foreseen(self, at: Lagrangian, hessian: Hessian, step: Step, trial: Trial) -> bool:
        """Whether a short step changed the gradient as the model said. A user's value may be too noisy to tell."""
        is_short = step.bend <= math.sqrt(EPS) * hessian.spread
        if not (is_short and is_smooth(self.form) and _violation(at, trial) <= self.tol):
            return False
        expected, change = hessian.matrix @ step.d, at.change(trial.x - self.x)
        if change is None or not float((2 * at.dual_residual + change) @ step.d) < 0:
            return False
        return norm(hessian.scaling * (change - expected)) < SUFFICIENT * norm(hessian.scaling * expected)


def _rise(at: Lagrangian, d: Array) -> float:
    """Of the objective along a step: the smooth part's to first order, and the terms' exactly."""
    terms = [image for image in at.images if not image.piece.is_set]
    return float(at.slope @ d) + sum(
        t.piece.value(t.at + t.map.matvec(d)) - t.piece.value(t.at) for t in terms
    )


def _sizes(at: Lagrangian, k: int) -> Array:
    return at.images[k].map.absolute.matvec(np.abs(at.x)) + np.abs(at.images[k].at)


def _violation(at: Lagrangian, trial: Trial) -> float:
    return max(
        (norm(miss) / (norm(_sizes(at, k)) + TINY) for k, miss in enumerate(trial.misses)), default=0.0
    )


def _strays(at: Lagrangian, scaling: Array, here: Trial, trial: Trial) -> bool:
    """Whether a step leaves a nonlinear constraint so far, or for so flat a place, that it may never find it again."""
    for k, constraint in enumerate(at.form.nonlinear, len(at.form.blocks)):
        sizes = _sizes(at, k)
        if (worse := trial.misses[k] - here.misses[k] > NOISE * sizes).any():
            before, after = at.images[k].map.absolute, constraint.function.jacobian(trial.x).absolute
            flat = after.matvec(scaling) < STRAY * before.matvec(scaling)
            if (flat | ((trial.misses[k] > STRAY * sizes) & (sizes > 0)))[worse].any():
                return True
    return False


def bid(form: Nonconvex) -> Bid | Refusal:
    return FINISHING if is_small(form) else Refusal("its dense model would be too large")


SQP = Method("sqp", bid, Sqp, "SIP")


def finishers(form: Nonconvex) -> list[Method]:
    """The better finisher of those that take the form, or none."""
    return [method for method in (SQP, RESCALED) if isinstance(method.bid(form), Bid)][:1]


def finish(
    form: Nonconvex, start: Candidate, context: Context
) -> Generator[Handover, Any, Certificate | None]:
    """Hands over to that finisher, and returns the certificate of its last point."""
    for method in finishers(form):
        certificate: Certificate | None = yield Handover(method.name, method.run(form, start, context))
        return certificate
    return None
