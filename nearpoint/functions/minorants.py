"""Affine minorants, which stand in for the conjugate of a function that is known by its subgradients."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from nearpoint.core.data import EPS, TINY, Array, norm

Oracle = Callable[[Array], tuple[float, Array]]  # the value and a subgradient at a point

SECANT_TRIES = 8


class Cut(NamedTuple):
    """With a multiplier y, the affine minorant  weight · h(u) ≥ y·u − intercept  of a function h.

    It is a mean of tangents. `sources` holds the share and the point of each, from which a checker makes it anew.
    """

    weight: float
    intercept: float
    sources: Sequence[tuple[float, Array]] = ()

    def times(self, factor: float) -> Cut:
        return Cut(factor * self.weight, factor * self.intercept, self.sources)


class Minorant(NamedTuple):
    y: Array
    height: float  # at the point
    terms: Array  # Σ|terms| of y, a mean of subgradients
    cut: Cut


def minorant(oracle: Oracle, point: Array, y: Array, cut: Cut | None, is_level_set: bool) -> Minorant:
    """The one whose slope is nearer to y: the tangent at the point, or a method's cut.

    The cut is made anew from the function, at the points that it names. Nothing else of it is believed.
    """
    level, slope = oracle(point)
    weight = max(float(y @ slope), 0.0) / (float(slope @ slope) or 1.0) if is_level_set else 1.0
    found = [(weight, weight * slope, weight * level, np.abs(weight * slope), [(1.0, point)])]
    if cut is not None and (sources := [(share, at) for share, at in cut.sources if share > 0]):
        weight, total = max(cut.weight, 0.0) * y.any() if is_level_set else 1.0, sum(s for s, _ in sources)
        mean, terms, height = np.zeros_like(y), np.zeros_like(y), 0.0
        for share, at in sources:
            (value, tangent), part = oracle(at), weight * share / total
            mean, terms = mean + part * tangent, terms + part * np.abs(tangent)
            height += part * (value + float(tangent @ (point - at)))
        found.append((weight, mean, height, terms, sources))
    weight, slope, height, terms, sources = min(found, key=lambda one: norm(one[1] - y))
    return Minorant(slope, height, terms, Cut(weight, float(slope @ point) - height, sources))


def secant(oracle: Oracle, point: Array, rise: float) -> Callable[[Array], Array]:
    """Products with the Hessian, by differences over a step whose curvature adds about `rise` to the value.

    A product is 0 unless half the step changes the gradient by half as much, since a kink is no curvature.
    """
    slope = oracle(point)[1]

    def product(direction: Array) -> Array:
        t = EPS**0.25 * (norm(point) or 1.0) / (norm(direction) or np.inf)
        for _ in range(SECANT_TRIES if t else 0):
            change = oracle(point + t * direction)[1] - slope
            found = t * float(direction @ change)
            if rise / 10 <= found <= 10 * rise:
                half = oracle(point + t / 2 * direction)[1] - slope
                if abs(2 * t * float(direction @ half) - found) <= found / 10:
                    return change / t
                break
            t *= min(max((rise / max(found, TINY)) ** 0.5, 1e-4), 1e4) if np.isfinite(found) else 1e-2
        return np.zeros_like(direction)

    return product
