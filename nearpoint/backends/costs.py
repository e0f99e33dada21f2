"""What methods cost, in multiplications of a sparse product. The choice compares them."""

from __future__ import annotations

import math

from nearpoint.forms import Program
from nearpoint.maps.cost import envelope_work

CALL_COST = 20_000  # one block's step, however small
FACTORISATIONS = 30  # that a method which factorises needs in all
FACTOR_SPEED = 4  # a factorisation's multiplications are this much quicker than a sparse product's
SETUP_COST = 20  # of a factorisation and its solves, for each entry of the maps
SETUP_CALLS = 5  # and in calls, however small it is
PASSES = 4  # over each entry, in one sweep


def factor_work(program: Program) -> float:
    """About how many multiplications one factorisation of the optimality conditions takes."""
    objective = program.objective
    parts = [block.map for k, block in enumerate(program.blocks) if k != program.bounds]
    parts += [part for part in (objective.factor, objective.matrix) if part is not None]
    if not all(part.explicit for part in parts):
        return math.inf
    return program.memo.get("factor work", parts, lambda: envelope_work(parts, program.size))


def _entries(program: Program) -> float:
    return sum(block.map.cost + block.piece.size for block in program.blocks) + program.size


def sweep(program: Program) -> float:
    """One step on each block."""
    return PASSES * _entries(program) + CALL_COST * (len(program.blocks) + 1)


def factorisation(program: Program) -> float:
    """One factorisation with its solves."""
    return factor_work(program) / FACTOR_SPEED + SETUP_COST * _entries(program) + SETUP_CALLS * CALL_COST
