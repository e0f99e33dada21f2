"""The sharp certificate of a projection on a small polyhedron, in one compiled call.

On such a problem NumPy's overhead would be most of the solve. It sums the rows as `blocks` does, and the rest is
the same functions. Whatever fails here is measured again there.
"""

from __future__ import annotations

import numpy as np

from nearpoint.core.data import Array
from nearpoint.core.forms import Candidate, Program
from nearpoint.core.jit import kernel
from nearpoint.functions.pieces import Interval
from nearpoint.verify.distance import Entries, at, entries_of, packed, residuals, sizes
from nearpoint.verify.measure import Certificate
from nearpoint.verify.rules import ROUNDING, value_scale, violation_scale

MOST_ENTRIES = 10_000  # past this, dense rows cost more than NumPy's overhead does


def certified(program: Program, candidate: Candidate, x: Array, tol: float) -> Certificate | None:
    """None if the program is of another kind."""
    goal = program.objective
    if not isinstance(goal.scaling, float) or program.any_point:
        return None
    if (
        small := program.memo.get("small rows", tuple(program.blocks), lambda: _written_out(program))
    ) is None:
        return None
    rows, sides, first, spans = small
    y = np.concatenate(candidate.y)
    primal, dual, gap, value, bound = _errors(
        rows, sides, first, entries_of(program), packed(x), y, goal.constant, tol
    )
    return Certificate(primal, dual, gap, Candidate(x, [y[span] for span in spans]), value, bound)


def _written_out(program: Program) -> tuple[Array, Array, int, list[slice]] | None:
    """All the rows as one array, their sides, where the simple bounds start among them, and each block's span."""
    pieces = [b.piece for b in program.blocks if isinstance(b.piece, Interval) and b.map.explicit]
    edges = np.cumsum([0, *(piece.size for piece in pieces)]).tolist()
    if not 0 < len(pieces) == len(program.blocks) or edges[-1] * program.size > MOST_ENTRIES:
        return None
    return (
        np.ascontiguousarray(np.vstack([block.map.dense() for block in program.blocks])),
        np.array([np.concatenate([getattr(piece, side) for piece in pieces]) for side in ("lower", "upper")]),
        -1 if program.bounds is None else edges[program.bounds],
        [slice(edges[k], edges[k + 1]) for k in range(len(pieces))],
    )


@kernel
def _errors(
    rows: Array, sides: Array, first: int, entries: Entries, x: Array, y: Array, constant: float, tol: float
) -> tuple[float, float, float, float, float]:
    """The three errors, the value and the bound. y becomes exact normals."""
    (m, n), unit = rows.shape, entries.weights[0] ** -0.5
    value, size, gradient, top, resting = sizes(entries, x, np.zeros(1), tol)
    reach, aty, terms = 2 * size / gradient if gradient else np.inf, np.zeros(n), np.zeros(n)
    inside = np.array(
        [
            abs(x[j]) * (min(x[j] - at(entries.lower, j), at(entries.upper, j) - x[j]) > resting * unit)
            for j in range(n)
        ]
    )
    primal, gap, signed, gap_terms = 0.0, 0.0, 0.0, 0.0
    for i in range(m):
        if 0 <= first <= i < first + n:
            continue
        image, total, length, largest = 0.0, 0.0, 0.0, 0.0
        for j in range(n):
            image, total, length = (
                image + rows[i, j] * x[j],
                total + abs(rows[i, j] * x[j]),
                length + rows[i, j] ** 2,
            )
            largest = max(largest, inside[j] * (rows[i, j] != 0))  # only its own entries count as coupled
        nearest, length = min(max(image, sides[0, i]), sides[1, i]), length**0.5
        side = abs(sides[0, i] if image - sides[0, i] < sides[1, i] - image else sides[1, i])
        allowed = violation_scale(total + abs(nearest), side, largest * length, reach * unit * length, tol)
        primal = max(primal, abs(image - nearest) / allowed)
        slack = sides[1, i] - image if y[i] > 0 else image - sides[0, i]
        y[i] = y[i] if slack <= tol * allowed else 0.0
        if y[i] != 0.0:
            gap, signed = gap + abs(y[i] * slack), signed + abs(y[i]) * slack
            gap_terms += abs(y[i]) * (total + abs(nearest))
            for j in range(n):
                aty[j], terms[j] = aty[j] + rows[i, j] * y[i], terms[j] + abs(rows[i, j] * y[i])
    held = np.zeros(n)
    dual, cost, share, rounding = residuals(
        entries, x, aty, terms, held, (gradient, top, resting, reach, tol)
    )
    if first >= 0:
        y[first : first + n] = held
    value, rounding = value + constant, rounding + ROUNDING * share * gap_terms
    bound = value - signed - cost - rounding - ROUNDING * abs(value)
    return primal, dual, (gap + cost) / value_scale(value, size, rounding, tol), value, bound
