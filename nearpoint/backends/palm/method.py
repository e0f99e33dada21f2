"""Proximal alternating linearised minimisation: each part in turn becomes P(xᵢ − ∇ᵢf / σᵢ).

Hu and Liu, "The convergence properties of infeasible inexact proximal alternating linearized
minimization": Algorithm 2 is PALM-I, whose projections stop at a residual of ε(k)². PALM-E projects
exactly, and PALM-F inexactly but inside the set. They are first-order methods, and slow when the
objective is badly conditioned within a part.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable

import numpy as np

from nearpoint.backends.method import Bid, Context, Course, Iterate, Method, Refusal, one_of
from nearpoint.backends.nonconvex.finisher import is_badly_scaled
from nearpoint.backends.nonconvex.sqp import finish, finishers, is_small
from nearpoint.backends.palm.projectors import Projection, Projector, Secular, projector_for
from nearpoint.core.data import EPS, TINY, Array, as_scalar, norm
from nearpoint.core.forms import Candidate, Nonconvex, Part
from nearpoint.core.lagrangian import ONE
from nearpoint.errors import ModelError
from nearpoint.linalg.line_search import Retry, backtrack
from nearpoint.linalg.momentum import Momentum, ahead, turn

SCHEDULES: dict[str, Callable[[int], float]] = {
    "polynomial": lambda k: 0.1 / (k + 1) ** 0.75,  # the paper's
    "geometric": lambda k: 0.1 * 0.9**k,
}
MARGIN = 1.1  # of σ over the curvature that a step has shown
EASING = 0.5  # the most that σ falls in one iteration
STEADY = 0.97  # the same under inertia, which amplifies any direction that σ is too small for
SLACK = 0.01  # a curvature below this share of σ leaves room for the quicker easing
LEAST_RISE, BLIND_RISE, MOST_RISE = 1.5, 10, 1e3  # of σ after a refusal; blind if the step left a domain
LEAST_SIGMA = 1e-200  # keeps the step of a flat objective finite
UNMOVED = 1e-30  # a squared step below this share of the point's square is rounding
AHEAD = 0.1  # of the outer error: what the projections keep to by default, so that a solve can end
LONGEST_STEP = 30.0  # times the part's size; a longer one makes the projection a hard linear program
VALUE_NOISE = 1e-11  # a change in the objective below this share of its size may be rounding
PATIENCE = 40  # sweeps, and two more for each unknown, that cost about as much as finishing by Newton steps
HANDOVERS = 4  # each after four times the sweeps of the last; a finisher that fails so often will not succeed
SURVEYED = 20_000  # unknowns, up to which the curvatures are compared before the first sweep
RUNAWAY = 1e40  # a part that has grown so many times over is on its way to infinity


class _PartState:
    """What PALM keeps for one part."""

    def __init__(self, part: Part, projector: Projector, x: Array) -> None:
        self.part, self.projector, self.previous = part, projector, x
        self.sigma, self.first_size = 0.0, norm(x) or 1.0
        self.terms = [block for block in part.blocks if not block.piece.is_set]

    def penalty(self, x: Array) -> float:
        return sum(term.piece.value(term.map.matvec(x)) for term in self.terms)


class PalmI:
    """`sigma` fixes the proximal parameter, which otherwise adapts. `epsilon` is "polynomial", "geometric"
    or a function of the iteration number. `inertia` is on unless `sigma` is fixed.

    A given `epsilon` bounds the residual as the paper does, in the user's units. Without one the residual
    is relative, and keeps below both the polynomial schedule and the outer error.
    """

    feasible = False

    def __init__(
        self,
        form: Nonconvex,
        start: Candidate,
        context: Context,
        *,
        sigma: float | None = None,
        epsilon: str | Callable[[int], float] | None = None,
        inertia: bool | None = None,
    ) -> None:
        assert form.objective is not None and not isinstance(form.parts, str)
        self.form, self.objective, self.context = form, form.objective, context
        self.x, self.y = np.array(start.x), list(start.y)
        if epsilon is not None and not callable(epsilon):
            epsilon = SCHEDULES[one_of(epsilon, "epsilon", *SCHEDULES)]
        self.schedule = epsilon
        self.fixed = None if sigma is None else as_scalar(sigma, "sigma", least=TINY)
        self.inertia = sigma is None if inertia is None else bool(inertia)
        self.states = [
            _PartState(part, projector_for(part, self._shares(part)), self.x[part.columns].copy())
            for part in form.parts
        ]
        for state in self.states:
            state.projector.absolute, state.projector.context = epsilon is not None, context
        self.normals: dict[_PartState, list[Array]] = {}
        self.count, self.residual, self.size, self.value = 0, 1.0, 0.0, math.nan
        self.momentum, self.inner, self.note = Momentum(), 0, ""  # a note says why the sweeps cannot go on
        self.running_away = False
        self.is_valued = False  # `value` is that of the present x
        # A fixed σ asks for the paper's iterates, and PALM-F promises that every iterate is feasible.
        self.handovers = 0 if sigma is not None or self.feasible else HANDOVERS
        self.start = start

    def _shares(self, part: Part) -> list[Array]:
        return [self.y[k][part.columns] if k == self.form.bounds else self.y[k] for k in part.members]

    def accuracy(self) -> float:
        """The bound on the residual (3.2)."""
        if self.schedule is None:
            return min(SCHEDULES["polynomial"](self.count) ** 2, AHEAD * self.residual)
        return as_scalar(self.schedule(self.count), "the value of epsilon", least=0) ** 2

    def __iter__(self) -> Course:
        """A finisher takes over when the sweeps crawl or end short of the answer, or at once in mixed units."""
        form, handovers = self.form, self.handovers
        due = PATIENCE + 2 * form.size if is_small(form) else math.inf
        if handovers and form.size <= SURVEYED and is_badly_scaled(form, self.start):
            yield from self._finish(self.start)
        while True:
            refused = self.residual <= self.context.tol and is_small(form) and self.handovers == handovers
            residual = self._sweep()
            is_stuck = bool(self.note) or residual <= 2 * EPS
            is_due = self.handovers and not self.running_away and (is_stuck or refused or self.count >= due)
            hands_over = bool(is_due and finishers(form))
            yield Iterate(max(residual, 2 * EPS * hands_over), self.candidate, inner=self.inner)
            if is_due:
                due, self.handovers = 4 * max(self.count, due), self.handovers - 1
                yield from self._finish(self.candidate())
            if self.note or (is_stuck and hands_over):
                return self.note or "no step lowers the objective, which may have a kink here"

    def _finish(self, start: Candidate) -> Course:
        certificate = yield from finish(self.form, start, self.context)
        if certificate and certificate.primal_residual <= self.context.tol:  # the sweeps go on from its end
            self.x, self.is_valued = certificate.candidate.x.copy(), False
            self.momentum.restart()
        return None

    def _sweep(self) -> float:
        """Algorithm 2: each part in turn."""
        accuracy, self.inner = self.accuracy(), 0
        weight = self.momentum.weight if self.inertia else 0.0
        worst, turning, total = 0.0, 0.0, -self._total() if weight else 0.0
        for state in self.states:
            error, against = self._update(state, weight, accuracy)
            worst, turning = max(worst, error), turning + against
            if self.note:
                return math.inf
        # The safeguard: inertia starts again from nothing once it works against the steps, or loses ground.
        rose = weight and total + self._total() > VALUE_NOISE * self.size + accuracy * abs(total)
        self.momentum.advance(restart=turning > 0 or bool(rose))
        self.count, self.residual = self.count + 1, worst
        return worst

    def _total(self) -> float:
        return self.value + sum(s.penalty(self.x[s.part.columns]) for s in self.states if s.terms)

    def _value_at(self, state: _PartState, entries: Array) -> float:
        self.x[state.part.columns] = entries
        if self.form.domain is not None and (entries < self.form.domain[state.part.columns]).any():
            return math.nan  # a root is infinite there, which a negative factor would turn into a gain
        try:
            return float(self.objective.values(self.x)[0])
        except ModelError:
            if math.isnan(self.value) and not self.size:  # this is the start
                raise
            return math.nan  # a user's function refuses a point outside its domain

    def _gradient(self, state: _PartState, forgiving: bool = True) -> Array:
        try:
            return self.objective.pullback(self.x, ONE, state.part.columns)
        except ModelError as error:
            if forgiving:
                return self.x[state.part.columns] + math.nan
            raise ModelError(f"in the block {state.part.name}: {error}") from error.__cause__

    def _update(self, state: _PartState, weight: float, accuracy: float) -> tuple[float, float]:
        """Step one part. Returns its relative error, and how far the step undid the inertia."""
        entries = self.x[state.part.columns].copy()
        base = ahead(entries, state.previous, weight)
        value = self.value if self.is_valued and not weight else self._value_at(state, base)
        self.is_valued = False
        # A fault at the start is the user's. Later, a step has reached a domain's edge, which a finisher can leave.
        forgiving = self.count > 0 and self.handovers > 0
        gradient = self._gradient(state, forgiving) if math.isfinite(value) else base + math.nan
        if not math.isfinite(norm(gradient)):
            if weight:  # the inertia left the objective's domain
                self._value_at(state, entries)
                return self._update(state, 0.0, accuracy)
            if value == -math.inf:
                return self._ran_away(state)
            if forgiving:
                self.note = f"the gradient is NaN or infinite in the block {state.part.name}"
                return math.inf, 0.0
            raise ModelError(
                f"the objective or its gradient is NaN or infinite in the block {state.part.name}; "
                "start inside its domain, and keep the block there with bounds"
            )
        self.size = max(abs(value), self.size if self.count else 0.0)
        found = self._search(state, base, value, gradient, accuracy)
        if found is None:
            self._value_at(state, entries)
            if weight:
                return self._update(state, 0.0, accuracy)
            self.note = f"no step in the block {state.part.name} lowers the objective"
            return math.inf, 0.0
        (projection, sigma), self.is_valued = found, True
        step, size = projection.x - base, norm(projection.x)
        state.previous, self.normals[state] = entries, projection.y
        if size > RUNAWAY * state.first_size or self.value == -math.inf:
            return self._ran_away(state)
        error = sigma * norm(step) / (norm(gradient) + sigma * size + TINY)
        return max(error, 0.0), sigma * turn(base, projection.x, entries)

    def _ran_away(self, state: _PartState) -> tuple[float, float]:
        self.running_away = True
        name = state.part.name
        self.note = f"the objective runs to -inf along the block {name}, so it seems unbounded; bound it"
        return math.inf, 0.0

    def _search(
        self, state: _PartState, base: Array, value: float, gradient: Array, accuracy: float
    ) -> tuple[Projection, float] | None:
        """A step whose σ is at least the curvature along it. The objective is left at its end."""
        slope = norm(gradient) / (norm(base) or self.form.length)
        adapted = max(state.sigma, slope / LONGEST_STEP) if state.sigma else slope or 1.0

        def attempt(sigma: float) -> tuple[Projection, float] | Retry:
            projection = state.projector(
                base - gradient / sigma, sigma, accuracy, base if self.feasible else None
            )
            self.inner += projection.iterations
            step = projection.x - base
            self.value, length = self._value_at(state, projection.x), float(step @ step)
            if self.fixed or not length or self.value == -math.inf:
                state.sigma = sigma
                return projection, sigma
            excess = self.value - value - float(gradient @ step)
            if abs(excess) + sigma * length <= VALUE_NOISE * self.size:  # too little for values to show
                excess = float((self._gradient(state) - gradient) @ step) / 2
            curvature = 2 * excess / length
            unmoved = length <= UNMOVED * float(base @ base) and self.value <= value + VALUE_NOISE * self.size
            if curvature <= sigma or unmoved:
                steady = self.momentum.age > 2 and self.inertia and curvature > SLACK * sigma
                eased = (STEADY if steady else EASING) * sigma
                state.sigma = max(eased, min(MARGIN * curvature, sigma), LEAST_SIGMA)
                return projection, sigma
            if not math.isfinite(curvature):
                return Retry(BLIND_RISE * sigma)
            return Retry(min(max(MARGIN * curvature, LEAST_RISE * sigma), MOST_RISE * sigma))

        return backtrack(attempt, [self.fixed or adapted])

    def candidate(self) -> Candidate:
        y = [np.zeros_like(part) for part in self.y]
        for state, normals in self.normals.items():
            for k, normal in zip(state.part.members, normals):
                y[k][state.part.columns if k == self.form.bounds else slice(None)] = normal
        return Candidate(self.x.copy(), y)


class PalmE(PalmI):
    """Every projection is carried to full precision."""

    def __init__(
        self,
        form: Nonconvex,
        start: Candidate,
        context: Context,
        *,
        sigma: float | None = None,
        inertia: bool | None = None,
    ) -> None:
        super().__init__(form, start, context, sigma=sigma, inertia=inertia)

    def accuracy(self) -> float:
        return 0.0


class PalmF(PalmE):
    """Every iterate is feasible. Only an ellipsoid's projection is inexact; the others are exact."""

    feasible = True


def _bid(name: str, form: Nonconvex) -> Bid | Refusal:
    if form.objective is None:
        return Refusal("it needs an objective and the block form")
    if isinstance(form.parts, str):
        return Refusal(form.parts)
    why, course = (
        "the objective is smooth, and each block has its own sets",
        [name, *(m.name for m in finishers(form))],
    )
    if name == "palm_f":
        course = [
            name if any(isinstance(projector_for(part, []), Secular) for part in form.parts) else "palm_e"
        ]
    offer = Bid("lead", why, max_iter=20_000, first_review=0, course=course)
    if name == "palm_i":
        return offer
    return offer._replace(role="named", why="it projects more accurately than each iteration needs")


PALM_I = Method("palm_i", functools.partial(_bid, "palm_i"), PalmI, "block")
PALM_E = Method("palm_e", functools.partial(_bid, "palm_e"), PalmE, "block")
PALM_F = Method("palm_f", functools.partial(_bid, "palm_f"), PalmF, "block")
