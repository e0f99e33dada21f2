"""An augmented Lagrangian for large smooth problems, in units that follow each entry's curvature.

It needs only gradients. The units are measured anew for each round of quasi-Newton steps, so that entries
near a domain's edge, whose curvature grows without bound, move by shares of their distance from it.
"""

from __future__ import annotations

import math

import numpy as np

from nearpoint import maps
from nearpoint.backends.nonconvex.descent import GROWTH, quasi_newton
from nearpoint.backends.nonconvex.finisher import PROBE, Finisher
from nearpoint.backends.nonconvex.regions import unit_factors
from nearpoint.data import EPS, TINY, Array, norm
from nearpoint.forms import Candidate, Nonconvex
from nearpoint.verify.lagrangian import Lagrangian, gradient_at, is_inside

FIRST_STIFFNESS = 3.0  # of a row of unit length, over an entry's own curvature
STIFFEST = 1e4  # beyond this the quasi-Newton steps would crawl
ROUND = 60  # quasi-Newton steps, after which the units may be out of date
IDLE_ROUNDS = 30  # without a gain of a tenth, after which it has ended


class Rescaled(Finisher):
    def __init__(self, form: Nonconvex, start: Candidate, tol: float) -> None:
        super().__init__(form, start, tol)
        self.pieces = [b.piece for b in form.blocks] + [c.rows for c in form.curves]
        self.stiffness, self.violation, self.best = FIRST_STIFFNESS, math.inf, math.inf

    def candidate(self) -> Candidate:
        """A penalty only brings entries near the bounds that hold them."""
        held = 0.0 if self.form.bounds is None else self.y[self.form.bounds]
        x = np.where(held > 0, self.box.upper, np.where(held < 0, self.box.lower, self.x))
        return Candidate(x if np.any(held) and is_inside(self.form, x) else self.x, self.y)

    def _evaluate(self, x: Array, sigmas: list[Array]) -> tuple[float, Array, list[Array]]:
        """The augmented Lagrangian, its gradient, and the next multipliers."""
        form = self.form
        if form.objective is None or (gradient := gradient_at(form, x)) is None:
            return math.inf, x, self.y
        value, forces = float(form.objective.values(x)[0]), []
        images = [b.map.matvec(x) for b in form.blocks] + [c.function.values(x) for c in form.curves]
        for piece, image, y, sigma in zip(self.pieces, images, self.y, sigmas):
            forces.append(sigma * piece.split(image + y / sigma, 1.0)[1])
            value += float(forces[-1] @ (forces[-1] / sigma)) / 2
        for block, force in zip(form.blocks, forces):
            gradient += block.map.rmatvec(force)
        for curve, force in zip(form.curves, forces[len(form.blocks) :] if math.isfinite(value) else ()):
            gradient += curve.function.pullback(x, force)
        return value, gradient, forces

    def _advance(self) -> float:
        at = Lagrangian(self.form, self.x, self.y)
        energy = at.terms or 1.0
        units = at.units(at.curvatures(PROBE * energy, local=True), energy)
        factors = [unit_factors(maps.compose(i.map, maps.diagonal(len(units), units))) for i in at.images]
        sigmas = [self.stiffness * energy * factor**2 for factor in factors]
        if (k := self.form.bounds) is not None:  # a bound that holds an entry stiffens it alone
            units = units / np.sqrt(1 + self.stiffness * (self.y[k] != 0))

        def evaluate(z: Array) -> tuple[float, Array]:
            value, gradient, _ = self._evaluate(units * z, sigmas)
            return value / energy, units * gradient / energy

        goal = min(0.03 * self.violation, 1e-2 * self.best, 1e-3)
        z, error = quasi_newton(evaluate, self.x / units, 1 / self.stiffness, goal, self.deadline, ROUND)
        value, _, forces = self._evaluate(units * z, sigmas)
        if not math.isfinite(value + error):
            self.ended = True
            return math.inf
        moves = (norm(factor * (new - y) / s) for factor, new, y, s in zip(factors, forces, self.y, sigmas))
        self.x, violation = units * z, math.hypot(*moves)
        if error <= max(goal, violation):  # otherwise the round was cut short, and its forces say little
            if violation > self.violation / 4 and violation > error:
                self.stiffness = min(GROWTH * self.stiffness, STIFFEST)
            self.y, self.violation = forces, violation + TINY
        residual = max(violation, error, 2 * EPS)
        self.idle, self.best = 0 if residual < 0.9 * self.best else self.idle + 1, min(self.best, residual)
        self.ended = self.idle >= IDLE_ROUNDS
        return residual
