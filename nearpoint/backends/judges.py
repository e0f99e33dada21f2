"""For each form, the test that may end a solve and the status that it earns."""

from __future__ import annotations

from typing import Any, NamedTuple

from nearpoint.backends.checker import Verdict, check
from nearpoint.forms import Candidate, Convex


class Certificate(NamedTuple):
    """Verified proof that a problem has no answer."""

    status: str
    conflict: tuple[int, ...] = ()  # positions of the constraints that clash


class Judge:
    """The judge of a convex problem."""

    def __init__(self, form: Convex, tol: float) -> None:
        self.program, self.tol = form.program, tol
        self.success = "feasible" if self.program.any_point else "optimal"

    def check(self, candidate: Candidate, sharp: bool) -> Verdict:
        return check(self.program, candidate, self.tol, sharp)

    def rank(self, verdict: Verdict) -> tuple[float, ...]:
        """Lower for the better of two points."""
        return (verdict.error,)

    def refute(self, verdict: Verdict, final: bool, deadline: float) -> Certificate | None:
        """Look for proof that there is no answer. Asked when progress is poor, and at the end."""
        return None

    def consolation(self, verdict: Verdict) -> str | None:
        """A status short of success that the last point has earned."""
        return None


def judge_for(form: Any, tol: float) -> Judge:
    return Judge(form, tol)
