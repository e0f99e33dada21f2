"""The nearest point in the sense of Kullback and Leibler, by sweeps and Newton steps on the dual.

See Deville and Särndal, "Calibration estimators in survey sampling", and for the schedule of temperatures
Schmitzer, "Stabilized sparse scaling algorithms for entropy regularized transport problems".
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from nearpoint.backends import costs
from nearpoint.backends.entropy.geometry import Geometry, held_of
from nearpoint.backends.entropy.hessian import Hessian
from nearpoint.backends.entropy.scaling import Sweeps
from nearpoint.backends.method import Bid, Context, Iterate, Iterates, Method, Refusal
from nearpoint.core.data import EPS, TINY, Array, largest, with_entries
from nearpoint.core.forms import Candidate, Convex
from nearpoint.linalg.line_search import backtrack, shrinking

HIGHEST = 600.0  # a logarithm past which sums could overflow
FLUSHED = -700.0  # and one below which products are subnormal, and slow
MARGIN = 100.0  # the rows are met this much better than the tolerance, since the value's error is their sum
BATCH = 5  # sweeps in one iteration
ROUGH = 0.3  # a relative error past which a sweep mends rows that are too small for a line search to see
USUAL_STEPS, USUAL_PRODUCTS = 4, 50  # Newton steps that the sweeps must beat, and conjugate gradients in each
BATCH_SWEEPS, STEP_SWEEPS = 3, 10  # what the rest of a batch costs, and the rest of a Newton step
FIRST_DAMPING, LEAST_DAMPING = 0.05, 1e-4  # one row's step changes a logarithm by at most the inverse
WARM_SPREAD, COOLING, COOLED = 100.0, 4.0, 0.05  # of the logarithms; each stage's factor, and its error
# Newton steps that do not lower the error by a tenth, after which it gives up: in general, once the direction
# looks like a proof that the rows clash, and once the error is within the tolerance.
IDLE, IDLE_ON_RAY, IDLE_AT_FLOOR = 60, 3, 6
PROXIMAL_STEP = 1e3  # of a loose entry's proximal step, over its rows' own; its rounding grows with it
FAR = 1e4  # times the largest entry: such a direction leaves no feasible point this near


class _Point(NamedTuple):
    multipliers: Array
    logarithms: Array
    free: Array  # v before its bounds
    v: Array


class Bregman:
    def __init__(self, form: Convex, start: Candidate, context: Context) -> None:
        held = held_of(form.program)
        assert not isinstance(held, str)
        self.tol, self.geometry = context.tol, Geometry(form.program, held)
        self._columns = self.geometry.matrix.T
        geometry, matrix = self.geometry, self.geometry.matrix
        self.sweeps, self.hessian = Sweeps(geometry), Hessian(matrix)
        self.absolute = with_entries(matrix, np.abs(matrix.data)) if (matrix.data < 0).any() else None
        self.is_boxed = bool(len(geometry.flat) or geometry.least.any() or (geometry.most < np.inf).any())
        self.origins, self.heat, self.damping = geometry.origins, 1.0, FIRST_DAMPING
        self.ray: Array | None = (
            None  # the last Newton direction, if it looks like a proof that the rows clash
        )
        multipliers = geometry.inward(start)
        self.cooled: tuple[float, Array] | None = None  # the last stage's inverse temperature and multipliers
        live = self.origins[geometry.most > 0]
        if live.size and not multipliers.any() and len(geometry.flat) == len(geometry.loose):
            self.heat = max(float(np.ptp(live)) / WARM_SPREAD, 1.0)
        self.anchors = np.zeros(len(geometry.loose))
        self._begin(multipliers)

    def _begin(self, multipliers: Array) -> None:
        self.origins = self.geometry.origins / self.heat
        self.origins[self.geometry.loose] = self.anchors + self._aty(multipliers)[self.geometry.loose]
        self._arrive(self._at(multipliers))
        self.is_sweeping, self.best, self.idle = self.sweeps.is_whole, math.inf, 0

    def _at(self, multipliers: Array, logarithms: Array = None) -> _Point:
        geometry = self.geometry
        if logarithms is None:
            logarithms = self.origins - self._aty(multipliers)
        free = np.exp(np.clip(logarithms, FLUSHED, HIGHEST))
        free *= logarithms > FLUSHED
        free[geometry.flat] = logarithms[geometry.flat]
        v = np.minimum(np.maximum(free, geometry.least), geometry.most) if self.is_boxed else free
        return _Point(multipliers, logarithms, free, v)

    def _aty(self, multipliers: Array) -> Array:
        return self._columns @ multipliers / self.geometry.weights

    def _arrive(self, point: _Point, image: Array = None) -> None:
        geometry, y = self.geometry, point.multipliers
        self.point, image = point, geometry.matrix @ point.v if image is None else image
        nearest = np.clip(image, geometry.lower, geometry.upper)
        self.sides = np.where(y > 0, geometry.upper, np.where(y < 0, geometry.lower, nearest))
        self.excess = image - self.sides
        terms = np.abs(image) if self.absolute is None else self.absolute @ np.abs(point.v)
        self.error = float(np.max(np.abs(self.excess) / (terms + np.abs(self.sides) + TINY), initial=0.0))

    def _sweep(self, count: int) -> None:
        free = np.where(self.geometry.most > 0, self.point.free, 0.0)
        self._arrive(self._at(self.sweeps(self.point.multipliers, free, count)))

    def _anchor(self) -> None:
        """Give each loose entry a square about where it stands, which is slight beside the curvature of its rows."""
        geometry, loose, squares = self.geometry, self.geometry.loose, self.hessian.squares
        slopes = np.abs(self.point.v) / geometry.weights
        slopes[loose] = 0.0
        diagonal = squares @ slopes + self.sweeps.rates * np.abs(self.excess)
        curvature = (squares.T @ (1 / np.where(diagonal > 0, diagonal, np.inf)))[loose]
        geometry.weights[loose] = np.where(curvature > 0, curvature, curvature.max() or 1.0) / PROXIMAL_STEP
        self.anchors = self.point.v[loose]
        self.origins[loose] = self.anchors + geometry.origins[loose] / self.heat / geometry.weights[loose]
        self._arrive(self._at(self.point.multipliers))

    def _newton(self) -> None:
        geometry, point, excess = self.geometry, self.point, self.excess
        slopes = point.v / geometry.weights
        slopes[geometry.flat] = 1 / geometry.weights[geometry.flat]
        if self.is_boxed:
            slopes *= (point.free == point.v) & (geometry.least < geometry.most)
        diagonal, y, is_fixed = self.hessian.at(slopes), point.multipliers, geometry.lower == geometry.upper
        signs = np.where(is_fixed, 0.0, np.sign(np.where(y == 0, excess, y)))
        ridge = self.damping * self.sweeps.rates * np.abs(excess)
        # A row whose Euclidean entries are at their bounds is damped as if they were not.
        if len(held := geometry.flat[slopes[geometry.flat] == 0]):
            unheld = np.bincount(held, 1 / geometry.weights[held], len(slopes))
            ridge += self.damping * self.error * (self.hessian.squares @ unheld)
        free = (is_fixed | (signs != 0)) & (diagonal + ridge > 0)
        accuracy = min(max(self.error, self.tol / MARGIN**2 / (self.error + TINY)), 0.1)
        direction = self.hessian.direction(excess, ridge, free, signs, y, accuracy)
        aty, descent = self._aty(direction), float(direction @ excess)
        self.ray = direction if self.idle > 0 and self._separates(direction, aty * geometry.weights) else None

        def attempt(t: float) -> tuple[float, _Point, Array] | None:
            trial = self._at(y + t * direction, point.logarithms - t * aty)
            image = geometry.matrix @ trial.v
            return (t, trial, image) if direction @ (self.sides - image) <= descent / 2 else None

        if not descent > 0 or (found := backtrack(attempt, shrinking(0.4), 30)) is None:
            self.idle += 2
            self.damping *= 10
            return
        self.damping = (
            max(self.damping / 3, LEAST_DAMPING) if found[0] == 1 else min(self.damping / found[0], 10.0)
        )
        self._arrive(*found[1:])

    def _separates(self, direction: Array, aty: Array) -> bool:
        geometry, reach = self.geometry, FAR * largest(self.point.v)
        ends = np.clip(np.where(aty > 0, geometry.least, geometry.most), -reach, reach)
        sides = np.where(direction > 0, geometry.upper, geometry.lower)[direction != 0]
        return bool(aty @ ends > direction[direction != 0] @ sides)

    def _cool(self) -> None:
        """The multipliers are nearly affine in the inverse temperature."""
        before, self.cooled = self.cooled, (1 / self.heat, self.point.multipliers)
        (old, y), self.heat = self.cooled, self.heat / COOLING if self.heat > 1.5 * COOLING else 1.0
        first, earlier = before or (0.0, 0 * y)
        guess = y + (y - earlier) * (1 / self.heat - old) / (old - first)
        self._begin(np.where((guess * y > 0) | (self.geometry.lower == self.geometry.upper), guess, 0.0))

    def _sweeps_pay(self, before: float) -> bool:
        """Whether the sweeps, at the rate of the last batch, would finish sooner than Newton steps."""
        goal, sweep = COOLED if self.heat > 1 else self.tol / MARGIN, self.sweeps.cost
        if not 0 < self.error < before:
            return False
        batches = math.log(goal / self.error) / math.log(self.error / before)
        step = min(self.hessian.factor_cost, USUAL_PRODUCTS * sweep) + STEP_SWEEPS * (sweep + costs.CALL_COST)
        return batches * (BATCH + BATCH_SWEEPS) * sweep < USUAL_STEPS * step

    def __iter__(self) -> Iterates:
        while True:
            self._step()
            patience = IDLE_AT_FLOOR if self.best <= self.tol else IDLE if self.ray is None else IDLE_ON_RAY
            is_idle, is_cold = self.idle >= patience, self.heat <= 1
            residual, settled = (
                min(MARGIN * self.error, 1.0) if is_cold else 1.0,
                is_cold and self.error <= 4 * EPS,
            )
            if not is_cold and self.error <= COOLED:
                self._cool()
            yield Iterate(residual, self.candidate, settled=settled, divergence=self._divergence())
            if is_idle:
                return None

    def _step(self) -> None:
        before = self.error
        if self.is_sweeping:
            self._sweep(BATCH)
            self.is_sweeping = self._sweeps_pay(before)
        else:
            if len(self.anchors):
                self._anchor()
            self._newton()
            drift = largest(self.point.v[self.geometry.loose] - self.anchors) / (largest(self.anchors) + TINY)
            if self.error > ROUGH:
                self._sweep(1)
            self.error = max(self.error, min(drift, 1.0) / MARGIN)
            is_better = self.error < 0.9 * self.best
            self.best, self.idle = (self.error, 0) if is_better else (self.best, self.idle + 1)

    def candidate(self) -> Candidate:
        return self.geometry.outward(self.point.multipliers, self.point.logarithms, self.point.v)

    def _divergence(self) -> list[Array] | None:
        spans, blocks = self.geometry.spans, self.geometry.program.blocks
        if (ray := self.ray) is None:
            return None
        return [ray[spans[k]] if k in spans else np.zeros(block.piece.size) for k, block in enumerate(blocks)]


def bid(form: Convex) -> Bid | Refusal:
    if isinstance(found := held_of(form.program), str):
        return Refusal(found)
    return Bid(
        "lead", "it is a projection on rows in the geometry of an entropy", max_iter=1000, first_review=256
    )


BREGMAN = Method("bregman", bid, Bregman)
