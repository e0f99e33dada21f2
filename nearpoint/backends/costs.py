"""What methods cost, in multiplications of a sparse product, which take about a nanosecond. The choice compares them.

The figures come from the problem's structure and never from a clock, so the same call takes the same course.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from nearpoint.core.forms import Program
from nearpoint.linalg.fill import Fill
from nearpoint.linalg.kkt import BLAS_SPEED

CALL_COST = 20_000  # one block's step, however small
DECOMPOSITION_CALLS = 4  # that the smallest eigendecomposition costs
PASSES = 6  # over each entry, in one sweep
DENSE_SPEED = 4  # a dense product's multiplications are this much quicker than a sparse one's
FACTOR_SPEED = 1.5  # and so are those of a sparse factorisation
SETUP_COST = 60  # of assembling and ordering a factorisation, for each entry of the maps
SETUP_CALLS = 25  # and in calls, however small it is
LEAST_FILL = 1.5  # a factor's entries over the data's; even a band has about this
CACHED, UNCACHED = 1e6, 1.7  # each entry of a factor with more than these costs up to so much more
LONG_COLUMN = 100  # entries, from which a supernodal factorisation gains on a plain one


def entries(program: Program) -> float:
    """The size of the data."""
    return sum(part.cost for part in program.coupling) + sides(program)


def sides(program: Program) -> int:
    return sum(block.piece.size for block in program.blocks) + program.size


def products(program: Program) -> float:
    """One product with each map, and one with its transpose."""
    return 2 * sum(part.cost / (DENSE_SPEED if "dense" in part.kind else 1) for part in program.coupling)


def sweep(program: Program) -> float:
    """One step on each block."""
    proxes = sum(
        b.piece.cost + bool(b.piece.cone_order) * DECOMPOSITION_CALLS * CALL_COST for b in program.blocks
    )
    return products(program) + proxes + PASSES * sides(program) + CALL_COST * (len(program.blocks) + 1)


def fill(program: Program, least: bool) -> Fill:
    """The `least` that it can be is found at once."""
    return Fill(LEAST_FILL * entries(program), 0.0) if least else program.fill()


def factorisation(program: Program, least: bool = False) -> float:
    """One factorisation of ours, which is dense where that is quicker, with its solves."""
    found, side = fill(program, least), min(program.size, sum(part.shape[0] for part in program.coupling))
    speed = BLAS_SPEED if found.entries > side**2 / 8 else FACTOR_SPEED
    return found.work / speed + SETUP_COST * products(program) / 2 + SETUP_CALLS * CALL_COST


def solution(program: Program, least: bool = False) -> float:
    """One solve with those factors."""
    side = min(program.size, sum(part.shape[0] for part in program.coupling))
    return min(2 * fill(program, least).entries, side**2 / DENSE_SPEED + products(program) / 2)


class Engine(NamedTuple):
    """What an interior-point solver costs. The figures are fitted to timings of a dozen problems."""

    steps: int
    entry: float  # one step, for each entry of the factor
    row: float  # and for each row or column
    calls: float  # writing one block out, and checking its answer
    supernodal: bool = False  # its factorisation gains speed as the factor's columns grow long


def interior(program: Program, engine: Engine, least: bool) -> float:
    """A whole solve by an interior-point engine."""
    found = fill(program, least)
    blocks = [(block.piece.cone_count, float(block.piece.cone_block)) for block in program.blocks]
    cones = sum(count * side**2 * (engine.entry / 2 + side / 6 / BLAS_SPEED) for count, side in blocks)
    speed = (
        min(max(found.work / (found.entries + 1) / LONG_COLUMN, 1), BLAS_SPEED / 2)
        if engine.supernodal
        else FACTOR_SPEED
    )
    entry = engine.entry * min(max(found.entries / CACHED, 1.0), UNCACHED)
    step = entry * found.entries + engine.row * sides(program) + cones + found.work / speed
    total = engine.steps * step + engine.calls * CALL_COST * (len(program.blocks) + 3)
    return math.inf if math.isnan(total) else total
