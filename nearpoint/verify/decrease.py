"""The decrease that is left at a feasible point of a nonconvex problem, from gradients alone.

With multipliers y that are exact normals, the Lagrangian has the gradient r. A quadratic model can then fall by

    ½ rᵀM⁻¹r = Σₖ (rᵀpₖ)² / (2 pₖᵀMpₖ),    M = ∇²L + Σ AᵀρA,

which is half the squared Newton decrement, for any basis of M-conjugate directions pₖ. A saddle is
stationary, so pᵀMp counts by its magnitude.

The penalty ρ on an active row lets its multiplier change by δ at the cost δ²/2ρ. With ρ ≤ y²/2a, a decrement
below the allowance a therefore has |δ| ≤ |y|: no multiplier changes its sign, so no row hides a descent away
from it. The gradient's own rounding error is one more such δ.

A product ∇²L·p is a difference of gradients over a probe that changes the value by several allowances. Such
a probe depends on no unit and no origin, and is long where nearly parallel columns leave a flat valley.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from nearpoint.core.data import EPS, TINY, Array, norm
from nearpoint.core.forms import Nonconvex
from nearpoint.core.lagrangian import ONE, Image, box_of, gradient_at
from nearpoint.functions.pieces import Interval, Prox
from nearpoint.functions.term import Term
from nearpoint.verify.rules import CANCELLING, FAINT, FEW_DIGITS, ROUNDING

NOISE = 1e-13  # of the size of x: the error that the projections of nonconvex sets leave in its other entries
EVALUATION = 8 * EPS  # the error of the value, over the size of its terms
SHORTEST = 1e4 * EPS  # of a probe, over the size of x, so that rounding x leaves the difference four digits
# A probe changes the value by so many allowances. Over a shorter one, the steep curvature at the edge of a
# domain would hide a long descent beyond it.
WIDE = 30.0
WINDOW = 4.0  # a probe within this factor of the right length will do; each resizing costs a gradient
RESIZINGS = 12  # at worst each halves the exponent of a length's error, which starts below 2¹⁰
GROWTH = 1e4  # the most that a probe changes at once, since a difference of 0 or ∞ tells no length
PENALTY = 1e2  # of an active constraint, over an entry's curvature: enough to outweigh a concave one
SMALL = 100  # unknowns, up to which a whole basis of directions is affordable
DIRECTIONS = 30  # for a larger problem, whose check must cost less than its solve
REACH = 1e-2  # how far along a normal a set is asked, over its size: a nonconvex one answers only nearby

Product = Callable[[Array], Array]


def noise_share(tol: float) -> float:
    """The share of the size of x below which an error is not told from 0."""
    return max(NOISE, FAINT * tol)


def stationarity(
    form: Nonconvex, x: Array, y: Sequence[Array], seen: list[Image], value: float, gap: float, tol: float
) -> float:
    """The larger of two relative errors, for multipliers that are exact normals.

    One is the length of a projected gradient step with each entry in its own unit, which pins the point.
    The other is the remaining decrease with the complementarity `gap`, which pins the value.
    """
    at = _Point(form, x, y, seen, value)
    size, terms = at.without_constants()
    if at.has_lost_digits(EVALUATION * terms):
        return math.inf
    # A loss that has reached 0 is at its least, even if that is a norm's kink. A constant may hide it.
    constant = abs(form.least)
    if value - form.least + EPS * constant <= ROUNDING * (at.terms - constant) < math.inf:
        return 0.0
    if not math.isfinite(at.terms + at.gradient_terms.sum()):
        return math.inf
    if not at.residual.any() and not gap:
        return 0.0
    spread = at.spread.sum()
    # Gradient steps on a large problem cannot reach the last digits of x, which a value near 0 would ask for.
    noise = noise_share(tol) ** 2 * spread if len(x) > SMALL else 0.0
    allowed = tol * size + EVALUATION * terms + noise + TINY
    scale = terms + EPS * spread + TINY
    model = _Model(at, scale, size, allowed, WIDE * allowed + SHORTEST**2 * spread)
    step = np.clip(-model.residual, model.lower, model.upper)
    fall = scale * abs(float(model.residual @ step))
    # Both tests are relative: the step to the gradient's terms and the noise in x, the fall to the allowance.
    weight = scale * (1 + norm(model.gradient_terms) ** 2) + (noise_share(tol) / tol) ** 2 * spread
    error = max(math.sqrt(fall / weight), tol * (gap + fall) / allowed)
    if not error <= tol or 0 < abs(value) <= noise:  # it has failed, or its value is all noise
        return error
    return max(error, tol * (gap + model.decrease()) / allowed)


class _Point:
    """The Lagrangian at x: its gradient `residual`, the size of that gradient's terms, and its differences.

    `slopes` is the objective's part of `gradient_terms`. One evaluation errs by about EPS times `terms`.
    """

    def __init__(
        self, form: Nonconvex, x: Array, y: Sequence[Array], seen: list[Image], value: float
    ) -> None:
        assert form.objective is not None
        self.form, self.x, self.y, self.seen, self.value, self.box = form, x, y, seen, value, box_of(form)
        self.objective, self.smooth_value = form.objective, float(form.objective.values(x)[0])
        self.bound_multiplier = np.zeros(len(x)) if form.bounds is None else y[form.bounds]
        self.sizes = np.maximum(np.abs(x), form.length)
        self.smooth_gradient = self.residual = form.objective.pullback(x, ONE)
        self.slopes, normals = np.abs(self.residual), np.zeros(len(x))
        for k, (image, multiplier) in enumerate(zip(seen, y)):
            if k != form.bounds and multiplier.any():
                part = image.map.rmatvec(multiplier)
                self.residual = self.residual + part
                self.smooth_gradient = self.smooth_gradient + part * (k >= len(form.blocks))
                total = normals if image.piece.is_set else self.slopes
                total += image.map.absolute.rmatvec(np.abs(multiplier))
        self.residual = self.residual + self.bound_multiplier
        magnitude = form.objective.magnitude(x) + sum(abs(image.piece.value(image.at)) for image in seen)
        # What the objective charges for the free entries' sizes; if nothing, for the cheapest pinned entry's.
        self.pinned = self.bound_multiplier != 0
        self.free, costs = self.sizes * ~self.pinned, self.slopes * self.sizes
        self.cost = self.slopes @ self.free or (costs[costs > 0].min() if costs.any() else 0.0)
        # Huge multipliers that cancel would excuse any point.
        work, most = normals @ self.free, CANCELLING * self.cost
        self.gradient_terms = self.slopes + normals * (most / work if 0 < most < work else 1.0)
        self.terms = magnitude + self.gradient_terms @ np.abs(x) or self.gradient_terms @ self.free

    def without_constants(self) -> tuple[float, float]:
        """The size of the value and of its terms, as far as the free entries can account for them.

        A constant, or a huge cost on an entry at its bound, is in the value but not in what moving the other
        entries by their own size changes.
        """
        fixed = abs(self.value) + self.slopes @ (np.abs(self.x) * self.pinned)
        change = max(self.gradient_terms @ self.free, self.cost)
        if change >= fixed or change + self.spread.sum() >= fixed:
            return abs(self.value), self.terms
        change += self.shares(self.free).sum()
        if change < fixed:  # on a plateau only a long move shows a change
            change += np.fmax(abs(self._value_at_origin() - self.smooth_value) - EVALUATION * self.terms, 0.0)
        if not 0 < change < fixed:
            return abs(self.value), self.terms
        return min(abs(self.value), change), self.terms * (change / fixed)

    def has_lost_digits(self, rounding: float) -> bool:
        """Whether x is so large that rounding swamps the value. An exact fit is told from that by its data."""
        swamped = rounding / FEW_DIGITS
        return abs(self.value) < swamped and 0 < abs(self._value_at_origin()) < swamped

    def _value_at_origin(self) -> float:
        """Of the smooth objective, with the free entries at 0. NaN outside its domain."""
        origin = self.x * self.pinned
        return math.nan if gradient_at(self.form, origin) is None else float(self.objective.values(origin)[0])

    def difference(self, step: Array) -> tuple[Array, Array] | None:
        """The step as it is rounded, and ∇²L times it. None if the probe leaves a domain.

        Entries that would come too near a bound move the other way, in a second gradient that is subtracted.
        """
        x = self.x
        kept = np.clip(step, (self.box.lower - x) / 2, (self.box.upper - x) / 2)
        ahead, behind = x + kept, x + (kept - step)
        end = gradient_at(self.form, ahead, self.y)
        start = self.smooth_gradient if (kept == step).all() else gradient_at(self.form, behind, self.y)
        return None if end is None or start is None else (ahead - behind, end - start)

    @cached_property
    def _patterns(self) -> Array:
        """Two random vectors with entries of about ±1, and none towards a bound that holds the entry."""
        draws = np.random.default_rng(0).uniform(-1, 1, (2, len(self.x)))
        signs = np.where(self.pinned, -np.sign(self.bound_multiplier), np.sign(draws))
        return signs * (1 + np.abs(draws)) / 2

    def changes(self, lengths: Array) -> Array | None:
        """|∇²L·d|, for a step d of these lengths. Other entries may cancel an entry's share, but seldom twice."""
        found = [np.abs(pair[1] / z) for z in self._patterns if (pair := self.difference(z * lengths))]
        return np.max(found, axis=0) if found else None

    def shares(self, lengths: Array) -> Array:
        """About |∇²L|ᵢᵢ lengthsᵢ², by the shortest probe, so that an exponential cannot inflate it."""
        changes = self.changes(np.minimum(SHORTEST * lengths, (self.box.upper - self.box.lower) / 2))
        return np.zeros(len(lengths)) if changes is None else changes * lengths / SHORTEST

    @cached_property
    def spread(self) -> Array:
        """Moving an entry by a share s of itself changes the value by s² times this. A pinned one is exact."""
        return self.shares(np.abs(self.x) * ~self.pinned)

    def curvatures(self, wanted: float) -> Array:
        """About |∇²L|'s diagonal, by Ruiz's equilibration: each entry of the probe is to change the value alike."""
        longest = np.minimum(self.sizes, (self.box.upper - self.box.lower) / 2)
        shortest = np.minimum(SHORTEST * np.abs(self.x) + TINY, longest)
        guess = np.where(self.spread > 0, np.abs(self.x) * np.sqrt(wanted / self.spread), 0.0)
        lengths = np.where(self.x == 0, SHORTEST * longest, np.clip(guess, shortest, longest))
        found = np.zeros(len(lengths))
        for _ in range(RESIZINGS):
            if (changes := self.changes(lengths)) is None:
                longest = lengths = lengths / GROWTH
                continue
            found = changes / (lengths + TINY)
            better = np.where(found > 0, np.sqrt(wanted / found), GROWTH * lengths)
            before, lengths = lengths, np.minimum(np.maximum(better, shortest), longest)
            if ((lengths <= WINDOW * before) & (before <= WINDOW * lengths)).all():
                break
        return found


class _Model:
    """The quadratic model, with a step in x / `scaling` and a value in multiples of `scale`.

    An entry's unit is the move by which its curvature, or its gradient's terms, change the value by `scale`.
    """

    def __init__(self, at: _Point, scale: float, size: float, allowed: float, wanted: float) -> None:
        self.at, self.scale, self.allowed, self.wanted = at, scale, allowed / scale, wanted / scale
        curvatures, self.width = at.curvatures(wanted), at.box.upper - at.box.lower
        scaling = np.minimum(np.sqrt(scale / curvatures), scale / at.gradient_terms)
        idle = ((curvatures == 0) & (at.slopes == 0)) | ~np.isfinite(scaling)
        self.scaling = scaling = (
            np.minimum(np.where(idle, np.fmin(scaling, at.sizes), scaling), self.width) + TINY
        )
        self.lower, self.upper = (at.box.lower - at.x) / scaling, (at.box.upper - at.x) / scaling
        self.residual, self.gradient_terms = (
            scaling * at.residual / scale,
            scaling * at.gradient_terms / scale,
        )
        # A sum of squares has gradient terms of the size √(curvature · value), which cancel at its least.
        self.rounding = ROUNDING * (self.gradient_terms + scaling * np.sqrt(curvatures * size) / scale)

    def decrease(self) -> float:
        """Half the squared decrement, by conjugate gradients in which each direction is conjugated to all before."""
        at, r = self.at, self.residual
        # A bound that the gradient step crosses takes up that entry's residual, at the cost of its slack.
        held = (-r < self.lower) | (-r > self.upper)
        total = float(np.abs(r * np.clip(-r, self.lower, self.upper))[held].sum())
        multiplier = np.abs(at.bound_multiplier * self.scaling / self.scale - r * held)
        ridge = (multiplier + self.rounding) ** 2 / (2 * self.allowed) + TINY
        penalties = [self._penalty(k) for k in range(len(at.seen)) if k != at.form.bounds]

        def penalty(p: Array) -> Array:
            return sum((product(p) for product in penalties), ridge * p)

        r, basis = np.where(held, 0.0, r), _Basis(len(r) if len(r) <= SMALL else DIRECTIONS, len(r))
        for _ in range(len(basis.directions)):
            # M is at least the ridge, which bounds what is left.
            if not total <= self.allowed or total + (r / ridge) @ r / 2 <= self.allowed:
                break
            p = basis.conjugated(r / (1 + ridge) * (self.width > 0))
            if not p.any():
                break
            if (found := self._probe(-p if r @ p > 0 else p, penalty, basis)) is None:
                return math.inf
            p, product = found
            slope, curvature = r @ p, p @ product
            total += slope**2 / (2 * abs(curvature))
            r = r - slope / curvature * product
            basis.add(p, product)
        return self.scale * total if math.isfinite(total) else math.inf

    def _probe(self, p: Array, penalty: Product, basis: _Basis) -> tuple[Array, Array] | None:
        """A multiple of p with pᵀMp near `wanted`, and Mp. None if every probe leaves a domain."""
        p, found, short, long = p / norm(p), None, 0.0, math.inf
        length = math.sqrt(self.wanted / (1 + abs(p @ penalty(p))))
        for _ in range(RESIZINGS):
            longest = float(np.min(self.width / np.abs(self.scaling * p), where=p != 0, initial=math.inf)) / 2
            length, factor = min(length, longest), 0.0
            if pair := self.at.difference(length * p * self.scaling):
                step = pair[0] / self.scaling
                found = basis.refined(step, self.scaling * pair[1] / self.scale + penalty(step))
                factor = np.sqrt(self.wanted / abs(found[0] @ found[1]))
                if 1 / WINDOW <= factor <= WINDOW or (factor > 1 and length == longest):
                    break
                p = found[0] / length if found[0].any() else p
            short, long = (length, long) if factor > 1 else (short, length)
            length *= min(max(factor, 1 / GROWTH), GROWTH)
            length = length if short < length < long else math.sqrt(short * long)
        return found

    def _penalty(self, k: int) -> Product:
        """p ↦ AᵀρA p for constraint or term k. For a set or a term, ρ is the Hessian of its Moreau envelope."""
        (operator, piece, image), y, scaling = self.at.seen[k], self.at.y[k], self.scaling
        signs = np.random.default_rng(0).choice((-1, 1), len(scaling))
        # About the squared length of each row, in the entries' units.
        squares = np.maximum(
            operator.matvec(signs * scaling) ** 2, operator.absolute.matvec(scaling) ** 2 / len(scaling)
        )
        derivative = None
        if (margin := _margin(piece, y)) is not None:
            weights = np.minimum(PENALTY / squares, (margin / self.scale) ** 2 / (2 * self.allowed))
            weights = np.where(squares > 0, weights, 0.0)
        elif squares.any():
            size = min(norm(operator.absolute.matvec(np.abs(self.at.x))) + piece.extent, piece.radius)
            reach = np.divide(REACH * (size or 1.0), norm(y))
            step = np.fmin(squares.mean() / (PENALTY * self.scale), reach)
            weights, derivative = 1 / step / self.scale, piece.linearize(image + step * y, step)[2]
        else:
            weights = 0.0

        def product(p: Array) -> Array:
            move = operator.matvec(scaling * p)
            normal = move if derivative is None else move - derivative.apply(move)
            return scaling * operator.rmatvec(weights * normal)

        return product


def _margin(piece: Prox, y: Array) -> Array | None:
    """How far each multiplier of rows, or of a sum of kinks, can change and stay one. None for other pieces."""
    if isinstance(piece, Interval):
        return np.where(piece.lower == piece.upper, math.inf, np.abs(y))
    if isinstance(piece, Term) and piece.traits.facets and not piece.traits.shared_bound:
        slopes = np.outer(piece.traits.facets, np.repeat(piece.weights, piece.run))
        return np.abs(slopes - y).min(axis=0)
    return None


class _Basis:
    """Up to `most` conjugate directions, with their products Mp and their curvatures pᵀMp."""

    def __init__(self, most: int, size: int) -> None:
        self.directions, self.products = np.empty((2, most, size))
        self.curvatures: list[float] = []

    def add(self, p: Array, product: Array) -> None:
        k = len(self.curvatures)
        self.directions[k], self.products[k] = p, product
        self.curvatures.append(p @ product)

    def conjugated(self, p: Array) -> Array:
        k = len(self.curvatures)
        return p - (self.products[:k] @ p / self.curvatures) @ self.directions[:k]

    def refined(self, p: Array, product: Array) -> tuple[Array, Array]:
        """p and Mp, conjugated again by p's own product, which is the more exact where p is the flatter."""
        k = len(self.curvatures)
        shares = self.directions[:k] @ product / self.curvatures
        return p - shares @ self.directions[:k], product - shares @ self.products[:k]
