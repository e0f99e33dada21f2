"""Norms of vectors and of matrices."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from nearpoint.core.cones import AffineArray, Builder
from nearpoint.core.data import TINY, Array
from nearpoint.core.traits import Traits
from nearpoint.functions.base import Function, complement, within_kink
from nearpoint.functions.piecewise import Max
from nearpoint.linalg.dense import svd, svdvals
from nearpoint.sets.interface import (
    Derivative,
    bound_norms,
    bound_singular_values,
    dual_order,
    linearize_ball,
    norms,
    project_ball,
    spectral_map,
)


class Norm(Function):
    """‖u‖ₚ. By Moreau's identity its prox is what a projection on the dual ball leaves."""

    traits = Traits(infimum=0.0, homogeneous=True, is_loss=True, monotone="outward")
    data_count = 1

    def __init__(self, p: float) -> None:
        self.p, self.dual = float(p), dual_order(p)
        facets = (1.0, -1.0) if p in (1, math.inf) else ()
        self.traits = self.traits._replace(norm=self.p, facets=facets, shared_bound=p == math.inf)

    def values(self, rows: Array) -> Array:
        return norms(rows, self.p)

    def gradients(self, rows: Array) -> Array:
        if self.p == math.inf:
            return np.sign(rows) * Max().gradients(np.abs(rows))
        return np.sign(rows) * (np.abs(rows) / np.maximum(self.values(rows), TINY)[:, None]) ** (self.p - 1)

    def dual_radius(self, rows: Array, slopes: Array, budget: Array) -> Array:
        if self.p != 2:
            return super().dual_radius(rows, slopes, budget)
        return within_kink(1 - norms(slopes, 2)[:, None], norms(rows, 2)[:, None], budget)

    def prox(self, rows: Array, steps: Array) -> Array:
        return rows - self.shrinkage(rows, steps)

    def shrinkage(self, rows: Array, steps: Array) -> Array:
        return project_ball(rows, steps, self.dual)

    def linearize(self, rows: Array, steps: Array) -> tuple[Array, Derivative]:
        image, derivative = linearize_ball(rows, steps, self.dual)
        return rows - image, complement(derivative)

    def epigraph(self, cones: Builder, rows: AffineArray) -> AffineArray:
        if self.traits.facets:
            return super().epigraph(cones, rows)
        bounds = cones.variables(len(rows))
        bound_norms(cones, rows, self.p, bounds)
        return bounds

    @classmethod
    def suits(cls, run: int, *data: float) -> bool:
        return data[0] >= 1

    @classmethod
    def cvxpy_form(cls, out: Any, operand: Any, *data: Any) -> Any:
        return out.norms(operand, data[0])


class Abs(Norm):
    """|u|."""

    traits = Traits(entrywise=True, infimum=0.0, homogeneous=True, is_loss=True, monotone="outward", norm=1.0)
    data_count = 0

    def __init__(self) -> None:
        super().__init__(1.0)

    @classmethod
    def suits(cls, run: int, *data: float) -> bool:
        return True

    @classmethod
    def cvxpy_form(cls, out: Any, operand: Any, *data: Any) -> Any:
        return out.cp.abs(operand)


class Modulus(Norm):
    """|z|, for a run that holds the two parts of z."""

    data_count = 0

    def __init__(self) -> None:
        super().__init__(2.0)

    @classmethod
    def suits(cls, run: int, *data: float) -> bool:
        return run in (0, 2)

    @classmethod
    def cvxpy_form(cls, out: Any, operand: Any, *data: Any) -> Any:
        return out.norms(operand, 2)


class Nuclear(Function):
    """The sum of the singular values of a matrix with `height` rows."""

    traits = Traits(infimum=0.0, homogeneous=True, schatten=1.0)
    data_count = 1
    p = 1.0

    def __init__(self, height: float) -> None:
        self.height = int(height)

    def cone_order(self, run: int) -> int:
        return self.height + run // max(self.height, 1)

    def _matrices(self, rows: Array) -> Array:
        return rows.reshape(len(rows), self.height, -1)

    def values(self, rows: Array) -> Array:
        if not np.isfinite(rows).all():
            return np.full(len(rows), np.nan)
        return norms(svdvals(self._matrices(rows)), self.p)

    def gradients(self, rows: Array) -> Array:
        left, spectrum, right = svd(self._matrices(rows))
        return ((left * Norm(self.p).gradients(spectrum)[:, None, :]) @ right).reshape(rows.shape)

    def prox(self, rows: Array, steps: Array) -> Array:
        left, spectrum, right = svd(self._matrices(rows))
        return ((left * Norm(self.p).prox(spectrum, steps)[:, None, :]) @ right).reshape(rows.shape)

    def linearize(self, rows: Array, steps: Array) -> tuple[Array, Derivative]:
        image, derivative = spectral_map(self._matrices(rows), lambda s: Norm(self.p).linearize(s, steps))  # type: ignore[arg-type, return-value]
        return image.reshape(rows.shape), derivative

    def epigraph(self, cones: Builder, rows: AffineArray) -> AffineArray:
        bounds = cones.variables(len(rows))
        bound_singular_values(cones, self._matrices(rows), self.p, bounds)
        return bounds

    @classmethod
    def suits(cls, run: int, *data: float) -> bool:
        return not run or (data[0] >= 1 and data[0].is_integer() and not run % data[0])

    @classmethod
    def cvxpy_form(cls, out: Any, operand: Any, *data: Any) -> Any:
        norm, height = out.cp.normNuc if cls.p == 1 else out.cp.sigma_max, int(data[0])
        matrices = out.slices(operand, (height, operand.shape[1] // height))
        return out.cp.hstack([norm(matrix) for matrix in matrices])


class Spectral(Nuclear):
    """The largest singular value of a matrix with `height` rows."""

    traits = Traits(infimum=0.0, homogeneous=True, schatten=math.inf)
    p = math.inf
