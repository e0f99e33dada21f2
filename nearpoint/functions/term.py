"""The piece that is a term of the objective: a weighted sum of one function over runs of entries."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from nearpoint.core.cones import AffineArray, Builder
from nearpoint.core.data import TINY, Array, last_norms, norm
from nearpoint.functions.base import Function
from nearpoint.functions.catalogue import labels
from nearpoint.functions.minorants import Cut
from nearpoint.functions.pieces import (
    ITERATING,
    UNMOVED,
    Errors,
    Gap,
    Interval,
    Lifted,
    Member,
    Prox,
    SumOfLengths,
)
from nearpoint.sets import PSD
from nearpoint.sets.interface import Derivative, Violation

LONGEST_GROUP = 64  # entries; a longer one is no gradient or colour, and is better taken whole


class Term(Prox):
    """Σₖ weightsₖ · f(uₖ), where the uₖ are consecutive runs of the vector."""

    is_set = False

    def __init__(self, function: Function, weights: Array, run: int, offset: Array | None = None) -> None:
        self.function, self.weights, self.run, self.size = function, weights, run, len(weights) * run
        self.traits = function.traits._replace(polyhedral=bool(function.traits.facets))
        self.has_conic_form, self.by_entry = function.has_conic_form, run == 1 and function.traits.has_prox
        self.slices, self.cone_count, self.cone_order = len(weights), len(weights), function.cone_order(run)
        self.iterations = function.traits.prox_cost * self.size + ITERATING * bool(function.traits.prox_cost)
        name, formula = labels(function)
        self.label = name if len(weights) == 1 else f"{len(weights)} × {name}"
        self.latex = formula if len(weights) == 1 or not formula else rf"{len(weights)} \times {formula}"
        self.shift_by(offset)

    @property
    def is_quadratic(self) -> bool:
        return self.traits.polyhedral or self.traits.rounded is not None

    @cached_property
    def sum_of_lengths(self) -> SumOfLengths | None:
        if self.traits.norm not in (1, 2) or not self.size or self.weights.min() != self.weights.max():
            return None
        run = self.run if self.traits.norm == 2 else 1
        return SumOfLengths(run, float(self.weights[0])) if run <= LONGEST_GROUP else None

    def rows(self, point: Array) -> Array:
        return point.reshape(-1, self.run)

    def value(self, point: Array) -> float:
        return float(self.weights @ self.function.values(self.rows(self.inside(point))))

    def magnitude(self, point: Array) -> float:
        """The size of the terms behind the value, where those can cancel; else 0."""
        sizes = self.function.magnitudes(self.rows(self.inside(point)))
        return 0.0 if sizes is None else float(self.weights @ np.nan_to_num(sizes, posinf=0.0))

    def domain(self) -> Prox | None:
        """The closure of the set on which it is finite, unless that is everything."""
        offset = self.inside(np.zeros(self.size))
        if self.traits.definite:
            return Member(PSD(), len(self.weights), 2 * (math.isqrt(self.run),), offset)
        if (limits := self.function.limits(self.run)) is None:
            return None
        lower, upper = ((side - self.rows(offset)).ravel() for side in limits)
        return Interval(lower, upper)

    def gradient(self, point: Array) -> Array:
        """A subgradient."""
        return (self.weights[:, None] * self.function.gradients(self.rows(self.inside(point)))).ravel()

    def cut(self, point: Array) -> tuple[float, Array]:
        return self.value(point), self.gradient(point)

    def violation(
        self, point: Array, y: Array, terms: Array, lengths: Array, slack: Array, errors: Errors = None
    ) -> Violation | None:
        if (domain := self.domain()) is None or math.isfinite(self.value(point)):
            return None
        return domain.violation(point, y, terms, lengths, slack)

    def normal(
        self, point: Array, y: Array, step: float, allowed: Array, cut: Cut | None
    ) -> tuple[Array, float]:
        if (
            self.traits.smooth and self.traits.has_prox
        ):  # a prox moves the point by no more than step · ‖∇h − y‖
            gradient = self.gradient(point)
            if (moved := norm(gradient - y)) <= UNMOVED * norm(y):
                return y, step * moved
        return super().normal(point, y, step, allowed, cut)

    def gap(self, point: Array, y: Array, step: float, cut: Cut | None = None) -> Gap:
        value, moved, weights = self.value(point), 0.0, self.weights[:, None]
        if self.traits.has_prox and not math.isfinite(
            value
        ):  # a rounding error outside the domain, or far outside
            z = self.split(point + step * y, step)[0]
            point, value, moved = z, self.value(z), float(np.abs(y) @ np.abs(point - z))
        if (found := self.function.conjugate(self.rows(y) / weights)) is None:
            by_prox = super().gap(point, y, step, cut)
            return by_prox._replace(gap=by_prox.gap + moved, terms=by_prox.terms + abs(value))
        y = (weights * found[0]).ravel()
        gap = value + float(self.weights @ found[1] - y @ self.inside(point)) + moved
        terms = max(abs(value), self.magnitude(point)) + float(self.weights @ np.abs(found[1]))
        return Gap(y, gap, terms, value)

    def dual_radius(self, point: Array, y: Array, envelope: Array, budget: float, accuracy: float) -> Array:
        """Run by run, or the function's own if that is more."""
        function, runs, slopes, weights = (
            self.function,
            self.rows(self.inside(point)),
            self.rows(y),
            self.weights,
        )
        slope_norms = last_norms(slopes) if function.traits.smooth or not self.traits.has_prox else weights
        least = slope_norms * min(budget / (norm(slope_norms * last_norms(runs)) or TINY), accuracy)
        per_weight = function.dual_radius(runs, slopes / weights[:, None], budget / weights[:, None])
        return np.maximum(least[:, None], weights[:, None] * per_weight + np.zeros(runs.shape)).ravel()

    def is_at_zero(self, point: Array, terms: Array, precision: float) -> bool:
        if self.traits.infimum != 0:
            return False
        nothing, errors = (self.function.values(self.rows(part * terms)) for part in (0.0, precision))
        return self.value(point) <= precision * self.magnitude(point) + float(
            self.weights @ np.where(nothing == 0, errors, 0.0)
        )

    def unshifted_prox(self, point: Array, step: float) -> Array:
        return self.function.prox(self.rows(point), step * self.weights).ravel()

    def unshifted_shrinkage(self, point: Array, step: float) -> Array:
        return self.function.shrinkage(self.rows(point), step * self.weights).ravel()

    def unshifted_linearize(self, point: Array, step: float) -> tuple[Array, Derivative]:
        image, derivative = self.function.linearize(self.rows(point), step * self.weights)
        return image.ravel(), derivative

    def _lifted(self) -> Lifted:
        signs, eye = self.traits.facets, sp.eye_array(self.size)
        share = self.run if self.traits.shared_bound else 1
        bounds = sp.kron(sp.eye_array(self.size // share), np.ones((share, 1)))
        on_operand = sp.vstack([sign * eye for sign in signs], format="csr")
        on_operand.eliminate_zeros()
        return Lifted(
            on_operand,
            sp.vstack([-bounds] * len(signs), format="csr"),
            np.full(on_operand.shape[0], -np.inf),
            np.zeros(on_operand.shape[0]),
            np.repeat(self.weights, self.run // share),
        )

    def _by_parts(self) -> Lifted | None:
        """u is its positive part less its negative part, and each has its price. A rounded kink adds a third."""
        eye, nothing = sp.eye_array(self.size, format="csr"), np.zeros(self.size)
        if self.traits.shared_bound:
            return None
        slopes, bend = self.traits.rounded or (self.traits.facets, 0.0)
        weights, parts = np.repeat(self.weights, self.run), 3 if bend else 2
        auxiliary = sp.hstack([-eye, eye, -eye][:parts], format="csr")
        prices = np.outer([max(slopes), -min(slopes), 0.0][:parts], weights).ravel()
        least, curvature = (
            np.repeat([0.0, 0.0, -np.inf][:parts], self.size),
            np.outer([0.0, 0.0, bend][:parts], weights),
        )
        return Lifted(eye, auxiliary, nothing, nothing, prices, least, curvature.ravel())

    def _state(self, cones: Builder, point: AffineArray) -> None:
        self.function.minimise(cones, self.rows(point), self.weights)
