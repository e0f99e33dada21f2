"""The proximal method of multipliers, with semismooth Newton steps.

An iteration minimises f(x) + Σᵢ envᵢ(Aᵢx + yᵢ/σ) + ρ/2 ‖x − anchor‖², where envᵢ is the Moreau envelope
of block i, and then takes the envelopes' gradients as the new multipliers. See Rockafellar, "Augmented
Lagrangians and applications of the proximal point algorithm in convex programming".

It takes every convex problem and hardly minds conditioning, but each step solves a linear system, so
sweeps beat it wherever they converge quickly.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from nearpoint.backends import costs, facts
from nearpoint.backends.method import Bid, Iterate, Iterates, Method
from nearpoint.backends.newton.penalties import penalty_for
from nearpoint.backends.newton.system import NewtonSystem
from nearpoint.core import limits
from nearpoint.core.data import EPS, Array, norm
from nearpoint.core.equilibration import column_scaling
from nearpoint.core.forms import Candidate, Convex
from nearpoint.core.sizes import STEEPEST, typical_sizes
from nearpoint.linalg.newton import damped_step

SWEEPS_A_STEP = 10  # what a Newton step costs beside its factorisation
USUAL_STEPS = 300  # in all; it is the last resort, so this is taken high
LONGEST_TRIAL = 20_000  # sweeps that conjugate gradients are taken to cost, when nothing can be factorised

# The Newton steps of one iteration.
NEWTON_STEPS = 40  # more mean that σ has grown too fast
EASY_STEPS = 10  # so few mean that it can grow faster
INNER_ACCURACY = 0.1  # the gradient that may be left, over the change that the iteration makes
NEGLIGIBLE = 0.01  # or over the dual residual that the tolerance allows, once steps no longer halve it
FINEST, COARSEST = 1e-6, 0.01  # bounds on the accuracy that is asked of conjugate gradients
AS_EXPECTED = 1e-4  # share of the slope that is left by a full step that met no kink

# The penalty is σ, and the proximal weight ρ, over the problem's own curvature.
FIRST_PENALTY, LARGEST_PENALTY = 10.0, 1e14  # past that, the curvature is lost in the rounding of σ
SAFE_PENALTY = 1e3  # allowed however coarse the projections are
FAST, SLOW, RETREAT = 10.0, 3.0, 0.5  # its growth after an easy iteration, a hard one and an unfinished one
CALMING = 0.2  # and when rounding in the projections, which grows with σ, is all the error that is left
NOISE_SHARE, LEAST_SIGNAL = 0.1, 1e-3  # of the tolerance, for that rounding; a floor for ‖∇f‖ over it
DAMPING_SHARE, LEAST_DAMPING = 1e-2, 1e-15  # over the penalty, so that it fades; but systems stay regular
FIRST_STEPS, OVERRATED = 2, 1e-8  # so early, or in a lull, a curvature that has fallen this far is taken anew

CLOSE = 1e-8  # the least share of x that a violation is measured against
PROGRESS = 0.8  # a residual counts as better below this share of the best
IDLE_ITERATIONS = 12  # with no better one, after which the method gives up; twice that unless σ grows fast


class _Inner(NamedTuple):
    """A point of one iteration. The move is kept apart from x, so that no digit of it is lost."""

    move: Array  # from the anchor, in the units
    slope: Array  # the gradient of the objective and the proximal term
    shifts: list[Array]  # the move's image under each block's map
    multipliers: list[Array]  # each block's next multiplier


class Augmented:
    """`nearest_miss` drops the objective and the multipliers: it minimises the distance to all the sets."""

    def __init__(self, form: Convex, start: Candidate, tol: float, nearest_miss: bool = False) -> None:
        program = self.program = form.program
        self.scaling = scaling = column_scaling(program)
        self.x, self.tol, self.nearest_miss = np.array(start.x), tol, nearest_miss
        self.penalties = [penalty_for(block, scaling, y) for block, y in zip(program.blocks, start.y)]
        self.system = NewtonSystem(program, self.penalties, scaling, curved=not nearest_miss)
        self.strong = not nearest_miss and bool(program.objective.weights.all())
        self.gradient_norm = 0.0  # that of the gradient which the multipliers must balance
        self.allowance = math.inf  # Newton steps that it may still take
        self._begin(*self._sizes())

    def _begin(self, length: float, curvature: float) -> None:
        self.length, self.curvature = length, curvature
        self.penalty, self.damping = FIRST_PENALTY, 1.0
        self.best, self.count, self.idle, self.exhausted = math.inf, 0, 0, False

    def _sizes(self) -> tuple[float, float]:
        """A length and a curvature for the problem near x."""
        (length, gradient_norm), bend = (
            typical_sizes(self.program, self.x, self.scaling),
            self.system.diagonal,
        )
        typical = float(np.median(bend[bend > 0])) if bend.any() else 0.0
        return length, 1.0 if self.nearest_miss else min(
            max(typical, gradient_norm / length), STEEPEST
        ) or 1.0

    def _look_again(self) -> None:
        """An exponential can be steeper at the start than near the answer by any factor. Begin anew if so."""
        if all(p.piece.is_set or p.piece.traits.polyhedral for p in self.penalties):
            return
        length, curvature = self._sizes()
        if curvature < OVERRATED * self.curvature:
            self._begin(length, curvature)
            for penalty in self.penalties:
                penalty.forget()

    def __iter__(self) -> Iterates:
        while self.allowance > 0 and not self.exhausted:
            yield Iterate(self.step(), self.candidate, check=True, method="augmented")
        return None

    def step(self) -> float:
        if 0 < self.count <= FIRST_STEPS or self.idle == IDLE_ITERATIONS // 2:
            self._look_again()
        self.count += 1
        self.damping = max(min(self.damping, DAMPING_SHARE / self.penalty), LEAST_DAMPING)
        sigma, rho = self.curvature * self.penalty, 0.0 if self.strong else self.curvature * self.damping

        start = self._anchor(sigma)
        end, error, steps = self._minimise(start, rho)
        self.x, self.allowance = self.x + self.scaling * end.move, self.allowance - max(steps, 1)
        change = math.hypot(
            *(p.accept(*update) for p, *update in zip(self.penalties, end.shifts, end.multipliers))
        )

        # Three errors are left: the violation, the proximal term's drag, and the gradient.
        pulling = [p for p in self.penalties if not p.piece.is_set or self.nearest_miss]
        gradient_norm = self.gradient_norm = norm(start.slope) + sum(norm(p.y * p.lengths) for p in pulling)
        rounding = 0.0 if self.nearest_miss else math.hypot(*(p.rounding() for p in self.penalties))
        size, drag = norm(self.x / self.scaling) or self.length, rho * norm(end.move)
        outside = change / sigma / (min(size, rounding + CLOSE * size) if rounding else size)
        residual = max(outside, (error + drag) / (gradient_norm or self.curvature * size))

        only_gradient = bool(gradient_norm) and max(outside, drag / gradient_norm) < error / gradient_norm
        growth = self._raise_penalty(steps, rounding, only_gradient)
        self.idle = 0 if residual < PROGRESS * self.best else self.idle + 1
        self.best = min(self.best, residual)
        self.exhausted = self.idle >= IDLE_ITERATIONS * (1 if growth == FAST else 2)
        return residual

    def _anchor(self, sigma: float) -> _Inner:
        """Centre the penalties at x, where the iteration starts."""
        for penalty in self.penalties:
            if self.nearest_miss:
                penalty.forget()
            penalty.anchor(self.x, sigma)
        still, shifts = np.zeros_like(self.x), [np.zeros(p.piece.size) for p in self.penalties]
        slope = still if self.nearest_miss else self.scaling * self.program.objective.gradient(self.x)
        return _Inner(still, slope, shifts, [p.multiplier(shift) for p, shift in zip(self.penalties, shifts)])

    def _raise_penalty(self, steps: int, rounding: float, only_gradient: bool) -> float:
        """Choose the next σ and ρ by how hard this iteration was. Returns the factor that σ was offered."""
        growth = FAST if steps <= EASY_STEPS else SLOW if steps < NEWTON_STEPS else RETREAT
        self.damping /= growth
        limit = LARGEST_PENALTY
        if rounding:  # the rounding error of a projection must not swamp the multiplier that it gives
            signal = max(self.gradient_norm / (rounding * self.curvature), LEAST_SIGNAL)
            limit = min(limit, max(NOISE_SHARE * self.tol * signal / EPS, SAFE_PENALTY))
            if only_gradient and steps < NEWTON_STEPS:
                growth = CALMING
        self.penalty = min(self.penalty * growth, limit)
        return growth

    def _minimise(self, point: _Inner, rho: float) -> tuple[_Inner, float, int]:
        """Newton's method. Returns its last point, the length of the gradient there, and the number of steps."""
        settled, error = False, math.inf
        for steps in range(NEWTON_STEPS + 1):
            aty = sum(p.map.rmatvec(y) for p, y in zip(self.penalties, point.multipliers))
            gradient = point.slope + self.scaling * aty
            before, error, goal = error, norm(gradient), self._goal(point, rho)
            reached = not error > (goal if steps else 0.0)
            at_rounding = (
                settled or error <= NEGLIGIBLE * self.tol * self.gradient_norm
            ) and error > before / 2
            if reached or at_rounding or steps >= min(NEWTON_STEPS, self.allowance) or limits.is_over():
                break
            hessians = [p.derivative(shift) for p, shift in zip(self.penalties, point.shifts)]
            accuracy = min(max(goal / error / 2, FINEST), COARSEST)
            direction = self.system.solve(hessians, rho, gradient, accuracy)
            descent = float(gradient @ direction)
            if (found := damped_step(self._line(point, direction, rho, descent), descent)) is None:
                break
            t, moved, left = found
            # A full step that met the curvature it expected should have all but removed the gradient.
            as_expected = t == 1.0 and abs(left) <= AS_EXPECTED * -descent
            settled, point = as_expected or t * norm(direction) <= EPS * norm(point.move), moved
        return point, error, steps

    def _goal(self, point: _Inner, rho: float) -> float:
        """The gradient that is small beside what the iteration has changed."""
        changes = (norm((y - p.y) * p.lengths) for p, y in zip(self.penalties, point.multipliers))
        change = 0.0 if self.nearest_miss else math.hypot(*changes)
        return INNER_ACCURACY * max(change / self.penalty**0.5, rho * norm(point.move))

    def _line(
        self, point: _Inner, direction: Array, rho: float, descent: float
    ) -> Callable[[float], tuple[_Inner, float]]:
        """The points along a direction. Their slopes are found as changes from `descent`, which keeps digits."""
        move, bend = self.scaling * direction, rho * direction
        if not self.nearest_miss:
            bend += self.scaling * self.program.objective.curvature(move)
        images, rise = [p.map.matvec(move) for p in self.penalties], float(bend @ direction)

        def along(t: float) -> tuple[_Inner, float]:
            shifts = [shift + t * image for shift, image in zip(point.shifts, images)]
            multipliers = [p.multiplier(shift) for p, shift in zip(self.penalties, shifts)]
            gain = sum(
                float((new - old) @ image) for new, old, image in zip(multipliers, point.multipliers, images)
            )
            moved = _Inner(point.move + t * direction, point.slope + t * bend, shifts, multipliers)
            return moved, descent + t * rise + gain

        return along

    def candidate(self) -> Candidate:
        cuts = {k: cut for k, penalty in enumerate(self.penalties) if (cut := penalty.cut(self.x))}
        return Candidate(self.x, [penalty.y for penalty in self.penalties], cuts)


def bid(form: Convex) -> Bid:
    def cost(least: bool) -> float:
        sweep = costs.sweep(form.program)
        step = (0.0 if least else costs.factorisation(form.program)) + SWEEPS_A_STEP * sweep
        return min(USUAL_STEPS * step, LONGEST_TRIAL * sweep)

    why = facts.unless_proximable(form.program) or "no engine takes it at a fair cost"
    return Bid("sure", str(why), cost, max_iter=300, first_review=8, factorises=True)


AUGMENTED = Method("augmented", bid, lambda form, start, context: Augmented(form, start, context.tol))
