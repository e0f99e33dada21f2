"""The parts of a derivative's linear system, and a tie made regular for a factorisation."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from nearpoint import maps
from nearpoint.data import Array, SparseArray
from nearpoint.maps import Gather, LinearMap, Matrix
from nearpoint.numerics.dense import eigh
from nearpoint.numerics.saddle import Band
from nearpoint.sets.interface import Derivative, LowRank

SLACK = 1e-8  # the curvature and the compliance that make the system regular
DENSE_VECTORS = 100_000  # entries, up to which a derivative's vectors are handled as an array


class Spring(NamedTuple):
    map: LinearMap
    stiffness: LinearMap


class Tie(NamedTuple):
    """Its map's rows have a length of about 1. Its derivative couples only the entries of one slice."""

    map: LinearMap
    derivative: Derivative
    slices: int
    is_curved: bool


def rows_of(inner: LinearMap, chosen: Array) -> Array | SparseArray:
    rows = maps.written_out(inner)
    return rows if chosen.all() else rows[np.flatnonzero(chosen)]


class Eased:
    """A tie with J raised to diag(e) + Vᵀ W V, which is regular, as parts of a saddle system.

    Then η = ((1 − e) A d − s + Vᵀ μ) / e, with an unknown μ for each vector. That loses its digits in a `rigid` row,
    whose e is small, so there η is an unknown itself. A derivative that is known only by products is written out and
    diagonalised; or, past `side`, stood in for by I / 2, as in Douglas–Rachford steps.
    """

    def __init__(self, tie: Tie, side: int) -> None:
        self.map, self.turn, derivative = tie.map, None, tie.derivative
        size = self.map.shape[0]
        if not isinstance(derivative, LowRank):
            derivative = LowRank(np.full(size, 0.5))
            if size <= side * tie.slices:
                self.turn, spectrum = _diagonalised(tie)
                self.map, derivative = Matrix(self.turn @ maps.written_out(tie.map)), LowRank(spectrum)
        ease = SLACK + (1 - SLACK) * derivative.diagonal
        stiffness, is_gather = (1 - ease) / ease, isinstance(self.map, Gather)
        rigid = (ease < 0.5) & (not is_gather)
        self.rigid, self.shares = np.flatnonzero(rigid), np.where(rigid, 0.0, 1 / ease)
        self.stiffness, self.gains = stiffness, 1 / (1 - ease[self.rigid])
        self.diagonal, self.bands, self.first = 0.0, list[Band](), 0
        if isinstance(self.map, Gather):
            self.diagonal = self.map.scatter(stiffness * self.map.weight**2)
        for chosen in () if is_gather else (~rigid & (stiffness > SLACK**2), rigid):
            self.first = sum(len(band.corner) for band in self.bands)  # of the rigid rows
            if chosen.any():
                self.bands.append(Band(rows_of(self.map, chosen), 1 / stiffness[chosen]))
        self.vectors: Array | SparseArray = None
        if derivative.vectors is not None and derivative.weights is not None and derivative.weights.any():
            self._add_vectors(derivative.vectors, derivative.weights)
        self.height = sum(band.rows.shape[0] for band in self.bands)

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
            own, held = self.bands.pop(), vectors[:, self.rigid]
            side = held * self.gains
            blocks = [[diagonal(own.corner), -side.T], [-side, corner + side @ held.T]]
            corner = np.block(blocks) if is_small else sp.block_array(blocks, format="csr")
            if sp.issparse(own.rows):
                rows = sp.vstack([own.rows, sp.csr_array(rows)], format="csr")
            else:
                rows = np.vstack([own.rows, rows])
        self.bands.append(Band(rows, corner))

    def inward(self, right: Array, upper: Array, lower: Array) -> Array:
        """Add a right side s to those of the saddle system."""
        right = right if self.turn is None else self.turn @ right
        if right.any():
            forces, last = self.shares * right, self.first + len(self.rigid)
            lower[self.first : last] = held = self.gains * right[self.rigid]
            if len(self.rigid) < len(right):
                upper += self.map.rmatvec(forces)
            if self.vectors is not None:
                forces[self.rigid] = -held
                lower[last:] = self.vectors @ forces
        return right

    def outward(self, right: Array, move: Array, forces: Array) -> Array:
        last = self.first + len(self.rigid)
        change = forces[self.first : last]
        if len(self.rigid) < len(right):
            rest = -right if self.vectors is None else forces[last:] @ self.vectors - right
            change = self.stiffness * self.map.matvec(move) + self.shares * rest
            change[self.rigid] = forces[self.first : last]
        return change if self.turn is None else change @ self.turn


def _diagonalised(tie: Tie) -> tuple[SparseArray, Array]:
    """Q and the eigenvalues, with J = Qᵀ diag(eigenvalues) Q. One product gives a column of every slice."""
    count, side = tie.slices, tie.map.shape[0] // tie.slices
    blocks = np.array([tie.derivative.apply(np.tile(unit, count)) for unit in np.eye(side)])
    blocks = blocks.reshape(side, count, side).transpose(1, 0, 2)
    spectrum, bases = eigh((blocks + blocks.mT) / 2)
    turn = (
        bases[0].T if count == 1 else sp.bsr_array((bases.mT, np.arange(count), np.arange(count + 1))).tocsr()
    )
    return turn, np.clip(spectrum.ravel(), 0.0, 1.0)
