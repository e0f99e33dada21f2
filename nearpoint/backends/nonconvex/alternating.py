"""Alternating and averaged projections: the baselines for finding a point in nonconvex sets.

They converge linearly at best, and slowly when the sets meet at a small angle. They look for a feasible
point only: an objective just supplies the start.
"""

from __future__ import annotations

import math
from typing import Any

from nearpoint.backends.method import Bid, Context, Course, Iterate, Method
from nearpoint.backends.nonconvex.regions import View, regions_of
from nearpoint.core.data import EPS, norm
from nearpoint.core.forms import Candidate, Nonconvex

AT_REST = 1e-9  # a move of this share of the distance to the sets will never close it


class Feasibility:
    """What the methods for the SIP form share."""

    def __init__(self, form: Nonconvex, start: Candidate, context: Context) -> None:
        self.form, self.x, self.tol, self.multipliers = form, start.x, context.tol, form.cold_start().y
        self.regions, self.exhausted = regions_of(form, self.x), False

    def step(self) -> float:
        raise NotImplementedError

    def __iter__(self) -> Course:
        while not self.exhausted:
            yield Iterate(self.step(), self.candidate)
        return None

    def _moved_to(self, x: Any, distance: float) -> float:
        size = norm(x) or 1.0
        # Either the point is feasible, or it sits between sets that do not meet here.
        self.exhausted = norm(x - self.x) <= max(4 * EPS * size, AT_REST * distance)
        self.x = x
        return distance / size

    def candidate(self) -> Candidate:
        return Candidate(self.x, self.multipliers)


class Alternating(Feasibility):
    """x ← P_m(… P_1(x))."""

    def step(self) -> float:
        x, squares = self.x, 0.0
        for region in self.regions:
            sight = region.seen_from(x, modelled=False)
            x, squares = x + sight.toward(), squares + float(sight.gap @ sight.gap)
            if not math.isfinite(squares):
                return math.nan
        return self._moved_to(x, squares**0.5)


class Averaged(Feasibility):
    """x ← the mean of the P_i(x)."""

    def step(self) -> float:
        view = View(self.regions, self.x, modelled=False)
        return (
            self._moved_to(self.x + view.averaged(), view.merit**0.5) if view.merit < math.inf else math.nan
        )


def bid(form: Nonconvex) -> Bid:
    return Bid("named", "it finds only a feasible point, at a linear rate at best")


ALTERNATING = Method("alternating", bid, Alternating, "SIP")
AVERAGED = Method("averaged", bid, Averaged, "SIP")
