"""The judge of many small projections at once.

Its proposals are exact up to rounding or else useless, so it asks for far more than `checker` does, and needs none
of its excuses. What fails here is solved and judged alone.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from nearpoint.data import TINY, Array, last_norms
from nearpoint.forms import Stack
from nearpoint.verify.checker import NOISE
from nearpoint.verify.pairs import ROUNDING

LOOSEST = 1e-10  # the tolerance of a row, whatever was asked for
PRESSURE = 1e4  # multipliers may be this many times the distance


class Reading(NamedTuple):
    """What the model's own expressions give at the proposals, with rows and forces in the stack's units."""

    value: Array
    image: Array  # of the rows
    size: Array  # of the terms in each of those
    top: Array  # the same, were each entry of x as large as the largest
    residual: Array  # the gradient of the Lagrangian
    gap: Array  # between the value and the Lagrangian, with no term left to cancel another


def errors(stack: Stack, u: Array, y: Array, reading: Reading, tol: float) -> Array:
    """The relative feasibility, stationarity and gap of each proposal, whose multipliers lie in their cone."""
    distance, fine = last_norms(u - stack.target), min(tol, LOOSEST)
    allowed = (
        fine * np.minimum(reading.size, distance[:, None])
        + ROUNDING * reading.size
        + NOISE * reading.top
        + TINY
    )
    # A row with a multiplier must lie on its side, and a cone's point where its multiplier is a normal.
    misses: Array = np.where(y != 0, np.abs(reading.image), np.maximum(reading.image, 0.0))
    misses[:, : stack.equations] = np.abs(reading.image[:, : stack.equations])
    if stack.cones:
        steps = np.zeros(y.shape)
        for step, image, own, room in zip(*map(stack.in_cones, (steps, reading.image, y, allowed))):
            room[...] = last_norms(room)[..., None]
            step[...] = own * ((last_norms(image) + room[..., 0]) / (last_norms(own) + TINY**0.5))[..., None]
        first = stack.signed.stop
        misses[:, first:] = np.abs(stack.normals(reading.image + steps) - steps)[:, first:]
    feasibility = (misses / allowed).max(axis=1, initial=0.0) * fine
    feasibility[~(last_norms(y) <= PRESSURE * distance)] = np.inf
    misfit, blur = (
        last_norms(reading.residual),
        ROUNDING * (last_norms(u) + last_norms(stack.target) + last_norms(y)),
    )
    gap = reading.gap + np.maximum(misfit - blur, 0.0) ** 2 / 2
    scale = np.minimum(np.abs(reading.value), distance**2 / 2) + ROUNDING / tol * np.vecdot(
        np.abs(y), reading.size
    )
    found = np.array([feasibility, misfit / (distance + blur / tol + TINY), gap / (scale + TINY)])
    found[:, ~(feasibility <= fine)] = np.inf
    return found
