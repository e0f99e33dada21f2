"""The parts of a derivative's linear system, and an active Jacobian made regular for a factorisation."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from nearpoint import maps
from nearpoint.core.data import Array, SparseArray
from nearpoint.linalg.dense import eigh
from nearpoint.linalg.kkt import Rows
from nearpoint.maps import Gather, LinearMap, Matrix
from nearpoint.sets.interface import Derivative, LowRank

SLACK = 1e-8  # the curvature and the compliance that make the system regular
DENSE_VECTORS = 100_000  # entries, up to which a derivative's vectors are handled as an array


class HessianBlock(NamedTuple):
    map: LinearMap
    hessian: LinearMap


class Active(NamedTuple):
    """An active Jacobian A with rows of length about 1. The prox's derivative J couples only entries of one slice."""

    map: LinearMap
    derivative: Derivative
    slices: int
    is_curved: bool


def rows_of(operator: LinearMap, chosen: Array) -> Array | SparseArray:
    rows = maps.written_out(operator)
    return rows if chosen.all() else rows[np.flatnonzero(chosen)]


class Eased:
    """An active Jacobian with J raised to diag(e) + Vᵀ W V, which is regular, as parts of a KKT system.

    Then η = ((1 − e) A d − s + Vᵀ μ) / e, with an unknown μ for each vector. That loses its digits in a `rigid` row,
    whose e is small, so there η is an unknown itself. A derivative that is known only by products is written out and
    diagonalised; or, past `side`, stood in for by I / 2, as in Douglas–Rachford steps.
    """

    def __init__(self, active: Active, side: int) -> None:
        self.map, self.turn, derivative = active.map, None, active.derivative
        size = self.map.shape[0]
        if not isinstance(derivative, LowRank):
            derivative = LowRank(np.full(size, 0.5))
            if size <= side * active.slices:
                self.turn, spectrum = _diagonalised(active)
                self.map, derivative = Matrix(self.turn @ maps.written_out(active.map)), LowRank(spectrum)
        ease = SLACK + (1 - SLACK) * derivative.diagonal
        curvature, is_gather = (1 - ease) / ease, isinstance(self.map, Gather)
        rigid = (ease < 0.5) & (not is_gather)
        self.rigid, self.shares = np.flatnonzero(rigid), np.where(rigid, 0.0, 1 / ease)
        self.curvature, self.gains = curvature, 1 / (1 - ease[self.rigid])
        self.diagonal, self.bands, self.first = 0.0, list[Rows](), 0
        if isinstance(self.map, Gather):
            self.diagonal = self.map.scatter(curvature * self.map.weight**2)
        for chosen in () if is_gather else (~rigid & (curvature > SLACK**2), rigid):
            self.first = sum(len(band.weights) for band in self.bands)  # of the rigid rows
            if chosen.any():
                self.bands.append(Rows(rows_of(self.map, chosen), curvature[chosen]))
        self.vectors: Array | SparseArray = None
        if derivative.vectors is not None and derivative.weights is not None and derivative.weights.any():
            self._add_vectors(derivative.vectors, derivative.weights)
        self.height = sum(band.matrix.shape[0] for band in self.bands)

    def _add_vectors(self, vectors: SparseArray, weights: Array) -> None:
        if not weights.all():
            vectors, weights = vectors[np.flatnonzero(weights)], weights[weights != 0]
        is_small = (len(weights) + len(self.rigid)) * max(self.map.shape) <= DENSE_VECTORS
        diagonal = np.diag if is_small else sp.diags_array
        vectors = self.vectors = vectors.toarray() if is_small else sp.csr_array(vectors)
        eased = vectors * self.shares
        if is_small:
            rows = np.array([self.map.rmatvec(vector) for vector in eased])
        else:
            rows = eased.tocsr() @ maps.written_out(self.map)
        corner = -(eased @ vectors.T + diagonal(1 / ((1 - SLACK) * weights)))
        if len(self.rigid):
            band, held = self.bands.pop(), vectors[:, self.rigid]
            side = held * self.gains
            blocks = [[diagonal(1 / band.weights), -side.T], [-side, corner + side @ held.T]]
            corner = np.block(blocks) if is_small else sp.block_array(blocks, format="csr")
            if sp.issparse(band.matrix):
                rows = sp.vstack([band.matrix, sp.csr_array(rows)], format="csr")
            else:
                rows = np.vstack([band.matrix, rows])
        self.bands.append(Rows(rows, np.full(rows.shape[0], np.inf), corner))

    def inward(self, right: Array, upper: Array, lower: Array) -> Array:
        """Add a right side s to those of the KKT system."""
        right = right if self.turn is None else self.turn @ right
        if right.any():
            multipliers, last = self.shares * right, self.first + len(self.rigid)
            lower[self.first : last] = held = self.gains * right[self.rigid]
            if len(self.rigid) < len(right):
                upper += self.map.rmatvec(multipliers)
            if self.vectors is not None:
                multipliers[self.rigid] = -held
                lower[last:] = self.vectors @ multipliers
        return right

    def outward(self, right: Array, move: Array, multipliers: Array) -> Array:
        last = self.first + len(self.rigid)
        change = multipliers[self.first : last]
        if len(self.rigid) < len(right):
            rest = -right if self.vectors is None else multipliers[last:] @ self.vectors - right
            change = self.curvature * self.map.matvec(move) + self.shares * rest
            change[self.rigid] = multipliers[self.first : last]
        return change if self.turn is None else change @ self.turn


def _diagonalised(active: Active) -> tuple[SparseArray, Array]:
    """Q and the eigenvalues, with J = Qᵀ diag(eigenvalues) Q. One product gives a column of every slice."""
    count, side = active.slices, active.map.shape[0] // active.slices
    blocks = np.array([active.derivative.apply(np.tile(unit, count)) for unit in np.eye(side)])
    blocks = blocks.reshape(side, count, side).transpose(1, 0, 2)
    spectrum, bases = eigh((blocks + blocks.mT) / 2)
    turn = (
        bases[0].T if count == 1 else sp.bsr_array((bases.mT, np.arange(count), np.arange(count + 1))).tocsr()
    )
    return turn, np.clip(spectrum.ravel(), 0.0, 1.0)
