"""The sums over the entries of x under a weighted distance, in compiled passes.

There the residual r moves the answer by at most ‖r‖ in the distance's metric, and the value by ½‖r‖², so no solve is
ever needed. A projection's whole solve may cost only a few passes over x, so its check must not cost dozens.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from nearpoint.data import Array, read_only
from nearpoint.forms import Program
from nearpoint.jit import formula, kernel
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
def sizes(own: Entries, x: Array, pull: Array, tol: float) -> tuple[float, float, float, float, float]:
    """The value and its size, the norm of the gradient, the largest entry, and the slack up to which an entry rests.

    An entry that rests at its bound takes no part in the gradient or the largest entry. Lengths are in the metric.
    """
    resting = 0.0
    for j in range(len(x)):
        if at(own.lower, j) < x[j] < at(own.upper, j):
            resting = max(resting, x[j] * x[j] * at(own.weights, j))
    value, pinned, size, force, top, resting = 0.0, 0.0, 0.0, 0.0, 0.0, tol * tol * resting
    for j in range(len(x)):
        offset, weight, linear = x[j] - at(own.center, j), at(own.weights, j), at(own.linear, j)
        slack = min(x[j] - at(own.lower, j), at(own.upper, j) - x[j])
        term = weight * offset * offset / 2 + linear * x[j]
        if slack <= 0:  # summed apart, since a huge one would round each later term
            pinned += term
        else:
            value += term
            size += entry_size(offset, weight, linear, x[j], slack)
        if slack * slack * weight > resting:
            force += (abs(weight * offset + linear) + at(pull, j)) ** 2 / weight
            top = max(top, x[j] * x[j] * weight)
    return value + pinned, size, math.sqrt(force), math.sqrt(top), math.sqrt(resting)


@formula
def residuals(
    own: Entries,
    x: Array,
    force: Array,
    terms: Array,
    held: Array,
    scales: tuple[float, float, float, float, float],
) -> tuple[float, float, float, float]:
    """The relative dual residual and its cost, the multipliers' credit, and the rounding of the quadratic.

    `force` is Σ Aᵀy and `terms` Σ |A|ᵀ|y|. `held`, which must be 0, gets the bounds' multipliers.
    """
    gradient, top, resting, reach, tol = scales
    pressure, blur, slopes = 0.0, 0.0, 0.0
    for j in range(len(x)):
        weight, slack = at(own.weights, j), min(x[j] - at(own.lower, j), at(own.upper, j) - x[j])
        if slack * slack * weight > resting * resting:
            pressure += at(terms, j) ** 2 / weight
            blur += weight * (abs(x[j]) + abs(at(own.center, j))) ** 2
            slopes += at(own.linear, j) ** 2 / weight
    forces = math.sqrt(blur + slopes)
    share = credit(gradient + ROUNDING * forces, math.sqrt(pressure))
    cost, misfit = 0.0, 0.0
    for j in range(len(x)):
        weight, linear = at(own.weights, j), at(own.linear, j)
        spring = weight * (x[j] - at(own.center, j))
        residual = spring + linear + at(force, j)
        room = x[j] - at(own.lower, j) if residual > 0 else at(own.upper, j) - x[j]
        if room == 0:
            held[j] = -residual
            continue
        cost += residual_cost(
            residual, residual_rounding(abs(spring) + abs(linear), at(terms, j), share), weight, room
        )
        unit = 1 / math.sqrt(weight)
        if room <= tol * violation_scale(abs(x[j]), 0.0, top * unit, reach * unit, tol):
            held[j] = -residual
        else:
            misfit += residual * residual / weight
    dual = relative_residual(math.sqrt(misfit), gradient, forces + share * math.sqrt(pressure), tol)
    return dual, cost, share, ROUNDING**2 * blur / 2


compiled_sizes, compiled_residuals = kernel(sizes), kernel(residuals)
