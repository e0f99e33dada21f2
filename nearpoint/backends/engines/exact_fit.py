"""The last digits of a least-squares fit whose misfit is 0.

Such a value is proved only by reaching it to rounding, and there all multipliers vanish, so they cannot say
which bounds hold. The point itself can: it is moved to its nearest face, and the fit is solved on that.
"""

from __future__ import annotations

import numpy as np

from nearpoint.core.data import Array, largest, norm
from nearpoint.core.forms import Candidate, Program
from nearpoint.functions.pieces import Interval
from nearpoint.linalg.dense import lstsq

NEARLY = 1e-4  # a misfit this share of its terms may be 0, and a slack this share of the largest entry too
MOST_ENTRIES = 4e6  # of the rows that are written out


def exact_fit(program: Program, x: Array) -> Candidate | None:
    """A point near x with no misfit, if the problem is least squares over a polyhedron and seems to have one."""
    goal, factor, box = program.objective, program.objective.factor, program.box
    if factor is None or goal.weights.any() or goal.linear is not None or goal.matrix is not None:
        return None
    if norm(factor.matvec(x) - goal.observed) > NEARLY * norm(goal.observed):
        return None
    if not all(isinstance(b.piece, Interval) for b in program.blocks):
        return None
    others = [block for k, block in enumerate(program.blocks) if k != program.bounds]
    if (factor.shape[0] + sum(block.piece.size for block in others)) * len(x) > MOST_ENTRIES:
        return None
    free, rows, sides = np.ones(len(x), bool), [factor.dense()], [goal.observed]
    if box is not None:
        side, held = _nearest_sides(box, x, NEARLY * largest(x))
        x, free = np.where(held, side, x), ~held
    for block in others:
        assert isinstance(block.piece, Interval)
        matrix = block.map.dense()
        side, held = _nearest_sides(block.piece, matrix @ x, NEARLY * (np.abs(matrix) @ np.abs(x)))
        held |= block.piece.lower == block.piece.upper
        rows.append(matrix[held])
        sides.append(side[held])
    matrix, side, x = np.vstack(rows), np.concatenate(sides), np.array(x)
    lengths = np.linalg.norm(matrix, axis=1)
    lengths[lengths == 0] = 1.0
    for _ in range(2 * free.any()):
        misses = (side - matrix @ x) / lengths
        x[free] += lstsq(matrix[:, free] / lengths[:, None], misses, lapack_driver="gelsy")
    return program.cold_start()._replace(x=x)


def _nearest_sides(rows: Interval, image: Array, margin: Array) -> tuple[Array, Array]:
    """Each row's nearer side, and whether the image is within the margin of it."""
    side = np.where(image - rows.lower < rows.upper - image, rows.lower, rows.upper)
    return side, np.abs(image - side) <= margin
