"""The one loop that runs every method: limits, history, checks, and the move to a stronger method."""

from __future__ import annotations

import contextlib
import math
import time
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from nearpoint.backends.method import Context, Course, Handover, Infeasible, Iterate, Subsolver
from nearpoint.core import limits
from nearpoint.core.data import Array
from nearpoint.core.forms import Candidate, Convex, Nonconvex, Step
from nearpoint.core.lagrangian import box_of
from nearpoint.result import Result
from nearpoint.solve.attempts import attempts
from nearpoint.solve.choose import InResidence, Stage
from nearpoint.solve.handover import HURRY, is_overdue, iterations_left
from nearpoint.solve.termination import termination_for
from nearpoint.verify.certificate import Certificate, certify
from nearpoint.verify.farkas import Conflict
from nearpoint.verify.termination import Infeasibility

STANDSTILL = 1e-16  # steps this small, relative to the point, can no longer move it
RECHECK = 1.25  # a residual within the tolerance earns a check whenever the iterations have grown by this
NEAR = 1e3  # times the tolerance: a miss that the test of the gap alone may pass
ASIDES = 2  # such points that are kept for a last look
TIGHTENING = (1e-2, 0.5)  # the least and the most share of its residual at which a method is next checked
SLOW, STUCK = 0.5, 0.9  # falls of the residual over half a run that call for a check, and for a certificate
FAILED_AUDIT = 10.0  # the error of a point that the audit has refused, over the tolerance
NO_SOLUTION = ("infeasible", "unbounded")
OUTPACED = "outpaced"  # the next method of the plan should now be quicker; never reported
SPENT = ("stalled", "iteration_limit", OUTPACED)  # after which another method may still succeed


class AuditFailure(NamedTuple):
    """Why a point that the termination test has passed gets no promise. Unless it is `final`, a better point may."""

    note: str
    final: bool = False


class Settings(NamedTuple):
    tol: float
    max_iter: int | None
    deadline: float
    started: float
    # Told of each iteration, with a way to get its candidate. Returning True stops the solve.
    observer: Callable[[Step, Callable[[], Candidate]], bool] | None = None
    # Asked before each promise, with its certificate, or with None for a Farkas certificate or a ray.
    audit: Callable[[Certificate | None], AuditFailure | None] = lambda certificate: None
    automatic: bool = False  # no method was asked for by name, so the result names what really ran
    requires_grad: bool = False
    rounding: float = 0.0  # the relative error of data in a short type; a clash within it is absorbed
    # The result of the model's row form after these steps of other methods, or None if it has none.
    in_residence: Callable[[list[Step]], Result | None] = lambda history: None

    @property
    def seconds(self) -> float:
        return self.deadline - self.started


class Outcome(NamedTuple):
    status: str
    method: str
    history: list[Step]
    certificate: Certificate | None  # of the point to report; None with a certificate
    resume: Candidate | None  # where a later solve should start
    conflict: tuple[int, ...] = ()
    note: str = ""
    bound: float = -math.inf  # on the form's optimum
    nearest: Array | None = None  # where the constraints clash by far less than the tolerance
    result: Result | None = None  # of the row form, which has its own certificate and stands for all else
    farkas: Conflict = Conflict()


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
        self.form, self.settings, self.termination = (
            form,
            settings,
            termination_for(form, settings.tol, settings.rounding),
        )
        self.history = history
        self.best: Certificate | None = None
        self.last: Iterate | None = None  # of the present stage
        self.checked: Certificate | None = None  # its certificate, once it has one
        self.bound = -math.inf
        self.is_ahead = False  # steps have been taken since the last check
        self.asides: list[Candidate] = []  # feasible points that may pass the test of the gap alone
        self.proof = Infeasibility("")
        self.fault = ""  # why no point can earn a promise
        self.refusal = ""  # why a point that had passed the residuals' tests earned none

    def through(self, plan: Sequence[Stage], start: Candidate, options: Mapping[str, Any]) -> Outcome:
        self.resume, self.credited, note = start, plan[0].method.name, ""
        status = "stalled"
        try:
            for stage, view, cold in attempts(self.form, plan, start):
                if isinstance(stage, InResidence):
                    if (result := self.settings.in_residence(self.history)) is None:
                        continue
                    return Outcome(result.status, result.method, self.history, None, None, result=result)
                self.view = view
                taken = {name: value for name, value in options.items() if stage.method.takes(name)}
                status, note = self._attempt(stage, self.form.cold_start() if cold else start, taken)
                if status in NO_SOLUTION:
                    _, conflict, nearest, farkas = self.proof
                    ended = Outcome(status, self.credited, self.history, None, None, conflict)
                    return ended._replace(nearest=nearest, farkas=farkas)
                if self.best is not None:
                    start = self.resume if status == OUTPACED else self.best.candidate
                if status not in SPENT or self.is_out_of_iterations() or self.fault:
                    break
            status = self._earned(status, note)
        except limits.Expired as error:
            status, note = error.status, str(error)
        self.best = self._best_or_latest()
        resume = (
            self.best.candidate
            if status in (self.termination.success, "stalled", "feasible")
            else self.resume
        )
        kept = resume if is_finite(resume) else None
        if status != self.termination.success and kept is not None and not limits.is_over():
            with contextlib.suppress(limits.Expired):
                self.bound = max(self.bound, self.termination.bound(kept))
        note = self.fault or note or ("" if status == self.termination.success else self.refusal)
        bound = (
            -math.inf if self.fault else self.best.bound if status == self.termination.success else self.bound
        )
        if (
            self.best.primal_residual <= self.settings.tol
        ):  # a clash within the tolerance lets a bound be anything
            bound = float(np.fmin(bound, self.best.value))
        return Outcome(status, self.credited, self.history, self.best, kept, (), note, bound)

    def _attempt(self, stage: Stage, start: Candidate, options: Mapping[str, Any]) -> tuple[str, str]:
        """One method's status and note. If it has not succeeded, it leaves its last point as `resume`."""
        settings, run, self.note = self.settings, None, ""
        self.steps, self.last, self.checked = Counter[str](), None, None
        self.limit = (
            len(self.history) + stage.bid.max_iter if settings.max_iter is None else settings.max_iter
        )
        try:
            context = Context(settings.tol, self.subsolver, self._certify, stage.budget)
            run = stage.method.run(self.view.form, self.view.inward(start), context, **options)
            try:
                status = self._iterate(stage.method.name, iter(run), stage)
            except Infeasible as error:
                status = self._proved(self.termination.confirm(error.conflict, error.pools)) or "stalled"
            except limits.Expired as error:
                if self.last is None:  # it has no point of its own
                    raise
                status, self.note = error.status, str(error)
            if status not in (self.termination.success, *NO_SOLUTION):
                with limits.closing():
                    self.resume = start if self.last is None else self._candidate()
                status = self._last_look(self.resume, status, stage)
        except limits.Lost as error:
            return "stalled", str(error)
        finally:
            # A few steps that only finish do not take the credit, and a method that was named keeps it.
            if run is not None:
                is_chosen = settings.automatic and self.steps
                self.credited = self.steps.most_common(1)[0][0] if is_chosen else stage.method.name
            getattr(run, "close", lambda: None)()
        if status in SPENT and limits.is_over() and not (self.fault or self.is_out_of_iterations()):
            status = "time_limit"  # which may be what cut its last step short
        return status, self.note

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
        weaker_status = None if note or self.best is None else self.termination.weaker_status(self.best)
        return weaker_status if weaker_status and not self._audit(self.best) else "stalled"

    def _candidate(self) -> Candidate:
        assert self.last is not None
        return self.view.outward(self.last.candidate())

    def _certify(self, candidate: Candidate, sharp: bool) -> Certificate:
        return certify(self.form.program, self.view.outward(candidate), self.settings.tol, sharp)

    def _audit(self, certificate: Certificate | None) -> AuditFailure | None:
        failure = self.settings.audit(certificate)
        if failure and failure.final:
            self.fault = failure.note
        return failure

    def is_out_of_iterations(self) -> bool:
        return self.settings.max_iter is not None and len(self.history) >= self.settings.max_iter

    def check(self, candidate: Candidate, sharp: bool = True) -> Certificate:
        """The certificate after the audit. The best one is kept, and so is the best bound."""
        certificate = self.termination.check(candidate, sharp)
        self.bound = max(self.bound, certificate.bound)
        if certificate.error <= self.settings.tol and (failure := self._audit(certificate)):
            certificate = certificate._replace(
                primal_residual=FAILED_AUDIT * self.settings.tol, note=failure.note
            )
        self.refusal, self.is_ahead = certificate.note or self.refusal, False
        if certificate.error <= self.settings.tol:
            self.best = certificate
        elif self.best is None or self.termination.prefers(certificate, self.best):
            # A point that has not passed keeps the method's own multipliers.
            self.best = certificate._replace(candidate=candidate._replace(x=certificate.candidate.x))
        return certificate

    def _infeasibility(self, certificate: Certificate, ended: bool) -> str | None:
        if self.fault:
            return None
        direction = self.last and self.last.divergence and self.view.direction(self.last.divergence)
        found = None if direction is None else self.termination.follow(certificate, direction)
        return self._proved(found or self.termination.infeasibility(certificate, ended))

    def _proved(self, proof: Infeasibility | None) -> str | None:
        if proof is None or self._audit(None):
            return None
        self.proof = proof
        return proof.status

    def _last_look(self, candidate: Candidate, status: str, stage: Stage) -> str:
        """A method has ended without passing the sharp test. Its point may still keep the promise."""
        certificate = self.checked or self.check(candidate)
        if status == "stopped":
            return status
        if certificate.error <= self.settings.tol:
            return self.termination.success
        if status == OUTPACED:
            return status
        spent = status in ("stalled", "iteration_limit") and not self.is_out_of_iterations()
        assert self.best is not None
        for other in (
            (self.best.candidate, candidate, *self.asides)
            if spent and (self.asides or not _has_successor(stage))
            else ()
        ):
            if self.check(other, sharp=False).error <= self.settings.tol:
                return self.termination.success
        return (self._infeasibility(certificate, True) if spent else None) or status

    def _iterate(self, name: str, iterates: Course, stage: Stage) -> str:
        """Run a stage's iterates, or those that it has handed over to, until a status is earned."""
        tol, first_review = self.settings.tol, stage.bid.first_review
        threshold, review, last_review, lowest = tol, first_review // 4, math.inf, math.inf
        count, checked, fall, finish, reply, lows = 0, 0, 0.0, math.inf, None, list[float]()
        while len(self.history) < self.limit:
            try:
                step, reply = iterates.send(reply), None
            except StopIteration as end:
                self.note = end.value or ""
                return "stalled"
            if isinstance(step, Handover):
                first = len(self.history)
                if (
                    status := self._iterate(step.method, iter(step.iterates), stage)
                ) != "stalled" or self.fault:
                    return status
                reply = self._certificate() if len(self.history) > first else None
                if reply is not None and reply.error <= tol:
                    return self.termination.success
                continue
            count, residual = count + 1, step.residual
            if self._record(name, step):
                return "stopped"
            if self.fault or math.isnan(residual):
                return "stalled"
            is_due = residual <= threshold or (residual <= tol and count >= RECHECK * checked)
            if step.settled or (is_due if step.check is None else step.check):
                checked, reply = count, self._certificate()
                if reply.error > tol and step.settled:
                    reply = self.check(self._candidate(), sharp=False)
                if reply.error <= tol:
                    return self.termination.success
                if step.check:
                    if (
                        reply.primal_residual <= NEAR * tol
                        and len(self.asides) < ASIDES
                        and stage.bid.factorises
                    ):
                        self.asides.append(self._candidate())
                    if step.doubtful and (proved := self._infeasibility(reply, True)):
                        return proved
                elif residual <= STANDSTILL:
                    return "stalled"
                else:
                    threshold = residual * float(np.clip(tol / reply.error, *TIGHTENING))
            if limits.is_over():
                return "time_limit"
            if step.struggling and _has_successor(stage):
                return OUTPACED
            lows.append(lowest := min(lowest, residual))
            if is_review := count == review:
                before, fall = fall, lowest / (last_review or 1.0)
                finish = count + iterations_left(count, fall, before, lowest / tol)
                review, last_review = 2 * review, lowest
            if stage.later and is_overdue(stage, step.work, lows, tol, abs(finish - count)):
                return OUTPACED
            if is_review and count >= first_review and finish > count + HURRY and fall > SLOW:
                if (certificate := self._certificate()).error <= tol:
                    return self.termination.success
                if (fall > STUCK or step.check) and (proved := self._infeasibility(certificate, False)):
                    return proved
        return "iteration_limit"

    def _record(self, name: str, step: Iterate) -> bool:
        """Returns whether the observer stops the solve."""
        settings, self.last, self.checked, self.is_ahead = self.settings, step, None, True
        self.steps[name] += 1
        elapsed, extras = time.perf_counter() - settings.started, (step.inner, step.sent, step.bound)
        self.history.append(Step(len(self.history) + 1, step.method or name, step.residual, elapsed, *extras))
        return bool(settings.observer and settings.observer(self.history[-1], self._candidate))

    def _certificate(self) -> Certificate:
        """That of the last iterate, which is checked only once."""
        self.checked = self.checked or self.check(self._candidate())
        return self.checked


def _has_successor(stage: Stage) -> bool:
    return bool(stage.later) and stage.budget(True) < math.inf
