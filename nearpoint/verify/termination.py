"""The termination test, as the driver sees it for any form."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import NamedTuple

from nearpoint.core.data import Array
from nearpoint.core.forms import OBJECTIVE, Candidate, Pool
from nearpoint.verify.certificate import Certificate
from nearpoint.verify.farkas import Conflict


class Infeasibility(NamedTuple):
    """Verified proof that a problem has no answer."""

    status: str
    conflict: tuple[int, ...] = ()  # positions of the constraints that clash
    nearest: Array | None = None  # a point that meets them well within the tolerance all the same
    farkas: Conflict = Conflict()

    @staticmethod
    def of(farkas: Conflict) -> Infeasibility:
        return Infeasibility("infeasible", tuple(sorted(farkas - {OBJECTIVE})), farkas=farkas)


class Termination:
    """What the driver asks about a candidate."""

    success: str

    def check(self, candidate: Candidate, sharp: bool) -> Certificate:
        raise NotImplementedError

    def bound(self, candidate: Candidate) -> float:
        """A lower bound on the optimum from a candidate that has not passed, for as much work as one check."""
        return -math.inf

    def rank(self, certificate: Certificate) -> tuple[float, ...]:
        """Lower for the better of two points."""
        return (certificate.error,)

    def prefers(self, new: Certificate, old: Certificate) -> bool:
        return self.rank(new) <= self.rank(old)

    def standing(self, status: str, certificate: Certificate | None) -> tuple[float, ...]:
        """Lower for the better of two solves from different starts."""
        if certificate is None:
            return (-1.0,)
        return (0.0, certificate.value) if status == self.success else (1.0, *self.rank(certificate))

    def infeasibility(self, certificate: Certificate, ended: bool) -> Infeasibility | None:
        """Look for proof that there is no answer. Asked when progress is poor, and when a method ends."""
        return None

    def follow(self, certificate: Certificate, direction: list[Array]) -> Infeasibility | None:
        """The same proof, without a search, from the direction in which a method's multipliers diverge."""
        return None

    def confirm(self, conflict: tuple[int, ...], pools: Mapping[int, Pool] = {}) -> Infeasibility | None:
        """Proof that these constraints clash, as a method says that they do."""
        return None

    def weaker_status(self, certificate: Certificate) -> str | None:
        """A status short of success that the best point of a stalled solve has earned."""
        return None
