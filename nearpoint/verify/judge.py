"""What the driver asks of whatever judges a form."""

from __future__ import annotations

from typing import NamedTuple

from nearpoint.forms import Candidate
from nearpoint.verify.checker import Verdict


class Certificate(NamedTuple):
    """Verified proof that a problem has no answer."""

    status: str
    conflict: tuple[int, ...] = ()  # positions of the constraints that clash


class Judge:
    """What the driver asks about a candidate."""

    success: str

    def check(self, candidate: Candidate, sharp: bool, fine: bool) -> Verdict:
        raise NotImplementedError

    def bound(self, candidate: Candidate) -> Verdict:
        """The verdict on feasibility and the value alone, with the multipliers as they are given."""
        return self.check(candidate, False, False)

    def rank(self, verdict: Verdict) -> tuple[float, ...]:
        """Lower for the better of two points."""
        return (verdict.error,)

    def prefers(self, new: Verdict, old: Verdict) -> bool:
        return self.rank(new) <= self.rank(old)

    def standing(self, status: str, verdict: Verdict | None) -> tuple[float, ...]:
        """Lower for the better of two solves from different starts."""
        if verdict is None:
            return (-1.0,)
        return (0.0, verdict.value) if status == self.success else (1.0, *self.rank(verdict))

    def refute(self, verdict: Verdict, ended: bool) -> Certificate | None:
        """Look for proof that there is no answer. Asked when progress is poor, and when a method ends."""
        return None

    def confirm(self, conflict: tuple[int, ...]) -> Certificate | None:
        """Proof that these constraints clash, as a method says that they do."""
        return None

    def consolation(self, verdict: Verdict) -> str | None:
        """A status short of success that the best point of a stalled solve has earned."""
        return None
