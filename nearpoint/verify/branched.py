"""The gap of a whole point. Its value is our own; the bound below it is an engine's, which no certificate shows."""

from __future__ import annotations

import math

import numpy as np

from nearpoint.core.data import Array
from nearpoint.core.forms import Branched, Program
from nearpoint.verify.rules import ROUNDING


def value_at(program: Program, x: Array) -> float:
    goal = program.objective
    terms = sum(block.piece.value(block.map.matvec(x)) for block in program.blocks if not block.piece.is_set)
    return 0.0 if program.any_point else sum(goal.parts(x)) + goal.constant + terms


def size_at(program: Program, x: Array, value: float) -> float:
    """What the gap is relative to, so that a constant excuses nothing. It is 0 where that is lost in rounding."""
    goal = program.objective
    size = min(abs(value), abs(value - goal.constant))
    terms = sum(map(abs, goal.parts(x))) + abs(goal.constant) + float(goal.gradient_terms(x) @ np.abs(x))
    terms += ROUNDING * float(goal.magnitude(x) @ np.abs(x))
    for block in program.blocks:
        if not block.piece.is_set:
            slopes = np.nan_to_num(block.piece.cut(block.map.matvec(x))[1], posinf=0.0, neginf=0.0)
            terms += float(np.abs(slopes) @ block.map.absolute.matvec(np.abs(x)))
    return size if size > ROUNDING * terms else 0.0


def relative_gap(program: Program, x: Array, value: float, proof: Branched) -> float:
    """A value of 0 has no size, so its bound need only be within what the engine can resolve."""
    if program.any_point:
        return 0.0
    if size := size_at(program, x, value):
        return max(value - proof.bound, 0.0) / size
    return 0.0 if value - proof.bound <= 2 * proof.resolution else math.inf
