"""Functions of the eigenvalues of a square matrix's symmetric part. A run holds the matrix by rows."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from nearpoint.core.cones import AffineArray, Builder, concatenate, triangle_places
from nearpoint.core.data import EPS, Array
from nearpoint.core.traits import Traits
from nearpoint.functions.base import Function
from nearpoint.functions.entropy import NegatedEntropy
from nearpoint.functions.exponential import NegatedLog
from nearpoint.functions.piecewise import Max
from nearpoint.linalg.dense import eigh, eigvalsh
from nearpoint.sets.interface import Derivative, Implicit, LowRank, symmetric_part


def _squares(rows: Array) -> Array:
    side = math.isqrt(rows.shape[1])
    return rows.reshape(len(rows), side, side)


def _rebuilt(vectors: Array, spectra: Array) -> Array:
    return symmetric_part((vectors * spectra[:, None]) @ vectors.mT)


class _OfEigenvalues(Function):
    """`inner` acts on the eigenvalues, and is summed over them if it is entrywise.

    See Lewis, "Convex analysis on the Hermitian matrices".
    """

    inner: Function

    def _runs(self, spectra: Array) -> Array:
        return spectra.reshape(-1, 1) if self.inner.traits.entrywise else spectra

    def _steps(self, spectra: Array, steps: Array) -> Array:
        return np.repeat(steps, spectra.shape[1]) if self.inner.traits.entrywise else steps

    def _decomposed(self, rows: Array) -> tuple[Array, Array]:
        matrices = symmetric_part(_squares(rows))
        if not np.isfinite(matrices).all():
            return np.full(matrices.shape[:2], np.nan), np.full(matrices.shape, np.nan)
        spectra, vectors = eigh(matrices)
        return spectra, vectors

    def _spectra(self, rows: Array) -> Array:
        if not np.isfinite(rows).all():
            return self._decomposed(rows)[0]
        return eigvalsh(symmetric_part(_squares(rows)))

    def values(self, rows: Array) -> Array:
        return self.inner.values(self._runs(self._spectra(rows))).reshape(len(rows), -1).sum(axis=1)

    def magnitudes(self, rows: Array) -> Array:
        runs = self._runs(self._spectra(rows))
        return np.abs(self.inner.values(runs)).reshape(len(rows), -1).sum(axis=1)

    def gradients(self, rows: Array) -> Array:
        spectra, vectors = self._decomposed(rows)
        slopes = self.inner.gradients(self._runs(spectra)).reshape(spectra.shape)
        return _rebuilt(vectors, slopes).reshape(rows.shape)

    def conjugate(self, slopes: Array) -> tuple[Array, Array]:
        spectra, vectors = self._decomposed(slopes)
        found = self.inner.conjugate(self._runs(spectra))
        assert found is not None
        change = _rebuilt(vectors, found[0].reshape(spectra.shape) - spectra)
        nearest = (symmetric_part(_squares(slopes)) + change).reshape(slopes.shape)
        return nearest, found[1].reshape(len(slopes), -1).sum(axis=1)

    def _image(self, rows: Array, vectors: Array, mapped: Array) -> Array:
        matrices = _squares(rows)
        return (_rebuilt(vectors, mapped) + (matrices - matrices.mT) / 2).reshape(rows.shape)

    def prox(self, rows: Array, steps: Array) -> Array:
        spectra, vectors = self._decomposed(rows)
        mapped = self.inner.prox(self._runs(spectra), self._steps(spectra, steps))
        return self._image(rows, vectors, mapped.reshape(spectra.shape))

    def linearize(self, rows: Array, steps: Array) -> tuple[Array, Derivative]:
        spectra, vectors = self._decomposed(rows)
        mapped, derivative = self.inner.linearize(self._runs(spectra), self._steps(spectra, steps))
        assert isinstance(derivative, LowRank)
        mapped, index = mapped.reshape(spectra.shape), np.arange(spectra.shape[1])
        s, f, slope = spectra[:, :, None], mapped[:, :, None], derivative.diagonal.reshape(*spectra.shape, 1)
        apart = np.abs(s - s.mT) > EPS**0.5 * (np.abs(s) + np.abs(f))
        shares = np.divide(f - f.mT, s - s.mT, out=(slope + slope.mT) / 2, where=apart & apart.mT).clip(0, 1)

        def product(direction: Array) -> Array:
            change = direction.reshape(vectors.shape)
            core = vectors.mT @ symmetric_part(change) @ vectors
            mixed = shares * core
            mixed[:, index, index] = derivative.apply(core[:, index, index].ravel()).reshape(spectra.shape)
            return (vectors @ mixed @ vectors.mT + (change - change.mT) / 2).ravel()

        return self._image(rows, vectors, mapped), Implicit(product)

    @classmethod
    def suits(cls, run: int, *data: float) -> bool:
        return run > 0 and math.isqrt(run) ** 2 == run

    @staticmethod
    def _matrices(out: Any, operand: Any) -> list[Any]:
        return [(part + part.T) / 2 for part in out.slices(operand, 2 * (math.isqrt(operand.shape[1]),))]


class LambdaMax(_OfEigenvalues):
    """The largest eigenvalue."""

    traits = Traits(homogeneous=True)
    inner = Max()

    def cone_order(self, run: int) -> int:
        return math.isqrt(run)

    def epigraph(self, cones: Builder, rows: AffineArray) -> AffineArray:
        matrices, bounds = _squares(rows), cones.variables(len(rows))
        cones.semidefinite(bounds[:, None, None] * np.eye(matrices.shape[1]) - matrices)
        return bounds

    @classmethod
    def cvxpy_form(cls, out: Any, operand: Any, *data: Any) -> Any:
        return out.cp.hstack([out.cp.lambda_max(matrix) for matrix in cls._matrices(out, operand)])


class NegatedLogDet(_OfEigenvalues):
    """−log det, of a positive definite matrix.

    The small eigenvalues of a covariance in its own units are lost beside the large ones. So it is evaluated at
    unit diagonal, by log det X = log det D⁻¹XD⁻¹ + Σ log Dᵢ².
    """

    traits = Traits(smooth=True, is_curved=True, definite=True)
    inner = NegatedLog()

    @staticmethod
    def _sizes(rows: Array) -> tuple[Array, Array]:
        """DᵢDⱼ in the shape of the rows, and log Dᵢ²."""
        diagonal = np.abs(_squares(rows).diagonal(axis1=1, axis2=2))
        roots = np.sqrt(np.where((diagonal > 0) & (diagonal < math.inf), diagonal, 1.0))
        return (roots[:, :, None] * roots[:, None]).reshape(rows.shape), 2 * np.log(roots)

    def values(self, rows: Array) -> Array:
        sizes, logarithms = self._sizes(rows)
        return super().values(rows / sizes) - logarithms.sum(axis=1)

    def magnitudes(self, rows: Array) -> Array:
        sizes, logarithms = self._sizes(rows)
        return super().magnitudes(rows / sizes) + np.abs(logarithms).sum(axis=1)

    def gradients(self, rows: Array) -> Array:
        sizes, _ = self._sizes(rows)
        return super().gradients(rows / sizes) / sizes

    def conjugate(self, slopes: Array) -> tuple[Array, Array]:
        sizes, logarithms = self._sizes(slopes)
        nearest, values = super().conjugate(slopes / sizes)
        return nearest * sizes, values - logarithms.sum(axis=1)

    def dual_radius(self, rows: Array, slopes: Array, budget: Array) -> Array:
        """A change δ costs ½ tr (Xδ)², and at unit diagonal no eigenvalue of X exceeds its order."""
        return np.sqrt(2 * budget / rows.shape[1]) / self._sizes(rows)[0]

    def hessian(self, rows: Array) -> Derivative:
        inverse = _squares(self.gradients(rows))
        return Implicit(lambda d: (inverse @ symmetric_part(d.reshape(inverse.shape)) @ inverse).ravel())

    def cone_order(self, run: int) -> int:
        return 2 * math.isqrt(run)

    def epigraph(self, cones: Builder, rows: AffineArray) -> AffineArray:
        """det X ≥ Π Zᵢᵢ for a triangular Z with [[X, Z], [Zᵀ, diag Z]] ⪰ 0, and some Z reaches it."""
        matrices = _squares(rows)
        (count, n, _), index = matrices.shape, np.arange(matrices.shape[1])
        full = cones.variables(count, n * (n + 1) // 2)[:, triangle_places(n)]
        lower = full * np.tri(n)
        cones.semidefinite(
            concatenate([concatenate([matrices, lower]), concatenate([lower.mT, full * np.eye(n)])], axis=1)
        )
        return self.inner.epigraph(cones, full[:, index, index].reshape(-1, 1)).reshape(count, n).sum()

    @classmethod
    def cvxpy_form(cls, out: Any, operand: Any, *data: Any) -> Any:
        return out.cp.hstack([-out.cp.log_det(matrix) for matrix in cls._matrices(out, operand)])


class NegatedSpectralEntropy(_OfEigenvalues):
    """tr(X log X), of a positive semidefinite matrix. It is minus von Neumann's entropy."""

    traits = Traits(smooth=True, definite=True)
    inner = NegatedEntropy()

    def _spectra(self, rows: Array) -> Array:
        spectra = super()._spectra(rows)
        return np.where(spectra < -64 * EPS * spectra[:, -1:], spectra, np.maximum(spectra, 0.0))

    def cone_order(self, run: int) -> int:
        return math.isqrt(run)
