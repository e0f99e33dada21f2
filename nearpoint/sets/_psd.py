"""The positive semidefinite cone, and the derivative of the projection on it."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from nearpoint.core.cones import AffineArray, Builder, concatenate
from nearpoint.core.data import Array, Shape, SparseArray, as_scalar, last_norms
from nearpoint.linalg.dense import eigh, eigvalsh
from nearpoint.maps import LinearMap
from nearpoint.sets._base import Set
from nearpoint.sets._common import dots, flat, quotient, require_square, symmetric_part
from nearpoint.sets._derivative import Derivative, Implicit, Projected, column
from nearpoint.sets._scaling import Automorphism, needed

CANCELLATION = 64  # the most that the part removed may exceed the part kept, if it is to be subtracted
SAMPLED = 64  # fewer than n² / SAMPLED entries of a product are cheaper one by one than by BLAS
WHOLE_ORDER = 70  # up to here whole products cost less than finding the entries that are needed
# Of a unit diagonal. If one mends a multiplier, Cholesky's test spares its eigenvectors.
LIFTS = (1e-14, 1e-12)
CHUNK = 2**16  # entries gathered at a time, so that they stay in the cache


class PSD(Set):
    """{X : X = Xᵀ, X ⪰ floor · I}. A square matrix is projected by way of its symmetric part."""

    convex = _of_matrices = _keeps_symmetry = True
    _reducibility = 1.0

    def __init__(self, floor: Any = 0) -> None:
        self._floor = as_scalar(floor, "floor of PSD")
        self.cone, self._extent = self._floor == 0, abs(self._floor)

    def _accept(self, shape: Shape) -> None:
        require_square(shape, "PSD")

    def _over_complex(self) -> Set:
        return HermitianPSD(**self._arguments)

    def _decompose(self, batch: Array) -> tuple[Array, Array, Array]:
        """The projection, the eigenvalues' heights above the floor in rising order, and the eigenvectors."""
        image = symmetric_part(batch)
        values, vectors = eigh(image)
        heights, n = values - self._floor, batch.shape[1]
        below = int((heights < 0).sum(axis=1).max(initial=0))
        if not below:
            return image, heights, vectors
        above = int((heights > 0).sum(axis=1).max())
        if below < above and (-heights[:, 0] <= CANCELLATION * heights[:, -1]).all():
            image += _rebuild(vectors[:, :, :below], -heights[:, :below])
        else:
            image = _rebuild(vectors[:, :, n - above :], heights[:, n - above :])
            image[:, np.arange(n), np.arange(n)] += self._floor
        return image, heights, vectors

    def _project(self, batch: Array) -> Array:
        return self._decompose(batch)[0]

    def _linearize(self, batch: Array) -> tuple[Array, Derivative]:
        image, heights, vectors = self._decompose(batch)
        if len(batch) == 1:
            return image, _Split(heights[0], vectors[0])
        kept, sizes = np.maximum(heights, 0), np.abs(heights)
        shares = quotient(kept[:, :, None] + kept[:, None], sizes[:, :, None] + sizes[:, None])

        def product(direction: Array) -> Array:
            turned = vectors.mT.conj() @ symmetric_part(direction.reshape(batch.shape)) @ vectors
            return (vectors @ (shares * turned) @ vectors.mT.conj()).ravel()

        return image, Implicit(product)

    def _in_argument(self, name: str, value: Array, at: Projected) -> LinearMap:
        return at.under_shift(column(np.zeros(at.batch.shape) + np.eye(at.batch.shape[-1])))

    def _support_function(self, batch: Array) -> tuple[Array, Array]:
        normals = batch - PSD()._project(batch)
        return normals, self._floor * np.trace(normals, axis1=1, axis2=2)

    def _on_polar(self, batch: Array, slack: Array) -> Array:
        factors = self._automorphism(whole := symmetric_part(batch), slack).factors
        whole *= -factors
        for lift in LIFTS if len(batch) == 1 else ():
            if _is_definite(whole[0], lift):
                return batch - lift * np.eye(batch.shape[-1]) / factors
        return batch + self._outside(whole) / factors

    def _automorphism(self, batch: Array, slack: Array) -> Automorphism:
        """D X D, which has a unit diagonal, unless an entry off the diagonal needs more than that."""
        sizes = np.abs(batch)
        diagonal = sizes.diagonal(0, 1, 2) + (slack.diagonal(0, 1, 2) if np.ndim(slack) else slack)
        least = diagonal.min(axis=1, keepdims=True)
        if not (sizes.max(axis=2) < 2 * np.sqrt(diagonal * least)).all():
            diagonal = needed(diagonal[:, :, None], sizes, diagonal[:, None]).max(axis=2)
        factors = diagonal**-0.5
        return Automorphism(factors[:, :, None] * factors[:, None])

    def _apex(self, batch: Array) -> Array:
        return self._floor * np.eye(batch.shape[-1]) if self._floor else 0.0

    def _outside(self, batch: Array) -> Array:
        return batch - PSD()._project(batch)

    def _excess(self, batch: Array, y: Array, is_even: bool) -> tuple[Array, Array]:
        """The eigenvalues alone take a third of the time."""
        if not is_even:
            return super()._excess(batch, y, is_even)
        whole = symmetric_part(batch)
        excess = np.hypot(last_norms(np.minimum(eigvalsh(whole), 0.0)), last_norms(flat(batch - whole)))
        return excess, excess * last_norms(flat(y))

    def _cone_order(self, shape: Shape) -> int:
        return shape[0]

    def _conic_form(self, cones: Builder, batch: AffineArray) -> None:
        i, j = np.triu_indices(batch.shape[1], 1)
        cones.semidefinite(batch - self._floor * np.eye(batch.shape[1]))
        cones.zero(batch[:, i, j] - batch[:, j, i])

    def _cvxpy_form(self, out: Any) -> list[Any]:
        cp, matrices, n = out.cp, out.points(), out.shape[0]
        mirrored = [cp.upper_tri(matrix) == cp.upper_tri(matrix.T) for matrix in matrices if n > 1]
        floor = out.number("floor") * np.eye(n)
        return [*(matrix >> floor for matrix in matrices), *mirrored]


class HermitianPSD(Set):
    """`PSD` for complex matrices. A point has the real and the imaginary part along its first axis."""

    convex = _of_matrices = True
    _reducibility = 1.0

    def __init__(self, floor: Any = 0) -> None:
        self._whole = PSD(floor)
        self.cone, self._extent = self._whole.cone, self._whole._extent

    def _accept(self, shape: Shape) -> None:
        require_square(shape[1:] if shape[:1] == (2,) else (), "PSD")

    def _project(self, batch: Array) -> Array:
        return _parted(self._whole._project(_joined(batch)))

    def _linearize(self, batch: Array) -> tuple[Array, Derivative]:
        image, derivative = self._whole._linearize(_joined(batch))

        def product(direction: Array) -> Array:
            change = derivative.apply(_joined(direction.reshape(batch.shape)).ravel())
            return _parted(change.reshape(image.shape)).ravel()

        return _parted(image), Implicit(product)

    def _in_argument(self, name: str, value: Array, at: Projected) -> LinearMap:
        return at.under_shift(column(_parted(np.zeros(at.batch[:, 0].shape) + np.eye(at.batch.shape[-1]))))

    def _support_function(self, batch: Array) -> tuple[Array, Array]:
        normals, values = self._whole._support_function(_joined(batch))
        return _parted(normals), values.real

    def _automorphism(self, batch: Array, slack: Array) -> Automorphism:
        factors = self._whole._automorphism(_joined(batch), np.broadcast_to(slack, batch.shape)[:, 0]).factors
        return Automorphism(np.stack([factors, factors], axis=1))

    def _on_polar(self, batch: Array, slack: Array) -> Array:
        return _parted(self._whole._on_polar(_joined(batch), np.broadcast_to(slack, batch.shape)[:, 0]))

    def _apex(self, batch: Array) -> Array:
        return _parted(np.zeros(batch[:, 0].shape) + self._whole._apex(batch))

    def _outside(self, batch: Array) -> Array:
        return _parted(self._whole._outside(_joined(batch)))

    def _cone_order(self, shape: Shape) -> int:
        return 2 * shape[1]

    def _conic_form(self, cones: Builder, batch: AffineArray) -> None:
        a, b = batch[:, 0] - self._whole._floor * np.eye(batch.shape[2]), batch[:, 1]
        cones.semidefinite(concatenate([concatenate([a, -b]), concatenate([b, a])], axis=1))
        (i, j), (k, m) = np.triu_indices(batch.shape[2], 1), np.triu_indices(batch.shape[2])
        cones.zero(concatenate([a[:, i, j] - a[:, j, i], b[:, k, m] + b[:, m, k]]))

    def _cvxpy_form(self, out: Any) -> list[Any]:
        matrices = [out.writer.joined(point) for point in out.points()]
        floor = out.number("floor") * np.eye(out.shape[1])
        return [*(matrix >> floor for matrix in matrices), *(matrix == matrix.H for matrix in matrices)]

    def __repr__(self) -> str:
        return super().__repr__().replace("HermitianPSD", "PSD")


def _is_definite(matrix: Array, lift: float) -> bool:
    lifted = matrix.copy()
    lifted.flat[:: len(matrix) + 1] += lift
    return not scipy.linalg.get_lapack_funcs("potrf", (lifted,))(lifted.T, clean=False, overwrite_a=True)[1]


def _joined(batch: Array) -> Array:
    return batch[:, 0] + 1j * batch[:, 1]


def _parted(matrices: Array) -> Array:
    return np.stack([matrices.real, matrices.imag], axis=1)


def _rebuild(vectors: Array, weights: Array) -> Array:
    """Q diag(max(weights, 0)) Qᵀ for each matrix of a batch, exactly symmetric."""
    factors = vectors * np.sqrt(np.maximum(weights, 0))[:, None]
    if len(factors) == 1 and np.isrealobj(
        factors
    ):  # NumPy sees the transpose, computes one triangle and mirrors it
        return (factors[0] @ factors[0].T)[None]
    return symmetric_part(factors @ factors.mT.conj())


class _Split(Derivative):
    """H ↦ Q (Ω ∘ QᵀHQ) Qᵀ, through the r eigenvectors S on the smaller side of the floor.

    Ω is 1 between eigenvalues above the floor and 0 between those below. So the map, or its complement
    if the smaller side is below, is S Tᵀ + T Sᵀ with the n × r matrix T = Q (W ∘ QᵀHS). See Qi and Sun,
    "A quadratically convergent Newton method for computing the nearest correlation matrix".
    """

    def __init__(self, heights: Array, vectors: Array) -> None:
        above = heights > 0
        self._complement = 2 * np.count_nonzero(above) > len(heights)
        side, sizes = ~above if self._complement else above, np.abs(heights)
        self._vectors, self._side = vectors, np.ascontiguousarray(vectors[:, side])
        self._shares = quotient(sizes[side], sizes[:, None] + sizes[side])
        self._shares[side] = 0.5

    def _partner(self, symmetric: Array) -> Array:
        """T, for a dense or sparse H."""
        turned = self._vectors.T.conj() @ (symmetric @ self._side)
        turned *= self._shares
        return self._vectors @ turned

    def apply(self, direction: Array) -> Array:
        symmetric = symmetric_part(direction.reshape(self._vectors.shape))
        half = self._side @ self._partner(symmetric).T.conj()
        image = half + half.T.conj()
        return (symmetric - image if self._complement else image).ravel()

    def gram(self, rows: SparseArray) -> tuple[Callable[[Array], Array], Array]:
        """Only the entries that `rows` touches are formed. The diagonal is exact for rows that pick Xᵢᵢ."""
        n = len(self._vectors)
        if n <= WHOLE_ORDER:
            return self._small_gram(rows)
        i, j = np.divmod(rows.indices.astype(np.intp), max(n, 1))
        pairs, columns = np.unique(np.minimum(i, j) * n + np.maximum(i, j), return_inverse=True)
        i, j = np.divmod(pairs, max(n, 1))
        # On a symmetric matrix, the rows act through one entry of each pair (i, j), (j, i).
        folded = sp.csr_array((rows.data, columns, rows.indptr), shape=(rows.shape[0], len(pairs)), copy=True)
        folded.sum_duplicates()
        unfolded, apart = folded.T, np.flatnonzero(i != j)
        share = np.where(i == j, 1.0, 0.5)
        sources = np.concatenate([np.arange(len(pairs)), apart])
        places = (np.concatenate([i, j[apart]]), np.concatenate([j, i[apart]]))
        pattern = sp.csr_array((sources + 1, places), shape=(n, n))
        sources = pattern.data - 1

        def product(weights: Array) -> Array:
            entries = share * (unfolded @ weights)
            symmetric = sp.csr_array((entries[sources], pattern.indices, pattern.indptr), shape=(n, n))
            image = _sample(self._side, self._partner(symmetric), i, j)
            return folded @ (entries - image if self._complement else image)

        # Σ Ω_ab Q_ia² Q_jb²: the terms that are left out have mixed signs and mostly cancel.
        squares = _sample(self._side**2, self._vectors**2 @ self._shares, i, j)
        squares = np.clip(1 - squares if self._complement else squares, 0, 1)
        return product, folded.power(2) @ (share * squares)

    def dense_gram(self, rows: Array) -> Array:
        """⟨Bᵢ, S Tⱼᵀ + Tⱼ Sᵀ⟩ = 2⟨QᵀBᵢS, W ∘ QᵀBⱼS⟩."""
        n, m = len(self._vectors), len(rows)
        whole = symmetric_part(rows.reshape(m, n, n))
        turned = (self._vectors.T @ (whole.reshape(m * n, n) @ self._side).reshape(m, n, -1)).reshape(m, -1)
        matrix = (turned * (2 * self._shares.ravel())) @ turned.T
        return whole.reshape(m, -1) @ rows.T - matrix if self._complement else matrix

    def _small_gram(self, rows: SparseArray) -> tuple[Callable[[Array], Array], Array]:
        n, (m, size) = len(self._vectors), rows.shape
        owners, columns, entries = np.repeat(np.arange(m), np.diff(rows.indptr)), rows.indices, rows.data

        def product(weights: Array) -> Array:
            image = self.apply(
                np.bincount(columns, entries * weights[owners], size).astype(float, copy=False)
            )
            return np.bincount(owners, entries * image[columns], m)

        half = self._side**2 @ (self._vectors**2 @ self._shares).T
        squares = np.clip(1 - half - half.T if self._complement else half + half.T, 0, 1)
        squares *= (1 + np.eye(n)) / 2
        return product, np.bincount(owners, entries**2 * squares.ravel()[columns], m).astype(
            float, copy=False
        )


def _sample(left: Array, right: Array, i: Array, j: Array) -> Array:
    """The entries (i, j) of L Rᵀ + R Lᵀ."""
    n, rank = left.shape
    if np.array_equal(i, j):
        return 2 * dots(left, right)[i]
    if SAMPLED * len(i) > n * n:
        full = left @ right.T
        return full[i, j] + full[j, i]
    entries, step = np.empty(len(i)), max(CHUNK // max(rank, 1), 1)
    for start in range(0, len(i), step):
        a, b = i[start : start + step], j[start : start + step]
        entries[start : start + step] = dots(left[a], right[b]) + dots(left[b], right[a])
    return entries
