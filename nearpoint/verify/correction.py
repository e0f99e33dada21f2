"""The search for multipliers that leave no dual residual. Nothing here is believed: they are measured anew.

A residual r goes if the multipliers change by δ with Σ Aᵀδ = −r. Each block's dual radius S is the change that costs
about the whole budget of the gap. The cheapest is δ = −S²A d with (Σ AᵀS²A) d = r. That is a Newton step on the dual,
which no change of variables alters, so nearly parallel columns cannot hide an error.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from nearpoint.core import limits
from nearpoint.core.data import TINY, Array, norm
from nearpoint.core.forms import Program
from nearpoint.linalg.conjugate_gradients import conjugate_steps
from nearpoint.linalg.kkt import Solve
from nearpoint.maps import diagonal_of
from nearpoint.maps.preconditioners import PLAIN_STEPS, System
from nearpoint.verify.blocks import AnyBlocks, Sums

# In budgets. The cost that the radii foresee only grows, and is seldom this far above the true one.
HOPELESS = 1e2


class Correction(NamedTuple):
    """The blocks' sums at the new multipliers. The quadratic's tangent has moved too, at a cost of ½ dᵀHd."""

    sums: Sums
    slope: Array  # the change of the quadratic's
    cost: float


def correction(
    program: Program,
    blocks: AnyBlocks,
    residual: Array,
    ridge: Array,
    budget: float,
    accuracy: float,
    is_enough: Callable[[Array], bool],
) -> Correction | None:
    """By conjugate gradients, until `is_enough` of Σ AᵀS²A d. `ridge` is the squared residual that may stay."""
    factor, matrix, gain = program.objective.factor, program.objective.matrix, 2 * budget
    # Each change is summed step by step, which keeps it the cause of its Aᵀδ however inexact the products are.
    move, aty, misfit, bent, taken = 0 * residual, 0 * residual, np.zeros(1), 0 * residual, 0.0
    last: tuple[Array, Array, Array] = (0.0, 0.0, 0.0)

    def product(direction: Array) -> Array:
        nonlocal last, taken
        image = 0.0 if factor is None else gain * factor.matvec(direction)
        bend = 0.0 if matrix is None else gain * matrix.matvec(direction)
        total = blocks.product(direction, taken) + bend + (0.0 if factor is None else factor.rmatvec(image))
        last, taken = (image, bend, total), 0.0
        return total + ridge * direction

    for inverse, count in _preconditioners(program, blocks, ridge, budget, accuracy):
        steps = conjugate_steps(product, inverse, residual - aty - ridge * move) if inverse else ()
        for direction, taken, _ in itertools.islice(steps, count):
            move = move + taken * direction
            misfit, bent, aty = (total + taken * part for total, part in zip((misfit, bent, aty), last))
            if is_enough(aty):
                slope = -bent if factor is None else -bent - factor.rmatvec(misfit)
                return Correction(
                    blocks.corrected(taken), slope, norm(misfit) ** 2 / 2 + budget * abs(move @ bent)
                )
            if abs(move @ aty) > HOPELESS or limits.is_over():
                return None
    return None


def _preconditioners(
    program: Program, blocks: AnyBlocks, ridge: Array, budget: float, accuracy: float
) -> Iterator[tuple[Solve | None, int]]:
    (diagonal, parts), factor, matrix = (
        blocks.begin(budget, accuracy),
        program.objective.factor,
        program.objective.matrix,
    )
    squares = [] if factor is None else [(factor, np.full(factor.shape[0], 2 * budget))]
    diagonal = diagonal + ridge + TINY + sum(operator.squared.rmatvec(w) for operator, w in squares)
    if matrix is not None:
        diagonal += 2 * budget * (np.abs(diagonal_of(matrix)) if matrix.explicit else matrix.row_norms)
    system = System([*(parts or ()), *squares], matrix, 2 * budget, ridge, diagonal)
    return iter([(system.jacobi, PLAIN_STEPS)]) if parts is None else system.inverses(program.fill)
