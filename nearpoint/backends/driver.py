"""The one loop that runs every method: limits, history, checks, and the move to a stronger method."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from nearpoint.backends.checker import Verdict
from nearpoint.backends.judges import judge_for
from nearpoint.backends.method import Method
from nearpoint.backends.registry import method_named, options_of
from nearpoint.errors import OptionError
from nearpoint.forms import Candidate, Stage

STANDSTILL = 1e-16  # steps this small, relative to the point, can no longer move it
HURRY = 100  # iterations so few that it is not worth estimating what another method would cost


class Step(NamedTuple):
    """One iteration: its method, the method's own guess at the relative error, and the time so far."""

    iteration: int
    method: str
    residual: float
    elapsed: float


class Settings(NamedTuple):
    tol: float
    max_iter: int | None
    deadline: float
    started: float
    # Told of each iteration, with a way to get its candidate. Returning True stops the solve.
    observer: Callable[[Step, Callable[[], Candidate]], bool] | None = None


class Outcome(NamedTuple):
    status: str
    method: str
    history: list[Step]
    verdict: Verdict | None  # of the point to report; None with a certificate
    resume: Candidate | None  # where a later solve should start
    conflict: tuple[int, ...] = ()


def run(
    form: Any, plan: Sequence[Stage], start: Candidate, settings: Settings, options: Mapping[str, Any]
) -> Outcome:
    """Run the plan's methods in turn until the judge is satisfied or a limit is reached."""
    for option in options:
        known = sorted({name for stage in plan for name in options_of(stage.method)})
        if option not in known:
            methods = " and ".join(dict.fromkeys(stage.method for stage in plan))
            raise OptionError(f"unknown option {option!r} for {methods}; the options are {known or 'none'}")
    with np.errstate(all="ignore"):  # an iterate that overflows is caught by the judge
        return _Run(form, settings).through(plan, start, options)


class _Run:
    def __init__(self, form: Any, settings: Settings) -> None:
        self.form, self.settings, self.judge = form, settings, judge_for(form, settings.tol)
        self.history: list[Step] = []
        self.best: Verdict | None = None
        self.conflict: tuple[int, ...] = ()

    def through(self, plan: Sequence[Stage], start: Candidate, options: Mapping[str, Any]) -> Outcome:
        for stage in plan:
            own = {name: value for name, value in options.items() if name in options_of(stage.method)}
            method = method_named(stage.method)(self.form, start, self.settings.tol, **own)
            method.deadline = self.settings.deadline
            try:
                status = self._iterate(method, stage if stage is not plan[-1] else Stage(stage.method))
                if status not in (self.judge.success, "infeasible", "unbounded"):
                    start = method.candidate()
                    status = self._last_look(start, status, stage is plan[-1])
            finally:
                method.close()
            if status in ("infeasible", "unbounded"):
                return Outcome(status, method.name, self.history, None, None, self.conflict)
            assert self.best is not None
            if status == self.judge.success or not np.isfinite(start.x).all():
                start = self.best.candidate
            if status != "stalled" and (status != "iteration_limit" or self._out_of_iterations()):
                break
        assert self.best is not None
        if status == "stalled":
            status = self.judge.consolation(self.best) or status
        resume = start if np.isfinite(start.x).all() else None
        return Outcome(status, method.name, self.history, self.best, resume)

    def _out_of_iterations(self) -> bool:
        return self.settings.max_iter is not None and len(self.history) >= self.settings.max_iter

    def _check(self, candidate: Candidate, sharp: bool = True) -> Verdict:
        verdict = self.judge.check(candidate, sharp)
        if self.best is None or self.judge.rank(verdict) <= self.judge.rank(self.best):
            # A point that has not passed keeps the method's own multipliers.
            passed = verdict.error <= self.settings.tol
            self.best = (
                verdict if passed else verdict._replace(candidate=candidate._replace(x=verdict.candidate.x))
            )
        return verdict

    def _refuted(self, verdict: Verdict, final: bool) -> str | None:
        certificate = self.judge.refute(verdict, final, self.settings.deadline)
        if certificate is None:
            return None
        self.conflict = certificate.conflict
        return certificate.status

    def _last_look(self, candidate: Candidate, status: str, final: bool) -> str:
        """A method has ended without passing the sharp test. Its point may still keep the promise."""
        verdict = self._check(candidate)
        ending = final or status not in ("stalled", "iteration_limit") or self._out_of_iterations()
        if verdict.error > self.settings.tol and ending:
            assert self.best is not None
            for other in (self.best.candidate, candidate):
                if (verdict := self._check(other, sharp=False)).error <= self.settings.tol:
                    break
        if verdict.error <= self.settings.tol:
            return self.judge.success
        if status in ("stalled", "iteration_limit") and not self._out_of_iterations():
            return self._refuted(verdict, final) or status
        return status

    def _iterate(self, method: Method, stage: Stage) -> str:
        settings, tol = self.settings, self.settings.tol
        limit = method.max_iter if settings.max_iter is None else settings.max_iter - len(self.history)
        threshold, review, last_review, lowest = tol, method.first_review // 2, math.inf, math.inf
        for count in range(1, limit + 1):
            residual = method.step()
            now = time.perf_counter()
            self.history.append(Step(len(self.history) + 1, method.name, residual, now - settings.started))
            stop = settings.observer is not None and settings.observer(self.history[-1], method.candidate)
            if stop:
                return "stopped"
            if method.exhausted or math.isnan(residual):
                return "stalled"
            if residual <= threshold:
                error = self._check(method.candidate()).error
                if error <= tol:
                    return self.judge.success
                if residual <= STANDSTILL:
                    return "stalled"
                threshold = residual * min(max(tol / error, 1e-2), 0.5)
            if now >= settings.deadline:
                return "time_limit"
            lowest = min(lowest, residual)
            if count == review:
                ending = self._review(method, stage, count, lowest / (last_review or 1.0), lowest / threshold)
                if ending:
                    return ending
                review, last_review = 2 * review, lowest
        return "iteration_limit"

    def _review(self, method: Method, stage: Stage, count: int, fall: float, excess: float) -> str | None:
        """Judge the rate from the residual's `fall` over the last half of the iterations."""
        if count < method.first_review:
            return None
        remaining = math.inf if not 0 < fall < 1 else count / 2 * math.log(max(excess, 1.0)) / -math.log(fall)
        if remaining <= HURRY:
            return None
        if fall > 0.5:
            verdict = self._check(method.candidate())
            if verdict.error <= self.settings.tol:
                return self.judge.success
            if fall > 0.9 and (status := self._refuted(verdict, False)):
                return status
        patience = stage.patience()
        return "stalled" if remaining > patience and count >= patience / 8 else None
