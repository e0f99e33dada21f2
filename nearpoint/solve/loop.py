"""The one loop that runs every method: limits, history, checks, and the move to a stronger method."""

from __future__ import annotations

import contextlib
import math
import time
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from nearpoint import limits
from nearpoint.backends.method import Method, Subsolver
from nearpoint.data import Array
from nearpoint.forms import Candidate, Convex, Nonconvex, Step
from nearpoint.lagrangian import box_of
from nearpoint.solve.attempts import attempts
from nearpoint.solve.choose import Stage
from nearpoint.solve.handover import HURRY, is_overdue, iterations_left
from nearpoint.solve.judges import judge_for
from nearpoint.verify.certificate import Certificate
from nearpoint.verify.judge import Refutation

STANDSTILL = 1e-16  # steps this small, relative to the point, can no longer move it
NEAR = 1e3  # times the tolerance: a miss that the test of the gap alone may pass
ASIDES = 2  # such points that are kept for a last look
TIGHTENING = (1e-2, 0.5)  # the least and the most share of its residual at which a method is next checked
SLOW, STUCK = 0.5, 0.9  # falls of the residual over half a run that call for a check, and for a certificate
OBJECTED = 10.0  # the error of a point that the audit has refused, over the tolerance
REFUTED = ("infeasible", "unbounded")
OUTPACED = "outpaced"  # the next method of the plan should now be quicker; never reported
SPENT = ("stalled", "iteration_limit", OUTPACED)  # after which another method may still succeed


class Objection(NamedTuple):
    """Why a point that the judge has passed gets no promise. Unless it is `final`, a better point may."""

    note: str
    final: bool = False


class Settings(NamedTuple):
    tol: float
    max_iter: int | None
    deadline: float
    started: float
    # Told of each iteration, with a way to get its candidate. Returning True stops the solve.
    observer: Callable[[Step, Callable[[], Candidate]], bool] | None = None
    # Asked before each promise, with the verdict behind it, or with None for a certificate.
    audit: Callable[[Certificate | None], Objection | None] = lambda verdict: None
    automatic: bool = False  # no method was asked for by name, so the result names what really ran
    requires_grad: bool = False
    rounding: float = (
        0.0  # the relative error of data that came in a short type; a clash within it is absorbed
    )

    @property
    def seconds(self) -> float:
        return self.deadline - self.started


class Outcome(NamedTuple):
    status: str
    method: str
    history: list[Step]
    verdict: Certificate | None  # of the point to report; None with a certificate
    resume: Candidate | None  # where a later solve should start
    conflict: tuple[int, ...] = ()
    note: str = ""
    bound: float = -math.inf  # on the form's optimum
    nearest: Array | None = None  # where the constraints clash by far less than the tolerance


def is_finite(candidate: Candidate) -> bool:
    return all(np.isfinite(part).all() for part in (candidate.x, *candidate.y))


def unmeasured(form: Any, candidate: Candidate) -> Certificate:
    """For a point that there was no time to check. It keeps to its bounds all the same."""
    box = (
        form.program.box
        if isinstance(form, Convex)
        else box_of(form)
        if isinstance(form, Nonconvex)
        else None
    )
    inside = candidate if box is None else candidate._replace(x=box.clip(candidate.x))
    return Certificate(math.inf, math.inf, math.inf, inside)


class Run:
    """One plan on one form. It keeps the best point and the best bound that it has seen."""

    def __init__(self, form: Any, settings: Settings, history: list[Step], subsolver: Subsolver) -> None:
        self.subsolver = subsolver
        self.form, self.settings, self.judge = (
            form,
            settings,
            judge_for(form, settings.tol, settings.rounding),
        )
        self.history = history
        self.best: Certificate | None = None
        self.bound = -math.inf
        self.is_ahead = False  # steps have been taken since the last check
        self.asides: list[Candidate] = []  # feasible points that may pass the test of the gap alone
        self.refutation = Refutation("")
        self.fault = ""  # why no point can earn a promise
        self.refusal = ""  # why a point that had passed the residuals' tests earned none

    def through(self, plan: Sequence[Stage], start: Candidate, options: Mapping[str, Any]) -> Outcome:
        self.resume, self.credited, note = start, plan[0].method.name, ""
        try:
            for stage, view, cold in attempts(self.form, plan, start):
                self.view = view
                own = {name: value for name, value in options.items() if stage.method.takes(name)}
                status, note = self._attempt(
                    stage, self.form.cold_start() if cold else start, own, stage is plan[-1]
                )
                if status in REFUTED:
                    _, conflict, nearest = self.refutation
                    return Outcome(status, self.credited, self.history, None, None, conflict, nearest=nearest)
                if self.best is not None:
                    start = self.resume if status == OUTPACED else self.best.candidate
                if status not in SPENT or self.is_out_of_iterations() or self.fault:
                    break
            status = self._earned(status, note)
        except limits.Expired as error:
            status, note = error.status, str(error)
        self.best = self._best_or_latest()
        resume = self.best.candidate if status in (self.judge.success, "stalled", "feasible") else self.resume
        kept = resume if is_finite(resume) else None
        if status != self.judge.success and kept is not None and not limits.is_over():
            with contextlib.suppress(limits.Expired):
                self.bound = max(self.bound, self.judge.bound(kept))
        note = self.fault or note or ("" if status == self.judge.success else self.refusal)
        bound = -math.inf if self.fault else self.best.bound if status == self.judge.success else self.bound
        if (
            self.best.primal_residual <= self.settings.tol
        ):  # a clash within the tolerance lets a bound be anything
            bound = float(np.fmin(bound, self.best.value))
        return Outcome(status, self.credited, self.history, self.best, kept, (), note, bound)

    def _attempt(
        self, stage: Stage, start: Candidate, options: Mapping[str, Any], final: bool
    ) -> tuple[str, str]:
        """One method's status and note. If it has not succeeded, it leaves its last point as `resume`."""
        first, method = len(self.history), None
        try:
            method = stage.method(self.view.form, self.view.inward(start), self.settings.tol, **options)
            self.method, method.subsolver, method.budget = method, self.subsolver, stage.budget
            try:
                status = self._iterate(method, None if final else stage)
            except limits.Expired as error:
                if len(self.history) == first:  # it has no point of its own
                    raise
                status, method.note = error.status, str(error)
            if status not in (self.judge.success, *REFUTED):
                with limits.closing():
                    self.resume = self._candidate(method)
                status = self._last_look(self.resume, status, final)
        except limits.Lost as error:
            return "stalled", str(error)
        finally:
            self.credited = self._credited(method, first) if method else self.credited
            if method is not None:
                method.close()
        if status in SPENT and limits.is_over() and not (self.fault or self.is_out_of_iterations()):
            status = "time_limit"  # which may be what cut its last step short
        return status, method.note

    def _best_or_latest(self) -> Certificate:
        """Where there was no time to check the latest point, only a feasible one is taken to be better."""
        if self.best is None and not self.is_ahead and len(self.resume.x):
            with contextlib.suppress(limits.Expired):
                self.check(self.resume)
        is_outdated = self.is_ahead and is_finite(self.resume)
        if self.best is None or (is_outdated and not self.best.primal_residual <= self.settings.tol):
            return unmeasured(self.form, self.resume)
        return self.best

    def _earned(self, status: str, note: str) -> str:
        """The status to report, once no method is left."""
        if status == OUTPACED and not self.fault:
            return "iteration_limit"
        if status not in ("stalled", OUTPACED):
            return status
        consolation = None if note or self.best is None else self.judge.consolation(self.best)
        return consolation if consolation and not self._objection(self.best) else "stalled"

    def _name(self, method: Method) -> str:
        return method.running if self.settings.automatic else method.name

    def _credited(self, method: Method, first: int) -> str:
        """The name under which most of its steps ran. A few that only finish do not take the credit."""
        counts = Counter(step.method for step in self.history[first:])
        return max(counts, key=counts.__getitem__, default=method.name)

    def _candidate(self, method: Method) -> Candidate:
        return self.view.outward(method.candidate())

    def _objection(self, verdict: Certificate | None) -> Objection | None:
        objection = self.settings.audit(verdict)
        if objection and objection.final:
            self.fault = objection.note
        return objection

    def is_out_of_iterations(self) -> bool:
        return self.settings.max_iter is not None and len(self.history) >= self.settings.max_iter

    def check(self, candidate: Candidate, sharp: bool = True) -> Certificate:
        """The certificate after the audit. The best one is kept, and so is the best bound."""
        verdict = self.judge.check(candidate, sharp)
        self.bound = max(self.bound, verdict.bound)
        if verdict.error <= self.settings.tol and (objection := self._objection(verdict)):
            verdict = verdict._replace(primal_residual=OBJECTED * self.settings.tol, note=objection.note)
        self.refusal, self.is_ahead = verdict.note or self.refusal, False
        if verdict.error <= self.settings.tol:
            self.best = verdict
        elif self.best is None or self.judge.prefers(verdict, self.best):
            # A point that has not passed keeps the method's own multipliers.
            self.best = verdict._replace(candidate=candidate._replace(x=verdict.candidate.x))
        return verdict

    def _refuted(self, verdict: Certificate, ended: bool) -> str | None:
        if self.fault:
            return None
        direction = self.method.divergence() if self.view.form is self.form else None
        found = None if direction is None else self.judge.follow(verdict, direction)
        return self._proved(found or self.judge.refute(verdict, ended))

    def _proved(self, certificate: Refutation | None) -> str | None:
        if certificate is None or self._objection(None):
            return None
        self.refutation = certificate
        return certificate.status

    def _last_look(self, candidate: Candidate, status: str, final: bool) -> str:
        """A method has ended without passing the sharp test. Its point may still keep the promise."""
        verdict = self.check(candidate)
        if status == "stopped":
            return status
        if verdict.error <= self.settings.tol:
            return self.judge.success
        if status == OUTPACED:
            return status
        spent = status in ("stalled", "iteration_limit") and not self.is_out_of_iterations()
        assert self.best is not None
        for other in (
            (self.best.candidate, candidate, *self.asides) if spent and (final or self.asides) else ()
        ):
            if self.check(other, sharp=False).error <= self.settings.tol:
                return self.judge.success
        return (self._refuted(verdict, True) if spent else None) or status

    def _iterate(self, method: Method, stage: Stage | None) -> str:
        """Run one method. `stage` is None when no other follows it."""
        settings, tol = self.settings, self.settings.tol
        limit = method.max_iter if settings.max_iter is None else settings.max_iter - len(self.history)
        threshold, review, last_review, lowest = tol, method.first_review // 4, math.inf, math.inf
        checked, fall, finish = 0, 0.0, math.inf
        for count in range(1, limit + 1):
            residual = method.step()
            if method.ended:
                return "stalled"
            now, self.is_ahead = time.perf_counter(), True
            extras = (method.inner, method.sent, method.bound)
            self.history.append(
                Step(len(self.history) + 1, self._name(method), residual, now - settings.started, *extras)
            )
            if settings.observer and settings.observer(self.history[-1], lambda: self._candidate(method)):
                return "stopped"
            if method.conflict is not None:
                return self._proved(self.judge.confirm(method.conflict)) or "stalled"
            if method.exhausted or self.fault or math.isnan(residual):
                return "stalled"
            is_due = residual <= threshold or (residual <= tol and count >= method.recheck * checked)
            if (is_due and not method.is_ahead) or method.always_check or method.settled:
                checked = count
                candidate = self._candidate(method)
                verdict = self.check(candidate)
                if verdict.error > tol and method.settled:
                    verdict = self.check(candidate, sharp=False)
                if verdict.error <= tol:
                    return self.judge.success
                method.error = verdict.error
                if method.always_check:
                    near = verdict.primal_residual <= NEAR * tol
                    self.asides += [candidate] * (near and len(self.asides) < ASIDES)
                    if method.doubtful and (status := self._refuted(verdict, True)):
                        return status
                elif residual <= STANDSTILL:
                    return "stalled"
                else:
                    threshold = residual * float(np.clip(tol / verdict.error, *TIGHTENING))
            if limits.is_over():
                return "time_limit"
            if method.struggling and stage is not None:
                return OUTPACED
            lowest = min(lowest, residual)
            if is_review := count == review:
                before, fall = fall, lowest / (last_review or 1.0)
                finish = count + iterations_left(count, fall, before, lowest / tol)
                review, last_review = 2 * review, lowest
            if stage is not None and is_overdue(method, stage, count, lowest, abs(finish - count)):
                return OUTPACED
            is_slow = is_review and count >= method.first_review and finish > count + HURRY and fall > SLOW
            if is_slow and (ending := self._review(method, fall)):
                return ending
        return "iteration_limit"

    def _review(self, method: Method, fall: float) -> str | None:
        """The residual has fallen only by this factor over the last half of the iterations."""
        verdict = self.check(self._candidate(method))
        if verdict.error <= self.settings.tol:
            return self.judge.success
        return self._refuted(verdict, False) if fall > STUCK or method.always_check else None
