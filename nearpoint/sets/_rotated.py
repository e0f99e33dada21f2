"""The second-order cone in light-cone coordinates, which the compiler uses where a model cancels in the plain ones."""

from __future__ import annotations

import math

import numpy as np
import scipy.sparse as sp

from nearpoint.core.cones import AffineArray, Builder, concatenate
from nearpoint.core.data import Array
from nearpoint.sets._base import Set
from nearpoint.sets._derivative import Derivative, LowRank
from nearpoint.sets._norms import NormCone, norms
from nearpoint.sets._scaling import Automorphism, needed

HALF_ROOT = math.sqrt(0.5)


def turned(batch: Array) -> Array:
    """(x, a, b) ↦ (x, (b − a)/√2, (a + b)/√2). It is orthogonal, and its own inverse."""
    a, b = batch[:, -2], batch[:, -1]
    return np.column_stack([batch[:, :-2], HALF_ROOT * (b - a), HALF_ROOT * (a + b)])


class RotatedCone(Set):
    """{(x, a, b) : ‖x‖² ≤ 2ab, a ≥ 0, b ≥ 0}. `turned` maps it onto `NormCone()`."""

    convex = cone = True
    _reducibility = 1.0

    def _project(self, batch: Array) -> Array:
        image = turned(NormCone()._project(turned(batch)))
        # Turning has cost the smaller of a and b its digits, which the boundary's equation gives back.
        squares, larger = norms(image[:, :-2], 2) ** 2 / 2, image[:, -2:].max(axis=1)
        smaller = squares / np.where(larger > 0, larger, 1.0)
        image[np.arange(len(image)), image.shape[1] - 2 + image[:, -2:].argmin(axis=1)] = smaller
        a, b = batch[:, -2], batch[:, -1]
        is_inside = (a >= 0) & (b >= 0) & (norms(batch[:, :-2], 2) ** 2 <= 2 * a * b)
        return np.where(is_inside[:, None], batch, image)

    def _linearize(self, batch: Array) -> tuple[Array, Derivative]:
        derivative = NormCone()._linearize(turned(batch))[1]
        assert (
            isinstance(derivative, LowRank)
            and derivative.vectors is not None
            and derivative.weights is not None
        )
        # The diagonal differs in the last two entries, so one of them becomes a vector of its own.
        scales, width = derivative.diagonal.reshape(batch.shape).copy(), batch.shape[1]
        extra, scales[:, -2] = scales[:, -2] - scales[:, -1], scales[:, -1]
        picks = sp.eye_array(batch.size, format="csr")[width - 2 :: width]
        turn = sp.kron(sp.eye_array(len(batch)), sp.block_diag([sp.eye_array(width - 2), turned(np.eye(2))]))
        vectors = sp.csr_array(sp.vstack([derivative.vectors, picks]) @ turn)
        return self._project(batch), LowRank(
            scales.ravel(), vectors, np.concatenate([derivative.weights, extra])
        )

    def _automorphism(self, batch: Array, slack: Array) -> Automorphism:
        """A hyperbolic rotation, times a factor."""
        sizes, length = np.abs(batch) + slack, HALF_ROOT * norms(batch[:, :-2], 2)
        a, b = needed(sizes[:, -2], length, sizes[:, -1]), needed(sizes[:, -1], length, sizes[:, -2])
        sizes[:, :-2], sizes[:, -2], sizes[:, -1] = np.sqrt(a * b)[:, None], a, b
        return Automorphism(1 / sizes)

    def _conic_form(self, cones: Builder, batch: AffineArray) -> None:
        a, b = batch[:, -2], batch[:, -1]
        cones.second_order(concatenate([batch[:, :-2], (HALF_ROOT * (b - a))[:, None]]), HALF_ROOT * (a + b))
