"""An augmented Lagrangian for large smooth problems, in units that follow each entry's curvature.

It needs only gradients. The units are measured anew for each round of quasi-Newton steps, so that entries
near a domain's edge, whose curvature grows without bound, move by shares of their distance from it.
"""

from __future__ import annotations

import math

import numpy as np

from nearpoint import maps
from nearpoint.backends.method import Bid, Context, Method, Refusal
from nearpoint.backends.nonconvex.curvature import Lagrangian
from nearpoint.backends.nonconvex.descent import AHEAD, GAIN, GROWTH, augmented, quasi_newton
from nearpoint.backends.nonconvex.finisher import FINISHING, PROBE, Finisher, is_smooth
from nearpoint.backends.nonconvex.regions import unit_factors
from nearpoint.core.data import EPS, TINY, Array, norm
from nearpoint.core.forms import Candidate, Nonconvex
from nearpoint.core.lagrangian import is_inside

FIRST_PENALTY = 3.0  # of a row of unit length, over an entry's own curvature
LARGEST_PENALTY = 1e4  # beyond this the quasi-Newton steps would crawl
ROUND = 60  # quasi-Newton steps, after which the units may be out of date
IDLE_ROUNDS = 30  # without a gain of a tenth, after which it has ended
LOOSEST, BESIDE = 1e-3, 0.03  # the gradient that ends a round: at most, and over the last violation


class Rescaled(Finisher):
    def __init__(self, form: Nonconvex, start: Candidate, context: Context) -> None:
        super().__init__(form, start, context)
        self.penalty, self.violation, self.best = FIRST_PENALTY, math.inf, math.inf

    def candidate(self) -> Candidate:
        """A penalty only brings entries near the bounds that hold them."""
        held = 0.0 if self.form.bounds is None else self.y[self.form.bounds]
        x = np.where(held > 0, self.box.upper, np.where(held < 0, self.box.lower, self.x))
        return Candidate(x if np.any(held) and is_inside(self.form, x) else self.x, self.y)

    def _advance(self) -> float:
        at = Lagrangian(self.form, self.x, self.y)
        energy = at.terms or 1.0
        scaling = at.scaling(at.curvatures(PROBE * energy, local=True), energy)
        factors = [unit_factors(maps.compose(i.map, maps.diagonal(len(scaling), scaling))) for i in at.images]
        sigmas = [self.penalty * energy * factor**2 for factor in factors]
        if (k := self.form.bounds) is not None:  # a bound that holds an entry stiffens it alone
            scaling = scaling / np.sqrt(1 + self.penalty * (self.y[k] != 0))

        def evaluate(z: Array) -> tuple[float, Array]:
            value, gradient, _ = augmented(self.form, scaling * z, self.y, sigmas)
            return value / energy, scaling * gradient / energy

        goal = min(BESIDE * self.violation, AHEAD * self.best, LOOSEST)
        z, error = quasi_newton(evaluate, self.x / scaling, 1 / self.penalty, goal, ROUND)
        value, _, multipliers = augmented(self.form, scaling * z, self.y, sigmas)
        if not math.isfinite(value + error):
            self.exhausted = True
            return math.inf
        moves = (
            norm(factor * (new - y) / s) for factor, new, y, s in zip(factors, multipliers, self.y, sigmas)
        )
        self.x, violation = scaling * z, math.hypot(*moves)
        if error <= max(goal, violation):  # otherwise the round was cut short, and its multipliers say little
            if violation > self.violation / 4 and violation > error:
                self.penalty = min(GROWTH * self.penalty, LARGEST_PENALTY)
            self.y, self.violation = multipliers, violation + TINY
        residual = max(violation, error, 2 * EPS)
        self.idle, self.best = 0 if residual < GAIN * self.best else self.idle + 1, min(self.best, residual)
        self.exhausted = self.idle >= IDLE_ROUNDS
        return residual


def bid(form: Nonconvex) -> Bid | Refusal:
    takes = is_smooth(form) and form.size and not form.any_point
    return FINISHING if takes else Refusal("it needs a smooth objective, and only equations and inequalities")


RESCALED = Method("rescaled_lbfgs", bid, Rescaled, "SIP")
