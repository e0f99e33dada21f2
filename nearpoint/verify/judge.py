"""What the driver asks of whatever judges a form."""

from __future__ import annotations

import math
from typing import NamedTuple

from nearpoint.data import Array
from nearpoint.forms import Candidate
from nearpoint.verify.certificate import Certificate


class Refutation(NamedTuple):
    """Verified proof that a problem has no answer."""

    status: str
    conflict: tuple[int, ...] = ()  # positions of the constraints that clash
    nearest: Array | None = None  # a point that meets them well within the tolerance all the same


class Judge:
    """What the driver asks about a candidate."""

    success: str

    def check(self, candidate: Candidate, sharp: bool) -> Certificate:
        raise NotImplementedError

    def bound(self, candidate: Candidate) -> float:
        """A lower bound on the optimum from a candidate that has not passed, for as much work as one check."""
        return -math.inf

    def rank(self, verdict: Certificate) -> tuple[float, ...]:
        """Lower for the better of two points."""
        return (verdict.error,)

    def prefers(self, new: Certificate, old: Certificate) -> bool:
        return self.rank(new) <= self.rank(old)

    def standing(self, status: str, verdict: Certificate | None) -> tuple[float, ...]:
        """Lower for the better of two solves from different starts."""
        if verdict is None:
            return (-1.0,)
        return (0.0, verdict.value) if status == self.success else (1.0, *self.rank(verdict))

    def refute(self, verdict: Certificate, ended: bool) -> Refutation | None:
        """Look for proof that there is no answer. Asked when progress is poor, and when a method ends."""
        return None

    def follow(self, verdict: Certificate, direction: list[Array]) -> Refutation | None:
        """The same proof, without a search, from the direction in which a method's multipliers diverge."""
        return None

    def confirm(self, conflict: tuple[int, ...]) -> Refutation | None:
        """Proof that these constraints clash, as a method says that they do."""
        return None

    def consolation(self, verdict: Certificate) -> str | None:
        """A status short of success that the best point of a stalled solve has earned."""
        return None
