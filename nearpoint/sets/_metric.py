"""The metric cone, whose n³/2 triangle inequalities are scanned and never written out."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import scipy.sparse as sp

from nearpoint.core import limits
from nearpoint.core.data import Array, Shape
from nearpoint.core.jit import formula, lean_kernel
from nearpoint.sets._base import Rows
from nearpoint.sets._common import bound_rows, pair_rows, require_square, rows_between, symmetric_part
from nearpoint.sets._derivative import Derivative, Implicit
from nearpoint.sets._separated import Cuts, Separated

BAND = 16  # rows that are scanned together, so that each row of the matrix is read from memory once for all of them
GROUP = 4  # third points that are tried in one pass, so that the shortest way is seldom stored
THREADED = 300  # points, from which the scan is worth a second core


class Metric(Separated):
    """Symmetric matrices with a zero diagonal, and d[i, j] ≤ d[i, k] + d[k, j] for all i, j and k."""

    cone = polyhedral = _of_matrices = _keeps_symmetry = _is_exhaustive = True

    def _accept(self, shape: Shape) -> None:
        require_square(shape, "Metric")

    def _known_rows(self, shape: Shape) -> list[Rows]:
        n = shape[0]
        i, j = np.triu_indices(n, 1)
        return [
            bound_rows(0.0, np.where(np.eye(n, dtype=bool), 0.0, math.inf), shape),
            rows_between(pair_rows(i * n + j, j * n + i, -1.0, n * n), 0.0, 0.0),
        ]

    def _separate(self, point: Array) -> Cuts:
        """For each pair, its most violated triangle. Only the upper triangle of the matrix is read."""
        n, lengths = len(point), _mirrored(point)
        thirds = np.full((n, n), -1, np.int32)

        def scan(first: int) -> None:
            limits.look(BAND * n * n / GROUP)
            _scan(lengths, first, np.empty((BAND, n)), np.empty((BAND, n), np.intp), thirds)

        limits.in_threads(scan, range(0, n, BAND), limits.array_threads() if n >= THREADED else 1)
        index: Any = np.int32 if n * n < 2**31 // 3 else np.int64
        i, j = (part.astype(index) for part in np.nonzero(thirds >= 0))
        k = thirds[i, j]
        others = [np.minimum(end, k) * n + np.maximum(end, k) for end in (i, j)]
        entries = np.tile([1.0, -1.0, -1.0], len(k)), np.column_stack([i * n + j, *others]).ravel()
        matrix = sp.csr_array((*entries, 3 * np.arange(len(k) + 1, dtype=index)), shape=(len(k), n * n))
        return Cuts(matrix, np.zeros(len(k)))

    def _project(self, batch: Array) -> Array:
        return np.maximum(_mirrored(super()._project(np.triu(symmetric_part(batch), 1))), 0.0)

    def _linearize(self, batch: Array) -> tuple[Array, Derivative]:
        image, derivative = super()._linearize(np.triu(symmetric_part(batch), 1))
        is_free = (image >= 0) | (batch.shape[-1] > 2)  # two points have no triangle to keep them apart

        def product(direction: Array) -> Array:
            upper = np.triu(symmetric_part(direction.reshape(batch.shape)), 1)
            return _mirrored(is_free * derivative.apply(upper.ravel()).reshape(batch.shape)).ravel()

        return np.maximum(_mirrored(image), 0.0), Implicit(product)

    def _cvxpy_form(self, out: Any) -> list[Any]:
        stated = []
        for d in out.points():
            stated += [d == d.T, out.cp.diag(d) == 0]
            stated += [d <= d[:, k : k + 1] + d[k : k + 1, :] for k in range(d.shape[0])]
        return stated


def _mirrored(matrices: Array) -> Array:
    """The symmetric matrices with these entries above a zero diagonal."""
    upper = np.triu(matrices, 1)
    return upper + upper.mT


@formula
def _shorten(d: Array, i: int, k: int, shortest: Array, groups: Array) -> None:
    """The ways from i to each later point through one group of third points. The loop vectorises."""
    last, after = len(d) - 1, i + 1
    a, b, c, e = (
        d[k, after:],
        d[min(k + 1, last), after:],
        d[min(k + 2, last), after:],
        d[min(k + 3, last), after:],
    )
    s, t, u, v = d[i, k], d[i, min(k + 1, last)], d[i, min(k + 2, last)], d[i, min(k + 3, last)]
    for j in range(len(a)):
        p, q, r, w = s + a[j], t + b[j], u + c[j], v + e[j]
        p, r = p if p < q else q, r if r < w else w
        p = p if p < r else r
        old, group = shortest[j], groups[j]
        shortest[j], groups[j] = p if p < old else old, k if p < old else group


@lean_kernel
def _scan(d: Array, first: int, shortest: Array, groups: Array, thirds: Array) -> None:
    """For i in a band and j > i, the k with the least d[i, k] + d[k, j], if that is below d[i, j]."""
    n, end = len(d), min(first + BAND, len(d))
    for i in range(first, end):
        for j in range(n - i - 1):
            shortest[i - first, j], groups[i - first, j] = d[i, i + 1 + j], -1
    for k in range(0, n, GROUP):
        for i in range(first, end):
            _shorten(d, i, k, shortest[i - first], groups[i - first])
    for i in range(first, end):
        for j in range(i + 1, n):
            group, least = groups[i - first, j - i - 1], d[i, j]
            for k in range(group, min(group + GROUP, n) if group >= 0 else group):
                if d[i, k] + d[j, k] < least:
                    least, thirds[i, j] = d[i, k] + d[j, k], k
