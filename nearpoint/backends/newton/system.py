"""The Newton direction of an augmented Lagrangian, by a factorisation or by conjugate gradients."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from nearpoint.backends.newton.penalties import Penalty, RowPenalty
from nearpoint.core.data import TINY, Array, SparseArray
from nearpoint.core.equilibration import hessian_diagonal
from nearpoint.core.forms import Program
from nearpoint.linalg.conjugate_gradients import conjugate_gradients
from nearpoint.linalg.dense import eigh
from nearpoint.linalg.kkt import Rows, cholesky, solve_refined
from nearpoint.sets.interface import Derivative, LowRank

# Multiplications, which take seconds; a dearer factorisation gives way to conjugate gradients.
FACTOR_WORK = 5e9
PROBED_SIDE = 400  # a derivative known only by products is written out up to this side
DENSE_ENTRIES = 200_000  # of all maps together: this few are handled as dense arrays
DENSE_SHARE, DENSE_SIDE = 0.25, 2000  # so are maps this full, up to the side at which a factor takes 0.1 s
CG_STEPS = 1000  # a direction that is cut short still descends
LIFTS = (1e-15, 1e-12, 1e-9, 1e-6)  # rounding, or a difference quotient, may cost definiteness
FLAT = 1e-14  # a derivative's eigenvalue that is this share of the largest is rounding
WEIGHTLESS = 1e-200  # a row's weight whose reciprocal would overflow in the factors
MEAN_DERIVATIVE = 0.5  # a guess at the diagonal of a derivative that is known by products: it lies in [0, 1]


class NewtonSystem:
    """(∇²f + ρ + Σ σᵢ Aᵢᵀ Sᵢ Aᵢ) d = −g, for x divided by `scaling`."""

    def __init__(self, program: Program, penalties: Sequence[Penalty], scaling: Array, curved: bool) -> None:
        self.objective, self.penalties, self.scaling, self.curved = (
            program.objective,
            penalties,
            scaling,
            curved,
        )
        n = program.size
        self.diagonal = hessian_diagonal(program) * scaling**2 * curved
        height = sum(p.map.shape[0] for p in penalties)
        small = n <= PROBED_SIDE and n * height <= DENSE_ENTRIES
        self.direct = small or program.fill().work <= FACTOR_WORK
        full = sum(p.map.entries for p in penalties) > DENSE_SHARE * n * height
        mostly_full = self.direct and full and n <= DENSE_SIDE
        # The dense path forms products of rows, so it is only for penalties whose σ stays moderate.
        self.dense = (small or mostly_full) and not all(isinstance(p, RowPenalty) for p in penalties)
        if self.direct:
            scale = sp.diags_array(np.array(scaling))
            self.maps = [p.map.dense() * scaling if self.dense else p.map.sparse @ scale for p in penalties]
            self.factor = None
            hessian = sp.csr_array((n, n))
            if curved:
                apart = not self.dense and self.objective.factor is not None
                hessian = scale @ self.objective.hessian(with_factor=not apart) @ scale
                if apart and self.objective.factor is not None:
                    self.factor = self.objective.factor.sparse @ scale
            self.hessian = hessian.toarray() if self.dense else hessian

    def solve(self, hessians: Sequence[Derivative], rho: float, gradient: Array, accuracy: float) -> Array:
        """The direction, for a gradient that is already in these units."""
        direction = None
        if self.dense:
            direction = self._dense(hessians, rho, gradient)
        elif self.direct and all(
            isinstance(s, LowRank) or p.piece.size <= PROBED_SIDE for p, s in zip(self.penalties, hessians)
        ):
            direction = self._sparse(hessians, rho, gradient)
        if direction is None or not direction @ gradient < 0:
            direction = self._iterative(hessians, rho, gradient, accuracy)
        return direction

    def _dense(self, hessians: Sequence[Derivative], rho: float, gradient: Array) -> Array | None:
        total = self.hessian + rho * np.eye(len(gradient))
        for penalty, matrix, part in zip(self.penalties, self.maps, hessians):
            if isinstance(part, LowRank):
                total += matrix.T @ ((penalty.sigma * part.diagonal)[:, None] * matrix)
                if part.vectors is not None:
                    rows = part.vectors @ matrix
                    total += rows.T @ (_weights(penalty, part)[:, None] * rows)
            else:
                used = np.flatnonzero(matrix.any(axis=0))
                if len(used) > PROBED_SIDE:
                    return None
                images = np.array([part.apply(np.ascontiguousarray(matrix[:, j])) for j in used])
                block = penalty.sigma * images.reshape(len(used), len(matrix)) @ matrix[:, used]
                total[np.ix_(used, used)] += (block + block.T) / 2
        solve = cholesky(total, LIFTS)
        return None if solve is None else solve(-gradient)

    def _sparse(self, hessians: Sequence[Derivative], rho: float, gradient: Array) -> Array:
        n = len(gradient)
        parts: list[tuple[SparseArray, Array]] = [(sp.csr_array((0, n)), np.zeros(0))]
        if self.factor is not None:
            parts.append((self.factor, np.ones(self.factor.shape[0])))
        for penalty, matrix, part in zip(self.penalties, self.maps, hessians):
            part = part if isinstance(part, LowRank) else _written_out(part, matrix.shape[0])
            used = np.flatnonzero(part.diagonal > FLAT)
            parts.append((matrix[used], (penalty.sigma * part.diagonal)[used]))
            if part.vectors is not None and part.weights is not None:
                parts.append((part.vectors @ matrix, _weights(penalty, part)))
        rows = sp.vstack([rows for rows, _ in parts], format="csr")
        weights = np.concatenate([weights for _, weights in parts])
        lengths = np.sqrt(rows.power(2) @ np.ones(n))
        counts = np.where(np.abs(weights) * lengths**2 > WEIGHTLESS, np.diff(rows.indptr), 0)
        single, several = np.flatnonzero(counts == 1), np.flatnonzero(counts > 1)
        weights = weights * lengths**2
        diagonal = rho + np.bincount(rows.indices[rows.indptr[single]], weights[single], n)
        unit_rows = sp.diags_array(1 / lengths[several]) @ rows[several]
        return solve_refined(diagonal, Rows(unit_rows, weights[several]), -gradient, quadratic=self.hessian)

    def _iterative(
        self, hessians: Sequence[Derivative], rho: float, gradient: Array, accuracy: float
    ) -> Array:
        scaling = self.scaling

        def product(direction: Array) -> Array:
            move = scaling * direction
            total = self.objective.curvature(move) if self.curved else np.zeros_like(move)
            for penalty, part in zip(self.penalties, hessians):
                total += penalty.map.rmatvec(penalty.sigma * part.apply(penalty.map.matvec(move)))
            return scaling * total + rho * direction

        diagonal = self.diagonal + rho
        for penalty, part in zip(self.penalties, hessians):
            share = penalty.sigma * (
                part.diagonal if isinstance(part, LowRank) else np.full(penalty.piece.size, MEAN_DERIVATIVE)
            )
            if penalty.map.explicit:
                diagonal = diagonal + scaling**2 * (penalty.map.sparse.power(2).T @ share)
            else:
                diagonal = diagonal + float(np.sum(share * penalty.lengths**2)) / len(scaling)
        return conjugate_gradients(product, -gradient, accuracy, CG_STEPS, diagonal)


def _weights(penalty: Penalty, part: LowRank) -> Array:
    """σ times the weights of the vectors. Where σ differs by entry, a vector has just one entry."""
    assert part.vectors is not None
    if not np.ndim(penalty.sigma):
        return penalty.sigma * part.weights
    used = abs(part.vectors)
    return part.weights * (used @ penalty.sigma) / np.maximum(used.sum(axis=1), TINY)


def _written_out(derivative: Derivative, side: int) -> LowRank:
    matrix = np.array([derivative.apply(unit) for unit in np.eye(side)])
    spectrum, basis = eigh((matrix + matrix.T) / 2)
    kept = spectrum > FLAT * spectrum[-1]
    return LowRank(np.zeros(side), sp.csr_array(basis.T[kept]), spectrum[kept])
