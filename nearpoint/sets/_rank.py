"""Matrices of low rank."""

from __future__ import annotations

from typing import Any

import numpy as np

from nearpoint.core.data import EPS, Array, Shape, as_count, largest, norm
from nearpoint.errors import ModelError
from nearpoint.linalg.dense import eigh, svd
from nearpoint.sets._base import Local, Set
from nearpoint.sets._common import require_matrix, require_square, symmetric_part
from nearpoint.sets._psd import PSD

OVERSAMPLING = 3  # columns iterated beyond the rank, so that a poor start in one of them costs nothing
NARROW = 12  # subspace iteration pays when the shorter side is this many times the width of its block
SWEEPS = 30  # about where it costs as much as a full decomposition, at that width
GAP = 0.9  # the part dropped is proved this much smaller than the part kept, which bounds the error


class Rank(Set):
    """{X : rank X ≤ r}, or {X : X = Xᵀ, X ⪰ 0, rank X ≤ r} with `psd`.

    The projection keeps the r largest singular values (Eckart and Young, "The approximation of one matrix
    by another of lower rank"), or the positive ones among the r largest eigenvalues of the symmetric part.
    """

    cone = _of_matrices = _counts = True

    def __init__(self, r: Any, psd: bool = False) -> None:
        if not isinstance(psd, bool | np.bool_):
            raise ModelError(f"psd of Rank is {psd!r}; give True or False")
        self._rank = as_count(r, "r of Rank")
        self._psd = self._keeps_symmetry = bool(psd)

    def _accept(self, shape: Shape) -> None:
        if self._psd:
            require_square(shape, "Rank with psd=True")
        require_matrix(shape, "Rank")

    def _hull(self, shape: Shape) -> Set | None:
        return PSD() if self._psd else None

    def _factor(self, batch: Array) -> tuple[Array, Array, Array]:
        """The projection, and bases U and V of its column and row spaces. An unused column is zero."""
        if not self._psd:
            left, values, right = _singular_triples(batch, self._rank)
            return (left * values[:, None]) @ right.mT, left, right
        values, vectors = _eigenpairs(symmetric_part(batch), self._rank)
        vectors = vectors * (values >= -16 * EPS * values[:, :1])[:, None]
        return symmetric_part((vectors * np.maximum(values, 0)[:, None]) @ vectors.mT), vectors, vectors

    def _is_everything(self, batch: Array) -> bool:
        return not self._psd and self._rank >= min(batch.shape[1:])

    def _project(self, batch: Array) -> Array:
        return batch if self._is_everything(batch) else self._factor(batch)[0]

    def _local(self, batch: Array) -> Local:
        if self._is_everything(batch):
            return Local(batch)
        image, left, right = self._factor(batch)

        def normal(direction: Array) -> Array:
            """D less its tangent part UUᵀD + (I − UUᵀ)DVVᵀ, which has rank 2r."""
            change = direction.reshape(batch.shape)
            part = symmetric_part(change) if self._psd else change
            across, down = left.mT @ part, part @ right
            down -= left @ (across @ right)
            tangent = np.concatenate([left, down], axis=2) @ np.concatenate([across, right.mT], axis=1)
            return np.subtract(change, tangent, out=tangent).ravel()

        return Local(image, normal=normal)


def _singular_triples(batch: Array, rank: int) -> tuple[Array, Array, Array]:
    """U, σ and V for the `rank` largest singular values of each matrix."""
    found = _dominant(batch[0], rank) if len(batch) == 1 else None
    if found is not None:
        return found[0][None], found[1][None], found[2][None]
    left, values, right = svd(batch)
    return left[:, :, :rank].copy(), values[:, :rank], right[:, :rank].mT.copy()


def _eigenpairs(batch: Array, rank: int) -> tuple[Array, Array]:
    """The `rank` largest eigenvalues of each symmetric matrix, falling, and their vectors."""
    found = _dominant(batch[0], rank) if len(batch) == 1 else None
    if found is not None and norm(found[0] - found[2]) < 1:  # a negative eigenvalue makes it at least 2
        return found[1][None], found[2][None]
    values, vectors = eigh(batch)
    return values[:, ::-1][:, :rank], vectors[:, :, ::-1][:, :, :rank]


def _dominant(matrix: Array, rank: int) -> tuple[Array, Array, Array] | None:
    """The leading singular triples by subspace iteration, or None unless they are proved to be those.

    See Halko, Martinsson and Tropp, "Finding structure with randomness", Algorithms 4.4 and 5.1. The
    triples count when AV − UΣ is at rounding level and the rest, A − UΣVᵀ, has a norm below σᵣ.
    """
    width, unit = rank + OVERSAMPLING, largest(matrix)
    if not rank or NARROW * width > min(matrix.shape) or not 0 < unit < np.inf:
        return None
    matrix = matrix / unit
    noise, previous = 16 * EPS * norm(matrix), np.inf
    block = matrix @ np.random.default_rng(0).standard_normal((matrix.shape[1], width))
    for remaining in reversed(range(SWEEPS)):
        basis = np.linalg.qr(block)[0]
        right, values, turn = svd((basis.T @ matrix).T)
        block, left, values = matrix @ right, basis @ turn[:rank].T, values[:rank]
        residual = norm(block[:, :rank] - left * values)
        if residual <= noise:
            break
        if residual * min(residual / previous, 1.0) ** remaining > noise:
            return None
        previous = residual
    rest, bound = matrix - (left * values) @ right[:, :rank].T, GAP * values[-1]
    # ‖R‖₂ is at most ‖R‖ in the Frobenius norm, and at most the sharper and dearer ‖RᵀR‖^½.
    if norm(rest) < bound or norm(rest.T @ rest if len(rest) > rest.shape[1] else rest @ rest.T) < bound**2:
        return left, unit * values, right[:, :rank]
    return None
