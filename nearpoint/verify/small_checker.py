"""The checker's sharp test for a projection on a small polyhedron, in one compiled call.

On such a problem NumPy's overhead would be most of the solve. The residuals are those of `checker`, which a
test holds this to; whatever fails here is judged again there.
"""

from __future__ import annotations

import numpy as np

from nearpoint.data import Array
from nearpoint.forms import Program
from nearpoint.functions.pieces import Interval
from nearpoint.jit import kernel

MOST_ENTRIES = 10_000


def small_rows(program: Program) -> tuple[Array, Array, Array, Array, list[slice]] | None:
    """All the rows as one array, their sides, which are simple bounds, and each block's span of them."""

    def stacked() -> tuple[Array, Array, Array, Array, list[slice]] | None:
        pieces = [b.piece for b in program.blocks if isinstance(b.piece, Interval) and b.map.explicit]
        edges = np.cumsum([0, *(piece.size for piece in pieces)]).tolist()
        if not 0 < len(pieces) == len(program.blocks) or edges[-1] * program.size > MOST_ENTRIES:
            return None
        return (
            np.ascontiguousarray(np.vstack([block.map.dense() for block in program.blocks])),
            np.concatenate([piece.lower for piece in pieces]),
            np.concatenate([piece.upper for piece in pieces]),
            np.concatenate([np.full(piece.size, k == program.bounds) for k, piece in enumerate(pieces)]),
            [slice(edges[k], edges[k + 1]) for k in range(len(pieces))],
        )

    return program.memo.get("small rows", tuple(program.blocks), stacked)


@kernel
def residuals(
    rows: Array,
    lower: Array,
    upper: Array,
    is_bound: Array,
    x: Array,
    y: Array,
    center: Array,
    settings: Array,
) -> tuple[float, float, float, float]:
    """For weight/2 · ‖x − center‖² + constant: the three residuals and the value. y becomes exact normals."""
    weight, constant, tol, rounding, noise_floor, spill, flat, cancelling = settings
    m, n = rows.shape
    top, squares, tiny = 0.0, 0.0, 2.2250738585072014e-308
    for j in range(n):
        top, squares = max(top, abs(x[j])), squares + (x[j] - center[j]) ** 2
    residual, terms, noise = np.empty(n), np.empty(n), np.empty(n)
    for j in range(n):
        residual[j], terms[j] = weight * (x[j] - center[j]), weight * (abs(x[j]) + abs(center[j]))
        noise[j] = min(rounding / tol * abs(center[j]), top) + noise_floor / tol * top
    feasibility, gap, work, pressure, column = 0.0, 0.0, 0.0, 0.0, 0
    for position in range(2 * m):  # the bounds come last, since their multipliers take up what is left
        i = position % m
        if is_bound[i] != (position >= m):
            continue
        image, size, floor, total, length = 0.0, 0.0, 0.0, 0.0, 0.0
        for j in range(n):
            entry = abs(rows[i, j])
            image, size, floor = image + rows[i, j] * x[j], size + entry * abs(x[j]), floor + entry * noise[j]
            total, length = total + entry, length + entry * entry
        nearest = min(max(image, lower[i]), upper[i])
        if is_bound[i]:
            y[i], column = -residual[column], column + 1
        else:
            size += abs(nearest)
        allowed = min(size, (squares * length) ** 0.5) + rounding / tol * size + floor + tiny
        slack = abs((upper[i] if y[i] > 0 else lower[i]) - image)
        feasibility = max(feasibility, abs(image - nearest) / allowed)
        if not (slack <= tol * allowed or (image - nearest) * y[i] > 0):
            y[i] = 0.0
        if y[i] != 0.0:
            pressure += abs(y[i]) * length**0.5
            gap, work = (
                gap + abs(y[i]) * slack,
                work + abs(y[i]) * (rounding * size + spill * top * total) / tol,
            )
            for j in range(n):
                residual[j], terms[j] = residual[j] + rows[i, j] * y[i], terms[j] + abs(rows[i, j] * y[i])
    misfit, blur = 0.0, 0.0
    for j in range(n):
        misfit, blur = misfit + residual[j] ** 2 / weight, blur + terms[j] ** 2 / weight
    misfit, blur, natural = misfit**0.5, rounding / tol * blur**0.5, weight * squares / 2
    gap += max(misfit - tol * blur, 0.0) ** 2 / 2
    if pressure > cancelling * weight * squares**0.5:  # the general checker knows how much of this to credit
        gap = np.inf
    scale = min(max(abs(natural + constant), flat * natural), natural) + work
    return (
        feasibility,
        misfit / ((2 * natural) ** 0.5 + blur + tiny),
        gap / (scale + tiny),
        natural + constant,
    )
