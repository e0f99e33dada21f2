"""Level sets of sums of convex functions.

Inequality g reads Σₖ wₖ fₖ(uₖ) + s_g ≤ 0, and no two inequalities share an entry. With multiplier λ the
nearest point is (prox of λ·w·f at u, s − λ), so one monotone equation in λ gives the exact projection.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence

import numpy as np
import scipy.sparse as sp

from nearpoint.cones import AffineArray, Builder
from nearpoint.data import EPS, Array
from nearpoint.functions.pieces import Lifted, Piece, Term
from nearpoint.sets.interface import Derivative, Implicit, LowRank

GROWTH = 16.0
ROOT_STEPS = 200


class Sublevel(Piece):
    """The vector holds each term's entries, then the s_g if they are not constants.

    `groups[j]` gives the inequality to which each run of `terms[j]` belongs. If a term has no prox, there
    is one inequality, and methods see it through `cut` alone.
    """

    def __init__(
        self, terms: Sequence[Term], groups: Sequence[Array], levels: Array, free: bool, offset: Array
    ) -> None:
        self.terms, self.groups, self.free, self.count = terms, groups, free, len(levels)
        self.edges = np.cumsum([0, *(term.size for term in terms)]).tolist()
        self.size = self.edges[-1] + free * self.count
        self.levels = np.zeros(self.count) if free else levels
        self.polyhedral = all(term.polyhedral for term in terms)
        self.has_conic_form = all(term.has_conic_form for term in terms)
        self.has_prox = all(term.has_prox for term in terms)
        self.label = "level set of " + " + ".join(term.label for term in terms[:3])
        self.shift_by(np.concatenate([offset, levels]) if free else offset)

    def _parts(self, point: Array) -> list[tuple[Term, Array, Array]]:
        spans = zip(self.terms, self.groups, self.edges, self.edges[1:])
        return [(term, group, term.rows(point[start:stop])) for term, group, start, stop in spans]

    def own_excess(self, point: Array) -> Array:
        total = self.levels + point[self.edges[-1] :] if self.free else self.levels
        for term, group, rows in self._parts(point):
            total = total + np.bincount(group, term.weights * term.function.values(rows), self.count)
        return total

    def _slopes(self, point: Array) -> Array:
        parts = [term.gradient(rows.ravel()) for term, _, rows in self._parts(point)]
        return np.concatenate([*parts, np.ones(self.free * self.count)])

    def cut(self, point: Array) -> tuple[float, Array]:
        """The value and a subgradient of the only inequality."""
        inside = self.inside(point)
        return float(self.own_excess(inside)[0]), self._slopes(inside)

    def _owners(self) -> Array:
        runs = [np.repeat(group, term.run) for term, group in zip(self.terms, self.groups)]
        return np.concatenate([*runs, np.arange(self.free * self.count)])

    def _at(self, point: Array, multipliers: Array) -> Array:
        parts = [
            term.function.prox(rows, multipliers[group] * term.weights).ravel()
            for term, group, rows in self._parts(point)
        ]
        return np.concatenate([*parts, point[self.edges[-1] :] - multipliers] if self.free else parts)

    def _solve(self, point: Array) -> Array:
        nearest = self._at(point, np.zeros(self.count))  # the projection on the functions' domains
        excess = self.own_excess(nearest)
        if not (excess > 0).any():
            return np.zeros(self.count)
        newton = excess / np.bincount(self._owners(), self._slopes(nearest) ** 2, self.count)
        guess = np.where(np.isfinite(newton) & (newton > 0), newton, 1.0)
        if self.count == 1:
            return np.array(
                [decreasing_root(lambda at: self.own_excess(self._at(point, np.array([at])))[0], guess[0])]
            )
        return decreasing_roots(lambda at: self.own_excess(self._at(point, at)), excess, guess)

    def multipliers(self, point: Array, normal: Array, step: float) -> Array:
        """The inequalities' own multipliers, for a point of the set and its normal."""
        return self._solve(self.inside(point + step * normal)) / step

    def own_prox(self, point: Array, step: float) -> Array:
        return self._at(point, self._solve(point))

    def own_linearize(self, point: Array, step: float) -> tuple[Array, Derivative]:
        """J = D − Σ_g (D n_g)(D n_g)ᵀ / (n_gᵀ D n_g), for the proxes' derivative D and the normals n_g."""
        multipliers, owners = self._solve(point), self._owners()
        image = self._at(point, multipliers)
        parts = [
            term.function.linearize(rows, multipliers[group] * term.weights)[1]
            for term, group, rows in self._parts(point)
        ]
        inner = _side_by_side([*parts, LowRank(np.ones(self.free * self.count))], [*self.edges, self.size])
        # Scaled to unit length, so that their squares cannot underflow.
        normals = np.where(multipliers[owners] > 0, point - image, 0.0)
        normals /= np.maximum(np.sqrt(np.bincount(owners, normals**2, self.count)), 1e-150)[owners]
        moved = inner.apply(normals)
        stiffness = np.bincount(owners, normals * moved, self.count)
        weights = -1 / np.where(stiffness > 1e-200, stiffness, np.inf)
        vectors = sp.csr_array((moved, (owners, np.arange(self.size))), shape=(self.count, self.size))
        if not isinstance(inner, LowRank):
            return image, Implicit(lambda d: inner.apply(d) + vectors.T @ (weights * (vectors @ d)))
        vectors, weights = sp.vstack([inner.vectors, vectors], format="csr"), np.r_[inner.weights, weights]
        return image, LowRank(inner.diagonal, vectors, weights)

    def _lifted(self) -> Lifted:
        parts = [term._lifted() for term in self.terms]
        owners = [np.repeat(group, len(part.cost) // len(group)) for group, part in zip(self.groups, parts)]
        cost = np.concatenate([part.cost for part in parts])
        totals = sp.csr_array((cost, (np.concatenate(owners), np.arange(cost.size))), (self.count, cost.size))
        last = sp.eye_array(self.count) if self.free else sp.csr_array((self.count, 0))
        upper = np.concatenate([*(part.upper for part in parts), -self.levels])
        return Lifted(
            sp.block_diag([*(part.own for part in parts), last], format="csr"),
            sp.vstack([sp.block_diag([part.auxiliary for part in parts]), totals], format="csr"),
            np.full(upper.size, -np.inf),
            upper,
            np.zeros(cost.size),
        )

    def _state(self, cones: Builder, point: AffineArray) -> None:
        total: Array = self.levels + point[self.edges[-1] :] if self.free else self.levels
        for term, group, rows in self._parts(point):
            shares = sp.csr_array((term.weights, (np.arange(len(group)), group)), (len(group), self.count))
            total = total + term.function.epigraph(cones, rows) @ shares
        cones.nonnegative(-total)


def _side_by_side(parts: Sequence[Derivative], edges: Sequence[int]) -> Derivative:
    simple = [part for part in parts if isinstance(part, LowRank)]
    if len(simple) < len(parts):
        spans = list(zip(parts, edges, edges[1:]))
        return Implicit(lambda d: np.concatenate([part.apply(d[a:b]) for part, a, b in spans]))
    vectors = [sp.csr_array((0, len(p.diagonal))) if p.vectors is None else p.vectors for p in simple]
    return LowRank(
        np.concatenate([part.diagonal for part in simple]),
        sp.block_diag(vectors, format="csr"),
        np.concatenate([[], *(part.weights for part in simple if part.weights is not None)]),
    )


def decreasing_root(function: Callable[[float], float], guess: float) -> float:
    """`decreasing_roots` for one function that is positive at 0, without the cost of array operations."""
    from scipy.optimize import brentq

    known = functools.cache(lambda at: min(float(function(at)), 1e300))
    low, high, growth = guess, guess, 2.0
    while known(high) > 0 and high < 1e150:
        low, high, growth = high, high * growth, min(growth**2, 1e30)
    while not known(low) > 0 and low > 1e-250:
        low, high, growth = low / growth, low, min(growth**2, 1e30)
    if not known(low) > 0 >= known(high):
        return high
    while high > GROWTH * low:
        middle = low**0.5 * high**0.5
        low, high = (middle, high) if known(middle) > 0 else (low, middle)
    return float(brentq(known, low, high, xtol=1e-300, rtol=4 * EPS, disp=False))


def decreasing_roots(function: Callable[[Array], Array], at_zero: Array, guess: Array) -> Array:
    """Entry by entry, the least λ ≥ 0 at which a decreasing function is not positive.

    The root is bracketed by geometric steps and then found by the Illinois rule.
    """
    low, above = np.zeros_like(guess), at_zero
    high, below = np.where(at_zero > 0, np.inf, 0.0), np.full_like(guess, -np.inf)
    trial, side, growth = np.where(at_zero > 0, guess, 0.0), np.zeros_like(guess), GROWTH
    for count in range(ROOT_STEPS):
        value = function(trial)
        positive = value > 0
        # An end that is kept twice running has its value halved, which keeps the secant honest.
        above = np.where(positive, value, np.where(side < 0, above / 2, above))
        below = np.where(positive, np.where(side > 0, below / 2, below), value)
        low, high = np.where(positive, trial, low), np.where(positive, high, trial)
        side = np.where(positive, 1.0, -1.0)
        done = (low >= (1 - 4 * EPS) * high) | (low > 1e150) | (high < 1e-250)
        if done.all():
            break
        if count >= 4 and count % 2 == 0:
            growth = min(growth**2, 1e30)
        secant = low + (high - low) * above / (above - below)
        middle = np.where(low > 0, np.sqrt(low) * np.sqrt(high), high / growth)
        trusted = np.isfinite(secant) & (count % 6 != 5) & ((count < 2) | (high <= GROWTH * low))
        secant = np.clip(secant, low + 2 * EPS * high, (1 - 2 * EPS) * high)
        trial = np.where(np.isinf(high), low * growth, np.where(trusted, secant, middle))
        trial = np.where(done, np.where(np.isinf(high), low, high), trial)
    return np.where(np.isinf(high), low, high)
