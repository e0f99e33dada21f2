"""The exponential and the logarithm."""

from __future__ import annotations

from typing import Any

import numpy as np

from nearpoint.cones import AffineArray, Builder
from nearpoint.data import Array
from nearpoint.functions.base import Entrywise


class Exp(Entrywise, saved="exp"):
    """eᵘ."""

    template, latex, monotone, infimum = "exp({})", r"\exp(#1)", "up", 0.0
    value = gradients = curvature = staticmethod(np.exp)  # type: ignore[assignment]

    def prox(self, rows: Array, steps: Array) -> Array:
        from scipy.special import wrightomega

        log_step = np.log(steps[:, None])
        fall = wrightomega(rows + log_step)
        return np.where(fall > 1, np.log(fall) - log_step, rows - fall)

    def epigraph(self, cones: Builder, rows: AffineArray) -> AffineArray:
        bounds = cones.variables(len(rows))
        cones.exponential(rows[:, 0], 1.0, bounds)
        return bounds

    @classmethod
    def cvxpy_form(cls, out: Any, operand: Any, *data: Any) -> Any:
        return out.cp.exp(operand)


class NegatedLog(Entrywise, saved="negated_log"):
    """−log u."""

    template, latex, monotone, domain = "-log({})", r"-\log(#1)", "down", "open"

    def value(self, u: Array) -> Array:
        return -np.log(np.maximum(u, 0.0))

    def gradients(self, rows: Array) -> Array:
        return -1 / rows

    def curvature(self, u: Array) -> Array:
        return u**-2.0

    def prox(self, rows: Array, steps: Array) -> Array:
        larger = (np.abs(rows) + np.hypot(rows, 2 * np.sqrt(steps[:, None]))) / 2
        return np.where(rows >= 0, larger, steps[:, None] / larger)

    def epigraph(self, cones: Builder, rows: AffineArray) -> AffineArray:
        bounds = cones.variables(len(rows))
        cones.exponential(-bounds, 1.0, rows[:, 0])
        return bounds

    @classmethod
    def cvxpy_form(cls, out: Any, operand: Any, *data: Any) -> Any:
        return -out.cp.log(operand)
