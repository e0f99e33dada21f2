"""The one loop that runs every method: limits, history, checks, and the move to a stronger method."""

from __future__ import annotations

import math
import time
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from nearpoint import limits
from nearpoint.backends.method import Empty, Method
from nearpoint.data import Array
from nearpoint.errors import OptionError
from nearpoint.forms import Candidate, Convex, Nonconvex, Step
from nearpoint.solve.attempts import attempts
from nearpoint.solve.choose import Stage, choose
from nearpoint.solve.handover import HURRY, is_overdue, iterations_left
from nearpoint.solve.judges import judge_for
from nearpoint.solve.refutation import SLIGHT
from nearpoint.solve.registry import METHODS, method_named, options_of
from nearpoint.solve.restatements import absorbed, capped
from nearpoint.solve.search import SHARED, Search, plan_for
from nearpoint.solve.threads import fitting_threads
from nearpoint.verify.certificate import Certificate
from nearpoint.verify.judge import Refutation

STANDSTILL = 1e-16  # steps this small, relative to the point, can no longer move it
NEAR = 1e3  # times the tolerance: a miss that the test of the gap alone may pass
ASIDES = 2  # such points that are kept for a last look
TIGHTENING = (1e-2, 0.5)  # the least and the most share of its residual at which a method is next checked
SLOW, STUCK = 0.5, 0.9  # falls of the residual over half a run that call for a check, and for a certificate
OBJECTED = 10.0  # the error of a point that the audit has refused, over the tolerance
# For derivatives: the tolerance of an interior point's Newton steps, their number, and the most unknowns.
SHARP, SHARPENING_STEPS, SHARPENED = 1e-12, 8, 2000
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


def run(
    form: Any, plan: Sequence[Stage], start: Candidate, settings: Settings, options: Mapping[str, Any]
) -> Outcome:
    """Run the plan's methods in turn until the judge is satisfied or a limit is reached."""
    shared = SHARED if isinstance(form, Nonconvex) else ()
    plan = plan_for(plan, options, settings.automatic) if shared else plan
    for option in options:
        if option not in shared and not any(stage.method.takes(option) for stage in plan):
            known = sorted({*shared, *(name for stage in plan for name in stage.method.options())})
            methods = " and ".join(dict.fromkeys(stage.method.name for stage in plan))
            owners = [name for name in METHODS if option in options_of(name)]
            mend = f"it belongs to method={owners[0]!r}" if owners else f"the options are {known or 'none'}"
            raise OptionError(f"unknown option {option!r} for {methods}; {mend}")
    with (
        limits.until(settings.deadline),
        fitting_threads(form),
        np.errstate(all="ignore"),
    ):  # the judge sees an overflow
        if isinstance(form, Nonconvex):
            return _best_of(form, plan, start, settings, options)
        outcome = _convex(form, plan, start, settings, options, [])
        return (
            _sharpened(form, outcome, settings) if settings.requires_grad and settings.automatic else outcome
        )


def _convex(
    form: Any,
    plan: Sequence[Stage],
    start: Candidate,
    settings: Settings,
    options: Mapping[str, Any],
    history: list[Step],
) -> Outcome:
    """Solve with any huge costs capped, and else as stated. A slight clash is absorbed, and the solve made anew."""
    for milder in capped(form) if isinstance(form, Convex) else ():
        trial = _Run(milder.form, settings._replace(audit=lambda verdict: None), history)
        outcome = trial.through(
            plan, milder.form.cold_start() if start.x is form.program.objective.center else start, options
        )
        if outcome.status == "infeasible" and not settings.audit(None):
            break
        if outcome.verdict is None:
            continue
        run, found = _Run(form, settings, history), outcome.verdict.candidate
        if outcome.status == "optimal":
            for sharp in (True, False):
                if (verdict := run.check(milder.outward(found), sharp)).error <= settings.tol:
                    return outcome._replace(verdict=verdict, bound=verdict.bound)
        if outcome.status in ("stopped", "time_limit") or run.is_out_of_iterations():
            status = "iteration_limit" if outcome.status == "optimal" else outcome.status
            return outcome._replace(status=status, verdict=run.check(found))
    else:
        outcome = _Run(form, settings, history).through(plan, start, options)
    if outcome.nearest is None:
        return outcome
    # The absorbed share and the solve's own must not add up to more than the tolerance.
    form, settings = absorbed(form, outcome.nearest), settings._replace(tol=(1 - 2 * SLIGHT) * settings.tol)
    return _convex(form, plan, form.cold_start(), settings, options, history)


def _sharpened(form: Convex, outcome: Outcome, settings: Settings) -> Outcome:
    """An interior point on curved cones is right to about √tol. Newton steps make it smooth in the data."""
    if (outcome.status, outcome.method) != ("optimal", "conic") or form.program.size > SHARPENED:
        return outcome
    assert outcome.verdict is not None
    own = settings._replace(tol=min(settings.tol, SHARP))
    method = method_named("augmented")(form, outcome.verdict.candidate, own.tol)
    run = _Run(form, own, [])
    for _ in range(SHARPENING_STEPS):
        method.step()
        if (verdict := run.check(method.candidate())).error <= own.tol:
            return outcome._replace(verdict=verdict)
        if method.exhausted or limits.is_over():
            break
    return (
        outcome
        if run.best is None or run.best.error >= outcome.verdict.error
        else outcome._replace(verdict=run.best)
    )


def _best_of(
    form: Nonconvex, plan: Sequence[Stage], start: Candidate, settings: Settings, options: Mapping[str, Any]
) -> Outcome:
    """The best outcome of the search's tries. `max_iter` applies anew to each restart that was asked for."""
    history, judge, limit = list[Step](), judge_for(form, settings.tol), settings.max_iter
    search = Search(form, options, settings.automatic, settings.deadline < math.inf, _Subsolver())
    best: Outcome | None = None
    for one in search.tries(plan, start):
        if limit is not None and one.is_asked_for:
            settings = settings._replace(max_iter=limit + len(history))
        if best is not None and settings.max_iter is not None and len(history) >= settings.max_iter:
            if search.asked is None:
                break
            continue
        run = _Run(form, settings, history)
        last = run.through(one.plan, one.start, one.options)
        best = min(best or last, last, key=lambda outcome: judge.standing(outcome.status, outcome.verdict))
        if last.verdict is None or last.status in ("stopped", "time_limit") or run.fault:
            return best._replace(status=last.status) if best.status in SPENT else best
        search.learn(last.verdict, best.status)
    assert best is not None
    return best


class _Subsolver:
    def lead(self, form: Convex) -> type[Method]:
        return choose(form, "auto").plan[0].method

    def finish(self, form: Convex, start: Candidate, tol: float) -> tuple[Candidate, int]:
        plan = choose(form, "auto").plan
        return self._run(form, plan[1:] or plan, start, tol)

    def solve(
        self, form: Convex, start: Candidate, tol: float, max_iter: int | None = None
    ) -> tuple[Candidate, int]:
        return self._run(form, choose(form, "auto").plan, start, tol, max_iter)

    def _run(
        self, form: Convex, plan: Sequence[Stage], start: Candidate, tol: float, max_iter: int | None = None
    ) -> tuple[Candidate, int]:
        outcome = run(form, plan, start, Settings(tol, max_iter, limits.deadline(), 0.0), {})
        if outcome.verdict is None:
            raise Empty(outcome.conflict)
        return outcome.verdict.candidate, len(outcome.history)


class _Run:
    def __init__(self, form: Any, settings: Settings, history: list[Step]) -> None:
        self.form, self.settings, self.judge = form, settings, judge_for(form, settings.tol)
        self.history = history
        self.best: Certificate | None = None
        self.bound = -math.inf
        self.asides: list[Candidate] = []  # feasible points that may pass the test of the gap alone
        self.refutation = Refutation("")
        self.fault = ""  # why no point can earn a promise
        self.refusal = ""  # why a point that had passed the residuals' tests earned none

    def through(self, plan: Sequence[Stage], start: Candidate, options: Mapping[str, Any]) -> Outcome:
        for stage, view, cold in attempts(self.form, plan, start):
            self.view, first = view, len(self.history)
            own = {name: value for name, value in options.items() if stage.method.takes(name)}
            start = self.form.cold_start() if cold else start
            method = stage.method(self.view.form, self.view.inward(start), self.settings.tol, **own)
            method.subsolver, method.budget, last = _Subsolver(), stage.budget, None
            try:
                status = self._iterate(method, None if stage is plan[-1] else stage)
                if status not in (self.judge.success, *REFUTED):
                    last = self._candidate(method)
                    status = self._last_look(last, status, stage is plan[-1])
            finally:
                method.close()
            if status in SPENT and limits.is_over() and not (self.fault or self.is_out_of_iterations()):
                status = "time_limit"  # which may be what cut its last step short
            if status in REFUTED:
                _, conflict, nearest = self.refutation
                return Outcome(
                    status, self._credited(method, first), self.history, None, None, conflict, nearest=nearest
                )
            assert self.best is not None
            start = last if last is not None and status == OUTPACED else self.best.candidate
            if status not in SPENT or self.is_out_of_iterations() or self.fault:
                break
        assert self.best is not None
        note = self.fault or method.note or ("" if status == self.judge.success else self.refusal)
        if status in ("stalled", OUTPACED):
            status = "iteration_limit" if status == OUTPACED and not self.fault else "stalled"
            consolation = (
                self.judge.consolation(self.best) if status == "stalled" and not method.note else None
            )
            status = consolation if consolation and not self._objection(self.best) else status
        resume = start if last is None or status in (self.judge.success, "stalled") else last
        kept = resume if all(np.isfinite(part).all() for part in (resume.x, *resume.y)) else None
        if status != self.judge.success and kept is not None and not limits.is_over():
            self.bound = max(self.bound, self.judge.bound(kept))
        bound = -math.inf if self.fault else self.best.bound if status == self.judge.success else self.bound
        return Outcome(status, self._credited(method, first), self.history, self.best, kept, (), note, bound)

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
        self.refusal = verdict.note or self.refusal
        if verdict.error <= self.settings.tol:
            self.best = verdict
        elif self.best is None or self.judge.prefers(verdict, self.best):
            # A point that has not passed keeps the method's own multipliers.
            self.best = verdict._replace(candidate=candidate._replace(x=verdict.candidate.x))
        return verdict

    def _refuted(self, verdict: Certificate, ended: bool) -> str | None:
        return None if self.fault else self._proved(self.judge.refute(verdict, ended))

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
            now = time.perf_counter()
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
