"""A whole point near a continuous one, by steps of 1 in one or two entries at a time.

`exchange` does not serve here: it solves a QP for each neighbour, where these have a formula.
"""

from __future__ import annotations

import math

import numpy as np
import scipy.sparse as sp

from nearpoint.backends.integer.tighten import activities, inwards
from nearpoint.core import limits
from nearpoint.core.data import Array
from nearpoint.core.forms import Mixed
from nearpoint.functions.pieces import Interval
from nearpoint.verify.rules import ROUNDING

MOST_ENTRIES = 4e6  # of the Hessian, and of the rows, which are dense here
PAIRED, TRIED = 300, 1000  # the cheapest steps that are paired, and the best pairs whose rows are looked at


def descended(form: Mixed, near: Array) -> Array | None:
    """First the rows are mended, as cheaply as can be, and then the quadratic is lowered. Other blocks are not seen.

    A row counts as met if its continuous entries could make it so.
    """
    program, whole, n = form.program, np.flatnonzero(form.whole), int(form.whole.sum())
    goal, box = (
        program.objective,
        program.box or Interval(np.full(program.size, -math.inf), np.full(program.size, math.inf)),
    )
    blocks = [
        (b.map.sparse, b.piece)
        for k, b in enumerate(program.blocks)
        if isinstance(b.piece, Interval) and k != program.bounds
    ]
    if not n or n * max(n, sum(rows.size for _, rows in blocks)) > MOST_ENTRIES:
        return None
    matrix = sp.vstack([sp.csr_array((0, program.size)), *(part for part, _ in blocks)], format="csr")
    matrix.eliminate_zeros()
    rest = activities(matrix[:, ~form.whole], box.lower[~form.whole], box.upper[~form.whole])
    low, high = (
        np.concatenate([[], *(r.lower for _, r in blocks)]) - rest[1],
        np.concatenate([[], *(r.upper for _, r in blocks)]) - rest[0],
    )
    rows = matrix[:, whole].toarray()
    kept = (lengths := np.abs(rows).max(axis=1)).astype(bool) & (np.isfinite(low) | np.isfinite(high))
    rows, low, high = rows[kept] / lengths[kept, None], low[kept] / lengths[kept], high[kept] / lengths[kept]
    hessian, slope = goal.hessian()[whole][:, whole].toarray(), goal.gradient(near)[whole]
    lower, upper = inwards(box.lower[whole], box.upper[whole], np.True_)
    x, entries, signs = (
        np.clip(np.round(near[whole]), lower, upper),
        np.tile(np.arange(n), 2),
        np.repeat([1.0, -1.0], n),
    )
    moves, noise = (rows[:, entries] * signs).T, ROUNDING * (1 + float(np.abs(x).sum()))

    def violation(images: Array) -> Array:
        return np.maximum(np.maximum(low - images, images - high) - noise, 0.0).sum(axis=-1)

    for _ in range(10 * n):
        image, bend = rows @ x, hessian @ (x - near[whole])
        is_open = np.where(signs > 0, x[entries] < upper[entries], x[entries] > lower[entries])
        # Without the slope, which the rows balance at the continuous answer, a step's rise is what it really costs.
        rises = np.where(is_open, signs * bend[entries] + hessian.diagonal()[entries] / 2, math.inf)
        now, changes = float(violation(image)), rises + signs * slope[entries]
        steps, scores = np.arange(2 * n)[:, None], _scores(now, violation(image + moves), rises, changes)
        if not (scores < math.inf).any():
            some = np.argsort(rises)[: min(PAIRED, int(is_open.sum()))]
            steps = some[np.column_stack(np.triu_indices(len(some), 1))]
            steps = steps[entries[steps[:, 0]] != entries[steps[:, 1]]]
            cross = signs[steps].prod(axis=1) * hessian[entries[steps[:, 0]], entries[steps[:, 1]]]
            rises, changes = rises[steps].sum(axis=1) + cross, changes[steps].sum(axis=1) + cross
            best = np.flatnonzero((changes < 0) | (now > 0))
            best = best[np.argsort(rises[best])[: max(TRIED, int(MOST_ENTRIES / 100 / (len(rows) + 1)))]]
            steps, scores = (
                steps[best],
                _scores(now, violation(image + moves[steps[best]].sum(axis=1)), rises[best], changes[best]),
            )
        if limits.is_over() or not (scores < math.inf).any():
            break
        x[entries[steps[scores.argmin()]]] += signs[steps[scores.argmin()]]
    point = near.copy()
    point[whole] = x
    return point


def _scores(now: float, after: Array, rises: Array, changes: Array) -> Array:
    """Lower for a better step, and infinite for one that is no gain."""
    if now:
        return np.where(after < now * (1 - 1e-9), rises / (now - after), math.inf)
    return np.where((after == 0) & (changes < -1e-12 * np.abs(rises)), changes, math.inf)
