"""The sharp certificate of many small projections at once, by the same rules as any other.

Their proposals are exact up to rounding or else useless, so it gives no second chances. What fails here is solved and
measured alone.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from nearpoint.core.data import TINY, Array, last_norms
from nearpoint.core.forms import Stack
from nearpoint.verify.rules import ROUNDING, relative_residual, residual_cost, value_scale, violation_scale

LOOSEST = 1e-8  # a stack's derivatives need its active set, whatever tolerance was asked for
# A stack has no rule 3, and does not know which entries rest at a bound. So it leaves alone any problem whose
# multipliers are this many times its distance, or whose distance is this many times its point.
LARGE_MULTIPLIER = 1e4


class Reading(NamedTuple):
    """What the model's own expressions give at the proposals, with rows and gradients in the stack's units."""

    value: Array
    image: Array  # of the rows
    side: Array  # the magnitude of each one's constant
    size: Array  # Σ|terms| of each
    top: Array  # the same, were each entry of x as large as the largest
    residual: Array  # the gradient of the Lagrangian
    gap: Array  # between the value and the Lagrangian, with no term left to cancel another


def errors(stack: Stack, u: Array, y: Array, reading: Reading, tol: float) -> tuple[Array, Array]:
    """The primal residual, dual residual and gap of each proposal, whose multipliers lie in their cone.

    With them comes the most by which each value may exceed the optimum.
    """
    distance, tol, length = last_norms(u - stack.target), min(tol, LOOSEST), last_norms(u)
    allowed = violation_scale(reading.size, reading.side, reading.top, distance[:, None], tol)
    # A row with a multiplier must lie on its side, and a cone's point where its multiplier is a normal.
    misses: Array = np.where(y != 0, np.abs(reading.image), np.maximum(reading.image, 0.0))
    misses[:, : stack.equations] = np.abs(reading.image[:, : stack.equations])
    if stack.cones:
        steps = np.zeros(y.shape)
        each = map(stack.in_cones, (steps, reading.image, y, allowed, reading.size, reading.top))
        for step, image, multiplier, room, *sizes in zip(*each):
            cone_terms, top = map(last_norms, sizes)
            room[...] = violation_scale(cone_terms, last_norms(image), top, distance[:, None], tol)[..., None]
            step[...] = (
                multiplier
                * ((last_norms(image) + room[..., 0]) / (last_norms(multiplier) + TINY**0.5))[..., None]
            )
        first = stack.signed.stop
        misses[:, first:] = np.abs(stack.normals(reading.image + steps) - steps)[:, first:]
    primal = (misses / allowed).max(axis=1, initial=0.0)
    gradient: Array = np.where(length > 0, np.minimum(distance, length), distance)
    primal[~((last_norms(y) <= LARGE_MULTIPLIER * distance) & (distance <= LARGE_MULTIPLIER * gradient))] = (
        np.inf
    )
    misfit = last_norms(reading.residual)
    terms = length + last_norms(stack.target) + last_norms(y)
    gap = reading.gap + residual_cost(misfit, ROUNDING * terms, 1.0, np.inf)
    rounding = ROUNDING * np.vecdot(np.abs(y), reading.size)
    scale = value_scale(reading.value, distance**2 / 2, rounding, tol)
    found = np.array([primal, relative_residual(misfit, gradient, terms, tol), gap / scale])
    found[:, ~(found <= tol).all(axis=0)] = np.inf
    return found, gap + rounding + ROUNDING * np.abs(reading.value)
