"""The sums over the entries of x under a weighted distance, in compiled passes.

There the residual r moves the answer by at most ‖r‖ in the distance's metric, and the value by ½‖r‖², so no solve is
ever needed. A projection's whole solve may cost only a few passes over x, so its check must not cost dozens.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from nearpoint.core.data import Array, read_only
from nearpoint.core.forms import Program
from nearpoint.core.jit import formula, kernel
from nearpoint.verify.rules import (
    ROUNDING,
    credit,
    entry_size,
    relative_residual,
    residual_cost,
    residual_rounding,
    violation_scale,
)


class Entries(NamedTuple):
    """The objective ½ Σ weights·(x − center)² + linear·x between its bounds. An array of length 1 stands for all."""

    center: Array
    weights: Array
    linear: Array
    lower: Array
    upper: Array


def packed(entries: Array) -> Array:
    """As kernels take it: always of one type, so that they are compiled once."""
    entries = np.asarray(entries, float).reshape(-1)
    return read_only(entries if entries.strides[0] else entries[:1])


NOTHING, UNBOUNDED = packed(0.0), (packed(-math.inf), packed(math.inf))


def entries_of(program: Program) -> Entries:
    goal, box = program.objective, program.box
    sides = (
        UNBOUNDED
        if box is None
        else program.memo.get("packed bounds", (box,), lambda: (packed(box.lower), packed(box.upper)))
    )
    return Entries(
        packed(goal.center),
        packed(goal.weights),
        NOTHING if goal.linear is None else packed(goal.linear),
        *sides,
    )


@formula
def at(entries: Array, j: int) -> float:
    return entries[j * (len(entries) > 1)]  # type: ignore[no-any-return]


@formula
def sizes(
    entries: Entries, x: Array, subgradient_terms: Array, tol: float
) -> tuple[float, float, float, float, float]:
    """The value and its size, the norm of the gradient, the largest entry, and the slack up to which an entry rests.

    An entry that rests at its bound takes no part in the gradient or the largest entry. Lengths are in the metric.
    """
    resting = 0.0
    for j in range(len(x)):
        if at(entries.lower, j) < x[j] < at(entries.upper, j):
            resting = max(resting, x[j] * x[j] * at(entries.weights, j))
    value, pinned, size, gradient_norm, top, resting = 0.0, 0.0, 0.0, 0.0, 0.0, tol * tol * resting
    for j in range(len(x)):
        offset, weight, linear = x[j] - at(entries.center, j), at(entries.weights, j), at(entries.linear, j)
        slack = min(x[j] - at(entries.lower, j), at(entries.upper, j) - x[j])
        term = weight * offset * offset / 2 + linear * x[j]
        if slack <= 0:  # summed apart, since a huge one would round each later term
            pinned += term
        else:
            value += term
            size += entry_size(offset, weight, linear, x[j], slack)
        if slack * slack * weight > resting:
            gradient_norm += (abs(weight * offset + linear) + at(subgradient_terms, j)) ** 2 / weight
            top = max(top, x[j] * x[j] * weight)
    return value + pinned, size, math.sqrt(gradient_norm), math.sqrt(top), math.sqrt(resting)


@formula
def residuals(
    entries: Entries,
    x: Array,
    aty: Array,
    terms: Array,
    held: Array,
    scales: tuple[float, float, float, float, float],
) -> tuple[float, float, float, float]:
    """The relative dual residual and its cost, the multipliers' credit, and the rounding of the quadratic.

    `aty` is Σ Aᵀy and `terms` Σ |A|ᵀ|y|. `held`, which must be 0, gets the bounds' multipliers.
    """
    gradient, top, resting, reach, tol = scales
    multiplier_norm, data_terms, slopes = 0.0, 0.0, 0.0
    for j in range(len(x)):
        weight, slack = at(entries.weights, j), min(x[j] - at(entries.lower, j), at(entries.upper, j) - x[j])
        if slack * slack * weight > resting * resting:
            multiplier_norm += at(terms, j) ** 2 / weight
            data_terms += weight * (abs(x[j]) + abs(at(entries.center, j))) ** 2
            slopes += at(entries.linear, j) ** 2 / weight
    gradient_terms = math.sqrt(data_terms + slopes)
    share = credit(gradient + ROUNDING * gradient_terms, math.sqrt(multiplier_norm))
    cost, misfit = 0.0, 0.0
    for j in range(len(x)):
        weight, linear = at(entries.weights, j), at(entries.linear, j)
        quadratic = weight * (x[j] - at(entries.center, j))
        residual = quadratic + linear + at(aty, j)
        room = x[j] - at(entries.lower, j) if residual > 0 else at(entries.upper, j) - x[j]
        if room == 0:
            held[j] = -residual
            continue
        cost += residual_cost(
            residual, residual_rounding(abs(quadratic) + abs(linear), at(terms, j), share), weight, room
        )
        unit = 1 / math.sqrt(weight)
        if room <= tol * violation_scale(abs(x[j]), 0.0, top * unit, reach * unit, tol):
            held[j] = -residual
        else:
            misfit += residual * residual / weight
    dual = relative_residual(
        math.sqrt(misfit), gradient, gradient_terms + share * math.sqrt(multiplier_norm), tol
    )
    return dual, cost, share, ROUNDING**2 * data_terms / 2


compiled_sizes, compiled_residuals = kernel(sizes), kernel(residuals)
