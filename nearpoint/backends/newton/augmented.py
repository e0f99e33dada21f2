"""The proximal method of multipliers, with semismooth Newton steps.

An iteration minimises f(x) + Σᵢ envᵢ(Aᵢx + yᵢ/σ) + ρ/2 ‖x − anchor‖², where envᵢ is the Moreau envelope
of block i, and then takes the envelopes' gradients as the new multipliers. See Rockafellar, "Augmented
Lagrangians and applications of the proximal point algorithm in convex programming".

It takes every convex problem and hardly minds conditioning, but each step solves a linear system, so
sweeps beat it wherever they converge quickly.
"""

from __future__ import annotations

import math
import time

import numpy as np

from nearpoint.backends import costs
from nearpoint.backends.method import Method
from nearpoint.backends.newton.penalties import penalty_for
from nearpoint.backends.newton.system import NewtonSystem
from nearpoint.backends.scaling import typical_sizes
from nearpoint.data import EPS, Array, norm
from nearpoint.forms import Candidate, Convex
from nearpoint.numerics.line_search import line_search
from nearpoint.verify.units import column_units

NEWTON_STEPS = 40  # in one iteration
SWEEPS_A_STEP = 10  # what a Newton step costs beside its factorisation
LONGEST_TRIAL = 4000  # sweeps that conjugate gradients are taken to cost, when nothing can be factorised
INNER_ACCURACY = 0.1
STIFFEST = 1e14  # σ over the problem's own curvature
CLOSE = 1e-8  # the least share of x that a violation is measured against
STEEPEST = 1e100  # a curvature whose forces still have finite squares
FIRST_STEPS, OVERRATED = 2, 1e-8  # so early, or in a lull, a curvature that has fallen this far is taken anew
LEAST_DAMPING = 1e-15
IDLE_ITERATIONS = 12  # with no better residual, after which the method gives up


class Augmented(Method):
    """`nearest_miss` drops the objective and the multipliers: it minimises the distance to all the sets."""

    name, max_iter, first_review, always_check = "augmented", 300, 8, True
    drawback = "it solves a linear system at every step"

    @staticmethod
    def cost(form: Convex) -> float:
        sweep = costs.sweep(form.program)
        step = costs.factorisation(form.program) + SWEEPS_A_STEP * sweep
        return min(2 * costs.FACTORISATIONS * step, LONGEST_TRIAL * sweep)

    def __init__(self, form: Convex, start: Candidate, tol: float, nearest_miss: bool = False) -> None:
        program = self.program = form.program
        self.units = units = column_units(program)
        self.x, self.tol, self.nearest_miss = np.array(start.x), tol, nearest_miss
        self.penalties = [penalty_for(block, units, y) for block, y in zip(program.blocks, start.y)]
        self.system = NewtonSystem(program, self.penalties, units, curved=not nearest_miss)
        self.strong = not nearest_miss and bool(program.objective.weights.all())
        self.length, self.curvature = self._sizes()
        self.count = 0
        self.stiffness = 10.0  # σ over the curvature
        self.damping = 1.0  # ρ over the curvature
        self.best, self.idle, self.pull = math.inf, 0, 0.0

    def _sizes(self) -> tuple[float, float]:
        """A length and a curvature for the problem near x."""
        (length, force), bend = typical_sizes(self.program, self.x, self.units), self.system.diagonal
        typical = float(np.median(bend[bend > 0])) if bend.any() else 0.0
        return length, 1.0 if self.nearest_miss else min(max(typical, force / length), STEEPEST) or 1.0

    def _look_again(self) -> None:
        """An exponential can be steeper at the start than near the answer by any factor. Begin anew if so."""
        length, curvature = self._sizes()
        if curvature < OVERRATED * self.curvature:
            self.length, self.curvature, self.stiffness, self.damping = length, curvature, 10.0, 1.0
            self.best, self.count, self.idle = math.inf, 0, 0
            for penalty in self.penalties:
                penalty.forget()

    def step(self) -> float:
        curved = not all(p.piece.is_set or p.piece.polyhedral for p in self.penalties)
        if curved and (0 < self.count <= FIRST_STEPS or self.idle == IDLE_ITERATIONS // 2):
            self._look_again()
        self.count += 1
        units, penalties = self.units, self.penalties
        sigma = self.curvature * self.stiffness
        self.damping = max(min(self.damping, 1e-2 / self.stiffness), LEAST_DAMPING)
        rho = 0.0 if self.strong else self.curvature * self.damping
        for penalty in penalties:
            if self.nearest_miss:
                penalty.forget()
            penalty.anchor(self.x, sigma)
        slope = (
            np.zeros_like(self.x) if self.nearest_miss else units * self.program.objective.gradient(self.x)
        )
        move, shifts, forces, error, steps = self._minimise(slope, sigma, rho)
        self.x = self.x + units * move
        change = math.hypot(*(p.accept(shift, force) for p, shift, force in zip(penalties, shifts, forces)))
        size = norm(self.x / units) or self.length
        pull = norm(slope) + sum(
            norm(p.y * p.lengths) for p in penalties if not p.piece.is_set or self.nearest_miss
        )
        blur = 0.0 if self.nearest_miss else math.hypot(*(p.blur() for p in penalties))
        outside, self.pull = change / sigma / min(size, blur + CLOSE * size if blur else size), pull
        residual = max(outside, (error + rho * norm(move)) / (pull or self.curvature * size))

        # Past this, the rounding error of a projection would swamp the multiplier that it gives.
        noisy = 0.1 * self.tol * max(pull / (blur * self.curvature), 1e-3) / EPS if blur else math.inf
        growth = 10.0 if steps <= NEWTON_STEPS / 4 else 3.0 if steps < NEWTON_STEPS else 0.5
        self.damping /= growth
        if (
            blur
            and steps < NEWTON_STEPS
            and max(outside, rho * norm(move) / (pull or 1.0)) < error / (pull or math.inf)
        ):
            growth = 0.2  # rounding in the projections is what is left, and it grows with σ
        self.stiffness = min(self.stiffness * growth, max(noisy, 1e3), STIFFEST)
        self.idle = 0 if residual < 0.8 * self.best else self.idle + 1
        self.best, self.exhausted = (
            min(self.best, residual),
            self.idle >= IDLE_ITERATIONS * (1 + (growth < 10)),
        )
        return residual

    def _minimise(
        self, slope: Array, sigma: float, rho: float
    ) -> tuple[Array, list[Array], list[Array], float, int]:
        """Newton's method from the anchor. The move is kept apart from x, so that no digit of it is lost."""
        units, penalties = self.units, self.penalties
        move, shifts = np.zeros_like(slope), [np.zeros(p.piece.size) for p in penalties]
        forces = [p.force(shift) for p, shift in zip(penalties, shifts)]
        settled, error, steps = False, math.inf, 0
        for steps in range(NEWTON_STEPS + 1):
            gradient = slope + units * sum(p.map.rmatvec(force) for p, force in zip(penalties, forces))
            before, error = error, norm(gradient)
            change = math.hypot(*(norm((force - p.y) * p.lengths) for p, force in zip(penalties, forces)))
            goal = INNER_ACCURACY * max(
                change * (not self.nearest_miss) / self.stiffness**0.5, rho * norm(move)
            )
            at_rounding = (settled or error <= 0.01 * self.tol * self.pull) and error > before / 2
            if (
                not error > goal * (steps > 0)
                or at_rounding
                or steps == NEWTON_STEPS
                or time.perf_counter() > self.deadline
            ):
                break
            stiffness = [p.stiffness(shift) for p, shift in zip(penalties, shifts)]
            direction = self.system.solve(stiffness, rho, gradient, min(max(goal / error / 2, 1e-6), 0.01))
            images = [p.map.matvec(units * direction) for p in penalties]
            bend = rho * direction
            if not self.nearest_miss:
                bend += units * self.program.objective.curvature(units * direction)
            descent = float(gradient @ direction)
            t, forces, left = self._search(shifts, forces, images, descent, float(bend @ direction))
            if not t:
                break
            # A full step that met the curvature it expected should have all but removed the gradient.
            settled = (t == 1.0 and abs(left) <= 1e-4 * -descent) or t * norm(direction) <= EPS * norm(move)
            move, slope = move + t * direction, slope + t * bend
            shifts = [shift + t * image for shift, image in zip(shifts, images)]
        return move, shifts, forces, error, steps

    def _search(
        self, shifts: list[Array], forces: list[Array], images: list[Array], descent: float, rise: float
    ) -> tuple[float, list[Array], float]:
        """The step along a direction, the forces there, and the derivative that is left."""
        tried = {0.0: (forces, descent)}

        def derivative(t: float) -> float:
            new = [p.force(shift + t * image) for p, shift, image in zip(self.penalties, shifts, images)]
            gain = sum(float((after - before) @ image) for after, before, image in zip(new, forces, images))
            tried[t] = new, descent + t * rise + gain
            return tried[t][1]

        t = line_search(derivative, descent) if descent < 0 else 0.0
        return t, *tried[t]

    def candidate(self) -> Candidate:
        cuts = {k: cut for k, penalty in enumerate(self.penalties) if (cut := penalty.cut(self.x))}
        return Candidate(self.x, [penalty.y for penalty in self.penalties], cuts)
