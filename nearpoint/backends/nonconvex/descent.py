"""Lowering a smooth objective over nonconvex sets, by an augmented Lagrangian with quasi-Newton steps.

An iteration minimises f(x) + Σ σ/2 · dist²(Aᵢx + yᵢ/σ, Kᵢ) and then updates the multipliers. σ starts
small, so that the sets take hold of the target gradually, which tends to end at a better stationary point
than projecting first does. See Jia, Kanzow, Mehlitz and Wachsmuth, "An augmented Lagrangian method for
optimization problems with structured geometric constraints".
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable, Sequence

import numpy as np

from nearpoint.backends.method import Bid, Context, Iterate, Iterates, Method, Refusal
from nearpoint.backends.nonconvex.regions import Region
from nearpoint.core import limits
from nearpoint.core.data import EPS, Array, norm
from nearpoint.core.forms import Block, Candidate, Nonconvex, Nonlinear
from nearpoint.core.lagrangian import ONE, gradient_at
from nearpoint.errors import ModelError
from nearpoint.linalg.line_search import backtrack, shrinking

Evaluate = Callable[[Array], tuple[float, Array]]  # a function's value and gradient

GROWTH = 3.0  # of σ, when the violation has not fallen by half
LARGEST_PENALTY = 1e9  # σ over the objective's curvature
WARM = 30  # times a cold start's σ: a warm start is already held by the sets
RUNAWAY = 1e30  # growth of the point that shows it to be on its way to infinity
IDLE_ITERATIONS, GAIN = 25, 0.9  # so many, none of which brings the residual to this share, are a stall
NUDGE = 1e-3  # share of the point's length over which the objective's curvature is measured
LOOSEST, AHEAD = 1e-4, 1e-2  # the gradient that ends a minimisation: at most, and over the last residual
MARGIN = 0.01  # share of the tolerance below which no error needs to fall
QUASI_NEWTON_STEPS = 500  # of one minimisation; the multipliers are then updated anyway
PAIRS = 20  # that L-BFGS remembers
ARMIJO, WOLFE = 1e-4, 0.8  # Hager and Zhang's shares of the first slope: to gain, and to rise by at the end
LEVEL = 1e-12  # values that differ by less than this share may differ by rounding alone
SHRINK, TRIALS = 0.3, 40  # of a refused step, until it is lost in rounding
STRAIGHT = 1e-10  # a cosine between a step and the gradient's change that shows no curvature


class Descent:
    def __init__(self, form: Nonconvex, start: Candidate, context: Context) -> None:
        assert form.objective is not None
        self.form, self.objective, self.tol, self.exhausted = form, form.objective, context.tol, False
        self.x, self.y = start.x, list(start.y)
        sources: list[Block | Nonlinear] = [*form.blocks, *form.nonlinear]
        self.factors = [Region(source, start.x).factor for source in sources]
        slope = self.objective.pullback(self.x, ONE)
        if not math.isfinite(norm(slope) + self.objective.values(self.x)[0]):
            raise ModelError(
                "the objective is undefined at the start; set the variables' values inside its domain"
            )
        self.length = norm(self.x) or form.length
        probe = np.random.default_rng(0).standard_normal(form.size)
        probe *= NUDGE * self.length / norm(probe)
        there = gradient_at(form, self.x + probe)
        bend = 0.0 if there is None else norm(there - slope) / norm(probe)
        self.curvature = self.sigma = max(float(bend), norm(slope) / self.length) or 1.0
        if any(y.any() for y in self.y):
            self.sigma *= WARM
        self.violation, self.residual, self.best, self.idle = math.inf, 1.0, math.inf, 0

    def candidate(self) -> Candidate:
        return Candidate(self.x, self.y)

    def __iter__(self) -> Iterates:
        while not self.exhausted:
            yield Iterate(self.step(), self.candidate)
        return None

    def step(self) -> float:
        gradient_norm = norm(self.objective.pullback(self.x, ONE)) + self.curvature * (
            norm(self.x) or self.length
        )
        goal = max(2 * MARGIN * self.tol, min(AHEAD * self.residual, LOOSEST)) * gradient_norm
        sigmas = [self.sigma * factor**2 for factor in self.factors]

        def evaluate(x: Array) -> tuple[float, Array]:
            return augmented(self.form, x, self.y, sigmas)[:2]

        x, error = quasi_newton(evaluate, self.x, 1 / (self.sigma + self.curvature), goal)
        runaway = not norm(x) < RUNAWAY * self.length
        if (
            runaway and self.sigma <= LARGEST_PENALTY * self.curvature
        ):  # a concave objective outweighed the penalty
            self.sigma *= GROWTH**2
            return self.residual
        multipliers = augmented(self.form, x, self.y, sigmas)[2]
        moves = (norm((new - y) / factor) for factor, new, y in zip(self.factors, multipliers, self.y))
        violation = math.hypot(*moves) / self.sigma
        self.residual = max(violation / (norm(x) or self.length), error / gradient_norm)
        if violation > self.violation / 2 and violation > MARGIN * self.tol * norm(x):
            self.sigma *= GROWTH
        self.x, self.y, self.violation = x, multipliers, violation
        self.idle = 0 if self.residual < GAIN * self.best else self.idle + 1
        self.best = min(self.best, self.residual)
        self.exhausted = (
            self.idle >= IDLE_ITERATIONS or self.sigma > LARGEST_PENALTY * self.curvature or runaway
        )
        return max(self.residual, 2 * EPS)


def augmented(
    form: Nonconvex, x: Array, y: list[Array], sigmas: Sequence[Array]
) -> tuple[float, Array, list[Array]]:
    """The augmented Lagrangian, its gradient, and the next multipliers. Outside a domain it is infinite."""
    if form.objective is None or not np.isfinite(x).all() or (gradient := gradient_at(form, x)) is None:
        return math.inf, x, y
    value, multipliers = float(form.objective.values(x)[0]), []
    images = [(b.piece, b.map.matvec(x)) for b in form.blocks]
    images += [(c.rows, c.function.values(x)) for c in form.nonlinear]
    for (piece, image), multiplier, sigma in zip(images, y, sigmas):
        z, excess = piece.split(image + multiplier / sigma, 1 / sigma)
        multipliers.append(sigma * excess)
        value += float(multipliers[-1] @ excess) / 2 + piece.value(z)
    for block, y_block in zip(form.blocks, multipliers):
        gradient = gradient + block.map.rmatvec(y_block)
    for constraint, y_block in zip(
        form.nonlinear, multipliers[len(form.blocks) :] if math.isfinite(value) else ()
    ):
        gradient = gradient + constraint.function.pullback(x, y_block)
    return value, gradient, multipliers


def quasi_newton(
    evaluate: Evaluate, x: Array, scale: float, goal: float, steps: int = QUASI_NEWTON_STEPS
) -> tuple[Array, float]:
    """L-BFGS until the gradient is below `goal`. Returns the point and its gradient's length.

    SciPy's stops when values no longer differ, at about the square root of the precision that is needed
    here. This one then judges a step by the slope at its end, as Hager and Zhang do.
    """
    value, gradient = evaluate(x)
    pairs: deque[tuple[Array, Array, float]] = deque(maxlen=PAIRS)
    for _ in range(steps):
        if not norm(gradient) > goal or limits.is_over():
            break
        direction, weights = -gradient, []
        for step, change, product in reversed(pairs):
            weights.append(float(step @ direction) / product)
            direction -= weights[-1] * change
        direction *= scale
        for (step, change, product), weight in zip(pairs, reversed(weights)):
            direction += (weight - float(change @ direction) / product) * step
        if (found := _along(evaluate, x, direction, value, float(gradient @ direction))) is None:
            break
        t, new_value, new_gradient = found
        step, change = t * direction, new_gradient - gradient
        if (product := float(step @ change)) > STRAIGHT * norm(step) * norm(change):
            pairs.append((step, change, product))
            scale = product / float(change @ change)
        else:  # no curvature was seen, so the step was too timid
            pairs.clear()
            scale *= 2 * t
        x, value, gradient = x + step, new_value, new_gradient
        if norm(step) <= EPS * norm(x):
            break
    return x, norm(gradient)


def _along(
    evaluate: Evaluate, x: Array, direction: Array, value: float, slope: float
) -> tuple[float, float, Array] | None:
    """A share of the direction that gains enough, with the value and the gradient there."""

    def attempt(t: float) -> tuple[float, float, Array] | None:
        new, gradient = evaluate(x + t * direction)
        level = abs(new - value) <= LEVEL * abs(value) and gradient @ direction <= -WOLFE * slope
        gains = new <= value + ARMIJO * t * slope or level
        return (t, new, gradient) if gains and math.isfinite(new + norm(gradient)) else None

    return backtrack(attempt, shrinking(SHRINK), TRIALS)


def bid(form: Nonconvex) -> Bid | Refusal:
    if form.any_point:
        return Refusal("it needs an objective")
    return Bid("named", "it runs where another method hands over to it", max_iter=1000, first_review=0)


DESCENT = Method("augmented_lbfgs", bid, Descent, "SIP")
