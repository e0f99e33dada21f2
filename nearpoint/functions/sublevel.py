"""Level sets of sums of convex functions.

Inequality g reads Σₖ wₖ fₖ(uₖ) + s_g ≤ 0, and no two inequalities share an entry. With multiplier λ the
nearest point is (prox of λ·w·f at u, s − λ), so one monotone equation in λ gives the exact projection.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from nearpoint.cones import AffineArray, Builder
from nearpoint.data import Array
from nearpoint.functions.pieces import Lifted, Piece, Term
from nearpoint.numerics.roots import decreasing_root, decreasing_roots
from nearpoint.sets.interface import Derivative, Implicit, LowRank

SEARCH_STEPS = 20  # proxes that the search for a multiplier usually takes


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
        self.cone_order, self.cone_count = max((term.cone_order, term.cone_count) for term in terms)
        self.iterations = SEARCH_STEPS * sum(term.iterations for term in terms)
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

    def relative_excess(self, point: Array, slack: Array) -> float:
        """The worst inequality's excess, over its terms and what moving each entry by its `slack` would add."""
        inside = self.inside(point)
        sizes = np.abs(self.levels)
        for term, group, rows in self._parts(inside):
            sizes = sizes + np.bincount(group, np.abs(term.weights * term.function.values(rows)), self.count)
        moves = np.abs(self._slopes(inside)) * (np.abs(inside) + slack)
        shares = self.own_excess(inside) / (sizes + np.bincount(self.owners(), moves, self.count))
        return float(np.nan_to_num(shares).max(initial=0.0))

    def owners(self) -> Array:
        """The inequality of each entry."""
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
        newton = excess / np.bincount(self.owners(), self._slopes(nearest) ** 2, self.count)
        guess = np.where(np.isfinite(newton) & (newton > 0), newton, 1.0)
        if self.count == 1:
            return np.array(
                [decreasing_root(lambda at: self.own_excess(self._at(point, np.array([at])))[0], guess[0])]
            )
        return decreasing_roots(
            lambda at: (self.own_excess(self._at(point, at)), None), guess * (excess > 0), excess
        )

    def multipliers(self, point: Array, normal: Array, step: float) -> Array:
        """The inequalities' own multipliers, for a point of the set and its normal."""
        return self._solve(self.inside(point + step * normal)) / step

    def own_prox(self, point: Array, step: float) -> Array:
        return self._at(point, self._solve(point))

    def own_linearize(self, point: Array, step: float) -> tuple[Array, Derivative]:
        """J = D − Σ_g (D n_g)(D n_g)ᵀ / (n_gᵀ D n_g), for the proxes' derivative D and the normals n_g."""
        multipliers, owners = self._solve(point), self.owners()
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
