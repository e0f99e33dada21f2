"""Approximate inverses of Σ Aᵀ diag(w) A + gain · Q + a diagonal, for conjugate gradients."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg

from nearpoint.core.data import EPS, TINY, Array, SparseArray
from nearpoint.linalg.dense import qr_root
from nearpoint.linalg.fill import Fill
from nearpoint.linalg.kkt import Kkt, Rows, Solve
from nearpoint.maps.algebra import written_out
from nearpoint.maps.base import LinearMap
from nearpoint.maps.matrices import Gather

FEW_COLUMNS = 200  # any map this narrow is written out, even a matrix-free one
DENSE_ENTRIES = 5e7
MOST_WORK = 1e11  # multiplications in one factorisation
FACTOR_SPEED = 20  # a factorisation's multiplications are this much quicker than a step's
STEP_COST = 20_000  # multiplications that one step of conjugate gradients takes as long as, however small
LIFT = 1e-10  # of the diagonal, which is added before a factorisation without pivoting, whose errors are ε over it
BRIEF_STEPS = 20  # that the diagonal gets before the fill is even looked at, and that factors get
PLAIN_STEPS = 2000  # where nothing can be factorised
ALONE = 0.999  # the share of its diagonal past which an entry is left out of a factorisation


class System(NamedTuple):
    """`parts` has each A with its w, and `diagonal` is that of the whole sum."""

    parts: Sequence[tuple[LinearMap, Array]]
    matrix: LinearMap | None
    gain: float
    ridge: Array
    diagonal: Array

    def jacobi(self, right: Array) -> Array:
        return right / self.diagonal

    def inverses(self, fill: Callable[[], Fill]) -> Iterator[tuple[Solve | None, int]]:
        """The cheapest first, each with the steps that it is worth. One is None if its factorisation broke down."""
        ridge = self.ridge + sum(a.squared.rmatvec(w) for a, w in self.parts if isinstance(a, Gather))
        coupled = self._replace(
            parts=[part for part in self.parts if not isinstance(part[0], Gather)], ridge=ridge
        )
        n, operators = (
            len(ridge),
            [*(a for a, _ in coupled.parts), *([] if self.matrix is None else [self.matrix])],
        )
        height = sum(a.shape[0] for a, _ in coupled.parts)
        if n <= FEW_COLUMNS and height * n <= DENSE_ENTRIES:
            yield coupled._factorised(np.arange(n)), BRIEF_STEPS
            yield coupled._orthogonal() if self.matrix is None else None, 2 * BRIEF_STEPS
            return
        step = sum(a.cost / 2 if a.kind == "dense" else 2 * a.cost for a in operators) + 10 * n + STEP_COST
        columns = np.flatnonzero(ridge < ALONE * self.diagonal)
        k, is_full = len(columns), (height + n) * n / 8 < sum(a.entries for a in operators)
        densely = (height * is_full + k / 3) * k**2 if (height + k) * k <= DENSE_ENTRIES else math.inf
        if not (
            is_explicit := all(a.explicit for a in operators)
        ):  # writing a map out takes a product for each column
            densely += n * FACTOR_SPEED * step if (height + n) * n <= DENSE_ENTRIES else math.inf
        if densely > BRIEF_STEPS * FACTOR_SPEED * step:
            # The few entries that no ridge holds, such as a lasso's nonzeros, are what the diagonal is slow on.
            weak = np.flatnonzero(2 * ridge < self.diagonal)
            share = (len(weak) / k) ** 2 if is_explicit and len(weak) else math.inf
            is_cheap = densely * share <= BRIEF_STEPS * FACTOR_SPEED * step
            yield coupled._factorised(weak) if is_cheap else self.jacobi, BRIEF_STEPS
            work = densely if is_full else min(densely, fill().work * k / n)
            steps = work / FACTOR_SPEED / step if work <= MOST_WORK else math.inf
            if steps > 2 * BRIEF_STEPS:
                yield self.jacobi, int(min(steps / 2, PLAIN_STEPS))
        else:
            work = densely
        if work <= MOST_WORK and k:
            yield coupled._factorised(columns), 3 * BRIEF_STEPS
        else:
            yield self.jacobi, BRIEF_STEPS

    def _factorised(self, columns: Array) -> Solve | None:
        """The inverse on these columns, and of the diagonal elsewhere."""
        ridge, diagonal = self.ridge[columns], self.diagonal[columns]
        if not np.isfinite(diagonal).all():
            return None
        parts = [Rows(_columns(operator, columns), w) for operator, w in self.parts]
        parts = [Rows(a, w) if (used := w > TINY).all() else Rows(a[used], w[used]) for a, w, _ in parts]
        square = None if self.matrix is None else self.gain * _columns(self.matrix, columns)[columns]
        if (system := Kkt(ridge, parts, square)).way == "sparse":
            system = Kkt(ridge + LIFT * diagonal, parts, square)
        if (solve := system.factor()) is None:
            return None

        def inverse(right: Array) -> Array:
            solution = self.jacobi(right)
            solution[columns] = solve(right[columns])
            return solution

        return inverse

    def _orthogonal(self) -> Solve:
        """By QR of the rows themselves, for nearly parallel columns, whose Gram matrix has lost too many digits."""
        scale = self.diagonal**-0.5
        rows = [operator.dense()[w > 0] * np.sqrt(w[w > 0])[:, None] * scale for operator, w in self.parts]
        root = qr_root(np.vstack([*rows, np.diag(np.sqrt(self.ridge) * scale + EPS)]))
        return lambda right: scale * scipy.linalg.lapack.dpotrs(root, scale * right)[0]


def _columns(operator: LinearMap, index: Array) -> Array | SparseArray:
    if len(index) == operator.shape[1]:
        return written_out(operator)
    return operator.dense()[:, index] if operator.kind == "dense" else operator.columns(index).tocsr()
