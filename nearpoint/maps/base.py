"""What every linear map offers."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from nearpoint.core.data import Array, SparseArray, frozen, norm, with_entries
from nearpoint.core.limits import look, stoppable
from nearpoint.linalg.dense import eigvalsh

EXACT_NORM_SIDE = 24  # up to this side the Gram matrix costs no more than Lanczos does
LANCZOS_STEPS = 16
NORM_MARGIN = 1.02  # Lanczos estimates from below
FILL = 4  # a map is worth writing out when that costs at most this many times its own storage
WRITING = 80  # multiplications that writing an entry out takes as long as
SMALL = 50_000  # entries that are always worth writing out


class LinearMap(ABC):
    """A map between flat float64 vectors. Results may alias the argument: never write into them.

    Every sparse matrix that a map keeps is frozen, so others may share its arrays.
    """

    shape: tuple[int, int]
    kind: str
    entries: float  # nonzeros when written out, estimated; infinite for a matrix-free map
    cost: float  # multiplications in one product

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Pickling and copying make arrays writable again."""
        vars(self).update({name: frozen(part) if sp.issparse(part) else part for name, part in state.items()})

    @abstractmethod
    def matvec(self, x: Array) -> Array:
        """A x."""

    @abstractmethod
    def rmatvec(self, y: Array) -> Array:
        """Aᵀ y."""

    def add_rmatvec(self, y: Array, total: Array) -> None:
        """Add Aᵀ y to `total` in place."""
        total += self.rmatvec(y)

    def matmat(self, columns: Array) -> Array:
        """A X for a dense matrix X."""
        out = np.empty((self.shape[0], columns.shape[1]))
        for k in range(columns.shape[1]):
            out[:, k] = self.matvec(np.ascontiguousarray(columns[:, k]))
        return out

    @abstractmethod
    def _absolute(self) -> LinearMap: ...

    @abstractmethod
    def _sparse(self) -> SparseArray: ...

    @cached_property
    def absolute(self) -> LinearMap:
        """A map that bounds |A| entry by entry: the size of the terms that a product adds up."""
        return self._absolute()

    @cached_property
    def squared(self) -> LinearMap:
        """The map of the squared entries. If they cannot be written out, one with about the same sums."""
        return self._squared()

    def _squared(self) -> LinearMap:
        from nearpoint.maps import Matrix, Product

        if self.explicit:
            return Matrix(with_entries(self.sparse, self.sparse.data**2))
        rows, columns = self.row_norms**2, self.column_norms**2
        return Product(Matrix(rows[:, None]), Matrix(columns[None, :] / (columns.sum() or 1.0)))

    @cached_property
    def sparse(self) -> SparseArray:
        """The map written out in CSR form. Ask `explicit` first."""
        look(self.entries if self.entries < math.inf else self.cost)
        is_long = not self.explicit and self.entries < math.inf
        return frozen(stoppable(WRITING * self.entries, self._sparse) if is_long else self._sparse())

    def triplets(self) -> tuple[Array, Array, Array]:
        """The rows, columns and values of its entries, in any order. A small map lists them faster than SciPy would."""
        matrix = self.sparse
        return np.arange(self.shape[0]).repeat(np.diff(matrix.indptr)), matrix.indices, matrix.data

    def dense(self) -> Array:
        """The map written out as an array."""
        return self.sparse.toarray()

    @property
    def explicit(self) -> bool:
        """Whether writing the map out costs about as much as the map itself."""
        return self.entries <= max(FILL * (self.cost + sum(self.shape)), SMALL)

    def columns(self, index: Array) -> SparseArray:
        """The given columns, as a sparse matrix."""
        return self._by_column[:, index]

    @cached_property
    def _by_column(self) -> SparseArray:
        return frozen(self.sparse.tocsc())

    @property
    def T(self) -> LinearMap:
        return Transposed(self)

    @cached_property
    def row_norms(self) -> Array:
        """The Euclidean norm of each row; estimated by random probes when the map is not explicit."""
        if self.explicit:
            return np.sqrt(self.squared.matvec(np.ones(self.shape[1])))
        probes = np.random.default_rng(0).standard_normal((8, self.shape[1]))
        return np.sqrt(np.mean([self.matvec(probe) ** 2 for probe in probes], axis=0))

    @cached_property
    def column_norms(self) -> Array:
        """The same for each column."""
        return self.T.row_norms

    @cached_property
    def row_sums(self) -> Array:
        """A bound on the sum of each row's magnitudes."""
        return self.absolute.matvec(np.ones(self.shape[1]))

    @cached_property
    def norm(self) -> float:
        """The spectral norm: exact for small or simple maps, else an estimate with a margin."""
        return self._norm()

    def _norm(self) -> float:
        m, n = self.shape
        side = min(m, n)
        first, second = (self.rmatvec, self.matvec) if m <= n else (self.matvec, self.rmatvec)
        if side == 0:
            return 0.0
        if side <= EXACT_NORM_SIDE:
            gram = np.array([second(first(unit)) for unit in np.eye(side)])
            return math.sqrt(max(eigvalsh(gram)[-1], 0.0))
        vector = np.random.default_rng(0).standard_normal(side)
        vector /= norm(vector)
        previous, diagonal, beside = vector, [], [0.0]
        for _ in range(LANCZOS_STEPS):
            image = second(first(vector)) - beside[-1] * previous
            diagonal.append(float(image @ vector))
            image -= diagonal[-1] * vector
            beside.append(norm(image))
            if beside[-1] <= 1e-10 * diagonal[0]:  # an invariant subspace: the estimate is exact
                margin = 1.0
                break
            previous, vector, margin = vector, image / beside[-1], NORM_MARGIN
        return math.sqrt(margin * max(scipy.linalg.eigvalsh_tridiagonal(diagonal, beside[1:-1])[-1], 0.0))

    def operator(self) -> Any:
        """The map as a `scipy.sparse.linalg.LinearOperator`."""
        from scipy.sparse.linalg import LinearOperator

        return LinearOperator(
            self.shape,
            matvec=lambda x: np.array(self.matvec(np.asarray(x, float).ravel())),
            rmatvec=lambda y: np.array(self.rmatvec(np.asarray(y, float).ravel())),
            dtype=float,
        )


class Transposed(LinearMap):
    """Aᵀ."""

    def __init__(self, inner: LinearMap) -> None:
        self.inner, self.shape, self.kind = inner, inner.shape[::-1], inner.kind
        self.entries, self.cost = inner.entries, inner.cost

    def matvec(self, x: Array) -> Array:
        return self.inner.rmatvec(x)

    def rmatvec(self, y: Array) -> Array:
        return self.inner.matvec(y)

    @property
    def T(self) -> LinearMap:
        return self.inner

    def _absolute(self) -> LinearMap:
        return self.inner.absolute.T

    @property
    def explicit(self) -> bool:
        return self.inner.explicit

    def _squared(self) -> LinearMap:
        return self.inner.squared.T

    def _sparse(self) -> SparseArray:
        return self.inner.sparse.T.tocsr()

    def _norm(self) -> float:
        return self.inner.norm
