"""What the methods that work in each entry's own unit share: a start inside the domains, and an end."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from nearpoint.backends.method import Bid, Context, Iterate, Iterates
from nearpoint.backends.nonconvex.curvature import Lagrangian
from nearpoint.backends.nonconvex.descent import RUNAWAY
from nearpoint.core.data import TINY, norm
from nearpoint.core.forms import Candidate, Nonconvex
from nearpoint.core.lagrangian import box_of, gradient_at, is_inside
from nearpoint.functions.pieces import Interval

FEW = 50  # unknowns, whose curvatures cost little to measure one by one
UNEVEN = 1e3  # a ratio of curvatures at which gradient steps would take thousands of iterations
PROBE = 1e-12  # share of the value's terms that a probe of the curvature changes
OUTLIERS = 0.02  # share of the entries, at each end, that joint probes may misjudge by chance
IDLE_CHECK = 3  # idle steps after which the checker is asked, since rounding may keep the residual up
INSET = 0.01  # of an entry's size: how far a start is moved off a bound that is a domain's edge


def is_smooth(form: Nonconvex) -> bool:
    """Whether all constraints are rows, linear or not, each of which can be scaled by itself."""
    return all(isinstance(block.piece, Interval) for block in form.blocks)


def is_badly_scaled(form: Nonconvex, start: Candidate) -> bool:
    """Whether a smooth problem's entries differ so in curvature that gradient steps would crawl."""
    if not is_smooth(form) or gradient_at(form, start.x) is None:
        return False
    at = Lagrangian(form, start.x, form.cold_start().y)
    wanted, few = PROBE * at.terms + TINY, form.size <= FEW
    curvatures = np.abs(at.columns(wanted)[0].diagonal()) if few else at.curvatures(wanted)
    if not curvatures.any():
        return False
    low, high = np.quantile(curvatures[curvatures > 0], (0, 1) if few else (OUTLIERS, 1 - OUTLIERS))
    return bool(high > UNEVEN * low)


FINISHING = Bid("named", "it runs where another method hands over to it", max_iter=1000, first_review=0)


class Finisher(ABC):
    """It starts from where another method has handed over."""

    def __init__(self, form: Nonconvex, start: Candidate, context: Context) -> None:
        self.form, self.tol, self.box, self.y = form, context.tol, box_of(form), list(start.y)
        self.x = self.box.clip(start.x)
        if not is_inside(form, self.x):
            inset = INSET * np.minimum(self.box.upper - self.box.lower, np.abs(start.x) + form.length)
            self.x = np.clip(start.x, self.box.lower + inset, self.box.upper - inset)
        self.exhausted = not is_inside(form, self.x)
        self.count, self.idle, self.limit = 0, 0, RUNAWAY * (norm(self.x) + form.length)

    def candidate(self) -> Candidate:
        return Candidate(self.x, self.y)

    @abstractmethod
    def _advance(self) -> float:
        """One step, which keeps `idle` up to date and may set `exhausted`."""

    def __iter__(self) -> Iterates:
        while not self.exhausted:
            residual, self.count = self._advance(), self.count + 1
            self.exhausted |= not norm(self.x) < self.limit
            yield Iterate(residual, self.candidate, residual <= self.tol or self.idle == IDLE_CHECK or None)
        return None
