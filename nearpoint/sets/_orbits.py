"""Manifolds that fix the magnitudes of a decomposition and leave its rotations free."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import scipy.sparse as sp

from nearpoint.core.data import EPS, TINY, Array, Shape, as_array, largest, norm
from nearpoint.errors import ModelError
from nearpoint.linalg.dense import eigh, svd
from nearpoint.sets._base import Local, Set
from nearpoint.sets._common import pair_rows, require_matrix, symmetric_part
from nearpoint.sets._spectral import SpectralBall

WRITTEN = 2**18  # entries of normal rows, past which products with the projector are cheaper
ROUNDING = 64 * EPS  # relative to the largest of the data, values this close are the same
MISMATCH = 1e-12  # relative to the largest magnitude, more than a transform's rounding can explain


class Stiefel(Set):
    """{X : XᵀX = I}, the matrices with orthonormal columns. The projection of UΣVᵀ is UVᵀ."""

    manifold = _of_matrices = True
    _radius = 1.0

    def _accept(self, shape: Shape) -> None:
        require_matrix(shape, "Stiefel")
        if shape[0] < shape[1]:
            raise ModelError(
                f"Stiefel holds matrices with orthonormal columns, and none has shape {shape}; "
                "transpose the point to make its rows orthonormal"
            )

    def _project(self, batch: Array) -> Array:
        left, _, right = svd(batch)
        return left @ right

    def _hull(self, shape: Shape) -> Set:
        return SpectralBall(1.0)

    def _local(self, batch: Array) -> Local:
        image = self._project(batch)

        def normal(direction: Array) -> Array:
            return (image @ symmetric_part(image.mT @ direction.reshape(batch.shape))).ravel()

        return Local(image, normal=normal)


class Spectrum(Set):
    """{Q diag(eigenvalues) Qᵀ : QᵀQ = I}, the symmetric matrices with these eigenvalues, in any order.

    The projection keeps the eigenvectors of the symmetric part and matches the eigenvalues in order.
    """

    manifold = _of_matrices = _keeps_symmetry = True

    def __init__(self, eigenvalues: Any) -> None:
        values = as_array(eigenvalues, "eigenvalues of Spectrum")
        if values.ndim != 1 or not values.size:
            raise ModelError(f"eigenvalues of Spectrum has shape {values.shape}; give a vector of numbers")
        self._values = np.sort(values)
        self._cluster = np.cumsum(np.diff(self._values, prepend=-math.inf) > ROUNDING * largest(values))
        self._radius = norm(values - values.mean()) if self._cluster[-1] > 1 else math.inf

    def _accept(self, shape: Shape) -> None:
        n = len(self._values)
        if shape != (n, n):
            raise ModelError(f"Spectrum has {n} eigenvalues but the point has shape {shape}; make it {n, n}")

    def _decompose(self, batch: Array) -> tuple[Array, Array]:
        vectors = eigh(symmetric_part(batch))[1]
        return symmetric_part((vectors * self._values) @ vectors.mT), vectors

    def _project(self, batch: Array) -> Array:
        return self._decompose(batch)[0]

    def _local(self, batch: Array) -> Local:
        """The normals are the skew matrices, and qᵢqⱼᵀ + qⱼqᵢᵀ for the eigenvectors of equal eigenvalues."""
        image, vectors = self._decompose(batch)
        same, n = self._cluster[:, None] == self._cluster, len(self._values)
        first, second = np.nonzero(np.triu(same))
        if len(batch) == 1 and len(first) * n * n <= WRITTEN:
            outer = symmetric_part(vectors[0].T[first, :, None] * vectors[0].T[second, None])
            rows = outer.reshape(-1, n * n) * np.where(first == second, 1.0, math.sqrt(2))[:, None]
            i, j = np.triu_indices(n, 1)
            skew = pair_rows(i * n + j, j * n + i, -1.0, n * n).sparse / math.sqrt(2)
            return Local(image, sp.vstack([sp.csr_array(rows), skew], format="csr"))

        def normal(direction: Array) -> Array:
            change = direction.reshape(batch.shape)
            part = symmetric_part(change)
            if len(first) == n:
                kept = vectors * (vectors * (part @ vectors)).sum(axis=1, keepdims=True)
            else:
                kept = vectors @ (same * (vectors.mT @ part @ vectors))
            return (change - part + kept @ vectors.mT).ravel()

        return Local(image, normal=normal)


class FourierMagnitude(Set):
    """{x real : |fftn(x)| = magnitudes}, for NumPy's unnormalised transform over all the axes.

    The projection keeps each coefficient's phase, and takes phase 0 where the coefficient is 0.
    """

    manifold = True

    def __init__(self, magnitudes: Any) -> None:
        given = as_array(magnitudes, "magnitudes of FourierMagnitude")
        mend = "give abs(numpy.fft.fftn(x)) of a real array x, without fftshift"
        if not given.ndim or not given.size:
            raise ModelError(f"magnitudes of FourierMagnitude has shape {given.shape}; {mend}")
        if given.min() < 0:
            raise ModelError(f"magnitudes of FourierMagnitude holds {given.min():g}, below 0; {mend}")
        self._axes = tuple(range(1, given.ndim + 1))
        self._opposite = (slice(None), *np.ix_(*(-np.arange(n) % n for n in given.shape)))
        mirrored = given[None][self._opposite][0]
        if largest(given - mirrored) > MISMATCH * given.max():
            at = tuple(int(i) for i in np.unravel_index(np.argmax(given - mirrored), given.shape))
            raise ModelError(
                f"magnitudes of FourierMagnitude is {float(given[at])} at index {at} but "
                f"{float(mirrored[at])} at the opposite frequency, and no real array has those; {mend}, "
                "or average each such pair"
            )
        self._magnitudes = (given + mirrored) / 2
        self._radius = norm(given) / math.sqrt(given.size) or math.inf

    def _accept(self, shape: Shape) -> None:
        if shape != self._magnitudes.shape:
            raise ModelError(
                f"magnitudes of FourierMagnitude has shape {self._magnitudes.shape} but the point has shape "
                f"{shape}; give one magnitude for each entry, padding the point with zeros if need be"
            )

    def _half(self, spectrum: Array) -> Array:
        """The frequencies that the real transform keeps."""
        return spectrum[..., : self._magnitudes.shape[-1] // 2 + 1]

    def _invert(self, half: Array) -> Array:
        return np.fft.irfftn(half, self._magnitudes.shape, self._axes)

    def _phases(self, batch: Array) -> Array:
        spectrum = np.fft.fftn(batch, axes=self._axes)
        # Opposite frequencies must have opposite phases even where the coefficients are mere rounding.
        spectrum = self._half(spectrum + spectrum[self._opposite].conj())
        sizes = np.abs(spectrum)
        return np.divide(spectrum, sizes, out=np.ones_like(spectrum), where=sizes > TINY)

    def _project(self, batch: Array) -> Array:
        return self._invert(self._half(self._magnitudes) * self._phases(batch))

    def _local(self, batch: Array) -> Local:
        """Each coefficient may turn but not grow, and one of magnitude 0 may do neither."""
        phases, magnitudes = self._phases(batch), self._half(self._magnitudes)
        pinned = magnitudes <= ROUNDING * magnitudes.max()

        def normal(direction: Array) -> Array:
            change = np.fft.rfftn(direction.reshape(batch.shape), axes=self._axes)
            return self._invert(np.where(pinned, change, phases * (phases.conj() * change).real)).ravel()

        return Local(self._invert(magnitudes * phases), normal=normal)
