"""The sparse problem that an engine is given: running sums and products of maps get extra unknowns."""

from __future__ import annotations

import dataclasses
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from nearpoint.core.data import Array, SparseArray
from nearpoint.core.forms import Block, Candidate, Convex, Program, Quadratic
from nearpoint.core.memo import Memo
from nearpoint.functions.pieces import Interval
from nearpoint.maps import LinearMap, Matrix, diagonal
from nearpoint.maps.lifting import FEW, Lifter, is_worth_lifting, lifted_entries
from nearpoint.reductions.reduction import Reduced

MOST_ENTRIES = 5e7  # of one map as an engine gets it: 400 MB


def too_large(program: Program) -> str | None:
    """Why the problem cannot be written out, if it cannot."""
    for block in program.blocks:
        if not block.map.explicit and lifted_entries(block.map) > MOST_ENTRIES:
            return f"the map in {block.name} is matrix-free, or too large to write out"
    factor, matrix = program.objective.factor, program.objective.matrix
    fits = (
        factor is None
        or factor.explicit
        or (factor.entries < np.inf and lifted_entries(factor) <= MOST_ENTRIES)
    )
    return None if fits and (matrix is None or matrix.explicit) else "the objective's map is matrix-free"


class _Maps(NamedTuple):
    operators: list[LinearMap | None]  # the objective's factor, and then the blocks' maps
    equations: SparseArray
    matrix: LinearMap | None
    memo: Memo


def _lift(program: Program, operators: list[LinearMap | None], few: int) -> _Maps | None:
    if not any(operator is not None and is_worth_lifting(operator, few) for operator in operators):
        return None
    lifter, matrix = Lifter(program.size, few), program.objective.matrix
    rows = [None if operator is None else lifter.rows(operator) for operator in operators]
    if lifter.width == program.size:
        return None
    if matrix is not None:
        padded = matrix.sparse.copy()
        padded.resize(lifter.width, lifter.width)
        matrix = Matrix(padded)
    wide: list[LinearMap | None] = [
        None if matrix is None else Matrix(lifter.widened(matrix)) for matrix in rows
    ]
    return _Maps(wide, lifter.equations(), matrix, Memo())


def lift(form: Convex, few: int = FEW) -> Reduced | None:
    if (found := _maps_of(form.program, few)) is None:
        return None
    wide, note = (
        _Lifted(form.program, found),
        f"lifted running sums and products to {found.equations.shape[0]:,} more unknowns",
    )
    return Reduced(form.with_program(wide.program), wide.inward, wide.outward, (note,))


def lifted(program: Program) -> Program:
    """What `lift` makes of a program, for an estimate of its cost."""
    return program if (found := _maps_of(program)) is None else _Lifted(program, found).program


def _maps_of(program: Program, few: int = FEW) -> _Maps | None:
    operators = [program.objective.factor, *(block.map for block in program.blocks)]
    return program.memo.get(
        ("lifted", few), [program.objective.matrix, *operators], lambda: _lift(program, operators, few)
    )


class _Lifted:
    """`program` has the old unknowns and blocks first. The equations for the extra unknowns come last."""

    def __init__(self, program: Program, found: _Maps) -> None:
        self.size, self.maps = program.size, found
        self.program = self._widened(program, found)

    def _widened(self, program: Program, found: _Maps) -> Program:
        goal, (count, width) = program.objective, found.equations.shape
        factor, *operators = found.operators

        def padded(values: Array, value: float = 0.0) -> Array:
            return None if values is None else np.concatenate([values, np.full(count, value)])

        blocks = [
            dataclasses.replace(block, map=operator)
            for block, operator in zip(program.blocks, operators)
            if operator
        ]
        if (box := program.box) is not None and program.bounds is not None:
            wide = Interval(padded(box.lower, -np.inf), padded(box.upper, np.inf), box.label)
            blocks[program.bounds] = Block(found.memo.get("identity", (), lambda: diagonal(width)), wide)
        equations = found.memo.get("equations", (), lambda: Matrix(found.equations))
        blocks.append(Block(equations, Interval(np.zeros(count), np.zeros(count))))
        weights, linear = padded(goal.weights), padded(goal.linear)
        center = self._extended(goal.center)
        goal = Quadratic(weights, center, linear, factor, goal.observed, found.matrix, goal.constant)
        return Program(goal, blocks, program.bounds, False, found.memo)

    @cached_property
    def _factors(self) -> Any:
        from scipy.sparse.linalg import splu

        found = self.maps
        triangle = found.equations[:, self.size :]  # triangular, with a unit diagonal
        return found.memo.get("factors", (), lambda: splu(triangle.tocsc(), "NATURAL", diag_pivot_thresh=0.0))

    def _extended(self, x: Array) -> Array:
        equations = self.maps.equations
        return np.concatenate([x, self._factors.solve(-(equations @ np.r_[x, np.zeros(equations.shape[0])]))])

    def inward(self, candidate: Candidate) -> Candidate:
        program, x, y = self.program, self._extended(candidate.x), list(candidate.y)
        if program.bounds is not None:
            y[program.bounds] = np.r_[y[program.bounds], np.zeros(len(x) - self.size)]
        residual = sum(
            (b.map.rmatvec(multiplier) for b, multiplier in zip(program.blocks, y)),
            program.objective.gradient(x),
        )
        return Candidate(x, [*y, self._factors.solve(-residual[self.size :], "T")])

    def outward(self, candidate: Candidate) -> Candidate:
        y, bounds = list(candidate.y[:-1]), self.program.bounds
        if bounds is not None:
            y[bounds] = y[bounds][: self.size]
        return Candidate(candidate.x[: self.size], y)
