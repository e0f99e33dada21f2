"""The linear system of a derivative, in a move d of x and a change η of each tie's multiplier:

    Σ Aᵀ S A d + Σ Aᵀ η = r,        (I − J) A d − J η = s   for each tie.

It is singular where the multipliers are not unique. So a regular system close to it is factorised, and that
guides an iteration on the true one, whose residual has the last word.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property

import numpy as np

from nearpoint import maps
from nearpoint.data import EPS, TINY, Array, largest, norm
from nearpoint.derivatives.ties import SLACK, Eased, Spring, Tie, rows_of
from nearpoint.maps import Gather, LinearMap, Matrix
from nearpoint.maps.cost import fill_of
from nearpoint.maps.lifting import Lifter, is_worth_lifting
from nearpoint.numerics.conjugate_gradients import conjugate_gradients
from nearpoint.numerics.minimal_residual import minimal_residual
from nearpoint.numerics.saddle import Band, saddle_factors
from nearpoint.sets.interface import Derivative, LowRank

ACCURACY, ENOUGH = 1e-10, 1e-6  # relative residuals: what is aimed at, and what is accepted
# A slice's derivative is written out up to these sides: at once, and as a last resort.
CHEAP_SIDE, DEAR_SIDE = 36, 2500
# Factors are made if the rows or the columns are this few, or else if they cost at most this.
SHORT_SIDE, FACTOR_WORK = 3000, 2e11
PROBED_COLUMNS = 300  # of an operator, up to which it is written out
LEAST_DIAGONAL = 1e-2  # of a preconditioner whose entries are only estimates
STEPS, PRODUCTS = 600, 20_000  # of the iteration with factors, and of the one without

Guess = Callable[[Array], Array]


class System:
    """Its vectors hold x's part, and then each tie's. `pressure` is the multipliers' size over x's."""

    def __init__(
        self, width: int, springs: Sequence[Spring], ties: Sequence[Tie], pressure: float = 1.0
    ) -> None:
        self.accuracy = max(ACCURACY / max(pressure, 1.0), 4 * EPS)
        self.width, self.springs, self.ties = width, springs, ties
        ends = list(itertools.accumulate([width, *(tie.map.shape[0] for tie in ties)]))
        self.spans, self.size = [slice(a, b) for a, b in itertools.pairwise(ends)], ends[-1]
        self._maps = [*(spring.map for spring in springs), *(tie.map for tie in ties)]
        self._guesses: dict[int, Guess | None] = {}

    def product(self, vector: Array) -> Array:
        move, image = vector[: self.width], np.zeros(self.size)
        total = image[: self.width]
        for inner, stiffness in self.springs:
            total += inner.rmatvec(stiffness.matvec(inner.matvec(move)))
        for tie, span in zip(self.ties, self.spans):
            total += tie.map.rmatvec(vector[span])
            own = tie.map.matvec(move)
            image[span] = own - tie.derivative.apply(own + vector[span])
        return image

    def guesses(self) -> Iterator[Guess]:
        """Rough inverses, from the cheapest to the surest."""
        makers: list[Callable[[], Guess | None]] = [
            self._through_set,
            self._lifted,
            lambda: self._factorised(CHEAP_SIDE, False) if self._has_factors else self._without_factors(),
            lambda: self._factorised(DEAR_SIDE, True) if self._has_factors else None,
        ]
        for k, make in enumerate(makers):
            if k not in self._guesses:
                self._guesses[k] = make()
            if (guess := self._guesses[k]) is not None:
                yield guess

    def solve(self, right: Array, may_clash: bool = False) -> Array | None:
        """None if there is no solution. With `may_clash`, dependent ties are met as nearly as they can be."""
        size = norm(right)
        if not size:
            return right
        for guess in self.guesses():
            solution, residual = minimal_residual(self.product, guess, right / size, self.accuracy, STEPS)
            if norm(residual) <= ENOUGH or (may_clash and norm(self.product(residual)) <= ENOUGH):
                return size * solution
        return None

    @cached_property
    def _has_factors(self) -> bool:
        coupling = [inner for inner in self._maps if not isinstance(inner, Gather)]
        if self.width <= PROBED_COLUMNS or not coupling:
            return True
        is_cheap = min(self.width, sum(inner.shape[0] for inner in coupling)) <= SHORT_SIDE
        return all(inner.explicit for inner in coupling) and (
            is_cheap or fill_of(coupling, self.width).work <= FACTOR_WORK
        )

    def _factorised(self, side: int, pivoted: bool) -> Guess | None:
        top, matrix, bands = np.full(self.width, SLACK), None, list[Band]()
        for inner, stiffness in self.springs:
            if not isinstance(stiffness, Gather) and (
                stiffness.explicit or stiffness.shape[0] <= max(side, PROBED_COLUMNS)
            ):
                rows, middle = maps.written_out(inner), maps.written_out(stiffness)
                middle = (middle + middle.T) / 2
                own = middle * inner.weight**2 if _is_multiple(inner) else rows.T @ (middle @ rows)  # type: ignore[attr-defined]
                matrix = own if matrix is None else matrix + own
                continue
            weights = stiffness.weights if isinstance(stiffness, Gather) else stiffness.row_norms
            if isinstance(inner, Gather):
                top += inner.scatter(weights * inner.weight**2)
            else:
                bands.append(Band(rows_of(inner, weights > TINY), 1 / weights[weights > TINY]))
        first = sum(band.rows.shape[0] for band in bands)
        eased = [Eased(tie, side) for tie in self.ties]
        for one in eased:
            top += one.diagonal
            bands += one.bands
        if (solve := saddle_factors(top, matrix, bands, pivoted)) is None:
            return None
        ends = list(itertools.accumulate([first, *(one.height for one in eased)]))

        def guess(right: Array) -> Array:
            upper, lower, found = right[: self.width].copy(), np.zeros(ends[-1]), np.empty(self.size)
            each = list(zip(eased, self.spans, ends, ends[1:]))
            turned = [one.inward(right[span], upper, lower[a:b]) for one, span, a, b in each]
            found[: self.width], forces = solve(upper, lower)
            for (one, span, a, b), own in zip(each, turned):
                found[span] = one.outward(own, found[: self.width], forces[a:b])
            return found

        return guess

    def _lifted(self) -> Guess | None:
        """With unknowns for running sums, and for the middle of products that would fill in."""
        lifter, inners = Lifter(self.width), self._maps
        if not any(map(is_worth_lifting, inners)) or any(inner.entries == np.inf for inner in inners):
            return None
        rows = [lifter.rows(inner) if is_worth_lifting(inner) else inner.sparse for inner in inners]
        if not (extra := lifter.width - self.width):
            return None
        each = (Matrix(lifter.widened(own)) for own in rows)
        wide = (maps.as_gather(own) or own for own in each)
        springs, ties = (
            [s._replace(map=next(wide)) for s in self.springs],
            [t._replace(map=next(wide)) for t in self.ties],
        )
        equations = Tie(Matrix(lifter.equations()), LowRank(np.zeros(extra)), extra, False)
        if (guess := next(System(lifter.width, springs, [*ties, equations]).guesses(), None)) is None:
            return None
        n, nothing = self.width, np.zeros(extra)
        return lambda right: np.delete(
            guess(np.r_[right[:n], nothing, right[n:], nothing])[:-extra], slice(n, n + extra)
        )

    def _through_set(self) -> Guess | None:
        """For a distance from one large set under rows R: conjugate gradients on R J Rᵀ, as in `dual_newton`."""
        n, sets = self.width, [k for k, tie in enumerate(self.ties) if not _is_rigid(tie.derivative)]
        if len(sets) != 1 or not all(isinstance(part, Gather) for spring in self.springs for part in spring):
            return None
        (inner, derivative, slices, _), span = self.ties[sets[0]], self.spans[sets[0]]
        others = [(tie.map, own) for tie, own in zip(self.ties, self.spans) if own is not span]
        if (
            isinstance(derivative, LowRank)
            or not isinstance(inner, Gather)
            or inner.shape[0] <= CHEAP_SIDE * slices
        ):
            return None
        top = sum((own.squared.rmatvec(stiffness.row_norms) for own, stiffness in self.springs), np.zeros(n))
        image, outside = derivative.apply(inner.matvec(np.cos(np.arange(n) ** 2.0))), inner.gram == 0
        misses = (top - 1, inner.gram + outside - 1, image - inner.matvec(inner.rmatvec(image)))
        if max(map(largest, misses)) > SLACK or not all(own.explicit for own, _ in others):
            return None
        rows = maps.stack([own for own, _ in others]) if others else maps.zero(0, n)
        places = np.concatenate(
            [np.zeros(0, np.intp), *(np.arange(own.start, own.stop) for _, own in others)]
        )
        within, diagonal = derivative.gram(rows.sparse @ inner.sparse.T.tocsr())
        has_outside = outside.any()

        def product(y: Array) -> Array:
            return (
                within(y)
                + ACCURACY / 100 * y
                + (rows.matvec(outside * rows.rmatvec(y)) if has_outside else 0.0)
            )

        def moved(force: Array, right: Array) -> tuple[Array, Array]:
            own = inner.matvec(force)
            change = own - derivative.apply(own) - right
            return force - inner.rmatvec(change), change

        def guess(right: Array) -> Array:
            found, excess = np.empty(self.size), rows.matvec(moved(right[:n], right[span])[0]) - right[places]
            found[places] = y = conjugate_gradients(
                product, excess, ACCURACY, STEPS, diagonal + LEAST_DIAGONAL
            )
            found[:n], found[span] = moved(right[:n] - rows.rmatvec(y), right[span])
            return found

        return guess

    def _without_factors(self) -> Guess:
        """MINRES. Adding Aᵀ times each tie's equation to the first makes the system symmetric."""
        from scipy.sparse.linalg import LinearOperator, minres

        diagonal, n = np.ones(self.size), self.width
        diagonal[:n] = sum((tie.map.column_norms**2 for tie in self.ties), np.full(n, SLACK))
        for inner, stiffness in self.springs:
            diagonal[:n] += inner.squared.rmatvec(stiffness.row_norms)

        def symmetrised(vector: Array) -> Array:
            for tie, span in zip(self.ties, self.spans):
                vector[:n] += tie.map.rmatvec(vector[span])
            return vector

        shape = (self.size, self.size)
        whole = LinearOperator(shape, lambda v: symmetrised(self.product(v)), dtype=float)
        scaling = LinearOperator(shape, lambda v: v / diagonal, dtype=float)
        return lambda right: minres(whole, symmetrised(right.copy()), rtol=1e-9, maxiter=PRODUCTS, M=scaling)[
            0
        ]


def _is_rigid(derivative: Derivative) -> bool:
    return isinstance(derivative, LowRank) and derivative.vectors is None and not derivative.diagonal.any()


def _is_multiple(inner: LinearMap) -> bool:
    return isinstance(inner, Gather) and inner.diagonal and inner.uniform
