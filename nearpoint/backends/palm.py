"""Proximal alternating linearised minimisation: each block in turn becomes P(xᵢ − ∇ᵢf / σᵢ).

Hu and Liu, "The convergence properties of infeasible inexact proximal alternating linearized
minimization": Algorithm 2 is PALM-I, whose projections stop at a residual of ε(k)². PALM-E projects
exactly, and PALM-F inexactly but inside the set. They are first-order methods, and slow when the
objective is badly conditioned within a block.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from nearpoint.backends.method import Method, one_of
from nearpoint.backends.projectors import EmptyBlock, Projection, Projector, projector_for
from nearpoint.backends.sqp import Sqp, can_finish, is_badly_scaled
from nearpoint.data import EPS, TINY, Array, as_scalar, norm
from nearpoint.errors import ModelError
from nearpoint.forms import Candidate, Nonconvex, Part

ONE = np.ones(1)
SCHEDULES: dict[str, Callable[[int], float]] = {
    "polynomial": lambda k: 0.1 / (k + 1) ** 0.75,  # the paper's
    "geometric": lambda k: 0.1 * 0.9**k,
}
MARGIN = 1.1  # of σ over the curvature that a step has shown
EASING = 0.5  # the most that σ falls in one iteration
LONGEST_STEP = 30.0  # times the block's size; a longer one makes the projection a hard linear program
VALUE_NOISE = 1e-11  # a change in the objective below this share of its size may be rounding
PATIENCE = 40  # iterations, and two more for each unknown, that cost about as much as finishing by Newton steps
RUNAWAY = 1e40  # a block that has grown so many times over is on its way to infinity


class _Block:
    """What PALM keeps for one block."""

    def __init__(self, part: Part, projector: Projector, x: Array) -> None:
        self.part, self.projector, self.previous = part, projector, x
        self.sigma, self.first_size = 0.0, norm(x) or 1.0
        self.terms = [block for block in part.blocks if not block.piece.is_set]

    def penalty(self, x: Array) -> float:
        return sum(term.piece.value(term.map.matvec(x)) for term in self.terms)


class PalmI(Method):
    """`sigma` fixes the proximal parameter, which otherwise adapts. `epsilon` is "polynomial", "geometric"
    or a function of the iteration number. `inertia` is on unless `sigma` is fixed."""

    name, form_name, max_iter, first_review = "palm_i", "block", 20_000, 1 << 30
    feasible = False

    @staticmethod
    def refusal(form: Any) -> str | None:
        if not isinstance(form, Nonconvex) or form.objective is None:
            return "it needs an objective and the block form"
        return form.parts if isinstance(form.parts, str) else None

    def __init__(
        self,
        form: Nonconvex,
        start: Candidate,
        tol: float,
        *,
        sigma: float | None = None,
        epsilon: str | Callable[[int], float] = "polynomial",
        inertia: bool | None = None,
    ) -> None:
        assert form.objective is not None and not isinstance(form.parts, str)
        self.form, self.objective, self.tol, self.x, self.y = (
            form,
            form.objective,
            tol,
            np.array(start.x),
            list(start.y),
        )
        self.schedule = epsilon if callable(epsilon) else SCHEDULES[one_of(epsilon, "epsilon", *SCHEDULES)]
        self.fixed = None if sigma is None else as_scalar(sigma, "sigma", least=TINY)
        self.inertia = sigma is None if inertia is None else bool(inertia)
        self.blocks = [
            _Block(part, projector_for(part, self._shares(part)), self.x[part.columns].copy())
            for part in form.parts
        ]
        self.normals: dict[_Block, list[Array]] = {}
        self.count, self.age, self.residual, self.size, self.value = 0, 0, 1.0, 0.0, math.nan
        self.stuck = self.helped = self.running_away = False
        finishes = sigma is None and not self.feasible and can_finish(form)
        self.due = PATIENCE + 2 * form.size if finishes else math.inf
        self.newton = Sqp(form, start, tol) if finishes and is_badly_scaled(form, start) else None

    def _shares(self, part: Part) -> list[Array]:
        return [self.y[k][part.columns] if k == self.form.bounds else self.y[k] for k in part.members]

    def accuracy(self) -> float:
        """The bound on the residual (3.2). It keeps ahead of the outer error, so that a solve can end."""
        epsilon = as_scalar(self.schedule(self.count), "the value of epsilon", least=0)
        return min(epsilon**2, 0.1 * self.residual)

    def step(self) -> float:
        if self.newton is not None and self.newton.ended:  # it has failed, so the sweeps go on where they were
            self.newton = None
        if self.newton is not None:
            residual, self.inner = self.newton.step(), 0
            self.exhausted = self.newton.passed or (self.stuck and self.newton.ended)
            return residual
        refused, residual = self.residual <= self.tol, self._sweep()
        self.stuck = self.exhausted or residual <= 2 * EPS
        lost = self.conflict is not None or self.running_away
        if self.due < math.inf and not lost and (self.stuck or self.count >= self.due or refused > self.helped):
            self.newton, self.exhausted = Sqp(self.form, self.candidate(), self.tol), False
            self.due, self.helped = 4 * max(self.count, self.due), self.helped or refused
            return max(residual, 2 * EPS)
        return residual

    def _sweep(self) -> float:
        accuracy, self.inner = self.accuracy(), 0
        weight = max(self.age - 1, 0) / (self.age + 2) if self.inertia else 0.0
        worst, turning, total = 0.0, 0.0, -self._total() if weight else 0.0
        for block in self.blocks:
            block.projector.deadline = self.deadline
            try:
                error, turn = self._update(block, weight, accuracy)
            except EmptyBlock as empty:
                self.conflict, self.exhausted = empty.conflict, True
                return math.inf
            worst, turning = max(worst, error), turning + turn
            if self.exhausted:
                return math.inf
        # The safeguard: inertia starts again from nothing once it works against the steps, or loses ground.
        rose = weight and total + self._total() > VALUE_NOISE * self.size + accuracy * abs(total)
        self.age = 0 if turning > 0 or rose else self.age + 1
        self.count, self.residual = self.count + 1, worst
        return worst

    def _total(self) -> float:
        return self.value + sum(b.penalty(self.x[b.part.columns]) for b in self.blocks if b.terms)

    def _value_at(self, block: _Block, own: Array) -> float:
        self.x[block.part.columns] = own
        return float(self.objective.values(self.x)[0])

    def _gradient(self, block: _Block) -> Array:
        try:
            return self.objective.pullback(self.x, ONE, block.part.columns)
        except ModelError as error:
            raise ModelError(f"in the block {block.part.name}: {error}") from error.__cause__

    def _update(self, block: _Block, weight: float, accuracy: float) -> tuple[float, float]:
        """Step one block. Returns its relative error, and how far the step undid the inertia."""
        own = base = self.x[block.part.columns].copy()
        if weight:
            base = own + weight * (own - block.previous)
        value = self._value_at(block, base)
        gradient = self._gradient(block) if math.isfinite(value) else base + math.nan
        if not math.isfinite(norm(gradient)):
            if weight:  # the inertia left the objective's domain
                self._value_at(block, own)
                return self._update(block, 0.0, accuracy)
            if value == -math.inf:
                return self._ran_away(block)
            raise ModelError(
                f"the objective or its gradient is NaN or infinite in the block {block.part.name}; "
                "start inside its domain, and keep the block there with bounds"
            )
        self.size = max(abs(value), self.size if self.count else 0.0)
        found = self._search(block, base, value, gradient, accuracy)
        if found is None:
            self._value_at(block, own)
            if weight:
                return self._update(block, 0.0, accuracy)
            self.exhausted, self.note = True, f"no step in the block {block.part.name} lowers the objective"
            return math.inf, 0.0
        projection, sigma = found
        step, size = projection.x - base, norm(projection.x)
        block.previous, self.normals[block] = own, projection.y
        if size > RUNAWAY * block.first_size or self.value == -math.inf:
            return self._ran_away(block)
        error = sigma * norm(step) / (norm(gradient) + sigma * size + TINY)
        return max(error, 0.0), -sigma * float(step @ (projection.x - own))

    def _ran_away(self, block: _Block) -> tuple[float, float]:
        self.exhausted = self.running_away = True
        name = block.part.name
        self.note = f"the objective runs to -inf along the block {name}, so it seems unbounded; bound it"
        return math.inf, 0.0

    def _search(
        self, block: _Block, base: Array, value: float, gradient: Array, accuracy: float
    ) -> tuple[Projection, float] | None:
        """A step whose σ is at least the curvature along it. The objective is left at its end."""
        slope = norm(gradient) / (norm(base) or self.form.length)
        sigma = (
            self.fixed or max(block.sigma, slope / LONGEST_STEP)
            if block.sigma or self.fixed
            else slope or 1.0
        )
        for _ in range(60):
            projection = block.projector(
                base - gradient / sigma, sigma, accuracy, base if self.feasible else None
            )
            self.inner += projection.iterations
            step = projection.x - base
            self.value, length = self._value_at(block, projection.x), float(step @ step)
            if self.fixed or not length or self.value == -math.inf:
                block.sigma = sigma
                return projection, sigma
            excess = self.value - value - float(gradient @ step)
            if (
                abs(excess) + sigma * length <= VALUE_NOISE * self.size
            ):  # too small a change for values to show
                excess = float((self._gradient(block) - gradient) @ step) / 2
            curvature = 2 * excess / length
            if curvature <= sigma or length <= 1e-30 * float(base @ base):
                # Inertia needs a steady σ, since it amplifies any direction that σ is too small for.
                easing = 0.97 if self.age > 2 and self.inertia and curvature > 0.01 * sigma else EASING
                block.sigma = max(easing * sigma, min(MARGIN * curvature, sigma), 1e-200)
                return projection, sigma
            sigma = (
                min(max(MARGIN * curvature, 1.5 * sigma), 1e3 * sigma)
                if math.isfinite(curvature)
                else 10 * sigma
            )
        return None

    def candidate(self) -> Candidate:
        if self.newton is not None:
            return self.newton.candidate()
        y = [np.zeros_like(part) for part in self.y]
        for block, normals in self.normals.items():
            for k, normal in zip(block.part.members, normals):
                y[k][block.part.columns if k == self.form.bounds else slice(None)] = normal
        return Candidate(self.x.copy(), y)


class PalmE(PalmI):
    """Every projection is carried to full precision."""

    name = "palm_e"

    def __init__(
        self,
        form: Nonconvex,
        start: Candidate,
        tol: float,
        *,
        sigma: float | None = None,
        inertia: bool | None = None,
    ) -> None:
        super().__init__(form, start, tol, sigma=sigma, epsilon=lambda k: 0.0, inertia=inertia)


class PalmF(PalmE):
    """Every iterate is feasible. Only an ellipsoid's projection is inexact; the others are exact."""

    name, feasible = "palm_f", True
