"""Damped Newton steps (sequential quadratic programming) that finish a small nonconvex problem.

Each step minimises the local model, in which every entry has its own unit, so neither mixed units nor
ill-conditioning slows it. The iterates stay inside the simple bounds and the functions' domains.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nearpoint.backends.hessian import Hessian
from nearpoint.backends.lagrangian import Lagrangian, box_of, gradient_at
from nearpoint.backends.local_checker import check_local
from nearpoint.backends.local_model import LocalModel, Rows, Step, fits, project
from nearpoint.data import EPS, TINY, Array, norm
from nearpoint.forms import Candidate, Nonconvex
from nearpoint.prox.pieces import Interval

MOST_UNKNOWNS = 600  # a step costs about two gradients for each, and a dense factorisation
FEW = 50  # unknowns, whose curvatures cost little to measure before the first step
UNEVEN = 1e3  # a ratio of curvatures at which gradient steps would take thousands of iterations
MOST_STEPS = 400
FIRST_DAMPING = 1e-3  # in the entries' units, in which the curvature is about 1
TRIALS = 30  # ever shorter steps from one point
IDLE_STEPS = 20  # with no gain beyond rounding, after which it has ended
SUFFICIENT = 0.1  # share of the promised gain that a step must deliver
TO_EDGE = 0.99  # share of the way to a domain's edge that one step may go
NOISE = 16 * EPS
RUNAWAY = 1e30


def is_smooth(form: Nonconvex) -> bool:
    """Whether all constraints are rows or curves, which the model holds whole and not only where active."""
    return all(isinstance(block.piece, Interval) for block in form.blocks)


def can_finish(form: Nonconvex) -> bool:
    return fits(form, MOST_UNKNOWNS)


def is_badly_scaled(form: Nonconvex, start: Candidate) -> bool:
    """Whether a small smooth problem's entries differ so in curvature that gradient steps would crawl."""
    if form.size > FEW or not is_smooth(form) or gradient_at(form, start.x) is None:
        return False
    at = Lagrangian(form, start.x, form.cold_start().y)
    curvatures = np.abs(at.columns(1e-12 * at.terms + TINY)[0].diagonal())
    return bool(curvatures.max() > UNEVEN * curvatures[curvatures > 0].min(initial=math.inf))


class _Trial(NamedTuple):
    x: Array
    value: float
    images: list[Array]
    misses: list[Array]  # each row's distance from its sides, or each entry's from its set


class Sqp:
    """Once `ended`, `passed` says whether the checker accepts its point."""

    def __init__(self, form: Nonconvex, start: Candidate, tol: float) -> None:
        self.form, self.tol, self.box, self.y = form, tol, box_of(form), list(start.y)
        self.x = self.box.clip(start.x)
        if self._trial(self.x) is None:  # a bound is often a domain's edge
            inset = 0.01 * np.minimum(self.box.upper - self.box.lower, np.abs(start.x) + form.length)
            self.x = np.clip(start.x, self.box.lower + inset, self.box.upper - inset)
        self.here = self._trial(self.x)
        self.ended, self.passed = self.here is None, False
        self.edges = np.full((2, form.size), math.nan)  # of the domains, below and above, where one was met
        self.penalties = [np.zeros(len(y)) for y in self.y]
        self.hessian: Hessian | None = None
        self.damping, self.count, self.idle = FIRST_DAMPING, 0, 0
        self.limit = RUNAWAY * (norm(self.x) + form.length)

    def candidate(self) -> Candidate:
        return Candidate(self.x, self.y)

    def step(self) -> float:
        """One step. Returns a guess at the relative error."""
        residual, self.count = math.inf, self.count + 1
        if self.here is not None:
            at = Lagrangian(self.form, self.x, self.y)
            try:
                residual = self._restore(at) if self.form.objective is None else self._descend(at)
            except np.linalg.LinAlgError:  # the model has overflowed
                self.ended = True
        self.ended |= self.idle >= IDLE_STEPS or self.count >= MOST_STEPS or not norm(self.x) < self.limit
        if self.ended or residual <= self.tol:
            self.passed = check_local(self.form, self.candidate(), self.tol).error <= self.tol
            self.ended |= self.passed
        return residual

    def _trial(self, x: Array) -> _Trial | None:
        """None outside a domain."""
        form = self.form
        if not np.isfinite(x).all() or gradient_at(form, x, [np.ones(len(y)) for y in self.y]) is None:
            return None
        value = 0.0 if form.objective is None else float(form.objective.values(x)[0])
        images = [b.map.matvec(x) for b in form.blocks] + [c.function.values(x) for c in form.curves]
        pieces = [b.piece for b in form.blocks] + [c.rows for c in form.curves]
        value += sum(piece.value(image) for piece, image in zip(pieces, images))
        misses = [np.abs(p.split(u, 1.0)[1]) if p.is_set else 0 * u for p, u in zip(pieces, images)]
        return _Trial(x, value, images, misses) if math.isfinite(value) else None

    def _moved(self, d: Array, y: Sequence[Array]) -> Array:
        """x + d, exactly on the bounds that hold it."""
        x = self.box.clip(self.x + d)
        if self.form.bounds is not None:
            held, close = y[self.form.bounds], 1e-6 * np.abs(d) + NOISE * np.abs(x)
            for side, edge, sign in zip((self.box.lower, self.box.upper), self.edges, (-1, 1)):
                x = np.where((sign * held > 0) & np.isnan(edge) & (np.abs(x - side) <= close), side, x)
        return x

    def _find_edges(self, x: Array) -> bool:
        """Blame a step that left a domain on the bounds that it reached, or the zeros that it crossed."""
        found = False
        for k, (side, towards) in enumerate([(self.box.lower, x < self.x), (self.box.upper, x > self.x)]):
            crossed = (x * self.x <= 0) & (self.x != 0)
            for i in np.flatnonzero(towards & np.isnan(self.edges[k]) & ((x == side) | crossed)):
                for edge in (side[i], 0.0) if x[i] == side[i] and crossed[i] else (side[i] * ~crossed[i],):
                    probe = self.x.copy()
                    probe[i] = edge = 0.0 if math.isnan(edge) else edge
                    if gradient_at(self.form, probe, [np.ones(len(y)) for y in self.y]) is None:
                        self.edges[k, i], found = edge, True
        return found

    def _sides(self, rows: Rows, share: float) -> tuple[Array, Array]:
        """The rows' sides, asking for only a share of each violation, and keeping off the domains' edges."""
        shift = (1 - share) * np.clip(0.0, rows.lower, rows.upper)
        lower, upper = rows.lower - shift, rows.upper - shift
        span, room = rows.box, TO_EDGE * (self.edges - self.x)
        lower[span], upper[span] = np.fmax(lower[span], room[0]), np.fmin(upper[span], room[1])
        return lower, upper

    def _cost(self, trial: _Trial) -> float:
        return sum(float(weight @ miss) for weight, miss in zip(self.penalties, trial.misses))

    def _descend(self, at: Lagrangian) -> float:
        here, model = self.here, LocalModel(at, self.hessian)
        assert here is not None
        self.hessian, rows, share, longest = model.hessian, model.rows, 1.0, math.inf
        energy, before = model.hessian.energy, self.penalties
        for attempt in range(TRIALS):
            sides = self._sides(rows, share)
            step = model.step(self.damping, sides)
            while step is not None and step.length > longest and self.damping < 1e6:
                self.damping = max(4 * self.damping, step.bend / energy / step.length**2 / 4)
                shorter = model.step(self.damping, sides)
                step, stuck = shorter, shorter is None or shorter.length > 0.99 * step.length
                if stuck and self.damping > 1 and self._cost(here) > 0:
                    break
            if step is None:
                if self.damping < FIRST_DAMPING:  # a flat model may have cost the QP its digits
                    self.damping = FIRST_DAMPING
                    continue
                return self._restore(at)
            self.penalties = [np.maximum(2 * np.abs(y), (old + np.abs(y)) / 2) for old, y in zip(before, step.y)]
            x = self._moved(step.d, step.y)
            trial = self._trial(x)
            if trial is None and self._find_edges(x):
                continue
            cost = self._cost(here)
            noise = NOISE * (energy + sum(w @ self._sizes(at, k) for k, w in enumerate(self.penalties)))
            promised = max(share * cost - float(self._slope(at, step) @ step.d) - step.bend / 2, 0.0)
            needed = here.value + cost - SUFFICIENT * promised + noise
            if trial is not None and trial.value + self._cost(trial) > needed:
                trial = self._corrected(model, sides, trial, needed)
            if trial is not None:
                gain = here.value + cost - trial.value - self._cost(trial)
                if trial.value + self._cost(trial) <= needed or self._is_foreseen(at, step, trial):
                    if not attempt and (gain >= 0.6 * promised or promised <= noise):
                        self.damping /= 10
                    self.idle = 0 if gain > noise else self.idle + 1
                    self.x, self.y, self.here = trial.x, step.y, trial
                    error = math.sqrt(step.bend / (energy + self.hessian.spread))
                    return max(error, self._violation(at, trial), 2 * EPS)
            share, longest = share / 2, step.length / 2
        self.ended = True
        return math.inf

    def _slope(self, at: Lagrangian, step: Step) -> Array:
        """The objective's gradient, with the terms' subgradients at the step's end."""
        return sum((i.map.rmatvec(y) for i, y in zip(at.images, step.y) if not i.piece.is_set), at.slope)

    def _sizes(self, at: Lagrangian, k: int) -> Array:
        return at.images[k].map.absolute.matvec(np.abs(at.x)) + np.abs(at.images[k].at)

    def _violation(self, at: Lagrangian, trial: _Trial) -> float:
        shares = (norm(miss) / (norm(self._sizes(at, k)) + TINY) for k, miss in enumerate(trial.misses))
        return max(shares, default=0.0)

    def _corrected(self, model: LocalModel, sides: tuple[Array, Array], trial: _Trial, needed: float) -> _Trial:
        """The step again, with each constraint moved by what its curvature added along the first."""
        rows, at, first = model.rows, model.rows.at, trial
        for _ in range(0 if is_smooth(self.form) and not self.form.curves else 3):
            shift, d = np.zeros(len(rows.lower)), trial.x - self.x
            for k, (image, there) in enumerate(zip(at.images, trial.images)):
                if k >= len(self.form.blocks):
                    shift[rows.spans[k]] = there - image.at - image.map.matvec(d)
                elif k in rows.sets and image.piece.is_set:
                    span = rows.spans[k]
                    outside = image.piece.split(there, 1.0)[1] @ rows.sets[k][0]
                    shift[span] = outside - rows.matrix[span] @ d + rows.lower[span]
            step = model.step(self.damping, (sides[0] - shift, sides[1] - shift))
            better = None if step is None else self._trial(self._moved(step.d, step.y))
            if better is None or norm((better.x - first.x) / model.hessian.units) > norm(d / model.hessian.units):
                break
            if (trial := better).value + self._cost(trial) <= needed:
                return trial
        return first

    def _is_foreseen(self, at: Lagrangian, step: Step, trial: _Trial) -> bool:
        """Whether the gradient changed as the model said, for a user's function whose value is too noisy."""
        assert self.hessian is not None
        if not is_smooth(self.form) or self._violation(at, trial) > self.tol:
            return False
        expected, change = self.hessian.matrix @ step.d, at.change(trial.x - self.x)
        units = self.hessian.units
        is_short = step.bend <= math.sqrt(EPS) * self.hessian.spread
        if change is None or not is_short or not float((2 * at.force + change) @ step.d) < 0:
            return False
        return norm(units * (change - expected)) < 0.1 * norm(units * expected)

    def _restore(self, at: Lagrangian) -> float:
        """A damped Gauss–Newton step on the violations alone, with rows and entries each in their own unit."""
        here, cold = self.here, self.form.cold_start().y
        assert here is not None
        rows = Rows(Lagrangian(self.form, self.x, cold, at.images))
        lower, upper = self._sides(rows, 1.0)
        soft, units = np.ones(len(lower), bool), at.sizes
        soft[rows.box] = False
        for _ in range(4):  # equilibration, from the entries' sizes
            lengths = np.linalg.norm(rows.matrix * units, axis=1) + np.abs(np.clip(0.0, lower, upper)) + TINY
            widths = np.linalg.norm((rows.matrix / lengths[:, None])[soft], axis=0)
            units = np.sqrt(units / np.where(widths > 0, widths, 1 / units))
        lengths = np.linalg.norm(rows.matrix * units, axis=1)
        lengths[lengths == 0] = 1.0
        scaled, spans = rows.matrix * units / lengths[:, None], [(span.start, span.stop) for span in rows.spans]
        weights = [
            1 / (np.mean(lengths[a:b]) if b > a else math.inf) if k in rows.sets else 1 / lengths[a:b]
            for k, (a, b) in enumerate(spans)
        ]

        def squares(trial: _Trial) -> float:
            return sum(norm(weight * miss) ** 2 for weight, miss in zip(weights, trial.misses))

        ridge = 1e-12
        for _ in range(TRIALS if squares(here) else 0):
            elastic = np.hstack([scaled, math.sqrt(ridge) * np.eye(len(soft))[:, soft]])
            zeros = np.zeros(len(soft))
            found = project(np.zeros(elastic.shape[1]), elastic, lower / lengths, upper / lengths, zeros, zeros)
            x = self.x if found is None else self.box.clip(self.x + units * found[0][: len(units)])
            trial = self._trial(x)
            if trial is not None and squares(trial) < squares(here):
                self.idle = 0 if squares(trial) < 0.9 * squares(here) else self.idle + 1
                self.x, self.y, self.here = trial.x, list(cold), trial
                return max(self._violation(at, trial), 2 * EPS) if self.form.objective is None else 1.0
            if trial is not None or not self._find_edges(x):
                ridge = max(4 * ridge, min(1e3 * ridge, 1e-2))
            lower, upper = self._sides(rows, 1.0)
        self.ended = True
        return math.inf
