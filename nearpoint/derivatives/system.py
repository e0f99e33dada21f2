"""The linear system of a derivative, in a move d of x and a change η of each active Jacobian's multiplier:

    Σ Aᵀ S A d + Σ Aᵀ η = r,        (I − J) A d − J η = s   for each of those.

It is singular where the multipliers are not unique. So a regular system close to it is factorised, and that
guides an iteration on the true one, whose residual has the last word.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property

import numpy as np

from nearpoint import maps
from nearpoint.core.data import EPS, TINY, Array, largest, norm
from nearpoint.derivatives.blocks import SLACK, Active, Eased, HessianBlock, rows_of
from nearpoint.linalg.conjugate_gradients import conjugate_gradients
from nearpoint.linalg.kkt import Kkt, Rows
from nearpoint.linalg.minimal_residual import minimal_residual
from nearpoint.maps import Gather, LinearMap, Matrix
from nearpoint.maps.cost import fill_of
from nearpoint.maps.lifting import Lifter, is_worth_lifting
from nearpoint.sets.interface import Derivative, LowRank

ACCURACY, ENOUGH = 1e-10, 1e-6  # relative residuals: what is aimed at, and what is accepted
# A slice's derivative is written out up to these sides: at once, and as a last resort.
CHEAP_SIDE, DEAR_SIDE = 36, 2500
# Factors are made if the rows or the columns are this few, or else if they cost at most this.
SHORT_SIDE, FACTOR_WORK = 3000, 2e11
PROBED_COLUMNS = 300  # of an operator, up to which it is written out
RIGID = 1e4  # the weight from which a row of unit length keeps its multiplier as an unknown
LEAST_DIAGONAL = 1e-2  # of a preconditioner whose entries are only estimates
STEPS, PRODUCTS = 600, 20_000  # of the iteration with factors, and of the one without

Guess = Callable[[Array], Array]


class System:
    """Its vectors hold x's part, and then each active Jacobian's. `dual_scale` is the multipliers' size over x's."""

    def __init__(
        self,
        width: int,
        hessian_blocks: Sequence[HessianBlock],
        actives: Sequence[Active],
        dual_scale: float = 1.0,
    ) -> None:
        self.accuracy = max(ACCURACY / max(dual_scale, 1.0), 4 * EPS)
        self.width, self.hessian_blocks, self.actives = width, hessian_blocks, actives
        ends = list(itertools.accumulate([width, *(active.map.shape[0] for active in actives)]))
        self.spans, self.size = [slice(a, b) for a, b in itertools.pairwise(ends)], ends[-1]
        self._maps = [*(block.map for block in hessian_blocks), *(active.map for active in actives)]
        self._guesses: dict[int, Guess | None] = {}

    def product(self, vector: Array) -> Array:
        move, image = vector[: self.width], np.zeros(self.size)
        total = image[: self.width]
        for operator, hessian in self.hessian_blocks:
            total += operator.rmatvec(hessian.matvec(operator.matvec(move)))
        for active, span in zip(self.actives, self.spans):
            total += active.map.rmatvec(vector[span])
            moved = active.map.matvec(move)
            image[span] = moved - active.derivative.apply(moved + vector[span])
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
        """None if there is no solution. With `may_clash`, dependent rows are met as nearly as they can be."""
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
        coupling = [operator for operator in self._maps if not isinstance(operator, Gather)]
        if self.width <= PROBED_COLUMNS or not coupling:
            return True
        is_cheap = min(self.width, sum(operator.shape[0] for operator in coupling)) <= SHORT_SIDE
        return all(operator.explicit for operator in coupling) and (
            is_cheap or fill_of(coupling, self.width).work <= FACTOR_WORK
        )

    def _factorised(self, side: int, pivoted: bool) -> Guess | None:
        top, matrix, bands = np.full(self.width, SLACK), None, list[Rows]()
        for operator, hessian in self.hessian_blocks:
            if not isinstance(hessian, Gather) and (
                hessian.explicit or hessian.shape[0] <= max(side, PROBED_COLUMNS)
            ):
                rows, middle = maps.written_out(operator), maps.written_out(hessian)
                middle = (middle + middle.T) / 2
                block = middle * operator.weight**2 if _is_multiple(operator) else rows.T @ (middle @ rows)  # type: ignore[attr-defined]
                matrix = block if matrix is None else matrix + block
                continue
            weights = hessian.weights if isinstance(hessian, Gather) else hessian.row_norms
            if isinstance(operator, Gather):
                top += operator.scatter(weights * operator.weight**2)
            else:
                bands.append(Rows(rows_of(operator, weights > TINY), weights[weights > TINY]))
        first = sum(band.matrix.shape[0] for band in bands)
        eased = [Eased(active, side) for active in self.actives]
        for one in eased:
            top += one.diagonal
            bands += one.bands
        if (solve := Kkt(top, bands, matrix, RIGID).factor(pivoted)) is None:
            return None
        ends = list(itertools.accumulate([first, *(one.height for one in eased)]))

        def guess(right: Array) -> Array:
            upper, lower, found = right[: self.width].copy(), np.zeros(ends[-1]), np.empty(self.size)
            each = list(zip(eased, self.spans, ends, ends[1:]))
            turned = [one.inward(right[span], upper, lower[a:b]) for one, span, a, b in each]
            found[: self.width], multipliers = np.split(solve(np.concatenate([upper, lower])), [self.width])
            for (one, span, a, b), turned_rows in zip(each, turned):
                found[span] = one.outward(turned_rows, found[: self.width], multipliers[a:b])
            return found

        return guess

    def _lifted(self) -> Guess | None:
        """With unknowns for running sums, and for the middle of products that would fill in."""
        lifter, operators = Lifter(self.width), self._maps
        if not any(map(is_worth_lifting, operators)) or any(
            operator.entries == np.inf for operator in operators
        ):
            return None
        rows = [
            lifter.rows(operator) if is_worth_lifting(operator) else operator.sparse for operator in operators
        ]
        if not (extra := lifter.width - self.width):
            return None
        each = (Matrix(lifter.widened(matrix)) for matrix in rows)
        wide = (maps.as_gather(operator) or operator for operator in each)
        hessian_blocks, actives = (
            [s._replace(map=next(wide)) for s in self.hessian_blocks],
            [t._replace(map=next(wide)) for t in self.actives],
        )
        equations = Active(Matrix(lifter.equations()), LowRank(np.zeros(extra)), extra, False)
        if (
            guess := next(System(lifter.width, hessian_blocks, [*actives, equations]).guesses(), None)
        ) is None:
            return None
        n, nothing = self.width, np.zeros(extra)
        return lambda right: np.delete(
            guess(np.r_[right[:n], nothing, right[n:], nothing])[:-extra], slice(n, n + extra)
        )

    def _through_set(self) -> Guess | None:
        """For a distance from one large set under rows R: conjugate gradients on R J Rᵀ, as in `dual_newton`."""
        n, sets = self.width, [k for k, active in enumerate(self.actives) if not _is_rigid(active.derivative)]
        if len(sets) != 1 or not all(
            isinstance(part, Gather) for block in self.hessian_blocks for part in block
        ):
            return None
        (operator, derivative, slices, _), span = self.actives[sets[0]], self.spans[sets[0]]
        others = [(active.map, part) for active, part in zip(self.actives, self.spans) if part is not span]
        if (
            isinstance(derivative, LowRank)
            or not isinstance(operator, Gather)
            or operator.shape[0] <= CHEAP_SIDE * slices
        ):
            return None
        top = sum(
            (operator.squared.rmatvec(hessian.row_norms) for operator, hessian in self.hessian_blocks),
            np.zeros(n),
        )
        image, outside = derivative.apply(operator.matvec(np.cos(np.arange(n) ** 2.0))), operator.gram == 0
        misses = (top - 1, operator.gram + outside - 1, image - operator.matvec(operator.rmatvec(image)))
        if max(map(largest, misses)) > SLACK or not all(operator.explicit for operator, _ in others):
            return None
        rows = maps.stack([operator for operator, _ in others]) if others else maps.zero(0, n)
        places = np.concatenate(
            [
                np.zeros(0, np.intp),
                *(np.arange(part.start, part.stop) for _, part in others),
            ]
        )
        within, diagonal = derivative.gram(rows.sparse @ operator.sparse.T.tocsr())
        has_outside = outside.any()

        def product(y: Array) -> Array:
            return (
                within(y)
                + ACCURACY / 100 * y
                + (rows.matvec(outside * rows.rmatvec(y)) if has_outside else 0.0)
            )

        def moved(gradient: Array, right: Array) -> tuple[Array, Array]:
            image = operator.matvec(gradient)
            change = image - derivative.apply(image) - right
            return gradient - operator.rmatvec(change), change

        def guess(right: Array) -> Array:
            found, excess = np.empty(self.size), rows.matvec(moved(right[:n], right[span])[0]) - right[places]
            found[places] = y = conjugate_gradients(
                product, excess, ACCURACY, STEPS, diagonal + LEAST_DIAGONAL
            )
            found[:n], found[span] = moved(right[:n] - rows.rmatvec(y), right[span])
            return found

        return guess

    def _without_factors(self) -> Guess:
        """MINRES. Adding Aᵀ times each later equation to the first makes the system symmetric."""
        from scipy.sparse.linalg import LinearOperator, minres

        diagonal, n = np.ones(self.size), self.width
        diagonal[:n] = sum((active.map.column_norms**2 for active in self.actives), np.full(n, SLACK))
        for operator, hessian in self.hessian_blocks:
            diagonal[:n] += operator.squared.rmatvec(hessian.row_norms)

        def symmetrised(vector: Array) -> Array:
            for active, span in zip(self.actives, self.spans):
                vector[:n] += active.map.rmatvec(vector[span])
            return vector

        shape = (self.size, self.size)
        whole = LinearOperator(shape, lambda v: symmetrised(self.product(v)), dtype=float)
        scaling = LinearOperator(shape, lambda v: v / diagonal, dtype=float)
        return lambda right: minres(whole, symmetrised(right.copy()), rtol=1e-9, maxiter=PRODUCTS, M=scaling)[
            0
        ]


def _is_rigid(derivative: Derivative) -> bool:
    return isinstance(derivative, LowRank) and derivative.vectors is None and not derivative.diagonal.any()


def _is_multiple(operator: LinearMap) -> bool:
    return isinstance(operator, Gather) and operator.diagonal and operator.uniform
