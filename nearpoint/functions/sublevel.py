"""Level sets of sums of convex functions.

Inequality g reads Σₖ wₖ fₖ(uₖ) + s_g ≤ 0, and no two inequalities share an entry. With multiplier λ the
nearest point is (prox of λ·w·f at u, s − λ), so one monotone equation in λ gives the exact projection.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from nearpoint.core.cones import AffineArray, Builder
from nearpoint.core.data import EPS, TINY, Array, norm
from nearpoint.core.traits import Traits
from nearpoint.functions.minorants import Cut
from nearpoint.functions.pieces import LONGEST, Errors, Gap, Lifted, Prox, SumOfLengths
from nearpoint.functions.term import Term
from nearpoint.linalg.roots import decreasing_root, decreasing_roots
from nearpoint.sets.interface import Derivative, Implicit, LowRank, Violation

SEARCH_STEPS = 20  # proxes that the search for a multiplier usually takes
OPERAND_ROUNDING = 16 * EPS  # over the terms of an operand: what the certificate allows any sum
IDLE = 1e-100  # stands for a weight of 0, under which a function still keeps its domain


class Sublevel(Prox):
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
        self.has_conic_form = all(term.has_conic_form for term in terms)
        self.traits = Traits(
            has_prox=all(term.traits.has_prox for term in terms),
            polyhedral=all(term.traits.polyhedral for term in terms),
        )
        self.cone_order, self.cone_count = max((term.cone_order, term.cone_count) for term in terms)
        self.iterations = SEARCH_STEPS * sum(term.iterations for term in terms)
        self.label = "level set of " + " + ".join(term.label for term in terms[:3])
        self.shift_by(np.concatenate([offset, levels]) if free else offset)

    @property
    def sum_of_lengths(self) -> SumOfLengths | None:
        if (
            self.free
            or self.count > 1
            or len(self.terms) > 1
            or (found := self.terms[0].sum_of_lengths) is None
        ):
            return None
        return (
            SumOfLengths(found.run, radius=-self.levels[0] / found.weight)
            if self.levels[0] < 0 < found.weight
            else None
        )

    def _parts(self, point: Array) -> list[tuple[Term, Array, Array]]:
        spans = zip(self.terms, self.groups, self.edges, self.edges[1:])
        return [(term, group, term.rows(point[start:stop])) for term, group, start, stop in spans]

    def unshifted_excess(self, point: Array) -> Array:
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
        return float(self.unshifted_excess(inside)[0]), self._slopes(inside)

    def violation(
        self, point: Array, y: Array, terms: Array, lengths: Array, slack: Array, errors: Errors = None
    ) -> Violation:
        """In the functions' own values, since a logarithm near 0 magnifies a small distance."""
        inside, owners = self.inside(point), self.owners()

        def each(entries: Array) -> Array:
            return np.bincount(owners, entries, self.count)

        inside, slopes = self._past_steep_slopes(inside, terms, errors)
        excess, side = (
            self.unshifted_excess(inside),
            np.abs(inside[self.edges[-1] :] if self.free else self.levels),
        )
        if (
            is_outside := ~np.isfinite(excess)
        ).any() and self.traits.has_prox:  # of a domain, so a distance must do
            away = inside - self.unshifted_prox(inside, 1.0)
            distances = np.sqrt(each(away**2))
            excess, side = np.where(is_outside, distances, excess), np.where(is_outside, 0.0, side)
            slopes = np.where(is_outside[owners], np.abs(away) / (distances[owners] + TINY), slopes)
        sizes = each(slopes * terms) + np.abs(self.levels)
        for term, group, rows in self._parts(inside):
            values = np.abs(term.weights * term.function.values(rows))
            sizes += np.where(is_outside, 0.0, np.bincount(group, values, self.count))
        multiplier = each(slopes * np.abs(y)) / (each(slopes**2) + TINY)
        return Violation(
            np.maximum(excess, 0.0), side, sizes, np.sqrt(each((slopes * lengths) ** 2)), multiplier
        )

    def _past_steep_slopes(self, point: Array, terms: Array, errors: Errors) -> tuple[Array, Array]:
        """The point and the sizes of its slopes. An entry whose allowed error would halve its slope has none.

        Otherwise the slope of a logarithm at 1e-20 would excuse any excess. Such an entry only moves downhill by
        its rounding, from the edge of its domain if it is within that error of it.
        """
        if self.traits.polyhedral:
            return point, np.abs(self._slopes(point))
        rounding = OPERAND_ROUNDING * terms
        reach = rounding if errors is None else np.maximum(errors(), rounding)
        is_near, point = np.abs(point) < reach, np.array(point)
        for (term, _, rows), (*_, near), (*_, least) in zip(*map(self._parts, (point, is_near, rounding))):
            if (limits := term.function.limits(term.run)) is not None:
                np.copyto(rows, least, where=near & (rows <= 0) & (limits[0] == 0) & (limits[1] > 0))
        slopes = np.nan_to_num(self._slopes(point), posinf=0.0, neginf=0.0)
        if (is_near & (slopes != 0)).any():
            is_steep = np.abs(self._slopes(point - np.sign(slopes) * reach)) < np.abs(slopes) / 2
            point, slopes = point - np.sign(slopes) * rounding * is_steep, slopes * ~is_steep
        return point, np.abs(slopes)

    def gap(self, point: Array, y: Array, step: float, cut: Cut | None = None) -> Gap:
        """For any λ ≥ 0, σ(y) ≤ Σ (λ·w·f)*(y) − λ·level. So it is the gap of those terms, less λ times the excess."""
        if not self.traits.has_prox:
            return super().gap(point, y, step, cut)
        if not y.any():
            return Gap(y, 0.0)
        inside = self.inside(point)
        multipliers = self._of_bound(point, y, step)
        if not multipliers.all():  # an idle inequality keeps only the normals of its functions' domains
            outer = inside + step * y
            y = np.where(multipliers[self.owners()] > 0, y, (outer - self._at(outer, 0 * multipliers)) / step)
        found = [term.gap(inside[span], y[span], step) for term, span in self._weighted(multipliers)]
        sides = multipliers * (inside[self.edges[-1] :] if self.free else self.levels)
        return Gap(
            np.concatenate([*(part.y for part in found), multipliers[: self.free * self.count]]),
            sum(part.gap - part.value for part in found) - float(sides.sum()),
            sum(part.terms for part in found) + float(np.abs(sides).sum()),
        )

    def dual_radius(self, point: Array, y: Array, envelope: Array, budget: float, accuracy: float) -> Array:
        least, inside = super().dual_radius(point, y, envelope, budget, accuracy), self.inside(point)
        if self.traits.has_prox and y.any():
            for term, span in self._weighted(self._of_bound(point, y, (norm(inside) or 1.0) / norm(y))):
                of_term = term.function.dual_radius(
                    term.rows(inside[span]),
                    term.rows(y[span]) / term.weights[:, None],
                    budget / term.weights[:, None],
                )
                least[span] = np.maximum(term.rows(least[span]), term.weights[:, None] * of_term).ravel()
        return least

    def _of_bound(self, point: Array, y: Array, step: float) -> Array:
        """The λ that make that bound least. Where y does not hold them, they are the limit of a prox's."""
        return (
            np.maximum(y[self.edges[-1] :], 0.0) if self.free else self.multipliers(point, y, LONGEST * step)
        )

    def _weighted(self, multipliers: Array) -> list[tuple[Term, slice]]:
        """The terms λ·w·f, each with its entries."""
        each = zip(self.terms, self.groups, self.edges, self.edges[1:])
        return [
            (Term(term.function, np.maximum(multipliers[group] * term.weights, IDLE), term.run), slice(a, b))
            for term, group, a, b in each
        ]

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
        excess = self.unshifted_excess(nearest)
        if not (excess > 0).any():
            return np.zeros(self.count)
        newton = excess / np.bincount(self.owners(), self._slopes(nearest) ** 2, self.count)
        guess = np.where(np.isfinite(newton) & (newton > 0), newton, 1.0)
        if self.count == 1:
            return np.array(
                [
                    decreasing_root(
                        lambda at: self.unshifted_excess(self._at(point, np.array([at])))[0], guess[0]
                    )
                ]
            )
        return decreasing_roots(
            lambda at: (self.unshifted_excess(self._at(point, at)), None), guess * (excess > 0), excess
        )

    def multipliers(self, point: Array, normal: Array, step: float) -> Array:
        """The inequalities' own multipliers, for a point of the set and its normal."""
        return self._solve(self.inside(point + step * normal)) / step

    def unshifted_prox(self, point: Array, step: float) -> Array:
        return self._at(point, self._solve(point))

    def unshifted_shrinkage(self, point: Array, step: float) -> Array:
        multipliers = self._solve(point)
        parts = [
            term.function.shrinkage(rows, multipliers[group] * term.weights).ravel()
            for term, group, rows in self._parts(point)
        ]
        return np.concatenate([*parts, multipliers[: self.free * self.count]])

    def unshifted_linearize(self, point: Array, step: float) -> tuple[Array, Derivative]:
        """J = D − Σ_g (D n_g)(D n_g)ᵀ / (n_gᵀ D n_g), for the proxes' derivative D and the normals n_g."""
        multipliers, owners = self._solve(point), self.owners()
        image = self._at(point, multipliers)
        parts = [
            term.function.linearize(rows, multipliers[group] * term.weights)[1]
            for term, group, rows in self._parts(point)
        ]
        derivative = _side_by_side(
            [*parts, LowRank(np.ones(self.free * self.count))], [*self.edges, self.size]
        )
        # Scaled to unit length, so that their squares cannot underflow.
        normals = np.where(multipliers[owners] > 0, point - image, 0.0)
        normals /= np.maximum(np.sqrt(np.bincount(owners, normals**2, self.count)), 1e-150)[owners]
        moved = derivative.apply(normals)
        curvature = np.bincount(owners, normals * moved, self.count)
        weights = -1 / np.where(curvature > 1e-200, curvature, np.inf)
        vectors = sp.csr_array((moved, (owners, np.arange(self.size))), shape=(self.count, self.size))
        if not isinstance(derivative, LowRank):
            return image, Implicit(lambda d: derivative.apply(d) + vectors.T @ (weights * (vectors @ d)))
        vectors, weights = (
            sp.vstack([derivative.vectors, vectors], format="csr"),
            np.r_[derivative.weights, weights],
        )
        return image, LowRank(derivative.diagonal, vectors, weights)

    def _lifted(self) -> Lifted:
        parts = [term._lifted() for term in self.terms]
        owners = [np.repeat(group, len(part.cost) // len(group)) for group, part in zip(self.groups, parts)]
        cost = np.concatenate([part.cost for part in parts])
        totals = sp.csr_array((cost, (np.concatenate(owners), np.arange(cost.size))), (self.count, cost.size))
        last = sp.eye_array(self.count) if self.free else sp.csr_array((self.count, 0))
        upper = np.concatenate([*(part.upper for part in parts), -self.levels])
        return Lifted(
            sp.block_diag([*(part.on_operand for part in parts), last], format="csr"),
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
