"""Lowering a smooth objective over nonconvex sets, by an augmented Lagrangian with quasi-Newton steps.

An iteration minimises f(x) + Σ σ/2 · dist²(Aᵢx + yᵢ/σ, Kᵢ) and then updates the multipliers. σ starts
small, so that the sets take hold of the target gradually, which tends to end at a better stationary point
than projecting first does. See Jia, Kanzow, Mehlitz and Wachsmuth, "An augmented Lagrangian method for
optimization problems with structured geometric constraints".
"""

from __future__ import annotations

import math
import time
from collections import deque
from collections.abc import Callable

import numpy as np

from nearpoint.backends.nonconvex.regions import Region
from nearpoint.data import EPS, Array, norm
from nearpoint.errors import ModelError
from nearpoint.forms import Candidate, Curve, Nonconvex
from nearpoint.verify.lagrangian import ONE, gradient_at

GROWTH = 3.0  # of σ, when the violation has not fallen by half
STIFFEST = 1e9  # σ over the objective's curvature
QUASI_NEWTON_STEPS = 500
RUNAWAY = 1e30  # growth of the point that shows it to be on its way to infinity
PAIRS = 20
IDLE_ITERATIONS = 25


class Descent:
    deadline = math.inf

    def __init__(self, form: Nonconvex, start: Candidate, tol: float) -> None:
        assert form.objective is not None
        self.objective, self.x, self.tol, self.y = form.objective, start.x, tol, list(start.y)
        self.form = form
        self.regions = [Region(b, start.x) for b in form.blocks] + [Region(c, start.x) for c in form.curves]
        slope = self.objective.pullback(self.x, ONE)
        if not math.isfinite(norm(slope) + self.objective.values(self.x)[0]):
            raise ModelError(
                "the objective is undefined at the start; set the variables' values inside its domain"
            )
        self.length = norm(self.x) or form.length
        probe = np.random.default_rng(0).standard_normal(form.size)
        probe *= 1e-3 * self.length / norm(probe)
        there = gradient_at(form, self.x + probe)
        bend = 0.0 if there is None else norm(there - slope) / norm(probe)
        self.curvature = self.sigma = max(float(bend), norm(slope) / self.length) or 1.0
        if any(y.any() for y in self.y):  # a warm start is already held by the sets
            self.sigma *= 30
        self.violation, self.residual, self.best, self.idle, self.exhausted = (
            math.inf,
            1.0,
            math.inf,
            0,
            False,
        )

    def _evaluate(self, x: Array) -> tuple[float, Array, list[Array]]:
        """The augmented Lagrangian, its gradient, and the next multipliers."""
        if not np.isfinite(x).all() or (gradient := gradient_at(self.form, x)) is None:
            return math.inf, x, self.y
        value, forces = float(self.objective.values(x)[0]), []
        for region, y in zip(self.regions, self.y):
            source, sigma = region.source, self.sigma * region.factor**2
            image = source.function.values(x) if isinstance(source, Curve) else source.map.matvec(x)
            z, excess = region.piece.split(image + y / sigma, 1 / sigma)
            forces.append(sigma * excess)
            value += float(forces[-1] @ excess) / 2 + region.piece.value(z)
            back = (
                source.function.pullback(x, forces[-1])
                if isinstance(source, Curve)
                else source.map.rmatvec(forces[-1])
            )
            gradient = gradient + back
        return value, gradient, forces

    def step(self) -> float:
        force = norm(self.objective.pullback(self.x, ONE)) + self.curvature * (norm(self.x) or self.length)
        goal = max(0.02 * self.tol, min(1e-2 * self.residual, 1e-4)) * force
        x, error = quasi_newton(
            lambda x: self._evaluate(x)[:2], self.x, 1 / (self.sigma + self.curvature), goal, self.deadline
        )
        runaway = not norm(x) < RUNAWAY * self.length
        if runaway and self.sigma <= STIFFEST * self.curvature:  # a concave objective outweighed the penalty
            self.sigma *= GROWTH**2
            return self.residual
        forces = self._evaluate(x)[2]
        violation = (
            math.hypot(*(norm((new - y) / r.factor) for r, new, y in zip(self.regions, forces, self.y)))
            / self.sigma
        )
        self.residual = max(violation / (norm(x) or self.length), error / force)
        if violation > self.violation / 2 and violation > 0.01 * self.tol * norm(x):
            self.sigma *= GROWTH
        self.x, self.y, self.violation = x, forces, violation
        self.idle, self.best = (
            0 if self.residual < 0.9 * self.best else self.idle + 1,
            min(self.best, self.residual),
        )
        self.exhausted = self.idle >= IDLE_ITERATIONS or self.sigma > STIFFEST * self.curvature or runaway
        return max(self.residual, 2 * EPS)


def quasi_newton(
    evaluate: Callable[[Array], tuple[float, Array]],
    x: Array,
    scale: float,
    goal: float,
    deadline: float,
    steps: int = QUASI_NEWTON_STEPS,
) -> tuple[Array, float]:
    """L-BFGS until the gradient is below `goal`. Returns the point and its gradient's length.

    SciPy's stops when values no longer differ, at about the square root of the precision that is needed
    here. This one then judges a step by the slope at its end, as Hager and Zhang do.
    """
    value, gradient = evaluate(x)
    pairs: deque[tuple[Array, Array, float]] = deque(maxlen=PAIRS)
    for _ in range(steps):
        if not norm(gradient) > goal or time.perf_counter() > deadline:
            break
        direction, weights = -gradient, []
        for step, change, product in reversed(pairs):
            weights.append(float(step @ direction) / product)
            direction -= weights[-1] * change
        direction *= scale
        for (step, change, product), weight in zip(pairs, reversed(weights)):
            direction += (weight - float(change @ direction) / product) * step
        descent, t = float(gradient @ direction), 1.0
        for _ in range(40):
            new_value, new_gradient = evaluate(x + t * direction)
            level = (
                abs(new_value - value) <= 1e-12 * abs(value) and new_gradient @ direction <= -0.8 * descent
            )
            if (new_value <= value + 1e-4 * t * descent or level) and math.isfinite(
                new_value + norm(new_gradient)
            ):
                break
            t *= 0.3
        else:
            break
        step, change = t * direction, new_gradient - gradient
        if (product := float(step @ change)) > 1e-10 * norm(step) * norm(change):
            pairs.append((step, change, product))
            scale = product / float(change @ change)
        else:  # no curvature was seen, so the step was too timid
            pairs.clear()
            scale *= 2 * t
        x, value, gradient = x + step, new_value, new_gradient
        if norm(step) <= EPS * norm(x):
            break
    return x, norm(gradient)
